"""A progress bar for drivers that wait on the user's model."""

import sys
from typing import Any


def progress_bar(show: bool | None, **options: Any) -> Any:
    """A tqdm bar. With `show=None` it is drawn in a terminal or a notebook, and not in a log."""
    from tqdm import tqdm

    if show is None:
        show = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
    return tqdm(disable=not show, **options)

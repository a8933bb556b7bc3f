"""A progress bar for drivers that wait on the user's model."""

import sys
from typing import Any


class _Hidden:
    """A progress bar that shows nothing, and saves importing tqdm."""

    def __enter__(self) -> "_Hidden":
        return self

    def __exit__(self, *_: object) -> None:
        pass

    def __getattr__(self, name: str) -> Any:
        return lambda *args, **kwargs: None


def progress_bar(show: bool | None, **options: Any) -> Any:
    """A tqdm bar. With `show=None` it is drawn in a terminal or a notebook, and not in a log."""
    if show is None:
        show = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
    if not show:
        return _Hidden()
    from tqdm import tqdm

    return tqdm(**options)

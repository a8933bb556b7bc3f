"""What the figures share."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxuq._core import checks
from jaxuq._core.display import printable
from jaxuq._core.errors import InvalidValueError, listing

if TYPE_CHECKING:
    from matplotlib.axes import Axes
else:
    Axes = Any  # Matplotlib is imported only when something is drawn.

Output = str | int | None


def axes(ax: "Axes | None", height: float = 3.8) -> "Axes":
    """`ax`, or the axes of a new figure."""
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(figsize=(5.6, height), layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    if ax.get_xscale() == "linear":
        ax.ticklabel_format(axis="x", scilimits=(-3, 5))  # Longer labels run into each other.
    return ax


def literal(text: str) -> str:
    """A user's text, kept from being read as mathematics."""
    return printable(text).replace("$", r"\$")


def pick(output: Output, names: Sequence[str]) -> tuple[int, str]:
    """The flat index and the label of the chosen output."""
    if output is None and len(names) > 1:
        raise InvalidValueError(f"Choose one of the outputs {listing(names)} with `output`.")
    k = checks.position(output or 0, names, "output")
    return k, literal(names[k])


def column(values: Any, k: int) -> np.ndarray:
    """Output k of values `(n, *out)`."""
    return np.asarray(values).reshape(len(values), -1)[:, k]

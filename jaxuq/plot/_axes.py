"""Axes, labels and the choice of an output, which the figures share."""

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
    """Style `ax`, or the axes of a new figure of this `height` in inches, and return it."""
    ax = new_grid(1, 1, (5.6, height))[0, 0] if ax is None else ax
    ax.spines[["top", "right"]].set_visible(False)
    if ax.get_xscale() == "linear":
        ax.ticklabel_format(axis="x", scilimits=(-3, 5))  # Longer labels run into each other.
    return ax


def new_grid(rows: int, columns: int, size: tuple[float, float], **options: Any) -> np.ndarray:
    """The axes `(rows, columns)` of a new figure of this `size` in inches."""
    import matplotlib.pyplot as plt

    options |= {"figsize": size, "layout": "constrained", "squeeze": False}
    return plt.subplots(rows, columns, **options)[1]


def convergence_note(result: Any) -> str:
    """The end of a title, which says so if the result has not converged."""
    return "" if result.converged else " (not converged)"


def literal(text: str) -> str:
    """A user's text, escaped so that Matplotlib does not read it as mathematics."""
    return printable(text).replace("$", r"\$")


def pick(output: Output, names: Sequence[str]) -> tuple[int, str]:
    """The flat index and the label of the chosen output."""
    if output is None and len(names) > 1:
        raise InvalidValueError(f"Choose one of the outputs {listing(names)} with `output`.")
    k = checks.position(output or 0, names, "output")
    return k, literal(names[k])


def column(values: Any, k: int) -> np.ndarray:
    """The column `(n,)` of the output with flat index `k`, from values `(n, *out)`."""
    return np.asarray(values).reshape(len(values), -1)[:, k]

"""What one analysis of a study has found."""

import dataclasses
import io
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxuq._core.display import Summary
from jaxuq._core.result import Result


@dataclasses.dataclass
class Findings:
    """The results of one analysis.

    Attributes:
        data: Plain data for results.json.
        tables: Tables for the terminal and the report.
        figures: Pairs of a caption and a PNG image.
        warnings: The warnings that the analysis gave.
        unreliable: Whether the analysis used a surrogate that fits poorly.
    """

    data: dict[str, Any] = dataclasses.field(default_factory=dict)
    tables: list[Summary] = dataclasses.field(default_factory=list)
    figures: list[tuple[str, bytes]] = dataclasses.field(default_factory=list)
    warnings: list[str] = dataclasses.field(default_factory=list)
    unreliable: bool = False

    def draw(self, caption: str, plot: Callable[..., Any], *args: Any, **options: Any) -> None:
        """Add the figure that `plot` draws on its `ax`."""
        from matplotlib.figure import Figure

        figure = Figure(figsize=(5.4, 3.7), layout="constrained")
        plot(*args, ax=figure.subplots(), **options)
        self.add(caption, figure)

    def add(self, caption: str, figure: Any) -> None:
        """Add a Matplotlib figure."""
        figure.savefig(buffer := io.BytesIO(), format="png", dpi=150, metadata={"Software": None})
        self.figures.append((caption, buffer.getvalue()))


def as_data(value: Any) -> Any:
    """Convert `value` to plain data for JSON, in which NaN and infinity become null."""
    if isinstance(value, Mapping):
        return {str(key): as_data(item) for key, item in value.items()}
    if hasattr(value, "shape"):
        value = np.asarray(value).tolist()
    if isinstance(value, list | tuple):
        return list(map(as_data, value))
    return None if isinstance(value, float) and not np.isfinite(value) else value


def by_name(values: Any, *axes: Sequence[str]) -> Any:
    """An array as nested dicts, with these names along its leading axes."""
    if not axes or values is None:
        return values
    rows = zip(axes[0], np.asarray(values), strict=True)
    return {name: by_name(row, *axes[1:]) for name, row in rows}


def evidence(result: Result) -> dict[str, Any]:
    """The status and the cost of an estimate, as plain data."""
    return {
        "converged": result.converged,
        "status": str(result.status),
        "n_evaluations": int(result.n_evaluations),
        "n_gradients": int(result.n_gradients),
    }

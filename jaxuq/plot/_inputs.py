"""Figures of fitted and of imprecise laws."""

from typing import Any

import numpy as np

from jaxuq._core import checks
from jaxuq._core.arrays import ArrayLike, as_points, column_labels
from jaxuq._core.errors import InvalidValueError
from jaxuq._imprecise.result import Bounds
from jaxuq._inputs.inference.fitted import read_columns
from jaxuq._inputs.inputs import Inputs, check_inputs
from jaxuq._surrogates.surrogate import output_labels
from jaxuq.plot._axes import Axes, Output, axes, literal, pick

_MOST, _DOTS = 8, 1000


def inputs(inputs: Inputs, table: ArrayLike = None, *, names: Any = None) -> np.ndarray:
    """Each marginal, and a sample of each pair. Returns the grid of new axes.

    Args:
        inputs: The inputs, as from `Inputs.fit`.
        table: Measurements, to draw with them. The upper panels then set each column's quantiles
            against its law's.
        names: The inputs to show. By default, all that are not constants.
    """
    import matplotlib.pyplot as plt

    check_inputs(inputs)
    shown = (
        inputs.random_indices
        if names is None
        else [checks.position(n, inputs.names) for n in names]
    )
    if not 0 < len(shown) <= _MOST:
        raise InvalidValueError(f"Choose one to {_MOST} inputs to draw, with `names`.")
    drawn, k = np.asarray(inputs.sample(_DOTS, method="sobol", key=0)), len(shown)
    table = read_columns(table) if column_labels(table) else table
    data = None if table is None else np.asarray(as_points(table, inputs.names, "table"))
    rows = k + (data is not None)
    size = max(2.3 * k, 3.5), 2.1 * rows + 0.3
    figure, grid = plt.subplots(rows, k, figsize=size, layout="constrained", squeeze=False)
    for column, j in enumerate(shown):
        law, label = inputs.marginals[j], literal(inputs.names[j])
        for row, i in enumerate(shown):
            ax = axes(grid[row - k, column])
            ax.set_visible(row >= column)
            ax.set(
                xlabel=label * (row == k - 1), ylabel=literal(inputs.names[i]) * (column == 0 < row)
            )
            if row > column:
                ax.plot(drawn[:, j], drawn[:, i], ".", markersize=2, alpha=0.6)
            if row > column and data is not None:
                ax.plot(*data[:: len(data) // _DOTS + 1, [j, i]].T, ".", markersize=2, alpha=0.6)
        ax, values = (
            grid[column - k, column],
            np.linspace(drawn[:, j].min(), drawn[:, j].max(), 200),
        )
        ax.plot(values, law.pdf(values), label="law")
        ax.set(yticks=[], ylim=(0, None))
        if data is not None:
            known = np.sort(data[np.isfinite(data[:, j]), j])
            ax.hist(
                known, "auto" if len(known) < 1000 else 30, density=True, alpha=0.4, label="data"
            )
            ax.autoscale()
            top = axes(grid[0, column])
            top.axline((known[0], known[0]), slope=1, color="C0")
            top.plot(law.quantile((np.arange(len(known)) + 0.5) / len(known)), known, "C1.", ms=3)
            top.set(title=label, xlabel="Quantile of the law", ylabel="Of the data" * (column == 0))
    if data is not None:
        figure.legend(*grid[-k, 0].get_legend_handles_labels(), frameon=False, loc="center right")
    return grid


def p_box(
    result: Bounds, *, label: str | None = None, output: Output = None, ax: Axes | None = None
) -> Axes:
    """The band that holds the output's CDF, from `uq.bound_cdf`."""
    if not isinstance(result, Bounds) or "cdf" not in result.ranges:
        raise InvalidValueError("`result` must be that of `uq.bound_cdf`.")
    k, name = pick(output, output_labels(result.cdf.shape[1:-1], None))
    order = np.argsort(result.labels)
    values, (low, high) = (
        np.array(result.labels)[order],
        np.asarray(result.cdf).reshape(2, -1, len(order))[:, k, order],
    )
    ax = axes(ax)
    (line,) = ax.plot(values, low, label=label and literal(label))
    ax.plot(values, high, color=line.get_color())
    ax.fill_between(values, low, high, color=line.get_color(), alpha=0.2, linewidth=0)
    ax.set(xlabel=name, ylabel="Probability of a lower value", title="Bounds on the CDF")
    if label:
        ax.legend(frameon=False)
    return ax

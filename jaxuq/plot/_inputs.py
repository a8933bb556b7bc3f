"""Figures of input distributions and of probability boxes."""

from typing import Any

import numpy as np

from jaxuq._core import checks
from jaxuq._core.arrays import ArrayLike, as_points, column_labels
from jaxuq._core.errors import InvalidValueError
from jaxuq._imprecise.result import Bounds
from jaxuq._inputs.inference.table import read_columns
from jaxuq._inputs.inputs import Inputs, check_inputs
from jaxuq._surrogates.surrogate import output_labels
from jaxuq.plot._axes import Axes, Output, axes, literal, new_grid, pick

MAX_INPUTS = 8
"""The most inputs in one figure, whose panels would otherwise be too small to read."""

MAX_DOTS = 1000
"""The most points in a scatter plot, beyond which they hide each other."""


def inputs(inputs: Inputs, table: ArrayLike = None, *, names: Any = None) -> np.ndarray:
    """Plot each marginal density and a sample of each pair, and return the grid of new axes.

    Args:
        inputs: The joint distribution, such as a result of `Inputs.fit`.
        table: Measurements to draw as well. A top row then has a Q-Q plot for each input.
        names: The inputs to show. By default, all that are not constants.
    """
    check_inputs(inputs)
    wanted = inputs.random_indices if names is None else names
    shown = [checks.position(name, inputs.names) for name in wanted]
    if not 0 < len(shown) <= MAX_INPUTS:
        raise InvalidValueError(f"Choose one to {MAX_INPUTS} inputs to draw, with `names`.")
    sample, k = np.asarray(inputs.sample(MAX_DOTS, method="sobol", key=0)), len(shown)
    table = read_columns(table) if column_labels(table) else table
    data = None if table is None else np.asarray(as_points(table, inputs.names, "table"))
    clouds = [sample] if data is None else [sample, data[:: len(data) // MAX_DOTS + 1]]
    rows = k + (data is not None)
    grid = new_grid(rows, k, (max(2.3 * k, 3.5), 2.1 * rows + 0.3))
    for column, j in enumerate(shown):
        marginal, label = inputs.marginals[j], literal(inputs.names[j])
        for row, i in enumerate(shown):
            ax = axes(grid[row - k, column])
            ax.set(visible=row >= column, xlabel=label * (row == k - 1))
            ax.set_ylabel(literal(inputs.names[i]) * (column == 0 < row))
            for points in clouds if row > column else ():
                ax.plot(points[:, j], points[:, i], ".", markersize=2, alpha=0.6)
        ax = grid[column - k, column]
        values = np.linspace(sample[:, j].min(), sample[:, j].max(), 200)
        ax.plot(values, marginal.pdf(values), label="distribution")
        ax.set(yticks=[], ylim=(0, None))
        if data is not None:
            known = np.sort(data[np.isfinite(data[:, j]), j])
            bins = "auto" if len(known) < 1000 else 30
            ax.hist(known, bins, density=True, alpha=0.4, label="data")
            ax.autoscale()
            top, levels = axes(grid[0, column]), (np.arange(len(known)) + 0.5) / len(known)
            top.axline((known[0], known[0]), slope=1, color="C0")
            top.plot(marginal.quantile(levels), known, "C1.", ms=3)
            top.set(title=label, xlabel="Theoretical quantile")
            top.set_ylabel("Sample quantile" * (column == 0))
    if data is not None:
        entries = grid[-k, 0].get_legend_handles_labels()
        grid[0, 0].figure.legend(*entries, frameon=False, loc="center right")
    return grid


def p_box(
    result: Bounds, *, label: str | None = None, output: Output = None, ax: Axes | None = None
) -> Axes:
    """Plot the lower and upper bounds on the output's CDF, from the result of `uq.bound_cdf`."""
    if not isinstance(result, Bounds) or "cdf" not in result.ranges:
        raise InvalidValueError("`result` must be that of `uq.bound_cdf`.")
    k, name = pick(output, output_labels(result.cdf.shape[1:-1], None))
    order = np.argsort(result.labels)
    values = np.array(result.labels)[order]
    low, high = np.asarray(result.cdf).reshape(2, -1, len(order))[:, k, order]
    ax = axes(ax)
    (line,) = ax.plot(values, low, label=label and literal(label))
    ax.plot(values, high, color=line.get_color())
    ax.fill_between(values, low, high, color=line.get_color(), alpha=0.2, linewidth=0)
    ax.set(xlabel=name, ylabel="Cumulative probability", title="Bounds on the CDF")
    if label:
        ax.legend(frameon=False)
    return ax

"""Figures of an output's distribution and of what drives it."""

import numpy as np

from jaxuq._core import checks
from jaxuq._numerics.statistics import kernel_density
from jaxuq._propagation.statistics import OutputStatistics
from jaxuq._surrogates.pce.pce import PCE
from jaxuq._surrogates.pce.resampling import Bootstrap
from jaxuq._surrogates.sobol_indices import SobolIndices
from jaxuq._surrogates.surrogate import output_labels
from jaxuq.plot._axes import Axes, Output, axes, column, literal, pick


def indices(
    result: SobolIndices,
    *,
    intervals: Bootstrap | None = None,
    output: Output = None,
    most: int = 20,
    ax: Axes | None = None,
) -> Axes:
    """Bars of the first-order and total Sobol' indices, largest first.

    Args:
        result: From `pce.sobol_indices()`.
        intervals: From `pce.bootstrap()`, to draw as whiskers.
        output: Which output.
        most: The most inputs to show.
        ax: Where to draw.
    """
    checks.instance(result, "result", SobolIndices, "the result of `pce.sobol_indices()`")
    k, label = pick(output, result.output_names)
    d = len(result.names)
    total = np.reshape(result.total_order, (-1, d))[k]
    order = np.argsort(-total, kind="stable")[: checks.count(most, "most")]
    ax = axes(ax, 1.6 + 0.28 * len(order))
    for offset, field, name in (
        (-0.2, "total_order", "total"),
        (0.2, "first_order", "first order"),
    ):
        places = np.arange(len(order)) + offset
        ax.barh(places, np.reshape(getattr(result, field), (-1, d))[k, order], 0.38, label=name)
        if intervals is not None and getattr(intervals, field) is not None:
            low, high = np.reshape(getattr(intervals, field), (2, -1, d))[:, k, order]
            ax.hlines(places, low, high, color="black", linewidth=1.2)
    ax.set_yticks(range(len(order)), [literal(result.names[i]) for i in order])
    ax.set(ylim=(len(order) - 0.4, -0.6), xlabel=f"Share of the variance of {label}")
    shown = f", largest {len(order)} of {d}" if len(order) < d else ""
    doubt = " (not to be trusted)" if not result.converged else ""
    ax.set_title(
        f"Sobol' indices{shown}{' in normal space' * bool(result.meaning and not doubt)}{doubt}"
    )
    ax.legend(frameon=False, loc="lower right")
    return ax


def density(
    source: PCE | OutputStatistics, *, output: Output = None, ax: Axes | None = None
) -> Axes:
    """The output's density, with its mean and its central 95% marked.

    Args:
        source: A PCE, or the result of `propagate` by sampling.
        output: Which output.
        ax: Where to draw.
    """
    checks.instance(source, "source", (PCE, OutputStatistics), "a PCE or the result of `propagate`")
    names = getattr(source, "output_names", None) or output_labels(source.mean.shape, None)
    k, label = pick(output, names)
    sample = column(source._sample(), k)
    first, low, high, last = np.quantile(sample, [0.0002, 0.025, 0.975, 0.9998])
    ax = axes(ax)
    if last > first:
        grid = np.linspace(first - 0.05 * (last - first), last + 0.05 * (last - first), 300)
        pdf = np.asarray(kernel_density(sample, grid))
        ax.plot(grid, pdf)
        ax.fill_between(grid, pdf, where=(low <= grid) & (grid <= high), alpha=0.2, label="95%")
    ax.axvline(np.ravel(source.mean)[k], color="black", linestyle="--", linewidth=1, label="mean")
    ax.set(xlabel=label, ylabel="Density", ylim=(0, None), title="Distribution of the output")
    ax.legend(frameon=False)
    return ax

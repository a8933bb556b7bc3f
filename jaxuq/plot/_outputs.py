"""Figures of an output's distribution and of sensitivity indices."""

from collections.abc import Sequence

import numpy as np

from jaxuq._core import checks
from jaxuq._core.sensitivity import Sensitivity
from jaxuq._numerics.statistics import kernel_density
from jaxuq._propagation.statistics import OutputStatistics
from jaxuq._surrogates.pce.pce import PCE
from jaxuq._surrogates.pce.resampling import Bootstrap
from jaxuq._surrogates.sobol_indices import SobolIndices
from jaxuq._surrogates.surrogate import output_labels
from jaxuq.plot._axes import Axes, Output, axes, column, literal, pick


def indices(
    result: Sensitivity,
    *,
    measures: Sequence[str] | None = None,
    intervals: Bootstrap | None = None,
    output: Output = None,
    max_inputs: int = 20,
    ax: Axes | None = None,
) -> Axes:
    """Plot sensitivity indices as bars, largest first, with their intervals as whiskers.

    Args:
        result: The result of `uq.sensitivity` or `pce.sobol_indices()`.
        measures: The names of the measures to draw, of which the first ranks the inputs. By
            default, the method's main ones.
        intervals: The result of `pce.bootstrap()`, for the indices of a PCE.
        output: The name or flat index of the output, if there are several.
        max_inputs: The most inputs to show.
        ax: The axes to draw on. By default, a new figure is made.
    """
    checks.instance(result, "result", Sensitivity, "the result of `uq.sensitivity`")
    k, label = pick(output, result.output_names)
    wanted = (
        [measures]
        if isinstance(measures, str)
        else measures or result._measure_names[: result._n_plotted]
    )
    shown = [checks.choice(name, "measures", result._measure_names) for name in wanted]
    d = len(result.names)
    values = [np.asarray(result.measures[name]).reshape(-1, d)[k] for name in shown]
    order = np.argsort(-np.abs(values[0]), kind="stable")[: checks.count(max_inputs, "max_inputs")]
    ax, height = axes(ax, 1.7 + (0.16 + 0.07 * len(shown)) * len(order)), 0.8 / len(shown)
    for i, (name, row) in enumerate(zip(shown, values, strict=True)):
        places = np.arange(len(order)) - 0.4 + height * (i + 0.5)
        ax.barh(places, row[order], 0.95 * height, label=name.replace("_", " "))
        if (ends := getattr(intervals, name, result.intervals.get(name))) is not None:
            low, high = np.asarray(ends).reshape(2, -1, d)[:, k, order]
            ax.hlines(places, low, high, color="black", linewidth=1.2)
    ax.axvline(0, color="black", linewidth=0.8)
    ax.set_yticks(range(len(order)), [literal(result.names[i]) for i in order])
    is_share = shown[0] in ("total_order", "first_order", "shapley", "bound")
    ax.set_xlabel(f"{'Share of the variance' if is_share else 'Sensitivity'} of {label}")
    ax.set_ylim(len(order) - 0.4, -0.6)
    part = f", largest {len(order)} of {d}" if len(order) < d else ""
    in_normal_space = isinstance(result, SobolIndices) and result.meaning
    remark = " in normal space" * bool(in_normal_space)
    ax.set_title(f"{result.method}{part}{remark if result.converged else ' (not to be trusted)'}")
    ax.legend(frameon=False, loc="lower right")
    return ax


def density(
    source: PCE | OutputStatistics, *, output: Output = None, ax: Axes | None = None
) -> Axes:
    """Plot a kernel density estimate of the output, and mark its mean and its central 95%.

    Args:
        source: A PCE, or the result of `propagate` by sampling.
        output: The name or flat index of the output, if there are several.
        ax: The axes to draw on. By default, a new figure is made.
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

"""Figures of time histories, frequency responses, fragility and fields."""

from typing import Any

import numpy as np

from jaxuq._core import checks
from jaxuq._core.arrays import ArrayLike, default_names
from jaxuq._core.errors import InvalidValueError
from jaxuq._dynamics.curves import read_axis
from jaxuq._dynamics.fragility import Fragility
from jaxuq._dynamics.narx.results import FreeRuns
from jaxuq._dynamics.warping.surrogates import FrequencyWarpedPCE, WarpedPCE
from jaxuq.plot._axes import Axes, Output, axes, column, pick

MIN_COVERAGE = 0.95
"""Times at which a smaller share of the curves is covered are hatched, to match the 95% band."""


def trajectories(
    source: WarpedPCE | FreeRuns | ArrayLike,
    *,
    times: ArrayLike = None,
    n_paths: int = 3,
    output: Output = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot the median of curves, their pointwise 50% and 95% bands, and a few sample paths.

    Args:
        source: A warped PCE, whose stretches with a `coverage` under 95% are hatched; `FreeRuns`;
            or curves `(n, T, ...)`, such as runs or samples of a field along a line.
        times: The abscissae `(T,)` of an array of curves.
        n_paths: The number of single curves to draw.
        output: The name or flat index of the channel, if there are several.
        ax: The axes to draw on. By default, a new figure is made.
    """
    coverage, spectral = None, isinstance(source, FrequencyWarpedPCE)
    if times is not None and isinstance(source, WarpedPCE | FreeRuns):
        raise InvalidValueError("`times` is only for an array of curves; this has its own.")
    if isinstance(source, WarpedPCE):
        times, coverage, source = source._model.axis, source.coverage, source._sample()
    elif isinstance(source, FreeRuns):
        times, source = source.times, source.trajectories
    y = np.abs(source) if np.iscomplexobj(source) else np.asarray(source, float)
    t = np.arange(y.shape[1]) if times is None and y.ndim > 1 else read_axis(times, "times")
    if y.shape[1:2] != t.shape:
        raise InvalidValueError(f"The curves must have shape (n, {len(t)}); got {y.shape}.")
    y = y.reshape(len(y), len(t), -1)
    k, label = pick(output, default_names(y.shape[2], "y") if y.shape[2] > 1 else ("y",))
    n, y = len(y), y[np.isfinite(y[..., k]).all(axis=1), :, k]
    if not len(y):
        raise InvalidValueError("Every curve holds NaN or infinity.")
    ax, levels = axes(ax), np.quantile(y, [0.025, 0.25, 0.5, 0.75, 0.975], axis=0)
    for i, name in enumerate(("95%", "50%")):
        low, high = levels[i], levels[-1 - i]
        ax.fill_between(t, low, high, color="C0", alpha=0.2 + 0.2 * i, lw=0, label=name)
    ax.plot(t, y[: checks.count(n_paths, "n_paths", 0)].T, color="0.3", linewidth=0.5)
    ax.plot(t, levels[2], color="C0", label="median")
    if coverage is not None and (poor := column(coverage, k) < MIN_COVERAGE).any():
        style: Any = {"facecolor": "none", "edgecolor": "C3", "hatch": "//", "linewidth": 0}
        full_height = ax.get_xaxis_transform()
        ax.fill_between(t, 0, 1, poor, transform=full_height, label="extrapolated", **style)
    ax.set(xlabel="Frequency" if spectral else "Time", ylabel=label)
    ax.set_yscale("log" if spectral and y.min() > 0 else "linear")
    dropped = f"; {n - len(y):,} that diverged are left out" if n > len(y) else ""
    ax.set_title(f"{len(y):,} curves{dropped}")
    ax.legend(loc="upper right", fontsize="small")
    return ax


def fragility(curve: Fragility, *, ax: Axes | None = None) -> Axes:
    """Plot each limit's fragility curve and 95% interval, over the intensities of the data."""
    checks.instance(curve, "curve", Fragility, "the result of `uq.fragility`")
    ax, grid = axes(ax), np.asarray(curve.intensities)
    lines = np.reshape(curve.probabilities, (len(grid), -1))
    bands = np.reshape(curve.interval, (2, len(grid), -1))
    for k, limit in enumerate(np.ravel(curve.limit)):
        color = ax.plot(grid, lines[:, k], label=f"limit {limit:g}")[0].get_color()
        ax.fill_between(grid, *bands[..., k], color=color, alpha=0.2, linewidth=0)
    ax.set(xlabel="Intensity", ylabel="Probability of reaching the limit")
    ax.set(xlim=(0, None), ylim=(0, 1.02))
    ax.set_title(f"Fragility ({curve.form}), with 95% intervals")
    ax.legend(frameon=False)
    return ax

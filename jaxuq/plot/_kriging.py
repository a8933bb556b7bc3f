"""Figures of a surrogate's predictive uncertainty."""

import numpy as np

from jaxuq._core import checks
from jaxuq._core.arrays import ArrayLike, as_points
from jaxuq._core.errors import InvalidTypeError, InvalidValueError
from jaxuq._surrogates.kriging.base import GaussianProcess
from jaxuq._surrogates.prediction import Z95
from jaxuq._surrogates.surrogate import Surrogate
from jaxuq.plot._axes import Axes, Output, axes, column, literal, pick


def band(
    surrogate: Surrogate,
    name: str | int = 0,
    *,
    at: ArrayLike = None,
    n_paths: int = 0,
    output: Output = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot the predictive mean and 95% interval along one input, within the training data.

    Args:
        surrogate: A surrogate with a `predict` method.
        name: The input to vary.
        at: The point `(d,)` that sets the other inputs; by default the training data's median.
        n_paths: The number of conditional sample paths to draw as well.
        output: The name or flat index of the output, if there are several.
        ax: The axes to draw on. By default, a new figure is made.
    """
    if not (isinstance(surrogate, Surrogate) and hasattr(surrogate, "predict")):
        raise InvalidTypeError("`surrogate` must have a predictive std, as `uq.Kriging` does.")
    k, label = pick(output, surrogate.output_names)
    i, runs = checks.position(name, surrogate.names), np.asarray(surrogate.x)
    at = np.median(runs, axis=0) if at is None else at
    point = np.asarray(as_points(at, surrogate.names, "at"))
    if point.ndim != 1:
        raise InvalidValueError(f"`at` must be one point; got shape {point.shape}.")
    grid = np.linspace(runs[:, i].min(), runs[:, i].max(), 256)
    x = np.where(np.arange(len(point)) == i, grid[:, None], point)
    prediction = surrogate.predict(x)
    ax = axes(ax)
    low, high = (column(end, k) for end in prediction.interval)
    ax.fill_between(grid, low, high, alpha=0.25, label="95%")
    ax.plot(grid, column(prediction.mean, k), label="mean", zorder=3)
    if checks.count(n_paths, "n_paths", 0):
        if not isinstance(surrogate, GaussianProcess):
            raise InvalidTypeError("`n_paths` needs a `uq.Kriging` or a `uq.PCKriging`.")
        for path in surrogate.sample(x, n_paths, key=0):
            ax.plot(grid, column(path, k), color="grey", linewidth=0.6)
    on_line = np.delete(runs == point, i, axis=1).all(axis=1)
    if on_line.any():
        ax.plot(runs[on_line, i], column(surrogate.y, k)[on_line], "k.", label="runs", zorder=4)
    ax.set(xlabel=literal(surrogate.names[i]), ylabel=label)
    ax.set_title("Prediction" + ", with the other inputs fixed" * (len(point) > 1))
    ax.legend(frameon=False)
    return ax


def residuals(surrogate: GaussianProcess, *, output: Output = None, ax: Axes | None = None) -> Axes:
    """Plot the standardised leave-one-out residuals. If the predictive standard deviation is well
    calibrated, about 95% of them lie in the band, with no pattern."""
    checks.instance(surrogate, "surrogate", GaussianProcess, "a `uq.Kriging` or a `uq.PCKriging`")
    k, label = pick(output, surrogate.output_names)
    residual, std = column(surrogate.loo_residuals, k), column(surrogate.loo_std, k)
    scores = np.divide(residual, std, out=np.zeros_like(std), where=std > 0)
    ax = axes(ax)
    ax.axhspan(-Z95, Z95, alpha=0.15)
    ax.plot(column(surrogate.y, k) - residual, scores, ".")
    ax.set(xlabel=f"Predicted {label}", ylabel="Standardised residual")
    ax.set_title(f"{np.mean(np.abs(scores) <= Z95):.0%} of left-out runs lie in their 95% interval")
    return ax

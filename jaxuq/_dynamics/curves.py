"""Reading outputs that are curves, which may have unequal lengths and uneven steps."""

from typing import Any, NamedTuple

import numpy as np

from jaxuq._core.arrays import AnyArray, ArrayLike, as_floats, namespace
from jaxuq._core.errors import InvalidValueError

MIN_POINTS = 8
"""The fewest points of a curve, which leaves room for cubic splines and fourth differences."""

STEP_TOLERANCE = 0.01
"""The share of a step within which two positions on an axis count as equal. It allows for the
rounding of a printed or float32 column."""


class Curve(NamedTuple):
    """One run's `values`, `(T, ...)`, on the increasing times or frequencies `axis`, `(T,)`."""

    axis: np.ndarray
    values: np.ndarray

    def at(self, axis: np.ndarray) -> np.ndarray:
        """Interpolate by a cubic spline. Beyond the curve's ends, the end values are repeated."""
        from scipy.interpolate import CubicSpline

        if np.array_equal(axis, self.axis):
            return self.values
        if not np.isfinite(self.values).all():
            return np.full((len(axis), *self.values.shape[1:]), np.nan)
        return CubicSpline(self.axis, self.values)(axis.clip(self.axis[0], self.axis[-1]))


def read_axis(axis: ArrayLike, name: str) -> np.ndarray:
    """Read times or frequencies `(T,)`, which must be finite and increasing."""
    values = np.array(as_floats(axis, name))
    if values.ndim != 1 or len(values) < MIN_POINTS or not np.isfinite(values).all():
        raise InvalidValueError(
            f"`{name}` must list at least {MIN_POINTS} finite numbers; got shape {values.shape}."
        )
    if (wrong := np.flatnonzero(np.diff(values) <= 0)).size:
        raise InvalidValueError(
            f"`{name}` must rise, but {values[wrong[0]]:g} at index {wrong[0]} is followed by "
            f"{values[wrong[0] + 1]:g}."
        )
    return values


def is_even(axis: np.ndarray) -> bool:
    """Whether the steps of `axis` are equal, within `STEP_TOLERANCE`."""
    even = np.linspace(axis[0], axis[-1], len(axis))
    return bool(np.abs(axis - even).max() < STEP_TOLERANCE * (even[1] - even[0]))


def even_step(times: ArrayLike) -> float:
    """The time step of `times`, which must be evenly spaced."""
    if not is_even(axis := read_axis(times, "times")):
        steps = np.diff(axis)
        raise InvalidValueError(
            f"`times` must be evenly spaced, but its steps range from {steps.min():g} to "
            f"{steps.max():g}. Resample the records, as with `np.interp`."
        )
    return float(np.ptp(axis) / (len(axis) - 1))


def _is_per_run(axis: Any) -> bool:
    return np.ndim(axis[0]) > 0 if isinstance(axis, list | tuple) and axis else np.ndim(axis) > 1


def read_curves(y: Any, axis: ArrayLike, name: str, axis_name: str, *, real: bool) -> list[Curve]:
    """Read an array `(n, T, ...)` or a list of n arrays, on one axis or on a list of n axes.

    Complex values are refused if `real`. The names are those of the arguments, for messages.
    """
    rows = y if isinstance(y, list | tuple) else np.asarray(y)
    if not np.ndim(rows[0] if getattr(rows, "ndim", 1) and len(rows) else 0):
        raise InvalidValueError(f"`{name}` must hold one curve for each run, of shape (n, T).")
    if _is_per_run(axis):
        axes = [read_axis(a, f"{axis_name}[{i}]") for i, a in enumerate(axis)]
    else:
        axes = [read_axis(axis, axis_name)] * len(rows)
    if len(axes) != len(rows):
        raise InvalidValueError(f"`{name}` has {len(rows)} runs, but `{axis_name}` {len(axes)}.")
    curves, transposed = list[Curve](), f"`{name}` looks transposed: it needs one row per run."
    for i, (points, row) in enumerate(zip(axes, rows, strict=True)):
        is_complex = np.iscomplexobj(row) and not real
        values = np.asarray(row, complex) if is_complex else np.asarray(as_floats(row, name))
        if values.shape[:1] != points.shape:
            cure = f"For runs of unequal length, give `{axis_name}` as a list, one per run."
            raise InvalidValueError(
                f"Run {i} of `{name}` has shape {values.shape}, but there are {len(points)} "
                f"{axis_name}. {transposed if len(rows) == len(points) else cure}"
            )
        if curves and values.shape[1:] != curves[0].values.shape[1:]:
            raise InvalidValueError(f"Run {i} of `{name}` has other channels than run 0.")
        curves.append(Curve(points, values))
    return curves


def common_axis(curves: list[Curve], name: str) -> np.ndarray:
    """The axis of the predictions. This is the curves' own if they all share one. Otherwise it
    covers the span that they share, at their typical resolution; times are then evenly spaced."""
    if all(np.array_equal(curve.axis, curves[0].axis) for curve in curves):
        return curves[0].axis
    low, high = max(curve.axis[0] for curve in curves), min(curve.axis[-1] for curve in curves)
    spans = [np.ptp(curve.axis) for curve in curves]
    if high - low < 0.5 * np.median(spans):
        raise InvalidValueError(
            f"The runs share under half of their usual span of `{name}`. Run {np.argmin(spans)} is "
            "the shortest: leave it out, or complete it."
        )
    inside = sorted((t[(t > low) & (t < high)] for t, _ in curves), key=len)[len(curves) // 2]
    if name == "frequencies" and len(inside) >= MIN_POINTS:  # They are often on a log scale.
        margin = STEP_TOLERANCE * np.diff(inside).min()
        return np.r_[low, inside[(inside > low + margin) & (inside < high - margin)], high]
    step = np.median([np.median(np.diff(curve.axis)) for curve in curves])
    n_steps = min(round((high - low) / step), 10 * len(inside))  # Dense bursts must not set it.
    return np.linspace(low, high, max(n_steps + 1, MIN_POINTS))


def curve_errors(residuals: AnyArray, y: AnyArray) -> AnyArray:
    """Each curve's mean squared residual over its variance along axis 1; NaN for a constant one."""
    xp = namespace(residuals, y)
    variance = xp.var(y - y[:, :1], axis=1)
    return (abs(residuals) ** 2).mean(axis=1) / xp.where(variance > 0, variance, xp.nan)

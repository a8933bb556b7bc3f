"""Reading runs that are curves, of any lengths and on any steps."""

from typing import Any, NamedTuple

import numpy as np

from jaxuq._core.arrays import AnyArray, ArrayLike, as_floats, namespace
from jaxuq._core.errors import InvalidValueError

SHORTEST = 8


class Curve(NamedTuple):
    """`values`, `(T, ...)`, at the rising `axis`, `(T,)`."""

    axis: np.ndarray
    values: np.ndarray

    def at(self, axis: np.ndarray) -> np.ndarray:
        """By a cubic spline, held at its ends."""
        from scipy.interpolate import CubicSpline

        if np.array_equal(axis, self.axis):
            return self.values
        if not np.isfinite(self.values).all():
            return np.full((len(axis), *self.values.shape[1:]), np.nan)
        return CubicSpline(self.axis, self.values)(axis.clip(self.axis[0], self.axis[-1]))


def read_axis(axis: ArrayLike, name: str) -> np.ndarray:
    """Rising finite numbers `(T,)`."""
    values = np.array(as_floats(axis, name))
    if values.ndim != 1 or len(values) < SHORTEST or not np.isfinite(values).all():
        raise InvalidValueError(
            f"`{name}` must list at least {SHORTEST} finite numbers; got shape {values.shape}."
        )
    if (wrong := np.flatnonzero(np.diff(values) <= 0)).size:
        raise InvalidValueError(
            f"`{name}` must rise, but {values[wrong[0]]:g} at index {wrong[0]} is followed by "
            f"{values[wrong[0] + 1]:g}."
        )
    return values


def is_even(axis: np.ndarray) -> bool:
    """Whether the steps are equal, but for the rounding of a printed or float32 column."""
    even = np.linspace(axis[0], axis[-1], len(axis))
    return bool(np.abs(axis - even).max() < 0.01 * (even[1] - even[0]))


def even_step(times: ArrayLike) -> float:
    """The step of `times`, which must be even."""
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
    """From an array `(n, T, ...)` or a list of n arrays, on one axis or on a list of them."""
    rows = y if isinstance(y, list | tuple) else np.asarray(y)
    if not np.ndim(rows[0] if getattr(rows, "ndim", 1) and len(rows) else 0):
        raise InvalidValueError(f"`{name}` must hold one curve for each run, of shape (n, T).")
    if _is_per_run(axis):
        axes = [read_axis(own, f"{axis_name}[{i}]") for i, own in enumerate(axis)]
    else:
        axes = [read_axis(axis, axis_name)] * len(rows)
    if len(axes) != len(rows):
        raise InvalidValueError(f"`{name}` has {len(rows)} runs, but `{axis_name}` {len(axes)}.")
    curves: list[Curve] = []
    for i, (own, row) in enumerate(zip(axes, rows, strict=True)):
        is_complex = np.iscomplexobj(row) and not real
        values = np.asarray(row, complex) if is_complex else np.asarray(as_floats(row, name))
        if values.shape[:1] != own.shape:
            raise InvalidValueError(
                f"Run {i} of `{name}` has shape {values.shape}, but there are {len(own)} "
                f"{axis_name}. "
                + (
                    f"`{name}` looks transposed: it needs one row per run."
                    if len(rows) == len(own)
                    else f"For runs of unequal length, give `{axis_name}` as a list, one per run."
                )
            )
        if curves and values.shape[1:] != curves[0].values.shape[1:]:
            raise InvalidValueError(f"Run {i} of `{name}` has other channels than run 0.")
        curves.append(Curve(own, values))
    return curves


def common_axis(curves: list[Curve], name: str) -> np.ndarray:
    """The axis that all share; or else one as fine as theirs, on the span of all. Times become
    even."""
    if all(np.array_equal(own.axis, curves[0].axis) for own in curves):
        return curves[0].axis
    low, high = max(own.axis[0] for own in curves), min(own.axis[-1] for own in curves)
    spans = [np.ptp(own.axis) for own in curves]
    if high - low < 0.5 * np.median(spans):
        raise InvalidValueError(
            f"The runs share under half of their usual span of `{name}`. Run {np.argmin(spans)} is "
            "the shortest: leave it out, or complete it."
        )
    inside = sorted((t[(t > low) & (t < high)] for t, _ in curves), key=len)[len(curves) // 2]
    if name == "frequencies" and len(inside) >= SHORTEST:  # They are often on a log scale.
        margin = 0.01 * np.diff(inside).min()
        return np.r_[low, inside[(inside > low + margin) & (inside < high - margin)], high]
    step = np.median([np.median(np.diff(own.axis)) for own in curves])
    return np.linspace(
        low, high, max(min(round((high - low) / step), 10 * len(inside)) + 1, SHORTEST)
    )


def curve_errors(residuals: AnyArray, y: AnyArray) -> AnyArray:
    """Each curve's mean squared residual over its own variance along axis 1; NaN if that is 0."""
    xp = namespace(residuals, y)
    variance = xp.var(y - y[:, :1], axis=1)
    return (abs(residuals) ** 2).mean(axis=1) / xp.where(variance > 0, variance, xp.nan)

"""SciPy's SLSQP on the unit box, for functions that give an objective and constraints together."""

import contextlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxuq._numerics.optimize import minimize

Values = Callable[[np.ndarray], np.ndarray]
Jacobian = Callable[[np.ndarray], np.ndarray]


class Remembered:
    """A function of an array that keeps its last few results."""

    def __init__(self, function: Callable[[np.ndarray], np.ndarray]) -> None:
        self._function = function
        self._known: dict[bytes, np.ndarray] = {}

    def __call__(self, z: np.ndarray) -> np.ndarray:
        if (key := z.tobytes()) not in self._known:
            if len(self._known) >= 16:
                del self._known[next(iter(self._known))]
            self._known[key] = self._function(z.copy())
        return self._known[key]


class _Stalled(Exception):
    pass


class Minimum(NamedTuple):
    """The best point seen, and whether SLSQP's own test was met."""

    z: np.ndarray
    success: bool


def minimise(
    values: Values,
    jacobian: Jacobian,
    start: np.ndarray,
    *,
    n_free: int = 0,
    tolerance: float = 1e-9,
    max_iterations: int = 200,
    on_iteration: Callable[[np.ndarray], None] | None = None,
) -> Minimum:
    """Minimise `values(z)[0]` with the others at least 0. The last `n_free` variables have no
    bounds. All should be scaled to order 1."""
    bounds = np.array([(0.0, 1.0)] * (len(start) - n_free) + [(-np.inf, np.inf)] * n_free)
    seen: list[tuple[float, float, np.ndarray]] = []

    def checked(z: np.ndarray) -> np.ndarray:
        z = np.clip(z, *bounds.T)
        found = np.array(values(z))
        ranked = np.r_[np.nan_to_num(found[0], nan=np.inf), np.nan_to_num(found[1:], nan=-np.inf)]
        seen.append((max(-ranked[1:].min(initial=0.0), 10 * tolerance), ranked[0], z))
        return found

    def slopes(z: np.ndarray) -> np.ndarray:
        z = np.clip(z, *bounds.T)
        found = jacobian(z)
        if not np.isfinite(found).all():  # As for a square root on a bound.
            found = jacobian(np.clip(z, *(bounds + np.array([1e-9, -1e-9])).T))
        return found

    path = [start]

    def callback(z: np.ndarray) -> None:
        path.append(np.clip(z, *bounds.T))
        if on_iteration is not None:
            on_iteration(path[-1])
        # At a cusp, SLSQP would spend ten evaluations on each of its remaining iterations.
        if len(path) > 4 and np.ptp(path[-5:], axis=0).max() < 1e-6 and len(seen) > 5 * len(path):
            raise _Stalled

    with contextlib.suppress(_Stalled):
        result = minimize(
            Remembered(checked),
            start,
            method="SLSQP",
            jacobian=Remembered(slopes),
            bounds=bounds,
            callback=callback,
            ftol=tolerance,
            maxiter=max_iterations,
        )
        if result.success:
            return Minimum(np.clip(result.x, *bounds.T), True)
    return Minimum(min(seen, key=lambda entry: entry[:2])[2], False)


def least_violation(values: Values, jacobian: Jacobian, start: np.ndarray) -> np.ndarray:
    """The point where the lowest of the constraints `values` is highest, or reaches 0."""

    def lifted(v: np.ndarray) -> np.ndarray:
        return np.r_[v[-1], v[-1], values(v[:-1]) + v[-1]]

    def slopes(v: np.ndarray) -> np.ndarray:
        inner = jacobian(v[:-1])
        return np.column_stack(
            [np.vstack([np.zeros((2, len(start))), inner]), np.ones(len(inner) + 2)]
        )

    first = np.r_[start, max(-np.nan_to_num(values(start), nan=-1.0).min(), 0.0)]
    return minimise(lifted, slopes, first, n_free=1).z[:-1]


def row_scales(values: np.ndarray, jacobian: np.ndarray) -> np.ndarray:
    """What to divide each row by, so that it measures a distance in the unit box."""
    lengths = np.linalg.norm(np.nan_to_num(jacobian, posinf=0.0, neginf=0.0), axis=1)
    sizes = np.abs(np.nan_to_num(values, posinf=0.0, neginf=0.0))
    scales = np.where(lengths > 1e-8 * sizes, lengths, sizes)
    return np.where(scales > 0, scales, 1.0)

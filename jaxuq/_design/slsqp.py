"""SciPy's SLSQP on the unit box, for functions that give an objective and constraints together."""

import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxuq._numerics.optimize import minimize, worst_for_nan

Function = Callable[[np.ndarray], np.ndarray]

_STALLED_STEP = 1e-6
"""A search has stalled if five iterates lie within this distance while its line searches fail."""

_NEGLIGIBLE_SLOPE = 1e-8
"""A gradient below this fraction of its function's value is too flat to give that a scale."""


def memoized(function: Callable[[np.ndarray], Any]) -> Callable[[np.ndarray], Any]:
    """A function of an array, with a cache of its last 16 results."""
    known: dict[bytes, Any] = {}

    def cached(z: np.ndarray) -> Any:
        if (key := z.tobytes()) not in known:
            if len(known) >= 16:
                del known[next(iter(known))]
            known[key] = function(z.copy())
        return known[key]

    return cached


class _Stalled(Exception):
    """Raised to end a search that makes no progress."""


def minimise(
    values: Function,
    jacobian: Function,
    start: np.ndarray,
    tolerance: float = 1e-9,
    max_iterations: int = 200,
    on_iteration: Callable[[np.ndarray], None] = lambda z: None,
    n_free: int = 0,
) -> tuple[np.ndarray, bool]:
    """Minimise `values(z)[0]`, subject to the other values being at least 0.

    The last `n_free` variables have no bounds. All values should be scaled to order 1. The result
    is SLSQP's optimum and True, or if SLSQP fails the best point evaluated and False.
    """
    bounds = np.array([(0.0, 1.0)] * (len(start) - n_free) + [(-np.inf, np.inf)] * n_free)
    seen: list[tuple[float, float, np.ndarray]] = []

    def checked(z: np.ndarray) -> np.ndarray:
        z = np.clip(z, *bounds.T)
        found = worst_for_nan(values(z))
        seen.append((max(-found[1:].min(initial=0.0), 10 * tolerance), found[0], z))
        return found

    def slopes(z: np.ndarray) -> np.ndarray:
        z = np.clip(z, *bounds.T)
        found = jacobian(z)
        if not np.isfinite(found).all():  # A square root has no derivative on a bound of 0.
            found = jacobian(np.clip(z, *(bounds + np.array([1e-9, -1e-9])).T))
        return found

    path = [start]

    def callback(z: np.ndarray) -> None:
        path.append(np.clip(z, *bounds.T))
        on_iteration(path[-1])
        is_costly = len(seen) > 5 * len(path)
        # At a cusp, SLSQP would spend ten evaluations on each of its remaining iterations.
        if len(path) > 4 and np.ptp(path[-5:], axis=0).max() < _STALLED_STEP and is_costly:
            raise _Stalled

    with contextlib.suppress(_Stalled):
        result = minimize(
            memoized(checked),
            start,
            method="SLSQP",
            jacobian=memoized(slopes),
            bounds=bounds,
            callback=callback,
            ftol=tolerance,
            maxiter=max_iterations,
        )
        if result.success:
            return np.clip(result.x, *bounds.T), True
    return min(seen, key=lambda entry: entry[:2])[2], False


def least_violation(values: Function, jacobian: Function, start: np.ndarray) -> np.ndarray:
    """Minimise the largest violation of the constraints `values`, by way of a slack variable."""

    def lifted(v: np.ndarray) -> np.ndarray:
        return np.r_[v[-1], v[-1], values(v[:-1]) + v[-1]]

    def slopes(v: np.ndarray) -> np.ndarray:
        inner = jacobian(v[:-1])
        return np.c_[np.vstack([np.zeros((2, len(start))), inner]), np.ones(len(inner) + 2)]

    first = np.r_[start, max(-np.nan_to_num(values(start), nan=-1.0).min(), 0.0)]
    return minimise(lifted, slopes, first, n_free=1)[0][:-1]


def row_scales(values: np.ndarray, jacobian: np.ndarray) -> np.ndarray:
    """The divisor of each function that turns its value into a distance in the unit box."""
    lengths = np.linalg.norm(np.nan_to_num(jacobian, posinf=0.0, neginf=0.0), axis=1)
    sizes = np.abs(np.nan_to_num(values, posinf=0.0, neginf=0.0))
    scales = np.where(lengths > _NEGLIGIBLE_SLOPE * sizes, lengths, sizes)
    return np.where(scales > 0, scales, 1.0)

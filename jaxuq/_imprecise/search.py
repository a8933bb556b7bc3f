"""The least values of functions on the unit box, by following the signs of their gradients.

The steps are Rprop's (Riedmiller & Braun 1993). They need no line search, so a sampled, noisy
objective does not mislead them, and the objective's scale is immaterial.
"""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxuq._core.arrays import AnyArray, namespace
from jaxuq._inputs.sequences import stream

_MOST_STEPS, _STARTS = 80, 2


def candidates(k: int, count: int) -> np.ndarray:
    """The centre, up to `count` corners, and as many points inside, `(n, k)`."""
    if not k:
        return np.zeros((1, 0))
    inside = stream("sobol", k, count).points(np.zeros(2, np.uint32), np.arange(count)).T
    every = k < count.bit_length()
    corners = np.array(list(itertools.product((0.0, 1.0), repeat=k))) if every else inside.round()
    return np.vstack([np.full((1, k), 0.5), corners, inside[: 4 * k]])


class Descent(NamedTuple):
    """A point, the size of each coordinate's next step, and the sign of its last."""

    point: AnyArray
    steps: AnyArray
    signs: AnyArray

    @classmethod
    def start(cls, point: AnyArray) -> "Descent":
        """From this point."""
        return cls(point, 0 * point + 0.15, 0 * point)

    def advance(self, slope: AnyArray) -> "Descent":
        """One step against `slope`. A coordinate that pushes on a bound has no sign."""
        xp = namespace(self, slope)
        signs = -xp.sign(xp.nan_to_num(slope))
        signs = xp.where(
            (self.point == 0) & (signs < 0) | (self.point == 1) & (signs > 0), 0.0, signs
        )
        agreement = signs * self.signs
        steps = self.steps * xp.where(agreement < 0, 0.4, xp.where(agreement > 0, 1.2, 1.0))
        return Descent(xp.clip(self.point + signs * steps, 0, 1), steps, signs)


def minima(
    evaluate: Callable[[np.ndarray, int], tuple[Any, Any]],
    k: int,
    tolerance: float,
) -> tuple[np.ndarray, bool]:
    """Where each of several objectives is least, `(count, k)`; and whether every search settled.

    `evaluate` gives all the objectives at a point, and the gradient of the one that it is told.
    """
    points = candidates(k, 16)
    table = np.nan_to_num([evaluate(point, 0)[0] for point in points], nan=np.inf)

    def descend(point: np.ndarray, j: int) -> tuple[float, np.ndarray, bool]:
        state, best = Descent.start(point), (np.inf, point)
        for _ in range(_MOST_STEPS):
            values, gradient = evaluate(state.point, j)
            best = (values[j], state.point) if values[j] < best[0] else best
            moved = state.advance(np.asarray(gradient))
            if np.abs(moved.point - state.point).max() < tolerance:
                return *best, bool(np.isfinite(gradient).all())
            state = moved
        return *best, False

    def least(j: int) -> tuple[float, np.ndarray, bool]:
        order = np.argsort(table[:, j], kind="stable")
        apart = [i for i in order if np.abs(points[i] - points[order[0]]).max() > 0.45]
        best = min(
            (descend(points[i], j) for i in [order[0], *apart][:_STARTS]), key=lambda e: e[0]
        )
        # Where not all the corners were tried, a descent may rest in the wrong one.
        for _ in range(k * (2**k > 16)):
            value, point, _ = best
            for i, end in itertools.product(range(k), (0.0, 1.0)):
                trial = np.where(np.arange(k) == i, end, point)
                if point[i] != end and (own := evaluate(trial, j)[0][j]) < value:
                    value, point = own, trial
            if point is best[1]:
                break
            best = descend(point, j)
        return best

    if not k:
        return np.zeros((table.shape[1], 0)), True
    _, found, settled = zip(*map(least, range(table.shape[1])), strict=True)
    return np.array(found), all(settled)

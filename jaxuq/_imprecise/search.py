"""Minimisation on the unit cube, by a screening of candidate points and then Rprop.

Rprop (Riedmiller & Braun 1993) follows only the signs of the gradient. It needs no line search, so
a sampled, noisy objective does not mislead it, and the objective's scale does not matter.

It is written out here because optax's `rprop` needs more model runs for the same bounds. That one
does not move after a change of sign, and in optax 0.2.9 it returns each step one update late.
"""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxuq._core.arrays import AnyArray, namespace
from jaxuq._inputs.sequences import stream

_FIRST_STEP, _SHRINK, _GROW, _MAX_STEPS = 0.15, 0.4, 1.2, 80
"""Rprop's first step, as a fraction of an interval; its factors after a change of sign and after
none; and the number of steps after which a descent has not converged. The first step crosses the
interval in five steps. The growth is Riedmiller and Braun's."""

_CORNERS, _STARTS, _APART = 16, 2, 0.45
"""Up to 16 corners are screened, which are all of them for four parameters. There is a descent from
the best point, and one from the best that is nearly half an interval away from it, in case of a
second minimum."""


def candidates(k: int, count: int) -> np.ndarray:
    """The points to screen in k dimensions, `(n, k)`: the centre, up to `count` corners, and up to
    as many Sobol' points inside."""
    inside = stream("sobol", k, count).points(np.zeros(2, np.uint32), np.arange(count)).T
    every = k < count.bit_length()
    corners = np.array(list(itertools.product((0.0, 1.0), repeat=k))) if every else inside.round()
    return np.vstack([np.full((1, k), 0.5), corners, inside[: 4 * k]])


class Descent(NamedTuple):
    """The state of Rprop: the point, the size of each coordinate's step, and the sign of its last
    step."""

    point: AnyArray
    steps: AnyArray
    signs: AnyArray

    @classmethod
    def start(cls, point: AnyArray) -> "Descent":
        """The state at the start of a descent from `point`."""
        return cls(point, 0 * point + _FIRST_STEP, 0 * point)

    def advance(self, slope: AnyArray) -> "Descent":
        """Take one step against the gradient `slope`, projected onto the unit cube. A coordinate
        that pushes against a bound keeps its step size."""
        xp = namespace(self, slope)
        signs = -xp.sign(xp.nan_to_num(slope))
        blocked = (self.point == 0) & (signs < 0) | (self.point == 1) & (signs > 0)
        signs = xp.where(blocked, 0.0, signs)
        agreement = signs * self.signs
        steps = self.steps * xp.where(agreement < 0, _SHRINK, xp.where(agreement > 0, _GROW, 1.0))
        return Descent(xp.clip(self.point + signs * steps, 0, 1), steps, signs)


def minima(
    evaluate: Callable[[np.ndarray, int], tuple[Any, Any]], count: int, k: int, tolerance: float
) -> tuple[np.ndarray, bool]:
    """The minimisers `(count, k)` of `count` objectives, and whether every search converged.

    `evaluate(point, j)` gives all the objectives at a point, and the gradient of objective j. A
    descent has converged when its step is under `tolerance`.
    """
    if not k:
        return np.zeros((count, 0)), True
    points = candidates(k, _CORNERS)
    table = np.nan_to_num([evaluate(point, 0)[0] for point in points], nan=np.inf)

    def descend(point: np.ndarray, j: int) -> tuple[float, np.ndarray, bool]:
        state, best = Descent.start(point), (np.inf, point)
        for _ in range(_MAX_STEPS):
            values, gradient = evaluate(state.point, j)
            best = (values[j], state.point) if values[j] < best[0] else best
            moved = state.advance(np.asarray(gradient))
            if np.abs(moved.point - state.point).max() < tolerance:
                return *best, bool(np.isfinite(gradient).all())
            state = moved
        return *best, False

    def minimum(j: int) -> tuple[float, np.ndarray, bool]:
        order = np.argsort(table[:, j], kind="stable")
        apart = [i for i in order if np.abs(points[i] - points[order[0]]).max() > _APART]
        starts = points[[order[0], *apart][:_STARTS]]
        best = min((descend(start, j) for start in starts), key=lambda found: found[0])
        # If not all corners were screened, try each coordinate at each bound, and descend again.
        for _ in range(k * (2**k > _CORNERS)):
            value, point, _ = best
            for i, end in itertools.product(range(k), (0.0, 1.0)):
                trial = np.where(np.arange(k) == i, end, point)
                if point[i] != end and (own := evaluate(trial, j)[0][j]) < value:
                    value, point = own, trial
            if point is best[1]:
                break
            best = descend(point, j)
        return best

    _, found, converged = zip(*map(minimum, range(count)), strict=True)
    return np.array(found), all(converged)

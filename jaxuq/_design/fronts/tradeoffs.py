"""A multi-objective problem on the unit box, with a record of the points evaluated."""

import abc
from collections.abc import Sequence

import numpy as np

from jaxuq._core.errors import InvalidValueError
from jaxuq._core.result import Status
from jaxuq._design import slsqp
from jaxuq._design.slsqp import memoized


class MultiObjectiveProblem(abc.ABC):
    """The p objectives and then the constraints, as one vector function of `size` variables.

    `values` and `jacobian` evaluate it at one point. Its value there is called a row.

    Attributes:
        scales: The typical variation of each entry of a row. A constraint divided by its scale is
            about a distance in the unit box.
        anchor_slack: What an end of the front may lose in its own objective, to gain in others.
        tolerance: SLSQP's tolerance. A violation of up to 100 times as much counts as feasible.
    """

    anchor_slack = 1e-6
    tolerance = 1e-9

    def __init__(self, size: int, p: int) -> None:
        self.size, self.p = size, p
        self.scales = np.ones(0)
        self.forget()

    def forget(self) -> None:
        """Start a new record, as when the function has changed."""
        self._points: list[np.ndarray] = []
        self._rows: list[np.ndarray] = []
        self.values = memoized(lambda z: self._seen(z[None], self._values(z)[None])[0])
        self.jacobian = memoized(self._jacobian)

    @abc.abstractmethod
    def _values(self, z: np.ndarray) -> np.ndarray: ...

    @abc.abstractmethod
    def _jacobian(self, z: np.ndarray) -> np.ndarray: ...

    def _batch(self, z: np.ndarray) -> np.ndarray:
        return np.array([self._values(row) for row in z])

    def _seen(self, z: np.ndarray, rows: np.ndarray) -> np.ndarray:
        self._points.extend(z)
        self._rows.extend(rows)
        return rows

    def batch(self, z: np.ndarray) -> np.ndarray:
        """The rows of many points. The first batch sets the scales."""
        rows = self._seen(z, self._batch(z))
        if not len(self.scales):
            finite = np.ma.masked_invalid(rows)
            # Four median absolute deviations span a uniform sample, and ignore outliers.
            spread = np.ma.median(np.abs(finite - np.ma.median(finite, axis=0)), axis=0).filled(0)
            size = np.abs(finite).mean(axis=0).filled(0)
            self.scales = np.where(spread > 1e-12 * size, 4 * spread, np.where(size > 0, size, 1.0))
        return rows

    def violations(self, rows: np.ndarray) -> np.ndarray:
        """The largest scaled violation in each row; infinite if an entry is not finite."""
        worst = -(rows / self.scales)[..., self.p :].min(axis=-1, initial=0.0)
        return np.where(np.isfinite(rows).all(axis=-1), worst, np.inf)

    def record(self, *, feasible: bool = True) -> tuple[np.ndarray, np.ndarray]:
        """The points evaluated so far and their rows; by default only the feasible ones."""
        points, rows = np.array(self._points), np.array(self._rows)
        kept = self.violations(rows) <= (100 * self.tolerance if feasible else np.inf)
        return points[kept], rows[kept]

    def closest(self) -> np.ndarray:
        """The point nearest to meeting the constraints, by a search from the best so far."""
        points, rows = self.record(feasible=False)
        start, scales = points[self.violations(rows).argmin()], self.scales[self.p :]
        if not len(scales):
            return start
        return slsqp.least_violation(
            lambda z: self.values(z)[self.p :] / scales,
            lambda z: self.jacobian(z)[self.p :] / scales[:, None],
            start,
        )

    def minimise(
        self,
        start: np.ndarray,
        weights: np.ndarray,
        limits: np.ndarray,
        direction: np.ndarray,
        scales: np.ndarray,
    ) -> tuple[np.ndarray, bool]:
        """Minimise t + weights·f subject to f ≤ limits + t × direction (Pascoletti & Serafini
        1984), where f is the objectives divided by `scales`. Without a direction there is no t.
        The result is the point, and whether SLSQP converged."""
        p, bounded, has_t = self.p, np.isfinite(limits), bool(direction.any())
        scales = np.r_[scales, self.scales[p:]]
        shift = self.values(start)[:p] / scales[:p]

        def values(v: np.ndarray) -> np.ndarray:
            rows, t = self.values(v[: self.size]) / scales, v[-1] * has_t
            room = limits + t * direction - rows[:p]
            return np.r_[t + weights @ (rows[:p] - shift), room[bounded], rows[p:]]

        def slopes(v: np.ndarray) -> np.ndarray:
            rows = self.jacobian(v[: self.size]) / scales[:, None]
            in_z = np.vstack([weights @ rows[:p], -rows[:p][bounded], rows[p:]])
            in_t = np.r_[1.0, direction[bounded], np.zeros(len(rows) - p)]
            return np.c_[in_z, in_t] if has_t else in_z

        if has_t:  # The least t that makes the start feasible.
            needed = (shift - limits)[direction > 0] / direction[direction > 0]
            start = np.r_[start, np.nan_to_num(needed.max())]
        most = 100 + 2 * self.size
        v, success = slsqp.minimise(values, slopes, start, self.tolerance, most, n_free=has_t)
        return v[: self.size], success


def check_objectives(shape: tuple[int, ...]) -> int:
    """The number of objectives, given their shape, which must hold at least two."""
    if len(shape) != 1 or shape[0] < 2:
        raise InvalidValueError(
            f"`objectives` must return two or more values in a row; got shape {shape}."
        )
    return shape[0]


def front_status(
    problem: MultiObjectiveProblem, n_found: int, ended: bool, labels: Sequence[str]
) -> tuple[Status, str]:
    """The status of a search that found `n_found` points, and a sentence on any constraints that it
    could not meet, which have these `labels`."""
    if n_found:
        return Status.CONVERGED if ended else Status.NOT_OPTIMAL, ""
    rows = problem.record(feasible=False)[1]
    violations = problem.violations(rows)
    if np.isinf(violations).all():
        return Status.NOT_FINITE, ""
    values = rows[violations.argmin(), problem.p :]
    faults = [f"{label} reaches {v:.4g}" for label, v in zip(labels, values, strict=False) if v < 0]
    return Status.INFEASIBLE, f"At best, {'; '.join(faults[:8])}, where at least 0 is needed."

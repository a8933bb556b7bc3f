"""A multi-objective problem on the unit box, with a record of every point that it has seen."""

import abc
from typing import Any

import numpy as np

from jaxuq._core.arrays import AnyArray
from jaxuq._core.module import Module
from jaxuq._design import slsqp
from jaxuq._design.slsqp import Remembered


class TradeOffs(abc.ABC):
    """p objectives and then the constraints, as one vector function of `size` variables.

    Attributes:
        scales: Of each row. A constraint over its scale is about a distance in the unit box.
        anchor_slack: What an end of the front may lose in its own objective, to gain in others.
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
        self.values = Remembered(lambda z: self._seen(z[None], self._values(z)[None])[0])
        self.jacobian = Remembered(self._jacobian)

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
            spread = np.ma.median(np.abs(finite - np.ma.median(finite, axis=0)), axis=0).filled(0)
            size = np.abs(finite).mean(axis=0).filled(0)
            self.scales = np.where(spread > 1e-12 * size, 4 * spread, np.where(size > 0, size, 1.0))
        return rows

    def violations(self, rows: np.ndarray) -> np.ndarray:
        """The worst of each row; infinite if anything is not finite."""
        worst = -(rows / self.scales)[..., self.p :].min(axis=-1, initial=0.0)
        return np.where(np.isfinite(rows).all(axis=-1), worst, np.inf)

    def record(self, *, feasible: bool = True) -> tuple[np.ndarray, np.ndarray]:
        """The points seen so far, and their rows."""
        points, rows = np.array(self._points), np.array(self._rows)
        kept = self.violations(rows) <= (100 * self.tolerance if feasible else np.inf)
        return points[kept], rows[kept]

    def closest(self) -> np.ndarray:
        """The point nearest to meeting the constraints, by a search from the best seen."""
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
        give: np.ndarray,
        scales: np.ndarray,
    ) -> tuple[np.ndarray, bool]:
        """Minimise t + weights·f with f ≤ limits + t × give (Pascoletti & Serafini 1984), where f
        is the objectives over `scales`. Gives the point, and whether the search ended well."""
        p, bounded, has_t = self.p, np.isfinite(limits), bool(give.any())
        scales = np.r_[scales, self.scales[p:]]
        shift = self.values(start)[:p] / scales[:p]

        def values(v: np.ndarray) -> np.ndarray:
            rows, t = self.values(v[: self.size]) / scales, v[-1] * has_t
            return np.r_[
                t + weights @ (rows[:p] - shift), (limits + t * give - rows[:p])[bounded], rows[p:]
            ]

        def slopes(v: np.ndarray) -> np.ndarray:
            rows = self.jacobian(v[: self.size]) / scales[:, None]
            in_z = np.vstack([weights @ rows[:p], -rows[:p][bounded], rows[p:]])
            return (
                np.c_[in_z, np.r_[1.0, give[bounded], np.zeros(len(rows) - p)]] if has_t else in_z
            )

        first = (
            np.r_[start, np.nan_to_num(((shift - limits)[give > 0] / give[give > 0]).max())]
            if has_t
            else start
        )
        found = slsqp.minimise(
            values,
            slopes,
            first,
            n_free=has_t,
            tolerance=self.tolerance,
            max_iterations=100 + 2 * self.size,
        )
        return found.z[: self.size], found.success


class FrontMethod(Module):
    """A way to find a front."""

    _name: Any

    @abc.abstractmethod
    def _front(
        self, problem: TradeOffs, n_points: int, key: AnyArray
    ) -> tuple[np.ndarray, np.ndarray, bool]:
        """Points of the unit box, their rows, and whether the searches ended well."""

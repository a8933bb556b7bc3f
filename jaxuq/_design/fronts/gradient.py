"""An evenly spread Pareto front from gradient-based searches."""

import equinox as eqx
import numpy as np

from jaxuq._core import checks
from jaxuq._core.arrays import AnyArray
from jaxuq._design.fronts.front import non_dominated, thinned
from jaxuq._design.fronts.method import FrontMethod
from jaxuq._design.fronts.tradeoffs import MultiObjectiveProblem
from jaxuq._inputs.sequences import stream

_TIE_BREAK = 2e-3
"""The weight on the sum of the objectives, which keeps a search off weakly dominated points. A
gain of under half that share of a loss does not keep a point on the front either."""

_SAME = 1e-3
"""Points closer than this fraction of the front's extent count as one."""

_BREAK = 3
"""A step between neighbours that exceeds this multiple of the median is a break in the front."""


class _FrontBuilder:
    """The non-dominated points found so far, with objectives scaled to run from 0 to 1 along them.

    Attributes:
        z: The points of the unit box.
        rows: Their objectives and constraints.
        ended: Whether the search that found each one converged.
    """

    def __init__(self, problem: MultiObjectiveProblem) -> None:
        self.problem, p = problem, problem.p
        self.ideal, self.span = np.zeros(p), problem.scales[:p].copy()
        self.z, self.rows = np.zeros((0, problem.size)), np.zeros((0, len(problem.scales)))
        self.ended = np.zeros(0, bool)

    def scaled(self, rows: np.ndarray) -> np.ndarray:
        """The scaled objectives in these rows."""
        return (rows[..., : self.problem.p] - self.ideal) / self.span

    @property
    def f(self) -> np.ndarray:
        """The scaled objectives of the points, `(count, p)`."""
        return self.scaled(self.rows)

    def _keep(self, z: np.ndarray, ended: bool) -> bool:
        """Add a point, drop the dominated and repeated ones, and return whether it was kept."""
        row = self.problem.values(z)
        if self.problem.violations(row) > 100 * self.problem.tolerance:
            return False
        f = self.scaled(np.vstack([self.rows, row]))
        tilted = f + _TIE_BREAK / 2 * f.sum(axis=1, keepdims=True)
        kept, twins = non_dominated(tilted, 1e-5), np.abs(f[:-1] - f[-1]).max(axis=1) < _SAME
        is_new = kept[-1] and not (twins & kept[:-1]).any()
        kept[-1] = is_new
        self.z, self.rows = np.vstack([self.z, z])[kept], np.vstack([self.rows, row])[kept]
        self.ended = np.r_[self.ended, ended][kept]
        return bool(is_new)

    def anchor(self, i: int, starts: np.ndarray) -> None:
        """Add the best design for objective i, and among its equals the best for the others."""
        problem, own = self.problem, np.eye(self.problem.p)[i]
        free, none = np.full(problem.p, np.inf), 0 * own
        # SLSQP's first step is the gradient itself. A short one keeps each start in its own basin.
        slopes = (np.linalg.norm(problem.jacobian(z)[i]) / self.span[i] for z in starts)
        weights = np.nan_to_num([0.1 / max(slope, 0.1) for slope in slopes], nan=1.0) + 1e-3
        ends = [
            problem.minimise(z, w * own, free, none, self.span)
            for z, w in zip(starts, weights, strict=True)
        ]
        points, rows = problem.record()
        if len(points):
            z, least = points[rows[:, i].argmin()], rows[:, i].min() / self.span[i]
            limits = np.where(own, least + problem.anchor_slack, np.inf)
            tied, _ = problem.minimise(z, 1 - own, limits, none, self.span)
            is_tied = problem.values(tied)[i] / self.span[i] < least + 10 * problem.anchor_slack
            ended = any(success for _, success in ends)
            if not (is_tied and self._keep(tied, ended)):
                self._keep(z, ended)

    def rescale(self) -> None:
        """Scale the objectives to the extent of the front so far."""
        f = self.rows[:, : self.problem.p]
        wide = np.ptp(f, axis=0) > 1e-6 * self.problem.scales[: self.problem.p]
        self.ideal, self.span = f.min(axis=0), np.where(wide, np.ptp(f, axis=0), self.span)

    def aim(self, target: np.ndarray, start: np.ndarray | None) -> None:
        """Add the point of the front on the diagonal through `target`. If the search from `start`
        does worse than a point already evaluated, a second search starts there."""
        problem, ones = self.problem, np.ones(self.problem.p)
        limits, reached = target + self.ideal / self.span, np.inf
        for _ in range(2):
            if start is not None:
                z, ended = problem.minimise(start, _TIE_BREAK * ones, limits, ones, self.span)
                self._keep(z, ended)
                row = problem.values(z)
                if problem.violations(row) <= 100 * problem.tolerance:
                    reached = (self.scaled(row) - target).max()
            points, rows = problem.record()
            scores = (self.scaled(rows) - target).max(axis=1)
            if scores.min() > reached - _SAME:
                break
            start = points[scores.argmin()]

    def fill(self, n: int, most: int) -> None:
        """Aim at the largest gaps until there are `n` points, in at most `most` searches."""
        tried = np.zeros((0, self.problem.p))
        for _ in range(most):
            f = self.f
            if len(f) >= n or len(f) < 2:
                return
            distances = np.linalg.norm(f[:, None] - f, axis=-1)
            near = np.argsort(distances, axis=1)[:, 1 : 3 * self.problem.p]
            i, j = np.repeat(np.arange(len(f)), near.shape[1]), near.ravel()
            # Across a break in the front, the next point is not among the nearest.
            if self.problem.p == 2:
                order = np.argsort(f[:, 0])
                i, j = order[:-1], order[1:]
            # A surface has edges between its corners, which only aiming outwards can reach.
            places = np.arange(1, 16) / 16 if self.problem.p == 2 else np.array([0.5, -0.5])
            share = np.tile(places, len(i))[:, None]
            i, j = np.repeat([i, j], len(places), axis=1)
            middles = f[i] + share * (f[j] - f[i])
            gaps = middles[:, None] - np.vstack([f, tried])
            room = np.linalg.norm(gaps - gaps.mean(axis=-1, keepdims=True), axis=-1)
            # A search that found nothing shows a hole in the front, which is probed less finely.
            room[:, len(f) :] /= 1.5
            best = room.min(axis=1).argmax()
            if room[best].min() < _SAME:
                return
            start = self.z[i[best]] + share[best] * (self.z[j[best]] - self.z[i[best]])
            self.aim(middles[best], np.clip(start, 0, 1))
            if np.ptp(self.f - middles[best], axis=1).min() > room[best].min() / 2:
                tried = np.vstack([tried, middles[best]])

    def _polyline(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For two objectives: `f` and `z` in order along the front, and the steps' lengths."""
        order = np.argsort(self.f[:, 0])
        return self.f[order], self.z[order], np.linalg.norm(np.diff(self.f[order], axis=0), axis=1)

    def extend(self) -> None:
        """For two objectives: follow each piece of the front a little further into its breaks."""
        f, z, steps = self._polyline()
        for i in np.flatnonzero(steps > _BREAK * np.median(steps)):
            for end, inner in ((i, i - 1), (i + 1, i + 2)):
                if 0 <= inner < len(f) and steps[min(end, inner)] <= _BREAK * np.median(steps):
                    reach = np.median(steps) / steps[min(end, inner)]
                    start = np.clip(z[end] + min(reach, 2) * (z[end] - z[inner]), 0, 1)
                    self.aim(f[end] + reach * (f[end] - f[inner]), start)

    def respace(self, n: int) -> np.ndarray:
        """For two objectives: add `n` points at equal distances along the pieces of the front, and
        return their targets."""
        f, z, steps = self._polyline()
        is_break = steps > _BREAK * np.median(steps)
        pieces = np.split(np.arange(len(f)), np.flatnonzero(is_break) + 1)
        lengths = np.array([steps[piece[:-1]].sum() for piece in pieces])
        counts = np.ones(len(pieces), int)
        while counts.sum() < n:
            counts[(lengths / np.maximum(counts - 1, 0.5)).argmax()] += 1
        targets = []
        for piece, length, count in zip(pieces, lengths, counts, strict=True):
            along = np.r_[0, np.cumsum(steps[piece[:-1]])]
            for place in np.linspace(0, length, count):
                target, start = (
                    np.array([np.interp(place, along, c) for c in a[piece].T]) for a in (f, z)
                )
                if 0 < place < length:
                    self.aim(target, start)
                targets.append(target)
        return np.array(targets)


class GradientFront(FrontMethod):
    """The default for `pareto`: each point is a constrained minimum found by SLSQP, with exact
    gradients (Pascoletti & Serafini 1984). Concave fronts are no harder than convex ones.

    It finds the ends of the front, and then aims at its largest gaps. Each search starts between
    its neighbours, or from any better design evaluated so far, which finds the pieces of a
    disconnected front. With two objectives the points are then placed at equal distances. The
    searches are local: for objectives with many local minima, use `NSGA2`.

    Args:
        n_samples: The number of Sobol' designs that are tried first. The default is 8 for each
            variable, from 32 to 128.
        n_starts: The number of these designs from which each end of the front is searched for.
    """

    n_samples: int | None = eqx.field(static=True)
    n_starts: int = eqx.field(static=True)

    _name = "gradient searches"

    def __init__(self, *, n_samples: int | None = None, n_starts: int = 3) -> None:
        self.n_samples = None if n_samples is None else checks.count(n_samples, "n_samples", 4)
        self.n_starts = checks.count(n_starts, "n_starts")

    def _front(
        self, problem: MultiObjectiveProblem, n_points: int, key: AnyArray
    ) -> tuple[np.ndarray, np.ndarray, bool]:
        p, size = problem.p, self.n_samples or int(np.clip(8 * problem.size, 32, 128))
        z = stream("sobol", problem.size, size).points(key, np.arange(size)).T
        rows = problem.batch(z)
        front, violations = _FrontBuilder(problem), problem.violations(rows)
        if np.isinf(violations).all():
            return front.z, front.rows, False
        if not len(problem.record()[0]):
            problem.values(problem.closest())
        for i in range(p):
            # One objective's best may also lie where the others are at their worst.
            others = np.delete(np.nan_to_num(front.scaled(rows)), i, axis=1).sum(axis=1)
            best, opposite = (np.lexsort([score, violations]) for score in (rows[:, i], -others))
            front.anchor(i, z[np.unique([*best[: self.n_starts], opposite[0]])])
        if not len(front.z):
            return front.z, front.rows, False
        front.rescale()

        # The best of the first designs may lead to pieces that the ends are not connected to.
        feasible = np.flatnonzero(violations <= 0)
        leads = feasible[non_dominated(rows[feasible, :p])]
        if len(leads):
            leads = leads[thinned(front.scaled(rows[leads]), n_points // 10 + p)]
        for i in leads:
            front.aim(front.scaled(rows[i]), z[i])
        for target in 1 - np.eye(p) if p > 2 else ():  # The corners where all but one are least.
            front.aim(10 * (1 - target), None)
        front.rescale()

        wanted = max(n_points, 12) if p == 2 else 2 * n_points
        front.fill(wanted, 4 * wanted)
        kept = thinned(front.f, n_points)
        if p == 2 and len(front.z) > 4:
            front.extend()
            gaps = np.linalg.norm(front.respace(n_points)[:, None] - front.f, axis=-1)
            even = np.unique(gaps.argmin(axis=1))
            kept = even if len(even) == n_points else thinned(front.f, n_points)
        return front.z[kept], front.rows[kept], bool(front.ended[kept].mean() >= 0.5)

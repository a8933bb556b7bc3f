"""The search for a front under chance constraints, and the rounds that confirm its points."""

from typing import Any, Self

import equinox as eqx
import jax
import numpy as np

from jaxuq._core.arrays import AnyArray, default_names
from jaxuq._core.module import Module, replace
from jaxuq._core.result import Status
from jaxuq._design.fronts.chance import ChanceProblem
from jaxuq._design.fronts.front import ParetoFront, non_dominated
from jaxuq._design.fronts.tradeoffs import front_status
from jaxuq._design.functions import DesignFunction
from jaxuq._surrogates.surrogate import POOR_FIT

_MAX_RISK = 1.05
"""The factor by which Pf may exceed its limit, which leaves room for the sampling error."""

_MIN_RISK = 0.75
"""A design on the safety constraint whose Pf is below this share of its limit can be improved."""

_ACTIVE = 1e-4
"""The safety constraint is active if its margin is below this fraction of its scale."""

_MAX_MOVE = 5e-3
"""The fraction of the front's extent by which new runs may move a point that is confirmed."""


class Candidates(Module):
    """The points of a front, some of which are still to be confirmed.

    Attributes:
        points: The variables of the `ChanceProblem` at each point, `(count, n + p)`.
        targets: The objectives that the first search found for each, `(count, p)`.
        expected: The objectives and constraints that the latest search found for each.
        checks: The latest result of `ChanceProblem.check` for each, or None.
        pending: The indices of the points that are not confirmed.
        rounds: The number of rounds of checks that remain.
        scales: The scales of the problem's objectives and constraints.
        code: The `Status` of the first search.
        fault: A sentence on the constraints that it could not meet.
    """

    points: AnyArray
    targets: AnyArray
    expected: AnyArray
    checks: tuple[Any, ...]
    pending: tuple[int, ...]
    rounds: int
    scales: AnyArray
    code: int
    fault: str = eqx.field(static=True)

    @classmethod
    def search(
        cls, problem: ChanceProblem, method: Any, n_points: int, rounds: int, key: AnyArray
    ) -> Self:
        """The front of the expansions, with all its points pending."""
        points, rows, ended = method._front(problem, n_points, key)
        n_fixed, note = problem.fixed.values(np.full(problem.n, 0.5)).size, ""
        if problem.has_g and not len(points):
            check = problem.check(closest := problem.closest())
            note = f" The safety is then {check['safety']:.4g}."
            if check["margin"] > 0:  # The expansion ruled the design out, but the model does not.
                problem.correct(closest, check["margin"])
                points, rows, ended = method._front(problem, n_points, key)
        labels = ("the scaled margin of safety",) * problem.has_g + default_names(n_fixed, "h")
        status, fault = front_status(problem, n := len(points), ended, labels)
        progress = (None,) * n, tuple(range(n)), rounds
        verdict = int(status), fault and fault + note
        return cls(points, rows[:, : problem.p], rows, *progress, problem.scales, *verdict)

    @property
    def unfinished(self) -> bool:
        """Whether another round of checks is due."""
        return bool(self.pending and self.rounds)

    def checked(self, problem: ChanceProblem, on_surrogate: bool) -> Self:
        """The candidates after one round. Each pending point is checked on the whole sample. If it
        is unsafe, needlessly safe or moved by new runs, the search is repeated from it."""
        p, problem.scales, ones = problem.p, np.asarray(self.scales), np.ones(problem.p)
        span = np.maximum(np.ptp(self.targets, axis=0), 1e-3 * problem.scales[:p])
        points, expected = np.array(self.points), np.array(self.expected)
        checks, pending = list(self.checks), []
        for i in self.pending:
            problem.correct(points[i], None)
            checks[i] = check = problem.check(points[i])
            moves = (problem.values(points[i]) - expected[i])[:p] / span
            risk = (1 - check["safety"]) / (1 - problem.levels[1])
            has_room = problem.has_g and expected[i, p] < _ACTIVE * self.scales[p] < check["margin"]
            moved = on_surrogate and np.abs(moves).max() > _MAX_MOVE
            if risk <= _MAX_RISK and not (has_room and risk < _MIN_RISK) and not moved:
                continue
            pending.append(i)
            if self.rounds > 1:
                problem.correct(points[i], check["margin"])
                limits = np.asarray(self.targets[i]) / span
                points[i] = problem.minimise(points[i], 1e-4 * ones, limits, ones, span)[0]
                expected[i] = problem.values(points[i])
        progress = {"checks": tuple(checks), "pending": tuple(pending), "rounds": self.rounds - 1}
        return replace(self, points=points, expected=expected, **progress)

    def front(self, fixed: DesignFunction, safety: float, has_g: bool, **given: Any) -> ParetoFront:
        """The result, with these further fields. It leaves out the points that are unsafe or
        infeasible, and those that have not been checked since they last moved."""
        rows = [i for i in range(len(self.points)) if not (self.rounds and i in self.pending)]
        z, p = np.asarray(self.points)[rows, : len(fixed.box)], self.targets.shape[1]
        shapes = {"objectives": (p,), "mean": (p,), "std": (p,), "confidence": (), "safety": ()}
        fields = {
            name: np.reshape([self.checks[i][name] for i in rows], (len(rows), *shape))
            for name, shape in shapes.items()
        }
        h = np.array([fixed.values(point) for point in z] or np.zeros((0, 0)))
        limits = -100 * ChanceProblem.tolerance * self.scales[p + has_g :][: h.shape[1]]
        safe = (1 - fields["safety"] <= _MAX_RISK * (1 - safety)) & (h >= limits).all(axis=1)
        finite = np.isfinite(objectives := fields["objectives"]).all(axis=1)
        status = self.code if safe.all() and not self.pending else Status.NOT_CONFIRMED
        if not finite.all():
            status = Status.NOT_FINITE
        elif any(np.any(own._fitted.within_error > POOR_FIT) for own in given["surrogates"]):
            status = Status.POOR_FIT
        kept = np.flatnonzero(safe & finite)
        kept = kept[non_dominated(objectives[kept])]
        kept = kept[np.argsort(objectives[kept, 0])]
        fields |= {"constraints": h, "designs": fixed.box.from_unit(z)}
        given |= jax.device_put({name: values[kept] for name, values in fields.items()})
        code = np.asarray(int(status))
        return ParetoFront(_code=code, names=fixed.box.names, _fault=self.fault, **given)

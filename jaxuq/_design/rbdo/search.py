"""The outer loop of reliability-based design: SLSQP, and the test of the KKT conditions.

The argument `slack` multiplies all the tolerances, for reliability constraints that are noisy.
"""

import numpy as np

from jaxuq._core.result import Status
from jaxuq._design import slsqp
from jaxuq._design.rbdo.formulation import Formulation, MarginsAt, Solution
from jaxuq._design.slsqp import memoized

COARSE = 1e3
"""The slack of a search whose result is only a starting point, or only chooses model runs."""

_FEASIBLE = 1e-6
"""The violation that is tolerated, as a distance in the unit box."""

_ACTIVE = 1e-4
"""A constraint or a bound within this distance in the unit box may have a multiplier."""

_STATIONARY = 1e-3
"""At an optimum, the multipliers balance the cost's gradient up to this fraction of its length."""

_LEAST_COST_SCALE = 1e-3
"""The cost's scale stays above this fraction of its first value, since its gradient vanishes at an
unconstrained minimum."""

_MAX_SEARCHES = 4
"""SLSQP is restarted with fresh scales, since those of a distant start may not suit the optimum."""


class NonlinearProgram:
    """The cost, the margins and the deterministic constraints as one function on the unit box."""

    def __init__(self, problem: Formulation, margins: MarginsAt) -> None:
        self.problem, self.margins = problem, memoized(margins)
        self._cost = memoized(problem.cost.values)
        self._constraints = memoized(problem.constraints.values)
        self.jacobian = memoized(self._jacobian)

    def values(self, z: np.ndarray) -> np.ndarray:
        """The cost, the margins and the deterministic constraints, `(1 + L + q,)`."""
        return np.concatenate([self._cost(z), self.margins(z).values, self._constraints(z)])

    def _jacobian(self, z: np.ndarray) -> np.ndarray:
        cost = self.problem.cost.jacobian(z, self._cost(z))
        fixed = self.problem.constraints.jacobian(z, self._constraints(z))
        return np.vstack([cost, self.margins(z).jacobian * self.problem.box.width, fixed])

    def scales(self, z: np.ndarray, cost_scale: float = 0.0) -> np.ndarray:
        """The divisors that turn `values` into distances in the unit box. `cost_scale` is the
        cost's divisor at the start of the search."""
        scales = slsqp.row_scales(self.values(z), self.jacobian(z))
        return np.r_[max(scales[0], _LEAST_COST_SCALE * cost_scale), scales[1:]]

    def record(self, z: np.ndarray, scales: np.ndarray) -> np.ndarray:
        """The row of `Solution.history` for this point."""
        values = self.values(z)
        violation = -(values / scales)[1:].min(initial=0.0)
        return np.r_[self.problem.spent.sum(), values[0], violation, self.problem.box.from_unit(z)]

    def _relative_violation(self, z: np.ndarray) -> float:
        """The largest violation relative to the design, which may be far smaller than the
        box. The floors give a size to a design variable that is 0."""
        box, values = self.problem.box, self.values(z)[1:]
        floors = np.where(np.arange(len(values)) < len(self.margins(z).values), 1e-12, 1e-4)
        sizes = np.minimum(np.abs(box.from_unit(z)) / box.width + floors[:, None], 1.0)
        return -(values / slsqp.row_scales(values, self.jacobian(z)[1:] * sizes)).min(initial=0.0)

    def assess(
        self, z: np.ndarray, cost_scale: float, history: list[np.ndarray], slack: float = 1.0
    ) -> Solution:
        """The solution at `z`, with the status that the Karush-Kuhn-Tucker conditions give it."""
        from scipy.optimize import nnls

        scales, margins = self.scales(z, cost_scale), self.margins(z)
        values, slopes = self.values(z) / scales, np.nan_to_num(self.jacobian(z)) / scales[:, None]
        violation, near = float(-values[1:].min(initial=0.0)), _ACTIVE * slack
        active, bounds = np.flatnonzero(values[1:] < near), np.eye(len(z))
        normals = np.vstack([slopes[1:][active], bounds[z < near], -bounds[z > 1 - near], 0 * z])
        weights, residual = nnls(normals.T, slopes[0], maxiter=50 * len(normals))
        multipliers = np.zeros(len(values) - 1)
        multipliers[active] = weights[: len(active)]
        status = Status.CONVERGED
        if not np.isfinite(values).all():
            status, violation = Status.NOT_FINITE, np.inf
        elif max(violation, self._relative_violation(z) / 100) > _FEASIBLE * slack:
            status = Status.INFEASIBLE
        elif residual > _STATIONARY * slack:
            status = Status.NOT_OPTIMAL
        multipliers *= scales[0] / scales[1:] * (np.nan if status else 1.0)
        own, history = multipliers[: len(margins.values)], [*history, self.record(z, scales)]
        cost = float(self._cost(z)[0])
        return Solution(z, cost, margins, self._constraints(z), own, violation, status, history)


def optimise(
    problem: Formulation, margins: MarginsAt, start: np.ndarray, slack: float = 1.0
) -> Solution:
    """Minimise the cost from `start` by SLSQP, which is restarted until it reaches an optimum."""
    program, z, previous = NonlinearProgram(problem, margins), start, None
    scales = program.scales(z)
    cost_scale, history = scales[0], [program.record(z, scales)]

    def values(z: np.ndarray) -> np.ndarray:
        scaled = program.values(z) / scales
        # Without this, rounding could leave a deterministic limit state on its failing side.
        scaled[1 : 1 + len(program.margins(z).values)] -= 2e-9 * slack
        return scaled

    def slopes(z: np.ndarray) -> np.ndarray:
        return program.jacobian(z) / scales[:, None]

    def record(z: np.ndarray) -> None:
        history.append(program.record(z, scales))

    for _ in range(_MAX_SEARCHES):
        scales = program.scales(z, cost_scale)
        if previous is not None and previous.status == Status.INFEASIBLE:
            constraints = lambda z: values(z)[1:], lambda z: slopes(z)[1:]
            z = slsqp.least_violation(*constraints, z)
            closest = program.assess(z, cost_scale, history, slack)
            if closest.status == Status.INFEASIBLE and closest.violation > 0.5 * previous.violation:
                # The search may have ended where a constraint is flat, as at a thickness of 0.
                z = slsqp.least_violation(*constraints, start)
                if program.assess(z, cost_scale, history, slack).status == Status.INFEASIBLE:
                    return closest
        z, success = slsqp.minimise(values, slopes, z, 1e-9 * slack, 100 + 2 * len(z), record)
        found = program.assess(z, cost_scale, history, slack)
        if found.status in (Status.CONVERGED, Status.NOT_FINITE):
            break
        # On a kink the KKT conditions cannot hold, so a restart that gains nothing is accepted.
        stuck = previous is not None and abs(previous.cost - found.cost) < 1e-6 * slack * scales[0]
        if success and stuck and found.status == Status.NOT_OPTIMAL:
            return found._replace(status=Status.CONVERGED)
        previous = found
    return found

"""A reliability-based design problem, and what its methods share."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import numpy as np

from jaxuq._core.arrays import AnyArray
from jaxuq._core.module import Module, replace
from jaxuq._core.result import Status
from jaxuq._design import slsqp
from jaxuq._design.box import Box
from jaxuq._design.functions import DesignFunction
from jaxuq._design.parametric import ParametricInputs
from jaxuq._design.slsqp import Remembered
from jaxuq._reliability.limit_state import LimitState

FEASIBLE = 1e-6
"""The violation that is tolerated, as a distance in the unit box."""

_STATIONARY = 1e-3


class DesignState(Module):
    """The limit state at any design. `model` has a `design` to replace, or is a black box."""

    _savable: ClassVar[bool] = False

    model: Any
    distributions: ParametricInputs

    def at(self, design: AnyArray) -> LimitState:
        """Pure."""
        return LimitState(replace(self.model, design=design), self.distributions.at(design), False)


@dataclasses.dataclass
class Problem:
    """What the user gave, checked; and the evaluations and gradients of g spent so far."""

    box: Box
    cost: DesignFunction
    constraints: DesignFunction
    state: DesignState
    targets: np.ndarray
    shape: tuple[int, ...]
    spent: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(2, int))

    @property
    def k(self) -> int:
        """The number of random inputs."""
        return len(self.state.distributions.reference.random_indices)


class Margins(NamedTuple):
    """The reliability constraints at a design, each of which holds when it is at least 0.

    Attributes:
        values: `(L,)`.
        jacobian: In the design, `(L, n)`.
        slopes: How fast each falls as its target rises, `(L,)`.
        components: The component of g that each belongs to, `(L,)`.
        points: Where in normal space each was decided, `(L, k)`.
    """

    values: np.ndarray
    jacobian: np.ndarray
    slopes: np.ndarray
    components: np.ndarray
    points: np.ndarray


MarginsAt = Callable[[np.ndarray], Margins]
"""Of a point of the unit box."""


class Solution(NamedTuple):
    """Where a search ended.

    Attributes:
        z: The point of the unit box.
        constraints: The deterministic ones.
        multipliers: Of the margins, in units of cost; NaN if the point is not stationary.
        violation: The worst, as a distance in the unit box.
        history: Rows of the evaluations spent, the cost, the violation and the design.
    """

    z: np.ndarray
    cost: float
    margins: Margins
    constraints: np.ndarray
    multipliers: np.ndarray
    violation: float
    status: Status
    history: list[np.ndarray]

    @property
    def rank(self) -> tuple[float, float]:
        """Lower is better."""
        is_feasible = self.status not in (Status.INFEASIBLE, Status.NOT_FINITE)
        return 0.0 if is_feasible else self.violation, self.cost


class DesignMethod(Module):
    """A way to solve the problem."""

    _name: ClassVar[str]
    _samples: ClassVar[bool] = False
    """Whether its targets are for the sampled index, instead of FORM's."""

    @abc.abstractmethod
    def _solve(self, problem: Problem, start: np.ndarray, key: AnyArray, known: Any) -> Solution:
        """From this point of the unit box. `known` is None, or the components and points of design
        points that must be respected too."""


class Stack:
    """The cost, the margins and the deterministic constraints as one function on the unit box."""

    def __init__(self, problem: Problem, margins: MarginsAt) -> None:
        self.problem = problem
        self.margins: Any = Remembered(margins)  # type: ignore[arg-type]
        self._cost = Remembered(problem.cost.values)
        self._constraints = Remembered(problem.constraints.values)
        self.jacobian = Remembered(self._jacobian)

    def values(self, z: np.ndarray) -> np.ndarray:
        """`(1 + L + q,)`."""
        return np.concatenate([self._cost(z), self.margins(z).values, self._constraints(z)])

    def _jacobian(self, z: np.ndarray) -> np.ndarray:
        problem = self.problem
        cost = problem.cost.jacobian(z, self._cost(z))
        fixed = problem.constraints.jacobian(z, self._constraints(z))
        return np.vstack([cost, self.margins(z).jacobian * problem.box.width, fixed])

    def scales(self, z: np.ndarray) -> np.ndarray:
        """See `slsqp.row_scales`."""
        return slsqp.row_scales(self.values(z), self.jacobian(z))

    def record(self, z: np.ndarray, scales: np.ndarray) -> np.ndarray:
        """A row of the history."""
        values = self.values(z)
        violation = -(values / scales)[1:].min(initial=0.0)
        return np.r_[self.problem.spent.sum(), values[0], violation, self.problem.box.from_unit(z)]

    def _relative_violation(self, z: np.ndarray) -> float:
        """The same as a share of the design itself, which may be far smaller than the box."""
        box, values = self.problem.box, self.values(z)[1:]
        floors = np.where(np.arange(len(values)) < len(self.margins(z).values), 1e-12, 1e-4)
        sizes = np.minimum(np.abs(box.from_unit(z)) / box.width + floors[:, None], 1.0)
        return -(values / slsqp.row_scales(values, self.jacobian(z)[1:] * sizes)).min(initial=0.0)

    def judge(
        self, z: np.ndarray, cost_scale: float, history: list[np.ndarray], slack: float = 1.0
    ) -> Solution:
        """The solution at `z`, by the conditions of Karush, Kuhn and Tucker. A noisy method has
        that many times the usual tolerances."""
        from scipy.optimize import nnls

        scales, margins = self.scales(z), self.margins(z)
        scales[0] = max(scales[0], 1e-3 * cost_scale)
        values, slopes = self.values(z) / scales, np.nan_to_num(self.jacobian(z)) / scales[:, None]
        violation, near = float(-values[1:].min(initial=0.0)), 1e-4 * slack
        active, walls = np.flatnonzero(values[1:] < near), np.eye(len(z))
        normals = np.vstack([slopes[1:][active], walls[z < near], -walls[z > 1 - near], 0 * z])
        weights, residual = nnls(normals.T, slopes[0], maxiter=50 * len(normals))
        multipliers = np.zeros(len(values) - 1)
        multipliers[active] = weights[: len(active)]
        status = Status.CONVERGED
        if not np.isfinite(values).all():
            status, violation = Status.NOT_FINITE, np.inf
        elif max(violation, self._relative_violation(z) / 100) > FEASIBLE * slack:
            status = Status.INFEASIBLE
        elif residual > _STATIONARY * slack:
            status = Status.NOT_OPTIMAL
        multipliers *= scales[0] / scales[1:] * (np.nan if status else 1.0)
        count, history = len(margins.values), [*history, self.record(z, scales)]
        cost = float(self._cost(z)[0])
        return Solution(
            z, cost, margins, self._constraints(z), multipliers[:count], violation, status, history
        )


def optimise(
    problem: Problem, margins: MarginsAt, start: np.ndarray, slack: float = 1.0
) -> Solution:
    """By SLSQP, which is started again with fresh scales until the result is an optimum."""
    stack, z, previous = Stack(problem, margins), start, None
    cost_scale, history = stack.scales(z)[0], [stack.record(z, stack.scales(z))]
    for _ in range(4):
        scales = stack.scales(z)
        scales[0] = max(scales[0], 1e-3 * cost_scale)

        def values(z: np.ndarray, scales: np.ndarray = scales) -> np.ndarray:
            scaled = stack.values(z) / scales
            # So that rounding cannot leave a limit state with no scatter on its failing side.
            scaled[1 : 1 + len(stack.margins(z).values)] -= 2e-9 * slack
            return scaled

        def slopes(z: np.ndarray, scales: np.ndarray = scales) -> np.ndarray:
            return stack.jacobian(z) / scales[:, None]

        if previous is not None and previous.status == Status.INFEASIBLE:
            rows = lambda z: values(z)[1:], lambda z: slopes(z)[1:]
            z = slsqp.least_violation(*rows, z)
            closest = stack.judge(z, cost_scale, history, slack)
            if closest.status == Status.INFEASIBLE and closest.violation > 0.5 * previous.violation:
                # The search may have ended where a constraint is flat, as at a thickness of 0.
                z = slsqp.least_violation(*rows, start)
                if stack.judge(z, cost_scale, history, slack).status == Status.INFEASIBLE:
                    return closest
        z, success = slsqp.minimise(
            values,
            slopes,
            z,
            tolerance=1e-9 * slack,
            max_iterations=100 + 2 * len(z),
            on_iteration=lambda z, scales=scales: history.append(stack.record(z, scales)),  # type: ignore[misc]
        )
        found = stack.judge(z, cost_scale, history, slack)
        if found.status in (Status.CONVERGED, Status.NOT_FINITE):
            break
        # On a kink the conditions cannot hold. A fresh search that gains nothing has to do.
        stuck = previous is not None and abs(previous.cost - found.cost) < 1e-6 * slack * scales[0]
        if success and stuck and found.status == Status.NOT_OPTIMAL:
            return found._replace(status=Status.CONVERGED)
        previous = found
    return found

"""A reliability-based design problem on the unit box, and the values that its methods exchange.

There are n design variables, k random inputs, m limit states and q deterministic constraints.
"""

import copy
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from jaxuq._core import checks
from jaxuq._core.arrays import AnyArray, as_floats
from jaxuq._core.errors import InvalidValueError
from jaxuq._core.keys import as_key, host_generator
from jaxuq._core.module import Module, replace
from jaxuq._core.result import Status
from jaxuq._design.box import Box
from jaxuq._design.functions import DesignFunction
from jaxuq._design.parametric import ParametricInputs, design_model
from jaxuq._models.protocol import Model
from jaxuq._reliability.approximations.form import FORM
from jaxuq._reliability.approximations.fosm import FOSM
from jaxuq._reliability.approximations.sorm import SORM
from jaxuq._reliability.learning.response_surface import ResponseSurfaceMethod
from jaxuq._reliability.limit_state import LimitState
from jaxuq._reliability.method import ReliabilityMethod

_NO_DERIVATIVE = "See `cost_sensitivity`."


class DesignLimitState(Module):
    """The limit states as a function of the design. `model` has a field `design` to replace."""

    _savable: ClassVar[bool] = False

    model: Any
    distributions: ParametricInputs

    def at(self, design: AnyArray) -> LimitState:
        """The limit states and their inputs at one design. This is a pure function."""
        return LimitState(replace(self.model, design=design), self.distributions.at(design), False)


class Arguments(Module):
    """The arguments of `rbdo` apart from `g` and the method, in a form that can be saved.

    Attributes:
        beta: The target reliability index: one number, or one for each limit state.
        starts: The points of the unit box to search from, `(n_starts, n)`.
    """

    cost: Any
    inputs: Any
    box: Box
    beta: AnyArray
    constraints: Any
    starts: AnyArray
    check: Any
    key: AnyArray


class Formulation:
    """The problem with its functions traced, and a count of the work done on it.

    Attributes:
        state: The limit states, which have no model until `with_model` gives them one.
        targets: The target reliability indices, `(m,)` once the `shape` of `g`'s output is known.
        spent: The evaluations and the gradients of the limit states so far.
    """

    def __init__(self, arguments: Arguments) -> None:
        self.arguments, self.box, self.key = arguments, arguments.box, arguments.key
        self.state = DesignLimitState(None, ParametricInputs.read(arguments.inputs, self.box))
        self.cost = DesignFunction(arguments.cost, self.box, "cost")
        self.constraints = DesignFunction(arguments.constraints, self.box, "constraints")
        self.targets, self.spent = np.asarray(arguments.beta), np.zeros(2, int)
        self.shape: tuple[int, ...] = ()

    @property
    def k(self) -> int:
        """The number of random inputs."""
        return len(self.state.distributions.reference.random_indices)

    def traced(self, g: Any) -> Model:
        """The user's limit state `g`, checked against the design variables and the inputs."""
        model = design_model(g, self.state.distributions, self.box, logical=False)
        checks.require_concrete("`rbdo`", model, cure=_NO_DERIVATIVE)
        return model

    def with_model(self, model: Model, shape: tuple[int, ...] | None = None) -> Self:
        """The problem with this model of `(design, x)`; both share the count `spent`. Given the
        `shape` of the model's output, it has one target for each limit state."""
        new, beta = copy.copy(self), self.arguments.beta
        new.state = replace(self.state, model=model)
        if shape is not None:
            if beta.shape not in ((), shape):
                raise InvalidValueError(
                    f"`beta` must be one number, or one for each limit state, {shape}; got "
                    f"{beta.shape}."
                )
            new.targets, new.shape = np.broadcast_to(beta, shape).ravel(), shape
        return new


def read_problem(
    cost: Any, inputs: Any, bounds: Any, method: Any, beta: Any, constraints: Any, *options: Any
) -> Formulation:
    """Check the arguments of `rbdo` apart from `g`. `options` are the last four of them."""
    starts, n_starts, check, key = options
    box, beta, key = Box.read(bounds), as_floats(beta, "beta"), as_key(key)
    checks.require_concrete("`rbdo`", beta, key, cure=_NO_DERIVATIVE)
    beta, message = np.asarray(beta), "`beta` must be a reliability index above 0.1 and under 37"
    # A smaller number is probably meant as a probability, and beyond 37 Φ(−β) underflows.
    checks.require(beta, (beta > 0.1) & (beta < 37), message + ", not a probability; got {}.")
    has_no_interval = isinstance(check, FOSM | FORM | SORM | ResponseSurfaceMethod)
    kinds = bool if has_no_interval else (bool, ReliabilityMethod)
    checks.instance(check, "check", kinds, "True, False or a sampling method")
    if starts is None:
        default = 1 if method.uses_sampling else 3  # Each search of a sampling method is costly.
        count = default if n_starts is None else checks.count(n_starts, "n_starts")
        z = np.vstack([np.full(len(box), 0.5), box.latin_hypercube(count - 1, host_generator(key))])
    elif n_starts is None:
        z = box.to_unit(box.read_designs(starts, "starts"))
    else:
        raise InvalidValueError("Give `starts` or `n_starts`, not both.")
    problem = Formulation(Arguments(cost, inputs, box, beta, constraints, z, check, key))
    if problem.cost.values(z[0]).size != 1:
        raise InvalidValueError(
            "`cost` must return one number. For several, see `uq.reliable_pareto`."
        )
    return problem


class Margins(NamedTuple):
    """The L reliability constraints at a design, each of which holds when it is at least 0.

    A limit state has one constraint for each of its design points that is tracked.

    Attributes:
        values: The performance measures, or the reliability indices less their targets, `(L,)`.
        jacobian: Their derivatives in the design, `(L, n)`.
        slopes: The rate at which each falls as its target β rises, `(L,)`.
        components: The limit state that each belongs to, `(L,)`.
        points: The most probable point of each in standard normal space, `(L, k)`.
    """

    values: Any
    jacobian: Any
    slopes: Any
    components: Any
    points: Any


MarginsAt = Callable[[np.ndarray], Margins]
"""A function from a point of the unit box to the reliability constraints there."""


class Solution(NamedTuple):
    """The end of one search.

    Attributes:
        z: The point of the unit box, `(n,)`.
        constraints: The values of the deterministic constraints, `(q,)`.
        multipliers: The Lagrange multipliers of the margins; NaN unless the point is stationary.
        violation: The largest violation of a constraint, as a distance in the unit box.
        history: For each iterate, the evaluations spent, the cost, the violation and the design.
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
        """A sort key: feasible designs by their cost, and then the others by their violation."""
        is_feasible = self.status not in (Status.INFEASIBLE, Status.NOT_FINITE)
        return 0.0 if is_feasible else self.violation, self.cost

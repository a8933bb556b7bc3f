"""Bounds on a failure probability over p-boxes."""

from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuq._core import checks
from jaxuq._core.keys import Key, as_key, subkey
from jaxuq._core.result import Status
from jaxuq._imprecise import extremes
from jaxuq._imprecise.boxes import ImpreciseInputs
from jaxuq._imprecise.result import Bounds, bounds
from jaxuq._imprecise.search import minima
from jaxuq._imprecise.surrogates import read_model
from jaxuq._models.outcome import keeping
from jaxuq._models.protocol import Model
from jaxuq._models.pure import Derived, PureModel
from jaxuq._numerics.statistics import safe_sqrt
from jaxuq._reliability.limit_state import SYSTEMS, LimitState
from jaxuq._reliability.method import ReliabilityMethod, check_method, checked_estimate
from jaxuq._reliability.sampling.automatic import AutoSampling
from jaxuq._reliability.sampling.sampler import Sampler
from jaxuq._reliability.sampling.subset import SubsetSimulation
from jaxuq._surrogates.kriging.kriging import Kriging
from jaxuq._surrogates.prediction import Z95, UncertainModel

_SIGNS = (-1.0, 1.0)
"""The sign of `Extreme` for the lower and the upper bound: the highest g gives the lowest Pf."""

_SAMPLED_TOLERANCE, _TOLERANCE = 0.02, 1e-3
"""The search stops at steps of these fractions of an interval. A sampling method gets the coarser
one, since its gradient is noisy and each of its estimates is costly."""

_UNCERTAIN_SHARE, _CANDIDATES, _MIN_DESIGN = 0.1, 4000, 12
"""Active learning stops when the sign of g is uncertain, at the 95% level, for at most a tenth of
the points that may fail. Those come from subset simulation with 4000 points a level. The initial
design has at least 12 points, the usual size in AK-MCS."""


class _System(Derived):
    """The system's limit state, which is the minimum of its components or, if `parallel`, their
    maximum. With a `shift`, each is taken that many standard deviations from a surrogate's mean."""

    _savable: ClassVar[bool] = False

    parallel: bool = eqx.field(static=True)
    shift: Any = None

    def rows(self, x: Array) -> Array:
        if self.shift is None:
            y = self.model.rows(x)
        else:
            mean, variance = self.model.mean_and_variance(x)
            y = mean + self.shift * safe_sqrt(variance)
        return (jnp.max if self.parallel else jnp.min)(y.reshape(len(x), -1), axis=1)


class _Problem:
    """The limit states of the two bounds, and the evaluations and gradients spent on them. `side`
    is 0 for the lower bound of Pf, and 1 for the upper."""

    def __init__(self, inputs: ImpreciseInputs, parallel: bool, key: Array) -> None:
        self.inputs, self.parallel, self.key = inputs, parallel, key
        self.spent = np.zeros(2, int)

    def state(self, model: PureModel, fractions: Any, side: int) -> LimitState:
        """The limit state of one bound, with the parameters at these fractions of their
        intervals."""
        if self.inputs._free:
            whole = model if isinstance(model, _System) else _System(model, self.parallel)
            model = extremes.Extreme(whole, self.inputs, _SIGNS[side])
        return LimitState(model, self.inputs._at(fractions), self.parallel)

    def estimate(
        self, method: Any, model: PureModel, fractions: Any, side: int, label: int = 0
    ) -> Any:
        """Estimate one bound's Pf, with the random numbers that `label` selects, and count the
        cost."""
        state = self.state(model, fractions, side)
        result = checked_estimate(method, state, subkey(self.key, label))
        spent = jnp.array([result.n_evaluations, result.n_gradients])
        self.spent += jax.lax.stop_gradient(spent).tolist()
        return result

    def search(self, method: Any, model: PureModel) -> tuple[np.ndarray, bool]:
        """The parameters at the lowest and the highest Pf, as fractions of their intervals
        `(2, p)`, and whether the search converged."""
        known: dict[tuple[bytes, int], Any] = {}

        def beta(fractions: np.ndarray, side: int) -> tuple[Any, Any]:
            side = side if self.inputs._free else 0
            if (fractions.tobytes(), side) not in known:
                own = jax.value_and_grad(lambda s: self.estimate(method, model, s, side).beta)
                known[fractions.tobytes(), side] = jax.device_get(own(fractions))
            return known[fractions.tobytes(), side]

        def evaluate(fractions: np.ndarray, j: int) -> tuple[Any, Any]:
            values = [-beta(fractions, 0)[0], beta(fractions, 1)[0]]
            return values, (2 * j - 1) * beta(fractions, j)[1]

        tolerance = _SAMPLED_TOLERANCE if isinstance(method, Sampler) else _TOLERANCE
        return minima(evaluate, 2, len(self.inputs.parameter_names), tolerance)


def bound_failure_probability(
    g: Callable[..., Any],
    inputs: ImpreciseInputs,
    method: ReliabilityMethod | None = None,
    *,
    system: str = "series",
    max_evaluations: int | None = None,
    key: Key = 0,
) -> Bounds:
    """The ranges of `pf` and `beta` over the p-boxes, each `(2,)` and increasing (Schöbi & Sudret
    2017).

    This is a host-side driver. It searches the parameters by the gradient of the reliability index
    β, and then estimates the two bounds with new random numbers. For free p-boxes, `g` is minimised
    or maximised at every point.

    Args:
        g: The limit state: a continuous JAX function, a surrogate or a `BlackBox`.
        inputs: The inputs, with their p-boxes.
        method: Any method of `failure_probability` whose `beta` is differentiable in the inputs'
            parameters, including your own. The default is `AutoSampling()`.
        system: "series" if any component of `g` that fails is a failure, or "parallel" if all must
            fail.
        max_evaluations: For a `BlackBox`, the largest number of runs. One Kriging model replaces
            it. That is fitted to a design over all the distributions, and then enriched by active
            learning under the two extreme ones.
        key: An int or a JAX key.

    Examples:
        >>> resistance = uq.PBox(uq.Normal, mean=(20, 25), std=3)
        >>> inputs = uq.ImpreciseInputs({"R": resistance, "S": uq.Normal(10, 4)})
        >>> found = uq.bound_failure_probability(lambda x: x[0] - x[1], inputs, uq.FORM())
        >>> print(found.beta.round(4))
        [2. 3.]
    """
    model = read_model(g, inputs, max_evaluations, False)
    check_method(method := AutoSampling() if method is None else method, "method")
    problem = _Problem(inputs, checks.choice(system, "system", SYSTEMS) == "parallel", as_key(key))
    surrogate, learnt = None, True
    if model.traceable:
        extreme, converged = problem.search(method, model)
    else:
        budget = checks.count(max_evaluations, "max_evaluations", 4)
        surrogate, extreme, converged, learnt = _learn(problem, model, budget)
        model = surrogate._lean()
    ends = [problem.estimate(method, model, extreme[side], side, 1) for side in (0, 1)]
    pf, beta, cv = (np.array([getattr(end, name) for end in ends]) for name in ("pf", "beta", "cv"))
    with np.errstate(all="ignore"):
        errors = {"pf": pf * cv, "beta": (pf * cv * np.exp(beta**2 / 2) * (2 * np.pi) ** 0.5)[::-1]}
    ranges, where = {"pf": pf, "beta": beta[::-1]}, inputs._parameters(extreme)
    arrays = ranges, errors, {"pf": where, "beta": where[::-1]}
    faults = [(not end.converged, end.status) for end in ends[::-1]]
    faults.append((not learnt, Status.TARGET_MISSED))
    return bounds(inputs, arrays, problem.spent, faults, converged, surrogate)


@jax.jit
def _learning_function(
    model: UncertainModel, state: LimitState, points: Array
) -> tuple[Array, Array]:
    """The physical points of some sampled failures, and the learning function U = |mean|/std of the
    system's limit state at each."""
    if isinstance(own := state.model, extremes.Extreme):
        points = jax.vmap(lambda x: own.inputs._placed(x, own.located(x)[0]))(points)
    mean, upper = (_System(model, state._parallel, shift).rows(points) for shift in (0.0, 1.0))
    return points, jnp.abs(mean) / (upper - mean)


def _learn(problem: _Problem, g: Model, budget: int) -> tuple[Kriging, np.ndarray, bool, bool]:
    """Fit a Kriging model of `g` by active learning, alternating with the search for the extreme
    parameters. Return the model, those parameters, whether their search converged, and whether the
    learning did within the budget."""
    inputs, sampler = problem.inputs, SubsetSimulation(_CANDIDATES)
    n = min(max(_MIN_DESIGN, 2 * len(inputs) + 4), budget)
    x = np.asarray(inputs.sample(n, key=problem.key))
    y = g.values(x)

    def most_uncertain(surrogate: Kriging, fractions: np.ndarray, side: int) -> list[np.ndarray]:
        """The candidate with the lowest U under one extreme distribution, if one is still needed.
        The candidates are the failures of the surrogate's lower 95% confidence bound."""
        lower = _System(surrogate._lean(), problem.parallel, -Z95)
        candidates = problem.estimate(sampler, lower, fractions, side, len(x)).failure_points
        state = problem.state(lower, fractions, side)
        points, u = jax.device_get(_learning_function(lower.model, state, candidates))
        return [points[np.nanargmin(u)]] if np.mean(u < Z95) > _UNCERTAIN_SHARE else []

    def fitted() -> Kriging:
        columns = dict(zip(inputs.names, x.T, strict=True))
        trend = "linear" if len(x) > len(inputs) + 2 else "constant"
        return Kriging.fit(columns, y, trend=trend, on_invalid="drop")

    with keeping(lambda: (x, y)):
        surrogate = fitted()
        while True:
            extreme, converged = problem.search(sampler, surrogate._lean())
            before = len(x)
            while new := [p for s in (0, 1) for p in most_uncertain(surrogate, extreme[s], s)]:
                if len(x) == budget:
                    return surrogate, extreme, converged, False
                added = np.unique(new, axis=0)[: budget - len(x)]
                y, x = np.concatenate([y, g.values(added)]), np.vstack([x, added])
                surrogate = fitted()
            if len(x) == before:
                return surrogate, extreme, converged, True

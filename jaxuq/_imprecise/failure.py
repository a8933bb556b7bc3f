"""Bounds on a failure probability."""

from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuq._core import checks
from jaxuq._core.errors import InvalidValueError
from jaxuq._core.keys import Key, as_key, subkey
from jaxuq._core.result import Status, first_status
from jaxuq._imprecise import extremes
from jaxuq._imprecise.boxes import ImpreciseInputs
from jaxuq._imprecise.result import Bounds
from jaxuq._imprecise.search import minima
from jaxuq._imprecise.surrogates import check_imprecise
from jaxuq._models.blackbox import BlackBox
from jaxuq._models.outcome import keeping
from jaxuq._models.pure import Derived, PureModel
from jaxuq._models.traced import check_columns, trace_model
from jaxuq._numerics.statistics import safe_sqrt
from jaxuq._propagation.monte_carlo import MonteCarlo
from jaxuq._reliability.limit_state import SYSTEMS, LimitState
from jaxuq._reliability.method import ReliabilityMethod
from jaxuq._reliability.sampling.automatic import AutoSampling
from jaxuq._reliability.sampling.monte_carlo import Counting
from jaxuq._reliability.sampling.sampler import Sampler
from jaxuq._reliability.sampling.subset import SubsetSimulation
from jaxuq._surrogates.kriging.kriging import Kriging
from jaxuq._surrogates.prediction import Z95, UncertainModel

_SIGNS = (-1.0, 1.0)
"""The greatest g gives the least Pf."""

_DOUBT = 0.1
"""The share of the points that may fail whose sign may stay in doubt."""


class _System(Derived):
    """One value for all the components, `shift` standard deviations from a surrogate's mean."""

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
    """The two limit states of a model, and what has been spent on them."""

    def __init__(self, inputs: ImpreciseInputs, parallel: bool, key: Array) -> None:
        self.inputs, self.parallel, self.key = inputs, parallel, key
        self.spent = np.zeros(2, int)

    def state(self, model: PureModel, shares: Any, side: int) -> LimitState:
        if self.inputs._free:
            whole = model if isinstance(model, _System) else _System(model, self.parallel)
            model = extremes.Extreme(whole, self.inputs, _SIGNS[side])
        return LimitState(model, self.inputs._at(shares), self.parallel)

    def estimate(
        self, method: Any, model: PureModel, shares: Any, side: int, label: int = 0
    ) -> Any:
        result = method._estimate(self.state(model, shares, side), subkey(self.key, label))
        self.spent += jax.lax.stop_gradient(
            jnp.array([result.n_evaluations, result.n_gradients])
        ).tolist()
        return result

    def search(self, method: Any, model: PureModel) -> tuple[np.ndarray, bool]:
        """The shares of the intervals at the least and the greatest Pf."""
        k = len(self.inputs.parameter_names)
        known: dict[tuple[bytes, int], Any] = {}

        def beta(shares: np.ndarray, side: int) -> tuple[Any, Any]:
            side = side if self.inputs._free else 0
            if (shares.tobytes(), side) not in known:
                own = jax.value_and_grad(lambda s: self.estimate(method, model, s, side).beta)
                known[shares.tobytes(), side] = jax.device_get(own(shares))
            return known[shares.tobytes(), side]

        def evaluate(shares: np.ndarray, j: int) -> tuple[Any, Any]:
            values = [-beta(shares, 0)[0], beta(shares, 1)[0]]
            return values, (2 * j - 1) * beta(shares, j)[1]

        if not k:
            return np.zeros((2, 0)), True
        return minima(evaluate, k, 0.02 if isinstance(method, Sampler) else 1e-3)


def bound_failure_probability(
    g: Callable[..., Any],
    inputs: ImpreciseInputs,
    method: ReliabilityMethod | MonteCarlo | None = None,
    *,
    system: str = "series",
    max_evaluations: int | None = None,
    key: Key = 0,
) -> Bounds:
    """The ranges of `pf` and `beta`, each `(2,)` and increasing (Schöbi & Sudret 2017). A driver.

    Parameters are searched by the gradient of β, and the two ends are estimated afresh. For free
    p-boxes, `g` is minimised or maximised at every point.

    Args:
        g: A continuous JAX function, a surrogate or a `BlackBox`.
        inputs: Their p-boxes.
        method: Any pure method of `failure_probability`. The default is `AutoSampling()`.
        system: As for `failure_probability`.
        max_evaluations: For a `BlackBox`, the most runs. One Kriging learns it, from a design over
            all the laws, and then where its sign is in doubt under the two extreme ones.
        key: An int or a JAX key.

    Examples:
        >>> laws = {"R": uq.PBox(uq.Normal, mean=(20, 25), std=3), "S": uq.Normal(10, 4)}
        >>> inputs = uq.ImpreciseInputs(laws)
        >>> found = uq.bound_failure_probability(lambda x: x[0] - x[1], inputs, uq.FORM())
        >>> print(found.beta.round(4))
        [2. 3.]
    """
    check_imprecise(inputs)
    check_columns(g, inputs.names)
    method = AutoSampling() if method is None else method
    method = Counting(method) if isinstance(method, MonteCarlo) else method
    checks.instance(method, "method", ReliabilityMethod, "a reliability method such as `uq.FORM()`")
    if isinstance(g, BlackBox) == (max_evaluations is None):
        raise InvalidValueError(
            "Give `max_evaluations` for a BlackBox, and only for one: the runs it may take."
        )
    problem = _Problem(inputs, checks.choice(system, "system", SYSTEMS) == "parallel", as_key(key))
    surrogate, learnt = None, True
    if isinstance(g, BlackBox):
        surrogate, places, settled, learnt = _learn(
            problem, g, checks.count(max_evaluations, "max_evaluations", 4)
        )
        model: PureModel = surrogate._lean()
    else:
        model = trace_model(g, inputs.names, logical=False)
        checks.require_concrete("A search for bounds", model)
        places, settled = problem.search(method, model)
    ends = [problem.estimate(method, model, places[side], side, 1) for side in (0, 1)]
    pf, beta, cv = (np.array([getattr(end, name) for end in ends]) for name in ("pf", "beta", "cv"))
    (low, high), (evaluations, gradients) = inputs._limits, extremes.cost(inputs)
    where = low + places * (high - low)
    with np.errstate(all="ignore"):
        errors = {"pf": pf * cv, "beta": (pf * cv * np.exp(beta**2 / 2) * (2 * np.pi) ** 0.5)[::-1]}
    arrays = {"ranges": {"pf": pf, "beta": beta[::-1]}, "errors": errors}
    spent = problem.spent[0] * evaluations, problem.spent[0] * gradients + problem.spent[1]
    return Bounds(
        _code=first_status(
            *((not end.converged, end.status) for end in ends[::-1]),
            (not learnt, Status.TARGET_MISSED),
            (not settled, Status.NO_EXTREME),
        ),
        n_evaluations=int(spent[0]) if surrogate is None else surrogate.n_evaluations,
        n_gradients=int(spent[1]) if surrogate is None else 0,
        parameter_names=inputs.parameter_names,
        labels=(),
        surrogate=surrogate,
        **jax.device_put(arrays | {"parameters": {"pf": where, "beta": where[::-1]}}),
    )._warned()


@jax.jit
def _doubts(model: UncertainModel, state: LimitState, points: Array) -> tuple[Array, Array]:
    """The physical points behind some failures, and how many standard deviations from 0 they
    are."""
    if isinstance(own := state.model, extremes.Extreme):
        points = jax.vmap(lambda x: own.inputs._placed(x, own.located(x)[0]))(points)
    mean, upper = (_System(model, state.parallel, shift).rows(points) for shift in (0.0, 1.0))
    return points, jnp.abs(mean) / (upper - mean)


def _learn(problem: _Problem, g: BlackBox, budget: int) -> tuple[Kriging, np.ndarray, bool, bool]:
    """The surrogate; where its extremes are; whether their search settled; and whether it is sure
    of its sign there."""
    inputs, explorer = problem.inputs, SubsetSimulation(4000)
    x = np.asarray(inputs.sample(min(max(12, 2 * len(inputs) + 4), budget), key=problem.key))
    y = g(x)

    def fitted() -> Kriging:
        columns = dict(zip(inputs.names, x.T, strict=True))
        trend = "linear" if len(x) > len(inputs) + 2 else "constant"
        return Kriging.fit(columns, y, trend=trend, on_invalid="drop")

    with keeping(lambda: (x, y)):
        surrogate = fitted()
        while True:
            places, settled = problem.search(explorer, surrogate._lean())
            before, sure = len(x), False
            while not sure:
                new = []
                for side in (0, 1):
                    wary = _System(surrogate._lean(), problem.parallel, -Z95)
                    failures = problem.estimate(explorer, wary, places[side], side, len(x))
                    state = problem.state(wary, places[side], side)
                    points, gaps = jax.device_get(
                        _doubts(wary.model, state, failures.failure_points)
                    )
                    if np.mean(gaps < Z95) > _DOUBT:
                        new.append(points[np.nanargmin(gaps)])
                if not (sure := not new) and len(x) == budget:
                    return surrogate, places, settled, False
                if new:
                    added = np.unique(new, axis=0)[: budget - len(x)]
                    y, x = np.concatenate([y, g(added)]), np.vstack([x, added])
                    surrogate = fitted()
            if len(x) == before:
                return surrogate, places, settled, True

"""The default strategy: three kinds of exploration, and then the cheaper of two samplers."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuq._core import flow
from jaxuq._core.arrays import AnyArray
from jaxuq._core.errors import InvalidValueError
from jaxuq._core.keys import subkey
from jaxuq._core.result import Status
from jaxuq._reliability.approximations.search import Goal, Limits, search
from jaxuq._reliability.limit_state import LimitState, compiled_if_possible
from jaxuq._reliability.sampling import mixture
from jaxuq._reliability.sampling.mixture import Proposal
from jaxuq._reliability.sampling.sampler import Rule, Run, Sampler, run
from jaxuq._reliability.sampling.subset import Descents
from jaxuq._reliability.sampling.tally import Failures, Tally, choices, normals, resample

DESCENTS = Descents.of(4096, 1 / 8)

_LANES = DESCENTS.lanes
_TRIAL = 4 * _LANES
_WIDTHS = (1.2, 5.0)
_SEARCHES, _SEARCH_STEPS = 48, 25
_LEAST_BUDGET = 200_000
_DISAGREEMENT = 4.5
"""In standard deviations."""


class AutoSampling(Sampler):
    """The default for a JAX function or a surrogate: sampling that chooses and checks its method.

    It looks for failure in three ways that are misled by different things: by subset simulation,
    which follows the values of g; by widened samples, which use only its sign; and by searches
    along its gradient from both. A mixture over all that they find is then tried on the failures
    of a second subset simulation, which predicts the cost of importance sampling, missed regions
    included. The cheaper of the two methods runs to the target, and must agree with the other.

    It typically takes 10⁵ evaluations, and is pure.

    Args:
        target_cv: The cv to reach.
        max_evaluations: The budget.

    Examples:
        >>> problem = uq.problems.four_branch()
        >>> result = uq.failure_probability(problem.model, problem.inputs, uq.AutoSampling())
        >>> print(f"{result.beta:.1f}", result.cv <= 0.015)
        2.6 True
    """

    _name = "automatic sampling"

    def __init__(self, *, target_cv: float = 0.015, max_evaluations: int = 30_000_000) -> None:
        self._size(_TRIAL, target_cv, max_evaluations)
        if self.target_cv is None or (self.max_evaluations or 0) < _LEAST_BUDGET:
            raise InvalidValueError(
                f"`AutoSampling` needs a `target_cv`, and `max_evaluations` of at least "
                f"{_LEAST_BUDGET:,}. For a costly model use `uq.ActiveLearning`."
            )

    def _run(self, state: LimitState, key: AnyArray) -> Run:
        rule = self._rule(state)
        keys = [subkey(key, i) for i in range(7)]
        once = Rule(_LANES, np.inf, rule.budget // 2)
        first = run(DESCENTS, state, once, np.zeros(2, int), keys[0])
        second = run(DESCENTS, state, once, first.spent, keys[1])
        proposal, spent = _explore(state, first.tally.failures, second.spent, keys[2])
        trial = run(proposal, state, Rule(_TRIAL, np.inf, rule.budget), spent, keys[3])
        proposal = mixture.refitted(proposal, trial.tally.failures, keys[4])
        needed, weigh, target = _compare(proposal, first, second, trial.tally, rule)
        repeated = Rule(4 * _LANES, target, rule.budget)
        done = flow.cond(
            weigh,
            lambda: run(proposal, state, rule._replace(least=needed), trial.spent, keys[5]),
            lambda: run(DESCENTS, state, repeated, trial.spent, keys[6]),
        )
        code = _verdict(done, first.tally, second.tally, trial.tally, weigh)
        return done._replace(code=code)


def _explore(state: LimitState, known: Failures, spent: Array, key: AnyArray) -> tuple[Any, Array]:
    """A proposal over the `known` failures, those of widened samples, and design points."""
    u, weights = _widened(state.dimension, key)
    values, output = _values(state, u)
    starts, pooled = _pool(known, u, weights, values, key)
    try:
        points, ended, cost = _descend(state, starts, output)
    except (ValueError, NotImplementedError):
        if not state.traceable:
            raise
        # The model has run, so it is its derivative that JAX lacks. The rest can do without.
        points, ended, cost = starts, np.zeros(len(starts), bool), np.array([u.shape[1], 0])
    return _propose(pooled, points, ended, subkey(key, 2)), spent + cost


@compiled_if_possible
def _values(state: LimitState, u: Array) -> tuple[Array, Array]:
    """The system's values, and one output to show their shape."""
    y = state._outputs(u)
    return state._combine(y), y[0]


@compiled_if_possible
def _descend(state: LimitState, starts: Array, output: Array) -> tuple[Any, Any, Any]:
    """Where searches from `starts` end; which of them on the limit state; and the cost of all the
    exploration."""
    m = output.size
    if state._parallel or m == 1:
        goal, starts = Goal(np.arange(m)[None], np.ones(1)), starts[None]
    else:
        each = max(_SEARCHES // m, 1)
        goal = Goal(np.arange(m)[:, None], np.ones(m))
        starts = jnp.broadcast_to(starts[:each], (m, each, state.dimension))
    lanes, cost = search(state, goal, starts, Limits(1e-2, _SEARCH_STEPS, 1e-3, _LEAST_BUDGET // 4))
    ended = ~lanes.merged & (lanes.values / lanes.lengths < 0.5).all(axis=-1)
    return lanes.u.reshape(-1, state.dimension), ended.ravel(), cost + np.array([2 * _LANES, 0])


@functools.partial(jax.jit, static_argnums=0)
def _widened(k: int, key: Array) -> tuple[Array, Array]:
    """Samples of laws from a little to far wider than the standard one, and their weights."""
    widths = np.geomspace(*_WIDTHS, 8)
    u = normals(key, k, 2 * _LANES) * np.repeat(widths, _LANES // 4)
    return u, Proposal(0, jnp.zeros((8, k)), jnp.asarray(widths), jnp.full(8, 1 / 8)).weights(u)


@jax.jit
def _pool(
    known: Failures, u: Array, weights: Array, values: Array, key: Array
) -> tuple[Array, Failures]:
    """Starts for the searches, from both kinds of failure in turn; and all the failures."""
    n, wide = _SEARCHES // 2, Failures(u, jnp.where(values <= 0, weights, 0.0))
    scattered = jnp.where(values == -jnp.inf, 0.0, (values <= 0) + 1e-9)
    picks = resample(scattered / np.arange(1, len(values) + 1) ** 0.5, n, subkey(key, 1))
    far = wide.points[:, picks[jnp.argsort(choices(key, n, 2))]]
    near = known.points[:, resample(known.weights + 1e-300, n, subkey(key, 1))]
    starts = jnp.stack([far.T, near.T], axis=1).reshape(_SEARCHES, -1)

    def shares(weights: Array) -> Array:
        return weights / jnp.maximum(weights.sum(), 1e-300)

    # With many inputs, one of the widened points holds all their weight, and says little.
    say = jnp.minimum(0.02 / jnp.maximum(shares(wide.weights) @ shares(wide.weights), 1e-9), 0.5)
    weights = jnp.concatenate([shares(known.weights), say * shares(wide.weights)])
    return starts, Failures(jnp.concatenate([known.points, wide.points], axis=1), weights)


@jax.jit
def _propose(pooled: Failures, points: Array, ended: Array, key: Array) -> Proposal:
    centres, widths, shares = mixture.clusters(pooled, key)
    points = jnp.where(ended[:, None], points, 0.0)
    logs = jnp.where(ended, -(points**2).sum(axis=1) / 4, -1e9)
    return mixture.defended(
        _LANES,
        jnp.concatenate([centres, points]),
        jnp.concatenate([widths, jnp.ones(len(points))]),
        jnp.concatenate([shares / shares.sum(), jax.nn.softmax(logs) * ended.any()]),
    )


def _mean(first: Tally, second: Tally) -> tuple[Array, Array]:
    """The mean of two subset simulations, and its cv."""
    pf = (first.pf + second.pf) / 2
    errors = (jnp.where(part.total > 0, part.pf * part.cv, 0.0) / pf for part in (first, second))
    return pf, jnp.hypot(*errors) / 2


def _exceeds(pf: Array, cv: Array, other: Array, other_cv: Array) -> Array:
    """Whether the first estimate is clearly the larger."""
    apart = jnp.log(pf / other) > _DISAGREEMENT * jnp.hypot(cv, other_cv) + 0.01
    return jnp.where(other > 0, apart, pf > 0)


@jax.jit
def _compare(
    proposal: Proposal, first: Run, second: Run, trial: Tally, rule: Rule
) -> tuple[Any, Array, Array]:
    """The points that importance sampling needs; whether to choose it; and the target of the other
    method, which has none if no failure is known."""
    pf, cv = _mean(first.tally, second.tally)
    held_out = second.tally.failures
    lost = _exceeds(trial.pf, trial.cv, pf, cv)
    # E[w²] under the proposal is Pf × E[w] over the failures, whether it reaches them or not.
    weights = jnp.where(held_out.weights > 0, proposal.weights(held_out.points), 0.0)
    best = jnp.where(lost | (trial.cv < cv) & ~_exceeds(pf, cv, trial.pf, trial.cv), trial.pf, pf)
    second_moment = (held_out.weights / best) @ (weights / best) / _LANES
    needed = jnp.nan_to_num((second_moment - 1) / rule.target**2, nan=0.0, posinf=1e18)
    weigh = lost | (needed < second.spent[0] * (cv / rule.target) ** 2)
    return (
        jnp.clip(needed, _TRIAL, 2 * rule.budget).astype(int),
        weigh,
        jnp.where(pf > 0, rule.target, jnp.inf),
    )


@jax.jit
def _verdict(done: Run, first: Tally, second: Tally, trial: Tally, weighed: Array) -> Array:
    pf, cv = done.tally.pf, done.tally.cv
    other = jnp.where(weighed, jnp.stack(_mean(first, second)), jnp.stack([trial.pf, trial.cv]))
    code = jnp.where(_exceeds(other[0], other[1], pf, cv), int(Status.ESTIMATES_DISAGREE), 0)
    return jnp.where(done.code == int(Status.CONVERGED), code, done.code)

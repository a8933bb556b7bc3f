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
from jaxuq._reliability.sampling.subset import Subsets
from jaxuq._reliability.sampling.tally import Failures, Tally, auxiliary_uniforms, normals, resample

PILOT_SUBSETS = Subsets.of(4096, 1 / 8)
"""The subset simulation that explores the limit state. It has many short chains, 512 of 8 points,
so that several regions of failure can each keep some."""

_BATCH = PILOT_SUBSETS.batch_size
_TRIAL = 4 * _BATCH
"""The size of the trial sample, and the least size of the final one."""

_WIDTHS = np.geomspace(1.2, 5.0, 8)
"""The standard deviations of the widened samples. Narrow ones suit many inputs, and wide ones reach
rare failures in few inputs."""

_WIDENED_WEIGHT, _MOST_WIDENED_WEIGHT = 0.02, 0.5
"""The weight of the widened failures beside those of subset simulation: the first number for each
effective point, up to the second. With many inputs one point holds all their weight."""

_LEAST_BUDGET = 200_000
"""The least budget that leaves room for the exploration and a final sample."""

_SEARCHES, _NEAR_SURFACE = 48, 0.5
"""The number of gradient searches, and the distance from failure within which the end of one still
serves as a centre of the proposal."""

_SEARCH_LIMITS = Limits(1e-2, 25, 1e-3, _LEAST_BUDGET // 4)
"""The searches are short and loose, since they only place the proposal."""

_DISAGREEMENT, _LEAST_DISAGREEMENT = 4.5, 0.01
"""Two estimates of log Pf disagree if they differ by so many standard errors plus the second
number. The margin is wide, so that false alarms are rare."""


class AutoSampling(Sampler):
    """The default for a JAX function or a surrogate: sampling that chooses and checks its method.

    It looks for failure in three ways that are misled by different things: by subset simulation,
    which follows the values of g; by widened samples, which use only its sign; and by searches
    along its gradient from both. A mixture over all that they find is then tried on the failures
    of a second subset simulation, which predicts the cost of importance sampling, missed regions
    included. The cheaper of the two methods runs to the target, and must agree with the other.

    It typically takes 10⁵ evaluations. For a JAX model it is a pure function.

    Args:
        target_cv: The coefficient of variation to reach.
        max_evaluations: The most model evaluations, at least 200,000.

    Examples:
        >>> problem = uq.problems.four_branch()
        >>> result = uq.failure_probability(problem.model, problem.inputs, uq.AutoSampling())
        >>> print(f"{result.beta:.1f}", result.cv <= 0.015)
        2.6 True
    """

    _name = "automatic sampling"

    def __init__(self, *, target_cv: float = 0.015, max_evaluations: int = 30_000_000) -> None:
        self._set_size(_TRIAL, target_cv, max_evaluations)
        if self.target_cv is None or (self.max_evaluations or 0) < _LEAST_BUDGET:
            raise InvalidValueError(
                f"`AutoSampling` needs a `target_cv`, and `max_evaluations` of at least "
                f"{_LEAST_BUDGET:,}. For a costly model use `uq.ActiveLearning`."
            )

    def _run(self, state: LimitState, key: AnyArray) -> Run:
        rule = self._rule(state)
        keys = [subkey(key, i) for i in range(7)]
        once = Rule(_BATCH, np.inf, rule.budget // 2)
        first = run(PILOT_SUBSETS, state, once, np.zeros(2, int), keys[0])
        second = run(PILOT_SUBSETS, state, once, first.spent, keys[1])
        proposal, spent = _explore(state, first.tally.failures, second.spent, keys[2])
        trial = run(proposal, state, Rule(_TRIAL, np.inf, rule.budget), spent, keys[3])
        proposal = mixture.refitted(proposal, trial.tally.failures, keys[4])
        needed, by_importance, target = _compare(proposal, first, second, trial.tally, rule)
        repeated = Rule(_TRIAL, target, rule.budget)
        done = flow.cond(
            by_importance,
            lambda: run(proposal, state, rule._replace(least=needed), trial.spent, keys[5]),
            lambda: run(PILOT_SUBSETS, state, repeated, trial.spent, keys[6]),
        )
        code = _cross_check(done, first.tally, second.tally, trial.tally, by_importance)
        return done._replace(code=code)


def _explore(state: LimitState, known: Failures, spent: Array, key: AnyArray) -> tuple[Any, Array]:
    """An importance sampling proposal that covers the `known` failures, those of widened samples,
    and design points; and the evaluations and gradients spent so far."""
    u, weights = _widened(state.dimension, key)
    values, output = _values(state, u)
    starts, pooled = _pool(known, u, weights, values, key)
    try:
        points, ended, cost = _search_from(state, starts, output)
    except (ValueError, NotImplementedError):
        if not state.traceable:
            raise
        # The model has run, so it is its derivative that JAX lacks. Go on without searches.
        points, ended, cost = starts, np.zeros(len(starts), bool), np.array([u.shape[1], 0])
    return _propose(pooled, points, ended, subkey(key, 2)), spent + cost


@compiled_if_possible
def _values(state: LimitState, u: Array) -> tuple[Array, Array]:
    """The values G at the columns `u`, and one output of the model, to show its shape."""
    y = state._outputs(u)
    return state._combine(y), y[0]


@compiled_if_possible
def _search_from(state: LimitState, starts: Array, output: Array) -> tuple[Any, Any, Any]:
    """Run gradient searches from `starts`. This returns their end points, which of those lie on the
    limit state, and the cost of the searches and the widened samples together."""
    m = output.size
    if state._parallel or m == 1:
        goal, starts = Goal(np.arange(m)[None], np.ones(1)), starts[None]
    else:
        each = max(_SEARCHES // m, 1)
        goal = Goal(np.arange(m)[:, None], np.ones(m))
        starts = jnp.broadcast_to(starts[:each], (m, each, state.dimension))
    ends, cost = search(state, goal, starts, _SEARCH_LIMITS)
    ended = ~ends.merged & (ends.values / ends.lengths < _NEAR_SURFACE).all(axis=-1)
    return ends.u.reshape(-1, state.dimension), ended.ravel(), cost + np.array([2 * _BATCH, 0])


@functools.partial(jax.jit, static_argnums=0)
def _widened(k: int, key: Array) -> tuple[Array, Array]:
    """Columns drawn from normal distributions wider than the standard one, and their importance
    weights."""
    n = len(_WIDTHS)
    u = normals(key, k, 2 * _BATCH) * np.repeat(_WIDTHS, 2 * _BATCH // n)
    return u, Proposal(0, jnp.zeros((n, k)), jnp.asarray(_WIDTHS), jnp.full(n, 1 / n)).weights(u)


@jax.jit
def _pool(
    known: Failures, u: Array, weights: Array, values: Array, key: Array
) -> tuple[Array, Failures]:
    """Starts for the searches, taken in turn from the widened and the `known` failures; and both
    kinds of failure as one weighted sample."""
    n, wide = _SEARCHES // 2, Failures(u, jnp.where(values <= 0, weights, 0.0))
    # Prefer the failures of the narrower samples, which come first, and avoid NaN.
    scattered = jnp.where(values == -jnp.inf, 0.0, (values <= 0) + 1e-9)
    picks = resample(scattered / np.arange(1, len(values) + 1) ** 0.5, n, subkey(key, 1))
    far = wide.points[:, picks[jnp.argsort(auxiliary_uniforms(key, n, 2))]]
    near = known.points[:, resample(known.weights + 1e-300, n, subkey(key, 1))]
    starts = jnp.stack([far.T, near.T], axis=1).reshape(_SEARCHES, -1)

    def shares(weights: Array) -> Array:
        return weights / jnp.maximum(weights.sum(), 1e-300)

    concentration = jnp.maximum(shares(wide.weights) @ shares(wide.weights), 1e-9)
    trust = jnp.minimum(_WIDENED_WEIGHT / concentration, _MOST_WIDENED_WEIGHT)
    weights = jnp.concatenate([shares(known.weights), trust * shares(wide.weights)])
    return starts, Failures(jnp.concatenate([known.points, wide.points], axis=1), weights)


@jax.jit
def _propose(pooled: Failures, points: Array, ended: Array, key: Array) -> Proposal:
    """The mixture of the clusters of the `pooled` failures and the search `points` that `ended` on
    the limit state, with equal weight on both kinds."""
    centres, widths, shares = mixture.clusters(pooled, key)
    points = jnp.where(ended[:, None], points, 0.0)
    # The square root of the density, so that the less likely design points keep a useful share.
    logs = jnp.where(ended, -(points**2).sum(axis=1) / 4, -1e9)
    return mixture.defensive_mixture(
        _BATCH,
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
    """Whether the first estimate of Pf is significantly larger than the other."""
    apart = jnp.log(pf / other) > _DISAGREEMENT * jnp.hypot(cv, other_cv) + _LEAST_DISAGREEMENT
    return jnp.where(other > 0, apart, pf > 0)


@jax.jit
def _compare(
    proposal: Proposal, first: Run, second: Run, trial: Tally, rule: Rule
) -> tuple[Any, Array, Array]:
    """Predict the cost of both methods. This returns the points that importance sampling needs,
    whether to choose it, and the target cv for subset simulation, which is infinite if no failure
    is known."""
    pf, cv = _mean(first.tally, second.tally)
    held_out = second.tally.failures
    missed = _exceeds(trial.pf, trial.cv, pf, cv)
    # E[w²] under the proposal is Pf × E[w] over the failures, whether it reaches them or not.
    weights = jnp.where(held_out.weights > 0, proposal.weights(held_out.points), 0.0)
    best = jnp.where(missed | (trial.cv < cv) & ~_exceeds(pf, cv, trial.pf, trial.cv), trial.pf, pf)
    second_moment = (held_out.weights / best) @ (weights / best) / _BATCH
    needed = jnp.nan_to_num((second_moment - 1) / rule.target**2, nan=0.0, posinf=1e18)
    by_importance = missed | (needed < second.spent[0] * (cv / rule.target) ** 2)
    needed = jnp.clip(needed, _TRIAL, 2 * rule.budget).astype(int)
    return needed, by_importance, jnp.where(pf > 0, rule.target, jnp.inf)


@jax.jit
def _cross_check(
    done: Run, first: Tally, second: Tally, trial: Tally, by_importance: Array
) -> Array:
    """The status code of the final run, which must not lie significantly below the estimate of the
    method that was not chosen."""
    pf, cv = done.tally.pf, done.tally.cv
    others = jnp.stack(_mean(first, second)), jnp.stack([trial.pf, trial.cv])
    other_pf, other_cv = jnp.where(by_importance, *others)
    code = jnp.where(_exceeds(other_pf, other_cv, pf, cv), int(Status.ESTIMATES_DISAGREE), 0)
    return jnp.where(done.code == int(Status.CONVERGED), code, done.code)

"""What the sampling methods share: drawing blocks until a target is met, and the result."""

import abc
import functools
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuq._core import checks, flow
from jaxuq._core.arrays import AnyArray, is_traced, light, namespace
from jaxuq._core.blocks import block_size
from jaxuq._core.errors import InvalidValueError, TooLargeError
from jaxuq._core.gradients import without_derivative
from jaxuq._core.keys import MAX_POINTS, Key, as_key, subkey
from jaxuq._core.module import Module, replace
from jaxuq._core.result import Status, first_status
from jaxuq._numerics.elementary import ndtri
from jaxuq._numerics.special import log_normal_pdf
from jaxuq._reliability.limit_state import LimitState, compiled_if_possible
from jaxuq._reliability.method import LARGEST_CV, ReliabilityMethod, derivative_only
from jaxuq._reliability.sampling.estimate import SamplingEstimate, binomial_interval, log_interval
from jaxuq._reliability.sampling.gradient import log_pf_change
from jaxuq._reliability.sampling.tally import Block, Tally, resample

DEFAULT_BUDGET, _BUDGET_PER_POINT = 10**7, 100
"""With a target but no budget, a sampler may take the first number of evaluations, or the second
times its least sample if that is more. This ends a run whose target is out of reach."""

SHOWN_FAILURES = 256
"""The number of `failure_points` in a result."""

_CHECKPOINTS, _CHECKPOINTS_PER_DOUBLING = 128, 6
"""The history has a fixed size, so that it can be compiled, and is even on a logarithmic axis."""

_LEAST_BLOCKS, _LEAST_BATCH = 8, 64
"""A small sample is still split into this many blocks, to give a history, if each then has this
many points."""

_NEGLIGIBLE_NAN = 1e-6
"""The share of Pf that NaN outputs may account for without a warning, as when a sampler strays far
into the tails."""


class BlockSampler(Module):
    """A way to draw the blocks of a run, each with `batch_size` independent contributions to Pf."""

    batch_size: int = eqx.field(static=True)

    @abc.abstractmethod
    def _block(
        self, state: LimitState, key: AnyArray, number: Any, active: AnyArray, budget: Any
    ) -> Block:
        """Draw block `number` within `budget` evaluations. Only its `active` contributions
        count."""

    @property
    def _cost(self) -> int:
        """The evaluations that the budget must still allow for each new contribution."""
        return 1

    def _rows(self, state: LimitState) -> int:
        """The length of one failure as the blocks store it. By default that is the point itself."""
        return state.dimension

    def _decode(self, state: LimitState, key: AnyArray, points: Array) -> Array:
        """The stored failures `points` as columns of standard normal space."""
        return points


class Rule(NamedTuple):
    """A stopping rule: take `least` contributions, and then more until the cv is at most `target`,
    within `budget` evaluations."""

    least: Any
    target: Any
    budget: Any


class Run(NamedTuple):
    """The outcome of sampling until a `Rule` is met.

    Attributes:
        tally: The sums of the contributions, and a sample of the failures.
        spent: The evaluations and gradients, with those before the run, `(2,)`.
        code: The status code.
        history: At each checkpoint the evaluations, the number of contributions, Pf, its cv and the
            degrees of freedom, `(128, 5)`. Unused rows are NaN.
    """

    tally: Tally
    spent: AnyArray
    code: Array
    history: AnyArray


def batch_size_for(n: int, state: LimitState) -> int:
    """A block size that divides `n` points almost evenly, into enough blocks for a history."""
    largest = block_size(state.dimension, budget=2**18, smallest=256)
    n_blocks = max(-(-n // largest), min(n // _LEAST_BATCH, _LEAST_BLOCKS), 1)
    return -(-n // n_blocks)


def run(
    sampler: BlockSampler, state: LimitState, rule: Rule, spent: AnyArray, key: AnyArray
) -> Run:
    """Draw blocks until the rule is met. `spent` holds the evaluations and gradients so far, which
    count against the budget."""
    xp = namespace(rule)  # One set of types, so that every rule shares one compiled kernel.
    rule = Rule(*(xp.asarray(*pair) for pair in zip(rule, (int, float, int), strict=True)))
    return _run(sampler, state, rule, spent, key)


@compiled_if_possible
def _run(
    sampler: BlockSampler, state: LimitState, rule: Rule, spent: AnyArray, key: AnyArray
) -> Run:
    """The loop of `run`, as one compiled program if the model is traceable."""
    batch_size = sampler.batch_size

    def room(tally: Tally, used: Array) -> Array:
        wanted = jnp.where(rule.target < jnp.inf, batch_size, rule.least - tally.size)
        return jnp.minimum(jnp.minimum(wanted, batch_size), (rule.budget - used) // sampler._cost)

    def goes_on(carry: tuple[Any, ...]) -> Array:
        _, tally, used, _ = carry
        unmet = (tally.size < rule.least) | (tally.cv > rule.target)
        return unmet & (room(tally, used) > 0)

    def step(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        number, tally, used, _ = carry
        active = np.arange(batch_size) < room(tally, used)
        block = sampler._block(state, key, number, active, rule.budget - used)
        return _record(block, subkey(subkey(key, number), 1), carry)

    start = (
        0,
        Tally.empty(sampler._rows(state), batch_size),
        spent[0],
        np.full((_CHECKPOINTS, 5), np.nan),
    )
    _, tally, used, history = flow.while_loop(goes_on, step, start)
    failures = tally.failures._replace(points=sampler._decode(state, key, tally.failures.points))
    code = status_of(tally, rule)
    return Run(tally._replace(failures=failures), jnp.stack([used, spent[1]]), code, history)


def status_of(tally: Tally, rule: Rule) -> AnyArray:
    """The status code of a finished run."""
    return first_status(
        (tally.invalid > _NEGLIGIBLE_NAN * tally.total, Status.NOT_FINITE),
        (tally.size < rule.least, Status.TARGET_MISSED),
        (tally.total <= 0, Status.NO_FAILURE),
        (tally.cv > rule.target, Status.TARGET_MISSED),
        (tally.cv > LARGEST_CV, Status.FEW_FAILURES),
    )


@jax.jit
def _record(block: Block, key: Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
    """The loop's state after one more block, with a checkpoint in the history."""
    number, tally, used, history = carry
    tally, used = tally.add(block, key), used + block.n_evaluations
    row = jnp.stack([used, tally.size, tally.pf, tally.cv, tally.degrees_of_freedom])
    slot = jnp.minimum(_CHECKPOINTS_PER_DOUBLING * jnp.log2(number + 1.0), _CHECKPOINTS - 1)
    return number + 1, tally, used, history.at[slot.astype(int)].set(row)


class Sampler(ReliabilityMethod):
    """The base of the built-in sampling methods, whose estimate is a `Run`."""

    n: int = eqx.field(static=True)
    target_cv: float | None = eqx.field(static=True)
    max_evaluations: int | None = eqx.field(static=True)

    _name: ClassVar[str]
    _binomial: ClassVar[bool] = False  # Whether it counts failures, which has an exact interval.
    _least_cv: ClassVar[float] = 0.0  # The error that remains when all contributions are equal.

    def _set_size(self, n: int, target_cv: float | None, max_evaluations: int | None) -> None:
        """Check and store the options that all samplers share."""
        self.n = checks.count(n, "n", 2)
        self.target_cv, self.max_evaluations = checks.stopping_rule(target_cv, max_evaluations)

    @abc.abstractmethod
    def _run(self, state: LimitState, key: AnyArray) -> Run:
        """Sample a limit state that carries no derivatives."""

    def _rule(self, state: LimitState, cost: int = 1) -> Rule:
        """The user's stopping rule, for contributions that take at least `cost` evaluations
        each."""
        budget = self.max_evaluations
        if budget is None and self.target_cv is not None:
            if not state.traceable:
                raise InvalidValueError(
                    "With `target_cv`, say how many runs the BlackBox may take: `max_evaluations`."
                )
            budget = max(DEFAULT_BUDGET, _BUDGET_PER_POINT * self.n * cost)
        if budget is not None and budget < self.n * cost:
            raise InvalidValueError(
                f"`max_evaluations` is {budget}, but n={self.n} needs at least {self.n * cost}."
            )
        most = min(MAX_POINTS, int(jnp.iinfo(jnp.result_type(int)).max))
        if self.n > most:
            raise TooLargeError(f"`n` is limited to {most:,}; got {self.n:,}.")
        return Rule(self.n, self.target_cv or np.inf, min(budget or most, most))

    def estimate(self, limit_state: LimitState, key: Key) -> SamplingEstimate:
        """Sample the limit state, and attach the derivative of Pf if one is being taken."""
        cure, key = "Fit a surrogate to it, as `uq.ActiveLearning` does, and use that.", as_key(key)
        limit_state._require_known("Sampling", key, cure=cure)
        fixed = flow.frozen(limit_state)
        done = flow.frozen(self._run(fixed, key))
        result = _report(self._name, fixed._without_model(), done, summarise(type(self), done), key)
        if not is_traced(limit_state):
            return result
        change = log_pf_change(limit_state, done.tally.failures, subkey(key, MAX_POINTS - 1))
        return _with_derivative(result, change)


def summarise(kind: type[Sampler], done: Run) -> tuple[Array, Array, Array, Array]:
    """The Pf, cv and confidence interval of a run by this kind of sampler; and its history, with
    the evaluations, Pf and the interval at each checkpoint, `(128, 4)`."""
    ends = None
    if kind._binomial:
        rows = done.history if is_traced(done.history) else np.asarray(done.history)
        ends = binomial_interval(rows[:, 2], rows[:, 1])
    return _summarise(done.history, done.tally.ceiling, kind._least_cv, ends)


@light
def _summarise(history: Array, ceiling: Array, least_cv: Any, ends: Any) -> Any:
    """The arithmetic of `summarise`. Without the exact intervals `ends`, it takes Student's."""
    xp = namespace(history, ends)
    used, size, pf, cv, degrees = history.T
    cv = xp.maximum(cv, least_cv)
    if ends is None:
        unseen = 1 - 0.025 ** (1 / size)  # The Pf that so many random points could all have missed.
        low, high = log_interval(pf, cv, degrees).T
        low = xp.where(pf == 1, xp.minimum(low, 1 - unseen), low)
        ends = xp.where(pf > 0, xp.stack([low, high]), xp.stack([pf, ceiling * unseen])).T
    last = xp.argmax(xp.nan_to_num(used))
    return pf[last], cv[last], ends[last], xp.column_stack([used, pf, ends])


@functools.partial(jax.jit, static_argnums=0)
def _report(name: str, state: LimitState, done: Run, numbers: Any, key: Array) -> SamplingEstimate:
    """The result of a run, given the `numbers` of `summarise`."""
    (pf, cv, interval, history), (points, weights) = numbers, done.tally.failures
    x = state._physical(points[:, resample(weights, SHOWN_FAILURES, key)])
    return SamplingEstimate(
        _code=done.code,
        n_evaluations=done.spent[0],
        n_gradients=done.spent[1],
        method=name,
        pf=pf,
        beta=-ndtri(pf),
        cv=cv,
        interval=interval,
        names=state.inputs.names,
        _history=history,
        _failure_points=jnp.where(weights.sum() > 0, x, jnp.nan),
    )


@jax.jit
def _with_derivative(result: SamplingEstimate, change: Array) -> SamplingEstimate:
    """The result, with the derivatives of `change` attached to its log Pf. They are NaN if it has
    not converged."""
    change = derivative_only(change * jnp.where(result.converged, 1.0, jnp.nan))
    slope = jnp.exp(jnp.log(result.pf) - log_normal_pdf(result.beta))
    return replace(
        result,
        pf=result.pf * (1 + change),
        beta=result.beta - derivative_only(slope * change),
        interval=result.interval * (1 + change),
        cv=without_derivative(result.cv, change),
        _history=without_derivative(result._history, change),
        _failure_points=without_derivative(result._failure_points, change),
    )

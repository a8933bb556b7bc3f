"""What the sampling methods share: running blocks to a target, and reporting."""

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

DEFAULT_BUDGET = 10**7
SHOWN_FAILURES = 256

_CHECKPOINTS = 128
_NEGLIGIBLE_NAN = 1e-6
"""The share of Pf that NaN may account for, as when a sampler strays far out, without a flag."""


class Source(Module):
    """Makes the blocks of a run."""

    lanes: int = eqx.field(static=True)

    @abc.abstractmethod
    def _block(
        self, state: LimitState, key: AnyArray, number: Any, active: AnyArray, budget: Any
    ) -> Block:
        """Block `number`, in which the `active` lanes count, within `budget` evaluations."""

    @property
    def _cost(self) -> int:
        """The evaluations to have in hand for each lane."""
        return 1

    def _rows(self, state: LimitState) -> int:
        """The length of a failure, as the blocks give it."""
        return state.dimension

    def _decode(self, state: LimitState, key: AnyArray, points: Array) -> Array:
        """Such failures in normal space."""
        return points


class Rule(NamedTuple):
    """Take `least` contributions, and then more until the cv is `target`, within `budget`."""

    least: Any
    target: Any
    budget: Any


class Run(NamedTuple):
    """A tally; the evaluations and gradients spent; a status code; and at some checkpoints the
    evaluations, size, Pf, cv and degrees of freedom."""

    tally: Tally
    spent: AnyArray
    code: Array
    history: AnyArray


def lanes_for(n: int, state: LimitState) -> int:
    """A block size that divides `n` points almost evenly, into enough blocks for a history."""
    n_blocks = max(
        -(-n // block_size(state.dimension, budget=2**18, smallest=256)), min(n // 64, 8), 1
    )
    return -(-n // n_blocks)


def run(source: Source, state: LimitState, rule: Rule, spent: AnyArray, key: AnyArray) -> Run:
    """Blocks from `source` until the rule is met, after `spent` evaluations and gradients."""
    xp = namespace(rule)  # One set of types, so that every rule shares one compiled kernel.
    rule = Rule(*(xp.asarray(*pair) for pair in zip(rule, (int, float, int), strict=True)))
    return _run(source, state, rule, spent, key)


@compiled_if_possible
def _run(source: Source, state: LimitState, rule: Rule, spent: AnyArray, key: AnyArray) -> Run:
    lanes = source.lanes

    def room(tally: Tally, used: Array) -> Array:
        wanted = jnp.where(rule.target < jnp.inf, lanes, rule.least - tally.size)
        return jnp.minimum(jnp.minimum(wanted, lanes), (rule.budget - used) // source._cost)

    def goes_on(carry: tuple[Any, ...]) -> Array:
        _, tally, used, _ = carry
        unmet = (tally.size < rule.least) | (tally.cv > rule.target)
        return unmet & (room(tally, used) > 0)

    def step(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        number, tally, used, _ = carry
        active = np.arange(lanes) < room(tally, used)
        block = source._block(state, key, number, active, rule.budget - used)
        return _record(block, subkey(subkey(key, number), 1), carry)

    start = 0, Tally.empty(source._rows(state), lanes), spent[0], np.full((_CHECKPOINTS, 5), np.nan)
    _, tally, used, history = flow.while_loop(goes_on, step, start)
    failures = tally.failures._replace(points=source._decode(state, key, tally.failures.points))
    code = status_of(tally, rule)
    return Run(tally._replace(failures=failures), jnp.stack([used, spent[1]]), code, history)


def status_of(tally: Tally, rule: Rule) -> AnyArray:
    """The code of a finished run."""
    return first_status(
        (tally.invalid > _NEGLIGIBLE_NAN * tally.total, Status.NOT_FINITE),
        (tally.size < rule.least, Status.TARGET_MISSED),
        (tally.total <= 0, Status.NO_FAILURE),
        (tally.cv > rule.target, Status.TARGET_MISSED),
        (tally.cv > LARGEST_CV, Status.FEW_FAILURES),
    )


@jax.jit
def _record(block: Block, key: Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
    number, tally, used, history = carry
    tally, used = tally.add(block, key), used + block.n_evaluations
    row = jnp.stack([used, tally.size, tally.pf, tally.cv, tally.degrees_of_freedom])
    slot = jnp.minimum(6 * jnp.log2(number + 1.0), _CHECKPOINTS - 1).astype(int)
    return number + 1, tally, used, history.at[slot].set(row)


class Sampler(ReliabilityMethod):
    """A method whose estimate is a `Run`."""

    n: int = eqx.field(static=True)
    target_cv: float | None = eqx.field(static=True)
    max_evaluations: int | None = eqx.field(static=True)

    _name: ClassVar[str]
    _binomial: ClassVar[bool] = False
    _least_cv: ClassVar[float] = 0.0

    def _size(self, n: int, target_cv: float | None, max_evaluations: int | None) -> None:
        self.n = checks.count(n, "n", 2)
        self.target_cv, self.max_evaluations = checks.stopping_rule(target_cv, max_evaluations)

    @abc.abstractmethod
    def _run(self, state: LimitState, key: AnyArray) -> Run:
        """The run, for a limit state without derivatives."""

    def _rule(self, state: LimitState, cost: int = 1) -> Rule:
        """The user's rule, for contributions that cost this much at least."""
        budget = self.max_evaluations
        if budget is None and self.target_cv is not None:
            if not state.traceable:
                raise InvalidValueError(
                    "With `target_cv`, say how many runs the BlackBox may take: `max_evaluations`."
                )
            budget = max(DEFAULT_BUDGET, 100 * self.n * cost)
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
        result = _report(self._name, fixed._without_model(), done, figures(type(self), done), key)
        if not is_traced(limit_state):
            return result
        change = log_pf_change(limit_state, done.tally.failures, subkey(key, MAX_POINTS - 1))
        return _moving(result, change)


def figures(kind: type[Sampler], done: Run) -> tuple[Array, Array, Array, Array]:
    """Pf, its cv and its interval; and the evaluations, Pf and interval at each checkpoint."""
    ends = None
    if kind._binomial:
        rows = done.history if is_traced(done.history) else np.asarray(done.history)
        ends = binomial_interval(rows[:, 2], rows[:, 1])
    return _figures(done.history, done.tally.ceiling, kind._least_cv, ends)


@light
def _figures(history: Array, ceiling: Array, least_cv: Any, ends: Any) -> Any:
    xp = namespace(history, ends)
    used, size, pf, cv, degrees = history.T
    cv = xp.maximum(cv, least_cv)
    if ends is None:
        unseen = 1 - 0.025 ** (1 / size)  # What so many plain points could all have missed.
        low, high = log_interval(pf, cv, degrees).T
        low = xp.where(pf == 1, xp.minimum(low, 1 - unseen), low)
        ends = xp.where(pf > 0, xp.stack([low, high]), xp.stack([pf, ceiling * unseen])).T
    last = xp.argmax(xp.nan_to_num(used))
    return pf[last], cv[last], ends[last], xp.column_stack([used, pf, ends])


@functools.partial(jax.jit, static_argnums=0)
def _report(name: str, state: LimitState, done: Run, numbers: Any, key: Array) -> SamplingEstimate:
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
def _moving(result: SamplingEstimate, change: Array) -> SamplingEstimate:
    """The result, whose log Pf has the derivatives of `change`."""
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

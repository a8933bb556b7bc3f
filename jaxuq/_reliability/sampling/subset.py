"""Subset simulation."""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuq._core import checks, flow
from jaxuq._core.arrays import AnyArray
from jaxuq._core.errors import InvalidValueError
from jaxuq._core.keys import subkey
from jaxuq._numerics.statistics import order_statistic
from jaxuq._reliability.limit_state import LimitState
from jaxuq._reliability.sampling.sampler import Run, Sampler, Source, run
from jaxuq._reliability.sampling.tally import Block, Failures, normals, resample

_SMALLEST = 1e-20
"""The probability at which a descent gives up."""

_ACCEPTANCE = 0.44


class _Level(NamedTuple):
    """Points `(k, length, chains)`, their values and first-level ancestors `(length × chains,)`,
    the probability of their subset, and which of them lie in the next, below `threshold`."""

    number: Any
    points: Array
    values: Array
    ancestors: AnyArray
    probability: Any
    spread: Any
    threshold: Array
    inside: Array


class Descents(Source):
    """Each block is a whole subset simulation of `lanes` points a level."""

    length: int = eqx.field(static=True)

    @classmethod
    def of(cls, n: int, probability: float) -> "Descents":
        """With chains of 1/`probability` points, and about `n` points in all."""
        length = round(1 / probability)
        return cls(-(-n // length) * length, length)

    def _block(
        self, state: LimitState, key: AnyArray, number: Any, active: AnyArray, budget: Any
    ) -> Block:
        n, chains, key = self.lanes, self.lanes // self.length, subkey(key, number)
        u = normals(key, state.dimension, n)
        points = u.reshape(state.dimension, self.length, chains)
        if not state.traceable:
            y = state._outputs(u, active)
        else:  # In slices like those of later levels, which stay in the cache.
            y = jax.lax.map(lambda c: state._outputs(c), points.swapaxes(0, 1))
            y = y.reshape(n, -1)
        state = state._balanced(y)
        values = jnp.where(active, state._combine(y), jnp.inf)
        first = _Level(0, points, values, np.arange(n), 1.0, 0.6, *_next_subset(values, chains))

        def goes_on(level: _Level) -> Array:
            affordable = n + (level.number + 1) * (n - chains) <= budget
            progress = (level.threshold > 0) & ~level.inside.all() & level.inside.any()
            return progress & affordable & (level.probability > _SMALLEST)

        last = flow.while_loop(goes_on, lambda level: self._descend(state, level, key), first)
        weights = jnp.where(last.values <= 0, last.probability, 0.0)
        return Block(
            contributions=jnp.zeros(n).at[last.ancestors].add(weights),
            size=active.sum(),
            invalid=jnp.where(last.values == -jnp.inf, weights, 0.0).sum(),
            failures=Failures(last.points.reshape(state.dimension, n), weights),
            n_evaluations=active.sum() + last.number * (n - chains),
            # The points of a later level are correlated, and say little more than their seeds.
            ceiling=jnp.minimum(last.probability * chains, 1.0),
        )

    def _descend(self, state: LimitState, level: _Level, key: AnyArray) -> _Level:
        chains, key = self.lanes // self.length, subkey(key, level.number + 2)
        seeds = resample(level.inside.astype(float), chains, key)
        u, values = level.points[:, seeds // chains, seeds % chains], level.values[seeds]

        def move(i: Any, carry: tuple[Any, ...]) -> tuple[Any, ...]:
            u, values, spread, all_points, all_values = carry
            trial = _proposal(u, spread, subkey(key, i))
            tried = state._values(trial)
            u, values, spread = _decide(u, values, trial, tried, level.threshold, spread, i)
            stores = all_points.at[:, i + 1].set(u), all_values.at[i + 1].set(values)
            return u, values, spread, *stores

        stores = level.points.at[:, 0].set(u), jnp.broadcast_to(values, (self.length, chains))
        start = u, values, level.spread, *stores
        _, _, spread, points, values = flow.repeat(self.length - 1, move, start)
        return _Level(
            level.number + 1,
            points,
            values.ravel(),
            jnp.tile(level.ancestors[seeds], self.length),
            level.probability * level.inside.mean(dtype=float),
            spread,
            *_next_subset(values.ravel(), chains),
        )


@jax.jit
def _proposal(u: Array, spread: Array, key: Array) -> Array:
    return jnp.sqrt(1 - spread**2) * u + spread * normals(key, *u.shape)


@jax.jit
def _decide(
    u: Array, values: Array, trial: Array, tried: Array, threshold: Array, spread: Array, i: Array
) -> tuple[Array, Array, Array]:
    accept = tried < threshold
    spread *= jnp.exp(2 * (accept.mean(dtype=float) - _ACCEPTANCE) / jnp.sqrt(i + 1.0))
    return jnp.where(accept, trial, u), jnp.where(accept, tried, values), jnp.minimum(spread, 1.0)


@jax.jit
def _next_subset(values: Array, chains: int) -> tuple[Array, Array]:
    """The next threshold, and the points strictly below it.

    Taking the first value that is left out makes the share unbiased (Bréhier et al. 2016). On a
    plateau nothing may lie below it, and the plateau itself is the next subset.
    """
    threshold = order_statistic(values, chains)
    above = jnp.where(values > threshold, values, jnp.inf).min()
    threshold = jnp.where((values < threshold).any() | (threshold <= 0), threshold, above)
    return threshold, values < threshold


class SubsetSimulation(Sampler):
    """Pf as a product of larger probabilities of nested subsets (Au & Beck 2001), each sampled by
    Markov chains with adaptive conditional sampling (Papaioannou et al. 2015).

    It needs no gradient and does not mind many inputs, but follows falling values of g, which may
    lead away from the likeliest failure. The cv comes from the points' family trees (Chan & Lai
    2013), and so includes the correlation within and between levels.

    Args:
        n: The points of each level, rounded up to whole chains.
        level_probability: The share that seeds the next level, rounded to 1/2, 1/3 and so on.
        target_cv: Repeat the simulation until the cv of their mean is this small.
        max_evaluations: The budget. With a target, the default is 10⁷; a `BlackBox` has none.

    Examples:
        >>> inputs = uq.Inputs([uq.Normal(0, 1)] * 25)
        >>> g = lambda u: 4 - u.sum() / 5
        >>> result = uq.failure_probability(g, inputs, uq.SubsetSimulation(target_cv=0.02))
        >>> print(f"{result.beta:.1f}")
        4.0
    """

    level_probability: float = eqx.field(static=True)

    _name = "subset simulation"

    def __init__(
        self,
        n: int = 10_000,
        *,
        level_probability: float = 0.1,
        target_cv: float | None = None,
        max_evaluations: int | None = None,
    ) -> None:
        share = self.level_probability = checks.fraction(level_probability, "level_probability")
        if share > 0.5:
            raise InvalidValueError(f"`level_probability` must be at most 0.5; got {share}.")
        n = checks.count(n, "n", math.ceil(5 / share))
        self._size(Descents.of(n, share).lanes, target_cv, max_evaluations)

    def _run(self, state: LimitState, key: AnyArray) -> Run:
        source = Descents.of(self.n, self.level_probability)
        return run(source, state, self._rule(state), np.zeros(2, int), key)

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
from jaxuq._reliability.sampling.sampler import BlockSampler, Run, Sampler, run
from jaxuq._reliability.sampling.tally import Block, Failures, normals, resample

_SMALLEST = 1e-20
"""A simulation that has found no failure gives up at a level of this probability."""

_ACCEPTANCE, _FIRST_SPREAD = 0.44, 0.6
"""The acceptance rate to which the proposal's standard deviation is adapted, and the first value of
that. Both are those of Papaioannou et al. (2015)."""

_LEAST_CHAINS = 5
"""The fewest Markov chains of a level, so that its threshold is a usable quantile."""


class _Level(NamedTuple):
    """One level of a subset simulation, with n = length × chains points.

    Attributes:
        number: The index of the level, from 0.
        points: The states of the chains, `(k, length, chains)`.
        values: The limit state there, `(n,)`.
        ancestors: The first-level point from which each descends, `(n,)`.
        probability: The probability of this level's subset.
        spread: The standard deviation of the MCMC proposal.
        threshold: The value below which the next subset lies.
        inside: Which points lie in the next subset, `(n,)`.
    """

    number: Any
    points: Array
    values: Array
    ancestors: AnyArray
    probability: Any
    spread: Any
    threshold: Array
    inside: Array


class Subsets(BlockSampler):
    """A sampler each of whose blocks is a whole subset simulation, with `batch_size` points a level
    in Markov chains of `length` points."""

    length: int = eqx.field(static=True)

    @classmethod
    def of(cls, n: int, probability: float) -> "Subsets":
        """The sampler with about `n` points a level, in chains of 1/`probability` points."""
        length = round(1 / probability)
        return cls(-(-n // length) * length, length)

    def _block(
        self, state: LimitState, key: AnyArray, number: Any, active: AnyArray, budget: Any
    ) -> Block:
        n, chains, key = self.batch_size, self.batch_size // self.length, subkey(key, number)
        u = normals(key, state.dimension, n)
        points = u.reshape(state.dimension, self.length, chains)
        if state.traceable:  # In slices like those of later levels, which stay in the cache.
            y = jax.lax.map(lambda part: state._outputs(part), points.swapaxes(0, 1)).reshape(n, -1)
        else:
            y = state._outputs(u, active)
        state = state._balanced(y)
        values = jnp.where(active, state._combine(y), jnp.inf)
        subset = _next_subset(values, chains)
        first = _Level(0, points, values, np.arange(n), 1.0, _FIRST_SPREAD, *subset)

        def goes_on(level: _Level) -> Array:
            affordable = n + (level.number + 1) * (n - chains) <= budget
            progress = (level.threshold > 0) & ~level.inside.all() & level.inside.any()
            return progress & affordable & (level.probability > _SMALLEST)

        last = flow.while_loop(goes_on, lambda level: self._next_level(state, level, key), first)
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

    def _next_level(self, state: LimitState, level: _Level, key: AnyArray) -> _Level:
        """Sample the next subset, by Markov chains that start from the points inside it."""
        chains, key = self.batch_size // self.length, subkey(key, level.number + 2)
        seeds = resample(level.inside.astype(float), chains, key)
        u, values = level.points[:, seeds // chains, seeds % chains], level.values[seeds]

        def move(i: Any, carry: tuple[Any, ...]) -> tuple[Any, ...]:
            u, values, spread, all_points, all_values = carry
            trial = _proposal(u, spread, subkey(key, i))
            tried = state._values(trial)
            u, values, spread = _accept(u, values, trial, tried, level.threshold, spread, i)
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
    """Conditional sampling: the proposal that leaves the standard normal distribution invariant."""
    return jnp.sqrt(1 - spread**2) * u + spread * normals(key, *u.shape)


@jax.jit
def _accept(
    u: Array, values: Array, trial: Array, tried: Array, threshold: Array, spread: Array, i: Array
) -> tuple[Array, Array, Array]:
    """The chains' points and values after step `i`, which accepts the trials inside the subset; and
    the adapted standard deviation of the proposal."""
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
    """Subset simulation (Au & Beck 2001): Pf as a product of larger conditional probabilities.

    Each of the nested subsets is sampled by MCMC with adaptive conditional sampling (Papaioannou
    et al. 2015). It needs no gradient and suits many inputs, but follows falling values of g, which
    may lead away from the likeliest failure. The cv comes from the genealogy of the points (Chan &
    Lai 2013), and so includes the correlation within and between levels. For a JAX model it is a
    pure function.

    Args:
        n: The number of points of each level, rounded up to whole chains.
        level_probability: The conditional probability of each level, rounded to 1/2, 1/3 and so on.
        target_cv: Repeat the simulation until the cv of their mean is this small.
        max_evaluations: The budget. With a target, the default is 10⁷, but a `BlackBox` needs one.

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
        n = checks.count(n, "n", math.ceil(_LEAST_CHAINS / share))
        self._set_size(Subsets.of(n, share).batch_size, target_cv, max_evaluations)

    def _run(self, state: LimitState, key: AnyArray) -> Run:
        sampler = Subsets.of(self.n, self.level_probability)
        return run(sampler, state, self._rule(state), np.zeros(2, int), key)

"""Running sums for an estimate that is the mean of independent contributions.

A contribution is an indicator, an importance weight, the mass on a line, or the share of a subset
simulation that descends from one first-level point. So one formula gives every sampler's error.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuq._core.arrays import AnyArray, namespace
from jaxuq._core.keys import uniform
from jaxuq._numerics.elementary import ndtri

_OWN_COLUMN = 2**31
"""Columns of random numbers from here on are for choices; those below are for coordinates."""


def normals(key: AnyArray, k: int, n: int) -> Array:
    """Standard normal columns, `(k, n)`."""
    return ndtri(uniform(key, np.arange(n), np.arange(k)[:, None]))


def choices(key: AnyArray, n: int, purpose: int) -> Array:
    """Uniform numbers `(n,)`, independent of `normals` and of other purposes."""
    return uniform(key, np.arange(n), _OWN_COLUMN + purpose)


def pick(weights: Array, positions: AnyArray) -> Array:
    """The entries at these `positions`, in (0, 1), along the cumulated weights."""
    edges = jnp.cumsum(weights)
    return jnp.minimum(jnp.searchsorted(edges, positions * edges[-1]), len(edges) - 1)


def resample(weights: Array, n: int, key: AnyArray) -> Array:
    """`n` indices in proportion to `weights`, systematically."""
    return pick(weights, (np.arange(n) + choices(key, 1, 0)) / n)


class Failures(NamedTuple):
    """A weighted sample of the failure domain: columns `(k, n)`, and weights that may be 0."""

    points: AnyArray
    weights: AnyArray


class Block(NamedTuple):
    """What a sampler returns for one block.

    Attributes:
        contributions: Their mean estimates Pf. Those of padding are 0.
        size: How many there are.
        invalid: The part of their sum that comes from NaN.
        failures: With weights that sum to that of the contributions.
        n_evaluations: What the block cost.
        ceiling: The probability that was reached, if no failure was.
    """

    contributions: Array
    size: AnyArray
    invalid: Array
    failures: Failures
    n_evaluations: AnyArray
    ceiling: AnyArray = 1.0


class Tally(NamedTuple):
    """Blocks added up. `norms` holds the 2-norm and the 4-norm of all the contributions, whose
    powers would underflow."""

    size: AnyArray
    total: AnyArray
    norms: AnyArray
    invalid: AnyArray
    failures: Failures
    ceiling: AnyArray

    @classmethod
    def empty(cls, rows: int, lanes: int) -> Self:
        """With room for `lanes` failures."""
        zero = np.zeros(())
        failures = Failures(jnp.zeros((rows, lanes)), jnp.zeros(lanes))
        return cls(zero, zero, np.zeros(2), zero, failures, np.ones(()))

    def add(self, block: Block, key: AnyArray) -> "Tally":
        """The tally with one more block. Each lane keeps one of its failures, by weight."""
        scale = jnp.maximum(jnp.abs(block.contributions).max(), self.norms[0])
        scale = jnp.where(scale > 0, scale, 1.0)
        new, old = (block.contributions / scale) ** 2, (self.norms / scale) ** 2
        norms = scale * jnp.sqrt(jnp.stack([old[0] + new.sum(), jnp.sqrt(old[1] ** 2 + new @ new)]))
        weights = self.failures.weights + block.failures.weights
        swap = choices(key, len(weights), 1) * weights < block.failures.weights
        return Tally(
            self.size + block.size,
            self.total + block.contributions.sum(),
            norms,
            self.invalid + block.invalid,
            Failures(jnp.where(swap, block.failures.points, self.failures.points), weights),
            jnp.minimum(self.ceiling, block.ceiling),
        )

    @property
    def pf(self) -> Array:
        """The estimate."""
        return namespace(self).clip(self.total / self.size, 0.0, 1.0)

    @property
    def cv(self) -> Array:
        """Its coefficient of variation; infinite without a failure."""
        xp, found = namespace(self), self.total > 0
        squares = (self.norms[0] / xp.where(found, self.total, 1.0)) ** 2
        variance = (self.size * squares - 1) / xp.maximum(self.size - 1, 1)
        return xp.where(found, xp.sqrt(xp.maximum(variance, 0.0)), xp.inf)

    @property
    def degrees_of_freedom(self) -> Array:
        """Satterthwaite's, for the variance: few, if a few contributions dominate it."""
        return jnp.maximum(jnp.minimum(2 * (self.norms[0] / self.norms[1]) ** 4, self.size - 1), 2)

"""Running sums for an estimate that is the mean of independent contributions.

A contribution is an indicator, an importance weight, the probability of failure on a line, or the
share of a subset simulation that descends from one first-level point. So one formula gives the
error of every sampler.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuq._core.arrays import AnyArray, namespace
from jaxuq._core.keys import uniform
from jaxuq._numerics.elementary import ndtri

_AUXILIARY_COLUMN = 2**31
"""Counter columns from here on give `auxiliary_uniforms`; those below give the coordinates."""


def normals(key: AnyArray, k: int, n: int) -> Array:
    """A sample of `n` standard normal points, as columns `(k, n)`."""
    return ndtri(uniform(key, np.arange(n), np.arange(k)[:, None]))


def auxiliary_uniforms(key: AnyArray, n: int, purpose: int) -> Array:
    """Uniform numbers `(n,)` for random choices, such as that of a mixture component. They are
    independent of `normals` with the same key, and of those for another `purpose`."""
    return uniform(key, np.arange(n), _AUXILIARY_COLUMN + purpose)


def pick(weights: Array, positions: AnyArray) -> Array:
    """The indices that the uniform numbers `positions` select, with probabilities proportional to
    `weights`. This is inverse transform sampling."""
    edges = jnp.cumsum(weights)
    return jnp.minimum(jnp.searchsorted(edges, positions * edges[-1]), len(edges) - 1)


def resample(weights: Array, n: int, key: AnyArray) -> Array:
    """Draw `n` indices in proportion to `weights`, by systematic resampling."""
    return pick(weights, (np.arange(n) + auxiliary_uniforms(key, 1, 0)) / n)


class Failures(NamedTuple):
    """A weighted sample of the failure domain: columns `(k, n)`, and weights that may be 0."""

    points: AnyArray
    weights: AnyArray


class Block(NamedTuple):
    """What a sampler returns for one block of points.

    Attributes:
        contributions: The terms whose mean estimates Pf, `(batch_size,)`. Those of padding are 0.
        size: The number of contributions, without the padding.
        invalid: The part of their sum that comes from NaN outputs.
        failures: Failing points, with weights that sum to that of the contributions.
        n_evaluations: The model evaluations that the block took.
        ceiling: A factor on the upper bound for Pf if no failure was found. It is below 1 for
            subset simulation, whose last level covers only a small probability.
    """

    contributions: Array
    size: AnyArray
    invalid: Array
    failures: Failures
    n_evaluations: AnyArray
    ceiling: AnyArray = 1.0

    @classmethod
    def of_points(cls, points: Array, values: Array, weights: AnyArray, active: AnyArray) -> Self:
        """The block of independent points with these values of G and importance weights."""
        weights = jnp.where(active & (values <= 0), weights, 0.0)
        invalid = jnp.where(values == -jnp.inf, weights, 0.0).sum()
        return cls(weights, active.sum(), invalid, Failures(points, weights), active.sum())


class Tally(NamedTuple):
    """The sums over all blocks so far.

    Attributes:
        size: The number of contributions.
        total: Their sum.
        norms: Their 2-norm and 4-norm, `(2,)`. Sums of their powers would underflow.
        invalid: The part of `total` that comes from NaN outputs.
        failures: A weighted sample of the failing points, of the size of one block.
        ceiling: The least `Block.ceiling`.
    """

    size: AnyArray
    total: AnyArray
    norms: AnyArray
    invalid: AnyArray
    failures: Failures
    ceiling: AnyArray

    @classmethod
    def empty(cls, rows: int, batch_size: int) -> Self:
        """The tally of no blocks, with room for `batch_size` failures of length `rows`."""
        zero = np.zeros(())
        failures = Failures(jnp.zeros((rows, batch_size)), jnp.zeros(batch_size))
        return cls(zero, zero, np.zeros(2), zero, failures, np.ones(()))

    def add(self, block: Block, key: AnyArray) -> "Tally":
        """The tally with one more block. Each position in the block keeps one of its failures so
        far, by weighted reservoir sampling."""
        scale = jnp.maximum(jnp.abs(block.contributions).max(), self.norms[0])
        scale = jnp.where(scale > 0, scale, 1.0)
        new, old = (block.contributions / scale) ** 2, (self.norms / scale) ** 2
        norms = scale * jnp.sqrt(jnp.stack([old[0] + new.sum(), jnp.sqrt(old[1] ** 2 + new @ new)]))
        weights = self.failures.weights + block.failures.weights
        swap = auxiliary_uniforms(key, len(weights), 1) * weights < block.failures.weights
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
        """The estimate of Pf, which is the mean contribution."""
        return namespace(self).clip(self.total / self.size, 0.0, 1.0)

    @property
    def cv(self) -> Array:
        """The coefficient of variation of `pf`, which is infinite if no failure was found."""
        xp, found = namespace(self), self.total > 0
        squares = (self.norms[0] / xp.where(found, self.total, 1.0)) ** 2
        variance = (self.size * squares - 1) / xp.maximum(self.size - 1, 1)
        return xp.where(found, xp.sqrt(xp.maximum(variance, 0.0)), xp.inf)

    @property
    def degrees_of_freedom(self) -> Array:
        """The Welch-Satterthwaite degrees of freedom of the variance, which are few if a few
        contributions dominate it."""
        return jnp.maximum(jnp.minimum(2 * (self.norms[0] / self.norms[1]) ** 4, self.size - 1), 2)

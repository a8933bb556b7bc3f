"""The interface of a copula, with defaults that need only its transform and its density."""

import abc
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuq._core import checks
from jaxuq._core.arrays import AnyArray, ArrayLike, as_points, default_names
from jaxuq._core.blocks import block_size, map_points
from jaxuq._core.gradients import refuse_gradient
from jaxuq._core.keys import subkey, uniform
from jaxuq._core.module import Printable
from jaxuq._inputs.marginals.base import Marginal
from jaxuq._inputs.marginals.groups import map_marginals
from jaxuq._inputs.sequences import stream
from jaxuq._numerics.elementary import ndtri

MAX_SCORE = 37.0
"""Normal scores are clipped here, where Φ underflows, so that the end of a support gives no NaN."""

_PROPOSALS, _WIDTHS = 64, np.array([0.5, 1.0, 1.0, 2.0])
"""The length of the Metropolis-Hastings chain that samples a conditional distribution, and the
scales of its mixture proposal. The narrow and wide ones cover conditional distributions that are
tighter or heavier-tailed than the Gaussian copula's."""

_PEARSON_BITS, _PROPOSAL_BITS = 15, 10
"""The base-2 logarithms of the Sobol' sample sizes behind a Pearson correlation, which is reported,
and behind the proposal's correlation, which only affects the chain's efficiency."""


def conditional_mean(matrix: AnyArray, keep: Array, z: Array) -> Array:
    """The conditional mean E[Z | the kept components equal z] of a centred normal vector with the
    covariance `matrix`. `z` has shape `(d, n)`, and the mask `keep` has that shape or `(d, 1)`."""
    return matrix @ solve_kept(matrix, keep, z)


def solve_kept(matrix: AnyArray, keep: Array, z: Array) -> Array:
    """Solve the kept rows and columns of `matrix` against the kept components of `z`. The solution,
    `(d, n)`, is zero in the other components."""
    masks = keep.T
    parts = jnp.where(masks[:, None] & masks[:, :, None], matrix, np.eye(len(z)))
    if len(masks) == 1:
        return jnp.linalg.solve(parts[0], keep * z)
    return jnp.linalg.solve(parts, (keep * z).T[..., None])[..., 0].T


class Copula(Printable):
    """The dependence between inputs, separate from their marginals. Give one to `Inputs`.

    Its parameters are pytree leaves, so results can be differentiated in them. Internally it maps
    independent standard normal vectors, as columns `(d, n)`, to the inputs' normal scores rather
    than to the unit cube, which keeps both tails accurate.
    """

    def logpdf(self, p: ArrayLike) -> Array:
        """The log density at points of the unit cube, `(d,)` or `(n, d)`. This is a pure
        function."""
        p = checks.probabilities(as_points(p, default_names(self._size), "p"), "p")
        return map_points(_unit_density, self, p, block_size(self._size))

    @property
    @abc.abstractmethod
    def _size(self) -> int:
        """The number of variables."""

    @abc.abstractmethod
    def _correlate(self, u: Array) -> Array:
        """The inverse Rosenblatt transform, from independent normal variables to normal scores."""

    @abc.abstractmethod
    def _decorrelate(self, z: Array) -> Array:
        """The Rosenblatt transform, from normal scores to independent normal variables."""

    @abc.abstractmethod
    def _log_density(self, z: Array) -> Array:
        """The copula's log density, `(n,)`, at the normal scores `(d, n)`."""

    def _dependent(self) -> np.ndarray:
        """Whether each variable depends on another, `(d,)`. The parameters must not be traced."""
        return np.ones(self._size, bool)

    @abc.abstractmethod
    def _aligned(self, names: Sequence[str], random: Sequence[int]) -> "Copula":
        """This copula extended to all the inputs `names`, in their order. `random` holds the
        positions of those that are not constants."""

    def _label(self) -> str:
        """The family's name for printing, with its parameters if they are few."""
        return type(self).__name__

    def _scores(self, log_points: int) -> Array:
        """A fixed Sobol' sample of the normal scores, `(d, 2**log_points)`."""
        index = np.arange(2**log_points)
        p = stream("sobol", self._size, len(index)).points(np.zeros(2, np.uint32), index)
        return self._correlate(ndtri(p))

    def _pearson(self, marginals: tuple[Marginal, ...]) -> Array:
        """The Pearson correlation matrix of inputs with these marginals. This default estimates it
        by quasi-Monte Carlo, to about 1e-3."""
        z = self._scores(_PEARSON_BITS)
        return jnp.corrcoef(map_marginals(lambda m, row: m.from_normal(row), marginals, z))

    def _redraw(self, z: Array, keep: Array, fresh: Array, key: Array) -> tuple[Array, Array]:
        """Sample the normal scores conditionally on those components of `z` that `keep` marks,
        using the independent normal variables `fresh`. Also return whether that failed, for each
        point.

        The default is an independence Metropolis-Hastings chain, whose proposals come from the most
        similar Gaussian copula. It starts at `z`, so it has the right distribution at every step.
        """
        message = "This copula's conditionals are sampled by a Markov chain: it has no derivative."
        z = refuse_gradient(z, self, message)
        matrix = jnp.corrcoef(self._scores(_PROPOSAL_BITS))
        cholesky, centre = jnp.linalg.cholesky(matrix), conditional_mean(matrix, keep, z)
        rows, columns = np.arange(z.shape[1]), np.arange(len(z) + 2)[:, None]

        def log_weight(trial: Array) -> Array:
            gap = jax.scipy.linalg.solve_triangular(cholesky, trial - centre, lower=True)
            widths = _WIDTHS[:, None]
            each = -(gap**2).sum(axis=0) / (2 * widths**2) - (~keep).sum(axis=0) * np.log(widths)
            target = self._log_density(trial) - (trial**2).sum(axis=0) / 2
            return target - jax.nn.logsumexp(each, axis=0)

        def step(state: tuple[Array, ...], k: Array) -> tuple[tuple[Array, ...], None]:
            now, weight, stuck = state
            p = uniform(subkey(key, k), rows, columns)
            width = jnp.asarray(_WIDTHS)[(p[0] * len(_WIDTHS)).astype(int)]
            noise = cholesky @ ndtri(p[2:]) * width
            trial = centre + noise - conditional_mean(matrix, keep, noise)
            trial = jnp.where(keep | (k == 0), z, trial)
            accept = jnp.log(p[1]) < (proposed := log_weight(trial)) - weight
            now, weight = jnp.where(accept, trial, now), jnp.where(accept, proposed, weight)
            return (now, weight, stuck & ~(accept & (k > 0))), None

        start: tuple[Array, ...] = z, jnp.full(len(rows), -jnp.inf), jnp.ones(len(rows), bool)
        moved, _, stuck = jax.lax.scan(step, start, jnp.arange(_PROPOSALS + 1))[0]
        conditioned = keep.any(axis=0)
        return jnp.where(conditioned, moved, self._correlate(fresh)), stuck & conditioned


def _unit_density(copula: Copula, p: Array) -> Array:
    return copula._log_density(ndtri(p.T))

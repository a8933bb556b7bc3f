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
from jaxuq._core.errors import InvalidValueError
from jaxuq._core.gradients import refuse_gradient
from jaxuq._core.keys import subkey, uniform
from jaxuq._core.module import Printable
from jaxuq._inputs.marginals.base import Marginal
from jaxuq._inputs.marginals.groups import map_marginals
from jaxuq._inputs.sequences import stream
from jaxuq._numerics.elementary import ndtri

FARTHEST = 37.0
"""Scores are cut here, where Φ underflows: the end of a support must not give NaN."""

_PROPOSALS = 64
_WIDTHS = np.array([0.5, 1.0, 1.0, 2.0])


def regression(matrix: AnyArray, keep: Array, z: Array) -> Array:
    """E[Z | the kept ones equal z] for a normal vector of this covariance. `z` is `(d, n)`, and
    `keep` is too, or `(d, 1)`."""
    return matrix @ solve_kept(matrix, keep, z)


def solve_kept(matrix: AnyArray, keep: Array, z: Array) -> Array:
    """The kept part of `matrix`, solved against that of `z`, with zeros elsewhere."""
    masks = keep.T
    parts = jnp.where(masks[:, None] & masks[:, :, None], matrix, np.eye(len(z)))
    if len(masks) == 1:
        return jnp.linalg.solve(parts[0], keep * z)
    return jnp.linalg.solve(parts, (keep * z).T[..., None])[..., 0].T


class Copula(Printable):
    """The dependence between inputs, apart from their marginals. Give one to `Inputs`.

    Its parameters are leaves, so derivatives reach them. Inside, it maps independent standard
    normal vectors `(d, n)` to the inputs' normal scores, which keeps both tails accurate.
    """

    def logpdf(self, p: ArrayLike) -> Array:
        """The log density at points of the unit cube, `(d,)` or `(n, d)`. Pure."""
        p = checks.probabilities(as_points(p, default_names(self._size), "p"), "p")
        return map_points(_unit_density, self, p, block_size(self._size))

    @property
    @abc.abstractmethod
    def _size(self) -> int: ...

    @abc.abstractmethod
    def _correlate(self, u: Array) -> Array: ...

    @abc.abstractmethod
    def _decorrelate(self, z: Array) -> Array: ...

    @abc.abstractmethod
    def _log_density(self, z: Array) -> Array: ...

    def _dependent(self) -> np.ndarray:
        """Which variables depend on another. The parameters must be known."""
        return np.ones(self._size, bool)

    @property
    def _variables(self) -> tuple[str, ...] | None:
        """The names of the inputs that it joins, if it was given them."""
        return None

    def _aligned(self, names: Sequence[str], random: Sequence[int]) -> "Copula":
        """The copula over all of `names`, of which those at `random` are not constants."""
        from jaxuq._inputs.copulas.blocks import BlockCopula

        own = self._variables or tuple(names[i] for i in random)
        if len(own) != self._size:
            raise InvalidValueError(
                f"`copula` has {self._size} variables, but {len(random)} inputs are random. Say "
                "which it joins, as in `uq.BlockCopula({('E', 'P'): copula})`."
            )
        placed = BlockCopula({own: self})._aligned(names, random)
        return self if own == tuple(names) else placed

    def _label(self) -> str:
        """The family, and its parameters if they are few."""
        return type(self).__name__

    def _scores(self, log_points: int) -> Array:
        """A fixed quasi-random sample of the scores."""
        index = np.arange(2**log_points)
        p = stream("sobol", self._size, len(index)).points(np.zeros(2, np.uint32), index)
        return self._correlate(ndtri(p))

    def _pearson(self, marginals: tuple[Marginal, ...]) -> Array:
        """The Pearson correlation matrix of inputs with these marginals: here to about 1e-3."""
        z = self._scores(15)
        return jnp.corrcoef(map_marginals(lambda law, row: law.from_normal(row), marginals, z))

    def _redraw(self, z: Array, keep: Array, fresh: Array, key: Array) -> tuple[Array, Array]:
        """Scores drawn anew given those of `z` that are to `keep`, from the independent normals
        `fresh`; and for each point whether that failed.

        The default is a Metropolis chain of independent proposals, from the Gaussian copula that
        is most alike. It starts at `z`, so it has the right law at every step.
        """
        message = "This copula's conditional laws are sampled by a chain, which has no derivative."
        z = refuse_gradient(z, self, message)
        matrix = jnp.corrcoef(self._scores(10))
        lower, centre = jnp.linalg.cholesky(matrix), regression(matrix, keep, z)
        rows, columns = np.arange(z.shape[1]), np.arange(len(z) + 2)[:, None]

        def log_weight(trial: Array) -> Array:
            gap = jax.scipy.linalg.solve_triangular(lower, trial - centre, lower=True)
            widths = _WIDTHS[:, None]
            each = -(gap**2).sum(axis=0) / (2 * widths**2) - (~keep).sum(axis=0) * np.log(widths)
            target = self._log_density(trial) - (trial**2).sum(axis=0) / 2
            return target - jax.nn.logsumexp(each, axis=0)

        def step(state: tuple[Array, ...], k: Array) -> tuple[tuple[Array, ...], None]:
            now, weight, stuck = state
            p = uniform(subkey(key, k), rows, columns)
            noise = lower @ ndtri(p[2:]) * jnp.asarray(_WIDTHS)[(p[0] * len(_WIDTHS)).astype(int)]
            trial = jnp.where(keep | (k == 0), z, centre + noise - regression(matrix, keep, noise))
            accept = jnp.log(p[1]) < (proposed := log_weight(trial)) - weight
            now, weight = jnp.where(accept, trial, now), jnp.where(accept, proposed, weight)
            return (now, weight, stuck & ~(accept & (k > 0))), None

        start: tuple[Array, ...] = z, jnp.full(len(rows), -jnp.inf), jnp.ones(len(rows), bool)
        moved, _, stuck = jax.lax.scan(step, start, jnp.arange(_PROPOSALS + 1))[0]
        bound = keep.any(axis=0)
        return jnp.where(bound, moved, self._correlate(fresh)), stuck & bound


def _unit_density(copula: Copula, p: Array) -> Array:
    return copula._log_density(ndtri(p.T))

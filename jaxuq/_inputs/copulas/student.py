"""The Student copula, also called the t copula."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from jaxuq._core import checks
from jaxuq._core.arrays import AnyArray, ArrayLike
from jaxuq._core.keys import uniform
from jaxuq._core.module import assemble
from jaxuq._inputs.copulas.base import conditional_mean, solve_kept
from jaxuq._inputs.copulas.gaussian import Elliptical
from jaxuq._inputs.copulas.pairs import student, student_log_density
from jaxuq._inputs.marginals.positive import Gamma

_MAX_SCORE = 25.0
"""Normal scores are clipped here. Beyond it, the square of a Student variable with one degree of
freedom overflows."""


class StudentCopula(Elliptical):
    """The Student (t) copula. Unlike the Gaussian copula it has tail dependence, which is the
    stronger the lower `dof` is. Even uncorrelated inputs then depend on each other.

    Args:
        matrix: The correlation matrix of the random inputs in order, or a data frame that names the
            inputs that it joins.
        dof: The degrees of freedom, at least 1.

    Examples:
        >>> copula = uq.StudentCopula([[1, 0.5], [0.5, 1]], dof=4)
        >>> print(f"{copula.logpdf([0.99, 0.99]):.2f}")
        2.59
    """

    dof: AnyArray

    def __init__(self, matrix: ArrayLike, *, dof: ArrayLike) -> None:
        super().__init__(matrix)
        dof = checks.scalar(dof, "dof")
        self.dof = checks.require(dof, dof >= 1, "`dof` must be at least 1; got {}.")

    @property
    def _dofs(self) -> Array:
        """The degrees of freedom of each variable given the ones before it, `(d, 1)`."""
        return self.dof + jnp.arange(self._size)[:, None]

    def _variates(self, z: Array) -> tuple[Array, Array]:
        """The Student variables of the normal scores, and the same whitened by the Cholesky factor
        of the matrix."""
        t = student(self.dof, z).from_normal(jnp.clip(z, -_MAX_SCORE, _MAX_SCORE))
        return t, solve_triangular(jnp.linalg.cholesky(self.matrix), t, lower=True)

    def _correlate(self, u: Array) -> Array:
        w = student(self._dofs, u).from_normal(jnp.clip(u, -_MAX_SCORE, _MAX_SCORE))
        growth = jnp.log1p(w**2 / self._dofs)
        white = w * jnp.sqrt(self.dof / self._dofs) * jnp.exp((growth.cumsum(axis=0) - growth) / 2)
        return student(self.dof, u).to_normal(jnp.linalg.cholesky(self.matrix) @ white)

    def _decorrelate(self, z: Array) -> Array:
        white = self._variates(z)[1]
        before = jnp.concatenate([jnp.zeros_like(z[:1]), (white[:-1] ** 2).cumsum(axis=0)])
        u = student(self._dofs, z).to_normal(white * jnp.sqrt(self._dofs / (self.dof + before)))
        return jnp.where(jnp.isinf(z), z, u)

    def _log_density(self, z: Array) -> Array:
        log_determinant = jnp.log(jnp.diag(jnp.linalg.cholesky(self.matrix))).sum()
        return student_log_density(self.dof, *self._variates(z)) - log_determinant

    def _redraw(self, z: Array, keep: Array, fresh: Array, key: Array) -> tuple[Array, Array]:
        t, other = self._variates(z)[0], jnp.linalg.cholesky(self.matrix) @ fresh
        weights, rows = solve_kept(self.matrix, keep, t), np.arange(z.shape[1])
        half = jnp.broadcast_to((self.dof + keep.sum(axis=0)) / 2, rows.shape)
        chi2 = assemble(Gamma, shape=half, scale=2.0, low=0.0).quantile(uniform(key, rows, 0))
        scale = jnp.sqrt((self.dof + (weights * t).sum(axis=0)) / chi2)
        moved = self.matrix @ weights + scale * (other - conditional_mean(self.matrix, keep, other))
        return jnp.where(keep, z, student(self.dof, z).to_normal(moved)), jnp.zeros(len(rows), bool)

    def _label(self) -> str:
        correlation = f"{self.matrix[0, 1]:.3g}, " if self._size == 2 else ""
        return f"StudentCopula({correlation}dof={float(self.dof):.3g})"

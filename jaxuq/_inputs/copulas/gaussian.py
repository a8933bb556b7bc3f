"""The Gaussian copula, and what it shares with the Student copula."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from jaxuq._core import checks
from jaxuq._core.arrays import AnyArray, ArrayLike, as_floats, column_labels, is_traced, namespace
from jaxuq._core.display import Summary
from jaxuq._core.errors import InvalidValueError, listing
from jaxuq._core.module import assemble
from jaxuq._inputs.copulas import nataf
from jaxuq._inputs.copulas.base import conditional_mean
from jaxuq._inputs.copulas.blocks import SingleBlock
from jaxuq._inputs.marginals.base import Marginal
from jaxuq._inputs.marginals.convert import as_marginal

_ROUNDING, _INFINITE_SCORE = 1e-6, 1e15
"""A matrix may miss symmetry or a unit diagonal by the first, as one stored in float32 does. The
second replaces the infinite score at the end of a support, which would make other inputs NaN."""


def correlation_matrix(matrix: ArrayLike) -> AnyArray:
    """Check that a matrix is symmetric, with a unit diagonal and entries in [−1, 1], and return it
    as an array. The rows of a data frame are put in the order of its columns."""
    labels = column_labels(matrix)
    if labels and set(getattr(matrix, "index", ())) == set(labels):
        matrix = matrix.loc[labels]
    matrix = as_floats(matrix, "matrix")
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise InvalidValueError(f"`matrix` must be square; got shape {matrix.shape}.")
    xp = namespace(matrix)
    matrix, identity = xp.asarray(matrix), np.eye(len(matrix), dtype=bool)
    unit_diagonal = xp.abs(xp.diag(matrix) - 1) < _ROUNDING
    for holds, need in (
        (unit_diagonal, "have 1 on its diagonal (correlations, not covariances)"),
        (identity | (xp.abs(matrix) <= 1), "have entries between -1 and 1"),
        (xp.abs(matrix - matrix.T) < _ROUNDING, "be symmetric"),
    ):
        matrix = checks.require(matrix, holds, f"`matrix` must {need}; got\n{{}}")
    return xp.where(identity, 1.0, (matrix + matrix.T) / 2)


class Elliptical(SingleBlock):
    """A copula with a correlation matrix, whose labels may name the inputs that it joins."""

    matrix: AnyArray
    _names: tuple[str, ...] | None = eqx.field(static=True)

    def __init__(self, matrix: ArrayLike) -> None:
        self.matrix = positive_definite(correlation_matrix(matrix))
        self._names = matrix_labels(matrix)

    @property
    def _size(self) -> int:
        return len(self.matrix)

    def _summary(self) -> Summary:
        names = self._names or [str(i + 1) for i in range(self._size)]
        pairs = zip(*np.nonzero(np.triu(np.asarray(self.matrix), 1)), strict=True)
        rows = [(names[i], names[j], self.matrix[i, j]) for i, j in pairs]
        facts = {"dof": self.dof} if hasattr(self, "dof") else {}
        title = f"{type(self).__name__} of {self._size} variables"
        return Summary(title, facts, ("variable", "with", "correlation"), rows)


class GaussianCopula(Elliptical):
    """The Gaussian copula, given by the correlation matrix of the inputs' normal scores.

    The matrix covers all the inputs in order, or all but the constants. A pandas data frame is
    matched by name, and may leave out inputs that are independent.

    Examples:
        >>> marginals = [uq.LogNormal(mean=1, std=1)] * 2
        >>> copula = uq.GaussianCopula.from_pearson([[1, 0.995], [0.995, 1]], marginals)
        >>> print(f"{copula.matrix[0, 1]:.6f}")
        0.996389
    """

    @classmethod
    def _converted(cls, matrix: AnyArray, names: Any) -> Self:
        matrix = positive_definite(correlation_matrix(matrix))
        return assemble(cls, matrix=matrix, _names=names)

    @classmethod
    def from_spearman(cls, matrix: ArrayLike) -> Self:
        """The Gaussian copula with this matrix of Spearman's rank correlations ρ. Its own
        correlations are 2 sin(πρ/6)."""
        rho = correlation_matrix(matrix)
        return cls._converted(2 * namespace(rho).sin(math.pi / 6 * rho), matrix_labels(matrix))

    @classmethod
    def from_kendall(cls, matrix: ArrayLike) -> Self:
        """The Gaussian copula with this matrix of Kendall's rank correlations τ. Its own
        correlations are sin(πτ/2)."""
        tau = correlation_matrix(matrix)
        return cls._converted(namespace(tau).sin(math.pi / 2 * tau), matrix_labels(matrix))

    @classmethod
    def from_pearson(cls, matrix: ArrayLike, marginals: Any) -> Self:
        """The Gaussian copula that gives these marginals these Pearson correlations, which is the
        Nataf model.

        This is a pure function, differentiable in the matrix and in the marginals. A correlation
        that the marginals cannot attain is refused. `marginals` is a list in the inputs' order, or
        a dict or an `Inputs`, whose names then label the copula.
        """
        rho = correlation_matrix(matrix)
        labels = matrix_labels(matrix)
        has_names = isinstance(marginals, Mapping) or hasattr(marginals, "names")
        if labels and not has_names:
            raise InvalidValueError("`matrix` has labels, so give `marginals` as a dict by name.")
        named: dict[Any, Any]
        named = {k: marginals[k] for k in marginals} if has_names else dict(enumerate(marginals))
        names: tuple[Any, ...] = labels or tuple(named)
        if len(names) != len(rho) or not set(names) <= set(named):
            raise InvalidValueError(
                f"`marginals` must give one distribution for each of the {len(rho)} rows of "
                f"`matrix`; got {listing(list(named))}."
            )
        ordered = tuple(as_marginal(named[name], f"Marginal {name!r}") for name in names)
        converted = nataf.copula_correlation(rho, ordered, names)
        return cls._converted(converted, names if has_names else None)

    def _correlate(self, u: Array) -> Array:
        return jnp.linalg.cholesky(self.matrix) @ u

    def _decorrelate(self, z: Array) -> Array:
        finite = jnp.clip(z, -_INFINITE_SCORE, _INFINITE_SCORE)
        u = solve_triangular(jnp.linalg.cholesky(self.matrix), finite, lower=True)
        return jnp.where(jnp.isinf(z), z, u)

    def _log_density(self, z: Array) -> Array:
        z = jnp.clip(z, -_INFINITE_SCORE, _INFINITE_SCORE)
        u = self._decorrelate(z)
        log_determinant = jnp.log(jnp.diag(jnp.linalg.cholesky(self.matrix))).sum()
        return 0.5 * ((z - u) * (z + u)).sum(axis=0) - log_determinant

    def _redraw(self, z: Array, keep: Array, fresh: Array, key: Array) -> tuple[Array, Array]:
        other = self._correlate(fresh)
        moved = other + conditional_mean(self.matrix, keep, z - other)
        return jnp.where(keep, z, moved), jnp.zeros(z.shape[1], bool)

    def _pearson(self, marginals: tuple[Marginal, ...]) -> Array:
        return nataf.pearson_correlation(self.matrix, marginals)

    def _dependent(self) -> np.ndarray:
        return np.count_nonzero(np.asarray(self.matrix), axis=0) > 1

    def _aligned(self, names: Sequence[str], random: Sequence[int]) -> Self:
        d, size = len(names), len(self.matrix)
        if self._names is not None:
            places = [checks.position(name, names) for name in self._names]
        elif size in (d, len(random)):
            places = list(range(d) if size == d else random)
        else:
            raise InvalidValueError(f"`copula` has {size} variables, but there are {d} inputs.")
        embedding = np.eye(d)[:, places]
        matrix = embedding @ self.matrix @ embedding.T + np.diag(1 - embedding.sum(axis=1))
        for i in set(range(d)) - set(random):
            alone = (matrix[i] == 0) | (np.arange(d) == i)
            message = f"Input {names[i]!r} is a constant, so `copula` cannot correlate it."
            matrix = checks.require(matrix, alone, message)
        return assemble(type(self), matrix=matrix, _names=None)

    def _label(self) -> str:
        return "GaussianCopula" + (f"({self.matrix[0, 1]:.3g})" if self._size == 2 else "")


def matrix_labels(matrix: ArrayLike) -> tuple[str, ...] | None:
    """The column names of a data frame, or None for a plain matrix."""
    labels = column_labels(matrix)
    return None if labels is None else tuple(map(str, labels))


def positive_definite(matrix: AnyArray) -> AnyArray:
    """Return `matrix`, after checking that it is positive definite unless it is traced."""
    if is_traced(matrix):
        return matrix  # The Cholesky factor of an indefinite matrix is NaN.
    smallest = np.linalg.eigvalsh(matrix)[0]
    if smallest <= len(matrix) * np.finfo(float).eps:
        raise InvalidValueError(
            f"The copula's `matrix` must be positive definite, but has the eigenvalue "
            f"{smallest:.3g}. The correlations contradict each other, or one input is a function "
            "of the others: compute that one inside the model."
        )
    return matrix

"""The likelihood and leave-one-out objectives of Kriging, as pure functions of padded arrays.

R is the correlation matrix of the observations y, with the Cholesky factor L. F is the matrix of
the trend's functions, and β holds their coefficients.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.scipy.linalg import solve_triangular

from jaxuq._core.arrays import AnyArray
from jaxuq._numerics.kernels import Kernel
from jaxuq._numerics.linalg import invert_lower, lower_gram, masked_qr

OBJECTIVES = ("restricted", "likelihood", "loo")


class Observations(NamedTuple):
    """The data of one Gaussian process, for k outputs that share its length scales.

    Each of the N points has b consecutive observations: its value, and then its gradient if that is
    given. So there are M = N × b observations.

    Attributes:
        x: The points, `(N, d)`.
        y: The observations, `(M, k)`.
        used: 1 for an observation and 0 for padding or a merged duplicate, `(M,)`.
        noise: The noise variances, up to a common factor, `(M,)`.
        trend: The trend's functions, `(M, p)`.
        terms: 1 for a function in use and 0 for padding, `(p,)`.
    """

    x: AnyArray
    y: AnyArray
    used: AnyArray
    noise: AnyArray
    trend: AnyArray
    terms: AnyArray

    @property
    def per_point(self) -> int:
        """The number b of observations at each point."""
        return self.y.shape[-2] // self.x.shape[-2]


def cross_correlation(
    kernel: Kernel, lengths: Array, x1: Array, x2: Array, gradients: tuple[bool, bool]
) -> Array:
    """The correlations between the observations at the points `x1` and those at `x2`.

    `gradients` says for each side whether its observations include the gradient.
    """
    a, b = x1.T, x2.T

    def shifted(shift: Array) -> Array:
        return kernel._matrix(a + shift[:, None], b, lengths)

    values = kernel._matrix(a, b, lengths)
    if not any(gradients):
        return values
    origin = jnp.zeros(len(a))
    slopes = jax.jacfwd(shifted)(origin)
    blocks = jnp.concatenate([values[..., None], slopes], axis=-1)[..., None]
    if gradients[1]:  # Moving the second point is moving the first the other way.
        curvatures = jax.jacfwd(jax.jacfwd(shifted))(origin)
        moved = -jnp.concatenate([slopes[..., None, :], curvatures], axis=-2)
        blocks = jnp.concatenate([blocks, moved], axis=-1)
    return blocks.transpose(0, 2, 1, 3).reshape(len(x1) * blocks.shape[2], -1)


def nuggets(kernel: Kernel, lengths: Array, data: Observations, ratio: Any, jitter: Any) -> Array:
    """The nugget of each observation, `(M,)`, which is added to the diagonal of R. It is the ratio
    of noise to process variance, plus a jitter that is relative to the diagonal."""
    diagonal = jnp.ones(1)
    if data.per_point > 1:
        diagonal = jnp.concatenate([diagonal, -kernel._derivatives_at_zero()[1] / lengths**2])
    return ratio * data.noise + jitter * jnp.tile(diagonal, len(data.x))


def gram(kernel: Kernel, lengths: Array, data: Observations, ratio: Any, jitter: Any) -> Array:
    """The correlation matrix R of the observations, `(M, M)`. It is the identity on the padding."""
    matrix = cross_correlation(kernel, lengths, data.x, data.x, (data.per_point > 1,) * 2)
    diagonal = jnp.where(data.used > 0, nuggets(kernel, lengths, data, ratio, jitter), 1.0)
    return matrix * data.used[:, None] * data.used + jnp.eye(len(matrix)) * diagonal


def cholesky(matrix: Array) -> Array:
    """The lower Cholesky factor, which is NaN if the matrix is not positive definite."""
    return jax.lax.linalg.cholesky(matrix, symmetrize_input=False)


class TrendFit(NamedTuple):
    """The generalised least-squares fit of the trend, with the QR factorisation L⁻¹F = QT.

    Attributes:
        coefficients: The trend coefficients β, `(p, k)`.
        residuals: The whitened residuals L⁻¹(y − Fβ), `(M, k)`.
        q: The orthonormal factor Q, `(M, p)`.
        t: The triangular factor T, `(p, p)`.
    """

    coefficients: Array
    residuals: Array
    q: Array
    t: Array


def fit_trend(whitened: Array, terms: Array) -> TrendFit:
    """Fit the trend from the whitened columns L⁻¹[F, y], `(M, p + k)`."""
    p = len(terms)
    q, t = masked_qr(whitened[:, :p], terms)
    projection = q.T @ whitened[:, p:]
    return TrendFit(solve_triangular(t, projection), whitened[:, p:] - q @ projection, q, t)


def columns(data: Observations) -> Array:
    """The matrix [F, y], `(M, p + k)`, with zeros on the padding."""
    return jnp.concatenate([data.trend, data.y], axis=1) * data.used[:, None]


def factorise(matrix: Array, stacked: Array, terms: Array) -> tuple[Array, TrendFit]:
    """The Cholesky factor of R, and the trend's fit to the `stacked` columns [F, y]."""
    lower = cholesky(matrix)
    return lower, fit_trend(solve_triangular(lower, stacked, lower=True), terms)


def _sufficient(lower: Array, fit: TrendFit) -> tuple[Array, Array, Array]:
    log_det, trend_log_det = (2 * jnp.log(jnp.abs(jnp.diag(t))).sum() for t in (lower, fit.t))
    return log_det, trend_log_det, (fit.residuals**2).sum(axis=0)


@jax.custom_jvp
def _determinants_and_squares(matrix: Array, stacked: Array, terms: Array) -> tuple[Array, ...]:
    """The terms of the likelihood: log|R|, log|FᵀR⁻¹F|, and (y − Fβ)ᵀR⁻¹(y − Fβ) per output."""
    return _sufficient(*factorise(matrix, stacked, terms))


def _differentials(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[tuple, tuple]:
    # In closed form these cost one inverse, a third of what differentiating the factorisation does.
    (matrix, stacked, terms), (d_matrix, d_stacked, _) = primals, tangents
    lower, fit = factorise(matrix, stacked, terms)
    inverse, p = invert_lower(lower), len(terms)
    solved = inverse.T @ jnp.concatenate([fit.q, fit.residuals], axis=1)
    changes = [jnp.zeros(()), jnp.zeros(solved.shape[1])]
    if not isinstance(d_matrix, SymbolicZero):
        changes[0] = (lower_gram(inverse) * d_matrix).sum()
        changes[1] = -(solved * (d_matrix @ solved)).sum(axis=0)
    if not isinstance(d_stacked, SymbolicZero):
        d_trend = d_stacked[:, :p] * terms
        d_residuals = d_stacked[:, p:] - d_trend @ fit.coefficients
        moved = jnp.concatenate([d_trend @ solve_triangular(fit.t, jnp.eye(p)), d_residuals], 1)
        changes[1] += 2 * (solved * moved).sum(axis=0)
    return _sufficient(lower, fit), (changes[0], changes[1][:p].sum(), changes[1][p:])


_determinants_and_squares.defjvp(_differentials, symbolic_zeros=True)


def degrees_of_freedom(data: Observations, restricted: AnyArray) -> Array:
    """The number of observations, minus that of the trend's terms for REML (`restricted`)."""
    return data.used.sum() - restricted * data.terms.sum()


def log_likelihood(
    matrix: Array, data: Observations, variance: Array, restricted: AnyArray
) -> Array:
    """The log likelihood summed over the outputs, at the best trend coefficients.

    Where the process `variance`, `(k,)`, is NaN, it is profiled out too. The `restricted`
    likelihood (REML) has the coefficients integrated out (Patterson & Thompson 1971).
    """
    log_det, trend_log_det, squares = _determinants_and_squares(matrix, columns(data), data.terms)
    n = degrees_of_freedom(data, restricted)
    tiny = jnp.finfo(squares.dtype).eps ** 4  # For outputs that the trend fits exactly.
    variance = jnp.where(jnp.isnan(variance), squares / n + tiny, variance)
    exponent = n * jnp.log(2 * math.pi * variance) + squares / variance
    return -(exponent + log_det + restricted * trend_log_det).sum() / 2


def leave_one_out(inverse: Array, fit: TrendFit, data: Observations) -> tuple[Array, Array]:
    """The leave-one-out residuals `(N, k)`, and their variance over the process variance `(N,)`.

    Each point is left out together with its gradient, and the trend is fitted again (Dubrule 1983).
    `inverse` is L⁻¹.
    """
    n, b = len(data.x), data.per_point
    projected = (inverse - fit.q @ (fit.q.T @ inverse)).reshape(-1, n, b)
    weights = (inverse.T @ fit.residuals).reshape(n, b, -1)
    if b == 1:
        variance = 1 / (projected[..., 0] ** 2).sum(axis=0)
        return weights[:, 0] * variance[:, None], variance
    covariance = jnp.linalg.inv(jnp.einsum("mia,mib->iab", projected, projected))
    return (covariance @ weights)[:, 0], covariance[:, 0, 0]


def loo_mean_square(matrix: Array, data: Observations) -> Array:
    """The mean squared leave-one-out residual of each output, `(k,)`."""
    lower, fit = factorise(matrix, columns(data), data.terms)
    residuals, _ = leave_one_out(invert_lower(lower), fit, data)
    return (residuals**2).sum(axis=0) / data.used[:: data.per_point].sum()

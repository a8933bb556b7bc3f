"""The objectives of Kriging's hyperparameters, as pure functions of padded arrays."""

import math
from typing import NamedTuple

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
    """What one process is fitted to, for `k` outputs that share its length scales.

    Each of the N points has b consecutive observations: its value, and then its gradient if that
    is given. So M = N × b.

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
        """b."""
        return self.y.shape[-2] // self.x.shape[-2]


def cross_correlation(
    kernel: Kernel, lengths: Array, x1: Array, x2: Array, gradients: tuple[bool, bool]
) -> Array:
    """The correlations between the observations at `x1` and at `x2`, with or without gradients."""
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


def nuggets(
    kernel: Kernel, lengths: Array, data: Observations, ratio: Array, jitter: Array
) -> Array:
    """What is added to the diagonal: noise over process variance, and a relative jitter."""
    own = jnp.ones(1)
    if data.per_point > 1:
        own = jnp.concatenate([own, -kernel._derivatives_at_zero()[1] / lengths**2])
    return ratio * data.noise + jitter * jnp.tile(own, len(data.x))


def gram(kernel: Kernel, lengths: Array, data: Observations, ratio: Array, jitter: Array) -> Array:
    """The correlation matrix R of the observations, which is the identity on the padding."""
    matrix = cross_correlation(kernel, lengths, data.x, data.x, (data.per_point > 1,) * 2)
    diagonal = jnp.where(data.used > 0, nuggets(kernel, lengths, data, ratio, jitter), 1.0)
    return matrix * data.used[:, None] * data.used + jnp.eye(len(matrix)) * diagonal


def cholesky(matrix: Array) -> Array:
    """The lower factor; NaN if there is none."""
    return jax.lax.linalg.cholesky(matrix, symmetrize_input=False)


class TrendFit(NamedTuple):
    """Generalised least squares, with R = LLᵀ and L⁻¹F = QT.

    Attributes:
        coefficients: β, `(p, k)`.
        residuals: L⁻¹(y − Fβ), `(M, k)`.
        q: Q, `(M, p)`.
        t: T, `(p, p)`.
    """

    coefficients: Array
    residuals: Array
    q: Array
    t: Array


def fit_trend(whitened: Array, terms: Array) -> TrendFit:
    """The trend, from L⁻¹[F, y]."""
    p = len(terms)
    q, t = masked_qr(whitened[:, :p], terms)
    projection = q.T @ whitened[:, p:]
    return TrendFit(solve_triangular(t, projection), whitened[:, p:] - q @ projection, q, t)


def columns(data: Observations) -> Array:
    """[F, y], with zeros on the padding."""
    return jnp.concatenate([data.trend, data.y], axis=1) * data.used[:, None]


def _log_det(triangle: Array) -> Array:
    return 2 * jnp.log(jnp.abs(jnp.diag(triangle))).sum()


def _factorise(matrix: Array, both: Array, terms: Array) -> tuple[Array, TrendFit]:
    lower = cholesky(matrix)
    return lower, fit_trend(solve_triangular(lower, both, lower=True), terms)


def _sufficient(lower: Array, fit: TrendFit) -> tuple[Array, Array, Array]:
    return _log_det(lower), _log_det(fit.t), (fit.residuals**2).sum(axis=0)


@jax.custom_jvp
def _determinants_and_squares(matrix: Array, both: Array, terms: Array) -> tuple[Array, ...]:
    """log|R|, log|FᵀR⁻¹F|, and (y − Fβ)ᵀR⁻¹(y − Fβ) for each output."""
    return _sufficient(*_factorise(matrix, both, terms))


def _differentials(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[tuple, tuple]:
    # In closed form these cost one inverse, a third of what differentiating the factorisation does.
    (matrix, both, terms), (d_matrix, d_both, _) = primals, tangents
    lower, fit = _factorise(matrix, both, terms)
    inverse, p = invert_lower(lower), len(terms)
    back = inverse.T @ jnp.concatenate([fit.q, fit.residuals], axis=1)
    changes = [jnp.zeros(()), jnp.zeros(back.shape[1])]
    if not isinstance(d_matrix, SymbolicZero):
        changes = [(lower_gram(inverse) * d_matrix).sum(), -(back * (d_matrix @ back)).sum(axis=0)]
    if not isinstance(d_both, SymbolicZero):
        d_trend = d_both[:, :p] * terms
        moved = [
            d_trend @ solve_triangular(fit.t, jnp.eye(p)),
            d_both[:, p:] - d_trend @ fit.coefficients,
        ]
        changes[1] += 2 * (back * jnp.concatenate(moved, axis=1)).sum(axis=0)
    return _sufficient(lower, fit), (changes[0], changes[1][:p].sum(), changes[1][p:])


_determinants_and_squares.defjvp(_differentials, symbolic_zeros=True)


def degrees_of_freedom(data: Observations, restricted: AnyArray) -> Array:
    """The number of observations, less that of the trend's terms if `restricted`."""
    return data.used.sum() - restricted * data.terms.sum()


def log_likelihood(
    matrix: Array, data: Observations, variance: Array, restricted: AnyArray
) -> Array:
    """The log likelihood summed over the outputs, at the best trend coefficients.

    Where `variance`, `(k,)`, is NaN it takes its best value too. The `restricted` form is the
    likelihood with the coefficients integrated out (Patterson & Thompson 1971).
    """
    log_det, trend_log_det, squares = _determinants_and_squares(matrix, columns(data), data.terms)
    n = degrees_of_freedom(data, restricted)
    tiny = jnp.finfo(squares.dtype).eps ** 4  # For outputs that the trend fits exactly.
    variance = jnp.where(jnp.isnan(variance), squares / n + tiny, variance)
    spread = n * jnp.log(2 * math.pi * variance) + squares / variance
    return -(spread + log_det + restricted * trend_log_det).sum() / 2


def leave_one_out(inverse: Array, fit: TrendFit, data: Observations) -> tuple[Array, Array]:
    """Each point's residuals `(N, k)` and their variance over the process's, `(N,)`, when it is
    left out with its gradient and the trend is fitted again (Dubrule 1983). `inverse` is L⁻¹."""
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
    lower, fit = _factorise(matrix, columns(data), data.terms)
    residuals, _ = leave_one_out(invert_lower(lower), fit, data)
    return (residuals**2).sum(axis=0) / data.used[:: data.per_point].sum()

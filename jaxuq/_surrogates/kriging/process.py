"""Conditioning a Gaussian process on observations, and predicting with it, as pure functions.

Both the Kriging classes and `jaxuq.functional` compute through this module.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from jaxuq._core.arrays import AnyArray
from jaxuq._core.module import Module
from jaxuq._numerics.kernels import Kernel
from jaxuq._numerics.linalg import invert_lower
from jaxuq._surrogates.kriging import likelihood
from jaxuq._surrogates.kriging.likelihood import Observations, TrendFit


class Hyperparameters(NamedTuple):
    """The hyperparameters of one Gaussian process.

    Attributes:
        lengths: The length scales, `(d,)`.
        ratio: The factor that turns the observations' noise variances into nuggets.
        variance: The process variance of each output, `(k,)`, or NaN to estimate it.
        jitter: The relative amount that is added to the diagonal of the correlation matrix.
    """

    lengths: AnyArray
    ratio: AnyArray
    variance: AnyArray
    jitter: AnyArray


class Process(Module):
    """A conditioned Gaussian process, in the notation of the module `likelihood`.

    Attributes:
        x: The training points, `(N, d)`.
        lengths: The length scales, `(d,)`.
        variance: The process variance, `(k,)`.
        coefficients: The trend coefficients β, `(p, k)`.
        weights: The weights R⁻¹(y − Fβ) of the correlations in the mean, `(M, k)`.
        inverse: The inverse Cholesky factor L⁻¹, with zeros on the padding, `(M, M)`.
        trend_projection: The matrix L⁻ᵀQ, `(M, p)`.
        trend_inverse: The matrix T⁻¹, with zeros on the padding, `(p, p)`.
    """

    x: Array
    lengths: Array
    variance: Array
    coefficients: Array
    weights: Array
    inverse: Array
    trend_projection: Array
    trend_inverse: Array

    def _correlations(self, kernel: Kernel, x: Array) -> Array:
        gradients = len(self.weights) > len(self.x), False
        return likelihood.cross_correlation(kernel, self.lengths, self.x, x, gradients)

    def _mean(self, correlations: Array, trend: Array) -> Array:
        return (self.weights.T @ correlations).T + trend @ self.coefficients

    def _trend_error(self, correlations: Array, trend: Array) -> Array:
        """The factor U, `(p, m)`, whose product UᵀU is the correlation due to estimating β."""
        return (trend @ self.trend_inverse).T - self.trend_projection.T @ correlations

    def mean(self, kernel: Kernel, x: Array, trend: Array) -> Array:
        """The mean `(m, k)` at the points `(m, d)`, where the trend's functions are `(m, p)`."""
        return self._mean(self._correlations(kernel, x), trend)

    def moments(self, kernel: Kernel, x: Array, trend: Array) -> tuple[Array, Array]:
        """The mean and the variance, each `(m, k)`. The variance includes that of the estimated
        trend, and may be slightly negative through rounding."""
        correlations = self._correlations(kernel, x)
        share = 1 + (self._trend_error(correlations, trend) ** 2).sum(axis=0)
        # Up to four bands of at least 64 rows skip most of the zeros above the diagonal.
        n = len(self.inverse)
        bands = min(max(n // 64, 1), 4)
        for start, stop in ((n * i // bands, n * (i + 1) // bands) for i in range(bands)):
            explained = self.inverse[start:stop, :stop] @ correlations[:stop]
            share -= jnp.ones(stop - start) @ explained**2
        return self._mean(correlations, trend), share[:, None] * self.variance

    def covariance(self, kernel: Kernel, x: Array, trend: Array) -> Array:
        """The conditional covariance between the points `(m, d)`, of shape `(k, m, m)`."""
        correlations = self._correlations(kernel, x)
        explained, trend_error = self.inverse @ correlations, self._trend_error(correlations, trend)
        prior = likelihood.cross_correlation(kernel, self.lengths, x, x, (False, False))
        share = prior - explained.T @ explained + trend_error.T @ trend_error
        return self.variance[:, None, None] * share


class Diagnostics(Module):
    """The measures of a conditioned process's own fit.

    Attributes:
        ratio: The factor that turns the observations' noise variances into nuggets.
        jitter: What was added to the diagonal of the correlation matrix, relative to it.
        log_likelihood: The log likelihood of each output, `(k,)`.
        loo_residuals: The leave-one-out residuals, `(N, k)`.
        loo_variance: Their predicted variance, `(N, k)`.
        interpolation_error: The furthest that the jitter moves the mean from a run, `(k,)`.
    """

    ratio: Array
    jitter: Array
    log_likelihood: Array
    loo_residuals: Array
    loo_variance: Array
    interpolation_error: Array


Conditioned = tuple[Process, Diagnostics]


def _finish(
    inverse: Array,
    fit: TrendFit,
    weights: Array,
    data: Observations,
    given: Hyperparameters,
    objective: str,
) -> Conditioned:
    """Estimate the process variance unless it is given, and assemble the process and its
    diagnostics from the inverse Cholesky factor and the trend's fit."""
    squares, n = (fit.residuals**2).sum(axis=0), data.used.sum()
    residuals, loo_share = likelihood.leave_one_out(inverse, fit, data)
    free = n - data.terms.sum()
    estimates = {
        "likelihood": squares / n,
        "restricted": squares / free,
        "posterior": squares / (free - 2),  # The mean of its inverse gamma posterior.
        "loo": (residuals**2 / loo_share[:, None]).sum(axis=0) / data.used[:: data.per_point].sum(),
    }
    variance = jnp.where(jnp.isnan(given.variance), estimates[objective], given.variance)
    log_det = -2 * jnp.log(jnp.diag(inverse)).sum()
    exponent = n * jnp.log(2 * jnp.pi * variance) + jnp.where(variance > 0, squares / variance, 0.0)
    process = Process(
        x=data.x,
        lengths=given.lengths,
        variance=variance,
        coefficients=fit.coefficients,
        weights=weights,
        inverse=inverse * data.used,
        trend_projection=inverse.T @ fit.q,
        trend_inverse=solve_triangular(fit.t, jnp.diag(data.terms)),
    )
    return process, Diagnostics(
        ratio=given.ratio,
        jitter=given.jitter,
        log_likelihood=-(exponent + log_det) / 2,
        loo_residuals=residuals,
        loo_variance=loo_share[:, None] * variance,
        interpolation_error=given.jitter * jnp.abs(weights[:: data.per_point]).max(axis=0),
    )


def condition(
    kernel: Kernel, data: Observations, given: Hyperparameters, objective: str
) -> Conditioned:
    """Condition on `data`. A variance that is not given is estimated as suits the `objective`."""
    matrix = likelihood.gram(kernel, given.lengths, data, given.ratio, given.jitter)
    lower, fit = likelihood.factorise(matrix, likelihood.columns(data), data.terms)
    weights = solve_triangular(lower, fit.residuals, lower=True, trans="T")
    return _finish(invert_lower(lower), fit, weights, data, given, objective)


def extend(kernel: Kernel, old: Conditioned, data: Observations, new: Array) -> Conditioned:
    """Condition `old` also on the rows `new` of `data`, which were padding before.

    This block Cholesky update costs O(M²) for each point, as the inverse factor only gains rows.
    """
    process, fitted = old
    given = Hyperparameters(process.lengths, fitted.ratio, process.variance, fitted.jitter)
    b = data.per_point
    rows = (new[:, None] * b + jnp.arange(b)).ravel()
    used = data.used[rows]
    cross = likelihood.cross_correlation(kernel, given.lengths, data.x, data.x[new], (b > 1, b > 1))
    nuggets = likelihood.nuggets(kernel, given.lengths, data, given.ratio, given.jitter)[rows]
    corner = cross[rows] * used[:, None] * used + jnp.diag(jnp.where(used > 0, nuggets, 1.0))

    explained = process.inverse @ (cross * used)
    added = jax.nn.one_hot(rows, len(cross)) - explained.T @ process.inverse
    schur_factor = likelihood.cholesky(corner - explained.T @ explained)
    added = solve_triangular(schur_factor, added, lower=True)
    inverse = (process.inverse + jnp.diag(1 - data.used)).at[rows].set(added)
    fit = likelihood.fit_trend(inverse @ likelihood.columns(data), data.terms)
    weights = inverse.T @ fit.residuals
    # A product with the inverse is less accurate than a solve; iterative refinement recovers that.
    matrix = likelihood.gram(kernel, given.lengths, data, given.ratio, given.jitter)
    defect = (data.y - data.trend @ fit.coefficients) * data.used[:, None] - matrix @ weights
    weights += inverse.T @ (inverse @ defect)
    return _finish(inverse, fit, weights, data, given, "likelihood")

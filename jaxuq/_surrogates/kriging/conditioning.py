"""Kriging's conditioning and prediction at given hyperparameters, as public pure functions."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuq._core import checks
from jaxuq._core.arrays import ArrayLike, as_floats
from jaxuq._core.errors import InvalidValueError
from jaxuq._core.module import Module, replace
from jaxuq._numerics.kernels import Kernel
from jaxuq._surrogates.kriging import process
from jaxuq._surrogates.kriging.data import read_shaped
from jaxuq._surrogates.kriging.objectives import observations, read_arguments


class ConditionedKriging(Module):
    """The result of `kriging_condition`: a pytree that `kriging_predict` takes.

    Attributes:
        trend_coefficients: The generalised least-squares estimate β, `(p,)`.
        process_variance: The variance σ² of the process about its trend, given or estimated.
    """

    trend_coefficients: Array
    process_variance: Array
    _kernel: Kernel
    _center: Array
    _process: process.Process
    _constant_trend: bool = eqx.field(static=True, default=True)


def kriging_condition(
    length_scales: ArrayLike,
    x: ArrayLike,
    y: ArrayLike,
    *,
    kernel: Kernel | None = None,
    trend: ArrayLike = None,
    nugget: ArrayLike = 0.0,
    process_variance: ArrayLike = None,
) -> ConditionedKriging:
    """Condition a Gaussian process on data, at given hyperparameters (Sacks et al. 1989).

    It factorises the correlation matrix R, and estimates β = (FᵀR⁻¹F)⁻¹FᵀR⁻¹y. No jitter is added,
    so the result is NaN where R cannot be factorised: give close points a small `nugget`. It is a
    pure function, differentiable in every array. For several outputs, use `jax.vmap`.

    Args:
        length_scales: One for all inputs, or `(d,)`, in the units of `x`.
        x: The points, `(n, d)`.
        y: The outputs, `(n,)`.
        kernel: The correlation kernel. The default is `Matern(nu=2.5)`.
        trend: The matrix F of the trend's terms, `(n, p)`. The default is a constant (ordinary
            Kriging), and p = 0 means a mean of zero (simple Kriging).
        nugget: The ratio of noise to process variance, which is added to the diagonal of R: one for
            all, or `(n,)`.
        process_variance: By default its REML estimate, (y − Fβ)ᵀR⁻¹(y − Fβ)/(n − p).

    Examples:
        >>> x = np.linspace(0, 1, 8)[:, None]
        >>> line = np.c_[np.ones(8), x]
        >>> conditioned = uq.functional.kriging_condition(0.3, x, 1 + 2 * x[:, 0], trend=line)
        >>> print(conditioned.trend_coefficients.round(6))
        [1. 2.]
    """
    *arguments, columns, nugget = read_arguments(length_scales, x, y, kernel, trend, nugget)
    nugget = checks.require(nugget, nugget >= 0, "`nugget` cannot be negative.")
    if len(columns) < (needed := columns.shape[1] + (process_variance is None)):
        raise InvalidValueError(f"This `trend` needs at least {needed} points; got {len(columns)}.")
    conditioned = replace(_condition(*arguments, columns, nugget), _constant_trend=trend is None)
    if process_variance is None:
        return conditioned
    variance = jnp.asarray(checks.positive(process_variance, "process_variance"))
    return replace(conditioned, process_variance=variance)


@jax.jit
def _condition(
    kernel: Kernel, lengths: Array, x: Array, y: Array, trend: Array, nugget: Array
) -> ConditionedKriging:
    center = jax.lax.stop_gradient(x.mean(axis=0))  # Distances lose digits far from the origin.
    given = process.Hyperparameters(lengths * jnp.ones(x.shape[1]), 1.0, jnp.full(1, jnp.nan), 0.0)
    data = observations(x - center, y, trend, nugget)
    gp, _ = process.condition(kernel, data, given, "restricted")
    coefficients = gp.coefficients[: trend.shape[1], 0]
    return ConditionedKriging(coefficients, gp.variance[0], kernel, center, gp)


def kriging_predict(
    conditioned: ConditionedKriging, x: ArrayLike, *, trend: ArrayLike = None
) -> tuple[Array, Array]:
    """The Kriging mean and variance of the noise-free value: scalars at one point, or `(m,)`.

    With r the correlations of a point with the data, and f its trend terms, the mean is fᵀβ +
    rᵀR⁻¹(y − Fβ). The variance is σ²(1 − rᵀR⁻¹r + uᵀ(FᵀR⁻¹F)⁻¹u), where u = FᵀR⁻¹r − f. It is a
    pure function. Its memory grows with n × m; `Kriging.predict` works in blocks instead.

    Args:
        conditioned: The result of `kriging_condition`.
        x: One point `(d,)`, or several `(m, d)`.
        trend: The trend's terms there, `(p,)` or `(m, p)`, if `kriging_condition` was given any.

    Examples:
        >>> x = np.linspace(0, 1, 12)[:, None]
        >>> conditioned = uq.functional.kriging_condition(0.8, x, np.sin(6 * x[:, 0]))
        >>> mean, variance = uq.functional.kriging_predict(conditioned, [0.5])
        >>> print(f"{mean:.3f}", variance < 1e-3)
        0.141 True
    """
    checks.instance(conditioned, "conditioned", ConditionedKriging, "from `kriging_condition`")
    x, d, p = as_floats(x, "x"), len(conditioned._center), len(conditioned.trend_coefficients)
    batch = read_shaped(x, "x", (d,), (*x.shape[:1], d)).shape[:-1]
    if p and (trend is None) != conditioned._constant_trend:
        raise InvalidValueError("Give a `trend` if and only if `kriging_condition` was given one.")
    trend = read_shaped(np.ones((*batch, p)) if trend is None else trend, "trend", (*batch, p))
    return _predict(conditioned, x, trend if p else np.zeros((*batch, 1)))


@jax.jit
def _predict(conditioned: ConditionedKriging, x: Array, trend: Array) -> tuple[Array, Array]:
    gp = replace(conditioned._process, variance=conditioned.process_variance)
    points = jnp.atleast_2d(x - conditioned._center)
    mean, variance = gp.moments(conditioned._kernel, points, jnp.atleast_2d(trend))
    return mean.reshape(x.shape[:-1]), variance.clip(0).reshape(x.shape[:-1])

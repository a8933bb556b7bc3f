"""The public objectives of Kriging's hyperparameters, evaluated on the data without scaling."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuq._core import checks, flow
from jaxuq._core.arrays import ArrayLike, as_floats
from jaxuq._core.errors import InvalidValueError
from jaxuq._numerics.kernels import Kernel, read_kernel
from jaxuq._polynomials.regression import has_full_rank
from jaxuq._surrogates.kriging import likelihood
from jaxuq._surrogates.kriging.data import check_size, read_shaped
from jaxuq._surrogates.kriging.likelihood import Observations


def profile_log_likelihood(
    length_scales: ArrayLike,
    x: ArrayLike,
    y: ArrayLike,
    *,
    kernel: Kernel | None = None,
    trend: ArrayLike = None,
    nugget: ArrayLike = 0.0,
) -> Array:
    """Kriging's log likelihood at the best trend coefficients and process variance.

    It is −(n log(2πσ²) + n + log|R|)/2, with σ² = (y − Fβ)ᵀR⁻¹(y − Fβ)/n. It is NaN where R cannot
    be factorised; no jitter is added. It is a pure function.

    Args:
        length_scales: One for all inputs, or `(d,)`, in the units of `x`.
        x: The points, `(n, d)`.
        y: The outputs, `(n,)`.
        kernel: The default is `Matern(nu=2.5)`.
        trend: The matrix F of the trend's terms, `(n, p)`. The default is a constant, and p = 0
            means a mean of zero.
        nugget: The ratio of noise to process variance, which is added to the diagonal of R: one for
            all, or `(n,)`.

    Examples:
        >>> x = np.linspace(0, 1, 8)[:, None]
        >>> slope = jax.grad(uq.functional.profile_log_likelihood)(0.1, x, np.sin(6 * x[:, 0]))
        >>> print(slope > 0)
        True
    """
    return _evaluate("likelihood", *read_arguments(length_scales, x, y, kernel, trend, nugget))


def restricted_log_likelihood(
    length_scales: ArrayLike,
    x: ArrayLike,
    y: ArrayLike,
    *,
    kernel: Kernel | None = None,
    trend: ArrayLike = None,
    nugget: ArrayLike = 0.0,
) -> Array:
    """Kriging's restricted log likelihood (REML), with the p trend coefficients integrated out.

    It is −(m log(2πσ²) + m + log|R| + log|FᵀR⁻¹F|)/2, with m = n − p in place of n in σ² too
    (Patterson & Thompson 1971). It is a pure function, with the arguments of
    `profile_log_likelihood`.
    """
    return _evaluate("restricted", *read_arguments(length_scales, x, y, kernel, trend, nugget))


def loo_objective(
    length_scales: ArrayLike,
    x: ArrayLike,
    y: ArrayLike,
    *,
    kernel: Kernel | None = None,
    trend: ArrayLike = None,
    nugget: ArrayLike = 0.0,
) -> Array:
    """Kriging's mean squared leave-one-out residual, in closed form (Dubrule 1983).

    Lower is better. It is a pure function, with the arguments of `profile_log_likelihood`.
    """
    return _evaluate("loo", *read_arguments(length_scales, x, y, kernel, trend, nugget))


def read_arguments(
    length_scales: Any, x: Any, y: Any, kernel: Any, trend: Any, nugget: Any
) -> tuple[Any, ...]:
    """Check the arguments that Kriging's public functions share, and return the kernel, the length
    scales, and then the arguments of `observations`."""
    kernel, x = read_kernel(kernel), as_floats(x, "x")
    if x.ndim != 2:
        raise InvalidValueError(f"`x` must have shape (n, d); got {x.shape}.")
    n, d = x.shape
    check_size(n, 1, 1)
    lengths, y = read_shaped(length_scales, "length_scales", (), (d,)), read_shaped(y, "y", (n,))
    trend = as_floats(np.ones((n, 1)) if trend is None else trend, "trend")
    trend = read_shaped(trend, "trend", (n, *trend.shape[-1:]))
    if 0 < trend.shape[1] <= n:
        message = "The columns of `trend` must be finite and not collinear. Drop a term."
        trend = checks.require(trend, has_full_rank(flow.frozen(trend)), message)
    lengths = checks.require(lengths, lengths > 0, "`length_scales` must be positive.")
    return kernel, lengths, x, y, trend, read_shaped(nugget, "nugget", (), (n,))


def observations(x: Array, y: Array, trend: Array, nugget: Array) -> Observations:
    """The observations of one output. An empty trend becomes one unused term."""
    n, p = trend.shape
    trend, terms = (trend, jnp.ones(p)) if p else (jnp.zeros((n, 1)), jnp.zeros(1))
    return Observations(x, y[:, None], jnp.ones(n), nugget * jnp.ones(n), trend, terms)


@functools.partial(jax.jit, static_argnums=0)
def _evaluate(
    objective: str, kernel: Kernel, lengths: Array, x: Array, y: Array, trend: Array, nugget: Array
) -> Array:
    size = jax.lax.stop_gradient(jnp.abs(y).max())
    size = jnp.where(size > 0, size, 1.0)
    data = observations(x - jax.lax.stop_gradient(x.mean(axis=0)), y / size, trend, nugget)
    matrix = likelihood.gram(kernel, lengths * jnp.ones(x.shape[1]), data, 1.0, 0.0)
    if objective == "loo":
        return likelihood.loo_mean_square(matrix, data)[0] * size**2
    restricted = objective == "restricted"
    value = likelihood.log_likelihood(matrix, data, jnp.full(1, jnp.nan), restricted)
    return value - likelihood.degrees_of_freedom(data, restricted) * jnp.log(size)

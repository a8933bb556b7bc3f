"""Kriging's objectives as public functions of the hyperparameters, on the data as given."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuq._core import checks
from jaxuq._core.arrays import ArrayLike, as_floats
from jaxuq._core.errors import InvalidValueError
from jaxuq._numerics.kernels import Kernel, read_kernel
from jaxuq._surrogates.kriging import likelihood
from jaxuq._surrogates.kriging.data import check_size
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
    """Kriging's log likelihood at the best trend coefficients and process variance. Pure.

    It is −(n log(2πσ²) + n + log|R|)/2, with σ² = (y − Fβ)ᵀR⁻¹(y − Fβ)/n. It is NaN where R cannot
    be factorised; no jitter is added.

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
    return _evaluate("likelihood", *_read(length_scales, x, y, kernel, trend, nugget))


def restricted_log_likelihood(
    length_scales: ArrayLike,
    x: ArrayLike,
    y: ArrayLike,
    *,
    kernel: Kernel | None = None,
    trend: ArrayLike = None,
    nugget: ArrayLike = 0.0,
) -> Array:
    """The log likelihood with the trend's p coefficients integrated out. Pure.

    It is −(m log(2πσ²) + m + log|R| + log|FᵀR⁻¹F|)/2, with m = n − p in place of n in σ² too
    (Patterson & Thompson 1971). The arguments are those of `profile_log_likelihood`.
    """
    return _evaluate("restricted", *_read(length_scales, x, y, kernel, trend, nugget))


def loo_objective(
    length_scales: ArrayLike,
    x: ArrayLike,
    y: ArrayLike,
    *,
    kernel: Kernel | None = None,
    trend: ArrayLike = None,
    nugget: ArrayLike = 0.0,
) -> Array:
    """Kriging's mean squared leave-one-out residual, in closed form (Dubrule 1983). Pure.

    Lower is better. The arguments are those of `profile_log_likelihood`.
    """
    return _evaluate("loo", *_read(length_scales, x, y, kernel, trend, nugget))


def _read(
    length_scales: Any, x: Any, y: Any, kernel: Any, trend: Any, nugget: Any
) -> tuple[Any, ...]:
    kernel = read_kernel(kernel)
    x = as_floats(x, "x")
    if x.ndim != 2:
        raise InvalidValueError(f"`x` must have shape (n, d); got {x.shape}.")
    n, d = x.shape
    check_size(n, 1, 1)
    trend = as_floats(np.ones((n, 1)) if trend is None else trend, "trend")
    arrays = []
    for name, value, shapes in (
        ("length_scales", length_scales, [(), (d,)]),
        ("y", y, [(n,)]),
        ("trend", trend, [(n, *trend.shape[-1:])]),
        ("nugget", nugget, [(), (n,)]),
    ):
        arrays.append(as_floats(value, name))
        if arrays[-1].shape not in shapes:
            raise InvalidValueError(
                f"`{name}` must have the shape {' or '.join(map(str, shapes))} for `x` of shape "
                f"{x.shape}; got {arrays[-1].shape}."
            )
    arrays[0] = checks.require(arrays[0], arrays[0] > 0, "`length_scales` must be positive.")
    return kernel, x, *arrays


@functools.partial(jax.jit, static_argnums=0)
def _evaluate(
    objective: str, kernel: Kernel, x: Array, lengths: Array, y: Array, trend: Array, nugget: Array
) -> Array:
    n, p = trend.shape
    size = jax.lax.stop_gradient(jnp.abs(y).max())
    size = jnp.where(size > 0, size, 1.0)
    data = Observations(
        x=x - jax.lax.stop_gradient(x.mean(axis=0)),
        y=y[:, None] / size,
        used=jnp.ones(n),
        noise=nugget * jnp.ones(n),
        trend=trend if p else jnp.zeros((n, 1)),
        terms=jnp.ones(p) if p else jnp.zeros(1),
    )
    matrix = likelihood.gram(
        kernel, lengths * jnp.ones(x.shape[1]), data, jnp.ones(()), jnp.zeros(())
    )
    if objective == "loo":
        return likelihood.loo_mean_square(matrix, data)[0] * size**2
    restricted = objective == "restricted"
    value = likelihood.log_likelihood(matrix, data, jnp.full(1, jnp.nan), restricted)
    return value - likelihood.degrees_of_freedom(data, restricted) * jnp.log(size)

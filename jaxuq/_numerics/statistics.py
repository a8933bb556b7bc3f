"""Statistics of a sample `(n, *out)`, as pure functions."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxuq._core.arrays import namespace
from jaxuq._numerics.special import log_normal_pdf

_RANK_POWER, _MIN_RANKS = 0.7, 1.5
"""A quantile's derivative is averaged over a window of ranks, whose half width is this power of the
distance to the nearer end of the sample. Any power under 1 makes both its bias and its variance
vanish as the sample grows. The least width holds the two ranks that a slope needs."""


def varies(std: Any, mean: Any) -> Any:
    """Whether a standard deviation is more than the rounding error of its mean."""
    return std > 4 * float(jnp.finfo(std.dtype).eps) * abs(mean)


def safe_sqrt(variance: Array) -> Array:
    """The square root, with derivative 0 instead of NaN where the argument is not positive."""
    xp, zero = namespace(variance), variance <= 0
    return xp.where(zero, 0.0, xp.sqrt(xp.where(zero, 1.0, variance)))


@jax.jit
def sample_quantile(samples: Array, p: Array) -> Array:
    """The sample's quantiles at the probabilities `p`, of shape `(*p.shape, *out)`.

    The derivative of one order statistic is that of a single random point, and does not converge as
    the sample grows. So the derivative is averaged over the neighbouring ranks, with an
    Epanechnikov kernel, which estimates E[dY | Y = quantile] (Hong 2009).
    """
    n = len(samples)
    flat = samples.reshape(n, -1)
    value = _quantile(flat, p.ravel())
    valid = ((p >= 0) & (p <= 1)).reshape(-1, 1) & ~jnp.isnan(flat).any(axis=0)
    return jnp.where(valid, value, jnp.nan).reshape(p.shape + samples.shape[1:])


@jax.custom_jvp
def _quantile(samples: Array, p: Array) -> Array:
    return jnp.quantile(samples, p, axis=0)


@_quantile.defjvp
def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    samples, p = primals
    n = len(samples)
    rank = p[:, None] * (n - 1)
    width = jnp.maximum(jnp.minimum(rank, n - 1 - rank) ** _RANK_POWER, _MIN_RANKS)
    offset = jnp.arange(n) - rank
    weights = jnp.maximum(1 - (offset / width) ** 2, 0)
    weights /= weights.sum(axis=1, keepdims=True)
    offset -= (weights * offset).sum(axis=1, keepdims=True)
    order = jnp.argsort(samples, axis=0)
    ranked, moves = (jnp.take_along_axis(a, order, axis=0) for a in (samples, tangents[0]))
    slope = (n - 1) * (weights * offset) @ ranked / (weights * offset**2).sum(axis=1)[:, None]
    return _quantile(samples, p), weights @ moves + slope * tangents[1][:, None]


@jax.jit
def kernel_density(samples: Array, y: Array) -> Array:
    """A Gaussian kernel density estimate of each output at the values `y`, of shape
    `(*y.shape, *out)`.

    The bandwidth is Silverman's (1986) rule of thumb, 0.9 n^(−1/5) min(std, IQR/1.34).
    """
    low, high = sample_quantile(samples, jnp.array([0.25, 0.75]))
    std = samples.std(axis=0)
    spread = jnp.where(high > low, jnp.minimum(std, (high - low) / 1.34), std)
    bandwidth = 0.9 * len(samples) ** -0.2 * spread

    def at(value: Array) -> Array:
        return jnp.exp(log_normal_pdf((value - samples) / bandwidth)).mean(axis=0) / bandwidth

    return jax.lax.map(at, y.ravel()).reshape(y.shape + samples.shape[1:])


def order_statistic(values: Array, rank: Any) -> Array:
    """The order statistic `sort(values)[rank]` of values `(n,)` without NaN.

    It is found bit by bit, with one count for each bit, which on a CPU is far quicker than sorting.
    """
    kind = jnp.dtype(f"int{8 * values.dtype.itemsize}")
    limits = jnp.iinfo(kind)

    def ordered(bits: Array) -> Array:
        """Map the bits of floats to integers in the same order. The map is its own inverse."""
        return jnp.where(bits < 0, bits ^ limits.max, bits)

    keys = ordered(jax.lax.bitcast_convert_type(values, kind))

    def refine(i: Array, found: Array) -> Array:
        trial = found + (jnp.ones((), kind) << (limits.bits - 1 - i).astype(kind))
        return jnp.where((keys < trial).sum(dtype=jnp.int32) <= rank, trial, found)

    found = jax.lax.fori_loop(0, limits.bits, refine, jnp.asarray(limits.min, kind))
    return jax.lax.bitcast_convert_type(ordered(found), values.dtype)

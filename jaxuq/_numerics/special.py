"""Elementwise special functions that stay accurate, with finite derivatives, far in the tails.

Each branch of a `where` is fed a harmless argument when it is not taken, since a NaN there would
still reach the gradient.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

from jaxuq._numerics.elementary import log, ndtri

LOG_HALF = math.log(0.5)
LOG_SQRT_2PI = 0.5 * math.log(2 * math.pi)
EULER = 0.5772156649015329

# ζ(2), ζ(3), ... by Euler-Maclaurin summation.
_ZETA = [
    sum(n**-s for n in range(1, 200))
    + 200.0 ** (1 - s) / (s - 1)
    + 200.0**-s * (0.5 + s / 2400 - s * (s + 1) * (s + 2) / (720 * 200**3))
    for s in range(2, 18)
]


def _polynomial(coefficients: list[float], x: Array) -> Array:
    """Σ coefficients[k] xᵏ."""
    total = jnp.full_like(x, coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        total = total * x + coefficient
    return total


def log1mexp(x: Array) -> Array:
    """log(1 − exp(x)) for x ≤ 0 (Mächler 2012)."""
    near = x > LOG_HALF
    return jnp.where(
        near,
        jnp.log(-jnp.expm1(jnp.where(near, x, -1.0))),
        jnp.log1p(-jnp.exp(jnp.where(near, -1.0, x))),
    )


def both_tails(log_tail: Array, is_lower: Array) -> tuple[Array, Array]:
    """The log CDF and log survival function, from the one that is known accurately."""
    other = log1mexp(log_tail)
    return jnp.where(is_lower, log_tail, other), jnp.where(is_lower, other, log_tail)


def log_normal_pdf(u: Array) -> Array:
    """log φ(u)."""
    return -0.5 * u * u - LOG_SQRT_2PI


def _far(u: Array) -> float:
    """Where Φ(−u) nears underflow, and the asymptotic series takes over."""
    return 35.0 if u.dtype == jnp.float64 else 12.0


def _mills(t: Array) -> Array:
    """Φ(−t)/φ(t) for large t."""
    r = 1 / t
    return _polynomial([1, -1, 3, -15, 105, -945, 10395], r * r) * r


@jax.custom_jvp
def log_ndtr(u: Array) -> Array:
    """log Φ(u), to full relative accuracy on both sides, which JAX's own lacks."""
    tail = 0.5 * jax.lax.erfc(jnp.abs(u) / math.sqrt(2))
    far, rest = u < -_far(u), 1 - tail
    value = log(jnp.where(u > 0, rest, jnp.where(far, _mills(jnp.abs(u)), tail)))
    # For u > 0 a series takes over before 1 − tail loses digits to rounding.
    small = -tail * _polynomial([1 / k for k in range(1, 10)], tail)
    return jnp.where(u > 2.2, small, value + jnp.where(far, log_normal_pdf(u), 0.0))


@log_ndtr.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    value = log_ndtr(primals[0])
    return value, jnp.exp(log_normal_pdf(primals[0]) - value) * tangents[0]


def log_log_ndtr(u: Array) -> Array:
    """log(−log Φ(u)), also where Φ(−u) underflows."""
    far = u > _far(u)
    near = -log_ndtr(jnp.where(far, 0.0, u))
    value = log(jnp.where(far, _mills(jnp.where(far, u, 1.0)), near))
    return value + jnp.where(far, log_normal_pdf(u), 0.0)


@jax.custom_jvp
def _ndtri_exp(log_p: Array) -> Array:
    """Φ⁻¹(exp(log_p)) for p ≤ 1/2."""
    t = jnp.sqrt(-2 * log_p - jnp.log(-4 * math.pi * log_p))
    for _ in range(2):  # Newton on the asymptotic series, whose slope is −t − 1/t.
        t += (log_normal_pdf(t) + jnp.log(_mills(t)) - log_p) / (t + 1 / t)
    far = (log_p < -0.5 * _far(log_p) ** 2) & jnp.isfinite(log_p)
    return jnp.where(far, -t, ndtri(jnp.exp(log_p)))


@_ndtri_exp.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    u = _ndtri_exp(primals[0])
    finite = jnp.isfinite(u)
    log_slope = jnp.where(finite, primals[0], 0.0) - log_normal_pdf(jnp.where(finite, u, 0.0))
    return u, jnp.exp(log_slope) * tangents[0]


def normal_score(log_p: Array, log_q: Array) -> Array:
    """The u with Φ(u) = p = 1 − q, from the smaller of the two."""
    lower = log_p < log_q
    u = _ndtri_exp(jnp.where(lower, log_p, log_q))
    return jnp.where(lower, u, -u)


def expm1_ratio(x: Array) -> Array:
    """(exp(x) − 1)/x, smooth through 0."""
    small = jnp.abs(x) < 1e-2
    safe = jnp.where(small, 1.0, x)
    series = _polynomial([1 / math.factorial(k + 1) for k in range(8)], jnp.where(small, x, 0.0))
    return jnp.where(small, series, jnp.expm1(safe) / safe)


def log1p_ratio(x: Array) -> Array:
    """log(1 + x)/x, smooth through 0."""
    small = jnp.abs(x) < 1e-2
    safe = jnp.where(small, 1.0, x)
    series = _polynomial([(-1) ** k / (k + 1) for k in range(10)], jnp.where(small, x, 0.0))
    return jnp.where(small, series, jnp.log1p(safe) / safe)


def log_gamma_remainder(x: Array) -> Array:
    """(log Γ(1 − x) − γx)/x² for x < 1, smooth through 0. γ is Euler's constant."""
    small = jnp.abs(x) < 0.1
    safe = jnp.where(small, 0.5, x)
    series = _polynomial([zeta / (k + 2) for k, zeta in enumerate(_ZETA)], x)
    return jnp.where(small, series, (gammaln(1 - safe) - EULER * safe) / safe**2)

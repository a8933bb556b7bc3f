"""Elementwise special functions that stay accurate, with finite derivatives, far in the tails.

Each branch of a `where` is fed a harmless argument when it is not taken, since a NaN there would
still reach the gradient.
"""

import math
from typing import Any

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
    """The polynomial Σ coefficients[k] xᵏ, by Horner's rule."""
    total = jnp.full_like(x, coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        total = total * x + coefficient
    return total


def log1mexp(x: Array) -> Array:
    """The function log(1 − exp(x)) for x ≤ 0, without cancellation (Mächler 2012)."""
    near = x > LOG_HALF
    by_expm1 = jnp.log(-jnp.expm1(jnp.where(near, x, -1.0)))
    return jnp.where(near, by_expm1, jnp.log1p(-jnp.exp(jnp.where(near, -1.0, x))))


def both_tails(log_tail: Array, is_lower: Array) -> tuple[Array, Array]:
    """The log CDF and log survival function, from the one that is known accurately. `is_lower` says
    where that is the log CDF."""
    other = log1mexp(log_tail)
    return jnp.where(is_lower, log_tail, other), jnp.where(is_lower, other, log_tail)


def log_normal_pdf(u: Array) -> Array:
    """The logarithm of the standard normal density, log φ(u)."""
    return -0.5 * u * u - LOG_SQRT_2PI


def _far(u: Array) -> float:
    """The |u| at which Φ(−|u|) nears underflow, and the asymptotic series takes over."""
    return 35.0 if u.dtype == jnp.float64 else 12.0


def _mills(t: Array) -> Array:
    """Mills' ratio Φ(−t)/φ(t) for large t, by its asymptotic series."""
    r = 1 / t
    return _polynomial([1, -1, 3, -15, 105, -945, 10395], r * r) * r


@jax.custom_jvp
def log_ndtr(u: Array) -> Array:
    """The logarithm of the standard normal CDF, log Φ(u). Unlike JAX's own, it has full relative
    accuracy in both tails."""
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
    """The function log(−log Φ(u)), which stays accurate where Φ(−u) underflows."""
    far = u > _far(u)
    near = -log_ndtr(jnp.where(far, 0.0, u))
    value = log(jnp.where(far, _mills(jnp.where(far, u, 1.0)), near))
    return value + jnp.where(far, log_normal_pdf(u), 0.0)


@jax.custom_jvp
def _ndtri_exp(log_p: Array) -> Array:
    """The standard normal quantile Φ⁻¹(p) for p ≤ 1/2, given log p."""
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
    """The u with Φ(u) = p = 1 − q, computed from the smaller of log p and log q."""
    lower = log_p < log_q
    u = _ndtri_exp(jnp.where(lower, log_p, log_q))
    return jnp.where(lower, u, -u)


def _patched(formula: Any, series: list[float], radius: float, x: Array) -> Array:
    """Evaluate a `formula` that cancels near 0, using its Taylor `series` for |x| < `radius`. Each
    caller's series is accurate to rounding within its radius."""
    small = jnp.abs(x) < radius
    near = _polynomial(series, jnp.where(small, x, 0.0))
    return jnp.where(small, near, formula(jnp.where(small, 0.5, x)))


def expm1_ratio(x: Array) -> Array:
    """The function (exp(x) − 1)/x, continued smoothly through 0."""
    series = [1 / math.factorial(k + 1) for k in range(8)]
    return _patched(lambda x: jnp.expm1(x) / x, series, 1e-2, x)


def log1p_ratio(x: Array) -> Array:
    """The function log(1 + x)/x, continued smoothly through 0."""
    return _patched(lambda x: jnp.log1p(x) / x, [(-1) ** k / (k + 1) for k in range(10)], 1e-2, x)


def log_gamma_remainder(x: Array) -> Array:
    """The function (log Γ(1 − x) − γx)/x² for x < 1, continued smoothly through 0. γ is Euler's
    constant."""
    series = [zeta / (k + 2) for k, zeta in enumerate(_ZETA)]
    return _patched(lambda x: (gammaln(1 - x) - EULER * x) / x**2, series, 0.1, x)

"""Density, far tails and quantiles of a law that is known only through its CDF."""

from collections.abc import Callable
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuq._numerics.roots import increasing_root
from jaxuq._numerics.special import both_tails, normal_score

_NODES, _WEIGHTS = np.polynomial.laguerre.laggauss(20)


class Law(Protocol):
    """What these functions need of a marginal."""

    @property
    def support(self) -> tuple[Any, Any]: ...
    def cdf(self, x: Any) -> Array: ...
    def logpdf(self, x: Any) -> Array: ...
    def _log_tails(self, x: Array) -> tuple[Array, Array]: ...


def _slope(function: Callable[[Array], Array], x: Array) -> Array:
    return jax.jvp(function, (x,), (jnp.ones_like(x),))[1]


class _Line:
    """An increasing map from the whole line onto the support, logarithmic towards each end."""

    def __init__(self, law: Law) -> None:
        low, high = (jnp.asarray(end, dtype=float) for end in law.support)
        self.has_low, self.has_high = jnp.isfinite(low), jnp.isfinite(high)
        self.low = jnp.where(self.has_low, low, 0.0)
        self.high = jnp.where(self.has_high, high, 0.0)

    def _pick(self, both: Array, above: Array, below: Array, free: Array) -> Array:
        return jnp.where(
            self.has_low,
            jnp.where(self.has_high, both, above),
            jnp.where(self.has_high, below, free),
        )

    def to_support(self, t: Array) -> Array:
        limit = 0.99 * np.log(jnp.finfo(t.dtype).max)
        t = jnp.clip(t, -limit, limit)
        width = self.high - self.low
        both = jnp.where(
            t < 0, self.low + width * jax.nn.sigmoid(t), self.high - width * jax.nn.sigmoid(-t)
        )
        return self._pick(both, self.low + jnp.exp(t), self.high - jnp.exp(-t), jnp.sinh(t))

    def to_line(self, x: Array) -> Array:
        up = jnp.log(jnp.where(self.has_low, x - self.low, 1.0))
        down = jnp.log(jnp.where(self.has_high, self.high - x, 1.0))
        return self._pick(up - down, up, -down, jnp.arcsinh(x))


def log_density(law: Law, x: Array) -> Array:
    """The logarithm of the CDF's derivative."""
    low, high = law.support
    outside = (x < low) | (x > high)
    density = _slope(law.cdf, jnp.where(outside, _Line(law).to_support(jnp.zeros(())), x))
    zero = outside | (density <= 0)
    return jnp.where(zero, -jnp.inf, jnp.log(jnp.where(zero, 1.0, density)))


def _integrated_tail(law: Law, x: Array, direction: Array) -> Array:
    """The log mass beyond x, by Gauss-Laguerre quadrature at the density's own rate of decay."""
    line = _Line(law)

    def log_pdf(t: Array) -> Array:
        point, stretch = jax.jvp(line.to_support, (t,), (jnp.ones_like(t),))
        flat = stretch <= 0
        return law.logpdf(point) + jnp.where(flat, -jnp.inf, jnp.log(jnp.where(flat, 1, stretch)))

    t = line.to_line(x)
    rate = jax.lax.stop_gradient(jnp.abs(_slope(log_pdf, t)))
    rate = jnp.where(rate > 0, rate, 1.0)
    values = log_pdf(t[..., None] + (direction / rate)[..., None] * _NODES)
    return jax.nn.logsumexp(values + _NODES + np.log(_WEIGHTS), axis=-1) - jnp.log(rate)


def log_tails(law: Law, x: Array, sf: Callable[[Array], Array] | None) -> tuple[Array, Array]:
    """log F and log(1 − F). Where the CDF has few digits left, the density is integrated."""
    low, high = law.support
    outside = (x <= low) | (x >= high)
    inner = jnp.where(outside, _Line(law).to_support(jnp.zeros(())), x)
    p = law.cdf(inner)
    lower = p < 0.5
    tail = jnp.where(lower, p, 1 - p if sf is None else sf(inner))
    direct = jnp.where(tail <= 0, -jnp.inf, jnp.log(jnp.where(tail <= 0, 1.0, tail)))
    eps = float(jnp.finfo(direct.dtype).eps)
    far = (tail < eps ** (1 / 3)) & ~outside & (lower | (sf is None))

    def refine() -> Array:
        integral = _integrated_tail(law, inner, jnp.where(lower, -1.0, 1.0))
        # A further mode out in the tail would defeat the quadrature; the CDF then shows it.
        return jnp.where(far & (jnp.abs(jnp.exp(integral) - tail) < 4 * eps), integral, direct)

    log_tail = jax.lax.cond(jnp.any(far), refine, lambda: direct)
    return both_tails(jnp.where(outside, -jnp.inf, log_tail), jnp.where(outside, x <= low, lower))


def tail_mismatch(tails: tuple[Array, Array], log_p: Array, log_q: Array) -> Array:
    """How far `tails` are past their targets, measured on the smaller. Increases with x."""
    return jnp.where(log_p < log_q, tails[0] - log_p, log_q - tails[1])


def invert(law: Law, log_p: Array, log_q: Array) -> Array:
    """The x with these log tails, searched from a normal fit to the quartiles; NaN if the
    law does not resolve them."""
    line = _Line(law)
    levels = jnp.array([0.25, 0.5, 0.75])
    first, median, third = jax.lax.stop_gradient(
        _bisect(lambda t: law.cdf(line.to_support(t)) - levels, levels)
    )
    scale = (third - first) / 1.349
    score = jnp.clip(jax.lax.stop_gradient(normal_score(log_p, log_q)), -3, 3)
    t = increasing_root(
        lambda t: tail_mismatch(law._log_tails(line.to_support(t)), log_p, log_q),
        median + scale * score,
        scale,
    )
    x = line.to_support(t)
    missed = jax.lax.stop_gradient(tail_mismatch(law._log_tails(x), log_p, log_q))
    at_an_end = jnp.isclose(x[..., None], jnp.array(law.support), 1e-12, 0).any(axis=-1)
    return jnp.where((jnp.abs(missed) < 1e-2) | at_an_end, x, jnp.nan)


def _bisect(function: Callable[[Array], Array], like: Array) -> Array:
    """Roots anywhere on the line, by a fixed number of halvings, which needs no scale."""

    def halve(_: Any, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = (low + high) / 2
        below = function(middle) < 0
        return jnp.where(below, middle, low), jnp.where(below, high, middle)

    reach = jnp.full_like(like, 0.25 * np.log(jnp.finfo(like.dtype).max))
    return jax.lax.fori_loop(0, 200, halve, (-reach, reach))[0]

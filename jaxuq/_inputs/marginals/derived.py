"""The density, far tails and quantiles of a distribution that is known only through its CDF."""

from collections.abc import Callable
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuq._numerics.roots import increasing_root
from jaxuq._numerics.special import both_tails, normal_score

_NODES, _WEIGHTS = np.polynomial.laguerre.laggauss(20)

_NORMAL_IQR, _FARTHEST_GUESS = 1.349, 3
"""A quantile search starts from the normal distribution with the same quartiles, whose
interquartile range is 1.349 standard deviations. That fit is trusted only up to a normal score of
3."""

_TAIL_TOLERANCE = 1e-2
"""A quantile whose log tail probability is off by more than this is not resolved by the CDF."""


class Distribution(Protocol):
    """The part of `Marginal` that the functions of this module use."""

    @property
    def support(self) -> tuple[Any, Any]: ...
    def cdf(self, x: Any) -> Array: ...
    def logpdf(self, x: Any) -> Array: ...
    def _log_tails(self, x: Array) -> tuple[Array, Array]: ...


def _log(x: Array) -> Array:
    """The logarithm. Where x ≤ 0 it is minus infinity, with a derivative of 0 instead of NaN."""
    return jnp.where(x <= 0, -jnp.inf, jnp.log(jnp.where(x <= 0, 1.0, x)))


def _slope(function: Callable[[Array], Array], x: Array) -> Array:
    return jax.jvp(function, (x,), (jnp.ones_like(x),))[1]


class _SupportMap:
    """An increasing map from the real line onto the support, logarithmic towards each end."""

    def __init__(self, marginal: Distribution) -> None:
        low, high = (jnp.asarray(end, dtype=float) for end in marginal.support)
        self.has_low, self.has_high = jnp.isfinite(low), jnp.isfinite(high)
        self.low = jnp.where(self.has_low, low, 0.0)
        self.high = jnp.where(self.has_high, high, 0.0)

    def _pick(self, both: Array, above: Array, below: Array, free: Array) -> Array:
        """Choose by the kind of support: bounded on both sides, only below, only above, or not at
        all."""
        with_low = jnp.where(self.has_high, both, above)
        return jnp.where(self.has_low, with_low, jnp.where(self.has_high, below, free))

    def to_support(self, t: Array) -> Array:
        limit = 0.99 * np.log(jnp.finfo(t.dtype).max)
        t = jnp.clip(t, -limit, limit)
        width = self.high - self.low
        up, down = width * jax.nn.sigmoid(t), width * jax.nn.sigmoid(-t)
        both = jnp.where(t < 0, self.low + up, self.high - down)
        return self._pick(both, self.low + jnp.exp(t), self.high - jnp.exp(-t), jnp.sinh(t))

    def to_line(self, x: Array) -> Array:
        up = jnp.log(jnp.where(self.has_low, x - self.low, 1.0))
        down = jnp.log(jnp.where(self.has_high, self.high - x, 1.0))
        return self._pick(up - down, up, -down, jnp.arcsinh(x))


def _inside(marginal: Distribution, x: Array, outside: Array) -> Array:
    """Replace the points that are `outside` by an interior point, where the CDF is safe to use."""
    return jnp.where(outside, _SupportMap(marginal).to_support(jnp.zeros(())), x)


def log_density(marginal: Distribution, x: Array) -> Array:
    """The logarithm of the CDF's derivative, by automatic differentiation."""
    low, high = marginal.support
    outside = (x < low) | (x > high)
    density = _slope(marginal.cdf, _inside(marginal, x, outside))
    return _log(jnp.where(outside, 0.0, density))


def _integrated_tail(marginal: Distribution, x: Array, direction: Array) -> Array:
    """The log probability beyond x in the given `direction`, ±1, by Gauss-Laguerre quadrature at
    the density's own rate of decay."""
    line = _SupportMap(marginal)

    def log_pdf(t: Array) -> Array:
        point, stretch = jax.jvp(line.to_support, (t,), (jnp.ones_like(t),))
        return marginal.logpdf(point) + _log(stretch)

    t = line.to_line(x)
    rate = jax.lax.stop_gradient(jnp.abs(_slope(log_pdf, t)))
    rate = jnp.where(rate > 0, rate, 1.0)
    values = log_pdf(t[..., None] + (direction / rate)[..., None] * _NODES)
    return jax.nn.logsumexp(values + _NODES + np.log(_WEIGHTS), axis=-1) - jnp.log(rate)


def log_tails(
    marginal: Distribution, x: Array, sf: Callable[[Array], Array] | None
) -> tuple[Array, Array]:
    """The pair log F(x) and log(1 − F(x)). Where the CDF has few digits left, the density is
    integrated instead. `sf` is the survival function, if the user wrote one."""
    low, high = marginal.support
    outside = (x <= low) | (x >= high)
    inner = _inside(marginal, x, outside)
    p = marginal.cdf(inner)
    lower = p < 0.5
    tail = jnp.where(lower, p, 1 - p if sf is None else sf(inner))
    direct = _log(tail)
    eps = float(jnp.finfo(direct.dtype).eps)
    far = (tail < eps ** (1 / 3)) & ~outside & (lower | (sf is None))

    def refine() -> Array:
        integral = _integrated_tail(marginal, inner, jnp.where(lower, -1.0, 1.0))
        # A further mode out in the tail would defeat the quadrature; the CDF then shows it.
        return jnp.where(far & (jnp.abs(jnp.exp(integral) - tail) < 4 * eps), integral, direct)

    log_tail = jax.lax.cond(jnp.any(far), refine, lambda: direct)
    return both_tails(jnp.where(outside, -jnp.inf, log_tail), jnp.where(outside, x <= low, lower))


def tail_mismatch(tails: tuple[Array, Array], log_p: Array, log_q: Array) -> Array:
    """The excess of `tails` over their targets, measured on the smaller tail. It increases with x,
    so that its root is the quantile."""
    return jnp.where(log_p < log_q, tails[0] - log_p, log_q - tails[1])


def invert(marginal: Distribution, log_p: Array, log_q: Array) -> Array:
    """The quantile with these log tails, by a root search from a normal fit to the quartiles. It is
    NaN if the distribution does not resolve them."""
    line = _SupportMap(marginal)
    levels = jnp.array([0.25, 0.5, 0.75])
    quartiles = _bisect(lambda t: marginal.cdf(line.to_support(t)) - levels, levels)
    (first, median, third), score = jax.lax.stop_gradient((quartiles, normal_score(log_p, log_q)))
    scale, score = (third - first) / _NORMAL_IQR, jnp.clip(score, -_FARTHEST_GUESS, _FARTHEST_GUESS)

    def mismatch(x: Array) -> Array:
        return tail_mismatch(marginal._log_tails(x), log_p, log_q)

    t = increasing_root(lambda t: mismatch(line.to_support(t)), median + scale * score, scale)
    x = line.to_support(t)
    missed = jax.lax.stop_gradient(mismatch(x))
    at_an_end = jnp.isclose(x[..., None], jnp.array(marginal.support), 1e-12, 0).any(axis=-1)
    return jnp.where((jnp.abs(missed) < _TAIL_TOLERANCE) | at_an_end, x, jnp.nan)


def _bisect(function: Callable[[Array], Array], like: Array) -> Array:
    """The elementwise roots of an increasing function, by a fixed number of bisections. Unlike
    Newton's method this needs no scale."""

    def halve(_: Any, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = (low + high) / 2
        below = function(middle) < 0
        return jnp.where(below, middle, low), jnp.where(below, high, middle)

    reach = jnp.full_like(like, 0.25 * np.log(jnp.finfo(like.dtype).max))
    return jax.lax.fori_loop(0, 200, halve, (-reach, reach))[0]

"""Incomplete gamma and beta functions in log space, differentiable in every argument.

JAX's own versions underflow in the tails, and lack derivatives in the shape parameters or second
derivatives. The continued fractions are those of DLMF 8.9 and 8.17.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.nn import log_sigmoid
from jax.scipy.special import gammaln

from jaxuq._core.gradients import forward_only
from jaxuq._numerics.special import both_tails

_MAX_TERMS = 100_000
"""The limit on a continued fraction's terms, beyond which it is NaN. Large shape parameters need
the most."""


Terms = Callable[[Array], tuple[Array, Array, Array | float]]


def _continued_fraction(first: Array, terms: Terms) -> Array:
    """Evaluate 1/(first + a₁/(b₁ + a₂/(b₂ + ...))) by Steed's method. `terms(n)` gives (fₙ, aₙ/fₙ,
    bₙ).

    The factor fₙ vanishes for a whole-number shape parameter. That ends the fraction but not its
    derivative, so convergence is judged as if |fₙ| were at least 1.
    """

    def unfinished(state: tuple[Array, ...]) -> Array:
        n, _, _, bound, total = state
        return (n < _MAX_TERMS) & jnp.any(bound > jnp.finfo(total.dtype).eps * jnp.abs(total) / 8)

    def add_term(state: tuple[Array, ...]) -> tuple[Array, ...]:
        n, d, step, bound, total = state
        factor, rest, b = terms(n)
        d_next = 1 / (b + factor * rest * d)
        ratio = -rest * d * d_next
        step *= factor * ratio
        bound *= jnp.maximum(jnp.abs(factor), 1) * jnp.abs(ratio)
        return n + 1, d_next, step, bound, total + step

    d = 1 / first
    start: tuple[Array, ...] = (jnp.ones((), d.dtype), d, d, jnp.abs(d), d)
    n, *_, total = jax.lax.while_loop(unfinished, add_term, start)
    return jnp.where(n < _MAX_TERMS, total, jnp.nan)


@forward_only
def _gamma_fraction(a: Array, x: Array) -> Array:
    lower = x < a + 1

    def terms(n: Array) -> tuple[Array, Array, Array]:
        m = n // 2
        rest = jnp.where(lower, jnp.where(n % 2 == 1, -(a + m), m) * x, n)
        return jnp.where(lower, 1.0, a - n), rest, jnp.where(lower, a + n, x + 1 - a + 2 * n)

    return _continued_fraction(jnp.where(lower, a, x + 1 - a), terms)


def log_gamma_density(t: Array, a: Array) -> Array:
    """The log density of t = log X for X ~ Gamma(a)."""
    return a * t - jnp.exp(t) - gammaln(a)


def log_gamma_tails(t: Array, a: Array) -> tuple[Array, Array]:
    """The logarithms of the regularised incomplete gamma functions P(a, x) and Q(a, x), at x =
    exp(t)."""
    a, x = jnp.broadcast_arrays(a, jnp.exp(t))
    return both_tails(log_gamma_density(t, a) + jnp.log(_gamma_fraction(a, x)), x < a + 1)


@forward_only
def _beta_fraction(a: Array, b: Array, x: Array) -> Array:
    def terms(n: Array) -> tuple[Array, Array, float]:
        m, odd = n // 2, n % 2 == 1
        rest = jnp.where(odd, -(a + m) * (a + b + m), m) * x / ((a + n - 1) * (a + n))
        return jnp.where(odd, 1.0, b - m), rest, 1.0

    return _continued_fraction(jnp.ones_like(x), terms)


def log_beta(a: Array, b: Array) -> Array:
    """The logarithm of the beta function B(a, b). JAX's `betaln` has only seven correct digits for
    some arguments."""
    first, second, both = gammaln(jnp.stack(jnp.broadcast_arrays(a, b, a + b)))
    return first + second - both


def log_beta_density(t: Array, a: Array, b: Array) -> Array:
    """The log density of t = logit X for X ~ Beta(a, b)."""
    return a * log_sigmoid(t) + b * log_sigmoid(-t) - log_beta(a, b)


def log_beta_tails(t: Array, a: Array, b: Array) -> tuple[Array, Array]:
    """The logarithms of the regularised incomplete beta function Iₓ(a, b) and of its complement, at
    logit x = t."""
    lower = t < jnp.log((a + 1) / (b + 1))
    near, far = jnp.where(lower, a, b), jnp.where(lower, b, a)
    fraction = _beta_fraction(near, far, jax.nn.sigmoid(jnp.where(lower, t, -t)))
    return both_tails(log_beta_density(t, a, b) + jnp.log(fraction / near), lower)

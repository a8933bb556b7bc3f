"""Exchangeable pair copulas, as functions of two normal scores.

Each family gives its log density, its h-function, and the inverse of its h-function. The
Archimedean ones work with ℓ = log(−log p), which resolves p near both 0 and 1. The formulas are
those of Joe (2014), chapter 4, rearranged so that nothing cancels.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.nn import softplus
from jax.scipy.special import gammaln

from jaxuq._core.module import assemble
from jaxuq._inputs.marginals.symmetric import Student
from jaxuq._numerics import special
from jaxuq._numerics.roots import increasing_root
from jaxuq._numerics.special import log_log_ndtr, log_ndtr

Function = Callable[[Array, Array, Array], Array]
"""A function of a pair copula's parameters, `(2,)`, and of two arrays of normal scores."""

_SMALL = -36.0
"""Below this, log(1 + eᵗ) is eᵗ to rounding."""


class Pair(NamedTuple):
    """The three functions of a family of pair copulas.

    Attributes:
        log_density: The copula's log density.
        h_function: The h-function, as a normal score: Φ⁻¹ of the first variable's CDF given the
            second.
        h_inverse: The inverse of the h-function in its first variable.
    """

    log_density: Function
    h_function: Function
    h_inverse: Function


def _log_softplus(t: Array) -> Array:
    """The function log(log(1 + eᵗ)), without underflow."""
    return jnp.where(t < _SMALL, t, jnp.log(softplus(jnp.maximum(t, _SMALL))))


def _log_expm1_exp(t: Array) -> Array:
    """The function log(exp(eᵗ) − 1), which inverts `_log_softplus`."""
    s = jnp.exp(jnp.maximum(t, _SMALL))
    return jnp.where(t < _SMALL, t, s + special.log1mexp(-s))


def _score(level: Array) -> Array:
    """The normal score z with log(−log Φ(z)) = `level`."""
    return special.normal_score(-jnp.exp(level), _log_expm1_exp(level) - jnp.exp(level))


def _gaussian_h(p: Array, a: Array, b: Array) -> Array:
    return (a - p[0] * b) / jnp.sqrt(1 - p[0] ** 2)


GAUSSIAN = Pair(
    lambda p, a, b: (a**2 - _gaussian_h(p, a, b) ** 2 - jnp.log1p(-(p[0] ** 2))) / 2,
    _gaussian_h,
    lambda p, w, b: p[0] * b + w * jnp.sqrt(1 - p[0] ** 2),
)


def student(dof: Array, like: Array) -> Student:
    """Standard Student distributions, one for each entry of `like`, as one batched marginal."""
    return assemble(Student, dof=jnp.broadcast_to(dof, like.shape), location=0.0, scale=1.0)


def student_log_density(dof: Array, t: Array, white: Array) -> Array:
    """The log density of the Student copula, without its determinant term. `t` holds the Student
    variables, `(d, n)`, and `white` the same after whitening."""
    d = len(t)
    constant = gammaln((dof + d) / 2) + (d - 1) * gammaln(dof / 2) - d * gammaln((dof + 1) / 2)
    joint = (dof + d) * jnp.log1p((white**2).sum(axis=0) / dof)
    return constant + ((dof + 1) * jnp.log1p(t**2 / dof).sum(axis=0) - joint) / 2


def _student_scale(p: Array, t: Array) -> Array:
    """The scale of one Student variable given that the other equals `t`."""
    return jnp.sqrt((p[1] + t**2) * (1 - p[0] ** 2) / (p[1] + 1))


def _student_density(p: Array, a: Array, b: Array) -> Array:
    t = student(p[1], both := jnp.stack([a, b])).from_normal(both)
    white = jnp.stack([_gaussian_h(p, t[0], t[1]), t[1]])
    return student_log_density(p[1], t, white) - jnp.log1p(-(p[0] ** 2)) / 2


def _student_h(p: Array, a: Array, b: Array) -> Array:
    s, t = student(p[1], both := jnp.stack([a, b])).from_normal(both)
    return student(p[1] + 1, a).to_normal((s - p[0] * t) / _student_scale(p, t))


def _student_inverse(p: Array, w: Array, b: Array) -> Array:
    dof = jnp.stack([jnp.full_like(w, p[1] + 1), jnp.full_like(w, p[1])])
    s, t = student(dof, dof).from_normal(jnp.stack([w, b]))
    return student(p[1], w).to_normal(p[0] * t + s * _student_scale(p, t))


STUDENT = Pair(_student_density, _student_h, _student_inverse)


def _clayton_odds(theta: Array, a: Array, b: Array) -> Array:
    """The term log((u^−θ − 1) v^θ), where u = Φ(a) and v = Φ(b)."""
    return _log_expm1_exp(jnp.log(theta) + log_log_ndtr(a)) + theta * log_ndtr(b)


def _clayton_density(p: Array, a: Array, b: Array) -> Array:
    theta = p[0]
    powers = theta * log_ndtr(b) - (1 + theta) * log_ndtr(a)
    return jnp.log1p(theta) + powers - (2 + 1 / theta) * softplus(_clayton_odds(theta, a, b))


def _clayton_inverse(p: Array, w: Array, b: Array) -> Array:
    odds = _log_expm1_exp(log_log_ndtr(w) - jnp.log1p(1 / p[0]))
    return _score(_log_softplus(odds - p[0] * log_ndtr(b)) - jnp.log(p[0]))


def _clayton_h(p: Array, a: Array, b: Array) -> Array:
    return _score(jnp.log1p(1 / p[0]) + _log_softplus(_clayton_odds(p[0], a, b)))


CLAYTON = Pair(_clayton_density, _clayton_h, _clayton_inverse)


# With x = −log u, y = −log v and A = (x^θ + y^θ)^(1/θ), these use s = log(A/y).
def _gumbel_level(theta: Array, log_s: Array, log_y: Array) -> Array:
    return log_s + jnp.log(jnp.exp(log_y + _log_expm1_exp(log_s) - log_s) + (theta - 1))


def _gumbel_h(p: Array, a: Array, b: Array) -> Array:
    log_y = log_log_ndtr(b)
    log_s = _log_softplus(p[0] * (log_log_ndtr(a) - log_y)) - jnp.log(p[0])
    return _score(_gumbel_level(p[0], log_s, log_y))


def _gumbel_inverse(p: Array, w: Array, b: Array) -> Array:
    theta, level, log_y = p[0], log_log_ndtr(w), log_log_ndtr(b)
    above = jnp.minimum(level - jnp.log(jnp.exp(log_y) + (theta - 1)), _log_softplus(level - log_y))
    guess = jax.lax.stop_gradient(above)
    log_s = increasing_root(lambda t: _gumbel_level(theta, t, log_y) - level, guess)
    return _score(log_y + _log_expm1_exp(log_s + jnp.log(theta)) / theta)


def _gumbel_density(p: Array, a: Array, b: Array) -> Array:
    theta, log_x, log_y = p[0], log_log_ndtr(a), log_log_ndtr(b)
    log_sum = jnp.logaddexp(theta * log_x, theta * log_y) / theta
    powers = (theta - 1) * (log_x + log_y) + (1 - 2 * theta) * log_sum
    total = jnp.exp(log_sum)
    return jnp.exp(log_x) + jnp.exp(log_y) - total + powers + jnp.log(total + (theta - 1))


GUMBEL = Pair(_gumbel_density, _gumbel_h, _gumbel_inverse)


def _frank_parts(theta: Array, a: Array, b: Array) -> tuple[Array, Array, Array]:
    """The logarithms of the h-function and of its complement, up to a common factor, and the sum u
    + v = Φ(a) + Φ(b)."""
    logs = log_ndtr(jnp.stack([a, -a, b]))
    u, rest, v = jnp.exp(logs)
    below = logs[0] - theta * v + jnp.log(special.expm1_ratio(-theta * u))
    return below, logs[1] - theta * u + jnp.log(special.expm1_ratio(-theta * rest)), u + v


def _frank_h(theta: Array, a: Array, b: Array) -> Array:
    below, above, _ = _frank_parts(theta, a, b)
    return special.normal_score(-softplus(above - below), -softplus(below - above))


def _frank_density(theta: Array, a: Array, b: Array) -> Array:
    below, above, total = _frank_parts(theta, a, b)
    return jnp.log(special.expm1_ratio(-theta)) - theta * total - 2 * jnp.logaddexp(below, above)


def _frank_inverse(theta: Array, w: Array, b: Array) -> Array:
    logs = log_ndtr(jnp.stack([w, -w, b, -b]))
    k = logs[:2] - logs[1::-1] + theta * jnp.exp(logs[2:])
    log_q = jnp.log(special.expm1_ratio(-theta)) + k - softplus(k - theta)
    return special.normal_score(*(log_q + jnp.log(special.log1p_ratio(theta * jnp.exp(log_q)))))


def _mirrored(function: Function) -> Function:
    """Extend a function of Frank's copula to a negative θ, by reflecting the second variable."""

    def signed(p: Array, a: Array, b: Array) -> Array:
        sign = jnp.where(p[0] < 0, -1.0, 1.0)
        return function(sign * p[0], a, sign * b)

    return signed


FRANK = Pair(*map(_mirrored, (_frank_density, _frank_h, _frank_inverse)))

FAMILIES = {"gaussian": GAUSSIAN, "student": STUDENT}
FAMILIES |= {"clayton": CLAYTON, "gumbel": GUMBEL, "frank": FRANK}

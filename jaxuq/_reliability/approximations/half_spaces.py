"""The probability of a union or an intersection of half-spaces α·u ≥ β.

Both are integrals over fixed quasi-random points. They keep their relative accuracy in the tails,
allow more planes than dimensions, and have a right first derivative.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuq._core.arrays import AnyArray
from jaxuq._core.gradients import first_order_only
from jaxuq._core.keys import as_key
from jaxuq._inputs.sequences import stream
from jaxuq._numerics.special import LOG_HALF, log1mexp, log_ndtr, normal_score

_SMALLEST_PIVOT = 0.01
"""Planes that depend on the others are blurred by this much, to keep the integrand smooth."""


@functools.lru_cache(maxsize=8)
def _unit_points(d: int, n: int) -> np.ndarray:
    return stream("halton", d, n).points(as_key(0), np.arange(n))


def index_of(log_pf: Array) -> Array:
    """−Φ⁻¹(Pf)."""
    return -normal_score(log_pf, log1mexp(log_pf))


def lower_ends(alpha: Array, beta: Array, valid: Array, own: Array, v: Array) -> Array:
    """Where the lines v + tα enter the region in which plane `own` is exceeded by the most.

    These regions split space among the planes. `v` is `(k, n)`, normal to its plane's α, and `own`
    is `(n,)` or one index.
    """
    own = jnp.atleast_1d(own)
    others = np.arange(len(beta))[:, None]
    lead = alpha @ v + beta[own] - beta[:, None] + 1e-7 * jnp.sign(own - others)
    ends = lead / jnp.maximum(1 - alpha @ alpha[own].T, 1e-12)
    return jnp.where(valid[:, None] & (others != own), ends, -jnp.inf).max(axis=0)


def log_union(alpha: Array, beta: Array, valid: AnyArray, n: int) -> Array:
    """The log probability beyond any `valid` plane, from `n` lines normal to each."""
    from scipy.special import ndtri

    alone = log_ndtr(-beta)
    if len(beta) == 1:
        return alone[0]
    if len(beta) < alpha.shape[1]:
        alpha = alpha @ jnp.linalg.qr(jax.lax.stop_gradient(alpha).T)[0]
    points = ndtri(_unit_points(alpha.shape[1], n))

    def log_share(i: Array) -> Array:
        v = points - alpha[i, :, None] * (alpha[i] @ points)
        ends = jnp.minimum(lower_ends(alpha, beta, valid, i, v), beta[i] + 8 + jnp.abs(beta[i]))
        cut = ends > beta[i]
        kept = jnp.exp(log_ndtr(-jnp.where(cut, ends, beta[i])) - alone[i])
        return jnp.log(jnp.where(cut, kept, 1.0).mean())

    shares = jax.lax.map(log_share, np.arange(len(beta)), batch_size=min(len(beta), 8))
    total = jax.nn.logsumexp(jnp.where(valid, alone + shares, -jnp.inf))
    overlap = jax.nn.logsumexp(jnp.where(valid, alone, -jnp.inf)) - total
    # The sum over lines may pass the probability that the likeliest plane leaves.
    total = jnp.clip(total, jnp.where(valid, alone, -jnp.inf).max() - 1e-9, -1e-300)
    return first_order_only(total, overlap > 1e-4)


def log_series(alpha: Array, beta: Array, valid: AnyArray) -> Array:
    """`log_union` for the planes `(G, P)` of G components. If one fails at the origin, it is the
    probability of safety that must be accurate, and that is an intersection."""
    first = jnp.where(valid[:, 0], beta[:, 0], 37.0)
    return jax.lax.cond(
        first.min() < 0,
        lambda: log1mexp(log_intersection(alpha[:, 0], -first)),
        lambda: log_union(alpha.reshape(beta.size, -1), beta.ravel(), valid.ravel(), 4096),
    )


def log_intersection(alpha: Array, beta: Array, n: int = 2**14) -> Array:
    """The log probability beyond every plane, by Genz's (1992) separation of variables."""
    m = len(beta)
    order = jnp.argsort(-beta)
    alpha, beta = alpha[order], beta[order]
    is_implied = jnp.tril(alpha @ alpha.T > 1 - _SMALLEST_PIVOT**2, -1).any(axis=1)
    beta = jnp.where(is_implied, -37.0, beta)
    log_points = np.log(_unit_points(m, n))

    def condition(carry: Any, i: Array) -> tuple[Any, None]:
        covariance, means, total = carry
        pivot = jnp.sqrt(jnp.maximum(covariance[i, i], _SMALLEST_PIVOT**2))
        log_p = log_ndtr((means[i] - beta[i]) / pivot)
        log_beyond = jnp.maximum(log_p, 1000 * LOG_HALF) + jnp.asarray(log_points)[i]
        column = covariance[i] / pivot
        means += column[:, None] * index_of(log_beyond)
        return (covariance - column[:, None] * column, means, total + log_p), None

    start = alpha @ alpha.T, jnp.zeros((m, n)), jnp.zeros(n)
    total = jax.lax.scan(condition, start, jnp.arange(m))[0][2]
    return first_order_only(jax.nn.logsumexp(total) - np.log(n), jnp.asarray(True))

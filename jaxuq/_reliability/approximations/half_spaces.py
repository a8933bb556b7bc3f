"""The probability of a union or an intersection of half-spaces α·u ≥ β, for system reliability.

Both are integrals over fixed quasi-random points. They keep their relative accuracy in the tails,
allow more planes than dimensions, and have a correct first derivative.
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

LARGEST_INDEX = 37.0
"""The largest β whose Φ(−β) is safely above underflow. It stands for a plane that is out of
reach."""

_SMALLEST_PIVOT = 0.01
"""Planes that are linearly dependent on the others get this conditional standard deviation, which
keeps the integrand smooth."""

_LINES_FOR_POINTS, _LINES_FOR_SYSTEMS, _GENZ_POINTS = 64, 4096, 2**14
"""The sizes of the quasi-random integrals. The design points of one limit state lie apart, so their
planes overlap little and need few lines; the components of a system may overlap much."""

_TIE_BREAK = 1e-7
"""Of two identical planes, the first leads by this distance, so that their region counts once."""

_NEGLIGIBLE_OVERLAP = 1e-4
"""Planes that share less than this part of their probability count as disjoint. Their union is then
a plain sum, which has derivatives of every order."""


@functools.lru_cache(maxsize=8)
def _unit_points(d: int, n: int) -> np.ndarray:
    """The first `n` points of a fixed Halton sequence in the unit cube, as columns `(d, n)`."""
    return stream("halton", d, n).points(as_key(0), np.arange(n))


def index_of(log_pf: Array) -> Array:
    """The generalised reliability index −Φ⁻¹(Pf), from log Pf."""
    return -normal_score(log_pf, log1mexp(log_pf))


def lower_ends(alpha: Array, beta: Array, valid: Array, own: Array, v: Array) -> Array:
    """The positions t, `(n,)`, at which the lines v + tα enter the region of their plane `own`.

    The region of a plane is where α·u − β is larger for it than for any other `valid` plane, so the
    regions partition the space. The points `v`, `(k, n)`, are orthogonal to the α of their plane,
    and `own` is `(n,)` or one index.
    """
    own = jnp.atleast_1d(own)
    others = np.arange(len(beta))[:, None]
    lead = alpha @ v + beta[own] - beta[:, None] + _TIE_BREAK * jnp.sign(own - others)
    ends = lead / jnp.maximum(1 - alpha @ alpha[own].T, 1e-12)
    return jnp.where(valid[:, None] & (others != own), ends, -jnp.inf).max(axis=0)


def _log_union(alpha: Array, beta: Array, valid: AnyArray, n: int) -> Array:
    """The log probability of the union of the `valid` half-spaces, by line sampling with `n` lines
    normal to each plane. `alpha` is `(P, k)`, and `beta` and `valid` are `(P,)`."""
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
    # The union is at least as probable as any one plane, and at most certain.
    total = jnp.clip(total, jnp.where(valid, alone, -jnp.inf).max() - 1e-9, -1e-300)
    return first_order_only(total, overlap > _NEGLIGIBLE_OVERLAP)


def log_system(alpha: Array, beta: Array, valid: AnyArray, origin_fails: Array) -> Array:
    """The log failure probability of a linearised system.

    The system is a series of G groups, each with P design points, at each of which c components
    fail together. Either G or c is 1.

    Args:
        alpha: The unit normals of the tangent planes, `(G, P, c, k)`.
        beta: Their signed distances from the origin, `(G, P, c)` or, if c is 1, `(G, P)`.
        valid: Which of the design points count, `(G, P)`.
        origin_fails: For a single limit state, whether the origin lies in the failure domain.
    """
    n_groups, _, c, k = alpha.shape
    if c > 1:
        each = jax.lax.map(lambda planes: _log_intersection(*planes), (alpha[0], beta[0]))
        return jnp.minimum(jax.nn.logsumexp(jnp.where(valid[0], each, -jnp.inf)), -1e-300)
    alpha, beta = alpha[:, :, 0], beta.reshape(valid.shape)
    if n_groups == 1:
        # If the origin fails, it is the safe regions that lie beyond the planes.
        side = jnp.where(origin_fails, -1.0, 1.0)
        beyond = _log_union(alpha[0], side * beta[0], valid[0], _LINES_FOR_POINTS)
        return jnp.where(origin_fails, log1mexp(beyond), beyond)
    # If a component fails at the origin, it is the probability of survival that must be accurate,
    # and that is an intersection.
    first = jnp.where(valid[:, 0], beta[:, 0], LARGEST_INDEX)
    return jax.lax.cond(
        first.min() < 0,
        lambda: log1mexp(_log_intersection(alpha[:, 0], -first)),
        lambda: _log_union(alpha.reshape(-1, k), beta.ravel(), valid.ravel(), _LINES_FOR_SYSTEMS),
    )


def _log_intersection(alpha: Array, beta: Array) -> Array:
    """The log probability of the intersection of the half-spaces, by Genz's (1992) separation of
    variables. `alpha` is `(c, k)`, and `beta` is `(c,)`."""
    m, n = len(beta), _GENZ_POINTS
    order = jnp.argsort(-beta)
    alpha, beta = alpha[order], beta[order]
    is_implied = jnp.tril(alpha @ alpha.T > 1 - _SMALLEST_PIVOT**2, -1).any(axis=1)
    beta = jnp.where(is_implied, -LARGEST_INDEX, beta)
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

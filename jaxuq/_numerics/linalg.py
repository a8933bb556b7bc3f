"""Dense linear algebra that skips the zeros of triangular matrices, and tolerates padding."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from jaxuq._core.arrays import AnyArray, namespace

_LEAF = 256
"""Matrices up to this size are not split further, since the work saved would be small."""


def invert_lower(lower: Array) -> Array:
    """The inverse of a lower triangular matrix, by recursive blocks."""
    n, h = len(lower), len(lower) // 2
    if n <= _LEAF:
        return solve_triangular(lower, jnp.eye(n), lower=True)
    top, bottom = invert_lower(lower[:h, :h]), invert_lower(lower[h:, h:])
    corner = -solve_triangular(lower[h:, h:], lower[h:, :h] @ top, lower=True)
    return jnp.block([[top, jnp.zeros((h, n - h))], [corner, bottom]])


def lower_gram(lower: Array) -> Array:
    """The product LᵀL for a lower triangular L, by recursive blocks."""
    h = len(lower) // 2
    if len(lower) <= _LEAF:
        return lower.T @ lower
    left, bottom = lower[h:, :h], lower[h:, h:]
    corner = bottom.T @ left
    top = lower_gram(lower[:h, :h]) + left.T @ left
    return jnp.block([[top, corner.T], [corner, lower_gram(bottom)]])


def masked_qr(matrix: AnyArray, used: Any) -> tuple[AnyArray, AnyArray]:
    """The QR factorisation of the `used` columns. Each other column is 0 in Q, and has a row of the
    identity in R."""
    xp = namespace(matrix, used)
    q, r = xp.linalg.qr(xp.concatenate([matrix * used, xp.diag(1.0 - used)]))
    return q[: len(matrix)] * used, r

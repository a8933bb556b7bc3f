"""One-dimensional quadrature against the standard normal density."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuq._numerics.special import log_normal_pdf

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(16)

_TAIL_SHARE = 1e-8
"""An integral is taken as divergent if the two outermost panels hold more than this share of it."""


def normal_rule(breaks: Array) -> tuple[Array, Array]:
    """Sorted nodes and weights for E[f(U)], where U is standard normal and f is smooth between the
    given `breaks`.

    Gauss-Legendre panels reach out to where the density underflows, so the rule also holds for
    polynomials of high degree in a variable with an exponential tail. They are finer within ±4.
    """
    reach = 36 if breaks.dtype == jnp.float64 else 12
    grid = np.union1d(np.arange(-reach, reach + 1.0), np.arange(-4, 4, 0.25))
    edges = jnp.asarray(grid)
    if breaks.size:
        edges = jnp.sort(jnp.concatenate([edges, jnp.clip(breaks, -reach, reach)]))
    half = jnp.diff(edges)[:, None] / 2
    u = (edges[:-1, None] + half * (1 + _NODES)).ravel()
    return u, (half * _WEIGHTS).ravel() * jnp.exp(log_normal_pdf(u))


def expectation(values: Array, weights: Array) -> Array:
    """The sum of weights × values on a `normal_rule`, or infinity if the integral diverges."""
    terms = weights * values
    panel = len(_NODES)
    outer = jnp.abs(terms[:panel]).sum() + jnp.abs(terms[-panel:]).sum()
    total = jnp.abs(terms).sum()
    return jnp.where((outer <= _TAIL_SHARE * total) & jnp.isfinite(total), terms.sum(), jnp.inf)

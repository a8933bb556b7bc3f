"""The tangent planes at the design points, which guide importance and line sampling."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuq._core import checks
from jaxuq._numerics.special import log_ndtr
from jaxuq._reliability.approximations import design_points
from jaxuq._reliability.approximations.design_points import DesignPoints
from jaxuq._reliability.approximations.form import FORM
from jaxuq._reliability.approximations.options import N_STARTS
from jaxuq._reliability.limit_state import LimitState, compiled_if_possible

_TEMPERED_SHARE, _TEMPERATURE = 0.3, 3
"""This share of the sample follows the planes' probabilities to the power 1/3 instead of 1, since
FORM may underrate a region whose boundary is curved."""

_NEAR_ORIGIN = 0.1
"""A design point this near to the origin gives no reliable direction, so its normal is used."""


class Planes(NamedTuple):
    """P planes in standard normal space.

    Attributes:
        alpha: The unit normals, pointing into the failure domain, `(P, k)`.
        beta: The distances from the origin, `(P,)`.
        shares: The share of the sample for each, `(P,)`. A share of 0 marks padding.
    """

    alpha: Array
    beta: Array
    shares: Array


def read_search(search: FORM | None) -> FORM:
    """Check a sampler's `search` option. By default a black box gets all nine starts too, since the
    sampling costs far more than they do."""
    search = FORM(n_starts=N_STARTS) if search is None else search
    checks.instance(search, "search", FORM, "`uq.FORM(...)`")
    return search


def from_distances(alpha: Array, beta: Array, valid: Array) -> Planes:
    """The planes with shares that follow their probabilities Φ(−β), raised for the less likely."""
    logs = jnp.where(valid, log_ndtr(-beta), -jnp.inf)
    plain, tempered = jax.nn.softmax(logs), jax.nn.softmax(logs / _TEMPERATURE)
    return Planes(alpha, beta, (1 - _TEMPERED_SHARE) * plain + _TEMPERED_SHARE * tempered)


@compiled_if_possible
def find_planes(search: FORM, state: LimitState, budget: Any) -> tuple[Planes, Any]:
    """The planes at the design points, and the evaluations and gradients that finding them took.

    A sampler is unbiased whatever guides it, so a search that ends on a kink serves as well.
    """
    origin = design_points.at_origin(state)
    limits = search._limits(state, budget - 1)
    found, spent, _ = design_points.find(state, origin, search._starts(state), limits, strict=False)
    return _planes(found), spent


@jax.jit
def _planes(found: DesignPoints) -> Planes:
    """One plane for each design point. If none was found, one plane through the origin stands
    in."""
    k = found.u.shape[-1]
    alpha, beta = found.alpha[:, :, 0].reshape(-1, k), found.beta[:, :, 0].ravel()
    u = found.u.reshape(-1, k)
    radius = jnp.linalg.norm(u, axis=1)
    # At a corner, the direction of the point itself is better than any one normal.
    outwards = ((found.beta.shape[2] > 1) | (beta > 0)) & (radius > _NEAR_ORIGIN)
    alpha = jnp.where(outwards[:, None], u / radius[:, None], alpha)
    beta = jnp.where(outwards, radius, beta)
    valid = found.valid.ravel() & jnp.isfinite(alpha.sum(axis=1) + beta)
    alpha = jnp.where(valid[:, None], alpha, np.full(k, k**-0.5))
    valid, beta = valid.at[0].set(valid[0] | ~valid.any()), jnp.where(valid, beta, 0.0)
    return from_distances(alpha, beta, valid)

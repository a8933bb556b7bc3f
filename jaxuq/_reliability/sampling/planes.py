"""Design points as guides for a sampler."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuq._core import checks
from jaxuq._numerics.special import log_ndtr
from jaxuq._reliability.approximations import design_points
from jaxuq._reliability.approximations.design_points import Found
from jaxuq._reliability.approximations.form import FORM
from jaxuq._reliability.approximations.options import N_STARTS
from jaxuq._reliability.limit_state import LimitState, compiled_if_possible


class Planes(NamedTuple):
    """Unit normals into failure `(P, k)`, distances `(P,)`, and the share of the sample for each.
    A share of 0 marks padding."""

    alpha: Array
    beta: Array
    shares: Array


def read_search(search: FORM | None) -> FORM:
    """The options of the search. As sampling costs far more, a black box gets every start too."""
    search = FORM(n_starts=N_STARTS) if search is None else search
    checks.instance(search, "search", FORM, "`uq.FORM(...)`")
    return search


def from_distances(alpha: Array, beta: Array, valid: Array) -> Planes:
    """Planes whose shares follow their probabilities, with a floor for the less likely."""
    logs = jnp.where(valid, log_ndtr(-beta), -jnp.inf)
    shares = 0.7 * jax.nn.softmax(logs) + 0.3 * jax.nn.softmax(logs / 3)
    return Planes(alpha, beta, shares)


@compiled_if_possible
def find_planes(search: FORM, state: LimitState, budget: Any) -> tuple[Planes, Any]:
    """The planes at the design points, and what finding them cost.

    A sampler is unbiased whatever guides it, so a search that ends on a kink serves as well.
    """
    origin = design_points.at_origin(state)
    limits = search._limits(state, budget - 1)
    found, spent, _ = design_points.find(state, origin, search._starts(state), limits, strict=False)
    return _planes(found), spent


@jax.jit
def _planes(found: Found) -> Planes:
    k = found.u.shape[-1]
    alpha, beta = found.alpha[:, :, 0].reshape(-1, k), found.beta[:, :, 0].ravel()
    u = found.u.reshape(-1, k)
    radius = jnp.linalg.norm(u, axis=1)
    # At a corner, the direction of the point itself is better than any one normal.
    outwards = ((found.beta.shape[2] > 1) | (beta > 0)) & (radius > 0.1)
    alpha = jnp.where(outwards[:, None], u / radius[:, None], alpha)
    beta = jnp.where(outwards, radius, beta)
    valid = found.valid.ravel() & jnp.isfinite(alpha.sum(axis=1) + beta)
    alpha = jnp.where(valid[:, None], alpha, np.full(k, k**-0.5))
    valid, beta = valid.at[0].set(valid[0] | ~valid.any()), jnp.where(valid, beta, 0.0)
    return from_distances(alpha, beta, valid)

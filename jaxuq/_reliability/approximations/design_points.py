"""Design points, their tangent planes, and the derivatives of both."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuq._core.arrays import AnyArray
from jaxuq._core.result import Status, first_status
from jaxuq._reliability.approximations.search import Goal, Limits, Searches, search, unit
from jaxuq._reliability.limit_state import LimitState

_MOST_POINTS, _MOST_POINTS_IN_A_SYSTEM = 8, 4
"""The design points that are kept for one limit state, and for each component of a system. The cost
of the union of their half-spaces grows with the square of their number."""

_NEGLIGIBLE = 4.0
"""A component whose search runs this far beyond the nearest design point adds nothing to Pf."""

_NEAR_SURFACE = 0.2
"""A search that ends within this distance of failure is good enough to guide a sampler."""

_NEARER = 0.01
"""A failure or NaN that a search saw refutes a design point if it is nearer to the origin by this
much, both relatively and absolutely. Less may be the error of the search."""


class DesignPoints(NamedTuple):
    """The P best end points of each group's searches, nearest first, on the leading axes `(G, P)`.

    An entry that is not `valid` repeats the first, so that computing with it gives no NaN.

    Attributes:
        u: The point in standard normal space, `(k,)`.
        alpha: The unit normals of the components, pointing into the failure domain, `(c, k)`.
        beta: The signed distances from the origin to their tangent planes, `(c,)`.
        lengths: The lengths of their gradients, `(c,)`.
        multipliers: The Lagrange multipliers λ, for which u = Σ λ α, `(c,)`.
        components: The indices of the components, `(c,)`.
        residual: The violation of the optimality conditions, as a distance.
        valid: Whether it is a design point, and distinct from the others.
    """

    u: Array
    alpha: Array
    beta: Array
    lengths: Array
    multipliers: Array
    components: Array
    residual: Array
    valid: Array


class SearchResult(NamedTuple):
    """The design points, the evaluations and gradients that they took, and a status code."""

    found: DesignPoints
    spent: Array
    code: Array


def at_origin(state: LimitState) -> AnyArray:
    """The model's output, `(*out,)`, at the origin of standard normal space."""
    return state._outputs(jnp.zeros((state.dimension, 1)))[0]


def best_searches(
    searches: Searches, goal: Goal, valid: Array, rank: Array, most: int
) -> DesignPoints:
    """The end points of the `most` searches of lowest `rank` in each group, the `valid` ones
    first."""
    order = jnp.argsort(jnp.where(valid, rank, jnp.inf), axis=1)[:, :most]
    valid = jnp.take_along_axis(valid, order, 1)
    order = jnp.where(valid, order, order[:, :1])
    best = jax.tree.map(lambda field: jax.vmap(lambda rows, i: rows[i])(field, order), searches)
    u, normals, lengths = best.u, best.normals, best.lengths
    signs = goal.signs[:, None, None]
    beta = signs * (best.values / lengths - (normals * u[:, :, None]).sum(axis=-1))
    components = jnp.broadcast_to(goal.components[:, None], beta.shape)
    alpha, multipliers = -signs[..., None] * normals, signs * best.multipliers
    return DesignPoints(u, alpha, beta, lengths, multipliers, components, best.residual, valid)


def find(
    state: LimitState, origin: AnyArray, starts: AnyArray, limits: Limits, *, strict: bool = True
) -> SearchResult:
    """Find the design points of each component, or the joint ones of a parallel system.

    `origin` is the output at the origin, and `starts` is `(S, k)`. Unless `strict`, any point that
    ended on the limit state is accepted, such as one at a kink.
    """
    m = math.prod(origin.shape)
    if state._parallel and m > 1:
        goal = Goal(np.arange(m)[None], np.ones(1))
    else:  # Where the origin fails, the nearest safe point is sought.
        goal = Goal(np.arange(m)[:, None], jnp.where(origin.ravel() < 0, -1.0, 1.0))
    starts = jnp.broadcast_to(starts, (len(goal.components), *starts.shape[-2:]))
    searches, spent = search(state, goal, starts, limits)
    found, code = _select_points(searches, goal, origin, limits.tolerance if strict else None)
    return SearchResult(found, spent + np.array([1, 0]), code)


@jax.jit
def _select_points(
    searches: Searches, goal: Goal, origin: Array, tolerance: Any
) -> tuple[DesignPoints, Array]:
    """The distinct design points, and a status code. The searches have failed if a component that
    matters has no design point, or if they saw a failure or a NaN nearer than that point."""
    radius = jnp.linalg.norm(searches.u, axis=-1)
    if tolerance is None:
        ended = (searches.values / searches.lengths < _NEAR_SURFACE).all(axis=-1)
    else:
        ended = searches.residual <= tolerance
    most = _MOST_POINTS if goal.components.size == 1 else _MOST_POINTS_IN_A_SYSTEM
    found = best_searches(searches, goal, ended & ~searches.merged, radius, most)
    # In a system, a component that fails at the origin keeps only its nearest design point.
    later = (np.arange(found.valid.shape[1]) > 0) & (len(radius) > 1)
    only_first = (goal.signs[:, None] < 0) & later
    found = found._replace(valid=found.valid & ~only_first)

    has_one = found.valid[:, 0]
    own = jnp.where(has_one, jnp.linalg.norm(found.u[:, 0], axis=-1), jnp.inf)
    governing = jnp.where(has_one, own * (goal.signs > 0), jnp.inf).min()
    reach = jnp.minimum(own, governing + _NEGLIGIBLE) * (1 - _NEARER) - _NEARER
    ran_off = (radius.max(axis=1) > reach) & (goal.signs > 0)
    lost = ~(has_one | ran_off) | (searches.nearest.min(axis=1) < reach)
    invalid = jnp.isnan(origin).any() | (searches.nearest_nan.min(axis=1) < reach)
    code = first_status((invalid, Status.NOT_FINITE), (lost, Status.NO_DESIGN_POINT))
    # A group without a design point borrows another's, which keeps NaN out of the derivatives.
    source = jnp.where(has_one, np.arange(len(own)), own.argmin())
    return jax.tree.map(lambda field: field[source], found)._replace(valid=found.valid), code


def tangent_planes(state: LimitState, u: Array, components: Array) -> tuple[Array, Array, Array]:
    """The unit normals `(c, k)`, the distances from the origin `(c,)` and the gradient lengths
    `(c,)` of the components, linearised at the point `u`."""
    values, slopes = state._linearised(u, components)
    normals, lengths = unit(slopes)
    return -normals, values / lengths - normals @ u, lengths


def solution_tangent(
    state: LimitState, conditions: Any, unknowns: Array, given: Any, tangent: Any
) -> Array:
    """The change of the root `unknowns` of `conditions(unknowns, given)` for the change `tangent`
    of `given`, by the implicit function theorem."""
    change = state.model.jvp_of(lambda given: conditions(unknowns, given), (given,), (tangent,))[1]
    jacobian = state.model.jacobian_of(conditions, tall=True)(unknowns, given)
    return -jnp.linalg.solve(jacobian, change)


@jax.custom_jvp
def _solution(state: LimitState, point: DesignPoints) -> tuple[Array, ...]:
    """The coordinates, multipliers, normals and distances of one design point. Its derivative rule
    makes them follow `state`."""
    return point.u, point.multipliers, point.alpha, point.beta


@_solution.defjvp
def _(primals: tuple[LimitState, DesignPoints], tangents: Any) -> Any:
    (state, point), tangent = primals, tangents[0]
    u, multipliers, alpha, beta = _solution(state, point)
    k, joint, components = len(u), len(multipliers) > 1, point.components

    def conditions(unknowns: Array, state: LimitState) -> Array:
        """The residuals of the Karush-Kuhn-Tucker conditions."""
        u, multipliers = unknowns[:k], unknowns[k:]
        values, slopes = state._linearised(u, components)
        slack = jnp.where(joint & (point.multipliers == 0), multipliers, values / point.lengths)
        return jnp.concatenate([u + multipliers / point.lengths @ slopes, slack])

    def planes(state: LimitState, u: Array) -> tuple[Array, Array, Array]:
        return tangent_planes(state, u, components)

    jvp = state.model.jvp_of
    moved = solution_tangent(state, conditions, jnp.concatenate([u, multipliers]), state, tangent)
    (_, _, lengths), (d_alpha, d_beta, _) = jvp(planes, (state, u), (tangent, moved[:k]))
    if not joint:  # A distance is stationary in its end point, so this needs no Hessian.
        d_beta = jvp(lambda s: s._components(u)[components], (state,), (tangent,))[1] / lengths
    return (u, multipliers, alpha, beta), (moved[:k], moved[k:], d_alpha, d_beta)


def differentiable(state: LimitState, found: DesignPoints) -> DesignPoints:
    """The design points `found`, with implicit derivatives of any order in `state`."""
    each = jax.vmap(jax.vmap(_solution, (None, 0)), (None, 0))
    u, _, alpha, beta = each(state, found)
    return found._replace(u=u, alpha=alpha, beta=beta)

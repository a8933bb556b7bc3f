"""Design points, their tangent planes, and the derivatives of both."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuq._core.arrays import AnyArray
from jaxuq._core.result import Status, first_status
from jaxuq._reliability.approximations.search import Goal, Lanes, Limits, search, unit
from jaxuq._reliability.limit_state import LimitState

_MOST_POINTS, _MOST_POINTS_IN_A_SYSTEM = 8, 4
_NEGLIGIBLE = 4.0
"""A component whose search runs this far beyond the nearest design point adds nothing to Pf."""


class Found(NamedTuple):
    """The P best ends of each group's searches, nearest first, on the leading axes `(G, P)`.
    One that is not `valid` repeats the first, so that all can be computed with.

    Attributes:
        u: The point, `(k,)`.
        alpha: The unit normals that point into failure, `(c, k)`.
        beta: The signed distances from the origin to the tangent planes, `(c,)`.
        lengths: Those of the gradients, `(c,)`.
        multipliers: The λ with u = Σ λ α, `(c,)`.
        components: Which they are, `(c,)`.
        residual: The distance from optimality.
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


class Outcome(NamedTuple):
    """What the searches found, their evaluations and gradients, and a status code."""

    found: Found
    spent: Array
    code: Array


def at_origin(state: LimitState) -> AnyArray:
    """The model's output, `(*out,)`, at the origin of normal space."""
    return state._outputs(jnp.zeros((state.dimension, 1)))[0]


def best_lanes(lanes: Lanes, goal: Goal, valid: Array, rank: Array, most: int) -> Found:
    """The `valid` lanes of lowest `rank`."""
    order = jnp.argsort(jnp.where(valid, rank, jnp.inf), axis=1)[:, :most]
    valid = jnp.take_along_axis(valid, order, 1)
    order = jnp.where(valid, order, order[:, :1])
    kept = (lanes.u, lanes.normals, lanes.values, lanes.lengths, lanes.multipliers, lanes.residual)
    u, normals, values, lengths, multipliers, residual = (
        jax.vmap(lambda rows, index: rows[index])(field, order) for field in kept
    )
    signs = goal.signs[:, None, None]
    beta = signs * (values / lengths - (normals * u[:, :, None]).sum(axis=-1))
    components = jnp.broadcast_to(goal.components[:, None], beta.shape)
    alpha = -signs[..., None] * normals
    return Found(u, alpha, beta, lengths, signs * multipliers, components, residual, valid)


def find(
    state: LimitState, origin: AnyArray, starts: AnyArray, limits: Limits, *, strict: bool = True
) -> Outcome:
    """The design points of each component, or the joint ones of a parallel system.

    Unless `strict`, any point that ended on the limit state will do, as at a kink.
    """
    m = math.prod(origin.shape)
    if state._parallel and m > 1:
        goal = Goal(np.arange(m)[None], np.ones(1))
    else:  # Where the origin fails, the nearest safe point is sought.
        goal = Goal(np.arange(m)[:, None], jnp.where(origin.ravel() < 0, -1.0, 1.0))
    starts = jnp.broadcast_to(starts, (len(goal.components), *starts.shape[-2:]))
    lanes, spent = search(state, goal, starts, limits)
    found, code = _judge(lanes, goal, origin, limits.tolerance if strict else None)
    return Outcome(found, spent + np.array([1, 0]), code)


@jax.jit
def _judge(lanes: Lanes, goal: Goal, origin: Array, tolerance: Any) -> tuple[Found, Array]:
    radius = jnp.linalg.norm(lanes.u, axis=-1)
    if tolerance is None:
        ended = (lanes.values / lanes.lengths < 0.2).all(axis=-1)
    else:
        ended = lanes.residual <= tolerance
    most = _MOST_POINTS if goal.components.size == 1 else _MOST_POINTS_IN_A_SYSTEM
    found = best_lanes(lanes, goal, ended & ~lanes.merged, radius, most)
    # A component that fails at the origin has no half-space of failure but its nearest.
    later = (np.arange(found.valid.shape[1]) > 0) & (len(radius) > 1)
    only_first = (goal.signs[:, None] < 0) & later
    found = found._replace(valid=found.valid & ~only_first)

    has_one = found.valid[:, 0]
    own = jnp.where(has_one, jnp.linalg.norm(found.u[:, 0], axis=-1), jnp.inf)
    governing = jnp.where(has_one, own * (goal.signs > 0), jnp.inf).min()
    reach = jnp.minimum(own, governing + _NEGLIGIBLE) * 0.99 - 0.01
    ran_off = (radius.max(axis=1) > reach) & (goal.signs > 0)
    lost = ~(has_one | ran_off) | (lanes.nearest.min(axis=1) < reach)
    invalid = lanes.nearest_nan.min(axis=1) < reach
    code = first_status(
        (jnp.isnan(origin), Status.NOT_FINITE),
        (invalid, Status.NOT_FINITE),
        (lost, Status.NO_DESIGN_POINT),
    )
    # A group without a design point borrows another's, which keeps NaN out of the derivatives.
    source = jnp.where(has_one, np.arange(len(own)), own.argmin())
    return jax.tree.map(lambda field: field[source], found)._replace(valid=found.valid), code


def tangent_planes(state: LimitState, u: Array, components: Array) -> tuple[Array, Array, Array]:
    """The `alpha`, `beta` and `lengths` of `Found` at the point `u`."""
    values, slopes = state._linearised(u, components)
    normals, lengths = unit(slopes)
    return -normals, values / lengths - normals @ u, lengths


def solution_tangent(
    state: LimitState, conditions: Any, unknowns: Array, given: Any, moves: Any
) -> Array:
    """How the root `unknowns` of `conditions(unknowns, given)` follows the `moves` of `given`."""
    pushed = state.model.jvp_of(lambda given: conditions(unknowns, given), (given,), (moves,))[1]
    return -jnp.linalg.solve(
        state.model.jacobian_of(conditions, tall=True)(unknowns, given), pushed
    )


@jax.custom_jvp
def _solution(state: LimitState, one: Found) -> tuple[Array, ...]:
    return one.u, one.multipliers, one.alpha, one.beta


@_solution.defjvp
def _(primals: tuple[LimitState, Found], tangents: Any) -> Any:
    (state, one), moves = primals, tangents[0]
    u, multipliers, alpha, beta = _solution(state, one)
    k, joint = len(u), len(multipliers) > 1

    def conditions(unknowns: Array, state: LimitState) -> Array:
        """Karush, Kuhn and Tucker's."""
        u, multipliers = unknowns[:k], unknowns[k:]
        values, slopes = state._linearised(u, one.components)
        slack = jnp.where(joint & (one.multipliers == 0), multipliers, values / one.lengths)
        return jnp.concatenate([u + multipliers / one.lengths @ slopes, slack])

    def planes(state: LimitState, u: Array) -> tuple[Array, Array, Array]:
        return tangent_planes(state, u, one.components)

    moved = solution_tangent(state, conditions, jnp.concatenate([u, multipliers]), state, moves)
    (_, _, lengths), (d_alpha, d_beta, _) = state.model.jvp_of(
        planes, (state, u), (moves, moved[:k])
    )
    if not joint:  # A distance is stationary in its end point, so this needs no Hessian.
        d_beta = (
            state.model.jvp_of(lambda s: s._components(u)[one.components], (state,), (moves,))[1]
            / lengths
        )
    return (u, multipliers, alpha, beta), (moved[:k], moved[k:], d_alpha, d_beta)


def differentiable(state: LimitState, found: Found) -> Found:
    """`found`, whose points and planes follow `state` implicitly, to any order."""
    each = jax.vmap(jax.vmap(_solution, (None, 0)), (None, 0))
    u, _, alpha, beta = each(state, found)
    return found._replace(u=u, alpha=alpha, beta=beta)

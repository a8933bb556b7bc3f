"""Searches for design points, many at a time.

Each lane is a sequential quadratic programme (Nocedal & Wright 2006, chapter 18) with a damped
BFGS matrix. Its first step is that of Hasofer, Lind, Rackwitz and Fiessler; later ones learn the
curvature, and backtrack on an augmented Lagrangian. The limit state enters only through unit
normals and distances, so its scale is immaterial.

A lane follows c components: one, or all those of a parallel system. G groups of S lanes each
follow the same components from different starts.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuq._core import flow
from jaxuq._core.arrays import AnyArray
from jaxuq._reliability.limit_state import LimitState

FARTHEST = 40.0
"""Φ(−β) underflows before this."""

_LONGEST_STEP, _SHORTEST_SHARE = 4.0, 1e-4
_SAME_POINT = 0.3
_PENALTY = 3.0
_MOST_MATRIX_ENTRIES = 3e7
"""Beyond this the curvature is not learnt, as its matrices would fill the memory."""


class Goal(NamedTuple):
    """What to search for.

    Attributes:
        components: Those of each group, `(G, c)`.
        signs: The factor on them, `(G,)`.
        radius: None, for the nearest point where they are all at most 0. Otherwise the search is
            for their lowest value on the sphere of this radius, `(G,)`.
    """

    components: AnyArray
    signs: AnyArray
    radius: AnyArray = None


class Limits(NamedTuple):
    """When to stop, and the step of a black box's differences."""

    tolerance: Any
    max_iterations: Any
    step: Any
    max_evaluations: Any


class Lanes(NamedTuple):
    """The searches, on the leading axes `(G, S)`.

    Attributes:
        u: The point, `(k,)`.
        values: The signed components there, `(c,)`.
        normals: Their unit gradients, `(c, k)`.
        lengths: The lengths of their gradients, `(c,)`.
        multipliers: Of the constraints, `(c,)`.
        move: The next step in full, `(k,)`.
        share: How much of it to try.
        inverse: The inverse BFGS matrix, `(k, k)`.
        residual: The distance from optimality, in normal space.
        running: Whether it goes on.
        merged: Whether it met a search that was further ahead.
        nearest: The least radius at which it saw all its components at most 0.
        nearest_nan: The least radius at which it saw a NaN.
    """

    u: Array
    values: Array
    normals: Array
    lengths: Array
    multipliers: Array
    move: Array
    share: Array
    inverse: Any
    residual: Array
    running: Array
    merged: Array
    nearest: Array
    nearest_nan: Array


def unit(vectors: Array) -> tuple[Array, Array]:
    """The directions and the lengths of vectors on the last axis, whose squares may underflow."""
    size = jax.lax.stop_gradient(jnp.abs(vectors).max(axis=-1, keepdims=True))
    scaled = vectors / size
    length = jnp.sqrt(_dot(scaled, scaled))[..., None]
    return scaled / length, (length * size)[..., 0]


def _dot(a: Array, b: Array) -> Array:
    return (a * b).sum(axis=-1)


def _programme(u: Array, values: Array, lengths: Array, radius: Any) -> tuple[Array, Array]:
    """The objective and the constraints of a lane."""
    if radius is None:
        return _dot(u, u) / 2, values / lengths
    return radius * values[0] / lengths[0], ((_dot(u, u) - radius**2) / (2 * radius))[None]


def _gradients(u: Array, normals: Array, radius: Any) -> tuple[Array, Array]:
    """The gradients of `_programme`."""
    return (u, normals) if radius is None else (radius * normals[0], u[None] / radius)


def _lagrangian_slope(u: Array, normals: Array, multipliers: Array, radius: Any) -> Array:
    objective, constraints = _gradients(u, normals, radius)
    return objective + (multipliers[:, None] * constraints).sum(axis=0)


def _multipliers(matrix: Array, target: Array, guess: Array) -> Array:
    """The λ ≥ 0 that minimises λᵀMλ/2 − λᵀtarget."""
    if len(target) == 1:
        return jnp.maximum(target / matrix[0], 0.0)

    def relax(i: Array, weights: Array) -> Array:
        j = i % len(target)
        moved = weights[j] + (target[j] - matrix[j] @ weights) / matrix[j, j]
        return weights.at[j].set(jnp.maximum(moved, 0.0))

    return jax.lax.fori_loop(0, 200 * len(target), relax, guess)


def _improves(lane: Lanes, u: Array, values: Array, radius: Any, tolerance: Array) -> Array:
    """Whether the trial point `u` lowers the merit function, up to what the tolerance resolves."""

    def merit(u: Array, values: Array) -> Array:
        objective, constraints = _programme(u, values, lane.lengths, radius)
        pressure = jnp.maximum(lane.multipliers + _PENALTY * constraints, 0.0)
        return objective + _dot(pressure, pressure) / (2 * _PENALTY)

    slack = jnp.maximum(4 * tolerance**2, 1e-10)
    better = merit(u, values) <= merit(lane.u, lane.values) + slack
    return jnp.isfinite(values).all() & (better | jnp.isinf(lane.residual))


def _learn(lane: Lanes, u: Array, normals: Array, radius: Any) -> Array:
    """The inverse matrix after the step to `u`, with Powell's damping."""
    before = _lagrangian_slope(lane.u, lane.normals, lane.multipliers, radius)
    s, expected = u - lane.u, -lane.share * before
    y = _lagrangian_slope(u, normals, lane.multipliers, radius) - before
    found, assumed = _dot(s, y), _dot(s, expected)
    y += jnp.where(found < 0.2 * assumed, 1 - 0.8 * assumed / (assumed - found), 0) * (expected - y)
    rho, turned = 1 / _dot(s, y), _dot(lane.inverse, y)
    a = rho * ((1 + rho * _dot(y, turned)) / 2 * s - turned)
    # Far from the limit state the multipliers say nothing of the curvature at the solution.
    useful = (_dot(lane.move, lane.move) < _LONGEST_STEP**2) & (assumed > 0)
    return jnp.where(useful, lane.inverse + s[:, None] * a + a[:, None] * s, lane.inverse)


def _advance(lane: Lanes, u: Array, values: Array, slopes: Array, radius: Any) -> Lanes:
    """The lane at the accepted point `u`, with its next step."""
    normals, lengths = unit(slopes)
    inverse = None if lane.inverse is None else _learn(lane, u, normals, radius)
    objective, rows = _gradients(u, normals, radius)
    constraints = _programme(u, values, lengths, radius)[1]
    both = jnp.concatenate([objective[None], rows])
    turned = both if inverse is None else _dot(both[:, None], inverse)
    products = _dot(rows[:, None], turned)
    multipliers = _multipliers(products[:, 1:], constraints - products[:, 0], lane.multipliers)
    move = -turned[0] - (multipliers[:, None] * turned[1:]).sum(axis=0)
    slope = _lagrangian_slope(u, normals, multipliers, radius)
    gaps = jnp.where(multipliers > 0, jnp.abs(constraints), constraints)
    return lane._replace(
        u=u,
        values=values,
        normals=normals,
        lengths=lengths,
        multipliers=multipliers,
        move=move,
        share=jnp.minimum(1.0, _LONGEST_STEP / jnp.sqrt(_dot(move, move))),
        inverse=inverse,
        residual=jnp.maximum(jnp.sqrt(_dot(slope, slope)), gaps.max()),
    )


def _update(
    lane: Lanes, u: Array, values: Array, slopes: Array, accept: Array, radius: Any, tolerance: Any
) -> Lanes:
    """The lane after its trial of `u`."""
    ahead = _advance(lane, u, values, slopes, radius)
    accept &= jnp.isfinite(ahead.residual)
    back = lane._replace(share=lane.share * 0.4)
    new = jax.tree.map(lambda a, b: jnp.where(accept, a, b), ahead, back)
    size, tried = jnp.sqrt(_dot(u, u)), lane.running
    reach = jnp.minimum(1.0, _LONGEST_STEP / jnp.sqrt(_dot(new.move, new.move)))
    going = (new.residual > tolerance) & jnp.isfinite(new.residual) & (size < FARTHEST)
    return new._replace(
        running=tried & going & (new.share > _SHORTEST_SHARE * reach),
        nearest=jnp.minimum(lane.nearest, jnp.where(tried & (values <= 0).all(), size, jnp.inf)),
        nearest_nan=jnp.minimum(
            lane.nearest_nan, jnp.where(tried & jnp.isnan(values).any(), size, jnp.inf)
        ),
    )


def _each(function: Any, *axes: Any) -> Any:
    """`function` for every lane. An argument is given per "lane", per "group", or None for all."""
    inner = jax.vmap(function, tuple(0 if a == "lane" else None for a in axes))
    return jax.vmap(inner, tuple(None if a is None else 0 for a in axes))


@jax.jit
def _accepted(lanes: Lanes, u: Array, values: Array, radius: Any, tolerance: Any) -> Array:
    improves = _each(_improves, "lane", "lane", "lane", "group", None)
    return lanes.running & improves(lanes, u, values, radius, tolerance)


@jax.jit
def _updated(lanes: Lanes, trial: tuple[Array, ...], radius: Any, tolerance: Any) -> Lanes:
    lanes = _each(_update, *["lane"] * 5, "group", None)(lanes, *trial, radius, tolerance)
    gaps = lanes.u[:, :, None] - lanes.u[:, None]
    own, other = lanes.residual[:, :, None], lanes.residual[:, None]
    behind = (own > other) | ((own == other) & np.tri(own.shape[1], k=-1, dtype=bool))
    alive = ~lanes.merged & (lanes.running | (lanes.residual <= tolerance))
    merged = ((_dot(gaps, gaps) < _SAME_POINT**2) & behind & alive[:, None]).any(axis=2)
    return lanes._replace(merged=lanes.merged | merged, running=lanes.running & ~merged)


def _try(state: LimitState, goal: Goal, lanes: Lanes, limits: Limits) -> tuple[Any, Any]:
    """The trial points, their values and gradients, and whether they are accepted; and the
    evaluations and gradients that this took."""
    u = lanes.u + lanes.share[..., None] * lanes.move
    signs = goal.signs[:, None, None]
    if state.traceable:
        values, slopes = _each(state._linearised, "lane", "group")(u, goal.components)
        accept = _accepted(lanes, u, signs * values, goal.radius, limits.tolerance)
        cost = jnp.stack([lanes.running.sum(), accept.sum() * values.shape[2]])
        return (u, signs * values, signs[..., None] * slopes, accept), cost

    # The groups share their starts, and one run gives all the components.
    rows, shared = np.unique(
        np.asarray(u).reshape(-1, state.dimension), axis=0, return_inverse=True
    )
    shared, components = shared.reshape(u.shape[:2]), np.asarray(goal.components)[:, None]
    tried = np.isin(np.arange(len(rows)), shared[np.asarray(lanes.running)])
    y = state._outputs(rows.T, tried)
    values = signs * y.reshape(len(y), -1)[shared[..., None], components]
    accept = _accepted(lanes, u, values, goal.radius, limits.tolerance)
    wanted = np.isin(np.arange(len(rows)), shared[np.asarray(accept)])
    every = np.ones((len(rows), y[0].size, state.dimension))
    if wanted.any():
        every[wanted] = state._gradients(rows[wanted], y[wanted], limits.step)
    cost = wanted.sum() * np.array(state.gradient_cost) + [tried.sum(), 0]
    return (u, values, signs[..., None] * every[shared[..., None], components], accept), cost


def search(state: LimitState, goal: Goal, starts: AnyArray, limits: Limits) -> tuple[Lanes, Array]:
    """The searches from `starts`, `(G, S, k)`; and the evaluations and gradients that they took."""
    (n_groups, n_starts, k), c = starts.shape, goal.components.shape[1]

    def filled(value: Any, *shape: int) -> Any:
        return np.full((n_groups, n_starts, *shape), value)

    learns = n_groups * n_starts * k**2 <= _MOST_MATRIX_ENTRIES
    lanes = Lanes(
        u=starts,
        values=filled(np.nan, c),
        normals=filled(0.0, c, k),
        lengths=filled(1.0, c),
        multipliers=filled(0.0, c),
        move=filled(0.0, k),
        share=filled(1.0),
        inverse=jnp.broadcast_to(jnp.eye(k), (n_groups, n_starts, k, k)) if learns else None,
        residual=filled(np.inf),
        running=filled(True),
        merged=filled(False),
        nearest=filled(np.inf),
        nearest_nan=filled(np.inf),
    )
    price = 1 + state.gradient_cost[0]

    def goes_on(carry: tuple[Any, Lanes, Array]) -> Array:
        iteration, lanes, spent = carry
        affordable = spent[0] + lanes.running.sum() * price <= limits.max_evaluations
        return lanes.running.any() & (iteration < limits.max_iterations) & affordable

    def step(carry: tuple[Any, Lanes, Array]) -> tuple[Any, Lanes, Array]:
        iteration, lanes, spent = carry
        trial, cost = _try(state, goal, lanes, limits)
        return iteration + 1, _updated(lanes, trial, goal.radius, limits.tolerance), spent + cost

    return flow.while_loop(goes_on, step, (0, lanes, np.zeros(2, int)))[1:]

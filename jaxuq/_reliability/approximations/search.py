"""Searches for design points, many at a time.

Each search is sequential quadratic programming (Nocedal & Wright 2006, chapter 18) with a damped
BFGS matrix. Its first step is the HL-RF step of Hasofer, Lind, Rackwitz and Fiessler. Later steps
use the estimated curvature, and backtrack on an augmented Lagrangian. The limit state enters only
through unit normals and distances, so its scale does not matter.

A search follows c components: one, or all those of a parallel system. There are G groups of S
searches, and those of a group follow the same components from different starts.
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
"""A search stops at this distance from the origin, since Φ(−β) underflows before it."""

_LONGEST_STEP = 4.0
"""The longest step in standard normal space. Where the limit state is nearly flat, a full HL-RF
step would leap far into the tails."""

_BACKTRACKING, _SHORTEST_STEP = 0.4, 1e-4
"""A rejected step is shortened by the first factor. A search gives up when the step falls to the
second share of its first length, as it does at a kink or in noise."""

_SAME_POINT = 0.3
"""Searches that come this close are heading for one design point, so only the better one goes
on."""

_PENALTY = 3.0
"""The penalty of the augmented Lagrangian. The constraints are distances in standard normal space,
so one value suits limit states of any scale."""

_DAMPING = 0.2
"""Powell's (1978) bound on the curvature of a step, as a share of the predicted one. It keeps the
BFGS matrix positive definite."""

_SWEEPS = 200
"""The Gauss-Seidel sweeps for the multipliers of a parallel system, which converge slowly if its
components are nearly parallel."""

_MOST_MATRIX_ENTRIES = 3e7
"""Beyond this many entries the BFGS matrices would fill the memory, so every step is an HL-RF
step."""


class Goal(NamedTuple):
    """The optimisation problem that each group of searches solves.

    Attributes:
        components: The indices of the components that each group follows, `(G, c)`.
        signs: The factor, 1 or −1, on each group's components, `(G,)`.
        radius: None for FORM, which seeks the nearest point where the signed components are all at
            most 0. For inverse FORM, the radii `(G,)` of the spheres on which their lowest value is
            sought.
    """

    components: AnyArray
    signs: AnyArray
    radius: AnyArray = None


class Limits(NamedTuple):
    """The settings of a search.

    Attributes:
        tolerance: The residual at which a search has converged.
        max_iterations: The most trial points of one search.
        step: The step of finite differences, for a model without a gradient.
        max_evaluations: The most model evaluations of all searches together.
    """

    tolerance: Any
    max_iterations: Any
    step: Any
    max_evaluations: Any


class Searches(NamedTuple):
    """The state of the searches. Every field has the leading axes `(G, S)`.

    Attributes:
        u: The current point, `(k,)`.
        values: The signed components there, `(c,)`.
        normals: Their unit gradients, `(c, k)`.
        lengths: The lengths of their gradients, `(c,)`.
        multipliers: The Lagrange multipliers of the constraints, `(c,)`.
        direction: The next step at its full length, `(k,)`.
        step_size: The share of that step to try.
        inverse_hessian: The BFGS approximation for the Lagrangian, `(k, k)`; None without BFGS.
        residual: The violation of the optimality conditions, as a distance in standard normal
            space.
        running: Whether the search goes on.
        merged: Whether it stopped because it met a search with a smaller residual.
        nearest: The least radius at which it saw all its components at most 0.
        nearest_nan: The least radius at which it saw a NaN.
    """

    u: Array
    values: Array
    normals: Array
    lengths: Array
    multipliers: Array
    direction: Array
    step_size: Array
    inverse_hessian: Any
    residual: Array
    running: Array
    merged: Array
    nearest: Array
    nearest_nan: Array


def unit(vectors: Array) -> tuple[Array, Array]:
    """The directions and the lengths of the vectors on the last axis. They are scaled first, since
    their squares may underflow."""
    size = jax.lax.stop_gradient(jnp.abs(vectors).max(axis=-1, keepdims=True))
    scaled = vectors / size
    length = jnp.sqrt(_dot(scaled, scaled))[..., None]
    return scaled / length, (length * size)[..., 0]


def _dot(a: Array, b: Array) -> Array:
    return (a * b).sum(axis=-1)


def _problem_values(u: Array, values: Array, lengths: Array, radius: Any) -> tuple[Array, Array]:
    """The objective and the constraints (at most 0) of one search: |u|²/2 and the components for
    FORM, or the component and the sphere for inverse FORM."""
    if radius is None:
        return _dot(u, u) / 2, values / lengths
    return radius * values[0] / lengths[0], ((_dot(u, u) - radius**2) / (2 * radius))[None]


def _problem_gradients(u: Array, normals: Array, radius: Any) -> tuple[Array, Array]:
    """The gradients of the objective, `(k,)`, and of the constraints, `(c, k)`."""
    return (u, normals) if radius is None else (radius * normals[0], u[None] / radius)


def _lagrangian_slope(u: Array, normals: Array, multipliers: Array, radius: Any) -> Array:
    """The gradient of the Lagrangian, `(k,)`."""
    objective, constraints = _problem_gradients(u, normals, radius)
    return objective + (multipliers[:, None] * constraints).sum(axis=0)


def _multipliers(matrix: Array, target: Array, guess: Array) -> Array:
    """The λ ≥ 0 that minimises λᵀMλ/2 − λᵀtarget, by projected Gauss-Seidel iteration. This is the
    dual of the quadratic subproblem."""
    if len(target) == 1:
        return jnp.maximum(target / matrix[0], 0.0)

    def relax(i: Array, weights: Array) -> Array:
        j = i % len(target)
        moved = weights[j] + (target[j] - matrix[j] @ weights) / matrix[j, j]
        return weights.at[j].set(jnp.maximum(moved, 0.0))

    return jax.lax.fori_loop(0, _SWEEPS * len(target), relax, guess)


def _improves(current: Searches, u: Array, values: Array, radius: Any, tolerance: Array) -> Array:
    """Whether the trial point `u` lowers the merit function, up to what the tolerance resolves."""

    def merit(u: Array, values: Array) -> Array:
        objective, constraints = _problem_values(u, values, current.lengths, radius)
        shifted = jnp.maximum(current.multipliers + _PENALTY * constraints, 0.0)
        return objective + _dot(shifted, shifted) / (2 * _PENALTY)

    # The merit function is quadratic at the solution, so it resolves about the tolerance squared.
    slack = jnp.maximum(4 * tolerance**2, 1e-10)
    better = merit(u, values) <= merit(current.u, current.values) + slack
    return jnp.isfinite(values).all() & (better | jnp.isinf(current.residual))


def _bfgs_update(current: Searches, u: Array, normals: Array, radius: Any) -> Array:
    """The inverse Hessian after the step to `u`, by the BFGS formula with Powell's damping."""
    before = _lagrangian_slope(current.u, current.normals, current.multipliers, radius)
    s, expected = u - current.u, -current.step_size * before
    y = _lagrangian_slope(u, normals, current.multipliers, radius) - before
    found, assumed = _dot(s, y), _dot(s, expected)
    damping = 1 - (1 - _DAMPING) * assumed / (assumed - found)
    y += jnp.where(found < _DAMPING * assumed, damping, 0) * (expected - y)
    old = current.inverse_hessian
    rho, scaled = 1 / _dot(s, y), _dot(old, y)
    a = rho * ((1 + rho * _dot(y, scaled)) / 2 * s - scaled)
    # Far from the limit state, the multipliers do not reflect the curvature at the solution.
    useful = (_dot(current.direction, current.direction) < _LONGEST_STEP**2) & (assumed > 0)
    return jnp.where(useful, old + s[:, None] * a + a[:, None] * s, old)


def _first_step_size(direction: Array) -> Array:
    """The share of a new step to try first: all of it, unless that exceeds the longest step."""
    return jnp.minimum(1.0, _LONGEST_STEP / jnp.sqrt(_dot(direction, direction)))


def _advance(current: Searches, u: Array, values: Array, slopes: Array, radius: Any) -> Searches:
    """The search at the accepted point `u`, with the step that solves its quadratic subproblem."""
    normals, lengths = unit(slopes)
    inverse = None if current.inverse_hessian is None else _bfgs_update(current, u, normals, radius)
    objective, rows = _problem_gradients(u, normals, radius)
    constraints = _problem_values(u, values, lengths, radius)[1]
    both = jnp.concatenate([objective[None], rows])
    scaled = both if inverse is None else _dot(both[:, None], inverse)
    products = _dot(rows[:, None], scaled)
    multipliers = _multipliers(products[:, 1:], constraints - products[:, 0], current.multipliers)
    direction = -scaled[0] - (multipliers[:, None] * scaled[1:]).sum(axis=0)
    slope = _lagrangian_slope(u, normals, multipliers, radius)
    gaps = jnp.where(multipliers > 0, jnp.abs(constraints), constraints)
    return current._replace(
        u=u,
        values=values,
        normals=normals,
        lengths=lengths,
        multipliers=multipliers,
        direction=direction,
        step_size=_first_step_size(direction),
        inverse_hessian=inverse,
        residual=jnp.maximum(jnp.sqrt(_dot(slope, slope)), gaps.max()),
    )


def _update(current: Searches, trial: tuple[Array, ...], radius: Any, tolerance: Any) -> Searches:
    """One search after its trial: advanced if that is accepted, and otherwise backtracked."""
    u, values, slopes, accept = trial
    ahead = _advance(current, u, values, slopes, radius)
    accept &= jnp.isfinite(ahead.residual)
    back = current._replace(step_size=current.step_size * _BACKTRACKING)
    new = jax.tree.map(lambda a, b: jnp.where(accept, a, b), ahead, back)
    size, tried = jnp.sqrt(_dot(u, u)), current.running
    saw_nan = tried & jnp.isnan(values).any()
    going = (new.residual > tolerance) & jnp.isfinite(new.residual) & (size < FARTHEST)
    return new._replace(
        running=tried & going & (new.step_size > _SHORTEST_STEP * _first_step_size(new.direction)),
        nearest=jnp.minimum(current.nearest, jnp.where(tried & (values <= 0).all(), size, jnp.inf)),
        nearest_nan=jnp.minimum(current.nearest_nan, jnp.where(saw_nan, size, jnp.inf)),
    )


def _map_searches(function: Any, *axes: Any) -> Any:
    """Vectorise a function of one search over all. Each of `axes` says whether that argument is
    given per "search", per "group", or once for all (None)."""
    inner = jax.vmap(function, tuple(0 if a == "search" else None for a in axes))
    return jax.vmap(inner, tuple(None if a is None else 0 for a in axes))


@jax.jit
def _accepted(searches: Searches, u: Array, values: Array, radius: Any, tolerance: Any) -> Array:
    """Whether each running search accepts its trial point, `(G, S)`."""
    improves = _map_searches(_improves, "search", "search", "search", "group", None)
    return searches.running & improves(searches, u, values, radius, tolerance)


@jax.jit
def _updated(searches: Searches, trial: tuple[Array, ...], radius: Any, tolerance: Any) -> Searches:
    """All searches after their trials. Of two that have met, the one that is behind stops."""
    update = _map_searches(_update, "search", "search", "group", None)
    searches = update(searches, trial, radius, tolerance)
    gaps = searches.u[:, :, None] - searches.u[:, None]
    own, other = searches.residual[:, :, None], searches.residual[:, None]
    behind = (own > other) | ((own == other) & np.tri(own.shape[1], k=-1, dtype=bool))
    alive = ~searches.merged & (searches.running | (searches.residual <= tolerance))
    merged = ((_dot(gaps, gaps) < _SAME_POINT**2) & behind & alive[:, None]).any(axis=2)
    return searches._replace(merged=searches.merged | merged, running=searches.running & ~merged)


def _evaluate_trials(
    state: LimitState, goal: Goal, searches: Searches, limits: Limits
) -> tuple[Any, Any]:
    """Evaluate the next trial points. This returns the points, their values, their gradients and
    whether they are accepted; and the evaluations and gradients that this took."""
    u = searches.u + searches.step_size[..., None] * searches.direction
    signs = goal.signs[:, None, None]
    if state.traceable:
        values, slopes = _map_searches(state._linearised, "search", "group")(u, goal.components)
        accept = _accepted(searches, u, signs * values, goal.radius, limits.tolerance)
        cost = jnp.stack([searches.running.sum(), accept.sum() * values.shape[2]])
        return (u, signs * values, signs[..., None] * slopes, accept), cost

    # A black box runs only the distinct points that are needed: the groups have the same starts,
    # and one run gives all the components. Gradients are taken only at accepted points.
    rows, shared = np.unique(np.asarray(u).reshape(-1, u.shape[-1]), axis=0, return_inverse=True)
    shared, components = shared.reshape(u.shape[:2]), np.asarray(goal.components)[:, None]
    tried = np.isin(np.arange(len(rows)), shared[np.asarray(searches.running)])
    y = state._outputs(rows.T, tried)
    values = signs * y.reshape(len(y), -1)[shared[..., None], components]
    accept = _accepted(searches, u, values, goal.radius, limits.tolerance)
    wanted = np.isin(np.arange(len(rows)), shared[np.asarray(accept)])
    every = np.ones((len(rows), y[0].size, state.dimension))
    if wanted.any():
        every[wanted] = state._gradients(rows[wanted], y[wanted], limits.step)
    cost = wanted.sum() * np.array(state.gradient_cost) + [tried.sum(), 0]
    return (u, values, signs[..., None] * every[shared[..., None], components], accept), cost


def search(
    state: LimitState, goal: Goal, starts: AnyArray, limits: Limits
) -> tuple[Searches, Array]:
    """Run searches from `starts`, `(G, S, k)`. This returns their final state, and the evaluations
    and gradients that they took, `(2,)`."""
    (n_groups, n_starts, k), c = starts.shape, goal.components.shape[1]

    def filled(value: Any, *shape: int) -> Any:
        return np.full((n_groups, n_starts, *shape), value)

    uses_bfgs = n_groups * n_starts * k**2 <= _MOST_MATRIX_ENTRIES
    searches = Searches(
        u=starts,
        values=filled(np.nan, c),
        normals=filled(0.0, c, k),
        lengths=filled(1.0, c),
        multipliers=filled(0.0, c),
        direction=filled(0.0, k),
        step_size=filled(1.0),
        inverse_hessian=jnp.broadcast_to(jnp.eye(k), (*starts.shape, k)) if uses_bfgs else None,
        residual=filled(np.inf),
        running=filled(True),
        merged=filled(False),
        nearest=filled(np.inf),
        nearest_nan=filled(np.inf),
    )
    trial_cost = 1 + state.gradient_cost[0]

    def goes_on(carry: tuple[Any, Searches, Array]) -> Array:
        iteration, searches, spent = carry
        affordable = spent[0] + searches.running.sum() * trial_cost <= limits.max_evaluations
        return searches.running.any() & (iteration < limits.max_iterations) & affordable

    def step(carry: tuple[Any, Searches, Array]) -> tuple[Any, Searches, Array]:
        iteration, searches, spent = carry
        trial, cost = _evaluate_trials(state, goal, searches, limits)
        return iteration + 1, _updated(searches, trial, goal.radius, limits.tolerance), spent + cost

    return flow.while_loop(goes_on, step, (0, searches, np.zeros(2, int)))[1:]

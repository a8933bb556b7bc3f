"""Inverse FORM: the value that the limit state falls below with a given reliability index."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuq._core import checks, flow
from jaxuq._core.arrays import AnyArray, ArrayLike, as_floats, namespace
from jaxuq._core.display import Summary
from jaxuq._core.errors import InvalidValueError
from jaxuq._core.result import Result, Status, first_status
from jaxuq._inputs.inputs import Inputs
from jaxuq._reliability.approximations import design_points
from jaxuq._reliability.approximations.estimate import importance_factors
from jaxuq._reliability.approximations.form import FORM
from jaxuq._reliability.approximations.search import Goal, Lanes, Limits, search
from jaxuq._reliability.limit_state import LimitState, as_limit_state, compiled_if_possible


class PerformanceMeasure(Result):
    """The result of `inverse_form`. If a search fails, every number is NaN.

    Attributes:
        names: The inputs.
        beta: The index that was asked for, `(*out,)`.
        margin: The value for which `g - margin` has that index, `(*out,)`: the first-order
            Φ(−β) quantile of g. It is positive where g is more reliable than asked.
        design_point: Where g takes that value, `(*out, d)`.
        importance_factors: As in `DesignPointEstimate`, `(*out, d)`.
        residual: How far the searches ended from optimality, in normal space.
    """

    names: tuple[str, ...] = eqx.field(static=True)
    beta: Array
    margin: Array
    design_point: Array
    importance_factors: Array
    residual: Array

    def _summary(self) -> Summary:
        columns = (
            np.moveaxis(np.asarray(a), -1, 0) for a in (self.design_point, self.importance_factors)
        )
        return Summary(
            "Performance measure by inverse FORM",
            {"beta": self.beta, "margin": self.margin} | self._evidence(),
            ("input", "design point", "importance"),
            list(zip(self.names, *columns, strict=True)) if self.converged else [],
        )


def inverse_form(
    g: Callable[..., Any], inputs: Inputs, method: FORM | None = None, *, beta: ArrayLike
) -> PerformanceMeasure:
    """The lowest value of each component of `g` on the sphere of radius `beta` in normal space
    (Tu, Choi & Park 1999); or the highest, for a negative `beta`.

    For a JAX model it is pure, and differentiable to any order in `beta`, the laws and whatever
    `g` closes over.

    Args:
        g: A function of one point, a surrogate or a `BlackBox`.
        inputs: The law of the point.
        method: A `FORM`, for the options of the search.
        beta: One index, or one for each component. It must not be 0.

    Examples:
        >>> inputs = uq.Inputs({"R": uq.Normal(30, 3), "S": uq.Normal(10, 4)})
        >>> print(f"{uq.inverse_form(lambda x: x[0] - x[1], inputs, beta=3.0).margin:.3f}")
        5.000
    """
    method = FORM() if method is None else method
    checks.instance(method, "method", FORM, "`uq.FORM(...)`")
    state, beta = as_limit_state(g, inputs, "series"), as_floats(beta, "beta")
    size = namespace(beta).abs(beta)
    message = "`beta` must lie between -37 and 37, and not be 0; got {}."
    beta = checks.require(beta, (size > 0) & (size <= 37), message)
    state._require_known("Inverse FORM on", beta, cure="Use a surrogate.")
    return _inverse(method, state, beta)._warned()


def lowest(
    state: LimitState, beta: AnyArray, starts: AnyArray, limits: Limits
) -> tuple[tuple[Array, ...], Array, Array]:
    """For the indices `(m,)` and starts `(m, S, k)`: each component's point, normal, margin,
    gradient length and residual; the evaluations and gradients spent; and a status code."""
    goal = Goal(np.arange(len(beta))[:, None], jnp.sign(beta), jnp.abs(beta))
    lanes, spent = search(state, goal, starts, limits)
    *best, code = _judge(lanes, goal, limits.tolerance)
    return tuple(best), spent, code


@jax.jit
def _judge(lanes: Lanes, goal: Goal, tolerance: Array) -> tuple[Array, ...]:
    size, radius = jnp.linalg.norm(lanes.u, axis=-1), goal.radius[:, None]
    # The search ends just off the sphere, which a linear term makes up for.
    values = lanes.values[..., 0] - lanes.lengths[..., 0] * (radius - size)
    ended = lanes.residual <= tolerance
    found = design_points.best_lanes(lanes, goal, ended, values, 1)
    best, length = jnp.where(ended, values, jnp.inf).min(axis=1), found.lengths[:, 0, 0]
    lower = (size <= radius) & (lanes.values[..., 0] < (best - 0.01 * length)[:, None])
    code = first_status(
        (lanes.nearest_nan <= 1.001 * radius, Status.NOT_FINITE),
        (~found.valid | lower, Status.NO_DESIGN_POINT),
    )
    return found.u[:, 0], found.alpha[:, 0, 0], goal.signs * best, length, found.residual, code


@jax.custom_jvp
def _solution(state: LimitState, beta: Array, component: Array, known: Any) -> tuple[Array, ...]:
    return known


@_solution.defjvp
def _(primals: Any, tangents: Any) -> Any:
    state, beta, component, _ = primals
    u, alpha, margin = _solution(*primals)

    def normal(u: Array, state: LimitState) -> tuple[Array, Array]:
        alpha, _, lengths = design_points.tangent_planes(state, u, component[None])
        return alpha[0], lengths[0]

    def conditions(u: Array, given: tuple[LimitState, Array]) -> Array:
        return u - given[1] * normal(u, given[0])[0]

    moved = design_points.solution_tangent(state, conditions, u, (state, beta), tuple(tangents[:2]))
    (_, length), (d_alpha, _) = state.model.jvp_of(normal, (u, state), (moved, tangents[0]))
    d_margin = state.model.jvp_of(lambda s: s._components(u)[component], (state,), (tangents[0],))[
        1
    ]
    return (u, alpha, margin), (moved, d_alpha, d_margin - length * tangents[1])


@compiled_if_possible
def _inverse(method: FORM, state: LimitState, beta: Array) -> PerformanceMeasure:
    fixed, method = flow.frozen((state, method))
    shape = design_points.at_origin(fixed).shape
    if beta.shape not in ((), shape):
        raise InvalidValueError(
            f"`beta` must be one number or have shape {shape}; got {beta.shape}."
        )
    beta, m = jnp.broadcast_to(beta, shape).ravel(), math.prod(shape)
    target, starts = flow.frozen(beta), method._starts(fixed)
    scale = jnp.ones(m) if method.starts is not None else jnp.abs(target) / 3
    best, spent, code = lowest(fixed, target, scale[:, None, None] * starts, method._limits(fixed))
    known = best[:3]
    if state.traceable:
        known = jax.vmap(_solution, (None, 0, 0, 0))(state, beta, jnp.arange(m), known)
    spent = spent + np.array([not state.traceable, 0])
    return _report(state._without_model(), beta.reshape(shape), known, best[4], spent, code)


@jax.jit
def _report(
    state: LimitState, beta: Array, known: Any, residual: Array, spent: Array, code: Array
) -> PerformanceMeasure:
    u, alpha, margin = known
    spoilt = jnp.where(code == int(Status.CONVERGED), 1.0, jnp.nan)
    factors = jax.vmap(importance_factors, (None, 0, 0))(
        state.inputs, *map(state._insert_constants, (u, alpha))
    )
    return PerformanceMeasure(
        _code=code,
        n_evaluations=spent[0],
        n_gradients=spent[1],
        names=state.inputs.names,
        beta=beta,
        margin=margin.reshape(beta.shape) * spoilt,
        design_point=state._physical(u.T).reshape(*beta.shape, -1) * spoilt,
        importance_factors=factors.reshape(*beta.shape, -1) * spoilt,
        residual=residual.max(),
    )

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
from jaxuq._core.arrays import ArrayLike, as_floats, namespace
from jaxuq._core.display import Summary
from jaxuq._core.errors import InvalidValueError
from jaxuq._core.result import Result, Status, first_status
from jaxuq._inputs.inputs import Inputs
from jaxuq._reliability.approximations import design_points
from jaxuq._reliability.approximations.estimate import importance_factors, nan_unless_converged
from jaxuq._reliability.approximations.form import FORM
from jaxuq._reliability.approximations.half_spaces import LARGEST_INDEX
from jaxuq._reliability.approximations.options import START_RADIUS
from jaxuq._reliability.approximations.search import Goal, Searches, search
from jaxuq._reliability.limit_state import LimitState, as_limit_state, compiled_if_possible

_LOWER = 0.01
"""A point inside the sphere refutes the solution if its value is lower by this many gradient
lengths. Less may be the error of the search."""

_ON_SPHERE = 1.001
"""A NaN within this multiple of the radius spoils the result, since a search ends just off the
sphere."""


class PerformanceMeasure(Result):
    """The result of `inverse_form`. If a search fails, every number is NaN.

    Attributes:
        names: The names of the inputs.
        beta: The target reliability index, `(*out,)`.
        margin: The value for which `g - margin` has that index, `(*out,)`: the first-order
            Φ(−β) quantile of g. It is positive where g is more reliable than asked.
        design_point: The point at which g takes that value, `(*out, d)`.
        importance_factors: Each input's share in the variance of the linearised limit state there,
            `(*out, d)`, as in `DesignPointEstimate`.
        residual: How far the searches ended from optimality, in standard normal space.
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
    """Inverse FORM, or the performance measure approach (Tu, Choi & Park 1999).

    It finds the lowest value of each component of `g` on the sphere of radius `beta` in standard
    normal space, or the highest for a negative `beta`. For a JAX model it is a pure function, and
    differentiable to any order in `beta`, the inputs' parameters and whatever `g` closes over.

    Args:
        g: The limit state: a function of one point, a surrogate or a `BlackBox`.
        inputs: The joint distribution of the inputs.
        method: A `FORM`, for the options of the search.
        beta: One reliability index, or one for each component. It must not be 0.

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
    beta = checks.require(beta, (size > 0) & (size <= LARGEST_INDEX), message)
    state._require_known("Inverse FORM on", beta, cure="Use a surrogate.")
    return _inverse(method, state, beta)._warned()


@jax.jit
def _select_points(searches: Searches, goal: Goal, tolerance: Array) -> tuple[Any, ...]:
    """For each component, the best point with its unit normal and margin; then the residuals, and a
    status code. A search has failed if it ended inside the sphere at a clearly lower value."""
    size, radius = jnp.linalg.norm(searches.u, axis=-1), goal.radius[:, None]
    # The search ends just off the sphere, which a linear term makes up for.
    values = searches.values[..., 0] - searches.lengths[..., 0] * (radius - size)
    ended = searches.residual <= tolerance
    found = design_points.best_searches(searches, goal, ended, values, 1)
    best, length = jnp.where(ended, values, jnp.inf).min(axis=1), found.lengths[:, 0, 0]
    lower = (size <= radius) & (searches.values[..., 0] < (best - _LOWER * length)[:, None])
    code = first_status(
        (searches.nearest_nan <= _ON_SPHERE * radius, Status.NOT_FINITE),
        (~found.valid | lower, Status.NO_DESIGN_POINT),
    )
    return (found.u[:, 0], found.alpha[:, 0, 0], goal.signs * best), found.residual, code


@jax.custom_jvp
def _solution(state: LimitState, beta: Array, component: Array, solution: Any) -> tuple[Array, ...]:
    """One component's point, unit normal and margin. Its derivative rule makes them follow `state`
    and `beta`, by the implicit function theorem on u = β α(u)."""
    return solution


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
    jvp = state.model.jvp_of
    (_, length), (d_alpha, _) = jvp(normal, (u, state), (moved, tangents[0]))
    d_margin = jvp(lambda s: s._components(u)[component], (state,), (tangents[0],))[1]
    return (u, alpha, margin), (moved, d_alpha, d_margin - length * tangents[1])


@compiled_if_possible
def _inverse(method: FORM, state: LimitState, beta: Array) -> PerformanceMeasure:
    """Run inverse FORM, as one compiled program if the model is traceable."""
    fixed, method = flow.frozen((state, method))
    shape = design_points.at_origin(fixed).shape
    if beta.shape not in ((), shape):
        raise InvalidValueError(
            f"`beta` must be one number or have shape {shape}; got {beta.shape}."
        )
    beta, m = jnp.broadcast_to(beta, shape).ravel(), math.prod(shape)
    target, starts = flow.frozen(beta), method._starts(fixed)
    scale = jnp.ones(m) if method.starts is not None else jnp.abs(target) / START_RADIUS
    goal = Goal(np.arange(m)[:, None], jnp.sign(target), jnp.abs(target))
    limits = method._limits(fixed)
    searches, spent = search(fixed, goal, scale[:, None, None] * starts, limits)
    solution, residual, code = _select_points(searches, goal, limits.tolerance)
    if state.traceable:
        solution = jax.vmap(_solution, (None, 0, 0, 0))(state, beta, jnp.arange(m), solution)
    else:  # The run at the origin gave only the output's shape, for which JAX needs no run.
        spent = spent + np.array([1, 0])
    return _report(state._without_model(), beta.reshape(shape), solution, residual, spent, code)


@jax.jit
def _report(
    state: LimitState, beta: Array, solution: Any, residual: Array, spent: Array, code: Array
) -> PerformanceMeasure:
    """The result for these solutions, which is NaN unless `code` says that they converged."""
    u, alpha, margin = solution
    nan_if_failed = nan_unless_converged(code)
    at_point = map(state._insert_constants, (u, alpha))
    factors = jax.vmap(importance_factors, (None, 0, 0))(state.inputs, *at_point)
    return PerformanceMeasure(
        _code=code,
        n_evaluations=spent[0],
        n_gradients=spent[1],
        names=state.inputs.names,
        beta=beta,
        margin=margin.reshape(beta.shape) * nan_if_failed,
        design_point=state._physical(u.T).reshape(*beta.shape, -1) * nan_if_failed,
        importance_factors=factors.reshape(*beta.shape, -1) * nan_if_failed,
        residual=residual.max(),
    )

"""The first-order reliability method."""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from jaxuq._core import flow
from jaxuq._core.arrays import is_traced
from jaxuq._core.errors import GradientError
from jaxuq._core.gradients import first_order_only, refuse_gradient, without_derivative
from jaxuq._core.keys import Key
from jaxuq._inputs.marginals.discrete import Constant
from jaxuq._reliability.approximations import design_points, estimate, half_spaces
from jaxuq._reliability.approximations.design_points import DesignPoints, SearchResult
from jaxuq._reliability.approximations.estimate import DesignPointEstimate
from jaxuq._reliability.approximations.options import SearchOptions
from jaxuq._reliability.limit_state import LimitState, compiled_if_possible


class FORM(SearchOptions):
    """The first-order reliability method (Hasofer & Lind 1974).

    It replaces the limit state by its tangent planes at the design points, which are the nearest
    points of failure in standard normal space. Each search for one starts with an HL-RF step, and
    goes on by sequential quadratic programming.

    For a JAX model it is a pure function, and differentiable to any order. Only the first
    derivative exists where planes overlap, as in a system; the second is then NaN. A `BlackBox`
    allows a first derivative in the parameters of the random inputs, for one component and one
    start.

    Args:
        n_starts: The number of searches: one from near the inputs' medians, and the others from
            around them. The default is 9, or 1 for a `BlackBox`.
        starts: Your own starting points instead, `(n, d)`, in the inputs' units.
        tolerance: The distance from optimality, in standard normal space, at which a search ends.
            The error of β is about its square. The default is 1e-6, or 2e-3 for a `BlackBox`.
        max_iterations: The most trial points of a search.
        step: The step of the forward differences in standard normal space, for a `BlackBox` without
            `gradient`. The default, 0.02, suits outputs of six digits or more. If the model has a
            `resolution`, the differences are central, and it sets the default step and tolerance.

    Examples:
        >>> def beta(mean):
        ...     inputs = uq.Inputs({"R": uq.Normal(mean, 3), "S": uq.Normal(10, 4)})
        ...     return uq.failure_probability(lambda x: x[0] - x[1], inputs, uq.FORM()).beta
        >>> print(f"{beta(25.0):.4f} {jax.grad(beta)(25.0):.4f}")
        3.0000 0.2000
    """

    __init__ = SearchOptions.__init__

    def estimate(self, limit_state: LimitState, key: Key) -> DesignPointEstimate:
        """Search for the design points, and linearise there. The key is not used."""
        return _form(self, limit_state)


def locate(options: SearchOptions, state: LimitState) -> tuple[SearchResult, tuple[int, ...]]:
    """Find the design points and attach their derivatives. This also returns the shape of the
    model's output."""
    fixed, options = flow.frozen((state, options))
    origin = design_points.at_origin(fixed)
    outcome = design_points.find(fixed, origin, options._starts(fixed), options._limits(fixed))
    found = outcome.found
    if state.traceable:
        found = design_points.differentiable(state, found)
    elif is_traced(state.inputs):
        found = _with_input_derivatives(state, fixed, found)
    return outcome._replace(found=found), origin.shape


def _with_input_derivatives(
    state: LimitState, fixed: LimitState, found: DesignPoints
) -> DesignPoints:
    """The design point of a black box, with the first derivative of β in the inputs' parameters.
    That is α times the change of the standard normal coordinates of the fixed physical design
    point, so it takes no model runs."""
    if found.beta.size > 1:
        raise GradientError(
            "FORM on a BlackBox has a derivative only for one component and one start. "
            "Differentiate through a surrogate instead."
        )
    u = state._drop_constants(state.inputs.to_normal(fixed._physical(found.u[0].T)))
    shift = (found.alpha * (u - jax.lax.stop_gradient(u))).sum()
    constants = [m for m in state.inputs.marginals if isinstance(m, Constant)]
    shift = refuse_gradient(
        first_order_only(shift, jnp.asarray(True)),
        constants,
        "FORM on a BlackBox has no derivative in a constant input, which it never varies.",
    )
    point, alpha = without_derivative(found.u, shift), without_derivative(found.alpha, shift)
    return found._replace(u=point, alpha=alpha, beta=found.beta + shift)


def report(
    name: str,
    state: LimitState,
    outcome: SearchResult,
    shape: tuple[int, ...],
    log_pf: Array,
    beta: Array,
) -> DesignPointEstimate:
    """The result for the design points of `outcome`, with this probability and reliability
    index."""
    found, spent, code = outcome
    (n_groups, n_points, c), d = found.beta.shape, len(state.inputs)
    nan_if_failed = estimate.nan_unless_converged(code)
    usable = jnp.where(found.valid, nan_if_failed, jnp.nan)
    x = state._physical(found.u.reshape(-1, state.dimension).T).reshape(n_groups, n_points, d)
    distances = jnp.abs(found.beta[..., 0]) if c == 1 else jnp.linalg.norm(found.u, axis=-1)
    order = jnp.argsort(jnp.where(found.valid, distances, jnp.inf).ravel())

    def by_component(values: Array) -> Array:
        """The values `(G, c or 1, d)` as `(*out, d)`."""
        values = jnp.broadcast_to(values * usable[:, :1, None], (n_groups, c, d))
        return values.reshape(*shape, d)

    u, alpha = state._insert_constants(found.u[:, 0]), state._insert_constants(found.alpha[:, 0])
    factors = jax.vmap(jax.vmap(estimate.importance_factors, (None, None, 0)), (None, 0, 0))
    component_beta = jnp.where(found.valid[:, :1], found.beta[:, 0], jnp.inf) * nan_if_failed
    return estimate.first_order_estimate(
        code,
        spent,
        method=name,
        pf=jnp.exp(log_pf) * nan_if_failed,
        beta=beta * nan_if_failed,
        names=state.inputs.names,
        design_point=by_component(x[:, :1]),
        alpha=by_component(alpha),
        importance_factors=by_component(factors(state.inputs, u, alpha)),
        component_beta=component_beta.reshape(shape),
        residual=found.residual[:, 0].max(),
        _points=(x * usable[..., None]).reshape(-1, d)[order],
        _distances=(distances * usable).ravel()[order],
    )


@compiled_if_possible
def _form(method: FORM, state: LimitState) -> DesignPointEstimate:
    """Run FORM, as one compiled program if the model is traceable."""
    outcome, shape = locate(method, state)
    return _first_order(shape, state._without_model(), outcome)


@functools.partial(jax.jit, static_argnums=0)
def _first_order(
    shape: tuple[int, ...], state: LimitState, outcome: SearchResult
) -> DesignPointEstimate:
    """FORM's result, from the tangent planes at the design points."""
    found = outcome.found
    log_pf = half_spaces.log_system(found.alpha, found.beta, found.valid, found.beta[0, 0, 0] < 0)
    single = found.beta[:, 0].size == 1
    beta = found.beta[0, 0, 0] if single else half_spaces.index_of(log_pf)
    return report("FORM", state, outcome, shape, log_pf, beta)

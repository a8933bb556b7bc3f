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
from jaxuq._core.result import Status
from jaxuq._inputs.marginals.discrete import Constant
from jaxuq._numerics.special import log1mexp
from jaxuq._reliability.approximations import design_points, half_spaces
from jaxuq._reliability.approximations.design_points import Found, Outcome
from jaxuq._reliability.approximations.estimate import DesignPointEstimate, importance_factors
from jaxuq._reliability.approximations.options import SearchOptions
from jaxuq._reliability.limit_state import LimitState, compiled_if_possible
from jaxuq._reliability.method import ReliabilityMethod


class FORM(SearchOptions, ReliabilityMethod):
    """The limit state replaced by its tangent planes at the design points: the nearest points of
    failure in normal space (Hasofer & Lind 1974).

    For a JAX model it is pure, and differentiable to any order. Only the first derivative exists
    where planes overlap, as in a system; the second is then NaN. A `BlackBox` allows a first
    derivative in the laws of the random inputs, for one component and one start.

    Args:
        n_starts: Searches for design points: one from near the inputs' medians, and the others
            from around them. The default is 9, or 1 for a `BlackBox`.
        starts: Your own starts instead, `(n, d)`, in the inputs' units.
        tolerance: The distance from optimality at which a search ends, in normal space. The
            error of β is about its square. The default is 1e-6, or 2e-3 for a `BlackBox`.
        max_iterations: The most trial points of a search.
        step: Of the forward differences in normal space, for a `BlackBox` without `gradient`. The
            default, 0.02, suits six digits or more. With a `resolution` they are central, and it
            sets both defaults.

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


def locate(options: SearchOptions, state: LimitState) -> tuple[Outcome, tuple[int, ...]]:
    """The design points, with derivatives; and the shape of the limit state's output."""
    fixed, options = flow.frozen((state, options))
    origin = design_points.at_origin(fixed)
    outcome = design_points.find(fixed, origin, options._starts(fixed), options._limits(fixed))
    if state.traceable:
        found = design_points.differentiable(state, outcome.found)
    elif is_traced(state.inputs):
        found = _following_the_laws(state, fixed, outcome.found)
    else:
        found = outcome.found
    return outcome._replace(found=found), origin.shape


def _following_the_laws(state: LimitState, fixed: LimitState, found: Found) -> Found:
    """To first order, β follows the normal coordinates of a fixed physical point."""
    if found.beta.size > 1:
        raise GradientError(
            "FORM on a BlackBox has a derivative only for one component and one start. "
            "Differentiate through a surrogate instead."
        )
    u = state._drop_constants(state.inputs.to_normal(fixed._physical(found.u[0].T)))
    shift = (found.alpha * (u - jax.lax.stop_gradient(u))).sum()
    constants = [law for law in state.inputs.marginals if isinstance(law, Constant)]
    shift = refuse_gradient(
        first_order_only(shift, jnp.asarray(True)),
        constants,
        "FORM on a BlackBox has no derivative in a constant input, which it never varies.",
    )
    moved = (without_derivative(field, shift) for field in (found.u, found.alpha))
    return found._replace(u=next(moved), alpha=next(moved), beta=found.beta + shift)


def log_probability(found: Found, beta: Array, valid: Array) -> Array:
    """log Pf, if the planes of `found` were at the distances `beta`."""
    n_groups, _, c, _ = found.alpha.shape
    if c > 1:
        each = jax.lax.map(
            lambda one: half_spaces.log_intersection(*one), (found.alpha[0], beta[0])
        )
        return jnp.minimum(jax.nn.logsumexp(jnp.where(valid[0], each, -jnp.inf)), -1e-300)
    alpha, beta = found.alpha[:, :, 0], beta.reshape(valid.shape)
    if n_groups > 1:
        return half_spaces.log_series(alpha, beta, valid)
    # If the origin fails, it is the safe regions that lie beyond the planes.
    side = jnp.where(found.beta[0, 0, 0] < 0, -1.0, 1.0)
    beyond = half_spaces.log_union(alpha[0], side * beta[0], valid[0], 64)
    return jnp.where(side < 0, log1mexp(beyond), beyond)


def report(
    name: str,
    state: LimitState,
    outcome: Outcome,
    shape: tuple[int, ...],
    log_pf: Array,
    beta: Array,
) -> DesignPointEstimate:
    """The estimate with this probability and index."""
    found, spent, code = outcome
    (n_groups, n_points, c), d = found.beta.shape, len(state.inputs)
    spoilt = jnp.where(code == int(Status.CONVERGED), 1.0, jnp.nan)
    usable = jnp.where(found.valid, spoilt, jnp.nan)
    x = state._physical(found.u.reshape(-1, state.dimension).T).reshape(n_groups, n_points, d)
    distances = jnp.abs(found.beta[..., 0]) if c == 1 else jnp.linalg.norm(found.u, axis=-1)
    order = jnp.argsort(jnp.where(found.valid, distances, jnp.inf).ravel())

    def by_component(values: Array) -> Array:
        """From `(G, c or 1, d)`."""
        values = jnp.broadcast_to(values * usable[:, :1, None], (n_groups, c, d))
        return values.reshape(*shape, d)

    u, alpha = state._insert_constants(found.u[:, 0]), state._insert_constants(found.alpha[:, 0])
    factors = jax.vmap(jax.vmap(importance_factors, (None, None, 0)), (None, 0, 0))
    return DesignPointEstimate(
        _code=code,
        n_evaluations=spent[0],
        n_gradients=spent[1],
        method=name,
        pf=jnp.exp(log_pf) * spoilt,
        beta=beta * spoilt,
        cv=jnp.asarray(jnp.nan),
        interval=jnp.full(2, jnp.nan),
        names=state.inputs.names,
        design_point=by_component(x[:, :1]),
        alpha=by_component(alpha),
        importance_factors=by_component(factors(state.inputs, u, alpha)),
        component_beta=(jnp.where(found.valid[:, :1], found.beta[:, 0], jnp.inf) * spoilt).reshape(
            shape
        ),
        residual=found.residual[:, 0].max(),
        curvatures=None,
        pf_by_formula=None,
        _points=(x * usable[..., None]).reshape(-1, d)[order],
        _distances=(distances * usable).ravel()[order],
    )


@compiled_if_possible
def _form(method: FORM, state: LimitState) -> DesignPointEstimate:
    outcome, shape = locate(method, state)
    return _first_order(shape, state._without_model(), outcome)


@functools.partial(jax.jit, static_argnums=0)
def _first_order(
    shape: tuple[int, ...], state: LimitState, outcome: Outcome
) -> DesignPointEstimate:
    found = outcome.found
    log_pf = log_probability(found, found.beta, found.valid)
    single = found.beta[:, 0].size == 1
    beta = found.beta[0, 0, 0] if single else half_spaces.index_of(log_pf)
    return report("FORM", state, outcome, shape, log_pf, beta)

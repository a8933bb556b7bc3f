"""The first-order second-moment method."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuq._core.keys import Key
from jaxuq._core.result import Status, first_status
from jaxuq._inputs.inputs import Inputs
from jaxuq._models.differences import Derivatives
from jaxuq._numerics.special import log_ndtr
from jaxuq._propagation.taylor import check_variances, derivatives_at_mean
from jaxuq._reliability.approximations import half_spaces
from jaxuq._reliability.approximations.estimate import DesignPointEstimate
from jaxuq._reliability.approximations.search import unit
from jaxuq._reliability.limit_state import LimitState
from jaxuq._reliability.method import ReliabilityMethod


class FOSM(ReliabilityMethod):
    """Cornell's (1969) index: the mean of the limit state over its standard deviation, both from
    a linearisation at the inputs' mean. It takes one gradient.

    It ignores the shape of the laws, and changes when the same limit state is written another
    way. It is exact only for a linear function of normal inputs. For a JAX model it is pure and
    differentiable.

    Examples:
        >>> inputs = uq.Inputs({"R": uq.Normal(25, 3), "S": uq.Normal(10, 4)})
        >>> print(f"{uq.failure_probability(lambda x: x[0] - x[1], inputs, uq.FOSM()).beta:.3f}")
        3.000
    """

    def estimate(self, limit_state: LimitState, key: Key) -> DesignPointEstimate:
        """Linearise the limit state at the mean of the inputs. The key is not used."""
        limit_state._require_known("FOSM on", cure="Use FORM or a surrogate.")
        check_variances(limit_state.inputs, "FOSM")
        derivatives = derivatives_at_mean(limit_state.model, limit_state.inputs, 1)
        return _linearised(derivatives, limit_state.inputs, limit_state._parallel)


@functools.partial(jax.jit, static_argnums=2)
def _linearised(derivatives: Derivatives, inputs: Inputs, parallel: bool) -> DesignPointEstimate:
    shape, random = derivatives.value.shape, np.array(inputs.random_indices)
    widen = np.eye(len(inputs))[random]
    slopes, std = derivatives.gradient.reshape(-1, len(random)), inputs.std[random]
    root = jnp.linalg.cholesky(inputs.covariance[np.ix_(random, random)] / jnp.outer(std, std))
    normals, spread = unit(slopes @ root)
    beta = derivatives.value.ravel() / spread
    if parallel and len(beta) > 1:
        log_pf = half_spaces.log_intersection(normals, beta)
    elif len(beta) > 1:
        log_pf = half_spaces.log_series(
            normals[:, None], beta[:, None], np.ones((len(beta), 1), bool)
        )
    else:
        log_pf = log_ndtr(-beta[0])
    points = inputs.mean - (beta[:, None] * normals @ root.T * std) @ widen
    code = first_status(
        (~jnp.isfinite(slopes + derivatives.value.reshape(-1, 1)), Status.NOT_FINITE),
        (~jnp.isfinite(beta), Status.NO_DESIGN_POINT),
    )
    spoilt = jnp.where(code == int(Status.CONVERGED), 1.0, jnp.nan)
    beta, log_pf, points = beta * spoilt, log_pf * spoilt, points * spoilt
    order: Array = jnp.argsort(jnp.abs(beta))
    return DesignPointEstimate(
        _code=code,
        n_evaluations=derivatives.n_evaluations,
        n_gradients=derivatives.n_gradients,
        method="FOSM",
        pf=jnp.exp(log_pf),
        beta=beta[0] if len(beta) == 1 else half_spaces.index_of(log_pf),
        cv=jnp.asarray(jnp.nan),
        interval=jnp.full(2, jnp.nan),
        names=inputs.names,
        design_point=points.reshape(*shape, -1),
        alpha=(-normals @ widen).reshape(*shape, -1),
        importance_factors=(unit(slopes)[0] ** 2 @ widen).reshape(*shape, -1),
        component_beta=beta.reshape(shape),
        residual=jnp.zeros(()),
        curvatures=None,
        pf_by_formula=None,
        _points=points[order],
        _distances=jnp.abs(beta)[order],
    )

"""The first-order second-moment method."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from jaxuq._core.keys import Key
from jaxuq._core.result import Status, first_status
from jaxuq._inputs.inputs import Inputs
from jaxuq._models.differences import Derivatives
from jaxuq._propagation.taylor import check_variances, derivatives_at_mean
from jaxuq._reliability.approximations import estimate, half_spaces
from jaxuq._reliability.approximations.estimate import DesignPointEstimate
from jaxuq._reliability.approximations.search import unit
from jaxuq._reliability.limit_state import LimitState
from jaxuq._reliability.method import ReliabilityMethod


class FOSM(ReliabilityMethod):
    """The first-order second-moment method, which gives Cornell's (1969) reliability index.

    That is the mean of the limit state over its standard deviation, both from a linearisation at
    the inputs' mean. It takes one gradient. It ignores the shape of the distributions, changes when
    the same limit state is written another way, and is exact only for a linear function of normal
    inputs. For a JAX model it is a pure function, and differentiable.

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
    """FOSM's result, from the value and gradient of each component at the mean."""
    shape, random = derivatives.value.shape, np.array(inputs.random_indices)
    insert_constants = np.eye(len(inputs))[random]
    slopes, std = derivatives.gradient.reshape(-1, len(random)), inputs.std[random]
    cholesky = jnp.linalg.cholesky(inputs.covariance[np.ix_(random, random)] / jnp.outer(std, std))
    normals, limit_state_std = unit(slopes @ cholesky)
    beta = derivatives.value.ravel() / limit_state_std
    layout = (1, 1, -1) if parallel else (-1, 1, 1)  # Groups, design points and joint components.
    planes = normals.reshape(*layout, len(random)), beta.reshape(layout)
    log_pf = half_spaces.log_system(*planes, np.ones(planes[1].shape[:2], bool), beta[0] < 0)
    points = inputs.mean - (beta[:, None] * normals @ cholesky.T * std) @ insert_constants
    code = first_status(
        (~jnp.isfinite(slopes + derivatives.value.reshape(-1, 1)), Status.NOT_FINITE),
        (~jnp.isfinite(beta), Status.NO_DESIGN_POINT),
    )
    nan_if_failed = estimate.nan_unless_converged(code)
    beta, log_pf, points = beta * nan_if_failed, log_pf * nan_if_failed, points * nan_if_failed
    order = jnp.argsort(jnp.abs(beta))
    return estimate.first_order_estimate(
        code,
        (derivatives.n_evaluations, derivatives.n_gradients),
        method="FOSM",
        pf=jnp.exp(log_pf),
        beta=beta[0] if len(beta) == 1 else half_spaces.index_of(log_pf),
        names=inputs.names,
        design_point=points.reshape(*shape, -1),
        alpha=(-normals @ insert_constants).reshape(*shape, -1),
        importance_factors=(unit(slopes)[0] ** 2 @ insert_constants).reshape(*shape, -1),
        component_beta=beta.reshape(shape),
        residual=jnp.zeros(()),
        _points=points[order],
        _distances=jnp.abs(beta)[order],
    )

"""Moments from a Taylor expansion of the model at the mean of the inputs."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuq._core import checks
from jaxuq._core.arrays import is_traced
from jaxuq._core.errors import InvalidValueError
from jaxuq._core.gradients import refuse_zero_gradient
from jaxuq._core.keys import Key, as_key
from jaxuq._core.result import Status, first_status
from jaxuq._inputs.inputs import Inputs
from jaxuq._inputs.joint import columns_from_normal
from jaxuq._inputs.marginals.base import Marginal
from jaxuq._inputs.marginals.groups import map_marginals
from jaxuq._inputs.sequences import stream
from jaxuq._models.differences import Derivatives, differentiate
from jaxuq._models.protocol import Model
from jaxuq._models.pure import PureModel
from jaxuq._numerics.quadrature import expectation
from jaxuq._numerics.statistics import safe_sqrt, varies
from jaxuq._propagation.method import STEP_FUNCTION, PropagationMethod
from jaxuq._propagation.statistics import OutputStatistics

_TOLERANCE = 0.25
"""The largest root-mean-square remainder that counts as converged, as a share of the std."""

_COPULA_POINTS = 2**14
"""The Sobol' points that give the second-order variance of dependent inputs. They evaluate only the
polynomial, and cost no model runs."""


class Taylor(PropagationMethod):
    """The mean and standard deviation of the model's Taylor polynomial at the inputs' mean.

    This is the perturbation method. Derivatives come from automatic differentiation; for a
    `BlackBox`, from its `gradient` or central differences. The second order uses the inputs'
    skewness and kurtosis, so it is exact for a quadratic model. For a JAX model the method is a
    pure function.

    Args:
        order: The order of the expansion, 1 or 2.
        n_checks: Further runs, on a Latin hypercube, that measure the remainder. Its root mean
            square bounds the errors of the mean and the std. If it exceeds a quarter of the std,
            the result has not converged.

    Examples:
        >>> inputs = uq.Inputs([uq.Normal(3, 0.1)])
        >>> print(f"{uq.propagate(lambda x: x[0] ** 2, inputs, uq.Taylor(order=2)).mean:.4f}")
        9.0100
    """

    _guards_derivatives = True

    order: int = eqx.field(static=True)
    n_checks: int = eqx.field(static=True)

    def __init__(self, *, order: int = 1, n_checks: int = 16) -> None:
        self.order, self.n_checks = checks.count(order, "order"), checks.count(n_checks, "n_checks")
        if self.order > 2:
            raise InvalidValueError(f"`order` must be 1 or 2; got {order}.")

    def propagate(self, model: Model, inputs: Inputs, key: Key) -> OutputStatistics:
        """Expand the model at the mean, and check the expansion at points drawn with `key`."""
        check_variances(inputs, "Taylor")
        x = inputs.sample(self.n_checks, method="lhs", key=key)
        y = model.values(x)
        derivatives = derivatives_at_mean(model, inputs, self.order)
        design = None
        if self.order == 2 and inputs.copula is not None:
            design = stream("sobol", len(inputs), _COPULA_POINTS)
        return _statistics(self, derivatives, inputs, x, y, design, as_key(key))


def check_variances(inputs: Inputs, method: str) -> None:
    """Refuse inputs without a finite variance, naming the `method` that needs one."""
    std = inputs.std
    for i in [] if is_traced(std) else np.flatnonzero(~np.isfinite(std)):
        raise InvalidValueError(
            f"Input {inputs.names[i]!r} has no finite variance, which `{method}` needs."
        )


def derivatives_at_mean(model: Model, inputs: Inputs, order: int) -> Derivatives:
    """The model's derivatives in the random inputs, each measured in its standard deviation."""
    return (_by_autodiff if model.traceable else _by_differences)(model, inputs, order)


@functools.partial(jax.jit, static_argnums=2)
def _by_autodiff(model: PureModel, inputs: Inputs, order: int) -> Derivatives:
    """`derivatives_at_mean` for a traceable model, by automatic differentiation."""
    random = np.array(inputs.random_indices, int)
    mean, std = inputs.mean, inputs.std[random]

    def scaled(z: Array) -> Array:
        point = mean.at[random].add(std * z)
        return refuse_zero_gradient(model.point(point), (model, point), STEP_FUNCTION)

    origin = jnp.zeros(len(random))
    slopes = model.jacobian_of(scaled, tall=True)
    hessian: Any = model.jacobian_of(slopes, tall=True)(origin) if order == 2 else None
    n_gradients = 1 if hessian is None else 1 + len(random)
    return Derivatives(scaled(origin), slopes(origin), hessian, 1, n_gradients)


def _by_differences(model: Model, inputs: Inputs, order: int) -> Derivatives:
    """`derivatives_at_mean` for a black box, from its gradient or by central differences."""
    random = inputs.random_indices
    mean, std = np.asarray(inputs.mean), np.asarray(inputs.std)
    axes = np.diag(std)[random]

    def gradients(z: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        unknown = np.full((len(z), *shape), np.nan)  # The gradient is checked against its shape.
        return model.jacobian(mean + z @ axes, unknown) @ axes.T

    given = gradients if model.has_gradient else None
    resolution, k = model._relative_resolution(std)[random], len(random)
    return differentiate(lambda z: model.values(mean + z @ axes), given, k, order, resolution)


def _shape_moments(marginal: Marginal) -> tuple[Array, Array]:
    """The marginal's skewness and excess kurtosis, by quadrature."""
    _, x, weights = marginal._rule()
    z = (x - marginal.mean) / marginal.std
    return expectation(z**3, weights), expectation(z**4, weights) - 3


def _quadratic(z: Array, matrix: Array) -> Array:
    """The quadratic form zᵀ M z/2, `(n, *out)`, for points `(n, k)` and matrices `(*out, k, k)`."""
    return jax.lax.map(lambda row: matrix @ row @ row / 2, z, batch_size=min(len(z), 256))


@jax.jit
def _statistics(
    method: Taylor,
    derivatives: Derivatives,
    inputs: Inputs,
    x: Array,
    y: Array,
    design: Any,
    key: Array,
) -> OutputStatistics:
    """The moments of the Taylor polynomial, with its remainder at the runs `x`, `y` as their
    error."""
    mean, g, h = derivatives[:3]
    random = np.array(inputs.random_indices, int)
    centre, std = inputs.mean[random], inputs.std[random]
    correlation = inputs.covariance[np.ix_(random, random)] / jnp.outer(std, std)

    def polynomial(z: Array) -> Array:
        linear = jnp.tensordot(z, g, (1, -1))
        return linear if h is None else linear + _quadratic(z, h)

    def normal_variance(correlation: Array) -> Array:
        variance = (g @ correlation * g).sum(axis=-1)
        product = 0 * correlation if h is None else h @ correlation
        return variance + (product * product.mT).sum(axis=(-2, -1)) / 2

    remainder = y - mean - polynomial((x[:, random] - centre) / std)
    variance = normal_variance(correlation)
    if h is not None and len(random):
        mean += (h * correlation).sum(axis=(-2, -1)) / 2
        if inputs.copula is None:
            skewness, excess = map_marginals(_shape_moments, [inputs.marginals[i] for i in random])
            curvature = jnp.diagonal(h, axis1=-2, axis2=-1)
            terms = g * curvature * skewness + curvature**2 * excess / 4
            variance += jnp.where(curvature == 0, 0.0, terms).sum(axis=-1)
        else:
            # Joint fourth moments have no closed form. The polynomial is sampled instead, with a
            # normal vector from the same points as a control variate.
            u = jax.scipy.special.ndtri(design.points(key, np.arange(_COPULA_POINTS)))
            true = (columns_from_normal(inputs, u)[random].T - centre) / std
            normal = (jnp.linalg.cholesky(correlation) @ u[random]).T
            variance += polynomial(true).var(axis=0) - polynomial(normal).var(axis=0)

    output_std, error = safe_sqrt(variance), safe_sqrt(jnp.mean(remainder**2, axis=0))
    code = first_status(
        (~jnp.isfinite(output_std + error), Status.NOT_FINITE),
        ((error > _TOLERANCE * output_std) & varies(error, mean), Status.TOO_NONLINEAR),
    )
    return OutputStatistics(
        n_evaluations=derivatives.n_evaluations + method.n_checks,
        n_gradients=derivatives.n_gradients,
        _code=code,
        method=f"Taylor expansion of order {method.order}",
        mean=mean,
        std=output_std,
        skewness=None,
        kurtosis=None,
        mean_error=error,
        std_error=error,
        interval=jnp.stack([mean - error, mean + error]),
        samples=None,
    )

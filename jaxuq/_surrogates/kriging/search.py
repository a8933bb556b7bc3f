"""Optimising Kriging's hyperparameters: on the host by L-BFGS-B, or traceably by optax."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuq._core.arrays import AnyArray
from jaxuq._numerics.kernels import Kernel
from jaxuq._numerics.optimize import PENALTY, minimize
from jaxuq._surrogates.kriging import likelihood
from jaxuq._surrogates.kriging.likelihood import Observations
from jaxuq._surrogates.kriging.process import Hyperparameters

_GAIN = 2e-4
"""A search ends when two iterations together gain less log likelihood per observation than this. So
small a gain no longer changes the predictions."""

_INVERSE_CURVATURES = 1e-3, 3.0
"""The range of the inverse curvatures that precondition a refinement. They are capped because more
runs can reveal inputs that seemed to have no effect."""


class SearchSpace(NamedTuple):
    """The hyperparameters of one process as a function of the free variables z.

    Attributes:
        fixed: The logarithms of the length scales and of the noise ratio at z = 0, `(d + 1,)`.
        selection: The matrix that maps z to what is added to these logarithms.
        variance: The process variance of each output, `(k,)`, or NaN to estimate it.
        tied: Whether the process variance is the reciprocal of the ratio, as with known noise.
        jitter: The relative amount that is added to the diagonal of the correlation matrix.
    """

    fixed: AnyArray
    selection: AnyArray
    variance: AnyArray
    tied: AnyArray
    jitter: AnyArray

    def at(self, z: Array) -> Hyperparameters:
        """The hyperparameters for these free variables."""
        values = jnp.exp(self.fixed + self.selection @ z)
        variance = jnp.where(self.tied, 1 / values[-1], self.variance)
        return Hyperparameters(values[:-1], values[-1], variance, self.jitter)


def loss(z: Array, kernel: Kernel, data: Observations, space: SearchSpace, objective: str) -> Array:
    """The function to minimise: minus the log likelihood per observation. For the objective "loo"
    it is the logarithm of the root mean squared residual, which has the same scale."""
    given = space.at(z)
    matrix = likelihood.gram(kernel, given.lengths, data, given.ratio, given.jitter)
    if objective == "loo":
        return jnp.log(likelihood.loo_mean_square(matrix, data) + 1e-30).mean() / 2
    total = likelihood.log_likelihood(matrix, data, given.variance, objective == "restricted")
    return -total / (data.used.sum() * data.y.shape[1])


_loss_and_gradient = jax.jit(jax.value_and_grad(loss), static_argnames="objective")


class Optimum(NamedTuple):
    """The result of a local search, with L-BFGS-B's estimate of the inverse Hessian."""

    loss: float
    z: np.ndarray
    finished: bool
    inverse_hessian: np.ndarray


def _minimise(
    function: Any, start: np.ndarray, bounds: np.ndarray, steps: int, gain: float, patience: int
) -> Optimum:
    """Run L-BFGS-B until `patience` iterations in a row together gain less than `gain`."""
    history = [function(start)[0]]  # The losses are cached, so this costs no evaluation.

    def stop(intermediate_result: Any) -> None:
        history.append(intermediate_result.fun)
        if len(history) > patience and history[-1 - patience] - history[-1] < gain:
            raise StopIteration

    # Near a singular matrix the loss is noisy. A line search that fails there has converged as far
    # as floats allow, so it is given few tries.
    options: Any = {"maxiter": steps, "maxls": 6, "ftol": 1e-12, "gtol": 1e-5, "maxcor": 20}
    result = minimize(function, start, method="L-BFGS-B", bounds=bounds, callback=stop, **options)
    finished = result.status != 1 and min(history) < PENALTY
    return Optimum(min(history), result.x, finished, result.hess_inv.todense())


class HostSearch:
    """Local searches by L-BFGS-B on one set of observations, which share a cache of losses."""

    def __init__(
        self,
        kernel: Kernel,
        data: Observations,
        space: SearchSpace,
        objective: str,
        bounds: np.ndarray,
    ) -> None:
        arguments = jax.device_put((kernel, data, space))
        self._evaluate = lambda z: _loss_and_gradient(z, *arguments, objective=objective)
        self._bounds = bounds
        self._known: dict[bytes, Any] = {}

    def value(self, z: np.ndarray) -> tuple[float, np.ndarray]:
        """The loss and its gradient. Where the Cholesky factorisation fails, the loss is `PENALTY`.

        The loss is per standardised observation, so the penalty needs no scaling by the first
        value. A search that ends with so high a loss has found no usable model, and counts as
        unfinished.
        """
        if z.tobytes() not in self._known:
            self._known[z.tobytes()] = tuple(map(np.asarray, self._evaluate(z)))
        value, gradient = self._known[z.tobytes()]
        if not (np.isfinite(value) and np.isfinite(gradient).all()):
            return PENALTY, np.zeros_like(z)
        return float(value), gradient.astype(float)

    def optimise(self, start: np.ndarray, steps: int) -> Optimum:
        """Search for the optimum near `start`, in at most `steps` iterations."""
        return _minimise(self.value, start, self._bounds, steps, _GAIN, 2)

    def refine(self, previous: Optimum, steps: int, gain: float, patience: int) -> Optimum:
        """Search near the optimum of fewer observations, with the stopping rule of `_minimise`.

        The variables are preconditioned by the curvature that the last search estimated, so that
        the first step is already a Newton step. The bounds are then kept by clipping.
        """
        values, vectors = np.linalg.eigh(previous.inverse_hessian)
        factor = vectors * np.sqrt(values.clip(*_INVERSE_CURVATURES))
        low, high = self._bounds.T

        def rescaled(t: np.ndarray) -> tuple[float, np.ndarray]:
            z = previous.z + factor @ t
            value, gradient = self.value(z.clip(low, high))
            blocked = ((z <= low) & (gradient > 0)) | ((z >= high) & (gradient < 0))
            return value, (gradient * ~blocked) @ factor

        # L-BFGS-B takes its first step at full length only if every variable has bounds.
        found = _minimise(rescaled, 0 * low, np.outer(low**0, [-1e3, 1e3]), steps, gain, patience)
        z = (previous.z + factor @ found.z).clip(low, high)
        return found._replace(z=z, inverse_hessian=factor @ found.inverse_hessian @ factor.T)

    def best(self, starts: np.ndarray) -> np.ndarray:
        """The start with the lowest loss."""
        return starts[np.argmin([self.value(z)[0] for z in starts])]


@functools.partial(jax.jit, static_argnames=("objective", "optimizer", "steps"))
def traced_search(
    kernel: Kernel,
    data: Observations,
    space: SearchSpace,
    starts: Array,
    bounds: Array,
    objective: str,
    optimizer: Any,
    steps: int,
) -> tuple[Array, Array]:
    """The best z that an optax optimizer finds from the best start, and whether it is an optimum.

    z is differentiated implicitly, and its derivative is NaN if it is not an optimum.
    """
    import optax

    low, high = bounds.T
    initial_state, update = optax.with_extra_args_support(optimizer)
    constants = jax.lax.stop_gradient((kernel, data, space))

    def penalised(z: Array) -> Array:
        inside = jnp.where(z < low, low, jnp.where(z > high, high, z))
        # Beyond the bounds the loss is flat, so a weak quadratic penalty leads back inside.
        value = loss(inside, *constants, objective) + 0.01 * ((z - inside) ** 2).sum()
        return jnp.where(jnp.isfinite(value), value, jnp.inf)

    def step(state: Any, _: None) -> tuple[Any, None]:
        z, inner, best, lowest = state
        value, gradient = jax.value_and_grad(penalised)(z)
        best, lowest = jnp.where(value < lowest, z, best), jnp.minimum(value, lowest)
        updates, inner = update(gradient, inner, z, value=value, grad=gradient, value_fn=penalised)
        return (optax.apply_updates(z, updates), inner, best, lowest), None

    start = starts[jnp.argmin(jax.lax.map(penalised, starts))]
    state = (start, initial_state(start), start, jnp.asarray(jnp.inf))
    found = jnp.clip(jax.lax.scan(step, state, length=steps + 1)[0][2], low, high)
    slope = jax.grad(loss)(found, *constants, objective)
    active = ((found <= low) & (slope >= 0)) | ((found >= high) & (slope <= 0))
    # At a curvature near 1, a Newton step from such a slope would gain less than `_GAIN`.
    converged = jnp.all(active | (jnp.abs(slope) < _GAIN**0.5 / 2))
    active |= slope == 0  # A hyperparameter without effect, as of a constant input.

    def optimality(z: Array) -> Array:
        return jnp.where(active, z - found, jax.grad(loss)(z, kernel, data, space, objective))

    def tangent_solve(linear: Any, y: Array) -> Array:
        return jnp.linalg.solve(jax.jacfwd(linear)(y), y) * jnp.where(converged, 1.0, jnp.nan)

    return jax.lax.custom_root(optimality, found, lambda _, z: z, tangent_solve), converged

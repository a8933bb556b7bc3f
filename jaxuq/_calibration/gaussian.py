"""Normal approximations of a posterior: variational inference, and Laplace's at the mode."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuq._calibration import diagnostics, modes
from jaxuq._calibration.density import Draws, PosteriorDensity
from jaxuq._calibration.method import CalibrationMethod
from jaxuq._calibration.target import Target
from jaxuq._core import checks
from jaxuq._core.arrays import ArrayLike, as_points, stored_points
from jaxuq._core.diagnostics import warn
from jaxuq._core.errors import InvalidValueError
from jaxuq._core.keys import Key, as_key, host_generator, subkey, uniform
from jaxuq._core.result import Status
from jaxuq._numerics.elementary import ndtri

_MIN_ESS_SHARE = 0.2
"""An approximation is poor if its importance weights leave less than this share of its draws."""

_MAX_STD_RATIO = 1.5
"""The draws' standard deviation over that from the curvature, beyond which the latter is poor."""

_BATCH, _RATE, _FINAL_RATE = 16, 0.05, 0.01
"""The draws per stochastic gradient, in antithetic pairs. Adam's rate is in standard deviations of
the starting approximation, and decays to a small share of itself so that the noise averages out."""

_FAR = 3
"""A mode is missed if it lies this many standard deviations beyond the typical draw."""

_RIVAL = 3
"""A second mode matters if its log density is within this of the first: a twentieth as high."""

_MAX_NEWTON_STEP = 1e-2
"""The search has found a mode if a Newton step would move it by fewer standard deviations."""


def _normal_draws(density: PosteriorDensity, centre: Any, factor: Any, n: int, rng: Any) -> Draws:
    """n draws of a normal approximation, with the evidence and their effective sample size by
    importance sampling."""
    u = centre + rng.normal(size=(n, len(centre))) @ factor.T
    logs = density.log_posterior(u) - diagnostics.log_normal(u, centre, factor)
    if not np.isfinite(logs.max()):
        return Draws(u[None], ess=0.0, status=Status.POOR_APPROXIMATION)
    weights = np.exp(logs - logs.max())
    ess, mean = weights.sum() ** 2 / (weights @ weights), weights.mean()
    status = Status.CONVERGED if ess >= _MIN_ESS_SHARE * n else Status.POOR_APPROXIMATION
    evidence, error = logs.max() + np.log(mean), weights.std() / mean / n**0.5
    return Draws(u[None], ess=ess, log_evidence=evidence, log_evidence_error=error, status=status)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _maximise_elbo(n_steps: int, optimizer: Any, target: Target, mode: Any, key: Array) -> Any:
    """The mean and the covariance factor of the normal distribution with the highest evidence lower
    bound (ELBO). They are parametrised relative to those of the `mode`, where the search starts."""
    import optax

    (centre, factor), size = mode, len(mode[0])
    optimizer = optimizer or optax.adam(optax.cosine_decay_schedule(_RATE, n_steps, _FINAL_RATE))

    def normal(parameters: Any) -> tuple[Array, Array]:
        shift, logs, lower = parameters
        cholesky = jnp.diag(jnp.exp(logs)) + jnp.tril(lower, -1) / size**0.5
        return centre + factor @ shift, factor @ cholesky

    def loss(parameters: Any, z: Array) -> Array:
        mean, scale = normal(parameters)
        return -jax.vmap(target.log_posterior)(mean + z @ scale.T).mean() - parameters[1].sum()

    def step(carry: Any, number: Array) -> tuple[Any, None]:
        parameters, state = carry
        z = ndtri(uniform(subkey(key, number), np.arange(_BATCH // 2)[:, None], np.arange(size)))
        differentiate = jax.jacfwd if target.forward_only else jax.grad
        gradient = jax.tree.map(jnp.nan_to_num, differentiate(loss)(parameters, jnp.r_[z, -z]))
        updates, state = optimizer.update(gradient, state, parameters)
        return (optax.apply_updates(parameters, updates), state), None

    start = jnp.zeros(size), jnp.zeros(size), jnp.zeros((size, size))
    return normal(jax.lax.scan(step, (start, optimizer.init(start)), jnp.arange(n_steps))[0][0])


class Variational(CalibrationMethod):
    """Variational inference with a full-rank normal distribution in standard normal space, fitted
    by stochastic gradients with optax (Kucukelbir et al. 2017). It starts from the main mode.

    The importance weights of its draws under the true posterior give the evidence and `ess`. It has
    not converged if `ess` is under a fifth of the draws, or if it misses a mode.

    Args:
        n: The number of draws.
        n_steps: The number of the optimizer's steps, each of which takes 16 gradients.
        optimizer: An optax optimizer. The default is Adam, with a rate that falls from 0.05.
    """

    n: int = eqx.field(static=True)
    n_steps: int = eqx.field(static=True)
    optimizer: Any = eqx.field(static=True)

    _title = "variational inference"

    def __init__(self, n: int = 4000, *, n_steps: int = 1000, optimizer: Any = None) -> None:
        self.n, self.n_steps = checks.count(n, "n", 100), checks.count(n_steps, "n_steps")
        if optimizer is not None:
            checks.instance(optimizer, "optimizer", tuple, "an optax optimizer, `optax.adam(0.01)`")
        self.optimizer = optimizer

    def sample(self, density: PosteriorDensity, key: Key) -> Draws:
        """Maximise the evidence lower bound, and draw from the approximation."""
        rng = host_generator(key := as_key(key))
        mode, *others = modes.main_modes(density, rng)
        start = mode.u, mode.factor
        fitted = _maximise_elbo(self.n_steps, self.optimizer, density._target, start, key)
        centre, factor = jax.device_get(fitted)
        density.count(_BATCH * self.n_steps, _BATCH * self.n_steps)
        draws = _normal_draws(density, centre, factor, self.n, rng)
        if any(modes.distance(m.u, centre, factor) > _FAR + len(centre) ** 0.5 for m in others):
            draws.status = Status.POOR_APPROXIMATION
        return draws


@jax.jit
def _transform_jacobian(target: Target, u: Array) -> Array:
    """The derivatives of the parameters in standard normal space, `(d, dimension)`."""
    return jax.jacfwd(lambda v: target.physical(v)[0])(u)


class MAP(CalibrationMethod):
    """The maximum a posteriori (MAP) estimate in the parameters' own units, with Laplace's
    approximation.

    `mean` is then the mode, and `std` comes from the curvature there. The draws follow the
    corresponding normal distribution in standard normal space, so that they stay within the prior's
    support. `converged` refers to the search; a warning says if the approximation is poor.

    Args:
        n: The number of draws.
        starts: One point or several to search from, in the parameters' units. The default is the
            best 16 of 1,024 draws of the prior.
    """

    n: int = eqx.field(static=True)
    starts: Any

    _title = "the mode, with Laplace's approximation"

    def __init__(self, n: int = 4000, *, starts: ArrayLike = None) -> None:
        self.n, self.starts = checks.count(n, "n", 100), stored_points(starts, "starts")

    def sample(self, density: PosteriorDensity, key: Key) -> Draws:
        """Search for the mode, and draw from Laplace's approximation."""
        search, rng = modes.ModeSearch(density, physical=True), host_generator(as_key(key))
        prior, q = density._target.prior, len(density._target.noise_priors)
        if self.starts is None:
            starts = search.best_starts(rng)
        else:
            x = as_points(self.starts, prior.names, "starts").reshape(-1, len(prior))
            starts = np.asarray(prior.to_normal(x))[:, prior.random_indices]
            if not np.isfinite(starts := np.pad(starts, ((0, 0), (0, q)))).all():
                raise InvalidValueError("`starts` must lie inside the prior's range.")
        best, *others = search.modes(starts)
        draws = _normal_draws(density, best.u, best.factor, self.n, rng)
        mode = density.to_physical(best.u[None])[0][0]
        factor = np.asarray(_transform_jacobian(density._target, best.u)) @ best.factor
        # A posterior that is normal in normal space may still be skewed in the parameters' units.
        std = (density.to_physical(draws.points[0])[0] - mode).std(axis=0)
        is_skewed = (std > _MAX_STD_RATIO * np.linalg.norm(factor, axis=1)).any()
        has_rival = any(other.log_density > best.log_density - _RIVAL for other in others)
        if draws.status != Status.CONVERGED or is_skewed or has_rival:
            warn(
                "The posterior is far from normal, or has several modes. The mode stands, but do "
                "not trust `std`, the draws or the evidence: use `uq.NUTS()`."
            )
        is_mode = best.newton_step < _MAX_NEWTON_STEP and np.isfinite(best.log_density)
        draws.status = Status.CONVERGED if is_mode else Status.NO_MODE
        draws._mode, draws._moments = mode, (mode, factor @ factor.T)
        return draws

"""Normal approximations of a posterior: variational, and at its mode."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuq._calibration import diagnostics, modes
from jaxuq._calibration.method import CalibrationMethod, Draws
from jaxuq._calibration.target import Density, Target
from jaxuq._core import checks
from jaxuq._core.arrays import AnyArray, ArrayLike, as_points, stored_points
from jaxuq._core.diagnostics import warn
from jaxuq._core.errors import InvalidValueError
from jaxuq._core.keys import host_generator, subkey, uniform
from jaxuq._core.result import Status
from jaxuq._numerics.elementary import ndtri

_LEAST_SHARE = 0.2
"""Of the draws of an approximation, the effective share below which it is poor."""

_MOST_STRETCH = 1.5
"""The draws' std over that from the curvature, beyond which the latter is poor."""

_BATCH = 16


def _drawn(
    density: Density, centre: np.ndarray, root: np.ndarray, n: int, rng: np.random.Generator
) -> Draws:
    """Draws of a normal law, judged by their importance weights."""
    u = centre + rng.normal(size=(n, len(centre))) @ root.T
    evidence, ess = diagnostics.weigh(density, u, diagnostics.log_normal(u, centre, root))
    status = Status.CONVERGED if ess >= _LEAST_SHARE * n else Status.POOR_APPROXIMATION
    return Draws(u[None], evidence, status, ess)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _fit(
    n_steps: int, optimizer: Any, target: Target, centre: Array, root: Array, key: Array
) -> tuple[Array, Array]:
    """The centre and root of the normal law with the highest lower bound on the evidence."""
    import optax

    size = len(centre)
    optimizer = optimizer or optax.adam(optax.cosine_decay_schedule(0.05, n_steps, 0.01))

    def law(parameters: Any) -> tuple[Array, Array]:
        shift, logs, lower = parameters
        return centre + root @ shift, root @ (
            jnp.diag(jnp.exp(logs)) + jnp.tril(lower, -1) / size**0.5
        )

    def loss(parameters: Any, z: Array) -> Array:
        mean, factor = law(parameters)
        return -jax.vmap(target.log_posterior)(mean + z @ factor.T).mean() - parameters[1].sum()

    def step(carry: Any, number: Array) -> tuple[Any, None]:
        parameters, state = carry
        z = ndtri(uniform(subkey(key, number), np.arange(_BATCH // 2)[:, None], np.arange(size)))
        slopes = (jax.jacfwd if target.forward_only else jax.grad)(loss)(parameters, jnp.r_[z, -z])
        updates, state = optimizer.update(jax.tree.map(jnp.nan_to_num, slopes), state, parameters)
        return (optax.apply_updates(parameters, updates), state), None

    start = jnp.zeros(size), jnp.zeros(size), jnp.zeros((size, size))
    return law(jax.lax.scan(step, (start, optimizer.init(start)), jnp.arange(n_steps))[0][0])


class Variational(CalibrationMethod):
    """The normal law in normal space that is nearest the posterior, by stochastic gradients on
    optax (Kucukelbir et al. 2017). It starts from the highest peak.

    Its draws are weighed against the true posterior, which gives the evidence and `ess`. It has not
    converged if they are worth under a fifth of their number, or if there are several peaks.

    Args:
        n: The draws.
        n_steps: Of the optimizer, each with 16 gradients.
        optimizer: An optax optimizer. The default is Adam, with a rate that falls from 0.05.
    """

    n: int = eqx.field(static=True)
    n_steps: int = eqx.field(static=True)
    optimizer: Any = eqx.field(static=True)

    _name = "variational inference"

    def __init__(self, n: int = 4000, *, n_steps: int = 1000, optimizer: Any = None) -> None:
        self.n, self.n_steps = checks.count(n, "n", 100), checks.count(n_steps, "n_steps")
        if optimizer is not None:
            checks.instance(optimizer, "optimizer", tuple, "an optax optimizer, `optax.adam(0.01)`")
        self.optimizer = optimizer

    def _explore(self, density: Density, key: AnyArray) -> Draws:
        rng = host_generator(key)
        peak, *others = modes.main_peaks(density, rng)
        centre, root = jax.device_get(
            _fit(self.n_steps, self.optimizer, density.target, peak.u, peak.root, key)
        )
        density.spent += _BATCH * self.n_steps
        draws = _drawn(density, centre, root, self.n, rng)
        missed = any(
            np.linalg.norm(np.linalg.solve(root, other.u - centre)) > 3 + len(centre) ** 0.5
            for other in others
        )
        return draws._replace(status=Status.POOR_APPROXIMATION) if missed else draws


@jax.jit
def _stretch(target: Target, u: Array) -> Array:
    return jax.jacfwd(lambda v: target.physical(v)[0])(u)


class MAP(CalibrationMethod):
    """The mode of the posterior in the parameters' own units, with Laplace's approximation.

    `mean` is then the mode, and `std` comes from the curvature there. The draws follow the same law
    in normal space, so that they keep within the prior's range. `converged` is about the search; a
    warning says if the approximation is poor.

    Args:
        n: The draws.
        starts: One point or several to search from, in the parameters' units. The default is the
            best 16 of 1,024 draws of the prior.
    """

    n: int = eqx.field(static=True)
    starts: Any

    _name = "the mode, with Laplace's approximation"

    def __init__(self, n: int = 4000, *, starts: ArrayLike = None) -> None:
        self.n, self.starts = checks.count(n, "n", 100), stored_points(starts, "starts")

    def _explore(self, density: Density, key: AnyArray) -> Draws:
        rng, target, prior = host_generator(key), density.target, density.target.prior
        if self.starts is not None:
            x = as_points(self.starts, prior.names, "starts").reshape(-1, len(prior))
            starts = np.pad(
                np.asarray(prior.to_normal(x))[:, prior.random_indices],
                ((0, 0), (0, target.size - target.k)),
            )
            if not np.isfinite(starts).all():
                raise InvalidValueError("`starts` must lie inside the prior's range.")
        else:
            starts = modes.best_starts(density, modes.N_STARTS, rng)
        peak, *others = modes.Climber(density, physical=True).peaks(starts)
        draws = _drawn(density, peak.u, peak.root, self.n, rng)
        mode = density.physical(peak.u[None])[0][0]
        factor = np.asarray(_stretch(target, peak.u)) @ peak.root
        # A posterior that is normal in normal space may still be skewed in the parameters' units.
        spread = (density.physical(draws.u[0])[0] - mode).std(axis=0)
        is_skewed = (spread > _MOST_STRETCH * np.linalg.norm(factor, axis=1)).any()
        if draws.status or is_skewed or any(other.height > peak.height - 3 for other in others):
            warn(
                "The posterior is far from normal, or has several peaks. The mode stands, but do "
                "not trust `std`, the draws or the evidence: use `uq.NUTS()`."
            )
        ended = peak.distance < 1e-2 and peak.height > -1e299
        status = Status.CONVERGED if ended else Status.NO_MODE
        return draws._replace(status=status, mode=mode, moments=(mode, factor @ factor.T))

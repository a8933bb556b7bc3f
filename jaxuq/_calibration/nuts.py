"""The No-U-Turn sampler, from NumPyro."""

import functools
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import Array

from jaxuq._calibration import diagnostics, modes
from jaxuq._calibration.density import Draws, PosteriorDensity
from jaxuq._calibration.method import CalibrationMethod
from jaxuq._calibration.target import Target
from jaxuq._core import checks
from jaxuq._core.keys import Key, as_key, host_generator
from jaxuq._core.result import Status

_MAX_DIVERGENT, _CAUTIOUS_ACCEPTANCE = 0.005, 0.98
"""A rare divergence does no harm. Beyond this share, the chains are run again with the small steps
that this acceptance rate gives, and then flagged."""

_MAX_DENSE = 30
"""In more dimensions, warm-up has too few draws to estimate a dense mass matrix."""

_DROP_PER_DIMENSION, _DROP = 5, 10
"""A start whose log density is this far below its mode's is far outside the Laplace approximation,
for which the mean drop is a half per dimension."""


@functools.partial(jax.jit, static_argnums=(0, 1))
def _chains(
    n_warmup: int, n: int, target: Target, mode: Any, starts: Array, acceptance: Array, key: Array
) -> tuple[Array, ...]:
    """Each chain's draws, their log posterior, which of them diverged, and its number of gradients.

    The chains move in the coordinates v, where u = centre + factor v for the `mode`'s centre and
    covariance factor. The `starts` are given in these.
    """
    from numpyro.infer.hmc import hmc

    centre, factor = mode

    def chain(start: Array, key: Array) -> tuple[Array, ...]:
        begin, advance = hmc(lambda v: -target.log_posterior(centre + factor @ v), algo="NUTS")
        state = begin(
            start,
            n_warmup,
            step_size=0.5,
            dense_mass=len(start) <= _MAX_DENSE,
            target_accept_prob=acceptance,
            forward_mode_differentiation=target.forward_only,
            rng_key=key,
        )

        def step(state: Any, _: None) -> tuple[Any, Any]:
            state = advance(state)
            return state, (state.z, state.potential_energy, state.diverging, state.num_steps)

        v, energy, divergent, steps = jax.lax.scan(step, state, length=n_warmup + n)[1]
        u = centre + v[n_warmup:] @ factor.T
        return u, -energy[n_warmup:], divergent[n_warmup:], steps.sum()

    keys = jax.random.split(jax.random.wrap_key_data(key, impl="threefry2x32"), len(starts))
    return jax.vmap(chain)(starts, keys)


class NUTS(CalibrationMethod):
    """MCMC by the No-U-Turn sampler (Hoffman & Gelman 2014) of NumPyro, a form of Hamiltonian Monte
    Carlo. It is the default method. The chains are vectorised.

    The modes of the posterior are first found by optimising from the best of 1,024 draws of the
    prior. The chains start around every mode that has appreciable mass, with steps scaled to the
    largest. So they are not trapped in a negligible mode, and R-hat shows if they cannot move
    between the others. After divergences they are run once more with smaller steps.

    Args:
        n: The number of draws of each chain.
        n_warmup: The number of discarded draws before them, which tune the steps.
        n_chains: The number of chains, at least 2.
        target_acceptance: The acceptance rate to tune for. A higher one gives smaller steps.
    """

    n: int = eqx.field(static=True)
    n_warmup: int = eqx.field(static=True)
    n_chains: int = eqx.field(static=True)
    target_acceptance: float

    _title = "NUTS"

    def __init__(
        self,
        n: int = 1000,
        *,
        n_warmup: int = 500,
        n_chains: int = 4,
        target_acceptance: float = 0.85,
    ) -> None:
        self.n, self.n_warmup = checks.count(n, "n", 8), checks.count(n_warmup, "n_warmup")
        self.n_chains = checks.count(n_chains, "n_chains", 2)
        self.target_acceptance = checks.fraction(target_acceptance, "target_acceptance")

    def sample(self, density: PosteriorDensity, key: Key) -> Draws:
        """Find the modes, run the chains, and estimate the evidence by bridge sampling."""
        rng = host_generator(key := as_key(key))
        found = modes.main_modes(density, rng)
        homes = [found[i % len(found)] for i in range(self.n_chains)]
        centres, logs = np.array([m.u for m in homes]), np.array([m.log_density for m in homes])
        starts = centres + [mode.factor @ rng.normal(size=len(mode.u)) for mode in homes]
        # Where the curvature says little, as at a kink or on a ridge, start at the mode itself.
        low = density.log_posterior(starts) < logs - _DROP_PER_DIMENSION * len(centres.T) - _DROP
        centre, factor = first = found[0].u, found[0].factor
        starts = np.linalg.solve(factor, (np.where(low[:, None], centres, starts) - centre).T).T
        for rate in sorted({asked := self.target_acceptance, max(asked, _CAUTIOUS_ACCEPTANCE)}):
            chains = _chains(self.n_warmup, self.n, density._target, first, starts, rate, key)
            u, logs, divergent, steps = jax.device_get(chains)
            density.count(steps.sum(), steps.sum())
            if is_smooth := divergent.mean() <= _MAX_DIVERGENT:
                break
        draws = diagnostics.bridge_sampling(density, u, logs, rng, diagnostics.N_BRIDGE_DRAWS)
        draws.divergent, draws.status = (
            divergent,
            Status.CONVERGED if is_smooth else Status.DIVERGED,
        )
        return draws

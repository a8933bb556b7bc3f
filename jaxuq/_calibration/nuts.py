"""The No-U-Turn sampler, from NumPyro."""

import functools
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import Array

from jaxuq._calibration import diagnostics, modes
from jaxuq._calibration.method import CalibrationMethod, Draws
from jaxuq._calibration.target import Density, Target
from jaxuq._core import checks
from jaxuq._core.arrays import AnyArray
from jaxuq._core.keys import host_generator
from jaxuq._core.result import Status

_CAUTIOUS = 0.98
_DENSE_SIZE = 30


@functools.partial(jax.jit, static_argnums=(0, 1))
def _chains(
    n_warmup: int,
    n: int,
    target: Target,
    centre: Array,
    root: Array,
    starts: Array,
    acceptance: Array,
    key: Array,
) -> tuple[Array, ...]:
    """For each chain: its points, their log posterior and which diverged; and its gradients."""
    from numpyro.infer.hmc import hmc

    def chain(start: Array, key: Array) -> tuple[Array, ...]:
        begin, advance = hmc(lambda v: -target.log_posterior(centre + root @ v), algo="NUTS")
        state = begin(
            start,
            n_warmup,
            step_size=0.5,
            dense_mass=len(start) <= _DENSE_SIZE,
            target_accept_prob=acceptance,
            forward_mode_differentiation=target.forward_only,
            rng_key=key,
        )

        def step(state: Any, _: None) -> tuple[Any, Any]:
            state = advance(state)
            return state, (state.z, state.potential_energy, state.diverging, state.num_steps)

        v, energy, divergent, steps = jax.lax.scan(step, state, length=n_warmup + n)[1]
        return centre + v[n_warmup:] @ root.T, -energy[n_warmup:], divergent[n_warmup:], steps.sum()

    keys = jax.random.split(jax.random.wrap_key_data(key, impl="threefry2x32"), len(starts))
    return jax.vmap(chain)(starts, keys)


class NUTS(CalibrationMethod):
    """Hamiltonian Monte Carlo with the No-U-Turn rule (Hoffman & Gelman 2014), by NumPyro, and the
    default. The chains run together.

    The best of 1,024 draws of the prior are first climbed to the posterior's peaks. The chains
    start scattered around every peak that matters, with steps scaled to the first. So they are not
    trapped on a negligible peak, and R-hat shows if they cannot move between the others. After
    divergences they are run once more with smaller steps.

    Args:
        n: The draws of each chain.
        n_warmup: Those before them, which tune the steps.
        n_chains: At least 2.
        target_acceptance: Higher means smaller steps.
    """

    n: int = eqx.field(static=True)
    n_warmup: int = eqx.field(static=True)
    n_chains: int = eqx.field(static=True)
    target_acceptance: float

    _name = "NUTS"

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

    def _explore(self, density: Density, key: AnyArray) -> Draws:
        rng = host_generator(key)
        peaks = modes.main_peaks(density, rng)
        homes = [peaks[i % len(peaks)] for i in range(self.n_chains)]
        centres = np.array([peak.u for peak in homes])
        starts = centres + [peak.root @ rng.normal(size=len(peak.u)) for peak in homes]
        # Where the peak's shape says little, as on a kink or a ridge, a start may be far too low.
        low = (
            density.log_posterior(starts)
            < np.array([p.height for p in homes]) - 5 * centres.shape[1] - 10
        )
        centre, root = peaks[0].u, peaks[0].root
        starts = np.linalg.solve(root, (np.where(low[:, None], centres, starts) - centre).T).T
        for acceptance in sorted({self.target_acceptance, max(self.target_acceptance, _CAUTIOUS)}):
            found = _chains(
                self.n_warmup, self.n, density.target, centre, root, starts, acceptance, key
            )
            u, logs, divergent, steps = jax.device_get(found)
            density.spent += steps.sum()
            if is_smooth := divergent.mean() <= diagnostics.MOST_DIVERGENT:
                break
        evidence = diagnostics.bridge(density, u, logs, rng, 4096)
        return Draws(
            u, evidence, Status.CONVERGED if is_smooth else Status.DIVERGED, divergent=divergent
        )

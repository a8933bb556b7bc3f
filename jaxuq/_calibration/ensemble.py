"""Ensemble MCMC by differential evolution, which needs no gradient.

It is written in NumPy, since NumPyro's ensemble samplers can only run models that JAX can trace.
"""

import equinox as eqx
import numpy as np

from jaxuq._calibration import diagnostics, modes
from jaxuq._calibration.density import Draws, PosteriorDensity
from jaxuq._calibration.method import CalibrationMethod
from jaxuq._core import checks
from jaxuq._core.errors import InvalidValueError
from jaxuq._core.keys import Key, as_key, host_generator

N_WALKERS, _COSTLY_WALKERS, _COSTLY_BRIDGE_DRAWS = 128, 32, 500
"""A traceable model is vectorised, so many walkers cost little more than few. A black box gets
fewer walkers, and fewer runs for the evidence."""

_MAX_STAGES, _STAGE_SWEEPS = 100, 6
"""The limit on the stages of tempering, and the sweeps that separate resampled walkers in each."""

_STAGE_ESS, _BACKTRACK = 0.6, 0.7
"""A stage's step in the exponent shrinks by the second factor until the importance weights keep
this effective share of the walkers."""

_FULL_STEPS, _STEP_LOG_STD, _JITTER = 0.1, 0.4, 1e-3
"""This share of the proposals adds a whole difference, which can carry a walker between modes. The
others have a lognormal length. The jitter lets the walkers leave the span of their differences."""

_ACCEPTANCE, _TUNING_RATE, _MAX_SCALE = 0.3, 0.5, 1.5
"""Warm-up adapts the step towards an acceptance rate near the optimum for a random walk."""


class Walkers:
    """An ensemble of n points `u` and their log likelihoods `logs`, moved by differential-evolution
    MCMC (ter Braak 2006). It starts from the prior, and is tempered to the posterior."""

    def __init__(self, density: PosteriorDensity, n: int, rng: np.random.Generator) -> None:
        self.density, self.rng = density, rng
        self.scale = 2.38 / (2 * density.dimension) ** 0.5  # Optimal for a normal posterior.
        self.u, self.logs = modes.prior_draws(density, n, rng)
        self._temper()

    def sweep(self, power: float = 1.0, *, tune: bool = False) -> np.ndarray:
        """Make one Metropolis step with each walker, for the prior times the likelihood to this
        power, and return the new points. Each half moves along differences of the other half."""
        rng, halves = self.rng, np.array_split(self.rng.permutation(len(self.u)), 2)
        for moving, others in (halves, halves[::-1]):
            n, u, fixed = len(moving), self.u[moving], self.u[others]
            first = rng.integers(len(fixed), size=n)
            second = (first + rng.integers(1, len(fixed), n)) % len(fixed)
            is_full = rng.uniform(size=n) < _FULL_STEPS
            length = np.where(is_full, 1.0, self.scale * rng.lognormal(0, _STEP_LOG_STD, n))
            trial = u + length[:, None] * (fixed[first] - fixed[second])
            trial += _JITTER * fixed.std(axis=0) * rng.normal(size=u.shape)
            logs, log_prior = self.density.log_likelihood(trial), self.density.log_prior
            log_ratio = power * (logs - self.logs[moving]) + log_prior(trial) - log_prior(u)
            accept = -rng.exponential(size=n) < log_ratio
            self.u[moving[accept]], self.logs[moving[accept]] = trial[accept], logs[accept]
            change = np.exp(tune * _TUNING_RATE * (accept.mean() - _ACCEPTANCE))
            self.scale = min(self.scale * change, _MAX_SCALE)
        return self.u.copy()

    def _temper(self) -> None:
        """Raise the likelihood's exponent from 0 to 1 in stages of systematic resampling and MCMC,
        as in transitional MCMC (Ching & Chen 2007)."""
        power = 0.0
        for _ in range(_MAX_STAGES):
            logs, step = self.logs - self.logs.max(), 1 - power
            wanted = _STAGE_ESS * np.isfinite(logs).sum()
            while (w := np.exp(step * logs)).sum() ** 2 < wanted * (w @ w):
                step *= _BACKTRACK
            levels = (np.arange(len(w)) + self.rng.uniform()) / len(w)
            chosen = np.searchsorted(np.cumsum(w) / w.sum(), levels).clip(0, len(w) - 1)
            self.u, self.logs, power = self.u[chosen], self.logs[chosen], power + step
            for _ in range(_STAGE_SWEEPS):
                self.sweep(power, tune=True)
            if power >= 1 - 1e-12:
                return


class Ensemble(CalibrationMethod):
    """Ensemble MCMC by differential evolution (ter Braak 2006), for models without gradients.

    The walkers are tempered from the prior to the posterior, and can move between modes. A
    `BlackBox` is run directly, half of the walkers at a time.

    Args:
        n: The number of draws of each walker.
        n_warmup: The number of discarded draws after the tempering, which tune the steps.
        n_walkers: The default is 4 per unknown, and at least 128, or 32 for a `BlackBox`.
    """

    n: int = eqx.field(static=True)
    n_warmup: int = eqx.field(static=True)
    n_walkers: int | None = eqx.field(static=True)

    _title = "an ensemble of walkers"
    needs_gradients = False

    def __init__(self, n: int = 2000, *, n_warmup: int = 100, n_walkers: int | None = None) -> None:
        self.n, self.n_warmup = checks.count(n, "n", 8), checks.count(n_warmup, "n_warmup", 0)
        self.n_walkers = None if n_walkers is None else checks.count(n_walkers, "n_walkers", 4)

    def sample(self, density: PosteriorDensity, key: Key) -> Draws:
        """Temper and tune the walkers, and return each one as a chain."""
        size, rng, cheap = density.dimension, host_generator(as_key(key)), density.traceable
        count = self.n_walkers or max(N_WALKERS if cheap else _COSTLY_WALKERS, 4 * size)
        if count < (least := 2 * size + 2):  # The differences of each half must span the space.
            raise InvalidValueError(f"{size} unknowns need at least {least} walkers; got {count}.")
        walkers = Walkers(density, count, rng)
        for _ in range(self.n_warmup):
            walkers.sweep(tune=True)
        u, logs = np.empty((count, self.n, size)), np.empty((count, self.n))
        for i in range(self.n):
            u[:, i], logs[:, i] = walkers.sweep(), walkers.logs + density.log_prior(walkers.u)
        n_bridge = diagnostics.N_BRIDGE_DRAWS if cheap else _COSTLY_BRIDGE_DRAWS
        return diagnostics.bridge_sampling(density, u, logs, rng, n_bridge)

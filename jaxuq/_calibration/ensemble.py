"""An ensemble sampler, which needs no gradient.

It is written here in NumPy, as NumPyro's ensemble samplers can only run models that JAX can trace.
"""

import equinox as eqx
import numpy as np

from jaxuq._calibration import diagnostics, modes
from jaxuq._calibration.method import CalibrationMethod, Draws
from jaxuq._calibration.target import Density, log_prior
from jaxuq._core import checks
from jaxuq._core.arrays import AnyArray
from jaxuq._core.errors import InvalidValueError
from jaxuq._core.keys import host_generator

_MOST_STAGES, _STAGE_SWEEPS = 100, 6


class Walkers:
    """Points `u` and their log likelihoods, which move by differential evolution (ter Braak 2006):
    each half along differences of the other."""

    def __init__(self, density: Density, n: int, rng: np.random.Generator) -> None:
        self.density, self.rng, self.scale = density, rng, 2.38 / (2 * density.target.size) ** 0.5
        self.u, self.logs = modes.prior_draws(density, n, rng)

    def sweep(self, power: float = 1.0, *, tune: bool = False) -> None:
        """Try one move of each, under the prior times the likelihood to this power."""
        rng, halves = self.rng, np.array_split(self.rng.permutation(len(self.u)), 2)
        for own, other in (halves, halves[::-1]):
            first = rng.integers(len(other), size=len(own))
            second = (first + rng.integers(1, len(other), len(own))) % len(other)
            # A whole difference now and then carries a walker from one peak to another.
            length = np.where(
                rng.uniform(size=len(own)) < 0.1, 1.0, self.scale * rng.lognormal(0, 0.4, len(own))
            )
            steps = length[:, None] * (self.u[other[first]] - self.u[other[second]])
            trial = (
                self.u[own]
                + steps
                + 1e-3 * self.u[other].std(axis=0) * rng.normal(size=steps.shape)
            )
            logs = np.nan_to_num(self.density.log_likelihood(trial), nan=-np.inf, neginf=-np.inf)
            gain = power * (logs - self.logs[own]) + log_prior(trial) - log_prior(self.u[own])
            accept = -rng.exponential(size=len(own)) < gain
            self.u[own[accept]], self.logs[own[accept]] = trial[accept], logs[accept]
            self.scale = min(self.scale * np.exp(tune * 0.5 * (accept.mean() - 0.3)), 1.5)

    def anneal(self) -> None:
        """From the prior to the posterior, through powers of the likelihood (Ching & Chen 2007)."""
        power = 0.0
        for _ in range(_MOST_STAGES):
            gaps, step = self.logs - self.logs.max(), 1 - power
            while (w := np.exp(step * gaps)).sum() ** 2 < 0.6 * np.isfinite(gaps).sum() * (w @ w):
                step *= 0.7
            places = (np.arange(len(w)) + self.rng.uniform()) / len(w)
            chosen = np.searchsorted(np.cumsum(w) / w.sum(), places).clip(0, len(w) - 1)
            self.u, self.logs, power = self.u[chosen], self.logs[chosen], power + step
            for _ in range(_STAGE_SWEEPS):
                self.sweep(power, tune=True)
            if power >= 1 - 1e-12:
                return


class Ensemble(CalibrationMethod):
    """Walkers that move by differential evolution (ter Braak 2006), for models without gradients.
    They are annealed from the prior, and can jump between peaks. A `BlackBox` is run directly, half
    of the walkers at a time.

    Args:
        n: The draws of each walker.
        n_warmup: Those between the annealing and them.
        n_walkers: The default is 32, or 4 for each unknown; and at least 128 for a JAX model.
    """

    n: int = eqx.field(static=True)
    n_warmup: int = eqx.field(static=True)
    n_walkers: int | None = eqx.field(static=True)

    _name = "an ensemble of walkers"
    _needs_gradients = False

    def __init__(self, n: int = 2000, *, n_warmup: int = 100, n_walkers: int | None = None) -> None:
        self.n, self.n_warmup = checks.count(n, "n", 8), checks.count(n_warmup, "n_warmup", 0)
        self.n_walkers = None if n_walkers is None else checks.count(n_walkers, "n_walkers", 4)

    def _explore(self, density: Density, key: AnyArray) -> Draws:
        size, rng, costly = density.target.size, host_generator(key), density.target.has_black_box
        count = self.n_walkers or max(32 if costly else 128, 4 * size)
        if count < 2 * size + 2:
            raise InvalidValueError(
                f"{size} unknowns need at least {2 * size + 2} walkers; got {count}."
            )
        walkers = Walkers(density, count, rng)
        walkers.anneal()
        for _ in range(self.n_warmup):
            walkers.sweep(tune=True)
        u, logs = np.empty((count, self.n, size)), np.empty((count, self.n))
        for i in range(self.n):
            walkers.sweep()
            u[:, i], logs[:, i] = walkers.u, walkers.logs + log_prior(walkers.u)
        return Draws(u, diagnostics.bridge(density, u, logs, rng, 500 if costly else 4096))

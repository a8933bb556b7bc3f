"""The peaks of a posterior, and the normal laws that fit them."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuq._calibration.target import Density, Target, log_prior
from jaxuq._core.diagnostics import warn
from jaxuq._core.errors import InvalidValueError
from jaxuq._numerics.optimize import minimize

N_DRAWS, N_STARTS = 1024, 16

_INVALID_SHARE = 0.05


def prior_draws(
    density: Density, n: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Points of the prior, and their log likelihoods with minus infinity for NaN."""
    u = rng.normal(size=(n, density.target.size))
    logs = density.log_likelihood(u)
    if not np.isfinite(logs).any():
        raise InvalidValueError(
            f"The likelihood is NaN or 0 at all of {n} draws of the prior. Check the model with "
            "`uq.evaluate`; with multiplicative noise, its output must be positive."
        )
    if (share := np.isnan(logs).mean()) > _INVALID_SHARE and density.target.region is None:
        warn(f"The likelihood is NaN on {share:.0%} of the prior, which is taken to be ruled out.")
    return u, np.nan_to_num(logs, nan=-np.inf, neginf=-np.inf)


def _height(target: Target, u: Array, physical: bool) -> Array:
    """The log posterior density in normal space, or in the `physical` parameters."""
    if not physical:
        return target.log_posterior(u)
    x, noises = target.physical(u)
    own = sum(law.logpdf(noises[i]) for i, law in enumerate(target.noise_laws))
    return target.log_likelihood(u) + target.prior.logpdf(x) + own


@functools.lru_cache(maxsize=64)
def _value_and_slope(structure: Any, physical: bool) -> Callable[..., Array]:
    """Minus the height and then its gradient, from a target's leaves: flattening the target at
    every step would cost more than a surrogate does."""

    @jax.jit
    def value_and_slope(leaves: list[Array], u: Array) -> Array:
        target = structure.unflatten(leaves)
        mode = jax.jacfwd if target.forward_only else jax.jacrev
        slope, value = mode(lambda v: (-_height(target, v, physical),) * 2, has_aux=True)(u)
        return jnp.append(value, slope)

    return value_and_slope


@jax.jit
def _gauss_newton(target: Target, u: Array) -> Array:
    forward = all(term.model.derivative_modes[0] for term in target.terms)
    jacobian = (jax.jacfwd if forward else jax.jacrev)(lambda v: target.residuals(v))(u)
    return jacobian.T @ jacobian


class Peak(NamedTuple):
    """A local maximum: its point, log density, a root of the inverse curvature there, and how many
    standard deviations a Newton step would still move it: infinitely many from a saddle."""

    u: np.ndarray
    height: float
    root: np.ndarray
    distance: float

    @property
    def log_mass(self) -> float:
        """By Laplace's approximation, up to a constant."""
        return self.height + np.linalg.slogdet(self.root)[1]


class Climber:
    """Local searches on one posterior."""

    def __init__(self, density: Density, *, physical: bool = False) -> None:
        self.density, self.physical = density, physical
        self._target = jax.device_put(density.target)
        leaves, structure = jax.tree.flatten(self._target)
        self._loss = functools.partial(_value_and_slope(structure, physical), leaves)

    def loss(self, u: np.ndarray) -> tuple[float, np.ndarray]:
        """Minus the log density, and its gradient."""
        self.density.spent += 1
        both = np.array(self._loss(u))
        return (float(both[0]), both[1:]) if np.isfinite(both).all() else (np.inf, 0 * u)

    def _quasi_newton(self, u: np.ndarray, root: np.ndarray, tolerance: float) -> np.ndarray:
        def whitened(v: np.ndarray) -> tuple[float, np.ndarray]:
            value, slope = self.loss(u + root @ v)
            return value, slope @ root

        options: Any = {"maxiter": 300, "ftol": 1e-15, "gtol": tolerance, "maxcor": 30}
        return u + root @ minimize(whitened, 0 * u, method="L-BFGS-B", **options).x

    def least_squares(self, u: np.ndarray) -> np.ndarray:
        """Levenberg and Marquardt's steps, which cope with narrow curved valleys."""
        (value, slope), damping = self.loss(u), 1e-2
        for _ in range(300):
            self.density.spent[1] += len(u)
            matrix = np.nan_to_num(np.asarray(_gauss_newton(self._target, u))) + np.eye(len(u))
            while damping < 1e10:
                step = -np.linalg.lstsq(matrix + damping * np.diag(np.diag(matrix)), slope)[0]
                if (tried := self.loss(u + step))[0] < value:
                    break
                damping *= 4
            else:
                break
            gain, u, (value, slope), damping = value - tried[0], u + step, tried, damping / 5
            if gain < 1e-6:
                break
        return u

    def _root(self, u: np.ndarray, root: np.ndarray) -> np.ndarray:
        """From differences of the gradient along the axes of an earlier `root`. No direction is
        wider than a few times the prior."""
        moves = 1e-4 * root.T
        bending = (
            np.array([self.loss(u + move)[1] - self.loss(u - move)[1] for move in moves])
            @ root
            / 2e-4
        )
        values, vectors = np.linalg.eigh((bending + bending.T) / 2)
        self._is_saddle = values[0] < -0.1
        axes, lengths, _ = np.linalg.svd(
            root @ vectors / np.sqrt(np.maximum(np.abs(values), 1e-12))
        )
        return axes * np.clip(lengths, 1e-150, 3.0 if self.physical else 1.0)

    def peak(self, u: np.ndarray, rounds: int = 2) -> Peak:
        """The maximum near `u`. Each round searches in the metric that the last one ended with."""
        root = np.eye(len(u))
        for _ in range(rounds):
            root = self._root(u, root)
            u = self._quasi_newton(u, root, 1e-9 if self.physical else 1e-3)
        root, (value, slope) = self._root(u, root), self.loss(u)
        return Peak(
            u, -value, root, np.inf if self._is_saddle else float(np.linalg.norm(slope @ root))
        )

    def peaks(self, starts: np.ndarray) -> list[Peak]:
        """The distinct maxima near the starts, highest first."""
        ends = [
            self.least_squares(u) if self.physical else self._quasi_newton(u, np.eye(len(u)), 1e-2)
            for u in starts
        ]
        found: list[Peak] = []
        for value, u in sorted(((self.loss(u)[0], u) for u in ends), key=lambda end: end[0]):
            if found and (-value < found[0].height - 30 or _is_near(u, found)):
                continue
            if not _is_near((peak := self.peak(u, 3 if self.physical else 1)).u, found):
                found.append(peak)
        return sorted(found, key=lambda peak: -peak.height)


def _is_near(u: np.ndarray, peaks: list[Peak]) -> bool:
    return any(np.linalg.norm(np.linalg.solve(peak.root, u - peak.u)) < 1 for peak in peaks)


def best_starts(density: Density, count: int, rng: np.random.Generator) -> np.ndarray:
    """The likeliest of many draws of the prior, or of the region where its surrogates hold."""
    target = density.target
    u, logs = prior_draws(density, N_DRAWS, rng)
    if target.region is not None:
        u[:, : target.k] = (
            target.region[0] + np.linalg.solve(target.region[1], u[:, : target.k].T).T
        )
        logs = density.log_posterior(u) - log_prior(u)
    order = np.argsort(-logs - log_prior(u))
    return u[order[np.isfinite(logs[order])][:count]]


def main_peaks(density: Density, rng: np.random.Generator) -> list[Peak]:
    """Those in normal space that hold a share of the posterior, the largest share first."""
    starts = best_starts(density, N_STARTS, rng)
    found = sorted(Climber(density).peaks(starts), key=lambda peak: -peak.log_mass)
    return [peak for peak in found if peak.log_mass > found[0].log_mass - 5]

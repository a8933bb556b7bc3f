"""Finding the modes of a posterior, with the Laplace approximation at each.

Each start is optimised by SciPy's L-BFGS-B. The best end points are then polished by restarts in
coordinates that whiten the Hessian, which copes with narrow curved valleys.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuq._calibration.density import PosteriorDensity, nan_to_impossible
from jaxuq._calibration.target import Target
from jaxuq._core.diagnostics import warn
from jaxuq._core.errors import InvalidValueError
from jaxuq._numerics.optimize import minimize

_N_DRAWS, _N_STARTS = 1024, 16
"""A batch of draws of the prior is cheap and a search is not, so only the best draws start one."""

_MAX_NAN_SHARE = 0.05
"""If the likelihood is NaN on more of the prior, the user is warned that it has been truncated."""

_OPTIONS: Any = {"method": "L-BFGS-B", "maxiter": 300, "ftol": 1e-15, "maxcor": 30}
"""Only the gradient ends a search, and the long memory approaches full BFGS."""

_ROUGH, _FINE, _EXACT = 1e-2, 1e-3, 1e-9
"""The tolerances on the gradient: to rank the starts, to start a sampler, and to report a mode."""

_STEP, _SADDLE = 1e-4, -0.1
"""The step of the Hessian's finite differences, in standard deviations; and the curvature in these
units that marks a saddle point, where less could be the error of the differences."""

_MAX_DROP, _MAX_MASS_DROP = 30, 5
"""A point whose log density is this far below the best mode's is not polished. A mode whose log
mass is this far below the largest holds under 1% of the posterior, and is ignored."""


def prior_draws(density: PosteriorDensity, n: int, rng: np.random.Generator) -> tuple[Any, Any]:
    """n draws of the prior, and their log likelihoods with minus infinity for NaN."""
    logs = density._raw_log_likelihood(u := rng.normal(size=(n, density.dimension)))
    if not np.isfinite(logs).any():
        raise InvalidValueError(
            f"The likelihood is NaN or 0 at all of {n} draws of the prior. Check the model with "
            "`uq.evaluate`; with multiplicative noise, its output must be positive."
        )
    if (share := np.isnan(logs).mean()) > _MAX_NAN_SHARE and density._target.region is None:
        warn(f"The likelihood is NaN on {share:.0%} of the prior, which is taken to be ruled out.")
    return u, nan_to_impossible(logs)


def _log_posterior(target: Target, u: Array, physical: bool) -> Array:
    """The log posterior density at `u`: of standard normal variables, or of `physical` ones."""
    if not physical:
        return target.log_posterior(u)
    x, noises = target.physical(u)
    of_noises = sum(prior.logpdf(noises[i]) for i, prior in enumerate(target.noise_priors))
    return target.log_likelihood(u) + target.prior.logpdf(x) + of_noises


@functools.lru_cache(maxsize=64)
def _compiled_loss(structure: Any, physical: bool) -> Callable[..., Array]:
    """A function of a target's leaves and a point, for minus the log posterior and its gradient in
    one array. Flattening the target at every step would cost more than a surrogate does."""

    @jax.jit
    def loss(leaves: list[Array], u: Array) -> Array:
        target = structure.unflatten(leaves)
        differentiate = functools.partial(
            jax.jacfwd if target.forward_only else jax.jacrev, has_aux=True
        )
        gradient, value = differentiate(lambda v: (-_log_posterior(target, v, physical),) * 2)(u)
        return jnp.append(value, gradient)

    return loss


def distance(u: np.ndarray, centre: np.ndarray, factor: np.ndarray) -> float:
    """The Mahalanobis distance of `u` from `centre`, for this factor of the covariance."""
    return float(np.linalg.norm(np.linalg.solve(factor, u - centre)))


class Mode(NamedTuple):
    """A local maximum of the posterior.

    Attributes:
        u: Its point in standard normal space.
        log_density: The log posterior there.
        factor: A matrix F such that FFᵀ is the covariance of the Laplace approximation.
        newton_step: The length of a further Newton step in standard deviations; infinite at a
            saddle point.
    """

    u: np.ndarray
    log_density: float
    factor: np.ndarray
    newton_step: float

    @property
    def log_mass(self) -> float:
        """The log probability of the mode by Laplace's approximation, up to a constant."""
        return self.log_density + np.linalg.slogdet(self.factor)[1]


class ModeSearch:
    """Local searches on one posterior, for the modes of its density in standard normal space, or of
    that of the `physical` parameters. The latter are results, and are found more precisely."""

    def __init__(self, density: PosteriorDensity, *, physical: bool = False) -> None:
        self.density, self.physical = density, physical
        leaves, structure = jax.tree.flatten(jax.device_put(density._traceable_target()))
        self._compiled = functools.partial(_compiled_loss(structure, physical), leaves)

    def best_starts(self, rng: np.random.Generator) -> np.ndarray:
        """The most probable of many draws of the prior, or of the models' trust region."""
        density, region, k = self.density, self.density._target.region, self.density._target.k
        u, logs = prior_draws(density, _N_DRAWS, rng)
        if region is not None:
            u[:, :k] = region.centre + np.linalg.solve(region.whitening, u[:, :k].T).T
            logs = density.log_likelihood(u)
        order = np.argsort(-logs - density.log_prior(u))
        return u[order[np.isfinite(logs[order])][:_N_STARTS]]

    def modes(self, starts: np.ndarray) -> list[Mode]:
        """The distinct modes that the starts lead to, the highest first."""
        ends = [self._minimise(u, np.eye(len(u)), _ROUGH) for u in starts]
        found: list[Mode] = []
        for loss, u in sorted(((self._loss(u)[0], u) for u in ends), key=lambda end: end[0]):
            if found and (-loss < found[0].log_density - _MAX_DROP or _is_known(u, found)):
                continue
            if not _is_known((mode := self._polish(u)).u, found):
                found.append(mode)
        return sorted(found, key=lambda mode: -mode.log_density)

    def _loss(self, u: np.ndarray) -> tuple[float, np.ndarray]:
        """Minus the log posterior and its gradient; infinity and 0 unless both are finite."""
        self.density.count(1, 1)
        both = np.array(self._compiled(u))
        return (float(both[0]), both[1:]) if np.isfinite(both).all() else (np.inf, 0 * u)

    def _minimise(self, u: np.ndarray, factor: np.ndarray, tolerance: float) -> np.ndarray:
        """L-BFGS-B from `u`, in the coordinates that this covariance factor whitens."""

        def whitened(v: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = self._loss(u + factor @ v)
            return value, gradient @ factor

        return u + factor @ minimize(whitened, 0 * u, gtol=tolerance, **_OPTIONS).x

    def _laplace(self, u: np.ndarray, factor: np.ndarray) -> tuple[np.ndarray, bool]:
        """The covariance factor at `u`, and whether that is a saddle point. The Hessian comes from
        central differences of the gradient along the axes of an earlier `factor`."""
        changes = [self._loss(u + step)[1] - self._loss(u - step)[1] for step in _STEP * factor.T]
        hessian = np.array(changes) @ factor / (2 * _STEP)
        values, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
        axes, std, _ = np.linalg.svd(factor @ vectors / np.sqrt(np.maximum(np.abs(values), 1e-12)))
        # No axis is wider than the prior; or than three times that for the physical density, in
        # which a uniform prior adds no curvature.
        return axes * np.clip(std, 1e-150, 3.0 if self.physical else 1.0), values[0] < _SADDLE

    def _polish(self, u: np.ndarray) -> Mode:
        """The mode near `u`, by searches that each begin by whitening the Hessian."""
        factor = np.eye(len(u))
        for tolerance in [_EXACT] * 3 if self.physical else [_FINE]:
            factor = self._laplace(u, factor)[0]
            u = self._minimise(u, factor, tolerance)
        (factor, is_saddle), (loss, gradient) = self._laplace(u, factor), self._loss(u)
        step = np.inf if is_saddle else float(np.linalg.norm(gradient @ factor))
        return Mode(u, -loss, factor, step)


def _is_known(u: np.ndarray, modes: list[Mode]) -> bool:
    """Whether `u` lies within one standard deviation of one of the modes."""
    return any(distance(u, mode.u, mode.factor) < 1 for mode in modes)


def main_modes(density: PosteriorDensity, rng: np.random.Generator) -> list[Mode]:
    """The modes in standard normal space that have appreciable mass, the largest first."""
    search = ModeSearch(density)
    found = sorted(search.modes(search.best_starts(rng)), key=lambda mode: -mode.log_mass)
    if not np.isfinite(found[0].log_density):
        raise InvalidValueError("The model's gradient is NaN at every start. Use `uq.Ensemble()`.")
    return [mode for mode in found if mode.log_mass > found[0].log_mass - _MAX_MASS_DROP]

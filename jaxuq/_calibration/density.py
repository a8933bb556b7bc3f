"""What a calibration method is given, and what it returns."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuq._calibration.target import Target
from jaxuq._core import checks
from jaxuq._core.arrays import ArrayLike, as_floats
from jaxuq._core.blocks import map_points, pad_rows
from jaxuq._core.errors import InvalidTypeError, InvalidValueError
from jaxuq._core.module import replace
from jaxuq._core.result import Status
from jaxuq._numerics.special import log_normal_pdf

_BLOCK, _TRANSFORM_BLOCK = 64, 256
"""Batches are padded to blocks of one size, so that a kernel compiles once. Those of the likelihood
are small, since padding wastes runs of the model."""


class PosteriorDensity:
    """The unnormalised posterior density, as a `CalibrationMethod` receives it.

    It is defined in standard normal space, where the prior is standard normal and unbounded. A
    point holds the prior's random parameters in their order, and then the unknown noise levels.
    `log_density` is a pure function of one point. The other methods are host-side functions of a
    batch `u`, `(n, dimension)`, which work for a black box too, and count its runs.

    Attributes:
        dimension: The number of coordinates of a point.
        traceable: Whether JAX can trace every model, so that `log_density` can be used.
    """

    def __init__(self, _target: Target) -> None:
        self._target, self._counts = _target, np.zeros(2, int)
        self.dimension = _target.k + len(_target.noise_priors)
        self.traceable = not _target.black_boxes

    def log_prior(self, u: ArrayLike) -> np.ndarray:
        """The log of the standard normal density, `(n,)`."""
        return np.asarray(log_normal_pdf(self._rows(u)).sum(axis=-1))

    def log_likelihood(self, u: ArrayLike) -> np.ndarray:
        """The log density of the data, `(n,)`; minus infinity where a model is NaN."""
        return nan_to_impossible(self._raw_log_likelihood(self._rows(u)))

    def log_posterior(self, u: ArrayLike) -> np.ndarray:
        """The sum of `log_prior` and `log_likelihood`, `(n,)`. Its exponential integrates to the
        evidence."""
        return self.log_likelihood(u) + self.log_prior(u)

    def log_density(self, u: Array) -> Array:
        """`log_posterior` at one point `(dimension,)`, as a pure function for `jit`, `vmap` and
        `grad`. It needs a `traceable` density. Report its use with `count`."""
        return self._traceable_target().log_posterior(jnp.asarray(u).reshape(self.dimension))

    def to_physical(self, u: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """The parameters `(n, d)`, constants included, and the unknown noise levels `(n, q)`."""
        terms = (replace(t, model=None, error=None, with_error=None) for t in self._target.terms)
        priors_only = replace(self._target, terms=tuple(terms), region=None)
        x, noises = map_points(_physical_rows, priors_only, self._rows(u), _TRANSFORM_BLOCK)
        return np.asarray(x), np.asarray(noises)

    def count(self, n_evaluations: int, n_gradients: int = 0) -> None:
        """Add evaluations and gradients of `log_density` to those that the result reports."""
        self._counts += [n_evaluations, n_gradients]

    def _rows(self, u: ArrayLike) -> Any:
        checks.require_concrete("A batch of points", u, cure="Use `density.log_density`.")
        if (u := np.asarray(as_floats(u, "u"))).shape[1:] != (self.dimension,):
            raise InvalidValueError(f"`u` must have shape (n, {self.dimension}); got {u.shape}.")
        return u

    def _traceable_target(self) -> Target:
        if not self.traceable:
            raise InvalidTypeError("JAX cannot trace a BlackBox: set `needs_gradients = True`.")
        return self._target

    def _raw_log_likelihood(self, u: np.ndarray) -> np.ndarray:
        """`log_likelihood`, with NaN where a model is NaN."""
        self.count(len(u))
        target, x = self._target, None if self.traceable else self.to_physical(u)[0]
        outputs = [target.terms[i].model.values(x).reshape(len(u), -1) for i in target.black_boxes]
        return log_likelihoods(target.without_models(target.black_boxes), u, *outputs)


@dataclasses.dataclass
class Draws:
    """The draws from the posterior that a `CalibrationMethod` returns.

    Attributes:
        points: The draws in standard normal space, of equal weight, `(chains, n, dimension)`.
        ess: None for Markov chains, whose R-hat and effective sample size `calibrate` computes and
            checks. For other draws, such as resampled particles, the number of independent draws
            that they are worth. The method must then judge them itself, through `status`.
        log_evidence: The log of the marginal likelihood, if the method estimates it.
        log_evidence_error: The standard error of `log_evidence`.
        status: The method's own verdict. The checks of `calibrate` take precedence over it.
        divergent: For Hamiltonian Monte Carlo, whether each trajectory diverged, `(chains, n)`.
    """

    points: Any
    _: dataclasses.KW_ONLY
    ess: float | None = None
    log_evidence: float = math.nan
    log_evidence_error: float = math.nan
    status: Status = Status.CONVERGED
    divergent: Any = None

    # Some built-in methods know more than their draws show: the mode `(d,)`; the mean and the
    # covariance of the parameters; and a function of a coordinate and its values, which gives the
    # ratio of that coordinate's posterior and prior marginal densities.
    _mode: Any = dataclasses.field(default=None, init=False, repr=False)
    _moments: Any = dataclasses.field(default=None, init=False, repr=False)
    _density_ratio: Any = dataclasses.field(default=None, init=False, repr=False)


def check_draws(draws: Draws, dimension: int) -> None:
    """Refuse malformed draws, and convert their arrays to NumPy. Split R-hat needs 4 draws."""
    checks.instance(draws, "method.sample(...)", Draws, "a `uq.Draws`")
    checks.instance(draws.status, "status", Status, "a `uq.Status`")
    u = draws.points = np.asarray(as_floats(draws.points, "points"))
    if u.shape[2:] != (dimension,) or not len(u) or u.shape[1] < 4 or not np.isfinite(u).all():
        raise InvalidValueError(
            f"The `points` of the draws must be finite, and have shape (chains, n, {dimension}) "
            f"with n at least 4; got shape {u.shape}."
        )
    if draws.ess is not None and not draws.ess >= 0:
        raise InvalidValueError(f"The `ess` of the draws must be at least 0; got {draws.ess}.")
    given = np.zeros(u.shape[:2]) if draws.divergent is None else draws.divergent
    draws.divergent = np.asarray(given, bool).reshape(u.shape[:2])


def nan_to_impossible(logs: np.ndarray) -> np.ndarray:
    """Replace NaN by minus infinity: parameters at which a model fails are ruled out."""
    return np.nan_to_num(logs, nan=-np.inf, neginf=-np.inf)


def _physical_rows(target: Target, u: Array) -> tuple[Array, Array]:
    return jax.vmap(target.physical)(u)


@jax.jit
def _likelihood_block(target: Target, rows: Array) -> Array:
    sizes = [math.prod(term.shape) * (term.model is None) for term in target.terms]
    u, *known = jnp.split(rows, np.cumsum([rows.shape[1] - sum(sizes), *sizes[:-1]]), axis=1)
    outputs = [y if size else None for size, y in zip(sizes, known, strict=True)]
    return jax.vmap(target.log_likelihood)(u, outputs)


def log_likelihoods(target: Target, u: np.ndarray, *outputs: np.ndarray) -> np.ndarray:
    """The log likelihood `(n,)` at the points `u`, given the flattened `outputs` `(n, m)` of each
    term that has no model."""
    rows = pad_rows(np.hstack([u, *outputs]), len(u) + -len(u) % _BLOCK)
    blocks = rows.reshape(-1, _BLOCK, rows.shape[1])
    return np.concatenate([_likelihood_block(target, block) for block in blocks])[: len(u)]

"""Expansions of costly models in a trust region, and the posterior density that they give."""

import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuq._calibration.density import log_likelihoods
from jaxuq._calibration.likelihood import MAX_ERROR_RANK, Gaussian, surrogate_error
from jaxuq._calibration.target import Target, Term, TrustRegion
from jaxuq._core.diagnostics import collecting
from jaxuq._core.errors import InvalidValueError
from jaxuq._core.module import replace
from jaxuq._inputs.inputs import Inputs
from jaxuq._inputs.marginals.symmetric import Normal
from jaxuq._models.pure import Derived
from jaxuq._surrogates.pce.reduced import ReducedPCE

MIN_RUNS = 5
"""The fewest runs to which an expansion is fitted, or on which its error is judged."""

_TAIL = 2e-3
"""The probability that the trust region leaves out of the normal distribution that defines it."""

_DEGREE = 4
_PCE: Any = {"degree": range(1, _DEGREE + 1), "q": 1.0, "max_interaction": 3, "tolerance": 1e-8}
"""The options of the fit. A low degree suffices in a small region. Nearly all the principal
components are kept, since precise data can resolve small ones."""

_PADDED_TERMS, _PADDED_COMPONENTS = 256, 50
"""Expansions are padded with zeros up to these sizes, so that the rounds share compiled kernels."""

_FINAL_RANK = 4
"""Once the error is negligible, a rough correlation serves, and is far cheaper to sample with."""

_LARGE_ERROR = 1e3
"""The error of a log likelihood that stands for one which is not finite."""


class _LocalModel(Derived):
    """An expansion in a trust region's coordinates, as a model of standard normal variables."""

    region: TrustRegion
    logarithmic: bool = eqx.field(static=True)  # Whether it expands the outputs' logarithms.

    def rows(self, x: Array) -> Array:
        y = self.model.rows(self.region.whiten(x))
        return jnp.exp(y) if self.logarithmic else y


def _padded(fit: ReducedPCE, scale: np.ndarray) -> Any:
    """The fit's model times `scale`, with its numbers of terms and components rounded up."""
    lean, scores = fit._lean(), fit.scores
    usual = min(math.comb(len(fit.names) + _DEGREE, _DEGREE), _PADDED_TERMS)
    terms = max(1 << (scores.n_terms - 1).bit_length(), usual)
    extra = 0, min(len(scale), _PADDED_COMPONENTS) - fit.n_components
    coefficients = np.pad(scores.coefficients, (extra, (0, terms - scores.n_terms)))
    polynomial = replace(lean.scores, basis=scores.basis._padded(terms), coefficients=coefficients)
    components = np.pad(lean.components, (extra, (0, 0))) * scale
    return replace(lean, scores=polynomial, components=components, centre=lean.centre * scale)


def _is_valid(term: Term, y: np.ndarray) -> np.ndarray:
    """Whether each output is finite, and also positive if its logarithm is needed."""
    return np.isfinite(y) & ((y > 0) | (not term.likelihood.logarithmic))


def _fit(term: Term, region: TrustRegion, u: np.ndarray, y: np.ndarray) -> tuple[Term, np.ndarray]:
    """The term on an expansion of the runs `(u, y)`, and its leave-one-out predictions of `y`."""
    logarithmic = term.likelihood.logarithmic
    y = np.where(_is_valid(term, y), y, 1.0)  # Only outputs without data can be invalid here.
    y = np.log(y) if logarithmic else y
    scale = np.where(y.std(axis=0) > 0, y.std(axis=0), 1.0)
    inputs = Inputs([Normal(0, 1)] * u.shape[1])
    with collecting():  # A poor fit needs no warning, since its error enters the likelihood.
        fit = ReducedPCE.fit(region.whiten(u), y / scale, inputs, **_PCE)
    std, factor = surrogate_error(residuals := np.asarray(fit.loo_residuals) * scale)
    factor = np.pad(factor, ((0, 0), (0, min(len(factor), MAX_ERROR_RANK) - factor.shape[1])))
    model = _LocalModel(_padded(fit, scale), region, logarithmic)
    term = Term(model, term.likelihood, (std, factor), term.shape, logarithmic, True)
    return term, np.exp(y - residuals) if logarithmic else y - residuals


class LocalFit:
    """Expansions of the costly models, fitted to the runs in the trust region of one round.

    Args:
        true: The posterior density, whose costly terms need no model.
        u: The runs' points in standard normal space, `(n, k)`.
        y: By the position of each costly term, its flattened outputs `(n, m)`.
        normal: The mean `(k,)` and a covariance factor `(k, k)` of the normal distribution whose
            central part is the trust region.
        least: The number of runs to use even if the region holds fewer.

    Attributes:
        region: The trust region.
        target: The posterior density on the expansions.
        u: The points of the runs that were used, from the centre outwards.
        failed: The points of the runs that failed.
    """

    def __init__(self, true: Target, u: np.ndarray, y: Any, normal: Any, least: int) -> None:
        from scipy.special import gammainccinv

        valid = [_is_valid(true.terms[i], y[i]) | ~true.terms[i].likelihood.observed for i in y]
        if (usable := np.hstack(valid).all(axis=1)).sum() < MIN_RUNS:
            raise InvalidValueError(
                "Too few runs are finite, and positive under multiplicative noise."
            )
        radius = np.asarray(np.sqrt(2 * gammainccinv(true.k / 2, _TAIL)))  # A chi quantile.
        self.region = TrustRegion(normal[0], np.linalg.inv(normal[1]), radius)
        distances = np.where(usable, np.linalg.norm(self.region.whiten(u), axis=1), np.inf)
        near = np.argsort(distances)[: max(np.sum(distances < radius), min(least, usable.sum()))]
        self.u, self.failed, self._true = u[near], u[~usable], true.without_models(y)
        fits = {i: _fit(true.terms[i], self.region, self.u, y[i][near]) for i in y}
        self._outputs = [y[i][near] for i in y], [predictions for _, predictions in fits.values()]
        terms = tuple(fits[i][0] if i in fits else term for i, term in enumerate(true.terms))
        # A user's likelihood cannot include the expansion's error, so it is tempered to match.
        temperature = 1.0
        if not all(isinstance(terms[i].likelihood, Gaussian) for i in y):
            inner_half = np.arange(len(near) // 2)
            temperature = max(self.error(np.zeros(len(true.noise_priors)), inner_half), 1.0)
        self.target = Target(true.prior, terms, self.region, np.asarray(temperature))

    def error(self, noise_scores: np.ndarray, rows: np.ndarray) -> float:
        """The standard deviation of the log likelihood's leave-one-out error over these `rows` of
        `u`, with the noise levels at these standard normal values."""
        u = np.c_[self.u, np.tile(noise_scores, (len(self.u), 1))]
        true, predicted = (log_likelihoods(self._true, u, *y) for y in self._outputs)
        limits: Any = {"nan": _LARGE_ERROR, "posinf": _LARGE_ERROR, "neginf": -_LARGE_ERROR}
        return float(np.nan_to_num((true - predicted)[rows], **limits).std())


def with_low_rank_error(term: Term) -> Term:
    """The term, with the correlation of a local expansion's error cut to its leading components."""
    if not term.in_normal_space:
        return term
    factor = term.error[1][:, :_FINAL_RANK]
    norms = np.linalg.norm(factor, axis=1, keepdims=True) + 1e-300
    return replace(term, error=(term.error[0], factor / norms))

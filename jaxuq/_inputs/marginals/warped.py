"""A distribution defined by a piecewise linear map of another's normal score."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuq._core.arrays import AnyArray, ArrayLike
from jaxuq._inputs.marginals.base import Marginal, compiled
from jaxuq._inputs.marginals.family import TransformedNormal
from jaxuq._numerics.special import log_normal_pdf

_MAX_SCORE = 100.0
"""Scores are clipped here, so that the infinite one at an end of the support gives no NaN."""

_LAST_KNOT, _N_KNOTS, _NORMALITY_ERRORS = 2, 33, 3
"""A sample's quantiles are followed up to a normal score of ±2, beyond which it has few values. It
is taken as normal if its CDF is within 3 standard errors of the normal one at every knot."""

_LEAST_SLOPE = 1e-9
"""The least slope, relative to the scores' standard deviation, so that ties leave the map
invertible."""


def _piecewise_linear(t: Array, knots: Array, values: Array) -> tuple[Array, Array]:
    """The value and slope at `t` of a piecewise linear function. Its first and last pieces are
    extrapolated."""
    i = jnp.clip(jnp.searchsorted(knots, t, method="compare_all"), 1, len(knots) - 1)
    slope = (values[i] - values[i - 1]) / (knots[i] - knots[i - 1])
    return values[i - 1] + slope * (t - knots[i - 1]), slope


class Warped(TransformedNormal):
    """A distribution whose normal score is a piecewise linear function of the normal score of
    `base`. It keeps the support of `base`, and the kind of its tails.

    Attributes:
        base: The distribution that is transformed.
        scores: This distribution's normal scores at the knots.
        base_scores: The normal scores of `base` at the same knots.
    """

    base: Marginal
    scores: AnyArray
    base_scores: AnyArray

    @classmethod
    def of_scores(cls, base: Marginal, scores: np.ndarray, n_effective: float) -> "Warped":
        """Fit the map to a sample, which is given as normal scores of `base` and has the effective
        size `n_effective`. If the scores are compatible with a normal distribution, the map is
        linear, so that the far tails are as well determined as the mean and standard deviation."""
        from scipy.special import ndtr, ndtri

        knots = np.linspace(-_LAST_KNOT, _LAST_KNOT, _N_KNOTS)
        levels, mean, std = ndtr(knots), scores.mean(), scores.std()
        errors = np.sqrt(levels * (1 - levels) / n_effective)
        below = np.searchsorted(np.sort(scores), mean + std * knots) / len(scores)
        if (np.abs(below - levels) < _NORMALITY_ERRORS * errors).all():
            return cls(base, np.array([-1.0, 1.0]), mean + std * np.array([-1.0, 1.0]))
        values = np.quantile(scores, levels) + _LEAST_SLOPE * std * knots
        # Each tail's slope is what gives it the sample's mean excess beyond the last knot.
        ranked = ndtri((np.arange(len(scores)) + 0.5) / len(scores))
        outer, excess = ranked > _LAST_KNOT, np.mean(ranked[ranked > _LAST_KNOT] - _LAST_KNOT)
        low = np.mean(values[0] - np.sort(scores)[::-1][outer]) / excess
        high = np.mean(np.sort(scores)[outer] - values[-1]) / excess
        ends = values[0] - max(low, _LEAST_SLOPE * std), values[-1] + max(high, _LEAST_SLOPE * std)
        return cls(base, np.r_[knots[0] - 1, knots, knots[-1] + 1], np.r_[ends[0], values, ends[1]])

    @property
    def support(self) -> tuple[AnyArray, AnyArray]:
        """The lowest and highest possible values, which are those of `base`."""
        return self.base.support

    @compiled
    def to_normal(self, x: ArrayLike) -> Array:
        """The normal score, Φ⁻¹(F(x))."""
        return _piecewise_linear(self.base.to_normal(x), self.base_scores, self.scores)[0]

    @compiled
    def from_normal(self, u: ArrayLike) -> Array:
        """The value that has the normal score `u`, F⁻¹(Φ(u))."""
        return self.base.from_normal(_piecewise_linear(u, self.scores, self.base_scores)[0])

    def _interior(self) -> AnyArray:
        return self.from_normal(0.0)

    def _log_density(self, x: Array) -> Array:
        z = jnp.clip(self.base.to_normal(x), -_MAX_SCORE, _MAX_SCORE)
        u, slope = _piecewise_linear(z, self.base_scores, self.scores)
        return self.base.logpdf(x) + log_normal_pdf(u) - log_normal_pdf(z) + jnp.log(slope)

    def _parameters(self) -> dict[str, Any]:
        return {"base": self.base}

"""A law given by how it departs from another."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuq._core.arrays import AnyArray, ArrayLike
from jaxuq._inputs.marginals.base import Marginal, compiled
from jaxuq._inputs.marginals.family import Family
from jaxuq._numerics.special import log_ndtr, log_normal_pdf, normal_score

_FAR = 100.0


def _broken_line(t: Array, knots: Array, values: Array) -> tuple[Array, Array]:
    """Its value and slope at `t`. The first and last pieces go on for ever."""
    i = jnp.clip(jnp.searchsorted(knots, t, method="compare_all"), 1, len(knots) - 1)
    slope = (values[i] - values[i - 1]) / (knots[i] - knots[i - 1])
    return values[i - 1] + slope * (t - knots[i - 1]), slope


class Warped(Family):
    """The law whose normal score `own` is the score `other` of `base`, with straight lines between
    these knots. It keeps the support of `base`, and the kind of its tails."""

    base: Marginal
    own: AnyArray
    other: AnyArray

    @classmethod
    def of_scores(cls, base: Marginal, scores: np.ndarray, n_effective: float) -> "Warped":
        """The law of a sample, given as normal scores of `base`. If they may well be normal, the
        line is straight, which makes the far tails as sure as the mean and the sd."""
        from scipy.special import ndtr, ndtri

        knots = np.linspace(-2, 2, 33)
        levels, mean, std = ndtr(knots), scores.mean(), scores.std()
        errors = np.sqrt(levels * (1 - levels) / n_effective)
        below = np.searchsorted(np.sort(scores), mean + std * knots) / len(scores)
        if (np.abs(below - levels) < 3 * errors).all():
            return cls(base, np.array([-1.0, 1.0]), mean + std * np.array([-1.0, 1.0]))
        values = np.quantile(scores, levels) + 1e-9 * std * knots
        # Each tail's slope is what gives it the sample's mean excess beyond the last knot.
        ranked = ndtri((np.arange(len(scores)) + 0.5) / len(scores))
        outer, excess = ranked > 2, np.mean(ranked[ranked > 2] - 2)
        low = np.mean(values[0] - np.sort(scores)[::-1][outer]) / excess
        high = np.mean(np.sort(scores)[outer] - values[-1]) / excess
        ends = values[0] - max(low, 1e-9 * std), values[-1] + max(high, 1e-9 * std)
        return cls(base, np.r_[-3, knots, 3], np.r_[ends[0], values, ends[1]])

    @property
    def support(self) -> tuple[AnyArray, AnyArray]:
        """That of `base`."""
        return self.base.support

    @compiled
    def to_normal(self, x: ArrayLike) -> Array:
        """Φ⁻¹(F(x))."""
        return _broken_line(self.base.to_normal(x), self.other, self.own)[0]

    @compiled
    def from_normal(self, u: ArrayLike) -> Array:
        """F⁻¹(Φ(u))."""
        return self.base.from_normal(_broken_line(u, self.own, self.other)[0])

    def _interior(self) -> AnyArray:
        return self.from_normal(0.0)

    def _log_density(self, x: Array) -> Array:
        z = jnp.clip(self.base.to_normal(x), -_FAR, _FAR)
        u, slope = _broken_line(z, self.other, self.own)
        return self.base.logpdf(x) + log_normal_pdf(u) - log_normal_pdf(z) + jnp.log(slope)

    def _interior_tails(self, x: Array) -> tuple[Array, Array]:
        u = self.to_normal(x)
        return log_ndtr(u), log_ndtr(-u)

    def _invert(self, log_p: Array, log_q: Array) -> Array:
        return self.from_normal(normal_score(log_p, log_q))

    def _parameters(self) -> dict[str, Any]:
        return {"base": self.base}

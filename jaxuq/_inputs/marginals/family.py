"""What the built-in families share: closed forms in log space, and the checks of their moments."""

import abc
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuq._core import checks
from jaxuq._core.arrays import AnyArray, ArrayLike, is_traced
from jaxuq._core.errors import InvalidTypeError
from jaxuq._inputs.marginals.base import Marginal, compiled
from jaxuq._inputs.marginals.derived import tail_mismatch
from jaxuq._numerics.roots import increasing_root
from jaxuq._numerics.special import log_ndtr, normal_score


class Family(Marginal):
    """A distribution with its own formulas, which are only evaluated inside its support."""

    @abc.abstractmethod
    def _interior(self) -> AnyArray:
        """Any point where the formulas and their derivatives are finite."""

    @abc.abstractmethod
    def _log_density(self, x: Array) -> Array:
        """The logarithm of the density, at points of the support."""

    @abc.abstractmethod
    def _interior_tails(self, x: Array) -> tuple[Array, Array]:
        """The pair log F(x) and log(1 − F(x)), at points strictly inside the support."""

    @compiled
    def cdf(self, x: ArrayLike) -> Array:
        """The cumulative distribution function, F(x) = P(X ≤ x)."""
        return jnp.exp(self._log_tails(x)[0])

    @compiled
    def logpdf(self, x: ArrayLike) -> Array:
        """The logarithm of the density, which is minus infinity outside the support."""
        low, high = self.support
        outside = (x < low) | (x > high) | jnp.isinf(x)
        value = self._log_density(jnp.where(outside, self._interior(), x))
        return jnp.where(outside, -jnp.inf, value)

    def _log_tails(self, x: Array) -> tuple[Array, Array]:
        low, high = self.support
        below, above = x <= low, x >= high
        log_p, log_q = self._interior_tails(jnp.where(below | above, self._interior(), x))
        log_p = jnp.where(below, -jnp.inf, jnp.where(above, 0.0, log_p))
        return log_p, jnp.where(above, -jnp.inf, jnp.where(below, 0.0, log_q))


class TransformedNormal(Family):
    """A distribution whose `to_normal` and `from_normal` have closed forms, which give its
    tails."""

    def _interior_tails(self, x: Array) -> tuple[Array, Array]:
        u = self.to_normal(x)
        return log_ndtr(u), log_ndtr(-u)

    def _invert(self, log_p: Array, log_q: Array) -> Array:
        return self.from_normal(normal_score(log_p, log_q))


def mean_and_std(
    family: str, mean: ArrayLike, std: ArrayLike, cv: ArrayLike, low: AnyArray = None
) -> tuple[AnyArray, AnyArray]:
    """Check the mean, and the standard deviation or coefficient of variation, of a distribution
    that lies above `low`. Return the mean and the standard deviation."""
    if mean is None or (std is None) == (cv is None):
        raise InvalidTypeError(f"{family} needs `mean` and exactly one of `std` and `cv`.")
    mean = checks.scalar(mean, "mean")
    if low is not None:
        message = f"The `mean` of a {family} must exceed `low` (0 by default); got {{}}."
        mean = checks.require(mean, mean > low, message)
    if cv is None:
        return mean, checks.positive(std, "std")
    mean = checks.require(mean, mean != 0, "`cv` needs a `mean` other than 0: give `std` instead.")
    return mean, checks.positive(cv, "cv") * abs(mean)


def interval(low: ArrayLike, high: ArrayLike) -> tuple[AnyArray, AnyArray]:
    """Check that the bounds are finite and in order, and return them."""
    low, high = checks.scalar(low, "low"), checks.scalar(high, "high")
    return low, checks.require(high, high > low, "`high` must exceed `low`; got high={}.")


def on_host(value: AnyArray) -> AnyArray:
    """Convert a parameter that a compiled function returned to NumPy, unless it is traced."""
    return value if is_traced(value) else np.asarray(value)


def solve_tails(
    tails: Any, log_density: Any, shapes: Any, log_p: Array, log_q: Array, guess: Any, scale: Any
) -> Array:
    """The t where `tails(t, *shapes)` equals `(log_p, log_q)`, by Newton's method from `guess`.
    `log_density(t, *shapes)` gives the slope, and `scale` is the size of a typical step."""

    def mismatch(t: Array) -> Array:
        return tail_mismatch(tails(t, *shapes), log_p, log_q)

    def with_slope(t: Array) -> tuple[Array, Array]:
        both = tails(t, *shapes)
        slope = jnp.exp(log_density(t, *shapes) - jnp.where(log_p < log_q, *both))
        return tail_mismatch(both, log_p, log_q), slope

    return increasing_root(mismatch, *jax.lax.stop_gradient((guess, scale)), with_slope=with_slope)

"""What the built-in families share: closed forms in log space, and reading moments."""

import abc
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuq._core import checks
from jaxuq._core.arrays import AnyArray, ArrayLike
from jaxuq._core.errors import InvalidTypeError
from jaxuq._inputs.marginals.base import Marginal, compiled
from jaxuq._inputs.marginals.derived import tail_mismatch
from jaxuq._numerics.roots import increasing_root


class Family(Marginal):
    """A law with its own formulas, which are only ever given points of the support."""

    @abc.abstractmethod
    def _interior(self) -> AnyArray:
        """Any point where the formulas and their derivatives are finite."""

    @abc.abstractmethod
    def _log_density(self, x: Array) -> Array: ...

    @abc.abstractmethod
    def _interior_tails(self, x: Array) -> tuple[Array, Array]: ...

    @compiled
    def cdf(self, x: ArrayLike) -> Array:
        """P(X ≤ x)."""
        return jnp.exp(self._log_tails(x)[0])

    @compiled
    def logpdf(self, x: ArrayLike) -> Array:
        """The logarithm of the density; minus infinity outside the support."""
        low, high = self.support
        outside = (x < low) | (x > high) | jnp.isinf(x)
        value = self._log_density(jnp.where(outside, self._interior(), x))
        return jnp.where(outside, -jnp.inf, value)

    def _log_tails(self, x: Array) -> tuple[Array, Array]:
        low, high = self.support
        below, above = x <= low, x >= high
        log_p, log_q = self._interior_tails(jnp.where(below | above, self._interior(), x))
        return (
            jnp.where(below, -jnp.inf, jnp.where(above, 0.0, log_p)),
            jnp.where(above, -jnp.inf, jnp.where(below, 0.0, log_q)),
        )


def mean_and_std(
    family: str, mean: ArrayLike, std: ArrayLike, cv: ArrayLike, low: AnyArray = None
) -> tuple[AnyArray, AnyArray]:
    """The checked mean and standard deviation, from `std` or `cv`, of a law above `low`."""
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
    """Checked finite bounds."""
    low, high = checks.scalar(low, "low"), checks.scalar(high, "high")
    return low, checks.require(high, high > low, "`high` must exceed `low`; got high={}.")


def settled(value: AnyArray) -> AnyArray:
    """A parameter computed by a kernel, back on the host if it is known."""
    return value if isinstance(value, jax.core.Tracer) else np.asarray(value)


def solve_tails(
    tails: Any, log_density: Any, log_p: Array, log_q: Array, guess: Array, scale: Array
) -> Array:
    """The t where `tails(t)` equals (log_p, log_q), given the log density of t."""

    def with_slope(t: Array) -> tuple[Array, Array]:
        both = tails(t)
        slope = jnp.exp(log_density(t) - jnp.where(log_p < log_q, *both))
        return tail_mismatch(both, log_p, log_q), slope

    guess, scale = jax.lax.stop_gradient((guess, scale))
    return increasing_root(
        lambda t: tail_mismatch(tails(t), log_p, log_q), guess, scale, with_slope=with_slope
    )

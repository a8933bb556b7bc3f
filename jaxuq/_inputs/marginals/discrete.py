"""Distributions without a density: a constant, and the empirical distribution of a sample."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuq._core import checks
from jaxuq._core.arrays import AnyArray, ArrayLike
from jaxuq._core.errors import InvalidTypeError
from jaxuq._inputs.marginals.base import Marginal, compiled
from jaxuq._numerics.special import normal_score

SAME_VALUE = 1e-6
"""The relative difference within which a number equals a constant. It lets data in float32 pass."""


class Constant(Marginal):
    """An input fixed at `value`. A plain number in `Inputs` means the same.

    It keeps its column everywhere, maps to 0 in normal space and adds nothing to a log density.

    Examples:
        >>> print(uq.Constant(3.0).from_normal([-1.0, 2.0]))
        [3. 3.]
    """

    value: AnyArray

    def __init__(self, value: ArrayLike) -> None:
        self.value = checks.scalar(value, "value")

    @property
    def support(self) -> tuple[AnyArray, AnyArray]:
        """The lowest and highest possible values, which both equal `value`."""
        return self.value, self.value

    @compiled
    def cdf(self, x: ArrayLike) -> Array:
        """The CDF, which is 1 from the value upwards and 0 below it."""
        return jnp.heaviside(x - self.value, 1.0)

    @compiled
    def logpdf(self, x: ArrayLike) -> Array:
        """The log probability, which is 0 at the value and minus infinity elsewhere."""
        return jnp.where(jnp.isclose(x, self.value, rtol=SAME_VALUE, atol=0), 0.0, -jnp.inf)

    @compiled
    def to_normal(self, x: ArrayLike) -> Array:
        """The normal score, which is 0 by convention."""
        return jnp.zeros_like(x)

    @compiled
    def from_normal(self, u: ArrayLike) -> Array:
        """The constant's value, in the shape of `u`."""
        return jnp.broadcast_to(self.value, u.shape)

    def _log_tails(self, x: Array) -> tuple[Array, Array]:
        return jnp.log(self.cdf(x)), jnp.log1p(-self.cdf(x))

    def _invert(self, log_p: Array, log_q: Array) -> Array:
        return self.from_normal(log_p)

    def _mean_and_std(self) -> tuple[Array, Array]:
        return self.value, jnp.zeros_like(self.value)


class Empirical(Marginal):
    """The empirical distribution, with equal weight on each value of a sample. It is assumed for a
    table that comes without `Inputs`."""

    values: AnyArray

    def __init__(self, values: np.ndarray) -> None:
        self.values = np.sort(values)

    @property
    def support(self) -> tuple[AnyArray, AnyArray]:
        """The smallest and largest values of the sample."""
        return self.values[0], self.values[-1]

    @compiled
    def cdf(self, x: ArrayLike) -> Array:
        """The fraction of the values that are at most x."""
        return jnp.searchsorted(self.values, x, side="right").astype(float) / len(self.values)

    def logpdf(self, x: ArrayLike) -> Array:
        """Raise an error, since an empirical distribution has no density."""
        raise InvalidTypeError(
            "The distribution of a table's column has no density. Describe it with `uq.Inputs`."
        )

    @compiled
    def to_normal(self, x: ArrayLike) -> Array:
        """The normal score of the mid-rank."""
        below = jnp.searchsorted(self.values, x, side="left").astype(float) / len(self.values)
        p = (below + self.cdf(x)) / 2
        return normal_score(jnp.log(p), jnp.log1p(-p))

    def _log_tails(self, x: Array) -> tuple[Array, Array]:
        return jnp.log(self.cdf(x)), jnp.log1p(-self.cdf(x))

    def _invert(self, log_p: Array, log_q: Array) -> Array:
        return self._interior_quantile(jnp.exp(log_p))

    def _interior_quantile(self, p: Array) -> Array:
        n = len(self.values)
        return self.values[jnp.clip(jnp.ceil(p * n).astype(int) - 1, 0, n - 1)]

    def _rule(self) -> tuple[Array, Array, Array]:
        weights = jnp.full_like(self.values, 1 / len(self.values))
        return self.to_normal(self.values), self.values, weights

    def _mean_and_std(self) -> tuple[Array, Array]:
        return self.values.mean(), self.values.std()

    def _parameters(self) -> dict[str, Any]:
        return {"n": len(self.values)}

"""Truncation of any distribution, computed in log space so that it also works far out in a tail."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuq._core import checks
from jaxuq._core.arrays import AnyArray, ArrayLike, is_traced, namespace
from jaxuq._core.errors import InvalidTypeError, InvalidValueError
from jaxuq._inputs.marginals.base import Marginal
from jaxuq._inputs.marginals.discrete import Constant
from jaxuq._inputs.marginals.family import Family
from jaxuq._inputs.marginals.foreign import Truncation, translate
from jaxuq._numerics.special import both_tails, log1mexp

Tails = tuple[Array, Array]
"""The pair log F(x) and log(1 − F(x))."""


def _log_mass(left: Tails, right: Tails) -> Array:
    """The log probability between two points, as a difference of their smaller tails."""
    from_below = right[0] < left[1]
    larger = jnp.where(from_below, right[0], left[1])
    gap = jnp.where(from_below, left[0], right[1]) - larger
    empty = ~(gap < 0)
    return jnp.where(empty, -jnp.inf, larger + log1mexp(jnp.where(empty, -1.0, gap)))


def _is_near_bound(log_mass: Array, lower: Array, left: Tails, right: Tails) -> Array:
    """Whether the probability between a point and a bound is too small to be computed as a
    difference of tails. Below the cube root of the machine precision, relative to the tail at the
    bound, the midpoint rule is the more accurate of the two."""
    at_bound = jnp.where(lower, jnp.minimum(*left), jnp.minimum(*right))
    return log_mass - at_bound < np.log(jnp.finfo(log_mass.dtype).eps) / 3


class Truncated(Family):
    """A distribution restricted to [low, high]. Either bound may be left out.

    The parameters of the parent distribution, `law`, stay those before truncation. `mean` and `std`
    are those after truncation.

    Examples:
        >>> tail = uq.Truncated(uq.Normal(0, 1), low=12)
        >>> print(f"{tail.mean:.6f} {tail.std:.6f}")
        12.082214 0.081675
    """

    law: Marginal
    low: AnyArray
    high: AnyArray

    def __init__(self, law: Any, *, low: ArrayLike = None, high: ArrayLike = None) -> None:
        self.law = build_marginal(translate(law, "law"))
        if isinstance(self.law, Constant) or (low is None and high is None):
            raise InvalidTypeError("Truncated needs a random `law`, and `low` or `high` or both.")
        self.low = None if low is None else checks.scalar(low, "low", infinite=True)
        self.high = None if high is None else checks.scalar(high, "high", infinite=True)
        low, high = self.support
        if not is_traced(low, high) and not low < high:
            raise InvalidValueError(
                f"`low` and `high` leave nothing of {self.law._label()}: the range would run from "
                f"{low} to {high}."
            )

    @property
    def support(self) -> tuple[AnyArray, AnyArray]:
        """The part of the parent's support that lies between the bounds."""
        low, high = self.law.support
        xp = namespace(self, low, high)
        low = low if self.low is None else xp.where(self.low > low, self.low, low)
        return low, high if self.high is None else xp.where(self.high < high, self.high, high)

    def _bounds(self) -> tuple[Array, Tails, Tails, Array]:
        """The two bounds, the parent's log tails at each, and its log probability between them."""
        low = -np.inf if self.low is None else self.low
        ends = jnp.array([low, np.inf if self.high is None else self.high])
        log_p, log_q = self.law._log_tails(ends)
        left, right = (log_p[0], log_q[0]), (log_p[1], log_q[1])
        return ends, left, right, _log_mass(left, right)

    def _interior(self) -> AnyArray:
        low, high = self.support  # The formulas below are safe at the bounds themselves.
        return jnp.where(jnp.isfinite(low), low, jnp.where(jnp.isfinite(high), high, 0.0))

    def _log_density(self, x: Array) -> Array:
        return self.law.logpdf(x) - self._bounds()[3]

    def _interior_tails(self, x: Array) -> Tails:
        ends, left, right, total = self._bounds()
        here = self.law._log_tails(x)
        below, above = _log_mass(left, here), _log_mass(here, right)
        lower = below < above
        log_mass, end = jnp.where(lower, below, above), jnp.where(lower, ends[0], ends[1])
        near_bound = _is_near_bound(log_mass, lower, left, right) & (x != end)
        end = jnp.where(near_bound, end, x)
        width = jnp.where(near_bound, jnp.abs(x - end), 1.0)
        log_mass = jnp.where(near_bound, jnp.log(width) + self.law.logpdf((x + end) / 2), log_mass)
        return both_tails(jnp.where(jnp.isnan(x), x, log_mass - total), lower)

    def _invert(self, log_p: Array, log_q: Array) -> Array:
        ends, left, right, total = self._bounds()
        below = jnp.logaddexp(left[0], log_p + total)
        above = jnp.logaddexp(right[1], log_q + total)
        x = self.law._invert(*both_tails(jnp.where(below < above, below, above), below < above))

        lower = log_p < log_q
        log_mass = jnp.where(lower, log_p, log_q) + total
        near_bound = _is_near_bound(log_mass, lower, left, right)
        end, step = jnp.where(near_bound, jnp.where(lower, ends[0], ends[1]), x), jnp.zeros_like(x)
        for _ in range(2):  # Invert the midpoint rule by fixed-point iteration.
            log_step = jnp.where(near_bound, log_mass - self.law.logpdf(end + step / 2), -jnp.inf)
            step = jnp.where(lower, 1, -1) * jnp.exp(log_step)
        x = end + step
        return self._with_ends(x, x < ends[0], x > ends[1])

    def _kinks(self) -> tuple[AnyArray, ...]:
        return self.law._kinks()


def build_marginal(translated: Marginal | Truncation) -> Marginal:
    """The marginal that `translate` returned or described."""
    if isinstance(translated, Truncation):
        return Truncated(translated.parent, low=translated.low, high=translated.high)
    return translated

"""Truncation of any law, in log space so that it also works far out in a tail."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuq._core import checks
from jaxuq._core.arrays import AnyArray, ArrayLike, is_traced, namespace
from jaxuq._core.errors import InvalidTypeError, InvalidValueError
from jaxuq._inputs.marginals.base import Marginal
from jaxuq._inputs.marginals.discrete import Constant
from jaxuq._inputs.marginals.family import Family
from jaxuq._numerics.special import LOG_HALF, both_tails, log1mexp

Tails = tuple[Array, Array]


def _log_mass(left: Tails, right: Tails) -> Array:
    """The log probability between two points, as a difference of their smaller tails."""
    from_below = right[0] < left[1]
    larger = jnp.where(from_below, right[0], left[1])
    gap = jnp.where(from_below, left[0], right[1]) - larger
    empty = ~(gap < 0)
    return jnp.where(empty, -jnp.inf, larger + log1mexp(jnp.where(empty, -1.0, gap)))


def _is_sliver(log_mass: Array, bound: Tails) -> Array:
    """Whether a mass next to a bound is too small to survive as a difference of tails.

    The midpoint rule is then the more accurate of the two.
    """
    return log_mass - jnp.minimum(*bound) < np.log(jnp.finfo(log_mass.dtype).eps) / 3


class Truncated(Family):
    """A law restricted to [low, high]. Either bound may be left out.

    The parameters of `law` stay those of the untruncated law; `mean` and `std` are those after
    truncation.

    Example:
        >>> tail = uq.Truncated(uq.Normal(0, 1), low=12)
        >>> print(f"{tail.mean:.6f} {tail.std:.6f}")
        12.082214 0.081675
    """

    law: Marginal
    low: AnyArray
    high: AnyArray

    def __init__(self, law: Any, *, low: ArrayLike = None, high: ArrayLike = None) -> None:
        # Imported here because foreign truncated laws convert to this class.
        from jaxuq._inputs.marginals.convert import as_marginal

        self.law = as_marginal(law, "law")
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
        """The part of the law's support between the bounds."""
        low, high = self.law.support
        xp = namespace(self, low, high)
        return (
            low if self.low is None else xp.where(self.low > low, self.low, low),
            high if self.high is None else xp.where(self.high < high, self.high, high),
        )

    def _bounds(self) -> tuple[Tails, Tails, Array]:
        """The untruncated tails at each bound, and the log mass between them."""
        none, whole = jnp.asarray(-jnp.inf), jnp.asarray(0.0)
        left = (none, whole) if self.low is None else self.law._log_tails(self.low)
        right = (whole, none) if self.high is None else self.law._log_tails(self.high)
        return left, right, _log_mass(left, right)

    def _interior(self) -> AnyArray:
        half = jnp.asarray(LOG_HALF)
        return jax.lax.stop_gradient(self)._invert_roughly(half, half)

    def _log_density(self, x: Array) -> Array:
        return self.law.logpdf(x) - self._bounds()[2]

    def _mass_beside(self, bound: AnyArray, tails: Tails, x: Array, log_mass: Array) -> Array:
        """`log_mass` between a bound and x, recomputed where it is a sliver."""
        if bound is None:
            return log_mass
        sliver = _is_sliver(log_mass, tails)
        end = jnp.where(sliver, bound, x)
        width = jnp.where(sliver, jnp.abs(x - end), 1.0)
        return jnp.where(sliver, jnp.log(width) + self.law.logpdf((x + end) / 2), log_mass)

    def _interior_tails(self, x: Array) -> Tails:
        left, right, total = self._bounds()
        here = self.law._log_tails(x)
        below = self._mass_beside(self.low, left, x, _log_mass(left, here))
        above = self._mass_beside(self.high, right, x, _log_mass(here, right))
        return both_tails(jnp.where(below < above, below, above) - total, below < above)

    def _invert_roughly(self, log_p: Array, log_q: Array) -> Array:
        left, right, total = self._bounds()
        below = jnp.logaddexp(left[0], log_p + total)
        above = jnp.logaddexp(right[1], log_q + total)
        lower = below < above
        return self.law._invert(*both_tails(jnp.where(lower, below, above), lower))

    def _invert(self, log_p: Array, log_q: Array) -> Array:
        left, right, total = self._bounds()
        x = self._invert_roughly(log_p, log_q)
        for bound, tails, log_tail, sign in (
            (self.low, left, log_p, 1.0),
            (self.high, right, log_q, -1.0),
        ):
            if bound is not None:
                sliver = _is_sliver(log_tail + total, tails)
                end, step = jnp.where(sliver, bound, x), jnp.zeros_like(x)
                for _ in range(2):
                    log_step = log_tail + total - self.law.logpdf(end + step / 2)
                    step = sign * jnp.exp(jnp.where(sliver, log_step, -jnp.inf))
                x = end + step
        low, high = self.support
        return self._with_ends(x, x < low, x > high)

    def _kinks(self) -> tuple[AnyArray, ...]:
        return self.law._kinks()

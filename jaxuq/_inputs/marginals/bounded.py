"""Distributions on an interval. Each tail is computed from its own end, so that both are
accurate."""

import math
from typing import Self

import jax.numpy as jnp
from jax import Array
from jax.nn import log_sigmoid
from jax.scipy.special import xlogy

from jaxuq._core import checks
from jaxuq._core.arrays import AnyArray, ArrayLike
from jaxuq._core.errors import InvalidTypeError
from jaxuq._core.module import assemble
from jaxuq._inputs.marginals.family import Family, interval, mean_and_std, solve_tails
from jaxuq._numerics.incomplete import log_beta, log_beta_density, log_beta_tails
from jaxuq._numerics.special import both_tails, normal_score


class Bounded(Family):
    """A distribution on the interval from `low` to `high`."""

    low: AnyArray
    high: AnyArray

    @property
    def support(self) -> tuple[AnyArray, AnyArray]:
        """The lowest and highest possible values, `low` and `high`."""
        return self.low, self.high

    @property
    def _width(self) -> AnyArray:
        return self.high - self.low

    def _interior(self) -> AnyArray:
        return (self.low + self.high) / 2

    def _fractions(self, x: Array) -> tuple[Array, Array]:
        """The distances to the two ends, as fractions of the width."""
        return (x - self.low) / self._width, (self.high - x) / self._width

    def _from_fractions(self, up: Array, down: Array) -> Array:
        """The point with these `_fractions`, computed from the nearer end."""
        return jnp.where(up < down, self.low + self._width * up, self.high - self._width * down)


def _ends(
    family: str, half_width: float, low: ArrayLike, high: ArrayLike, *moments: ArrayLike
) -> tuple[AnyArray, AnyArray]:
    """The bounds of a symmetric distribution: those given, or `half_width` standard deviations on
    each side of the mean."""
    by_moments = any(moment is not None for moment in moments)
    if (low is None, high is None) != (by_moments, by_moments):
        raise InvalidTypeError(f"{family} needs `low` and `high`, or `mean` with `std` or `cv`.")
    if not by_moments:
        return interval(low, high)
    mean, std = mean_and_std(family, *moments)
    return mean - half_width * std, mean + half_width * std


class Uniform(Bounded):
    """The uniform distribution, given by its bounds or by its moments.

    Examples:
        >>> print(f"{uq.Uniform(0, 4).cdf(1):.2f} {uq.Uniform(mean=0, std=1).high:.4f}")
        0.25 1.7321
    """

    def __init__(
        self,
        low: ArrayLike = None,
        high: ArrayLike = None,
        *,
        mean: ArrayLike = None,
        std: ArrayLike = None,
        cv: ArrayLike = None,
    ) -> None:
        self.low, self.high = _ends("Uniform", math.sqrt(3), low, high, mean, std, cv)

    @classmethod
    def from_parameters(cls, *, low: ArrayLike, high: ArrayLike) -> Self:
        """The uniform distribution from `low` to `high`."""
        return cls(low, high)

    def _log_density(self, x: Array) -> Array:
        return jnp.where(jnp.isnan(x), jnp.nan, -jnp.log(self._width))

    def _interior_tails(self, x: Array) -> tuple[Array, Array]:
        up, down = self._fractions(x)
        return both_tails(jnp.log(jnp.where(up < down, up, down)), up < down)

    def _invert(self, log_p: Array, log_q: Array) -> Array:
        return self._from_fractions(jnp.exp(log_p), jnp.exp(log_q))

    def _interior_quantile(self, p: Array) -> Array:
        return self._from_fractions(p, 1 - p)

    def _mean_and_std(self) -> tuple[Array, Array]:
        return self._interior(), self._width / math.sqrt(12)


class Triangular(Bounded):
    """The triangular distribution, given by `low`, `mode` and `high`, or by its moments. Without
    `mode` it is symmetric.

    Examples:
        >>> print(f"{uq.Triangular(low=0, mode=1, high=5).mean:.1f}")
        2.0
    """

    mode: AnyArray

    def __init__(
        self,
        *,
        low: ArrayLike = None,
        mode: ArrayLike = None,
        high: ArrayLike = None,
        mean: ArrayLike = None,
        std: ArrayLike = None,
        cv: ArrayLike = None,
    ) -> None:
        if mode is not None and mean is not None:
            raise InvalidTypeError("A Triangular with a `mode` needs `low` and `high`, not `mean`.")
        self.low, self.high = low, high = _ends("Triangular", 6**0.5, low, high, mean, std, cv)
        mode = (low + high) / 2 if mode is None else checks.scalar(mode, "mode")
        message = "`mode` must lie from `low` to `high`; got {}."
        self.mode = checks.require(mode, (low <= mode) & (mode <= high), message)

    @classmethod
    def from_parameters(cls, *, low: ArrayLike, mode: ArrayLike, high: ArrayLike) -> Self:
        """The triangular distribution with these bounds and this mode."""
        return cls(low=low, mode=mode, high=high)

    def _side(self, x: Array) -> tuple[Array, Array, Array, Array]:
        """Locate x on the triangle. Return whether it is on the rising side, its distances from
        that side's bound and from the other bound, and the length of that side. The lengths are
        fractions of the width."""
        rising = (x < self.mode) | (self.mode == self.high)
        up, down = self._fractions(x)
        side = jnp.where(rising, *self._fractions(self.mode))
        return rising, jnp.where(rising, up, down), jnp.where(rising, down, up), side

    def _log_density(self, x: Array) -> Array:
        _, near, _, side = self._side(x)
        return jnp.log(2 * near / (side * self._width))

    def _interior_tails(self, x: Array) -> tuple[Array, Array]:
        rising, near, far, side = self._side(x)
        # 1 − near²/side, written without cancellation for a mode at the other end.
        rest = (far * (1 + near) - (1 - side)) / side
        small = near**2 < side / 2
        log_tail = jnp.where(small, 2 * jnp.log(near) - jnp.log(side), jnp.log(rest))
        return both_tails(log_tail, rising == small)

    def _invert(self, log_p: Array, log_q: Array) -> Array:
        left, right = self._fractions(self.mode)
        p, q = jnp.exp(log_p), jnp.exp(log_q)
        rising = jnp.where(p < q, p < left, q > right) & (left > 0) | (right == 0)
        side, other = jnp.where(rising, left, right), jnp.where(rising, right, left)
        near = jnp.sqrt(side) * jnp.exp(jnp.where(rising, log_p, log_q) / 2)
        far = (other + side * jnp.where(rising, q, p)) / (1 + near)
        return self._from_fractions(jnp.where(rising, near, far), jnp.where(rising, far, near))

    def _kinks(self) -> tuple[AnyArray, ...]:
        return (self.mode,)

    def _mean_and_std(self) -> tuple[Array, Array]:
        left, right = self._fractions(self.mode)
        std = self._width * jnp.sqrt((1 - left * right) / 18)
        return (self.low + self.mode + self.high) / 3, std


def invert_beta(log_p: Array, log_q: Array, a: Array, b: Array) -> Array:
    """The logit of the Beta(a, b) quantile with these log tails."""
    spread = jnp.sqrt(1 / a + 1 / b)
    guess = jnp.log(a / b) + spread * normal_score(log_p, log_q)
    # In a far tail, the first term of the tail's series is a better guess than this normal one.
    below = (log_p + jnp.log(a) + log_beta(a, b)) / a
    above = -(log_q + jnp.log(b) + log_beta(a, b)) / b
    guess = jnp.where(below < -jnp.log1p(b), below, jnp.where(above > jnp.log1p(a), above, guess))
    scale = jnp.minimum(spread, 1.0)
    return solve_tails(log_beta_tails, log_beta_density, (a, b), log_p, log_q, guess, scale)


class Beta(Bounded):
    """The beta distribution on [low, high], which is [0, 1] by default.

    Examples:
        >>> marginal = uq.Beta(mean=12.5, std=2.5, low=10, high=20)
        >>> print(marginal.alpha, marginal.beta)
        0.5 1.5
    """

    alpha: AnyArray
    beta: AnyArray

    def __init__(
        self,
        *,
        mean: ArrayLike,
        std: ArrayLike = None,
        cv: ArrayLike = None,
        low: ArrayLike = 0.0,
        high: ArrayLike = 1.0,
    ) -> None:
        self.low, self.high = low, high = interval(low, high)
        mean, std = mean_and_std("Beta", mean, std, cv, low)
        message = "The `mean` of a Beta must be under `high` (1 by default); got {}."
        mean = checks.require(mean, mean < high, message)
        total = (mean - low) * (high - mean) / std**2 - 1
        message = "The `std` of a Beta must be under √((mean − low)(high − mean)); got {}."
        checks.require(std, total > 0, message)
        total = checks.positive(total, "alpha + beta")
        self.alpha = total * (mean - low) / (high - low)
        self.beta = total * (high - mean) / (high - low)

    @classmethod
    def from_parameters(
        cls, *, alpha: ArrayLike, beta: ArrayLike, low: ArrayLike = 0.0, high: ArrayLike = 1.0
    ) -> Self:
        """The beta distribution with density proportional to (x − low)^(alpha − 1) (high − x)^(beta
        − 1)."""
        low, high = interval(low, high)
        alpha, beta = checks.positive(alpha, "alpha"), checks.positive(beta, "beta")
        return assemble(cls, low=low, high=high, alpha=alpha, beta=beta)

    def _log_density(self, x: Array) -> Array:
        up, down = self._fractions(x)
        constant = log_beta(self.alpha, self.beta) + jnp.log(self._width)
        return xlogy(self.alpha - 1, up) + xlogy(self.beta - 1, down) - constant

    def _interior_tails(self, x: Array) -> tuple[Array, Array]:
        up, down = self._fractions(x)
        return log_beta_tails(jnp.log(up) - jnp.log(down), self.alpha, self.beta)

    def _invert(self, log_p: Array, log_q: Array) -> Array:
        t = invert_beta(log_p, log_q, self.alpha, self.beta)
        return self._from_fractions(jnp.exp(log_sigmoid(t)), jnp.exp(log_sigmoid(-t)))

    def _mean_and_std(self) -> tuple[Array, Array]:
        total = self.alpha + self.beta
        std = jnp.sqrt(self.alpha * self.beta / (total + 1)) / total
        return self.low + self._width * self.alpha / total, self._width * std

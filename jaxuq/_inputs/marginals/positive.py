"""Distributions that are bounded below, by `low`, which is 0 by default."""

import math
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln, xlogy

from jaxuq._core import checks
from jaxuq._core.arrays import AnyArray, ArrayLike, namespace
from jaxuq._core.errors import InvalidTypeError
from jaxuq._core.module import assemble
from jaxuq._inputs.marginals.base import compiled
from jaxuq._inputs.marginals.extremes import gev_moments, gumbel_inverse, gumbel_tails
from jaxuq._inputs.marginals.family import (
    Family,
    TransformedNormal,
    mean_and_std,
    on_host,
    solve_tails,
)
from jaxuq._numerics.elementary import ndtri
from jaxuq._numerics.incomplete import log_gamma_density, log_gamma_tails
from jaxuq._numerics.roots import increasing_root
from jaxuq._numerics.special import log1mexp, log_normal_pdf, normal_score


class HalfLine(Family):
    """A distribution on the half line above `low`."""

    low: AnyArray

    @property
    def support(self) -> tuple[AnyArray, AnyArray]:
        """The lowest and highest possible values, `low` and infinity."""
        return self.low, np.inf

    def _parameters(self) -> dict[str, Any]:
        parameters = super()._parameters()
        low = parameters.pop("low")
        return parameters | {"low": None if low == 0 else low}


class LogNormal(HalfLine, TransformedNormal):
    """The lognormal distribution, that of `low + exp(N(log_mean, log_std))`. `mean`, `std` and `cv`
    are the moments of the variable itself, not of its logarithm.

    Examples:
        >>> marginal = uq.LogNormal(mean=2.1e11, cv=0.1)
        >>> print(f"{marginal.std:.3g} {marginal.log_std:.5f}")
        2.1e+10 0.09975
    """

    log_mean: AnyArray
    log_std: AnyArray

    def __init__(
        self, *, mean: ArrayLike, std: ArrayLike = None, cv: ArrayLike = None, low: ArrayLike = 0.0
    ) -> None:
        self.low = checks.scalar(low, "low")
        mean, std = mean_and_std("LogNormal", mean, std, cv, self.low)
        xp = namespace(mean, std, self.low)
        variance = xp.log1p((std / (mean - self.low)) ** 2)
        self.log_mean = xp.log(mean - self.low) - variance / 2
        self.log_std = xp.sqrt(variance)

    @classmethod
    def from_parameters(
        cls, *, log_mean: ArrayLike, log_std: ArrayLike, low: ArrayLike = 0.0
    ) -> Self:
        """The lognormal distribution for which log(X − low) has this mean and standard
        deviation."""
        low, log_mean = checks.scalar(low, "low"), checks.scalar(log_mean, "log_mean")
        log_std = checks.positive(log_std, "log_std")
        return assemble(cls, low=low, log_mean=log_mean, log_std=log_std)

    @compiled
    def to_normal(self, x: ArrayLike) -> Array:
        """The normal score, (log(x − low) − log_mean)/log_std."""
        below = x <= self.low
        log_x = jnp.log(jnp.where(below, 1.0, x - self.low))
        return jnp.where(below, -jnp.inf, (log_x - self.log_mean) / self.log_std)

    @compiled
    def from_normal(self, u: ArrayLike) -> Array:
        """The value that has the normal score `u`, low + exp(log_mean + log_std × u)."""
        return self.low + jnp.exp(self.log_mean + self.log_std * u)

    def _interior(self) -> AnyArray:
        return self.low + jnp.exp(self.log_mean)

    def _log_density(self, x: Array) -> Array:
        at_low = x == self.low
        x = jnp.where(at_low, self._interior(), x)
        value = log_normal_pdf(self.to_normal(x)) - jnp.log(self.log_std * (x - self.low))
        return jnp.where(at_low, -jnp.inf, value)

    def _interior_quantile(self, p: Array) -> Array:
        return self.from_normal(ndtri(p))

    def _mean_and_std(self) -> tuple[Array, Array]:
        mean = jnp.exp(self.log_mean + self.log_std**2 / 2)
        return self.low + mean, mean * jnp.sqrt(jnp.expm1(self.log_std**2))


class ScaledHalfLine(HalfLine):
    """The distribution of `low + scale × Z`, where Z is the family's positive standard variable."""

    scale: AnyArray

    @classmethod
    def _scaled(cls, low: ArrayLike, scale: ArrayLike, **others: AnyArray) -> Self:
        low, scale = checks.scalar(low, "low"), checks.positive(scale, "scale")
        return assemble(cls, low=low, scale=scale, **others)

    def _z(self, x: Array) -> Array:
        return (x - self.low) / self.scale

    def _interior(self) -> AnyArray:
        return self.low + self.scale


def _scale_or_rate(scale: ArrayLike, rate: ArrayLike) -> AnyArray:
    if (scale is None) == (rate is None):
        raise InvalidTypeError("Give exactly one of `scale` and `rate`, which is 1/scale.")
    return scale if rate is None else 1 / checks.positive(rate, "rate")


class _WithoutShape(ScaledHalfLine):
    """A family with no shape parameter, so that two of `mean`, `std` and `low` determine it."""

    _unit: ClassVar[tuple[float, float]]  # The mean and standard deviation of Z.

    def __init__(
        self, *, mean: ArrayLike, std: ArrayLike = None, cv: ArrayLike = None, low: ArrayLike = None
    ) -> None:
        family, (unit_mean, unit_std) = type(self).__name__, self._unit
        if std is None and cv is None:
            self.low = checks.scalar(0.0 if low is None else low, "low")
            self.scale = (mean_and_std(family, mean, 1.0, None, self.low)[0] - self.low) / unit_mean
        elif low is None:
            mean, std = mean_and_std(family, mean, std, cv)
            self.low, self.scale = mean - unit_mean * std / unit_std, std / unit_std
        else:
            raise InvalidTypeError(f"`mean` and `low` determine a {family}: drop one of them.")

    def _mean_and_std(self) -> tuple[Array, Array]:
        return self.low + self.scale * self._unit[0], self.scale * self._unit[1]


class Exponential(_WithoutShape):
    """The exponential distribution above `low`. Give `mean` alone, for which `low` is 0, or with
    one of `low`, `std` and `cv`.

    Examples:
        >>> print(f"{uq.Exponential(mean=1.0).from_normal(9.0):.6f}")
        43.628149
    """

    _unit = 1.0, 1.0

    @classmethod
    def from_parameters(
        cls, *, scale: ArrayLike = None, rate: ArrayLike = None, low: ArrayLike = 0.0
    ) -> Self:
        """The exponential distribution with this scale, or with this rate = 1/scale."""
        return cls._scaled(low, _scale_or_rate(scale, rate))

    def _log_density(self, x: Array) -> Array:
        return -self._z(x) - jnp.log(self.scale)

    def _interior_tails(self, x: Array) -> tuple[Array, Array]:
        return log1mexp(-self._z(x)), -self._z(x)

    def _invert(self, log_p: Array, log_q: Array) -> Array:
        return self.low - self.scale * log_q


class Rayleigh(_WithoutShape):
    """The Rayleigh distribution above `low`. Give `mean` alone, for which `low` is 0, or with one
    of `low`, `std` and `cv`.

    Examples:
        >>> print(f"{uq.Rayleigh(mean=1.0).std:.4f}")
        0.5227
    """

    _unit = math.sqrt(math.pi / 2), math.sqrt(2 - math.pi / 2)

    @classmethod
    def from_parameters(cls, *, scale: ArrayLike, low: ArrayLike = 0.0) -> Self:
        """The Rayleigh distribution with survival function exp(−z²/2) at z = (x − low)/scale."""
        return cls._scaled(low, scale)

    def _log_density(self, x: Array) -> Array:
        z = self._z(x)
        return jnp.log(z / self.scale) - z * z / 2

    def _interior_tails(self, x: Array) -> tuple[Array, Array]:
        log_q = -(self._z(x) ** 2) / 2
        return log1mexp(log_q), log_q

    def _invert(self, log_p: Array, log_q: Array) -> Array:
        return self.low + self.scale * jnp.sqrt(-2 * log_q)


def _weibull_moments(shape: Array) -> tuple[Array, Array]:
    """The mean and standard deviation of the standard Weibull variable Z. They follow from the GEV
    distribution's, since shape × (1 − Z) is a standard GEV variable with ξ = −1/shape."""
    mean, std = gev_moments(-1 / shape)
    return 1 - mean / shape, std / shape


@jax.jit
def _weibull_shape(cv: Array) -> tuple[Array, Array]:
    """The Weibull shape with this coefficient of variation, and the standard variable's mean."""

    def mismatch(log_shape: Array) -> Array:
        mean, std = _weibull_moments(jnp.exp(log_shape))
        return jnp.log(cv * mean / std)

    guess = jax.lax.stop_gradient(jnp.maximum(-jnp.log(cv), -2.0))
    shape = jnp.exp(increasing_root(mismatch, guess, 0.25))
    return shape, _weibull_moments(shape)[0]


class Weibull(ScaledHalfLine):
    """The Weibull distribution, with survival function exp(−z^shape) at z = (x − low)/scale.

    Examples:
        >>> print(f"{uq.Weibull(mean=7860, cv=0.1).shape:.3f}")
        12.153
    """

    shape: AnyArray

    def __init__(
        self, *, mean: ArrayLike, std: ArrayLike = None, cv: ArrayLike = None, low: ArrayLike = 0.0
    ) -> None:
        self.low = checks.scalar(low, "low")
        mean, std = mean_and_std("Weibull", mean, std, cv, self.low)
        self.shape, unit_mean = map(on_host, _weibull_shape(std / (mean - self.low)))
        self.scale = (mean - self.low) / unit_mean

    @classmethod
    def from_parameters(cls, *, shape: ArrayLike, scale: ArrayLike, low: ArrayLike = 0.0) -> Self:
        """The Weibull distribution with this shape and scale."""
        return cls._scaled(low, scale, shape=checks.positive(shape, "shape"))

    def _log_density(self, x: Array) -> Array:
        z = self._z(x)
        return jnp.log(self.shape / self.scale) + xlogy(self.shape - 1, z) - z**self.shape

    def _interior_tails(self, x: Array) -> tuple[Array, Array]:
        log_q, log_p = gumbel_tails(-self.shape * jnp.log(self._z(x)))
        return log_p, log_q

    def _invert(self, log_p: Array, log_q: Array) -> Array:
        return self.low + self.scale * jnp.exp(-gumbel_inverse(log_q, log_p) / self.shape)

    def _mean_and_std(self) -> tuple[Array, Array]:
        mean, std = _weibull_moments(self.shape)
        return self.low + self.scale * mean, self.scale * std


class Gamma(ScaledHalfLine):
    """The gamma distribution, with density proportional to z^(shape − 1) exp(−z) at z = (x −
    low)/scale.

    Examples:
        >>> marginal = uq.Gamma(mean=6, std=3)
        >>> print(marginal.shape, marginal.scale)
        4.0 1.5
    """

    shape: AnyArray

    def __init__(
        self, *, mean: ArrayLike, std: ArrayLike = None, cv: ArrayLike = None, low: ArrayLike = 0.0
    ) -> None:
        self.low = checks.scalar(low, "low")
        mean, std = mean_and_std("Gamma", mean, std, cv, self.low)
        self.shape = ((mean - self.low) / std) ** 2
        self.scale = (mean - self.low) / self.shape

    @classmethod
    def from_parameters(
        cls,
        *,
        shape: ArrayLike,
        scale: ArrayLike = None,
        rate: ArrayLike = None,
        low: ArrayLike = 0.0,
    ) -> Self:
        """The gamma distribution with this shape, and this scale or rate = 1/scale."""
        return cls._scaled(low, _scale_or_rate(scale, rate), shape=checks.positive(shape, "shape"))

    def _log_density(self, x: Array) -> Array:
        z = self._z(x)
        return xlogy(self.shape - 1, z) - z - gammaln(self.shape) - jnp.log(self.scale)

    def _interior_tails(self, x: Array) -> tuple[Array, Array]:
        return log_gamma_tails(jnp.log(self._z(x)), self.shape)

    def _invert(self, log_p: Array, log_q: Array) -> Array:
        a = self.shape
        # Start from the Wilson-Hilferty approximation, or the lower tail's series if that is
        # larger.
        cube = 1 - 1 / (9 * a) + normal_score(log_p, log_q) / (3 * jnp.sqrt(a))
        guess = jnp.fmax(jnp.log(a) + 3 * jnp.log(cube), (log_p + gammaln(a + 1)) / a)
        scale = 1 / jnp.sqrt(1 + a)
        t = solve_tails(log_gamma_tails, log_gamma_density, (a,), log_p, log_q, guess, scale)
        return self.low + self.scale * jnp.exp(t)

    def _mean_and_std(self) -> tuple[Array, Array]:
        return self.low + self.scale * self.shape, self.scale * jnp.sqrt(self.shape)

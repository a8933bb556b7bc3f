"""Extreme value distributions, of maxima and of minima."""

import math
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxuq._core import checks
from jaxuq._core.arrays import AnyArray, ArrayLike, namespace
from jaxuq._inputs.marginals.base import compiled
from jaxuq._inputs.marginals.family import mean_and_std, on_host
from jaxuq._inputs.marginals.symmetric import LocationScale
from jaxuq._numerics import special
from jaxuq._numerics.elementary import log
from jaxuq._numerics.special import EULER

_FAR_TAIL = 40
"""Beyond this z, the Gumbel survival function 1 − exp(−exp(−z)) equals exp(−z) to rounding."""


def _overflow(z: Array) -> float:
    """A limit on exponents that keeps derivatives finite, where the probability is 0 anyway."""
    return math.log(jnp.finfo(z.dtype).max) / 4


def gumbel_tails(z: Array) -> tuple[Array, Array]:
    """The log CDF and log survival function of the standard Gumbel distribution of maxima."""
    z = jnp.maximum(z, -_overflow(z))
    far = z > _FAR_TAIL
    return -jnp.exp(-z), jnp.where(far, -z, special.log1mexp(-jnp.exp(-jnp.where(far, 0.0, z))))


def gumbel_inverse(log_p: Array, log_q: Array) -> Array:
    """The standard Gumbel quantile with these log tails, which inverts `gumbel_tails`."""
    far = log_q < -_FAR_TAIL
    return jnp.where(far, -log_q, -log(-jnp.where(far, -1.0, log_p)))


@jax.jit
def gev_moments(shape: Array) -> tuple[Array, Array]:
    """The mean and standard deviation of the standard GEV distribution, smooth through shape 0."""
    has_mean, has_std = shape < 1, shape < 0.5
    xi = jnp.where(has_mean, shape, 0.0)
    single, double = special.log_gamma_remainder(jnp.stack([xi, jnp.where(has_std, 2 * xi, xi)]))
    slope = EULER + xi * single  # log Γ(1 − ξ)/ξ
    excess = 4 * double - 2 * single
    std = jnp.exp(xi * slope) * jnp.sqrt(excess * special.expm1_ratio(excess * xi**2))
    mean = slope * special.expm1_ratio(xi * slope)
    return jnp.where(has_mean, mean, jnp.inf), jnp.where(has_std, std, jnp.inf)


class Gumbel(LocationScale):
    """The Gumbel distribution of maxima, with CDF exp(−exp(−z)) at z = (x − location)/scale. With
    `minima=True` it is the mirror image, the Gumbel distribution of minima.

    Examples:
        >>> marginal = uq.Gumbel.from_parameters(location=10, scale=2)
        >>> print(f"{marginal.mean:.6f} {marginal.std:.6f}")
        11.154431 2.565100
    """

    minima: bool = eqx.field(static=True)

    def __init__(
        self, *, mean: ArrayLike, std: ArrayLike = None, cv: ArrayLike = None, minima: bool = False
    ) -> None:
        mean, std = mean_and_std("Gumbel", mean, std, cv)
        self.minima = bool(minima)
        self.scale = std * math.sqrt(6) / math.pi
        self.location = mean - (-EULER if minima else EULER) * self.scale

    @classmethod
    def from_parameters(
        cls, *, location: ArrayLike, scale: ArrayLike, minima: bool = False
    ) -> Self:
        """The Gumbel distribution with this scale, whose mode is at `location`."""
        return cls._located(location, scale, minima=bool(minima))

    @property
    def _sign(self) -> int:
        return -1 if self.minima else 1

    @compiled
    def from_normal(self, u: ArrayLike) -> Array:
        """The value that has the normal score `u`. For maxima it is location − scale × log(−log
        Φ(u))."""
        inner = jnp.where(jnp.isinf(u), 0.0, u)
        x = self.location - self._sign * self.scale * special.log_log_ndtr(self._sign * inner)
        return jnp.where(jnp.isinf(u), u, x)

    def _log_density(self, x: Array) -> Array:
        z = self._sign * self._z(x)
        return -z - jnp.exp(jnp.minimum(-z, _overflow(z))) - jnp.log(self.scale)

    def _interior_tails(self, x: Array) -> tuple[Array, Array]:
        log_p, log_q = gumbel_tails(self._sign * self._z(x))
        return (log_q, log_p) if self.minima else (log_p, log_q)

    def _invert(self, log_p: Array, log_q: Array) -> Array:
        z = -gumbel_inverse(log_q, log_p) if self.minima else gumbel_inverse(log_p, log_q)
        return self.location + self.scale * z

    def _interior_quantile(self, p: Array) -> Array:
        log_near = jnp.log1p(-p) if self.minima else log(p)
        return self.location - self._sign * self.scale * log(-log_near)

    def _mean_and_std(self) -> tuple[Array, Array]:
        return self.location + self._sign * EULER * self.scale, self.scale * math.pi / math.sqrt(6)

    def _parameters(self) -> dict[str, Any]:
        return {"location": self.location, "scale": self.scale, "minima": self.minima or None}


class GEV(LocationScale):
    """The generalised extreme value distribution, with CDF exp(−(1 + ξz)^(−1/ξ)) at z = (x −
    location)/scale, where ξ is `shape`.

    A positive shape gives a heavy upper tail, a negative one an upper bound, and 0 the Gumbel
    distribution. SciPy's `c` is −ξ. To give it by its moments, the shape must be under 1/2.

    Examples:
        >>> marginal = uq.GEV.from_parameters(shape=-0.5, location=0, scale=1)
        >>> print(f"{marginal.quantile(1.0):.1f}")
        2.0
    """

    shape: AnyArray

    def __init__(
        self, *, shape: ArrayLike, mean: ArrayLike, std: ArrayLike = None, cv: ArrayLike = None
    ) -> None:
        shape = checks.scalar(shape, "shape")
        message = "A GEV distribution has no `std` with shape={}: use `GEV.from_parameters`."
        self.shape = checks.require(shape, shape < 0.5, message)
        mean, std = mean_and_std("GEV", mean, std, cv)
        unit_mean, unit_std = map(on_host, gev_moments(self.shape))
        self.scale = std / unit_std
        self.location = mean - self.scale * unit_mean

    @classmethod
    def from_parameters(cls, *, shape: ArrayLike, location: ArrayLike, scale: ArrayLike) -> Self:
        """The GEV distribution with this shape, location and scale."""
        return cls._located(location, scale, shape=checks.scalar(shape, "shape"))

    @property
    def support(self) -> tuple[AnyArray, AnyArray]:
        """The lowest and highest possible values. The lowest is finite for a positive shape, and
        the highest for a negative one."""
        xp, shape = namespace(self), self.shape
        end = self.location - self.scale / xp.where(shape == 0, 1.0, shape)
        return xp.where(shape > 0, end, -xp.inf), xp.where(shape < 0, end, xp.inf)

    def _gumbel_variate(self, x: Array) -> Array:
        """The standard Gumbel variable with the same CDF value as x, log(1 + ξz)/ξ."""
        z = self._z(x)
        # Rounding must not carry a point at the bound past it.
        return z * special.log1p_ratio(jnp.maximum(self.shape * z, jnp.finfo(z.dtype).epsneg - 1))

    def _log_density(self, x: Array) -> Array:
        w = self._gumbel_variate(x)
        return -(1 + self.shape) * w - jnp.exp(-w) - jnp.log(self.scale)

    def _interior_tails(self, x: Array) -> tuple[Array, Array]:
        return gumbel_tails(self._gumbel_variate(x))

    def _invert(self, log_p: Array, log_q: Array) -> Array:
        w = gumbel_inverse(log_p, log_q)
        return self.location + self.scale * w * special.expm1_ratio(self.shape * w)

    def _mean_and_std(self) -> tuple[Array, Array]:
        mean, std = gev_moments(self.shape)
        return self.location + self.scale * mean, self.scale * std

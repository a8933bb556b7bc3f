"""Symmetric distributions on the whole real line."""

import math
from typing import Self

import jax.numpy as jnp
from jax import Array
from jax.nn import log_sigmoid

from jaxuq._core import checks
from jaxuq._core.arrays import AnyArray, ArrayLike, namespace
from jaxuq._core.module import assemble
from jaxuq._inputs.marginals.base import compiled
from jaxuq._inputs.marginals.bounded import invert_beta
from jaxuq._inputs.marginals.family import Family, TransformedNormal, mean_and_std
from jaxuq._numerics.elementary import ndtri
from jaxuq._numerics.incomplete import log_beta, log_beta_tails
from jaxuq._numerics.special import LOG_HALF, both_tails, log_normal_pdf


class LocationScale(Family):
    """The distribution of `location + scale × Z`, where Z is the family's standard variable."""

    location: AnyArray
    scale: AnyArray

    @classmethod
    def _located(cls, location: ArrayLike, scale: ArrayLike, **others: AnyArray) -> Self:
        location, scale = checks.scalar(location, "location"), checks.positive(scale, "scale")
        return assemble(cls, location=location, scale=scale, **others)

    def _z(self, x: Array) -> Array:
        return (x - self.location) / self.scale

    def _interior(self) -> AnyArray:
        return self.location


class _TwoParameters(LocationScale):
    """A family with no parameters but its location and its scale."""

    @classmethod
    def from_parameters(cls, *, location: ArrayLike, scale: ArrayLike) -> Self:
        """The distribution with this location and scale. For a normal distribution these are the
        mean and the standard deviation."""
        return cls._located(location, scale)


class Normal(_TwoParameters, TransformedNormal):
    """The normal (Gaussian) distribution, given by its mean and either its standard deviation or
    its coefficient of variation.

    Examples:
        >>> print(f"{uq.Normal(10, 2).cdf(12):.4f} {uq.Normal(mean=10, cv=0.2).std:.1f}")
        0.8413 2.0
    """

    def __init__(self, mean: ArrayLike, std: ArrayLike = None, *, cv: ArrayLike = None) -> None:
        self.location, self.scale = mean_and_std("Normal", mean, std, cv)

    @compiled
    def to_normal(self, x: ArrayLike) -> Array:
        """The normal score, (x − mean)/std."""
        return self._z(x)

    @compiled
    def from_normal(self, u: ArrayLike) -> Array:
        """The value that has the normal score `u`, mean + std × u."""
        return self.location + self.scale * u

    def _log_density(self, x: Array) -> Array:
        return log_normal_pdf(self._z(x)) - jnp.log(self.scale)

    def _interior_quantile(self, p: Array) -> Array:
        return self.from_normal(ndtri(p))

    def _mean_and_std(self) -> tuple[Array, Array]:
        return self.location, self.scale


class Logistic(_TwoParameters):
    """The logistic distribution, with CDF 1/(1 + exp(−z)) at z = (x − location)/scale.

    Examples:
        >>> print(f"{uq.Logistic(mean=0, std=1).scale:.4f}")
        0.5513
    """

    def __init__(self, *, mean: ArrayLike, std: ArrayLike = None, cv: ArrayLike = None) -> None:
        self.location, std = mean_and_std("Logistic", mean, std, cv)
        self.scale = std * math.sqrt(3) / math.pi

    def _log_density(self, x: Array) -> Array:
        log_p, log_q = self._interior_tails(x)
        return log_p + log_q - jnp.log(self.scale)

    def _interior_tails(self, x: Array) -> tuple[Array, Array]:
        return log_sigmoid(self._z(x)), log_sigmoid(-self._z(x))

    def _invert(self, log_p: Array, log_q: Array) -> Array:
        return self.location + self.scale * (log_p - log_q)

    def _mean_and_std(self) -> tuple[Array, Array]:
        return self.location, self.scale * math.pi / math.sqrt(3)


class Laplace(_TwoParameters):
    """The Laplace distribution, with density proportional to exp(−|x − location|/scale).

    Examples:
        >>> print(f"{uq.Laplace(mean=0, std=1).scale:.4f}")
        0.7071
    """

    def __init__(self, *, mean: ArrayLike, std: ArrayLike = None, cv: ArrayLike = None) -> None:
        self.location, std = mean_and_std("Laplace", mean, std, cv)
        self.scale = std / math.sqrt(2)

    def _log_density(self, x: Array) -> Array:
        return -jnp.abs(self._z(x)) - jnp.log(2 * self.scale)

    def _interior_tails(self, x: Array) -> tuple[Array, Array]:
        z = self._z(x)
        return both_tails(LOG_HALF + jnp.where(z < 0, z, -z), z < 0)

    def _invert(self, log_p: Array, log_q: Array) -> Array:
        z = jnp.where(log_p < log_q, log_p - LOG_HALF, LOG_HALF - log_q)
        return self.location + self.scale * z

    def _kinks(self) -> tuple[AnyArray, ...]:
        return (self.location,)

    def _mean_and_std(self) -> tuple[Array, Array]:
        return self.location, self.scale * math.sqrt(2)


class Student(LocationScale):
    """Student's t distribution with `dof` degrees of freedom. To give it by its moments, `dof` must
    exceed 2; otherwise use `from_parameters`.

    Examples:
        >>> marginal = uq.Student.from_parameters(dof=10)
        >>> print(f"{marginal.quantile(0.975):.4f}")
        2.2281
    """

    dof: AnyArray

    def __init__(
        self, *, dof: ArrayLike, mean: ArrayLike, std: ArrayLike = None, cv: ArrayLike = None
    ) -> None:
        dof = checks.scalar(dof, "dof")
        message = "A Student distribution has no `std` with dof={}: use `Student.from_parameters`."
        self.dof = checks.require(dof, dof > 2, message)
        self.location, std = mean_and_std("Student", mean, std, cv)
        self.scale = std * namespace(dof).sqrt(1 - 2 / self.dof)

    @classmethod
    def from_parameters(
        cls, *, dof: ArrayLike, location: ArrayLike = 0.0, scale: ArrayLike = 1.0
    ) -> Self:
        """The distribution of `location + scale × T`, where T is a standard Student variable with
        `dof` degrees of freedom."""
        return cls._located(location, scale, dof=checks.positive(dof, "dof"))

    def _log_density(self, x: Array) -> Array:
        dof = self.dof
        constant = log_beta(dof / 2, jnp.full_like(dof, 0.5)) + jnp.log(self.scale * jnp.sqrt(dof))
        return -(dof + 1) / 2 * jnp.log1p(self._z(x) ** 2 / dof) - constant

    # 2 asinh(T/√dof) is the logit of a Beta(dof/2, dof/2) variable. Unlike the usual route through
    # T², this is smooth at the centre.
    def _interior_tails(self, x: Array) -> tuple[Array, Array]:
        t = 2 * jnp.arcsinh(self._z(x) / jnp.sqrt(self.dof))
        return log_beta_tails(t, self.dof / 2, self.dof / 2)

    def _invert(self, log_p: Array, log_q: Array) -> Array:
        t = invert_beta(log_p, log_q, self.dof / 2, self.dof / 2)
        return self.location + self.scale * jnp.sqrt(self.dof) * jnp.sinh(t / 2)

    def _mean_and_std(self) -> tuple[Array, Array]:
        dof = jnp.where(self.dof > 2, self.dof, 3.0)
        std = jnp.where(self.dof > 2, self.scale * jnp.sqrt(dof / (dof - 2)), jnp.inf)
        return jnp.where(self.dof > 1, self.location, jnp.nan), std

"""The bivariate Archimedean copulas of Clayton, Gumbel and Frank."""

import abc
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuq._core import checks
from jaxuq._core.arrays import AnyArray, ArrayLike, namespace
from jaxuq._core.display import Summary
from jaxuq._core.errors import InvalidValueError
from jaxuq._inputs.copulas import pairs
from jaxuq._inputs.copulas.base import MAX_SCORE
from jaxuq._inputs.copulas.blocks import SingleBlock
from jaxuq._inputs.marginals.family import on_host
from jaxuq._numerics.roots import increasing_root

SIGNS = {0: (1.0, 1.0), 90: (-1.0, 1.0), 180: (-1.0, -1.0), 270: (1.0, -1.0)}
"""The signs by which each rotation multiplies the two normal scores."""

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(64)


class Archimedean(SingleBlock):
    """A bivariate copula with one parameter, `theta`. A `rotation` of 90 degrees reflects the first
    input, 270 the second, and 180 both, as in vinecopulib."""

    theta: AnyArray
    rotation: int = eqx.field(static=True)

    _family: ClassVar[str]
    _size: ClassVar[int] = 2

    def __init__(self, theta: ArrayLike, *, rotation: int = 0) -> None:
        self.theta, self.rotation = self._checked(checks.scalar(theta, "theta")), _angle(rotation)

    @classmethod
    def from_kendall(cls, tau: ArrayLike, *, rotation: int = 0) -> Self:
        """The copula with this Kendall's τ, which is negative for a rotation of 90 or 270."""
        tau = checks.scalar(tau, "tau")
        tau = checks.require(tau, abs(tau) < 1, "`tau` must lie between -1 and 1; got {}.")
        plain = tau * np.prod(SIGNS[_angle(rotation)])
        if cls._family != "frank":
            message = "A negative `tau` needs a `rotation` of 90 or 270, a positive one 0 or 180."
            plain = checks.require(plain, plain >= 0, message)
        return cls(cls._theta(plain), rotation=rotation)

    @property
    def kendall(self) -> Array:
        """Kendall's rank correlation τ of the two inputs."""
        return jnp.asarray(self._tau() * np.prod(SIGNS[self.rotation]))

    @abc.abstractmethod
    def _checked(self, theta: AnyArray) -> AnyArray:
        """Return `theta`, after checking that it is in the family's range."""

    @abc.abstractmethod
    def _tau(self) -> AnyArray:
        """Kendall's τ of the unrotated copula."""

    @staticmethod
    @abc.abstractmethod
    def _theta(tau: AnyArray) -> AnyArray:
        """The parameter of the unrotated copula with this Kendall's τ."""

    def _apply(self, name: str, z: Array, swapped: Any) -> Array:
        """Evaluate the function `name` of the family's `Pair` at the normal scores `(2, n)`,
        allowing for the rotation. Where `swapped`, the second variable is its first argument."""
        signs = np.array(SIGNS[self.rotation])[:, None]
        z = jnp.clip(z, -MAX_SCORE, MAX_SCORE) * signs
        a, b = jnp.where(swapped, z[::-1], z)
        value = getattr(pairs.FAMILIES[self._family], name)(jnp.reshape(self.theta, 1), a, b)
        return value if name == "log_density" else value * jnp.where(swapped, signs[1], signs[0])

    def _correlate(self, u: Array) -> Array:
        return jnp.stack([u[0], self._apply("h_inverse", u, True)])

    def _decorrelate(self, z: Array) -> Array:
        u = self._apply("h_function", z, True)
        return jnp.stack([z[0], jnp.where(jnp.isinf(z[1]), z[1], u)])

    def _log_density(self, z: Array) -> Array:
        return self._apply("log_density", z, False)

    def _redraw(self, z: Array, keep: Array, fresh: Array, key: Array) -> tuple[Array, Array]:
        start, second = jnp.where(keep, z, fresh), ~keep[1]
        drawn = jnp.stack([~keep[0] & keep[1], second])
        moved = jnp.where(drawn, self._apply("h_inverse", start, second), start)
        return moved, jnp.zeros(z.shape[1], bool)

    def _label(self) -> str:
        rotation = f", rotation={self.rotation}" * bool(self.rotation)
        return f"{type(self).__name__}({float(self.theta):.4g}{rotation})"

    def _summary(self) -> Summary:
        return Summary(self._label(), {"Kendall's tau": self.kendall})


def _angle(rotation: Any) -> int:
    if rotation not in list(SIGNS):
        raise InvalidValueError(f"`rotation` must be 0, 90, 180 or 270; got {rotation!r}.")
    return int(rotation)


class ClaytonCopula(Archimedean):
    """Clayton's copula of two inputs, which has lower tail dependence. `theta` is positive.

    Examples:
        >>> print(uq.ClaytonCopula.from_kendall(0.5).theta)
        2.0
    """

    _family = "clayton"

    def _checked(self, theta: AnyArray) -> AnyArray:
        return checks.positive(theta, "theta")

    def _tau(self) -> AnyArray:
        return self.theta / (self.theta + 2)

    @staticmethod
    def _theta(tau: AnyArray) -> AnyArray:
        return 2 * tau / (1 - tau)


class GumbelCopula(Archimedean):
    """Gumbel's copula of two inputs, which has upper tail dependence. `theta` is at least 1.

    Examples:
        >>> print(uq.GumbelCopula(2, rotation=90).kendall)
        -0.5
    """

    _family = "gumbel"

    def _checked(self, theta: AnyArray) -> AnyArray:
        return checks.require(theta, theta >= 1, "`theta` must be at least 1; got {}.")

    def _tau(self) -> AnyArray:
        return 1 - 1 / self.theta

    @staticmethod
    def _theta(tau: AnyArray) -> AnyArray:
        return 1 / (1 - tau)


def _frank_tau(theta: AnyArray) -> AnyArray:
    """Kendall's τ of Frank's copula: 4/θ² times the integral of t/(eᵗ − 1) − 1 + t/2 from 0 to θ.
    It is computed by Gauss-Legendre quadrature, with a series near t = 0."""
    xp, share = namespace(theta), (_NODES + 1) / 2
    t = theta * share
    small = xp.abs(t) < 1e-2
    safe = xp.where(small, 1.0, t)
    ratio = xp.where(small, t / 12 - t**3 / 720, 0.5 / xp.tanh(safe / 2) - 1 / safe)
    return 2 * (_WEIGHTS * share * ratio).sum()


class FrankCopula(Archimedean):
    """Frank's copula of two inputs, which has no tail dependence. `theta` has the sign of their
    correlation.

    Examples:
        >>> print(f"{uq.FrankCopula.from_kendall(-0.5).theta:.3f}")
        -5.736
    """

    _family = "frank"

    def _checked(self, theta: AnyArray) -> AnyArray:
        return checks.require(theta, abs(theta) < 500, "`theta` must lie within ±500; got {}.")

    def _tau(self) -> AnyArray:
        return _frank_tau(self.theta)

    @staticmethod
    def _theta(tau: AnyArray) -> AnyArray:
        guess = jnp.zeros_like(jnp.asarray(tau))
        return on_host(increasing_root(lambda t: _frank_tau(t) - tau, guess, 10.0))


ARCHIMEDEAN: dict[str, Any] = {c._family: c for c in (ClaytonCopula, GumbelCopula, FrankCopula)}
"""The three classes, by the names of their families."""

"""Clayton's, Gumbel's and Frank's copulas of two inputs."""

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
from jaxuq._inputs.copulas.base import FARTHEST, Copula
from jaxuq._inputs.marginals.family import settled
from jaxuq._numerics.roots import increasing_root

SIGNS = {0: (1.0, 1.0), 90: (-1.0, 1.0), 180: (-1.0, -1.0), 270: (1.0, -1.0)}
"""What each rotation does to the two scores."""

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(64)


class Archimedean(Copula):
    """A family of one parameter. A rotation of 90 turns the first input over, 270 the second, and
    180 both, as in vinecopulib."""

    theta: AnyArray
    rotation: int = eqx.field(static=True)

    _family: ClassVar[str]

    def __init__(self, theta: ArrayLike, *, rotation: int = 0) -> None:
        self.theta, self.rotation = self._checked(checks.scalar(theta, "theta")), _angle(rotation)

    @classmethod
    def from_kendall(cls, tau: ArrayLike, *, rotation: int = 0) -> Self:
        """The copula with this rank correlation, which is negative at a rotation of 90 or 270."""
        tau = checks.scalar(tau, "tau")
        tau = checks.require(tau, abs(tau) < 1, "`tau` must lie between -1 and 1; got {}.")
        plain = tau * np.prod(SIGNS[_angle(rotation)])
        if cls._family != "frank":
            message = (
                "A negative `tau` needs a `rotation` of 90 or 270, and a positive one 0 or 180."
            )
            plain = checks.require(plain, plain >= 0, message)
        return cls(cls._theta(plain), rotation=rotation)

    @property
    def kendall(self) -> Array:
        """Kendall's rank correlation."""
        return jnp.asarray(self._tau(self.theta) * np.prod(SIGNS[self.rotation]))

    @staticmethod
    @abc.abstractmethod
    def _checked(theta: AnyArray) -> AnyArray: ...

    @staticmethod
    @abc.abstractmethod
    def _tau(theta: AnyArray) -> AnyArray: ...

    @staticmethod
    @abc.abstractmethod
    def _theta(tau: AnyArray) -> AnyArray: ...

    @property
    def _size(self) -> int:
        return 2

    def _apply(self, name: str, z: Array, first: Any) -> Array:
        """One of the family's functions, with the variable `first` as its first argument."""
        signs = np.array(SIGNS[self.rotation])[:, None]
        z = jnp.clip(z, -FARTHEST, FARTHEST) * signs
        a, b = jnp.where(first, z[::-1], z)
        value = getattr(pairs.FAMILIES[self._family], name)(jnp.reshape(self.theta, 1), a, b)
        return value if name == "log_density" else value * jnp.where(first, signs[1], signs[0])

    def _correlate(self, u: Array) -> Array:
        return jnp.stack([u[0], self._apply("inverse", u, True)])

    def _decorrelate(self, z: Array) -> Array:
        return jnp.stack([z[0], jnp.where(jnp.isinf(z[1]), z[1], self._apply("given", z, True))])

    def _log_density(self, z: Array) -> Array:
        return self._apply("log_density", z, False)

    def _redraw(self, z: Array, keep: Array, fresh: Array, key: Array) -> tuple[Array, Array]:
        start, second = jnp.where(keep, z, fresh), ~keep[1]
        drawn = jnp.stack([~keep[0] & keep[1], second])
        return jnp.where(drawn, self._apply("inverse", start, second), start), jnp.zeros(
            z.shape[1], bool
        )

    def _label(self) -> str:
        turned = f", rotation={self.rotation}" * bool(self.rotation)
        return f"{type(self).__name__}({float(self.theta):.4g}{turned})"

    def _summary(self) -> Summary:
        return Summary(self._label(), {"Kendall's tau": self.kendall})


def _angle(rotation: Any) -> int:
    if rotation not in list(SIGNS):
        raise InvalidValueError(f"`rotation` must be 0, 90, 180 or 270; got {rotation!r}.")
    return int(rotation)


class ClaytonCopula(Archimedean):
    """Two inputs that are most alike when both are low. `theta` is positive.

    Examples:
        >>> print(uq.ClaytonCopula.from_kendall(0.5).theta)
        2.0
    """

    _family = "clayton"

    @staticmethod
    def _checked(theta: AnyArray) -> AnyArray:
        return checks.positive(theta, "theta")

    @staticmethod
    def _tau(theta: AnyArray) -> AnyArray:
        return theta / (theta + 2)

    @staticmethod
    def _theta(tau: AnyArray) -> AnyArray:
        return 2 * tau / (1 - tau)


class GumbelCopula(Archimedean):
    """Two inputs that are most alike when both are high. `theta` is at least 1.

    Examples:
        >>> print(uq.GumbelCopula(2, rotation=90).kendall)
        -0.5
    """

    _family = "gumbel"

    @staticmethod
    def _checked(theta: AnyArray) -> AnyArray:
        return checks.require(theta, theta >= 1, "`theta` must be at least 1; got {}.")

    @staticmethod
    def _tau(theta: AnyArray) -> AnyArray:
        return 1 - 1 / theta

    @staticmethod
    def _theta(tau: AnyArray) -> AnyArray:
        return 1 / (1 - tau)


class FrankCopula(Archimedean):
    """Two inputs whose extremes do not come together. `theta` has the sign of their dependence.

    Examples:
        >>> print(f"{uq.FrankCopula.from_kendall(-0.5).theta:.3f}")
        -5.736
    """

    _family = "frank"

    @staticmethod
    def _checked(theta: AnyArray) -> AnyArray:
        return checks.require(theta, abs(theta) < 500, "`theta` must lie within ±500; got {}.")

    @staticmethod
    def _tau(theta: AnyArray) -> AnyArray:
        """4/θ² times the integral of t/(eᵗ − 1) − 1 + t/2 up to θ, by Gauss's rule."""
        xp, share = namespace(theta), (_NODES + 1) / 2
        t = theta * share
        small = xp.abs(t) < 1e-2
        safe = xp.where(small, 1.0, t)
        ratio = xp.where(small, t / 12 - t**3 / 720, 0.5 / xp.tanh(safe / 2) - 1 / safe)
        return 2 * (_WEIGHTS * share * ratio).sum()

    @staticmethod
    def _theta(tau: AnyArray) -> AnyArray:
        guess = jnp.zeros_like(jnp.asarray(tau))
        return settled(increasing_root(lambda t: FrankCopula._tau(t) - tau, guess, 10.0))

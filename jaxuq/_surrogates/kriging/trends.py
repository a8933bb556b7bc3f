"""The trends of Kriging: the functions whose linear combination is the prior mean."""

import abc
import numbers
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuq._core import checks
from jaxuq._core.arrays import AnyArray
from jaxuq._core.errors import InvalidTypeError
from jaxuq._core.module import Module
from jaxuq._models.traced import output_shape, trace_model
from jaxuq._polynomials.basis import PolynomialBasis, basis_rows

_DEGREES = ("constant", "linear", "quadratic")


class Trend(Module):
    """A set of p functions of a point. Each subclass also has a `label` for printing."""

    @abc.abstractmethod
    def columns(self, x: Array, z: Array) -> Array:
        """The functions' values `(n, p)` at the points `x`, which are `z` once standardised."""

    @abc.abstractmethod
    def terms(self, varying: AnyArray) -> AnyArray:
        """A mask `(p,)` of the functions to use, given which inputs are `varying` in the runs."""

    def offset(self, y: AnyArray) -> AnyArray:
        """What may be subtracted from the outputs `(n, m)` without changing the model. For a trend
        that includes a constant, this is their mean."""
        return centre(y)

    @property
    @abc.abstractmethod
    def label(self) -> str:
        """The trend's name in summaries and messages."""


def centre(y: AnyArray) -> AnyArray:
    """The mean of each column, computed so that it is exact for a constant column."""
    return y[0] + (y - y[0]).mean(axis=0)


class KnownMean(Trend):
    """The trend of simple Kriging: a given constant, with no coefficient to estimate."""

    mean: AnyArray
    label = "known mean"

    def columns(self, x: Array, z: Array) -> Array:
        return jnp.ones((len(x), 1))

    def terms(self, varying: AnyArray) -> AnyArray:
        return np.zeros(1)

    def offset(self, y: AnyArray) -> AnyArray:
        return self.mean + 0 * y[0]


class Monomials(Trend):
    """All monomials up to degree 0 (ordinary Kriging), 1 or 2 (universal Kriging)."""

    degree: int = eqx.field(static=True)

    @property
    def label(self) -> str:
        return _DEGREES[self.degree]

    def columns(self, x: Array, z: Array) -> Array:
        xp = jnp if isinstance(z, jax.Array) else np
        i, j = np.triu_indices(z.shape[1] if self.degree == 2 else 0)
        parts = [xp.ones((len(z), 1)), z, z[:, i] * z[:, j]]
        return xp.concatenate(parts[: self.degree + 1], axis=1)

    def terms(self, varying: AnyArray) -> AnyArray:
        return self.columns(varying[None], 1.0 * varying[None])[0]


class BasisTrend(Trend):
    """The orthonormal polynomials of PC-Kriging, of which the first is constant."""

    basis: PolynomialBasis
    label = "polynomial chaos"

    def columns(self, x: Array, z: Array) -> Array:
        return basis_rows(self.basis, x)

    def terms(self, varying: AnyArray) -> AnyArray:
        return np.ones(self.basis.n_terms)


class FunctionTrend(Trend):
    """The user's function from one point in physical units to its `size` terms."""

    function: Callable[..., Any] = eqx.field(static=True)
    size: int = eqx.field(static=True)
    label = "user's function"

    def columns(self, x: Array, z: Array) -> Array:
        return jax.vmap(lambda point: jnp.asarray(self.function(point), float).ravel())(x)

    def terms(self, varying: AnyArray) -> AnyArray:
        return np.ones(self.size)

    def offset(self, y: AnyArray) -> AnyArray:
        return 0 * y[0]


def read_trend(trend: Any, names: tuple[str, ...]) -> Trend:
    """Turn the `trend` argument of `Kriging.fit` into a `Trend`."""
    if isinstance(trend, str):
        return Monomials(_DEGREES.index(checks.choice(trend, "trend", _DEGREES)))
    if isinstance(trend, PolynomialBasis):
        return BasisTrend(trend)
    if isinstance(trend, numbers.Real | np.ndarray | jax.Array):
        return KnownMean(checks.scalar(trend, "trend"))
    if not callable(trend):
        raise InvalidTypeError(
            '`trend` must be "constant", "linear", "quadratic", a known mean, or a function of one '
            f"point; got {trend!r}."
        )
    return FunctionTrend(trend, int(np.prod(output_shape(trace_model(trend, names), len(names)))))

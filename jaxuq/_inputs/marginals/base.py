"""The interface of a marginal distribution, with defaults that derive everything from a CDF."""

import abc
import dataclasses
import functools
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuq._core import checks
from jaxuq._core.arrays import AnyArray, ArrayLike, F, as_floats
from jaxuq._core.display import Summary, cell
from jaxuq._core.keys import Key, as_key, uniform
from jaxuq._core.module import Printable
from jaxuq._inputs.marginals import derived
from jaxuq._numerics.quadrature import expectation, normal_rule
from jaxuq._numerics.special import log_ndtr, normal_score


def compiled(method: F) -> F:
    """Compile a method that takes one array-like argument, once for each family and shape."""
    kernel = jax.jit(method)
    name = method.__code__.co_varnames[1]

    @functools.wraps(method)
    def wrapper(self: Any, *args: Any, **kwargs: Any) -> Any:
        values = (as_floats(value, name) for value in (*args, *kwargs.values()))
        return kernel(self, *values)

    return cast(F, wrapper)


class Marginal(Printable):
    """The distribution of one input.

    Every method is a pure, elementwise function, which works under `jit`, `vmap` and `grad`.

    To define your own distribution, subclass this with the parameters as fields, and write `cdf`
    with `jax.numpy`. Give `support` too if it is not the whole real line. The density then comes
    from automatic differentiation, the far tails from integrating the density, and the quantiles
    from a root search that is differentiable in the fields. Where the CDF rounds to 1 and its
    derivative to 0, `from_normal` is NaN unless you also write `sf`. Overriding `logpdf` or
    `quantile` only makes the distribution faster.

    Examples:
        >>> class Pareto(uq.Marginal):
        ...     shape: float
        ...     support = (1.0, jnp.inf)
        ...
        ...     def cdf(self, x):
        ...         return 1 - jnp.maximum(x, 1.0) ** -self.shape
        >>> print(f"{Pareto(3.0).mean:.6f} {Pareto(3.0).quantile(0.875):.6f}")
        1.500000 2.000000
    """

    @abc.abstractmethod
    def cdf(self, x: ArrayLike) -> Array:
        """The cumulative distribution function, F(x) = P(X ≤ x)."""

    @property
    def support(self) -> tuple[AnyArray, AnyArray]:
        """The lowest and highest possible values, which may be infinite."""
        return -np.inf, np.inf

    @property
    def mean(self) -> Array:
        """The mean. It is not finite if the distribution has no mean."""
        return _moments(self)[0]

    @property
    def std(self) -> Array:
        """The standard deviation. It is not finite if the distribution has no finite variance."""
        return _moments(self)[1]

    @property
    def variance(self) -> Array:
        """The variance, which is the square of `std`."""
        return self.std**2

    @compiled
    def logpdf(self, x: ArrayLike) -> Array:
        """The logarithm of the density, which is minus infinity outside the support."""
        return derived.log_density(self, x)

    @compiled
    def pdf(self, x: ArrayLike) -> Array:
        """The probability density function."""
        return jnp.exp(self.logpdf(x))

    @compiled
    def sf(self, x: ArrayLike) -> Array:
        """The survival function P(X > x), which stays accurate where the CDF rounds to 1."""
        return jnp.exp(self._log_tails(x)[1])

    @compiled
    def logcdf(self, x: ArrayLike) -> Array:
        """The logarithm of the CDF, log P(X ≤ x)."""
        return self._log_tails(x)[0]

    @compiled
    def logsf(self, x: ArrayLike) -> Array:
        """The logarithm of the survival function, log P(X > x)."""
        return self._log_tails(x)[1]

    def quantile(self, p: ArrayLike) -> Array:
        """The inverse CDF: the x with P(X ≤ x) = p. For far upper tails use `from_normal`."""
        return _quantile(self, checks.probabilities(p, "p"))

    @compiled
    def to_normal(self, x: ArrayLike) -> Array:
        """The normal score Φ⁻¹(F(x)). It is accurate in both tails, and infinite at and beyond the
        ends of the support."""
        return normal_score(*self._log_tails(x))

    @compiled
    def from_normal(self, u: ArrayLike) -> Array:
        """The value F⁻¹(Φ(u)) that has the normal score `u`. It is accurate in both tails."""
        inner = jnp.where(jnp.isinf(u), 0.0, u)
        x = self._invert(log_ndtr(inner), log_ndtr(-inner))
        return self._with_ends(x, u == -jnp.inf, u == jnp.inf)

    def sample(self, n: int, *, key: Key) -> Array:
        """An independent random sample, of shape `(n,)`. `key` is an int or a JAX key."""
        return self.quantile(uniform(as_key(key), np.arange(checks.count(n, "n")), 0))

    def _log_tails(self, x: Array) -> tuple[Array, Array]:
        """The pair log F(x) and log(1 − F(x)), each to full relative accuracy."""
        return derived.log_tails(self, x, None if type(self).sf is Marginal.sf else self.sf)

    def _invert(self, log_p: Array, log_q: Array) -> Array:
        """The x at which log F(x) = `log_p` and log(1 − F(x)) = `log_q`, both being finite."""
        return derived.invert(self, log_p, log_q)

    def _interior_quantile(self, p: Array) -> Array:
        """The quantile for 0 < p < 1."""
        return self._invert(jnp.log(p), jnp.log1p(-p))

    def _with_ends(self, x: Array, at_low: Array, at_high: Array) -> Array:
        """Replace `x` by the ends of the support where the two masks say so."""
        low, high = self.support
        return jnp.where(at_low, low, jnp.where(at_high, high, x))

    def _kinks(self) -> tuple[AnyArray, ...]:
        """The interior points where the density is not smooth, at which quadrature is split."""
        return ()

    def _rule(self) -> tuple[Array, Array, Array]:
        """A quadrature rule for expectations: its nodes in standard normal space, the same nodes in
        physical space, and its weights."""
        kinks = self._kinks()
        breaks = self.to_normal(jnp.stack(kinks)) if kinks else jnp.zeros(0)
        u, weights = normal_rule(jax.lax.stop_gradient(breaks))
        x = self.from_normal(u)
        # Nodes beyond what a user's CDF resolves have negligible weight, so they are clipped.
        x = jnp.where(jnp.isnan(x), jnp.where(u > 0, jnp.nanmax(x), jnp.nanmin(x)), x)
        return u, x, weights

    def _mean_and_std(self) -> tuple[Array, Array]:
        """The mean and the standard deviation, by quadrature unless a family has formulas."""
        _, x, weights = self._rule()
        mean = expectation(x, weights)
        deviation = x - jnp.where(jnp.isfinite(mean), mean, 0.0)
        return mean, jnp.sqrt(expectation(deviation**2, weights))

    def _parameters(self) -> dict[str, Any]:
        """The parameters to print, by name. Those that are None are left out."""
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    def _label(self) -> str:
        """The family and its parameters on one line."""
        given = {name: value for name, value in self._parameters().items() if value is not None}
        texts = (v._label() if isinstance(v, Marginal) else cell(v) for v in given.values())
        shown = map("{}={}".format, given, texts)
        return f"{type(self).__name__}({', '.join(shown)})"

    def _summary(self) -> Summary:
        return Summary(self._label(), {"mean": self.mean, "std": self.std})


@jax.jit
def _moments(marginal: Marginal) -> tuple[Array, Array]:
    return marginal._mean_and_std()


@jax.jit
def _quantile(marginal: Marginal, p: Array) -> Array:
    x = marginal._interior_quantile(jnp.where((p == 0) | (p == 1), 0.5, p))
    return jnp.where((p >= 0) & (p <= 1), marginal._with_ends(x, p == 0, p == 1), jnp.nan)


@jax.jit
def quadrature_rule(marginal: Marginal) -> tuple[Array, Array, Array]:
    """A compiled quadrature rule for expectations under `marginal`: its nodes in standard normal
    space, the same nodes in physical space, and its weights."""
    return marginal._rule()

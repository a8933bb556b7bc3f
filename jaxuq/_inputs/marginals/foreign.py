"""Translation of numbers and of SciPy's and NumPyro's distributions, importing neither library."""

import math
import numbers
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxuq._core.errors import InvalidTypeError, listing
from jaxuq._inputs.marginals.base import Marginal
from jaxuq._inputs.marginals.bounded import Beta, Triangular, Uniform
from jaxuq._inputs.marginals.discrete import Constant
from jaxuq._inputs.marginals.extremes import GEV, Gumbel
from jaxuq._inputs.marginals.positive import Exponential, Gamma, LogNormal, Rayleigh, Weibull
from jaxuq._inputs.marginals.symmetric import Laplace, Logistic, Normal, Student


class Truncation(NamedTuple):
    """The description of a truncated distribution: its parent and its bounds."""

    parent: Any
    low: Any = None
    high: Any = None


# Each entry takes SciPy's loc and scale, and then its shape parameters in order.
_SCIPY: dict[str, Callable[..., Marginal | Truncation]] = {
    "norm": Normal,
    "halfnorm": lambda m, s: Truncation(Normal(m, s), low=m),
    "truncnorm": lambda m, s, a, b: Truncation(Normal(m, s), low=m + a * s, high=m + b * s),
    "lognorm": lambda m, s, a: LogNormal.from_parameters(log_mean=math.log(s), log_std=a, low=m),
    "uniform": lambda m, s: Uniform(m, m + s),
    "gumbel_r": lambda m, s: Gumbel.from_parameters(location=m, scale=s),
    "gumbel_l": lambda m, s: Gumbel.from_parameters(location=m, scale=s, minima=True),
    "weibull_min": lambda m, s, c: Weibull.from_parameters(shape=c, scale=s, low=m),
    "gamma": lambda m, s, a: Gamma.from_parameters(shape=a, scale=s, low=m),
    "chi2": lambda m, s, dof: Gamma.from_parameters(shape=dof / 2, scale=2 * s, low=m),
    "beta": lambda m, s, a, b: Beta.from_parameters(alpha=a, beta=b, low=m, high=m + s),
    "expon": lambda m, s: Exponential.from_parameters(scale=s, low=m),
    "truncexpon": lambda m, s, b: Truncation(_SCIPY["expon"](m, s), high=m + b * s),
    "logistic": lambda m, s: Logistic.from_parameters(location=m, scale=s),
    "laplace": lambda m, s: Laplace.from_parameters(location=m, scale=s),
    "rayleigh": lambda m, s: Rayleigh.from_parameters(scale=s, low=m),
    "t": lambda m, s, dof: Student.from_parameters(dof=dof, location=m, scale=s),
    "triang": lambda m, s, c: Triangular(low=m, mode=m + c * s, high=m + s),
    "genextreme": lambda m, s, c: GEV.from_parameters(shape=-c, location=m, scale=s),
}

_SCIPY_CLASSES: dict[str, Callable[[Any], Marginal]] = {
    "Normal": lambda d: Normal(d.mu, d.sigma),
    "StandardNormal": lambda d: Normal(0.0, 1.0),
    "Uniform": lambda d: Uniform(d.a, d.b),
}

_NUMPYRO: dict[str, Callable[[Any], Marginal | Truncation]] = {
    "Normal": lambda d: Normal(d.loc, d.scale),
    "HalfNormal": lambda d: Truncation(Normal(0.0, d.scale), low=0.0),
    "LogNormal": lambda d: LogNormal.from_parameters(log_mean=d.loc, log_std=d.scale),
    "Uniform": lambda d: Uniform(d.low, d.high),
    "Gumbel": lambda d: Gumbel.from_parameters(location=d.loc, scale=d.scale),
    "Weibull": lambda d: Weibull.from_parameters(shape=d.concentration, scale=d.scale),
    "Gamma": lambda d: Gamma.from_parameters(shape=d.concentration, rate=d.rate),
    "Chi2": lambda d: Gamma.from_parameters(shape=d.concentration, rate=d.rate),
    "Beta": lambda d: Beta.from_parameters(alpha=d.concentration1, beta=d.concentration0),
    "Exponential": lambda d: Exponential.from_parameters(rate=d.rate),
    "Logistic": lambda d: Logistic.from_parameters(location=d.loc, scale=d.scale),
    "Laplace": lambda d: Laplace.from_parameters(location=d.loc, scale=d.scale),
    "StudentT": lambda d: Student.from_parameters(dof=d.df, location=d.loc, scale=d.scale),
    "LeftTruncatedDistribution": lambda d: Truncation(d.base_dist, low=d.low),
    "RightTruncatedDistribution": lambda d: Truncation(d.base_dist, high=d.high),
    "TwoSidedTruncatedDistribution": lambda d: Truncation(d.base_dist, low=d.low, high=d.high),
}


def _look_up(table: dict[str, Any], family: str, library: str, name: str) -> Any:
    if family not in table:
        raise InvalidTypeError(
            f"{name}: {library}'s {family} has no counterpart in jaxuq. Subclass `uq.Marginal` "
            f"with its CDF, or use one of {listing(list(table), 30)}."
        )
    return table[family]


def translate(given: Any, name: str) -> Marginal | Truncation:
    """The jaxuq marginal that equals `given`, or the description of one if it is truncated. Error
    messages call it `name`."""
    if isinstance(given, Marginal):
        return given
    if isinstance(given, numbers.Real | np.ndarray | jax.Array):
        return Constant(given)
    library, family = type(given).__module__.partition(".")[0], type(given).__name__
    if library == "numpyro":
        return _look_up(_NUMPYRO, family, "NumPyro", name)(given)
    if library == "scipy" and hasattr(given, "dist"):
        build = _look_up(_SCIPY, given.dist.name, "SciPy", name)
        shapes = (given.dist.shapes or "").replace(",", " ").split()
        given = dict(zip([*shapes, "loc", "scale"], given.args, strict=False)) | given.kwds
        return build(given.get("loc", 0.0), given.get("scale", 1.0), *map(given.get, shapes))
    if library == "scipy" and not hasattr(given, "freeze"):
        return _look_up(_SCIPY_CLASSES, family, "SciPy", name)(given)
    raise InvalidTypeError(
        f"{name} must be a marginal such as `uq.Normal(0, 1)`, a number, or a SciPy or NumPyro "
        f"distribution with its parameters set; got {given!r}."
    )

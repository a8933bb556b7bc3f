"""A prediction with its uncertainty."""

import abc
from statistics import NormalDist

import jax.numpy as jnp
from jax import Array

from jaxuq._core.arrays import ArrayLike, as_points
from jaxuq._core.blocks import map_points
from jaxuq._core.display import Summary
from jaxuq._core.module import Printable
from jaxuq._models.pure import PureModel
from jaxuq._numerics.statistics import safe_sqrt

Z95 = NormalDist().inv_cdf(0.975)


class Prediction(Printable):
    """What a surrogate expects at some points, and how sure it is.

    Attributes:
        mean: `(*out,)` at one point, or `(n, *out)`.
        std: The standard deviation of the true value about `mean`, in the same shape.
    """

    mean: Array
    std: Array

    @property
    def variance(self) -> Array:
        """The square of `std`."""
        return self.std**2

    @property
    def interval(self) -> Array:
        """The ends of the normal 95% interval, on a new first axis."""
        return jnp.stack([self.mean - Z95 * self.std, self.mean + Z95 * self.std])

    def _summary(self) -> Summary:
        return Summary("Prediction", {"mean": self.mean, "std": self.std})


class UncertainModel(PureModel):
    """A pure model that also gives its predictive variance."""

    @abc.abstractmethod
    def mean_and_variance(self, x: Array) -> tuple[Array, Array]:
        """The mean and the variance, each `(n, *out)`, at the points `(n, d)`."""


def _mean_and_std(params: tuple[UncertainModel, Array], x: Array) -> tuple[Array, Array]:
    model, noise = params
    mean, variance = model.mean_and_variance(x)
    return mean, safe_sqrt(variance + noise**2)


def predict(
    model: UncertainModel, names: tuple[str, ...], x: ArrayLike, noise: ArrayLike
) -> Prediction:
    """The prediction at `x`, with the standard deviation `noise` added."""
    return Prediction(
        *map_points(_mean_and_std, (model, noise), as_points(x, names), model.block_size)
    )

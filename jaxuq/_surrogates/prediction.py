"""Predictions with their standard deviation, and the models that give one."""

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
"""The half width of a normal 95% interval, in standard deviations."""


class Prediction(Printable):
    """The predictive mean and standard deviation of a surrogate at some points.

    Attributes:
        mean: The predictive mean, `(*out,)` at one point or `(n, *out)` at a batch.
        std: The standard deviation of the true value about `mean`, in the same shape.
    """

    mean: Array
    std: Array

    @property
    def variance(self) -> Array:
        """The predictive variance, which is the square of `std`."""
        return self.std**2

    @property
    def interval(self) -> Array:
        """The lower and upper ends of the normal 95% interval, `(2, *mean.shape)`."""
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
    """Evaluate `model` at `x` in blocks, adding the square of `noise` to its variance."""
    return Prediction(
        *map_points(_mean_and_std, (model, noise), as_points(x, names), model.block_size)
    )

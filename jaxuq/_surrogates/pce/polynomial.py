"""An expansion as a pure model, and the sample from which its distribution is estimated."""

import math

import jax
import jax.numpy as jnp
from jax import Array

from jaxuq._core.arrays import AnyArray, light
from jaxuq._core.blocks import map_points
from jaxuq._inputs.inputs import Inputs
from jaxuq._inputs.marginals.symmetric import Normal
from jaxuq._models.pure import PureModel, model_rows
from jaxuq._numerics.statistics import safe_sqrt, varies
from jaxuq._polynomials.basis import PolynomialBasis
from jaxuq._polynomials.moments import pce_moments

_FEWEST_POINTS, _MOST_POINTS, _MOST_ENTRIES = 13, 17, 24
"""Powers of 2 that bound the sample's points, and its points times outputs or inputs for memory."""


@light
def moments(coefficients: Array) -> tuple[Array, Array, Array]:
    """The mean, variance and standard deviation, from coefficients `(*out, n_terms)`."""
    mean, variance = pce_moments(coefficients)
    return mean, variance, safe_sqrt(variance)


class Polynomial(PureModel):
    """The model Σ cₜ Ψₜ(x), with `coefficients` `(*out, n_terms)` on the terms of `basis`."""

    basis: PolynomialBasis
    coefficients: AnyArray

    def rows(self, x: Array) -> Array:
        return self.basis._combine(self.coefficients, x)

    @property
    def block_size(self) -> int:
        return self.basis._block_size

    def _design(self, inputs: Inputs) -> Array:
        """A fixed Sobol' sample of `inputs`, which is smaller for many outputs or inputs."""
        width = max(math.prod(self.coefficients.shape[:-1]), len(inputs))
        power = min(max(_MOST_ENTRIES - width.bit_length(), _FEWEST_POINTS), _MOST_POINTS)
        return inputs.sample(2**power, method="sobol", key=0)

    def _sample(self) -> Array:
        return map_points(model_rows, self, self._design(self.basis.inputs), self.block_size)

    def _standardised_moment(self, order: int) -> Array:
        """The skewness or the kurtosis, by importance sampling. They come from the tails, so normal
        space is sampled with a variance of 1 + 1/√d, which keeps the weights even for any d."""
        inputs = self.basis.inputs
        variance = 1 + (d := len(inputs)) ** -0.5
        u = self._design(Inputs([Normal(0, variance**0.5)] * d))
        y = map_points(model_rows, self, inputs.from_normal(u), self.block_size)
        return _weighted_moment(y, u, variance, self.coefficients, order)


@jax.jit
def _weighted_moment(y: Array, u: Array, variance: float, coefficients: Array, order: int) -> Array:
    mean, _, std = moments(coefficients)
    z = (y - mean) / std
    weights = jax.nn.softmax((1 / variance - 1) * (u**2).sum(axis=1) / 2)
    moment = jnp.tensordot(weights, jnp.where(order == 3, z**3, z**4), 1)
    return jnp.where(varies(std, mean), moment, jnp.nan)

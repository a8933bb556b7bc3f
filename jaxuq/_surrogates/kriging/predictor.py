"""Conditioned processes as a model in physical units."""

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxuq._core.blocks import block_size
from jaxuq._numerics.kernels import Kernel
from jaxuq._surrogates.kriging.data import Frame, map_groups
from jaxuq._surrogates.kriging.process import Process
from jaxuq._surrogates.kriging.trends import Trend
from jaxuq._surrogates.prediction import UncertainModel


class Predictor(UncertainModel):
    """One process for each group of outputs, on the first axis of `processes`."""

    kernel: Kernel
    trend: Trend
    frame: Frame
    processes: Process
    shape: tuple[int, ...] = eqx.field(static=True)

    @property
    def block_size(self) -> int:
        return block_size(self.processes.weights.shape[-2], budget=2**18, smallest=64)

    def _each(self, method: str, x: Array) -> Array:
        z = self.frame.standardise(x)
        trend = self.trend.columns(x, z)
        return map_groups(lambda one: getattr(one, method)(self.kernel, z, trend), self.processes)

    def _outputs(self, values: Array, power: int, offset: Array | float = 0.0) -> Array:
        """Values `(G, n, k)` in the outputs' units to this power, as `(n, *out)`."""
        physical = jnp.moveaxis(values, 0, 1) * self.frame.scale**power + offset
        return physical.reshape(len(physical), *self.shape)

    def rows(self, x: Array) -> Array:
        return self._outputs(self._each("mean", x), 1, self.frame.offset)

    def mean_and_variance(self, x: Array) -> tuple[Array, Array]:
        mean, variance = self._each("moments", x)
        return self._outputs(mean, 1, self.frame.offset), self._outputs(variance.clip(0), 2)

    def _covariance(self, x: Array) -> Array:
        """Between the points `(n, d)`, for each output: `(*out, n, n)`."""
        covariance = self._each("covariance", x) * self.frame.scale[..., None, None] ** 2
        return covariance.reshape(*self.shape, len(x), len(x))

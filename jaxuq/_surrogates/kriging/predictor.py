"""Conditioned Gaussian processes as a pure model in physical units."""

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxuq._core.blocks import block_size
from jaxuq._numerics.kernels import Kernel
from jaxuq._surrogates.kriging.data import Scales, map_groups
from jaxuq._surrogates.kriging.process import Process
from jaxuq._surrogates.kriging.trends import Trend
from jaxuq._surrogates.prediction import UncertainModel


class Predictor(UncertainModel):
    """The Kriging predictor. The first axis of `processes` runs over the groups of outputs."""

    kernel: Kernel
    trend: Trend
    scales: Scales
    processes: Process
    shape: tuple[int, ...] = eqx.field(static=True)

    @property
    def block_size(self) -> int:
        return block_size(self.processes.weights.shape[-2], budget=2**18, smallest=64)

    def _each(self, method: str, x: Array) -> Array:
        """Call this method of `Process` for each group, at the physical points `x`."""
        z = self.scales.standardise(x)
        trend = self.trend.columns(x, z)
        return map_groups(lambda one: getattr(one, method)(self.kernel, z, trend), self.processes)

    def _outputs(self, values: Array, power: int, offset: Array | float = 0.0) -> Array:
        """Map standardised means (`power` 1) or variances (2), `(G, n, k)`, to physical
        `(n, *out)`."""
        physical = jnp.moveaxis(values, 0, 1) * self.scales.scale**power + offset
        return physical.reshape(len(physical), *self.shape)

    def rows(self, x: Array) -> Array:
        return self._outputs(self._each("mean", x), 1, self.scales.offset)

    def mean_and_variance(self, x: Array) -> tuple[Array, Array]:
        mean, variance = self._each("moments", x)
        return self._outputs(mean, 1, self.scales.offset), self._outputs(variance.clip(0), 2)

    def _covariance(self, x: Array) -> Array:
        """The covariance of each output between the points `(n, d)`, of shape `(*out, n, n)`."""
        covariance = self._each("covariance", x) * self.scales.scale[..., None, None] ** 2
        return covariance.reshape(*self.shape, len(x), len(x))

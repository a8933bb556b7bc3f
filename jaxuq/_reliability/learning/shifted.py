"""A surrogate's mean, shifted by its standard deviation, as a limit state that samplers can run."""

from typing import Any

import numpy as np
from jax import Array

from jaxuq._core.arrays import AnyArray
from jaxuq._core.blocks import map_points
from jaxuq._core.module import replace
from jaxuq._inputs.inputs import Inputs
from jaxuq._inputs.marginals.symmetric import Normal
from jaxuq._models.pure import PureModel
from jaxuq._numerics.statistics import safe_sqrt
from jaxuq._reliability.limit_state import LimitState
from jaxuq._surrogates.prediction import UncertainModel


class ShiftedSurrogate(PureModel):
    """The predicted mean plus `offset + noise × z` standard deviations, divided by `scales`.

    Its points are those of the limit state's standard normal space, with one more coordinate z.
    With `noise` = 1, a point fails with the probability that the surrogate gives it. One compiled
    sampler so serves the mean, its confidence bounds and the probabilistic classification.

    Attributes:
        space: A limit state without a model, whose inputs are the surrogate's coordinates.
        scales: The standard deviation of each component over the runs, `(m,)`.
        inflation: The factor on the surrogate's own standard deviation.
    """

    fitted: UncertainModel
    space: LimitState
    scales: AnyArray
    inflation: AnyArray
    offset: AnyArray
    noise: AnyArray

    @property
    def block_size(self) -> int:
        return self.fitted.block_size

    def _mean_and_std(self, v: Array) -> tuple[Array, Array]:
        """The scaled mean and standard deviation of each component, `(n, m)`."""
        points = self.space._physical(v[:, : self.space.dimension].T)
        mean, variance = self.fitted.mean_and_variance(points)
        std = self.inflation * safe_sqrt(variance)
        return mean.reshape(len(v), -1) / self.scales, std.reshape(len(v), -1) / self.scales

    def rows(self, x: Array) -> Array:
        mean, std = self._mean_and_std(x)
        return mean + std * (self.offset + self.noise * x[:, -1:])

    def limit_state(self, offset: float = 0.0, noise: float = 0.0) -> LimitState:
        """The limit state with this shift, for a sampler."""
        model = replace(self, offset=np.asarray(offset), noise=np.asarray(noise))
        inputs = Inputs([Normal(0, 1)] * (self.space.dimension + 1))
        return LimitState(model, inputs, self.space._parallel)

    def _critical(self, u: np.ndarray) -> tuple[Any, np.ndarray, np.ndarray]:
        """At the rows `u`: the index of the component that decides whether the system fails, and
        its mean and its standard deviation, which is kept above the rounding error."""
        kernel = ShiftedSurrogate._mean_and_std
        mean, std = map(np.asarray, map_points(kernel, self, u, self.block_size))
        std = np.maximum(std, 1e-12 * np.abs(mean) + 1e-100)
        index = np.arange(len(u)), (np.argmax if self.space._parallel else np.argmin)(mean / std, 1)
        return index, mean[index], std[index]

    def predict(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The critical component's scaled mean and standard deviation at the rows `u`, `(n,)`."""
        return self._critical(u)[1:]

    def standardised_residuals(self, u: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The outputs `y` minus the prediction, over the surrogate's own standard deviation."""
        index, mean, std = self._critical(u)
        residuals = (y.reshape(len(y), -1) / self.scales)[index] - mean
        return np.nan_to_num(residuals / std * self.inflation)

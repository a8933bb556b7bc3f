"""The result of `propagate`."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuq._core import checks
from jaxuq._core.arrays import ArrayLike, as_floats
from jaxuq._core.display import Summary
from jaxuq._core.errors import InvalidValueError
from jaxuq._core.result import Result
from jaxuq._numerics.statistics import kernel_density, sample_quantile


class OutputStatistics(Result):
    """The scatter of a model's output. Every statistic has shape `(*out,)`.

    Attributes:
        method: The name of the method.
        mean: The mean.
        std: The standard deviation.
        skewness: The skewness; None for `Taylor`.
        kurtosis: The kurtosis, which is 3 for a normal law; None for `Taylor`.
        mean_error: The standard error of `mean`. For `Taylor`, an estimated bound on its error.
        std_error: The same for `std`.
        interval: A 95% interval for the mean, `(2, *out)`.
        samples: The outputs, `(n, *out)`; None for `Taylor`. A run of more than 2²⁴ numbers keeps
            only its first points, which then serve `quantile` and `pdf`.
    """

    method: str = eqx.field(static=True)
    mean: Array
    std: Array
    skewness: Array | None
    kurtosis: Array | None
    mean_error: Array
    std_error: Array
    interval: Array
    samples: Array | None

    @property
    def variance(self) -> Array:
        """The variance."""
        return self.std**2

    @property
    def cv(self) -> Array:
        """The output's coefficient of variation, std/|mean|."""
        return self.std / jnp.abs(self.mean)

    def quantile(self, p: ArrayLike) -> Array:
        """Sample quantiles, `(*p.shape, *out)`. Pure, with a smoothed derivative."""
        return sample_quantile(self._sample("quantile"), checks.probabilities(p, "p"))

    def pdf(self, y: ArrayLike) -> Array:
        """A kernel estimate of each output's density at `y`, `(*y.shape, *out)`. Pure."""
        return kernel_density(self._sample("pdf"), as_floats(y, "y"))

    def _sample(self, what: str = "this") -> Array:
        if self.samples is None:
            raise InvalidValueError(
                f"{self.method} gives moments only. For `{what}`, use `uq.MonteCarlo`."
            )
        return self.samples

    def _summary(self) -> Summary:
        rows = [
            ("mean", np.asarray(self.mean), self.mean_error),
            ("std", np.asarray(self.std), self.std_error),
            ("skewness", self.skewness, ""),
            ("kurtosis", self.kurtosis, ""),
        ]
        error = "error bound" if self.samples is None else "standard error"
        return Summary(
            f"Output statistics by {self.method}",
            self._evidence(),
            ("", "estimate", error),
            [row for row in rows if row[1] is not None],
        )

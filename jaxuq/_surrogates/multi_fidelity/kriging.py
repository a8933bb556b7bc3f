"""Co-kriging from two levels of fidelity."""

import functools
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuq._core import checks
from jaxuq._core.arrays import AnyArray, ArrayLike
from jaxuq._core.display import Summary
from jaxuq._core.keys import Key
from jaxuq._core.result import Checked
from jaxuq._inputs.inputs import Inputs
from jaxuq._numerics.kernels import Kernel
from jaxuq._surrogates.kriging import fitting
from jaxuq._surrogates.kriging.base import fitted_fields
from jaxuq._surrogates.kriging.kriging import Kriging
from jaxuq._surrogates.kriging.trends import Trend, centre
from jaxuq._surrogates.multi_fidelity.low import read_low
from jaxuq._surrogates.prediction import Prediction, UncertainModel, predict
from jaxuq._surrogates.runs import read_runs
from jaxuq._surrogates.surrogate import Surrogate


class LowFidelityTrend(Trend):
    """A trend of a constant and each standardised output of the low-fidelity model.

    Attributes:
        model: The low-fidelity surrogate as a pure model.
        shift: The mean of each of its flattened outputs at the high-fidelity points.
        scale: Their standard deviations there.
        variance: None if the model has a predictive variance, and otherwise a constant one.
    """

    model: Any
    shift: AnyArray
    scale: AnyArray
    variance: AnyArray
    label = "low-fidelity model"

    def columns(self, x: Array, z: Array) -> Array:
        values = (self.model.rows(x).reshape(len(x), -1) - self.shift) / self.scale
        return jnp.column_stack([jnp.ones(len(x)), values])

    def terms(self, varying: AnyArray) -> AnyArray:
        return np.ones(1 + len(self.shift))


class CoKrigingPredictor(UncertainModel):
    """Kriging on a `LowFidelityTrend`, with the variance of the low-fidelity model added."""

    process: Any  # A `Predictor` whose trend is a `LowFidelityTrend`.

    @property
    def factor(self) -> Array:
        """The factor ρ on the low-fidelity model, `(*out,)`."""
        gp = self.process
        standardised = jnp.diagonal(gp.processes.coefficients[:, 1:, 0])
        return (standardised * gp.scales.scale[:, 0] / gp.trend.scale).reshape(gp.shape)

    @property
    def discontinuous(self) -> bool:
        return self.process.trend.model.discontinuous

    @property
    def block_size(self) -> int:
        return min(self.process.block_size, self.process.trend.model.block_size)

    def rows(self, x: Array) -> Array:
        return self.process.rows(x)

    def mean_and_variance(self, x: Array) -> tuple[Array, Array]:
        (mean, variance), trend = self.process.mean_and_variance(x), self.process.trend
        low = trend.model.mean_and_variance(x)[1] if trend.variance is None else trend.variance
        return mean, variance + self.factor**2 * low


class MultiFidelityKriging(Surrogate, Checked):
    """Co-kriging: a factor times a low-fidelity surrogate, plus a Gaussian process that is fitted
    to a few high-fidelity runs (Kennedy & O'Hagan 2000, in the recursive form of Le Gratiet &
    Garnier 2014).

    Its `x`, `y` and `loo_error` are those of the high-fidelity runs. `fit` is a host-side driver,
    and all other methods are pure.

    Attributes:
        low: The surrogate of the low-fidelity model.

    Examples:
        >>> x = np.linspace(0, 1, 31)
        >>> cheap = np.sin(12 * x)
        >>> gp = uq.MultiFidelityKriging.fit(x[::6], (2 * cheap + x)[::6], low=(x, cheap))
        >>> print(f"{gp.factor:.1f}", gp.validation_error(x, 2 * cheap + x) < 1e-3)
        2.0 True
    """

    low: Any
    _high: Kriging

    @classmethod
    def fit(
        cls,
        x: ArrayLike,
        y: ArrayLike,
        inputs: Inputs | None = None,
        *,
        low: Any,
        kernel: Kernel | None = None,
        noise: ArrayLike = None,
        on_invalid: str = "raise",
        key: Key = 0,
    ) -> Self:
        """Fit to the high-fidelity runs `x` and `y`, which need not be among the low-fidelity ones.

        `low` holds the low-fidelity runs as `(x, y)`, to which Kriging with estimated noise is then
        fitted. It may also be any fitted surrogate, including one of this class. If that has no
        predictive variance, the mean square of its `loo_residuals` is used instead. The other
        arguments are those of `Kriging.fit`.
        """
        runs = read_runs(x, y, inputs, on_invalid)
        checks.require_concrete("`MultiFidelityKriging.fit`", runs, low)
        shared: dict[str, Any] = {"kernel": kernel, "on_invalid": on_invalid, "key": key}
        fit_low = functools.partial(Kriging.fit, inputs=inputs, noise="estimate", **shared)
        low = read_low(low, runs, Surrogate, fit_low)
        has_variance = isinstance(model := low._lean(), UncertainModel)
        variance = None if has_variance else np.square(low.loo_residuals).mean(axis=0)
        low_values = np.asarray(low(runs.x)).reshape(len(runs.x), -1)
        shift, spread = centre(low_values), low_values.std(axis=0)
        varying = spread > 1e-12 * np.abs(shift)
        trend = LowFidelityTrend(model, shift, np.where(varying, spread, 1.0), variance)
        options = fitting.read_options(kernel, key=key)
        training = fitting.prepare(runs, options.kernel, trend, noise, None, False)
        training = training._replace(terms=np.c_[np.ones(len(shift)), np.diag(varying)])
        high = Kriging(**fitted_fields(training, options.kernel, *fitting.fit(training, options)))
        return cls(_runs=runs, _code=high._code, low=low, _high=high)._warned()

    def predict(self, x: ArrayLike, *, include_noise: bool = False) -> Prediction:
        """The predictive mean and standard deviation, as from `Kriging.predict`. The standard
        deviation includes the uncertainty of the low-fidelity surrogate."""
        return predict(self._lean(), self.names, x, self._high.noise if include_noise else 0.0)

    @property
    def factor(self) -> Array:
        """The factor ρ that multiplies the low-fidelity model, `(*out,)`."""
        return self._lean().factor

    @property
    def loo_residuals(self) -> Array:
        """Each high-fidelity output minus its prediction from the other runs, `(n, *out)`."""
        return self._high.loo_residuals

    def _lean(self) -> CoKrigingPredictor:
        return CoKrigingPredictor(self._high._predictor)

    def _summary(self) -> Summary:
        table = self._high._summary()
        facts = {**table.facts, "low-fidelity runs": self.low.n_evaluations, "factor": self.factor}
        return Summary("Multi-fidelity Kriging", facts, table.header, table.rows, table.notes)

"""Simple, ordinary and universal Kriging."""

from typing import Any, Self

from jaxuq._core.arrays import ArrayLike
from jaxuq._core.display import Summary
from jaxuq._core.keys import Key
from jaxuq._inputs.inputs import Inputs
from jaxuq._numerics.kernels import Kernel
from jaxuq._surrogates.kriging import fitting
from jaxuq._surrogates.kriging.base import GaussianProcess, fitted_fields
from jaxuq._surrogates.kriging.data import check_gradient_order
from jaxuq._surrogates.kriging.trends import read_trend
from jaxuq._surrogates.runs import read_runs


class Kriging(GaussianProcess):
    """A Gaussian process through the runs, with a standard deviation for every prediction
    (Sacks et al. 1989). Build it with `Kriging.fit`; everything else is pure.

    Examples:
        >>> x = np.linspace(0, 1, 12)
        >>> gp = uq.Kriging.fit(x, np.sin(6 * x))
        >>> prediction = gp.predict([0.5])
        >>> print(f"{prediction.mean:.3f}", prediction.std < 0.01)
        0.141 True
    """

    @classmethod
    def fit(
        cls,
        x: ArrayLike,
        y: ArrayLike,
        inputs: Inputs | None = None,
        *,
        kernel: Kernel | None = None,
        trend: Any = "constant",
        noise: ArrayLike = None,
        gradients: ArrayLike = None,
        length_scales: ArrayLike = None,
        process_variance: ArrayLike = None,
        shared: bool = False,
        objective: str = "restricted",
        optimizer: Any = None,
        n_steps: int = 200,
        n_starts: int = 3,
        on_invalid: str = "raise",
        key: Key = 0,
    ) -> Self:
        """Fit a process to runs in physical units. Each output gets its own hyperparameters.

        A driver by default. With an optax `optimizer`, or with no hyperparameter left to search,
        it is pure, and differentiable in `x`, `y` and whatever is fixed.

        Args:
            x: The points, `(n, d)`.
            y: The outputs, `(n, *out)`.
            inputs: Names the columns, and is checked against them. The fit does not depend on it.
            kernel: The default is `Matern(nu=2.5)`: radial, with a length scale per input.
            trend: "constant" (ordinary Kriging), "linear" or "quadratic"; a number, for a known
                mean (simple Kriging); or a JAX function from one point to the trend's terms.
            noise: None, to interpolate; "estimate"; or known standard deviations: one for all, one
                per run `(n,)`, or with the shape of `y` or of `y[:1]`.
            gradients: Exact gradients dy/dx at the runs, `(n, *out, d)`, to fit as well.
            length_scales: Fixes them, in the inputs' units: one for all, `(d,)` or `(*out, d)`.
            process_variance: Fixes it, in the output's units squared.
            shared: Whether all outputs share their length scales, and so one factorisation.
            objective: "restricted" likelihood, which allows for the estimated trend; plain
                "likelihood"; or "loo", the leave-one-out error.
            optimizer: An optax optimizer such as `optax.lbfgs()`, instead of SciPy's L-BFGS-B.
            n_steps: The most iterations of a search; an optax optimizer takes them all.
            n_starts: Searches by L-BFGS-B: from the best of a grid, and from random points near it.
            on_invalid: "raise" refuses runs with NaN or infinity; "drop" leaves them out.
            key: For the random starts.
        """
        runs = read_runs(x, y, inputs, on_invalid)
        options = fitting.read_options(
            kernel,
            objective=objective,
            length_scales=length_scales,
            variance=process_variance,
            optimizer=optimizer,
            n_steps=n_steps,
            n_starts=n_starts,
            key=key,
        )
        check_gradient_order(x, runs, gradients)
        trend = read_trend(trend, runs.names)
        training = fitting.prepare(runs, options.kernel, trend, noise, gradients, shared)
        state, finished = fitting.fit(training, options)
        return cls(**fitted_fields(training, options.kernel, state, finished))._warned()

    def _summary(self) -> Summary:
        return self._describe("Kriging", self._predictor.trend.label)

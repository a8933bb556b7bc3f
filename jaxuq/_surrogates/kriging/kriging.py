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
    """Gaussian process regression, which gives every prediction a standard deviation (Sacks et al.
    1989). Build it with `Kriging.fit`; all other methods are pure.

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
        """Fit to training data in physical units. Each output gets its own hyperparameters.

        By default this is a host-side driver. With an optax `optimizer`, or with no hyperparameter
        left to search, it is a pure function, differentiable in `x`, `y` and whatever is fixed.

        Args:
            x: The points, `(n, d)`.
            y: The outputs, `(n, *out)`.
            inputs: The inputs' distribution, which only names and checks the columns.
            kernel: The correlation kernel. The default is the anisotropic `Matern(nu=2.5)`.
            trend: "constant" (ordinary Kriging), "linear" or "quadratic" (universal Kriging); a
                number, for a known mean (simple Kriging); or a JAX function from one point to the
                trend's terms.
            noise: None, to interpolate; "estimate", to fit a nugget; or known standard deviations:
                one for all, one per run `(n,)`, or with the shape of `y` or of `y[:1]`.
            gradients: Exact gradients dy/dx, `(n, *out, d)`, for gradient-enhanced Kriging.
            length_scales: Fixed length scales, in the inputs' units: one for all, `(d,)` or
                `(*out, d)`.
            process_variance: A fixed process variance, in the output's units squared.
            shared: Whether all outputs share their length scales, and so one factorisation.
            objective: "restricted" maximum likelihood (REML), which allows for the estimated trend;
                plain maximum "likelihood"; or "loo", the leave-one-out error.
            optimizer: An optax optimizer such as `optax.lbfgs()`, instead of SciPy's L-BFGS-B.
            n_steps: The most iterations of a search. An optax optimizer takes them all.
            n_starts: The number of L-BFGS-B searches. The first starts from the best point of a
                grid, and the others from random points near it.
            on_invalid: "raise" refuses runs with NaN or infinity; "drop" leaves them out.
            key: The random key for the starting points.
        """
        runs = read_runs(x, y, inputs, on_invalid)
        fixed = {"length_scales": length_scales, "variance": process_variance}
        search = {"optimizer": optimizer, "n_steps": n_steps, "n_starts": n_starts, "key": key}
        options = fitting.read_options(kernel, objective=objective, **fixed, **search)
        check_gradient_order(x, runs, gradients)
        trend = read_trend(trend, runs.names)
        training = fitting.prepare(runs, options.kernel, trend, noise, gradients, shared)
        state, finished = fitting.fit(training, options)
        return cls(**fitted_fields(training, options.kernel, state, finished))._warned()

    def _summary(self) -> Summary:
        return self._describe("Kriging", self._predictor.trend.label)

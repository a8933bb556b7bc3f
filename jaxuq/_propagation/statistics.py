"""The result of `propagate`."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuq._core import checks
from jaxuq._core.arrays import AnyArray, ArrayLike, as_floats, is_traced, namespace
from jaxuq._core.display import Summary
from jaxuq._core.errors import InvalidValueError
from jaxuq._core.result import Result, Status
from jaxuq._numerics.statistics import kernel_density, sample_quantile
from jaxuq._surrogates.prediction import Z95


class OutputStatistics(Result):
    """The moments and the distribution of a model's output. Every statistic has shape `(*out,)`.

    A method of your own builds one with `from_moments`.

    Attributes:
        method: The name of the method.
        mean: The mean.
        std: The standard deviation.
        skewness: The skewness; None for `Taylor`.
        kurtosis: The kurtosis, which is 3 for a normal distribution; None for `Taylor`.
        mean_error: The standard error of `mean`. For `Taylor` and `Quadrature`, it is an estimated
            bound on its error.
        std_error: The standard error of `std`, or for those two methods a bound on its error.
        interval: A 95% confidence interval for the mean, `(2, *out)`. For `Taylor` and
            `Quadrature`, it is `mean ± mean_error`.
        samples: The outputs, `(n, *out)`; None for `Taylor` and `Quadrature`. A sample of more than
            2²⁴ numbers keeps only its first points, which then serve `quantile` and `pdf`.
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

    @staticmethod
    def from_moments(
        mean: ArrayLike,
        std: ArrayLike,
        *,
        method: str,
        n_evaluations: ArrayLike,
        n_gradients: ArrayLike = 0,
        mean_error: ArrayLike = None,
        std_error: ArrayLike = None,
        skewness: ArrayLike = None,
        kurtosis: ArrayLike = None,
        samples: ArrayLike = None,
        status: ArrayLike = Status.CONVERGED,
    ) -> "OutputStatistics":
        """The result for estimated moments, their errors and their cost. This is a pure function.

        Its `interval` is `mean ± 1.96 mean_error`. It has not converged if `status` says so, or if
        `mean` or `std` is NaN or infinite.

        Args:
            mean: The mean, `(*out,)`. The other moments and the errors have the same shape.
            std: The standard deviation.
            method: The name to print.
            n_evaluations: The model evaluations that it took.
            n_gradients: The model gradients that it took.
            mean_error: The standard error of `mean`. Without it, the result holds NaN.
            std_error: The standard error of `std`. Without it, the result holds NaN.
            skewness: The skewness, if it is known.
            kurtosis: The kurtosis, if it is known.
            samples: Equally weighted outputs, `(n, *out)`, which `quantile` and `pdf` need.
            status: The outcome of the method's own checks: a `Status`, or its code if traced.

        Examples:
            >>> result = uq.OutputStatistics.from_moments(
            ...     10.0, 2.0, mean_error=0.1, method="mine", n_evaluations=400
            ... )
            >>> print(result.cv, result.interval.round(1))
            0.2 [ 9.8 10.2]
        """
        mean = as_floats(mean, "mean")
        fields = {"mean": mean, "std": read_array(std, "std", mean.shape, low=0)}
        for name, given in {"mean_error": mean_error, "std_error": std_error}.items():
            error = np.full(mean.shape, np.nan) if given is None else given
            fields[name] = read_array(error, name, mean.shape, low=0)
        for name, given in {"skewness": skewness, "kurtosis": kurtosis, "samples": samples}.items():
            n = np.shape(given)[:1] if name == "samples" else ()
            fields[name] = None if given is None else read_array(given, name, n + mean.shape)
        evidence = read_evidence(method, n_evaluations, n_gradients, status)
        xp, half_width = namespace(fields, evidence), Z95 * fields["mean_error"]
        usable = xp.isfinite(mean + fields["std"]).all() | (evidence["_code"] != 0)
        evidence["_code"] = xp.where(usable, evidence["_code"], int(Status.NOT_FINITE))
        fields["interval"] = xp.stack([mean - half_width, mean + half_width])
        return OutputStatistics(**evidence, **jax.tree.map(jnp.asarray, fields))

    @property
    def variance(self) -> Array:
        """The variance, which is the square of `std`."""
        return self.std**2

    @property
    def cv(self) -> Array:
        """The output's coefficient of variation, std/|mean|."""
        return self.std / jnp.abs(self.mean)

    def quantile(self, p: ArrayLike) -> Array:
        """The sample quantiles at the probabilities `p`, `(*p.shape, *out)`. This is a pure
        function, and its derivative is smoothed over neighbouring points."""
        return sample_quantile(self._sample("quantile"), checks.probabilities(p, "p"))

    def pdf(self, y: ArrayLike) -> Array:
        """A kernel density estimate of each output at `y`, `(*y.shape, *out)`. This is a pure
        function."""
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
        error = "estimated error" if self.samples is None else "standard error"
        return Summary(
            f"Output statistics by {self.method}",
            self._evidence(),
            ("", "estimate", error),
            [row for row in rows if row[1] is not None],
        )


def read_array(
    value: ArrayLike, name: str, shape: tuple[int, ...], low: float = -np.inf, high: float = np.inf
) -> AnyArray:
    """A number or array that a user's method reports, checked for its shape and range. NaN is
    allowed, since it marks an estimate that failed or an error that is unknown."""
    array = as_floats(value, name)
    if array.shape != shape:
        raise InvalidValueError(f"`{name}` must have shape {shape}; got {array.shape}.")
    known = namespace(array).asarray(array)
    message = f"`{name}` must lie between {low} and {high}; got {{}}."
    return checks.require(array, ~((known < low) | (known > high)), message)


def read_evidence(method: str, n_evaluations: Any, n_gradients: Any, status: Any) -> dict[str, Any]:
    """The name, cost and status that a user's method reports, as the fields of a result."""
    checks.instance(method, "method", str, "the name to print")
    fields = {
        name: n if is_traced(n) else np.asarray(checks.count(n, name, 0))
        for name, n in {"n_evaluations": n_evaluations, "n_gradients": n_gradients}.items()
    }
    if not is_traced(status):
        if np.asarray(status).dtype.kind != "i" or status not in list(Status):
            raise InvalidValueError(f"`status` must be a `uq.Status`; got {status!r}.")
        status = np.asarray(int(status))
    return fields | {"method": method, "_code": status}

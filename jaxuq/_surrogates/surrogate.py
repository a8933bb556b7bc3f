"""The base class of all surrogates, and their common error measure."""

import dataclasses
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Self

import equinox as eqx
import jax
import numpy as np
from jax import Array

from jaxuq._core.arrays import AnyArray, ArrayLike, as_points, default_names, light, namespace
from jaxuq._core.blocks import map_points
from jaxuq._core.diagnostics import warn
from jaxuq._core.display import Summary
from jaxuq._core.errors import InvalidTypeError
from jaxuq._core.module import Printable, replace
from jaxuq._core.result import Status
from jaxuq._models.pure import Compilable, PureModel, model_rows
from jaxuq._polynomials.regression import relative_mean_square
from jaxuq._surrogates.hooks import CrossValidatedRuns, HookModel, UncertainHookModel, adopt_hooks
from jaxuq._surrogates.runs import Runs, check_finite, read_outputs

POOR_FIT = 0.05
"""The relative error above which results derived from a surrogate are flagged. A surrogate with
this error leaves 5% of the output's variance unexplained."""


relative_error = light(relative_mean_square)
"""The mean squared residual over the variance of `y`, times `factor`, for each output, as a JAX
array. It is NaN for a constant output."""


def output_labels(shape: tuple[int, ...], names: tuple[str, ...] | None) -> tuple[str, ...]:
    """A name for each output, in flattened order."""
    return names or (default_names(math.prod(shape), "y") if shape else ("y",))


class Surrogate(Printable, Compilable):
    """The base of all surrogate models. Calling one is a pure function of a point `(d,)` or a batch
    `(n, d)`, so it serves as the model of any analysis.

    A family of your own is a subclass with its fitted arrays as fields, and these hooks:

    - `fit(cls, x, y, inputs, **options)`, a class method that returns an instance. Its callers may
    pass data frames, omit `inputs` and set `on_invalid`; it always receives checked arrays `(n, d)`
    and `(n, *out)`, and `inputs` or None. Its result is then given the training data.
    - `predict_mean`, the prediction at one point.
    - Optionally `predict_variance`, which adds `predict` and so allows active learning.
    - Optionally `loo_residuals`. Without it, each `fit` is repeated five times to cross-validate.

    Examples:
        >>> class Plane(uq.Surrogate):
        ...     coefficients: jax.Array
        ...
        ...     @classmethod
        ...     def fit(cls, x, y, inputs):
        ...         return cls(np.linalg.lstsq(np.c_[np.ones(len(x)), x], y)[0])
        ...
        ...     def predict_mean(self, x):
        ...         return self.coefficients[0] + x @ self.coefficients[1:]
        >>> x = np.linspace(0, 1, 10)
        >>> plane = Plane.fit(x, 1 + 2 * x)
        >>> print(f"{plane([2.0]):.1f}", plane.loo_error < 1e-20)
        5.0 True
    """

    _runs: Runs = eqx.field(default=None, kw_only=True)

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        # A built-in family has a `_lean` of its own: its prediction without the training data,
        # whose size would otherwise cause a compilation for each new design.
        if cls._lean is Surrogate._lean:
            adopt_hooks(cls, Surrogate)
            return
        for hook in ("predict_mean", "predict_variance"):
            if getattr(cls, hook) is not getattr(Surrogate, hook):
                warn(
                    f"`{cls.__name__}.{hook}` does not change the prediction of a built-in family: "
                    "jaxuq never calls it. To change the prediction, derive from `uq.Surrogate`, "
                    "and hold the other surrogate in a field."
                )

    def predict_mean(self, x: Array) -> Array:
        """The prediction `(*out,)` at one point `(d,)`. This hook must be a pure JAX function."""
        if type(self)._lean is Surrogate._lean:
            raise InvalidTypeError(f"`{type(self).__name__}` must define `predict_mean`.")
        return self(x)

    def predict_variance(self, x: Array) -> Array:
        """The variance `(*out,)` of the true value about `predict_mean`, at one point `(d,)`.

        This optional hook must be a pure JAX function. A negative value counts as 0.
        """
        if not hasattr(self, "predict"):
            raise InvalidTypeError(f"A `{type(self).__name__}` has no predictive variance.")
        return self.predict(x).variance

    @property
    def loo_residuals(self) -> Array:
        """Each run's output minus its prediction from the other runs, `(n, *out)`.

        By default they come from five-fold cross-validation of `fit`, with the same options.
        """
        if not isinstance(self._runs, CrossValidatedRuns):
            raise InvalidTypeError(
                "A `fit` under jit, vmap or grad is not cross-validated. Define `loo_residuals`."
            )
        return jax.device_put(self._runs.residuals)

    @property
    def loo_error(self) -> Array:
        """The leave-one-out mean squared error over the variance of each output, `(*out,)`. It is
        NaN for a constant output."""
        return relative_error(self.loo_residuals, self._runs.y)

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the inputs."""
        if self._runs is None:
            raise InvalidTypeError(f"Build a `{type(self).__name__}` with its class method `fit`.")
        return self._runs.names

    @property
    def output_names(self) -> tuple[str, ...]:
        """The names of the outputs: those of the frame or series `y`, or y, y1, y2 and so on."""
        return output_labels(self._output_shape, self._runs.output_names)

    @property
    def x(self) -> Array:
        """The experimental design: the points of the runs that were used, `(n, d)`."""
        return jax.device_put(self._runs.x)

    @property
    def y(self) -> Array:
        """The model's outputs at the points `x`, `(n, *out)`."""
        return jax.device_put(self._runs.y)

    @property
    def n_evaluations(self) -> int:
        """The number of runs given to `fit`, dropped ones included."""
        return self._runs.n_given

    @property
    def n_dropped(self) -> int:
        """The number of runs dropped by `on_invalid="drop"`."""
        return self._runs.n_given - self._runs.rows.shape[-1]

    @property
    def _output_shape(self) -> tuple[int, ...]:
        return self._runs.y.shape[1:]

    def __call__(self, x: ArrayLike) -> Array:
        """The prediction, `(*out,)` at one point or `(n, *out)` at a batch."""
        model = self._lean()
        return map_points(model_rows, model, as_points(x, self.names), model.block_size)

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            if name == "predict":
                raise AttributeError(
                    f"Call a `{type(self).__name__}` itself, as `surrogate(x)`. Only surrogates "
                    "with a standard deviation, such as `uq.Kriging`, have `predict`."
                )
            return object.__getattribute__(self, name)

    def validation_error(self, x: ArrayLike, y: ArrayLike) -> Array:
        """The mean squared error over the variance of `y`, `(*out,)`, on a validation set of points
        `x` and outputs `y` that the fit did not use. It is a pure function."""
        prediction, y = self._compare(x, y)
        return relative_error(namespace(prediction, y).subtract(y, prediction), y)

    def _compare(self, x: ArrayLike, y: ArrayLike) -> tuple[Array, AnyArray]:
        """The predictions at `x`, and the checked outputs `y` in the same shape."""
        x = as_points(x, self.names).reshape(-1, len(self.names))
        check_finite(x, "x")
        return self(x), read_outputs(y, (len(x), *self._output_shape), self._runs.output_names)

    def _named(self, *output_names: str) -> Self:
        """A copy with these names for its outputs."""
        return replace(self, _runs=replace(self._runs, output_names=output_names))

    @property
    def _headline_error(self) -> Array:
        """The error that decides whether the fit is shown as poor."""
        return self.loo_error

    def _lean(self) -> PureModel:
        return (UncertainHookModel if hasattr(self, "predict") else HookModel)(self)

    def _summary(self) -> Summary:
        return self._described(type(self).__name__, {})

    def _described(self, title: str, facts: dict[str, Any]) -> Summary:
        """The summary of a cross-validated family, with its own `facts`."""
        error = {"cross-validation error": self.loo_error}
        return Summary(title, self._run_facts() | facts | error)

    def _annotated(self) -> Summary:
        table, is_poor = self._summary(), (np.asarray(self._headline_error) > POOR_FIT).any()
        notes = [str(Status.POOR_FIT), *table.notes] if is_poor else table.notes
        return dataclasses.replace(table, notes=notes)

    def _run_facts(self) -> dict[str, Any]:
        """The printed facts about the training data."""
        dropped = f" ({self.n_dropped} dropped)" if self.n_dropped else ""
        facts = {"inputs": len(self.names), "runs": f"{np.shape(self._runs.rows)[0]}{dropped}"}
        return facts | ({"outputs": str(self._output_shape)} if self._output_shape else {})


def check_family(family: Any, name: str) -> Callable[..., Any]:
    """Return the `fit` of a family of surrogates, or the fitting function that was given
    instead."""
    fit = getattr(family, "fit", family) if isinstance(family, type) else family
    if not callable(fit) or isinstance(fit, type | Surrogate):
        raise InvalidTypeError(
            f"`{name}` takes a family such as `uq.Kriging`, or a function that fits one such as "
            f"`functools.partial(uq.PCE.fit, degree=3)`; got {type(family).__name__}."
        )
    return fit

"""What turns the public hooks of a user's `Surrogate` into a checked fit and a pure model."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxuq._core import checks
from jaxuq._core.arrays import AnyArray, ArrayLike, is_traced
from jaxuq._core.blocks import block_size
from jaxuq._core.diagnostics import collecting
from jaxuq._core.errors import InvalidTypeError, InvalidValueError
from jaxuq._core.module import replace
from jaxuq._inputs.inputs import Inputs
from jaxuq._models.pure import PureModel
from jaxuq._surrogates.prediction import Prediction, UncertainModel, predict
from jaxuq._surrogates.runs import FOLDS, Runs, folds, held_out, read_runs


class CrossValidatedRuns(Runs):
    """Training data with each run's cross-validation `residuals`, `(n, *out)`."""

    residuals: AnyArray


class HookModel(PureModel):
    """The `predict_mean` of a user's surrogate, as a model of a batch of points."""

    surrogate: Any

    @property
    def block_size(self) -> int:
        # The hook's memory is unknown. Assume that it compares each point with all training points.
        return block_size(self.surrogate._runs.x.size, smallest=32)

    def rows(self, x: Array) -> Array:
        return jax.vmap(lambda point: self.surrogate.predict_mean(point))(x)


class UncertainHookModel(HookModel, UncertainModel):
    """The `predict_mean` and `predict_variance` of a user's surrogate."""

    def mean_and_variance(self, x: Array) -> tuple[Array, Array]:
        return self.rows(x), jax.vmap(lambda point: self.surrogate.predict_variance(point))(x)


def _predict(self: Any, x: ArrayLike) -> Prediction:
    """The predictive mean and standard deviation at a point `(d,)` or a batch `(n, d)`."""
    return predict(self._lean(), self.names, x, 0.0)


def adopt_hooks(cls: Any, base: Any) -> None:
    """Check the members of a user's subclass of `base`, its mixins included. Wrap its `fit`, and
    give it `predict` if it has a variance."""
    name = cls.__name__
    for field in (f for c in cls.__mro__ for f in inspect.get_annotations(c)):
        if isinstance(getattr(base, field, None), property):
            raise InvalidTypeError(
                f"`{name}` cannot have a field `{field}`, which is a property of every surrogate. "
                "Rename it. The training data are kept for you, as `self.x`, `self.y` and "
                "`self.names`; residuals of your own are returned by a property `loo_residuals`."
            )
    if getattr(cls, "predict", _predict) is not _predict:
        raise InvalidTypeError(
            f"`{name}` cannot define `predict`, which jaxuq builds from `predict_mean` and "
            "`predict_variance`. Rename it. For the mean of a batch, call `surrogate(x)`."
        )
    if cls.predict_variance is not base.predict_variance:
        cls.predict = _predict
    if not hasattr(cls, "fit") or hasattr(cls.fit, "_is_checked"):
        return
    third = [*inspect.signature(cls.fit).parameters.values()][:3][-1:]
    takes_inputs = any(
        p.kind is p.VAR_POSITIONAL
        or (p.kind < p.KEYWORD_ONLY and p.name in ("inputs", "_inputs", "_"))
        for p in third
    )
    if not (inspect.ismethod(cls.fit) and takes_inputs):
        raise InvalidTypeError(
            f"`{name}.fit` must be a class method that begins `fit(cls, x, y, inputs)`, even if it "
            "does not use `inputs`. Its options come after that."
        )
    cls.fit = _checked_fit(cls.fit.__func__, base.loo_residuals)


def _check_hook(surrogate: Any, hook: str) -> None:
    """Check that a prediction hook can be compiled, and that it has the shape of one output."""
    name, shape = f"`{type(surrogate).__name__}.{hook}`", surrogate._output_shape
    try:
        result = jax.eval_shape(lambda s, x: getattr(s, hook)(x), surrogate, surrogate._runs.x[0])
    except (TypeError, IndexError) as error:
        raise InvalidTypeError(
            f"JAX cannot trace {name}. Write it with `jax.numpy` for one point, and declare fields "
            f"that are not arrays with `equinox.field(static=True)`. JAX said: {error}"
        ) from error
    if getattr(result, "shape", None) != shape or result.dtype.kind != "f":
        raise InvalidValueError(f"{name} must return floats of shape {shape}; got {result}.")


def _checked_fit(fit: Callable[..., Any], default_residuals: Any) -> Any:
    """Wrap a user's `fit`, so that it receives checked arrays, and its result is checked and given
    its training data. If the class keeps the `default_residuals`, the fit is also
    cross-validated."""

    @functools.wraps(fit)
    def wrapper(
        cls: Any, x: ArrayLike, y: ArrayLike, inputs: Inputs | None = None, **options: Any
    ) -> Any:
        def fit_to(data: Runs) -> Any:
            result = fit(cls, data.x.copy(), data.y.copy(), inputs, **options)
            checks.instance(result, f"{cls.__name__}.fit(...)", cls, "an instance of its class")
            return replace(result, _runs=data)

        def predict_fold(held: np.ndarray) -> Array:
            rest = replace(runs, x=runs.x[~held], y=runs.y[~held], rows=runs.rows[~held])
            return fit_to(rest)(runs.x[held])

        surrogate = fit_to(runs := read_runs(x, y, inputs, options.pop("on_invalid", "raise")))
        for hook in ("predict_mean", "predict_variance")[: 1 + hasattr(cls, "predict")]:
            _check_hook(surrogate, hook)
        if cls.loo_residuals is not default_residuals:
            if (shape := np.shape(surrogate.loo_residuals)) != runs.y.shape:
                raise InvalidValueError(f"`loo_residuals` must be {runs.y.shape}; got {shape}.")
        elif not is_traced(surrogate, surrogate(runs.x[0])):
            try:
                with collecting():
                    residuals = held_out(predict_fold, runs.y, folds(runs.x, FOLDS, 0))
            except Exception as error:
                error.add_note("This fit was on a fold. Define `loo_residuals` to avoid such fits.")
                raise
            return replace(surrogate, _runs=CrossValidatedRuns(**vars(runs), residuals=residuals))
        return surrogate

    wrapper._is_checked = True  # type: ignore[attr-defined]
    return classmethod(wrapper)

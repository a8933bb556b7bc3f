"""What every surrogate offers."""

import abc
import dataclasses
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Self

import jax
import numpy as np
from jax import Array

from jaxuq._core.arrays import AnyArray, ArrayLike, as_points, default_names, light, namespace
from jaxuq._core.blocks import map_points
from jaxuq._core.display import Summary
from jaxuq._core.errors import InvalidTypeError
from jaxuq._core.module import Printable, replace
from jaxuq._core.result import Status
from jaxuq._models.pure import Compilable, model_rows
from jaxuq._numerics.statistics import varies
from jaxuq._surrogates.runs import Runs, check_finite, read_outputs

POOR_FIT = 0.05
"""The relative error beyond which what is derived from a surrogate is flagged."""


@light
def relative_error(residuals: AnyArray, y: AnyArray, factor: Any = 1.0) -> Array:
    """Mean squared residual over the variance of `y`, times `factor`; NaN for a constant output."""
    xp = namespace(residuals, y)
    scale = xp.abs(y).max(axis=0)
    y, residuals = (values / xp.where(scale > 0, scale, 1.0) for values in (y, residuals))
    variance = (y - y[0]).var(axis=0)
    defined = varies(xp.sqrt(variance), y[0])
    error = xp.mean(residuals**2, axis=0) / xp.where(defined, variance, 1.0)
    return xp.where(defined, error * factor, xp.nan)


def output_labels(shape: tuple[int, ...], names: tuple[str, ...] | None) -> tuple[str, ...]:
    """A name for each output, in flattened order."""
    return names or (default_names(math.prod(shape), "y") if shape else ("y",))


class Surrogate(Printable, Compilable):
    """A model fitted to runs. Calling it is pure, on one point `(d,)` or a batch `(n, d)`."""

    _runs: Runs

    @property
    @abc.abstractmethod
    def loo_residuals(self) -> Array:
        """Each run's output minus its prediction from the other runs, `(n, *out)`."""

    @property
    def loo_error(self) -> Array:
        """The leave-one-out mean squared error over the output's variance; NaN if that is 0."""
        return relative_error(self.loo_residuals, self._runs.y)

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the inputs."""
        return self._runs.names

    @property
    def output_names(self) -> tuple[str, ...]:
        """The names of the outputs: those of the frame or series `y`, or y, y1, y2 and so on."""
        return output_labels(self._output_shape, self._runs.output_names)

    @property
    def x(self) -> Array:
        """The points of the runs that were used, `(n, d)`."""
        return jax.device_put(self._runs.x)

    @property
    def y(self) -> Array:
        """Their outputs, `(n, *out)`."""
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
        """The mean squared error over the variance of `y`, on runs not used in the fit. Pure."""
        prediction, y = self._compare(x, y)
        return relative_error(namespace(prediction, y).subtract(y, prediction), y)

    def _compare(self, x: ArrayLike, y: ArrayLike) -> tuple[Array, AnyArray]:
        """The predictions at `x`, and `y` in the same shape."""
        x = as_points(x, self.names).reshape(-1, len(self.names))
        check_finite(x, "x")
        return self(x), read_outputs(y, (len(x), *self._output_shape), self._runs.output_names)

    def _named(self, *output_names: str) -> Self:
        return replace(self, _runs=replace(self._runs, output_names=output_names))

    @property
    def _headline_error(self) -> Array:
        """The error that decides whether the fit is shown as poor."""
        return self.loo_error

    def _annotated(self) -> Summary:
        table, is_poor = self._summary(), (np.asarray(self._headline_error) > POOR_FIT).any()
        return dataclasses.replace(
            table, notes=[*[str(Status.POOR_FIT)] * int(is_poor), *table.notes]
        )

    def _run_facts(self) -> dict[str, Any]:
        dropped = f" ({self.n_dropped} dropped)" if self.n_dropped else ""
        facts = {"inputs": len(self.names), "runs": f"{np.shape(self._runs.rows)[0]}{dropped}"}
        return facts | ({"outputs": str(self._output_shape)} if self._output_shape else {})


def check_family(family: Any, name: str) -> Callable[..., Any]:
    """The `fit` of a family of surrogates, or a function that stands for one."""
    fit = getattr(family, "fit", family) if isinstance(family, type) else family
    if not callable(fit) or isinstance(fit, type | Surrogate):
        raise InvalidTypeError(
            f"`{name}` takes a family such as `uq.Kriging`, or a function that fits one such as "
            f"`functools.partial(uq.PCE.fit, degree=3)`; got {type(family).__name__}."
        )
    return fit

"""What the families share that are a model and its held-out residuals, and nothing more."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxuq._core import checks
from jaxuq._core.arrays import AnyArray, ArrayLike
from jaxuq._core.errors import InvalidValueError
from jaxuq._core.module import Module
from jaxuq._inputs.inputs import Inputs
from jaxuq._models.pure import PureModel
from jaxuq._numerics.statistics import varies
from jaxuq._surrogates.runs import Runs, equal_rows, read_runs
from jaxuq._surrogates.surrogate import Surrogate

FOLDS = 5


class Scaling(Module):
    """To mean 0 and variance 1 on the runs. A constant column becomes 0, and is so ignored."""

    centre: AnyArray
    spread: AnyArray

    @classmethod
    def of(cls, values: np.ndarray) -> "Scaling":
        """For each entry of `values`, `(n, ...)`."""
        centre = values[0] + (values - values[0]).mean(axis=0)
        spread = np.sqrt(((values - centre) ** 2).mean(axis=0))
        return cls(np.asarray(centre), np.asarray(spread * varies(spread, centre)))

    def forward(self, values: AnyArray) -> AnyArray:
        """Scaled."""
        return (values - self.centre) * ((self.spread > 0) / (self.spread + (self.spread == 0)))

    def backward(self, values: AnyArray) -> AnyArray:
        """From flat rows `(n, m)`, in the original units and shape."""
        return self.centre + self.spread * values.reshape(len(values), *self.centre.shape)


class PlainSurrogate(Surrogate):
    """`fit` is a driver, and all else is pure."""

    _model: PureModel
    _residuals: AnyArray

    @property
    def loo_residuals(self) -> Array:
        """Each run's output minus its prediction by a fit without its fold, `(n, *out)`."""
        return jax.device_put(self._residuals)

    def _lean(self) -> PureModel:
        return self._model


def known_runs(
    family: type,
    x: ArrayLike,
    y: ArrayLike,
    inputs: Inputs | None,
    on_invalid: str,
    least: int = 2 * FOLDS,
) -> Runs:
    """The runs of a driver, which needs at `least` so many distinct ones."""
    runs = read_runs(x, y, inputs, on_invalid)
    checks.require_concrete(f"`{family.__name__}.fit`", runs, inputs)
    if (distinct := equal_rows(runs.x).max() + 1) < least:
        raise InvalidValueError(
            f"`{family.__name__}` needs at least {least} distinct runs; got {distinct}."
        )
    return runs


def flat(values: np.ndarray) -> np.ndarray:
    """`(n, *out)` as `(n, m)`."""
    return values.reshape(len(values), -1)


def held_out(
    predict: Callable[[np.ndarray], Any], y: np.ndarray, folds: list[np.ndarray]
) -> np.ndarray:
    """The residuals, where `predict` gives those of a fold's mask from the other runs."""
    residuals = np.array(y, float)
    for held in folds:
        residuals[held] -= np.asarray(predict(held))
    return residuals

"""The base of the families that store only a pure model and its cross-validation residuals."""

import equinox as eqx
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
from jaxuq._surrogates.runs import FOLDS, Runs, equal_rows, read_runs
from jaxuq._surrogates.surrogate import Surrogate


class Scaling(Module):
    """Standardisation to mean 0 and variance 1 on the training data.

    Attributes:
        centre: The mean of each column.
        spread: Its standard deviation. This is 0 for a constant column, which is mapped to 0.
    """

    centre: AnyArray
    spread: AnyArray

    @classmethod
    def of(cls, values: np.ndarray) -> "Scaling":
        """The standardisation of `values`, `(n, ...)`, over their first axis."""
        centre = values[0] + (values - values[0]).mean(axis=0)
        spread = np.sqrt(((values - centre) ** 2).mean(axis=0))
        return cls(np.asarray(centre), np.asarray(spread * varies(spread, centre)))

    def forward(self, values: AnyArray) -> AnyArray:
        """Standardise `values`, keeping their shape."""
        return (values - self.centre) * ((self.spread > 0) / (self.spread + (self.spread == 0)))

    def backward(self, values: AnyArray) -> AnyArray:
        """Map standardised flat rows `(n, m)` back to the original units and shape."""
        return self.centre + self.spread * values.reshape(len(values), *self.centre.shape)


class PlainSurrogate(Surrogate):
    """A surrogate whose `fit`, a host-side driver, builds a pure model and cross-validates it."""

    _runs: Runs = eqx.field()  # Declared again to make it the first positional argument.
    _model: PureModel
    _residuals: AnyArray

    @property
    def loo_residuals(self) -> Array:
        """Each run's output minus its prediction without that run, or without its fold for a family
        that uses k-fold cross-validation, `(n, *out)`."""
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
    """Read the training data of a host-side `fit`, which needs `least` distinct points."""
    runs, name = read_runs(x, y, inputs, on_invalid), f"`{family.__name__}`"
    checks.require_concrete(f"`{family.__name__}.fit`", runs, inputs)
    if (distinct := equal_rows(runs.x).max() + 1) < least:
        raise InvalidValueError(f"{name} needs at least {least} distinct runs; got {distinct}.")
    return runs


def flat(values: np.ndarray) -> np.ndarray:
    """Flatten outputs `(n, *out)` to `(n, m)`."""
    return values.reshape(len(values), -1)


def squared_distances(a: AnyArray, b: AnyArray) -> AnyArray:
    """The squared distances `(n, m)` between standardised points `(n, d)` and `(m, d)`."""
    return (a * a).sum(axis=1)[:, None] - 2 * a @ b.T + (b**2).sum(axis=1)

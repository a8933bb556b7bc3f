"""What the adaptive experimental designs for models of `(design, x)` have in common."""

from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import numpy as np

from jaxuq._core.arrays import AnyArray, bad_rows
from jaxuq._core.errors import InvalidValueError, listing
from jaxuq._models.protocol import Model
from jaxuq._surrogates.enrichment import Enrichment


def pair_evaluator(model: Model, n: int) -> Callable[[np.ndarray], np.ndarray]:
    """A model of `(design, x)` as a function of rows that hold n design variables and then `x`."""
    return lambda rows: model._pair_values(*np.split(rows, [n], axis=1))


def check_finite(points: np.ndarray, y: np.ndarray) -> None:
    """Refuse runs that are NaN or infinite, to which no surrogate can be fitted."""
    if len(rows := bad_rows(np.c_[points, y.reshape(len(y), -1)])):
        raise InvalidValueError(
            f"The runs {listing(rows)} (counted from 0) are NaN or infinite. Correct or drop them."
        )


class DesignEnrichment(Enrichment):
    """A study whose points hold the design variables and then the inputs. It ends when it plans no
    more runs. A failed run is refused as it is told, so that the state before it can go on."""

    _arguments: Any  # The verb's arguments, among them the `box`.
    _input_names: tuple[str, ...] = eqx.field(static=True)

    @property
    def runs(self) -> tuple[AnyArray, ...]:
        """The runs so far, as the table `(designs, x, y)`."""
        return *np.split(self._x, [len(self._arguments.box)], axis=1), self._y

    @property
    def _names(self) -> tuple[str, ...]:
        return self._arguments.box.names + self._input_names

    @property
    def _should_stop(self) -> bool:
        return not len(self._next)

    def _recorded(self, x: np.ndarray, y: np.ndarray) -> Self:
        check_finite(self._x, self._y)
        return super()._recorded(x, y)

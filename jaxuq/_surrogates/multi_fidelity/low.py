"""The low-fidelity argument."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxuq._core.errors import InvalidTypeError, InvalidValueError
from jaxuq._models.traced import check_columns
from jaxuq._surrogates.runs import Runs


def read_low(low: Any, runs: Runs, kinds: Any, fit: Callable[[Any, Any], Any]) -> Any:
    """A surrogate of one of these `kinds`: `low` itself, or a `fit` to its pair of arrays."""
    if isinstance(low, tuple | list) and len(low) == 2:
        low = fit(*low)
    if not isinstance(low, kinds):
        raise InvalidTypeError(
            "`low` must be the cheap model's runs as a pair `(x, y)`, or a surrogate of the same "
            f"family fitted to them; got a {type(low).__name__}."
        )
    check_columns(low, runs.names)
    if np.shape(low._runs.y)[1:] != runs.y.shape[1:]:
        raise InvalidValueError(
            f"The outputs of `low` have shape {np.shape(low._runs.y)[1:]}, and those of `y` "
            f"{runs.y.shape[1:]}. They must match."
        )
    return low

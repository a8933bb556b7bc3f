"""Reading the `low` argument of the multi-fidelity surrogates."""

from collections.abc import Callable
from typing import Any

from jaxuq._core.errors import InvalidTypeError, InvalidValueError
from jaxuq._models.traced import check_columns
from jaxuq._surrogates.runs import Runs


def read_low(low: Any, runs: Runs, kinds: Any, fit: Callable[[Any, Any], Any]) -> Any:
    """The low-fidelity surrogate, which must be of one of these `kinds`. It is `low` itself, or the
    result of `fit` if `low` is a pair of arrays."""
    if isinstance(low, tuple | list) and len(low) == 2:
        low = fit(*low)
    if not isinstance(low, kinds):
        raise InvalidTypeError(
            "`low` must be the cheap model's runs as a pair `(x, y)`, or a surrogate fitted to "
            f"them (of the same family, for `MultiFidelityPCE`); got a {type(low).__name__}."
        )
    check_columns(low, runs.names)
    if low._output_shape != runs.y.shape[1:]:
        raise InvalidValueError(
            f"The outputs of `low` have shape {low._output_shape}, and those of `y` "
            f"{runs.y.shape[1:]}. They must match."
        )
    return low

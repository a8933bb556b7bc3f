"""Running a model on a design."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from jaxuq._core.arrays import (
    ArrayLike,
    as_points,
    by_names,
    default_names,
)
from jaxuq._core.errors import InvalidValueError
from jaxuq._models.blackbox import BlackBox
from jaxuq._models.pure import Compilable, map_model
from jaxuq._models.traced import design_names, input_names, trace_model


def evaluate(model: Callable[..., Any], x: ArrayLike, *, design: ArrayLike = None) -> Array:
    """The outputs `(n, *out)` of a model at the points `x`, `(n, d)`.

    A JAX function is compiled, batched and run in blocks on all devices, and the call is pure. A
    `BlackBox` is run point by point. A frame is matched by name if the model knows its inputs'
    names, as bound models and surrogates do, and by position otherwise.

    Args:
        model: A function of one point, a surrogate or a `BlackBox`.
        x: The points.
        design: The design, for a model of `(design, x)`.

    Examples:
        >>> print(uq.evaluate(lambda x: x[0] * x[1], [[1, 2], [3, 4]]))
        [ 2. 12.]
    """
    names = input_names(model)
    x = by_names(x, None, "x") if names is None else as_points(x, names)
    if x.ndim != 2:
        raise InvalidValueError(
            f"`x` must have shape (n, d), one row per point; got {x.shape}. Use `x[None]` for one "
            "point, or `x[:, None]` for one input."
        )
    leading = () if design is None else (by_names(design, design_names(model), "design"),)
    if isinstance(model, BlackBox):
        return jax.device_put(model(*leading, x))
    pure = trace_model(model, names or default_names(x.shape[1]), *leading)
    return map_model(pure, x, ours=isinstance(model, Compilable))

"""Evaluating a model at a set of points."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from jaxuq._core.arrays import ArrayLike, as_points, by_names, default_names
from jaxuq._models.protocol import as_batch
from jaxuq._models.pure import Compilable, map_model
from jaxuq._models.traced import declared_names, is_traceable, trace_model


def evaluate(model: Callable[..., Any], x: ArrayLike, *, design: ArrayLike = None) -> Array:
    """The outputs `(n, *out)` of a model at the points `x`, `(n, d)`.

    A JAX function is compiled, batched and run in blocks on all devices; the call is then a pure
    function, which works under `jit`, `vmap` and `grad`. A `BlackBox` is run on the host. The
    columns of a data frame are matched by name if the model knows its inputs' names, as bound
    models and surrogates do, and by position otherwise.

    Args:
        model: A function of one point, a surrogate or a `BlackBox`.
        x: The points.
        design: The design, for a model of `(design, x)`.

    Examples:
        >>> print(uq.evaluate(lambda x: x[0] * x[1], [[1, 2], [3, 4]]))
        [ 2. 12.]
    """
    names, design_names = declared_names(model), declared_names(model, "design_names")
    x = as_batch(by_names(x, None, "x") if names is None else as_points(x, names))
    leading = () if design is None else (by_names(design, design_names, "design"),)
    if not is_traceable(model):
        return jax.device_put(model(*leading, x))
    pure = trace_model(model, names or default_names(x.shape[1]), *leading)
    return map_model(pure, x, ours=isinstance(model, Compilable))

"""Turning what users pass into arrays.

Concrete values stay in NumPy until they enter a compiled kernel, because every eager `jnp` call
on a new shape costs a compilation.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxuq._core.errors import InvalidTypeError, InvalidValueError, listing, suggestion

ArrayLike: TypeAlias = Any
"""A number, a list, a NumPy or JAX array, or a pandas frame or series."""

AnyArray: TypeAlias = Any
"""A NumPy array where the values are known, and a JAX array where they may be traced."""


F = TypeVar("F", bound=Callable[..., Any])


def is_traced(*trees: Any) -> bool:
    """Whether any leaf is being traced by `jit`, `vmap` or `grad`."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def namespace(*trees: Any) -> Any:
    """`jax.numpy` if any leaf is traced, and `numpy` otherwise."""
    return jnp if is_traced(*trees) else np


def light(function: F) -> F:
    """Decorate a cheap function of arrays, written against `namespace`, so that it runs in NumPy
    when its arguments are known. Compiling it would cost far more than it saves."""
    compiled = jax.jit(function)

    @functools.wraps(function)
    def wrapper(*args: Any) -> Any:
        if is_traced(args):
            return compiled(*args)
        with np.errstate(all="ignore"):
            return jax.device_put(function(*jax.tree.map(np.asarray, args)))

    return cast(F, wrapper)


def as_floats(value: ArrayLike, name: str) -> AnyArray:
    """`value` in full precision: a NumPy array, unless it is traced or already on a device."""
    if isinstance(value, jax.Array) and value.dtype == jnp.result_type(float):
        return value
    if is_traced(value):
        return jnp.asarray(value, dtype=float)
    if isinstance(value, np.ma.MaskedArray):
        value = np.ma.filled(value.astype(float), np.nan)
    try:
        if value is None or np.iscomplexobj(value):
            raise TypeError("got None" if value is None else "got complex numbers")
        return np.asarray(value, dtype=float)
    except (TypeError, ValueError) as error:
        raise InvalidTypeError(f"`{name}` must hold real numbers: {error}.") from None


def default_names(count: int, prefix: str = "x") -> tuple[str, ...]:
    """The names of unnamed columns: x1, x2 and so on."""
    return tuple(f"{prefix}{i + 1}" for i in range(count))


def column_labels(table: ArrayLike) -> list[Any] | None:
    """The labels of a frame's columns or a mapping's keys; None for bare or numbered columns."""
    labels = list(table) if isinstance(table, Mapping) else list(getattr(table, "columns", ()))
    return labels if any(isinstance(label, str) for label in labels) else None


def stack_columns(table: ArrayLike, labels: Sequence[Any], name: str) -> AnyArray:
    """The labelled columns of a frame or mapping, side by side."""
    columns = [as_floats(table[label], f"{name}[{label!r}]") for label in labels]
    if len({column.shape for column in columns}) > 1 or columns[0].ndim > 1:
        raise InvalidValueError(
            f"The columns of `{name}` must have distinct names and one length; their shapes are "
            f"{listing([column.shape for column in columns])}."
        )
    return namespace(columns).stack(columns, axis=-1)


def select_columns(table: ArrayLike, names: Sequence[str], name: str) -> AnyArray:
    """`table` as an array, with labelled columns picked and ordered by `names`."""
    labels = column_labels(table)
    if labels is None:
        return as_floats(table, name)
    by_name = {str(label): label for label in labels}
    missing = [wanted for wanted in names if wanted not in by_name]
    if not missing:
        return stack_columns(table, [by_name[wanted] for wanted in names], name)
    unnamed = tuple(names) in (default_names(len(labels)), default_names(len(labels), "y"))
    if unnamed and len(missing) == len(names):
        return stack_columns(table, labels, name)
    raise InvalidValueError(
        f"`{name}` has no column {listing(missing)}; its columns are {listing(labels)}."
        + suggestion(missing[0], set(by_name) - set(names))
    )


def as_row(value: Any) -> Any:
    """Turn a series indexed by names, such as a frame's row, into a dict; leave all else."""
    is_series = hasattr(value, "to_dict") and np.ndim(value) == 1
    return value.to_dict() if is_series and column_labels(value.to_dict()) else value


def as_points(x: ArrayLike, names: Sequence[str], name: str = "x") -> AnyArray:
    """One point `(d,)` or a batch `(..., d)`, with frames matched by column name."""
    points = select_columns(as_row(x), names, name)
    d = len(names)
    if d == 1 and points.ndim <= 1 and points.shape != (1,):
        points = points[..., None]
    if points.shape[-1:] != (d,):
        transposed = points.ndim == 2 and points.shape[0] == d
        raise InvalidValueError(
            f"`{name}` must have shape ({d},) or (n, {d}), one column for each of "
            f"{listing(names)}; got {points.shape}."
            + (f" It looks transposed: pass `{name}.T`." if transposed else "")
        )
    return points


def known_names(holder: Any, attribute: str) -> tuple[str, ...]:
    """The names in an attribute, or none if a user's object keeps something else under it."""
    names = getattr(holder, attribute, None)
    are_names = isinstance(names, tuple | list) and all(isinstance(name, str) for name in names)
    return tuple(names or ()) if are_names else ()


def by_names(value: ArrayLike, names: Sequence[str] | None, name: str) -> AnyArray:
    """`value` as an array. Its labels are matched to `names` if there are any, and otherwise
    keep their order."""
    labels = column_labels(value := as_row(value))
    return select_columns(value, names or [str(label) for label in labels or ()], name)


def stored_points(x: ArrayLike, name: str) -> Any:
    """Points as a pytree that keeps their labels, until the inputs are known."""
    if labels := column_labels(x := as_row(x)):
        return {str(label): as_floats(x[label], name) for label in labels}
    return None if x is None else as_floats(x, name)


def bad_rows(values: np.ndarray) -> np.ndarray:
    """The indices of the rows that hold a NaN or an infinity."""
    return np.flatnonzero(~np.isfinite(values).all(axis=tuple(range(1, values.ndim))))

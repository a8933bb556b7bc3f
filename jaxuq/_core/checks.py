"""Argument checks. Known values are checked at once; traced ones turn into NaN when invalid."""

import numbers
from collections.abc import Collection, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxuq._core.arrays import AnyArray, ArrayLike, as_floats, is_traced
from jaxuq._core.errors import InvalidTypeError, InvalidValueError, listing, suggestion


def require(value: AnyArray, holds: AnyArray, message: str) -> AnyArray:
    """Return `value` if the condition `holds`, or raise `message`, where `{}` is the value."""
    if is_traced(value, holds):
        # A product, so that the gradient is NaN too.
        return value * jnp.where(jnp.all(holds), 1.0, jnp.nan)
    if not np.all(holds):
        raise InvalidValueError(message.replace("{}", str(np.asarray(value))))
    return value


def scalar(value: ArrayLike, name: str, *, infinite: bool = False) -> AnyArray:
    """Check that `value` is one real number, and return it as an array of shape `()`."""
    array = as_floats(value, name)
    if array.ndim:
        raise InvalidValueError(f"`{name}` must be one number; got shape {array.shape}.")
    if is_traced(array):
        return array
    array = np.asarray(array)
    valid = ~np.isnan(array) if infinite else np.isfinite(array)
    return require(array, valid, f"`{name}` must be a finite number; got {{}}.")


def positive(value: ArrayLike, name: str) -> AnyArray:
    """Check that `value` is one positive number, and return it as an array of shape `()`."""
    array = scalar(value, name)
    return require(array, array > 0, f"`{name}` must be positive; got {{}}.")


def probabilities(value: ArrayLike, name: str) -> AnyArray:
    """Check that `value` is an array of numbers in [0, 1]. Traced values are not checked."""
    array = as_floats(value, name)
    if not is_traced(array):
        known = np.asarray(array)
        outside = known[(known < 0) | (known > 1)]
        if outside.size:
            raise InvalidValueError(f"`{name}` must lie between 0 and 1; got {outside[0]}.")
    return array


def count(value: Any, name: str, minimum: int = 1) -> int:
    """Check that `value` is a whole number and is not traced. A float like `1e6` is accepted."""
    require_concrete(f"`{name}` sets the size of an array, so it", value)
    if getattr(value, "shape", None) == ():
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or float(value) % 1 != 0:
        raise InvalidTypeError(f"`{name}` must be a whole number; got {value!r}.")
    if value < minimum:
        raise InvalidValueError(f"`{name}` must be at least {minimum}; got {value}.")
    return int(float(value))


def fraction(value: Any, name: str) -> float:
    """Check that `value` is a number strictly between 0 and 1, and is not traced."""
    require_concrete(f"`{name}`", value)
    share = float(scalar(value, name))
    return float(require(share, 0 < share < 1, f"`{name}` must lie between 0 and 1; got {{}}."))


def stopping_rule(target_cv: Any, max_evaluations: Any) -> tuple[float | None, int | None]:
    """Check a sampler's target coefficient of variation and its budget. Either may be None."""
    return (
        None if target_cv is None else fraction(target_cv, "target_cv"),
        None if max_evaluations is None else count(max_evaluations, "max_evaluations"),
    )


def choice(value: Any, name: str, options: Collection[str]) -> str:
    """Check that `value` is one of the strings in `options`, and return it."""
    if not isinstance(value, str) or value not in options:
        raise InvalidValueError(
            f"`{name}` must be one of {listing(list(options))}; got {value!r}."
            + suggestion(value, options)
        )
    return value


def instance(value: Any, name: str, kind: type | tuple[type, ...], example: str) -> None:
    """Refuse anything but an instance of `kind`."""
    if not isinstance(value, kind):
        got = f"the class {value.__name__}: call it" if isinstance(value, type) else None
        raise InvalidTypeError(f"`{name}` must be {example}; got {got or type(value).__name__}.")


def position(wanted: str | int, names: Sequence[str], what: str = "input") -> int:
    """The position of the input, or other thing, with this name or index."""
    if isinstance(wanted, numbers.Integral) and -len(names) <= int(wanted) < len(names):
        return int(wanted) % len(names)
    if wanted not in names:
        raise InvalidValueError(
            f"There is no {what} {wanted!r}; the {what}s are {listing(names)}."
            + suggestion(str(wanted), names)
        )
    return names.index(wanted)


def require_concrete(what: str, *trees: Any, cure: str = "") -> None:
    """Refuse traced values in a host-side driver. The message names `what`, and adds `cure`."""
    if is_traced(*trees):
        raise InvalidTypeError(f"{what} cannot be traced by jit, vmap or grad. {cure}".strip())


def earlier_runs(runs: Any) -> tuple[Any, Any]:
    """Check the argument `runs`, and return its points and outputs, or two Nones."""
    if runs is not None and not (isinstance(runs, tuple | list) and len(runs) == 2):
        raise InvalidValueError("`runs` must be a pair `(x, y)` of points and their outputs.")
    return (None, None) if runs is None else (runs[0], runs[1])

"""From a value to a JSON tree and a list of arrays."""

import inspect
import math
import types
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxuq._archive import schema
from jaxuq._core import checks
from jaxuq._core.errors import InvalidTypeError
from jaxuq._models.identity import _argument, _program, digest, identify


def code_id(code: Any) -> Any:
    """The `id` of a callable, made equal for all the accesses to one object's method."""
    return (id(code.__self__), id(code.__func__)) if inspect.ismethod(code) else id(code)


def fingerprint(code: Any) -> list[str]:
    """Two hashes that tell apart callables of one name: that of the bytecode, and one that also
    covers the simple values that it reads, its fixed arguments and its object's attributes."""
    body = getattr(inspect.unwrap(code), "__code__", None)
    try:
        attributes = getattr(getattr(code, "__self__", code), "__dict__", None)
        values = digest(str((identify(code), _argument(attributes))))
    except Exception:  # A value that cannot be read must not prevent saving.
        values = ""
    return [_program(body)[0] if body else "", values]


class Writer:
    """Encodes values, and collects in `arrays` those that the tree refers to by position."""

    def __init__(self) -> None:
        self.arrays: list[np.ndarray] = []
        self.namesakes: dict[str, dict[Any, tuple[int, Any]]] = {}

    def encode(self, value: Any) -> Any:
        """The JSON tree of a value."""
        if value is None or isinstance(value, bool | int | str):
            return value
        if isinstance(value, np.ndarray | np.generic | jax.Array):
            return self._array(value)
        if isinstance(value, float):
            return value if math.isfinite(value) else {"float": repr(value)}
        if isinstance(value, tuple | list):
            return {"tuple" if isinstance(value, tuple) else "list": list(map(self.encode, value))}
        if isinstance(value, dict):
            return {"dict": [list(map(self.encode, item)) for item in value.items()]}
        if isinstance(value, eqx.Module) and schema.is_savable(type(value)):
            return self._module(value)
        if callable(value) and not isinstance(value, eqx.Module):
            return self._code(value)
        raise InvalidTypeError(
            f"A {type(value).__name__} cannot be saved: an archive holds data, not code. Save "
            "inputs, surrogates, results and arrays, or lists and dicts of them."
        )

    def _array(self, value: Any) -> dict[str, Any]:
        checks.require_concrete("`save`", value)
        array = np.asarray(value)
        if array.dtype.kind not in "biufc":
            raise InvalidTypeError(f"An array of {array.dtype} cannot be saved.")
        node = {"dtype": array.dtype.name, "device": isinstance(value, jax.Array)}
        if array.ndim == 0 and array.dtype.kind != "c":
            return node | {"scalar": self.encode(array.item())}
        self.arrays.append(array)
        return node | {"array": len(self.arrays) - 1}

    def _module(self, value: eqx.Module) -> dict[str, Any]:
        cls, own = type(value), schema.BY_CLASS.get(type(value))
        if schema.undeclared_fields(cls) or (own is None and schema.is_ours(cls)):
            raise InvalidTypeError(
                f"A {cls.__name__} cannot be saved: jaxuq declares no stored state for it."
            )
        node: dict[str, Any]
        if own is None:
            fields = {name: self.encode(getattr(value, name)) for name in schema.custom_fields(cls)}
            node = {"custom": cls.__name__, "fields": fields}
        else:
            node = {"type": own.tag, "version": own.version}
        bases = {d.tag: d.version for d in schema.declarations(cls) if d is not own and d.upgrades}
        state = {key: self.encode(item) for key, item in schema.state_of(value).items()}
        return node | ({"bases": bases} if bases else {}) | {"state": state}

    def _code(self, value: Any) -> dict[str, Any]:
        """A reference to a class, a function or a callable object."""
        if isinstance(value, type) and value in schema.BY_CLASS:
            return {"class": schema.BY_CLASS[value].tag}
        owner = value.__self__ if isinstance(value, types.MethodType) else None
        if isinstance(owner, type) and value.__name__ == "fit":
            return {"fit": self._code(owner)}
        kind = "function" if hasattr(value, "__name__") else "callable"
        name = getattr(value, "__name__", type(value).__name__)
        if isinstance(value, type):
            return {kind: name}
        # Lambdas, closures and objects can differ under one name, so they are numbered.
        namesakes = self.namesakes.setdefault(name, {})
        index, _ = namesakes.setdefault(code_id(value), (len(namesakes), value))
        return {kind: name, "index": index, "fingerprint": fingerprint(value)}

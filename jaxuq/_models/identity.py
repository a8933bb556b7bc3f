"""Telling one model from another, for a run store, without reading anyone's source.

An identity maps what was compared to a short text. A change under `CODE` is only warned of, as it
may be the mending of a failed run; any other is refused.
"""

import dataclasses
import dis
import functools
import hashlib
import inspect
import os
import sys
from collections.abc import Callable
from types import CodeType
from typing import Any

import numpy as np

Identity = dict[str, str]

CODE = f"code under Python {sys.version_info.major}.{sys.version_info.minor}"
"""Bytecode differs between versions of Python, so each has its own entry."""


def digest(data: bytes | str) -> str:
    """A short hash."""
    data = data.encode(errors="backslashreplace") if isinstance(data, str) else data
    return hashlib.sha256(data).hexdigest()[:16]


def _setting(value: Any) -> str | None:
    """A value that cannot change while the function runs, as text; None for any other."""
    if value is None or isinstance(value, bool | int | float | complex | str | bytes | np.generic):
        return repr(value)
    if isinstance(value, tuple | frozenset):
        parts = [str(_setting(item)) for item in value]
        return str(parts if isinstance(value, tuple) else sorted(parts))
    return _program(value)[0] if isinstance(value, CodeType) else None


def _argument(value: Any, depth: int = 0) -> str:
    """The same for an argument that the user has fixed, which is looked into where possible."""
    if isinstance(value, os.PathLike):
        return repr(os.fspath(value))
    if hasattr(value, "__array__") and not isinstance(value, np.generic | type):
        array = np.asarray(value)
        return "an array" if array.dtype.hasobject else f"an array {digest(array.tobytes())}"
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        value = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    if isinstance(value, dict | list | tuple) and depth < 8:
        items = (
            sorted(value.items(), key=lambda pair: str(pair[0]))
            if isinstance(value, dict)
            else value
        )
        text = f"[{', '.join(_argument(item, depth + 1) for item in items)}]"
        return text if len(text) < 80 else digest(text)
    if callable(value):
        return identify(value)["function"]
    return _setting(value) or f"a {type(value).__name__}"


@functools.lru_cache(maxsize=256)
def _program(code: CodeType) -> tuple[str, frozenset[str], frozenset[str]]:
    """A hash of what the code does, the globals that it reads, and the names that it assigns."""
    steps = list(dis.get_instructions(code))
    nested = [_program(constant) for constant in code.co_consts if isinstance(constant, CodeType)]
    read = {step.argval for step in steps if step.opname == "LOAD_GLOBAL"}
    written = {step.argval for step in steps if step.opname in ("STORE_GLOBAL", "STORE_DEREF")}
    return (
        digest(str([(step.opname, _setting(step.argval)) for step in steps])),
        frozenset(read.union(*(part[1] for part in nested))),
        frozenset(written.union(*(part[2] for part in nested))),
    )


def _code(function: Any) -> str:
    """A hash of a function's bytecode, and of the numbers, texts and arrays that it reads."""
    program, read, written = _program(function.__code__)
    values = {name: function.__globals__[name] for name in read if name in function.__globals__}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        values[name] = None if cell == type(cell)() else cell.cell_contents
    settings = sorted(
        (
            name,
            _argument(value)
            if isinstance(value, np.ndarray | os.PathLike)
            else str(_setting(value)),
        )
        for name, value in values.items()
        if name not in written
    )
    defaults = (function.__defaults__, *(function.__kwdefaults__ or {}).items())
    return digest(str((program, settings, _setting(defaults))))


def identify(function: Callable[..., Any]) -> Identity:
    """What is known of a function: its name, what was bound to it, and its code."""
    if hasattr(function, "_identity"):
        return function._identity()
    if isinstance(function, functools.partial):
        fixed = [*enumerate(function.args), *sorted(function.keywords.items())]
        return identify(function.func) | {f"argument {k}": _argument(v) for k, v in fixed}
    if isinstance(function, np.ufunc):  # Only some have a `__qualname__`.
        return {"function": f"numpy.{function.__name__}"}
    function = inspect.unwrap(function)
    named: Any = function if hasattr(function, "__qualname__") else type(function)
    name = f"{getattr(named, '__module__', None) or ''}.{named.__qualname__}".lstrip(".")
    body = getattr(function, "__func__", function) if named is function else named.__call__
    if not inspect.isfunction(body):
        return {"function": name}
    if body.__name__ == "<lambda>":  # It has no name to go by.
        return {"function": "a lambda", f"lambda's {CODE}": _code(body)}
    return {"function": name, CODE: _code(body)}


def differences(old: Identity, new: Identity) -> list[str]:
    """What differs, leaving out code that was seen under another version of Python."""
    keys = [key for key in old | new if "under Python" not in key or (key in old and key in new)]
    return [key for key in keys if old.get(key) != new.get(key)]

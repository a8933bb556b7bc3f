"""Identifying a model, so that a run store can refuse the runs of another one.

An identity maps each thing that is compared to a short text. A change of the entry `CODE` gives
only a warning, since the user may have corrected the cause of a failed run. Any other change is
refused.

Identities are written into users' run stores. Their keys and texts must never change, and neither
must the names, fields and local variables from which they are computed.
"""

import dataclasses
import dis
import functools
import hashlib
import inspect
import os
import re
import sys
from collections.abc import Callable
from types import CodeType
from typing import Any

import numpy as np

from jaxuq._models.stored_fields import stored_fields

Identity = dict[str, str]

CODE = f"code under Python {sys.version_info.major}.{sys.version_info.minor}"
"""The key of a function's bytecode, which differs between versions of Python."""

MAX_ARGUMENT_DEPTH = 8
"""How many levels of nested containers are described. The limit also ends a cycle."""

MAX_ARGUMENT_TEXT = 80
"""A description of this length or more is replaced by its hash, to keep messages short."""

_PRIVATE_MODULE = re.compile(r"^jaxuq\._[a-z_.]*\.(?=[\w.]+$)")
"""The module part of the name of one of jaxuq's own functions or classes, other than a closure."""


def digest(data: bytes | str) -> str:
    """The first 16 hexadecimal digits of the SHA-256 hash of `data`."""
    data = data.encode(errors="backslashreplace") if isinstance(data, str) else data
    return hashlib.sha256(data).hexdigest()[:16]


def _setting(value: Any) -> str | None:
    """The text of an immutable value, or None for a value that could change between runs."""
    if value is None or isinstance(value, bool | int | float | complex | str | bytes | np.generic):
        return repr(value)
    if isinstance(value, tuple | frozenset):
        parts = [str(_setting(item)) for item in value]
        return str(parts if isinstance(value, tuple) else sorted(parts))
    return _program(value)[0] if isinstance(value, CodeType) else None


def _argument(value: Any, depth: int = 0) -> str:
    """The text of an argument that the user has fixed, including its contents where possible."""
    if isinstance(value, os.PathLike):
        return repr(os.fspath(value))
    if hasattr(value, "__array__") and not isinstance(value, np.generic | type):
        array = np.asarray(value)
        return "an array" if array.dtype.hasobject else f"an array {digest(array.tobytes())}"
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        value = stored_fields(value)
    if isinstance(value, dict | list | tuple) and depth < MAX_ARGUMENT_DEPTH:
        items = (
            sorted(value.items(), key=lambda pair: str(pair[0]))
            if isinstance(value, dict)
            else value
        )
        text = f"[{', '.join(_argument(item, depth + 1) for item in items)}]"
        return text if len(text) < MAX_ARGUMENT_TEXT else digest(text)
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
    """The identity of a function: its name, the arguments bound to it, and a hash of its code."""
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
    # jaxuq's own code says nothing about the user's model, and changes from version to version.
    if not inspect.isfunction(body) or _PRIVATE_MODULE.match(name):
        return {"function": name}
    if body.__name__ == "<lambda>":  # It has no name to go by.
        return {"function": "a lambda", f"lambda's {CODE}": _code(body)}
    return {"function": name, CODE: _code(body)}


def differences(old: Identity, new: Identity) -> list[str]:
    """The keys whose texts differ. Bytecode from another version of Python is not compared, and
    neither is the private module in which one of jaxuq's own names is defined."""
    old, new = ({k: _PRIVATE_MODULE.sub("", text) for k, text in d.items()} for d in (old, new))
    keys = [key for key in old | new if "under Python" not in key or (key in old and key in new)]
    return [key for key in keys if old.get(key) != new.get(key)]

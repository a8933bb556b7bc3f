"""The archive: a zip of one JSON document and plain `.npy` arrays. See docs/files.md."""

import dataclasses
import json
import math
import os
import types
import zipfile
import zlib
from collections.abc import Iterable
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxuq._core import checks
from jaxuq._core.errors import (
    FileFormatError,
    InvalidTypeError,
    InvalidValueError,
    JaxUQError,
    TooLargeError,
)
from jaxuq._core.module import CLASSES, assemble
from jaxuq._core.version import __version__
from jaxuq._io.files import PathLike, explained, replacing

FORMAT_VERSION = 1
MAX_BYTES = 2**32
"""The default limit on what an archive may unpack to."""

_DOCUMENT = "jaxuq.json"
_MAX_DOCUMENT_BYTES = 2**27


def _encode(value: Any, arrays: list[np.ndarray]) -> Any:
    if value is None or isinstance(value, bool | int | str):
        return value
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        checks.require_concrete("`save`", value)
        array = np.asarray(value)
        if array.dtype.kind not in "biufc":
            raise InvalidTypeError(f"An array of {array.dtype} cannot be saved.")
        node = {"dtype": array.dtype.name, "device": isinstance(value, jax.Array)}
        if array.ndim == 0 and array.dtype.kind != "c":
            return node | {"scalar": _encode(array.item(), arrays)}
        arrays.append(array)
        return node | {"array": len(arrays) - 1}
    if isinstance(value, float):
        return value if math.isfinite(value) else {"float": repr(value)}
    if isinstance(value, tuple | list):
        kind = "tuple" if isinstance(value, tuple) else "list"
        return {kind: [_encode(item, arrays) for item in value]}
    if isinstance(value, dict):
        return {"dict": [[_encode(part, arrays) for part in item] for item in value.items()]}
    if isinstance(value, types.FunctionType):
        return {"function": value.__name__}
    if isinstance(value, eqx.Module) and getattr(value, "_savable", True):
        name = type(value).__name__
        fields = {
            f.name: _encode(getattr(value, f.name), arrays) for f in dataclasses.fields(value)
        }
        return {"class" if CLASSES.get(name) is type(value) else "custom": name, "fields": fields}
    raise InvalidTypeError(
        f"A {type(value).__name__} cannot be saved: an archive holds data, not code. Save inputs, "
        "surrogates, results and arrays, or lists and dicts of them."
    )


def save(path: PathLike, value: Any) -> None:
    """Write inputs, a surrogate, a result, or lists and dicts of them, to one file.

    The file appears whole or not at all. It holds JSON and plain arrays, and no pickle. A class
    or function of your own, such as a marginal, is stored by name: see `load`.

    Examples:
        >>> uq.save("inputs.uq", uq.Inputs({"E": uq.Normal(1, 0.1)}))
        >>> uq.load("inputs.uq").names
        ('E',)
    """
    checks.instance(path, "path", (str, os.PathLike), "a file name, as in `uq.save(path, value)`")
    if isinstance(value, types.FunctionType):
        raise InvalidTypeError("A function cannot be saved. Save a surrogate fitted to it.")
    arrays: list[np.ndarray] = []
    document = {"format": FORMAT_VERSION, "jaxuq": __version__, "value": _encode(value, arrays)}
    with replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
        # A bare ZipInfo has a fixed date, so equal values give equal files.
        archive.writestr(zipfile.ZipInfo(_DOCUMENT), json.dumps(document), zipfile.ZIP_DEFLATED)
        for i, array in enumerate(arrays):
            with archive.open(zipfile.ZipInfo(f"arrays/{i}.npy"), "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, version=(1, 0), allow_pickle=False)


class _Reader:
    def __init__(self, archive: zipfile.ZipFile, custom: Iterable[Any]) -> None:
        self.archive = archive
        self.custom = {getattr(item, "__name__", None): item for item in custom}
        self.unread = set(archive.namelist())

    def array(self, index: int) -> np.ndarray:
        info = self.archive.getinfo(f"arrays/{index}.npy")
        self.unread.remove(info.filename)  # Reading one twice would get round the size limit.
        with self.archive.open(info) as member:
            np.lib.format.read_magic(member)
            shape, _, dtype = np.lib.format.read_array_header_1_0(member)
            size = math.prod(shape) * dtype.itemsize
            if dtype.kind not in "biufc" or member.tell() + size != info.file_size:
                raise ValueError(f"{info.filename} does not match its header")
            member.seek(0)
            return np.lib.format.read_array(member, allow_pickle=False)

    def own(self, name: str) -> Any:
        if name not in self.custom:
            raise InvalidValueError(
                f"The archive refers to {name!r}, which is your own code and is not stored in it. "
                f"Pass it to `load`, as in `uq.load(path, custom=[{name}])`."
            )
        return self.custom[name]

    def module(self, cls: Any, fields: dict[str, Any]) -> Any:
        expected = {field.name for field in dataclasses.fields(cls)}
        if expected != set(fields):
            raise ValueError(
                f"{cls.__name__} has the fields {sorted(expected)}, not {sorted(fields)}"
            )
        return assemble(cls, **{name: self.value(node) for name, node in fields.items()})

    def value(self, node: Any) -> Any:
        match node:
            case None | bool() | int() | float() | str():
                return node
            case {"float": str(text)}:
                return float(text)
            case {"tuple": list(items)}:
                return tuple(map(self.value, items))
            case {"list": list(items)}:
                return list(map(self.value, items))
            case {"dict": list(items)}:
                return {self.value(key): self.value(item) for key, item in items}
            case {"array": int(index), "device": bool(device)}:
                return _placed(self.array(index), device)
            case {"scalar": item, "dtype": str(dtype), "device": bool(device)} if dtype in _SCALARS:
                return _placed(np.array(self.value(item), dtype), device)
            case {"class": str(name), "fields": dict(fields)} if name in CLASSES:
                return self.module(CLASSES[name], fields)
            case {"custom": str(name), "fields": dict(fields)}:
                return self.module(self.own(name), fields)
            case {"function": str(name)}:
                return self.own(name)
        raise ValueError(f"unknown entry {str(node)[:60]}")


_SCALARS = {np.dtype(code).name for code in "?efd" + np.typecodes["AllInteger"]}


def _placed(array: np.ndarray, on_device: bool) -> Any:
    return jax.device_put(array) if on_device else array


def load(path: PathLike, *, custom: Iterable[Any] = (), max_bytes: int = MAX_BYTES) -> Any:
    """Read what `save` wrote. Nothing in the file is executed or imported.

    Args:
        path: The file.
        custom: Your own classes and functions that the saved value refers to, matched by name.
        max_bytes: The most that the file may unpack to: 4 GiB by default.
    """
    checks.instance(path, "path", (str, os.PathLike), "a file name")
    with explained("read", path), open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                return _Reader(archive, custom).value(_document(archive, path, max_bytes)["value"])
        except JaxUQError:
            raise
        except (
            zipfile.BadZipFile,
            zlib.error,
            EOFError,
            LookupError,
            OSError,
            OverflowError,
            RuntimeError,
            TypeError,
            ValueError,
        ) as error:
            raise FileFormatError(
                f"{os.fspath(path)} is not a jaxuq archive, or is damaged: {error}."
            ) from error


def _document(archive: zipfile.ZipFile, path: PathLike, max_bytes: int) -> dict[str, Any]:
    size = sum(info.file_size for info in archive.infolist())
    if size > max_bytes:
        raise TooLargeError(
            f"{os.fspath(path)} unpacks to {size:,} bytes, and the limit is {max_bytes:,}. If you "
            "trust it, raise `max_bytes`."
        )
    if archive.getinfo(_DOCUMENT).file_size > _MAX_DOCUMENT_BYTES:
        raise ValueError(f"{_DOCUMENT} is larger than {_MAX_DOCUMENT_BYTES:,} bytes")
    document = json.loads(archive.read(_DOCUMENT))
    if document["format"] != FORMAT_VERSION:
        raise FileFormatError(
            f"{os.fspath(path)} has format version {document['format']!r}, and jaxuq {__version__} "
            f"reads versions up to {FORMAT_VERSION}. Upgrade jaxuq to open it."
        )
    return document

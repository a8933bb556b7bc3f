"""The archive: a zip of one JSON document and plain `.npy` arrays. See docs/files.md."""

import json
import os
import zipfile
import zlib
from collections.abc import Iterable
from typing import Any

import equinox as eqx
import numpy as np

from jaxuq._archive import (  # noqa: F401  Importing a table declares its types.
    calibration,
    core,
    design,
    dynamics,
    format_1,
    inputs,
    learning,
    pce,
    reliability,
    surrogates,
)
from jaxuq._archive.reader import Builder, Parser
from jaxuq._archive.writer import Writer
from jaxuq._core import checks
from jaxuq._core.errors import FileFormatError, InvalidTypeError, JaxUQError, TooLargeError
from jaxuq._core.version import __version__
from jaxuq._io.files import PathLike, explained, replacing

_UPGRADES = (format_1.upgrade,)
"""Item n - 1 takes the JSON tree of format n to format n + 1."""

FORMAT_VERSION = len(_UPGRADES) + 1
MAX_BYTES = 2**32
"""The default limit on what an archive may unpack to."""

_DOCUMENT = "jaxuq.json"
_MAX_DOCUMENT_BYTES = 2**27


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
    if callable(value) and not isinstance(value, eqx.Module):
        raise InvalidTypeError("A function cannot be saved. Save a surrogate fitted to it.")
    writer = Writer()
    document = {"format": FORMAT_VERSION, "jaxuq": __version__, "value": writer.encode(value)}
    with replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
        # A bare ZipInfo has a fixed date, so equal values give equal files.
        archive.writestr(zipfile.ZipInfo(_DOCUMENT), json.dumps(document), zipfile.ZIP_DEFLATED)
        for i, array in enumerate(writer.arrays):
            with archive.open(zipfile.ZipInfo(f"arrays/{i}.npy"), "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, version=(1, 0), allow_pickle=False)


def load(path: PathLike, *, custom: Iterable[Any] = (), max_bytes: int = MAX_BYTES) -> Any:
    """Read what `save` wrote, in this release or an earlier one. Nothing in the file is executed
    or imported.

    Args:
        path: The file.
        custom: Your own classes, functions and callable objects that the saved value refers to.
            They are matched by name,
            and by their code where they share a name.
        max_bytes: The most that the file may unpack to: 4 GiB by default.
    """
    checks.instance(path, "path", (str, os.PathLike), "a file name")
    with explained("read", path), open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                document = _document(archive, path, max_bytes)
                parsed = Parser(archive).parse(document["value"])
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
    try:
        return Builder(os.fspath(path), document.get("jaxuq"), custom).build(parsed)
    except RecursionError:
        raise TooLargeError(f"{os.fspath(path)} is nested too deeply to be read.") from None


def _document(archive: zipfile.ZipFile, path: PathLike, max_bytes: int) -> dict[str, Any]:
    """The archive's JSON document, with its value in the present format."""
    size = sum(info.file_size for info in archive.infolist())
    if size > max_bytes:
        raise TooLargeError(
            f"{os.fspath(path)} unpacks to {size:,} bytes, and the limit is {max_bytes:,}. If you "
            "trust it, raise `max_bytes`."
        )
    if archive.getinfo(_DOCUMENT).file_size > _MAX_DOCUMENT_BYTES:
        raise ValueError(f"{_DOCUMENT} is larger than {_MAX_DOCUMENT_BYTES:,} bytes")
    document = json.loads(archive.read(_DOCUMENT))
    if document["format"] not in range(1, FORMAT_VERSION + 1):
        raise FileFormatError(
            f"{os.fspath(path)} has format version {document['format']!r}, and jaxuq {__version__} "
            f"reads versions up to {FORMAT_VERSION}. Upgrade jaxuq to open it."
        )
    for upgrade in _UPGRADES[document["format"] - 1 :]:
        document["value"] = upgrade(document["value"])
    return document

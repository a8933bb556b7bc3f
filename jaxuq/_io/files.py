"""Writing a file whole or not at all."""

import contextlib
import os
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from jaxuq._core.errors import JaxUQError

PathLike = str | os.PathLike[str]


class FileAccessError(JaxUQError, OSError):
    """A file cannot be opened or written."""


class MissingFileError(FileAccessError, FileNotFoundError):
    """A file or its folder does not exist."""


@contextlib.contextmanager
def explained(action: str, path: PathLike) -> Iterator[None]:
    """Turn the system's errors into ones that name the file and what was being done."""
    try:
        yield
    except JaxUQError:
        raise
    except OSError as error:
        kind = MissingFileError if isinstance(error, FileNotFoundError) else FileAccessError
        raise kind(f"Cannot {action} {os.fspath(path)}: {error.strerror or error}.") from error


@contextlib.contextmanager
def replacing(path: PathLike) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` once it is complete, and is removed otherwise."""
    target = Path(path).resolve()
    with explained("write", path):
        if target.exists() and not target.is_file():  # A device or a pipe cannot be replaced.
            with open(path, "wb") as file:
                yield file
            return
        draft = target.with_name(f".{uuid.uuid4().hex}.part")
        try:
            with open(draft, "xb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            if target.exists():
                draft.chmod(target.stat().st_mode)
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)

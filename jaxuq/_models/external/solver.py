"""One run of a command, from making its directory to reading its output. Workers unpickle this."""

import contextlib
import dataclasses
import functools
import hashlib
import itertools
import shutil
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from jaxuq._core.arrays import as_floats
from jaxuq._core.errors import InvalidValueError, listing
from jaxuq._io.files import explained
from jaxuq._models.external.process import STDERR, STDOUT, execute
from jaxuq._models.external.templates import Template
from jaxuq._models.identity import Identity, digest, identify
from jaxuq._models.outcome import Call, FailedRun, Outcome, reason


@functools.lru_cache(maxsize=4096)
def _file_digest(path: Path, *state: int) -> str:
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:16]


def content_digest(path: Path) -> str:
    """A hash of the contents of a file or a folder."""
    with explained("read", path):
        if path.is_dir():
            parts = sorted(p for p in path.iterdir() if p.name != "__pycache__")
            return digest(str([(part.name, content_digest(part)) for part in parts]))
        state = path.stat()
        return _file_digest(path, state.st_size, state.st_mtime_ns, state.st_ctime_ns)


def _is_script(path: Path) -> bool:
    with contextlib.suppress(OSError), open(path, "rb") as file:
        return file.read(2) == b"#!"
    return False


@dataclasses.dataclass(frozen=True, eq=False)
class Solver:
    """The function that a `Command` runs. Most fields are the arguments of `Command`.

    Attributes:
        program: The first argument as a full path, if it was found.
        read_in_place: The arguments that name an existing file by its full path.
        joins: Whether the readers' outputs are concatenated into one vector.
        hint: Advice to add to the message of a failed run.
    """

    arguments: tuple[Template, ...]
    program: str | None
    names: tuple[str, ...]
    design: tuple[str, ...]
    outputs: tuple[str, ...]
    templates: tuple[tuple[str, Any], ...]
    files: tuple[Path, ...]
    read_in_place: tuple[str, ...]
    readers: tuple[Callable[[Path], Any], ...]
    joins: bool
    directory: Path
    keep: str
    timeout: float | None
    retries: int
    environment: tuple[tuple[str, str], ...]
    hint: str

    def __call__(self, *call: np.ndarray) -> Any:
        return self._outcome(*call).y

    @property
    def design_names(self) -> tuple[str, ...]:
        """The names of the design variables."""
        return self.design

    def _check(self, call: Call) -> None:
        expected = [(len(names),) for names in (self.design, self.names) if names]
        if [a.shape for a in call] != expected:
            design = f"the design {listing(self.design)} and " * bool(self.design)
            raise InvalidValueError(
                f"The command takes {design}the inputs {listing(self.names)}; got arguments of "
                f"shape {listing([a.shape for a in call])}."
            )

    @property
    def _columns(self) -> dict[str, Any]:
        return {"design": self.design, "inputs": self.names, "outputs": self.outputs}

    def _identity(self) -> Identity:
        def shown(template: Template) -> str:
            return "".join(p if isinstance(p, str) else f"<{':'.join(p)}>" for p in template.pieces)

        identity = {
            "function": "a command",
            "command": str(list(map(shown, self.arguments))),
            "order of the inputs": str((self.design, self.names)),
            "environment": digest(str(self.environment)),
        }
        identity |= {f"template {name}": digest(str(tuple(t))) for name, t in self.templates}
        identity |= {f"file {path.name}": content_digest(path) for path in self.files}
        if self.program and _is_script(Path(self.program)):  # A binary is not part of the model.
            identity["script"] = content_digest(Path(self.program))
        for word in map(shown, self.arguments[1:]):
            if word in self.read_in_place:
                identity[f"file {word}"] = content_digest(Path(word))
        for i, reader in enumerate(self.readers, 1):
            identity |= {f"reader {i}'s {key}": value for key, value in identify(reader).items()}
        return identity

    def _outcome(self, *call: np.ndarray) -> Outcome:
        self._check(call)
        values = dict(zip((*self.design, *self.names), np.concatenate(call).tolist(), strict=True))
        arguments = [argument.fill(values) for argument in self.arguments]
        texts = {name: template.fill(values) for name, template in self.templates}
        for attempt in itertools.count():
            directory = self._new_directory(digest(str(values))[:12])
            try:
                y = self._attempt(directory, [self.program or arguments[0], *arguments[1:]], texts)
                break
            except Exception as cause:
                if attempt == self.retries:
                    tries = f" {attempt + 1} times" * bool(attempt)
                    error = FailedRun(f"{reason(cause)} (run{tries} in {directory}){self.hint}")
                    error.directory = str(directory)
                    raise error from cause
        self._tidy(directory)
        return Outcome(y, directory=None if self.keep == "failed" else str(directory))

    def _new_directory(self, stem: str) -> Path:
        """Create a directory that did not exist, so that no run can read an earlier one's files."""
        with explained("make a run's directory in", self.directory):
            for k in itertools.count(1):
                with contextlib.suppress(FileExistsError):
                    (path := self.directory / (stem + f"-{k}" * (k > 1))).mkdir(parents=True)
                    break
        return path

    def _attempt(self, directory: Path, arguments: list[str], texts: dict[str, str]) -> np.ndarray:
        for source in self.files:
            (shutil.copytree if source.is_dir() else shutil.copy)(source, directory / source.name)
        for reader in self.readers:  # A copied folder may hold the output of an old run.
            (directory / getattr(reader, "file", STDOUT)).unlink(missing_ok=True)
        for name, text in texts.items():
            (directory / name).parent.mkdir(parents=True, exist_ok=True)
            (directory / name).write_text(text, "utf-8", "surrogateescape")
            if text.startswith("#!"):
                (directory / name).chmod(0o755)
        try:
            execute(arguments, directory, dict(self.environment), self.timeout)
        finally:
            if shutil.disk_usage(directory).free == 0:
                raise FailedRun("the disk is full, so its output may be cut short")
        parts = [np.array(as_floats(read(directory), "The output")) for read in self.readers]
        if not all(part.size and np.isfinite(part).all() for part in parts):
            raise FailedRun("its output is missing, NaN or infinite")
        return np.concatenate([part.ravel() for part in parts]) if self.joins else parts[0]

    def _tidy(self, directory: Path) -> None:
        if self.keep == "failed":
            shutil.rmtree(directory, ignore_errors=True)
        for path in list(directory.iterdir()) if self.keep == "logs" else ():
            if path.is_dir() and not path.is_symlink():
                shutil.rmtree(path, ignore_errors=True)
            elif path.name not in (STDOUT, STDERR):
                path.unlink(missing_ok=True)

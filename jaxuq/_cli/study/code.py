"""A Python function that a study file names."""

import dataclasses
import functools
import importlib.util
import inspect
import sys
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from jaxuq._core.arrays import namespace
from jaxuq._core.errors import InvalidValueError, listing, suggestion
from jaxuq._io.files import explained
from jaxuq._models.identity import Identity, digest


@functools.cache
def _module(path: Path, version: str) -> Any:
    spec = importlib.util.spec_from_file_location(f"_study_{version}", path)
    if spec is None:
        raise InvalidValueError(f"{path} is not a Python file.")
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    sys.path.insert(0, str(path.parent))  # As for a script, so that it finds its neighbours.
    try:
        # Not through the loader, whose cached bytecode can outlive an edit in the same second.
        exec(compile(path.read_bytes(), path, "exec"), vars(module))
    except Exception as error:
        raise InvalidValueError(
            f"Running {path} failed: {type(error).__name__}: {error}"
        ) from error
    return module


@dataclasses.dataclass(frozen=True)
class PythonModel:
    """A function of named variables, as a model with a vector of `outputs`. It is pickled by its
    path, so workers load it for themselves."""

    path: Path
    version: str
    name: str
    design: tuple[str, ...]
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]

    @classmethod
    def read(cls, text: str, folder: Path, *names: tuple[str, ...]) -> "PythonModel":
        """Load the function that "file.py:function" names. This runs the file."""
        file, _, name = text.rpartition(":")
        if not file:
            raise InvalidValueError(f'`python` must be like "model.py:function"; got {text!r}.')
        with explained("read", folder / file):
            version = digest((folder / file).read_bytes().replace(b"\r\n", b"\n"))
        model = cls(folder / file, version, name, *names)
        if not model._wanted():
            raise InvalidValueError(f"Name the parameters of {name} after the inputs.")
        return model

    def __call__(self, *call: Any) -> Any:
        values = {
            name: vector[i]
            for names, vector in zip((self.design, self.inputs)[-len(call) :], call, strict=True)
            for i, name in enumerate(names)
        }
        y = self._function()(**{name: values[name] for name in self._wanted()})
        if isinstance(y, Mapping):
            if missing := [name for name in self.outputs if name not in y]:
                raise InvalidValueError(f"{self.name} returns no {listing(missing)}.")
            y = [y[name] for name in self.outputs]
        y = namespace(y).asarray(y, dtype=float).ravel()
        if len(y) != len(self.outputs):
            raise InvalidValueError(
                f"{self.name} returns {len(y)} numbers, but `outputs` names {len(self.outputs)}."
            )
        return y

    def _function(self) -> Callable[..., Any]:
        module = _module(self.path, self.version)
        if not callable(function := getattr(module, self.name, None)):
            raise InvalidValueError(
                f"{self.path} has no function {self.name!r}.{suggestion(self.name, vars(module))}"
            )
        return function

    def _wanted(self) -> list[str]:
        known = [*self.design, *self.inputs]
        found = inspect.signature(self._function()).parameters.values()
        for p in found:
            if p.default is p.empty and p.kind != p.VAR_KEYWORD and p.name not in known:
                raise InvalidValueError(
                    f"The parameter {p.name!r} of {self.name} is not one of {listing(known)}."
                    + suggestion(p.name, known)
                )
        takes_all = any(p.kind == p.VAR_KEYWORD for p in found)
        return known if takes_all else [p.name for p in found if p.name in known]

    @property
    def _columns(self) -> dict[str, Any]:
        return {"design": self.design, "inputs": self.inputs, "outputs": self.outputs}

    def _identity(self) -> Identity:
        """The identity that run stores hold, whose keys and texts must not change."""
        return {"function": self.name, "Python file": self.version, "names": str(self._columns)}

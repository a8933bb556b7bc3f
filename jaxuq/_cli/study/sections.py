"""The tables of a study file, with every key checked."""

import contextlib
import inspect
import re
import tomllib
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import jaxuq as uq
from jaxuq._core.errors import FileFormatError, InvalidValueError, JaxUQError, listing, suggestion
from jaxuq._io import sheets
from jaxuq._io.tables import TABLE_OPTIONS, Table, read_table

MAX_BYTES = 2**22
"""The largest study file, 4 MiB, which bounds the time spent on parsing a wrong file."""

_REQUIRED: Any = object()
_KINDS = {str: "text in quotes", int: "a whole number", float: "a number", bool: "true or false"}
_KINDS |= {list: "a list", dict: "a table"}


def plain(word: str) -> str:
    """The name of a distribution or a method, without its case, hyphens and spaces."""
    return re.sub(r"[-_' ]", "", word).casefold()


def classes(*keys: str) -> dict[str, Any]:
    """jaxuq's public classes by their keys, such as `uq.MonteCarlo` for "monte-carlo". Each
    argument holds several keys, separated by spaces."""
    public = {plain(name): getattr(uq, name) for name in uq.__all__ if name[0].isupper()}
    return {key: public[plain(key)] for key in " ".join(keys).split()}


class Section:
    """One TOML table. `place` is its dotted name, and paths in it are relative to `folder`."""

    def __init__(self, values: Mapping[str, Any], place: str, folder: Path) -> None:
        self.values, self.place, self.folder = dict(values), place, folder

    @classmethod
    def read(cls, path: Path) -> "Section":
        """Read a study file as its top-level table."""
        if len(data := sheets.read_bytes(path)) > MAX_BYTES:
            raise FileFormatError(f"{path} is over the limit of {MAX_BYTES:,} bytes for a study.")
        notes: list[str] = []
        try:
            text = re.sub(r"\r\n?", "\n", sheets.decode(data, None, notes))
            if notes:
                raise FileFormatError("it is not Unicode. Save it as UTF-8")
            return cls(tomllib.loads(text), "", path.absolute().parent)
        except (ValueError, RecursionError) as error:
            slashes = " Put text with backslashes in 'single quotes'." * ("\\" in str(error))
            raise FileFormatError(
                f"{path} is not valid TOML: {str(error).rstrip('.')}.{slashes}"
            ) from None

    def __contains__(self, key: str) -> bool:
        return key in self.values

    def __iter__(self) -> Iterator[str]:
        return iter(self.values)

    def where(self, key: str = "") -> str:
        """The words with which a message refers to a key, or to the table itself."""
        table = f"[{self.place}]" if self.place else "the study file"
        return f"`{key}` in {table}" if key else table

    def allow(self, *keys: str) -> "Section":
        """Refuse any key but these, and return the table."""
        for key in (key for key in self.values if key not in keys):
            raise InvalidValueError(
                f"There is no key {key!r} in {self.where()}.{suggestion(key, keys)} The keys are "
                f"{listing(keys, 40)}."
            )
        return self

    def get(self, key: str, kinds: type | tuple[type, ...], default: Any = _REQUIRED) -> Any:
        """The value of a key, which must have one of these types. `float` admits whole numbers."""
        kinds = kinds if isinstance(kinds, tuple) else (kinds,)
        wanted = " or ".join(_KINDS[kind] for kind in kinds)
        if key not in self.values and default is _REQUIRED:
            raise InvalidValueError(f"{self.where(key)} is missing. It must be {wanted}.")
        value = self.values.get(key, default)
        if key in self.values and type(value) not in (*kinds, *[int] * (float in kinds)):
            raise InvalidValueError(f"{self.where(key)} must be {wanted}; got {str(value)[:60]!r}.")
        return value

    def texts(self, key: str, default: Any = _REQUIRED) -> list[str]:
        """The value of a key that holds one text or a list of texts, as a list."""
        value = self.get(key, (str, list), default)
        if not all(isinstance(item, str) for item in value):
            raise InvalidValueError(f"Each item of {self.where(key)} must be text in quotes.")
        return [value] if isinstance(value, str) else list(value)

    def path(self, key: str, default: Any = _REQUIRED) -> Path:
        """The file or folder that a key names."""
        return self.folder / self.get(key, str, default)

    def table(self, key: str, wanted: Sequence[str]) -> Table:
        """Read the table that a key names, whose header has some of the `wanted` names."""
        options = {option: self.get(option, str, None) for option in TABLE_OPTIONS}
        return read_table(self.path(key), wanted, **options)

    def section(self, key: str) -> "Section":
        """A table within this one, which may be absent."""
        return Section(self.get(key, dict, {}), f"{self.place}.{key}".lstrip("."), self.folder)

    def pick(self, key: str, options: Mapping[str, Any], default: Any = _REQUIRED) -> Any:
        """The option that a key names."""
        if key not in self.values:  # It may be misspelt, which says more than that it is missing.
            for other in (other for other in self.values if suggestion(other, [key])):
                if default is _REQUIRED or self.values[other] in list(options):
                    raise InvalidValueError(
                        f"There is no key {other!r} in {self.where()}. Did you mean {key!r}?"
                    )
        if (name := self.get(key, str, default)) is None:
            return None
        for known, option in options.items():
            if plain(known) == plain(name):
                return option
        raise InvalidValueError(
            f"{self.where(key)} cannot be {name!r}.{suggestion(name, options)} It is one of "
            f"{listing(list(options), 40)}."
        )

    def options(
        self,
        function: Callable[..., Any] | None,
        own: Collection[str],
        hidden: Collection[str] = (),
    ) -> dict[str, Any]:
        """The keys beside the table's `own`, which must be parameters of `function`."""
        names = [name for name in parameters(function) if name not in hidden and name not in own]
        self.allow(*own, *names)
        return {key: value for key, value in self.values.items() if key not in own}

    @contextlib.contextmanager
    def naming_errors(self) -> Iterator[None]:
        """Name this table in the errors that its values cause."""
        try:
            yield
        except (JaxUQError, TypeError, ValueError) as error:
            if f"[{self.place}" in str(error):
                raise
            raise InvalidValueError(f"In {self.where()}: {error}") from error


def parameters(function: Callable[..., Any] | None) -> list[str]:
    """The names of the parameters that a function or a class takes."""
    if function is None:
        return []
    found = inspect.signature(function).parameters.values()
    return [p.name for p in found if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)]

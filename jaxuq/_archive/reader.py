"""From a JSON tree and its arrays to a value, in two passes.

`Parser` checks the file and reads its arrays; what it rejects is damaged. `Builder` upgrades the
stored objects and builds them; what it rejects is sound, but does not match the code at hand.
"""

import dataclasses
import math
import zipfile
from collections.abc import Callable, Iterable
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxuq._archive import format_1, schema
from jaxuq._archive.schema import Node, State
from jaxuq._archive.writer import code_id, fingerprint
from jaxuq._core.errors import FileFormatError, InvalidValueError
from jaxuq._core.version import __version__

_SCALARS = {np.dtype(code).name for code in "?efd" + np.typecodes["AllInteger"]}


@dataclasses.dataclass(frozen=True, eq=False)
class _CustomNode(Node):
    """An object of the user's class named `tag`. In format 1, `fields` has inherited ones too."""

    fields: State = dataclasses.field(default_factory=dict)
    is_format_1: bool = False


@dataclasses.dataclass(frozen=True, eq=False)
class _Reference:
    """Code that the archive only names. `kind` is the key of its node. `namesakes` holds, by index,
    a label and the fingerprint of each function of this name, where fingerprints are stored."""

    kind: str
    target: Any
    index: int = 0
    namesakes: dict[int, tuple[str, list[str]]] = dataclasses.field(default_factory=dict)


class Parser:
    """Turns a JSON tree into Python values, in which stored objects are still `Node`s."""

    def __init__(self, archive: zipfile.ZipFile) -> None:
        self.archive = archive
        self.unread = set(archive.namelist())
        self.namesakes: dict[str, dict[int, tuple[str, list[str]]]] = {}

    def parse(self, tree: Any, key: Any = None) -> Any:
        """The value of the tree under `key`. It raises a built-in error if that is malformed."""
        match tree:
            case None | bool() | int() | float() | str():
                return tree
            case {"float": str(text)}:
                return float(text)
            case {"tuple": list(items)}:
                return tuple(self.parse(item, key) for item in items)
            case {"list": list(items)}:
                return [self.parse(item, key) for item in items]
            case {"dict": list(items)}:
                return {self.parse(name): self.parse(item, name) for name, item in items}
            case {"array": int(index), "device": bool(device)}:
                return _placed(self._array(index), device)
            case {"scalar": item, "dtype": str(dtype), "device": bool(device)} if dtype in _SCALARS:
                return _placed(np.array(self.parse(item), dtype), device)
            case {"type": str(tag), "version": version, "state": dict(state)}:
                return Node(tag, self._each(state), _version(version), _bases(tree))
            case {"custom": str(name), "fields": dict(fields)}:
                state, old = self._each(dict(tree.get("state", {}))), "state" not in tree
                return _CustomNode(name, state, 1, _bases(tree), self._each(fields), old)
            case {"function": str(name)} | {"callable": str(name)}:
                kind = "function" if "function" in tree else "callable"
                index, known = abs(int(tree.get("index", 0))), self.namesakes.setdefault(name, {})
                if "fingerprint" in tree:
                    code, values = map(str, tree["fingerprint"])
                    stem = key if isinstance(key, str) and key.isidentifier() else "function"
                    label = f"{stem}_{1 + sum(map(len, self.namesakes.values()))}"
                    known.setdefault(index, (label, [code, values]))
                return _Reference(kind, name, index, known)
            case {"class": str(tag)}:
                return _Reference("class", tag)
            case {"fit": {"class": str()} | {"function": str()} as owner}:
                return _Reference("fit", self.parse(owner))
        raise ValueError(f"unknown entry {str(tree)[:60]}")

    def _each(self, trees: dict[str, Any]) -> State:
        return {key: self.parse(tree, key) for key, tree in trees.items()}

    def _array(self, index: int) -> np.ndarray:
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


def _placed(array: np.ndarray, on_device: bool) -> Any:
    return jax.device_put(array) if on_device else array


def _version(version: Any) -> int:
    if not isinstance(version, int) or version < 1:
        raise ValueError(f"{str(version)[:60]} is not a version")
    return version


def _bases(tree: dict[str, Any]) -> dict[str, int]:
    return {tag: _version(version) for tag, version in dict(tree.get("bases", {})).items()}


class Builder:
    """Builds the objects of a parsed value. Only declared types and `custom` code are used."""

    def __init__(self, path: str, written_by: Any, custom: Iterable[Any]) -> None:
        self.path, self.written_by, self.custom = path, written_by, list(custom)

    def build(self, value: Any) -> Any:
        """The value with each node upgraded and built, and each reference looked up."""
        match value:
            case tuple() | list():
                return type(value)(map(self.build, value))
            case dict():
                return {self.build(key): self.build(item) for key, item in value.items()}
            case _CustomNode():
                return self._custom_object(value)
            case Node():
                node = self._guarded(value.tag, schema.upgrade_type, value)
                cls = self._class(node.tag, node.version)
                return self._object(cls, node, schema.declarations(cls)[1:], {})
            case _Reference("class", tag):
                return self._class(tag)
            case _Reference("fit", owner):
                return self._guarded(owner.target, getattr, self.build(owner), "fit")
            case _Reference():
                return self._code(value)
        return value

    def _declaration(self, tag: str, version: int) -> schema.Declaration:
        known = schema.BY_TAG.get(tag)
        if known is None or version > known.version:
            found = f"the type {tag!r}" if known is None else f"version {version} of {tag}"
            raise self._mismatch(f"holds {found}, which jaxuq {__version__} does not know")
        return known

    def _class(self, tag: str, version: int = 1) -> type:
        if (cls := self._declaration(tag, version).cls) is None:
            raise self._mismatch(f"holds a {tag} where jaxuq {__version__} expects none")
        return cls

    def _custom_object(self, node: _CustomNode) -> Any:
        cls = self._code(_Reference("custom", node.tag))
        bases, names = schema.declarations(cls), schema.custom_fields(cls)
        state, fields = node.state, node.fields
        if node.is_format_1 and bases:
            inherited = {name: item for name, item in fields.items() if name not in names}
            state = format_1.state([base.tag for base in bases], inherited)
            fields = {name: item for name, item in fields.items() if name in names}
        if set(fields) != set(names):
            raise self._changed(cls, names, fields)
        return self._object(cls, Node(node.tag, state, 1, node.bases), bases, fields)

    def _object(self, cls: type, node: Node, bases: list[schema.Declaration], fields: State) -> Any:
        for tag, version in node.bases.items():
            self._declaration(tag, version)
        state = self._guarded(node.tag, schema.upgrade_bases, node, bases)
        keys = [key for declaration in schema.declarations(cls) for key in declaration.keys]
        if set(state) != set(keys):
            if not schema.is_ours(cls):
                raise self._changed(cls, [*keys, *fields], [*state, *fields])
            raise self._mismatch(
                f"holds a {node.tag} with the keys {sorted(state)}, where jaxuq {__version__} "
                f"expects {sorted(keys)}"
            )
        return self._guarded(
            node.tag, schema.from_state, cls, self.build(state), self.build(fields)
        )

    def _code(self, reference: _Reference) -> Any:
        """The item of `custom` that a reference names."""
        kind, name, index = reference.kind, reference.target, reference.index
        if kind == "callable":
            found = [item for item in self.custom if type(item).__name__ == name]
        else:
            found = [item for item in self.custom if getattr(item, "__name__", None) == name]
        if kind == "custom":
            found = [c for c in found if isinstance(c, type) and issubclass(c, eqx.Module)]
        found = list({code_id(item): item for item in found}.values())
        if index in reference.namesakes:
            label = reference.namesakes[index][0]
            if renamed := [f for f in self.custom if getattr(f, "__name__", None) == label]:
                return renamed[0]
            if found and len(found) + len(reference.namesakes) > 2:
                return _namesake(reference, found)
        if found and not index:
            return found[-1]  # Classes, and the functions of format 1, have only their names.
        what = f"an object of the class {name!r}" if kind == "callable" else repr(name)
        example = name if name.isidentifier() and kind != "callable" else "your_function"
        raise InvalidValueError(
            f"The archive refers to {what}, which is your own code and is not stored in it. "
            f"Pass it to `load`, as in `uq.load(path, custom=[{example}])`."
        )

    def _guarded(self, tag: str, function: Callable[..., Any], *arguments: Any) -> Any:
        try:
            return function(*arguments)
        except (AttributeError, LookupError, TypeError, ValueError) as error:
            problem = f"holds a {tag} that jaxuq {__version__} cannot rebuild ({error!r})"
            raise self._mismatch(problem) from error

    def _mismatch(self, problem: str) -> FileFormatError:
        return FileFormatError(
            f"{self.path} {problem}. It was written by jaxuq {self.written_by}. Upgrade jaxuq to "
            "open it."
        )

    def _changed(self, cls: type, now: Iterable[str], stored: Iterable[str]) -> FileFormatError:
        return FileFormatError(
            f"Your class {cls.__name__} has the fields {sorted(now)}, but {self.path} was saved "
            f"when it had {sorted(stored)}. Pass `load` the class as it was then."
        )


def _namesake(reference: _Reference, found: list[Any]) -> Any:
    """The one function in `found` that has the reference's code or, failing that, its values too.
    No other stored function may fit as well."""
    labels, stored = zip(*reference.namesakes.values(), strict=True)
    own, given = reference.namesakes[reference.index][1], list(map(fingerprint, found))
    for n in (1, 2):
        matches = [item for item, hashes in zip(found, given, strict=True) if hashes[:n] == own[:n]]
        if len(matches) == 1 == sum(hashes[:n] == own[:n] for hashes in stored):
            return matches[0]
    raise InvalidValueError(
        f"The archive refers to {len(labels)} function(s) named {reference.target!r}, and "
        f"jaxuq cannot tell which of the {len(found)} in `custom` is which: they look the same, "
        "or one is missing, edited or from another version of Python. Give them distinct names "
        "with `def`. For this archive, use these, which are the keys that they were stored under "
        f"and their order: `custom=[{', '.join(labels)}]`."
    )

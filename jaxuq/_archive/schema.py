"""How a type declares its stored state, and how an older state is brought up to date.

The tables of declarations are the other modules of this package, one for each area.
"""

import dataclasses
import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

from jaxuq._core.module import assemble, is_ours

State = dict[str, Any]


@dataclasses.dataclass(frozen=True, eq=False)
class Node:
    """A stored object that has been parsed but not yet built, which is what upgrades work on.

    Attributes:
        tag: Its type.
        state: Numbers, strings, arrays, containers and further nodes, by key.
        version: The version of its type's own keys.
        bases: The version of each base class's keys, by tag, where that is not 1.
    """

    tag: str
    state: State
    version: int = 1
    bases: Mapping[str, int] = dataclasses.field(default_factory=dict)


Upgrade = Callable[[State], State | Node]
"""Takes the state of version n to that of version n + 1, or to a node of another type."""

Functions = Mapping[str, Callable[[Any], Any]]


@dataclasses.dataclass(frozen=True)
class Declaration:
    """What one class adds to the stored state of its bases. See `declare`."""

    tag: str
    cls: type | None
    paths: Mapping[str, str]
    to_state: Functions
    from_state: Functions
    derived: Functions
    upgrades: Sequence[Upgrade]

    @property
    def version(self) -> int:
        """The version that is written."""
        return len(self.upgrades) + 1

    @property
    def keys(self) -> list[str]:
        """The keys that are written."""
        return [*self.paths, *self.to_state]

    @property
    def attributes(self) -> list[str]:
        """The fields that loading sets."""
        return [*(p for p in self.paths.values() if "." not in p), *self.from_state, *self.derived]


BY_TAG: dict[str, Declaration] = {}
"""Every type that an archive may name."""

BY_CLASS: dict[type, Declaration] = {}
TRANSIENT: list[type] = []


def declare(
    tag: str,
    cls: type | None,
    keys: str = "",
    *,
    to_state: Functions | None = None,
    from_state: Functions | None = None,
    derived: Functions | None = None,
    upgrades: Sequence[Upgrade] = (),
) -> None:
    """Declare how a class is stored. Inherited fields are declared once, with their base class.

    Args:
        tag: The type's name in archives, which never changes.
        cls: The class; or None for one that is gone, whose `upgrades` old archives still need.
        keys: Words `key=field`, or `key` where the two agree. `key=field.part` stores a part of
            a field, which `from_state` must then put together again.
        to_state: Further keys, each with the function that computes it from the object.
        from_state: Fields, each with the function that computes it from the dict of all keys.
        derived: Fields that are not stored, each with the function that computes it from the
            loaded object. They are set last, in this order.
        upgrades: One for each change of the keys or their meaning, oldest first. They see nested
            nodes and inherited keys as these were stored, because those are upgraded afterwards.
    """
    if tag in BY_TAG or cls in BY_CLASS:
        raise ValueError(f"{tag} is declared twice.")
    paths = {word.split("=")[0]: word.split("=")[-1] for word in keys.split()}
    BY_TAG[tag] = Declaration(
        tag, cls, paths, to_state or {}, from_state or {}, derived or {}, upgrades
    )
    if cls is not None:
        BY_CLASS[cls] = BY_TAG[tag]


def class_or_code(key: str, field: str) -> dict[str, Any]:
    """The arguments of `declare` for a field that holds one of our classes, or the user's code.
    Format 1 stored such a class as a string."""

    def read(state: State) -> Any:
        return BY_TAG[state[key]].cls if isinstance(state[key], str) else state[key]

    return {"to_state": {key: operator.attrgetter(field)}, "from_state": {field: read}}


def transient(*classes: type) -> None:
    """Declare that these classes and their subclasses exist only inside a computation."""
    TRANSIENT.extend(classes)


def is_savable(cls: type) -> bool:
    """Whether an Equinox module is meant to be saved, unlike a model or a transient object."""
    return getattr(cls, "_savable", True) and not issubclass(cls, tuple(TRANSIENT))


def declarations(cls: type) -> list[Declaration]:
    """Those of the class and of its bases, the class's own first."""
    return [BY_CLASS[base] for base in cls.__mro__ if base in BY_CLASS]


def _field_names(classes: Iterable[type]) -> set[str]:
    return {f.name for c in classes if dataclasses.is_dataclass(c) for f in dataclasses.fields(c)}


def custom_fields(cls: type) -> list[str]:
    """The fields that a user's class adds to those that it inherits from jaxuq."""
    inherited = _field_names(filter(is_ours, cls.__mro__))
    return [field.name for field in dataclasses.fields(cls) if field.name not in inherited]


def undeclared_fields(cls: type) -> list[str]:
    """The fields from jaxuq's classes that loading would leave unset."""
    declared = {name for declaration in declarations(cls) for name in declaration.attributes}
    return sorted(_field_names(filter(is_ours, cls.__mro__)) - declared)


def state_of(value: Any) -> State:
    """The declared state of an object. Objects within it are left as they are."""
    state: State = {}
    for declaration in reversed(declarations(type(value))):
        state |= {key: operator.attrgetter(path)(value) for key, path in declaration.paths.items()}
        state |= {key: function(value) for key, function in declaration.to_state.items()}
    return state


def from_state(cls: type, state: State, fields: State) -> Any:
    """The inverse of `state_of`, given also the `fields` that a user's class adds."""
    fields, declared = dict(fields), declarations(cls)[::-1]
    for declaration in declared:
        fields |= {path: state[key] for key, path in declaration.paths.items() if "." not in path}
        fields |= {name: function(state) for name, function in declaration.from_state.items()}
    value: Any = assemble(cls, **fields)
    for declaration in declared:
        for name, function in declaration.derived.items():
            object.__setattr__(value, name, function(value))
    return value


def upgrade_type(node: Node) -> Node:
    """The node after its own type's upgrades, and those of any type that it turns into."""
    while node.tag in BY_TAG and node.version < BY_TAG[node.tag].version:
        result = BY_TAG[node.tag].upgrades[node.version - 1](dict(node.state))
        if not isinstance(result, Node):
            result = Node(node.tag, result, node.version + 1)
        node = dataclasses.replace(result, bases={**node.bases, **result.bases})
    return node


def upgrade_bases(node: Node, bases: Iterable[Declaration]) -> State:
    """The node's state after the upgrades of these base classes."""
    state = node.state
    for base in bases:
        state = upgrade_type(Node(base.tag, state, node.bases.get(base.tag, 1))).state
    return state


def rename(**new_keys: str) -> Upgrade:
    """The upgrade that renames keys, each given as `old="new"`."""
    return lambda state: {new_keys.get(key, key): value for key, value in state.items()}


def drop(*keys: str) -> Upgrade:
    """The upgrade that removes keys, such as those of fields that are now derived."""
    return lambda state: {key: value for key, value in state.items() if key not in keys}


def add(**defaults: Any) -> Upgrade:
    """The upgrade that adds keys, with the values that keep the old behaviour."""
    return lambda state: defaults | state


def retag(tag: str, version: int = 1) -> Upgrade:
    """The upgrade that hands the state to another type, as that version of it."""
    return lambda state: Node(tag, state, version)


def fold(key: str, **new_keys: str) -> Upgrade:
    """The upgrade that replaces the part under `key` by that part's own keys, of which some may be
    renamed as `old="new"`. The part's type need not be declared any more."""

    def upgrade(state: State) -> State:
        part = state.pop(key)
        if part.tag in BY_TAG and BY_TAG[part.tag].cls is None:
            part = upgrade_type(part)
        moved = {new_keys.get(name, name): value for name, value in part.state.items()}
        if shared := state.keys() & moved.keys():
            raise ValueError(f"{part.tag} and its owner both have the keys {sorted(shared)}")
        return state | moved

    return upgrade

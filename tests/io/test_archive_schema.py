"""The tables of stored types are complete, and classes can change without breaking archives.

`python -m tests.io.test_archive_schema` rewrites the pinned list of tags, versions and keys.
"""

import dataclasses
import inspect
import json
import zipfile

import equinox as eqx
import numpy as np
import pytest

import jaxuq as uq
from jaxuq._archive import schema
from jaxuq._archive.schema import Node, add, drop, fold, rename, retag
from jaxuq._core.module import Module
from tests.helpers import ROOT, close

PINNED = ROOT / "tests" / "fixtures" / "archive-types.txt"


def subclasses(cls):
    return set(cls.__subclasses__()).union(*map(subclasses, cls.__subclasses__()))


OURS = sorted(filter(schema.is_ours, subclasses(eqx.Module)), key=lambda cls: cls.__name__)


def faults(cls):
    declared = schema.declarations(cls)
    keys = [key for declaration in declared for key in declaration.keys]
    attributes = [name for declaration in declared for name in declaration.attributes]
    is_final = not inspect.isabstract(cls) and not any(map(schema.is_ours, cls.__subclasses__()))
    if cls not in schema.BY_CLASS and is_final:
        yield (
            f'add `declare("{cls.__name__.lstrip("_")}", {cls.__name__}, "key=_field ...")`, or '
            f"`transient({cls.__name__})` if nothing that a user can save holds one"
        )
    for name in schema.undeclared_fields(cls):
        yield (
            f"map a key to the field {name} (`key={name}`) in the declaration of the class that "
            "defines it, or list it in `derived`; a new key needs `upgrades=[add(key=default)]`"
        )
    for name in set(attributes) - {field.name for field in dataclasses.fields(cls)}:
        yield (
            f"there is no field {name}: if it was renamed, keep the key and write `key=new_name`; "
            'if it is gone, remove the key and append `drop("key")` to `upgrades`'
        )
    if len(set(keys)) < len(keys) or len(set(attributes)) < len(attributes):
        yield "it and its bases declare a key or a field twice"
    if any(key.startswith("_") for key in keys):
        yield "a key starts with an underscore: write `key=_field`"


def test_every_savable_class_and_each_of_its_fields_is_declared():
    found = [
        f"{cls.__module__}.{cls.__name__}: {fault}."
        for cls in filter(schema.is_savable, OURS)
        for fault in faults(cls)
    ]
    assert not found, "\n".join(["Edit the area's table in jaxuq/_archive/.", *found])


def listing():
    lines = []
    for tag, declaration in sorted(schema.BY_TAG.items()):
        declared = schema.declarations(declaration.cls) if declaration.cls else [declaration]
        bases = [f"({base.tag} {base.version})" for base in declared[1:] if base.upgrades]
        keys = sorted(key for part in declared for key in part.keys)
        lines.append(" ".join([tag, str(declaration.version), *bases, *keys]))
    return lines


def test_tags_versions_and_keys_are_as_pinned():
    assert listing() == PINNED.read_text().splitlines(), (
        "The stored state has changed. A change of keys needs an upgrade, and a tag may go only "
        "if its owners' upgrades absorb it. Then run `python -m tests.io.test_archive_schema`."
    )


@pytest.fixture
def release(monkeypatch):
    """Starts the tables afresh, like another release, and gives a way to define its classes."""

    def define(name, fields, keys, *, tag=None, base=Module, **options):
        annotations = dict.fromkeys(fields.split(), object)
        cls = type(Module)(name, (base,), {"__annotations__": annotations, "__module__": __name__})
        ours.add(cls)
        schema.declare(tag or name, cls, keys, **options)
        return cls

    def start():
        monkeypatch.setattr(schema, "BY_TAG", {})
        monkeypatch.setattr(schema, "BY_CLASS", {})
        return define

    ours = set()
    monkeypatch.setattr(schema, "is_ours", ours.__contains__)
    return start


@pytest.fixture
def path(tmp_path):
    return tmp_path / "saved.uq"


def tree(path):
    with zipfile.ZipFile(path) as archive:
        return json.loads(archive.read("jaxuq.json"))["value"]


def test_renaming_a_private_class_and_field_changes_nothing_in_the_file(release, path):
    old = release()("_Old", "_root", "cholesky=_root", tag="Factor")
    uq.save(path, old(np.eye(2)))
    before = path.read_bytes()
    new = release()("_New", "_lower", "cholesky=_lower", tag="Factor")
    loaded = uq.load(path)
    assert type(loaded) is new
    close(loaded._lower, np.eye(2))
    uq.save(path, loaded)
    assert path.read_bytes() == before


def test_a_chain_of_upgrades_starts_at_the_stored_version(release, tmp_path):
    uq.save(tmp_path / "1", release()("A", "a b", "a b")(1, np.ones(2)))
    chain = [rename(a="c")]
    uq.save(tmp_path / "2", release()("A", "c b", "c b", upgrades=chain)(5, None))
    chain = [*chain, drop("b"), add(d=(7,)), lambda state: state | {"c": 2 * state["c"]}]
    release()("A", "c d", "c d", upgrades=chain)
    assert [vars(uq.load(tmp_path / name)) for name in "12"] == [
        {"c": 2, "d": (7,)},
        {"c": 10, "d": (7,)},
    ]


def test_a_deleted_part_is_absorbed_by_its_owner(release, path):
    define = release()
    part, owner = define("Part", "n old", "n old"), define("Owner", "part n", "part n")
    uq.save(path, owner(part(1, 2), 3))
    release()("Owner", "n m old", "n m old", upgrades=[fold("part", n="m")])
    assert vars(uq.load(path)) == {"n": 3, "m": 1, "old": 2}
    release()("Owner", "n m new", "n m new", upgrades=[fold("part", n="m")])
    schema.declare("Part", None, upgrades=[rename(old="new")])
    assert vars(uq.load(path)) == {"n": 3, "m": 1, "new": 2}


def test_a_type_is_retagged_and_split(release, path):
    uq.save(path, release()("Old", "a b", "a b")(1, 2))
    define = release()
    part = define("Part", "c", "c", upgrades=[rename(b="c")])

    def split(state):
        return {"a": state["a"], "part": Node("Part", {"b": state["b"]})}

    new = define("New", "a part", "a part", upgrades=[split])
    schema.declare("Old", None, upgrades=[retag("New")])
    assert eqx.tree_equal(uq.load(path), new(1, part(2)))


def test_the_state_need_not_resemble_the_class(release, path):
    cls = release()(
        "A",
        "_z _variance _table",
        "real=_z.real imaginary=_z.imag",
        to_state={"std": lambda value: value._variance**0.5},
        from_state={
            "_z": lambda state: complex(state["real"], state["imaginary"]),
            "_variance": lambda state: state["std"] ** 2,
        },
        derived={"_table": lambda value: value._variance * np.arange(3)},
    )
    value = cls(1 + 2j, 9.0, np.array([0.0, 9.0, 18.0]))
    uq.save(path, value)
    state = {"real": 1.0, "imaginary": 2.0, "std": 3.0}
    assert tree(path) == {"type": "A", "version": 1, "state": state}
    assert eqx.tree_equal(uq.load(path), value)


def test_a_base_upgrades_its_subclasses_and_those_of_users(release, tmp_path):
    def classes(field, key, upgrades):
        define = release()
        base = define("Base", field, f"{key}={field}", upgrades=upgrades)
        child = define("Child", "b", "b", base=base)

        class Mine(child):
            _own: int

        return child, Mine

    child, mine = classes("_a", "a", [])
    uq.save(tmp_path / "1", [child(1, 2), mine(3, 4, 5)])
    child, mine = classes("_twice", "twice", [lambda s: {"twice": 2 * s.pop("a")} | s])
    uq.save(tmp_path / "2", uq.load(tmp_path / "1", custom=[mine]))
    for name in "12":
        assert uq.load(tmp_path / name, custom=[mine]) == [child(2, 2), mine(6, 4, 5)]
    _, mine = classes("_a", "a", [])
    with pytest.raises(ValueError, match=r"version 2 of Base.*Upgrade jaxuq"):
        uq.load(tmp_path / "2", custom=[mine])


@pytest.mark.parametrize(
    ("tag", "keys", "upgrades", "message"),
    [
        ("B", "a", [drop()], "the type 'A'"),
        ("A", "a", [], "version 2 of A"),
        ("A", "b=a", [drop()], r"keys \['a'\].*expects \['b'\]"),
        ("A", "a", [drop(), fold("part")], "cannot rebuild"),
    ],
)
def test_a_mismatch_is_not_called_damage(release, path, tag, keys, upgrades, message):
    uq.save(path, release()("A", "a", "a", upgrades=[drop()])(1))
    release()(tag, "a", keys, upgrades=upgrades)
    with pytest.raises(ValueError, match=message + ".*Upgrade jaxuq") as caught:
        uq.load(path)
    assert "damaged" not in str(caught.value)


def test_an_undeclared_field_is_never_dropped_silently(release, path):
    cls = release()("A", "a _b", "a")
    with pytest.raises(TypeError, match="declares no stored state"):
        uq.save(path, cls(1, 2))
    assert "`key=_b`" in " ".join(faults(cls))


if __name__ == "__main__":
    PINNED.write_text("\n".join(listing()) + "\n")

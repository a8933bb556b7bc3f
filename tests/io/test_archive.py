import functools
import io
import json
import os
import zipfile

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxuq as uq
from jaxuq._archive import archive
from jaxuq._core.module import assemble
from tests.helpers import close, run_python


@pytest.fixture
def path(tmp_path):
    return tmp_path / "saved.uq"


def rewrite(path, name, change):
    with zipfile.ZipFile(path) as source:
        members = {member: source.read(member) for member in source.namelist()}
    members[name] = change(members[name])
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as target:
        for member, data in members.items():
            target.writestr(member, data)


def test_a_surrogate_of_a_lambda_loads_in_a_fresh_process(path):
    inputs = uq.Inputs({"a": uq.LogNormal(mean=1, cv=0.2), "b": uq.Gumbel(mean=0, std=1), "c": 2.0})
    x = inputs.sample(30, method="lhs", key=0)
    y = uq.evaluate(lambda x: jnp.sin(x[0]) * x[1], x)
    pce = uq.PCE.fit(x, y, inputs, q=0.75, solver=uq.LARS(weighted=False))
    uq.save(path, pce)
    assert eqx.tree_equal(uq.load(path), pce)
    script = f"import jaxuq as uq; p = uq.load({str(path)!r}); print(p(p.x).tolist(), p)"
    assert run_python(script) == f"{pce(x).tolist()} {pce}\n"


def test_containers_and_special_values(path):
    value = {"a": [1, None, True, (np.inf, "text")], "c": np.array(-np.inf), "b": jnp.arange(3)}
    uq.save(path, value)
    assert eqx.tree_equal(uq.load(path), value)
    with zipfile.ZipFile(path) as saved:
        json.loads(saved.read("jaxuq.json"), parse_constant=pytest.fail)


class Ramp(uq.Marginal):
    top: float

    def cdf(self, x):
        return jnp.clip(x / self.top, 0, 1) ** 2


def test_a_class_of_ones_own_is_stored_by_name(path):
    uq.save(path, uq.Inputs([Ramp(2.0)]))
    with pytest.raises(ValueError, match=r"custom=\[Ramp\]"):
        uq.load(path)
    close(uq.load(path, custom=[Ramp])[0].cdf(1.0), 0.25)


def test_a_changed_class_of_ones_own_is_named_with_its_fields(path):
    uq.save(path, Ramp(2.0))
    changed = type(Ramp)("Ramp", (Ramp,), {"__annotations__": {"power": float}})
    with pytest.raises(ValueError, match=r"Ramp has the fields \['power', 'top'\].*\['top'\]") as e:
        uq.load(path, custom=[changed])
    assert "damaged" not in str(e.value)


class Shifted(uq.Truncated):
    _offset: float = eqx.field(kw_only=True)


def test_a_subclass_stores_inherited_fields_under_their_keys(path):
    value = assemble(Shifted, **vars(uq.Truncated(uq.Normal(0, 1), low=0)), _offset=4.0)
    uq.save(path, value)
    with zipfile.ZipFile(path) as saved:
        node = json.loads(saved.read("jaxuq.json"))["value"]
    assert node["fields"] == {"_offset": 4.0}
    assert set(node["state"]) == {"distribution", "low", "high"}
    assert eqx.tree_equal(uq.load(path, custom=[Shifted]), value)


class Score:
    def __call__(self, mean, std):
        return std

    @classmethod
    def fit(cls):
        return cls()


def test_functions_classes_and_callable_objects_are_handed_back(path):
    own = [close, lambda x: 1, lambda x: 2, Score, Score(), functools.partial(close, rtol=1)]
    value = [*own, own[1], Score.fit, uq.Kriging, uq.Kriging.fit]
    uq.save(path, value)
    assert uq.load(path, custom=own) == value
    with pytest.raises(ValueError, match=r"2 function\(s\) named '<lambda>'"):
        uq.load(path, custom=own[:2] + own[3:])
    with pytest.raises(ValueError, match="an object of the class 'Score'"):
        uq.load(path, custom=own[:4])


def times(factor):
    return lambda x: factor * x


@pytest.mark.parametrize(
    "pair",
    [
        (lambda x: x + 1, lambda x: x - 1),
        (times(2), times(3)),
        (jax.jit(times(2)), jax.jit(times(3))),
        (functools.partial(pow, 2), functools.partial(pow, 3)),
    ],
)
def test_functions_of_one_name_are_matched_in_any_order(path, pair):
    for value in (pair, pair[:1]):
        uq.save(path, value)
        assert uq.load(path, custom=pair) == uq.load(path, custom=pair[::-1] * 2) == value
    assert uq.load(path, custom=pair[1:]) == pair[1:]  # A single one is matched by its name.


def test_functions_that_cannot_be_told_apart_are_refused_until_they_are_named(path):
    def cost_1(x): ...
    def constraints_2(x): ...

    alike, different = [times([1]), times([2])], [lambda x: 1, lambda x: 2]
    for saved, given in (alike, alike), (alike, alike[:1]), (different, [different[0], times(2)]):
        uq.save(path, {"cost": saved[0], "constraints": [saved[1]]})
        with pytest.raises(ValueError, match=r"with `def`.*custom=\[cost_1, constraints_2\]"):
            uq.load(path, custom=given)
        loaded = uq.load(path, custom=[constraints_2, cost_1])
        assert loaded == {"cost": cost_1, "constraints": [constraints_2]}


def test_fields_of_ones_own_are_written_in_their_order(path):
    class Pair(eqx.Module):
        z: int
        a: int

    uq.save(path, Pair(1, 2))
    with zipfile.ZipFile(path) as saved:
        assert list(json.loads(saved.read("jaxuq.json"))["value"]["fields"]) == ["z", "a"]


@pytest.mark.parametrize("value", [uq.BlackBox(np.sum), lambda x: x, np.array(["a"]), {1, 2}])
def test_code_and_foreign_objects_are_refused(path, value):
    with pytest.raises(TypeError, match="cannot be saved"):
        uq.save(path, value)
    assert not os.listdir(path.parent)


def test_a_failed_save_leaves_the_old_file(path, monkeypatch):
    uq.save(path, [1])

    def full_disk(*args, **kwargs):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(np.lib.format, "write_array", full_disk)
    with pytest.raises(uq.JaxUQError, match="No space left"):
        uq.save(path, np.ones(3))
    assert uq.load(path) == [1] and os.listdir(path.parent) == [path.name]


def test_a_newer_format_is_refused(path):
    uq.save(path, 1)
    newer = archive.FORMAT_VERSION + 1
    rewrite(path, "jaxuq.json", lambda text: json.dumps(json.loads(text) | {"format": newer}))
    with pytest.raises(ValueError, match=f"format version {newer}.*Upgrade"):
        uq.load(path)


def test_an_oversized_archive_is_refused_before_it_is_read(path):
    uq.save(path, np.zeros(1000))
    with pytest.raises(ValueError, match="limit is 4,000"):
        uq.load(path, max_bytes=4000)
    rewrite(
        path,
        "arrays/0.npy",
        lambda data: data.replace(b"(1000,), }" + b" " * 9, b"(1000000000000,), }"),
    )
    with pytest.raises(ValueError, match="does not match its header"):
        uq.load(path)


def test_pickles_and_unknown_classes_are_not_run(path):
    uq.save(path, [np.zeros(2), uq.Normal(0, 1)])
    rewrite(path, "jaxuq.json", lambda text: text.replace(b"Normal", b"subprocess.Popen"))
    with pytest.raises(ValueError, match=r"'subprocess.Popen', which jaxuq .* does not know"):
        uq.load(path)
    rewrite(path, "jaxuq.json", lambda text: text.replace(b'"type"', b'"import"'))
    with pytest.raises(ValueError, match="unknown entry"):
        uq.load(path)
    pickled = io.BytesIO()
    np.save(pickled, np.array([{}]), allow_pickle=True)
    rewrite(path, "arrays/0.npy", lambda _: pickled.getvalue())
    with pytest.raises(ValueError, match="does not match its header"):
        uq.load(path)


def test_damage_is_noticed(path):
    uq.save(path, np.arange(500.0))
    data = path.read_bytes()
    for damaged in (b"", b"a,b\n1,2\n", data[:2000], data[:2000] + b"\xff" + data[2001:]):
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match="not a jaxuq archive, or is damaged"):
            uq.load(path)
    with pytest.raises(FileNotFoundError, match="Cannot read"):
        uq.load(path.with_name("absent.uq"))


def test_an_array_cannot_be_read_twice(path):
    uq.save(path, [np.zeros(2), np.ones(2)])
    rewrite(path, "jaxuq.json", lambda text: text.replace(b'"array": 1', b'"array": 0'))
    with pytest.raises(ValueError, match="is damaged"):
        uq.load(path)

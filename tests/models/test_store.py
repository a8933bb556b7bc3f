import csv
import functools
import os
import random
import signal
import sqlite3
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import jax
import numpy as np
import pandas as pd
import pytest

import jaxuq as uq
from tests.helpers import ROOT, close, run_python

X = np.arange(20.0).reshape(10, 2)


@pytest.fixture(autouse=True)
def _scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


class Solver:
    def __init__(self, crashes=()):
        self.seen, self.crashes = [], crashes

    def __call__(self, x):
        self.seen.append(x[0])
        if x[0] in self.crashes:
            raise OSError("the mesh folded")
        return x.sum()


def test_a_crash_is_recorded_and_only_that_run_is_repeated():
    with pytest.raises(uq.RunError, match=r"rows 2 .*mesh folded"):
        uq.evaluate(uq.BlackBox(Solver([4]), store="a.db"), X)
    assert len(uq.RunStore("a.db")) == 9

    with pytest.raises(uq.RunError, match="mesh folded"):
        uq.BlackBox(idle := Solver(), store=uq.RunStore("a.db", retry_failed=False))(X)
    close(uq.BlackBox(mended := Solver(), store="a.db")(X), X.sum(axis=1))
    assert (idle.seen, mended.seen) == ([], [4])
    table = pd.DataFrame(uq.RunStore("a.db").table())
    assert table.error[table.x1 == 4].tolist() == ["OSError: the mesh folded", ""]
    x, y = uq.RunStore("a.db").runs()
    close(y, x.sum(axis=1))


def test_equal_points_run_once_and_a_vectorized_function_gets_only_new_ones():
    solver, sizes = Solver(), []
    uq.BlackBox(solver, store="a.db")([[0.0, 1], [-0.0, 1], [np.nextafter(0, 1), 1]])
    assert len(solver.seen) == 2

    def many(x):
        sizes.append(len(x))
        return x.sum(axis=1)

    model = uq.BlackBox(many, vectorized=True, store="b.db")
    model(X[::3])
    close(model(X), X.sum(axis=1))
    assert sizes == [4, 6]


def test_designs_gradients_and_derived_outputs_are_kept_apart():
    calls = []

    def product(design, x):
        calls.append(1)
        return design[0] * x.prod()

    model = uq.BlackBox(product, gradient=lambda design, x: design[0] * x[::-1], store="a.db")
    g = model.then(lambda y, design, x: x[0] - y**2)
    assert [model([1.0], X[1]), model([2.0], X[1]), g([2.0], X[1])] == [6, 12, -142]
    close(jax.grad(lambda x: g(np.array([2.0]), x))(X[1]), [1 - 24 * 6, -24 * 4])
    assert len(calls) == 2
    assert list(model.store.table())[:4] == ["d1", "x1", "x2", "y"]


def test_an_output_of_the_wrong_shape_is_not_kept_as_good():
    short = [True]

    def ragged(x):
        return x[:1] if x[0] == 4 and short else x

    with pytest.raises(uq.RunError, match="shape"):
        uq.BlackBox(ragged, store="a.db")(X)
    with pytest.raises(uq.RunError, match=r"rows 0 .*unlike the stored"):
        uq.BlackBox(ragged, store="a.db")(X[2:4])
    assert len(uq.RunStore("a.db")) == 9
    short.clear()
    close(uq.BlackBox(ragged, store="a.db")(X), X)


def test_stored_booleans_are_still_no_limit_state():
    model, inputs = uq.BlackBox(np.all, store="a.db"), uq.Inputs([uq.Normal(1, 1)])
    model([1.0])
    with pytest.raises(uq.RunError, match="true or false"):
        uq.failure_probability(model, inputs, uq.FOSM())


def define(source, **values):
    exec(source, scope := {"__name__": "notebook", **values})
    return scope["f"]


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (np.sum, np.prod),
        (define("f = lambda x: x[0]"), define("f = lambda x: x[1]")),
        (define("f = lambda x: x[0] * k", k=1), define("f = lambda x: x[0] * k", k=2)),
        (functools.partial(np.dot, b=np.ones(2)), functools.partial(np.dot, b=np.zeros(2))),
        tuple(functools.partial(lambda x, c: c["k"][0], c={"k": [k]}) for k in (1, 2)),
        tuple(define("f = lambda x: x @ w", w=np.full(2, k)) for k in (1, 2)),
        tuple(uq.Inputs(dict.fromkeys(n, 1)).bind(lambda a, b: a - b) for n in ("ab", "ba")),
    ],
)
def test_another_model_is_noticed(first, second):
    uq.BlackBox(first, store="a.db")(X)
    uq.BlackBox(first, store="a.db")(X)
    with pytest.raises(ValueError, match="made for another model"):
        uq.BlackBox(second, store="a.db")(X)
    uq.BlackBox(second, store=uq.RunStore("a.db", accept_changes=True))(X)
    uq.BlackBox(second, store="a.db")(X)


def test_an_edited_function_is_warned_of_but_its_layout_and_counters_are_not():
    source = "def f(x):\n global n\n n += 1\n return x[0] * 2"
    model = uq.BlackBox(define(source, n=0), store="a.db")
    model(X[:5]), model(X)
    uq.BlackBox(define("\n# A comment.\n" + source, n=7), store="a.db")(X)
    with pytest.warns(uq.JaxUQWarning, match="has changed"):
        uq.BlackBox(define(source.replace("2", "3"), n=0), store="a.db")(X)


def test_other_files_are_refused_and_left_alone(tmp_path):
    (tmp_path / "a.csv").write_text("x,y\n" * 100)
    with closing(sqlite3.connect("b.db")) as other:
        other.execute("CREATE TABLE people (name)")
    uq.BlackBox(np.sum, store="c.db")(X)
    with closing(sqlite3.connect("c.db")) as newer:
        newer.execute("PRAGMA user_version = 99")
    for path, words in (("a.csv", "not a run store"), ("b.db", "not a run"), ("c.db", "Upgrade")):
        before = (tmp_path / path).read_bytes()
        with pytest.raises(uq.JaxUQError, match=words):
            uq.BlackBox(np.sum, store=path)(X)
        assert (tmp_path / path).read_bytes() == before


def test_the_table_keeps_text_as_text():
    inputs = uq.Inputs({"=1+1": 1.0, 'a,"b"': 2.0, "error": 3.0})
    uq.BlackBox(inputs.bind(lambda **named: 1 / 3), store="a.db")([1.0, 2, 3])
    uq.RunStore("a.db").to_csv("a.csv")
    with open("a.csv", newline="") as file:
        header, row = csv.reader(file)
    assert header[:5] == ["'=1+1", 'a,"b"', "error", "y", "error_"]
    assert float(row[3]) == 1 / 3


def test_a_store_of_format_1_opens_whole(tmp_path):
    (tmp_path / "a.db").write_bytes((ROOT / "tests/fixtures/store-1.db").read_bytes())
    store = uq.RunStore("a.db", retry_failed=False)
    assert store.table()["error"].tolist() == ["", "ValueError: the output is NaN or infinite"]
    with pytest.warns(uq.JaxUQWarning, match="1 of 2"):
        y = uq.BlackBox(np.log, store=store, on_failure="nan")([[1.0, np.e], [1.0, 0.0]])
    close(y, [[0, 1], [0, np.nan]])
    assert len(store.table()["error"]) == 2


def test_an_interrupt_keeps_the_runs_under_way_and_starts_no_more():
    started, release = [], threading.Event()

    def slow(x):
        started.append(x[0])
        if x[0] == 2:
            raise KeyboardInterrupt
        release.wait(30)
        return x[0]

    with ThreadPoolExecutor(2) as pool:
        with pytest.raises(KeyboardInterrupt):
            uq.BlackBox(slow, executor=pool, store="a.db")(X)
        release.set()
    assert len(started) <= 3
    assert sorted(uq.RunStore("a.db").runs()[1]) == sorted(set(started) - {2})


def test_a_full_disk_is_named_and_loses_nothing():
    resource = pytest.importorskip("resource")
    script = f"""
import resource, numpy as np, jaxuq as uq
model, x = uq.BlackBox(np.cumsum, store="a.db"), np.arange(40000.0).reshape(100, 400)
resource.setrlimit({resource.RLIMIT_FSIZE}, (200_000, -1))
try:
    model(x)
except OSError as error:
    print(np.isfinite(error.y[:, 0]).sum() - len(model.store), error)
resource.setrlimit({resource.RLIMIT_FSIZE}, (-1, -1))
assert 0 < len(model.store) < 100 and (model(x) == x.cumsum(axis=1)).all()
"""
    output = run_python(script)
    assert output.startswith("1 ") and "disk full" in output


DRIVER = """
import os, sys, time
from concurrent.futures import ThreadPoolExecutor
import numpy as np, jaxuq as uq

def solver(x):
    with open(sys.argv[1] + ".log", "a") as log:
        log.write(repr(float(x[0])) + "\\n")
    time.sleep(0.002)
    return np.sin(x[0]) + x[1] ** 2

inputs = uq.Inputs([uq.Uniform(0, 1)] * 2)
pool = ThreadPoolExecutor(3) if sys.argv[2] == "threads" else None
x = inputs.sample(900, method="lhs", key=0)
y = uq.BlackBox(solver, executor=pool, store=sys.argv[1] + ".db")(x)
print(repr(float(uq.PCE.fit(x, y, inputs, degree=3).std)))
"""


def start(name, mode="serial"):
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    command = [sys.executable, "-c", DRIVER, name, mode]
    return subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True)


def logged(path):
    return list(map(float, path.read_text().split())) if path.exists() else []


def stored(name):
    return set(uq.RunStore(name).runs()[0][:, 0]) if len(uq.RunStore(name)) else set()


@pytest.mark.slow
def test_twenty_kills_lose_and_repeat_no_committed_run(tmp_path):
    rng, log, committed = random.Random(0), tmp_path / "a.log", set()
    for attempt in range(21):
        log.unlink(missing_ok=True)
        with start("a", ("serial", "threads")[attempt % 2]) as driver:
            if attempt < 20:
                while not logged(log) and driver.poll() is None:
                    time.sleep(0.001)
                time.sleep(rng.uniform(0, 0.05))
                driver.kill()
            result = driver.communicate()[0]
        assert driver.returncode == (0 if attempt == 20 else -signal.SIGKILL)
        assert not committed & set(logged(log))
        assert committed <= (committed := stored("a.db"))
    with start("b") as whole:
        assert result == whole.communicate()[0]
    assert len(uq.RunStore("a.db").table()["y"]) == 900


@pytest.mark.slow
def test_two_drivers_share_a_store():
    with start("a") as first, start("a", "threads") as second:
        results = [driver.communicate()[0] for driver in (first, second)]
    assert results[0] == results[1] != ""
    with closing(sqlite3.connect("a.db")) as database:
        assert database.execute("PRAGMA integrity_check").fetchall() == [("ok",)]
    x, y = uq.RunStore("a.db").runs()
    assert len(x) == len(np.unique(x, axis=0)) == 900
    close(y, np.sin(x[:, 0]) + x[:, 1] ** 2)

"""Run stores of the first release recognise their models, and no run is made again.

The stores in tests/fixtures hold the first two rows of `X`. Never rewrite one. A store knows a
function by its module, its name and its code, so the three models below must stay as they are.
"""

import functools
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxuq as uq
from tests.helpers import ROOT, close

X = np.array([[1.0, 2.0], [3.0, 0.5], [4.0, 4.0]])
CALLS = []


def response(design, x, factor):
    CALLS.append(x)
    return factor * design[0] * x[0] * x[1]


def slopes(design, x):
    CALLS.append(x)
    return 2 * design[0] * x[::-1]


def difference(b, a):
    CALLS.append(a)
    return a - b


def function(store, x):
    model = uq.BlackBox(functools.partial(response, factor=2), gradient=slopes, store=store)
    y, gradient = jax.vjp(lambda x: model([1.5], x), x)
    close(y, 3 * x.prod(axis=1))
    close(gradient(np.ones(len(x)))[0], 3 * x[:, ::-1])
    return len(CALLS) / 2


def bound(store, x):
    inputs = uq.Inputs({"a": uq.Normal(0, 1), "b": uq.Normal(0, 1)})
    close(uq.evaluate(inputs.bind(uq.BlackBox(difference, store=store)), x), x[:, 0] - x[:, 1])
    return len(CALLS)


def command(store, x):
    Path("table.in").write_text("b\n{{b}}\n")
    Path("job.sh").write_text(
        """cp table.in b.csv; echo '{"a": {{a}} }' > a.json; echo a = {{a}}"""
    )
    read = [
        uq.ReadJSON("a.json", "a"),
        uq.ReadTable("b.csv", "b", row=0),
        uq.ReadPattern(r"= (\S+)"),
    ]
    templates = ["table.in", "job.sh"]
    model = uq.Command(["sh", "job.sh"], ["a", "b"], read=read, templates=templates, store=store)
    close(uq.evaluate(model, x), x[:, [0, 1, 0]])
    return len(list(Path().rglob("a.json")))


@pytest.mark.parametrize("count_runs", [function, bound, command])
def test_a_store_of_format_1_resumes_without_repeating_a_run(count_runs, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copyfile(ROOT / "tests" / "fixtures" / f"store-1-{count_runs.__name__}.db", "runs.db")
    CALLS.clear()
    assert count_runs("runs.db", X[:2]) == 0
    assert count_runs("runs.db", X) == 1

"""Run stores that jaxuq 0.1.0 wrote resume with no run repeated and no warning.

`tests/fixtures/stores-0.1.0.zip` holds what `run` left for each of the `CASES` under that release.
Never write it again: it stands for the stores that users have.
"""

import json
import sqlite3
import zipfile
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

import jaxuq as uq
from jaxuq._cli.main import main

X = np.array([[1.0, 2.0], [3.0, 5.0], [0.5, 0.25]])
SCRIPT = """
import functools
import numpy as np
import jaxuq as uq

FACTOR = 2.0
inputs = uq.Inputs({"a": uq.Uniform(0, 4), "b": uq.Uniform(0, 6)})

def area(x, offset=0.0):
    return FACTOR * x[0] * x[1] + offset

def named(b, a):
    return a - b

def surrogate():
    x = np.asarray(inputs.sample(12, key=0))
    return uq.PCE.fit(x, x.sum(axis=1), inputs, degree=1)

options = {"store": "runs.db", "keep": "failed"}
models = {
    "function": lambda: uq.BlackBox(area, store="runs.db"),
    "partial": lambda: uq.BlackBox(functools.partial(area, offset=1.0), store="runs.db"),
    "bound": lambda: inputs.bind(uq.BlackBox(named, store="runs.db")),
    "lambda": lambda: uq.BlackBox(lambda x: FACTOR * x[0], store="runs.db"),
    "surrogate": lambda: uq.BlackBox(surrogate(), store="runs.db"),
    "problem": lambda: uq.BlackBox(uq.problems.four_branch().model, store="runs.db"),
    "command": lambda: uq.Command(
        ["awk", "-f", "job.awk"], inputs, templates=["job.awk.template"],
        read=uq.ReadPattern("y = (.+)"), **options,
    ),
    "dakota": lambda: uq.Command.dakota(
        ["awk", 'NR == 2 { print $1 > "results.out"; exit }'], inputs, **options
    ),
}
"""
STUDY = """
[inputs]
R = { law = "uniform", low = 8, high = 12 }
S = { law = "uniform", low = 2, high = 6 }
[surrogate]
runs = 8
[propagation]
method = "taylor"
on = "model"
[reliability]
limit_state = "margin - 0.5 * S"
method = "fosm"
[model]
store = "runs.db"
"""
STUDIES = {
    "python study": 'python = "model.py:f"\noutputs = "margin"',
    "command study": """command = ["awk", "BEGIN { printf \\"%.17g\\", {{R}} - ({{S}}) }"]
outputs.margin.pattern = '(.+)'
keep = "failed"
""",
}
CASES = ["function", "partial", "bound", "lambda", "surrogate", "problem", "command", "dakota"]
CASES += STUDIES


def run(case):
    """Run one case in the current folder, with the store `runs.db`, and return its numbers."""
    if case in STUDIES:
        Path("model.py").write_text("def f(R, S):\n    return R - S\n")
        Path("study.toml").write_text(STUDY + STUDIES[case])
        assert main(["run", "study.toml"]) == 0
        results = json.loads(Path("study-results/results.json").read_text())
        assert not any(part["warnings"] for part in results.values() if isinstance(part, dict))
        return [results["propagation"]["std"]["margin"], results["reliability"]["beta"]]
    Path("job.awk.template").write_text('BEGIN { print "y = " {{a:.3e}} * {{b}} }\n')
    exec(SCRIPT, script := {"__name__": "script"})
    return np.asarray(uq.evaluate(script["models"][case](), X)).tolist()


def stored_runs():
    with closing(sqlite3.connect("runs.db")) as connection:
        return connection.execute("SELECT * FROM runs").fetchall()


@pytest.mark.parametrize("case", CASES)
def test_a_store_of_the_release_resumes(case, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("jaxuq._cli.main._keep_compilations", lambda: None)
    with zipfile.ZipFile(Path(__file__).parent.parent / "fixtures/stores-0.1.0.zip") as fixture:
        Path("runs.db").write_bytes(fixture.read(f"{case}.db"))
        expected = json.loads(fixture.read(f"{case}.json"))
    before = stored_runs()
    np.testing.assert_allclose(run(case), expected, rtol=1e-12)
    assert before and stored_runs() == before and not capsys.readouterr().err

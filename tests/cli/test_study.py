import csv
import html.parser
import io
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import jaxuq as uq
from jaxuq._cli.main import main
from jaxuq._cli.study.formulas import Formula
from tests.helpers import ROOT, close

BASE = """
[inputs]
R = { distribution = "normal", mean = 10, std = 1.5 }
S = { distribution = "normal", mean = 4, std = 2 }
[model]
formula = "R - S"
output = "margin"
"""
COMMAND = BASE.replace(
    'formula = "R - S"\noutput = "margin"',
    """command = ["awk", "BEGIN { printf \\"%.17g\\", {{R}} - ({{S}}) }"]
outputs.margin.pattern = '(.+)'""",
)


@pytest.fixture(autouse=True)
def _scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("jaxuq._cli.main._keep_compilations", lambda: None)


def study(text, *options, status=0):
    Path("study.toml").write_bytes(text if isinstance(text, bytes) else text.encode())
    assert main(["run", "study.toml", *options]) == status
    path = Path("study-results/results.json")
    return json.loads(path.read_text()) if path.exists() else None


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-a^2 + 2^3^2 / b", -4 + 512 / 3),
        ("max(a, b, 1) * min(a, b) % 4 + atan2(a, b)", 2 + np.arctan2(2, 3)),
        ("where(a < b, sqrt(pi), 0)\n + `x y` + µ + lambda", np.pi**0.5 + 18),
        ("9^9^9^9", np.inf),
    ],
)
def test_formulas(text, expected):
    values = {"a": 2.0, "b": 3.0, "x y": 5.0, "µ": 6.0, "lambda": 7.0}
    close(Formula(text, values, "it")(values), expected)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("__import__('os')", "calls '__import__'"),
        ("a.real", "may hold only"),
        ("[a][0]", "may hold only"),
        ("'a' * 9", "may hold only"),
        ("a < 1", "margin"),
        ("a # + 1", "hide"),
        ("sqrt(a, a)", "takes 1"),
        ("sqr(a)", "Did you mean 'sqrt'"),
        ("A", "Did you mean 'a'"),
        ("a +", "not a formula"),
        ("a+" * 3000 + "a", "limit is 5,000"),
        ("-" * 4000 + "a", "nests more than"),
        ("abs(" * 900 + "a" + ")" * 900, "nests more than"),
    ],
    ids=lambda text: text[:20],
)
def test_formulas_that_are_refused(text, words):
    with pytest.raises(uq.JaxUQError, match=words):
        Formula(text, ["a"], "it")


@pytest.mark.parametrize(
    ("extra", "words"),
    [
        ("[propagaton]", "Did you mean 'propagation'"),
        ("timout = 3\n[propagation]", "Did you mean 'timeout'"),
        ("[surrogate]\nrun = 3", "Did you mean 'runs'"),
        ("[surrogate]\nruns = 9\ndegre = 3", "Did you mean 'degree'"),
        ("[surrogate]\nruns = '9'", "whole number"),
        ("[surrogate]\nruns = 9\n[reliability]\nlimit_state = 'margn'", "Did you mean 'margin'"),
        ("[reliability]\nlimit_state = 'R'\nmethd = 'form'", "Did you mean 'method'"),
        ("[reliability]\nlimit_state = 'R'\nmethod = 'from'", "Did you mean 'form'"),
        ("[reliability]\nlimit_state = 'R'\nmethod = 'form'\nn_start = 2", "'n_starts'"),
        ("[propagation]", "how many runs"),
        ("[surrogate]\nruns = 9\nkind = 'kriging'\ntrend = 'lineer'", "Did you mean 'linear'"),
        ("[calibration]\ndata.margn = 1\nnoise = 1", "Did you mean 'margin'"),
        (
            "[inputs.T]\ndistribution = 'normal'\nmean = 1\nsd = 1\n[propagation]",
            "Did you mean 'std'",
        ),
        ("", "asks for nothing"),
    ],
)
def test_mistakes_are_found_before_any_run(extra, words, capsys):
    assert study(f"{COMMAND}\n{extra}", status=1) is None
    assert words in capsys.readouterr().err and not Path("study-results").exists()


INPUTS, TABLE = BASE.partition("[model]")[0], "[model]\ntable = 'runs.csv'\noutputs = ['y']\n"
DESIGN = "[design]\ncost = 'w'\nlimit_state = 'margin'\n"


def python(text):
    return f"{INPUTS}[model]\npython = '{text}'\noutputs = ['a', 'b']\n[propagation]\nn = 32"


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (BASE + "[propagation]\non = 'surrogate'", "no [surrogate]"),
        (BASE + "[propagation]\nquantiles = [[0.5]]", "plain list"),
        (BASE + "[reliability]", "is missing"),
        (BASE + "[reliability]\nlimit_state = []", "is empty"),
        (BASE + "[reliability]\nlimit_state = [1]", "text in quotes"),
        (BASE + DESIGN + "beta = 3", "must give each variable"),
        (BASE + DESIGN + "beta = [3, 3]\nvariables.w = [0, 1]", "one for each limit state"),
        (BASE + DESIGN + "beta = 3\nvariables.R = [0, 1]", "both an input and"),
        (BASE.replace("margin", "R") + "[propagation]", "a name of its own"),
        (BASE.replace("std = 2", "std = 2, law = 'normal'"), "both `distribution` and `law`"),
        (BASE.replace("distribution", "distributon"), "Did you mean 'distribution'"),
        (BASE.replace('distribution = "normal", ', ""), "`distribution` in [inputs.R] is missing"),
        (BASE.replace("std = 2", "scale = 2"), "mixes moments"),
        (BASE.replace("std = 2", "std = 2, truncate = [0]"), "[low, high]"),
        (BASE.replace("[model]", "correlations = [['R', 0.5]]\n[model]"), "Each item"),
        (BASE.replace("[model]", f"correlations = {[['R', 'S', 0.5]] * 2}\n[model]"), "repeats"),
        (BASE.removeprefix(INPUTS) + "[propagation]", "[inputs] is missing"),
        (COMMAND + "workers = 2\nscheduler = 'a'\n[propagation]", "not both"),
        (COMMAND.replace("pattern", "file") + "[propagation]", "needs a `pattern`"),
        (COMMAND.partition("outputs.")[0] + "outputs = {}\n[propagation]", "where each output"),
        (COMMAND + "[sensitivity]", "`method`"),
        (TABLE + "[surrogate]\n[propagation]\non = 'model'", "cannot be run"),
        (TABLE + "[surrogate]\nkind = 'kriging'\n[propagation]", 'must be a "pce"'),
        (TABLE + DESIGN + "variables.w = [0, 1]", "at new designs"),
        (INPUTS + TABLE + "columns = ['R']\n[surrogate]", "not both"),
        (python("f"), "model.py:function"),
        (python("runs.csv:f"), "not a Python file"),
        (python("m.py:absent"), "has no function"),
        (python("m.py:unnamed"), "Name the parameters"),
        (python("m.py:extra"), "The parameter 'T'"),
        (python("m.py:short"), "returns 1 numbers"),
        (python("m.py:partial"), "returns no 'b'"),
        ("title = 'Träger'".encode("cp1252"), "Save it as UTF-8"),
    ],
    ids=lambda value: str(value)[-24:],
)
def test_a_faulty_study_names_its_fault(text, words, capsys):
    Path("runs.csv").write_text("R,S,y\n" + "".join(f"{i},{i % 3},{i * i}\n" for i in range(9)))
    Path("m.py").write_text(
        "unnamed, extra = lambda: 1, lambda R, T: 1\n"
        "short, partial = lambda R, S: [1], lambda R, S: {'a': 1}"
    )
    study(text, status=1)
    assert words in capsys.readouterr().err


def test_a_command_from_file_to_report_and_again(capsys):
    text = f"{COMMAND}\nworkers = 2\n[surrogate]\nruns = 8\n[propagation]\nmethod = 'taylor'\n"
    text += "[sensitivity]\n[reliability]\nlimit_state = 'margin - 1'\nmethod = 'FORM'"
    results = study(text)
    close(results["propagation"]["std"]["margin"], 2.5)
    close(list(results["sensitivity"]["total_order"]["margin"].values()), [0.36, 0.64])
    close(results["reliability"]["pf"], stats.norm.cdf(-2), 1e-6)
    assert results["reliability"]["on"] == "model"
    close(uq.load("study-results/surrogate.uq").mean, [6])
    for saved in (text.replace("\n", "\r\n").encode("utf-8-sig"), text.encode("utf-16")):
        assert study(saved) == results
    assert len(list(Path("study-results/runs").iterdir())) == results["model"]["good_runs"]

    changed = study(text.replace("- (", "+ ("), status=1)
    assert "another model" in changed["surrogate"]["error"] and "pf" not in changed["reliability"]
    assert "Not to be trusted" in Path("study-results/report.html").read_text()
    capsys.readouterr()
    assert main(["export", "study-results/runs.db"]) == 0
    assert capsys.readouterr().out.startswith("R,S,margin,error,")


def test_a_measured_resolution_serves_the_later_analyses():
    text = COMMAND.replace("%.17g", "%.2f") + "\nresolution = 'measure'\n[propagation]"
    results = study(text + "\nmethod = 'taylor'")
    assert 0.003 < results["resolution"]["steps"]["margin"]["R"] < 0.03
    close(results["propagation"]["std"]["margin"], 2.5, 0.02)


@pytest.mark.optimised
@pytest.mark.parametrize("key", ["distribution", "law"])
def test_a_distribution_has_two_keys(key):
    text = BASE.replace("distribution", key) + "[propagation]\nmethod = 'taylor'\n"
    close(study(text)["propagation"]["std"]["margin"], 2.5)
    for noise in ("noise", "noise.margin"):
        prior = f"{noise} = {{ {key} = 'uniform', low = 1, high = 2 }}"
        study(f"{text}[calibration]\ndata.margin = 5\n{prior}", "--check")


def test_warnings_go_into_the_results_once(capsys):
    text = COMMAND.replace("[model]", "T = 1\n[model]") + "\non_failure = 'nan'\nworkers = 2"
    results = study(
        text.replace("BEGIN {", "BEGIN { if ({{R}} > 11.9224) exit 1;") + "\n[surrogate]\nruns = 10"
    )
    assert results["model"]["warnings"] == ["No template, argument or formula uses 'T'."]
    assert sum("1 of 10 runs failed" in note for note in results["surrogate"]["warnings"]) == 1
    assert capsys.readouterr().err.count("1 of 10 runs failed") == 1


def test_the_example_in_the_manual_is_valid():
    text = (ROOT / "docs/studies.md").read_text().split("```toml")[1].split("```")[0]
    assert study(text, "--check") is None


def test_names_stay_text_everywhere(capsys):
    first, second = "<script>alert('$x$')</script>", '=1+1; "$(touch no)"'
    text = COMMAND.replace("{{R}}", "{{" + first + "}}").replace("R = ", json.dumps(first) + " = ")
    text = 'title = "<b>&"\n' + text.replace("outputs.margin", f"outputs.'{second}'")
    results = study(f"{text}\n[surrogate]\nruns = 8\n[sensitivity]")
    assert list(results["sensitivity"]["total_order"][second]) == [first, "S"]

    class Page(html.parser.HTMLParser):
        text, tags, links = "", frozenset(), ()

        def handle_starttag(self, tag, attributes):
            self.tags |= {tag}
            self.links += tuple(v for k, v in attributes if k in ("src", "href"))

        def handle_data(self, data):
            self.text += data

    (page := Page()).feed(Path("study-results/report.html").read_text())
    assert not page.tags & {"script", "b", "link"} and "img" in page.tags
    assert all(link.startswith(("#", "data:image/png")) for link in page.links)
    assert all(name in page.text for name in (first, second, "<b>&"))
    capsys.readouterr()
    main(["export", "study-results/runs.db"])
    assert next(csv.reader(io.StringIO(capsys.readouterr().out)))[:3] == [first, "S", "'" + second]


def test_a_table_and_a_python_function():
    x = np.random.default_rng(0).normal([10, 4], [1.5, 2], (20, 2))
    np.savetxt("runs.txt", np.c_[x[:, ::-1], x[:, 0] - x[:, 1]], header="S R margin")
    Path("model.py").write_text("def f(S, R):\n    return {'sum': R + S, 'margin': R - S}")
    for model in (
        'table = "runs.txt"\noutputs = "margin"',
        'python = "model.py:f"\noutputs = ["margin", "sum"]',
        'python = "model.py:f"\noutputs = ["margin", "sum"]\njax = true',
    ):
        text = BASE.split("formula")[0].replace(
            "[model]", 'correlations = [["S", "R", 0.5]]\n[model]'
        )
        results = study(f"{text}{model}\n[propagation]\nmethod = 'taylor'")
        close(results["propagation"]["std"]["margin"], (6.25 - 3) ** 0.5, 1e-6)


@pytest.mark.slow
def test_a_crash_of_one_worker_costs_one_run():
    code = "import os, sys\ndef f(R, S):\n    return "
    code += "os._exit(9) if R > 11.9224 else sys.exit() if R < 8.0776 else R - S"
    Path("model.py").write_text(code)
    text = BASE.split("formula")[0] + 'python = "model.py:f"\nworkers = 2\non_failure = "nan"'
    results = study(text + "\n[surrogate]\nruns = 10")
    assert (results["model"]["good_runs"], results["model"]["failures"]) == (8, 2)


@pytest.mark.slow
@pytest.mark.parametrize("model", ["formula", "python"])
def test_design_and_calibration(model):
    text = BASE.replace("mean = 10", 'mean = "size"')
    if model == "python":
        Path("model.py").write_text("def f(S, R):\n    return R - S")
        text = text.split("formula")[0] + 'python = "model.py:f"\noutputs = "margin"\nworkers = 2'
    text += """
[design]
variables.size = [5, 20]
cost = "2 * size"
limit_state = "margin"
constraints = "19 - size"
[calibration]
data.margin = [5, 6]
noise = 1
method = "ensemble"
n = 1000
"""
    results = study(
        text if model == "formula" else text.replace('method = "ensemble"\nn = 1000', "")
    )
    close(results["design"]["design"]["size"], 4 + 3 * 2.5, 1e-3)
    close(results["calibration"]["mean"]["S"], 4 + 2 * 4 / (6.25 + 0.5), 0, 0.15)


@pytest.mark.slow
@pytest.mark.parametrize("example", ["formula", "calculix"])
def test_the_examples_agree_with_beam_theory(example):
    if example == "calculix" and not shutil.which("ccx"):
        pytest.skip("CalculiX's ccx is not installed (Debian's calculix-ccx)")
    assert main(["init", "beam", "--example", example]) == 0
    assert main(["init", "beam"]) == 1
    assert main(["run", "beam/study.toml"]) == 0
    results = json.loads(Path("beam/study-results/results.json").read_text())
    rng, n = np.random.default_rng(0), 2_000_000
    modulus = 210e3 * rng.lognormal(-0.00125, 0.05, n)
    load = rng.gumbel(932.49, 116.955, n)
    tip = 4e9 * load / (modulus * rng.normal(30, 0.5, n) * rng.normal(40, 0.8, n) ** 3)
    # The solver's beam is solid, and so a little stiffer at its clamp.
    close(results["propagation"]["mean"]["deflection"], tip.mean(), 0.015)
    close(results["propagation"]["std"]["deflection"], tip.std(), 0.015)
    close(results["reliability"]["beta"], stats.norm.isf(np.mean(tip > 17)), 0.02)
    assert all(own.get("converged", True) for own in results.values() if isinstance(own, dict))

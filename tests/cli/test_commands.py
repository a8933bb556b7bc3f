import io
import json

import numpy as np
import pandas as pd
import pytest

import jaxuq as uq
from jaxuq._cli.main import main
from tests.helpers import close


@pytest.fixture(autouse=True)
def runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = pd.DataFrame(np.random.default_rng(0).random((40, 2)), columns=["span", "load"])
    table["sag"] = table.span + 2 * table.load
    table.to_csv("runs.csv", index=False)
    return table


@pytest.fixture
def jaxuq(capsys):
    def run(line, status=0):
        assert main(line.split()) == status
        return capsys.readouterr()

    return run


def test_demo(jaxuq, tmp_path):
    text = jaxuq("demo").out
    facts = dict(line.strip().rsplit(None, 1) for line in text.splitlines() if line.count(" ") > 3)
    close([float(facts["mean"]), float(facts["std"])], [0.07940062, 0.01108378], 2e-3)
    assert float(facts["validation error"]) < 6e-5 and "WARNING" not in text
    assert (tmp_path / "jaxuq-demo.png").read_bytes().startswith(b"\x89PNG")


def test_fit_save_and_predict(jaxuq, runs):
    report = json.loads(
        jaxuq("fit runs.csv --output SAG --validation runs.csv --save s.uq --json").out
    )
    variances = np.array([runs.span.var(), 4 * runs.load.var()])
    close(list(report["total_order"].values()), variances / variances.sum(), 1e-4)
    close(report["mean"], runs.sag.mean(), 1e-4)
    assert report["trusted"] and report["validation_error"] < 1e-20

    pd.DataFrame({"LOAD": [0.5, 9], "case": ["=A1", "b"], "span": 0.25}).to_csv(
        "new.csv", index=False
    )
    printed = jaxuq("predict s.uq new.csv")
    predicted = pd.read_csv(io.StringIO(printed.out))
    close(predicted.sag, [1.25, 18.25])
    assert predicted.case[0] == "'=A1" and "Lines 3 lie well outside" in printed.err
    jaxuq("predict s.uq runs.csv --to out.csv")
    close(pd.read_csv("out.csv").sag_predicted, runs.sag)


@pytest.mark.parametrize("options", ["kriging --figure k.png", "pc-kriging --noise 0"])
def test_kriging(jaxuq, runs, options):
    report = json.loads(
        jaxuq(f"fit runs.csv --output sag --save k.uq --json --surrogate {options}").out
    )
    variances = np.array([runs.span.var(), 4 * runs.load.var()])
    close(list(report["total_order"].values()), variances / variances.sum(), 1e-3)
    close(report["mean"], runs.sag.mean(), 1e-3)
    assert report["trusted"] and report["noise"] < 1e-3 and report["jitter"] > 0
    predicted = pd.read_csv(io.StringIO(jaxuq("predict k.uq runs.csv").out))
    close(predicted.sag_predicted, runs.sag, 1e-3)
    assert predicted.sag_std.max() < 1e-3


@pytest.mark.slow
def test_auto_picks_the_embedding_for_a_jump(jaxuq, runs):
    runs.assign(sag=runs.sag + 5 * (runs.span > 0.5)).to_csv("jump.csv", index=False)
    jaxuq("fit jump.csv --output sag --surrogate auto --save best.uq")
    assert isinstance(uq.load("best.uq"), uq.EmbeddedPCE)


def test_a_european_file_gives_the_same_report(jaxuq, runs):
    with open("euro.csv", "w", encoding="utf-16") as file:
        file.write("Versuche\n\n" + runs.to_csv(sep=";", decimal=",", index=False))
    assert jaxuq("fit euro.csv --output sag").out == jaxuq("fit runs.csv --output sag").out


def test_poor_fits_and_correlated_columns_are_said(jaxuq, runs):
    noise = np.random.default_rng(1).normal(size=40)
    runs.assign(sag=runs.span + noise, load=runs.span + 0.3 * runs.load).to_csv("bad.csv")
    text = jaxuq("fit bad.csv --output sag --json report.json").out
    assert "too poor to trust" in text and "too correlated to trust" in text
    assert "taken for row labels" in text
    with open("report.json") as file:
        assert json.load(file)["trusted"] is False


def test_gaps_are_refused_or_dropped_and_counted(jaxuq, runs):
    runs.loc[[2, 5], "sag"] = np.nan
    runs.to_csv("gaps.csv", index=False)
    assert "'sag', on lines 4, 7" in jaxuq("fit gaps.csv --output sag", 1).err
    report = json.loads(jaxuq("fit gaps.csv --output sag --drop-invalid --json").out)
    assert (report["n_runs"], report["n_dropped"]) == (38, 2)


def test_a_text_column_is_named_and_can_be_left_out(jaxuq, runs):
    runs.assign(who="me").to_csv("named.csv", index=False)
    assert "column 'who'" in jaxuq("fit named.csv --output sag", 1).err
    for option in ("--ignore who", "--inputs span load"):
        assert "WARNING" not in jaxuq(f"fit named.csv --output sag {option}").out


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fit absent.csv --output sag", "Cannot read absent.csv"),
        ("fit runs.csv --output sagg", "Did you mean 'sag'"),
        ("fit runs.csv --output sag --save runs.csv", "already used"),
        ("fit runs.csv --output sag --save no/where.uq", "folder does not exist"),
        ("fit runs.csv --output sag --figure out.doc", "must end in"),
        ("fit runs.csv --output sag --inputs sag", "both an input and the output"),
        ("fit runs.csv --output sag --noise 1", "does not apply"),
        ("predict runs.csv runs.csv", "not a jaxuq archive"),
        ("predict law.uq runs.csv", "not a surrogate"),
    ],
)
def test_mistakes_end_in_one_line(jaxuq, line, message):
    uq.save("law.uq", uq.Normal(0, 1))
    error = jaxuq(line, 1).err
    assert message in error and error.count("\n") == 1

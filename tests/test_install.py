"""The package works as installed, away from its sources."""

import os
import shutil
import subprocess
import sys
import zipfile

import pytest

from tests.helpers import ROOT

pytestmark = pytest.mark.slow


def run(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_demo_runs_from(source, tmp_path):
    pip = sys.executable, "-m", "pip"
    if source == "wheel":
        run(*pip, "wheel", "--no-deps", "--wheel-dir", tmp_path, ROOT)
        (requirement,) = tmp_path.glob("*.whl")
        with zipfile.ZipFile(requirement) as wheel:
            assert "jaxuq/py.typed" in wheel.namelist()
    elif shutil.which("git") and (ROOT / ".git").exists():
        requirement = f"git+{ROOT.as_uri()}"
    else:
        pytest.skip("this is not a git checkout")
    site = tmp_path / "site"
    run(*pip, "install", "--no-deps", "--target", site, requirement)

    outside = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(site)}}
    assert str(site) in run(sys.executable, "-c", "import jaxuq; print(jaxuq.__file__)", **outside)
    assert "validation error" in run(site / "bin" / "jaxuq", "demo", **outside)
    assert (tmp_path / "jaxuq-demo.png").exists()


def test_every_benchmark_is_offered():
    done = subprocess.run(
        [sys.executable, "-m", "tests.benchmarks", "?"], cwd=ROOT, capture_output=True, text=True
    )
    written = "".join(path.read_text() for path in ROOT.glob("tests/benchmarks/*.py"))
    assert done.stderr.split(":")[-1].count(",") + 1 == written.count("\n@workload") > 1

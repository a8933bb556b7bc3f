"""Settings that must precede the import of NumPy and JAX, and fixtures that folders share."""

import gc
import os
from importlib.metadata import version
from pathlib import Path

# Workers share the cores, and nearly all of a test's time is compilation.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("OMP_NUM_THREADS", "1")
# So XLA's optimisations are off. CI runs the tests marked `optimised` again with XLA_FLAGS="".
# The older emitters compile a third faster, but later versions of XLA refuse that flag.
os.environ.setdefault(
    "XLA_FLAGS",
    "--xla_backend_optimization_level=0"
    + " --xla_cpu_use_fusion_emitters=false" * version("jaxlib").startswith("0.10."),
)
os.environ["MPLBACKEND"] = "Agg"
os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "false"

import jax
import pandas as pd
import pytest

import jaxuq as uq


@pytest.fixture(scope="session")
def reference_table():
    """Reads a CSV file of the reference data, or skips the test."""
    folder = os.environ.get("JAXUQ_REFERENCE_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("set JAXUQ_REFERENCE_DATA to the folder of reference data")
    return lambda name: pd.read_csv(Path(folder) / name)


@pytest.fixture(scope="session")
def ishigami_pce():
    problem = uq.problems.ishigami()
    x = problem.inputs.sample(256, method="sobol", key=0)
    return uq.PCE.fit(x, uq.evaluate(problem.model, x), problem.inputs)


@pytest.fixture
def linux():
    if not Path("/proc/self/status").exists():
        pytest.skip("peak memory is read from Linux's /proc")


@pytest.fixture(autouse=True)
def _private_cache(tmp_path_factory, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.getbasetemp()))


@pytest.fixture(autouse=True)
def _room_to_compile():
    """Linux allows a process 65,530 memory mappings; XLA crashes once its programs fill them."""
    mappings = Path("/proc/self/maps")
    if mappings.exists() and mappings.read_bytes().count(b"\n") > 40_000:
        jax.clear_caches()
        gc.collect()

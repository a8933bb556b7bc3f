"""The examples in the docstrings, the README and the manual run."""

import doctest
import importlib
import pkgutil
import re

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxuq as uq
from tests.helpers import ROOT

pytestmark = pytest.mark.slow

MODULES = [importlib.import_module(m.name) for m in pkgutil.walk_packages(uq.__path__, "jaxuq.")]
EXAMPLES = [
    test for module in MODULES for test in doctest.DocTestFinder().find(module) if test.examples
]
PAGES = [
    p for p in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))) if "```python" in p.read_text()
]


@pytest.fixture(autouse=True)
def _scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda example: example.name)
def test_docstring(example):
    example.globs = {"uq": uq, "jax": jax, "jnp": jnp, "np": np}
    assert doctest.DocTestRunner().run(example).failed == 0


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page):
    blocks = re.findall(r"^```python\n(.*?)^```", page.read_text(), re.S | re.M)
    assert blocks
    exec(compile("\n".join(blocks), page.name, "exec"), {"__name__": "example"})


def test_the_reference_lists_every_public_name():
    listed = set(
        re.findall(r"^::: jaxuq\.(\S+)", (ROOT / "docs" / "reference.md").read_text(), re.M)
    )
    assert listed == set(uq.__all__) - {"__version__"}

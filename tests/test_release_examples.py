"""The examples of the first release's README, manual and docstrings still run, unchanged.

tests/fixtures/examples-1.txt holds their code. Never edit it. An example that today's docs still
contain is left out here, because tests/test_docs.py runs it.
"""

import ast
import re

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxuq as uq
from tests.helpers import ROOT
from tests.test_docs import EXAMPLES, PAGES

pytestmark = pytest.mark.slow

_, *PARTS = re.split(
    r"^#### (.+)\n", (ROOT / "tests/fixtures/examples-1.txt").read_text("utf-8"), flags=re.M
)
RELEASED = dict(zip(PARTS[::2], PARTS[1::2], strict=True))


def statements(code):
    """The code without its comments and layout."""
    return ast.unparse(ast.parse(code)) + "\n"


def changed():
    """The names of the released examples with which none of today's begins."""
    pages = (re.findall(r"^```python\n(.*?)^```", p.read_text(), re.S | re.M) for p in PAGES)
    docstrings = ([step.source for step in test.examples] for test in EXAMPLES)
    present = [statements("\n".join(parts)) for parts in (*pages, *docstrings)]
    released = {name: statements(code) for name, code in RELEASED.items()}
    return [name for name, code in released.items() if not any(p.startswith(code) for p in present)]


@pytest.mark.parametrize("name", changed())
def test_released_example(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    imported = {} if name.endswith(".md") else {"uq": uq, "jax": jax, "jnp": jnp, "np": np}
    try:
        exec(compile(RELEASED[name], name, "exec"), {"__name__": "example", **imported})
    finally:
        plt.close("all")

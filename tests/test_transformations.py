"""The manual's table of what works under `jit`, `vmap` and `grad` is true."""

import re

import jax
import numpy as np
import pytest

import jaxuq as uq
from tests.helpers import ROOT, check_export, close

pytestmark = pytest.mark.slow

PAGE = (ROOT / "docs" / "jax.md").read_text()
ROWS = re.findall(r"^\| `(.+)` \| (yes|driver) \| (yes|sampled|refused) \|$", PAGE, re.M)


@pytest.fixture(scope="module")
def scope():
    exec(re.search(r"```python\n(.*?)```", PAGE, re.S)[1], names := {})
    return names


def test_no_row_is_passed_over():
    assert len(ROWS) == PAGE.count("\n| `") > 0


@pytest.mark.parametrize(("call", "traced", "derivative"), ROWS)
def test_row(scope, call, traced, derivative):
    function = eval(f"lambda m: {call}", scope)
    if derivative == "refused":
        with pytest.raises(uq.JaxUQError):
            jax.grad(function)(2.0)
    else:
        step, tolerance = (1e-4, 1e-4) if derivative == "yes" else (0.05, 0.15)
        values, slopes = jax.jit(jax.vmap(jax.value_and_grad(function)))(
            2 + step * np.arange(-1, 2)
        )
        close(slopes[1], (values[2] - values[0]) / (2 * step), tolerance)
    if traced == "yes":
        check_export(jax.vmap(function), np.array([2.0, 3.0]))
    else:
        with pytest.raises(uq.JaxUQError):
            jax.jit(function)(2.0)

"""Checks that many tests make."""

import contextlib
import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.monitoring
import numpy as np

ROOT = Path(__file__).parent.parent
_compilations = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, _, **details: (
        event.endswith("backend_compile_duration") and _compilations.append(details.get("fun_name"))
    )
)


@contextlib.contextmanager
def compilations():
    """Yields a list that holds, after the block, the name of each kernel compiled in it."""
    start, names = len(_compilations), []
    yield names
    names += _compilations[start:]


def close(actual, desired, rtol=1e-10, atol=0.0):
    np.testing.assert_allclose(actual, desired, rtol=rtol, atol=atol)


def finite_differences(function, x, step=1e-6):
    """The Jacobian `(*out, *x.shape)` by central differences."""
    x = np.asarray(x, dtype=float)
    columns = []
    for move in np.diag(step * np.maximum(np.abs(x).ravel(), 0.1)):
        up, down = (np.asarray(function(x + s * move.reshape(x.shape))) for s in (1, -1))
        columns.append((up - down) / (2 * move.sum()))
    return np.stack(columns, axis=-1).reshape(*columns[0].shape, *x.shape)


def check_gradient(function, x, rtol=1e-5, atol=1e-8, step=1e-6):
    """Reverse-mode derivatives agree with finite differences."""
    x = np.asarray(x, dtype=float)
    expected = finite_differences(jax.jit(function), x, step)
    close(jax.jit(jax.jacrev(function))(x), expected, rtol, atol)


def check_export(function, *args):
    """The function lowers for CUDA, which rules out host callbacks."""
    assert jax.export.export(jax.jit(function), platforms=["cuda"])(*args).platforms == ("cuda",)


def check_transforms(function, x, **tolerances):
    """A function of one array works under jit, vmap and grad, and exports for CUDA."""
    x = np.asarray(x, dtype=float)
    close(jax.jit(function)(x), function(x), 1e-9, 1e-12)
    batch = jax.jit(jax.vmap(function))(np.stack([x, 1.01 * x]))
    close(batch[1], jax.jit(function)(1.01 * x), 1e-8, 1e-11)
    check_gradient(function, x, **tolerances)
    check_export(function, x)


def peak_memory():
    """The most bytes that this process has held. `getrusage` would count its parent's too."""
    return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])


def run_python(code, **environment):
    """The output of `code` in a fresh process."""
    environment = os.environ | {"PYTHONPATH": str(ROOT)} | environment
    done = subprocess.run(
        [sys.executable, "-c", code], env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout

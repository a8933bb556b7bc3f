"""Several devices, and several processes, give the numbers of one device."""

import json
import os
import socket
import subprocess
import sys

import pytest

from tests.helpers import ROOT, close

pytestmark = pytest.mark.slow

SCRIPT = """
import json, sys, jax
if len(sys.argv) > 1:
    jax.distributed.initialize(
        sys.argv[1], 2, int(sys.argv[2]), coordinator_bind_address=sys.argv[1],
        cluster_detection_method="deactivate",
    )
import jax.numpy as jnp, numpy as np, jaxuq as uq

def model(x):
    return jnp.sin(x[0]) * x[1] + x[1]

def laws(std):
    return uq.Inputs([uq.Normal(0, std), uq.Uniform(1, 2)])

def std(s):
    return uq.propagate(model, laws(s), uq.MonteCarlo(3001), key=3).std

x = laws(1.0).sample(1003, key=0)
y = uq.evaluate(model, x)
subset = uq.failure_probability(lambda x: 3.95 - model(x), laws(1.0), uq.SubsetSimulation(1000))
pce = uq.PCE.fit(x, y, laws(1.0), degree=3)
numbers = [y, uq.evaluate(pce, x), *jax.value_and_grad(std)(1.0), subset.pf]
program = jax.jit(lambda x: uq.evaluate(model, x)).lower(x).compile().as_text()
with jax.default_device(jax.local_devices()[0]):
    assert "all-gather" not in jax.jit(lambda x: uq.evaluate(model, x)).lower(x).compile().as_text()
weights = jax.device_put(np.array([1.0, 0.0]), jax.local_devices()[0])
assert (uq.evaluate(lambda x: x @ weights, x) == x[:, 0]).all()
try:
    jax.grad(lambda s: uq.propagate(lambda x: x[0] > 1, laws(s), uq.MonteCarlo(64)).mean)(1.0)
except uq.JaxUQError:
    share = -(-1003 // jax.device_count())
    split = f"f64[{share}]" in program and "all-gather" in program
    print(json.dumps([jax.device_count(), split, [np.asarray(a).tolist() for a in numbers]]))
"""


def launch(devices, *arguments):
    flags = f"{os.environ['XLA_FLAGS']} --xla_force_host_platform_device_count={devices}"
    environment = os.environ | {"PYTHONPATH": str(ROOT), "XLA_FLAGS": flags}
    environment = {k: v for k, v in environment.items() if not k.lower().endswith("_proxy")}
    command = [sys.executable, "-c", SCRIPT, *arguments]
    return subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True)


def results(*processes):
    try:
        return [json.loads(p.communicate(timeout=600)[0].splitlines()[-1]) for p in processes]
    finally:
        for process in processes:
            process.kill()
            process.communicate()


def test_four_devices_and_two_processes_match_one_device():
    one, four = results(launch(1), launch(4))
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"
    others = [four, *results(launch(1, address, "0"), launch(1, address, "1"))]
    assert [found[:2] for found in (one, *others)] == [[1, False], [4, True], [2, True], [2, True]]
    for found in others:
        for actual, expected in zip(found[2], one[2], strict=True):
            close(actual, expected, 1e-12, 1e-14)

"""What ten times the points, outputs or runs cost. Each size runs in a process of its own."""

import json

from tests.benchmarks.harness import Row, workload
from tests.helpers import run_python

SCRIPT = """
import json
import jax, numpy as np
import jaxuq as uq
from tests.benchmarks.harness import timed
from tests.benchmarks.pce import borehole_runs as runs
from tests.helpers import peak_memory

n, problem = {n}, uq.problems.borehole()
inputs, model, (x, y) = problem.inputs, problem.model, runs(200)
{setup}
print(json.dumps([timed(lambda: {call}, 2).later, peak_memory() / 2**20]))
"""

POINTS = "points = np.random.default_rng(0).uniform(x.min(0), x.max(0), (n, 8))"
OUTPUTS = "ys = y[:, None] ** np.linspace(0.5, 1.5, n)"

# What grows, its smaller size, the power of it that the method needs, the setup and the call.
CASES = [
    ("PCE, points", 10**6, 1, f"{POINTS}; pce = uq.PCE.fit(x, y, inputs, degree=4)", "pce(points)"),
    (
        "Kriging's sd, points",
        10**5,
        1,
        f"{POINTS}; gp = uq.Kriging.fit(x, y)",
        "gp.predict(points)",
    ),
    (
        "Monte Carlo Pf, points",
        2 * 10**6,
        1,
        "g = lambda x: 150 - model(x)",
        "uq.failure_probability(g, inputs, uq.MonteCarlo(n))",
    ),
    ("Sobol' indices, points", 10**4, 1, "", "uq.sensitivity(model, inputs, uq.Sobol(n))"),
    ("PCE fit, outputs", 10, 1, OUTPUTS, "uq.PCE.fit(x, ys, inputs, degree=4)"),
    ("Kriging fit, outputs", 2, 1, OUTPUTS, "uq.Kriging.fit(x, ys)"),
    ("PCE fit, runs", 2000, 1, "x, y = runs(n)", "uq.PCE.fit(x, y, inputs, degree=4)"),
    ("Kriging fit, runs", 300, 3, "x, y = runs(n)", "uq.Kriging.fit(x, y)"),
]


@workload
def scaling():
    for name, n, power, setup, call in CASES:
        (short, low), (long, high) = (
            json.loads(run_python(SCRIPT.format(n=size, setup=setup, call=call)))
            for size in (n, 10 * n)
        )
        what = f"{name}: {n:,} to {10 * n:,}, {low:.0f} to {high:.0f} MB (times as long)"
        yield Row(what, long / short, "The method needs", 10**power)

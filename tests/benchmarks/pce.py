"""Sparse PCE beside OpenTURNS."""

import subprocess
import sys

import numpy as np

import jaxuq as uq
from tests.benchmarks.harness import Row, timed, workload


def borehole_runs(n, key=0, method="lhs"):
    problem = uq.problems.borehole()
    x = problem.inputs.sample(n, method=method, key=key)
    return np.array(x), np.array(uq.evaluate(problem.model, x))


def error(prediction, y):
    return np.mean((np.ravel(prediction) - y) ** 2) / y.var()


@workload
def pce():
    import openturns as ot

    inputs = uq.problems.borehole().inputs
    (x, y), (points, truth) = borehole_runs(300), borehole_runs(100_000, 1, "random")

    def fit_peer():
        distribution = ot.JointDistribution(
            [ot.Uniform(*map(float, m.support)) for m in inputs.marginals]
        )
        basis = ot.OrthogonalProductPolynomialFactory([ot.LegendreFactory()] * 8)
        lars = ot.LeastSquaresMetaModelSelectionFactory(ot.LARS(), ot.CorrectedLeaveOneOut())
        strategies = ot.FixedStrategy(basis, 3003), ot.LeastSquaresStrategy(lars)
        algorithm = ot.FunctionalChaosAlgorithm(x, y[:, None], distribution, *strategies)
        algorithm.run()
        return algorithm.getResult().getMetaModel()

    ours, peer = timed(lambda: uq.PCE.fit(x, y, inputs, degree=6), 15), timed(fit_peer, 3)
    name = "PCE fit, 300 runs, 3,003 candidates"
    yield Row(f"{name} (s)", ours.later, "OpenTURNS", peer.later, 40)
    yield Row("The same, first call (s)", ours.first, "OpenTURNS", peer.first, 2)

    sample = ot.Sample(points)
    ours, peer = timed(lambda: ours.result(points), 30), timed(lambda: peer.result(sample), 3)
    errors = error(ours.result, truth), error(peer.result, truth)
    yield Row("Its validation error", errors[0], "OpenTURNS", errors[1], 1)
    yield Row("That PCE at 100,000 points (s)", ours.later, "OpenTURNS", peer.later, 80)
    yield Row("The same, first call (s)", ours.first, "OpenTURNS", peer.first)


SCRIPT = """
import jaxuq as uq
problem = uq.problems.ishigami()
x = problem.inputs.sample(150, method="lhs", key=0)
print(uq.PCE.fit(x, uq.evaluate(problem.model, x), problem.inputs).sobol_indices())
"""


@workload
def script():
    def run(code):
        return timed(
            lambda: subprocess.run([sys.executable, "-c", code], check=True, capture_output=True), 5
        )

    name = "Whole script: import, 150 Ishigami runs, fit, indices (s)"
    yield Row(name, run(SCRIPT).later, "`import jax`", run("import jax").later, 1 / 6)

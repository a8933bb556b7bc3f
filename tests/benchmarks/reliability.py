"""Failure probabilities of the 23-bar truss beside OpenTURNS, and a whole active-learning run."""

import subprocess
import sys

import jax
import numpy as np
from scipy import special

import jaxuq as uq
from tests.benchmarks.harness import Row, timed, workload
from tests.reliability.cases import truss_deflection

INPUTS = uq.problems.truss23().inputs
FORMULA = (
    "(36*(P1+P6) + 100*(P2+P5) + 140*(P3+P4))/(E1*A1)"
    " + sqrt(2)*(2*(P1+P6) + 6*(P2+P5) + 10*(P3+P4))/(E2*A2)"
)


def ours(threshold, method):
    return uq.failure_probability(lambda x: threshold - truss_deflection(x), INPUTS, method)


def peer_event(threshold):
    import openturns as ot

    kinds = [ot.LogNormalMuSigma] * 4 + [ot.GumbelMuSigma] * 6
    moments = zip(kinds, INPUTS.mean.tolist(), INPUTS.std.tolist(), strict=True)
    distribution = ot.JointDistribution(
        [kind(mean, std).getDistribution() for kind, mean, std in moments]
    )
    model = ot.SymbolicFunction(list(INPUTS.names), [FORMULA])
    output = ot.CompositeRandomVector(model, ot.RandomVector(distribution))
    return ot.ThresholdEvent(output, ot.Greater(), threshold)


def peer_sampling(algorithm, block, n):
    algorithm.setBlockSize(block)
    algorithm.setMaximumOuterSampling(n // block)
    algorithm.run()
    return algorithm.getResult().getProbabilityEstimate()


@workload
def monte_carlo():
    import openturns as ot

    n, block, event = 5_000_000, 10_000, peer_event(0.11)
    logs = np.array(
        [[distribution.log_mean, distribution.log_std] for distribution in INPUTS.marginals[:4]]
    ).T[..., None]
    load = INPUTS["P1"]

    def by_numpy():
        rng, failed = np.random.default_rng(0), 0
        for _ in range(n // block):
            stiffness = np.exp(logs[0] + logs[1] * rng.standard_normal((4, block)))
            loads = load.location - load.scale * np.log(rng.standard_exponential((6, block)))
            failed += np.count_nonzero(truss_deflection([*stiffness, *loads]) >= 0.11)
        return failed / n

    own, plain = timed(lambda: ours(0.11, uq.MonteCarlo(n)).pf, 5), timed(by_numpy, 5)
    algorithm = ot.ProbabilitySimulationAlgorithm(event, ot.MonteCarloExperiment())
    algorithm.setMaximumCoefficientOfVariation(0.0)
    peer = timed(lambda: peer_sampling(algorithm, block, n), 1)
    np.testing.assert_allclose([own.result, plain.result, peer.result], 8.808e-3, 0.02)
    yield Row("Monte Carlo Pf, 5,000,000 points (s)", own.later, "OpenTURNS", peer.later, 4)
    yield Row("The same (s)", own.later, "NumPy in blocks", plain.later)
    yield Row("The same, first call (s)", own.first, "OpenTURNS", peer.first)


@workload
def subset():
    import openturns as ot

    own = timed(lambda: ours(0.14, uq.SubsetSimulation(100_000)).pf)
    peer = timed(
        lambda: peer_sampling(ot.SubsetSampling(peer_event(0.14), 2.0, 0.1), 1000, 10**5), 3
    )
    np.testing.assert_allclose([own.result, peer.result], 3.334e-5, 0.2)
    yield Row("Subset simulation, 100,000 a level (s)", own.later, "OpenTURNS", peer.later, 4)
    yield Row("The same, first call (s)", own.first, "OpenTURNS", peer.first)


@workload
def form():
    import openturns as ot

    thresholds = np.linspace(0.09, 0.15, 1000)

    def by_peer():
        solver = ot.AbdoRackwitz()
        solver.setStartingPoint(INPUTS.mean.tolist())
        indices = []
        for event in events:
            algorithm = ot.FORM(solver, event)
            algorithm.run()
            indices.append(algorithm.getResult().getEventProbability())
        return -special.ndtri(indices)

    events = [peer_event(t) for t in thresholds]
    peer = timed(by_peer, 1)
    for name, method in (
        ("its default 9 starts", uq.FORM()),
        ("1 start, as the peer", uq.FORM(n_starts=1)),
    ):
        batched = jax.jit(jax.vmap(lambda t, method=method: ours(t, method).beta))
        own = timed(lambda batched=batched: batched(thresholds))
        np.testing.assert_allclose(own.result, peer.result, atol=1e-3)
        yield Row(f"FORM at 1,000 thresholds, {name} (s)", own.later, "OpenTURNS", peer.later, 100)
    yield Row("The same, first call (s)", own.first, "OpenTURNS", peer.first)


SCRIPT = """
import jaxuq as uq
problem = uq.problems.four_branch()
assert uq.failure_probability(uq.BlackBox(problem.model), problem.inputs).converged
"""


@workload
def active_learning():
    seconds = timed(lambda: subprocess.run([sys.executable, "-c", SCRIPT], check=True), 2).later
    yield Row("Whole script: active learning of four branches (s)", seconds, "The limit", 30, 1)

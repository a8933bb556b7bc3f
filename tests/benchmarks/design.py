"""Reliability-based design beside a double loop of OpenTURNS's FORM and SciPy's SLSQP."""

import jax.numpy as jnp
import numpy as np
from scipy import optimize

import jaxuq as uq
from jaxuq.problems._trusses import Truss
from tests.benchmarks.harness import Row, timed, workload


def double_loop(problem, limit_states, start):
    """The cost and the calls. `limit_states(design)` gives an OpenTURNS function for each."""
    import openturns as ot

    inputs, calls = problem.inputs, []
    kinds = {
        uq.Normal: ot.Normal,
        uq.LogNormal: lambda m, s: ot.LogNormalMuSigma(m, s).getDistribution(),
    }
    distribution = ot.JointDistribution(
        [kinds[type(m)](float(m.mean), float(m.std)) for m in inputs.marginals]
    )

    def margins(design):
        indices = []
        for g in limit_states(design):
            event = ot.ThresholdEvent(
                ot.CompositeRandomVector(g, ot.RandomVector(distribution)), ot.Less(), 0
            )
            solver = ot.AbdoRackwitz()
            solver.setStartingPoint(distribution.getMean())
            solver.setCheckStatus(False)
            algorithm = ot.FORM(solver, event)
            algorithm.run()
            indices.append(algorithm.getResult().getGeneralisedReliabilityIndex())
            calls.append(g.getEvaluationCallsNumber())
        return np.array(indices) - problem.beta

    result = optimize.minimize(
        np.prod,
        start,
        method="SLSQP",
        bounds=list(problem.bounds.values()),
        constraints={"type": "ineq", "fun": margins},
        options={"eps": 1e-4},
    )
    return result.fun, sum(calls)


@workload
def rbdo():
    import openturns as ot

    ot.Log.Show(ot.Log.NONE)
    problem, start = uq.problems.cantilever(), np.array([3.0, 3.5])

    def by_python(design):
        (w, t), margins = design, []
        margins.append(lambda x: [x[0] - 600 * x[3] / (w * t**2) - 600 * x[2] / (w**2 * t)])
        margins.append(
            lambda x: [2.2535 - 4e6 / (x[1] * w * t) * np.hypot(x[3] / t**2, x[2] / w**2)]
        )
        return [ot.PythonFunction(4, 1, margin) for margin in margins]

    def run():
        best = uq.rbdo(
            problem.cost, problem.g, problem.inputs, problem.bounds, starts=start, check=False
        )
        return best.cost, best.n_evaluations + best.n_gradients

    own, peer = timed(run), timed(lambda: double_loop(problem, by_python, start), 3)
    np.testing.assert_allclose([own.result[0], peer.result[0]], 9.520251, 1e-3)
    name = "OpenTURNS and SLSQP"
    yield Row(
        "RBDO of the cantilever, calls and gradients", own.result[1], name, peer.result[1], 10
    )
    yield Row("The same (s)", own.later, name, peer.later, 10)
    yield Row("The same, first call (s)", own.first, name, peer.first)


@workload
def large_truss():
    """A braced cantilever of 40 bays, with an area for each of its 200 bars."""
    nodes = np.array([(bay, level) for bay in range(41) for level in (0, 1)], float) * [0.5, 2]
    bars = np.array(
        [
            (2 * i + a, 2 * i + b)
            for i in range(40)
            for a, b in ((0, 2), (1, 3), (0, 3), (1, 2), (2, 3))
        ]
    )
    truss = Truss(nodes, bars, np.repeat(np.arange(82)[:, None] > 1, 2, axis=1))
    marginals = {"E": uq.LogNormal(mean=2.1e11, cv=0.05), "tip": uq.Gumbel(mean=2e4, std=4e3)}
    inputs = uq.Inputs(marginals | {"deck": uq.Gumbel(mean=1e3, std=300)})

    def g(areas, x):
        loads = jnp.zeros((82, 2)).at[::2, 1].set(-x[2]).at[80, 1].add(-x[1])
        return 0.08 + truss.displacements(areas, loads)[80, 1] / x[0]

    def run(method):
        weight = lambda areas: 7850 * areas @ truss.lengths  # noqa: E731
        best = uq.rbdo(weight, g, inputs, [(1e-4, 2e-2)] * 200, method, n_starts=1, check=False)
        assert best.converged
        return best.cost

    descent, loop = timed(lambda: run(uq.StochasticGradient()), 0), timed(lambda: run(uq.PMA()), 0)
    yield Row(
        "Truss of 200 areas by `StochasticGradient`, first call (s)",
        descent.first,
        "`PMA`",
        loop.first,
    )
    yield Row("Its weight (kg)", float(descent.result), "`PMA`", float(loop.result))

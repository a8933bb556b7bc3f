"""Sobol' indices with intervals, from runs already made."""

import importlib.util

import numpy as np

import jaxuq as uq
from tests.benchmarks.harness import Row, timed, workload

N, D, M = 4096, 20, 100


@workload
def sobol_indices():
    from SALib.analyze import sobol
    from scipy import stats

    inputs, weights = uq.Inputs([uq.Uniform(0, 1)] * D), np.random.default_rng(0).random((D, M))
    x = np.asarray(uq.Sobol(N).sample(inputs, key=0))
    y = np.sin(x @ weights / 2)
    problem = {"num_vars": D, "names": list(inputs.names), "bounds": [[0, 1]] * D}

    def salib():
        return [sobol.analyze(problem, column, calc_second_order=False, seed=0) for column in y.T]

    def scipy():
        rows = y.reshape(N, D + 2, M).transpose(1, 2, 0)
        found = stats.sobol_indices(func={"f_A": rows[0], "f_B": rows[-1], "f_AB": rows[1:-1]}, n=N)
        return found.bootstrap(n_resamples=100).first_order.confidence_interval.low

    ours, peer = timed(lambda: uq.Sobol().analyze(x, y, inputs)), timed(salib, 0)
    np.testing.assert_allclose(ours.result.total_order, [own["ST"] for own in peer.result], 1e-8)
    name = "Sobol' indices with 100 resamples: 20 inputs, 100 outputs, 4,096 base points (s)"
    yield Row(name, ours.later, "SALib", peer.later, 30)
    yield Row("The same, first call (s)", ours.first, "SALib", peer.first)
    yield Row("The same (s)", ours.later, "SciPy", timed(scipy, 0).later)
    if importlib.util.find_spec("jaxgsa"):  # It needs Python 3.12.
        import jaxgsa

        marginals = jaxgsa.Problem.from_dict(dict.fromkeys(inputs.names, (0.0, 1.0)))
        design = jaxgsa.sobol.sample(
            marginals, base_n=N, calc_second_order=False, seed=0, verbose=False
        )
        own, options = np.sin(design.samples @ weights / 2), {"n_bootstrap": 100, "key": 0}
        peer = timed(lambda: jaxgsa.sobol.analyze(design, own, verbose=False, **options).ST, 1)
        yield Row("The same (s)", ours.later, "jaxgsa", peer.later)

"""Validation errors from a fixed budget of runs: medians over Latin hypercubes."""

import math
import warnings

import jax.numpy as jnp
import numpy as np

import jaxuq as uq
from tests.benchmarks.harness import Row, workload

MOST_CANDIDATES = 5200


def hundred_inputs(x):
    """UQLab's example of high dimension, as in Lüthen, Marelli & Sudret (2021)."""
    k = jnp.arange(1, 101)
    smooth = k @ (x**3 - 5 * x + jnp.log(x**2 + x**4) / 3) / 100
    return 3 + smooth + x[0] * x[1] ** 2 + x[1] * x[3] - x[2] * x[4] + x[50] + x[49] * x[53] ** 2


def cases(n_designs):
    """The name, the inputs, the runs of each design, and the runs to validate on."""
    wide = uq.Inputs([uq.Uniform(1, 3 if i == 19 else 2) for i in range(100)])
    for name, problem, budgets in (
        ("Ishigami", uq.problems.ishigami(), (50, 150)),
        ("Borehole", uq.problems.borehole(), (40, 200)),
        ("Truss", uq.problems.truss23(), (40, 200)),
        ("Frame", uq.problems.frame(), (100, 300)),
        ("Strip foundation", uq.problems.strip_foundation(), (25, 100)),
        ("100 inputs", uq.problems.Problem("", "", hundred_inputs, wide), (150, 300)),
    ):

        def runs(n, method, key, problem=problem):
            x = problem.inputs.sample(n, method=method, key=key)
            return np.array(x), np.array(uq.evaluate(problem.model, x))

        for n in budgets:
            designs = [runs(n, "lhs", key) for key in range(n_designs)]
            yield f"{name}, {n} runs", problem.inputs, designs, runs(5000, "random", 99)


def median_error(family, inputs, designs, fresh):
    with warnings.catch_warnings(action="ignore", category=uq.JaxUQWarning):
        return np.median([family.fit(x, y, inputs).validation_error(*fresh) for x, y in designs])


def peer_error(inputs, designs, fresh):
    """OpenTURNS's LARS on the native polynomials, at the total degree that validates best."""
    import openturns as ot

    def converted(marginal):
        if isinstance(marginal, uq.Uniform):
            return ot.Uniform(*map(float, marginal.support))
        if isinstance(marginal, uq.LogNormal):
            return ot.LogNormal(float(marginal.log_mean), float(marginal.log_std))
        kind = ot.Gumbel if isinstance(marginal, uq.Gumbel) else ot.Normal
        parameters = (
            (marginal.scale, marginal.location)
            if kind is ot.Gumbel
            else (marginal.location, marginal.scale)
        )
        return kind(*map(float, parameters))

    ot.Log.Show(ot.Log.NONE)
    random = [
        i for i, marginal in enumerate(inputs.marginals) if not isinstance(marginal, uq.Constant)
    ]
    marginals = [ot.Normal() if inputs.copula else converted(inputs[i]) for i in random]
    basis = ot.OrthogonalProductPolynomialFactory(
        [ot.StandardDistributionPolynomialFactory(marginal) for marginal in marginals]
    )

    def points(x):
        return np.array(inputs.to_normal(x) if inputs.copula else x)[:, random]

    def error(x, y, size):
        lars = ot.LeastSquaresMetaModelSelectionFactory(ot.LARS(), ot.CorrectedLeaveOneOut())
        strategies = ot.FixedStrategy(basis, size), ot.LeastSquaresStrategy(lars)
        fit = ot.FunctionalChaosAlgorithm(
            points(x), y[:, None], ot.JointDistribution(marginals), *strategies
        )
        try:
            fit.run()
        except (RuntimeError, TypeError):
            return np.inf
        predicted = np.ravel(fit.getResult().getMetaModel()(points(fresh[0])))
        return np.mean((predicted - fresh[1]) ** 2) / fresh[1].var()

    medians = []
    for degree in range(1, 25):
        if (size := math.comb(len(marginals) + degree, degree)) > MOST_CANDIDATES:
            break
        medians.append(np.median([error(x, y, size) for x, y in designs]))
        if len(medians) - np.argmin(medians) > 3:
            break
    return min(medians)


@workload
def pce_accuracy():
    pairs = []
    for name, *case in cases(10):
        pairs.append((median_error(uq.PCE, *case), peer_error(*case)))
        yield Row(f"Default PCE: {name}", pairs[-1][0], "OpenTURNS", pairs[-1][1], 1 / 1.2)
    ours, theirs = np.exp(np.log(pairs).mean(axis=0))
    yield Row("Their geometric mean", ours, "OpenTURNS", theirs, 3)


@workload
def surrogate_accuracy():
    families = uq.Kriging, uq.PCKriging, uq.LowRank, uq.ResponseSurface, uq.SVR, uq.NeuralNetwork
    for name, *case in cases(3):
        pce = median_error(uq.PCE, *case)
        for family in families:
            yield Row(f"{family.__name__}: {name}", median_error(family, *case), "PCE", pce)

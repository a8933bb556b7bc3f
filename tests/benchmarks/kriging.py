"""Kriging beside libKriging, scikit-learn and OpenTURNS."""

import warnings

import numpy as np

import jaxuq as uq
from tests.benchmarks.harness import Row, timed, workload
from tests.benchmarks.pce import borehole_runs, error


def unit_runs(n, key=0, method="lhs"):
    """Borehole runs in the unit cube, since the peers need scaled inputs."""
    x, y = borehole_runs(n, key, method)
    low, high = np.array(
        [marginal.support for marginal in uq.problems.borehole().inputs.marginals]
    ).T
    return (x - low) / (high - low), y


def fit_libkriging(x, y):
    import pylibkriging

    return pylibkriging.Kriging(y, np.asfortranarray(x), "matern5_2")


def fit_scikit_learn(x, y):
    from sklearn.gaussian_process import GaussianProcessRegressor, kernels

    kernel = 1.0 * kernels.Matern(np.ones(x.shape[1]), nu=2.5)
    with warnings.catch_warnings(action="ignore"):
        return GaussianProcessRegressor(kernel, normalize_y=True).fit(x, y)


@workload
def kriging_fit():
    (x, y), (points, truth) = unit_runs(1000), unit_runs(10_000, 1, "random")
    for name, fit, product, target, repeats in (
        ("scikit-learn", fit_scikit_learn, False, 10, 0),
        ("libKriging", fit_libkriging, True, 1.5, 2),
    ):
        kernel = uq.Matern(product=product)
        ours = timed(lambda kernel=kernel: uq.Kriging.fit(x, y, kernel=kernel), 3)
        peer = timed(lambda fit=fit: fit(x, y), repeats)
        form = "product" if product else "radial"
        yield Row(f"Kriging fit, 1,000 runs, {form} (s)", ours.later, name, peer.later, target)
        yield Row("The same, first call (s)", ours.first, name, peer.first)
        theirs = (
            peer.result.predict(points, False, False, False)[0]
            if product
            else peer.result.predict(points)
        )
        errors = error(ours.result(points), truth), error(theirs, truth)
        yield Row("Its validation error", errors[0], name, errors[1], 0.8)


@workload
def kriging_predict():
    import openturns as ot

    (x, y), points = unit_runs(200), unit_runs(100_000, 1, "random")[0]
    gp, lib, learn = uq.Kriging.fit(x, y), fit_libkriging(x, y), fit_scikit_learn(x, y)
    covariance = ot.MaternModel(np.minimum(gp.length_scales, 10), 2.5)
    fitter = ot.GaussianProcessFitter(x, y[:, None], covariance, ot.ConstantBasisFactory(8).build())
    fitter.setOptimizeParameters(False)
    fitter.run()
    regression = ot.GaussianProcessRegression(fitter.getResult())
    regression.run()
    turns, sample = (
        ot.GaussianProcessConditionalCovariance(regression.getResult()),
        ot.Sample(points),
    )
    peers = {  # libKriging cannot allocate so many points at once.
        "libKriging": lambda: [lib.predict(p, True, False, False) for p in np.split(points, 100)],
        "scikit-learn": lambda: learn.predict(points, return_std=True),
        "OpenTURNS": lambda: (
            turns.getConditionalMean(sample),
            turns.getConditionalMarginalVariance(sample),
        ),
    }
    ours = timed(lambda: gp.predict(points))
    seconds = {name: timed(call, 1).later for name, call in peers.items()}
    fastest = min(seconds, key=seconds.get)
    name = "Kriging mean and sd at 100,000 points, 200 runs (s)"
    yield Row(name, ours.later, f"{fastest}, the fastest of three", seconds[fastest], 10)
    yield Row("The same, first call (s)", ours.first, fastest, seconds[fastest])

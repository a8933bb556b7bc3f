import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from SALib.analyze import delta, dgsm, morris, sobol
from SALib.sample import finite_diff
from SALib.sample import morris as morris_design
from SALib.sample import sobol as sobol_design
from scipy import integrate, stats

import jaxuq as uq
from tests.helpers import check_export, check_gradient, close

ISHIGAMI = uq.problems.ishigami()
FIRST, TOTAL = np.array([0.31391, 0.44241, 0]), np.array([0.55759, 0.44241, 0.24368])
PEER = {"num_vars": 3, "names": list("abc"), "bounds": [[-np.pi, np.pi]] * 3}
SQUARE = uq.Inputs([uq.Uniform(0, 1)] * 2)

A = np.array([0, 1, 4.5, 9])
PARTS = 1 / (3 * (1 + A) ** 2)
G_FIRST = PARTS / (np.prod(1 + PARTS) - 1)
G_TOTAL = G_FIRST * np.prod(1 + PARTS) / (1 + PARTS)

SIGMA = np.array([[1, 0.5, 0], [0.5, 1, -0.3], [0, -0.3, 1]])
W = np.array([1.0, 2.0, -1.5])
GAUSSIAN = uq.Inputs([uq.Normal(0, 1)] * 3, copula=uq.GaussianCopula(SIGMA))
VARIANCE = W @ SIGMA @ W


def g_function(x):
    return jnp.prod((jnp.abs(4 * x - 2) + A) / (1 + A))


def linear(x):
    return x @ W


def closed(*kept):
    """Var E[Y | kept]/Var Y of the linear model."""
    kept = list(kept)
    c = (SIGMA @ W)[kept]
    return c @ np.linalg.solve(SIGMA[np.ix_(kept, kept)], c) / VARIANCE if kept else 0.0


def shapley():
    orders = list(itertools.permutations(range(3)))
    return np.mean(
        [
            [closed(*o[: o.index(i) + 1]) - closed(*o[: o.index(i)]) for i in range(3)]
            for o in orders
        ],
        axis=0,
    )


def normal_delta(share):
    y, (z, weights) = np.linspace(-9, 9, 3001)[:, None], np.polynomial.hermite_e.hermegauss(60)
    gaps = np.abs(stats.norm.pdf(y) - stats.norm.pdf(y, share**0.5 * z, (1 - share) ** 0.5))
    return integrate.trapezoid(gaps, y, axis=0) @ weights / weights.sum() / 2


def ishigami_delta(i):
    """By histograms of a fine grid over the other two inputs, at each of 60 values of this one."""
    fine, coarse = (np.pi * ((np.arange(n) + 0.5) * 2 / n - 1) for n in (601, 60))
    a, b, c = np.ix_(*[coarse if k == i else fine + 1e-3 * k for k in range(3)])
    y = np.moveaxis(np.sin(a) * (1 + 0.1 * c**4) + 7 * np.sin(b) ** 2, i, 0).reshape(60, -1)
    shares = np.array([np.histogram(row, 300, (-11, 18))[0] for row in y]) / y.shape[1]
    return np.abs(shares - shares.mean(axis=0)).sum() / 120


FULL = np.array([closed(i) for i in range(3)])
PEARSON = SIGMA @ W / VARIANCE**0.5
NU = np.array([0.5 * (1 + 0.2 * np.pi**4 / 5 + 0.01 * np.pi**8 / 9), 24.5, 0.08 * np.pi**6 / 7])
PAIR = np.zeros((3, 3))
PAIR[0, 2] = PAIR[2, 0] = 0.24368
CASES = {
    "sobol": (
        ISHIGAMI.model,
        ISHIGAMI.inputs,
        uq.Sobol(1024, second_order=True),
        {"first_order": FIRST, "total_order": TOTAL, "second_order": PAIR},
    ),
    "g": (
        g_function,
        uq.Inputs([uq.Uniform(0, 1)] * 4),
        uq.Sobol(1024),
        {"first_order": G_FIRST, "total_order": G_TOTAL},
    ),
    "kucherenko": (
        linear,
        GAUSSIAN,
        uq.Kucherenko(1024),
        {"first_order": FULL, "total_order": [1 - closed(*{0, 1, 2} - {i}) for i in range(3)]},
    ),
    "shapley": (linear, GAUSSIAN, uq.Shapley(4096), {"shapley": shapley()}),
    "shapley alone": (
        ISHIGAMI.model,
        ISHIGAMI.inputs,
        uq.Shapley(4096),
        {"shapley": (FIRST + TOTAL) / 2},
    ),
    "ancova": (
        linear,
        GAUSSIAN,
        uq.ANCOVA(16),
        {"first_order": W * (SIGMA @ W) / VARIANCE, "uncorrelated": W**2 / VARIANCE},
    ),
    "dgsm": (
        ISHIGAMI.model,
        ISHIGAMI.inputs,
        uq.DGSM(1024),
        {"nu": NU, "bound": 4 * NU / 13.84459},
    ),
    "morris": (
        lambda x: x[0] * x[1],
        SQUARE,
        uq.Morris(200),
        {"mu_star": [0.5, 0.5], "sigma": [np.std([0, 1, 2, 3]) / 3] * 2},
    ),
    "correlation": (
        linear,
        GAUSSIAN,
        uq.Correlation(500),
        {
            "pearson": PEARSON,
            "spearman": 6 / np.pi * np.arcsin(PEARSON / 2),
            "src": W / VARIANCE**0.5,
        },
    ),
    "given data": (ISHIGAMI.model, ISHIGAMI.inputs, uq.GivenData(2000), {"first_order": FIRST}),
    "given dependent data": (linear, GAUSSIAN, uq.GivenData(2000), {"first_order": FULL}),
    "borgonovo": (linear, GAUSSIAN, uq.Borgonovo(4000), {"delta": list(map(normal_delta, FULL))}),
}


@pytest.mark.parametrize("case", CASES)
def test_closed_forms_and_coverage(case):
    model, inputs, method, expected = CASES[case]
    results = [
        uq.sensitivity(model, inputs, method, key=key)
        for key in range(20 if case == "ancova" else 60)
    ]
    for name, truth in expected.items():
        low, high = np.moveaxis([result.intervals[name] for result in results], 1, 0)
        covered = ((low - 1e-5 <= truth) & (truth <= high + 1e-5)).mean()
        print(case, name, f"coverage {covered:.3f}")
        assert covered >= 0.9
        close(np.mean([getattr(result, name) for result in results], axis=0), truth, 0.02, 0.008)
    assert "±" in str(results[0]) and results[0].converged


@pytest.mark.filterwarnings("ignore")
def test_against_salib_and_scipy():
    def run(x):
        return np.asarray(uq.evaluate(ISHIGAMI.model, x))

    x = sobol_design.sample(PEER, 4096, seed=0)
    theirs, ours = (
        sobol.analyze(PEER, run(x), seed=0),
        uq.Sobol(second_order=True).analyze(x, run(x), ISHIGAMI.inputs),
    )
    close(ours.total_order, theirs["ST"])
    close(ours.first_order, theirs["S1"], 0, 1e-5)
    close(ours.second_order[np.triu_indices(3, 1)], theirs["S2"][np.triu_indices(3, 1)], 0, 0.01)
    close(np.ptp(ours.intervals["total_order"], axis=0) / 2, theirs["ST_conf"], 0.35)
    rows = run(x).reshape(-1, 8).T[:, None]
    close(
        ours.first_order,
        stats.sobol_indices(
            func={"f_A": rows[0], "f_B": rows[-1], "f_AB": rows[1:4]}, n=4096
        ).first_order,
        0,
        1e-12,
    )

    x = morris_design.sample(PEER, 40, seed=0)
    theirs, ours = morris.analyze(PEER, x, run(x)), uq.Morris().analyze(x, run(x), ISHIGAMI.inputs)
    for name in ("mu", "mu_star", "sigma"):
        close(getattr(ours, name), theirs[name], 1e-9, 1e-9)

    x = finite_diff.sample(PEER, 4096, delta=1e-6, seed=0)
    ours = uq.sensitivity(ISHIGAMI.model, ISHIGAMI.inputs, uq.DGSM(1024))
    close(ours.bound, dgsm.analyze(PEER, x, run(x))["dgsm"], 0.04)

    x = np.asarray(GAUSSIAN.sample(8000, method="lhs", key=0))
    theirs = delta.analyze(PEER, x, x @ W, num_resamples=3, seed=0)["delta_raw"]
    close(uq.Borgonovo().analyze(x, x @ W).delta, theirs, 0, 0.03)


def test_delta_of_the_ishigami_function():
    truth = np.array([ishigami_delta(i) for i in range(3)])
    results = [
        uq.sensitivity(ISHIGAMI.model, ISHIGAMI.inputs, uq.Borgonovo(), key=k) for k in range(10)
    ]
    low, high = np.moveaxis([result.intervals["delta"] for result in results], 1, 0)
    assert ((low < truth) & (truth < high)).mean() >= 0.9
    close(np.mean([result.delta for result in results], axis=0), truth, 0, 0.015)


def test_partial_correlations_by_regression():
    x = np.asarray(GAUSSIAN.sample(200, key=0))
    y = np.exp(x @ W / 3) + np.random.default_rng(0).normal(0, 0.2, 200)
    result = uq.Correlation().analyze(pd.DataFrame(x, columns=list("abc")), pd.Series(y, name="u"))
    for name, table in (("pcc", np.c_[x, y]), ("prcc", stats.rankdata(np.c_[x, y], axis=0))):
        others = np.c_[np.ones(200), table[:, 1:3]]
        rest = table[:, ::3] - others @ np.linalg.lstsq(others, table[:, ::3])[0]
        close(getattr(result, name)[0], np.corrcoef(rest.T)[0, 1])
    close(result.spearman, stats.spearmanr(x, y).statistic[3, :3])
    assert result.output_names == ("u",)
    with pytest.warns(uq.ConvergenceWarning, match="under 70%"):
        uq.Correlation().analyze(x, x[:, 0] ** 2)
    for column, words in (
        (["x"] * 200, "'d'.* must hold real numbers"),
        ([np.nan] * 200, "'d' has only 0"),
        (x[:, 0] - x[:, 1], "'a', 'b', 'd' are linear"),
    ):
        with pytest.raises(uq.JaxUQError, match=words):
            uq.Correlation().analyze(dict(zip("abc", x.T, strict=True)) | {"d": column}, y)
    with pytest.warns(uq.JaxUQWarning, match="'d' is constant"):
        assert uq.GivenData().analyze({"a": x[:, 0], "d": np.ones(200)}, y).first_order[1] == 0


@pytest.mark.optimised
def test_offsets_small_indices_and_constant_outputs():
    def model(x):
        return jnp.array([1e8 + x[0] + 2 * x[1], x[0] + 0.01 * x[1], x[0], 0.1])

    with pytest.warns(uq.ConvergenceWarning, match="does not vary"):
        result = uq.sensitivity(model, SQUARE, uq.Sobol(256))
    close(result.first_order[::2], [[0.2, 0.8], [1, 0]], 0, 0.01)
    low, high = result.intervals["first_order"][:, 1, 1]
    assert low < 0 < 9.999e-5 < high
    close(result.total_order[1, 1], 9.999e-5, 0.03)
    assert np.isnan(result.total_order[3]).all()


def test_the_analysis_of_runs_made_elsewhere():
    inputs = uq.Inputs({"a": uq.Uniform(0, 1), "c": 3.0, "b": uq.Uniform(0, 1)})
    x = np.array(uq.Sobol(256).sample(inputs, key=0))
    y = x[:, 0] + 2 * x[:, 2]
    direct = uq.sensitivity(uq.BlackBox(lambda x: x[0] + 2 * x[2]), inputs, uq.Sobol(256))
    close(uq.Sobol().analyze(x, y, inputs).total_order, direct.total_order)
    assert direct.n_evaluations == len(x) == 256 * 4 and direct.total_order[1] == 0
    y[41] = np.nan
    with pytest.raises(ValueError, match="run 41 "):
        uq.Sobol().analyze(x, y, inputs)
    dropped = uq.Sobol(on_invalid="drop").analyze(x, y, inputs)
    kept = np.arange(len(x)) // 4 != 10
    assert dropped.n_dropped == 4 and "dropped" in str(dropped)
    close(dropped.first_order, uq.Sobol().analyze(x[kept], y[kept], inputs).first_order, 1e-9)
    x = uq.Morris(10, levels=2).sample(inputs, key=0)
    with pytest.raises(ValueError, match="4 `levels`"):
        uq.Morris().analyze(x, x[:, 0], inputs)
    x = np.asarray(inputs.sample(1000, key=0))
    assert uq.GivenData().analyze(x, np.sin(40 * x[:, 0]), inputs).first_order[0] > 0.99
    for method in (uq.Sobol(), uq.Morris(), uq.Cotter()):
        with pytest.raises(ValueError, match=r"not .*design"):
            method.analyze(inputs.sample(240, key=0), np.arange(240), inputs)


def test_dependent_inputs_get_no_classical_indices_but_groups_do():
    for method in (uq.Sobol(), uq.Morris(), uq.Cotter()):
        with pytest.raises(ValueError, match=r"depend on each other.*Shapley"):
            uq.sensitivity(linear, GAUSSIAN, method)
    inputs = uq.Inputs(
        [uq.Normal(0, 1)] * 3, copula=uq.BlockCopula({(0, 2): uq.GaussianCopula(SIGMA[:2, :2])})
    )
    result = uq.sensitivity(jnp.sum, inputs, uq.Sobol(groups={"pair": ["x1", "x3"], "rest": "x2"}))
    close(result.first_order, [0.75, 0.25], 0, 0.005)
    result = uq.sensitivity(jnp.sum, inputs, uq.Shapley(groups={"one": "x1"}))
    assert result.names == ("one", "others")
    close(result.shapley[0], (2.25 + 0.75) / 8, 0, 0.02)


@pytest.mark.slow
def test_mcmc_samples_the_conditional_distributions_of_a_vine():
    def pair(rho):
        return uq.GaussianCopula([[1, rho], [rho, 1]])

    vine = uq.VineCopula(
        {(0, 1): pair(0.5), (1, 2): pair(-0.3), (0, 2, 1): pair(0.15 / math.sqrt(0.75 * 0.91))}
    )
    result = uq.sensitivity(linear, uq.Inputs(GAUSSIAN.marginals, copula=vine), uq.Kucherenko(4096))
    for name, truth in CASES["kucherenko"][3].items():
        close(getattr(result, name), truth, 0, 0.025)


def test_cotter_and_active_subspaces():
    cube = uq.Inputs([uq.Uniform(-1, 1)] * 3)
    result = uq.sensitivity(lambda x: 2 * x[0] - x[1] * x[2], cube, uq.Cotter())
    close([result.odd, result.even], [[2, 0, 0], [0, -1, -1]])

    inputs = uq.Inputs([uq.Normal(0, 1e3), 1.0, uq.LogNormal(mean=1, std=0.5)])
    box = uq.BlackBox(lambda x: 3e-3 * x[0] + 8 * x[2])
    for model in (box.function, box):
        result = uq.sensitivity(model, inputs, uq.DGSM(1024))
        close(result.eigenvalues, [25, 0, 0], 1e-6, 1e-6)
        close([result.eigenvectors[:, 0], result.activity], [[0.6, 0, 0.8], [0.36, 0, 0.64]], 1e-6)
        assert (result.bound >= np.array([0.355, 0, 0.64])).all()
    assert result.n_evaluations == 3 * 1024
    with pytest.warns(uq.ConvergenceWarning, match="jumps"):
        uq.sensitivity(lambda x: x[0] + 5 * (x[1] > 0.5), SQUARE, uq.DGSM())


@pytest.mark.parametrize(
    ("method", "name"),
    [
        pytest.param(uq.Sobol(256), "total_order", marks=pytest.mark.optimised, id="Sobol"),
        pytest.param(uq.Shapley(256), "shapley", id="Shapley"),
    ],
)
@pytest.mark.slow
def test_indices_have_derivatives(method, name):
    def index(values):
        inputs = uq.Inputs([uq.Normal(1, values[0]), uq.Uniform(0, 1)])
        result = uq.sensitivity(lambda x: x[0] * jnp.exp(values[1] * x[1]), inputs, method)
        return result.measures[name]

    check_gradient(index, [0.3, 0.8])
    check_export(index, np.array([0.3, 0.8]))
    with pytest.raises(TypeError, match="step function"):
        jax.grad(lambda s: uq.sensitivity(lambda x: x[0] > s, SQUARE, method).measures[name][0])(
            0.5
        )

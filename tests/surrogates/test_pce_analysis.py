import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxuq as uq
from tests.helpers import check_export, check_transforms, close

V1, V2 = 0.5 * (1 + np.pi**4 / 50) ** 2, 49 / 8
V13 = 8 * np.pi**8 / 22500
V = V1 + V2 + V13
NORMALS = uq.Inputs(dict.fromkeys("abc", uq.Normal(0, 1)))


def fit(model, inputs, n=60, **options):
    x = np.asarray(inputs.sample(n, method="lhs", key=0))
    return uq.PCE.fit(x, model(*x.T), inputs, **options)


@pytest.fixture(scope="module")
def small():
    inputs = uq.Inputs([uq.LogNormal(mean=1, cv=0.2), uq.Uniform(0, 1)])
    return fit(lambda a, b: np.column_stack([a * np.exp(b), b**2 / a]), inputs, 20, degree=3)


def test_ishigami_in_closed_form(ishigami_pce):
    close([ishigami_pce.mean, ishigami_pce.variance], [3.5, V], 1e-7)
    indices = ishigami_pce.sobol_indices()
    close(indices.first_order, np.array([V1, V2, 0]) / V, atol=1e-7)
    close(indices.total_order, np.array([V1 + V13, V2, V13]) / V, atol=1e-7)
    close(indices.second_order, V13 / V * np.array([[0, 0, 1], [0, 0, 0], [1, 0, 0]]), atol=1e-7)
    assert indices.converged and indices.n_evaluations == 256


def test_indices_of_any_order_and_of_groups():
    pce = fit(lambda a, b, c: a + 2 * a * b + 3 * a * b * c + 4 * c, NORMALS)
    indices = pce.sobol_indices()
    close([indices.interaction("b", "a"), indices.interaction(0, 1, 2)], [4 / 30, 9 / 30])
    grouped = pce.sobol_indices(groups={"ab": ["a", "b"], "c": "c"})
    close(grouped.first_order, [5 / 30, 16 / 30])
    close(grouped.total_order, [14 / 30, 25 / 30])
    close(grouped.second_order[0, 1], 9 / 30)
    close(pce.sobol_indices(groups={"a": "a", "c": "c"}).interaction("a", "c"), 0)
    with pytest.raises(ValueError, match="in two `groups`"):
        pce.sobol_indices(groups={"one": ["a", "b"], "two": ["a"]})


def test_covariance_between_outputs():
    pce = fit(lambda a, b, c: np.column_stack([a + b, a - 2 * b + c**2]), NORMALS)
    close(pce.covariance, [[2, -1], [-1, 7]])


def test_shape_quantiles_and_density_of_a_chi_square():
    pce, marginal = fit(lambda a, b, c: a**2 + b**2 + c**2, NORMALS), stats.chi2(3)
    close([pce.skewness, pce.kurtosis], [np.sqrt(8 / 3), 7], 0.01)
    close(pce.quantile([0.05, 0.5, 0.99]), marginal.ppf([0.05, 0.5, 0.99]), 0.01)
    close(pce.pdf([2.0, 5.0]), marginal.pdf([2, 5]), 0.02)


def test_univariate_effects(ishigami_pce):
    v = np.linspace(-3, 3, 7)
    close(ishigami_pce.univariate_effect("x1", v), (1 + np.pi**4 / 50) * np.sin(v), atol=1e-6)
    close(ishigami_pce.univariate_effect(1, v), 7 * np.sin(v) ** 2 - 3.5, atol=1e-6)


def test_fixing_inputs(ishigami_pce):
    fixed = ishigami_pce.fix({"x3": 2.0})
    close([fixed.mean, fixed.variance], [3.5, 2.6**2 / 2 + V2], 1e-7)
    close(fixed([1.0, 0.5, 2.0]), ishigami_pce([1.0, 0.5, 2.0]))
    assert fixed.sobol_indices().total_order[2] == 0 and fixed.inputs["x3"].value == 2
    slope = jax.jit(jax.grad(lambda v: ishigami_pce.fix({"x1": v, "x3": 2.0}).mean))(0.7)
    close(slope, 2.6 * np.cos(0.7), 1e-6)
    with pytest.raises(ValueError, match="before any `fix`"):
        fixed.refit(fixed.y)


def test_dependent_inputs():
    matrix = [[1, 0.5, 0], [0.5, 1, 0], [0, 0, 1]]
    inputs = uq.Inputs([uq.Normal(0, 1)] * 3, copula=uq.GaussianCopula(matrix))
    pce = fit(lambda a, b, c: a + b + c, inputs)
    close(pce.variance, 4)
    with pytest.raises(ValueError, match="'x1', 'x2' depend on each other"):
        pce.sobol_indices()
    with pytest.raises(ValueError, match="depends on others"):
        pce.fix({"x1": 0.0})
    close(pce.sobol_indices(groups={"pair": ["x1", "x2"]}).first_order, [0.75])
    labelled = pce.sobol_indices(space="normal")
    close(labelled.first_order, [2.25 / 4, 0.75 / 4, 0.25])
    assert "declared before it" in repr(labelled)
    assert pce.bootstrap().first_order is None


@pytest.mark.parametrize("power", [1, 2])
def test_dependent_columns_are_flagged(power):
    a, noise = np.random.default_rng(0).normal(size=(2, 100))
    x = np.column_stack([a, a**power + 0.3 * noise])
    pce = uq.PCE.fit(x, x.sum(axis=1))
    with pytest.warns(uq.ConvergenceWarning, match="depend on each other"):
        assert pce.sobol_indices().status == uq.Status.DEPENDENT_COLUMNS
    assert "'x1' and 'x2'" in str(pce)
    close(pce.std, x.sum(axis=1).std(), 0.2)


def test_columns_with_a_fixed_sum_are_flagged():
    x = np.random.default_rng(0).dirichlet([5] * 12, 100)
    with pytest.warns(uq.ConvergenceWarning, match="depend on each other"):
        assert (
            "mean correlation of -0.09" in uq.PCE.fit(x, x @ np.arange(12)).sobol_indices().meaning
        )


def test_indices_of_a_poor_fit_are_flagged():
    noise = np.random.default_rng(0).normal(size=60)
    pce = fit(lambda a, b, c: a + noise, NORMALS)
    with pytest.warns(uq.ConvergenceWarning, match="too poorly"):
        assert not pce.sobol_indices().converged
    assert pce.cross_validation_error() > 0.3


def test_prediction_under_every_transform(small):
    check_transforms(small, [1.1, 0.4])
    close(jax.jit(lambda pce, x: pce(x))(small, small.x), small(small.x))


@pytest.mark.optimised
def test_refit_moments_and_indices_under_every_transform(small):
    def analysis(y):
        pce = small.refit(y)
        indices = pce.sobol_indices()
        parts = pce.mean, pce.std, pce.covariance, indices.first_order, indices.total_order
        return jnp.concatenate([part.ravel() for part in (*parts, pce.loo_error)])

    check_transforms(analysis, small.y, atol=1e-7)
    check_export(lambda pce: (pce.mean, pce.sobol_indices().second_order), small)


def test_refit_takes_more_outputs_on_shared_terms(ishigami_pce):
    y = np.column_stack([ishigami_pce.y, 2 * ishigami_pce.y + 1])
    close(ishigami_pce.refit(y).mean, [3.5, 8], 1e-7)


@pytest.mark.parametrize(
    "statistic",
    [
        lambda p: p.mean,
        lambda p: p.std,
        lambda p: p.sobol_indices().total_order,
        lambda p: p.skewness,
    ],
)
def test_derivatives_in_the_fitted_distributions_are_refused(small, statistic):
    def moved(log_mean):
        pce = eqx.tree_at(lambda p: p.inputs.marginals[0].log_mean, small, log_mean)
        return statistic(pce).sum()

    with pytest.raises(TypeError, match=r"propagate.*refit"):
        jax.grad(jax.jit(moved))(0.0)


def test_both_ways_round_the_refusal_are_right():
    def inputs(mean):
        return uq.Inputs([uq.Normal(mean, 1.0)])

    pce = fit(lambda a: a**2, inputs(3.0), 10)
    u = pce.inputs.to_normal(pce.x)
    close(jax.jit(jax.grad(lambda m: pce.refit(inputs(m).from_normal(u)[:, 0] ** 2).mean))(3.0), 6)
    close(jax.jit(jax.grad(lambda m: uq.propagate(pce, inputs(m)).mean))(3.0), 6, 1e-3)
    with pytest.raises(TypeError, match=r"refit.*propagate"):
        jax.grad(lambda m: uq.PCE.fit(pce.x, pce.y, inputs(m)).mean)(3.0)


def test_bootstrap_of_a_noisy_line_matches_regression_theory():
    noise = 0.1 * np.random.default_rng(0).normal(size=400)
    pce = fit(lambda a, b, c: a + b + noise, NORMALS, 400, degree=1, solver=uq.OLS())
    intervals = pce.bootstrap()
    close(np.diff(intervals.mean), 2 * 1.96 * 0.1 / 20, 0.15)
    assert intervals.first_order.shape == (2, 3)
    assert intervals.first_order[0, 0] < 0.5 < intervals.first_order[1, 0]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxuq.ConvergenceWarning")
@pytest.mark.parametrize("name", ["ishigami", "strip_foundation"])
def test_bootstrap_intervals_cover(name):
    truth = {
        "ishigami": [3.5, V**0.5, (V1 + V13) / V, V2 / V, V13 / V],
        "strip_foundation": [3123.953, 1174.913, 0.014867, 0.014598, 0.962501, 0, 0.011603],
    }[name]
    problem, hits = getattr(uq.problems, name)(), []
    for key in range(60):
        x = problem.inputs.sample(70, key=key)
        y = uq.evaluate(problem.model, x)
        b = uq.PCE.fit(x, y, problem.inputs, degree=range(2, 10), q=0.75).bootstrap(key=key)
        low, high = np.column_stack([b.mean, b.std, b.total_order])
        hits.append((low <= truth) & (truth <= high))
    print(name, "bootstrap coverage:", np.mean(hits, axis=0))
    assert np.mean(hits, axis=0).min() >= 0.85

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sklearn import svm

import jaxuq as uq
from jaxuq._surrogates.compare import _default_families
from tests.helpers import check_export, close


def runs(model, inputs, n, key=0):
    x = np.asarray(inputs.sample(n, method="lhs", key=key))
    return x, model(x)


@pytest.mark.filterwarnings("ignore::jaxuq.JaxUQWarning")
def test_low_rank_recovers_a_product_of_20_factors_where_a_pce_cannot():
    inputs, slopes = uq.Inputs([uq.Uniform(-1, 1)] * 20), np.linspace(0.5, 0.9, 20)
    (x, y), fresh = (
        runs(lambda x: (1 + slopes * x).prod(axis=1), inputs, n, n) for n in (200, 2000)
    )
    model, pce = uq.LowRank.fit(x, y, inputs), uq.PCE.fit(x, y, inputs, degree=range(1, 4))
    print(model.validation_error(*fresh), pce.validation_error(*fresh))
    assert (
        model.rank == 1
        and model.validation_error(*fresh) < 1e-12
        and pce.validation_error(*fresh) > 0.3
    )
    parts = slopes**2 / 3
    variance = np.prod(1 + parts) - 1
    close([model.mean, model.variance], [1, variance], 1e-6)
    indices = model.sobol_indices()
    close(indices.first_order, parts / variance, 1e-6)
    close(indices.total_order, parts * (variance + 1) / (1 + parts) / variance, 1e-6)


def test_low_rank_statistics_of_several_products():
    problem = uq.problems.ishigami()
    model = uq.LowRank.fit(
        *runs(lambda x: uq.evaluate(problem.model, x), problem.inputs, 300), problem.inputs
    )
    close(model.sobol_indices().total_order, [0.55759, 0.44241, 0.24368], 0, 3e-3)
    close(model.std, uq.propagate(model, problem.inputs).std, 1e-3)


@pytest.mark.filterwarnings("ignore::jaxuq.JaxUQWarning")
@pytest.mark.slow
def test_the_embedding_beats_a_global_pce_tenfold_on_a_jump():
    def model(x):
        return np.sin(3 * x[:, 0]) * x[:, 1] + (x[:, 0] > 0.37) * (2 + x[:, 1]) - (x[:, 1] > 0.8)

    inputs, ratios = uq.Inputs([uq.Uniform(0, 1)] * 2), []
    fresh = runs(model, inputs, 20_000, 99)
    for key in range(3):
        data = *runs(model, inputs, 500, key), inputs
        errors = [family.fit(*data).validation_error(*fresh) for family in (uq.PCE, uq.EmbeddedPCE)]
        ratios.append(float(errors[0] / errors[1]))
    print(ratios)
    assert np.median(ratios) > 10


def test_support_vectors_are_scikit_learns_and_serve_reliability():
    inputs, wide = (uq.Inputs([uq.Normal(0, std)] * 2) for std in (1, 2))
    x, y = runs(lambda x: 2.5 - x[:, 0] + 0.1 * x[:, 1] ** 2, wide, 400)
    z, options = (x - x.mean(axis=0)) / x.std(axis=0), {"C": 10, "gamma": 0.3, "tol": 1e-4}
    theirs = svm.SVR(epsilon=0.05, **options).fit(z, (y - y.mean()) / y.std()).predict(z)
    close(
        uq.SVR.fit(x, y, penalty=10, gamma=0.3, epsilon=0.05)(x),
        y.mean() + y.std() * theirs,
        0,
        2e-3,
    )
    theirs = svm.SVC(**options).fit(z, y > 0).decision_function(z)
    close(uq.SVC.fit(x, y, penalty=10, gamma=0.3)(x), theirs, 0, 2e-3)

    classifier = uq.SVC.fit(x, np.sign(y))
    assert classifier.validation_error(x, y) <= classifier.loo_error < 0.02
    close(uq.failure_probability(classifier, inputs, uq.FORM()).beta, 2.5, 0.04)
    check_export(classifier, x)
    with pytest.raises(TypeError, match="at most 0"):
        uq.SVC.fit(x, y > 0)


@pytest.mark.slow
def test_the_reduction_finds_directions_that_principal_components_miss():
    inputs, weights = (
        uq.Inputs([uq.Normal(0, 1)] * 40),
        np.random.default_rng(0).normal(size=(2, 40)) / 40**0.5,
    )
    data, fresh = (
        runs(lambda x: np.exp(0.5 * x @ weights[0]) + 0.5 * (x @ weights[1]) ** 2, inputs, n, n)
        for n in (300, 1000)
    )
    model = uq.DRSM.fit(*data)
    assert (model.reduction, model.n_components) == ("tuned", 2) and model.reduce(
        data[0]
    ).shape == (300, 2)
    assert model.validation_error(*fresh) < 1e-3
    assert uq.DRSM.fit(*data, reduction="kernel-pca", surrogate=uq.ResponseSurface).loo_error > 0.5


@pytest.mark.slow
def test_response_surfaces_find_the_design_point_of_a_noisy_solver():
    problem = uq.problems.truss23()
    exact = uq.failure_probability(
        lambda x: 0.12 - problem.model(x), problem.inputs, uq.FORM(n_starts=1)
    )
    g = uq.BlackBox(lambda x: np.round(0.12 - uq.evaluate(problem.model, x), 5), vectorized=True)
    found = uq.failure_probability(g, problem.inputs, uq.ResponseSurfaceMethod(second_order=True))
    close([found.component_beta, exact.beta], 3.1721, 2e-3)
    close(found.pf, 1.518e-3, 0.1)
    assert found.n_evaluations < 160
    with pytest.warns(uq.ConvergenceWarning, match="No design point"):
        uq.failure_probability(
            uq.BlackBox(lambda x: 1 + x[0] ** 2),
            uq.Inputs([uq.Normal(1, 1)]),
            uq.ResponseSurfaceMethod(),
        )


@pytest.mark.slow
def test_compare_ranks_by_plain_cross_validation():
    x, y = runs(lambda x: np.exp(x[:, 0]) * x[:, 1], uq.Inputs([uq.Uniform(0, 1)] * 2), 16)
    options = {
        "line": lambda *data: uq.PCE.fit(*data, degree=1, solver=uq.OLS()),
        "surface": uq.ResponseSurface,
    }
    options["too rich"] = lambda *data: uq.PCE.fit(*data, degree=6, solver=uq.OLS())
    found = uq.compare(x, y, surrogates=options, n_folds=16)
    assert found.names == ("surface", "line") and "too rich was left out" in str(found)
    close(found.errors[0], found.best.loo_error)


@pytest.mark.parametrize(("n", "last"), [(30, {"Kriging", "PCKriging"}), (2001, {"NeuralNetwork"})])
def test_the_default_candidates_of_compare_depend_on_the_number_of_runs(n, last):
    assert set(_default_families(n)) == {"PCE", "LowRank", "EmbeddedPCE", *last}


def test_refine_meets_its_target_or_says_so():
    inputs = uq.Inputs([uq.Uniform(0, 1)] * 3)

    def model(x):
        return jnp.exp(x[..., 0] * x[..., 1]) + jnp.sin(3 * x[..., 2])

    found = uq.refine(model, inputs, target_error=1e-6, max_evaluations=300)
    assert (
        found.surrogate.validation_error(*runs(model, inputs, 1000, 9)) < 1e-6
        and found.n_evaluations < 150
    )
    with pytest.warns(uq.ConvergenceWarning, match="budget"):
        short = uq.refine(
            model, inputs, target_error=1e-6, max_evaluations=40, surrogate=uq.ResponseSurface
        )
    assert short.n_evaluations == len(short.surrogate.x) == 40
    options = {"target_error": 1e-6, "surrogate": uq.ResponseSurface, "runs": short.runs}
    with pytest.warns(uq.ConvergenceWarning, match="budget"):
        assert uq.refine(model, inputs, max_evaluations=30, **options).n_evaluations == 70


def test_a_run_that_alone_fixes_a_term_is_not_counted_as_predicted():
    x = np.r_[np.array(np.meshgrid(*[[-1.0, 1.0]] * 4)).reshape(4, -1).T, np.zeros((1, 4))]
    with pytest.warns(uq.JaxUQWarning, match="cannot tell 3"):
        assert uq.ResponseSurface.fit(x, x.sum(axis=1) + 3 * x[:, 3] ** 2).loo_error > 0.05


def test_the_embedding_takes_repeated_runs_and_refuses_a_wrong_derivative():
    x, y = runs(lambda x: 0.1 * x[:, 0] + (x[:, 0] > 0), uq.Inputs([uq.Normal(0, 1)]), 40)
    model = uq.EmbeddedPCE.fit(np.r_[x, x], np.r_[y, y])
    close(model([[-5.0], [5.0]]), [-0.5, 1.5], 1e-6)
    with pytest.raises(uq.JaxUQError, match="jumps"):
        jax.grad(lambda m: uq.propagate(model, uq.Inputs([uq.Normal(m, 1)])).mean)(0.0)

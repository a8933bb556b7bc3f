import numpy as np
import pytest
from sklearn.linear_model import Lasso, orthogonal_mp

import jaxuq as uq
from tests.helpers import close

INPUTS = uq.Inputs([uq.Uniform(-1, 1)] * 6)
BASIS = uq.functional.PolynomialBasis(INPUTS, 5)
X = np.asarray(INPUTS.sample(90, method="lhs", key=0))
PSI = np.asarray(BASIS(X))
RNG = np.random.default_rng(0)
TERMS = np.r_[0, RNG.choice(np.arange(1, BASIS.n_terms), 7, replace=False)]
VALUES = RNG.uniform(0.5, 2, 8) * RNG.choice([-1, 1], 8)
Y, NOISE = PSI[:, TERMS] @ VALUES, 0.1 * RNG.normal(size=90)


def terms_of(pce):
    return dict(
        zip(map(tuple, pce.multi_indices.tolist()), np.asarray(pce.coefficients), strict=True)
    )


def named(columns):
    return set(map(tuple, BASIS.multi_indices[columns].tolist()))


@pytest.mark.parametrize("weighted", [True, False])
@pytest.mark.parametrize("solver", [uq.LARS, uq.LASSO, uq.OMP, uq.SubspacePursuit, uq.BCS])
def test_a_sparse_polynomial_is_recovered_from_fewer_runs_than_candidates(solver, weighted):
    found = terms_of(uq.PCE.fit(X, Y, INPUTS, degree=5, solver=solver(weighted=weighted)))
    assert BASIS.n_terms == 462 and set(found) == named(TERMS)
    close([found[tuple(index)] for index in BASIS.multi_indices[TERMS].tolist()], VALUES, 1e-9)


def test_agreement_with_scikit_learn():
    y, z = Y + NOISE, (PSI[:, 1:] - PSI[:, 1:].mean(axis=0)) / PSI[:, 1:].std(axis=0)
    y = (y - y.mean()) / y.std()
    for penalty in (0.1, 0.01, 0.003):
        theirs = Lasso(penalty, tol=1e-12, max_iter=100_000).fit(z, y).coef_
        ours = uq.PCE.fit(X, y, INPUTS, degree=5, solver=uq.LASSO(penalty=penalty, weighted=False))
        assert set(terms_of(ours)) == named(np.r_[0, 1 + np.flatnonzero(theirs)])
    ours = uq.PCE.fit(X, y, INPUTS, degree=5, solver=uq.OMP(weighted=False))
    theirs = orthogonal_mp(z, y, n_nonzero_coefs=ours.n_terms - 1)
    assert set(terms_of(ours)) == named(np.r_[0, 1 + np.flatnonzero(theirs)])
    close(ours(X), z @ theirs, 0, 1e-9)


def test_the_posterior_covers_the_true_coefficients():
    x = np.asarray(INPUTS.sample(400, method="lhs", key=1))
    y = np.asarray(BASIS(x))[:, TERMS] @ VALUES + np.random.default_rng(1).normal(0, 0.1, 400)
    pce = uq.PCE.fit(x, y, INPUTS, degree=5, solver=uq.BCS())
    post = pce.posterior()
    places = [
        list(terms_of(pce)).index(tuple(index)) for index in BASIS.multi_indices[TERMS].tolist()
    ]
    assert (np.abs(post.mean[np.array(places)] - VALUES) < 3.5 * post.std[np.array(places)]).all()
    close([post.noise, 20 * post.std[0]], 0.1, 0.2)
    close(post.sample(4000, key=0).std(axis=0), post.std, 0.06)


def test_ten_inputs_that_matter_among_78():
    inputs, rng = uq.Inputs([uq.Uniform(0, 1)] * 78), np.random.default_rng(0)
    chosen = rng.choice(78, 10, replace=False)
    x = np.asarray(inputs.sample(200, method="lhs", key=0))
    a = x[:, chosen].T
    y = (
        np.exp(a[0] * a[1])
        + np.sin(3 * a[2]) * a[3]
        + 3 * (a[4] - 0.5) ** 2
        + np.sqrt(1 + a[5:].sum(axis=0)) * (1 + a[5])
    )
    total = np.asarray(uq.PCE.fit(x, y + 0.003 * x.sum(axis=1), inputs).sobol_indices().total_order)
    assert set(np.argsort(-total)[:10]) == set(chosen) and np.sort(total)[:-10].sum() < 0.01


@pytest.mark.slow
def test_gradients_halve_the_runs():
    import jax

    problem = uq.problems.borehole()
    fresh = problem.inputs.sample(2000, key=9)
    truth, slopes, ratios = (
        uq.evaluate(problem.model, fresh),
        jax.jit(jax.vmap(jax.grad(problem.model))),
        [],
    )
    for key in range(3):
        few, many = (problem.inputs.sample(n, method="lhs", key=key) for n in (25, 50))
        with_slopes = uq.PCE.fit(
            few, uq.evaluate(problem.model, few), problem.inputs, gradients=slopes(few)
        )
        without = uq.PCE.fit(many, uq.evaluate(problem.model, many), problem.inputs)
        error = with_slopes.validation_error(fresh, truth)
        ratios.append(float(without.validation_error(fresh, truth) / error))
        assert 0.03 < with_slopes.loo_error / error < 30
    print("error without gradients over that with them, from half the runs:", ratios)
    assert np.median(ratios) > 1


def test_gradients_of_dependent_inputs_give_an_exact_fit_from_fewer_runs_than_terms():
    inputs = uq.Inputs(
        [uq.Normal(5, 2), 1.0, uq.Normal(0, 1e3)], copula=uq.GaussianCopula([[1, 0.6], [0.6, 1]])
    )
    x = np.asarray(inputs.sample(5, key=0))
    a, _, b = x.T
    pce = uq.PCE.fit(
        x, a * a * b, inputs, degree=3, solver=uq.OLS(), gradients=np.c_[2 * a * b, 0 * a, a * a]
    )
    close(pce([4.0, 1.0, 500.0]), 8000, 1e-8)


def test_bayesian_compressive_sensing_does_not_fit_the_noise():
    for key in range(4):
        x = np.asarray(INPUTS.sample(60, method="lhs", key=key))
        y = x[:, 0] + x[:, 1] * x[:, 2] + np.random.default_rng(key).normal(0, 0.3, 60)
        close(uq.PCE.fit(x, y, INPUTS, degree=5, solver=uq.BCS()).posterior().noise, 0.3, 0.5)


def test_the_lasso_on_a_factorial_design_with_ties():
    x = np.array(np.meshgrid(*[np.linspace(-1, 1, 5)] * 3)).reshape(3, -1).T
    assert uq.PCE.fit(x, x.sum(axis=1), degree=3, solver=uq.LASSO()).loo_error < 1e-20


@pytest.mark.slow
def test_easy_outputs_do_not_flatter_a_hard_one():
    y = np.exp(X[:, :3].sum(axis=1)) / (2.5 + X[:, 3] + X[:, 4]) + np.abs(X[:, 5])
    together = uq.PCE.fit(X, np.c_[X[:, 0], 2 * X[:, 1], y], INPUTS)
    close(together.loo_error[2], uq.PCE.fit(X, y, INPUTS).loo_error, 1e-6)

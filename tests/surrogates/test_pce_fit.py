import warnings

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import lars_path

import jaxuq as uq
from jaxuq._surrogates.pce.candidates import Regression
from tests.helpers import close, compilations, run_python

SQUARE = uq.Inputs([uq.Uniform(-1, 1)] * 2)


def design(inputs, n, key=0):
    return np.array(inputs.sample(n, method="lhs", key=key))


def wavy(x):
    return np.exp(x[:, 0]) * np.cos(2 * x[:, 1])


def test_truss_runs(reference_table):
    train, test = map(reference_table, ("truss23_train.csv", "truss23_validation.csv"))
    pce = uq.PCE.fit(train, train.deflection, uq.problems.truss23().inputs)
    error = pce.validation_error(test, test.deflection)
    print(f"PCE on the truss: error {error:.2g}, LOO {pce.loo_error:.2g}")
    assert error <= 6e-5
    loads = [0.00476, 0.03751, 0.07760]
    close(pce.sobol_indices().total_order, [0.37113, 0.01263] * 2 + loads + loads[::-1], atol=0.003)
    assert error / 5 < pce.loo_error < 5 * error
    assert error / 2 < pce.cross_validation_error() < 10 * error


def test_ishigami(ishigami_pce):
    problem = uq.problems.ishigami()
    x = problem.inputs.sample(2000, key=1)
    print("Ishigami:", error := ishigami_pce.validation_error(x, uq.evaluate(problem.model, x)))
    assert error < 1e-12


@pytest.mark.slow
def test_strip_foundation():
    problem, errors = uq.problems.strip_foundation(), []
    for key in range(20):
        x = design(problem.inputs, 100, key)
        pce = uq.PCE.fit(x, uq.evaluate(problem.model, x), problem.inputs)
        total = np.asarray(pce.sobol_indices().total_order)
        gap = np.abs(total - [0.014867, 0.014598, 0.962501, 0, 0.011603]).max()
        errors.append([abs(pce.mean / 3123.953 - 1), abs(pce.std / 1174.913 - 1), gap])
    print("strip foundation, mean, std and indices:", np.median(errors, axis=0))
    assert (np.median(errors, axis=0) <= [0.001, 0.005, 0.003]).all()


@pytest.mark.parametrize("repeats", [0, 8])
def test_loo_equals_refitting_without_each_point(repeats):
    x = design(SQUARE, 30)
    x = np.vstack([x, x[:repeats]])
    y = wavy(x)
    pce = uq.PCE.fit(x, y, SQUARE, degree=3, solver=uq.OLS())
    powers = np.column_stack([x[:, 0] ** i * x[:, 1] ** j for i in range(4) for j in range(4 - i)])
    residuals = []
    for point, row, value in zip(x, powers, y, strict=True):
        others = (x != point).any(axis=1)
        residuals.append(value - row @ np.linalg.lstsq(powers[others], y[others])[0])
    close(pce.loo_residuals, residuals, 1e-8)
    close(pce.loo_error, np.mean(np.square(residuals)) / y.var(), 1e-8)


def test_a_selected_fit_reports_the_corrected_loo():
    x = design(SQUARE, 40)
    pce = uq.PCE.fit(x, wavy(x), SQUARE, degree=range(1, 9))
    psi = np.asarray(pce.basis(x))
    factor = 40 / (40 - pce.n_terms) * (1 + np.trace(np.linalg.inv(psi.T @ psi)))
    close(pce.loo_error, factor * np.mean(pce.loo_residuals**2) / wavy(x).var(), 1e-6)


@pytest.mark.parametrize("seed", range(4))
def test_plain_lars_picks_the_best_model_on_scikit_learns_path(seed):
    rng = np.random.default_rng(seed)
    psi = np.vstack([np.ones(80), rng.normal(size=(40, 80))])
    y = 0.5 ** np.arange(12) @ psi[1:13] + 1e-3 * rng.normal(size=80)
    centred = psi[1:].T - psi[1:].mean(axis=1)
    path = lars_path(centred / np.linalg.norm(centred, axis=0), 1e3 * (y - y.mean()), max_iter=30)[
        1
    ]

    def corrected_loo(terms):
        a = psi[terms].T
        hat = a @ np.linalg.pinv(a)
        loo = np.mean(((y - hat @ y) / (1 - np.diag(hat))) ** 2)
        return loo * 80 / (80 - len(terms)) * (1 + np.trace(np.linalg.inv(a.T @ a)))

    best = min((np.r_[0, np.add(path[:k], 1)] for k in range(1, 31)), key=corrected_loo)
    assert set(uq.LARS(weighted=False).select(psi.T, y, np.eye(41, 40, -1))) == set(best)
    regression = Regression(psi, np.arange(41)[:, None], None, y[None], np.ones(80), np.zeros(1))
    (choice,) = uq.LARS(weighted=False)._select_all(regression)
    assert set(choice.terms) == set(best)
    close(choice.error, corrected_loo(best), 1e-7)


@pytest.mark.parametrize("solver", [uq.LARS(), uq.OLS()])
def test_a_square_far_from_the_origin(solver):
    inputs = uq.Inputs([uq.Normal(2e11, 1e9)])
    x = design(inputs, 60)
    for degree in range(2, 11):
        pce = uq.PCE.fit(x, x[:, 0] ** 2, inputs, degree=degree, solver=solver)
        close([pce.mean, pce.std], [4.0001e22, 4.000025e20], 1e-8)


@pytest.mark.parametrize("seed", range(4))
def test_units_do_not_matter(seed):
    rng = np.random.default_rng(seed)
    fits = []
    for a, b, c in (np.ones(3), 10 ** rng.uniform(-14, 14, 3)):
        inputs = uq.Inputs([uq.LogNormal(mean=a, cv=0.2), uq.Gumbel(mean=b, std=0.2 * b)])
        x = design(inputs, 40, seed)
        pce = uq.PCE.fit(x, c * (wavy(x / [a, b]) + 1e3), inputs, degree=range(1, 6))
        fits.append(np.r_[pce.coefficients / c, pce.loo_error, pce.multi_indices.ravel()])
    close(*fits, 1e-6, 1e-9)


def test_a_constant_input_stays_out_of_the_basis():
    inputs = uq.Inputs([uq.Normal(3, 1), 4.0])
    x = design(inputs, 20)
    pce = uq.PCE.fit(x, x.prod(axis=1), inputs)
    close([pce.mean, pce.variance], [12, 16])
    assert not pce.multi_indices[:, 1].any()
    close(pce.sobol_indices().total_order, [1, 0])
    with pytest.raises(ValueError, match="'x2' is the constant 4"):
        uq.PCE.fit(x[:, ::-1], x[:, 0], inputs)


@pytest.mark.parametrize("solver", [uq.LARS(), uq.OLS()])
def test_a_constant_output(solver):
    pce = uq.PCE.fit(design(SQUARE, 30), np.full(30, 0.1), SQUARE, solver=solver)
    assert pce.mean == 0.1 and pce.variance == 0 and np.isnan(pce.loo_error)
    assert "undefined" in repr(pce)
    with pytest.warns(uq.ConvergenceWarning, match="does not vary"):
        assert np.isnan(pce.sobol_indices().first_order).all()


def test_a_tiny_linear_function_takes_three_terms_for_every_seed():
    for key in range(50):
        x = design(SQUARE, 40, key)
        pce = uq.PCE.fit(x, 1e-12 * (5 + x @ [1, 2]), SQUARE, degree=5)
        assert pce.n_terms == 3
        close([pce.mean, pce.variance], [5e-12, 5 / 3 * 1e-24])


@pytest.mark.parametrize("solver", [uq.LARS(), uq.OLS()])
def test_an_input_with_three_values(solver):
    x = design(SQUARE, 60)
    x[:, 0] = np.resize([-1, 0, 1], 60)
    pce = uq.PCE.fit(x, wavy(x), SQUARE, degree=5, solver=solver)
    assert pce.multi_indices[:, 0].max() == 2 and np.abs(pce.coefficients).max() < 2
    assert "'x1' has 3 distinct values" in repr(pce)


@pytest.mark.parametrize("solver", [uq.LARS(), uq.OLS()])
def test_a_repeated_column_is_survived_and_reported(solver):
    x = design(SQUARE, 40)[:, [0, 0]]
    with pytest.warns(uq.JaxUQWarning, match="rank correlation of 1.00"):
        pce = uq.PCE.fit(x, x[:, 0] ** 3, SQUARE, degree=4, solver=solver)
    assert np.abs(pce.coefficients).max() < 1
    close(pce(x), x[:, 0] ** 3, atol=1e-12)


def test_a_huge_basis_is_counted_and_refused():
    inputs = uq.Inputs([uq.Uniform(0, 1)] * 100)
    x = np.random.default_rng(0).random((50, 100))
    with pytest.raises(ValueError, match=r"96,560,646 terms.*max_interaction"):
        uq.PCE.fit(x, x[:, 0], inputs, degree=5)
    with pytest.raises(ValueError, match="at least"):
        uq.PCE.fit(x, x[:, 0], inputs, degree=100, q=0.9)
    assert uq.PCE.fit(x, x[:, 7] ** 3, inputs, degree=5, max_interaction=1).n_terms == 4


@pytest.mark.parametrize(
    "model",
    [lambda x: np.cos(12 * x[:, 0]), lambda x: np.sin(9 * x[:, 0]), lambda x: x.prod(axis=1) ** 3],
)
def test_the_search_passes_even_and_odd_plateaus(model):
    x = design(SQUARE, 150)
    assert uq.PCE.fit(x, model(x), SQUARE).loo_error < 1e-8


@pytest.mark.slow
@pytest.mark.parametrize(
    ("marginal", "function"), [(uq.Gamma(mean=1, cv=2), np.log1p), (uq.Normal(0, 1), np.tanh)]
)
def test_the_std_is_not_silently_ruined_by_extrapolation(marginal, function):
    inputs = uq.Inputs([marginal, uq.Uniform(0, 1)])
    true = np.hypot(function(np.asarray(marginal.sample(10**5, key=0))).std(), 0.2 / 12**0.5)
    for key in range(20):
        x = design(inputs, 100, key)
        with warnings.catch_warnings(record=True, action="always") as warned:
            pce = uq.PCE.fit(x, function(x[:, 0]) + 0.2 * x[:, 1], inputs)
        assert all(w.category is uq.JaxUQWarning and "swings" in str(w.message) for w in warned)
        flagged = warned or str(uq.Status.POOR_FIT) in repr(pce)
        assert flagged or abs(pce.std / true - 1) < 0.1, (key, pce)


def test_a_large_extrapolation_error_warns():
    inputs = uq.Inputs([uq.Normal(0, 1)])
    x = design(inputs, 60)
    with pytest.warns(uq.JaxUQWarning, match="swings widely"):
        assert uq.PCE.fit(x, np.tanh(x[:, 0]), inputs, degree=11, solver=uq.OLS()).std > 1


def test_each_output_gets_its_own_terms():
    x = design(SQUARE, 50)
    y = np.column_stack([x[:, 0], wavy(x), np.ones(50), x[:, 1] ** 4]).reshape(50, 2, 2)
    pce = uq.PCE.fit(x, y, SQUARE, solver=uq.LARS(), q=(0.5, 1))
    assert pce(x[0]).shape == pce.mean.shape == pce.loo_error.shape == (2, 2)
    for index in np.ndindex(2, 2):
        alone = uq.PCE.fit(x, y[:, *index], SQUARE, solver=uq.LARS(), q=(0.5, 1))
        assert np.count_nonzero(pce.coefficients[index]) == alone.n_terms
        close(pce.variance[index], alone.variance)
    close(pce.refit(y).coefficients, pce.coefficients, atol=1e-10)
    close(pce.refit(y).loo_error[0, 1], pce.loo_error[0, 1], 1e-5)


def test_a_thousand_outputs_compile_once():
    x, t = design(SQUARE, 30), np.linspace(0, 1, 1000)
    y = np.exp(x[:, :1] * t) + x[:, 1:] * t**2
    with compilations() as names:
        pce = uq.PCE.fit(x, y, SQUARE, degree=range(1, 6))
        assert pce(x).shape == (30, 1000)
    assert len(names) <= 2
    close(pce.mean[1:], np.sinh(t[1:]) / t[1:], 1e-4)


def test_without_inputs_the_marginals_have_the_columns_means_and_variances():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"a": rng.gamma(2, size=80), "b": rng.integers(0, 2, 80), "c": 7.0})
    pce = uq.PCE.fit(table, (table.a + 3 * table.a * table.b).rename("stress"))
    a, b = np.meshgrid(table.a, table.b)
    close([pce.mean, pce.variance], [np.mean(a + 3 * a * b), np.var(a + 3 * a * b)], 1e-4)
    assert pce.names == ("a", "b", "c") and pce.output_names == ("stress",)
    close(pce(table[["c", "b", "a"]]), pce.y)


def test_invalid_runs_are_named_or_dropped_and_counted():
    x = design(SQUARE, 30)
    y = wavy(x)
    x[3, 0], y[17] = np.nan, np.inf
    with pytest.raises(ValueError, match=r"2 of 30 runs.*rows 3, 17"):
        uq.PCE.fit(x, y, SQUARE)
    pce = uq.PCE.fit(x, y, SQUARE, on_invalid="drop")
    assert pce.n_dropped == 2 and pce.n_evaluations == 30 and "28 (2 dropped)" in repr(pce)
    close(pce.mean, uq.PCE.fit(np.delete(x, [3, 17], 0), np.delete(y, [3, 17]), SQUARE).mean)
    close(pce.refit(2 * y).mean, 2 * pce.mean)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x, y: {"x": x.T}, "transposed"),
        (lambda x, y: {"y": y[:-1]}, r"\(20, 2\) and \(19,\)"),
        (lambda x, y: {"x": x[:2], "y": y[:2]}, "at least 3 distinct runs"),
        (lambda x, y: {"degree": 6, "solver": uq.OLS()}, "at least 29 distinct runs"),
        (lambda x, y: {"solver": uq.LARS}, "call it"),
        (lambda x, y: {"q": 1.5}, "`q`"),
        (lambda x, y: {"degree": 2.5}, "`degree`"),
        (lambda x, y: {"inputs": [uq.Normal(0, 1)] * 2}, "uq.Inputs"),
        (lambda x, y: {"inputs": uq.Inputs([uq.Normal(5, 1e-4)] * 2)}, "order and the units"),
        (lambda x, y: {"polynomials": {"x3": "normal"}}, "no input 'x3'"),
        (lambda x, y: {"x": pd.DataFrame(x), "y": pd.Series(y)[::-1]}, "different orders"),
    ],
)
def test_mistakes_are_named(change, message):
    x = design(SQUARE, 20)
    with pytest.raises(uq.JaxUQError, match=message):
        uq.PCE.fit(**{"x": x, "y": wavy(x), "inputs": SQUARE} | change(x, wavy(x)))


def test_runs_outside_the_support_warn():
    x = 2 * design(SQUARE, 20)
    with pytest.warns(uq.JaxUQWarning, match="outside its .*range"):
        uq.PCE.fit(x, wavy(x), SQUARE)


def test_validation_never_broadcasts():
    x = design(SQUARE, 20)
    pce = uq.PCE.fit(x, wavy(x)[:, None], SQUARE)
    close(pce.validation_error(x, wavy(x)), pce.validation_error(x, wavy(x)[:, None]))
    with pytest.raises(ValueError, match=r"shape \(20, 1\)"):
        pce.validation_error(x, x)


@pytest.mark.slow
def test_ten_million_predictions_stay_in_bounded_memory(linux):
    growth = run_python(
        """
import numpy as np, jaxuq as uq
from jaxuq._surrogates.pce.candidates import Regression
from tests.helpers import peak_memory
problem = uq.problems.borehole()
x = problem.inputs.sample(300, method="lhs", key=0)
pce = uq.PCE.fit(x, uq.evaluate(problem.model, x), problem.inputs, degree=6)
points = np.tile(np.asarray(x)[:100], (100_000, 1))
before = peak_memory()
y = pce(points).block_until_ready()
print(peak_memory() - before - y.nbytes)
""",
        XLA_FLAGS="",
    )
    print("bytes beyond the arrays:", growth)
    assert int(growth) < 500e6

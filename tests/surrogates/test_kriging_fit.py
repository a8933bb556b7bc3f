import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from scipy.special import logsumexp
from sklearn.gaussian_process import GaussianProcessRegressor, kernels
from sklearn.model_selection import KFold

import jaxuq as uq
from jaxuq.functional import loo_objective, profile_log_likelihood, restricted_log_likelihood
from tests.helpers import check_export, close, compilations, finite_differences, run_python

T = np.linspace(0, 1, 12)
GRID = np.linspace(0, 1, 41)
X = np.random.default_rng(0).random((30, 2))


def rough(x):
    return np.abs(x[:, 0] - 0.4) ** 1.5 + 0.3 * np.sin(7 * x[:, 1])


def borehole(n, key, method="lhs"):
    problem = uq.problems.borehole()
    x = problem.inputs.sample(n, method=method, key=key)
    return x, uq.evaluate(problem.model, x)


@pytest.mark.parametrize(("family", "target"), [(uq.Kriging, 2.5e-5), (uq.PCKriging, 6e-5)])
def test_truss_runs(reference_table, family, target):
    train, test = map(reference_table, ("truss23_train.csv", "truss23_validation.csv"))
    gp = family.fit(train, train.deflection, uq.problems.truss23().inputs)
    error, (low, high) = gp.validation_error(test, test.deflection), gp.predict(test).interval
    coverage = np.mean((low < test.deflection.to_numpy()) & (test.deflection.to_numpy() < high))
    print(f"{family.__name__} on the truss: error {error:.2g}, coverage {coverage:.3f}")
    assert gp.converged and error <= target and coverage > 0.9


@pytest.mark.slow
def test_borehole_intervals_cover():
    x, y = borehole(4000, 99, "random")
    for key in range(5):
        low, high = uq.Kriging.fit(*borehole(200, key)).predict(x).interval
        print(f"borehole coverage {(coverage := np.mean((low < y) & (y < high))):.3f}")
        assert 0.9 <= coverage <= 0.99


@pytest.mark.slow
def test_gradients_pay_on_borehole():
    fresh, slopes = borehole(2000, 99, "random"), jax.vmap(jax.grad(uq.problems.borehole().model))
    for key in range(3):
        x, y = borehole(30, key)
        plain, enhanced = (uq.Kriging.fit(x, y, gradients=g) for g in (None, slopes(x)))
        errors = [float(gp.validation_error(*fresh)) for gp in (plain, enhanced)]
        print("without and with gradients:", errors)
        assert errors[1] < errors[0] / 5


def test_a_fit_with_gradients_does_not_depend_on_what_fresh_memory_holds():
    script = """
import jax, jaxuq as uq
problem = uq.problems.borehole()
x = problem.inputs.sample(30, method="lhs", key=0)
y, slopes = jax.vmap(jax.value_and_grad(problem.model))(x)
print(uq.Kriging.fit(x, y, gradients=slopes).log_likelihood)
"""
    # With these, glibc fills new memory with floats of about 1e306 and of 0.
    huge, zero = (float(run_python(script, MALLOC_PERTURB_=byte)) for byte in ("128", "255"))
    close(huge, zero, 1e-6)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("name", ["concrete.csv", "airfoil_self_noise.csv"])
def test_measured_data_cross_validate_as_well_as_scikit_learn(reference_table, name):
    table = reference_table(name).to_numpy(float)
    x, y = table[:, :-1], table[:, -1]
    z = (x - x.mean(axis=0)) / x.std(axis=0)
    ours, theirs = np.empty((2, len(y)))
    for train, test in KFold(3, shuffle=True, random_state=0).split(x):
        ours[test] = uq.Kriging.fit(x[train], y[train], noise="estimate")(x[test])
        kernel = 1.0 * kernels.Matern(np.ones(x.shape[1]), nu=2.5) + kernels.WhiteKernel(0.1)
        peer = GaussianProcessRegressor(kernel, normalize_y=True).fit(z[train], y[train])
        theirs[test] = peer.predict(z[test])
    errors = [np.mean((prediction - y) ** 2) / y.var() for prediction in (ours, theirs)]
    print(name, "jaxuq and scikit-learn:", errors)
    assert errors[0] <= errors[1]


@pytest.mark.parametrize(
    ("name", "function"),
    [
        ("likelihood", profile_log_likelihood),
        ("restricted", restricted_log_likelihood),
        ("loo", lambda *args: -15 * np.log(loo_objective(*args))),
    ],
)
def test_the_search_beats_a_grid(name, function):
    gp = uq.Kriging.fit(X, rough(X), objective=name)
    scales = np.geomspace(0.05, 5, 15)
    best = max(function(np.array([a, b]), X, rough(X)) for a in scales for b in scales)
    assert function(gp.length_scales, X, rough(X)) > best - 0.01


def test_units_do_not_matter():
    plain = uq.Kriging.fit(T, np.sin(6 * T)).predict(GRID)
    gp = uq.Kriging.fit(2e11 + 1e10 * T, 1e-9 * np.sin(6 * T))
    scaled = gp.predict(2e11 + 1e10 * GRID)
    close(1e9 * scaled.mean, plain.mean, atol=1e-8)
    close(1e9 * scaled.std[1:-1], plain.std[1:-1], 1e-4)
    close(plain.mean, np.sin(6 * GRID), atol=0.01)
    given = uq.Kriging.fit(gp.x, gp.y, length_scales=gp.length_scales)
    assert 1e9 < gp.length_scales[0] < 1e11
    close(given(2e11 + 1e10 * GRID), scaled.mean, atol=1e-15)


@pytest.mark.parametrize("gap", [0, 1e-12, 1e-9])
def test_duplicates_are_merged_or_survived(gap):
    gp = uq.Kriging.fit([0, 0.5, 0.5 + gap, 1], [0, 1, 1, 0])
    close(gp([0.5]), 1, 1e-6)
    assert gp.converged and (gap > 1e-10 or "Duplicate runs merged: 1" in repr(gp))


def test_conflicting_duplicates_are_named():
    with pytest.raises(ValueError, match=r"Rows 1, 3 .*noise="):
        uq.Kriging.fit([0, 0.5, 1, 0.5], [0, 1, 0, 2])


def test_a_jump_between_close_runs_is_flagged():
    with pytest.warns(uq.ConvergenceWarning, match="does not interpolate"):
        uq.Kriging.fit(np.r_[T, 1e-10], np.r_[np.sin(6 * T), 1], length_scales=1.0)


def test_a_constant_output():
    prediction = uq.Kriging.fit(X, np.full(30, 7.0)).predict(X + 0.1)
    assert (prediction.mean == 7).all() and (prediction.std == 0).all()


@pytest.mark.parametrize("trend", ["constant", "quadratic"])
def test_a_constant_column_is_ignored(trend):
    gp = uq.Kriging.fit(np.c_[T, np.full(12, 0.1)], np.sin(6 * T), trend=trend)
    close(gp(np.c_[GRID, GRID]), uq.Kriging.fit(T, np.sin(6 * T), trend=trend)(GRID), atol=1e-3)
    assert gp.length_scales[1] == np.inf
    with pytest.raises(ValueError, match="'x2' was constant"):
        gp.update([0.5, 0.2], 0.0)


def test_jitter_is_added_when_needed_and_reported():
    gp = uq.Kriging.fit(GRID, np.sin(GRID), kernel=uq.SquaredExponential(), length_scales=1.0)
    assert 0 < gp.jitter < 1e-11 and f"{gp.jitter:.6g}" in repr(gp)
    close(gp(T), np.sin(T), atol=1e-6)


def test_noise_is_estimated_or_used():
    rng = np.random.default_rng(0)
    x = rng.random(200)
    y = 1e6 * (np.sin(6 * x) + 0.1 * rng.normal(size=200))
    for noise in ("estimate", 1e5):
        gp = uq.Kriging.fit(x, y, noise=noise)
        close(gp.noise, 1e5, 0.12)
        close(gp(GRID) / 1e6, np.sin(6 * GRID), atol=0.1)
        close(np.std(gp.loo_residuals / gp.loo_std), 1, 0.12)


def test_small_noise_is_not_lost_in_the_jitter():
    rng = np.random.default_rng(0)
    x = rng.random((200, 2))
    y = np.sin(5 * x[:, 0]) + x[:, 1] ** 2 + 1e-3 * rng.normal(size=200)
    close(uq.Kriging.fit(x, y, noise="estimate").noise, 1e-3, 0.2)


def test_labelled_gradients_and_length_scales_are_matched_by_name():
    x, slopes = pd.DataFrame(X[:5], columns=["a", "b"]), pd.DataFrame({"b": [2.0] * 5, "a": 1.0})
    lengths = pd.Series({"b": 5.0, "a": 3.0})
    gp = uq.Kriging.fit(x, X[:5] @ [1, 2], gradients=slopes, length_scales=lengths)
    close(gp.length_scales, [3, 5])
    close(gp([0.5, 0.5]), 1.5, 1e-3)
    inputs = uq.Inputs(dict.fromkeys("ba", uq.Uniform(0, 1)))
    with pytest.raises(ValueError, match="another order"):
        uq.Kriging.fit(x, gp.y, inputs, gradients=slopes.to_numpy())


class PowerExponential(uq.Kernel):
    def correlation(self, distance):
        return jnp.exp(-(distance**0.9))


def test_a_kernel_with_no_derivative_at_zero():
    gp = uq.Kriging.fit(X, rough(X), kernel=PowerExponential(product=True))
    assert gp.converged and gp.loo_error < 0.2


def test_isotropic_kernels_have_one_relative_length():
    gp = uq.Kriging.fit(X * [1, 1e3], rough(X), kernel=uq.Matern(nu=1.5, isotropic=True))
    relative = gp.length_scales / gp.x.std(axis=0)
    close(relative[0], relative[1])


def test_vector_outputs():
    y = pd.DataFrame({"a": rough(X), "b": 1e6 * rough(X[:, ::-1])})
    gp = uq.Kriging.fit(X, y)
    alone = uq.Kriging.fit(X, y.b)
    close(gp.length_scales[1], alone.length_scales, 1e-5)
    close(gp.predict(X[:3] + 0.05).interval[..., 1], alone.predict(X[:3] + 0.05).interval, 1e-6)
    assert gp.covariance(X[:3]).shape == (2, 3, 3) and gp.sample(X[:3], 5, key=0).shape == (5, 3, 2)

    shared = uq.Kriging.fit(X, y, shared=True)
    alone = uq.Kriging.fit(X, y.b, length_scales=shared.length_scales[0])
    close(shared.predict(X[:3] + 0.05).interval[..., 1], alone.predict(X[:3] + 0.05).interval, 1e-6)
    close(shared.loo_error[1], alone.loo_error, 1e-6)


def test_an_optax_fit_runs_under_jit_and_vmap():
    optimizer = optax.adam(0.1)

    def fit(y):
        gp = uq.Kriging.fit(X, y, optimizer=optimizer)
        return gp.length_scales, gp.converged

    ys = np.stack([rough(X), rough(X[:, ::-1])])
    lengths, converged = jax.jit(jax.vmap(fit))(ys)
    assert converged.all()
    close(lengths, [uq.Kriging.fit(X, y).length_scales for y in ys], 0.02)
    check_export(fit, ys[0])
    with pytest.raises(TypeError, match="optax"):
        jax.jit(lambda y: uq.Kriging.fit(X, y))(ys[0])


@pytest.mark.slow
def test_an_optax_fit_is_differentiated_implicitly():
    optimizer = optax.lbfgs()

    def outcome(power, steps=40):
        y = (1 + jnp.asarray(rough(X))) ** power
        gp = uq.Kriging.fit(X, y, optimizer=optimizer, n_steps=steps)
        return jnp.append(gp.length_scales, gp.predict([0.5, 0.5]).std)

    close(jax.jit(jax.jacrev(outcome))(1.5), finite_differences(jax.jit(outcome), 1.5, 1e-3), 1e-3)
    assert np.isnan(jax.jit(jax.jacrev(lambda power: outcome(power, 1)))(1.5)).all()


class Indefinite(uq.Kernel):
    """Its correlation matrix has no Cholesky factor at long length scales."""

    def correlation(self, distance):
        return jnp.exp(-(distance**2.2))


def test_the_search_backs_away_from_a_failed_factorisation():
    gp = uq.Kriging.fit(X, rough(X), kernel=Indefinite())
    assert np.isnan(profile_log_likelihood(10.0, X, rough(X), kernel=Indefinite()))
    grid = np.geomspace(0.1, 10, 3)[:, None] * 2**0.5 * X.std(axis=0)  # Some of its starts.
    found, *starts = (
        restricted_log_likelihood(lengths, X, rough(X), kernel=Indefinite())
        for lengths in (gp.length_scales, *grid)
    )
    assert gp.converged and found > np.nanmax(starts)
    close(gp(X), rough(X), atol=1e-8)


def test_a_search_that_finds_no_plausible_model_is_flagged():
    with pytest.warns(uq.ConvergenceWarning, match="stopped short"):
        uq.Kriging.fit(X, rough(X), process_variance=1e-9)


def test_an_unfinished_search_is_flagged():
    with pytest.warns(uq.ConvergenceWarning, match="stopped short"):
        assert not uq.Kriging.fit(X, rough(X), n_steps=1).converged


@pytest.mark.slow
def test_a_growing_design_compiles_each_kernel_a_handful_of_times():
    x = np.random.default_rng(0).random((200, 3))
    with compilations() as names:
        for n in range(12, 201, 2):
            gp = uq.Kriging.fit(x[: n - 1], rough(x[: n - 1]), n_starts=1)
            gp.update(x[n - 1], rough(x[n - 1 : n])).predict(x)
            assert gp.loo_error > 0
    assert max(map(names.count, names)) <= 6, names


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"x": np.zeros((20_000, 2)), "y": np.zeros(20_000)}, r"limited to 10,000.*uq\.PCE"),
        ({"x": np.zeros((3000, 2)), "y": np.zeros((3000, 100))}, "shared=True"),
        ({"x": X[:5], "y": X[:5, 0], "trend": "quadratic"}, "at least 7 distinct runs"),
        ({"trend": lambda x: [x[0], 2 * x[0]]}, "collinear"),
        ({"trend": "cubic"}, "`trend` must be one of"),
        ({"noise": -1.0}, "at least 0"),
        ({"noise": [1, 2]}, "one per run"),
        ({"noise": "auto"}, "'estimate'"),
        ({"length_scales": [1, 2, 3]}, "`length_scales` must have the shape"),
        ({"process_variance": 0.0}, "`process_variance` must be positive"),
        ({"gradients": X.T}, r"shape \(30, 2\)"),
        ({"gradients": X, "kernel": uq.Matern(nu=0.5)}, "differentiable kernel"),
        ({"objective": "loo", "noise": 0.1}, "cannot estimate the process variance"),
        ({"y": X, "shared": True, "length_scales": np.ones((2, 2))}, "`length_scales` must"),
        ({"kernel": uq.Matern}, "call it"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(uq.JaxUQError, match=message):
        uq.Kriging.fit(**{"x": X, "y": rough(X)} | options)


def test_a_huge_covariance_is_refused():
    with pytest.raises(ValueError, match="`predict` gives the std"):
        uq.Kriging.fit(T, np.sin(6 * T)).covariance(np.zeros((10**6, 1)))


@pytest.mark.slow
def test_the_std_at_a_million_points_stays_in_bounded_memory(linux):
    script = """
import numpy as np, jaxuq as uq
from tests.helpers import peak_memory
x = np.random.default_rng(0).random((10**6, 3))
gp = uq.Kriging.fit(x[:500], np.sin(x[:500]).sum(axis=1), length_scales=1.0)
before = peak_memory()
gp.predict(x).std.block_until_ready()
print(peak_memory() - before)
"""
    assert int(run_python(script, XLA_FLAGS="")) < 300e6


def test_pc_kriging_is_kriging_on_the_chosen_polynomials():
    inputs = uq.Inputs([uq.Uniform(0, 1)] * 2)
    gp, pce = (family.fit(X, rough(X), inputs, degree=3) for family in (uq.PCKriging, uq.PCE))
    given = {
        "process_variance": gp.process_variance,
        "noise": (gp.jitter * gp.process_variance) ** 0.5,
    }
    same = uq.Kriging.fit(X, rough(X), trend=pce.basis, length_scales=gp.length_scales, **given)
    assert gp.n_terms == pce.n_terms
    close(gp.predict(X[:5] * 0.9).interval, same.predict(X[:5] * 0.9).interval, 0, 1e-5)
    close(gp(X), rough(X), atol=3 * float(given["noise"]))  # What the reported jitter allows.
    optimal = uq.PCKriging.fit(X, rough(X), inputs, degree=3, mode="optimal")
    assert optimal.n_terms <= gp.n_terms and optimal.loo_error <= 1.01 * gp.loo_error


def test_pc_kriging_gives_each_output_its_own_trend():
    gp = uq.PCKriging.fit(X, np.c_[2 + X[:, 0] * X[:, 1], rough(X)])
    assert gp.n_terms[0] == 4 < gp.n_terms[1]
    prediction = gp.predict([0.3, 0.5])
    close([prediction.mean[0], prediction.std[0]], [2.15, 0], atol=1e-8)


@pytest.mark.slow
def test_bayesian_kriging_against_quadrature_over_the_length_scale():
    x, y = T[::2, None], np.sin(5 * T[::2])
    prior = uq.LogNormal(mean=2, cv=1)
    gp = uq.BayesianKriging.fit(x, y, prior=prior, n_samples=2000, n_draws=1000)
    lengths = np.asarray(prior.from_normal(u := np.linspace(-4, 4, 81))) * x.std()
    log_weights = np.array([restricted_log_likelihood(v, x, y) for v in lengths]) - u**2 / 2
    weights = np.exp(log_weights - logsumexp(log_weights))
    each = [uq.Kriging.fit(x, y, length_scales=v).predict([1.1]) for v in lengths]
    means, variances = np.array([[p.mean, p.variance * 5 / 3] for p in each]).T  # Student's t.
    std = np.sqrt(weights @ (variances + means**2) - (weights @ means) ** 2)
    assert gp.converged
    close(np.log(gp.length_scales).mean(), weights @ np.log(lengths), atol=0.08)
    close(gp([1.1]), weights @ means, atol=0.1 * std)
    close(gp.predict([1.1]).std, std, 0.1)
    close(gp.predict([1.1], include_noise=True).std, gp.predict([1.1]).std)


@pytest.mark.slow
@pytest.mark.parametrize("noise", ["estimate", 0.05])
def test_bayesian_kriging_adds_the_noise_of_a_new_run_on_request(noise):
    with pytest.warns(uq.ConvergenceWarning, match="more samples"):
        gp = uq.BayesianKriging.fit(T[::2, None], np.sin(5 * T[::2]), noise=noise, n_samples=40)
    added = gp.predict([0.5], include_noise=True).variance - gp.predict([0.5]).variance
    close(added, np.mean(gp.noise**2) if noise == "estimate" else noise**2, 1e-8)


def test_a_poor_fit_says_so_when_printed():
    x = np.linspace(0, 1, 12)
    assert "too poorly" in repr(uq.Kriging.fit(x, (-1.0) ** np.arange(12), length_scales=0.05))
    assert "too poorly" not in repr(uq.Kriging.fit(x, x**2, length_scales=0.5))

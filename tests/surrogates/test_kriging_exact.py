"""Kriging at fixed hyperparameters, against scikit-learn and against the textbook equations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from sklearn.gaussian_process import GaussianProcessRegressor, kernels

import jaxuq as uq
from jaxuq.functional import (
    kriging_condition,
    kriging_predict,
    loo_objective,
    profile_log_likelihood,
    restricted_log_likelihood,
)
from tests.helpers import check_export, check_transforms, close

RNG = np.random.default_rng(0)
X, NEW = RNG.random((20, 2)) * [10, 1], RNG.random((7, 2)) * [10, 1]
LENGTHS, VARIANCE = np.array([4.0, 0.5]), 2.5
FIXED = {"length_scales": LENGTHS, "process_variance": VARIANCE}


def model(x):
    return 3 + jnp.sin(x[..., 0] / 3) * jnp.exp(x[..., 1])


Y = np.asarray(model(X))
GRADIENTS = np.asarray(jax.vmap(jax.grad(model))(X))
TRENDS = {
    "constant": lambda x: np.ones((len(x), 1)),
    "linear": lambda x: np.c_[np.ones(len(x)), x],
    "quadratic": lambda x: np.c_[np.ones(len(x)), x, x**2, x.prod(axis=1)],
    "own": lambda x: np.c_[np.cos(x[:, 0]), x[:, 1]],
}
correlation = kernels.Matern(LENGTHS, nu=2.5)


def bordered(x, y, new, trend, nugget=0.0):
    """The mean and covariance, from the system with Lagrange multipliers."""
    f = trend(x)
    system = np.block([[correlation(x) + nugget * np.eye(len(x)), f], [f.T, 0 * f.T @ f]])
    right = np.r_[correlation(x, new), trend(new).T]
    weights = np.linalg.solve(system, right)
    return y @ weights[: len(x)], VARIANCE * (correlation(new) - right.T @ weights)


@pytest.mark.parametrize("noise", [None, 0.1, np.linspace(0, 0.2, 20)])
@pytest.mark.parametrize("nu", [0.5, 2.5])
def test_simple_kriging_against_scikit_learn(nu, noise):
    gp = uq.Kriging.fit(X, Y, kernel=uq.Matern(nu=nu), trend=1.0, noise=noise, **FIXED)
    alpha = 0 if noise is None else noise**2
    kernel = VARIANCE * kernels.Matern(LENGTHS, nu=nu)
    peer = GaussianProcessRegressor(kernel, alpha=alpha, optimizer=None).fit(X, Y - 1)
    mean, covariance = peer.predict(NEW, return_cov=True)
    close(gp(NEW), mean + 1, 1e-8)
    close(gp.predict(NEW).variance, np.diag(covariance), 1e-8)
    close(gp.covariance(NEW), covariance, 1e-8, 1e-12)
    close(gp.log_likelihood, peer.log_marginal_likelihood_value_, 1e-8)
    close(np.r_[gp.length_scales, gp.process_variance, gp.jitter], [*LENGTHS, VARIANCE, 0])


@pytest.mark.optimised
@pytest.mark.parametrize("name", TRENDS)
def test_universal_kriging_and_its_loo(name):
    trend = (lambda x: [jnp.cos(x[0]), x[1]]) if name == "own" else name
    gp = uq.Kriging.fit(X, Y, trend=trend, noise=0.05, **FIXED)
    nugget = 0.05**2 / VARIANCE
    mean, covariance = bordered(X, Y, NEW, TRENDS[name], nugget)
    prediction = gp.predict(NEW)
    close([prediction.mean, prediction.variance], [mean, np.diag(covariance)], 1e-8)
    close(gp.predict(NEW, include_noise=True).variance, np.diag(covariance) + 0.05**2, 1e-8)
    close(gp.covariance(NEW), covariance, 1e-8, 1e-12)
    for i in range(len(X)):
        rest = np.delete(X, i, 0), np.delete(Y, i)
        mean, covariance = bordered(*rest, X[[i]], TRENDS[name], nugget)
        close(gp.loo_residuals[i], Y[i] - mean[0], 1e-8, 1e-12)
        close(gp.loo_std[i] ** 2, covariance[0, 0] + 0.05**2, 1e-8)


def test_objectives_against_their_definitions():
    f, r = TRENDS["linear"](X), correlation(X) + 1e-3 * np.eye(20)
    information = f.T @ np.linalg.solve(r, f)
    residual = Y - f @ np.linalg.solve(information, f.T @ np.linalg.solve(r, Y))
    squares = residual @ np.linalg.solve(r, residual)
    options = {"trend": f, "nugget": 1e-3}
    expected = stats.multivariate_normal(cov=squares / 20 * r).logpdf(residual)
    close(profile_log_likelihood(LENGTHS, X, Y, **options), expected)

    contrasts = np.linalg.svd(f)[0][:, 3:]
    distribution = stats.multivariate_normal(cov=squares / 17 * contrasts.T @ r @ contrasts)
    expected = distribution.logpdf(Y @ contrasts) - np.linalg.slogdet(f.T @ f)[1] / 2
    close(restricted_log_likelihood(LENGTHS, X, Y, **options), expected)

    rests = [(np.delete(X, i, 0), np.delete(Y, i), X[[i]]) for i in range(20)]
    left_out = [bordered(*rest, TRENDS["linear"], 1e-3)[0][0] for rest in rests]
    close(loo_objective(LENGTHS, X, Y, **options), np.mean((Y - left_out) ** 2), 1e-8)


@pytest.mark.parametrize(
    "objective", [profile_log_likelihood, restricted_log_likelihood, loo_objective]
)
def test_objectives_under_every_transform(objective):
    def function(theta):
        trend = jnp.stack([jnp.ones(20), X[:, 1] ** theta[3]], axis=1)
        return objective(theta[:2], X, Y ** theta[4], trend=trend, nugget=theta[2])

    check_transforms(function, [*LENGTHS, 0.01, 1.5, 1.2])


def test_two_noisy_observations_of_one_point():
    options = {"trend": 0.0, "noise": 1.0, "length_scales": 1.0, "process_variance": 1.0}
    prediction = uq.Kriging.fit([[0.0], [0.0]], [1.0, 3.0], **options).predict([0.0])
    close([prediction.mean, prediction.variance], [4 / 3, 1 / 3])


@pytest.mark.parametrize("kernel", [uq.Matern(), uq.Matern(product=True)])
def test_gradients_are_the_limit_of_close_pairs(kernel):
    x, h = X[:6], 2e-3 * LENGTHS
    options = {"kernel": kernel, "trend": "linear", **FIXED}
    gp = uq.Kriging.fit(x, Y[:6], gradients=GRADIENTS[:6], **options)
    close(gp(x), Y[:6])
    close(jax.jit(jax.vmap(jax.grad(gp)))(x), GRADIENTS[:6], 1e-8)
    cloud = np.r_[x, x + h * [1, 0], x + h * [0, 1]]
    ours, limit = gp.predict(NEW), uq.Kriging.fit(cloud, model(cloud), **options).predict(NEW)
    close([ours.mean, ours.std], [limit.mean, limit.std], 0.02)
    rest = uq.Kriging.fit(x[1:], Y[1:6], gradients=GRADIENTS[1:6], **options).predict(x[0])
    close([gp.loo_residuals[0], gp.loo_std[0]], [Y[0] - rest.mean, rest.std], 1e-8)


@pytest.mark.parametrize("extra", [{}, {"noise": 0.1}, {"gradients": GRADIENTS}])
def test_an_update_equals_a_fit_on_all_the_runs(extra):
    def part(rows):
        return {name: value[rows] for name, value in extra.items() if name == "gradients"}

    whole = uq.Kriging.fit(X, Y, trend="linear", **extra, **FIXED)
    gp = uq.Kriging.fit(X[:9], Y[:9], trend="linear", **extra | part(slice(9)), **FIXED)
    gp = gp.update(X[9:19], Y[9:19], **part(slice(9, 19))).update(X[19], Y[19], **part(19))
    for read in (
        lambda g: g.predict(NEW).interval,
        lambda g: g.loo_residuals,
        lambda g: g.log_likelihood,
    ):
        close(read(gp), read(whole), 1e-7, 1e-9)
    assert gp.n_evaluations == 20


def test_an_update_survives_repeats_and_refuses_conflicts():
    gp = uq.Kriging.fit(X, Y, **FIXED)
    close(gp.update(X[3], Y[3])(NEW), gp(NEW))
    close(jax.jit(lambda x, y: gp.update(x, y)(NEW))(X[3], Y[3]), gp(NEW), 1e-6)
    crowded = gp.update(X[3] + 1e-8, model(X[3] + 1e-8))
    assert crowded.jitter > 0 and crowded.converged
    close(crowded(NEW), gp(NEW), 0.01)
    with pytest.raises(ValueError, match="Rows 3, 20"):
        gp.update(X[3], 0.0)
    with pytest.raises(ValueError, match="cannot take `gradients`"):
        gp.update(NEW[0], 0.0, gradients=[0, 0])


def test_sample_paths_have_the_predicted_distribution():
    gp = uq.Kriging.fit(X, Y, **FIXED)
    x = np.r_[NEW, X[:2]]
    paths = np.asarray(gp.sample(x, 20_000, key=0))
    scale = float(gp.predict(x).std.max())
    close(paths.mean(axis=0), gp(x), atol=0.03 * scale)
    close(np.cov(paths.T), gp.covariance(x), atol=0.04 * scale**2)
    close(paths[:, -2:] - Y[:2], 0, atol=1e-6)


@pytest.mark.optimised
def test_prediction_under_every_transform():
    gp = uq.Kriging.fit(X, Y, trend="linear", **FIXED)
    check_transforms(lambda x: jnp.stack([gp(x), gp.predict(x).std]), NEW[0])
    assert np.isfinite(jax.jit(jax.jacrev(lambda x: gp.predict(x).interval))(X[0])).all()
    check_export(lambda gp: (gp.covariance(NEW), gp.sample(NEW, 2, key=0), gp.loo_error), gp)


def test_a_fit_with_fixed_length_scales_and_its_update_are_pure():
    def predict(theta):
        gp = uq.Kriging.fit(X[:-1] * theta[0], Y[:-1] ** theta[1], length_scales=theta[2:])
        return gp.update(X[-1], theta[1] * Y[-1]).predict(NEW[0]).interval

    check_transforms(predict, [1.1, 0.9, *LENGTHS])


@pytest.mark.parametrize("name", TRENDS)
def test_the_pure_functions_against_the_textbook_equations(name):
    trend = TRENDS[name]
    old, new = (None, None) if name == "constant" else (trend(X), trend(NEW))
    conditioned = kriging_condition(
        LENGTHS, X, Y, trend=old, nugget=1e-3, process_variance=VARIANCE
    )
    mean, covariance = bordered(X, Y, NEW, trend, 1e-3)
    close(kriging_predict(conditioned, NEW, trend=new), [mean, np.diag(covariance)], 1e-8)
    inverse, f = np.linalg.inv(correlation(X) + 1e-3 * np.eye(20)), trend(X)
    beta = np.linalg.solve(f.T @ inverse @ f, f.T @ inverse @ Y)
    estimated = kriging_condition(LENGTHS, X, Y, trend=old, nugget=1e-3)
    close(estimated.trend_coefficients, beta, 1e-8)
    squares = (Y - f @ beta) @ inverse @ (Y - f @ beta)
    close(estimated.process_variance, squares / (20 - len(beta)), 1e-8)


def test_the_pure_functions_against_scikit_learn_and_the_class(tmp_path):
    nugget, kernel = np.linspace(0, 0.02, 20), uq.SquaredExponential()
    options = {"kernel": kernel, "trend": X[:, :0], "nugget": nugget, "process_variance": VARIANCE}
    peer = GaussianProcessRegressor(
        VARIANCE * kernels.RBF(LENGTHS), alpha=VARIANCE * nugget, optimizer=None
    )
    mean, std = peer.fit(X, Y).predict(NEW, return_std=True)
    close(kriging_predict(kriging_condition(LENGTHS, X, Y, **options), NEW), [mean, std**2], 1e-8)

    expected = uq.Kriging.fit(X, Y, length_scales=LENGTHS).predict(NEW[0])
    uq.save(tmp_path / "a.uq", kriging_condition(LENGTHS, X, Y))
    found = kriging_predict(uq.load(tmp_path / "a.uq"), NEW[0])
    close(found, [expected.mean, expected.variance], 1e-8)


def test_the_pure_functions_under_every_transform():
    def predict(theta):
        options = {"nugget": theta[2], "process_variance": theta[3]}
        conditioned = kriging_condition(theta[:2], X * theta[4], Y ** theta[5], **options)
        return jnp.stack(kriging_predict(conditioned, NEW[:2] * theta[6]))

    check_transforms(predict, [*LENGTHS, 0.01, 2.0, 1.1, 0.9, 1.05])
    for i in (0, 2, 3):  # An invalid traced hyperparameter gives NaN.
        assert np.isnan(jax.jit(predict)(np.where(np.arange(7) == i, -1e-6, 1.0))[1]).all()
    outputs = jax.vmap(lambda y: kriging_condition(LENGTHS, X, y))(np.stack([Y, 2 * Y]))
    close(jax.vmap(kriging_predict, (0, None))(outputs, X)[0], [Y, 2 * Y], 1e-8)


@pytest.mark.parametrize(
    ("conditioning", "prediction", "message"),
    [
        ({"y": Y[:, None]}, {}, r"`y` must have the shape \(20,\)"),
        ({"nugget": -1.0}, {}, "cannot be negative"),
        ({"process_variance": 0.0}, {}, "must be positive"),
        ({"trend": np.eye(20)}, {}, "at least 21 points"),
        ({"trend": X[:, :1]}, {}, "if and only if"),
        ({}, {"trend": NEW[:, :1]}, "if and only if"),
        ({"trend": X}, {"trend": NEW.T}, r"`trend` must have the shape \(7, 2\)"),
        ({}, {"x": NEW.T}, "`x` must have the shape"),
        ({}, {"conditioned": Y}, "from `kriging_condition`"),
    ],
)
def test_the_pure_functions_name_mistakes(conditioning, prediction, message):
    with pytest.raises(uq.JaxUQError, match=message):
        conditioned = kriging_condition(LENGTHS, **{"x": X, "y": Y} | conditioning)
        kriging_predict(**{"conditioned": conditioned, "x": NEW} | prediction)


def test_an_ill_conditioned_updated_fit_loads_with_the_same_digits(tmp_path):
    gp = uq.Kriging.fit(X, Y, kernel=uq.SquaredExponential(), length_scales=4 * LENGTHS, noise=1e-5)
    uq.save(tmp_path / "a.uq", gp := gp.update(NEW[0], model(NEW[0])))
    loaded = uq.load(tmp_path / "a.uq")
    assert (loaded.predict(NEW).interval == gp.predict(NEW).interval).all()


def test_an_invalid_traced_process_variance_gives_nan_and_is_not_estimated():
    x = np.linspace(0, 1, 6)

    @jax.jit
    def std(variance):
        gp = uq.Kriging.fit(x, np.sin(3 * x), length_scales=0.3, process_variance=variance)
        return gp.predict([0.5]).std

    close(std(4.0), 2 * std(1.0))
    assert np.isnan(std(-1.0))

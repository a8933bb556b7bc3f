import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxuq as uq
from jaxuq._propagation import monte_carlo
from tests.helpers import check_export, check_transforms, close, run_python

CUBE = uq.Inputs([uq.Uniform(0, 1)] * 2)
METHODS = ("random", "lhs", "sobol", "halton")
MEAN, STD = (np.e - 1) ** 2, np.sqrt((np.e**2 - 1) ** 2 / 4 - (np.e - 1) ** 4)


def growth(x):
    return jnp.exp(x.sum())


@pytest.mark.optimised
def test_statistics_are_those_of_the_samples():
    result = uq.propagate(lambda x: jnp.stack([1e8 + x[0], growth(x)]), CUBE, uq.MonteCarlo(9001))
    y = np.asarray(result.samples)
    close(y[:, 0], 1e8 + CUBE.sample(9001, key=0)[:, 0], 1e-15)
    close(result.mean, y.mean(axis=0))
    close(result.std, y.std(axis=0, ddof=1), 1e-8)
    close(result.mean_error, stats.sem(y), 1e-8)
    close(result.skewness, stats.skew(y - y[0]), 1e-6)
    close(result.kurtosis, stats.kurtosis(y - y[0], fisher=False), 1e-6)
    close(result.quantile([0.1, 0.9]), np.quantile(y, [0.1, 0.9], axis=0))
    close(result.pdf(1e8 + 0.5)[0], 1, 0.08)
    assert result.n_evaluations == 9001 and result.converged


@pytest.mark.parametrize("method", METHODS)
def test_errors_match_the_variability_over_keys(method):
    def run(key):
        r = uq.propagate(growth, CUBE, uq.MonteCarlo(1000, method=method), key=key)
        return r.mean, r.std, r.mean_error, r.std_error, r.interval

    mean, std, mean_error, std_error, interval = jax.jit(jax.vmap(run))(np.arange(300))
    close(np.sqrt(np.mean(mean_error**2)), np.sqrt(np.mean((mean - MEAN) ** 2)), 0.15)
    close(np.sqrt(np.mean(std_error**2)), np.sqrt(np.mean((std - STD) ** 2)), 0.15)
    assert np.mean((interval[:, 0] < MEAN) & (interval[:, 1] > MEAN)) > 0.9
    assert method == "random" or np.mean(mean_error) < 0.4 * STD / np.sqrt(1000)


def test_a_long_run_keeps_only_its_first_samples(monkeypatch):
    whole = uq.propagate(growth, CUBE, uq.MonteCarlo(20_000))
    monkeypatch.setattr(monte_carlo, "_KEPT_NUMBERS", 5000)
    streamed = uq.propagate(lambda x: growth(x) + 0, CUBE, uq.MonteCarlo(20_000))
    assert len(streamed.samples) <= 5000
    close([streamed.mean, streamed.std], [whole.mean, whole.std])


@pytest.mark.parametrize("method", ["random", "sobol"])
def test_a_black_box_gets_the_same_points_and_no_more(method):
    calls = []
    box = uq.BlackBox(lambda x: calls.append(x) or np.exp(x.sum()))
    ours, theirs = (uq.propagate(m, CUBE, uq.MonteCarlo(101, method=method)) for m in (box, growth))
    close([ours.mean, ours.std, ours.mean_error], [theirs.mean, theirs.std, theirs.mean_error])
    assert len(calls) == 101
    with pytest.raises(ValueError, match="how many runs"):
        uq.propagate(box, CUBE)


@pytest.mark.parametrize(
    "method", [pytest.param(uq.MonteCarlo(100), marks=pytest.mark.optimised), uq.Taylor(order=2)]
)
def test_under_every_transform(method):
    def moments(theta):
        inputs = uq.Inputs([uq.LogNormal(mean=theta[0], std=theta[1]), uq.Uniform(0, 1)])
        result = uq.propagate(lambda x: x[0] ** theta[2] + x[1], inputs, method)
        return jnp.stack([result.mean, result.std])

    check_transforms(moments, [2.0, 0.2, 1.5])


def test_the_derivative_of_a_quantile_converges():
    def quantile(theta):
        inputs = uq.Inputs([uq.Normal(0, theta[0]), uq.Normal(0, 1)])
        return uq.propagate(jnp.sum, inputs, uq.MonteCarlo(40_000)).quantile(theta[1])

    z = special.ndtri(0.9)
    close(
        jax.jit(jax.grad(quantile))(np.array([1, 0.9])),
        [z / 2**0.5, 2**0.5 / stats.norm.pdf(z)],
        0.1,
    )
    check_export(quantile, np.array([1, 0.9]))


@pytest.mark.parametrize("method", [uq.MonteCarlo(100), uq.Taylor()])
@pytest.mark.parametrize("place", [0, 1])
def test_the_derivative_of_an_indicator_is_refused(method, place):
    def probability(value):
        mean, limit = (value, 1.0) if place else (0.0, value)
        return uq.propagate(lambda x: x[0] > limit, uq.Inputs([uq.Normal(mean, 1)]), method).mean

    with pytest.raises(TypeError, match="step function"):
        jax.grad(jax.jit(probability))(0.5)


def test_taylor_gives_no_false_zero_variance_for_an_indicator():
    with pytest.raises(TypeError, match="step function"):
        uq.propagate(lambda x: x[0] > 0.7, CUBE, uq.Taylor())


@pytest.mark.parametrize("method", [uq.MonteCarlo(100), uq.Taylor()])
def test_nan_outputs_are_never_a_result(method):
    with pytest.warns(uq.ConvergenceWarning, match="NaN or infinite"):
        result = uq.propagate(lambda x: jnp.log(x[0] - 0.3), CUBE, method)
    assert not result.converged and result.status == uq.Status.NOT_FINITE


def test_a_constant_output():
    result = uq.propagate(lambda x: [0.1, x[0]], CUBE, uq.MonteCarlo(100))
    assert result.mean[0] == 0.1 and result.std[0] == 0 and np.isnan(result.skewness[0])


@pytest.mark.parametrize("model", [lambda x: x[0] < 1e-6, lambda x: x[0] ** -2])
def test_errors_that_rest_on_no_points_or_a_few_are_flagged(model):
    with pytest.warns(uq.ConvergenceWarning, match="a few points, or from none"):
        assert not uq.propagate(model, CUBE, uq.MonteCarlo(1000)).converged


def test_first_order_taylor_uses_the_covariance():
    marginals = [uq.LogNormal(mean=1, cv=0.5), 3.0, uq.Uniform(mean=0, std=2)]
    copula = uq.GaussianCopula.from_pearson([[1, 0.4], [0.4, 1]], marginals[::2])
    result = uq.propagate(
        lambda x: x[0] * x[1] - x[2], uq.Inputs(marginals, copula=copula), uq.Taylor()
    )
    close([result.mean, result.variance], [3, 9 * 0.25 + 4 - 2 * 3 * 0.4])
    assert result.n_gradients == 1 and result.mean_error < 1e-12
    with pytest.raises(ValueError, match="MonteCarlo"):
        result.quantile(0.5)


@pytest.mark.parametrize("form", ["jax", "differences", "gradient"])
def test_second_order_taylor_is_exact_for_a_quadratic(form):
    def model(x):
        return x[0] ** 2 + x[0] * x[1]

    gradient = (lambda x: [2 * x[0] + x[1], x[0]]) if form == "gradient" else None
    runnable = model if form == "jax" else uq.BlackBox(model, gradient=gradient)
    inputs = uq.Inputs([uq.Exponential(mean=1), uq.Normal(0, 2)])
    result = uq.propagate(runnable, inputs, uq.Taylor(order=2))
    close([result.mean, result.variance], [2, 24 - 4 + 2 * 4], 1e-8)


def test_second_order_taylor_on_dependent_lognormals():
    marginal = uq.LogNormal.from_parameters(log_mean=0, log_std=0.3)
    inputs = uq.Inputs([marginal, marginal], copula=uq.GaussianCopula([[1, 0.6], [0.6, 1]]))
    result, peer = uq.propagate(jnp.prod, inputs, uq.Taylor(order=2)), stats.lognorm(0.3 * 3.2**0.5)
    close(result.mean, peer.mean())
    close(result.std, peer.std(), 5e-3)


def test_taylor_notices_what_it_misses():
    with pytest.warns(uq.ConvergenceWarning, match="departs"):
        result = uq.propagate(jnp.prod, uq.Inputs([uq.Normal(0, 1)] * 2), uq.Taylor())
    assert result.std == 0 and result.std_error > 0.3


@pytest.mark.slow
def test_a_hundred_million_points_fit_in_a_gigabyte(linux):
    output = run_python(
        """
import jaxuq as uq
from tests.helpers import peak_memory
result = uq.propagate(lambda x: x[0] * x[1], uq.Inputs([uq.Uniform(0, 1)] * 2), uq.MonteCarlo(1e8))
print(float((result.mean - 0.25) / result.mean_error))
print(peak_memory())
""",
        XLA_FLAGS="",
    )
    score, peak = map(float, output.split())
    assert abs(score) < 4 and peak < 1e9


def test_taylor_takes_a_model_with_only_a_reverse_derivative():
    square = jax.custom_vjp(jnp.square)
    square.defvjp(lambda t: (t**2, t), lambda t, dy: (2 * t * dy,))
    inputs = uq.Inputs([uq.Normal(3, 0.1)])
    close(uq.propagate(lambda x: square(x[0]), inputs, uq.Taylor(order=2)).mean, 9.01)

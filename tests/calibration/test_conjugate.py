"""Posteriors and evidence against closed forms."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import jaxuq as uq
from tests.helpers import close
from tests.reliability.cases import standard

A = np.array([[1, 0.5], [0, 1], [1, 1.0]])
Y = np.array([1, 0.5, 1.2])
PLANE = standard(2)


def linear(x):
    return A @ x


def exact(matrix, data, noise, prior=None):
    """The mean, covariance and log evidence, for a prior of mean 0."""
    prior = np.eye(matrix.shape[1]) if prior is None else prior
    total = matrix @ prior @ matrix.T + noise
    gain = prior @ matrix.T @ np.linalg.inv(total)
    return (
        gain @ data,
        prior - gain @ matrix @ prior,
        stats.multivariate_normal(cov=total).logpdf(data),
    )


def agrees(post, mean, covariance, evidence):
    std, ess = np.sqrt(np.diag(covariance)), np.asarray(post.ess)
    assert post.converged
    assert (np.abs(post.mean - mean) < 4 * std / np.sqrt(ess)).all()
    assert (np.abs(post.std / std - 1) < 4 / np.sqrt(ess)).all()
    assert abs(post.log_evidence - evidence) < 4 * post.log_evidence_error + 1e-6 < 0.1


@pytest.fixture(scope="module")
def post():
    return uq.calibrate(linear, PLANE, Y, noise=0.5)


@pytest.mark.optimised
def test_nuts_and_its_summaries(post):
    mean, covariance, evidence = exact(A, Y, 0.25 * np.eye(3))
    agrees(post, mean, covariance, evidence)
    assert post.samples.shape == (4000, 2) and post.r_hat.max() < 1.01 and post.n_divergences == 0
    close(post.correlation[0, 1], covariance[0, 1] / np.sqrt(np.diag(covariance).prod()), 0.1)
    close(post.pdf("x1", mean[0]), (2 * np.pi * covariance[0, 0]) ** -0.5, 0.1)
    close(post.predictive.std(axis=0), np.sqrt(np.diag(A @ covariance @ A.T) + 0.25), 0.15)
    assert "R-hat" in repr(post)


def test_export_to_arviz(post):
    exported = post.to_arviz()
    close(np.asarray(exported.posterior["x2"]), post.samples[:, 1].reshape(4, 1000))
    assert not np.asarray(exported.sample_stats["diverging"]).any()


def test_the_posterior_as_inputs(post):
    mean, covariance, _ = exact(A, Y, 0.25 * np.eye(3))
    result = uq.failure_probability(lambda x: 3 - x.sum(), post.to_inputs(), uq.FOSM())
    close(result.beta, (3 - mean.sum()) / np.sqrt(covariance.sum()), 0.05)


@pytest.mark.parametrize(
    "method",
    [
        uq.MAP(),
        uq.SpectralLikelihood(),
        uq.SpectralEmbedding(4000),
        uq.Variational(),
        uq.Ensemble(600),
    ],
    ids=lambda method: type(method).__name__,
)
def test_every_other_method(method):
    agrees(uq.calibrate(linear, PLANE, Y, method, noise=0.5), *exact(A, Y, 0.25 * np.eye(3)))


COVARIANCE = np.array([[0.3, 0.1, 0], [0.1, 0.2, -0.05], [0, -0.05, 0.4]])
REPEATS = np.array([[1, np.nan, 1.2], [0.4, 0.7, np.nan], [np.nan] * 3, [0.9, 0.1, 1.5]])


@pytest.mark.optimised
@pytest.mark.parametrize(
    "noise", [np.array([0.5, 0.2, 1.0]), COVARIANCE], ids=["each", "covariance"]
)
def test_repeated_and_missing_observations(noise):
    seen = ~np.isnan(REPEATS).ravel()
    whole = np.kron(np.eye(4), noise if noise.ndim == 2 else np.diag(noise**2))[np.ix_(seen, seen)]
    mean, covariance, evidence = exact(np.tile(A, (4, 1))[seen], REPEATS.ravel()[seen], whole)
    post = uq.calibrate(linear, PLANE, REPEATS, uq.MAP(), noise=noise)
    close(
        [*post.mode, *post.covariance.ravel(), post.log_evidence],
        [*mean, *covariance.ravel(), evidence],
        1e-6,
    )


@pytest.mark.slow
def test_experiments_with_a_copula_a_constant_and_every_kind_of_likelihood():
    correlation = np.array([[1, 0.6], [0.6, 1]])
    prior = uq.Inputs(
        {"a": uq.Normal(0, 1), "c": 2.0, "b": uq.Normal(0, 1)},
        copula=uq.GaussianCopula(correlation),
    )

    def own(output, data, x):
        return -((output - data) ** 2) / (2 * 0.25) - jnp.log(x[1] * np.pi * 0.25) / 2

    experiments = [
        uq.Experiment(lambda x: A[0] @ x[::2], Y[0], noise=0.5),
        uq.Experiment(lambda x: jnp.exp(x[2]), [np.exp(Y[1])], noise=0.5, multiplicative=True),
        uq.Experiment(lambda x: A[2] @ x[::2], Y[2], log_likelihood=own),
    ]
    mean, covariance, evidence = exact(A, Y, 0.25 * np.eye(3), correlation)
    post = uq.calibrate(experiments, prior, method=uq.MAP())
    close([*post.mode, post.log_evidence], [mean[0], 2, mean[1], evidence - Y[1]], 1e-6)
    close(post.std, np.sqrt([covariance[0, 0], 0, covariance[1, 1]]), 1e-6)
    assert len(post.predictive) == 3 and post.predictive[2] is None


@pytest.mark.slow
def test_an_unknown_noise():
    data, prior = np.array([0.3, 1.1, 0.9, 1.9, 0.2]), stats.lognorm(0.7)

    def weight(std):
        return prior.pdf(std) * stats.multivariate_normal(cov=1 + std**2 * np.eye(5)).pdf(data)

    def average(function):
        return integrate.quad(lambda std: function(std) * weight(std), 0.02, 30)[0]

    noise = uq.LogNormal.from_parameters(log_mean=0, log_std=0.7)
    post, evidence = (
        uq.calibrate(lambda x: x[0], standard(1), data, noise=noise),
        average(np.ones_like),
    )
    close(post.noise.mean(), average(lambda std: std) / evidence, 0.04)
    close(post.mean, average(lambda std: data.sum() / (5 + std**2)) / evidence, 0.04)
    assert abs(post.log_evidence - np.log(evidence)) < 4 * post.log_evidence_error
    assert post.samples.shape == (4000, 1) and "noise" in repr(post)


def test_large_units_and_many_observations():
    def direct(prior, data, noise):
        return uq.calibrate(lambda x: x, uq.Inputs([prior]), data, noise=noise)

    post = direct(uq.Normal(2e11, 2e10), [2e11, 2.2e11, 2.15e11, 2.05e11], 1e10)
    assert abs(post.mean[0] - 2.094118e11) < 4 * 4.850713e9 / post.ess[0] ** 0.5
    close(post.std, 4.850713e9, 0.07)
    data = np.random.default_rng(0).normal(size=5000)
    post = direct(uq.Normal(0, 1), data - data.mean() + 1, 1.0)
    close(post.mean, 0.9998, 0, 4 * 0.014141 / post.ess[0] ** 0.5)
    close(post.std, 0.014141, 0.07)
    assert -7300 < post.log_evidence < -6900


@pytest.mark.slow
def test_the_mode_is_that_of_the_physical_parameter():
    prior = uq.Inputs([uq.LogNormal.from_parameters(log_mean=0, log_std=1)])
    with pytest.warns(uq.JaxUQWarning, match="far from normal"):
        post = uq.calibrate(lambda x: jnp.log(x[0]), prior, 0.0, uq.MAP(), noise=100.0)
    close(post.mode, np.exp(-1 / 1.0001), 1e-6)


@pytest.mark.slow
def test_simulation_based_calibration():
    prior, t = uq.Inputs([uq.Uniform(0.5, 2), uq.LogNormal(mean=1, cv=0.5)]), np.linspace(0, 2, 4)
    rng, ranks = np.random.default_rng(0), []
    for key, truth in enumerate(np.asarray(prior.sample(120, key=1))):
        data = truth[0] * np.exp(-truth[1] * t) + 0.2 * rng.normal(size=4)
        post = uq.calibrate(lambda x: x[0] * jnp.exp(-x[1] * t), prior, data, noise=0.2, key=key)
        ranks.append((np.asarray(post.samples) < truth).mean(axis=0))
    print(p := [stats.kstest(column, "uniform").pvalue for column in np.transpose(ranks)])
    assert min(p) > 0.005


@pytest.mark.slow
def test_inputs_inside_a_numpyro_model():
    import jax
    import numpyro
    from numpyro import distributions, infer

    prior = uq.Inputs([uq.LogNormal.from_parameters(log_mean=25, log_std=1), 3.0, uq.Uniform(2, 3)])

    def model():
        x = numpyro.sample("x", prior.to_numpyro())
        numpyro.sample("y", distributions.Normal(jnp.log(x[0]), 1), obs=27.0)

    chain = infer.MCMC(infer.NUTS(model), num_warmup=300, num_samples=3000, progress_bar=False)
    chain.run(jax.random.key(0))
    x = np.asarray(chain.get_samples()["x"])
    close([np.log(x[:, 0]).mean(), *x.mean(axis=0)[1:]], [26, 3, 2.5], 0.01)
    close([np.log(x[:, 0]).std(), x[:, 2].std()], [0.5**0.5, 12**-0.5], 0.08)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"data": np.ones(4)}, r"shape \(4,\), but the model's output has shape \(3,\)"),
        ({"data": np.ones((3, 5))}, "transposed"),
        ({"data": [np.nan] * 3}, "finite"),
        ({"noise": None}, "Give either"),
        ({"noise": -1.0}, "positive"),
        ({"noise": [1.0, 2.0]}, "for 2 outputs"),
        ({"noise": np.ones((3, 3))}, "positive definite"),
        ({"noise": uq.Normal(1, 0.1)}, "Truncated"),
        ({"data": -Y, "multiplicative": True}, "positive"),
        ({"noise": None, "log_likelihood": lambda y, data, x: y - data}, "one number"),
        ({"method": uq.FORM()}, "calibration method"),
        ({"forward": lambda x: jnp.nan * linear(x)}, "NaN or 0 at all"),
        ({"forward": [uq.Experiment(linear, Y, noise=1)]}, "its own data"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(uq.JaxUQError, match=message):
        uq.calibrate(**{"forward": linear, "prior": PLANE, "data": Y, "noise": 0.5} | options)


def test_a_column_of_outputs_is_aligned_not_broadcast():
    post = uq.calibrate(
        lambda x: linear(x)[:, None], PLANE, Y, uq.SpectralEmbedding(4000), noise=0.5
    )
    close(post.mean, exact(A, Y, 0.25 * np.eye(3))[0], 5e-3)

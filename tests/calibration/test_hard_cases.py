"""Several modes, surrogates, black boxes and published data."""

import csv
import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxuq as uq
from jaxuq._calibration import diagnostics
from tests.calibration.test_conjugate import PLANE, A, Y, agrees, exact
from tests.helpers import close


def mirrored(x):
    return jnp.stack([x[0] ** 2, x[1] - x[0]])


def two_modes(method):
    return uq.calibrate(mirrored, PLANE, [1, 0.3], method, noise=0.02)


def test_the_embedding_resolves_two_modes_and_the_plain_expansion_says_that_it_fails():
    a = np.linspace(-1.5, 1.5, 30_001)
    joint = (
        stats.norm.pdf(a) * stats.norm.pdf(1, a**2, 0.02) * stats.norm.pdf(a + 0.3, 0, 1.0004**0.5)
    )
    evidence = np.trapezoid(joint, a)
    post = two_modes(uq.SpectralEmbedding())
    close(
        [post.log_evidence, post.mean[0]],
        [np.log(evidence), np.trapezoid(a * joint, a) / evidence],
        3e-3,
    )
    close(post.pdf("x1", a), joint / evidence, 0, 0.05 * joint.max() / evidence)
    with pytest.warns(uq.ConvergenceWarning, match="does not resolve"):
        assert not two_modes(uq.SpectralLikelihood()).converged


@pytest.mark.slow
@pytest.mark.parametrize("method", [uq.NUTS(), uq.Variational()], ids=["NUTS", "Variational"])
def test_methods_that_cannot_cross_between_modes_say_so(method):
    with pytest.warns(uq.ConvergenceWarning, match="several modes"):
        two_modes(method)


def test_stuck_chains_never_pass():
    for chains in (np.zeros((4, 100, 1)), np.arange(4.0)[:, None, None] * np.ones((4, 100, 1))):
        assert not diagnostics.mixed(*diagnostics.chain_statistics(chains))
    assert diagnostics.mixed(
        *diagnostics.chain_statistics(np.random.default_rng(0).normal(size=(4, 500, 1)))
    )


def test_chains_of_equal_mean_but_unequal_variance_do_not_pass():
    chains = np.random.default_rng(0).normal(size=(4, 500, 1)) * np.c_[[1, 1, 1, 5]][..., None]
    r_hat, ess = diagnostics.chain_statistics(chains)
    assert r_hat > 1.1 and not diagnostics.mixed(r_hat, ess)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The likelihood is NaN on")
@pytest.mark.parametrize("method", [uq.MAP(), uq.Variational()], ids=["MAP", "Variational"])
def test_a_narrow_mode_beside_a_region_where_the_model_is_nan(method):
    def forward(x):
        return jnp.stack([jnp.sqrt(x[0] - 1), x[1] + x[0]])

    for key in range(3):
        post = uq.calibrate(forward, PLANE, [0.1, 1.0], method, noise=1e-3, key=key)
        assert post.converged
        close(post.mean[0], 1.01, 0, 2e-5)
        close(post.std[0], 2e-4, 0.1)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The posterior is far from normal")
def test_the_mode_in_a_narrow_curved_valley():
    prior = uq.Inputs([uq.Uniform(-5, 5), uq.Uniform(-5, 25)])

    def rosenbrock(x):
        return jnp.stack([100 * (x[1] - x[0] ** 2), x[0]])

    post = uq.calibrate(rosenbrock, prior, [0.0, 1.0], uq.MAP(starts=[-3, 20]), noise=1e-3)
    close(post.mode, [1, 1], 1e-6)


def test_a_gradient_that_is_nan_everywhere_is_explained():
    with pytest.raises(ValueError, match="gradient is NaN at every start"):
        uq.calibrate(lambda x: x[0] + jnp.sqrt(x[1] - x[1]), PLANE, 1.0, noise=1.0)


@pytest.mark.slow
def test_a_black_box_is_never_run_outside_the_prior_and_every_call_counts():
    calls = []
    box = uq.BlackBox(lambda x: calls.extend(x[:, 0]) or np.sqrt(x[:, 0]), vectorized=True)
    post = uq.calibrate(box, uq.Inputs([uq.Uniform(0, 1)]), 0.1, uq.Ensemble(800), noise=0.2)
    assert min(calls) > 0 and post.n_evaluations == len(calls)
    x = np.linspace(0, 1, 100_001)
    close(post.mean, np.average(x, weights=stats.norm.pdf(0.1, np.sqrt(x), 0.2)), 0.08)
    # Far from normal in normal space, it keeps its range and its quantiles as `Inputs`.
    marginal = post.to_inputs()["x1"]
    close(marginal.quantile([0.1, 0.5, 0.9]), post.quantile([0.1, 0.5, 0.9])[:, 0], 0.05)
    close(np.trapezoid(marginal.pdf(x[1:]), x[1:]), 1, 0.01)


def test_a_surrogates_error_enters_the_likelihood_once_for_all_repeats():
    x = np.asarray(PLANE.sample(60, method="lhs", key=0))
    y = x @ A.T + 0.4 * np.random.default_rng(0).normal(size=(60, 1)) * [1, 0.5, -1]
    pce = uq.PCE.fit(x, y, PLANE, degree=1, solver=uq.OLS())
    with pytest.warns(uq.ConvergenceWarning, match="rivals the noise"):
        post = uq.calibrate(pce, PLANE, np.tile(Y, (50, 1)), uq.MAP(), noise=0.5)
    residuals, offset = np.asarray(pce.loo_residuals), np.asarray(pce(np.zeros(2)))
    error = residuals.T @ residuals / 60
    total = 0.25 / 50 * np.eye(3) + 0.95 * error + 0.05 * np.diag(np.diag(error))
    mean, covariance, _ = exact((np.asarray(pce(np.eye(2))) - offset).T, Y - offset, total)
    close([*post.mode, *post.covariance.ravel()], [*mean, *covariance.ravel()], 1e-5)
    assert 0.85 < post.surrogate_error / (np.sqrt(np.diag(error).mean() * 50) / 0.5) < 1.5


@pytest.mark.slow
@pytest.mark.parametrize("kind", [uq.Kriging, uq.ReducedPCE, uq.MovingLeastSquares])
def test_any_surrogate_and_a_posterior_beyond_its_runs(kind):
    x = np.asarray(PLANE.sample(40, method="lhs", key=0))
    model = kind.fit(x, x @ A.T, PLANE)
    post = uq.calibrate(model, PLANE, Y, uq.MAP(), noise=0.5)
    close(post.mode, exact(A, Y, 0.25 * np.eye(3))[0], 1e-3)
    with pytest.warns(uq.ConvergenceWarning, match="outside the surrogate's experimental design"):
        uq.calibrate(model, PLANE, 8 * Y, uq.MAP(), noise=0.5)


@pytest.mark.slow
def test_a_black_box_is_followed_into_the_tail_and_every_run_counts():
    calls = []
    box = uq.BlackBox(lambda x: calls.append(x) or A @ x)
    post = uq.calibrate(box, PLANE, 8 * Y, noise=0.05)
    agrees(post, *exact(A, 8 * Y, 0.0025 * np.eye(3)))
    assert post.n_evaluations == len(calls) == len(post.runs[1])
    again = uq.calibrate(box, PLANE, 8 * Y, uq.AdaptivePCE(runs=post.runs), noise=0.05)
    assert len(calls) - post.n_evaluations == again.n_evaluations - post.n_evaluations


@pytest.mark.slow
def test_failed_runs_spent_budgets_and_late_errors_of_the_rounds():
    prior = uq.Inputs([uq.Normal(0, 1)])
    box = uq.BlackBox(lambda x: x[0] if x[0] > -0.3 else np.nan, on_failure="nan")
    failed = pytest.warns(uq.JaxUQWarning, match="Their outputs are NaN")
    with failed, pytest.warns(uq.ConvergenceWarning, match="NaN or infinite"):
        assert uq.calibrate(box, prior, 0.0, uq.MAP(), noise=1.0).status == uq.Status.NOT_FINITE
    method = uq.AdaptivePCE(method=uq.MAP(), tolerance=1e-9, max_evaluations=20)
    with pytest.warns(uq.ConvergenceWarning, match="surrogate"):
        uq.calibrate(uq.BlackBox(lambda x: np.exp(x[0] / 3)), prior, 1.0, method, noise=1.0)
    with pytest.raises(uq.JaxUQError, match="starts") as caught:
        uq.calibrate(uq.BlackBox(sum), prior, 0.0, uq.MAP(starts=[np.inf]), noise=1.0)
    close(caught.value.y, caught.value.x[:, 0])
    poor = pytest.warns(uq.JaxUQWarning, match="far from normal")
    with poor, pytest.warns(uq.ConvergenceWarning, match="did not end at a mode"):
        assert not uq.calibrate(jnp.square, prior, 1.0, uq.MAP(starts=[0.0]), noise=0.1).converged


def named_rows(name):
    if "JAXUQ_REFERENCE_DATA" not in os.environ:
        pytest.skip("JAXUQ_REFERENCE_DATA is not set")
    with open(os.path.join(os.environ["JAXUQ_REFERENCE_DATA"], name)) as file:
        return list(csv.DictReader(file))


def numbers(rows, *names):
    return np.array([[float(row[name]) for name in names] for row in rows]).T


NIST = {
    "Misra1a": lambda b, x: b[0] * (1 - jnp.exp(-b[1] * x)),
    "Thurber": lambda b, x: jnp.polyval(b[3::-1], x) / (1 + x * jnp.polyval(b[:3:-1], x)),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The posterior is far from normal")
@pytest.mark.parametrize("name", NIST)
def test_certified_least_squares(name):
    rows = [row for row in named_rows("nist_certified.csv") if row["dataset"] == name]
    *starts, values, stds, noise = numbers(
        rows, "start1", "start2", "certified_value", "certified_sd", "residual_sd"
    )
    x, y = numbers(named_rows(f"nist_{name.lower()}.csv"), "x", "y")
    prior = uq.Inputs([uq.Uniform(0, 20 * start) for start in starts[0]])
    for start in (*starts, None):
        post = uq.calibrate(
            lambda b: NIST[name](b, x), prior, y, uq.MAP(starts=start), noise=noise[0]
        )
        print(np.abs(post.mode / values - 1).max(), np.abs(post.std / stds - 1).max())
        close(post.mode, values, 1e-5)


def populations(x):
    """Of hares and lynxes in 21 years, by the classical Runge-Kutta method on their logarithms."""
    alpha, beta, gamma, delta = x[:4]

    def rate(z):
        return jnp.stack([alpha - beta * jnp.exp(z[1]), delta * jnp.exp(z[0]) - gamma])

    def step(z, _, h=0.2):
        a = rate(z)
        b = rate(z + h / 2 * a)
        c = rate(z + h / 2 * b)
        return z + h / 6 * (a + 2 * b + 2 * c + rate(z + h * c)), z

    return jnp.exp(jax.lax.scan(step, jnp.log(x[4:]), length=101)[1][::5].clip(-50, 50))


@pytest.mark.validation
@pytest.mark.filterwarnings("ignore:.*NaN")
@pytest.mark.parametrize(("costly", "tolerance"), [(False, 0.1), (True, 0.25)])
def test_lynx_and_hare(costly, tolerance):
    rate, coupling = (uq.Truncated(uq.Normal(*p), low=0) for p in ((1, 0.5), (0.05, 0.05)))
    start, noise = (uq.LogNormal.from_parameters(log_mean=m, log_std=1) for m in (np.log(10), -1))
    prior = uq.Inputs([rate, coupling, rate, coupling, start, start])
    data = numbers(named_rows("lynx_hare.csv"), "hare", "lynx").T
    mean, std = numbers(named_rows("lynx_hare_reference_summary.csv"), "mean", "sd")
    forward = uq.BlackBox(jax.jit(populations), on_failure="nan") if costly else populations
    for key in range(3):
        post = uq.calibrate(
            forward, prior, data, noise=[noise, noise], multiplicative=True, key=key
        )
        draws = np.c_[post.samples, post.noise]
        errors = np.abs(draws.mean(axis=0) - mean) / std, np.abs(draws.std(axis=0) / std - 1)
        print(
            f"means {errors[0].max():.3f} sd, sds {errors[1].max():.1%}, {post.n_evaluations} runs"
        )
        assert errors[0].max() < tolerance and errors[1].max() < tolerance
        assert not costly or post.n_evaluations <= 1000

"""Users' calibration methods, written with public names only."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxuq as uq
from tests.helpers import close

# One observation of E with the prior's standard deviation halves its variance.
PRIOR = uq.Inputs({"c": 2.0, "E": uq.Normal(10, 2)})
MEAN, STD, EVIDENCE = 11.0, 2**0.5, stats.norm.logpdf(12, 10, 8**0.5)


def forward(x):
    return x[1]


def calibrate(method, model=forward):
    return uq.calibrate(model, PRIOR, 12.0, method, noise=2.0)


class Metropolis(uq.CalibrationMethod):
    n: int = 1500
    step: float = 1.7

    needs_gradients = False

    def sample(self, density, key):
        rng, chains = np.random.default_rng(np.asarray(key)), []
        u = rng.normal(size=(4, density.dimension))
        logs = density.log_posterior(u)
        for _ in range(self.n):
            trial = u + self.step * rng.normal(size=u.shape)
            new = density.log_prior(trial) + density.log_likelihood(trial)
            accept = np.log(rng.uniform(size=len(u))) < new - logs
            u, logs = np.where(accept[:, None], trial, u), np.where(accept, new, logs)
            chains.append(u)
        return uq.Draws(np.stack(chains[self.n // 10 :], axis=1))


class Newton(uq.CalibrationMethod):
    """One Newton step, which is exact for a normal posterior."""

    def sample(self, density, key):
        origin = jnp.zeros(density.dimension)
        covariance = np.linalg.inv(-jax.jit(jax.hessian(density.log_density))(origin))
        mode = covariance @ jax.jit(jax.grad(density.log_density))(origin)
        density.count(0, 1 + density.dimension)
        z = special.ndtri((np.arange(2000)[:, None] + 0.5) / 2000)
        volume = np.linalg.slogdet(2 * np.pi * covariance)[1] / 2
        evidence = density.log_posterior(mode[None])[0] + volume
        close(density.to_physical(mode[None])[0], [[2, MEAN]], 1e-6)
        u = mode + z @ np.linalg.cholesky(covariance).T
        return uq.Draws(u[None], ess=len(u), log_evidence=evidence, log_evidence_error=0.0)


class Calling(uq.CalibrationMethod):
    function: object

    needs_gradients = False

    def sample(self, density, key):
        return self.function(density)


def test_chains_get_diagnostics_and_every_run_of_a_black_box_counts():
    calls = []
    box = uq.BlackBox(lambda x: calls.extend(x) or x[:, 1], vectorized=True)
    post = calibrate(Metropolis(), box)
    assert post.converged and post.n_chains == 4 and post.n_evaluations == len(calls)
    assert post.r_hat[1] < 1.01 and 500 < post.ess[1] < 3000 and np.isnan(post.log_evidence)
    close(post.mean, [2, MEAN], 0, 4 * STD / post.ess[1] ** 0.5)
    close(post.std, [0, STD], 0.08)
    assert "Posterior by Metropolis" in str(post) and "R-hat" in str(post)


def test_the_pure_density_gives_the_exact_posterior_and_evidence():
    post = calibrate(Newton())
    close([post.mean[1], post.log_evidence], [MEAN, EVIDENCE])
    close(post.std[1], STD, 1e-3)
    assert post.converged and post.n_gradients == 2 and post.ess[1] == 2000


def test_a_method_that_needs_gradients_gets_a_surrogate_of_a_black_box():
    post = calibrate(Newton(), uq.BlackBox(forward))
    close([post.mean[1], post.log_evidence], [MEAN, EVIDENCE], 1e-5)
    assert post.method == "Newton, on an adaptive PCE" and post.n_evaluations < 100


@pytest.mark.parametrize("step", [0.0, 0.01])
def test_stuck_and_slow_chains_are_flagged(step):
    with pytest.warns(uq.ConvergenceWarning, match="chains disagree"):
        assert calibrate(Metropolis(100, step)).status == uq.Status.NOT_MIXED


def test_its_own_status_is_kept():
    u = np.random.default_rng(0).normal(size=(1, 200, 1))
    with pytest.warns(uq.ConvergenceWarning, match="budget ran out"):
        calibrate(Calling(lambda _: uq.Draws(u, ess=20, status=uq.Status.TARGET_MISSED)))


def test_it_and_its_result_save_and_load(tmp_path):
    post = calibrate(Newton())
    study = uq.AdaptivePCE(method=Newton()).start(PRIOR, 12.0, noise=2.0)
    uq.save(tmp_path / "study.uq", (Metropolis(50), post, study))
    method, loaded, study = uq.load(tmp_path / "study.uq", custom=[Metropolis, Newton])
    assert method == Metropolis(50) and "n=50" in repr(method) and str(loaded) == str(post)
    close(study.run(forward).result().mean[1], MEAN, 1e-5)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda _: np.zeros((4, 9, 1)), "must be a `uq.Draws`; got ndarray"),
        (lambda _: uq.Draws(np.zeros((9, 1))), r"shape \(chains, n, 1\)"),
        (lambda _: uq.Draws(np.zeros((4, 9, 2))), r"shape \(chains, n, 1\)"),
        (lambda _: uq.Draws(np.zeros((4, 3, 1))), "at least 4"),
        (lambda _: uq.Draws(np.full((4, 9, 1), np.nan)), "must be finite"),
        (lambda _: uq.Draws(np.zeros((1, 9, 1)), ess=np.nan), "`ess`"),
        (lambda _: uq.Draws(np.zeros((1, 9, 1)), status=True), "`uq.Status`"),
        (lambda density: density.log_likelihood(np.zeros(1)), r"shape \(n, 1\)"),
        (lambda density: jax.jit(density.log_posterior)(np.zeros((2, 1))), "log_density"),
        (lambda density: density.log_density(np.zeros(1)), "needs_gradients"),
        (lambda density: uq.NUTS().sample(density, 0), "needs_gradients"),
    ],
)
def test_misuse_is_refused(function, message):
    with pytest.raises(uq.JaxUQError, match=message):
        calibrate(Calling(function), uq.BlackBox(forward))

"""Effective samples of a posterior: through a PCE, on the model itself, and by emcee."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxuq as uq
from jaxuq._calibration.diagnostics import chain_statistics
from tests.benchmarks.harness import Row, timed, workload

NOISE, CELLS = 0.02, 12


def panel(x):
    """Temperatures at ten times inside a heated slab of four layers, by implicit steps."""
    conductance = jnp.repeat(x[:4], CELLS // 4) * CELLS**2 * 0.02
    matrix = jnp.diag(1 + conductance + jnp.append(conductance[1:], x[4] * CELLS * 0.02))
    matrix -= jnp.diag(conductance[1:], 1) + jnp.diag(conductance[1:], -1)
    inverse = jnp.linalg.inv(matrix)

    def step(temperatures, _):
        temperatures = inverse @ temperatures.at[0].add(conductance[0] * x[5])
        return temperatures, temperatures[2::3]

    return jax.lax.scan(step, jnp.zeros(CELLS), length=50)[1][4::5].ravel()


@workload
def calibration():
    import emcee

    prior = uq.Inputs([uq.Uniform(0.7, 1.3)] * 6)
    x, rng = prior.sample(200, method="lhs", key=0), np.random.default_rng(0)
    pce = uq.ReducedPCE.fit(x, uq.evaluate(panel, x), prior, degree=3, tolerance=1e-5)
    data = np.asarray(panel(np.array([0.9, 1.1, 1.0, 0.8, 1.2, 1.05]))) + NOISE * rng.normal(
        size=40
    )

    @jax.jit
    def log_posterior(points):
        squares = (((pce(points) - data) / NOISE) ** 2).sum(axis=1)
        return jnp.where((jnp.abs(points - 1) < 0.3).all(axis=1), -squares / 2, -jnp.inf)

    def by_emcee():
        sampler = emcee.EnsembleSampler(
            32, 6, lambda p: np.asarray(log_posterior(p)), vectorize=True
        )
        sampler.run_mcmc(rng.uniform(0.7, 1.3, (32, 6)), 4000)
        return sampler.get_chain(discard=1000).swapaxes(0, 1)

    through, peer = (
        timed(lambda: uq.calibrate(pce, prior, data, noise=NOISE), 2),
        timed(by_emcee, 1),
    )
    direct = timed(lambda: uq.calibrate(panel, prior, data, noise=NOISE), 1)
    np.testing.assert_allclose(through.result.mean, peer.result.mean(axis=(0, 1)), atol=0.03)
    own, theirs = (
        1000 / float(through.result.ess.min()),
        1000 / chain_statistics(peer.result)[1].min(),
    )
    name, exact = (
        "Seconds per 1,000 effective samples through a PCE",
        1000 / float(direct.result.ess.min()),
    )
    yield Row(name, own * through.later, "emcee on the same PCE", theirs * peer.later, 10)
    yield Row("The same", own * through.later, "NUTS on the model itself", exact * direct.later)
    yield Row("The same, first call", own * through.first, "emcee", theirs * peer.first)

"""A newcomer's mistakes get a message that names the cure."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxuq as uq

INPUTS = uq.Inputs({"a": uq.Uniform(1, 2), "b": uq.Normal(0, 1)})
X = np.asarray(INPUTS.sample(8, method="lhs", key=0))


@pytest.mark.parametrize(
    ("mistake", "cure"),
    [
        (lambda: uq.LogNormal(850, 100), r"LogNormal\(\*, mean, std"),
        (lambda: uq.PCE(X, X[:, 0]), r"PCE\.fit"),
        (lambda: uq.Kriging(), r"Kriging\.fit"),
        (lambda: uq.propagate(INPUTS, jnp.sum), "order of the arguments"),
        (lambda: uq.propagate(jnp.sum, INPUTS, 1000), r"MonteCarlo\(n\)"),
        (lambda: uq.propagate(lambda x: np.exp(x), INPUTS), "BlackBox"),
        (lambda: uq.PCE.fit(X.T, X[:, 0], INPUTS), "transposed"),
        (lambda: uq.PCE.fit(X[:2], X[:2, 0], INPUTS), "at least 3"),
        (
            lambda: uq.rbdo(jnp.sum, jnp.dot, lambda d: uq.Inputs([uq.Normal(d[1], 1)]), [(0, 1)]),
            "`bounds`",
        ),
    ],
)
def test_is_explained(mistake, cure):
    with pytest.raises(uq.JaxUQError, match=cure):
        mistake()


def test_a_pce_says_how_it_predicts():
    with pytest.raises(AttributeError, match=r"surrogate\(x\)"):
        uq.PCE.fit(X, X[:, 0], INPUTS).predict(X)


def test_a_noise_that_is_far_too_small_gives_a_warning():
    data = 1.5 + 0.1 * np.random.default_rng(0).normal(size=10)
    with pytest.warns(uq.JaxUQWarning, match="far too narrow"):
        uq.calibrate(lambda x: x[0], INPUTS, data, uq.MAP(200), noise=1e-3)

"""What every family of surrogates must do."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxuq as uq
from tests.helpers import check_export, close, finite_differences

INPUTS = uq.Inputs({"E": uq.Normal(2e11, 2e10), "c": 3.0, "t": uq.Uniform(1e-3, 2e-3)})
SCALE = np.array([2e11, 1, 1e-3])


def model(x):
    return 1e-9 * (x[..., 0] / 2e11 * x[..., 2] / 1e-3 + (x[..., 2] / 1e-3) ** 2)


def on_design(family, **options):
    def build(f):
        x = np.asarray(INPUTS.sample(60, method="lhs", key=0))
        given = options | ({"low": (x, 0.8 * f(x))} if "low" in options else {})
        table = pd.DataFrame(x, columns=INPUTS.names)[["t", "c", "E"]]
        return family.fit(table, f(x), INPUTS, **given)

    return build


FAMILIES = {
    "PCE": on_design(uq.PCE),
    "projection": lambda f: uq.project(f, INPUTS, degree=2),
    "collocation": lambda f: uq.collocate(f, INPUTS, 30),
    **{
        family.__name__: on_design(family)
        for family in (uq.Kriging, uq.PCKriging, uq.BootstrapPCE, uq.ReducedPCE, uq.LowRank)
    },
    **{
        family.__name__: on_design(family)
        for family in (uq.MovingLeastSquares, uq.ResponseSurface, uq.EmbeddedPCE, uq.SVR, uq.DRSM)
    },
    "NeuralNetwork": on_design(uq.NeuralNetwork, n_steps=200),
    "MultiFidelityPCE": on_design(uq.MultiFidelityPCE, low=None, degree=1),
    "MultiFidelityKriging": on_design(uq.MultiFidelityKriging, low=None),
}
OPTIMISED = "ResponseSurface", "MultiFidelityKriging"
VECTOR_FAMILIES = "LowRank", "ResponseSurface", "EmbeddedPCE", "SVR", "DRSM", "NeuralNetwork"


@functools.cache
def fitted(name):
    return FAMILIES[name](model)


@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=[pytest.mark.optimised] * (name in OPTIMISED)) for name in FAMILIES],
)
def test_predicts_saves_and_differentiates(name, tmp_path):
    surrogate, x = fitted(name), np.asarray(INPUTS.sample(100, key=1))
    assert surrogate.validation_error(x, model(x)) < 2e-3 and 0 <= surrogate.loo_error < 0.02
    assert (
        surrogate(x[0]).shape == () and surrogate.names == INPUTS.names and "runs" in str(surrogate)
    )
    uq.save(tmp_path / "a.uq", surrogate)
    assert (uq.load(tmp_path / "a.uq")(x) == surrogate(x)).all()

    def scaled(z):
        return 1e9 * surrogate(z * SCALE)

    slopes = jax.jit(jax.vmap(jax.grad(scaled)))(x[:2] / SCALE)
    close(slopes[1], finite_differences(scaled, x[1] / SCALE, 1e-4), 1e-3, 1e-6)
    check_export(surrogate, x)


@pytest.mark.slow
@pytest.mark.parametrize("name", [*VECTOR_FAMILIES, "projection"])
def test_several_outputs_of_which_one_is_constant(name):
    def three(x):
        return jnp.stack([model(x), 0.1 + 0 * x[..., 0], 1e12 - x[..., 0]], axis=-1)

    surrogate, x = FAMILIES[name](three), np.asarray(INPUTS.sample(100, key=1))
    assert (surrogate.validation_error(x, three(x))[::2] < 5e-3).all()
    close(surrogate(x)[:, 1], 0.1, 1e-9)
    assert np.isnan(surrogate.loo_error).tolist() == [False, True, False]


@functools.cache
def answers(function):
    def g(x):
        return 1e9 * function(x) - 2.2

    post = uq.calibrate(function, INPUTS, 3.5e-9, uq.MAP(200), noise=3e-10)
    best = uq.rbdo(
        jnp.sum, lambda d, x: d[0] - g(x), INPUTS, [(0, 9)], beta=1.0, check=False, n_starts=1
    )
    return [
        uq.propagate(function, INPUTS, uq.Quadrature(9)).std * 1e9,
        uq.sensitivity(function, INPUTS, uq.Sobol(256)).total_order[2],
        uq.failure_probability(g, INPUTS, uq.FORM(n_starts=1)).beta,
        post.mode[2] * 1e3,
        best.cost,
    ]


@pytest.mark.slow
@pytest.mark.parametrize("name", FAMILIES)
def test_serves_every_analysis(name):
    close(answers(fitted(name)), answers(model), 0.03)

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxuq as uq
from tests.helpers import check_transforms, close, compilations

X = np.random.default_rng(0).uniform(1, 2, (6, 2))
INPUTS = uq.Inputs({"R": uq.Normal(5, 1), "S": uq.Normal(2, 1)})


def test_shapes():
    close(uq.evaluate(lambda x: x[0] * x[1], X), X.prod(axis=1))
    close(uq.evaluate(lambda x: [x[1], x[0]], X), X[:, ::-1])
    assert uq.evaluate(lambda x: jnp.outer(x, x), X).shape == (6, 2, 2)
    close(uq.evaluate(lambda d, x: d @ x, X, design=[1, 2]), X @ [1, 2])


def test_a_changed_closure_is_seen():
    settings = {"number": 1.0, "array": np.ones(2)}

    def model(x):
        return jax.lax.cond(
            x[0] > 0, lambda: settings["number"] * x @ settings["array"], lambda: 0.0
        )

    close(uq.evaluate(model, X), X.sum(axis=1))
    settings["number"] = 3.0
    close(uq.evaluate(model, X), 3 * X.sum(axis=1))
    settings["array"] = np.array([0.0, 1.0])
    close(uq.evaluate(model, X), 3 * X[:, 1])


def test_an_equal_lambda_does_not_compile_again():
    def model(weights):
        return lambda x: jax.nn.relu(jnp.linalg.norm(weights * x))

    uq.evaluate(model(np.ones(2)), X)
    with compilations() as names:
        close(uq.evaluate(model(np.array([0.0, 2.0])), X), 2 * X[:, 1])
    assert not names


def test_different_callbacks_are_not_confused():
    def model(function):
        return lambda x: jax.pure_callback(function, x, x, vmap_method="expand_dims")

    close(uq.evaluate(model(np.sin), X), np.sin(X))
    close(uq.evaluate(model(np.cos), X), np.cos(X))


@pytest.mark.optimised
def test_derivatives_reach_the_closure():
    check_transforms(lambda w: uq.evaluate(lambda x: jnp.sin(w @ x), X), [0.3, 0.5])


def test_an_equinox_module_is_a_model():
    layer = eqx.nn.Linear(2, 3, key=jax.random.key(0))
    close(uq.evaluate(layer, X), X @ layer.weight.T + layer.bias)


@pytest.mark.parametrize(
    "model",
    [
        lambda x: np.sin(x[0]),
        lambda x: math.exp(x[0]),
        lambda x: 1.0 if x[0] > 0 else 0.0,
        lambda x: np.zeros(2).__setitem__(0, x[0]),
    ],
)
def test_untraceable_functions_are_shown_how_to_wrap(model):
    with pytest.raises(TypeError, match=r"cannot trace.*uq\.BlackBox\(model\)"):
        uq.evaluate(model, X)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (lambda x: x[:, 0], "single point"),
        (lambda R, S: R - S, "inputs.bind"),
        (lambda x: x[1] + x[2], r"reads `x\[2\]`, but there are 2"),
        (jax.jit(lambda x: x[2]), r"reads `x\[2\]`"),
        (lambda x: {"a": x}, "one real number"),
        (lambda x: 1j * x, "complex"),
        (3.0, "must be a function"),
    ],
)
def test_other_mistakes(model, message):
    with pytest.raises(uq.JaxUQError, match=message):
        uq.evaluate(model, X)


def test_bind_matches_by_name():
    model = INPUTS.bind(lambda S, R, factor=2: R - factor * S)
    close(uq.evaluate(model, X), X @ [1, -2])
    close(uq.evaluate(model, pd.DataFrame(X, columns=["S", "R"])), X @ [-2, 1])
    close(jax.jit(jax.grad(model))(X[0]), [1, -2])
    close(uq.evaluate(INPUTS.bind(lambda **x: x["S"]), X), X[:, 1])
    close(uq.evaluate(INPUTS.bind(lambda d, S: d[0] * S), X, design=[3]), 3 * X[:, 1])


def test_bind_names_a_misspelling():
    with pytest.raises(ValueError, match=r"'s' is not one of.*Did you mean 'S'"):
        INPUTS.bind(lambda R, s: R - s)
    with pytest.raises(TypeError, match="Did you mean 'R'"):
        uq.evaluate(INPUTS.bind(lambda r, S: r - S), X)


def test_a_bound_model_refuses_reordered_inputs():
    swapped = uq.Inputs({"S": INPUTS["S"], "R": INPUTS["R"]})
    with pytest.raises(ValueError, match="in that order"):
        uq.propagate(INPUTS.bind(lambda R, S: R - S), swapped)

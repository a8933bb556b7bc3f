"""Every kind of model gives the same values and Jacobian through `uq.Model`, at its stated cost."""

import collections
import sys
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxuq as uq
from jaxuq._core.blocks import in_threads
from jaxuq._core.diagnostics import collecting, warn
from jaxuq._models.traced import as_model
from tests.helpers import close

INPUTS = uq.Inputs({"a": uq.Uniform(-1, 3), "b": uq.Uniform(1, 4)})
X = np.array([[0.0, 2.0], [-0.5, 3.0], [2.0, 1.5]])


def scalar(x):
    return x[0] * x[1] + x[1] ** 2


def vector(x):
    return np.array([1.0, -2.0, 0.5]) * scalar(x)


def gradient(function):
    """The closed form of the function's derivative."""
    return lambda x: np.multiply.outer(function(np.array([0, 1])), [x[1], x[0] + 2 * x[1]])


def build(kind, function, calls, folder):
    def counted(name, inner):
        return lambda x: (calls.update([name]), inner(x))[1]

    value, slope = counted("value", function), counted("gradient", gradient(function))
    if kind == "surrogate":
        x = np.asarray(INPUTS.sample(20, key=0))
        return uq.PCE.fit(x, np.array(list(map(function, x))), INPUTS, degree=2)
    if kind == "command":
        factors = np.atleast_1d(function([0, 1])).tolist()
        code = "print('y', *[k * ({{a}} * {{b}} + {{b}} ** 2) for k in " + f"{factors}])"
        read = uq.ReadPattern("y (.+)")
        return uq.Command([sys.executable, "-SI", "-c", code], INPUTS, read=read, directory=folder)
    return {
        "function": function,
        "black box": uq.BlackBox(value),
        "gradient": uq.BlackBox(value, gradient=slope),
        "then": uq.BlackBox(lambda x: value(x) / x[1]).then(lambda y, x: y * x[1]),
    }[kind]


@pytest.mark.optimised
@pytest.mark.parametrize("function", [scalar, vector])
@pytest.mark.parametrize(
    "kind", ["function", "surrogate", "black box", "gradient", "then", "command"]
)
def test_values_jacobian_and_cost(kind, function, tmp_path):
    calls = collections.Counter()
    model = as_model(build(kind, function, calls, tmp_path), INPUTS.names)
    assert isinstance(model, uq.Model) and model.traceable == (kind in ("function", "surrogate"))
    assert model.has_gradient == (model.traceable or kind == "gradient")
    assert model.jacobian_cost(2) == ((0, 1) if model.has_gradient else (2, 0))

    y = model.values(X.tolist())
    close(y, list(map(function, X)), atol=1e-10)
    expected = list(map(gradient(function), X))
    close(model.jacobian(X.tolist(), y), expected, 1e-9 if model.has_gradient else 1e-5)
    if not model.traceable:
        evaluations, gradients = model.jacobian_cost(2)
        runs = calls["value"] + len(list(tmp_path.iterdir()))
        assert (runs, calls["gradient"]) == (3 * (1 + evaluations), 3 * gradients)
    close(uq.evaluate(model, X), y)


def test_a_jacobian_without_outputs_runs_them_too():
    batches = []
    model = uq.BlackBox(lambda x: (batches.append(len(x)), scalar(x.T))[1], vectorized=True)
    close(model.jacobian(X), list(map(gradient(scalar), X)), 1e-5)
    assert batches == [3, 6]


@pytest.mark.parametrize("steps", [None, [0.1, -0.25], [[0.1, 0.5], [0.2, -0.5], [-1, 1]]])
def test_the_steps_are_those_given_or_the_resolution(steps):
    model = uq.BlackBox(scalar, resolution=[0.5, 0.125])
    # The forward difference of b² is 2b + h, and the function is linear in a.
    h = np.broadcast_to([0.5, 0.125] if steps is None else steps, X.shape)
    close(model.jacobian(X, steps=steps), list(map(gradient(scalar), X)) + h * [0, 1])


def test_then_applies_the_chain_rule():
    model = uq.BlackBox(scalar, gradient=gradient(scalar)).then(lambda y, x: jnp.sin(y) + x[0])
    expected = [np.cos(scalar(x)) * gradient(scalar)(x) + [1, 0] for x in X]
    close(model.jacobian(X), expected)


def test_a_traceable_model_is_pure_and_can_be_passed_on():
    model = as_model(scalar, INPUTS.names)
    close(jax.jit(jax.jacfwd(lambda x: model.jacobian(x[None])[0]))(X[0]), [[0, 1], [1, 2]])
    close(uq.propagate(model, INPUTS, uq.Quadrature()).mean, 2.5 + 7)


@pytest.mark.parametrize("model", [scalar, uq.BlackBox(scalar)])
def test_wrong_shapes_are_refused(model):
    model = as_model(model, INPUTS.names)
    with pytest.raises(ValueError, match="one row per point"):
        model.jacobian(X[0])
    with pytest.raises(ValueError, match="one row for each point"):
        model.jacobian(X, [1.0])


def test_a_subclass_of_model_is_refused_and_one_of_black_box_works():
    with pytest.raises(uq.JaxUQError, match=r"cannot be subclassed.*uq\.BlackBox"):

        class Direct(uq.Model):
            def values(self, x):
                return x

    class Wrapped(uq.BlackBox):
        def __init__(self):
            super().__init__(scalar)

    close(uq.evaluate(Wrapped(), X), scalar(X.T))


def test_threads_collect_diagnostics_for_their_caller():
    def noisy(x):
        warn("from a thread")
        return x[0]

    with collecting() as diagnostics, ThreadPoolExecutor(2) as pool:
        in_threads(noisy, X, 2)
        uq.BlackBox(noisy, executor=pool)(X)
    assert [message for message, _ in diagnostics] == ["from a thread"] * 6


def test_a_point_near_zero_takes_the_step_of_its_batch():
    x = np.array([[1e-12], [0.1 + 0.2 - 0.3], [0.0], [2.0]])
    close(uq.BlackBox(lambda x: 1 + x[0]).jacobian(x), np.ones((4, 1)), 1e-8)


@pytest.mark.parametrize("as_field", [False, True])
@pytest.mark.parametrize(
    "name", ["values", "jacobian", "jacobian_cost", "has_gradient", "traceable"]
)
def test_a_subclass_may_use_the_names_of_the_protocol_for_itself(name, as_field, tmp_path):
    calls = []

    def function(x):
        calls.append(x)
        return 3 * x[0] + 4 * x[1]

    class Shifted(uq.BlackBox):
        def __init__(self):
            super().__init__(function, store=tmp_path / "runs.db")
            if as_field:
                setattr(self, name, "mine")

        def __call__(self, x):
            assert getattr(self, name) == "mine"
            return super().__call__(x) + 5

    members = {"__annotations__": {name: str}} if as_field else {name: "mine"}
    model, inputs = type(Shifted)("Mine", (Shifted,), members)(), uq.Inputs([uq.Normal(0, 1)] * 2)
    close(uq.evaluate(model, [[0.0, 0.0]]), [5])
    result = uq.propagate(model, inputs, uq.Taylor())
    close([result.mean, result.std], [5, 5], 1e-6)
    assert len(calls) == result.n_evaluations  # The store knew the mean.
    close(uq.failure_probability(model, inputs, uq.FORM()).beta, 1, 1e-4)

import math
import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import jax
import numpy as np
import pytest

import jaxuq as uq
from tests.helpers import close

X = np.arange(1.0, 11.0).reshape(5, 2)


def fragile(x):
    if x[0] == 3:
        raise OSError("the mesh folded")
    return [x[0], np.nan if x[0] == 7 else x[1]]


def test_serial_vectorized_and_bound_agree():
    inputs = uq.Inputs({"a": uq.Normal(0, 1), "b": uq.Normal(0, 1)})
    for model in (
        uq.BlackBox(lambda x: math.hypot(*x)),
        uq.BlackBox(lambda x: np.hypot(x[:, 0], x[:, 1]), vectorized=True),
        uq.BlackBox(inputs.bind(lambda a, b: math.hypot(a, b))),
        inputs.bind(uq.BlackBox(lambda b, a: np.hypot(a, b), vectorized=True)),
    ):
        close(uq.evaluate(model, X), np.hypot(*X.T))
        close(model(X[1]), 5)
    close(uq.evaluate(uq.BlackBox(np.dot), X, design=[1, 0]), X[:, 0])


def test_parallel_results_keep_their_order():
    def slow_first(x):
        time.sleep(0.05 / x[0])
        return x[0]

    with ThreadPoolExecutor(5) as pool:
        close(uq.evaluate(uq.BlackBox(slow_first, executor=pool), X), X[:, 0])


@pytest.mark.slow
def test_a_process_pool():
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        close(uq.evaluate(uq.BlackBox(np.sum, executor=pool), X), X.sum(axis=1))


def test_failures_raise_after_the_batch_and_keep_the_good_runs():
    with pytest.raises(
        uq.RunError, match=r"2 of 5 runs failed, in rows 1, 3.*mesh folded"
    ) as caught:
        uq.evaluate(uq.BlackBox(fragile), X)
    close(caught.value.y[[0, 2, 4]], X[[0, 2, 4]])
    assert list(caught.value.failures) == [1, 3]


def test_failures_as_nan():
    with pytest.warns(uq.JaxUQWarning, match="2 of 5"):
        y = uq.evaluate(uq.BlackBox(fragile, on_failure="nan"), X)
    assert np.isnan(y).any(axis=1).tolist() == [False, True, False, True, False]


def test_the_function_cannot_change_the_design_or_earlier_outputs():
    buffer, x = np.zeros(1), X.copy()

    def careless(point):
        buffer[0], point[0] = point[0], 0
        return buffer

    close(uq.evaluate(uq.BlackBox(careless), x), X[:, :1])
    close(x, X)


def test_its_own_gradient_is_the_jax_derivative():
    model = uq.BlackBox(np.prod, gradient=lambda x: x[::-1])
    close(jax.grad(lambda x: 2 * model(x))(X[1]), [8, 6])
    with pytest.raises(TypeError, match="given `gradient`"):
        jax.grad(uq.BlackBox(np.prod))(X[1])


def test_it_is_never_traced():
    solver = uq.BlackBox(np.prod)
    with pytest.raises(TypeError, match="Wrap the whole function"):
        uq.evaluate(lambda x: 1 - solver(x), X)


def test_a_vectorized_function_must_return_a_row_per_point():
    with pytest.raises(ValueError, match="one row per point"):
        uq.evaluate(uq.BlackBox(lambda x: x[0], vectorized=True), X)

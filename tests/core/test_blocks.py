import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxuq._core.blocks import map_points
from tests.helpers import close, compilations


def scaled_logs(factor, x):
    return factor * jnp.log(x).sum(axis=1), x[:, :1]


@pytest.mark.parametrize("ours", [True, False])
@pytest.mark.parametrize("shape", [(2,), (0, 2), (7, 2), (3, 5, 2), (5001, 2)])
def test_any_batch_equals_the_plain_function(shape, ours):
    x = np.random.default_rng(0).uniform(1, 2, shape)
    total, first = map_points(scaled_logs, 2.0, x, 16, ours=ours)
    close(total, 2 * np.log(x).sum(axis=-1))
    close(first, x[..., :1])


@pytest.mark.optimised
def test_padding_leaves_gradients_alone():
    x = np.random.default_rng(0).uniform(1, 2, (37, 2))
    close(jax.grad(lambda x: map_points(scaled_logs, 2.0, x, 16)[0].sum())(x), 2 / x)


def test_known_points_work_inside_jit():
    x = np.full((40, 2), np.e)
    close(jax.jit(lambda: map_points(scaled_logs, 1.0, x, 16)[0])(), np.full(40, 2.0))


def test_new_sizes_rarely_compile():
    with compilations() as names:
        for n in (1, 2, 30, 700, 3000, 9000, 40_000):
            map_points(scaled_logs, 1.0, np.ones((n, 3)), 512)
    assert 1 <= len(names) <= 3

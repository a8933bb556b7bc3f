import jax
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from scipy import stats

import jaxuq as uq
from jaxuq._core.keys import as_key, random_words, subkey, uniform


def test_the_generator_is_threefry():
    key, counters = as_key(2**40 + 7), np.arange(20, dtype=np.uint32)
    ours = np.concatenate(random_words(key, counters[:10], counters[10:]))
    assert (ours == threefry_2x32(key, counters)).all()


@pytest.mark.optimised
def test_numpy_and_xla_draw_the_same_numbers():
    args = as_key(3), np.arange(100), np.arange(4)[:, None]
    assert (uniform(*args) == jax.jit(uniform)(*args)).all()


def test_ints_and_both_kinds_of_jax_key_agree():
    for key in (jax.random.key(5), jax.random.PRNGKey(5), np.int64(5), np.array(5)):
        assert (as_key(key) == as_key(5)).all()
    assert (jax.jit(as_key)(5) == as_key(5)).all()


@pytest.mark.parametrize("key", [None, 1.5, "0", True, np.zeros(3, int)])
def test_other_keys_are_refused(key):
    with pytest.raises(uq.JaxUQError, match="`key`"):
        as_key(key)


def test_streams_are_uniform_and_unrelated():
    draws = np.array([uniform(subkey(as_key(0), i), np.arange(20_000), 0) for i in range(4)])
    assert stats.kstest(draws.ravel(), "uniform").pvalue > 1e-3
    assert np.abs(np.corrcoef(draws) - np.eye(4)).max() < 0.03

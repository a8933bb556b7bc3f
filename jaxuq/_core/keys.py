"""Keys and counter-based random numbers.

The generator is Threefry-2x32 (Salmon et al. 2011), as in `jax.random`. It is written out here
for two reasons. A number is addressed by its point and column, so it does not depend on how
points are split into blocks. And the same code runs in NumPy, where a small design costs no
compilation, and in XLA, where it fuses with its consumer.
"""

import numbers
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxuq._core.arrays import AnyArray, is_traced, namespace
from jaxuq._core.errors import InvalidTypeError

Key: TypeAlias = Any
"""An int or a JAX key."""

MAX_POINTS = 2**32 - 1
"""Points are numbered in 32 bits."""

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))


def as_key(key: Key) -> AnyArray:
    """The two 32-bit words of a key. The int `k` gives those of `jax.random.key(k)`."""
    if isinstance(key, numbers.Integral) and not isinstance(key, bool):
        return np.array([(int(key) >> 32) % 2**32, int(key) % 2**32], dtype=np.uint32)
    dtype = getattr(key, "dtype", None)
    if dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key) and key.shape == ():
        words = jax.random.key_data(key)[-2:]
        return words if is_traced(words) else np.asarray(words)
    if dtype is not None and jnp.issubdtype(dtype, jnp.integer):
        if key.shape == ():
            return as_key(jax.random.key(key) if is_traced(key) else int(key))
        if key.shape == (2,) and dtype == np.uint32:
            return key if is_traced(key) else np.asarray(key)
    raise InvalidTypeError(f"`key` must be an int or one JAX key; got {key!r}.")


def random_words(key: AnyArray, row: Any, column: Any) -> tuple[AnyArray, AnyArray]:
    """Two random 32-bit words for each pair of counters. `key` is `(2, ...)`; all broadcast."""
    xp = namespace(key, row, column)
    words = (key[0], key[1], key[0] ^ key[1] ^ np.uint32(0x1BD11BDA))
    with np.errstate(over="ignore"):
        a = xp.asarray(row, dtype=np.uint32) + words[0]
        b = xp.asarray(column, dtype=np.uint32) + words[1]
        for i in range(1, 6):
            for r in _ROTATIONS[(i - 1) % 2]:
                a = a + b
                b = ((b << np.uint32(r)) | (b >> np.uint32(32 - r))) ^ a
            a = a + words[i % 3]
            b = b + words[(i + 1) % 3] + np.uint32(i)
    return a, b


def subkey(key: AnyArray, label: Any) -> AnyArray:
    """An independent key for each label, of shape `(2, *label.shape)`."""
    words = random_words(key, np.uint32(MAX_POINTS), label)
    return namespace(words).stack(words)


def open_unit(p: AnyArray) -> AnyArray:
    """Clip probabilities away from 0 and 1, whose quantiles may be infinite."""
    limits = jnp.finfo(jnp.result_type(float))
    return namespace(p).clip(p, float(limits.eps) ** 2, 1 - float(limits.epsneg))


def uniform(key: AnyArray, row: Any, column: Any) -> AnyArray:
    """A uniform number in (0, 1) for each pair of counters."""
    high, low = random_words(key, row, column)
    # 26 bits of each word, through int32, which processors convert in one instruction.
    high, low = ((word >> np.uint32(6)).astype(np.int32).astype(float) for word in (high, low))
    return open_unit((high + (low + 0.5) * 2.0**-26) * 2.0**-26)


def host_generator(key: AnyArray) -> np.random.Generator:
    """A NumPy generator for a driver's own shuffles and searches."""
    return np.random.default_rng(np.asarray(key))

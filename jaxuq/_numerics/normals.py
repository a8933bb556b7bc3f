"""Standard normal numbers from a key."""

import jax
import numpy as np
from jax import Array

from jaxuq._core.keys import Key, as_key, uniform


def standard_normals(key: Key, n: int, size: int) -> Array:
    """An array `(n, size)` of independent standard normal numbers."""
    return jax.scipy.special.ndtri(uniform(as_key(key), np.arange(n)[:, None], np.arange(size)))

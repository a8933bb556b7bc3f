"""Designs of experiments: points of the unit cube, mapped through the inputs' laws."""

from typing import TYPE_CHECKING, Any

import numpy as np
from jax import Array

from jaxuq._core import checks
from jaxuq._core.arrays import AnyArray, bad_rows, is_traced
from jaxuq._core.blocks import block_size, map_points
from jaxuq._core.errors import InvalidValueError, listing
from jaxuq._core.keys import Key, as_key, host_generator, subkey
from jaxuq._inputs import latin
from jaxuq._inputs.joint import columns_from_unit
from jaxuq._inputs.sequences import stream

if TYPE_CHECKING:
    from jaxuq._inputs.inputs import Inputs

METHODS = ("random", "lhs", "maximin", "sobol", "halton")

_HOST_NUMBERS = 2**20
"""Up to this many numbers, making them in NumPy is quicker than compiling the generator."""


def from_unit(inputs: "Inputs", p: Array) -> Array:
    """The points `(n, d)` of these ones in the unit cube, as a kernel for `Inputs._map`."""
    return columns_from_unit(inputs, p.T).T


def _from_index(params: Any, index: Array) -> Array:
    inputs, source, key = params
    return columns_from_unit(inputs, source.points(key, index[:, 0])).T


def _stretch(inputs: "Inputs", method: str, key: AnyArray, start: int, stop: int) -> Array:
    """Points `start` to `stop` of a stream."""
    d = len(inputs)
    source = stream(method, d, stop)
    index = np.arange(start, stop, dtype=np.uint32)
    if method == "lhs" or (len(index) * d <= _HOST_NUMBERS and not is_traced(key)):
        return inputs._map(from_unit, source.points(key, index).T)
    return map_points(_from_index, (inputs, source, key), index[:, None], block_size(d))


def _spread(inputs: "Inputs", new: np.ndarray, old: np.ndarray, key: AnyArray) -> np.ndarray:
    random = inputs.random_indices
    new[:, random] = latin.spread(new[:, random], old[:, random], host_generator(key))
    return new


def sample(inputs: "Inputs", n: int, method: str, key: Key) -> Array:
    """See `Inputs.sample`."""
    key = as_key(key)
    if checks.choice(method, "method", METHODS) != "maximin":
        return _stretch(inputs, method, key, 0, n)
    checks.require_concrete('The key of a "maximin" design', key, cure='Use method="lhs".')
    latin.check_maximin_size(n)
    p = stream("lhs", len(inputs), n).points(key, np.arange(n)).T
    return inputs._map(from_unit, _spread(inputs, p, p[:0], key))


def enrich(inputs: "Inputs", x: np.ndarray, n: int, method: str, key: Key) -> Array:
    """See `Inputs.enrich`."""
    from scipy.special import ndtr

    checks.choice(method, "method", METHODS)
    if len(rows := bad_rows(x)):
        raise InvalidValueError(f"`x` is NaN or infinite in rows {listing(rows)} (counted from 0).")
    key, total = as_key(key), len(x) + n
    fresh = subkey(key, len(x))
    if method == "random":
        return _stretch(inputs, method, fresh, 0, n)

    old = ndtr(np.asarray(inputs.to_normal(x)))
    if method in ("sobol", "halton"):
        start = stream(method, len(inputs), total).points(key, np.arange(len(x))).T
        random = inputs.random_indices or [0]
        ours, given = (p[np.argsort(p[:, random[0]])][:, random] for p in (start, old))
        if not np.allclose(given, ours, atol=1e-3):
            raise InvalidValueError(
                f"`x` is not the start of the {method!r} sequence with this `key`. Pass the key "
                'that made it, or use method="lhs", which suits any design.'
            )
        return _stretch(inputs, method, key, len(x), total)

    new = latin.fill_strata(old, n, host_generator(fresh))
    if method == "maximin":
        latin.check_maximin_size(total)
        new = _spread(inputs, new, old, fresh)
    return inputs._map(from_unit, new)

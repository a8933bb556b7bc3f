"""Experimental designs: points of the unit cube, mapped through the inputs' joint distribution."""

from typing import Any

import numpy as np
from jax import Array

from jaxuq._core import checks
from jaxuq._core.arrays import AnyArray, bad_rows, is_traced
from jaxuq._core.blocks import block_size, map_points
from jaxuq._core.errors import InvalidValueError, listing
from jaxuq._core.keys import Key, as_key, host_generator, subkey
from jaxuq._inputs import latin
from jaxuq._inputs.joint import Joint, columns_from_unit
from jaxuq._inputs.sequences import stream

METHODS = ("random", "lhs", "maximin", "sobol", "halton")

_HOST_NUMBERS = 2**20
"""Up to this many random numbers, making them in NumPy is quicker than compiling the generator."""


_SAME_POINT = 1e-3
"""The distance in the unit cube within which a given point is taken as one of a sequence. It allows
for designs that were rounded when they were written to a file."""


def from_unit(inputs: Joint, p: AnyArray) -> Array:
    """The physical points `(n, d)` of the points `(n, d)` in the unit cube."""
    return map_points(_from_unit, inputs, p, block_size(len(inputs.names)))


def _from_unit(inputs: Joint, p: Array) -> Array:
    return columns_from_unit(inputs, p.T).T


def _from_index(params: Any, index: Array) -> Array:
    inputs, source, key = params
    return columns_from_unit(inputs, source.points(key, index[:, 0])).T


def _segment(inputs: Joint, method: str, key: AnyArray, start: int, stop: int) -> Array:
    """The physical points with the indices from `start` to `stop` in the sequence `method`."""
    d = len(inputs.names)
    source = stream(method, d, stop)
    index = np.arange(start, stop, dtype=np.uint32)
    if method == "lhs" or (len(index) * d <= _HOST_NUMBERS and not is_traced(key)):
        return from_unit(inputs, source.points(key, index).T)
    return map_points(_from_index, (inputs, source, key), index[:, None], block_size(d))


def _maximin(inputs: Joint, new: np.ndarray, old: np.ndarray, key: AnyArray) -> np.ndarray:
    """Apply the maximin search to the columns of `new` that belong to random inputs."""
    random = inputs.random_indices
    new[:, random] = latin.spread(new[:, random], old[:, random], host_generator(key))
    return new


def sample(inputs: Joint, n: int, method: str, key: Key) -> Array:
    """An experimental design of `n` points, `(n, d)`, as `Inputs.sample` describes."""
    key = as_key(key)
    if checks.choice(method, "method", METHODS) != "maximin":
        return _segment(inputs, method, key, 0, n)
    checks.require_concrete('The key of a "maximin" design', key, cure='Use method="lhs".')
    latin.check_maximin_size(n)
    p = stream("lhs", len(inputs.names), n).points(key, np.arange(n)).T
    return from_unit(inputs, _maximin(inputs, p, p[:0], key))


def enrich(inputs: Joint, x: np.ndarray, n: int, method: str, key: Key) -> Array:
    """The `n` points that complement the design `x`, as `Inputs.enrich` describes."""
    from scipy.special import ndtr

    checks.choice(method, "method", METHODS)
    if len(rows := bad_rows(x)):
        raise InvalidValueError(f"`x` is NaN or infinite in rows {listing(rows)} (counted from 0).")
    key, total = as_key(key), len(x) + n
    fresh = subkey(key, len(x))
    if method == "random":
        return _segment(inputs, method, fresh, 0, n)

    old = ndtr(np.asarray(inputs.to_normal(x)))
    if method in ("sobol", "halton"):
        start = stream(method, len(inputs.names), total).points(key, np.arange(len(x))).T
        random = inputs.random_indices or [0]
        ours, given = (p[np.argsort(p[:, random[0]])][:, random] for p in (start, old))
        if not np.allclose(given, ours, atol=_SAME_POINT):
            raise InvalidValueError(
                f"`x` is not the start of the {method!r} sequence with this `key`. Pass the key "
                'that made it, or use method="lhs", which suits any design.'
            )
        return _segment(inputs, method, key, len(x), total)

    new = latin.fill_strata(old, n, host_generator(fresh))
    if method == "maximin":
        latin.check_maximin_size(total)
        new = _maximin(inputs, new, old, fresh)
    return from_unit(inputs, new)

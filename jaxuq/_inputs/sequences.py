"""Random and quasi-random sequences in the unit cube, addressed by index, so that any block of
points can be generated on its own.

Each is a pure function of its key and indices, and runs in NumPy when neither is traced.
"""

import abc
import functools

import equinox as eqx
import numpy as np

from jaxuq._core.arrays import AnyArray, namespace
from jaxuq._core.errors import TooLargeError
from jaxuq._core.keys import MAX_POINTS, open_unit, random_words, uniform

_U32 = np.uint32
_MAX_SOBOL_INPUTS = 21201  # The number of dimensions that SciPy has direction numbers for.
_MAX_HALTON_INPUTS = 6000  # Products of two digits must fit in 32 bits.


class Stream(eqx.Module):
    """A sequence of points that are each uniformly distributed in the unit cube."""

    @abc.abstractmethod
    def points(self, key: AnyArray, index: AnyArray) -> AnyArray:
        """The points with the indices `(n,)`, as columns of shape `(d, n)`."""


class RandomStream(Stream):
    """Independent random points, as in plain Monte Carlo."""

    d: int = eqx.field(static=True)

    def points(self, key: AnyArray, index: AnyArray) -> AnyArray:
        return uniform(key, index, np.arange(self.d)[:, None])


class LatinStream(Stream):
    """Independent Latin hypercubes of `size` points. Each call must ask for one whole hypercube."""

    d: int = eqx.field(static=True)
    size: int = eqx.field(static=True)

    def points(self, key: AnyArray, index: AnyArray) -> AnyArray:
        order, offset = uniform(key, index, np.arange(2 * self.d).reshape(2, self.d, 1))
        return open_unit((namespace(order).argsort(order, axis=1) + offset) / self.size)


def _reverse_bits(x: AnyArray) -> AnyArray:
    for shift, mask in ((1, 0x55555555), (2, 0x33333333), (4, 0x0F0F0F0F), (8, 0x00FF00FF)):
        x = ((x >> _U32(shift)) & _U32(mask)) | ((x & _U32(mask)) << _U32(shift))
    return (x >> _U32(16)) | (x << _U32(16))


@functools.lru_cache(maxsize=16)
def _direction_numbers(d: int, bits: int) -> np.ndarray:
    """Joe and Kuo's (2008) direction numbers, `(bits, d)`, with their bits reversed. They are read
    from SciPy's unscrambled Sobol' sequence."""
    from scipy.stats import qmc

    engine = qmc.Sobol(d, scramble=False, bits=32)
    rows = []
    for bit in range(bits):  # In Gray-code order, point 2^(k+1) − 1 is the k-th direction.
        engine.fast_forward(2 ** (bit + 1) - 1 - engine.num_generated)
        rows.append(engine.random(1)[0] * 2**32)
    return _reverse_bits(np.array(rows).astype(_U32))


class SobolStream(Stream):
    """Sobol' points with hash-based Owen scrambling (Burley 2020, with Vegdahl's 2021
    constants)."""

    directions: AnyArray

    def points(self, key: AnyArray, index: AnyArray) -> AnyArray:
        index = index.astype(_U32)
        bits = ((index >> _U32(bit)) & _U32(1) for bit in range(len(self.directions)))
        terms = (row[:, None] * bit for row, bit in zip(self.directions, bits, strict=True))
        x = functools.reduce(lambda a, b: a ^ b, terms)
        # The bits are reversed here, and each step lets a bit change only those above it. So
        # each digit is permuted according to the digits before it, as Owen's scrambling asks.
        shift, factor = random_words(key, 0, np.arange(self.directions.shape[1])[:, None])
        x = x ^ (x * _U32(0x3D20ADEA))
        x = (x + shift) * (factor | _U32(1))
        x = x ^ (x * _U32(0x05526C56))
        x = x ^ (x * _U32(0x53A22864))
        return open_unit((_reverse_bits(x).astype(float) + 0.5) * 2.0**-32)


def _primes(count: int) -> np.ndarray:
    """The first `count` prime numbers, by the sieve of Eratosthenes."""
    sieve = np.ones(12 * count + 2, bool)
    for n in range(2, int(len(sieve) ** 0.5) + 1):
        sieve[n * n :: n] = False
    return np.flatnonzero(sieve)[2 : count + 2].astype(_U32)


class HaltonStream(Stream):
    """Halton points, with a random linear permutation of each digit (Matoušek 1998)."""

    d: int = eqx.field(static=True)
    bits: int = eqx.field(static=True)

    def points(self, key: AnyArray, index: AnyArray) -> AnyArray:
        base = _primes(self.d)[:, None]
        place = np.arange(52)[:, None, None]
        shift, factor = random_words(key, place, np.arange(self.d)[:, None])
        shift, factor = shift % base, factor % (base - _U32(1)) + _U32(1)
        weight = base.astype(float) ** -(place + 1.0)
        x = (shift * weight)[self.bits :].sum(axis=0)  # These digits of the index are all 0.
        rest = index.astype(_U32)
        for k in range(self.bits):
            x = x + (factor[k] * (rest % base) + shift[k]) % base * weight[k]
            rest = rest // base
        return open_unit(x)


def stream(method: str, d: int, n: int) -> Stream:
    """The sequence called `method`, in `d` dimensions, for indices under `n`."""
    most = {"sobol": _MAX_SOBOL_INPUTS, "halton": _MAX_HALTON_INPUTS}.get(method, d)
    if n > MAX_POINTS or d > most:
        raise TooLargeError(
            f"A {method!r} design is limited to {MAX_POINTS:,} points of {most:,} inputs; got "
            f"{n:,} points of {d:,}."
        )
    bits = max((n - 1).bit_length(), 1)
    if method == "sobol":
        return SobolStream(_direction_numbers(d, bits))
    if method == "halton":
        return HaltonStream(d, bits)
    return RandomStream(d) if method == "random" else LatinStream(d, n)

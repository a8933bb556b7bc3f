"""The logarithm and the normal quantile, in plain arithmetic.

On a CPU, XLA calls the C library for each float64 logarithm, which keeps the loop around it from
being vectorised. These forms are as accurate, and sampling spends most of its time in them.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_SQRT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))

# Wichura's (1988) coefficients for the centre, the tail and the far tail, highest power first.
# fmt: off
_NUMERATORS = (
    (2509.0809287301227, 33430.57558358813, 67265.7709270087, 45921.95393154987,
     13731.69376550946, 1971.5909503065513, 133.14166789178438, 3.3871328727963665),
    (0.0007745450142783414, 0.022723844989269184, 0.2417807251774506, 1.2704582524523684,
     3.6478483247632045, 5.769497221460691, 4.630337846156546, 1.4234371107496835),
    (2.0103343992922881e-07, 2.7115555687434876e-05, 0.0012426609473880784, 0.026532189526576124,
     0.29656057182850487, 1.7848265399172913, 5.463784911164114, 6.657904643501103),
)
_DENOMINATORS = (
    (5226.495278852854, 28729.085735721943, 39307.89580009271, 21213.794301586597,
     5394.196021424751, 687.1870074920579, 42.31333070160091, 1.0),
    (1.0507500716444169e-09, 0.0005475938084995345, 0.015198666563616457, 0.14810397642748008,
     0.6897673349851, 1.6763848301838038, 2.053191626637759, 1.0),
    (2.0442631033899397e-15, 1.421511758316446e-07, 1.8463183175100548e-05, 0.0007868691311456133,
     0.014875361290850615, 0.1369298809227358, 0.599832206555888, 1.0),
)
# fmt: on


@jax.custom_jvp
@jax.jit
def log(x: Array) -> Array:
    """The natural logarithm. In float64 it is computed from the exponent's bits and a series."""
    if x.dtype != jnp.float64:
        return jnp.log(x)
    # x = 2ᵉ m with m within a factor √2 of 1, and log m = 2 atanh((m − 1)/(m + 1)).
    bits = lax.bitcast_convert_type(x, jnp.int64)
    shifted = bits - _SQRT_HALF_BITS
    m = lax.bitcast_convert_type(bits - (shifted & -(1 << 52)), jnp.float64)
    e = ((shifted >> 32).astype(jnp.int32) >> 20).astype(float)
    s = (m - 1) / (m + 1)
    series: Array | float = 0.0
    for k in range(10, 0, -1):
        series = (series + 2 / (2 * k + 1)) * (s * s)
    value = jnp.where(x == jnp.inf, x, e * math.log(2) + (2 * s + s * series))
    return jnp.where(x > 0, value, jnp.where(x == 0, -jnp.inf, jnp.nan))


log.defjvp(lambda x, dx: (log(*x), dx[0] / x[0]))


@jax.custom_jvp
@jax.jit
def ndtri(p: Array) -> Array:
    """The standard normal quantile Φ⁻¹(p), by Wichura's (1988) algorithm AS 241."""
    q, tail = p - 0.5, jnp.minimum(p, 1 - p)
    r = jnp.sqrt(-log(tail))
    central, near = jnp.abs(q) <= 0.425, r <= 5
    t = jnp.where(central, 0.180625 - q * q, r - jnp.where(near, 1.6, 5.0))

    def polynomial(table: tuple[tuple[float, ...], ...]) -> Array:
        total = jnp.zeros_like(t)
        for a, b, c in zip(*table, strict=True):
            total = total * t + jnp.where(central, a, jnp.where(near, b, c))
        return total

    ratio = jnp.where(tail == 0, jnp.inf, polynomial(_NUMERATORS) / polynomial(_DENOMINATORS))
    return ratio * jnp.where(central, q, jnp.sign(q))


@ndtri.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    u = ndtri(*primals)
    return u, tangents[0] * math.sqrt(2 * math.pi) * jnp.exp(u * u / 2)

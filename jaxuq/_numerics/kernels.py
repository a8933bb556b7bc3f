"""Stationary correlation kernels."""

import abc
import functools
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxuq._core import checks
from jaxuq._core.arrays import ArrayLike, as_floats
from jaxuq._core.errors import InvalidValueError
from jaxuq._core.module import Module
from jaxuq._numerics.statistics import safe_sqrt

_UNROLLED = 32
"""Up to this many inputs are summed one by one, which XLA fuses into a single pass."""


@jax.custom_jvp
def _squared_distances(a: Array, b: Array) -> Array:
    """Between the columns of `a`, `(d, n)`, and `b`, `(d, m)`. Differences are taken first, so
    close points keep their digits."""
    if len(a) > _UNROLLED:
        # In groups, as a sum over an axis would first write all d × n × m differences.
        a, b = (jnp.pad(x, ((0, -len(x) % 8), (0, 0))).reshape(-1, 8, x.shape[1]) for x in (a, b))
        start = jnp.zeros((a.shape[2], b.shape[2]), jnp.result_type(a, b))
        return jax.lax.scan(lambda s, rows: (s + _squared_distances(*rows), None), start, (a, b))[0]
    return functools.reduce(jnp.add, ((a[k, :, None] - b[k]) ** 2 for k in range(len(a))))


@functools.partial(_squared_distances.defjvp, symbolic_zeros=True)
def _(primals: tuple[Array, Array], tangents: tuple[Any, Any]) -> tuple[Array, Array]:
    # As matrix products, so that reverse mode holds no array of d × n × m numbers. Zero tangents
    # must stay out of them: jaxlib 0.10.2 reads unset memory for a sum times a constant matrix.
    (a, b), (da, db) = primals, tangents
    halves = []
    if not isinstance(da, SymbolicZero):
        halves.append((a * da).sum(axis=0)[:, None] - da.T @ b)
    if not isinstance(db, SymbolicZero):
        halves.append((b * db).sum(axis=0) - a.T @ db)
    return _squared_distances(a, b), 2 * functools.reduce(jnp.add, halves)


def _distances(a: Array, b: Array, scale: Array) -> list[Array]:
    """The scaled distances `(n, m)` along each input."""
    return [jnp.abs(a[k, :, None] - b[k]) * scale[k] for k in range(len(a))]


class Kernel(Module):
    """A correlation that depends on the distance between two points, in length scales.

    For a kernel of your own, subclass this and write `correlation`.

    Attributes:
        product: Whether to multiply one correlation per input, instead of taking one of the
            Euclidean distance.
        isotropic: Whether a fit gives all inputs one length scale, as a multiple of each one's
            standard deviation in the runs.

    Examples:
        >>> class Cauchy(uq.Kernel):
        ...     def correlation(self, distance):
        ...         return 1 / (1 + distance**2)
        >>> print(Cauchy()([0.0, 0.0], [3.0, 4.0], length_scales=5.0))
        0.5
    """

    product: bool = eqx.field(static=True, default=False, kw_only=True)
    isotropic: bool = eqx.field(static=True, default=False, kw_only=True)

    @abc.abstractmethod
    def correlation(self, distance: Array) -> Array:
        """The correlation at each `distance` ≥ 0: a positive definite function that is 1 at 0."""

    def __call__(self, x1: ArrayLike, x2: ArrayLike, length_scales: ArrayLike = 1.0) -> Array:
        """The correlations between points `(..., d)`, of shape `(*x1.shape[:-1], *x2.shape[:-1])`.

        Pure, with the right first and second derivatives where the points coincide.
        """
        x1, x2 = as_floats(x1, "x1"), as_floats(x2, "x2")
        scales = as_floats(length_scales, "length_scales")
        if not x1.ndim or x1.shape[-1:] != x2.shape[-1:] or scales.shape not in ((), x1.shape[-1:]):
            raise InvalidValueError(
                "`x1`, `x2` and `length_scales` must end in one entry per input; got the shapes "
                f"{x1.shape}, {x2.shape} and {scales.shape}."
            )
        return _between(self, x1, x2, scales)

    def _derivatives_at_zero(self) -> tuple[Array, Array]:
        one = jnp.ones(())
        return jax.jvp(lambda r: jax.jvp(self.correlation, (r,), (one,))[1], (0 * one,), (one,))

    def _of_squared(self, squared: Array) -> Array:
        """The square root has no derivative at 0, so a Taylor expansion stands in close to it."""
        near = squared < 50 * jnp.finfo(squared.dtype).eps
        slope, curvature = (jnp.where(jnp.isfinite(c), c, 0.0) for c in self._derivatives_at_zero())
        series = 1 + slope * safe_sqrt(squared) + curvature / 2 * squared
        return jnp.where(near, series, self.correlation(jnp.sqrt(jnp.where(near, 1.0, squared))))

    def _product(self, a: Array, b: Array, scale: Array) -> Array:
        factors = (self._of_squared(distance**2) for distance in _distances(a, b, scale))
        return functools.reduce(jnp.multiply, factors)

    def _matrix(self, a: Array, b: Array, lengths: Array) -> Array:
        """The correlations `(n, m)` between the columns of `(d, n)` and `(d, m)`."""
        scale = 1 / lengths
        # XLA would transpose and scale each point again for every pair; a matrix product stops it.
        diagonal = jnp.eye(len(a)) if self.product else jnp.diag(scale)
        a, b = diagonal @ a, diagonal @ b
        if self.product:
            return self._product(a, b, scale)
        return self._of_squared(_squared_distances(a, b))


@jax.jit
def _between(kernel: Kernel, x1: Array, x2: Array, scales: Array) -> Array:
    origin = jax.lax.stop_gradient(x1.reshape(-1, x1.shape[-1])[0])
    a, b = ((x - origin).reshape(-1, x.shape[-1]).T for x in (x1, x2))
    return kernel._matrix(a, b, scales * jnp.ones(len(a))).reshape(x1.shape[:-1] + x2.shape[:-1])


class SquaredExponential(Kernel):
    """exp(−r²/2), for very smooth models. Its radial and product forms are the same."""

    def correlation(self, distance: Array) -> Array:
        """exp(−distance²/2)."""
        return jnp.exp(-(distance**2) / 2)

    def _of_squared(self, squared: Array) -> Array:
        return jnp.exp(-squared / 2)

    def _product(self, a: Array, b: Array, scale: Array) -> Array:
        return self._of_squared(_squared_distances(a * scale[:, None], b * scale[:, None]))


class Matern(Kernel):
    """The Matérn kernels (Rasmussen & Williams 2006, section 4.2).

    Args:
        nu: 2.5 for a model with two derivatives, 1.5 for one, and 0.5, the exponential kernel
            exp(−r), for none.
        product: See `Kernel`.
        isotropic: See `Kernel`.

    Examples:
        >>> print(f"{uq.Matern(nu=2.5)([0.0, 0.0], [0.3, 0.4]):.6f}")
        0.828649
    """

    nu: float = eqx.field(static=True)

    def __init__(self, *, nu: float = 2.5, product: bool = False, isotropic: bool = False) -> None:
        self.nu = float(checks.scalar(nu, "nu"))
        self.product, self.isotropic = bool(product), bool(isotropic)
        if self.nu not in (0.5, 1.5, 2.5):
            raise InvalidValueError(f"`nu` must be 0.5, 1.5 or 2.5; got {nu}.")

    def correlation(self, distance: Array) -> Array:
        """exp(−t) times 1, 1 + t or 1 + t + t²/3, at t = √(2ν) × distance."""
        t = math.sqrt(2 * self.nu) * distance
        return _polynomial(self.nu, t) * jnp.exp(-t)

    def _of_squared(self, squared: Array) -> Array:
        return _matern(self.nu, 0, squared)

    def _product(self, a: Array, b: Array, scale: Array) -> Array:
        return _matern_product(self.nu, a, b, scale)


def read_kernel(kernel: Kernel | None) -> Kernel:
    """The checked argument `kernel`, or the default."""
    kernel = Matern() if kernel is None else kernel
    checks.instance(kernel, "kernel", Kernel, "a kernel such as `uq.Matern(nu=1.5)`")
    return kernel


def _polynomial(nu: float, t: Array) -> Array:
    return jnp.ones_like(t) if nu < 1 else 1 + t if nu < 2 else 1 + t + t * t * (1 / 3)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _matern_product(nu: float, a: Array, b: Array, scale: Array) -> Array:
    # One exponential serves eight inputs; with more, the polynomials could overflow.
    ts = _distances(a, b, math.sqrt(2 * nu) * scale)
    factors = [_polynomial(nu, t) for t in ts]
    for start in reversed(range(0, len(ts), 8)):
        factors.insert(start, jnp.exp(-functools.reduce(jnp.add, ts[start : start + 8])))
    return functools.reduce(jnp.multiply, factors)


@_matern_product.defjvp
def _(nu: float, primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    # Input by input and recomputed, so that reverse mode holds no array of d × n × m numbers.
    @functools.partial(jax.checkpoint, prevent_cse=False)
    def add_input(total: Array, rows: Any) -> tuple[Array, None]:
        (a, b, scale), (da, db, d_scale) = rows
        gap = (a[:, None] - b) * scale
        t = math.sqrt(2 * nu) * jnp.abs(gap)
        log_slope = -jnp.sign(gap)
        if nu > 1:
            log_slope = -nu / (nu - 1) * gap * _polynomial(nu - 1, t) / _polynomial(nu, t)
        return total + log_slope * ((a[:, None] - b) * d_scale + (da[:, None] - db) * scale), None

    value = _matern_product(nu, *primals)
    change = jax.lax.scan(add_input, jnp.zeros(value.shape), (primals, tangents))[0]
    return value, value * change


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _matern(nu: float, order: int, squared: Array) -> Array:
    """A derivative of the kernel in the squared distance, free of cancellation near 0.

    With t² = 2ν × squared, each is exp(−t) times a sum of powers of t. A negative power is taken as
    0 at t = 0, where it only ever multiplies a vanishing difference of coordinates.
    """
    powers = dict(enumerate({0.5: [1.0], 1.5: [1.0, 1.0], 2.5: [1.0, 1.0, 1 / 3]}[nu]))
    for _ in range(order):  # d/d(squared) = (ν/t) d/dt.
        derived = {
            k - 1: nu * ((k + 1) * powers.get(k + 1, 0.0) - powers.get(k, 0.0))
            for k in range(min(powers) - 1, max(powers) + 1)
        }
        powers = {k: c for k, c in derived.items() if abs(c) > 1e-12}
    t = jnp.sqrt(2 * nu * squared)
    terms = (c * (t**k if k >= 0 else jnp.where(t > 1e-15, t**k, 0.0)) for k, c in powers.items())
    return functools.reduce(jnp.add, terms) * jnp.exp(-t)


@_matern.defjvp
def _(nu: float, order: int, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return _matern(nu, order, *primals), _matern(nu, order + 1, *primals) * tangents[0]

"""Stationary correlation kernels, for Kriging and random fields."""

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

_UNROLLED, _GROUP = 32, 8
"""Up to 32 inputs are summed one by one, which XLA fuses into a single pass. More are taken in
groups of 8. In a product kernel one exponential serves such a group; with more inputs, the
polynomial factors could overflow before it offsets them."""


@jax.custom_jvp
def _squared_distances(a: Array, b: Array) -> Array:
    """The squared distances `(n, m)` between the columns of `a`, `(d, n)`, and of `b`, `(d, m)`.
    Differences are taken first, so that close points lose no digits."""
    if len(a) > _UNROLLED:
        # A sum over an axis would first write all d × n × m differences, so this scans groups.
        a, b = (jnp.pad(x, ((0, -len(x) % _GROUP), (0, 0))) for x in (a, b))
        a, b = (x.reshape(-1, _GROUP, x.shape[1]) for x in (a, b))
        start = jnp.zeros((a.shape[2], b.shape[2]), jnp.result_type(a, b))
        return jax.lax.scan(lambda s, rows: (s + _squared_distances(*rows), None), start, (a, b))[0]
    return functools.reduce(jnp.add, ((a[k, :, None] - b[k]) ** 2 for k in range(len(a))))


@functools.partial(_squared_distances.defjvp, symbolic_zeros=True)
def _(primals: tuple[Array, Array], tangents: tuple[Any, Any]) -> tuple[Array, Array]:
    # Matrix products keep reverse mode from holding d × n × m numbers. Zero tangents must stay out
    # of them, because jaxlib 0.10.2 reads unset memory for a sum times a constant matrix.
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
    """A stationary correlation function, which depends only on the distance between two points,
    measured in length scales.

    To define your own kernel, subclass this and write `correlation`.

    Attributes:
        product: Whether the kernel is separable: a product of one correlation for each input,
            instead of one correlation of the Euclidean distance.
        isotropic: Whether a fit gives all inputs the same length scale, as a multiple of each one's
            standard deviation in the training data.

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
        """The correlations between the points `x1` and `x2`, each `(..., d)`. The result has shape
        `(*x1.shape[:-1], *x2.shape[:-1])`.

        This is a pure function. Its first and second derivatives are also right where points
        coincide.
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
        """The first and second derivatives of `correlation` at the distance 0."""
        one = jnp.ones(())
        return jax.jvp(lambda r: jax.jvp(self.correlation, (r,), (one,))[1], (0 * one,), (one,))

    def _of_squared(self, squared: Array) -> Array:
        """The correlation as a function of the squared distance. The square root has no derivative
        at 0, so a Taylor expansion is used where the squared distance is of the order of
        rounding."""
        near = squared < 50 * jnp.finfo(squared.dtype).eps
        slope, curvature = (jnp.where(jnp.isfinite(c), c, 0.0) for c in self._derivatives_at_zero())
        series = 1 + slope * safe_sqrt(squared) + curvature / 2 * squared
        return jnp.where(near, series, self.correlation(jnp.sqrt(jnp.where(near, 1.0, squared))))

    def _product(self, a: Array, b: Array, scale: Array) -> Array:
        """The separable kernel's correlations `(n, m)`, given the reciprocal length scales."""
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
    """The squared exponential (Gaussian) kernel exp(−r²/2), for very smooth models. Its radial and
    product forms are the same."""

    def correlation(self, distance: Array) -> Array:
        """The correlation at each distance, exp(−distance²/2)."""
        return jnp.exp(-(distance**2) / 2)

    def _of_squared(self, squared: Array) -> Array:
        return jnp.exp(-squared / 2)

    def _product(self, a: Array, b: Array, scale: Array) -> Array:
        return self._of_squared(_squared_distances(a * scale[:, None], b * scale[:, None]))


class Matern(Kernel):
    """The Matérn kernels (Rasmussen & Williams 2006, section 4.2).

    Args:
        nu: The smoothness: 2.5 for a model with two derivatives, 1.5 for a model with one, and 0.5,
            which is the exponential kernel exp(−r), for a model with none.
        product: Whether to multiply one correlation for each input, instead of using the Euclidean
            distance.
        isotropic: Whether a fit gives all inputs the same length scale, as a multiple of each one's
            standard deviation in the training data.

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
        """The correlation at each distance. With t = √(2ν) × distance, it is exp(−t) times 1, 1 + t
        or 1 + t + t²/3, for ν = 0.5, 1.5 or 2.5."""
        t = math.sqrt(2 * self.nu) * distance
        return _polynomial(self.nu, t) * jnp.exp(-t)

    def _of_squared(self, squared: Array) -> Array:
        return _matern(self.nu, 0, squared)

    def _product(self, a: Array, b: Array, scale: Array) -> Array:
        return _matern_product(self.nu, a, b, scale)


def read_kernel(kernel: Kernel | None) -> Kernel:
    """Check the argument `kernel`, and replace None by the default, the Matérn 5/2 kernel."""
    kernel = Matern() if kernel is None else kernel
    checks.instance(kernel, "kernel", Kernel, "a kernel such as `uq.Matern(nu=1.5)`")
    return kernel


def _polynomial(nu: float, t: Array) -> Array:
    """The polynomial factor of the Matérn kernel."""
    return jnp.ones_like(t) if nu < 1 else 1 + t if nu < 2 else 1 + t + t * t * (1 / 3)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _matern_product(nu: float, a: Array, b: Array, scale: Array) -> Array:
    """The product of one Matérn correlation for each input, `(n, m)`."""
    ts = _distances(a, b, math.sqrt(2 * nu) * scale)
    factors = [_polynomial(nu, t) for t in ts]
    for start in reversed(range(0, len(ts), _GROUP)):
        factors.insert(start, jnp.exp(-functools.reduce(jnp.add, ts[start : start + _GROUP])))
    return functools.reduce(jnp.multiply, factors)


@_matern_product.defjvp
def _(nu: float, primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    # Each input's term is recomputed in reverse mode, which then does not hold d × n × m numbers.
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
    """The Matérn kernel's derivative of this `order` in the squared distance, without cancellation
    near 0.

    With t² = 2ν × squared, each derivative is exp(−t) times a sum of powers of t. A negative power
    is taken as 0 at t = 0, where it only multiplies a vanishing difference of coordinates.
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

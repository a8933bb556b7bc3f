"""Moving least squares (Lancaster & Salkauskas 1981), as pure functions."""

import itertools
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import cho_solve

from jaxuq._core import checks
from jaxuq._core.arrays import AnyArray, ArrayLike, as_floats, is_traced, namespace
from jaxuq._core.blocks import block_size, map_points
from jaxuq._core.errors import InvalidValueError
from jaxuq._models.pure import PureModel, model_rows
from jaxuq._numerics.statistics import safe_sqrt

RADII = ("smooth", "nearest")

_RIDGE = 1e-11
"""The relative ridge of a local fit: above the rounding of its matrix, and below any real term."""

_DECAY = 4.0
"""The smooth weight is exp(−4s²), which at the radius has fallen to 2%."""

_NAMES = {1: "linear", 2: "quadratic", 3: "cubic", 4: "quartic"}


def n_terms(d: int, degree: int) -> int:
    """The size of the basis in d variables."""
    return math.comb(d + degree, degree)


def monomials(z: AnyArray, degree: int) -> AnyArray:
    """All the monomials up to `degree` at the points `(n, d)`, as `(n, terms)`. The first is 1."""
    xp = namespace(z)
    table = xp.concatenate([xp.ones((len(z), 1)), z], axis=1)
    factors = np.array(list(itertools.combinations_with_replacement(range(table.shape[1]), degree)))
    return math.prod(table[:, column] for column in factors.T)


def check_basis(z: AnyArray, degree: int, what: str) -> None:
    """Refuse points that cannot determine the basis."""
    (n, d), name = z.shape, _NAMES.get(degree)
    if name is None:
        raise InvalidValueError(f"The degree of moving least squares must be 1 to 4; got {degree}.")
    size = n_terms(d, degree)
    if n < size + d:
        raise InvalidValueError(
            f"A {name} basis in {d} variables has {size} terms, so moving least squares needs at "
            f"least {size + d} distinct {what}; got {n}."
        )
    if not is_traced(z) and np.linalg.matrix_rank(monomials(np.asarray(z), degree)) < size:
        raise InvalidValueError(
            f"The {what} cannot determine a {name} basis: they lie on one curve or surface, or a "
            f"variable has fewer than {degree + 1} values."
        )


def weights_at(squares: AnyArray, radii: AnyArray, neighbours: int | None) -> tuple[Any, Any]:
    """The weights of the runs at these squared distances from a point, and the squared radius of
    influence there. `radii` and `neighbours` are those of a `LocalFit`."""
    xp = namespace(squares, radii)
    if neighbours is None:
        # A mean of the runs' own radii, which also grows with the distance from all of them.
        spans = squares + radii**2
        shares = (radii**2 / spans) ** 4 / spans
        radius = (shares * spans).sum() / shares.sum()
        return xp.exp(-_DECAY * squares / radius), radius
    # It ends just past the next run, so that neighbours at equal distances keep some weight.
    radius = xp.sort(squares)[min(neighbours, len(squares) - 1)] * 1.01**2
    inside = xp.minimum(squares / radius, 1.0)
    return 1 - 3 * inside + 2 * safe_sqrt(inside) ** 3, radius


def with_ridge(matrix: AnyArray) -> AnyArray:
    """The matrix of a local fit, with a ridge that keeps it positive definite."""
    xp = namespace(matrix)
    return matrix + _RIDGE * xp.diag(xp.diag(matrix) + 1e-3 * xp.trace(matrix) / len(matrix))


class LocalFit(PureModel):
    """Moving least squares on the residuals of a global polynomial trend.

    The basis is thus reproduced exactly. Where the neighbours cannot determine the local fit, its
    small ridge makes it fall back on the trend.

    Attributes:
        shift: With `matrix`, it maps a point to the centred unit box of the inputs that vary.
        sites: The training points in that box, `(n, k)`.
        radii: The distance from each of them to its last neighbour, `(n,)`.
        trend: The coefficients of the global fit, `(terms, m)`.
        residuals: The values minus the trend, `(n, m)`.
        neighbours: The number of points within the radius "nearest"; None for the radius "smooth".
    """

    shift: AnyArray
    matrix: AnyArray
    sites: AnyArray
    radii: AnyArray
    trend: AnyArray
    residuals: AnyArray
    degree: int = eqx.field(static=True)
    interpolate: bool = eqx.field(static=True)
    neighbours: int | None = eqx.field(static=True)

    @property
    def block_size(self) -> int:
        return block_size(len(self.sites) * len(self.trend), budget=2**18)

    def rows(self, x: Array) -> Array:
        z = (x - self.shift) @ self.matrix
        shapes = jax.vmap(self.shape_functions)(z)
        return monomials(z, self.degree) @ self.trend + shapes @ self.residuals

    def shape_functions(self, z: Array) -> Array:
        """The weight of each training value in the prediction at `z` in the unit box, `(n,)`."""
        offsets = self.sites - z
        squares = (offsets**2).sum(axis=1)
        weights, radius = weights_at(squares, self.radii, self.neighbours)
        basis = monomials(offsets / jnp.sqrt(radius), self.degree)
        nearest = jnp.arange(len(squares)) == squares.argmin()
        slack = (squares / radius) @ nearest / (weights @ nearest)
        if self.interpolate:  # The weights are divided by s², and the nearest is left for later.
            weights = jnp.where(nearest, 0.0, weights / (squares / radius + 1e-14 + nearest))
        matrix = basis.T * weights @ basis
        factor = jnp.linalg.cholesky(with_ridge(matrix)), True
        value = cho_solve(factor, np.eye(len(matrix))[0])
        if not self.interpolate:
            return weights * (basis @ value)
        # The Sherman-Morrison formula adds its weight by the reciprocal, which is 0 at the run.
        own = nearest @ basis
        response = cho_solve(factor, own)
        share = (own @ value) / (slack + own @ response)
        return weights * (basis @ (value - share * response)) + share * nearest


def unit_frame(points: AnyArray) -> tuple[AnyArray, AnyArray]:
    """The `shift` and `matrix` of a `LocalFit`. A constant column is dropped if it is known."""
    xp = namespace(points)
    low, high = points.min(axis=0), points.max(axis=0)
    varying = np.full(len(low), True) if is_traced(points) else np.asarray(high > low)
    return (low + high) / 2, xp.diag(1 / xp.where(varying, high - low, 1.0))[:, varying]


def local_fit(
    points: AnyArray, values: AnyArray, degree: int, interpolate: bool, radius: str, count: int
) -> LocalFit:
    """The fit to points `(n, d)` and values `(n, m)`, whose radius covers `count` neighbours."""
    xp, (shift, matrix) = namespace(points, values), unit_frame(points)
    sites = (points - shift) @ matrix
    own = namespace(sites)
    squares = (sites**2).sum(axis=1)
    distances = own.sort(squares[:, None] + squares - 2 * sites @ sites.T, axis=1)
    radii = safe_sqrt(distances[:, min(count, len(sites) - 1)]) + 1e-6
    basis = monomials(sites, degree)
    trend = own.linalg.pinv(basis) @ xp.asarray(values)
    nearest = count if radius == "nearest" else None
    return LocalFit(
        shift, matrix, sites, radii, trend, values - basis @ trend, degree, interpolate, nearest
    )


def loo_residuals(fit: LocalFit) -> np.ndarray:
    """The leave-one-out residuals, `(n, m)`, in NumPy, with the radii of the whole fit."""
    errors = np.empty_like(fit.residuals)
    for i, site in enumerate(fit.sites):
        others = np.flatnonzero((fit.sites != site).any(axis=1))
        offsets = fit.sites[others] - site
        squares = (offsets**2).sum(axis=1)
        weights, radius = weights_at(squares, fit.radii[others], fit.neighbours)
        weights = weights / (squares / radius) if fit.interpolate else weights
        near = weights > 1e-14 * weights.max()
        basis = monomials(offsets[near] / np.sqrt(radius), fit.degree)
        matrix = basis.T * weights[near] @ basis
        value = np.linalg.solve(with_ridge(matrix), np.eye(len(matrix))[0])
        errors[i] = fit.residuals[i] - weights[near] * (basis @ value) @ fit.residuals[others[near]]
    return errors


def moving_least_squares(
    x: ArrayLike,
    points: ArrayLike,
    values: ArrayLike,
    *,
    degree: int = 2,
    interpolate: bool = False,
    radius: str = "smooth",
    n_neighbors: int | None = None,
) -> Array:
    """At each `x`, the value there of a polynomial fitted to the nearby `values` with weights that
    fall with distance (moving least squares, MLS). It is a pure function, and is differentiable in
    all three arrays, weights included.

    Distances are measured in the unit box of `points`. Polynomials of the `degree` are reproduced.

    Args:
        x: One point `(d,)`, or a batch `(..., d)`.
        points: The training points, `(n, d)`.
        values: Their values, `(n, *out)`.
        degree: The degree of the local polynomial, from 1 to 4.
        interpolate: Whether to pass through the values, by singular weights, instead of smoothing.
        radius: "smooth" varies smoothly with `x` and has Gaussian weights, so the result has every
            derivative. "nearest" covers the nearest points with the weight 1 − 3s² + 2s³, as
            published by Filomeno Coelho, Lebon & Bouillard (2011); it has kinks where they change.
        n_neighbors: The points that the radius covers. The default is the size of the basis plus
            d for "nearest", and twice that for "smooth".

    Examples:
        >>> points = np.linspace(0, 1, 20)[:, None]
        >>> fit = lambda x: uq.functional.moving_least_squares(x, points, 3 * points[:, 0] ** 2)
        >>> print(f"{fit([0.5]):.4f} {jax.grad(fit)(jnp.array([0.5]))[0]:.4f}")
        0.7500 3.0000
    """
    x, points, values = as_floats(x, "x"), as_floats(points, "points"), as_floats(values, "values")
    if points.ndim != 2 or x.shape[-1:] != points.shape[1:] or values.shape[:1] != points.shape[:1]:
        raise InvalidValueError(
            "`x`, `points` and `values` must have the shapes (..., d), (n, d) and (n, ...); got "
            f"{x.shape}, {points.shape} and {values.shape}."
        )
    points, values = (a if is_traced(a) else np.asarray(a) for a in (points, values))
    checks.choice(radius, "radius", RADII)
    shift, matrix = unit_frame(points)
    check_basis((points - shift) @ matrix, checks.count(degree, "degree"), "points")
    count = read_neighbours(n_neighbors, matrix.shape[1], degree, radius)
    fit = local_fit(
        points, values.reshape(len(values), -1), degree, bool(interpolate), radius, count
    )
    return map_points(model_rows, fit, x, fit.block_size).reshape(x.shape[:-1] + values.shape[1:])


def read_neighbours(given: Any, d: int, degree: int, radius: str) -> int:
    """The checked `n_neighbors`. By default it is the published count for the radius "nearest",
    and twice that for the radius "smooth"."""
    if given is None:
        return (n_terms(d, degree) + d) * (1 if radius == "nearest" else 2)
    return checks.count(given, "n_neighbors", n_terms(d, degree) if radius == "nearest" else 2)

"""The Karhunen-Loève expansion."""

from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuq._core import checks
from jaxuq._core.arrays import AnyArray, ArrayLike, as_floats, as_points, bad_rows, default_names
from jaxuq._core.blocks import map_points
from jaxuq._core.diagnostics import warn
from jaxuq._core.display import Summary
from jaxuq._core.errors import InvalidValueError, TooLargeError, listing
from jaxuq._core.keys import Key
from jaxuq._core.module import Module, Printable, assemble
from jaxuq._inputs.fields.mesh import coarsened, read_points, read_weights
from jaxuq._inputs.inputs import Inputs
from jaxuq._inputs.marginals.base import Marginal
from jaxuq._inputs.marginals.symmetric import Normal
from jaxuq._numerics.kernels import Kernel, read_kernel

_MOST_SITES, _MOST_ENTRIES, _TOLERANCE = 3000, 250_000_000, 0.01


class Interpolant(Module):
    """Values anywhere, as `weights` `(sites, k)` on the correlations with some `sites`."""

    kernel: Kernel
    length_scales: AnyArray
    sites: AnyArray
    weights: AnyArray

    def _rows(self, points: Array) -> Array:
        return self.kernel(points, self.sites, self.length_scales) @ self.weights

    def __call__(self, points: AnyArray) -> Array:
        return map_points(Interpolant._rows, self, points, 128)


def _kept(
    eigenvalues: np.ndarray, total: float, n_terms: int | None, tolerance: float | None
) -> int:
    """How many of the falling eigenvalues to keep."""
    available = int((eigenvalues > 1e-13 * eigenvalues[0]).sum())
    if n_terms is None:
        share = _TOLERANCE if tolerance is None else checks.fraction(tolerance, "tolerance")
        return min(int((1 - eigenvalues.cumsum() / total > share).sum()) + 1, available)
    if tolerance is not None:
        raise InvalidValueError("Give `n_terms` or `tolerance`, not both.")
    if checks.count(n_terms, "n_terms") > available:
        raise InvalidValueError(f"This field has only {available} terms; got `n_terms` {n_terms}.")
    return int(n_terms)


def _signs(modes: np.ndarray) -> np.ndarray:
    """Those that make each column's first large entry positive, whatever LAPACK chose."""
    first = (np.abs(modes) > 0.3 * np.abs(modes).max(axis=0)).argmax(axis=0)
    return np.sign(modes[first, np.arange(len(first))])


def _profile(value: ArrayLike, name: str, m: int) -> AnyArray:
    values = as_floats(value, name)
    if values.shape not in ((), (m,)):
        raise InvalidValueError(f"`{name}` must be one number or {m}; got shape {values.shape}.")
    return checks.require(values, (abs(values) < np.inf).all(), f"`{name}` must be finite.")


class RandomField(Printable):
    """A field on a mesh, mean + Σ √λₖ φₖ ξₖ, as a function of standard normal inputs ξ.

    The modes come from Nyström's method. Building it is a driver in the mesh and the kernel; the
    rest is pure, and differentiable in `mean`, a single `std` and the `marginal`.

    Args:
        points: The mesh, `(m,)` or `(m, dimension)`.
        kernel: The correlation. `uq.Matern(nu=0.5)` is exp(−r); the default is `uq.Matern()`.
        length_scales: One, or one for each dimension.
        mean: One number or `(m,)`; 0 by default.
        std: Likewise; 1 by default.
        marginal: Instead of both, the law at each point. The field is then a translation of a
            standard Gaussian one, to which the kernel and the eigenvalues refer. Truncation
            narrows it too.
        n_terms: How many to keep.
        tolerance: Or the share of the variance that may be left out; 0.01 by default.
        cells: The corners of the mesh's lines, triangles or tetrahedra. By default it fills its
            convex hull, which only makes the truncation less apt where it has holes.
        weights: Or the size that each point stands for.
        name: The inputs are called this, followed by 1, 2 and so on.

    Attributes:
        truncation_error: The share of the variance that is left out, over the whole mesh.

    Examples:
        >>> law = uq.LogNormal(mean=30, cv=0.2)
        >>> field = uq.RandomField(np.linspace(0, 10, 201), length_scales=3.0, marginal=law)
        >>> average = uq.propagate(lambda xi: field(xi).mean(), field.inputs).mean
        >>> print(field.n_terms, f"{average:.0f}")
        6 30
    """

    points: AnyArray
    weights: AnyArray
    marginal: Marginal | None
    truncation_error: AnyArray
    _name: str = eqx.field(static=True)
    _mean: AnyArray
    _scale: AnyArray
    _shapes: AnyArray  # √λ φ, over the scale, `(m, n_terms)`.
    _interpolant: Interpolant | None

    def __init__(
        self,
        points: ArrayLike,
        *,
        length_scales: ArrayLike,
        kernel: Kernel | None = None,
        mean: ArrayLike = None,
        std: ArrayLike = None,
        marginal: Marginal | None = None,
        n_terms: int | None = None,
        tolerance: float | None = None,
        cells: ArrayLike = None,
        weights: ArrayLike = None,
        name: str = "xi",
    ) -> None:
        checks.require_concrete(
            "The modes of a `RandomField`", points, length_scales, kernel, weights
        )
        self.points, self._name, self.marginal = (
            read_points(points),
            str(name),
            _read_marginal(marginal),
        )
        self.weights, (m, dimension) = read_weights(self.points, weights, cells), self.points.shape
        if marginal is not None and not (mean is None and std is None):
            raise InvalidValueError("Give `marginal`, or `mean` and `std`, not both.")
        lengths = np.array(as_floats(length_scales, "length_scales"))
        if lengths.shape not in ((), (dimension,)) or not (lengths > 0).all():
            raise InvalidValueError(
                f"`length_scales` must be one or {dimension} positive numbers; got {lengths}."
            )
        self._mean = _profile(0.0 if mean is None else mean, "mean", m)
        std = _profile(1.0 if std is None else std, "std", m)
        std = checks.require(std, (std >= 0).all() & (std > 0).any(), "`std` must be positive.")
        if std.ndim:
            checks.require_concrete("A `std` for each point shapes the modes, so it", std)
        self._scale, profile = (np.ones(()), np.asarray(std)) if std.ndim else (std, np.ones(m))
        masses, kernel = self.weights * profile**2, read_kernel(kernel)
        sites, own = np.arange(m), masses
        if m > _MOST_SITES:
            sites, own = coarsened(self.points / lengths, masses, _MOST_SITES)
        with jax.ensure_compile_time_eval():
            matrix, roots = (
                np.asarray(kernel(self.points[sites], self.points[sites], lengths)),
                np.sqrt(own),
            )
            values, vectors = np.linalg.eigh(roots[:, None] * matrix * roots)
            k = _kept(values[::-1], masses.sum(), n_terms, tolerance)
            if k * m > _MOST_ENTRIES:
                raise TooLargeError(
                    f"{k:,} terms at {m:,} points exceed {_MOST_ENTRIES:,} entries."
                )
            factors = (roots[:, None] * vectors)[:, : -k - 1 : -1] / np.sqrt(values[: -k - 1 : -1])
            found = Interpolant(kernel, lengths, self.points[sites], factors)
            shapes = matrix @ factors if m <= _MOST_SITES else np.asarray(found(self.points))
        # Modes from a coarser mesh are turned to be orthogonal on this one.
        turn = (
            np.linalg.eigh(shapes.T * masses @ shapes)[1][:, ::-1] if m > _MOST_SITES else np.eye(k)
        )
        turn = turn * _signs(shapes @ turn)
        self._shapes = profile[:, None] * shapes @ turn
        self._interpolant = (
            None if std.ndim else Interpolant(kernel, lengths, found.sites, factors @ turn)
        )
        self.truncation_error = np.maximum(
            1 - (self.weights @ self._shapes**2).sum() / masses.sum(), 0
        )
        worst = (1 - (shapes**2).sum(axis=1))[profile > 0].max()
        if n_terms is None and worst > max(0.25, 10 * (tolerance or _TOLERANCE)):
            warn(
                f"At some points {worst:.0%} of the variance is left out. Their weights are too "
                "small, or a large mesh spans too many length scales."
            )

    @classmethod
    def fit(
        cls,
        samples: ArrayLike,
        points: ArrayLike = None,
        *,
        marginal: Marginal | None = None,
        n_terms: int | None = None,
        tolerance: float | None = None,
        cells: ArrayLike = None,
        weights: ArrayLike = None,
        name: str = "xi",
    ) -> Self:
        """From sampled fields `(n, m)`, by their mean and covariance; with a `marginal`, those of
        their normal scores. A driver. Without `points` all count equally. `truncation_error` is
        that of the samples themselves, and so is too low if they are few."""
        checks.require_concrete("`RandomField.fit`", samples, marginal)
        values = np.asarray(as_floats(samples, "samples"))
        if values.ndim != 2 or min(values.shape) < 2:
            raise InvalidValueError(
                f"`samples` must have two or more fields as rows; got shape {values.shape}."
            )
        n, m = values.shape
        mesh = read_points(np.arange(m) if points is None else points)
        if len(mesh) != m:
            raise InvalidValueError(
                f"`samples` must have a column for each of {len(mesh)} points; got shape "
                f"{values.shape}."
            )
        sizes = read_weights(
            mesh, np.full(m, 1 / m) if points is None and weights is None else weights, cells
        )
        if law := _read_marginal(marginal):
            values = np.asarray(law.to_normal(values))
        if len(rows := bad_rows(values)):
            raise InvalidValueError(
                f"Rows {listing(rows)} of `samples` hold NaN, infinity or a value that the "
                "marginal rules out."
            )
        if not np.ptp(values, axis=0) @ sizes:
            raise InvalidValueError("All the `samples` are the same.")
        centred = (values - values.mean(axis=0)) / (n - 1) ** 0.5
        vectors, roots, _ = np.linalg.svd(centred * np.sqrt(sizes), full_matrices=False)
        k = _kept(roots**2, roots @ roots, n_terms, tolerance)
        shapes = centred.T @ vectors[:, :k]
        return assemble(
            cls,
            points=mesh,
            weights=sizes,
            marginal=marginal,
            truncation_error=np.asarray(roots[k:] @ roots[k:] / (roots @ roots)),
            _name=str(name),
            _mean=values.mean(axis=0),
            _scale=np.ones(()),
            _shapes=shapes * _signs(shapes),
            _interpolant=None,
        )

    @property
    def n_terms(self) -> int:
        """The number of inputs."""
        return self._shapes.shape[1]

    @property
    def names(self) -> tuple[str, ...]:
        """Their names."""
        return default_names(self.n_terms, self._name)

    @property
    def inputs(self) -> Inputs:
        """Their law. To add others: `uq.Inputs({**field.inputs, "load": ...})`."""
        return Inputs(dict.fromkeys(self.names, Normal(0, 1)))

    @property
    def eigenvalues(self) -> Array:
        """λ, falling, `(n_terms,)`."""
        return jnp.asarray(self._scale**2 * (self.weights @ self._shapes**2))

    @property
    def modes(self) -> Array:
        """φ, orthonormal under the `weights`, `(n_terms, m)`."""
        return jnp.asarray((self._shapes / (self.weights @ self._shapes**2) ** 0.5).T)

    def __call__(self, xi: ArrayLike, points: ArrayLike = None) -> Array:
        """The field `(..., m)` of the inputs `(..., n_terms)`, on the mesh or at other `points`."""
        shapes = self._shapes
        if points is not None:
            if self._interpolant is None or self._mean.ndim:
                raise InvalidValueError(
                    "Only a field from a kernel, with one mean and std, has values off its mesh."
                )
            shapes = self._interpolant(
                as_points(points, default_names(self.points.shape[1]), "points")
            )
        values = self._mean + self._scale * jnp.tensordot(
            as_points(xi, self.names, "xi"), shapes, (-1, -1)
        )
        return values if self.marginal is None else self.marginal.from_normal(values)

    def sample(self, n: int, *, key: Key) -> Array:
        """`(n, m)`."""
        return self(self.inputs.sample(n, key=key))

    def project(self, values: ArrayLike) -> Array:
        """The inputs `(..., n_terms)` whose field is nearest to the `values`, `(..., m)`."""
        values = as_floats(values, "values")
        if values.shape[-1:] != self.weights.shape:
            raise InvalidValueError(
                f"`values` must end in {len(self.weights)} points; got shape {values.shape}."
            )
        values = values if self.marginal is None else self.marginal.to_normal(values)
        return ((values - self._mean) * self.weights) @ self.modes.T / jnp.sqrt(self.eigenvalues)

    def _summary(self) -> Summary:
        facts = {"points": len(self.points), "terms": self.n_terms, "eigenvalues": self.eigenvalues}
        facts |= {"variance left out": self.truncation_error}
        return Summary(
            "Random field", facts | {"law": self.marginal._label() if self.marginal else "normal"}
        )


def _read_marginal(marginal: Marginal | None) -> Marginal | None:
    if marginal is not None:
        checks.instance(
            marginal, "marginal", Marginal, "a law such as `uq.LogNormal(mean=1, cv=0.2)`"
        )
    return marginal

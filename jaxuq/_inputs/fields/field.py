"""Random fields, discretised by the Karhunen-Loève expansion."""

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

_MAX_SITES, _MAX_ENTRIES = 3000, 250_000_000
"""The dense eigenproblem is solved on at most 3000 points, since its cost is cubic. The modes are
limited to 2 GB."""

_TOLERANCE, _RANK_TOLERANCE, _LOCAL_LOSS = 0.01, 1e-13, 0.25
"""By default 1% of the variance may be left out. Eigenvalues under 1e-13 of the largest are
rounding error. A warning is given if some point loses a quarter of its variance, and also more than
ten times the tolerance."""


class Interpolant(Module):
    """The Nyström interpolation of the modes to any point. It is the point's correlations with the
    `sites`, times `weights` of shape `(sites, k)`."""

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
    """The number of terms to keep, given the eigenvalues in decreasing order and their full sum."""
    available = int((eigenvalues > _RANK_TOLERANCE * eigenvalues[0]).sum())
    if n_terms is None:
        share = _TOLERANCE if tolerance is None else checks.fraction(tolerance, "tolerance")
        return min(int((1 - eigenvalues.cumsum() / total > share).sum()) + 1, available)
    if tolerance is not None:
        raise InvalidValueError("Give `n_terms` or `tolerance`, not both.")
    if checks.count(n_terms, "n_terms") > available:
        raise InvalidValueError(f"This field has only {available} terms; got `n_terms` {n_terms}.")
    return int(n_terms)


def _signs(modes: np.ndarray) -> np.ndarray:
    """The signs that make the first large entry of each column positive, so that the modes do not
    depend on the signs that LAPACK chose."""
    first = (np.abs(modes) > 0.3 * np.abs(modes).max(axis=0)).argmax(axis=0)
    return np.sign(modes[first, np.arange(len(first))])


def _profile(value: ArrayLike, name: str, m: int) -> AnyArray:
    """Check a value that is one number, or one for each of the `m` points."""
    values = as_floats(value, name)
    if values.shape not in ((), (m,)):
        raise InvalidValueError(f"`{name}` must be one number or {m}; got shape {values.shape}.")
    return checks.require(values, (abs(values) < np.inf).all(), f"`{name}` must be finite.")


class RandomField(Printable):
    """A random field on a mesh, as a function of independent standard normal inputs ξ. It is the
    truncated Karhunen-Loève expansion, mean + Σ √λₖ φₖ ξₖ.

    The modes φₖ come from Nyström's method, on the host, so the mesh and the kernel cannot be
    traced. Everything else is a pure function, and differentiable in `mean`, a single `std` and the
    `marginal`.

    Args:
        points: The points of the mesh, `(m,)` or `(m, dimension)`.
        kernel: The correlation function. `uq.Matern(nu=0.5)` is exp(−r); the default is
            `uq.Matern()`.
        length_scales: The correlation length: one number, or one for each dimension.
        mean: The mean, as one number or `(m,)`. The default is 0.
        std: The standard deviation, as one number or `(m,)`. The default is 1.
        marginal: The distribution at each point, instead of `mean` and `std`. The field is then a
            translation of a standard Gaussian field, to which the kernel and the eigenvalues refer.
            Truncating the expansion also narrows this distribution.
        n_terms: The number of terms to keep.
        tolerance: Instead of `n_terms`, the fraction of the variance that may be left out. The
            default is 0.01.
        cells: The corners of the mesh's lines, triangles or tetrahedra. By default the mesh fills
            its convex hull; if it has holes, that only makes the truncation less efficient.
        weights: Instead of `cells`, the length, area or volume that each point represents.
        name: The prefix of the inputs' names, which is followed by 1, 2 and so on.

    Attributes:
        truncation_error: The fraction of the variance that is left out, over the whole mesh.

    Examples:
        >>> marginal = uq.LogNormal(mean=30, cv=0.2)
        >>> field = uq.RandomField(np.linspace(0, 10, 201), length_scales=3.0, marginal=marginal)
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
    _scaled_modes: AnyArray  # The modes times √λ, divided by `_scale`, `(m, n_terms)`.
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
        fixed = points, length_scales, kernel, weights
        checks.require_concrete("The modes of a `RandomField`", fixed)
        self.points, self._name = read_points(points), str(name)
        self.marginal = _read_marginal(marginal)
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
        if m > _MAX_SITES:
            sites, own = coarsened(self.points / lengths, masses, _MAX_SITES)
        nodes, roots = self.points[sites], np.sqrt(own)
        with jax.ensure_compile_time_eval():
            matrix = np.asarray(kernel(nodes, nodes, lengths))
            values, vectors = np.linalg.eigh(roots[:, None] * matrix * roots)
            k = _kept(values[::-1], masses.sum(), n_terms, tolerance)
            if k * m > _MAX_ENTRIES:
                raise TooLargeError(f"{k:,} terms at {m:,} points exceed {_MAX_ENTRIES:,} entries.")
            factors = (roots[:, None] * vectors)[:, : -k - 1 : -1] / np.sqrt(values[: -k - 1 : -1])
            if m > _MAX_SITES:
                # Modes from a coarser mesh are rotated to be orthogonal on this one.
                scaled_modes = np.asarray(Interpolant(kernel, lengths, nodes, factors)(self.points))
                rotation = np.linalg.eigh(scaled_modes.T * masses @ scaled_modes)[1][:, ::-1]
            else:
                scaled_modes, rotation = matrix @ factors, np.eye(k)
        rotation = rotation * _signs(scaled_modes @ rotation)
        self._scaled_modes = profile[:, None] * scaled_modes @ rotation
        interpolant = Interpolant(kernel, lengths, nodes, factors @ rotation)
        self._interpolant = None if std.ndim else interpolant
        explained = (self.weights @ self._scaled_modes**2).sum() / masses.sum()
        self.truncation_error = np.maximum(1 - explained, 0)
        worst = (1 - (scaled_modes**2).sum(axis=1))[profile > 0].max()
        if n_terms is None and worst > max(_LOCAL_LOSS, 10 * (tolerance or _TOLERANCE)):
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
        """Estimate a random field from sampled fields `(n, m)`, by principal component analysis.
        This is a host-side driver.

        With a `marginal`, the samples' normal scores are analysed. Without `points`, all the
        columns have the same weight. `truncation_error` is measured on the samples themselves, so
        it is too low if they are few. The other arguments are those of `RandomField`.
        """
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
        weights = np.full(m, 1 / m) if points is None and weights is None else weights
        sizes = read_weights(mesh, weights, cells)
        if marginal := _read_marginal(marginal):
            values = np.asarray(marginal.to_normal(values))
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
        scaled_modes = centred.T @ vectors[:, :k]
        return assemble(
            cls,
            points=mesh,
            weights=sizes,
            marginal=marginal,
            truncation_error=np.asarray(roots[k:] @ roots[k:] / (roots @ roots)),
            _name=str(name),
            _mean=values.mean(axis=0),
            _scale=np.ones(()),
            _scaled_modes=scaled_modes * _signs(scaled_modes),
            _interpolant=None,
        )

    @property
    def n_terms(self) -> int:
        """The number of terms, which is also the number of inputs."""
        return self._scaled_modes.shape[1]

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the field's inputs."""
        return default_names(self.n_terms, self._name)

    @property
    def inputs(self) -> Inputs:
        """The field's independent standard normal inputs. To add others, write
        `uq.Inputs({**field.inputs, "load": ...})`."""
        return Inputs(dict.fromkeys(self.names, Normal(0, 1)))

    @property
    def eigenvalues(self) -> Array:
        """The eigenvalues λ in decreasing order, `(n_terms,)`."""
        return jnp.asarray(self._scale**2 * (self.weights @ self._scaled_modes**2))

    @property
    def modes(self) -> Array:
        """The eigenfunctions φ on the mesh, `(n_terms, m)`. They are orthonormal under
        `weights`."""
        return jnp.asarray((self._scaled_modes / (self.weights @ self._scaled_modes**2) ** 0.5).T)

    def __call__(self, xi: ArrayLike, points: ArrayLike = None) -> Array:
        """The field `(..., m)` for the inputs `(..., n_terms)`, on the mesh or at other `points`.
        This is a pure function."""
        scaled_modes = self._scaled_modes
        if points is not None:
            if self._interpolant is None or self._mean.ndim:
                raise InvalidValueError(
                    "Only a field from a kernel, with one mean and std, has values off its mesh."
                )
            points = as_points(points, default_names(self.points.shape[1]), "points")
            scaled_modes = self._interpolant(points)
        xi = as_points(xi, self.names, "xi")
        values = self._mean + self._scale * jnp.tensordot(xi, scaled_modes, (-1, -1))
        return values if self.marginal is None else self.marginal.from_normal(values)

    def sample(self, n: int, *, key: Key) -> Array:
        """Draw `n` independent realisations of the field, `(n, m)`. This is a pure function."""
        return self(self.inputs.sample(n, key=key))

    def project(self, values: ArrayLike) -> Array:
        """The inputs `(..., n_terms)` whose field is nearest to `values`, `(..., m)`, in the
        weighted least-squares sense. This is a pure function."""
        values = as_floats(values, "values")
        if values.shape[-1:] != self.weights.shape:
            raise InvalidValueError(
                f"`values` must end in {len(self.weights)} points; got shape {values.shape}."
            )
        values = values if self.marginal is None else self.marginal.to_normal(values)
        return ((values - self._mean) * self.weights) @ self.modes.T / jnp.sqrt(self.eigenvalues)

    def _summary(self) -> Summary:
        facts = {"points": len(self.points), "terms": self.n_terms, "eigenvalues": self.eigenvalues}
        label = self.marginal._label() if self.marginal else "normal"
        facts |= {"variance left out": self.truncation_error, "distribution": label}
        return Summary("Random field", facts)


def _read_marginal(marginal: Marginal | None) -> Marginal | None:
    example = "a distribution such as `uq.LogNormal(mean=1, cv=0.2)`"
    checks.instance(marginal, "marginal", (Marginal, type(None)), example)
    return marginal

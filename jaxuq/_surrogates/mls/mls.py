"""Moving least squares as a surrogate."""

import math
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuq._core import checks
from jaxuq._core.arrays import AnyArray, ArrayLike
from jaxuq._core.display import Summary
from jaxuq._core.errors import InvalidValueError, TooLargeError
from jaxuq._core.module import replace
from jaxuq._inputs.inputs import Inputs
from jaxuq._models.pure import PureModel
from jaxuq._surrogates.mls import local_fit as local
from jaxuq._surrogates.mls.local_fit import LocalFit
from jaxuq._surrogates.runs import read_runs
from jaxuq._surrogates.surrogate import Surrogate

MAX_RUNS = 10_000
"""The fit holds the distances between all pairs of runs."""

_NEIGHBOURHOODS = (0.75, 1.25, 2, 4, 16)
"""The numbers of neighbours that are tried, as multiples of the size of the basis."""

_MOST_TERMS = 220
"""The largest basis of degree 3 or 4 that is tried, as each prediction factorises its matrix."""

_CLEAR_GAIN = 0.7
"""A higher degree must lower the error to this share, as its derivatives are more fragile."""


class Candidate(NamedTuple):
    """A fit of all the outputs, its neighbours, and its leave-one-out residuals `(n, m)`."""

    fit: LocalFit
    neighbours: int
    residuals: np.ndarray


def candidates(
    x: np.ndarray,
    y: np.ndarray,
    what: str,
    *,
    degree: int | None = None,
    interpolate: bool = False,
    radius: str = "smooth",
    n_neighbors: int | None = None,
) -> list[Candidate]:
    """The fits that the options leave open, by rising degree."""
    checks.choice(radius, "radius", local.RADII)
    if len(x) > MAX_RUNS:
        raise TooLargeError(
            f"Moving least squares is limited to {MAX_RUNS:,} {what}; got {len(x):,}."
        )
    shift, matrix = local.unit_frame(x)
    sites = np.unique((x - shift) @ matrix, axis=0)
    (n, d), degrees = sites.shape, [2 if degree is None else checks.count(degree, "degree")]
    if not d:
        raise InvalidValueError(f"All the {what} are at one point.")
    local.check_basis(sites, degrees[0], what)
    for higher in (3, 4) if degree is None and radius == "smooth" else ():
        size = local.n_terms(d, higher)
        if (
            size <= min(n / 2, _MOST_TERMS)
            and np.linalg.matrix_rank(local.monomials(sites, higher)) == size
        ):
            degrees.append(higher)
    found = []
    for p in degrees:
        counts = {local.read_neighbours(n_neighbors, d, p, radius)}
        if n_neighbors is None and radius == "smooth":
            counts = {
                min(math.ceil(c * local.n_terms(d, p) * len(x) / n), len(x) - 1)
                for c in _NEIGHBOURHOODS
            }
        for count in sorted(counts, reverse=True):
            fit = local.local_fit(x, y, p, bool(interpolate), radius, count)
            found.append(Candidate(fit, count, local.loo_residuals(fit)))
    return found


def best(found: list[Candidate], errors: np.ndarray) -> np.ndarray:
    """The index of the best candidate for each column of `errors`, `(candidates, m)`."""
    penalty = _CLEAR_GAIN ** -np.array([c.fit.degree for c in found], float)
    return (np.nan_to_num(errors, nan=np.inf) * penalty[:, None]).argmin(axis=0)


class _Fits(PureModel):
    """Several fits that each give some of the outputs, which `order` puts back in place."""

    fits: tuple[LocalFit, ...]
    order: AnyArray
    shape: tuple[int, ...] = eqx.field(static=True)

    @property
    def block_size(self) -> int:
        return min(fit.block_size for fit in self.fits)

    def rows(self, x: Array) -> Array:
        values = jnp.concatenate([fit.rows(x) for fit in self.fits], axis=1)
        return values[:, self.order].reshape(len(x), *self.shape)


class MovingLeastSquares(Surrogate):
    """Moving least squares (MLS): a polynomial fitted anew at every point, to the training data
    around it (Lancaster & Salkauskas 1981). It suits a few inputs. `fit` is a host-side driver, and
    the other methods are pure.

    Attributes:
        degree: The degree of each output's local polynomial, `(*out,)`.
        n_neighbors: The runs that each output's radius covers, `(*out,)`.

    Examples:
        >>> x = np.linspace(0, 1, 30)
        >>> mls = uq.MovingLeastSquares.fit(x, np.sin(3 * x))
        >>> print(f"{jax.grad(mls)(jnp.zeros(1))[0]:.2f}")
        3.00
    """

    degree: AnyArray
    n_neighbors: AnyArray
    _fits: _Fits
    _loo_residuals: AnyArray

    @classmethod
    def fit(
        cls,
        x: ArrayLike,
        y: ArrayLike,
        inputs: Inputs | None = None,
        *,
        degree: int | None = None,
        interpolate: bool = False,
        radius: str = "smooth",
        n_neighbors: int | None = None,
        on_invalid: str = "raise",
    ) -> Self:
        """Fit to points `(n, d)` and outputs `(n, *out)`. `inputs` only names and checks them.

        The options are those of `jaxuq.functional.moving_least_squares`. With the smooth radius,
        each output chooses those that are not given by its leave-one-out error: the degree from
        2 to 4, and the neighbours. `on_invalid="drop"` leaves out runs with NaN or infinity.
        """
        runs = read_runs(x, y, inputs, on_invalid)
        cure = "Use `uq.functional.moving_least_squares`."
        checks.require_concrete("`MovingLeastSquares.fit`", runs, cure=cure)
        options: dict[str, Any] = {
            "interpolate": interpolate,
            "radius": radius,
            "n_neighbors": n_neighbors,
        }
        shape = runs.y.shape[1:]
        found = candidates(
            runs.x, runs.y.reshape(len(runs.x), -1), "runs", degree=degree, **options
        )
        chosen = best(found, np.array([(c.residuals**2).sum(axis=0) for c in found]))
        fits = tuple(
            replace(fit, trend=fit.trend[:, chosen == i], residuals=fit.residuals[:, chosen == i])
            for i, (fit, *_) in enumerate(found)
            if i in chosen
        )
        residuals = np.column_stack([found[i].residuals[:, j] for j, i in enumerate(chosen)])
        return cls(
            _runs=runs,
            degree=np.reshape([found[i].fit.degree for i in chosen], shape),
            n_neighbors=np.reshape([found[i].neighbours for i in chosen], shape),
            _fits=_Fits(fits, np.argsort(np.argsort(chosen, kind="stable")), shape),
            _loo_residuals=residuals.reshape(runs.y.shape),
        )

    @property
    def loo_residuals(self) -> Array:
        """Each run's output minus its prediction from the other points, `(n, *out)`."""
        return jax.device_put(self._loo_residuals)

    def _lean(self) -> _Fits:
        return self._fits

    def _summary(self) -> Summary:
        kind = "interpolating" if self._fits.fits[0].interpolate else "smoothing"
        facts = {"degree": self.degree, "neighbours": self.n_neighbors, "LOO error": self.loo_error}
        return Summary(f"Moving least squares, {kind}", self._run_facts() | facts)

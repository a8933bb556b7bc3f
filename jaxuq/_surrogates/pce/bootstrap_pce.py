"""A polynomial chaos expansion with a predictive standard deviation."""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuq._core.arrays import AnyArray, ArrayLike
from jaxuq._core.blocks import block_size, pad_rows
from jaxuq._core.display import Summary
from jaxuq._inputs.inputs import Inputs
from jaxuq._polynomials.basis import PolynomialBasis, regression_matrix, standardised
from jaxuq._surrogates.pce.pce import PCE
from jaxuq._surrogates.pce.search import NORMS
from jaxuq._surrogates.plain import squared_distances
from jaxuq._surrogates.prediction import Prediction, UncertainModel, predict
from jaxuq._surrogates.surrogate import Surrogate

_MOST_NEIGHBOURS = 512
"""The most runs whose residuals enter the local variance. It bounds the cost of a prediction."""

_SMOOTHING = 1e-2
"""This is added to squared distances, so that the inverse-distance weights are finite at a run."""

_MIN_TERMS, _MIN_POINTS = 32, 128
"""The terms and the runs are padded to a power of 2, and at least to these sizes, so that the fits
on a growing design share their compiled kernels."""


class _BootstrapPredictor(UncertainModel):
    """The mean and variance of a `BootstrapPCE`, on arrays that are padded to P terms and N runs.

    Attributes:
        basis: The terms.
        coefficients: Their coefficients, `(*out, P)`.
        covariance_factors: Matrices R, `(*out, P, P)`, such that RᵀR is the covariance of those.
        points: The runs in the standardised variables of the polynomials, `(N, d)`.
        mask: 1 for a run and 0 for padding, `(N,)`.
        squared_residuals: The squared leave-one-out residuals of the runs, `(N, *out)`.
    """

    basis: PolynomialBasis
    coefficients: AnyArray
    covariance_factors: AnyArray
    points: AnyArray
    mask: AnyArray
    squared_residuals: AnyArray

    @property
    def block_size(self) -> int:
        return block_size(self.coefficients.size + len(self.points), smallest=32)

    def rows(self, x: Array) -> Array:
        return self.basis._combine(self.coefficients, x)

    def mean_and_variance(self, x: Array) -> tuple[Array, Array]:
        squares = squared_distances(self.basis._standardise(x.T).T, self.points)
        weights = self.mask / (squares + _SMOOTHING) ** 2
        local = jnp.tensordot(weights / weights.sum(1, keepdims=True), self.squared_residuals, 1)
        spread = self.basis._combine(self.covariance_factors, x)
        return self.rows(x), (spread**2).sum(axis=-1) + local


class BootstrapPCE(Surrogate):
    """A `PCE` with a predictive standard deviation, for active learning (Marelli & Sudret 2018).

    The variance has two parts. One is that of the coefficients under a wild bootstrap of the
    leave-one-out residuals, in the closed form of infinitely many resamples. The other is what the
    terms cannot express: the squared residuals of the nearest runs. Both carry the correction of
    `PCE.loo_error`. `fit` is a host-side driver, and everything else is a pure function.

    Attributes:
        pce: The expansion itself, with its moments and indices.

    Examples:
        >>> problem = uq.problems.borehole()
        >>> x = problem.inputs.sample(60, method="lhs", key=0)
        >>> model = uq.BootstrapPCE.fit(x, uq.evaluate(problem.model, x), problem.inputs)
        >>> low, high = model.predict(problem.inputs.mean).interval
        >>> print(low < problem.model(problem.inputs.mean) < high)
        True
    """

    pce: PCE
    _predictor: _BootstrapPredictor

    @classmethod
    def fit(cls, x: ArrayLike, y: ArrayLike, inputs: Inputs | None = None, **options: Any) -> Self:
        """Fit as `PCE.fit` does, with the same options. As it is refitted often, its default is the
        quicker search over degrees."""
        options = options if "degree" in options else {"q": NORMS} | options
        pce = PCE.fit(x, y, inputs, **options)
        pce._require_regression("BootstrapPCE")
        return cls(_runs=pce._runs, pce=pce, _predictor=_build_predictor(pce))

    def predict(self, x: ArrayLike) -> Prediction:
        """The mean and standard deviation at one point `(d,)` or a batch `(n, d)`."""
        return predict(self._predictor, self.names, x, 0.0)

    @property
    def loo_residuals(self) -> Array:
        """The leave-one-out residuals of the expansion, `(n, *out)`."""
        return self.pce.loo_residuals

    @property
    def loo_error(self) -> Array:
        """The corrected leave-one-out error of the expansion, `(*out,)`; see `PCE.loo_error`."""
        return self.pce.loo_error

    def _lean(self) -> _BootstrapPredictor:
        return self._predictor

    def _summary(self) -> Summary:
        own = self.pce._summary()
        return Summary(f"{own.title}, with a bootstrap", own.facts, notes=own.notes)


def _build_predictor(pce: PCE) -> _BootstrapPredictor:
    x, shape = np.asarray(pce._runs.x), pce._output_shape
    psi = regression_matrix(pce.basis, x)
    size = max(1 << (pce.n_terms - 1).bit_length(), _MIN_TERMS)
    residuals = np.nan_to_num(np.asarray(pce.loo_residuals) * np.sqrt(np.asarray(pce._correction)))
    factors, coefficients = np.zeros((*shape, size, size)), np.zeros((*shape, size))
    coefficients[..., : pce.n_terms] = pce.coefficients
    for index, terms in zip(np.ndindex(shape), pce._active_terms(), strict=True):
        weighted = np.linalg.pinv(psi[:, terms]) * residuals[:, *index]
        factors[index][: len(terms), terms] = np.linalg.qr(weighted.T, "r")
    kept = np.unique(np.linspace(0, len(x) - 1, _MOST_NEIGHBOURS).round().astype(int))
    room = max(1 << (len(kept) - 1).bit_length(), _MIN_POINTS)
    points = pad_rows(standardised(pce.basis, x[kept]).T, room)
    mask, squares = 1.0 * (np.arange(room) < len(kept)), pad_rows(residuals[kept] ** 2, room)
    return _BootstrapPredictor(
        pce.basis._padded(size), coefficients, factors, points, mask, squares
    )

"""A polynomial chaos expansion with a predictive standard deviation."""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuq._core.arrays import AnyArray, ArrayLike
from jaxuq._core.blocks import block_size, pad_rows
from jaxuq._core.display import Summary
from jaxuq._inputs.inputs import Inputs
from jaxuq._polynomials.basis import PolynomialBasis, host_columns, host_table, standardised
from jaxuq._surrogates.pce.pce import PCE
from jaxuq._surrogates.pce.search import NORMS
from jaxuq._surrogates.prediction import Prediction, UncertainModel, predict
from jaxuq._surrogates.surrogate import Surrogate

_MOST_NEIGHBOURS = 512


class _Scatter(UncertainModel):
    """Arrays are padded, so that the fits of a growing design share their compiled kernels.

    Attributes:
        coefficients: `(*out, P)`.
        roots: Of their covariance, `(*out, P, P)`.
        sites: Runs in the variables of the polynomials, `(N, d)`.
        used: 1 for a run and 0 for padding, `(N,)`.
        misses: Their squared residuals, `(N, *out)`.
    """

    basis: PolynomialBasis
    coefficients: AnyArray
    roots: AnyArray
    sites: AnyArray
    used: AnyArray
    misses: AnyArray

    @property
    def block_size(self) -> int:
        return block_size(self.coefficients.size + len(self.sites), smallest=32)

    def rows(self, x: Array) -> Array:
        return self.basis._combine(self.coefficients, x)

    def mean_and_variance(self, x: Array) -> tuple[Array, Array]:
        z = self.basis._standardise(x.T).T
        squares = (z * z).sum(axis=1)[:, None] - 2 * z @ self.sites.T + (self.sites**2).sum(axis=1)
        nearness = self.used / (squares + 1e-2) ** 2
        local = jnp.tensordot(nearness / nearness.sum(axis=1, keepdims=True), self.misses, 1)
        return self.rows(x), (self.basis._combine(self.roots, x) ** 2).sum(axis=-1) + local


class BootstrapPCE(Surrogate):
    """A `PCE` with a predictive standard deviation, for active learning (Marelli & Sudret 2018).

    The variance has two parts. One is that of the coefficients under a wild bootstrap of the
    leave-one-out residuals, in the closed form of infinitely many resamples. The other is what the
    terms cannot express: the squared residuals of the nearest runs. Both carry the correction of
    `PCE.loo_error`. `fit` is a driver, and all else is pure.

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
    _scatter: _Scatter

    @classmethod
    def fit(cls, x: ArrayLike, y: ArrayLike, inputs: Inputs | None = None, **options: Any) -> Self:
        """Fit as `PCE.fit` does, with the same options. As it is refitted often, its default is the
        quicker search over degrees."""
        options = options if "degree" in options else {"q": NORMS} | options
        pce = PCE.fit(x, y, inputs, **options)
        return cls(_runs=pce._runs, pce=pce, _scatter=_scatter(pce))

    def predict(self, x: ArrayLike) -> Prediction:
        """The mean and standard deviation at one point `(d,)` or a batch `(n, d)`."""
        return predict(self._scatter, self.names, x, 0.0)

    @property
    def loo_residuals(self) -> Array:
        """Those of the expansion."""
        return self.pce.loo_residuals

    @property
    def loo_error(self) -> Array:
        """That of the expansion."""
        return self.pce.loo_error

    def _lean(self) -> _Scatter:
        return self._scatter

    def _summary(self) -> Summary:
        own = self.pce._summary()
        return Summary(f"{own.title}, with a bootstrap", own.facts, notes=own.notes)


def _scatter(pce: PCE) -> _Scatter:
    x, shape = np.asarray(pce._runs.x), pce._output_shape
    psi = host_columns(host_table(pce.basis, x), pce.basis._factors).T
    size = max(1 << (pce.n_terms - 1).bit_length(), 32)
    residuals = np.nan_to_num(np.asarray(pce.loo_residuals) * np.sqrt(np.asarray(pce._correction)))
    supports = np.asarray(pce._supports)
    roots = np.zeros((residuals[0].size, size, size))
    for i, own in enumerate(residuals.reshape(len(x), -1).T):
        terms = supports[i % len(supports)]
        terms = terms[terms >= 0]
        roots[i][: len(terms), terms] = np.linalg.qr((np.linalg.pinv(psi[:, terms]) * own).T, "r")
    coefficients = np.zeros((*shape, size))
    coefficients[..., : pce.n_terms] = pce.coefficients
    kept = np.unique(np.linspace(0, len(x) - 1, _MOST_NEIGHBOURS).round().astype(int))
    room = max(1 << (len(kept) - 1).bit_length(), 128)
    sites = standardised(pce.basis, x[kept]).T
    return _Scatter(
        pce.basis._padded(size),
        coefficients,
        roots.reshape(*shape, size, size),
        pad_rows(sites, room),
        1.0 * (np.arange(room) < len(kept)),
        pad_rows(residuals[kept] ** 2, room),
    )

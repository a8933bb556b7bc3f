"""The statistics of a polynomial chaos expansion, however its coefficients were found."""

import abc
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuq._core import checks
from jaxuq._core.arrays import AnyArray, ArrayLike, as_floats, is_traced, namespace
from jaxuq._core.diagnostics import warn
from jaxuq._core.errors import InvalidValueError, listing
from jaxuq._core.gradients import refuse_gradient
from jaxuq._core.module import assemble, replace
from jaxuq._core.result import Status, first_status
from jaxuq._inputs.copulas.base import Copula
from jaxuq._inputs.inputs import Inputs
from jaxuq._models.pure import map_model
from jaxuq._numerics.statistics import kernel_density, safe_sqrt, sample_quantile
from jaxuq._polynomials.basis import PolynomialBasis
from jaxuq._surrogates.pce import slices
from jaxuq._surrogates.pce.polynomial import Polynomial, moments
from jaxuq._surrogates.sobol_indices import (
    Groups,
    SobolIndices,
    decompose,
    membership,
    sobol_fields,
)
from jaxuq._surrogates.surrogate import POOR_FIT, Surrogate

_FIXED_INPUTS = (
    "A PCE's moments and indices hold for the distributions that it was fitted under, and have no "
    "derivative in them. Differentiate `uq.propagate(pce, new_inputs, ...)`, or "
    "`pce.refit(y)` with `y` evaluated at `new_inputs.from_normal(pce.inputs.to_normal(pce.x))`."
)

_COPULA_SAMPLE, _COPULA_TOLERANCE = 2**14, 0.05
"""The size of the quasi-random sample of a fitted copula. Its mean and standard deviation must be
those at the training data, within this share of the latter or two standard errors."""


class ChaosExpansion(Surrogate):
    """Coefficients on an orthonormal basis, and what follows from them. `PCE` adds the fitting."""

    basis: PolynomialBasis
    coefficients: Array
    # For a data-driven fit with dependent columns: a sentence that says so, and their copula, which
    # the basis ignores. Both are None otherwise.
    _dependence: str | None = eqx.field(static=True)
    _copula: Copula | None

    @property
    def inputs(self) -> Inputs:
        """The input distribution that the statistics refer to."""
        own = self.basis.inputs
        return own if self._copula is None else replace(own, copula=self._copula)

    @property
    def n_terms(self) -> int:
        """The number of terms that any output uses, the constant included."""
        return self.basis.n_terms

    @property
    def multi_indices(self) -> AnyArray:
        """The degree of each input in each term, `(n_terms, d)`."""
        return self.basis.multi_indices

    @property
    def mean(self) -> Array:
        """The mean of each output, `(*out,)`, which is the coefficient of the constant term."""
        return self._moments()[0]

    @property
    def variance(self) -> Array:
        """The variance of each output, `(*out,)`: the sum of the other coefficients' squares."""
        return self._moments()[1]

    @property
    def std(self) -> Array:
        """The standard deviation of each output, `(*out,)`."""
        return self._moments()[2]

    @property
    def covariance(self) -> Array:
        """The covariance between outputs, `(*out, *out)`."""
        varying = self._guarded().coefficients[..., 1:]
        if self._dependence:
            sample = jnp.moveaxis(self._sample(), 0, -1)
            varying = (sample - sample.mean(axis=-1, keepdims=True)) / sample.shape[-1] ** 0.5
        return jnp.tensordot(varying, varying, (-1, -1))

    @property
    def skewness(self) -> Array:
        """The skewness, `(*out,)`, from a fixed Sobol' sample of the expansion."""
        return self._standardised_moment(3)

    @property
    def kurtosis(self) -> Array:
        """The kurtosis, `(*out,)`, from a fixed Sobol' sample. It is 3 for a normal output."""
        return self._standardised_moment(4)

    def quantile(self, p: ArrayLike) -> Array:
        """The quantiles at the probabilities `p`, `(*p.shape, *out)`, from a fixed Sobol' sample of
        the expansion. For a larger sample, use `uq.propagate`."""
        return sample_quantile(self._sample(), checks.probabilities(p, "p"))

    def pdf(self, y: ArrayLike) -> Array:
        """A kernel estimate of each output's density at `y`, `(*y.shape, *out)`."""
        return kernel_density(self._sample(), as_floats(y, "y"))

    def sobol_indices(
        self, *, groups: Groups | None = None, space: str = "physical"
    ) -> SobolIndices:
        """Sobol' indices of every order, from the coefficients (Sudret 2008).

        Args:
            groups: Names for disjoint sets of inputs, such as `{"loads": ["P1", "P2"]}`.
            space: Dependent inputs have no classical indices, so they are refused, unless one
                group holds them all. "normal" gives the indices of the independent variables of
                the Rosenblatt transform: what each input adds to the ones declared before it.
        """
        return self._indices(groups, space)._warned()

    def univariate_effect(self, name: str | int, values: ArrayLike) -> Array:
        """The main effect of one input, E[Y | input = value] − E[Y], `(*values.shape, *out)`."""
        i, values = slices.free_column(self.basis, name), as_floats(values, "values")
        if self._dependence:
            warn(f"{self._dependence} This effect treats the columns as independent.")
        return slices.univariate_effect(self._guarded(), self._runs.x[0], i, values)

    def _lean(self) -> Polynomial:
        return assemble(Polynomial, basis=self.basis, coefficients=self.coefficients)

    def _guarded(self) -> Polynomial:
        """The polynomial for a statistic, which refuses a derivative in the input distribution."""
        coefficients = refuse_gradient(self.coefficients, self.basis, _FIXED_INPUTS)
        return replace(self._lean(), coefficients=coefficients)

    def _sample(self) -> Array:
        """The outputs on a fixed quasi-random sample of the inputs. Under a fitted copula, a
        warning says if they vary otherwise than they do on the training data."""
        if not self._dependence:
            return self._guarded()._sample()
        sample = map_model(
            self._guarded(), self.inputs.sample(_COPULA_SAMPLE, method="sobol", key=0)
        )
        if is_traced(sample) or not self._is_regression:
            return sample
        drawn, own = np.asarray(sample), np.asarray(self(self._runs.x))
        gaps = np.abs(drawn.std(0) - own.std(0)) + np.abs(drawn.mean(0) - own.mean(0))
        tolerance = max(_COPULA_TOLERANCE, 2 / len(own) ** 0.5) * own.std(0)
        if np.any(gaps > tolerance + 1e-9 * np.abs(own).max(axis=0)):  # The last term is rounding.
            warn(
                f"{self._dependence} The fitted copula reaches where the table has no rows, so "
                "this statistic is not to be trusted. Use the table's outputs, or give `inputs`."
            )
        return sample

    @property
    @abc.abstractmethod
    def _is_regression(self) -> bool:
        """Whether the coefficients are a least-squares fit of the training data's values."""

    def _moments(self) -> tuple[Array, Array, Array]:
        """The mean, the variance and the standard deviation."""
        if not self._dependence:
            return moments(self._guarded().coefficients)
        sample = self._sample()
        return sample.mean(axis=0), sample.var(axis=0), safe_sqrt(sample.var(axis=0))

    def _standardised_moment(self, order: int) -> Array:
        if not self._dependence:
            return self._guarded()._standardised_moment(order)
        sample = self._sample()
        return (((sample - sample.mean(axis=0)) / sample.std(axis=0)) ** order).mean(axis=0)

    def _groups(self, groups: Groups | None, space: str) -> tuple[Any, np.ndarray, str | None]:
        """The names and the `membership` of the groups, and a note on what their indices mean."""
        names, members = membership(groups, self.names)
        dependent = np.array(self.basis.kinds) == "dependent"
        meaning = self._dependence and f"{self._dependence} The indices ignore that."
        is_split = np.count_nonzero(members[dependent].any(axis=0)) > 1
        if checks.choice(space, "space", ("physical", "normal")) == "physical" and is_split:
            raise InvalidValueError(
                f"Inputs {listing(np.array(self.names)[dependent])} depend on each other, so they "
                "have no classical Sobol' indices. Use `uq.sensitivity(pce, inputs)` for Shapley "
                'effects; or put them in one of `groups`, or pass `space="normal"` for what each '
                "adds to the inputs declared before it."
            )
        if is_split:
            meaning = "A dependent input's index is for what it adds to those declared before it."
        return names, members, meaning

    def _indices(self, groups: Groups | None, space: str) -> SobolIndices:
        """`sobol_indices`, without the warning for their status."""
        names, members, meaning = self._groups(groups, space)
        coefficients, error = self._guarded().coefficients, self.loo_error
        first, total, shares, counts = decompose(coefficients, self.multi_indices, members)
        fields = sobol_fields(self, names, first, total, meaning, self._status(error))
        return SobolIndices(**fields, details={}, loo_error=error, _shares=shares, _counts=counts)

    def _status(self, error: AnyArray) -> AnyArray:
        """The status code of a statistic, given the relative `error` of the fit."""
        xp = namespace(error, self.coefficients)
        error, coefficients = xp.asarray(error), xp.asarray(self.coefficients)
        return first_status(
            (~xp.isfinite(coefficients), Status.NOT_FINITE),
            (error > POOR_FIT, Status.POOR_FIT),
            (self._dependence is not None, Status.DEPENDENT_COLUMNS),
            (xp.isnan(error) | (coefficients[..., 1:] == 0).all(axis=-1), Status.CONSTANT_OUTPUT),
        )

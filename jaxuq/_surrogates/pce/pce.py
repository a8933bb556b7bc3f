"""The polynomial chaos expansion."""

import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuq._core import checks
from jaxuq._core.arrays import AnyArray, ArrayLike, as_floats, is_traced, namespace
from jaxuq._core.diagnostics import warn
from jaxuq._core.display import Summary
from jaxuq._core.errors import InvalidValueError, JaxUQWarning, listing
from jaxuq._core.gradients import refuse_gradient
from jaxuq._core.keys import Key
from jaxuq._core.module import assemble, replace
from jaxuq._core.result import Status, first_status
from jaxuq._inputs.copulas.base import Copula
from jaxuq._inputs.inputs import Inputs
from jaxuq._numerics import statistics
from jaxuq._polynomials.basis import PolynomialBasis, Polynomials, host_columns, host_table
from jaxuq._surrogates import runs as training
from jaxuq._surrogates.kriging.data import check_gradient_order, read_extras
from jaxuq._surrogates.pce import fitting, resampling, slices, tables
from jaxuq._surrogates.pce.automatic import automatic_expansion
from jaxuq._surrogates.pce.bayesian import CoefficientPosterior, posterior
from jaxuq._surrogates.pce.gradients import expansion_with_gradients
from jaxuq._surrogates.pce.polynomial import Polynomial, moments
from jaxuq._surrogates.pce.resampling import Bootstrap
from jaxuq._surrogates.pce.search import Search, read_search
from jaxuq._surrogates.pce.solvers import SparseSolver
from jaxuq._surrogates.sobol_indices import Groups, SobolIndices, decompose, membership
from jaxuq._surrogates.surrogate import POOR_FIT, Surrogate, relative_error

_FROZEN_LAWS = (
    "A PCE's moments and indices hold for the laws that it was fitted under, and have no "
    "derivative in them. Differentiate `uq.propagate(pce, new_inputs, ...)`, or "
    "`pce.refit(y)` with `y` evaluated at `new_inputs.from_normal(pce.inputs.to_normal(pce.x))`."
)


class PCE(Surrogate):
    """A polynomial chaos expansion: y ≈ Σ cₜ Ψₜ(x), with Ψ orthonormal under the inputs' law.

    Build it with `PCE.fit`. That, `cross_validation_error` and `bootstrap` are drivers; all else
    is pure.

    Attributes:
        basis: The terms, over all outputs.
        coefficients: `(*out, n_terms)`; 0 for a term that an output does not use.
        degree: The degree of the candidate set that each output chose, `(*out,)`.
        q: Its hyperbolic norm, `(*out,)`.

    Examples:
        >>> inputs = uq.Inputs({"a": uq.Uniform(-1, 1), "b": uq.Normal(0, 1)})
        >>> x = inputs.sample(30, method="lhs", key=0)
        >>> pce = uq.PCE.fit(x, 1 + 3 * x[:, 0] + x[:, 1], inputs)
        >>> print(f"{pce.mean:.3f} {pce.std:.3f}", pce.sobol_indices().first_order.round(3))
        1.000 2.000 [0.75 0.25]
    """

    basis: PolynomialBasis
    coefficients: Array
    degree: AnyArray
    q: AnyArray
    _search: Search
    _supports: AnyArray  # See `fitting.Expansion`. None if the coefficients are not a regression.
    _copies: AnyArray
    _loo_residuals: Array
    _correction: AnyArray
    _dependence: str | None = eqx.field(static=True)
    _copula: Copula | None  # That of a table's columns, which the basis ignores.

    @classmethod
    def fit(
        cls,
        x: ArrayLike,
        y: ArrayLike,
        inputs: Inputs | None = None,
        *,
        degree: int | Sequence[int] | None = None,
        q: float | Sequence[float] | None = None,
        max_interaction: int | None = None,
        solver: SparseSolver | None = None,
        polynomials: Polynomials = "auto",
        gradients: ArrayLike = None,
        on_invalid: str = "raise",
    ) -> Self:
        """Fit a sparse expansion to runs (Blatman & Sudret 2011). Each output gets its own terms.

        Args:
            x: The points, `(n, d)`.
            y: The outputs, `(n, *out)`.
            inputs: The law of the inputs. Without it the fit is data-driven: the columns are
                smoothed into laws, and expanded on as if independent. If they are not, a copula is
                fitted too, and the moments and quantiles come from resampling it.
            degree: One degree, or a range to choose from by corrected leave-one-out error. Without
                `degree` and `q`, the basis also grows along the inputs that matter, and
                for up to 16 outputs cross-validation picks among bases and solvers.
            q: One hyperbolic norm in (0, 1], or several to choose from. The default is 1, total
                degree, for a single `degree`, and 0.5, 0.75 and 1 otherwise.
            max_interaction: The most inputs in one term.
            solver: `LARS()`, `LASSO()`, `OMP()`, `SubspacePursuit()`, `BCS()` or `OLS()`. With a
                `degree` or `q`, the default is the first.
            polynomials: See `jaxuq.functional.PolynomialBasis`. With "auto" and no `degree`, other
                polynomials are tried for lognormal and very skewed inputs.
            gradients: dy/dx at the runs, `(n, *out, d)`, to fit as well.
            on_invalid: "raise" refuses runs with NaN or infinity; "drop" leaves them out.
        """
        runs = training.read_runs(x, y, inputs, on_invalid)
        checks.require_concrete(
            "`PCE.fit` searches for its terms, so it",
            runs,
            inputs,
            gradients,
            cure="Fit once outside; then use `pce.refit(y)` for derivatives in the outputs, or "
            "`uq.propagate(pce, inputs)` for derivatives in the laws.",
        )
        search = read_search(degree, q, max_interaction, solver)
        dependence = fitting.check_dependence(runs, inputs)
        inputs = tables.sample_inputs(runs) if inputs is None else inputs
        copies = training.count_copies(runs.x, runs.y)
        optimism = 1.0
        if gradients is not None:
            check_gradient_order(x, runs, gradients)
            slopes = np.asarray(read_extras(runs, gradients, None).gradients)
            fit, optimism = expansion_with_gradients(
                runs, slopes, inputs, search, solver, polynomials
            )
        elif degree is None and q is None and search.solver._is_sparse:
            fit, search, optimism = automatic_expansion(
                runs, inputs, search, solver, polynomials, copies
            )
        else:
            fit = fitting.best_expansion(runs, inputs, search, polynomials, copies)[1]
        shape = runs.y.shape[1:]
        if (risk := max(s.extrapolation_error for s in fit.selections)) > POOR_FIT:
            warn(
                "The expansion swings widely beyond the range of the runs, unseen by `loo_error`: "
                f"expect a relative error near {risk:.1g} in its variance. Add runs in the "
                'tails, lower `degree`, or try polynomials="normal" or "uniform".'
            )
        return cls(
            _runs=runs,
            basis=fit.basis,
            degree=np.reshape([s.rule.degree for s in fit.selections], shape),
            q=np.reshape([s.rule.q for s in fit.selections], shape),
            _search=replace(search, optimism=optimism),
            _supports=fit.supports if gradients is None else None,
            _copies=copies,
            _dependence=dependence,
            _copula=tables.with_copula(inputs, runs).copula if dependence else None,
            **jax.device_put(_solution_fields(fit.solution, shape)),
        )

    def refit(self, y: ArrayLike) -> Self:
        """The least-squares fit of other outputs `y`, on the same terms and points.

        Pure, and differentiable in `y`. If all outputs share their terms, as a single one does,
        `y` may have any number of outputs. Rows that `fit` dropped may be included or not.
        """
        self._require_runs("refit")
        runs, names = self._runs, self._runs.output_names
        if not hasattr(y, "columns"):
            y = as_floats(y, "y")
            y = y[runs.rows] if self.n_dropped and y.shape[:1] == (runs.n_given,) else y
        n, shape = len(self._copies), self._output_shape
        if len(self._supports) == 1 and math.prod(np.shape(y)[1:]) != math.prod(shape):
            shape, names = np.shape(y)[1:], None
        y = training.read_outputs(y, (n, *shape), names)
        solution = fitting.solve_again(
            self.basis, self._supports, runs.x, y.reshape(n, -1), self._copies
        )
        chosen = {"degree": self.degree, "q": self.q}
        if shape != self._output_shape:
            chosen = {k: namespace(v).full(shape, v.ravel()[0]) for k, v in chosen.items()}
        runs = replace(runs, y=jnp.array(y), output_names=names)
        return replace(self, _runs=runs, **chosen, **_solution_fields(solution, shape))

    @property
    def inputs(self) -> Inputs:
        """The law that the moments refer to."""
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
    def loo_residuals(self) -> Array:
        """Each run's output minus the fit of the same terms without that run, `(n, *out)`."""
        return self._loo_residuals

    @property
    def loo_error(self) -> Array:
        """The leave-one-out mean squared error over the output's variance; NaN if that is 0.

        Where the runs also chose the terms, the plain figure flatters the fit, so it is multiplied
        by n/(n − P) × (1 + tr((ΨᵀΨ)⁻¹)); and for the default fit, by the square root of what its
        cross-validation found beyond that. `cross_validation_error` is the stricter test.
        """
        correction = self._correction * self._search.optimism if self._search.selects else 1.0
        return relative_error(self._loo_residuals, self._runs.y, correction)

    @property
    def mean(self) -> Array:
        """The mean, `(*out,)`."""
        return self._moments()[0]

    @property
    def variance(self) -> Array:
        """The variance, `(*out,)`."""
        return self._moments()[1]

    @property
    def std(self) -> Array:
        """The standard deviation, `(*out,)`."""
        return self._moments()[2]

    @property
    def covariance(self) -> Array:
        """The covariance between outputs, `(*out, *out)`."""
        varying = self._statistical_coefficients()[..., 1:]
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
        """The kurtosis, which is 3 for a normal law, likewise."""
        return self._standardised_moment(4)

    def quantile(self, p: ArrayLike) -> Array:
        """Quantiles, `(*p.shape, *out)`, likewise. `propagate` takes a larger one."""
        return statistics.sample_quantile(self._sample(), checks.probabilities(p, "p"))

    def pdf(self, y: ArrayLike) -> Array:
        """A kernel estimate of each output's density at `y`, `(*y.shape, *out)`."""
        return statistics.kernel_density(self._sample(), as_floats(y, "y"))

    def sobol_indices(
        self, *, groups: Groups | None = None, space: str = "physical"
    ) -> SobolIndices:
        """Sobol' indices of every order, from the coefficients.

        Args:
            groups: Names for disjoint sets of inputs, such as `{"loads": ["P1", "P2"]}`.
            space: Dependent inputs have no classical indices, so they are refused, unless one
                group holds them all. "normal" gives those of the independent variables behind
                them: what each input adds to the ones declared before it.
        """
        return self._indices(groups, space)._warned()

    def univariate_effect(self, name: str | int, values: ArrayLike) -> Array:
        """E[Y | that input = value] − E[Y], of shape `(*values.shape, *out)`."""
        i, values = slices.free_column(self.basis, name), as_floats(values, "values")
        if self._dependence:
            warn(f"{self._dependence} This effect treats the columns as independent.")
        coefficients = self._statistical_coefficients()
        return slices.univariate_effect(self.basis, coefficients, self._runs.x[0], i, values)

    def fix(self, values: Mapping[str, ArrayLike]) -> Self:
        """The expansion with some inputs held at `values`; differentiable in them.

        They become constants and keep their columns. Moments and indices are then conditional,
        while `loo_error` remains that of the whole fit.
        """
        if self._dependence:
            warn(f"{self._dependence} With inputs fixed, statistics treat the rest as independent.")
        basis, coefficients = slices.fix(self.basis, self.coefficients, self._runs.x[0], values)
        return replace(self, basis=basis, coefficients=coefficients, _supports=None, _copula=None)

    def cross_validation_error(self, *, n_folds: int = 10, key: Key = 0) -> Array:
        """The relative error on held-out runs, with the terms chosen anew for each fold.

        Only the degree and q, or the way of growing, are kept from the fit. It usually errs on the
        high side, as each fold has fewer runs. A driver.
        """
        return relative_error(self._held_out(n_folds, key), self._runs.y)

    def bootstrap(self, n: int = 1000, *, groups: Groups | None = None, key: Key = 0) -> Bootstrap:
        """95% intervals on the mean, the standard deviation and the Sobol' indices. A driver.

        The terms are refitted to `n` wild resamples (Wu 1986) of the residuals of
        `cross_validation_error`. What the fit misses could belong to any input, so the indices
        are widened by the relative error, and the std by the residuals' root mean square, which
        bounds its bias. The intervals cover the surrogate's error, not doubt about the laws.
        """
        n = checks.count(n, "n", 40)
        refused = groups is None and "dependent" in self.basis.kinds
        names, members = self._groups(groups, "normal" if refused else "physical")[:2]
        residuals = self._held_out(10, key)
        error = relative_error(residuals, self._runs.y)
        flat = residuals.reshape(len(residuals), -1)
        fields = resampling.intervals(self, None if refused else members, flat, n, key)
        return Bootstrap(
            n_evaluations=self.n_evaluations,
            n_gradients=0,
            _code=_status(error, self.coefficients, self._dependence is not None),
            names=names,
            cross_validation_error=error,
            **jax.device_put(fields),
        )._warned()

    def posterior(self) -> CoefficientPosterior:
        """The law of the coefficients, with a normal prior on each fitted term. A driver."""
        self._require_runs("posterior")
        checks.require_concrete("`posterior`", self)
        x, y, supports = map(np.asarray, (self._runs.x, self._runs.y, self._supports))
        once = np.unique(np.c_[x, y.reshape(len(y), -1)], axis=0, return_index=True)[1]
        psi = host_columns(host_table(self.basis, x[once]), self.basis._factors).T
        return posterior(psi, y[once], supports)

    def _lean(self) -> Polynomial:
        return assemble(Polynomial, basis=self.basis, coefficients=self.coefficients)

    def _require_runs(self, what: str) -> None:
        if self._supports is None:
            raise InvalidValueError(
                f"`{what}` needs a plain regression on runs: from `PCE.fit` without gradients, "
                "and before any `fix`."
            )

    def _held_out(self, n_folds: int, key: Key) -> np.ndarray:
        self._require_runs("Cross-validation")
        checks.require_concrete("Cross-validation", self, key)
        return resampling.held_out_residuals(self, n_folds, key).reshape(self._runs.y.shape)

    def _statistical_coefficients(self) -> Array:
        """The coefficients, for a quantity that depends on the inputs' law."""
        return refuse_gradient(self.coefficients, self.basis, _FROZEN_LAWS)

    def _sample(self) -> Array:
        model = self._statistical_model()
        return tables.resampled(self, model) if self._dependence else model._sample()

    def _moments(self) -> tuple[Array, Array, Array]:
        """The mean, the variance and the standard deviation."""
        if not self._dependence:
            return moments(self._statistical_coefficients())
        sample = self._sample()
        return sample.mean(axis=0), sample.var(axis=0), statistics.safe_sqrt(sample.var(axis=0))

    def _standardised_moment(self, order: int) -> Array:
        if self._dependence:
            sample = self._sample()
            return (((sample - sample.mean(axis=0)) / sample.std(axis=0)) ** order).mean(axis=0)
        return self._statistical_model()._standardised_moment(order)

    def _statistical_model(self) -> Polynomial:
        return replace(self._lean(), coefficients=self._statistical_coefficients())

    def _groups(self, groups: Groups | None, space: str) -> tuple[Any, np.ndarray, str | None]:
        """The names and `membership` of groups that have indices, and what those then mean."""
        names, members = membership(groups, self.names)
        dependent = np.array(self.basis.kinds) == "dependent"
        meaning = self._dependence and f"{self._dependence} The indices ignore that."
        is_split = np.count_nonzero(members[dependent].any(axis=0)) > 1
        if checks.choice(space, "space", ("physical", "normal")) == "physical" and is_split:
            raise InvalidValueError(
                f"Inputs {listing(np.array(self.names)[dependent])} depend on each other, so they "
                "have no classical Sobol' indices. Use `uq.sensitivity(pce, inputs)` for Shapley "
                'effects; or put them in one of `groups`, or pass `space="'
                'normal"` for what each adds to the inputs declared before it.'
            )
        if is_split:
            meaning = "A dependent input's index is for what it adds to those declared before it."
        return names, members, meaning

    def _indices(self, groups: Groups | None, space: str) -> SobolIndices:
        names, members, meaning = self._groups(groups, space)
        coefficients = refuse_gradient(self.coefficients, self.basis, _FROZEN_LAWS)
        first, total, shares, counts = decompose(coefficients, self.multi_indices, members)
        error = self.loo_error
        return SobolIndices(
            n_evaluations=self.n_evaluations,
            n_gradients=0,
            _code=_status(error, self.coefficients, self._dependence is not None),
            names=names,
            output_names=self.output_names,
            method="Sobol' indices",
            measures={"first_order": first, "total_order": total},
            intervals={},
            details={},
            n_dropped=self.n_dropped,
            _shown=("total_order", "first_order"),
            _drawn=2,
            loo_error=error,
            meaning=meaning,
            _shares=shares,
            _counts=counts,
        )

    def _summary(self) -> Summary:
        with warnings.catch_warnings(record=True, action="always", category=JaxUQWarning) as doubts:
            mean, _, std = self._moments()
        error = self.loo_error
        facts = self._run_facts() | {
            "solver": type(self._search.solver).__name__
            if len(self._loo_residuals) == len(self._copies)
            else "a grid",
            "degree": self.degree,
            "q": self.q,
            "terms": self.n_terms,
            "LOO error": error,
            "mean": mean,
            "std": std,
        }
        values = fitting.distinct_values(np.asarray(self._runs.x))
        notes = [
            f"Input {self.names[i]!r} has {values[i]} distinct values, which limits its degree."
            for i in self.inputs.random_indices
            if values[i] <= np.max(self.degree)
        ]
        if self._dependence:
            notes.append(f"{self._dependence} The mean and std are from resampling their copula.")
        notes += [str(doubt.message) for doubt in doubts if doubt.category is JaxUQWarning]
        return Summary("Polynomial chaos expansion", facts, notes=notes)


def _solution_fields(solution: Any, shape: tuple[int, ...]) -> dict[str, Any]:
    coefficients, residuals, correction = solution
    return {
        "coefficients": coefficients.T.reshape(*shape, -1),
        "_loo_residuals": residuals.reshape(-1, *shape),
        "_correction": correction.reshape(shape if correction.ndim else ()),
    }


def _status(error: AnyArray, coefficients: AnyArray, dependent_columns: bool) -> AnyArray:
    xp = namespace(error, coefficients)
    if not is_traced(error, coefficients):
        error, coefficients = np.asarray(error), np.asarray(coefficients)
    return first_status(
        (~xp.isfinite(coefficients), Status.NOT_FINITE),
        (error > POOR_FIT, Status.POOR_FIT),
        (dependent_columns, Status.DEPENDENT_COLUMNS),
        (xp.isnan(error) | (coefficients[..., 1:] == 0).all(axis=-1), Status.CONSTANT_OUTPUT),
    )

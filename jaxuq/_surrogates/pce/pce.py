"""The polynomial chaos expansion: its fit, and the errors of that fit.

Beyond the public members of `PCE`, other packages may use:

- `PCE._from_coefficients`, to wrap coefficients that they found in another way.
- `pce._loo_factor`, the factor that `loo_error` puts on the squared `loo_residuals`.
- `pce._dependence`, a sentence about the dependent columns of a data-driven fit, or None.
- `pce._indices`, the Sobol' indices without their warning.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuq._core import checks
from jaxuq._core.arrays import AnyArray, ArrayLike, as_floats, namespace
from jaxuq._core.diagnostics import diagnosed, warn
from jaxuq._core.display import Summary
from jaxuq._core.errors import InvalidValueError
from jaxuq._core.keys import Key
from jaxuq._core.module import assemble, replace
from jaxuq._inputs.inputs import Inputs
from jaxuq._polynomials.basis import Polynomials, regression_matrix
from jaxuq._surrogates.kriging.data import check_gradient_order, read_extras
from jaxuq._surrogates.pce import fitting, resampling, slices, tables
from jaxuq._surrogates.pce.automatic import automatic_expansion
from jaxuq._surrogates.pce.bayesian import CoefficientPosterior, posterior
from jaxuq._surrogates.pce.gradients import expansion_with_gradients
from jaxuq._surrogates.pce.resampling import Bootstrap
from jaxuq._surrogates.pce.search import Search, read_search
from jaxuq._surrogates.pce.solvers import SparseSolver
from jaxuq._surrogates.pce.statistics import ChaosExpansion
from jaxuq._surrogates.runs import Runs, count_copies, folds, read_outputs, read_runs
from jaxuq._surrogates.sobol_indices import Groups
from jaxuq._surrogates.surrogate import POOR_FIT, relative_error

EXTRAPOLATES = "The expansion swings widely beyond the range of the runs"
"""The start of the warning about a large extrapolation error."""

_MIN_RESAMPLES, _BOOTSTRAP_FOLDS = 40, 10
"""A 95% interval needs this many resamples to have one beyond each end. Its residuals come from as
many folds as `cross_validation_error` uses by default."""


class PCE(ChaosExpansion):
    """A polynomial chaos expansion: y ≈ Σ cₜ Ψₜ(x), with Ψ orthonormal under the inputs.

    Build it with `PCE.fit`. That, `cross_validation_error`, `bootstrap` and `posterior` are
    host-side drivers. Everything else is a pure function, and works under `jit`, `vmap` and `grad`.

    Attributes:
        basis: The `PolynomialBasis` of the terms that any output uses.
        coefficients: The coefficients cₜ, `(*out, n_terms)`; 0 where an output does not use a term.
        degree: The degree of the candidate set that each output chose, `(*out,)`.
        q: The q-norm of that set's hyperbolic truncation, `(*out,)`.

    Examples:
        >>> inputs = uq.Inputs({"a": uq.Uniform(-1, 1), "b": uq.Normal(0, 1)})
        >>> x = inputs.sample(30, method="lhs", key=0)
        >>> pce = uq.PCE.fit(x, 1 + 3 * x[:, 0] + x[:, 1], inputs)
        >>> print(f"{pce.mean:.3f} {pce.std:.3f}", pce.sobol_indices().first_order.round(3))
        1.000 2.000 [0.75 0.25]
    """

    degree: AnyArray
    q: AnyArray
    _search: Search
    _supports: AnyArray  # See `fitting.Expansion`. None if the coefficients are not a regression.
    _copies: AnyArray  # How often each run occurs, (n,).
    _loo_residuals: Array
    _correction: AnyArray  # The `loo_correction` of each output.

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
        """Fit a sparse expansion by regression (Blatman & Sudret 2011). Each output gets its own
        terms. This is a host-side driver.

        Args:
            x: The experimental design, `(n, d)`.
            y: The outputs at those points, `(n, *out)`.
            inputs: The input distribution. Without it the fit is data-driven: each column gets a
                kernel density as its marginal, and the basis treats the columns as independent. If
                they are not, a copula is fitted too, and the moments and quantiles come from
                sampling it.
            degree: One degree, or a range to choose from by corrected leave-one-out error. Without
                `degree` and `q`, basis-adaptive searches are tried too, and for up to 16 outputs
                cross-validation selects among the bases and solvers.
            q: One q-norm in (0, 1] for hyperbolic truncation, or several to choose from. The
                default is 1, total degree, for a single `degree`, and 0.5, 0.75 and 1 otherwise.
            max_interaction: The most inputs in one term.
            solver: `LARS()`, `LASSO()`, `OMP()`, `SubspacePursuit()`, `BCS()`, `OLS()`, or a
                `SparseSolver` of your own. With a `degree` or `q`, the default is `LARS()`.
            polynomials: The univariate polynomials; see `jaxuq.functional.PolynomialBasis`. With
                "auto" and no `degree`, others are also tried for lognormal and very skewed inputs.
            gradients: The derivatives dy/dx at the points, `(n, *out, d)`, to be fitted as well.
            on_invalid: "raise" refuses runs with NaN or infinity; "drop" leaves them out.
        """
        runs = read_runs(x, y, inputs, on_invalid)
        cure = (
            "Fit once outside; then use `pce.refit(y)` for derivatives in the outputs, or "
            "`uq.propagate(pce, inputs)` for derivatives in the distributions."
        )
        what = "`PCE.fit` searches for its terms, so it"
        checks.require_concrete(what, runs, inputs, gradients, cure=cure)
        search = read_search(degree, q, max_interaction, solver)
        dependence = fitting.check_dependence(runs, inputs)
        inputs = tables.sample_inputs(runs) if inputs is None else inputs
        copies = count_copies(runs.x, runs.y)
        if gradients is not None:
            check_gradient_order(x, runs, gradients)
            dy = np.asarray(read_extras(runs, gradients, None).gradients)
            fit, search = expansion_with_gradients(runs, dy, inputs, search, solver, polynomials)
        elif degree is None and q is None and search.solver._is_sparse:
            fit, search = automatic_expansion(runs, inputs, search, solver, polynomials, copies)
        else:
            fit = fitting.best_expansion(runs, inputs, search, polynomials, copies)[1]
        shape = runs.y.shape[1:]
        if (risk := max(s.extrapolation_error for s in fit.selections)) > POOR_FIT:
            warn(
                f"{EXTRAPOLATES}. `loo_error` does not include this extrapolation error: expect a "
                f"relative error near {risk:.1g} in the variance. Add runs in the tails, lower "
                '`degree`, or try polynomials="normal" or "uniform".'
            )
        return cls(
            _runs=runs,
            basis=fit.basis,
            degree=np.reshape([s.rule.degree for s in fit.selections], shape),
            q=np.reshape([s.rule.q for s in fit.selections], shape),
            _search=search,
            _supports=fit.supports if gradients is None else None,
            _copies=copies,
            _dependence=dependence,
            _copula=tables.with_copula(inputs, runs).copula if dependence else None,
            **jax.device_put(_solution_fields(fit.solution, shape)),
        )

    @classmethod
    def _from_coefficients(cls, runs: Runs, residuals: Array, **fields: Any) -> Self:
        """An expansion that is not a regression, from its `basis`, `coefficients` and `degree`. Its
        error is that of the held-out `residuals`. Further `fields` replace the defaults."""
        ones, search = np.ones(runs.y.shape[1:]), read_search(None, None, None, None)
        defaults: dict[str, Any] = {"q": ones, "_search": search, "_correction": ones}
        defaults |= dict.fromkeys(("_supports", "_dependence", "_copula"))
        defaults |= {"_runs": runs, "_copies": np.ones(len(runs.x)), "_loo_residuals": residuals}
        return assemble(cls, **defaults | fields)

    def refit(self, y: ArrayLike) -> Self:
        """The least-squares fit of other outputs `y`, on the same terms and points.

        This is a pure function, differentiable in `y`. If all outputs share their terms, as a
        single one does, `y` may have any number of outputs. Rows that `fit` dropped may be included
        or not.
        """
        self._require_regression("refit")
        runs, names = self._runs, self._runs.output_names
        if not hasattr(y, "columns"):
            y = as_floats(y, "y")
            y = y[runs.rows] if self.n_dropped and y.shape[:1] == (runs.n_given,) else y
        n, shape = len(self._copies), self._output_shape
        if len(self._supports) == 1 and math.prod(np.shape(y)[1:]) != math.prod(shape):
            shape, names = np.shape(y)[1:], None
        y = read_outputs(y, (n, *shape), names)
        flat = y.reshape(n, -1)
        solution = fitting.solve_again(self.basis, self._supports, runs.x, flat, self._copies)
        chosen = {"degree": self.degree, "q": self.q}
        if shape != self._output_shape:
            chosen = {k: namespace(v).full(shape, v.ravel()[0]) for k, v in chosen.items()}
        runs = replace(runs, y=jnp.array(y), output_names=names)
        return replace(self, _runs=runs, **chosen, **_solution_fields(solution, shape))

    @property
    def loo_residuals(self) -> Array:
        """Each run's output minus the fit of the same terms without that run, `(n, *out)`."""
        return self._loo_residuals

    @property
    def loo_error(self) -> Array:
        """The leave-one-out mean squared error over the output's variance; NaN if that is 0.

        Where the training data also chose the terms, the plain figure is too low, so it is
        multiplied by n/(n − P) × (1 + tr((ΨᵀΨ)⁻¹)) for P terms (Chapelle et al. 2002). The default
        fit also multiplies it by the square root of the factor by which its cross-validation error
        was higher still. `cross_validation_error` is the stricter test.
        """
        return relative_error(self._loo_residuals, self._runs.y, self._loo_factor)

    @property
    def _loo_factor(self) -> AnyArray:
        return self._correction * self._search.optimism if self._search.selects else 1.0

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

        Only the degree and q, or the kind of basis-adaptive search, are kept from the fit. It
        usually errs on the high side, as each fold has fewer runs. This is a host-side driver.
        """
        return relative_error(self._held_out(n_folds, key), self._runs.y)

    def bootstrap(self, n: int = 1000, *, groups: Groups | None = None, key: Key = 0) -> Bootstrap:
        """95% intervals on the mean, the standard deviation and the Sobol' indices.

        The terms are refitted to `n` wild resamples (Wu 1986) of the residuals of
        `cross_validation_error`. What the fit misses could belong to any input, so the indices
        are widened by the relative error, and the std by the residuals' root mean square, which
        bounds its bias. The intervals cover the surrogate's error, not uncertainty about the input
        distribution. This is a host-side driver.
        """
        n = checks.count(n, "n", _MIN_RESAMPLES)
        refused = groups is None and "dependent" in self.basis.kinds
        names, members = self._groups(groups, "normal" if refused else "physical")[:2]
        residuals = self._held_out(_BOOTSTRAP_FOLDS, key)
        error = relative_error(residuals, self._runs.y)
        ends = resampling.intervals(self, self._active_terms(), members, residuals, n, key)
        ends |= {"first_order": None, "total_order": None} if refused else {}
        return Bootstrap(
            n_evaluations=self.n_evaluations,
            n_gradients=0,
            _code=self._status(error),
            names=names,
            cross_validation_error=error,
            **jax.device_put(ends),
        )._warned()

    def posterior(self) -> CoefficientPosterior:
        """The posterior distribution of the coefficients, under a normal prior on each term in use.
        This is a host-side driver."""
        self._require_regression("posterior")
        checks.require_concrete("`posterior`", self)
        x, y = np.asarray(self._runs.x), np.asarray(self._runs.y)
        once = np.unique(np.c_[x, y.reshape(len(y), -1)], axis=0, return_index=True)[1]
        return posterior(regression_matrix(self.basis, x[once]), y[once], self._active_terms())

    @property
    def _is_regression(self) -> bool:
        return self._supports is not None

    def _require_regression(self, what: str) -> None:
        if not self._is_regression:
            raise InvalidValueError(
                f"`{what}` needs a plain regression on runs: from `PCE.fit` without gradients, "
                "and before any `fix`."
            )

    def _active_terms(self) -> list[np.ndarray]:
        """The positions in the basis of the terms that each output uses, in flattened order."""
        rows = [row[row >= 0] for row in np.asarray(self._supports)]
        return rows * (math.prod(self._output_shape) // len(rows))

    def _held_out(self, n_folds: int, key: Key) -> np.ndarray:
        """The residuals `(n, *out)` of cross-validation."""
        self._require_regression("Cross-validation")
        checks.require_concrete("Cross-validation", self, key)
        runs, copies = jax.tree.map(np.asarray, (self._runs, self._copies))
        rules = np.column_stack([np.ravel(self.degree), np.ravel(self.q)])
        held = folds(runs.x, n_folds, key)
        return resampling.held_out_residuals(runs, copies, self.basis, self._search, rules, held)

    def _summary(self) -> Summary:
        (mean, _, std), diagnostics = diagnosed(self._moments)
        on_grid = len(self._loo_residuals) != len(self._copies)
        solver = "a grid" if on_grid else type(self._search.solver).__name__
        facts = self._run_facts() | {"solver": solver, "degree": self.degree, "q": self.q}
        facts |= {"terms": self.n_terms, "LOO error": self.loo_error, "mean": mean, "std": std}
        values = fitting.distinct_values(np.asarray(self._runs.x))
        notes = [
            f"Input {self.names[i]!r} has {values[i]} distinct values, which limits its degree."
            for i in self.inputs.random_indices
            if values[i] <= np.max(self.degree)
        ]
        if self._dependence:
            notes.append(f"{self._dependence} The mean and std are from resampling their copula.")
        notes += [diagnostic.message for diagnostic in diagnostics]
        return Summary("Polynomial chaos expansion", facts, notes=notes)


def _solution_fields(solution: Any, shape: tuple[int, ...]) -> dict[str, Any]:
    """The fields of a `PCE` with outputs of this `shape`, from a `Solution` for flat outputs."""
    coefficients, residuals, correction = solution
    return {
        "coefficients": coefficients.T.reshape(*shape, -1),
        "_loo_residuals": residuals.reshape(-1, *shape),
        "_correction": correction.reshape(shape if correction.ndim else ()),
    }

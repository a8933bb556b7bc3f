"""A polynomial chaos expansion from two levels of fidelity."""

from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import numpy as np

from jaxuq._core import checks
from jaxuq._core.arrays import AnyArray, ArrayLike
from jaxuq._core.display import Summary
from jaxuq._core.errors import InvalidValueError
from jaxuq._inputs.inputs import Inputs
from jaxuq._inputs.joint import same_distribution
from jaxuq._polynomials import products
from jaxuq._polynomials.basis import table_matrix, univariate_basis, with_terms
from jaxuq._polynomials.regression import COLLINEAR, solve
from jaxuq._surrogates.multi_fidelity.low import read_low
from jaxuq._surrogates.pce import fitting
from jaxuq._surrogates.pce.candidates import count_distinct
from jaxuq._surrogates.pce.pce import PCE
from jaxuq._surrogates.pce.search import Prepared, Search, read_search
from jaxuq._surrogates.runs import count_copies, folds, read_runs

_CORRECTIONS = ("auto", "additive", "multiplicative", "both")

_RUNS_PER_DEGREE, _MAX_DEGREE, _NORM, _FOLDS = 3, 10, 0.75, 10
"""By default a correction has one degree for every three runs, up to 10, and a hyperbolic
truncation, since high-fidelity runs are few. For the same reason its folds are small."""

_PENALTIES = {"both": 1.2, "none": 2}
"""Factors on the errors of these forms. The errors are noisy, so a mixture, or dropping the
low-fidelity model, must win clearly."""

_EXACT, _CONSTANT = 1e-20, 1e-12
"""The relative squared error, and the relative standard deviation, that are only rounding."""


class _Correction(NamedTuple):
    """The correction high ≈ factor × low + offset, its held-out residuals, and its form's name."""

    factor: products.Series
    offset: products.Series
    residuals: np.ndarray
    name: str

    @property
    def error(self) -> float:
        """The mean squared held-out residual."""
        return float(np.mean(self.residuals**2))


class MultiFidelityPCE(PCE):
    """The expansion of a cheap, low-fidelity model, with multiplicative and additive corrections
    that are fitted to a few runs of the costly, high-fidelity model (Ng & Eldred 2012).

    The product is multiplied out exactly, so this is a `PCE` with all its statistics. Its `x`, `y`
    and `loo_error` refer to the high-fidelity runs. A leave-one-out error on so few would be too
    low, so the error comes from ten-fold cross-validation, with a new correction in each fold.

    Attributes:
        low: The expansion of the low-fidelity model.
        corrections: The form of each output's correction: "additive", "multiplicative", "both", or
            "none" if the low-fidelity model did not help.

    Examples:
        >>> inputs = uq.Inputs([uq.Uniform(0, 1)] * 2)
        >>> x = inputs.sample(200, method="lhs", key=0)
        >>> cheap = jnp.sin(4 * x[:, 0] * x[:, 1])
        >>> costly = 2 * cheap[:10] + x[:10, 0]
        >>> pce = uq.MultiFidelityPCE.fit(x[:10], costly, inputs, low=(x, cheap))
        >>> print(pce.validation_error(x, 2 * cheap + x[:, 0]) < 1e-6)
        True
    """

    low: PCE
    corrections: tuple[str, ...] = eqx.field(static=True)

    @classmethod
    def fit(  # type: ignore[override]
        cls,
        x: ArrayLike,
        y: ArrayLike,
        inputs: Inputs | None = None,
        *,
        low: Any,
        correction: str = "auto",
        degree: Any = None,
        on_invalid: str = "raise",
    ) -> Self:
        """Fit to the high-fidelity runs `x` and `y`, whose points need not be among the
        low-fidelity ones. This is a host-side driver.

        Args:
            x: The high-fidelity experimental design, `(n, d)`.
            y: The outputs at those points, `(n, *out)`.
            inputs: The input distribution; see `PCE.fit`. If `low` is an expansion, it has its own.
            low: The low-fidelity runs, as `(x, y)`; or a `PCE` of them, which may itself be a
                `MultiFidelityPCE`.
            correction: "additive" is a constant factor and a polynomial offset; "multiplicative"
                is a polynomial factor, for an output of one sign; "both" is their best mixture.
                "auto" chooses by cross-validation, and drops a cheap model that does not help.
            degree: The degree of the corrections, or a range to choose from. By default it is at
                most a third of the number of runs, and at most 10.
            on_invalid: "raise" refuses runs with NaN or infinity; "drop" leaves them out.
        """
        checks.choice(correction, "correction", _CORRECTIONS)
        own_inputs = low.inputs if isinstance(low, PCE) else None
        if own_inputs and inputs is not None and not same_distribution(own_inputs, inputs):
            raise InvalidValueError("`low` was fitted under other `inputs`. Leave them out here.")
        runs = read_runs(x, y, own_inputs or inputs, on_invalid)
        checks.require_concrete("`MultiFidelityPCE.fit`", runs, inputs, low)
        low = read_low(low, runs, PCE, lambda a, b: PCE.fit(a, b, inputs, on_invalid=on_invalid))
        copies, search = count_copies(runs.x, runs.y), read_search(degree, None, None, None)
        if degree is None:
            top = np.clip(len(copies) // _RUNS_PER_DEGREE, 2, _MAX_DEGREE)
            search = read_search(range(1, top + 1), _NORM, None, None)
        prepared = fitting.prepare(runs, low.basis.inputs, search, low.basis._polynomials, copies)
        (n, d), held = runs.x.shape, folds(runs.x, _FOLDS, 0)
        if count_distinct(copies) < 4:
            raise InvalidValueError("A correction needs at least 4 distinct costly runs.")
        pairs = zip(runs.y.reshape(n, -1).T, np.asarray(low(runs.x)).reshape(n, -1).T, strict=True)
        one_sign = _one_sign(np.asarray(low.y).reshape(len(low.y), -1))
        chosen = [
            _Fitter(prepared, search, copies, *pair).best(correction, bool(signed), held)
            for pair, signed in zip(pairs, one_sign, strict=True)
        ]
        reach = max(max(index, default=0) for c in chosen for index in (*c.factor, *c.offset, ()))
        top = int(np.max(low.multi_indices)) + reach
        empty, highest = univariate_basis(low.basis.inputs, top + 1, low.basis._polynomials)
        tables = [
            products.linearisation(empty._recurrence[: max(k, 1), :, i], min(k, top))
            for i, k in enumerate(highest)
        ]
        totals = [dict(own.offset) for own in chosen]
        rows = np.asarray(low.coefficients).reshape(len(chosen), -1)
        for own, row, total in zip(chosen, rows, totals, strict=True):
            products.multiply(products.series(low.multi_indices, row), own.factor, tables, total)
        indices, coefficients = products.tabulate(totals, d)
        shape = runs.y.shape[1:]
        residuals = np.column_stack([own.residuals for own in chosen]).reshape(runs.y.shape)
        return cls._from_coefficients(
            runs,
            jax.device_put(residuals),
            basis=with_terms(empty, indices),
            coefficients=jax.device_put(coefficients.reshape(*shape, -1)),
            degree=np.full(shape, indices.sum(axis=1).max()),
            _search=search,
            _copies=copies,
            _dependence=low._dependence,
            _copula=low._copula,
            low=low,
            corrections=tuple(own.name for own in chosen),
        )

    def _summary(self) -> Summary:
        table = super()._summary()
        facts = {key: value for key, value in table.facts.items() if key not in ("solver", "q")}
        facts |= {"cheap runs": self.low.n_evaluations, "correction": self.corrections}
        notes = [note for note in table.notes if "distinct values" not in note]
        return Summary("Multi-fidelity polynomial chaos expansion", facts, notes=notes)


def _one_sign(y: np.ndarray) -> AnyArray:
    """Whether each column is all positive or all negative."""
    return (y > 0).all(axis=0) | (y < 0).all(axis=0)


class _Fitter(NamedTuple):
    """Fits the corrections of one output. At the high-fidelity runs, that output is `y` and its
    low-fidelity expansion is `low`."""

    prepared: Prepared
    search: Search
    copies: np.ndarray
    y: np.ndarray
    low: np.ndarray

    def expand(self, y: np.ndarray) -> fitting.Expansion:
        """The sparse expansion of the values `y`, `(n,)`."""
        return fitting.expand(self.prepared, y[:, None], self.copies, self.search)

    def plain(self, y: np.ndarray) -> tuple[products.Series, np.ndarray]:
        """That expansion as a series, and its corrected leave-one-out residuals."""
        fit = self.expand(y)
        coefficients, residuals, factor = fit.solution
        terms = products.series(fit.basis.multi_indices, coefficients[:, 0])
        return terms, residuals[:, 0] * np.sqrt(factor)

    def additive(self) -> _Correction:
        """A constant factor and a polynomial offset. The factor and the offset's terms depend on
        each other, so they are found in turn, twice over. The factor starts from 1, and from the
        slope of `y` on `low`, both alone and beside linear terms if there are runs to spare."""
        origin = (0,) * len(self.prepared.highest)
        found = [_Correction({origin: 1.0}, *self.plain(self.y - self.low), "additive")]
        if not (spread := self.low.std()) > _CONSTANT * np.abs(self.low).max():
            return found[0]
        column = (self.low - self.low.mean()) / spread
        linear = self.prepared.table[len(origin) : 2 * len(origin)]
        starts = [1.0, self.y @ column / len(column) / spread]
        if len(column) > len(origin) + 3:
            design = np.column_stack([column, np.ones(len(column)), linear.T])
            starts.append(np.linalg.lstsq(design, self.y)[0][0] / spread)
        for factor in starts:
            for _ in range(2):
                basis = self.expand(self.y - factor * self.low).basis
                psi = np.column_stack([table_matrix(basis, self.prepared.table), column])
                if np.linalg.matrix_rank(psi, rtol=COLLINEAR) < psi.shape[1]:
                    break
                fit = solve(psi, self.y[:, None], self.copies)
                *offset, factor = fit.coefficients[:, 0] / np.r_[np.ones(basis.n_terms), spread]
                offset[0] -= factor * self.low.mean()
                terms = products.series(basis.multi_indices, np.array(offset))
                residuals = fit.loo_residuals[:, 0] * np.sqrt(fit.correction)
                found.append(_Correction({origin: factor}, terms, residuals, "additive"))
        return min(found, key=lambda own: own.error)

    def forms(self, can_divide: bool) -> list[_Correction]:
        """A fit without the low-fidelity model, the additive one, and the multiplicative one."""
        found = [_Correction({}, *self.plain(self.y), "none"), self.additive()]
        if can_divide:
            factor, residuals = self.plain(self.y / self.low)
            found.append(_Correction(factor, {}, residuals * self.low, "multiplicative"))
        return found

    def value(self, terms: products.Series) -> np.ndarray:
        """The values of a series at the runs, `(n,)`."""
        indices, coefficients = products.tabulate([terms], len(self.prepared.highest))
        basis = with_terms(self.prepared.basis, indices)
        return coefficients[0] @ table_matrix(basis, self.prepared.table).T

    def best(self, wanted: str, one_sign: bool, folds: list[np.ndarray]) -> _Correction:
        """The correction of the `wanted` form, or for "auto" the best by cross-validation."""
        can_divide = one_sign and _one_sign(self.low)
        if wanted in ("multiplicative", "both") and not can_divide:
            raise InvalidValueError(
                'The cheap model changes sign, so only correction="additive" can be used.'
            )
        found = [own._replace(residuals=self.y.copy()) for own in self.forms(can_divide)]
        for held in folds:
            prepared = self.prepared._replace(table=self.prepared.table[:, ~held])
            part = _Fitter(prepared, self.search, *(values[~held] for values in self[2:]))
            for own, without in zip(found, part.forms(can_divide), strict=True):
                prediction = self.value(without.factor) * self.low + self.value(without.offset)
                own.residuals[held] -= prediction[held]
        found += [_mixture(*found[1:])] if can_divide else []
        allowed = (own for own in found if wanted in ("auto", own.name))
        floor = _EXACT * self.y.var()
        return min(allowed, key=lambda own: (own.error + floor) * _PENALTIES.get(own.name, 1))


def _mixture(a: _Correction, b: _Correction) -> _Correction:
    """The convex combination of two corrections that has the least held-out error."""
    gap = b.residuals - a.residuals
    share = float(np.clip(b.residuals @ gap / (gap @ gap), 0, 1)) if gap.any() else 1.0

    def mixed(first: products.Series, second: products.Series) -> products.Series:
        return {k: share * first.get(k, 0) + (1 - share) * second.get(k, 0) for k in first | second}

    residuals = b.residuals - share * gap
    return _Correction(mixed(a.factor, b.factor), mixed(a.offset, b.offset), residuals, "both")

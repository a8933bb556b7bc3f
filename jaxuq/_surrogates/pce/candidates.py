"""The regression problem that a solver is given, and the scoring of the terms that it chooses."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxuq._core.arrays import AnyArray
from jaxuq._polynomials.basis import host_columns
from jaxuq._polynomials.regression import Solution, solve
from jaxuq._surrogates.pce.least_squares import independent

MAX_SELECTED = 2000
"""The most terms that a built-in sparse solver chooses. Its cost grows with their square."""

_PATIENCE, _PATIENCE_SHARE = 24, 1 / 8
"""A path ends after this many steps without a lower error, or after this share of its best length
if that is more. The leave-one-out error is noisy along a path, so a first rise must not end it."""

_ROUNDING = 100 * np.finfo(float).eps
"""Residuals below this share of the largest output are taken for rounding error."""

_ILL_CONDITIONED = 1e12
"""The leave-one-out correction beyond which chosen terms are checked for collinearity."""

_CONSTANT = 1e-5
"""A candidate that varies by less than this share of its mean is constant in float32."""


def standardise(y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Outputs `(m, n)` with mean 0 and variance 1, and each one's squared rounding error."""
    size = np.abs(y).max(axis=1, keepdims=True)
    y = (y - y[:, :1]) / np.where(size > 0, size, 1.0)
    y -= y.mean(axis=1, keepdims=True)
    std = np.maximum(y.std(axis=1), np.finfo(float).eps / 100)
    return y / std[:, None], (_ROUNDING / std) ** 2


def count_distinct(copies: np.ndarray) -> int:
    """The number of distinct runs, given how often each run occurs."""
    return round((1 / copies).sum())


def is_patient(length: AnyArray, best: AnyArray) -> AnyArray:
    """Whether a path of this `length` goes on, if its error was lowest at the length `best`."""
    return length - best < np.maximum(_PATIENCE, _PATIENCE_SHARE * best)


class Choice(NamedTuple):
    """The positions of the candidates chosen for one output, with the constant first and the rest
    by importance; and their corrected leave-one-out error."""

    terms: np.ndarray
    error: float


class Regression(NamedTuple):
    """P candidate terms and m outputs at n runs. The regression matrix is built only on demand.

    Attributes:
        table: The univariate polynomials at the runs, `(rows, n)`. Row 0 is all ones.
        factors: The rows that each candidate is the product of, `(P, r)`. The first is constant.
        degrees: The degrees of each candidate's factors, `(P, r)`.
        y: The standardised outputs, `(m, n)`.
        copies: How often each run occurs, `(n,)`.
        floor: The error of each output that is only rounding, `(m,)`.
        n_inputs: The number of inputs, which is that of the table's rows for each degree.
        build: If there are gradients among the data, the function from `factors` to the matrix.
        penalties: Factors on the candidates' weights, `(P,)`, from a basis-adaptive search.
        min_terms: The number of terms that an earlier fit has shown to be needed.
    """

    table: np.ndarray
    factors: np.ndarray
    degrees: np.ndarray
    y: np.ndarray
    copies: np.ndarray
    floor: np.ndarray
    n_inputs: int = 1
    build: Callable[[np.ndarray], np.ndarray] | None = None
    penalties: Any = 1.0
    min_terms: int = 0

    def columns(self, which: np.ndarray) -> np.ndarray:
        """The values of a few candidates at the runs, `(len(which), n)`."""
        factors = self.factors[which]
        return self.build(factors) if self.build else self.table[factors].prod(axis=1)

    def matrix(self, dtype: Any = float) -> np.ndarray:
        """The values of all the candidates at the runs, `(P, n)`."""
        if self.build:
            return self.build(self.factors).astype(dtype)
        return host_columns(self.table.astype(dtype), (self.factors.T,))

    def fit(self, i: int, psi: np.ndarray) -> Solution:
        """The least-squares fit of output i on terms with the values `psi`, `(k, n)`."""
        return solve(psi.T, self.y[i, :, None], self.copies)

    def score(self, i: int, terms: AnyArray = ()) -> Choice:
        """The constant and these terms as a choice for output i, without any that are collinear."""
        psi = self.columns(terms := np.r_[0, terms].astype(int))
        try:
            fit = self.fit(i, psi)
        except np.linalg.LinAlgError:
            fit = None
        if fit is None or not fit.correction < _ILL_CONDITIONED:
            terms, psi = terms[own := independent(psi)], psi[own]
            fit = self.fit(i, psi)
        sizes, error = fit.coefficients[:, 0] ** 2 * psi.var(axis=1), float(fit.error[0])
        order = np.r_[0, 1 + np.argsort(-sizes[1:], kind="stable")]
        # An exact fit gives the coefficient 0 to any term that it does not need.
        needed = (order == 0) | (sizes[order] > self.floor[i]) | (error > self.floor[i])
        return Choice(terms[order[needed]], error)

    def best_on_path(self, i: int, path: np.ndarray, errors: np.ndarray) -> Choice:
        """The leading terms of `path` with the lowest of the `errors`, for output i."""
        best = np.maximum(errors, floor := self.floor[i]).argmin()
        terms = path[: best + 1][np.isfinite(errors[: best + 1])]
        if errors[best] <= floor:  # The fit is exact, so it shows which terms are not needed.
            sizes = self.fit(i, psi := self.columns(terms)).coefficients[:, 0] ** 2 * psi.var(1)
            terms = terms[(terms == 0) | (sizes > floor)]
        return Choice(terms, errors[best])


class Candidates(NamedTuple):
    """The candidate terms in the form in which the built-in sparse solvers rank them.

    Attributes:
        matrix: Their values, `(P, n)`, centred and divided by `norms`. It serves only for ranking,
            and reading it is the main cost, so it may be in float32. The fits are in float64.
        norms: The norm of each centred candidate times its weight, `(P,)`.
        usable: Whether each is finite and varies between the runs, `(P,)`.
        max_terms: How many a fit may hold beside the constant, leaving a run to spare.
    """

    matrix: np.ndarray
    norms: np.ndarray
    usable: np.ndarray
    max_terms: int

    @classmethod
    def of(cls, regression: Regression, weighted: bool, dtype: Any = np.float32) -> "Candidates":
        """If `weighted`, high degrees and the regression's `penalties` count against a term."""
        with np.errstate(all="ignore"):
            matrix, n = regression.matrix(dtype), len(regression.copies)
            means = matrix @ np.full(n, 1 / n, dtype)
            matrix -= means[:, None]
            norms = np.sqrt(np.vecdot(matrix, matrix), dtype=float)
            usable = np.isfinite(norms) & (norms > _CONSTANT * n**0.5 * np.abs(means) + 1e-20)
        usable[0] = False
        norms[~usable], matrix[~usable] = 1.0, 0.0
        if weighted:
            # A term that is small at the runs is large elsewhere, so it is not scaled up.
            norms = np.maximum(norms, n**0.5) * np.sqrt((2.0 * regression.degrees + 1).prod(axis=1))
            norms *= regression.penalties
        matrix *= (1 / norms).astype(dtype)[:, None]
        most = min(int(usable.sum()), count_distinct(regression.copies) - 2, MAX_SELECTED)
        return cls(matrix, norms, usable, max(most, 0))

    def correlate(self, vectors: np.ndarray) -> np.ndarray:
        """The inner product of each of the `vectors`, `(..., n)`, with each candidate."""
        return vectors.astype(self.matrix.dtype) @ self.matrix.T

    def strengths(self, residual: np.ndarray) -> np.ndarray:
        """The absolute correlations with a residual `(n,)`, which is scaled against underflow."""
        return np.abs(self.correlate(residual / (np.abs(residual).max() or 1)))

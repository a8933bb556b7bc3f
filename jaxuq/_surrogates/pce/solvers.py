"""The interface of a solver, which chooses an expansion's terms, and ordinary least squares.

Solvers run on the host. A search meets dozens of sizes of candidate set, and takes less time in
NumPy than one of them takes to compile.
"""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import numpy as np

from jaxuq._core.module import Module
from jaxuq._polynomials.basis import host_columns
from jaxuq._surrogates.pce import least_squares


class Regression(NamedTuple):
    """What a solver is given.

    Attributes:
        table: The univariate polynomials at the runs, `(rows, n)`. Row 0 is all ones.
        factors: The rows that each candidate is the product of, `(P, r)`. The first is constant.
        degrees: The degrees of each candidate's factors, `(P, r)`.
        y: The outputs, `(m, n)`, standardised.
        copies: How often each run occurs, `(n,)`.
        floor: The error of each output that is only rounding, `(m,)`.
        handicaps: How much more strongly each candidate must correlate to enter.
        build: If there are gradients among the data, what makes the candidates from `factors`.
        least: How many terms are known to be needed.
    """

    table: np.ndarray
    factors: np.ndarray
    degrees: np.ndarray
    y: np.ndarray
    copies: np.ndarray
    floor: np.ndarray
    handicaps: Any = 1.0
    build: Callable[[np.ndarray], np.ndarray] | None = None
    least: int = 0

    def columns(self, which: np.ndarray) -> np.ndarray:
        """A few candidates at the runs, `(len(which), n)`."""
        if self.build:
            return self.build(self.factors[which])
        return self.table[self.factors[which]].prod(axis=1)

    def matrix(self, dtype: type = float) -> np.ndarray:
        """All the candidates at the runs, `(P, n)`."""
        if self.build:
            return self.build(self.factors).astype(dtype)
        return host_columns(self.table.astype(dtype), (self.factors.T,))


class Choice(NamedTuple):
    """The candidates chosen for one output, the constant first and the rest by importance, and
    their corrected LOO error."""

    terms: np.ndarray
    error: float


class SparseSolver(Module):
    """A way to choose terms. Their coefficients then come from least squares."""

    _is_sparse: ClassVar[bool] = True

    @abc.abstractmethod
    def _select(self, regression: Regression) -> list[Choice]:
        """Choose the terms of each output."""

    def _most_candidates(self, n: int) -> float:
        """The largest candidate set that `n` distinct runs allow."""
        return np.inf


class OLS(SparseSolver):
    """Ordinary least squares on every candidate. Needs more runs than terms; twice is advisable.

    A term that is collinear with lower ones on the runs is dropped.
    """

    _is_sparse: ClassVar[bool] = False

    def _most_candidates(self, n: int) -> float:
        return n - 1

    def _select(self, regression: Regression) -> list[Choice]:
        psi, y, copies = regression.matrix(), regression.y, regression.copies
        own = least_squares.independent(psi)
        solution = least_squares.solve(psi[own].T, y.T, copies)
        errors = np.mean(solution.loo_residuals**2, axis=0) * solution.correction
        return [Choice(np.flatnonzero(own), error) for error in errors]

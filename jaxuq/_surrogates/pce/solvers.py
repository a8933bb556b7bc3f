"""The base of the solvers, which choose an expansion's terms, and ordinary least squares.

Solvers run on the host. A search meets dozens of sizes of candidate set, and takes less time in
NumPy than one of them takes to compile.
"""

import abc
from typing import Any, ClassVar

import numpy as np

from jaxuq._core.arrays import ArrayLike
from jaxuq._core.errors import InvalidValueError
from jaxuq._core.module import Module
from jaxuq._polynomials.indices import Terms
from jaxuq._polynomials.regression import solve
from jaxuq._surrogates.pce.candidates import Choice, Regression, count_distinct, standardise
from jaxuq._surrogates.pce.least_squares import independent


class SparseSolver(Module):
    """The base of the solvers that choose the terms of a polynomial chaos expansion.

    A solver of your own is a subclass with its options as fields, and the method `select`. The fit
    does the rest: it builds the candidate sets, refits the chosen terms by least squares, and keeps
    the choice with the lowest corrected leave-one-out error.

    Examples:
        >>> class MostCorrelated(uq.SparseSolver):
        ...     count: int = 10
        ...
        ...     def select(self, matrix, y, multi_indices):
        ...         correlations = np.abs(y @ matrix) / np.linalg.norm(matrix, axis=0)
        ...         return np.argsort(-correlations)[: self.count]
        >>> inputs = uq.Inputs([uq.Uniform(-1, 1)] * 4)
        >>> x = inputs.sample(50, method="lhs", key=0)
        >>> pce = uq.PCE.fit(x, x[:, 0] * x[:, 1], inputs, degree=3, solver=MostCorrelated())
        >>> print(pce.n_terms, f"{pce.variance:.4f}")
        2 0.1111
    """

    _is_sparse: ClassVar[bool] = True

    @abc.abstractmethod
    def select(self, matrix: np.ndarray, y: np.ndarray, multi_indices: np.ndarray) -> ArrayLike:
        """Choose terms for one output among P candidates. This hook runs on the host.

        A fit calls it for each output that varies, each candidate set and each fold of its
        cross-validation, with read-only NumPy arrays.

        Args:
            matrix: The value of each candidate at each run, `(n, P)`. Column 0 is the constant 1,
                and P may exceed n. With gradients among the data there are further rows, and all
                rows are mixed by an orthogonal map that keeps column 0 constant.
            y: The output, `(n,)`, standardised to mean 0 and variance 1.
            multi_indices: The degree of each input in each candidate, `(P, d)`.

        Returns:
            The indices of the chosen columns, most important first, or a boolean mask `(P,)`. The
            constant is always kept. A term that is collinear with earlier ones is dropped, as are
            the last ones if there would otherwise be as many terms as distinct runs.
        """


class BuiltInSolver(SparseSolver):
    """A solver whose `select` is the case of one output of `_select_all`. A fit calls the latter,
    which shares work between outputs, knows of repeated runs and needs no matrix in float64."""

    def select(self, matrix: ArrayLike, y: ArrayLike, multi_indices: ArrayLike) -> np.ndarray:
        """The indices of the chosen columns, starting with 0; see `SparseSolver.select`."""
        matrix, y, degrees = (np.asarray(part, float) for part in (matrix, y, multi_indices))
        fits = y.ndim == 1 and degrees.ndim == 2 and matrix.shape == (len(y), len(degrees))
        if not (fits and np.allclose(matrix[:, 0], 1) and np.isfinite(y).all()):
            raise InvalidValueError(
                "`select` takes a `matrix` (n, P) whose first column is 1, a finite `y` (n,) and "
                f"`multi_indices` (P, d); got {matrix.shape}, {y.shape} and {degrees.shape}."
            )
        (scaled, floor), rows = standardise(y[None]), np.arange(len(degrees))[:, None]
        regression = Regression(matrix.T, rows, degrees, scaled, np.ones(len(y)), floor)
        return self._select_all(regression)[0].terms

    @abc.abstractmethod
    def _select_all(self, regression: Regression) -> list[Choice]:
        """Choose and score the terms of each output."""


def choose_terms(solver: SparseSolver, regression: Regression) -> list[Choice]:
    """The scored choice of `solver` for each output."""
    if isinstance(solver, BuiltInSolver) and type(solver).select is BuiltInSolver.select:
        return solver._select_all(regression)
    matrix, outputs, d = regression.matrix().T, regression.y.view(), regression.n_inputs
    indices = Terms(regression.factors % d, regression.degrees).dense(d)
    matrix.flags.writeable = outputs.flags.writeable = indices.flags.writeable = False
    most, choices = max(count_distinct(regression.copies) - 2, 0), []
    for i, y in enumerate(outputs):
        found = solver.select(matrix, y, indices) if y.any() and len(indices) > 1 else []
        choices.append(regression.score(i, _read_terms(found, len(indices), solver)[:most]))
    return choices


def _read_terms(found: Any, size: int, solver: SparseSolver) -> list[int]:
    """Check what `select` returned, and list the chosen terms once each, without the constant."""
    try:
        terms = np.asarray(found)
    except ValueError:  # A ragged sequence, such as a pair of terms and their error.
        terms = np.asarray(None)
    if terms.dtype == bool and terms.shape == (size,):
        terms = np.flatnonzero(terms)
    are_integers = terms.ndim == 1 and (terms.dtype.kind in "iu" or not len(terms))
    if not (are_integers and ((terms >= 0) & (terms < size)).all()):
        raise InvalidValueError(
            f"`{type(solver).__name__}.select` must return a sequence of column indices from 0 to "
            f"{size - 1}, or a boolean mask of shape ({size},); got {found!r:.200}."
        )
    return [term for term in dict.fromkeys(terms.tolist()) if term]


class OLS(BuiltInSolver):
    """Ordinary least squares on every candidate. It needs more runs than terms, and twice as many
    are advisable. A term that is collinear with lower ones on the runs is dropped."""

    _is_sparse: ClassVar[bool] = False

    def _select_all(self, regression: Regression) -> list[Choice]:
        own = independent(psi := regression.matrix())
        errors = solve(psi[own].T, regression.y.T, regression.copies).error
        return [Choice(np.flatnonzero(own), error) for error in errors]

"""What the sparse solvers share."""

from typing import NamedTuple

import numpy as np

from jaxuq._core.arrays import AnyArray
from jaxuq._surrogates.pce import least_squares
from jaxuq._surrogates.pce.solvers import Choice, Regression

MAX_SELECTED = 2000

_PATIENCE = 24
"""A path ends after this many steps without gain, or an eighth of its best length if more."""


class Candidates(NamedTuple):
    """The candidates `(P, n)`, centred and divided by their weighted `norms`.

    The matrix serves only to rank them, and reading it is the main cost, so it is held in
    float32. The fits themselves are in float64.
    """

    matrix: np.ndarray
    norms: np.ndarray
    usable: np.ndarray

    @classmethod
    def of(cls, regression: Regression, weighted: bool, dtype: type = np.float32) -> "Candidates":
        """If `weighted`, high degrees and the regression's `handicaps` count against a term."""
        with np.errstate(all="ignore"):
            matrix = regression.matrix(dtype)
            n = matrix.shape[1]
            means = matrix @ np.full(n, 1 / n, dtype)
            matrix -= means[:, None]
            norms = np.sqrt(np.vecdot(matrix, matrix), dtype=float)
            usable = np.isfinite(norms) & (norms > 1e-5 * n**0.5 * np.abs(means) + 1e-20)
        usable[0] = False
        norms[~usable], matrix[~usable] = 1.0, 0.0
        if weighted:
            # A term that is small at the runs is large elsewhere, so it is not scaled up.
            norms = np.maximum(norms, n**0.5) * np.sqrt((2.0 * regression.degrees + 1).prod(axis=1))
            norms *= regression.handicaps
        matrix *= (1 / norms).astype(dtype)[:, None]
        return cls(matrix, norms, usable)

    def correlate(self, vectors: np.ndarray) -> np.ndarray:
        """Their products with each candidate."""
        return vectors.astype(self.matrix.dtype) @ self.matrix.T


def most_terms(regression: Regression, candidates: Candidates) -> int:
    """How many a fit may hold, beside the constant."""
    distinct = round((1 / regression.copies).sum())
    return max(min(int(candidates.usable.sum()), distinct - 2, MAX_SELECTED), 0)


def is_patient(length: AnyArray, best: AnyArray) -> AnyArray:
    """Whether a path of this length goes on, if it was best at that one."""
    return length - best < np.maximum(_PATIENCE, best / 8)


def scored(regression: Regression, i: int, terms: AnyArray) -> Choice:
    """The constant and these terms as a choice for output i, without any that are collinear."""
    terms = np.r_[0, terms].astype(int)
    psi = regression.columns(terms)
    try:
        solution = least_squares.solve(psi.T, regression.y[i, :, None], regression.copies)
    except np.linalg.LinAlgError:
        solution = None
    if solution is None or not solution.correction < 1e12:
        terms, psi = terms[own := least_squares.independent(psi)], psi[own]
        solution = least_squares.solve(psi.T, regression.y[i, :, None], regression.copies)
    sizes = solution.coefficients[:, 0] ** 2 * psi.var(axis=1)
    error = float(np.mean(solution.loo_residuals**2) * solution.correction)
    order = np.r_[0, 1 + np.argsort(-sizes[1:], kind="stable")]
    # In an exact fit, false starts weigh nothing.
    needed = (order == 0) | (sizes[order] > regression.floor[i]) | (error > regression.floor[i])
    return Choice(terms[order[needed]], error)


def best_on_path(regression: Regression, i: int, path: np.ndarray, errors: np.ndarray) -> Choice:
    """The leading terms with the least error, for output i."""
    floor = regression.floor[i]
    best = np.maximum(errors, floor).argmin()
    terms = path[: best + 1][np.isfinite(errors[: best + 1])]
    if errors[best] <= floor:  # An exact fit: false starts on the path now weigh nothing.
        psi = regression.columns(terms).T
        solution = least_squares.solve(psi, regression.y[i, :, None], regression.copies)
        terms = terms[(terms == 0) | (solution.coefficients[:, 0] ** 2 * psi.var(axis=0) > floor)]
    return Choice(terms, errors[best])

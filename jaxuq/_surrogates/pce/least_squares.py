"""Least squares with leave-one-out errors: in one go, or growing a term at a time."""

from typing import NamedTuple

import numpy as np

from jaxuq._core.arrays import AnyArray, namespace

COLLINEAR = 1e-8
"""A term is collinear with others if less than this share of its norm is its own."""

_SATURATED = 1e-9
"""A run whose leverage is this close to 1 cannot be left out."""


def correction(n: AnyArray, n_terms: AnyArray, trace: AnyArray) -> AnyArray:
    """The factor n/(n − P) × (1 + tr((ΨᵀΨ)⁻¹)) on a leave-one-out error (Chapelle et al. 2002)."""
    return n / (n - n_terms).clip(_SATURATED) * (1 + trace)


def left_out(residuals: AnyArray, leverages: AnyArray, copies: AnyArray) -> AnyArray:
    """The residual of each run when the fit is made without it and its exact `copies`."""
    return residuals / (1 - copies * leverages).clip(_SATURATED)


class Solution(NamedTuple):
    """Coefficients `(k, m)`, leave-one-out residuals `(n, m)`, and the `correction`."""

    coefficients: AnyArray
    loo_residuals: AnyArray
    correction: AnyArray


def solve(psi: AnyArray, y: AnyArray, copies: AnyArray, used: AnyArray = None) -> Solution:
    """Fit `y`, `(n, m)`, on the columns of `psi`, `(n, k)`, the first of which is constant. Pure.

    Columns that are not `used` are padding, and get the coefficient 0.
    """
    xp = namespace(psi, y, copies, used)
    n, k = psi.shape
    if used is not None:  # Padding becomes unit vectors in rows of its own, which keeps the rank.
        psi = xp.concatenate([psi * used, xp.diag(1.0 - used)])
    q, r = xp.linalg.qr(psi)
    q, inverse = q[:n], xp.linalg.inv(r)
    # Fitting deviations keeps a large offset out of the other coefficients' rounding.
    offset = y[0] + (y - y[0]).mean(axis=0)
    projection = q.T @ (y - offset)
    coefficients = inverse @ projection + (np.arange(k) == 0)[:, None] * offset
    residuals = left_out(y - offset - q @ projection, (q**2).sum(axis=1)[:, None], copies[:, None])
    n_used = k if used is None else used.sum()
    trace = (inverse**2).sum() - (k - n_used)
    return Solution(coefficients, residuals, correction((1 / copies).sum(), n_used, trace))


class GrowingFit:
    """Least-squares fits of `m` outputs at once, each adding one term of its own per step.

    The QR factors grow by Gram-Schmidt, so residuals, leverages and the corrected leave-one-out
    error follow in O(nk) a step. A collinear term leaves an empty place in its output's factor.
    """

    def __init__(self, y: np.ndarray, copies: np.ndarray, capacity: int) -> None:
        m, n = y.shape
        self.q = np.zeros((m, capacity + 1, n))
        self.inverse = np.zeros((m, capacity + 1, capacity + 1))  # Of Rᵀ.
        self.q[:, 0] = self.inverse[:, 0, 0] = n**-0.5
        self.steps = 1
        self.n_terms = np.ones(m)
        self.residuals = y - y.mean(axis=1, keepdims=True)
        self.leverages = np.full((m, n), 1 / n)
        self.trace = np.full(m, 1 / n)
        self.copies = copies
        self.distinct = (1 / copies).sum()

    def add(self, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Add one column `(m, n)` to each fit.

        Returns the new orthonormal vectors, the new columns of R above the diagonal, and the
        reciprocals of its new diagonal entries, which are 0 for a collinear term.
        """
        k = self.steps
        q = self.q[:, :k]
        r = columns[:, None] @ q.mT
        v = columns[:, None] - r @ q
        size, rest = np.vecdot(columns, columns), np.vecdot(v, v)[:, 0]
        if (rest < 1e-2 * size).any():  # Cancellation: a second pass restores orthogonality.
            again = v @ q.mT
            r += again
            v -= again @ q
            rest = np.vecdot(v, v)[:, 0]
        own = rest > COLLINEAR**2 * size
        reciprocal = own / np.sqrt(np.where(own, rest, 1.0))
        self.q[:, k] = v = v[:, 0] * reciprocal[:, None]
        row = self.inverse[:, k, : k + 1]
        row[:, :k] = (r @ self.inverse[:, :k, :k])[:, 0] * -reciprocal[:, None]
        row[:, k] = reciprocal
        self.trace += np.vecdot(row, row)
        self.residuals -= np.vecdot(v, self.residuals)[:, None] * v
        self.leverages += v * v
        self.n_terms += own
        self.steps += 1
        return v, r[:, 0], reciprocal

    def errors(self) -> np.ndarray:
        """The corrected leave-one-out mean squared error of each fit."""
        residuals = left_out(self.residuals, self.leverages, self.copies)
        mean_square = np.vecdot(residuals, residuals) / residuals.shape[1]
        return mean_square * correction(self.distinct, self.n_terms, self.trace)

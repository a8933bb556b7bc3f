"""Least squares with leave-one-out errors: in one go, or growing a term at a time."""

from typing import NamedTuple

import numpy as np

from jaxuq._core.arrays import AnyArray, namespace
from jaxuq._numerics.linalg import masked_qr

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
    k = psi.shape[1]
    q, r = xp.linalg.qr(psi) if used is None else masked_qr(psi, used)
    inverse = xp.linalg.inv(r)
    # Fitting deviations keeps a large offset out of the other coefficients' rounding.
    offset = y[0] + (y - y[0]).mean(axis=0)
    projection = q.T @ (y - offset)
    coefficients = inverse @ projection + (np.arange(k) == 0)[:, None] * offset
    leverages = (q**2).sum(axis=1)[:, None]
    residuals = left_out(y - offset - q @ projection, leverages, copies[:, None])
    # The others say nothing of a run that alone fixes a term, so the mean has to stand in.
    residuals = xp.where(1 - copies[:, None] * leverages > _SATURATED, residuals, y - offset)
    n_used = k if used is None else used.sum()
    trace = (inverse**2).sum() - (k - n_used)
    return Solution(coefficients, residuals, correction((1 / copies).sum(), n_used, trace))


def best_leading(
    psi: np.ndarray, y: np.ndarray, tiers: np.ndarray, *, corrected: bool = False
) -> tuple[float, np.ndarray]:
    """The root-mean-square leave-one-out error and the coefficients of the best fit on the leading
    columns of `psi`, which ends where their `tiers` change."""
    q, r = np.linalg.qr(psi)
    projections, sizes = q.T @ y, np.flatnonzero(np.diff(tiers, append=tiers[-1] + 1))
    residuals = y[:, None] - np.cumsum(q * projections, axis=1)[:, sizes]
    errors = np.mean(left_out(residuals, np.cumsum(q * q, axis=1)[:, sizes], 1) ** 2, axis=0)
    if corrected:
        errors = (errors + 1e-26 * np.mean(y**2)) * len(y) / (len(y) - sizes)
    size = sizes[errors.argmin()] + 1
    return errors.min() ** 0.5, np.linalg.solve(r[:size, :size], projections[:size])


def independent(columns: np.ndarray) -> np.ndarray:
    """Which of these terms `(k, n)` are not collinear with those before them. The first is 1."""
    n = columns.shape[1]
    diagonal = np.abs(np.diag(np.linalg.qr(columns.T, mode="r")))
    if len(columns) <= n and (diagonal > COLLINEAR * np.linalg.norm(columns, axis=1)).all():
        return np.ones(len(columns), bool)
    # After one collinear term, the rest of that diagonal means nothing.
    fit = GrowingFit(np.zeros((1, n)), np.ones(n), len(columns))
    return np.array([True] + [fit.add(row[None])[2][0] < np.inf for row in columns[1:]])


class GrowingFit:
    """Least-squares fits of `m` outputs at once, each adding one term of its own per step.

    The QR factors grow by Gram-Schmidt, so the corrected leave-one-out error of every fit on the
    way costs O(nk). A collinear term leaves an empty place in its output's factors.

    Attributes:
        residuals: Those of the last fit that `errors` has reported, `(m, n)`.
    """

    def __init__(self, y: np.ndarray, copies: np.ndarray, capacity: int) -> None:
        m, n = y.shape
        self.residuals = y
        self._copies = copies
        self._q = np.zeros((m, capacity + 1, n))
        self._r, self._inverse = np.zeros((2, m, capacity + 1, capacity + 1))
        self._leverages, self._trace, self._n_terms = np.zeros((m, n)), np.zeros(m), np.zeros(m)
        self._steps = self._reported = 0
        self.add(np.ones((m, n)))

    def add(self, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Add one column `(m, n)` to each fit.

        Returns the new orthonormal vectors, and the new columns of R above and on the diagonal.
        For a collinear term the diagonal entry is infinite, and the vector 0.
        """
        k = self._steps
        q, v = self._q[:, :k], columns[:, None]
        size = np.vecdot(v, v)
        r = v @ q.mT
        v = v - r @ q
        rest = np.vecdot(v, v)
        if (rest < 1e-2 * size).any():  # Cancellation: a second pass restores orthogonality.
            again = v @ q.mT
            r += again
            v -= again @ q
            rest = np.vecdot(v, v)
            rest[rest <= COLLINEAR**2 * size] = np.inf
        diagonal = np.sqrt(rest)
        self._r[:, :k, k], self._r[:, k, k : k + 1] = r[:, 0], diagonal
        self._steps += 1
        return np.divide(v[:, 0], diagonal, out=self._q[:, k]), r[:, 0], diagonal[:, 0]

    def errors(self) -> np.ndarray:
        """The corrected leave-one-out mean squared errors `(m, steps)` of the fits since the last
        call, starting with the constant alone; infinite where a step added a collinear term."""
        old, new = slice(self._reported), slice(self._reported, self._steps)
        self._reported = self._steps
        q, corner = self._q[:, new], self._r[:, new, new]
        own = np.isfinite(np.diagonal(corner, axis1=1, axis2=2))
        corner = np.linalg.inv(np.where(own[:, None], corner, np.eye(own.shape[1]))) * own[:, None]
        self._inverse[:, new, new] = corner
        self._inverse[:, old, new] = -self._inverse[:, old, old] @ self._r[:, old, new] @ corner
        squares = (self._inverse[:, : self._steps, new] ** 2).sum(axis=1)

        trace = self._trace[:, None] + squares.cumsum(axis=1)
        n_terms = self._n_terms[:, None] + own.cumsum(axis=1)
        leverages = self._leverages[:, None] + (q * q).cumsum(axis=1)
        residuals = self.residuals[:, None] - (q @ self.residuals[..., None] * q).cumsum(axis=1)
        self._trace, self._n_terms = trace[:, -1], n_terms[:, -1]
        self._leverages, self.residuals = leverages[:, -1], residuals[:, -1]

        mean_square = np.mean(left_out(residuals, leverages, self._copies) ** 2, axis=-1)
        factor = correction((1 / self._copies).sum(), n_terms, trace)
        return np.where(own, mean_square * factor, np.inf)

"""Least-squares fits on nested sets of terms, on the host, for the searches that choose terms."""

import numpy as np

from jaxuq._polynomials.regression import COLLINEAR, has_full_rank, left_out, loo_correction

_ROUNDING = 1e-26
"""A mean squared error below this share of the output's mean square is rounding error."""

_CANCELLATION = 1e-2
"""If Gram-Schmidt leaves less than this share of a squared norm, then cancellation has spoilt the
orthogonality, and a second pass restores it."""


def best_leading(
    psi: np.ndarray, y: np.ndarray, tiers: np.ndarray, *, corrected: bool = False
) -> tuple[float, np.ndarray]:
    """The root-mean-square leave-one-out error and the coefficients of the best fit on the leading
    columns of `psi`, `(n, P)`. Columns with equal `tiers`, such as a total degree, enter together.
    If `corrected`, each error is multiplied by n/(n − P + 1), which favours fewer terms."""
    q, r = np.linalg.qr(psi)
    projections, sizes = q.T @ y, np.flatnonzero(np.diff(tiers, append=tiers[-1] + 1))
    residuals = y[:, None] - np.cumsum(q * projections, axis=1)[:, sizes]
    errors = np.mean(left_out(residuals, np.cumsum(q * q, axis=1)[:, sizes], 1) ** 2, axis=0)
    if corrected:
        errors = (errors + _ROUNDING * np.mean(y**2)) * len(y) / (len(y) - sizes)
    size = sizes[errors.argmin()] + 1
    return errors.min() ** 0.5, np.linalg.solve(r[:size, :size], projections[:size])


def independent(columns: np.ndarray) -> np.ndarray:
    """Which of the terms `(P, n)` are not collinear with earlier ones. The first is constant."""
    n = columns.shape[1]
    if len(columns) <= n and has_full_rank(columns.T):
        return np.ones(len(columns), bool)
    # After one collinear term, the rest of a QR factorisation says nothing of the rank.
    fit = GrowingFit(np.zeros((1, n)), np.ones(n), len(columns))
    return np.array([True] + [fit.add(row[None])[2][0] < np.inf for row in columns[1:]])


class GrowingFit:
    """Least-squares fits of `m` outputs at once, each adding one term of its own per step.

    The QR factors grow by Gram-Schmidt, so the corrected leave-one-out error of every fit on the
    way costs O(nk). A collinear term leaves an empty place in its output's factors.

    Attributes:
        residuals: The residuals of the last fit that `errors` has reported, `(m, n)`.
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
        if (rest < _CANCELLATION * size).any():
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
        factor = loo_correction((1 / self._copies).sum(), n_terms, trace)
        return np.where(own, mean_square * factor, np.inf)

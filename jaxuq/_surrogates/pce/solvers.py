"""Solvers, which choose the terms of an expansion among candidates.

They run on the host. A search meets dozens of sizes of candidate set, and takes less time in
NumPy than one of them takes to compile.
"""

import abc
from typing import ClassVar, NamedTuple

import equinox as eqx
import numpy as np

from jaxuq._core.module import Module
from jaxuq._surrogates.pce import least_squares
from jaxuq._surrogates.pce.least_squares import COLLINEAR, GrowingFit

MAX_SELECTED = 2000

_PATIENCE = 30
"""A path ends after this many steps without gain, or a quarter of its best length if more."""


class Regression(NamedTuple):
    """What a solver is given.

    Attributes:
        psi: The candidates at the runs, `(P, n)`. The first is the constant.
        degrees: The degrees of each candidate's factors, `(P, r)`.
        y: The outputs, `(m, n)`, standardised.
        copies: How often each run occurs, `(n,)`.
        floor: The error of each output that is only rounding, `(m,)`.
    """

    psi: np.ndarray
    degrees: np.ndarray
    y: np.ndarray
    copies: np.ndarray
    floor: np.ndarray


class Choice(NamedTuple):
    """The candidates chosen for one output, the constant first, and their corrected LOO error."""

    terms: np.ndarray
    error: float


class Solver(Module):
    """A way to choose terms. Their coefficients then come from least squares."""

    _is_sparse: ClassVar[bool] = True

    @abc.abstractmethod
    def _select(self, regression: Regression) -> list[Choice]:
        """Choose the terms of each output."""

    def _most_candidates(self, n: int) -> float:
        """The largest candidate set that `n` distinct runs allow."""
        return np.inf


class OLS(Solver):
    """Ordinary least squares on every candidate. Needs more runs than terms; twice is advisable.

    A term that is collinear with lower ones on the runs is dropped.
    """

    _is_sparse: ClassVar[bool] = False

    def _most_candidates(self, n: int) -> float:
        return n - 1

    def _select(self, regression: Regression) -> list[Choice]:
        psi, _, y, copies, _ = regression
        own = np.abs(np.diag(np.linalg.qr(psi.T, mode="r"))) > COLLINEAR * np.linalg.norm(
            psi, axis=1
        )
        if not own.all():  # After one collinear term, the rest of that diagonal means nothing.
            fit = GrowingFit(y[:1], copies, len(psi))
            own = np.array([True] + [fit.add(row[None])[2][0] > 0 for row in psi[1:]])
        solution = least_squares.solve(psi[own].T, y.T, copies)
        errors = np.mean(solution.loo_residuals**2, axis=0) * solution.correction
        return [Choice(np.flatnonzero(own), error) for error in errors]


class LARS(Solver):
    """Least-angle regression (Efron et al. 2004), which needs far fewer runs than candidates.

    Each model on the path is refitted by least squares, and the one with the lowest corrected
    leave-one-out error is kept (Blatman & Sudret 2011). It holds at most 2,000 terms.

    Args:
        weighted: Whether a term of degrees α must correlate Π √(2αᵢ + 1) times more strongly to
            enter, as in weighted ℓ¹ minimisation (Rauhut & Ward 2016). This keeps out the many
            high interactions that fit by chance. Without it the path is the textbook one.
    """

    weighted: bool = eqx.field(static=True, default=True, kw_only=True)

    def _select(self, regression: Regression) -> list[Choice]:
        psi, degrees, y, copies, floor = regression
        n_candidates, n = psi.shape
        capacity = max(min(n_candidates - 1, round((1 / copies).sum()) - 2, MAX_SELECTED), 0)
        batch = max(2**19 // (capacity * n + 4 * n_candidates), 1)
        candidates = _Candidates.of(psi, degrees if self.weighted else None)
        return [
            choice
            for i in range(0, len(y), batch)
            for choice in _lars(
                candidates, y[i : i + batch], copies, floor[i : i + batch], capacity
            )
        ]


class _Candidates(NamedTuple):
    """The candidates, their weighted norms, and a float32 copy divided by those.

    A step of LARS takes as long as reading the candidates once, so the copy halves it at least.
    It serves only to rank them.
    """

    psi: np.ndarray
    norms: np.ndarray
    usable: np.ndarray
    single: np.ndarray

    @classmethod
    def of(cls, psi: np.ndarray, degrees: np.ndarray | None) -> "_Candidates":
        squares = np.vecdot(psi, psi)
        spread = squares - psi.sum(axis=1) ** 2 / psi.shape[1]
        usable = spread > 1e-10 * squares
        norms = np.sqrt(np.where(usable, spread, 1.0))
        if degrees is not None:
            # A term that is small at the runs is large elsewhere, so it is not scaled up.
            norms = np.maximum(norms, psi.shape[1] ** 0.5) * np.sqrt(2.0 * degrees + 1).prod(axis=1)
        single = np.empty(psi.shape, np.float32)
        return cls(psi, norms, usable, np.multiply(psi, (usable / norms)[:, None], out=single))


def _lars(
    candidates: _Candidates, y: np.ndarray, copies: np.ndarray, floor: np.ndarray, capacity: int
) -> list[Choice]:
    # Residuals and directions are orthogonal to the constant, so the candidates need no centring.
    psi, norms, usable, single = candidates
    m, n = y.shape
    outputs = np.arange(m)
    free = np.tile(usable, (m, 1))
    fit = GrowingFit(y, copies, capacity)
    correlations = fit.residuals @ psi.T / norms * free
    entering = np.abs(correlations).argmax(axis=1)
    level = refreshed = np.abs(correlations[outputs, entering])
    # The equiangular direction is Q w, where Rᵀ w holds the signed norms of the active terms.
    w, direction = np.zeros((m, capacity + 1)), np.zeros((m, n))
    path = np.zeros((m, capacity + 1), int)
    best, best_step = fit.errors(), np.zeros(m, int)
    running = best > floor

    for k in range(1, capacity + 1):
        q, r, reciprocal = fit.add(psi[entering])
        path[:, k] = entering * (reciprocal > 0)
        errors = fit.errors()
        better = running & (errors < best) & (reciprocal > 0)
        best, best_step = np.where(better, errors, best), np.where(better, k, best_step)
        running &= (best > floor) & (k - best_step < np.maximum(_PATIENCE, best_step / 4))
        if not running.any():
            break

        signed = np.copysign(norms[entering], correlations[outputs, entering])
        w[:, k] = (signed - np.vecdot(r, w[:, :k])) * reciprocal
        direction += w[:, k, None] * q
        free[outputs, entering] = False
        if (running & (level < 1e-2 * refreshed)).any():  # Before float32's errors can matter.
            correlations = (fit.residuals + level[:, None] * direction) @ psi.T / norms
            refreshed = level
        slopes = direction.astype(np.float32) @ single.T
        # The reciprocal of the step at which each candidate's correlation meets the active level.
        top = level[:, None]
        gap = 1e-14 * top + 1e-200
        soon = (1 - slopes) / np.maximum(top - correlations, gap)
        np.maximum(soon, (1 + slopes) / np.maximum(top + correlations, gap), out=soon)
        soon *= free
        entering = soon.argmax(axis=1)
        step = 1 / np.maximum(soon[outputs, entering], 1 / np.maximum(level, 1e-200))
        correlations -= step[:, None] * slopes
        level = level - step

    choices = []
    for i in outputs:
        terms = np.unique(path[i, : best_step[i] + 1])
        if best[i] <= floor[i]:  # An exact fit: false starts on the path now weigh nothing.
            weight = least_squares.solve(psi[terms].T, y[i, :, None], copies).coefficients[:, 0]
            terms = terms[(terms == 0) | (weight**2 * psi[terms].var(axis=1) > floor[i])]
        choices.append(Choice(terms, best[i]))
    return choices

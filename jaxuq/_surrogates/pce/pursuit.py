"""Greedy sparse solvers: orthogonal matching pursuit and subspace pursuit."""

import abc
from typing import Any, ClassVar

import equinox as eqx
import numpy as np

from jaxuq._surrogates.pce.candidates import Candidates, Choice, Regression, is_patient
from jaxuq._surrogates.pce.least_squares import GrowingFit
from jaxuq._surrogates.pce.solvers import BuiltInSolver

JITTER = 1e-13
"""The relative ridge on the diagonal of a Gram matrix, which keeps collinear terms solvable."""

_DECISIVE = 1e-6
"""An unweighted greedy path replaces the weighted one only if its error is this much lower. That
shows an exact sparse solution, not a chance fit."""

_STEPS = 8
"""The steps of OMP between updates of its errors, which cost less in batches; and the most
exchanges of subspace pursuit at one size."""

_GROWTH, _GAIN = 1.25, 0.95
"""Subspace pursuit raises its size by the first factor, so that it tries few sizes. An exchange
must lower the residual sum of squares by the second."""

_KEPT_SHARE, _MERGED_SHARE = 0.6, 0.85
"""The most terms that it keeps, and holds during an exchange, as shares of the distinct runs. A
fit that nearly interpolates cannot rank its terms."""

_SMALL, _MISSES = 12, 2
"""It stops after two sizes without a lower error. Small sizes do not count, since the error may not
fall before all the large terms are in."""


class OneByOne(BuiltInSolver):
    """A sparse solver that takes the outputs in turn. `_precision` is that of its candidates, and
    `_can_undo` says whether it can drop a term that it has chosen."""

    weighted: bool = eqx.field(static=True, default=True, kw_only=True, converter=bool)

    _precision: ClassVar[Any] = np.float32
    _can_undo: ClassVar[bool] = True

    def _select_all(self, regression: Regression) -> list[Choice]:
        def each(weighted: bool) -> list[Choice]:
            own = Candidates.of(regression, weighted, self._precision)
            return [
                self._one(regression, i, own) if own.max_terms and y.any() else regression.score(i)
                for i, y in enumerate(regression.y)
            ]

        found = each(self.weighted)
        if not self.weighted or np.ndim(regression.penalties) or self._can_undo:
            return found
        # The weights can lead a greedy path past a few large terms of high degree.
        pairs = zip(found, each(False), strict=True)
        return [plain if plain.error < _DECISIVE * own.error else own for own, plain in pairs]

    @abc.abstractmethod
    def _one(self, regression: Regression, i: int, candidates: Candidates) -> Choice:
        """Choose and score the terms of output i."""


class OMP(OneByOne):
    """Orthogonal matching pursuit (Pati et al. 1993): each step adds the candidate that correlates
    most with the residual. The step with the lowest corrected leave-one-out error is kept.

    It is quick, and suits many runs; on few it overfits.

    Attributes:
        weighted: Whether terms of high degree must correlate more strongly to enter; see `LARS`.
    """

    _can_undo: ClassVar[bool] = False

    def _one(self, regression: Regression, i: int, candidates: Candidates) -> Choice:
        residual, free, path = regression.y[i], candidates.usable.copy(), [0]
        fit = GrowingFit(residual[None], regression.copies, most := candidates.max_terms)
        errors = fit.errors()[0]
        while len(path) <= most and is_patient(len(path), errors.argmin()):
            if errors.min() <= regression.floor[i]:
                break
            for _ in range(min(_STEPS, most + 1 - len(path))):
                path.append(int(np.where(free, candidates.strengths(residual), -1).argmax()))
                free[path[-1]] = False
                q = fit.add(regression.columns(np.array(path[-1:])))[0][0]
                residual = residual - q * (q @ residual)
            errors = np.r_[errors, fit.errors()[0]]
        return regression.best_on_path(i, np.array(path), errors)


class SubspacePursuit(OneByOne):
    """Subspace pursuit (Dai & Milenkovic 2009): it keeps k terms, adds the k that correlate most
    with the residual, and drops the k least useful, until nothing is gained. So unlike a greedy
    path it can undo a choice. k rises while the corrected leave-one-out error falls.

    Attributes:
        weighted: Whether terms of high degree must correlate more strongly to enter; see `LARS`.
    """

    def _one(self, regression: Regression, i: int, candidates: Candidates) -> Choice:
        y, best, most = regression.y[i], regression.score(i), candidates.max_terms
        distinct = (1 / regression.copies).sum()
        largest = most if most < distinct - 2 else int(_KEPT_SHARE * distinct)
        capacity = min(int(_MERGED_SHARE * distinct), most)

        def solved(terms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            """The residual of a fit on these terms, and each one's size over its weight."""
            psi = regression.columns(terms)
            psi -= psi.mean(axis=1, keepdims=True)
            squares = np.diag(gram := psi @ psi.T).copy()
            gram[np.diag_indices_from(gram)] *= 1 + JITTER
            coefficients = np.linalg.solve(gram, psi @ y)
            return y - coefficients @ psi, np.abs(coefficients) * squares / candidates.norms[terms]

        terms, residual, k, misses = np.zeros(0, int), y, min(regression.min_terms, largest - 1), 0
        while k < largest and misses < _MISSES and best.error > regression.floor[i]:
            k = min(max(k + 1, int(_GROWTH * k)), largest)
            for attempt in range(_STEPS):
                strengths = candidates.strengths(residual)
                strengths[~candidates.usable] = strengths[terms] = -1
                room = max(min(k, capacity - len(terms)), k - len(terms), 1)
                new = np.argpartition(-strengths, min(room, len(strengths) - 1))[:room]
                merged = np.r_[terms, new[strengths[new] >= 0]]
                trial = merged[np.argsort(-solved(merged)[1])[:k]]
                rest = solved(trial)[0]
                if attempt and rest @ rest > _GAIN * (residual @ residual):
                    break
                terms, residual = trial, rest
            choice = regression.score(i, terms)
            best, misses = (
                (choice, 0) if choice.error < best.error else (best, misses + (k > _SMALL))
            )
        return best

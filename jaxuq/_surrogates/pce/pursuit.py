"""Greedy sparse solvers."""

import abc

import equinox as eqx
import numpy as np

from jaxuq._surrogates.pce.candidates import (
    Candidates,
    best_on_path,
    is_patient,
    most_terms,
    scored,
)
from jaxuq._surrogates.pce.least_squares import GrowingFit
from jaxuq._surrogates.pce.solvers import Choice, Regression, SparseSolver


class OneByOne(SparseSolver):
    """A sparse solver that takes the outputs in turn."""

    weighted: bool = eqx.field(static=True)

    _precision, _can_undo = np.float32, True

    def __init__(self, *, weighted: bool = True) -> None:
        self.weighted = bool(weighted)

    def _select(self, regression: Regression) -> list[Choice]:
        def each(weighted: bool) -> list[Choice]:
            candidates = Candidates.of(regression, weighted, self._precision)
            most = most_terms(regression, candidates)
            return [
                self._one(regression, i, candidates, most)
                if most and y.any()
                else scored(regression, i, [])
                for i, y in enumerate(regression.y)
            ]

        found = each(self.weighted)
        if not self.weighted or np.ndim(regression.handicaps) or self._can_undo:
            return found
        # The weights can lead a greedy path past a few large terms of high degree.
        return [
            plain if plain.error < 1e-6 * own.error else own
            for own, plain in zip(found, each(False), strict=True)
        ]

    @abc.abstractmethod
    def _one(self, regression: Regression, i: int, candidates: Candidates, most: int) -> Choice: ...


class OMP(OneByOne):
    """Orthogonal matching pursuit (Pati et al. 1993): each step adds the candidate that correlates
    most with the residual. The step with the lowest corrected leave-one-out error is kept.

    It is quick, and suits many runs; on few it overfits. `weighted` is as for `LARS`.
    """

    _can_undo = False
    __init__ = OneByOne.__init__

    def _one(self, regression: Regression, i: int, candidates: Candidates, most: int) -> Choice:
        residual, free, path = regression.y[i], candidates.usable.copy(), [0]
        fit = GrowingFit(residual[None], regression.copies, most)
        errors = fit.errors()[0]
        while len(path) <= most and is_patient(len(path), errors.argmin()):
            if errors.min() <= regression.floor[i]:
                break
            for _ in range(min(8, most + 1 - len(path))):
                strengths = np.abs(candidates.correlate(residual / (np.abs(residual).max() or 1)))
                path.append(int(np.where(free, strengths, -1).argmax()))
                free[path[-1]] = False
                q = fit.add(regression.columns(np.array(path[-1:])))[0][0]
                residual = residual - q * (q @ residual)
            errors = np.r_[errors, fit.errors()[0]]
        return best_on_path(regression, i, np.array(path), errors)


class SubspacePursuit(OneByOne):
    """Subspace pursuit (Dai & Milenkovic 2009): it keeps k terms, adds the k that correlate most
    with the residual, and drops the k least useful, until nothing is gained. So unlike a path it
    can undo a choice. k rises while the corrected leave-one-out error falls.

    `weighted` is as for `LARS`.
    """

    __init__ = OneByOne.__init__

    def _one(self, regression: Regression, i: int, candidates: Candidates, most: int) -> Choice:
        y, best = regression.y[i], scored(regression, i, [])
        distinct = (1 / regression.copies).sum()
        largest = most if most < distinct - 2 else int(0.6 * distinct)

        def solved(terms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            """The residual, and each term's size, less its handicap."""
            psi = regression.columns(terms)
            psi -= psi.mean(axis=1, keepdims=True)
            gram = psi @ psi.T
            squares = np.diag(gram).copy()
            gram[np.diag_indices_from(gram)] *= 1 + 1e-13
            coefficients = np.linalg.solve(gram, psi @ y)
            return y - coefficients @ psi, np.abs(coefficients) * squares / candidates.norms[terms]

        terms, residual, k, misses = np.zeros(0, int), y, min(regression.least, largest - 1), 0
        while k < largest and misses < 2 and best.error > regression.floor[i]:
            k = min(max(k + 1, int(1.25 * k)), largest)
            for attempt in range(8):
                strengths = np.abs(candidates.correlate(residual / (np.abs(residual).max() or 1)))
                strengths[~candidates.usable] = strengths[terms] = -1
                room = max(
                    min(k, int(0.85 * distinct) - len(terms), most - len(terms)), k - len(terms), 1
                )
                new = np.argpartition(-strengths, min(room, len(strengths) - 1))[:room]
                merged = np.r_[terms, new[strengths[new] >= 0]]
                trial = merged[np.argsort(-solved(merged)[1])[:k]]
                rest = solved(trial)[0]
                if attempt and rest @ rest > 0.95 * (residual @ residual):
                    break
                terms, residual = trial, rest
            choice = scored(regression, i, terms)
            best, misses = (choice, 0) if choice.error < best.error else (best, misses + (k > 12))
        return best

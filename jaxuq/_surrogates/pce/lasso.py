"""The lasso, by following its regularisation path."""

from collections.abc import Iterator

import equinox as eqx
import numpy as np

from jaxuq._core import checks
from jaxuq._surrogates.pce.candidates import Candidates, Choice, Regression, is_patient
from jaxuq._surrogates.pce.pursuit import JITTER, OneByOne

_SIDES = np.array([[1.0], [-1.0]])

_MIN_PENALTY = 1e-15
"""Without a given penalty the path ends here, where the correlations are rounding error."""

_GROWTH, _KINKS_PER_TERM = 1.05, 8
"""A model on the path is scored once it has grown by this factor, as each score is a whole refit.
The path has at most so many kinks for each term, in case rounding makes it cycle."""

_TIE, _PARALLEL, _REENTRY = 1e-14, 1e-12, 1e-10
"""Allowances for rounding: the least relative gap between two correlations, the least rate at which
a gap closes, and the least relative step before a term that has just left may enter again."""


class LASSO(OneByOne):
    """The terms that an ℓ¹ penalty keeps (Tibshirani 1996), refitted by least squares. Its path is
    that of `LARS`, except that a term leaves when its coefficient crosses 0.

    Args:
        penalty: λ in ‖y − Ψc‖²/(2n) + λ‖c‖₁, with the output and the terms standardised. By default
            the point of the path with the lowest corrected leave-one-out error is kept.
        weighted: Whether the penalty of a term of degrees α is multiplied by Π √(2αᵢ + 1); see
            `LARS`.
    """

    penalty: float | None = eqx.field(static=True)

    _precision = np.float64

    def __init__(self, *, penalty: float | None = None, weighted: bool = True) -> None:
        self.penalty = None if penalty is None else float(checks.positive(penalty, "penalty"))
        self.weighted = bool(weighted)

    def _one(self, regression: Regression, i: int, candidates: Candidates) -> Choice:
        y, best, tried = regression.y[i], regression.score(i), 0
        end = (self.penalty or _MIN_PENALTY) * len(y) ** 0.5
        terms: list[int] = []
        for terms in _path(candidates, y, end):
            if self.penalty is None and len(terms) > _GROWTH * tried:
                best = min(best, regression.score(i, terms), key=lambda choice: choice.error)
                tried = len(terms)
                if best.error <= regression.floor[i] or not is_patient(tried, len(best.terms)):
                    return best
        last = regression.score(i, terms)
        return last if self.penalty or last.error < best.error else best


def _path(candidates: Candidates, y: np.ndarray, end: float) -> Iterator[list[int]]:
    """The active terms on each linear piece of the path, until the correlations fall to `end`."""
    matrix, free, most = candidates.matrix, candidates.usable.copy(), candidates.max_terms
    correlations = matrix @ y
    level = np.abs(correlations).max()
    terms: list[int] = []
    values, entering, left = np.zeros(0), int(np.abs(correlations).argmax()), -1
    for _ in range(_KINKS_PER_TERM * most if level > end else 0):
        if entering >= 0:
            if len(terms) == most:
                return
            free[entering] = False
            terms, values = [*terms, entering], np.append(values, 0.0)
        yield terms
        active, signs = matrix[terms], np.sign(correlations[terms])
        gram = active @ active.T
        direction = np.linalg.solve(gram + np.diag(JITTER * np.diag(gram)), signs)
        slopes = matrix @ (direction @ active)
        with np.errstate(all="ignore"):
            # A candidate that is tied with the leaders, as on a factorial design, enters at once.
            gaps, closing = (level - _SIDES * correlations).clip(_TIE * level), 1 - _SIDES * slopes
            meeting = np.where(closing > _PARALLEL, gaps / closing, np.inf)
            crossing = -values / direction
        soonest = _REENTRY * level * (np.arange(len(free)) == left)
        waits = np.where(free & (meeting > soonest), meeting, np.inf).min(axis=0)
        crossing = np.where(crossing > 0, crossing, np.inf)
        if (step := min(waits.min(), crossing.min())) >= level - end:
            return
        values, correlations = values + step * direction, correlations - step * slopes
        level, entering, left = level - step, int(waits.argmin()), -1
        if crossing.min() < waits.min():
            entering, left = -1, terms[k := int(crossing.argmin())]
            terms, values, free[left] = terms[:k] + terms[k + 1 :], np.delete(values, k), True

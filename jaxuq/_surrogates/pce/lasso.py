"""The lasso, by following its path."""

from collections.abc import Iterator

import equinox as eqx
import numpy as np

from jaxuq._core import checks
from jaxuq._surrogates.pce.candidates import Candidates, is_patient, scored
from jaxuq._surrogates.pce.pursuit import OneByOne
from jaxuq._surrogates.pce.solvers import Choice, Regression

_SIDES = np.array([[1.0], [-1.0]])


class LASSO(OneByOne):
    """The terms that an ℓ¹ penalty keeps (Tibshirani 1996), refitted by least squares. Its path is
    that of `LARS`, except that a term leaves when its coefficient crosses 0.

    Args:
        penalty: λ in ‖y − Ψc‖²/(2n) + λ‖c‖₁, with the output and the terms standardised. By default
            the point of the path with the lowest corrected leave-one-out error is kept.
        weighted: As for `LARS`. The weights then multiply each term's penalty.
    """

    penalty: float | None = eqx.field(static=True)

    _precision = np.float64  # type: ignore[assignment]

    def __init__(self, *, penalty: float | None = None, weighted: bool = True) -> None:
        self.penalty = None if penalty is None else float(checks.positive(penalty, "penalty"))
        self.weighted = bool(weighted)

    def _one(self, regression: Regression, i: int, candidates: Candidates, most: int) -> Choice:
        y, best, tried = regression.y[i], scored(regression, i, []), 0
        end = (self.penalty or 1e-15) * len(y) ** 0.5
        terms: list[int] = []
        for terms in _path(candidates, y, end, most):
            if self.penalty is None and len(terms) > 1.05 * tried:
                best = min(best, scored(regression, i, terms), key=lambda choice: choice.error)
                tried = len(terms)
                if best.error <= regression.floor[i] or not is_patient(tried, len(best.terms)):
                    return best
        last = scored(regression, i, terms)
        return last if self.penalty or last.error < best.error else best


def _path(candidates: Candidates, y: np.ndarray, end: float, most: int) -> Iterator[list[int]]:
    """The terms between each two kinks, until the correlations have fallen to `end`."""
    matrix, free = candidates.matrix, candidates.usable.copy()
    correlations = matrix @ y
    level = np.abs(correlations).max()
    terms: list[int] = []
    values, entering, left = np.zeros(0), int(np.abs(correlations).argmax()), -1
    for _ in range(8 * most if level > end else 0):
        if entering >= 0:
            if len(terms) == most:
                return
            free[entering] = False
            terms, values = [*terms, entering], np.append(values, 0.0)
        yield terms
        active = matrix[terms]
        gram = active @ active.T
        direction = np.linalg.solve(
            gram + np.diag(1e-13 * np.diag(gram)), np.sign(correlations[terms])
        )
        slopes = matrix @ (direction @ active)
        with np.errstate(all="ignore"):
            # A candidate that is tied with the leaders, as on a factorial design, enters at once.
            gaps, closing = (level - _SIDES * correlations).clip(1e-14 * level), 1 - _SIDES * slopes
            meeting = np.where(closing > 1e-12, gaps / closing, np.inf)
            crossing = -values / direction
        waits = np.where(
            free & (meeting > 1e-10 * level * (np.arange(len(free)) == left)), meeting, np.inf
        ).min(axis=0)
        crossing = np.where(crossing > 0, crossing, np.inf)
        if (step := min(waits.min(), crossing.min())) >= level - end:
            return
        values, correlations, level = (
            values + step * direction,
            correlations - step * slopes,
            level - step,
        )
        entering, left = int(waits.argmin()), -1
        if crossing.min() < waits.min():
            entering, left = -1, terms[k := int(crossing.argmin())]
            terms, values, free[left] = terms[:k] + terms[k + 1 :], np.delete(values, k), True

"""The history of active learning, and its stopping rule."""

from collections.abc import Sequence

import numpy as np

from jaxuq._core.module import Module
from jaxuq._surrogates.prediction import Z95

BAND = 3.0
"""The estimator samples wherever the predicted mean is less than this many standard deviations
above 0. The failure domain of the mean and those of its confidence bounds are subsets of that
region, so one sample gives all three probabilities, with errors that cancel in their ratios."""

_PATIENCE = 10
"""After this many iterations without any chance of failure, more runs are unlikely to find one."""

_SLOW_WIDTH, _SLOW_DRIFT = 5, 0.25
"""With many inputs the bounds narrow slowly and overstate the error. They may then be this many
tolerances wide, if Pf itself has drifted by less than this share of the tolerance."""

_LARGEST_CHANGE = 0.3
"""A larger change of log Pf rests on too few shared failures to have been measured well."""


class Iteration(Module):
    """The surrogate's estimate after a batch of runs.

    Attributes:
        runs: The number of runs so far.
        pf: The failure probability of the predicted mean.
        low: That of the mean plus 1.96 standard deviations, a lower bound.
        high: That of the mean minus 1.96 standard deviations, an upper bound.
        uncertain: The probability that the mean is within `BAND` standard deviations of 0.
        change: The change of log Pf since the previous iteration, measured on one sample; NaN if
            it is unknown.
    """

    runs: int
    pf: float
    low: float
    high: float
    uncertain: float
    change: float


def iteration(
    runs: int, weights: np.ndarray, ratio: np.ndarray, earlier: np.ndarray | None
) -> Iteration:
    """The estimate from a weighted sample, at whose points the predicted mean over the standard
    deviation is `ratio`, and was `earlier` in the previous fit."""
    pf, low, high, sure = (float(weights @ (ratio <= limit)) for limit in (0, -Z95, Z95, -BAND))
    before = 0.0 if earlier is None else float(weights @ (earlier <= 0))
    change = float(np.log(pf / before)) if pf > 0 and before > 0 else np.nan
    return Iteration(runs, pf, low, high, float(weights.sum()) - sure, change)


def has_converged(history: Sequence[Iteration], tolerance: float, window: int) -> bool:
    """The stopping rule that `ActiveLearning` describes, with a `window` of runs.

    A region that may hold a missed failure mode shows as an `uncertain` probability that is out of
    proportion to the bounds, and keeps the loop going.
    """

    def within(width: float) -> bool:
        return len(history) > 1 and all(
            s.pf > 0 and s.high - s.low <= width * s.pf and s.uncertain <= 2 * width * s.pf
            for s in history[-2:]
        )

    def since(runs: int) -> Sequence[Iteration]:
        """The iterations from the last one that is this many runs back; none if there is none."""
        first = sum(s.runs <= history[-1].runs - runs for s in history[:-2])
        return history[first - 1 :] if first else ()

    if within(tolerance):
        return True
    if not within(_SLOW_WIDTH * tolerance) or not since(2 * window):
        return False
    earlier, last = since(2 * window)[0], history[-1]
    is_slow = (last.high - last.low) / last.pf * earlier.pf > (earlier.high - earlier.low) / 2
    drift = np.cumsum([s.change for s in since(window)[:0:-1]])
    return is_slow and bool(np.all(np.abs(drift) <= _SLOW_DRIFT * tolerance))


def finds_no_failure(history: Sequence[Iteration]) -> bool:
    """Whether the estimator has seen no chance of failure for many iterations."""
    return len(history) >= _PATIENCE and not any(s.pf + s.uncertain for s in history[-_PATIENCE:])


def rescaled(history: Sequence[Iteration], final: float) -> np.ndarray:
    """Rows of the runs, Pf and its two bounds, `(iterations, 4)`, that end at the `final` Pf.

    Each iteration's own sample is small. Going backwards by the measured changes removes its noise,
    for as long as they are small enough to have been measured well.
    """
    rows = np.array([(s.runs, s.pf, s.low, s.high) for s in history], dtype=float)
    level = final
    for row, s in zip(rows[::-1], history[::-1], strict=True):
        if not (level > 0 and s.pf > 0):
            if s is history[-1]:
                row[1:] = level, min(s.low, level), max(s.high, level)
            break
        row[1:] = np.minimum(row[1:] * level / s.pf, 1.0)
        level = level * np.exp(-s.change) if abs(s.change) < _LARGEST_CHANGE else np.nan
    return rows

"""The record of active learning, and when it may stop."""

from collections.abc import Sequence

import numpy as np

from jaxuq._core.module import Module
from jaxuq._surrogates.prediction import Z95

REACH = 3.0
"""The estimator samples wherever failure is within this many standard deviations. The mean's
failure domain and its bounds are subsets of that, so one sample gives them all, with errors that
cancel in their ratios."""

_PATIENCE = 10


class Step(Module):
    """What the surrogate said after some runs.

    Attributes:
        low: The lower bound on `pf`.
        high: The upper bound.
        doubtful: The probability within `REACH` of the limit state.
        change: Of log Pf since the step before, measured on the same sample; NaN if unknown.
    """

    runs: int
    pf: float
    low: float
    high: float
    doubtful: float
    change: float


def step(runs: int, weights: np.ndarray, ratio: np.ndarray, earlier: np.ndarray | None) -> Step:
    """From a weighted sample that is safe by `ratio` standard deviations, and was by `earlier`."""
    pf, low, high, sure = (float(weights @ (ratio <= limit)) for limit in (0, -Z95, Z95, -REACH))
    before = 0.0 if earlier is None else float(weights @ (earlier <= 0))
    change = float(np.log(pf / before)) if pf > 0 and before > 0 else np.nan
    return Step(runs, pf, low, high, float(weights.sum()) - sure, change)


def settled(steps: Sequence[Step], tolerance: float, window: int) -> bool:
    """See `ActiveLearning`. A region that may hold a missed branch shows as doubt that is out of
    proportion to the bounds, and keeps it going."""

    def within(width: float) -> bool:
        return len(steps) > 1 and all(
            s.pf > 0 and s.high - s.low <= width * s.pf and s.doubtful <= 2 * width * s.pf
            for s in steps[-2:]
        )

    def since(runs: int) -> Sequence[Step]:
        """The steps from the last one that is this many runs back; none if there is no such."""
        first = sum(s.runs <= steps[-1].runs - runs for s in steps[:-2])
        return steps[first - 1 :] if first else ()

    if within(tolerance):
        return True
    if not within(5 * tolerance) or not since(2 * window):
        return False
    earlier, last = since(2 * window)[0], steps[-1]
    is_slow = (last.high - last.low) / last.pf * earlier.pf > (earlier.high - earlier.low) / 2
    drift = np.cumsum([s.change for s in since(window)[:0:-1]])
    return is_slow and bool(np.all(np.abs(drift) <= tolerance / 4))


def in_vain(steps: Sequence[Step]) -> bool:
    """Whether the estimator has seen no chance of failure for many steps."""
    return len(steps) >= _PATIENCE and not any(s.pf + s.doubtful for s in steps[-_PATIENCE:])


def rescaled(steps: Sequence[Step], final: float) -> np.ndarray:
    """Rows of runs, Pf and bounds, that end at the `final` estimate.

    Each step's own sample is small. Going backwards by the measured changes removes its noise, for
    as long as they are small enough to have been measured well.
    """
    rows = np.array([(s.runs, s.pf, s.low, s.high) for s in steps], dtype=float)
    level = final
    for row, s in zip(rows[::-1], steps[::-1], strict=True):
        if not (level > 0 and s.pf > 0):
            row[1:] = (level, min(s.low, level), max(s.high, level)) if s is steps[-1] else row[1:]
            break
        row[1:] = np.minimum(row[1:] * level / s.pf, 1.0)
        level = level * np.exp(-s.change) if abs(s.change) < 0.3 else np.nan
    return rows

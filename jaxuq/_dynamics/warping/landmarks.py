"""Finding the resonances and anti-resonances of each run, and matching them across the runs."""

import collections

import numpy as np

from jaxuq._dynamics.curves import Curve
from jaxuq._dynamics.expander import MIN_RUNS, Expander

_MIN_SHARE, _MAX_ERROR, _ROUNDS = 0.6, 0.3, 4
"""A landmark is kept if this share of the runs have it and its PCE has at most this relative error,
since a wrongly matched one would misalign the curves. Matching and fitting alternate for this many
rounds."""


def _extremes(curve: Curve, logarithmic: bool) -> tuple[np.ndarray, np.ndarray]:
    """The log frequencies of the extrema that stand out from the noise, and their signs: 1 for a
    peak and −1 for a dip. The noise is estimated from fourth differences."""
    from scipy.signal import find_peaks

    level = curve.values
    prominence = max(2e-3 * np.ptp(level), np.median(np.abs(np.diff(level, 4))))
    found = []
    for sign in (1, -1):
        for k in find_peaks(sign * level, prominence=prominence)[0]:
            axis, near = curve.axis[k - 1 : k + 2], level[k - 1 : k + 2] - level[k]
            # Near a pole 1/|H|² is a parabola, and near a zero |H|², however sharp they are.
            heights = np.exp((-2 * sign * near).clip(max=60)) if logarithmic else near
            curvature, slope, _ = np.polyfit((axis - axis[1]) / np.ptp(axis), heights, 2)
            shift = np.ptp(axis) * slope / (2 * curvature) if abs(curvature) > abs(slope) / 2 else 0
            found.append((np.log(max(axis[1] - shift, axis[1] / 2)), sign))
    locations, signs = np.reshape(sorted(found), (-1, 2)).T
    return locations, signs


def landmarks(
    levels: list[Curve], logarithmic: bool, expander: Expander
) -> tuple[np.ndarray, np.ndarray]:
    """The frequencies `(n, K)` of the extrema that most runs have, and whether each was measured
    rather than predicted.

    The runs with the most common sequence of peaks and dips give a first PCE of the frequencies.
    Each run's extrema are then assigned to the predicted ones, and the PCE is fitted again.
    """
    from scipy.optimize import linear_sum_assignment

    found = [_extremes(curve, logarithmic) for curve in levels]
    kinds = np.array(collections.Counter(tuple(signs) for _, signs in found).most_common(1)[0][0])
    locations = np.full((len(found), len(kinds)), np.nan)
    for row, (extrema, signs) in zip(locations, found, strict=True):
        if np.array_equal(signs, kinds):
            row[:] = extrema
    predicted, errors, tolerances = locations.copy(), np.ones(len(kinds)), np.ones(len(kinds))
    for turn in range(_ROUNDS):
        for k, column in enumerate(locations.T):
            if not len(rows := np.flatnonzero(np.isfinite(column))):
                continue
            fit = expander.fit(column[rows, None], rows)
            predicted[:, k], errors[k] = expander.values(fit)[:, 0], fit.errors[0]
            spread = column[rows].std() if len(rows) >= MIN_RUNS else 0.05
            # Four standard errors of the prediction, plus half the landmark's standard deviation.
            tolerances[k] = spread * (4 * errors[k] ** 0.5 + 0.5) + 1e-6
        if turn == _ROUNDS - 1:
            break
        locations[:] = np.nan
        for row, expected, (extrema, signs) in zip(locations, predicted, found, strict=True):
            misses = np.abs(extrema[:, None] - expected) / tolerances
            misses[signs[:, None] != kinds] = 1.0
            for i, k in zip(*linear_sum_assignment(misses.clip(max=1) ** 2), strict=True):
                row[k] = extrema[i] if misses[i, k] < 1 else np.nan
    measured = np.isfinite(locations)
    kept = (measured.mean(axis=0) >= _MIN_SHARE) & (errors < _MAX_ERROR)
    return np.exp(np.where(measured, locations, predicted))[:, kept], measured[:, kept]

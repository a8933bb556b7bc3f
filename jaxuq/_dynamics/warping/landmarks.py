"""Finding the resonances and anti-resonances of each run, and telling which is which."""

import collections

import numpy as np

from jaxuq._dynamics.curves import Curve
from jaxuq._dynamics.expander import FEWEST, Expander

_LEAST_SHARE, _WORST_FIT, _ROUNDS = 0.6, 0.3, 4


def _extremes(curve: Curve, logarithmic: bool) -> tuple[np.ndarray, np.ndarray]:
    """The log frequencies of those that stand out from the noise; and 1 for a peak, −1 for a
    dip."""
    from scipy.signal import find_peaks

    level = curve.values
    least = max(2e-3 * np.ptp(level), np.median(np.abs(np.diff(level, 4))))
    found = []
    for sign in (1, -1):
        for k in find_peaks(sign * level, prominence=least)[0]:
            axis, own = curve.axis[k - 1 : k + 2], level[k - 1 : k + 2] - level[k]
            # Near a pole 1/|H|² is a parabola, and near a zero |H|², however sharp they are.
            heights = np.exp((-2 * sign * own).clip(max=60)) if logarithmic else own
            bend, slope, _ = np.polyfit((axis - axis[1]) / np.ptp(axis), heights, 2)
            place = axis[1] - (
                np.ptp(axis) * slope / (2 * bend) if abs(bend) > abs(slope) / 2 else 0
            )
            found.append((np.log(max(place, axis[1] / 2)), sign))
    places, signs = np.reshape(sorted(found), (-1, 2)).T
    return places, signs


def landmarks(
    levels: list[Curve], logarithmic: bool, expander: Expander
) -> tuple[np.ndarray, np.ndarray]:
    """The frequencies `(n, K)` of those that most runs have, and whether each was measured.

    The runs with the commonest sequence of peaks and dips give a first expansion of their places.
    Every run's are then paired with the predicted ones, and the expansion is fitted again.
    """
    from scipy.optimize import linear_sum_assignment

    found = [_extremes(own, logarithmic) for own in levels]
    kinds = np.array(collections.Counter(tuple(signs) for _, signs in found).most_common(1)[0][0])
    places = np.full((len(found), len(kinds)), np.nan)
    for row, (own, signs) in zip(places, found, strict=True):
        if np.array_equal(signs, kinds):
            row[:] = own
    predicted, errors, gates = places.copy(), np.ones(len(kinds)), np.ones(len(kinds))
    for turn in range(_ROUNDS):
        for k, column in enumerate(places.T):
            if not len(rows := np.flatnonzero(np.isfinite(column))):
                continue
            fit = expander.fit(column[rows, None], rows)
            predicted[:, k], errors[k] = expander.values(fit)[:, 0], fit.errors[0]
            spread = column[rows].std() if len(rows) >= FEWEST else 0.05
            gates[k] = spread * (4 * errors[k] ** 0.5 + 0.5) + 1e-6
        if turn == _ROUNDS - 1:
            break
        places[:] = np.nan
        for row, expected, (own, signs) in zip(places, predicted, found, strict=True):
            gaps = np.where(signs[:, None] == kinds, np.abs(own[:, None] - expected) / gates, 1.0)
            for i, k in zip(*linear_sum_assignment(gaps.clip(max=1) ** 2), strict=True):
                row[k] = own[i] if gaps[i, k] < 1 else np.nan
    measured = np.isfinite(places)
    kept = (measured.mean(axis=0) >= _LEAST_SHARE) & (errors < _WORST_FIT)
    return np.exp(np.where(measured, places, predicted))[:, kept], measured[:, kept]

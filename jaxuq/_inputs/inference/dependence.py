"""Tests of independence between the columns of a table."""

from collections.abc import Sequence
from statistics import NormalDist

import numpy as np

_PAIR_LEVEL, _JOINT_LEVEL, _MEAN_ERRORS = 0.01, 1e-3, 3.3
"""The significance levels over all pairs and over all multiple regressions, with Bonferroni's
correction. The mean correlation is tested at 3.3 standard errors, which is also a level of 1e-3.
They are low so that independent columns are rarely reported."""

_MIN_EXPLAINED, _MIN_INFLATION, _STRONG = 0.25, 0.1, 0.5
"""A significant joint dependence is reported only if it also matters: the other columns explain a
quarter of a column's variance, or the correlations change the variance of the sum by a tenth. The
latter is not tested for a caller who asks only about correlations of 0.5 or more."""


def ranks(x: np.ndarray) -> np.ndarray:
    """The ranks within each column, counted from 1. Tied values share their mean rank."""
    pairs = zip(np.sort(x, axis=0).T, x.T, strict=True)
    both = [np.searchsorted(a, b, "left") + np.searchsorted(a, b, "right") for a, b in pairs]
    return (np.column_stack(both) + 1) / 2


def _rank_correlations(x: np.ndarray) -> tuple[np.ndarray, float]:
    """The correlation matrix `(2d, 2d)` of the columns' ranks and of their distances from the
    middle rank, with zeros within a column. Also return the critical value of these correlations
    under independence, by Fisher's transform."""
    n, d = x.shape
    features = np.hstack([own := ranks(x), np.abs(own - (n + 1) / 2)])
    features -= features.mean(axis=0)
    features /= np.maximum(np.linalg.norm(features, axis=0), 1e-9)
    critical = np.tanh(NormalDist().inv_cdf(1 - _PAIR_LEVEL / (4 * d * (d - 1))) / np.sqrt(n - 3))
    return features.T @ features * (1 - np.tile(np.eye(d), (2, 2))), critical


def dependent_groups(x: np.ndarray) -> list[np.ndarray]:
    """The sets of columns that are connected by significant dependences, as arrays of positions."""
    from scipy.sparse.csgraph import connected_components

    n, d = x.shape
    if d < 2 or n < 5:
        return []
    correlation, critical = _rank_correlations(x)
    linked = (np.abs(correlation) > critical).reshape(2, d, 2, d).any(axis=(0, 2))
    labels = connected_components(linked, directed=False)[1]
    # The joint test sees one column of each set, so that a dependent pair does not set it off.
    first = np.unique(labels, return_index=True)[1]
    if linked.sum() < d and _joint_dependence(x[:, first], list(map(str, first)), 0):
        return [np.arange(d)]
    return [np.flatnonzero(labels == k) for k in np.flatnonzero(np.bincount(labels) > 1)]


def strongest_dependence(x: np.ndarray, names: Sequence[str], least: float) -> str | None:
    """A sentence that describes the strongest dependence between the columns, or None if there is
    no significant one.

    It correlates the ranks, and also their distances from the middle rank, which detects U shapes.
    A correlation counts if it exceeds `least` and is significant at the 1% level over all pairs.
    """
    n, d = x.shape
    if d < 2 or n < 5:
        return None
    correlation, critical = _rank_correlations(x)
    for size, how in ((d, "have a rank correlation of"), (2 * d, "are nonlinearly related, at")):
        block = np.abs(correlation[:size, :size])
        i, j = np.unravel_index(block.argmax(), block.shape)
        if block[i, j] > max(critical, least):
            first, second = (names[k] for k in sorted((i % d, j % d)))
            return f"Columns {first!r} and {second!r} {how} {correlation[i, j]:.2f}."
    return _joint_dependence(x, names, least)


def _joint_dependence(x: np.ndarray, names: Sequence[str], least: float) -> str | None:
    """A sentence that describes a dependence among many columns together, as when they have a fixed
    sum, or None. It tests their mean correlation, and the R² of each column on the others."""
    from scipy.special import betaincinv

    varying = np.flatnonzero(np.ptp(x, axis=0) > 0)
    n, d = len(x), len(varying)
    if d < 3 or n < d + 3:
        return None
    correlation = np.corrcoef(x[:, varying], rowvar=False)
    pairs, mean = d * (d - 1) / 2, (correlation.sum() - d) / (d * (d - 1))
    # Correlations too weak to show one by one still add up in a sum of many columns.
    threshold = max(_MEAN_ERRORS / np.sqrt(n * pairs), _MIN_INFLATION / (d - 1))
    if least < _STRONG and abs(mean) > threshold:
        return f"The columns have a mean correlation of {mean:.2g}."
    explained = 1 - 1 / np.diag(np.linalg.inv(correlation + 1e-12 * np.eye(d)))
    critical = betaincinv((d - 1) / 2, (n - d) / 2, 1 - _JOINT_LEVEL / d)
    if explained.max() <= max(least, _MIN_EXPLAINED, critical):
        return None
    name = names[varying[explained.argmax()]]
    return f"The other columns together explain {explained.max():.0%} of column {name!r}."

"""Whether the columns of a table depend on each other."""

from collections.abc import Sequence
from statistics import NormalDist

import numpy as np


def ranks(x: np.ndarray) -> np.ndarray:
    """Within each column, from 1, with ties sharing their mean."""
    pairs = zip(np.sort(x, axis=0).T, x.T, strict=True)
    both = [np.searchsorted(a, b, "left") + np.searchsorted(a, b, "right") for a, b in pairs]
    return (np.column_stack(both) + 1) / 2


def _rank_correlations(x: np.ndarray) -> tuple[np.ndarray, float]:
    """Between the columns' ranks and their distances from the middle rank, `(2d, 2d)`; and the
    largest that chance explains, at the 1% level over all pairs."""
    n, d = x.shape
    features = np.hstack([own := ranks(x), np.abs(own - (n + 1) / 2)])
    features -= features.mean(axis=0)
    features /= np.maximum(np.linalg.norm(features, axis=0), 1e-9)
    chance = np.tanh(NormalDist().inv_cdf(1 - 0.005 / (2 * d * (d - 1))) / np.sqrt(n - 3))
    return features.T @ features * (1 - np.tile(np.eye(d), (2, 2))), chance


def dependent_groups(x: np.ndarray) -> list[np.ndarray]:
    """The sets of columns that a chain of clear dependences joins."""
    from scipy.sparse.csgraph import connected_components

    n, d = x.shape
    if d < 2 or n < 5:
        return []
    correlation, chance = _rank_correlations(x)
    linked = (np.abs(correlation) > chance).reshape(2, d, 2, d).any(axis=(0, 2))
    labels = connected_components(linked, directed=False)[1]
    # One column stands for each set, so that a clear pair does not draw in all the others.
    leaders = np.unique(labels, return_index=True)[1]
    if linked.sum() < d and _joint_dependence(x[:, leaders], list(map(str, leaders)), 0.25):
        return [np.arange(d)]
    return [np.flatnonzero(labels == k) for k in np.flatnonzero(np.bincount(labels) > 1)]


def strongest_dependence(x: np.ndarray, names: Sequence[str], least: float) -> str | None:
    """A sentence on the two columns that depend most on each other, if any clearly do.

    Ranks, and their distances from the middle rank, are correlated, which also finds U shapes.
    To count, a correlation must exceed `least`, and chance at the 1% level over all pairs.
    """
    n, d = x.shape
    if d < 2 or n < 5:
        return None
    correlation, chance = _rank_correlations(x)
    for size, how in ((d, "have a rank correlation of"), (2 * d, "are nonlinearly related, at")):
        block = np.abs(correlation[:size, :size])
        i, j = np.unravel_index(block.argmax(), block.shape)
        if block[i, j] > max(chance, least):
            first, second = (names[k] for k in sorted((i % d, j % d)))
            return f"Columns {first!r} and {second!r} {how} {correlation[i, j]:.2f}."
    return _joint_dependence(x, names, max(least, 0.25))


def _joint_dependence(x: np.ndarray, names: Sequence[str], least: float) -> str | None:
    """The same for a column that the others explain together, as when they have a fixed sum."""
    from scipy.special import betaincinv

    varying = np.flatnonzero(np.ptp(x, axis=0) > 0)
    n, d = len(x), len(varying)
    if d < 3 or n < d + 3:
        return None
    correlation = np.corrcoef(x[:, varying], rowvar=False)
    pairs, mean = d * (d - 1) / 2, (correlation.sum() - d) / (d * (d - 1))
    # Correlations too weak to show one by one still add up in a sum of many columns.
    if least < 0.5 and abs(mean) > max(3.3 / np.sqrt(n * pairs), 0.1 / (d - 1)):
        return f"The columns have a mean correlation of {mean:.2g}."
    explained = 1 - 1 / np.diag(np.linalg.inv(correlation + 1e-12 * np.eye(d)))
    if explained.max() <= max(least, betaincinv((d - 1) / 2, (n - d) / 2, 1 - 1e-3 / d)):
        return None
    name = names[varying[explained.argmax()]]
    return f"The other columns together explain {explained.max():.0%} of column {name!r}."

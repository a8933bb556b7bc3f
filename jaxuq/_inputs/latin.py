"""Host-side searches on Latin hypercubes in the unit cube: spreading them, and adding points."""

import numpy as np

from jaxuq._core.errors import TooLargeError
from jaxuq._core.keys import open_unit

MAX_MAXIMIN_POINTS = 5000
_PARTNERS = 24


def fill_strata(old: np.ndarray, n: int, rng: np.random.Generator) -> np.ndarray:
    """`n` points in strata that `old` leaves empty, once each axis is cut for all the points."""
    total = len(old) + n
    columns = []
    for column in old.T:
        taken = np.minimum((column * total).astype(int), total - 1)
        strata = rng.choice(np.setdiff1d(np.arange(total), taken), n, replace=False)
        columns.append((strata + rng.random(n)) / total)
    return open_unit(np.column_stack(columns))


def check_maximin_size(n: int) -> None:
    """Refuse a search whose table of distances would be too large."""
    if n > MAX_MAXIMIN_POINTS:
        raise TooLargeError(
            f'A "maximin" design is limited to {MAX_MAXIMIN_POINTS:,} points; got {n:,}. Use '
            'method="sobol" or "lhs".'
        )


def maximin(n: int, d: int, rng: np.random.Generator, old: np.ndarray | None = None) -> np.ndarray:
    """An initial design `(n, d)` in the unit cube: a Latin hypercube of the strata's midpoints,
    whose points are far from each other and from the rows `old`."""
    strata = rng.permuted(np.tile(np.arange(n), (d, 1)), axis=1).T
    return spread((strata + 0.5) / max(n, 1), np.zeros((0, d)) if old is None else old, rng)


def spread(new: np.ndarray, old: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """`new` with values swapped within columns to push close points apart; `old` stays put.

    Each swap lowers Σ distance⁻¹⁶, Morris and Mitchell's (1995) smooth form of maximin.
    """
    from scipy.spatial.distance import cdist

    x = np.vstack([new, old])
    n, d = new.shape
    if n < 2 or d == 0:
        return new

    def energy(squared: np.ndarray) -> np.ndarray:
        return 1 / np.square(np.square(np.square(np.maximum(squared, 1e-30))))

    squared = cdist(x[:n], x, "sqeuclidean")
    np.fill_diagonal(squared, np.inf)
    crowding = energy(squared).sum(axis=1)
    for _ in range(min(20 * n, 4000)):
        weights = np.sqrt(crowding)
        i, k = rng.choice(n, p=weights / weights.sum()), rng.integers(d)
        partners = (i + rng.integers(1, n, _PARTNERS)) % n
        change = (x[partners, k, None] - x[:, k]) ** 2 - (x[i, k] - x[:, k]) ** 2
        change[np.arange(_PARTNERS), partners] = change[:, i] = 0
        before = energy(squared[i]).sum() + energy(squared[partners]).sum(axis=1)
        after = (energy(squared[i] + change) + energy(squared[partners] - change)).sum(axis=1)
        best = np.argmin(after - before)
        if after[best] < before[best]:
            j = partners[best]
            x[[i, j], k] = x[[j, i], k]
            for row, sign in ((i, 1), (j, -1)):
                crowding -= energy(squared[row, :n])
                squared[row] += sign * change[best]
                squared[:, row] = squared[row, :n]
                crowding += energy(squared[row, :n])
            # Rows whose sum cancelled away have lost its digits.
            stale = np.union1d(np.flatnonzero(crowding <= 0), [i, j])
            crowding[stale] = energy(squared[stale]).sum(axis=1)
    return x[:n]

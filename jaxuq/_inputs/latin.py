"""Latin hypercubes in the unit cube: the maximin search, and adding points. It all runs on the
host."""

import numpy as np

from jaxuq._core.errors import TooLargeError
from jaxuq._core.keys import open_unit

MAX_MAXIMIN_POINTS = 5000
"""The search holds the matrix of all distances, which takes 200 MB at this size."""

_PARTNERS, _SWAPS_PER_POINT, _MAX_SWAPS = 24, 20, 4000
"""Each step tries swaps with 24 random partners at once, and makes the best. The number of steps
grows with the design, up to a cap that bounds the time for large ones."""


def fill_strata(old: np.ndarray, n: int, rng: np.random.Generator) -> np.ndarray:
    """Draw `n` points, `(n, d)`, in strata that the points `old` leave empty when each axis is
    divided into one stratum for each old or new point."""
    total = len(old) + n
    columns = []
    for column in old.T:
        taken = np.minimum((column * total).astype(int), total - 1)
        strata = rng.choice(np.setdiff1d(np.arange(total), taken), n, replace=False)
        columns.append((strata + rng.random(n)) / total)
    return open_unit(np.column_stack(columns))


def check_maximin_size(n: int) -> None:
    """Refuse a maximin design whose matrix of distances would be too large."""
    if n > MAX_MAXIMIN_POINTS:
        raise TooLargeError(
            f'A "maximin" design is limited to {MAX_MAXIMIN_POINTS:,} points; got {n:,}. Use '
            'method="sobol" or "lhs".'
        )


def maximin(n: int, d: int, rng: np.random.Generator, old: np.ndarray | None = None) -> np.ndarray:
    """A maximin Latin hypercube `(n, d)` in the unit cube, for use as an initial design. Its points
    lie at the midpoints of the strata, far from each other and from the rows of `old`."""
    strata = rng.permuted(np.tile(np.arange(n), (d, 1)), axis=1).T
    return spread((strata + 0.5) / max(n, 1), np.zeros((0, d)) if old is None else old, rng)


def spread(new: np.ndarray, old: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Swap values within the columns of `new`, so that its points move away from each other and
    from the fixed points `old`. This keeps a Latin hypercube Latin.

    Each swap lowers Σ distance⁻¹⁶, which is Morris and Mitchell's (1995) smooth form of the maximin
    criterion. Points are picked for a swap the more often, the more they add to it.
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
    for _ in range(min(_SWAPS_PER_POINT * n, _MAX_SWAPS)):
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
            # Recompute the sums that changed most, or that cancellation has left without digits.
            stale = np.union1d(np.flatnonzero(crowding <= 0), [i, j])
            crowding[stale] = energy(squared[stale]).sum(axis=1)
    return x[:n]

"""Sample quantiles that an optimiser can follow."""

import numpy as np

from jaxuq._core.arrays import AnyArray, namespace

WINDOW = 0.15
"""The half-width, in reliability index, of the ranks that are averaged."""


def rank_shares(
    cumulated: AnyArray, beta: AnyArray, window: float = WINDOW
) -> tuple[AnyArray, AnyArray]:
    """The share of each sorted value in the Φ(−β) quantile, and its derivative in β.

    `cumulated` is the probability up to each value. The quantile function is averaged over a window
    that is symmetric in β. That makes the estimate continuous in the values, gives it an exact
    gradient that many points share, and has no bias for a normal output.
    """
    xp = namespace(cumulated, beta)
    if xp is np:
        from scipy.special import ndtri
    else:
        from jaxuq._numerics.elementary import ndtri

    scores = ndtri(xp.concatenate([xp.zeros(1), xp.minimum(cumulated[:-1], 1.0), xp.ones(1)]))
    t = xp.clip((scores + beta) / window, -1, 1)
    return xp.diff(t * (3 - t * t) / 4), xp.diff(0.75 * (1 - t * t) / window)


def smooth_quantile(
    values: np.ndarray, weights: np.ndarray | None, beta: float
) -> tuple[np.ndarray, np.ndarray, float]:
    """The rows that make up the Φ(−β) quantile, their shares, and its derivative in β. A NaN
    counts as the lowest value."""
    order = np.argsort(np.nan_to_num(values, nan=-np.inf))
    cumulated = (
        np.arange(1, len(order) + 1) / len(order) if weights is None else np.cumsum(weights[order])
    )
    shares, changes = rank_shares(cumulated, beta)
    used = (shares != 0) | (changes != 0)
    return order[used], shares[used], float(changes[used] @ values[order[used]])

"""Smoothed sample quantiles, which are continuous and so suit a gradient-based optimiser."""

import numpy as np

from jaxuq._core.arrays import AnyArray, namespace
from jaxuq._numerics.elementary import ndtri

WINDOW = 0.15
"""The half-width, in reliability index, of the range of ranks that are averaged. A wider window
gives a smoother quantile, and more bias for an output that is not normal."""


def rank_weights(
    cumulated: AnyArray, beta: AnyArray, window: float = WINDOW
) -> tuple[AnyArray, AnyArray]:
    """The weight of each sorted value in the Φ(−β) quantile, and its derivative in β.

    `cumulated` is the probability up to each value. The quantile function is averaged with an
    Epanechnikov kernel in β. This makes the estimate continuous in the values, gives it an exact
    gradient that many points share, and has no bias for a normal output.
    """
    from scipy import special

    xp = namespace(cumulated, beta)
    edges = xp.concatenate([xp.zeros(1), xp.minimum(cumulated[:-1], 1.0), xp.ones(1)])
    scores = special.ndtri(edges) if xp is np else ndtri(edges)
    t = xp.clip((scores + beta) / window, -1, 1)
    return xp.diff(t * (3 - t * t) / 4), xp.diff(0.75 * (1 - t * t) / window)


def smooth_quantile(
    values: np.ndarray, weights: np.ndarray | None, beta: float
) -> tuple[np.ndarray, np.ndarray, float]:
    """The rows of `values` that make up the Φ(−β) quantile, their weights in it, and its
    derivative in β. `weights` are the rows' probabilities. A NaN counts as the lowest value."""
    order, n = np.argsort(np.nan_to_num(values, nan=-np.inf)), len(values)
    cumulated = np.arange(1, n + 1) / n if weights is None else np.cumsum(weights[order])
    shares, changes = rank_weights(cumulated, beta)
    used = (shares != 0) | (changes != 0)
    return order[used], shares[used], float(changes[used] @ values[order[used]])

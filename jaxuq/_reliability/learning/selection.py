"""Where to run the limit state: first all over normal space, then where its sign is in doubt."""

import numpy as np

from jaxuq._inputs import latin

LEARNING_FUNCTIONS = ("feasibility", "u")

_CANDIDATES = 64
"""For each run. Few, so that a learning function cannot dwell on doubts of no probability."""


def first_design(n: int, k: int, rng: np.random.Generator) -> np.ndarray:
    """`n` rows of normal space: its origin, and a Latin hypercube that reaches into the tails."""
    reach = min(4.5, (k**0.5 + 3) * (3 / k) ** 0.5)
    unit = latin.maximin(n - 1, k, rng, np.full((1, k), 0.5))
    return np.vstack([np.zeros(k), reach * (2 * unit - 1)])


def uncovered(design: np.ndarray, runs: np.ndarray) -> np.ndarray:
    """The rows of `design` that no run stands for. A run stands for the row nearest to it, if it
    is within half of that row's distance from the origin, or within 1."""
    if not len(design):
        return design
    from scipy.spatial import KDTree

    distances, rows = KDTree(design).query(runs)
    near = distances < np.maximum(np.linalg.norm(design[rows], axis=1) / 2, 1)
    return np.delete(design, rows[near], axis=0)


def _expected_feasibility(ratio: np.ndarray, std: np.ndarray) -> np.ndarray:
    """E[max(2σ − |G|, 0)] for a normal G of mean `ratio` × σ (Bichon et al. 2008)."""
    from scipy.special import ndtr

    def excess(t: np.ndarray) -> np.ndarray:
        return t * ndtr(t) + np.exp(-t * t / 2) / np.sqrt(2 * np.pi)

    t = -np.abs(ratio)
    return std * (excess(t + 2) - 2 * excess(t) + excess(t - 2))


def next_points(
    u: np.ndarray,
    weights: np.ndarray,
    doubt: tuple[np.ndarray, np.ndarray],
    function: str,
    n: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """Up to `n` of the weighted rows `u`, where `doubt` is that of `Belief`.

    Candidates are drawn by weight. For a batch they are clustered (Dubourg et al. 2011), and the
    learning function takes the best of each cluster.
    """
    from scipy.cluster.vq import kmeans, vq

    size = min(_CANDIDATES * n, np.count_nonzero(weights))
    drawn = np.argsort(rng.exponential(size=len(u)) / np.maximum(weights / weights.max(), 1e-300))
    drawn = drawn[:size][np.unique(u[drawn[:size]], axis=0, return_index=True)[1]]
    ratio, std = (part[drawn] for part in doubt)
    scores = -np.abs(ratio) if function == "u" else _expected_feasibility(ratio, std)
    labels = np.zeros(len(drawn), int)
    if n > 1:
        labels = vq(u[drawn], kmeans(u[drawn], min(n, len(drawn)), iter=3, rng=rng)[0])[0]
    order = np.argsort(-scores)
    leaders = order[np.unique(labels[order], return_index=True)[1]]
    return u[drawn[np.r_[leaders, order[~np.isin(order, leaders)]][:n]]]

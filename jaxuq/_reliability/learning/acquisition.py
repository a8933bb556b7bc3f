"""Where active learning runs the limit state: its initial design, and its learning functions."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxuq._core.errors import InvalidValueError
from jaxuq._inputs import latin

LearningFunction = Callable[[np.ndarray, np.ndarray], Any]

_CANDIDATES = 64
"""The candidates for each new run. They are drawn by probability, and are few so that a learning
function cannot spend runs on uncertain regions that carry no probability."""

_FARTHEST = 4.5
"""The half-width of the initial design in standard normal space. A plane at that distance fails
with a probability of 3e-6."""


def initial_design(n: int, k: int, rng: np.random.Generator) -> np.ndarray:
    """`n` rows of standard normal space: its origin, and a maximin Latin hypercube around it.

    With many inputs the cube shrinks, so that a typical row lies 3 beyond the radius √k around
    which the probability concentrates.
    """
    half_width = min(_FARTHEST, (k**0.5 + 3) * (3 / k) ** 0.5)
    unit = latin.maximin(n - 1, k, rng, np.full((1, k), 0.5))
    return np.vstack([np.zeros(k), half_width * (2 * unit - 1)])


def uncovered(design: np.ndarray, runs: np.ndarray) -> np.ndarray:
    """The rows of `design` that no run replaces. A run replaces the row nearest to it, if it is
    within half of that row's distance from the origin, or within 1."""
    if not len(design):
        return design
    from scipy.spatial import KDTree

    distances, rows = KDTree(design).query(runs)
    near = distances < np.maximum(np.linalg.norm(design[rows], axis=1) / 2, 1)
    return np.delete(design, rows[near], axis=0)


def u_function(mean: np.ndarray, std: np.ndarray) -> np.ndarray:
    """Minus U = |mean| / std (Echard et al. 2011): highest where a wrong sign is likeliest."""
    return -np.abs(mean) / std


def expected_feasibility(mean: np.ndarray, std: np.ndarray) -> np.ndarray:
    """EFF = E[max(2 std − |G|, 0)] for a normal prediction G (Bichon et al. 2008)."""
    from scipy.special import ndtr

    def excess(t: np.ndarray) -> np.ndarray:
        return t * ndtr(t) + np.exp(-t * t / 2) / np.sqrt(2 * np.pi)

    t = u_function(mean, std)
    return std * (excess(t + 2) - 2 * excess(t) + excess(t - 2))


LEARNING_FUNCTIONS: dict[str, LearningFunction] = {
    "U": u_function,
    "EFF": expected_feasibility,
    "u": u_function,
    "feasibility": expected_feasibility,
}


def _scores(function: str | LearningFunction, mean: np.ndarray, std: np.ndarray) -> np.ndarray:
    """The learning function's checked values, `(n,)`."""
    function = LEARNING_FUNCTIONS[function] if isinstance(function, str) else function
    scores = np.asarray(function(mean, std), float)
    if scores.shape != mean.shape or np.isnan(scores).all():
        raise InvalidValueError(
            f"The `learning_function` must return one score for each of the {len(mean)} "
            f"candidates; got {f'shape {scores.shape}' if scores.shape != mean.shape else 'NaN'}."
        )
    return scores


def next_points(
    u: np.ndarray,
    weights: np.ndarray,
    prediction: tuple[np.ndarray, np.ndarray],
    function: str | LearningFunction,
    n: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """Up to `n` of the weighted rows `u`, where the surrogate predicts this mean and std.

    Candidates are drawn by weight, without replacement. For a batch they are clustered by k-means
    (Dubourg et al. 2011), and the candidate with the highest score in each cluster is taken.
    """
    from scipy.cluster.vq import kmeans, vq

    size = min(_CANDIDATES * n, np.count_nonzero(weights))
    drawn = np.argsort(rng.exponential(size=len(u)) / np.maximum(weights / weights.max(), 1e-300))
    drawn = drawn[:size][np.unique(u[drawn[:size]], axis=0, return_index=True)[1]]
    order = np.argsort(-_scores(function, *(part[drawn] for part in prediction)))  # NaN comes last.
    labels = np.zeros(len(drawn), int)
    if n > 1:
        labels = vq(u[drawn], kmeans(u[drawn], min(n, len(drawn)), iter=3, rng=rng)[0])[0]
    best = order[np.unique(labels[order], return_index=True)[1]]
    return u[drawn[np.r_[best, order[~np.isin(order, best)]][:n]]]

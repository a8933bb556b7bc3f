"""The basis-adaptive search, which grows a basis along the inputs that matter (after Jakeman,
Eldred & Sargsyan 2015).

The next candidates are the neighbours of the terms in use. The likely size of a term is estimated
from the importance of its inputs so far. It both picks the candidates and weights them in the
solver. The constants are rules of thumb.
"""

import numpy as np

from jaxuq._polynomials.indices import Terms, Truncation, term_order
from jaxuq._surrogates.pce.candidates import standardise
from jaxuq._surrogates.pce.search import Prepared, Search, Selection
from jaxuq._surrogates.pce.solvers import choose_terms

_PENALTY_POWER = 0.15
"""A term's weight is its likely size to minus this power. With 1, the first guess would stand."""

_UNSEEN, _MIN_DECAY = 3, 0.3
"""An input that is in no term yet is taken to matter a third as much as the smallest term. Raising
the degree of an input that a term already has keeps at least the second share of its size."""

_DOUBLE_STEP, _NEW_DOUBLE_STEP, _STEP_DOWN = 0.2, 0.05, 3
"""A neighbour raises one degree by 1 or, for an even or odd function, by 2; or lowers one by 1. The
first two factors scale the likely size of a double step, in an input that the term has or lacks. A
step down is likely to be larger than its parent, by the third."""

_MAX_ROUNDS, _PATIENCE, _WIDENING = 40, 2, 3
"""The most rounds, and the most in a row without a gain. Each of those multiplies the number of new
candidates by the last factor."""

_MANY_RUNS, _EXTRA = 1000, 20
"""A round adds half as many candidates as there are runs, counting at most `_MANY_RUNS` to bound
its cost; and at least one for each input and `_EXTRA` more."""

_GAIN, _GAIN_ON_MANY_RUNS = 0.9, 0.99
"""The factor by which a round must lower the error. On many runs a small gain is not chance."""

_KEPT = 0.6
"""The share of the last round's terms at which subspace pursuit starts, to skip the small sizes."""


def _neighbours(
    terms: Terms, sizes: np.ndarray, highest: np.ndarray, count: int, max_interaction: int | None
) -> tuple[Terms, np.ndarray]:
    """These terms and about `count` of their neighbours, with the penalties of all. `sizes` are the
    absolute coefficients of an output with variance 1, and 1 for the constant."""
    indices, d = terms.dense(len(highest)), len(highest)
    inside, least = indices > 0, max(sizes.min() / _UNSEEN, 1e-14)
    importance = np.sqrt(sizes[1:] ** 2 @ inside[1:]).clip(least, 1.0)

    up = sizes[:, None] * np.where(inside, np.maximum(importance, _MIN_DECAY), importance)
    up[0] = 1.0
    double = np.where(inside | (sizes[:, None] == 1), _DOUBLE_STEP, _NEW_DOUBLE_STEP) * up
    moves, merits = (
        np.array([1, 2, -1]),
        np.stack([up, double, _STEP_DOWN * sizes[:, None] * inside]),
    )
    merits *= indices + moves[:, None, None] <= highest
    merits *= inside | (inside.sum(axis=1, keepdims=True) < (max_interaction or d))
    size = min(2 * count, np.count_nonzero(merits))  # Twice as many, since some are duplicates.
    order = np.argsort(-merits, axis=None, kind="stable")[:size]
    move, parent, column = np.unravel_index(order, merits.shape)
    grown = indices[parent]
    grown[np.arange(len(grown)), column] += moves[move]
    every = np.vstack([indices, grown])
    hashes = every @ np.random.default_rng(0).integers(2**52, size=d)
    every = every[np.sort(np.unique(hashes, return_index=True)[1])[: len(indices) + count]]
    every = every[term_order(every)]
    return Terms.from_dense(every), np.exp(-_PENALTY_POWER * every @ np.log(importance))


def grow(
    search: Search, prepared: Prepared, y: np.ndarray, copies: np.ndarray, terms: Terms
) -> Selection:
    """The best terms for one output `y`, `(n,)`, starting from `terms`."""
    (scaled, floor), highest, misses = standardise(y[None]), prepared.highest, 0
    gain = _GAIN if len(y) <= _MANY_RUNS else _GAIN_ON_MANY_RUNS
    best: Selection | None = None
    for _ in range(_MAX_ROUNDS):
        current = prepared.regression(terms, scaled, copies, floor)
        sizes = np.r_[1.0, np.abs(current.fit(0, current.matrix()).coefficients[1:, 0])]
        count = max(min(len(y), _MANY_RUNS) // 2, len(highest) + _EXTRA) * _WIDENING**misses
        pool, penalties = _neighbours(terms, sizes, highest, count, search.max_interaction)
        regression = prepared.regression(pool, scaled, copies, floor)
        regression = regression._replace(penalties=penalties, min_terms=int(_KEPT * len(sizes)))
        choice = choose_terms(search.solver, regression)[0]
        terms, beyond = pool.take(choice.terms), prepared.extrapolation_error(regression, 0, choice)
        found = Selection(terms, Truncation(int(terms.degrees.sum(1).max())), choice.error, beyond)
        record = np.inf if best is None else best.total_error
        best = found if best is None or found.total_error < record else best
        misses = 0 if found.total_error < gain * record else misses + 1
        if misses > _PATIENCE or choice.error <= floor[0]:
            break
    assert best is not None
    return best

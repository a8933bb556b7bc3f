"""Growing a basis along the inputs that matter (after Jakeman, Eldred & Sargsyan 2015).

The next candidates are the neighbours of the terms in use. The likely size of a term is the product
of what its factors have shown, which both picks the candidates and handicaps them in the solver.
"""

import numpy as np

from jaxuq._polynomials.indices import Terms, Truncation, term_order
from jaxuq._surrogates.pce import least_squares
from jaxuq._surrogates.pce.search import Prepared, Search, Selection, risk, standardise
from jaxuq._surrogates.pce.solvers import Regression

_HANDICAP = 0.15
"""The power of a term's likely size that it is handicapped by. With 1, the first guess would
stand."""

_MOST_ROUNDS, _PATIENCE, _MOST_NEW = 40, 2, 1000


def _neighbours(
    terms: Terms,
    coefficients: np.ndarray,
    highest: np.ndarray,
    count: int,
    max_interaction: int | None,
) -> tuple[Terms, np.ndarray]:
    """These terms and about `count` more, with their handicaps. The output has variance 1."""
    d = len(highest)
    indices, sizes = terms.dense(d), np.abs(coefficients)
    sizes[0] = 1.0
    least = max(sizes.min() / 3, 1e-14)
    shares = np.sqrt(sizes[1:] ** 2 @ (indices[1:] > 0)).clip(least, 1.0)

    # A step raises one degree by 1 or, for an even or odd function, by 2; or it lowers one.
    inside = indices > 0
    up = sizes[:, None] * np.where(inside, np.maximum(shares, 0.3), shares)
    up[0] = 1.0
    merits = np.stack(
        [up, np.where(inside | (sizes[:, None] == 1), 0.2, 0.05) * up, 3 * sizes[:, None] * inside]
    )
    moves = np.array([1, 2, -1])
    merits *= indices + moves[:, None, None] <= highest
    merits *= inside | (inside.sum(axis=1, keepdims=True) < (max_interaction or d))
    order = np.argsort(-merits, axis=None, kind="stable")[
        : min(2 * count, np.count_nonzero(merits))
    ]
    move, parent, column = np.unravel_index(order, merits.shape)
    grown = indices[parent]
    grown[np.arange(len(grown)), column] += moves[move]
    every = np.vstack([indices, grown])
    labels = every @ np.random.default_rng(0).integers(2**52, size=d)
    every = every[np.sort(np.unique(labels, return_index=True)[1])[: len(indices) + count]]
    every = every[term_order(every)]
    return Terms.from_dense(every), np.exp(-_HANDICAP * every @ np.log(shares))


def grow(
    search: Search, prepared: Prepared, y: np.ndarray, copies: np.ndarray, start: Terms
) -> Selection:
    """The best terms for one output `(n,)`. A round that gains nothing doubles the next one's
    reach."""
    d, (scaled, floor) = len(prepared.highest), standardise(y[None])
    empty = Regression(prepared.table, start.table_rows(d), start.degrees, scaled, copies, floor)
    regression, terms, misses = empty._replace(build=prepared.build), start, 0
    best: Selection | None = None
    for _ in range(_MOST_ROUNDS):
        psi = regression._replace(factors=terms.table_rows(d)).matrix().T
        coefficients = least_squares.solve(psi, scaled.T, copies).coefficients[:, 0]
        count = max(min(len(y), _MOST_NEW) // 2, d + 20) * 3**misses
        pool, handicaps = _neighbours(
            terms, coefficients, prepared.highest, count, search.max_interaction
        )
        regression = regression._replace(
            factors=pool.table_rows(d),
            degrees=pool.degrees,
            handicaps=handicaps,
            least=int(0.6 * len(terms.degrees)),
        )
        choice = search.solver._select(regression)[0]
        terms, beyond = pool.take(choice.terms), risk(regression, 0, choice, prepared)
        total, record = (
            choice.error + beyond,
            np.inf if best is None else best.error + best.extrapolation_error,
        )
        if best is None or total < record:
            best = Selection(
                terms, Truncation(int(terms.degrees.sum(axis=1).max())), choice.error, beyond
            )
        misses = 0 if total < (0.9 if len(y) <= _MOST_NEW else 0.99) * record else misses + 1
        if misses > _PATIENCE or choice.error <= floor[0]:
            break
    assert best is not None
    return best

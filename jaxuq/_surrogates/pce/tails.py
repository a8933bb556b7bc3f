"""The extrapolation error: how much of an expansion lies beyond the experimental design.

Leave-one-out errors see only the range of the runs. Beyond it, a polynomial of high degree can
grow large enough to dominate the variance, while it fits every run well. Its *departure* is its
difference from the linear continuation of its values at the edge of that range.
"""

import numpy as np

from jaxuq._polynomials.basis import PolynomialBasis

_NEGLIGIBLE = 1e-4
"""If no polynomial departs by more than this, the extrapolation error is not worth computing."""

_STEP = 1e-4
"""The step of the finite difference for the slope at the edge, as a share of the way beyond it."""


def departures(basis: PolynomialBasis, table: np.ndarray, highest: np.ndarray) -> np.ndarray | None:
    """The departure of each row of the `table`, or None if all are negligible, as they are when the
    runs fill bounded marginals.

    The columns are the Gauss nodes of the row's input, and the values are multiplied by the square
    roots of the Gauss weights. So a row's sum of squares is its mean square departure.
    """
    d, recurrence = len(highest), basis._recurrence
    nodes, root_weights = np.zeros((2, d, len(recurrence)))
    for i, size in enumerate(highest.clip(1)):
        a, b = recurrence[:size, :, i].T
        nodes[i, :size], vectors = np.linalg.eigh(np.diag(a) + np.diag(b[:-1], -1))
        root_weights[i, :size] = np.abs(vectors[0]) * (highest[i] > 0)
    z = table[d : 2 * d] * recurrence[0, 1, :, None] + recurrence[0, 0, :, None]
    edge = nodes.clip(z.min(axis=1, keepdims=True), z.max(axis=1, keepdims=True))
    places = nodes, edge, edge + _STEP * (nodes - edge)
    far, near, stepped = (basis._table(v)[: len(table)] for v in places)
    found = (far - near - 1 / _STEP * (stepped - near)) * np.tile(
        root_weights, (len(table) // d, 1)
    )
    return found if np.abs(found).max() > _NEGLIGIBLE else None


def mean_square_departure(table: np.ndarray, factors: np.ndarray, c: np.ndarray, d: int) -> float:
    """The mean square departure of the expansion with the coefficients `c`, summed over its `d`
    inputs. `table` holds the `departures`, and `factors` each term's rows in it."""
    # Terms that differ in one input alone add up before they are squared; the rest are orthogonal.
    # Random hashes of the other factors find those groups.
    hashes = np.random.default_rng(0).integers(2**40, size=len(table) + d)
    term, place = np.nonzero(factors >= d)
    rows = factors[term, place]
    others = (hashes[factors] * (factors >= d)).sum(axis=1)[term] - hashes[rows]
    group = np.unique(others + hashes[len(table) + rows % d], return_inverse=True)[1]
    sums = np.zeros((len(rows), table.shape[1]))
    np.add.at(sums, group, c[term, None] * table[rows])
    return float((sums**2).sum())


def extrapolation_error(departure: float, error: float) -> float:
    """The likely relative error beyond the runs, from a fit's mean square `departure` and its
    relative `error` within them. The closer a fit, the further its continuation holds.

    Continuing an analytic function turns an error ε into a fractional power of ε (Demanet &
    Townsend 2019). The square root is a rule of thumb.
    """
    return (departure * error) ** 0.5

"""How much of an expansion lies where no run has been.

Leave-one-out errors see only the range of the runs. Beyond it, a polynomial of high degree can
swing far enough to dominate the variance, while it fits every run well.
"""

import numpy as np

from jaxuq._polynomials.basis import PolynomialBasis

_NEGLIGIBLE = 1e-4


def departures(basis: PolynomialBasis, table: np.ndarray, highest: np.ndarray) -> np.ndarray | None:
    """How each row of the table departs from a straight continuation beyond the runs.

    The columns are the Gauss nodes of the row's input, with the roots of their weights multiplied
    in. None if there is next to no departure, as when the runs fill bounded laws.
    """
    d, recurrence = len(highest), basis._recurrence
    nodes, roots = np.zeros((2, d, len(recurrence)))
    for i, size in enumerate(highest.clip(1)):
        a, b = recurrence[:size, :, i].T
        nodes[i, :size], vectors = np.linalg.eigh(np.diag(a) + np.diag(b[:-1], -1))
        roots[i, :size] = np.abs(vectors[0]) * (highest[i] > 0)
    z = table[d : 2 * d] * recurrence[0, 1, :, None] + recurrence[0, 0, :, None]
    edge = nodes.clip(z.min(axis=1, keepdims=True), z.max(axis=1, keepdims=True))
    far, near, nudged = (
        basis._table(v)[: len(table)] for v in (nodes, edge, edge + 1e-4 * (nodes - edge))
    )
    bends = (far - near - 1e4 * (nudged - near)) * np.tile(roots, (len(table) // d, 1))
    return bends if np.abs(bends).max() > _NEGLIGIBLE else None


def beyond(bends: np.ndarray, factors: np.ndarray, coefficients: np.ndarray, d: int) -> float:
    """The mean square of an expansion's departure, summed over its `d` inputs."""
    # Terms that differ in one input alone add up before they are squared; the rest are orthogonal.
    labels = np.random.default_rng(0).integers(2**40, size=len(bends) + d)
    term, place = np.nonzero(factors >= d)
    rows = factors[term, place]
    others = (labels[factors] * (factors >= d)).sum(axis=1)[term] - labels[rows]
    group = np.unique(others + labels[len(bends) + rows % d], return_inverse=True)[1]
    sums = np.zeros((len(rows), bends.shape[1]))
    np.add.at(sums, group, coefficients[term, None] * bends[rows])
    return float((sums**2).sum())


def extrapolation_error(departure: float, error: float) -> float:
    """The likely error of a departure: the closer a fit, the further its continuation holds.

    Continuing an analytic function turns an error ε into a fractional power of ε (Demanet &
    Townsend 2019). The square root is a rule of thumb.
    """
    return (departure * error) ** 0.5

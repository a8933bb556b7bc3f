"""Sums and products of expansions in the same univariate polynomials, exactly."""

import itertools
import math

import numpy as np

from jaxuq._polynomials.indices import basis_order
from jaxuq._polynomials.recurrences import gauss_rule, orthonormal_polynomials

Series = dict[tuple[int, ...], float]
"""An expansion as a mapping from each multi-index to its coefficient."""

_ROUNDING = 1e-12
"""A linearisation coefficient below this is 0 but for rounding, and adds no term."""


def series(multi_indices: np.ndarray, coefficients: np.ndarray) -> Series:
    """The `Series` of the terms whose coefficients are not 0."""
    pairs = zip(np.asarray(multi_indices).tolist(), np.asarray(coefficients).tolist(), strict=True)
    return {tuple(index): value for index, value in pairs if value}


def linearisation(recurrence: np.ndarray, degree: int) -> np.ndarray:
    """The linearisation coefficients E[pₐ p_b p_c] for degrees up to `degree`, by Gauss quadrature.
    They are exact where a + b + c is less than twice the length of the recurrence."""
    nodes, weights = gauss_rule(recurrence)
    values = orthonormal_polynomials(nodes, recurrence[:degree])
    return np.einsum("an,bn,cn,n->abc", values, values, values, weights, optimize=True)


def multiply(first: Series, second: Series, tables: list[np.ndarray], into: Series) -> None:
    """Add the product of two series `into` a third, given each input's `linearisation`."""
    for (a, u), (b, v) in itertools.product(first.items(), second.items()):
        options = [
            [(c, table[i, j, c]) for c in range(abs(i - j), min(i + j + 1, len(table)))]
            if i and j
            else [(i + j, 1.0)]
            for i, j, table in zip(a, b, tables, strict=True)
        ]
        for factors in itertools.product(*options):
            if abs(weight := math.prod(w for _, w in factors)) > _ROUNDING:
                index = tuple(c for c, _ in factors)
                into[index] = into.get(index, 0.0) + u * v * weight


def tabulate(outputs: list[Series], d: int) -> tuple[np.ndarray, np.ndarray]:
    """The multi-indices of all `m` series in `basis_order`, and the coefficients `(m, n_terms)`."""
    indices = np.array(list({(0,) * d}.union(*outputs)), np.int32)
    indices = indices[basis_order(indices)]
    keys = list(map(tuple, indices.tolist()))
    return indices, np.array([[own.get(key, 0.0) for key in keys] for own in outputs])

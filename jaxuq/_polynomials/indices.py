"""Sets of multi-indices, generated directly and stored by their non-zero entries."""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxuq._core import checks
from jaxuq._core.errors import InvalidValueError, TooLargeError

MAX_TERMS, MAX_DEGREE = 1_000_000, 100
"""The largest basis and degree. They bound the memory, and are checked before anything is built."""


class Terms(NamedTuple):
    """Multi-indices in sparse form. Term t is the product over r of the polynomial of degree
    `degrees[t, r]` in the input `columns[t, r]`. Unused places come last and hold zeros."""

    columns: np.ndarray
    degrees: np.ndarray

    def take(self, which: np.ndarray) -> "Terms":
        """The terms at the positions `which`."""
        degrees = self.degrees[which]
        width = max(np.count_nonzero(degrees.any(axis=0)), 1)
        return Terms(self.columns[which][:, :width], degrees[:, :width])

    def table_rows(self, d: int) -> np.ndarray:
        """Each factor's row in a table whose row k × d + i is degree k in input i."""
        return (self.degrees * d + self.columns).astype(np.int32)

    def dense(self, d: int) -> np.ndarray:
        """The multi-indices with one degree for each input, `(n_terms, d)`."""
        indices = np.zeros((len(self.degrees), d), np.int32)
        term, place = np.nonzero(self.degrees)
        indices[term, self.columns[term, place]] = self.degrees[term, place]
        return indices

    @classmethod
    def from_dense(cls, indices: np.ndarray) -> "Terms":
        """The sparse form of the multi-indices `(n_terms, d)`."""
        width = max(np.count_nonzero(indices, axis=1).max(), 1)
        columns = np.argsort(indices == 0, axis=1, kind="stable")[:, :width]
        degrees = np.take_along_axis(indices, columns, axis=1)
        return cls(np.where(degrees > 0, columns, 0), degrees)


def term_order(degrees: np.ndarray) -> np.ndarray:
    """The permutation that sorts terms by their number of inputs, then by total degree."""
    return np.lexsort((degrees.sum(axis=1), np.count_nonzero(degrees, axis=1)))


def basis_order(indices: np.ndarray) -> np.ndarray:
    """`term_order` for multi-indices `(n_terms, d)` in any order. Ties go to the higher degree in
    the earlier input, so that the result depends on the set of terms alone."""
    order = np.lexsort(-indices.T[::-1])
    return order[term_order(indices[order])]


class Truncation(NamedTuple):
    """Hyperbolic truncation: the terms α with ‖α‖_q ≤ degree and at most `max_interaction` inputs.
    With q = 1 it is the total-degree basis (Blatman & Sudret 2011)."""

    degree: int
    q: float = 1.0
    max_interaction: int | None = None

    def _patterns(self, d: int) -> Iterator[np.ndarray]:
        """For r = 1, 2, ...: every way to give r inputs a positive degree, `(count, r)`."""
        costs = np.arange(1.0, self.degree + 1) ** self.q
        # The margin keeps the terms that lie on the boundary but for rounding.
        patterns, left = np.zeros((1, 0), np.int32), np.array([self.degree**self.q + 1e-9])
        for _ in range(min(d, self.max_interaction or d)):
            row, k = np.nonzero(costs <= left[:, None])
            if not len(row):
                return
            patterns = np.column_stack([patterns[row], k.astype(np.int32) + 1])
            left = left[row] - costs[k]
            yield patterns

    def count(self, d: int) -> int:
        """The number of terms in `d` inputs; for q < 1, a lower bound once past `MAX_TERMS`."""
        if self.q == 1:
            orders = range(min(d, self.degree, self.max_interaction or d) + 1)
            return sum(math.comb(d, r) * math.comb(self.degree, r) for r in orders)
        total = 1
        for patterns in self._patterns(d):
            total += math.comb(d, patterns.shape[1]) * len(patterns)
            if total > MAX_TERMS:
                break
        return total

    def check_size(self, d: int, limit: int = MAX_TERMS, why: str = "") -> None:
        """Refuse a set of more than `limit` terms, without building it."""
        if (count := self.count(d)) > limit:
            about = "at least " if self.q < 1 and count > MAX_TERMS else ""
            raise TooLargeError(
                f"Degree {self.degree} with q={self.q:g} in {d} inputs gives {about}{count:,} "
                f"terms, and the limit{why} is {limit:,}. Truncate the basis: lower `degree`, use "
                "a hyperbolic norm such as `q=0.5`, or set `max_interaction=2`."
            )

    def terms(self, highest: np.ndarray) -> Terms:
        """The terms, with input i limited to the degree `highest[i]`."""
        free = np.flatnonzero(highest > 0)
        self.check_size(len(free))
        groups = list(self._patterns(len(free)))
        width = max(len(groups), 1)
        blocks = [np.zeros((2, 1, width), np.int32)]
        for r, patterns in enumerate(groups, 1):
            subsets = np.array(list(itertools.combinations(free.tolist(), r)), np.int32)
            block = np.zeros((2, len(patterns) * len(subsets), width), np.int32)
            block[0, :, :r] = np.repeat(subsets, len(patterns), axis=0)
            block[1, :, :r] = np.tile(patterns, (len(subsets), 1))
            blocks.append(block)
        columns, degrees = np.concatenate(blocks, axis=1)
        allowed = np.flatnonzero((degrees <= highest[columns]).all(axis=1))
        return Terms(columns, degrees).take(allowed[term_order(degrees[allowed])])


def truncation(degree: int, q: float, max_interaction: int | None) -> Truncation:
    """Check a user's arguments, and return them as a `Truncation`."""
    degree, q = checks.count(degree, "degree", 0), float(checks.positive(q, "q"))
    if degree > MAX_DEGREE:
        raise TooLargeError(f"`degree` is limited to {MAX_DEGREE}; got {degree}.")
    if q > 1:
        raise InvalidValueError(f"`q` must be above 0 and at most 1; got {q}.")
    if max_interaction is not None:
        max_interaction = checks.count(max_interaction, "max_interaction")
    return Truncation(degree, q, max_interaction)

"""Tensor and Smolyak grids of Gauss rules, as indices that do not depend on the marginals.

Level l of one input is its rule of l + 1 nodes. Its nodes sit side by side in one table, so that
node k of level l has the index l(l + 1)/2 + k.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxuq._core import checks
from jaxuq._core.errors import TooLargeError
from jaxuq._polynomials.indices import Truncation

KINDS = ("auto", "tensor", "smolyak")
MAX_POINTS, MAX_ENTRIES, MAX_LEVEL = 2_000_000, 50_000_000, 40
"""The most points, points times inputs, and levels of a grid. They bound its memory."""


class Grid(NamedTuple):
    """A weighted sum of tensor rules.

    Attributes:
        levels: The level of each of the k inputs in each of the r rules, `(r, k)`.
        factors: The weight of each rule in the sum (its Smolyak coefficient), `(r,)`.
    """

    levels: np.ndarray
    factors: np.ndarray

    @classmethod
    def of(cls, kind: str, level: int, k: int) -> "Grid":
        """The grid of this level in k inputs. Its size is counted before anything is built."""
        sizes = {"tensor": (level + 1) ** k}
        sizes["smolyak"] = sum(
            math.comb(total + 2 * k - 1, total) for total in range(max(level - k + 1, 0), level + 1)
        )
        if checks.choice(kind, "grid", KINDS) == "auto":
            kind = min(sizes, key=sizes.__getitem__)
        if (size := sizes[kind]) > (
            limit := min(MAX_POINTS, MAX_ENTRIES // k)
        ) or level > MAX_LEVEL:
            count = f"{size:,}" if size < 1e15 else f"about 10^{math.log10(size):.0f}"
            raise TooLargeError(
                f"A {kind} grid with up to {level + 1} nodes in each of {k} inputs has {count} "
                f"points; the limits are {limit:,} points and {MAX_LEVEL + 1} nodes. Lower "
                "`degree`, or sample instead."
            )
        if kind == "tensor":
            return cls(np.full((1, k), level), np.ones(1))
        levels = Truncation(level).terms(np.full(k, max(level, 1))).dense(k)
        gaps = (level - levels.sum(axis=1)).tolist()
        factors = np.array([(-1) ** gap * math.comb(k - 1, gap) for gap in gaps], float)
        return cls(levels[factors != 0], factors[factors != 0])

    def places(self) -> list[np.ndarray]:
        """For each rule, the node of each input at each of its points, `(size, k)`."""
        found = []
        for levels in self.levels:
            used = np.flatnonzero(levels)
            own = np.zeros((math.prod(levels[used] + 1), len(levels)), np.int16)
            own[:, used] = np.indices(levels[used] + 1).reshape(len(used), len(own)).T
            found.append(own)
        return found

    def nodes(self) -> tuple[np.ndarray, np.ndarray]:
        """The table's index of each input at every point, `(M, k)`, and that point's factor."""
        places = self.places()
        offsets = (self.levels * (self.levels + 1) // 2).astype(np.int16)
        indices = np.vstack([own + offset for own, offset in zip(places, offsets, strict=True)])
        return indices, np.repeat(self.factors, list(map(len, places)))


def distinct(indices: np.ndarray, symmetric: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct rows of the node `indices`, and the position of each row among them. For an
    input whose marginal is `symmetric`, the middle nodes of all rules are one point."""
    even = np.arange(0, MAX_LEVEL + 1, 2)
    merged = np.where(np.isin(indices, even * (even + 2) // 2) & symmetric, 0, indices)
    # A random hash of each row is quicker to sort than the rows.
    labels = merged @ np.random.default_rng(0).integers(2**62, size=merged.shape[1])
    _, first, which = np.unique(labels, return_index=True, return_inverse=True)
    return merged[first], which

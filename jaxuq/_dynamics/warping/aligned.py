"""Expanding aligned curves, each of which covers its own stretch of the aligned axis.

A slow run never reaches the late stretch that a fast one needs. So the axis is cut where runs drop
out, and each piece is reduced and expanded on the runs that span it.
"""

import itertools

import numpy as np

from jaxuq._dynamics.curves import Curve
from jaxuq._dynamics.expander import FEWEST, Expander, Table, joined
from jaxuq._dynamics.warping.model import Channel, Warp, piecewise

_MOST_COMPONENTS, _LEFT_OUT, _KEPT_RUNS, _FINEST = 30, 1e-6, 0.75, 8


def _grid(axis: np.ndarray, low: float, high: float) -> np.ndarray:
    """`axis`, continued by its end steps to these ends, or more coarsely if that is very long."""
    most = _FINEST * len(axis)
    before, after = (
        np.linspace(0, gap, (gap > step / 2) * min(int(np.ceil(gap / step)), most) + 1)[1:]
        for gap, step in (
            (axis[0] - low, axis[1] - axis[0]),
            (high - axis[-1], axis[-1] - axis[-2]),
        )
    )
    return np.r_[axis[0] - np.flip(before), axis, axis[-1] + after]


def _pieces(reach: np.ndarray) -> list[slice]:
    """Stretches in which most of the runs that reach any point, `(n, G)`, reach them all."""
    changes = np.r_[0, 1 + np.flatnonzero((reach[:, 1:] != reach[:, :-1]).any(axis=0))]
    starts, every, some = [0], reach[:, 0], reach[:, 0]
    for k in changes[1:]:
        every, some = every & reach[:, k], some | reach[:, k]
        least = len(reach) if some.all() else _KEPT_RUNS * some.sum()
        if every.sum() < least:
            starts.append(k)
            every = some = reach[:, k]
    return [slice(*ends) for ends in itertools.pairwise([*starts, reach.shape[1]])]


def _reduced(expander: Expander, values: np.ndarray, rows: np.ndarray, floor: float) -> Table:
    """Through principal components, down to a variance per point of `floor`."""
    centre = values.mean(axis=0)
    vectors, sizes, components = np.linalg.svd(values - centre, full_matrices=False)
    left = np.cumsum(sizes[::-1] ** 2)[::-1] / values.size
    rank = int(np.clip((left > floor).sum(), 1, _MOST_COMPONENTS))
    scores = expander.fit((vectors * sizes)[:, :rank], rows)
    coefficients = scores.coefficients @ components[:rank]
    coefficients[0] += centre
    return Table(scores.indices, coefficients, np.zeros(len(centre)))


class Aligned:
    """One channel's curves on a common grid, from each run's numbers of the `warp`, `(n, K)`.

    Those numbers that are not `measured` were filled in, and so are not fitted to.
    """

    def __init__(
        self,
        curves: list[Curve],
        axis: np.ndarray,
        warp: Warp,
        values: np.ndarray,
        measured: np.ndarray,
        coding: str,
    ) -> None:
        self.axis, self.warp, self.values = axis, warp, values
        self.measured, self.coding = measured, coding
        knots = [warp.knots(own) for own in values]
        ends = np.array(
            [piecewise(c.axis[[0, -1]], *k) for c, k in zip(curves, knots, strict=True)]
        )
        self.grid = _grid(axis, ends.min(), ends.max())
        self.slack = 1.5 * np.gradient(self.grid)
        self.reach = (self.grid + self.slack >= ends[:, :1]) & (
            self.grid - self.slack <= ends[:, 1:]
        )
        found = np.array(
            [
                own.at(piecewise(self.grid, images, places))
                for own, (places, images) in zip(curves, knots, strict=True)
            ]
        )
        self.curves = np.stack([found.real, found.imag][: 1 + (coding == "complex")], axis=-1)

    def parameters(self, expander: Expander, used: np.ndarray) -> tuple[Table, np.ndarray]:
        """The expansion of each of the warp's numbers, or of its logarithm if that fits better."""
        parts, logarithmic = [], []
        for own, measured in zip(self.values.T, self.measured.T, strict=True):
            rows = np.flatnonzero(used & measured if (used & measured).any() else used)
            forms = [own[rows], *([np.log(own[rows])] if own.min() > 0 else [])]
            fit = expander.fit(np.column_stack(forms), rows)
            logarithmic.append(best := int(fit.errors.argmin()))
            parts.append(Table(fit.indices, fit.coefficients[:, [best]], fit.errors[[best]]))
        return joined(parts), np.array(logarithmic, bool)

    def _continue(self, coefficients: np.ndarray, members: list[tuple[slice, np.ndarray]]) -> None:
        """Scale the mean of an end piece's few runs by how the expansion compares with that mean
        just before the piece. It changes `coefficients`, `(P, G, parts)`."""
        if not (core := [piece for piece, own in members if len(own) >= FEWEST]):
            return
        inner = np.arange(core[0].start, core[-1].stop)
        width, one = max(len(inner) // 10, 1), np.eye(len(coefficients))[0]
        for piece, own in (pair for pair in members if len(pair[1]) < FEWEST):
            near = inner[:width] if piece.start < inner[0] else inner[-width:]
            mean, tail = self.curves[own][:, near].mean(axis=0), coefficients[0, piece].copy()
            if self.coding == "log":
                gaps = coefficients[:, near].mean(axis=(1, 2)) - one * mean.mean()
                coefficients[:, piece] += gaps[:, None, None]
                continue
            ridge = 0.01 * np.mean(tail**2) + 1e-300
            gains = (coefficients[:, near] * mean).mean(axis=(1, 2)) + ridge * one
            coefficients[:, piece] = gains[:, None, None] / (np.mean(mean**2) + ridge) * tail

    def fit(self, expander: Expander, used: np.ndarray) -> tuple[Channel, np.ndarray]:
        """From the `used` runs; and its curves at the others."""
        rows, reach, parts = np.flatnonzero(used), self.reach[used], []
        members = []
        floor = _LEFT_OUT * self.curves[used].var(axis=0).mean()
        for piece in _pieces(reach):
            own = rows[reach[:, piece].all(axis=1)]
            if not len(own):  # All are held at their ends here: take the one that comes nearest.
                gaps = np.abs(np.arange(reach.shape[1]) - piece.start)
                own = rows[[np.where(reach, gaps, np.inf).min(axis=1).argmin()]]
            values = self.curves[own, piece].reshape(len(own), -1)
            parts.append(_reduced(expander, values, own, floor))
            members.append((piece, own))
        aligned, (parameters, logarithmic) = joined(parts), self.parameters(expander, used)
        self._continue(aligned.coefficients.reshape(-1, *self.curves.shape[1:]), members)
        inside = np.flatnonzero(reach.sum(axis=0) >= min(FEWEST, reach.sum(axis=0).max()))[[0, -1]]
        channel = Channel(
            self.warp,
            expander.polynomial(parameters),
            logarithmic,
            expander.polynomial(aligned),
            self.grid,
            self.grid[inside] + self.slack[inside] * [-1, 1],
            self.coding,
        )
        others = zip(
            *(expander.values(table)[~used] for table in (parameters, aligned)), strict=True
        )
        return channel, np.array([channel.curve(self.axis, *both) for both in others])

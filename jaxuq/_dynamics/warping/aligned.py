"""Expanding aligned curves, each of which covers its own interval of the warped axis.

A slow run never reaches the late times that a fast one needs. So the axis is cut into pieces where
runs end, and each piece gets principal components and PCEs from the runs that cover it.
"""

import itertools

import numpy as np

from jaxuq._dynamics.curves import Curve
from jaxuq._dynamics.expander import MIN_RUNS, Expander, Expansion, joined
from jaxuq._dynamics.warping.model import Channel, Warp, piecewise

_MAX_COMPONENTS, _DISCARDED_VARIANCE = 30, 1e-6
"""The most principal components of a piece, each of which costs a PCE, and the share of the curves'
variance that is small enough to discard."""

_KEPT_RUNS, _MAX_EXTENSION = 0.75, 8
"""The share of the runs touching a piece that must cover it, which trades lost data against more
pieces; and the most points added at an end of the grid, as a multiple of its own."""


def _grid(axis: np.ndarray, low: float, high: float) -> np.ndarray:
    """Extend `axis` to `low` and `high` with its end steps, or coarser ones if they are far."""

    def offsets(gap: float, step: float) -> np.ndarray:
        count = (gap > step / 2) * min(int(np.ceil(gap / step)), _MAX_EXTENSION * len(axis))
        return np.linspace(0, gap, count + 1)[1:]

    before = axis[0] - offsets(axis[0] - low, axis[1] - axis[0])
    return np.r_[np.flip(before), axis, axis[-1] + offsets(high - axis[-1], axis[-1] - axis[-2])]


def _pieces(covers: np.ndarray) -> list[slice]:
    """Cut the grid into pieces that most of the runs touching them cover entirely. `covers`,
    `(n, G)`, says which runs cover each grid point."""
    changes = np.r_[0, 1 + np.flatnonzero((covers[:, 1:] != covers[:, :-1]).any(axis=0))]
    starts, every, some = [0], covers[:, 0], covers[:, 0]
    for k in changes[1:]:
        every, some = every & covers[:, k], some | covers[:, k]
        least = len(covers) if some.all() else _KEPT_RUNS * some.sum()
        if every.sum() < least:
            starts.append(k)
            every = some = covers[:, k]
    return [slice(*ends) for ends in itertools.pairwise([*starts, covers.shape[1]])]


def _expand_components(
    expander: Expander, values: np.ndarray, rows: np.ndarray, floor: float
) -> Expansion:
    """Expand `values` through their principal components, discarding at most a variance of `floor`
    per point."""
    centre = values.mean(axis=0)
    vectors, singular, components = np.linalg.svd(values - centre, full_matrices=False)
    left = np.cumsum(singular[::-1] ** 2)[::-1] / values.size
    rank = int(np.clip((left > floor).sum(), 1, _MAX_COMPONENTS))
    scores = expander.fit((vectors * singular)[:, :rank], rows)
    coefficients = scores.coefficients @ components[:rank]
    coefficients[0] += centre
    return Expansion(scores.indices, coefficients, np.zeros(len(centre)))


class Aligned:
    """One channel's curves on a common grid of the warped axis.

    `values`, `(n, K)`, holds each run's parameters of the `warp`. Those that are not `measured`
    were imputed, and so are not fitted to. `coding` is as for `Channel`.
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
        warped = [(curve, *warp.knots(row)) for curve, row in zip(curves, values, strict=True)]
        ends = np.array([piecewise(c.axis[[0, -1]], knots, images) for c, knots, images in warped])
        self.grid = grid = _grid(axis, ends.min(), ends.max())
        self.slack = 1.5 * np.gradient(grid)  # A run covers grid points just beyond its ends.
        self.covers = (grid + self.slack >= ends[:, :1]) & (grid - self.slack <= ends[:, 1:])
        found = np.array([c.at(piecewise(grid, images, knots)) for c, knots, images in warped])
        self.curves = np.stack([found.real, found.imag][: 1 + (coding == "complex")], axis=-1)

    def parameters(self, expander: Expander, used: np.ndarray) -> tuple[Expansion, np.ndarray]:
        """Expand each parameter of the warp, or its logarithm if that fits better. Return the
        expansion, and which parameters are logarithms."""
        parts, logarithmic = [], []
        for values, measured in zip(self.values.T, self.measured.T, strict=True):
            rows = np.flatnonzero(used & measured if (used & measured).any() else used)
            forms = [values[rows], *([np.log(values[rows])] if values.min() > 0 else [])]
            fit = expander.fit(np.column_stack(forms), rows)
            logarithmic.append(best := int(fit.errors.argmin()))
            parts.append(Expansion(fit.indices, fit.coefficients[:, [best]], fit.errors[[best]]))
        return joined(parts), np.array(logarithmic, bool)

    def _extrapolate_ends(
        self, coefficients: np.ndarray, members: list[tuple[slice, np.ndarray]]
    ) -> None:
        """Extend the dependence on the inputs to the end pieces, which have too few runs for a PCE.

        The mean of their runs is scaled by how the expansion compares with that mean over the
        nearest tenth of the well-covered axis. This changes `coefficients`, `(P, G, parts)`, in
        place.
        """
        if not (core := [piece for piece, runs in members if len(runs) >= MIN_RUNS]):
            return
        inner = np.arange(core[0].start, core[-1].stop)
        width, one = max(len(inner) // 10, 1), np.eye(len(coefficients))[0]
        for piece, runs in (pair for pair in members if len(pair[1]) < MIN_RUNS):
            near = inner[:width] if piece.start < inner[0] else inner[-width:]
            mean, tail = self.curves[runs][:, near].mean(axis=0), coefficients[0, piece].copy()
            if self.coding == "log":
                gaps = coefficients[:, near].mean(axis=(1, 2)) - one * mean.mean()
                coefficients[:, piece] += gaps[:, None, None]
                continue
            # The ridge shrinks the gain towards 1 where the nearby mean is too small to measure it.
            ridge = 0.01 * np.mean(tail**2) + 1e-300
            gains = (coefficients[:, near] * mean).mean(axis=(1, 2)) + ridge * one
            coefficients[:, piece] = gains[:, None, None] / (np.mean(mean**2) + ridge) * tail

    def fit(self, expander: Expander, used: np.ndarray) -> tuple[Channel, np.ndarray]:
        """Fit a channel to the `used` runs. Return it, and its predictions of the others."""
        rows, covers, parts, members = np.flatnonzero(used), self.covers[used], [], []
        floor = _DISCARDED_VARIANCE * self.curves[used].var(axis=0).mean()
        for piece in _pieces(covers):
            runs = rows[covers[:, piece].all(axis=1)]
            if not len(runs):  # No run covers this piece, so take the one that comes nearest.
                gaps = np.abs(np.arange(covers.shape[1]) - piece.start)
                runs = rows[[np.where(covers, gaps, np.inf).min(axis=1).argmin()]]
            values = self.curves[runs, piece].reshape(len(runs), -1)
            parts.append(_expand_components(expander, values, runs, floor))
            members.append((piece, runs))
        aligned, (parameters, logarithmic) = joined(parts), self.parameters(expander, used)
        self._extrapolate_ends(aligned.coefficients.reshape(-1, *self.curves.shape[1:]), members)
        counts = covers.sum(axis=0)
        inside = np.flatnonzero(counts >= min(MIN_RUNS, counts.max()))[[0, -1]]
        covered = self.grid[inside] + self.slack[inside] * [-1, 1]
        warp_pce, pce = expander.polynomial(parameters), expander.polynomial(aligned)
        channel = Channel(self.warp, warp_pce, logarithmic, pce, self.grid, covered, self.coding)
        others = (expander.values(expansion)[~used] for expansion in (parameters, aligned))
        return channel, np.array([channel.curve(self.axis, *v) for v in zip(*others, strict=True)])

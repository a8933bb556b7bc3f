"""Latin hypercubes whose points a noisy solver can tell apart (Lebon 2013)."""

from typing import Any

import jax
import numpy as np
from jax import Array

from jaxuq._core import checks
from jaxuq._core.arrays import as_points
from jaxuq._core.display import Summary
from jaxuq._core.errors import InvalidValueError, TooLargeError
from jaxuq._core.keys import Key, as_key, host_generator, open_unit
from jaxuq._core.result import Checked, Status, first_status
from jaxuq._inputs import latin
from jaxuq._inputs.designs import from_unit
from jaxuq._inputs.inputs import Inputs, check_inputs
from jaxuq._inputs.joint import central_range

_PROPOSALS = 32
_PATIENCE = 200
"""Moves without a new low in the number of conflicts, after which a size is given up."""


class FatDesign(Checked):
    """The result of `fat_lhs`. It has not converged if it holds fewer points than were asked for.

    Attributes:
        x: The points, `(n, d)`.
        separation: The least distance between two of them, in resolutions: at least 1.
    """

    x: Array
    separation: float

    @property
    def n(self) -> int:
        """The number of points."""
        return len(self.x)

    def _detail(self) -> str:
        return f"The largest that was found has {self.n} points."

    def _summary(self) -> Summary:
        facts = {"points": self.n, "separation": self.separation, "status": str(self.status)}
        return Summary("Fat Latin hypercube", facts)


def fat_lhs(
    inputs: Inputs, n: int, resolution: Any, *, norm: str = "max", key: Key = 0
) -> FatDesign:
    """A Latin hypercube with no point inside another's zone of resolution. A driver.

    Points that are too close swap strata with others until none is. If that fails, the size is
    bisected, and the largest design found is returned with a warning: so a large `n` asks how many
    runs the resolution allows. Under a copula it is normal space that is stratified.

    Args:
        inputs: The law of the points.
        n: How many are wanted.
        resolution: From `uq.resolution`; or the least useful change of each input in its own
            units, `(d,)`, as a list or by name. An infinite one sets no points apart.
        norm: The zone is a box for "max", and an ellipsoid for "euclidean".
        key: An int or a JAX key.

    Examples:
        >>> design = uq.fat_lhs(uq.Inputs([uq.Uniform(0, 1)] * 2), 30, [0.1, 0.1])
        >>> design.x.shape, design.separation >= 1
        ((30, 2), True)
    """
    check_inputs(inputs)
    checks.require_concrete("`fat_lhs`", inputs, resolution, key)
    if (n := checks.count(n, "n")) > latin.MAX_MAXIMIN_POINTS:
        raise TooLargeError(f"`n` is limited to {latin.MAX_MAXIMIN_POINTS:,}; got {n:,}.")
    zones = np.asarray(
        as_points(getattr(resolution, "steps", resolution), inputs.names, "resolution")
    )
    if not (zones >= 0).all():
        raise InvalidValueError(f"`resolution` must not be negative or NaN; got {zones}.")
    zones = zones.reshape(-1, len(inputs))
    zones = np.where(
        np.isinf(zones).all(axis=0), np.inf, np.nan_to_num(zones, posinf=0).max(axis=0)
    )
    low, centre, high = central_range(inputs)
    zones = np.where(high > low, np.maximum(zones, 1e-12 * (high - low)), np.inf)
    metric = "chebyshev" if checks.choice(norm, "norm", ("max", "euclidean")) == "max" else norm
    search = _Search(inputs, centre, zones, metric, host_generator(as_key(key)))

    best, failed, size = np.full((1, len(inputs)), 0.5), n + 1, n
    while failed - len(best) > max(1, len(best) // 50) or size == n:
        p, apart = search.attempt(size)
        best, failed = (p, failed) if apart == size else (best, size)
        # As many as stood apart will very likely fit, and twice as many very likely not.
        size = min((len(best) + failed) // 2, max(2 * apart, len(best) + 1))
        if len(best) == n:
            break
    gaps = search.distances(z := search.scaled(best), z) + np.diag(np.full(len(best), np.inf))
    code = first_status((len(best) < n, Status.NO_ROOM))
    return FatDesign(
        code, jax.device_put(inputs._map(from_unit, best)), float(gaps.min())
    )._warned()


class _Search:
    """A descent on the number of pairs in conflict, by moves that keep the hypercube Latin."""

    def __init__(
        self, inputs: Inputs, centre: Any, zones: Any, metric: str, rng: np.random.Generator
    ) -> None:
        self.inputs, self.centre, self.zones = inputs, centre, zones
        self.metric, self.rng = metric, rng

    def scaled(self, p: np.ndarray) -> np.ndarray:
        return (np.asarray(self.inputs._map(from_unit, p)) - self.centre) / self.zones

    def distances(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        from scipy.spatial.distance import cdist

        return cdist(a, b, self.metric)

    def close(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return self.distances(a, b) < 1 + 1e-9

    def attempt(self, n: int) -> tuple[np.ndarray, int]:
        """A hypercube of `n` points in the unit cube, and how many of them stand apart."""
        rng, d, trials = self.rng, len(self.zones), np.arange(_PROPOSALS)
        p = latin.fill_strata(np.zeros((0, d)), n, rng)
        z = self.scaled(p)
        conflicts = self.close(z, z) & ~np.eye(n, dtype=bool)
        counts = conflicts.sum(axis=1)
        if counts.mean() > 8:  # Far more than any packing holds.
            return p, int(n / counts.mean()) + 1
        record, waited = counts.sum(), 0
        while counts.any() and waited < _PATIENCE:
            i = int(rng.choice(np.flatnonzero(counts)))
            partners = (i + rng.integers(1, n, _PROPOSALS)) % n
            own, other = np.tile(p[i], (_PROPOSALS, 1)), p[partners]
            swapped = rng.random(own.shape) < 1 / d
            moved = np.vstack([np.where(swapped, other, own), np.where(swapped, own, other)])
            shaken = open_unit((np.floor(moved * n) + rng.uniform(0.01, 0.99, moved.shape)) / n)
            moved = np.where(rng.random(moved.shape) < 0.5, shaken, moved)
            new = self.scaled(moved)
            first, second = self.close(new, z).reshape(2, _PROPOSALS, n)
            first[:, i] = second[:, i] = second[trials, partners] = False
            first[trials, partners] = np.diag(self.close(new[:_PROPOSALS], new[_PROPOSALS:]))
            before = counts[i] + counts[partners] - conflicts[i, partners]
            change = first.sum(axis=1) + second.sum(axis=1) - before
            if change[best := change.argmin()] <= 0:
                j, pair = partners[best], [best, best + _PROPOSALS]
                p[[i, j]], z[[i, j]] = moved[pair], new[pair]
                second[best, i] = first[best, j]
                for row, now in ((i, first[best]), (j, second[best])):
                    counts += now.astype(int) - conflicts[row]
                    conflicts[row] = conflicts[:, row] = now
                    counts[row] = now.sum()
            record, waited = min(record, counts.sum()), (waited + 1) * (counts.sum() >= record)
        return p, n - int(np.count_nonzero(counts) + 1) // 2

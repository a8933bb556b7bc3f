"""Fat Latin hypercubes, whose points a noisy solver can tell apart (Lebon 2013)."""

from typing import Any, NamedTuple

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

_PROPOSALS, _PATIENCE = 32, 200
"""Each move is the best of 32 proposals. A size is given up after 200 moves that bring no new low
in the number of conflicts."""

_MAX_CONFLICTS, _SIZE_PRECISION = 8, 50
"""A random hypercube with more than 8 conflicts for each point is far denser than any packing, and
is not searched. The bisection of the size stops within a fiftieth of it."""


class FatDesign(Checked):
    """The result of `fat_lhs`. It has not converged if it has fewer points than were asked for.

    Attributes:
        x: The points, `(n, d)`.
        separation: The smallest distance between two points, in units of the resolution. It is at
            least 1.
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
    """A Latin hypercube with no point inside another's zone of resolution. This is a host-side
    driver.

    Points that are too close swap strata with others until no two are. If that fails, the size is
    bisected, and the largest design found is returned with a warning. So a large `n` finds how many
    runs the resolution allows. Under a copula, the stratification applies to standard normal space.

    Args:
        inputs: The distribution of the points.
        n: The number of points wanted.
        resolution: The result of `uq.resolution`, or the smallest useful change of each input in
            its own units, as a list `(d,)` or a dict by name. An input whose resolution is infinite
            separates no points.
        norm: The shape of the zone: "max" for a box, or "euclidean" for an ellipsoid.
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
    steps = getattr(resolution, "steps", resolution)
    zones = np.asarray(as_points(steps, inputs.names, "resolution"))
    if not (zones >= 0).all():
        raise InvalidValueError(f"`resolution` must not be negative or NaN; got {zones}.")
    zones = zones.reshape(-1, len(inputs))
    # Of several outputs, the coarsest finite resolution counts.
    unresolved = np.isinf(zones).all(axis=0)
    zones = np.where(unresolved, np.inf, np.nan_to_num(zones, posinf=0).max(axis=0))
    low, centre, high = central_range(inputs)
    zones = np.where(high > low, np.maximum(zones, 1e-12 * (high - low)), np.inf)
    metric = "chebyshev" if checks.choice(norm, "norm", ("max", "euclidean")) == "max" else norm
    search = _Search(inputs, centre, zones, metric, host_generator(as_key(key)))

    best, failed, size = np.full((1, len(inputs)), 0.5), n + 1, n
    while failed - len(best) > max(1, len(best) // _SIZE_PRECISION) or size == n:
        p, apart = search.attempt(size)
        best, failed = (p, failed) if apart == size else (best, size)
        # The points without a conflict very likely fit, and twice as many very likely do not.
        size = min((len(best) + failed) // 2, max(2 * apart, len(best) + 1))
        if len(best) == n:
            break
    gaps = search.distances(z := search.scaled(best), z) + np.diag(np.full(len(best), np.inf))
    code = first_status((len(best) < n, Status.NO_ROOM))
    return FatDesign(code, jax.device_put(from_unit(inputs, best)), float(gaps.min()))._warned()


class _Search(NamedTuple):
    """A local search that lowers the number of conflicts, which are pairs of points inside each
    other's zones. Its moves keep the hypercube Latin."""

    inputs: Inputs
    centre: np.ndarray
    zones: np.ndarray
    metric: str
    rng: np.random.Generator

    def scaled(self, p: np.ndarray) -> np.ndarray:
        """The physical points of `p` in the unit cube, in units of the resolution."""
        return (np.asarray(from_unit(self.inputs, p)) - self.centre) / self.zones

    def distances(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        from scipy.spatial.distance import cdist

        return cdist(a, b, self.metric)

    def close(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """Whether each point of `a` conflicts with each point of `b`, with a margin for
        rounding."""
        return self.distances(a, b) < 1 + 1e-9

    def attempt(self, n: int) -> tuple[np.ndarray, int]:
        """Search for a hypercube of `n` points in the unit cube. Return it, and an estimate of how
        many of its points could stay without a conflict."""
        rng, d, trials = self.rng, len(self.zones), np.arange(_PROPOSALS)
        p = latin.fill_strata(np.zeros((0, d)), n, rng)
        z = self.scaled(p)
        conflicts = self.close(z, z) & ~np.eye(n, dtype=bool)
        counts = conflicts.sum(axis=1)
        if counts.mean() > _MAX_CONFLICTS:
            return p, int(n / counts.mean()) + 1
        record, waited = counts.sum(), 0
        while counts.any() and waited < _PATIENCE:
            i = int(rng.choice(np.flatnonzero(counts)))
            partners = (i + rng.integers(1, n, _PROPOSALS)) % n
            own, other = np.tile(p[i], (_PROPOSALS, 1)), p[partners]
            swapped = rng.random(own.shape) < 1 / d
            moved = np.vstack([np.where(swapped, other, own), np.where(swapped, own, other)])
            # Half of the coordinates also move within their strata.
            jittered = open_unit((np.floor(moved * n) + rng.uniform(0.01, 0.99, moved.shape)) / n)
            moved = np.where(rng.random(moved.shape) < 0.5, jittered, moved)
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

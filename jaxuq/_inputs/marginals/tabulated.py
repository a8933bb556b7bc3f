"""A distribution known by its density, stored as a monotone spline of its normal score.

The spline is Gregory and Delbourgo's (1982) rational quadratic, which inverts in closed form. So
every method costs one look-up, however costly the density was. A spline is a table `(3, knots)` of
the transformed variable t, the normal score z and the slope dz/dt.
"""

import itertools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuq._core.arrays import AnyArray, ArrayLike, namespace
from jaxuq._core.gradients import refuse_gradient
from jaxuq._inputs.marginals.base import compiled
from jaxuq._inputs.marginals.family import TransformedNormal
from jaxuq._numerics.special import LOG_SQRT_2PI, log_normal_pdf, normal_score

_KNOTS, _FIRST_KNOTS, _SLOPE_WEIGHT = 256, 16, 0.1
"""The spline starts from 16 even knots, and gets more where it is worst. One size for all tables
lets them share compiled code. An error in the slope, which gives the density, counts a tenth as
much as one in the score."""

_GRID_POINTS, _TOWARDS_BOUND = 2000, np.arange(1, 161) / 4
"""The density is integrated on a grid of at least this size. Towards a finite bound the grid is
extended by these steps in t, which shrink the distance to the bound by e⁴⁰, past rounding."""

_LEAST_RISE = 1e-11
"""This is added over the whole table, so that the score also rises across a gap in the density."""

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)
_LEAST_TAIL = 1e-16
"""Beyond this tail probability the spline is extrapolated linearly."""


def _piece(table: AnyArray, side: int, value: AnyArray) -> tuple[Any, ...]:
    """The piece of the spline in which row `side` of the table has this value. Return the value
    clipped to the table, the piece's first t and z, its width and height, and its two end
    slopes."""
    xp = namespace(table, value)
    inner = xp.clip(value, table[side, 0], table[side, -1])
    inner = xp.where((value >= table[side, 0]) & (value <= table[side, -1]), value, inner)
    i = xp.clip(xp.searchsorted(table[side], inner), 1, table.shape[1] - 1)
    (t, z, first), (end, top, last) = table[:, i - 1], table[:, i]
    return inner, t, z, end - t, top - z, first, last


def _forward(table: AnyArray, t: AnyArray) -> tuple[AnyArray, AnyArray]:
    """The spline's normal score z and slope dz/dt at t."""
    inner, start, z, width, height, first, last = _piece(table, 0, t)
    s, secant = (inner - start) / width, height / width
    both = s * (1 - s)
    below = secant + (first + last - 2 * secant) * both
    slope = secant**2 * (last * s**2 + 2 * secant * both + first * (1 - s) ** 2) / below**2
    return z + height * (secant * s**2 + first * both) / below + slope * (t - inner), slope


def _backward(table: AnyArray, z: AnyArray) -> AnyArray:
    """The t at which the spline has the normal score z."""
    inner, start, bottom, width, height, first, last = _piece(table, 1, z)
    xp, share, secant = namespace(table, z), (inner - bottom) / height, height / width
    b = first * (1 - share) - last * share
    root = xp.sqrt(b**2 + 4 * secant**2 * share * (1 - share))
    # Of two equal forms, the one in which nothing cancels.
    lead = 2 * secant * xp.where(b > 0, share, 1 - share)
    ratio = lead / (lead + xp.abs(b) + root)
    beyond = (z - inner) / xp.where(z < inner, first, last)
    return start + width * xp.where(b > 0, ratio, 1 - ratio) + beyond


class Tabulated(TransformedNormal):
    """A distribution stored as a spline of its normal score. Near a finite end of the support, the
    spline's variable is the logarithm of the distance to that end."""

    low: AnyArray
    high: AnyArray
    _table: AnyArray
    _ends: tuple[bool, bool] = eqx.field(static=True)

    @property
    def support(self) -> tuple[AnyArray, AnyArray]:
        """The lowest and highest possible values, `low` and `high`, which may be infinite."""
        return self.low, self.high

    def _tabulate(
        self, log_density: Callable[[np.ndarray], np.ndarray], grid: np.ndarray, low: Any, high: Any
    ) -> None:
        """Set the fields from an unnormalised log density. It must be smooth between the points of
        `grid`, and negligible beyond them unless a bound is near."""
        from scipy.special import ndtri

        self.low, self.high = np.asarray(low, float), np.asarray(high, float)
        self._ends = bool(np.isfinite(low)), bool(np.isfinite(high))
        line = self._line
        t = np.unique(line.forward(grid[(grid > low) & (grid < high)])[0])
        before = t[0] - _TOWARDS_BOUND[::-1] if self._ends[0] else []
        t = np.r_[before, t, t[-1] + _TOWARDS_BOUND if self._ends[1] else []]
        refined = np.linspace(0, 1, (len(t) - 1) * (1 + _GRID_POINTS // len(t)) + 1)
        t = np.unique(np.interp(refined, np.linspace(0, 1, len(t)), t))

        def density(t: np.ndarray) -> np.ndarray:
            return log_density(line.backward(t).ravel()).reshape(t.shape) + line.log_jacobian(t)

        half = np.diff(t)[:, None] / 2
        at_knots, inside = density(t), density(t[:-1, None] + half * (1 + _NODES))
        masses = (np.exp(inside - inside.max()) * half * _WEIGHTS).sum(axis=1)
        below, above = np.r_[0, masses.cumsum()], np.r_[masses[::-1].cumsum()[::-1], 0]
        tail = np.minimum(below, above) / masses.sum()
        z = np.where(below < above, 1, -1) * ndtri(tail.clip(1e-300))
        log_slopes = at_knots - inside.max() - np.log(masses.sum()) + z**2 / 2 + LOG_SQRT_2PI
        z += _LEAST_RISE * np.arange(len(z)) / len(z)
        table = np.array([t, z, np.exp(log_slopes) + _LEAST_RISE / np.ptp(t)])
        table = table[:, tail > _LEAST_TAIL]
        self._table = _thinned(table[:, np.r_[True, np.diff(table[1]) > 0]])

    @property
    def _line(self) -> "_SupportMap":
        return _SupportMap(self.low, self.high, self._ends)

    @compiled
    def to_normal(self, x: ArrayLike) -> Array:
        """The normal score, Φ⁻¹(F(x))."""
        outside = (x <= self.low) | (x >= self.high)
        t = self._line.forward(jnp.where(outside, self._interior(), x))[0]
        z = self._without_gradient(_forward(self._table, t)[0])
        return jnp.where(x <= self.low, -jnp.inf, jnp.where(x >= self.high, jnp.inf, z))

    @compiled
    def from_normal(self, u: ArrayLike) -> Array:
        """The value that has the normal score `u`, F⁻¹(Φ(u))."""
        x = self._values(jnp.where(jnp.isinf(u), 0.0, u))
        return self._with_ends(x, u == -jnp.inf, u == jnp.inf)

    def _values(self, u: AnyArray) -> AnyArray:
        """The values that have these finite normal scores, computed in NumPy if nothing is
        traced."""
        return self._without_gradient(self._line.backward(_backward(self._table, u)))

    def _without_gradient(self, value: AnyArray) -> AnyArray:
        """Return `value`, but refuse its derivative in this distribution's own fields."""
        message = "A tabulated distribution has no derivative in its arguments. Use a family."
        return refuse_gradient(value, self, message)

    def _interior(self) -> AnyArray:
        return self._line.backward(self._table[0, self._table.shape[1] // 2])

    def _log_density(self, x: Array) -> Array:
        on_end = (x == self.low) | (x == self.high)
        t, log_slope = self._line.forward(jnp.where(on_end, self._interior(), x))
        z, slope = _forward(self._table, self._without_gradient(t))
        return jnp.where(on_end, -jnp.inf, log_normal_pdf(z) + jnp.log(slope) + log_slope)

    def _invert(self, log_p: Array, log_q: Array) -> Array:
        return self._values(normal_score(log_p, log_q))

    def _discrete(self) -> tuple[AnyArray, AnyArray]:
        """Points and weights for expectations. There is a Gauss-Legendre rule on each piece of the
        spline, so that gaps in the density are integrated correctly."""
        xp, knots = namespace(self), self._table[1]
        half = xp.diff(knots)[:, None] / 2
        u = (knots[:-1, None] + half * (1 + _NODES)).ravel()
        weights = (half * _WEIGHTS).ravel() * xp.exp(-(u**2) / 2)
        return self._values(u), weights / weights.sum()

    def _mean_and_std(self) -> tuple[Array, Array]:
        x, weights = self._discrete()
        mean = weights @ x
        return mean, jnp.sqrt(weights @ (x - mean) ** 2)


class _SupportMap:
    """An increasing map between a support and the real line. `ends` says which of the two bounds
    are finite."""

    def __init__(self, low: AnyArray, high: AnyArray, ends: tuple[bool, bool]) -> None:
        self.low, self.high, self.ends = low, high, ends

    def forward(self, x: AnyArray) -> tuple[AnyArray, AnyArray]:
        """The transformed variable t of x, and log dt/dx."""
        xp = namespace(x, self.low, self.high)
        up = xp.log(x - self.low) if self.ends[0] else 0 * x
        down = xp.log(self.high - x) if self.ends[1] else 0 * x
        width = xp.log(self.high - self.low) if all(self.ends) else 0.0
        return up - down if any(self.ends) else x, width - up - down

    def backward(self, t: AnyArray) -> AnyArray:
        """The x of the transformed variable t."""
        xp = namespace(t, self.low, self.high)
        if all(self.ends):
            near = xp.exp(xp.where(t < 0, t, -t))
            gap = (self.high - self.low) * near / (1 + near)
            return xp.where(t < 0, self.low + gap, self.high - gap)
        if any(self.ends):
            return self.low + xp.exp(t) if self.ends[0] else self.high - xp.exp(-t)
        return t

    def log_jacobian(self, t: np.ndarray) -> np.ndarray:
        """The log Jacobian, log dx/dt, up to a constant."""
        if all(self.ends):
            return -np.logaddexp(0, t) - np.logaddexp(0, -t)
        return t * (self.ends[0] - self.ends[1])


def _thinned(table: np.ndarray) -> np.ndarray:
    """Keep `_KNOTS` of the table's columns, chosen greedily where the spline's error is largest."""
    chosen = np.linspace(0, table.shape[1] - 1, _FIRST_KNOTS).round().astype(int)
    while len(chosen) < _KNOTS:
        z, slope = _forward(table[:, chosen], table[0])
        shape = np.abs(slope - table[2]) / (table[2] + np.median(table[2]))
        errors = (np.abs(z - table[1]) + _SLOPE_WEIGHT * shape) / (1 + table[1] ** 2) + 1e-300
        errors[chosen] = 0
        worst = np.array([a + errors[a:b].argmax() for a, b in itertools.pairwise(chosen)])
        # Each round refines the worst quarter of the pieces.
        worst = worst[np.argsort(-errors[worst])][: min(len(chosen) // 4, _KNOTS - len(chosen))]
        if not errors[worst[0]]:
            break
        chosen = np.union1d(chosen, worst)
    return table[:, chosen]

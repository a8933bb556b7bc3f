"""A law known by its density, stored as a monotone spline of its normal score.

The spline is Gregory and Delbourgo's (1982) rational quadratic, which inverts in closed form. So
every method costs one look-up, however costly the density was.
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
from jaxuq._inputs.marginals.family import Family
from jaxuq._numerics.special import LOG_SQRT_2PI, log_ndtr, log_normal_pdf, normal_score

KNOTS = 256

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)
_LEAST_TAIL = 1e-16
"""Beyond this probability the spline goes on straight."""


def _piece(table: AnyArray, side: int, value: AnyArray) -> tuple[Any, ...]:
    """The piece of the table (t, z, dz/dt) in which row `side` has this value, clipped to it."""
    xp = namespace(table, value)
    inner = xp.clip(value, table[side, 0], table[side, -1])
    inner = xp.where((value >= table[side, 0]) & (value <= table[side, -1]), value, inner)
    i = xp.clip(xp.searchsorted(table[side], inner), 1, table.shape[1] - 1)
    (t, z, first), (end, top, last) = table[:, i - 1], table[:, i]
    return inner, t, z, end - t, top - z, first, last


def _forward(table: AnyArray, t: AnyArray) -> tuple[AnyArray, AnyArray]:
    """The score and its slope."""
    inner, start, z, width, height, first, last = _piece(table, 0, t)
    s, secant = (inner - start) / width, height / width
    both = s * (1 - s)
    below = secant + (first + last - 2 * secant) * both
    slope = secant**2 * (last * s**2 + 2 * secant * both + first * (1 - s) ** 2) / below**2
    return z + height * (secant * s**2 + first * both) / below + slope * (t - inner), slope


def _backward(table: AnyArray, z: AnyArray) -> AnyArray:
    inner, start, bottom, width, height, first, last = _piece(table, 1, z)
    xp, share, secant = namespace(table, z), (inner - bottom) / height, height / width
    b = first * (1 - share) - last * share
    root = xp.sqrt(b**2 + 4 * secant**2 * share * (1 - share))
    # Of two equal forms, the one in which nothing cancels.
    lead = 2 * secant * xp.where(b > 0, share, 1 - share)
    ratio = lead / (lead + xp.abs(b) + root)
    beyond = (z - inner) / xp.where(z < inner, first, last)
    return start + width * xp.where(b > 0, ratio, 1 - ratio) + beyond


class Tabulated(Family):
    """The spline acts on the logarithm of the distance to each finite end of the support."""

    low: AnyArray
    high: AnyArray
    _table: AnyArray
    _ends: tuple[bool, bool] = eqx.field(static=True)

    @property
    def support(self) -> tuple[AnyArray, AnyArray]:
        """`low` and `high`, which may be infinite."""
        return self.low, self.high

    def _tabulate(
        self, log_density: Callable[[np.ndarray], np.ndarray], grid: np.ndarray, low: Any, high: Any
    ) -> None:
        """Set the fields from a density, up to a factor, that is smooth between the points of
        `grid`, and negligible beyond them unless a bound is near."""
        from scipy.special import ndtri

        self.low, self.high = np.asarray(low, float), np.asarray(high, float)
        self._ends = bool(np.isfinite(low)), bool(np.isfinite(high))
        line = _Line(self.low, self.high, self._ends)
        t = np.unique(line.forward(grid[(grid > low) & (grid < high)])[0])
        outwards = np.arange(1, 161) / 4
        t = np.r_[
            (t[0] - outwards[::-1])[: 160 * self._ends[0]],
            t,
            (t[-1] + outwards)[: 160 * self._ends[1]],
        ]
        t = np.unique(
            np.interp(
                np.linspace(0, 1, (len(t) - 1) * (1 + 2000 // len(t)) + 1),
                np.linspace(0, 1, len(t)),
                t,
            )
        )

        def density(t: np.ndarray) -> np.ndarray:
            return log_density(line.backward(t).ravel()).reshape(t.shape) + line.log_stretch(t)

        half = np.diff(t)[:, None] / 2
        at_knots, inside = density(t), density(t[:-1, None] + half * (1 + _NODES))
        masses = (np.exp(inside - inside.max()) * half * _WEIGHTS).sum(axis=1)
        below, above = np.r_[0, masses.cumsum()], np.r_[masses[::-1].cumsum()[::-1], 0]
        tail = np.minimum(below, above) / masses.sum()
        z = np.where(below < above, 1, -1) * ndtri(tail.clip(1e-300))
        log_slopes = at_knots - inside.max() - np.log(masses.sum()) + z**2 / 2 + LOG_SQRT_2PI
        # Across a gap in the density the score must still rise.
        z += 1e-11 * np.arange(len(z)) / len(z)
        table = np.array([t, z, np.exp(log_slopes) + 1e-11 / np.ptp(t)])[:, tail > _LEAST_TAIL]
        self._table = _thinned(table[:, np.r_[True, np.diff(table[1]) > 0]])

    @property
    def _line(self) -> "_Line":
        return _Line(self.low, self.high, self._ends)

    @compiled
    def to_normal(self, x: ArrayLike) -> Array:
        """Φ⁻¹(F(x))."""
        outside = (x <= self.low) | (x >= self.high)
        t = self._line.forward(jnp.where(outside, self._interior(), x))[0]
        return self._with_signs(self._fixed(_forward(self._table, t)[0]), x)

    def _with_signs(self, z: Array, x: Array) -> Array:
        return jnp.where(x <= self.low, -jnp.inf, jnp.where(x >= self.high, jnp.inf, z))

    @compiled
    def from_normal(self, u: ArrayLike) -> Array:
        """F⁻¹(Φ(u))."""
        x = self._values(jnp.where(jnp.isinf(u), 0.0, u))
        return self._with_ends(x, u == -jnp.inf, u == jnp.inf)

    def _values(self, u: AnyArray) -> AnyArray:
        """`from_normal` of finite scores, in NumPy if all is known."""
        return self._fixed(self._line.backward(_backward(self._table, u)))

    def _fixed(self, value: AnyArray) -> AnyArray:
        message = "A tabulated law has no derivative in what it was built from. Use a family."
        return refuse_gradient(value, self, message)

    def _interior(self) -> AnyArray:
        return self._line.backward(self._table[0, self._table.shape[1] // 2])

    def _log_density(self, x: Array) -> Array:
        on_end = (x == self.low) | (x == self.high)
        t, log_slope = self._line.forward(jnp.where(on_end, self._interior(), x))
        z, slope = _forward(self._table, self._fixed(t))
        return jnp.where(on_end, -jnp.inf, log_normal_pdf(z) + jnp.log(slope) + log_slope)

    def _interior_tails(self, x: Array) -> tuple[Array, Array]:
        z = self.to_normal(x)
        return log_ndtr(z), log_ndtr(-z)

    def _invert(self, log_p: Array, log_q: Array) -> Array:
        return self._values(normal_score(log_p, log_q))

    def _discrete(self) -> tuple[AnyArray, AnyArray]:
        """Points and weights for expectations: Gauss's on each piece, so that gaps count right."""
        xp, knots = namespace(self), self._table[1]
        half = xp.diff(knots)[:, None] / 2
        u = (knots[:-1, None] + half * (1 + _NODES)).ravel()
        weights = (half * _WEIGHTS).ravel() * xp.exp(-(u**2) / 2)
        return self._values(u), weights / weights.sum()

    def _mean_and_std(self) -> tuple[Array, Array]:
        x, weights = self._discrete()
        mean = weights @ x
        return mean, jnp.sqrt(weights @ (x - mean) ** 2)


class _Line:
    """An increasing map between a support and the whole line."""

    def __init__(self, low: AnyArray, high: AnyArray, ends: tuple[bool, bool]) -> None:
        self.low, self.high, self.ends = low, high, ends

    def forward(self, x: AnyArray) -> tuple[AnyArray, AnyArray]:
        """t, and log dt/dx."""
        xp = namespace(x, self.low, self.high)
        up = xp.log(x - self.low) if self.ends[0] else 0 * x
        down = xp.log(self.high - x) if self.ends[1] else 0 * x
        width = xp.log(self.high - self.low) if all(self.ends) else 0.0
        return up - down if any(self.ends) else x, width - up - down

    def backward(self, t: AnyArray) -> AnyArray:
        xp = namespace(t, self.low, self.high)
        if all(self.ends):
            near = xp.exp(xp.where(t < 0, t, -t))
            gap = (self.high - self.low) * near / (1 + near)
            return xp.where(t < 0, self.low + gap, self.high - gap)
        if any(self.ends):
            return self.low + xp.exp(t) if self.ends[0] else self.high - xp.exp(-t)
        return t

    def log_stretch(self, t: np.ndarray) -> np.ndarray:
        """log dx/dt, up to a constant."""
        if all(self.ends):
            return -np.logaddexp(0, t) - np.logaddexp(0, -t)
        return t * (self.ends[0] - self.ends[1])


def _thinned(table: np.ndarray) -> np.ndarray:
    """`KNOTS` of the columns, each added where the spline is worst."""
    chosen = np.linspace(0, table.shape[1] - 1, 16).round().astype(int)
    while len(chosen) < KNOTS:
        z, slope = _forward(table[:, chosen], table[0])
        shape = np.abs(slope - table[2]) / (table[2] + np.median(table[2]))
        errors = (np.abs(z - table[1]) + 0.1 * shape) / (1 + table[1] ** 2) + 1e-300
        errors[chosen] = 0
        worst = np.array([a + errors[a:b].argmax() for a, b in itertools.pairwise(chosen)])
        worst = worst[np.argsort(-errors[worst])][: min(len(chosen) // 4, KNOTS - len(chosen))]
        if not errors[worst[0]]:
            break
        chosen = np.union1d(chosen, worst)
    return table[:, chosen]

"""The pure prediction: an aligned curve, read at the places that a warp gives."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuq._core.arrays import AnyArray, namespace
from jaxuq._core.blocks import block_size
from jaxuq._core.module import Module
from jaxuq._models.pure import PureModel
from jaxuq._surrogates.pce.polynomial import Polynomial


def piecewise(t: AnyArray, knots: AnyArray, images: AnyArray) -> AnyArray:
    """The broken line through `knots` and `images`, continued beyond both ends."""
    xp = namespace(t, knots, images)
    k = (t[:, None] >= knots[1:-1]).sum(axis=1)
    return images[k] + (t - knots[k]) * (xp.diff(images) / xp.diff(knots))[k]


def cubic(grid: AnyArray, values: AnyArray, at: AnyArray) -> AnyArray:
    """`values`, `(G, parts)`, by the cubic through four neighbours; held beyond the `grid`."""
    xp = namespace(grid, values, at)
    at = xp.clip(at, grid[0], grid[-1])
    first = xp.clip(xp.searchsorted(grid, at) - 2, 0, len(grid) - 4)
    nodes, total = [grid[first + i] for i in range(4)], 0.0
    for i, own in enumerate(nodes):
        a, b, c = ((at - other) / (own - other) for other in nodes[:i] + nodes[i + 1 :])
        total = total + (a * b * c)[:, None] * values[first + i]
    return total


class Warp(Module):
    """A broken line from a run's own axis to the aligned one, set by a few numbers.

    Without `targets` these are a and b of τ − origin = a (t − b). With them, they are the
    frequencies that go to the targets, and both ends are scaled as their nearest landmark is.
    """

    origin: AnyArray
    unit: AnyArray
    targets: AnyArray = None
    lead: AnyArray = None  # If given, the origin stays put, and the line is joined after this time.

    def knots(self, values: AnyArray) -> tuple[AnyArray, AnyArray]:
        """Those of one run, and their images."""
        xp, span = namespace(self, values), self.unit * np.array([0.0, 1.0])
        if self.lead is not None:
            first = xp.maximum(values[0] * (self.origin + self.lead - values[1]), 0.05 * self.lead)
            ends = self.lead + span, first + values[0] * span
            knots, images = (self.origin + xp.concatenate([0 * own[:1], own]) for own in ends)
            return knots, images
        if self.targets is None:
            return values[1] + span, self.origin + values[0] * span
        own = xp.sort(values) + 1e-9 * self.unit * np.arange(len(values))
        first, second = (xp.concatenate([0 * v[:1], v, 2 * v[-1:]]) for v in (own, self.targets))
        return first, second


class Channel(Module):
    """One output's curve.

    Attributes:
        warp: The kind of map.
        parameters: The expansion of its numbers, or where `logarithmic` of their logarithms.
        aligned: That of the curve at the `grid`, flat from `(G, parts)`.
        covered: The ends of the stretch of the grid that enough runs reach.
        coding: "real"; "log" for its logarithm; or "complex" for its two parts.
    """

    warp: Warp
    parameters: Polynomial
    logarithmic: AnyArray
    aligned: Polynomial
    grid: AnyArray
    covered: AnyArray
    coding: str = eqx.field(static=True)

    def places(self, axis: AnyArray, values: AnyArray) -> AnyArray:
        """Where `axis` falls on the grid, from one run's outputs of `parameters`."""
        xp = namespace(self, axis, values)
        values = xp.where(self.logarithmic, xp.exp(values * self.logarithmic), values)
        return piecewise(axis, *self.warp.knots(values))

    def curve(self, axis: AnyArray, values: AnyArray, aligned: AnyArray) -> AnyArray:
        """One run's curve, from its outputs of both expansions."""
        parts = cubic(self.grid, aligned.reshape(len(self.grid), -1), self.places(axis, values))
        if self.coding == "complex":
            return parts[:, 0] + 1j * parts[:, 1]
        return namespace(parts).exp(parts[:, 0]) if self.coding == "log" else parts[:, 0]


class WarpedCurves(PureModel):
    """The `channels`, of that `shape`, at the `axis`."""

    axis: AnyArray
    channels: tuple[Channel, ...]
    shape: tuple[int, ...] = eqx.field(static=True)

    @property
    def block_size(self) -> int:
        return block_size(len(self.axis) * len(self.channels), smallest=16)

    def _each(self, function: Any) -> Array:
        rows = jnp.stack([function(own) for own in jax.tree.map(jnp.asarray, self.channels)], -1)
        return rows.reshape(*rows.shape[:2], *self.shape)

    def rows(self, x: Array) -> Array:
        return self._each(
            lambda own: jax.vmap(lambda *both: own.curve(self.axis, *both))(
                own.parameters.rows(x), own.aligned.rows(x)
            )
        )

    def covered(self, x: Array) -> Array:
        """Whether each prediction lies where enough runs reach."""

        def inside(own: Channel) -> Array:
            places = jax.vmap(lambda v: own.places(self.axis, v))(own.parameters.rows(x))
            return (places >= own.covered[0]) & (places <= own.covered[1])

        return self._each(inside)

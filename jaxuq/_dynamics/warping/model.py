"""The pure prediction of a warped surrogate: an aligned curve, interpolated at warped positions."""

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
    """The piecewise linear map from `knots` to `images` at `t`, extrapolated beyond both ends."""
    xp = namespace(t, knots, images)
    k = (t[:, None] >= knots[1:-1]).sum(axis=1)
    return images[k] + (t - knots[k]) * (xp.diff(images) / xp.diff(knots))[k]


def cubic(grid: AnyArray, values: AnyArray, at: AnyArray) -> AnyArray:
    """Interpolate `values`, `(G, parts)`, by the Lagrange cubic through four neighbours. Beyond the
    `grid`, the end values are repeated."""
    xp = namespace(grid, values, at)
    at = xp.clip(at, grid[0], grid[-1])
    first = xp.clip(xp.searchsorted(grid, at) - 2, 0, len(grid) - 4)
    nodes, total = [grid[first + i] for i in range(4)], 0.0
    for i, node in enumerate(nodes):
        a, b, c = ((at - other) / (node - other) for other in nodes[:i] + nodes[i + 1 :])
        total = total + (a * b * c)[:, None] * values[first + i]
    return total


class Warp(Module):
    """A piecewise linear map from a run's own axis to the aligned axis, with a few parameters.

    Without `targets`, the parameters are a and b of τ − origin = a (t − b). With them, they are the
    frequencies that are mapped to the targets, and both ends scale as the nearest landmark does.

    Attributes:
        origin: The aligned time to which b is mapped.
        unit: The length of the axis.
        targets: The aligned frequencies of the landmarks, or None.
        lead: If given, the origin is mapped to itself, and the line is joined after this time.
    """

    origin: AnyArray
    unit: AnyArray
    targets: AnyArray = None
    lead: AnyArray = None

    def knots(self, values: AnyArray) -> tuple[AnyArray, AnyArray]:
        """The knots of the map and their images, for one run's parameters `values`."""
        xp, span = namespace(self, values), self.unit * np.array([0.0, 1.0])
        if self.lead is not None:
            first = xp.maximum(values[0] * (self.origin + self.lead - values[1]), 0.05 * self.lead)
            ends = self.lead + span, first + values[0] * span
            knots, images = (self.origin + xp.concatenate([0 * v[:1], v]) for v in ends)
            return knots, images
        if self.targets is None:
            return values[1] + span, self.origin + values[0] * span
        ordered = xp.sort(values) + 1e-9 * self.unit * np.arange(len(values))
        ends = ordered, self.targets
        knots, images = (xp.concatenate([0 * v[:1], v, 2 * v[-1:]]) for v in ends)
        return knots, images


class Channel(Module):
    """The surrogate of one output's curve.

    Attributes:
        warp: The form of the map to the aligned axis.
        parameters: The PCE of the warp's parameters.
        logarithmic: Which of these parameters are expanded as logarithms.
        aligned: The PCE of the aligned curve on the grid, flattened from `(G, parts)`.
        grid: The points of the aligned axis, `(G,)`.
        covered: The ends of the interval of the grid that enough runs cover.
        coding: "real" for the curve itself, "log" for its logarithm, or "complex" for its real and
            imaginary parts.
    """

    warp: Warp
    parameters: Polynomial
    logarithmic: AnyArray
    aligned: Polynomial
    grid: AnyArray
    covered: AnyArray
    coding: str = eqx.field(static=True)

    def positions(self, axis: AnyArray, values: AnyArray) -> AnyArray:
        """Map `axis` to the aligned axis, given one point's outputs of `parameters`."""
        xp = namespace(self, axis, values)
        values = xp.where(self.logarithmic, xp.exp(values * self.logarithmic), values)
        return piecewise(axis, *self.warp.knots(values))

    def curve(self, axis: AnyArray, values: AnyArray, aligned: AnyArray) -> AnyArray:
        """The curve on `axis`, given one point's outputs of `parameters` and of `aligned`."""
        parts = cubic(self.grid, aligned.reshape(len(self.grid), -1), self.positions(axis, values))
        if self.coding == "complex":
            return parts[:, 0] + 1j * parts[:, 1]
        return namespace(parts).exp(parts[:, 0]) if self.coding == "log" else parts[:, 0]


class WarpedCurves(PureModel):
    """The curves of all the `channels` on the `axis`, with the channels arranged in `shape`."""

    axis: AnyArray
    channels: tuple[Channel, ...]
    shape: tuple[int, ...] = eqx.field(static=True)

    @property
    def block_size(self) -> int:
        return block_size(len(self.axis) * len(self.channels), smallest=16)

    def _each(self, function: Any) -> Array:
        rows = jnp.stack(list(map(function, jax.tree.map(jnp.asarray, self.channels))), -1)
        return rows.reshape(*rows.shape[:2], *self.shape)

    def rows(self, x: Array) -> Array:
        def curves(channel: Channel) -> Array:
            outputs = channel.parameters.rows(x), channel.aligned.rows(x)
            return jax.vmap(channel.curve, (None, 0, 0))(self.axis, *outputs)

        return self._each(curves)

    def covered(self, x: Array) -> Array:
        """Whether each prediction, `(n, T, ...)`, lies where enough training curves cover the
        axis."""

        def inside(channel: Channel) -> Array:
            parameters = channel.parameters.rows(x)
            positions = jax.vmap(channel.positions, (None, 0))(self.axis, parameters)
            return (positions >= channel.covered[0]) & (positions <= channel.covered[1])

        return self._each(inside)

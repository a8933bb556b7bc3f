"""The names and bounds of the design variables."""

from collections.abc import Mapping
from typing import Any, Self

import equinox as eqx
import numpy as np

from jaxuq._core import checks
from jaxuq._core.arrays import (
    AnyArray,
    ArrayLike,
    as_floats,
    as_points,
    column_labels,
    default_names,
)
from jaxuq._core.errors import InvalidValueError, listing
from jaxuq._core.module import Module
from jaxuq._inputs import latin

_BOUND_LABELS = ("low", "high"), ("lower", "upper"), ("min", "max")

_ROUNDING = 1e-6
"""A design may lie outside the box by this fraction of its width, as after rounding in a file."""


def _from_frame(frame: Any) -> Any:
    """The bounds in a data frame. It has a column for each variable, unless its columns are
    unnamed or are labelled as the lower and the upper bound."""
    labels = column_labels(frame)
    if labels and tuple(str(label).lower() for label in labels) not in _BOUND_LABELS:
        return {label: frame[label] for label in labels}
    rows = dict(zip(frame.index, frame.to_numpy(), strict=True))
    return rows if column_labels(rows) else frame.to_numpy()


class Box(Module):
    """The design space: the names of the n design variables, and their bounds, each `(n,)`.

    Searches work on points `z` of the unit box, so that the units of the design do not matter.
    """

    names: tuple[str, ...] = eqx.field(static=True)
    low: AnyArray
    high: AnyArray

    @classmethod
    def read(cls, bounds: Any) -> Self:
        """Check the user's `bounds`: an array `(n, 2)`, a frame, or a dict of (low, high)."""
        checks.require_concrete("`bounds`", bounds)
        if hasattr(bounds, "columns"):
            bounds = _from_frame(bounds)
        named = isinstance(bounds, Mapping)
        ends = np.array(as_floats(list(bounds.values()) if named else bounds, "bounds"))
        if ends.ndim != 2 or ends.shape[1] != 2 or not len(ends):
            raise InvalidValueError(
                "`bounds` must have one (low, high) for each design variable, in a list or a dict "
                f"by name; got shape {ends.shape}."
            )
        names = tuple(map(str, bounds)) if named else default_names(len(ends), "d")
        for name, (low, high) in zip(names, ends, strict=True):
            if not -np.inf < low < high < np.inf:
                raise InvalidValueError(
                    f"The `bounds` of {name!r} must be finite and rising; got ({low}, {high})."
                )
        return cls(names, *ends.T)

    def __len__(self) -> int:
        return len(self.names)

    @property
    def width(self) -> AnyArray:
        """The distance between the bounds of each variable, `(n,)`."""
        return self.high - self.low

    def from_unit(self, z: np.ndarray) -> np.ndarray:
        """The designs at these points of the unit box."""
        return np.clip(self.low + z * self.width, self.low, self.high)

    def to_unit(self, design: AnyArray) -> AnyArray:
        """The points of the unit box at which these designs lie."""
        return (design - self.low) / self.width

    def read_designs(self, designs: ArrayLike, name: str) -> np.ndarray:
        """The user's argument `name` as designs `(count, n)`, which must lie inside the box."""
        checks.require_concrete(f"`{name}`", designs)
        rows = np.array(as_points(designs, self.names, name)).reshape(-1, len(self))
        outside = ~(np.abs(self.to_unit(rows) - 0.5) <= 0.5 + _ROUNDING)
        if outside.any():
            names = listing(np.array(self.names)[outside.any(axis=0)])
            raise InvalidValueError(f"`{name}` lies outside `bounds` in {names}.")
        return np.clip(rows, self.low, self.high)

    def latin_hypercube(self, count: int, rng: np.random.Generator, old: Any = None) -> np.ndarray:
        """A maximin Latin hypercube of `count` points of the unit box, also far from `old`."""
        return latin.maximin(count, len(self), rng, old)

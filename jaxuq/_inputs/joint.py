"""The interface of a joint distribution, and the transforms that other packages use.

The transforms here take and return points as columns, `(d, n)`, so that each input is contiguous in
memory. They are pure, check nothing and do not split the points into blocks, which suits kernels.
"""

from typing import Protocol

import jax
import numpy as np
from jax import Array

from jaxuq._core.arrays import AnyArray, ArrayLike, is_traced
from jaxuq._core.module import replace
from jaxuq._inputs.copulas.base import Copula
from jaxuq._inputs.marginals.base import Marginal
from jaxuq._inputs.marginals.groups import map_marginals
from jaxuq._numerics.elementary import ndtri


class Joint(Protocol):
    """A joint distribution, such as `Inputs`: named marginals and an optional copula."""

    names: tuple[str, ...]
    marginals: tuple[Marginal, ...]
    copula: Copula | None

    @property
    def random_indices(self) -> list[int]:
        """The positions of the inputs that are not constants."""

    def to_normal(self, x: ArrayLike) -> Array:
        """The points `(n, d)` of standard normal space that belong to physical points."""

    def from_normal(self, u: ArrayLike) -> Array:
        """The physical points `(n, d)` of points of standard normal space."""


def columns_to_normal(joint: Joint, x: AnyArray) -> Array:
    """The Rosenblatt transform of physical points, to independent standard normal variables."""
    z = map_marginals(lambda marginal, row: marginal.to_normal(row), joint.marginals, x)
    return z if joint.copula is None else joint.copula._decorrelate(z)


def columns_from_normal(joint: Joint, u: AnyArray) -> Array:
    """The inverse Rosenblatt transform, from independent standard normal variables."""
    z = u if joint.copula is None else joint.copula._correlate(u)
    return map_marginals(lambda marginal, row: marginal.from_normal(row), joint.marginals, z)


def columns_from_unit(joint: Joint, p: AnyArray) -> Array:
    """The physical points of independent variables that are uniform on (0, 1)."""
    if joint.copula is not None:
        return columns_from_normal(joint, ndtri(p))
    return map_marginals(_unit_quantile, joint.marginals, p)


def _unit_quantile(marginal: Marginal, p: Array) -> Array:
    has_its_own = type(marginal).quantile is not Marginal.quantile
    return marginal.quantile(p) if has_its_own else marginal._interior_quantile(p)


def dependence_mask(joint: Joint) -> np.ndarray:
    """Whether each input depends on another, `(d,)`. The copula's parameters must be known."""
    return np.zeros(len(joint.names), bool) if joint.copula is None else joint.copula._dependent()


def same_distribution(first: Joint, second: Joint) -> bool:
    """Whether the names, the marginals and the copulas are known to be equal."""
    a, b = (jax.tree.flatten((j.names, j.marginals, j.copula)) for j in (first, second))
    same = not is_traced(first, second) and a[1] == b[1]  # type: ignore[operator]
    return same and all(map(np.array_equal, a[0], b[0]))


def central_range(joint: Joint) -> np.ndarray:
    """Each input at the normal scores −1, 0 and 1, `(3, d)`. The parameters must be known."""
    scores = np.outer([-1.0, 0.0, 1.0], np.ones(len(joint.names)))
    return np.asarray(replace(joint, copula=None).from_normal(scores))  # type: ignore[type-var]

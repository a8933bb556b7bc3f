"""The points of a mesh, and their quadrature weights: the length, area or volume around each."""

import math

import numpy as np

from jaxuq._core.arrays import ArrayLike, as_floats
from jaxuq._core.errors import InvalidValueError

_ROUNDING, _THIN = 1e-7, 1e-3
"""A coordinate that varies by less than the first, relative to its size, is constant to the
precision of float32. A mesh that is thinner than the second in some direction is a line or a
surface."""

_FLAT = 0.05
"""A tetrahedron is flat if its edges span less than this fraction of the box with the same edge
lengths. If most are, the cells are really quadrilaterals."""


def read_points(points: ArrayLike) -> np.ndarray:
    """Check the points of a mesh, and return them as `(m, dimension)`."""
    values = np.array(as_floats(points, "points"))
    values = values[:, None] if values.ndim == 1 else values
    if values.ndim != 2 or len(values) < max(2, values.shape[1]) or not np.isfinite(values).all():
        raise InvalidValueError(
            "`points` must be finite, with one row for each of two or more; got shape "
            f"{values.shape}."
        )
    return values


def _simplices(points: np.ndarray) -> np.ndarray | None:
    """The corners of the simplices that fill the points' convex hull, by Delaunay triangulation. It
    is None unless the points span one, two or three dimensions."""
    from scipy.spatial import Delaunay, QhullError

    varying = points[:, np.ptp(points, axis=0) > _ROUNDING * np.abs(points).max(axis=0)]
    scaled = (varying - varying.mean(axis=0)) / np.ptp(varying, axis=0)
    _, sizes, axes = np.linalg.svd(scaled, full_matrices=False)
    own = scaled @ axes[sizes > _THIN * sizes.max(initial=0)].T
    if own.shape[1] == 1:
        return np.lib.stride_tricks.sliding_window_view(np.argsort(own[:, 0]), 2)
    try:
        return Delaunay(own).simplices if own.shape[1] in (2, 3) else None
    except QhullError:
        return None


def read_weights(points: np.ndarray, weights: ArrayLike, cells: ArrayLike) -> np.ndarray:
    """The quadrature weights `(m,)`: those given, or else each cell's size shared equally among its
    corners."""
    m = len(points)
    if weights is not None:
        values = np.array(as_floats(weights, "weights"))
        if cells is not None:
            raise InvalidValueError("Give `weights` or `cells`, not both.")
        if values.shape != (m,) or not (values.min() >= 0 and 0 < values.sum() < np.inf):
            raise InvalidValueError(
                f"`weights` must be {m} numbers, none negative; got shape {values.shape}."
            )
        return values
    if (corners := _simplices(points) if cells is None else np.asarray(cells)) is None:
        return np.full(m, 1 / m)
    if (
        corners.dtype.kind not in "iu"
        or corners.ndim != 2
        or not 2 <= corners.shape[1] <= points.shape[1] + 1
        or not 0 <= corners.min() <= corners.max() < m
    ):
        raise InvalidValueError(
            f"`cells` must list the corners of lines, triangles or tetrahedra, from 0 to {m - 1}. "
            "Split other cells, or give each point's `weights`."
        )
    edges = points[corners[:, 1:]] - points[corners[:, :1]]
    factors = np.asarray(np.linalg.qr(edges.mT, mode="r"))
    volumes = np.abs(np.diagonal(factors, 0, 1, 2).prod(axis=1))
    sizes = volumes / math.factorial(corners.shape[1])
    flat = volumes < _FLAT * np.linalg.norm(edges, axis=2).prod(axis=1)
    if cells is not None and (not sizes.any() or (corners.shape[1] == 4 and flat.mean() > 0.5)):
        raise InvalidValueError("The `cells` are flat. Split quadrilaterals into triangles.")
    return np.bincount(corners.ravel(), np.repeat(sizes, corners.shape[1]), m)


def coarsened(points: np.ndarray, weights: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Select up to `count` points by farthest-point sampling. Return their indices, and for each
    the total weight of the points that are nearest to it."""
    columns, chosen = np.ascontiguousarray(points.T), [0]
    gaps, owners = np.full(len(points), np.inf), np.zeros(len(points), int)
    while True:
        own = ((columns - columns[:, chosen[-1:]]) ** 2).sum(axis=0)
        owners[own < gaps], gaps = len(chosen) - 1, np.minimum(gaps, own)
        if len(chosen) == count or not gaps.any():
            return np.array(chosen), np.bincount(owners, weights, len(chosen))
        chosen.append(int(gaps.argmax()))

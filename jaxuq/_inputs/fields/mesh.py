"""The points of a mesh, and the length, area or volume that each stands for."""

import math

import numpy as np

from jaxuq._core.arrays import ArrayLike, as_floats
from jaxuq._core.errors import InvalidValueError


def read_points(points: ArrayLike) -> np.ndarray:
    """`(m, dimension)`."""
    values = np.array(as_floats(points, "points"))
    values = values[:, None] if values.ndim == 1 else values
    if values.ndim != 2 or len(values) < max(2, values.shape[1]) or not np.isfinite(values).all():
        raise InvalidValueError(
            "`points` must be finite, with one row for each of two or more; got shape "
            f"{values.shape}."
        )
    return values


def _simplices(points: np.ndarray) -> np.ndarray | None:
    """Those that fill the convex hull, if the points span one in up to three dimensions."""
    from scipy.spatial import Delaunay, QhullError

    varying = points[:, np.ptp(points, axis=0) > 1e-7 * np.abs(points).max(axis=0)]
    scaled = (varying - varying.mean(axis=0)) / np.ptp(varying, axis=0)
    _, sizes, axes = np.linalg.svd(scaled, full_matrices=False)
    own = scaled @ axes[sizes > 1e-3 * sizes.max(initial=0)].T
    if own.shape[1] == 1:
        return np.lib.stride_tricks.sliding_window_view(np.argsort(own[:, 0]), 2)
    try:
        return Delaunay(own).simplices if own.shape[1] in (2, 3) else None
    except QhullError:
        return None


def read_weights(points: np.ndarray, weights: ArrayLike, cells: ArrayLike) -> np.ndarray:
    """`(m,)`: those given, or each cell's size shared among its corners."""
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
    volumes = np.abs(
        np.diagonal(np.asarray(np.linalg.qr(edges.mT, mode="r")), 0, 1, 2).prod(axis=1)
    )
    sizes, boxes = (
        volumes / math.factorial(corners.shape[1]),
        np.linalg.norm(edges, axis=2).prod(axis=1),
    )
    if cells is not None and (
        not sizes.any() or (corners.shape[1] == 4 and np.mean(volumes < 0.05 * boxes) > 0.5)
    ):
        raise InvalidValueError("The `cells` are flat. Split quadrilaterals into triangles.")
    return np.bincount(corners.ravel(), np.repeat(sizes, corners.shape[1]), m)


def coarsened(points: np.ndarray, weights: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The indices of up to `count` points, each the farthest from those before; and the weights
    that are nearest to each."""
    columns, chosen = np.ascontiguousarray(points.T), [0]
    gaps, owners = np.full(len(points), np.inf), np.zeros(len(points), int)
    while True:
        own = ((columns - columns[:, chosen[-1:]]) ** 2).sum(axis=0)
        owners[own < gaps], gaps = len(chosen) - 1, np.minimum(gaps, own)
        if len(chosen) == count or not gaps.any():
            return np.array(chosen), np.bincount(owners, weights, len(chosen))
        chosen.append(int(gaps.argmax()))

"""Derivatives of a black box by central differences, in one batch of runs."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxuq._core.arrays import AnyArray

GRADIENT_STEP = 1e-4
HESSIAN_STEP = 1e-2
"""The smallest steps of first and second differences, in standard deviations. They exceed the
optimum for exact arithmetic, since solvers print few digits."""


def central_steps(resolution: AnyArray, order: int) -> np.ndarray:
    """The steps of central differences, r^(1/(order + 2)) for a resolution r, in standard
    deviations. They balance the error from noise against the truncation error."""
    least = GRADIENT_STEP if order == 1 else HESSIAN_STEP
    return np.clip(np.asarray(resolution) ** (1 / (order + 2)), least, 1.0)


class Derivatives(NamedTuple):
    """The value `(*out,)`, gradient `(*out, k)` and Hessian `(*out, k, k)`, and their cost."""

    value: AnyArray
    gradient: AnyArray
    hessian: AnyArray  # None for the first order.
    n_evaluations: int
    n_gradients: int


def differentiate(
    values: Callable[[np.ndarray], np.ndarray],
    gradients: Callable[[np.ndarray, tuple[int, ...]], np.ndarray] | None,
    k: int,
    order: int,
    resolution: AnyArray,
) -> Derivatives:
    """Derivatives at the origin of `k` standardised variables, whose resolutions are `resolution`.

    `values` maps points `(n, k)` to `(n, *out)`. `gradients`, if there is one, maps points and the
    output's shape to `(n, *out, k)`.
    """
    h = central_steps(resolution, order) * np.ones(k)
    origin, axes = np.zeros((1, k)), h * np.eye(k)
    if gradients is not None:
        value = values(origin)[0]
        jacobians = gradients(origin if order == 1 else np.r_[origin, axes, -axes], value.shape)
        hessian = None
        if order == 2:
            hessian = np.moveaxis(jacobians[1 : k + 1] - jacobians[k + 1 :], 0, -1) / (2 * h)
            hessian = (hessian + hessian.mT) / 2
        return Derivatives(value, jacobians[0], hessian, 1, len(jacobians))

    i, j = np.triu_indices(k if order == 2 else 0, 1)
    points = np.r_[origin, axes, -axes, axes[i] + axes[j], -axes[i] - axes[j]]
    y = np.moveaxis(values(points), 0, -1)
    value, up, down, both_up, both_down = np.split(y, np.cumsum([1, k, k, len(i)]), axis=-1)
    hessian = None
    if order == 2:
        along = up + down - 2 * value
        hessian = along[..., None] * np.eye(k)
        across = (both_up + both_down - 2 * value - along[..., i] - along[..., j]) / 2
        hessian[..., i, j] = hessian[..., j, i] = across
        hessian /= np.outer(h, h)
    return Derivatives(value[..., 0], (up - down) / (2 * h), hessian, len(points), 0)

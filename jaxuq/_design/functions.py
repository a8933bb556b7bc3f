"""Functions of the design alone, on the unit box, with their Jacobians."""

import math
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxuq._core import checks
from jaxuq._core.blocks import map_points
from jaxuq._core.errors import InvalidTypeError, JaxUQError
from jaxuq._design.box import Box
from jaxuq._models.blackbox import BlackBox
from jaxuq._models.pure import PureModel, model_point, model_rows
from jaxuq._models.traced import output_shape, trace_model

_STEP = 1e-5


@jax.jit
def _jacobian(model: PureModel, design: Array) -> Array:
    tall = math.prod(output_shape(model, len(design))) > len(design)
    return model.jacobian_of(lambda d: model.point(d).ravel(), tall=tall)(design)


class DesignFunction:
    """A JAX function or a black box of the design; None stands for one with no outputs."""

    def __init__(self, function: Any, box: Box, name: str) -> None:
        self.box, self.n_evaluations, self.n_gradients = box, 0, 0
        self.model: Any = function
        if function is None or isinstance(function, BlackBox):
            return
        if not callable(function):
            raise InvalidTypeError(
                f"`{name}` must be one function of the design, which may return several values; "
                f"got a {type(function).__name__}."
            )
        try:
            self.model = trace_model(function, box.names, logical=False)
        except JaxUQError as error:
            error.add_note(f"This is about `{name}`, whose one argument is the design.")
            raise
        checks.require_concrete(f"A search over `{name}`", self.model)

    def values(self, z: np.ndarray) -> np.ndarray:
        """`(q,)`."""
        if not isinstance(self.model, PureModel):
            return self.batch(z[None])[0]
        self.n_evaluations += 1
        return np.asarray(model_point(self.model, self.box.from_unit(z)), float).ravel()

    def batch(self, z: np.ndarray) -> np.ndarray:
        """`(count, q)`, in one call."""
        if self.model is None:
            return np.zeros((len(z), 0))
        self.n_evaluations += len(z)
        designs = self.box.from_unit(z)
        if isinstance(self.model, BlackBox):
            y = self.model(designs)
            self.shape = y.shape[1:]
            return y.reshape(len(z), -1)
        rows = map_points(model_rows, self.model, designs, self.model.block_size, ours=False)
        return np.asarray(rows, float).reshape(len(z), -1)

    def jacobian(self, z: np.ndarray, values: np.ndarray) -> np.ndarray:
        """`(q, n)`, where the function has these `values`."""
        if self.model is None:
            return np.zeros((0, len(z)))
        design = self.box.from_unit(z)
        if isinstance(self.model, BlackBox) and self.model.gradient is None:
            steps = np.where(z > 0.5, -_STEP, _STEP)
            return (self.batch(z + np.diag(steps)) - values).T / steps
        self.n_gradients += 1
        if isinstance(self.model, BlackBox):
            slopes = self.model._jacobian([], design, self.shape)
        else:
            slopes = np.asarray(_jacobian(self.model, design), float)
        return slopes.reshape(len(values), len(z)) * self.box.width

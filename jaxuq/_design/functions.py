"""Functions of the design alone, such as the cost, on the unit box and with their Jacobians."""

import math
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxuq._core import checks
from jaxuq._core.errors import InvalidTypeError, JaxUQError
from jaxuq._design.box import Box
from jaxuq._models.blackbox import with_protocol
from jaxuq._models.pure import PureModel, model_point
from jaxuq._models.traced import is_traceable, output_shape, trace_model

_STEP = 1e-5
"""The step of a finite difference, as a fraction of the box. It is taken towards the centre, so
that a black box is never run outside its bounds."""


@jax.jit
def _jacobian(model: PureModel, design: Array) -> Array:
    tall = math.prod(output_shape(model, len(design))) > len(design)
    return model.jacobian_of(lambda d: model.point(d).ravel(), tall=tall)(design)


class DesignFunction:
    """A JAX function or a black box of the design with q outputs, which counts its calls.

    An optimiser asks for one point at a time, so a JAX function has kernels for single points,
    which have less overhead than a batch.

    Attributes:
        model: The user's argument `name` as a `Model`. None stands for a function without outputs.
    """

    def __init__(self, function: Any, box: Box, name: str) -> None:
        self.box, self.n_evaluations, self.n_gradients = box, 0, 0
        self.model: Any = with_protocol(function)
        self.traceable = is_traceable(function)
        if function is None or not self.traceable:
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
        """The outputs `(q,)` at one point of the unit box."""
        if self.model is None or not self.traceable:
            return self.batch(z[None])[0]
        self.n_evaluations += 1
        return np.asarray(model_point(self.model, self.box.from_unit(z)), float).ravel()

    def batch(self, z: np.ndarray) -> np.ndarray:
        """The outputs `(count, q)` at several points of the unit box, from one call."""
        if self.model is None:
            return np.zeros((len(z), 0))
        self.n_evaluations += len(z)
        y = np.asarray(self.model.values(self.box.from_unit(z)), float)
        self._shape = y.shape[1:]
        return y.reshape(len(z), -1)

    def jacobian(self, z: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The Jacobian `(q, n)` in the unit box at `z`, where the function has these `values`."""
        if self.model is None:
            return np.zeros((0, len(z)))
        if not self.model.has_gradient:
            steps = np.where(z > 0.5, -_STEP, _STEP)
            return (self.batch(z + np.diag(steps)) - values).T / steps
        self.n_gradients += 1
        design = self.box.from_unit(z)
        if self.traceable:
            slopes = _jacobian(self.model, design)
        else:  # A black box checks its gradient against the shape of its output.
            slopes = self.model.jacobian(design[None], values.reshape(1, *self._shape))
        return np.asarray(slopes, float).reshape(len(values), len(z)) * self.box.width

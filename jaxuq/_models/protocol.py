"""The one interface through which algorithms run a model, whatever its kind."""

import abc
from typing import ClassVar, Self

import numpy as np

from jaxuq._core.arrays import AnyArray, ArrayLike, namespace
from jaxuq._core.module import Module

RELATIVE_STEP = 1e-6
"""The default step of a forward difference, relative to the input's value. It exceeds the square
root of the machine precision, since solvers lose digits."""


class Model(Module):
    """A model as a method receives it: its values, its Jacobian, their cost, and its traceability.

    The verbs turn JAX functions and surrogates into a `Model`. A `BlackBox`, a `Command` and a
    `UMBridge` already are one. A method written against this interface works with all of them.

    Attributes:
        traceable: Whether JAX can trace the model. If so, `values` and `jacobian` are pure and work
            under `jit`, `vmap` and `grad`. If not, they need known points, and each run is costly.

    Examples:
        >>> model = uq.BlackBox(lambda x: x[0] * x[1])
        >>> x = np.array([[2.0, 3.0]])
        >>> print(model.values(x), model.jacobian(x).round(3), model.jacobian_cost(2))
        [6.] [[3. 2.]] (2, 0)
    """

    traceable: ClassVar[bool]

    @abc.abstractmethod
    def values(self, x: AnyArray) -> AnyArray:
        """The outputs `(n, *out)` at the points `(n, d)`, computed as one batch."""

    @property
    def has_gradient(self) -> bool:
        """Whether the model gives its own derivatives, so that no finite differences are needed."""
        return True

    def jacobian(self, x: AnyArray, y: AnyArray = None, *, steps: ArrayLike = None) -> AnyArray:
        """The derivatives dy/dx, `(n, *out, d)`, at the points `(n, d)`.

        Args:
            x: The points.
            y: The outputs at these points, if they are known. This saves a black box their runs.
            steps: For a model without a gradient, the signed steps of its forward differences,
                `(d,)` or `(n, d)`. By default they are the model's resolution, and at least a
                millionth of each input's value.
        """
        if self.has_gradient:
            return self._own_jacobian(x, y)
        xp, (n, d) = namespace(x), x.shape
        if steps is None:
            least = RELATIVE_STEP * xp.where(x == 0, 1.0, xp.abs(x))
            steps = xp.maximum(least, self._relative_resolution(np.ones(d)))
        steps = xp.broadcast_to(xp.asarray(steps), (n, d))
        y = self.values(x) if y is None else y
        moved = self.values((x[:, None] + steps[..., None] * np.eye(d)).reshape(-1, d))
        slopes = ((moved.reshape(n, d, *y.shape[1:]) - y[:, None]).T / steps.T).T
        return xp.moveaxis(slopes, 1, -1)

    def jacobian_cost(self, d: int) -> tuple[int, int]:
        """The evaluations and the gradients that one Jacobian in `d` inputs adds to its value."""
        return (0, 1) if self.has_gradient else (d, 0)

    # The rest is for jaxuq's own algorithms.

    @abc.abstractmethod
    def _own_jacobian(self, x: AnyArray, y: AnyArray) -> AnyArray:
        """`jacobian`, for a model that has a gradient."""

    @property
    def _is_noisy(self) -> bool:
        """Whether the model has a stated resolution, below which its changes are noise."""
        return False

    def _relative_resolution(self, spread: ArrayLike) -> np.ndarray:
        """The resolution in units of each input's `spread`; 0 for a constant or without one."""
        return np.zeros(len(spread))

    def _allowing_failures(self) -> Self:
        """The same model, giving NaN for a failed run instead of raising an error."""
        return self

    def _statistic_values(self, x: AnyArray, refusal: str) -> AnyArray:
        """`values`, for a statistic. Differentiating them raises an error with the text `refusal`
        if no derivative can reach them, as for an indicator function."""
        return self.values(x)

    def _pair_values(self, designs: np.ndarray, x: np.ndarray) -> np.ndarray:
        """The outputs of a model of `(design, x)`, with one row of `designs` for each point."""
        raise TypeError(f"A {type(self).__name__} takes no design.")

"""The one interface through which algorithms run a model, whatever its kind."""

import abc
from typing import Any, ClassVar, Self

import numpy as np

from jaxuq._core.arrays import AnyArray, ArrayLike, as_floats, namespace
from jaxuq._core.errors import InvalidTypeError, InvalidValueError
from jaxuq._core.module import Module, is_ours

RELATIVE_STEP = 1e-6
"""The default step of a forward difference, relative to the input's value. It exceeds the square
root of the machine precision, since solvers lose digits."""


class Model(Module):
    """A model as a method receives it: its values, its Jacobian, their cost, and its traceability.

    The verbs turn JAX functions and surrogates into a `Model`. A `BlackBox`, a `Command` and a
    `UMBridge` already are one. A method written against this interface works with all of them, and
    may pass the model on to another verb.

    `Model` itself cannot be subclassed. Write a JAX function, or give a function to `BlackBox`.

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

    def __init_subclass__(cls, **kwargs: Any) -> None:
        if Model in cls.__bases__ and not is_ours(cls):
            raise InvalidTypeError(
                "`uq.Model` describes the models that methods receive, and cannot be subclassed. "
                "Write a function of one point with `jax.numpy`, or wrap any other function as "
                "`uq.BlackBox(function, gradient=...)`."
            )
        super().__init_subclass__(**kwargs)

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
                millionth of each input's largest magnitude among the points. That is too small
                for an input that is near 0 at all of them, so give a share of `inputs.std` then.
        """
        x, y = as_batch(as_floats(x, "x")), None if y is None else as_floats(y, "y")
        if y is not None and y.shape[:1] != x.shape[:1]:
            raise InvalidValueError(f"`y` must have one row for each point; got shape {y.shape}.")
        if self.has_gradient:
            return self._own_jacobian(x, y)
        xp, (n, d) = namespace(x), x.shape
        x = xp.asarray(x)
        if steps is None:
            size = xp.abs(x).max(axis=0)
            least = RELATIVE_STEP * xp.where(size == 0, 1.0, size)
            steps = xp.maximum(least, self._relative_resolution(np.ones(d)))
        steps = xp.broadcast_to(xp.asarray(steps), (n, d))
        y = self.values(x) if y is None else y
        moved = self.values((x[:, None] + steps[..., None] * np.eye(d)).reshape(-1, d))
        slopes = ((moved.reshape(n, d, *y.shape[1:]) - y[:, None]).T / steps.T).T
        return namespace(slopes).moveaxis(slopes, 1, -1)

    def jacobian_cost(self, d: int) -> tuple[int, int]:
        """The evaluations and the gradients that one Jacobian in `d` inputs adds to its value."""
        return (0, 1) if self.has_gradient else (d, 0)

    # The rest is for jaxuq's own algorithms.

    @abc.abstractmethod
    def _own_jacobian(self, x: AnyArray, y: AnyArray) -> AnyArray:
        """The result of `jacobian` for a model that has a gradient. `y` may be None."""

    @property
    def _wrapped(self) -> Any:
        """The object that may know the names of the inputs and of the design variables."""
        return self

    @property
    def _is_noisy(self) -> bool:
        """Whether the model has a stated resolution, below which its changes are noise."""
        return False

    def _relative_resolution(self, spread: ArrayLike) -> np.ndarray:
        """The resolution `(d,)` in units of each input's `spread`. It is 0 for a constant input,
        and for a model without a stated resolution."""
        return np.zeros(len(spread))

    def _allowing_failures(self) -> Self:
        """A copy of the model that gives NaN for a failed run instead of raising an error."""
        return self

    def _statistic_values(self, x: AnyArray, refusal: str) -> AnyArray:
        """The outputs at `x`, to be averaged into a statistic. Differentiating them raises an error
        with the text `refusal` if no derivative can reach them, as for an indicator function."""
        return self.values(x)

    def _pair_values(self, designs: np.ndarray, x: np.ndarray) -> np.ndarray:
        """The outputs of a model of `(design, x)`, with one row of `designs` for each point."""
        raise TypeError(f"A {type(self).__name__} takes no design.")


def as_batch(x: AnyArray) -> AnyArray:
    """The array `x`, after a check that it has one row per point."""
    if x.ndim != 2:
        raise InvalidValueError(
            f"`x` must have shape (n, d), one row per point; got {x.shape}. Use `x[None]` for one "
            "point, or `x[:, None]` for one input."
        )
    return x

"""The interface of a propagation method."""

import abc
from typing import ClassVar

from jaxuq._core.keys import Key
from jaxuq._core.module import Module
from jaxuq._inputs.inputs import Inputs
from jaxuq._models.protocol import Model
from jaxuq._propagation.statistics import OutputStatistics

STEP_FUNCTION = (
    "No derivative reaches the model's output: it is constant, or a step function such as an "
    "indicator, whose slope of 0 would give a false result. Propagate a continuous output instead."
)


class PropagationMethod(Module):
    """The base of every method of `propagate`. Subclass it to add your own.

    A subclass declares its options as fields, and defines `propagate`.

    Examples:
        >>> class Sample(uq.PropagationMethod):
        ...     n: int
        ...
        ...     def propagate(self, model, inputs, key):
        ...         y = model.values(inputs.sample(self.n, key=key))
        ...         mean, std = y.mean(axis=0), y.std(axis=0, ddof=1)
        ...         return uq.OutputStatistics.from_moments(
        ...             mean, std, mean_error=std / self.n**0.5, method="mine", n_evaluations=self.n
        ...         )
        >>> result = uq.propagate(jnp.sum, uq.Inputs([uq.Normal(1, 0.5)] * 4), Sample(10_000))
        >>> print(f"{result.mean:.1f} {result.std:.1f}")
        4.0 1.0
    """

    _guards_derivatives: ClassVar[bool] = False
    """Whether the method refuses the derivative of a step function. If not, the verb does."""

    @abc.abstractmethod
    def propagate(self, model: Model, inputs: Inputs, key: Key) -> OutputStatistics:
        """Estimate the statistics of the model's output.

        If this is a pure function, the verb `propagate` works under `jit`, `vmap` and `grad`. The
        verb refuses a derivative that cannot reach the mean, and warns if the result has not
        converged.

        Args:
            model: The user's JAX function, surrogate or `BlackBox`, as a `Model`.
            inputs: The joint distribution of the inputs.
            key: A JAX key, for `jax.random` or for jaxuq's own functions.

        Returns:
            The result of `OutputStatistics.from_moments`, or that of another method's `propagate`.
        """

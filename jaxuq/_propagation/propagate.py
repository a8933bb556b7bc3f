"""The verb for the scatter of a model's output."""

from collections.abc import Callable
from typing import Any

from jaxuq._core import checks
from jaxuq._core.errors import InvalidValueError
from jaxuq._core.keys import Key, as_key
from jaxuq._inputs.inputs import Inputs, check_inputs
from jaxuq._models.blackbox import BlackBox
from jaxuq._models.traced import check_columns, trace_model
from jaxuq._propagation.method import PropagationMethod
from jaxuq._propagation.monte_carlo import MonteCarlo
from jaxuq._propagation.statistics import OutputStatistics


def propagate(
    model: Callable[..., Any],
    inputs: Inputs,
    method: PropagationMethod | None = None,
    *,
    key: Key = 0,
) -> OutputStatistics:
    """The mean, scatter and distribution of a model's output.

    For a JAX function or a surrogate this is pure, and differentiable in the inputs' parameters
    and in whatever the model closes over. The derivative follows each sampled point, so the model
    must be continuous: that of a pure step function is refused.

    Args:
        model: A function of one point, a surrogate or a `BlackBox`.
        inputs: The law of the point.
        method: `MonteCarlo`, `Quadrature` or `Taylor`. The default is 2¹⁶ Sobol' points; a
            `BlackBox` has none, as its runs are yours to budget.
        key: An int or a JAX key.

    Examples:
        >>> def std(spread):
        ...     inputs = uq.Inputs([uq.Normal(1.0, spread), uq.Uniform(0, 1)])
        ...     return uq.propagate(lambda x: 3 * x[0], inputs).std
        >>> print(f"{std(2.0):.2f} {jax.grad(std)(2.0):.2f}")
        6.00 3.00
    """
    check_inputs(inputs)
    if method is None and isinstance(model, BlackBox):
        raise InvalidValueError(
            "Say how many runs the BlackBox may take, as in `uq.propagate(model, inputs, "
            'uq.MonteCarlo(1024, method="sobol"))`. For a costly model, fit a `uq.PCE` instead.'
        )
    method = MonteCarlo(2**16, method="sobol") if method is None else method
    checks.instance(method, "method", PropagationMethod, "one such as `uq.MonteCarlo(n)`")
    check_columns(model, inputs.names)
    runnable = model if isinstance(model, BlackBox) else trace_model(model, inputs.names)
    return method._propagate(runnable, inputs, as_key(key))._warned()

"""The verb for the moments and the distribution of a model's output."""

from collections.abc import Callable
from typing import Any

from jaxuq._core import checks
from jaxuq._core.errors import InvalidValueError
from jaxuq._core.keys import Key, as_key
from jaxuq._core.module import replace
from jaxuq._inputs.inputs import Inputs, check_inputs
from jaxuq._models.pure import sampled
from jaxuq._models.traced import as_model, is_traceable
from jaxuq._propagation.method import STEP_FUNCTION, PropagationMethod
from jaxuq._propagation.monte_carlo import SampleMoments
from jaxuq._propagation.statistics import OutputStatistics


def propagate(
    model: Callable[..., Any],
    inputs: Inputs,
    method: PropagationMethod | None = None,
    *,
    key: Key = 0,
) -> OutputStatistics:
    """The mean, standard deviation and distribution of a model's output.

    For a JAX function or a surrogate this is a pure function, and differentiable in the inputs'
    parameters and in whatever the model closes over. The derivative is pathwise: it follows each
    sampled point. So the model must be continuous; the derivative of a step function is refused.

    Args:
        model: A function of one point, a surrogate or a `BlackBox`.
        inputs: The joint distribution of the inputs.
        method: `MonteCarlo`, `Quadrature`, `Taylor`, or your own `PropagationMethod`. The default
            is 2¹⁶ Sobol' points. A `BlackBox` has no default, since its runs are costly.
        key: An int or a JAX key.

    Examples:
        >>> def std(input_std):
        ...     inputs = uq.Inputs([uq.Normal(1.0, input_std), uq.Uniform(0, 1)])
        ...     return uq.propagate(lambda x: 3 * x[0], inputs).std
        >>> print(f"{std(2.0):.2f} {jax.grad(std)(2.0):.2f}")
        6.00 3.00
    """
    check_inputs(inputs)
    if method is None and not is_traceable(model):
        raise InvalidValueError(
            "Say how many runs the BlackBox may take, as in `uq.propagate(model, inputs, "
            'uq.MonteCarlo(1024, method="sobol"))`. For a costly model, fit a `uq.PCE` instead.'
        )
    method = SampleMoments(2**16, "sobol") if method is None else method
    checks.instance(method, "method", PropagationMethod, "one such as `uq.MonteCarlo(n)`")
    runnable: Any = as_model(model, inputs.names)
    result = method.propagate(runnable, inputs, as_key(key))
    name = f"{type(method).__name__}.propagate(...)"
    checks.instance(result, name, OutputStatistics, "built by `uq.OutputStatistics.from_moments`")
    if runnable.traceable and not method._guards_derivatives:
        result = replace(result, mean=sampled(result.mean, runnable, inputs, STEP_FUNCTION))
    return result._warned()

"""The verb for what drives a model's output."""

from collections.abc import Callable
from typing import Any

from jaxuq._core import checks
from jaxuq._core.arrays import is_traced
from jaxuq._core.errors import InvalidValueError
from jaxuq._core.keys import Key, as_key
from jaxuq._core.module import replace
from jaxuq._core.sensitivity import Sensitivity
from jaxuq._inputs.inputs import Inputs, check_inputs
from jaxuq._inputs.joint import dependence_mask, same_distribution
from jaxuq._models.blackbox import BlackBox
from jaxuq._models.traced import check_columns
from jaxuq._sensitivity.dependent import Shapley
from jaxuq._sensitivity.method import SensitivityMethod
from jaxuq._sensitivity.sobol import Sobol
from jaxuq._surrogates.surrogate import Surrogate


def sensitivity(
    model: Callable[..., Any],
    inputs: Inputs,
    method: SensitivityMethod | None = None,
    *,
    key: Key = 0,
) -> Sensitivity:
    """How much each input matters to a model's output.

    With a pure method and a JAX function or a surrogate this is pure, and differentiable in the
    inputs' parameters and in whatever the model closes over.

    Args:
        model: A function of one point, a surrogate or a `BlackBox`.
        inputs: The law of the point.
        method: `Sobol`, `Shapley`, `Kucherenko`, `ANCOVA`, `DGSM`, `Morris`, `Cotter`,
            `Correlation`, `GivenData` or `Borgonovo`. The default is `Sobol()`, or `Shapley()` for
            dependent inputs. A PCE under its own law gives exact Sobol' indices instead, and a
            `BlackBox` has no default.
        key: An int or a JAX key.

    Examples:
        >>> problem = uq.problems.ishigami()
        >>> print(uq.sensitivity(problem.model, problem.inputs).total_order.round(1))
        [0.6 0.4 0.2]
    """
    check_inputs(inputs)
    check_columns(model, inputs.names)
    if method is None:
        if isinstance(model, BlackBox):
            raise InvalidValueError(
                "Say how many runs the BlackBox may take, as in `uq.sensitivity(model, inputs, "
                "uq.Morris(20))`. For Sobol' indices from few runs, fit a `uq.PCE` instead."
            )
        dependent = inputs.copula is not None and (
            is_traced(inputs.copula) or dependence_mask(inputs).any()
        )
        if (
            not dependent
            and hasattr(model, "sobol_indices")
            and same_distribution(getattr(model, "inputs"), inputs)  # noqa: B009
        ):
            return model.sobol_indices()
        method = Shapley() if dependent else Sobol()
    checks.instance(
        method, "method", SensitivityMethod, "a sensitivity method such as `uq.Sobol(n)`"
    )
    result = method._measure(model, inputs, as_key(key))
    if isinstance(model, Surrogate):
        result = replace(result, output_names=model.output_names)
    return result._warned()

"""The entry point of sensitivity analysis."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxuq._core import checks
from jaxuq._core.arrays import is_traced
from jaxuq._core.errors import InvalidValueError
from jaxuq._core.keys import Key, as_key
from jaxuq._core.module import is_ours, replace
from jaxuq._core.sensitivity import Sensitivity
from jaxuq._inputs.inputs import Inputs, check_inputs
from jaxuq._inputs.joint import dependence_mask, same_distribution
from jaxuq._models.pure import PureModel, model_point, sampled
from jaxuq._models.traced import check_columns, is_traceable
from jaxuq._propagation.method import STEP_FUNCTION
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
    """Global sensitivity analysis: how much each input matters to a model's output.

    With a pure method and a JAX function or a surrogate, this is a pure function: it works under
    `jit`, `vmap` and `grad`, in the parameters of the inputs and in whatever the model closes over.

    Args:
        model: A function of one point, a surrogate or a `BlackBox`.
        inputs: The joint distribution of the inputs.
        method: `Sobol`, `Shapley`, `Kucherenko`, `ANCOVA`, `DGSM`, `Morris`, `Cotter`,
            `Correlation`, `GivenData`, `Borgonovo` or your own `SensitivityMethod`. The default is
            `Sobol()`, or `Shapley()` for dependent inputs. A PCE under the distribution that it was
            built for gives its exact Sobol' indices instead, and a `BlackBox` has no default.
        key: An int or a JAX key.

    Examples:
        >>> problem = uq.problems.ishigami()
        >>> print(uq.sensitivity(problem.model, problem.inputs).total_order.round(1))
        [0.6 0.4 0.2]
    """
    check_inputs(inputs)
    check_columns(model, inputs.names)
    if method is None:
        if not is_traceable(model):
            raise InvalidValueError(
                "Say how many runs the BlackBox may take, as in `uq.sensitivity(model, inputs, "
                "uq.Morris(20))`. For Sobol' indices from few runs, fit a `uq.PCE` instead."
            )
        dependent = is_traced(inputs.copula) or dependence_mask(inputs).any()
        expansion: Any = model if hasattr(model, "sobol_indices") else None
        if not dependent and expansion is not None and same_distribution(expansion.inputs, inputs):
            return expansion.sobol_indices()
        method = Shapley() if dependent else Sobol()
    checks.instance(method, "method", SensitivityMethod, "a sensitivity method like `uq.Sobol()`")
    result = method.measure(runnable := method._as_model(model, inputs), inputs, as_key(key))
    hook = f"{type(method).__name__}.measure(...)"
    checks.instance(result, hook, Sensitivity, "the result of `uq.Sensitivity.from_measures`")
    if isinstance(runnable, PureModel) and is_traced(runnable, inputs):
        result = replace(result, measures=_guarded(result.measures, runnable, inputs, method))
    if isinstance(model, Surrogate) and len(model.output_names) == len(result.output_names):
        result = replace(result, output_names=model.output_names)
    return result._warned()


def _guarded(measures: Any, model: PureModel, inputs: Inputs, method: SensitivityMethod) -> Any:
    """The measures, whose derivative is refused if none reaches them or the model's output."""
    y = None
    if not is_ours(type(method)):
        # A derivative may reach a user's measure through the points alone, so check the model too.
        x = inputs.from_normal(np.zeros(len(inputs)))
        y = sampled(model_point(model, x), model, x, STEP_FUNCTION)
    return sampled(measures, model, (inputs, y), STEP_FUNCTION)

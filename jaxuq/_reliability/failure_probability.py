"""The verb for the probability of failure."""

from collections.abc import Callable
from typing import Any

from jaxuq._core.keys import Key, as_key
from jaxuq._inputs.inputs import Inputs
from jaxuq._reliability.learning.active_learning import ActiveLearning
from jaxuq._reliability.limit_state import as_limit_state
from jaxuq._reliability.method import ReliabilityMethod, check_method, checked_estimate
from jaxuq._reliability.sampling.automatic import AutoSampling


def failure_probability(
    g: Callable[..., Any],
    inputs: Inputs,
    method: ReliabilityMethod | None = None,
    *,
    system: str = "series",
    key: Key = 0,
) -> Any:
    """The probability that `g(x) <= 0`, as a `FailureProbability`.

    For a JAX function or a surrogate this is a pure function, and `pf` and `beta` are
    differentiable in the inputs' parameters and in whatever `g` closes over. Active learning,
    Meta-IS and the response surface method are host-side drivers instead. A NaN from `g` counts as
    failure, and the built-in methods flag it unless its share of Pf is negligible.

    Args:
        g: The limit state: a function of one point, a surrogate or a `BlackBox`.
        inputs: The joint distribution of the inputs.
        method: `FOSM`, `FORM`, `SORM`, `MonteCarlo`, `ImportanceSampling`, `SubsetSimulation`,
            `LineSampling`, `DirectionalSimulation`, `AutoSampling`, `ResponseSurfaceMethod`,
            `ActiveLearning`, `MetaImportanceSampling`, or your own `ReliabilityMethod`. The default
            is `AutoSampling()`, or for a `BlackBox`, `ActiveLearning()`.
        system: For a vector `g`: a "series" system fails if any component does, and a "parallel"
            one if all do.
        key: An int or a JAX key.

    Examples:
        >>> marginals = {"R": uq.LogNormal(mean=200, cv=0.1), "S": uq.Gumbel(mean=100, std=15)}
        >>> inputs = uq.Inputs(marginals)
        >>> result = uq.failure_probability(inputs.bind(lambda R, S: R - S), inputs)
        >>> print(f"{result.beta:.1f}", result.converged)
        3.4 True
    """
    state = as_limit_state(g, inputs, system)
    if method is None:
        method = AutoSampling() if state.traceable else ActiveLearning()
    check_method(method, "method")
    return checked_estimate(method, state, as_key(key))._warned()

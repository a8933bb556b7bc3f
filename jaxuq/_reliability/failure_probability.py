"""The verb for the probability of failure."""

from collections.abc import Callable
from typing import Any

from jaxuq._core import checks
from jaxuq._core.keys import Key, as_key
from jaxuq._inputs.inputs import Inputs
from jaxuq._propagation.monte_carlo import MonteCarlo
from jaxuq._reliability.learning.active_learning import ActiveLearning
from jaxuq._reliability.limit_state import limit_state
from jaxuq._reliability.method import ReliabilityMethod
from jaxuq._reliability.sampling.automatic import AutoSampling
from jaxuq._reliability.sampling.monte_carlo import Counting


def failure_probability(
    g: Callable[..., Any],
    inputs: Inputs,
    method: ReliabilityMethod | MonteCarlo | None = None,
    *,
    system: str = "series",
    key: Key = 0,
) -> Any:
    """The probability that `g(x) <= 0`, as a `FailureProbability`.

    For a JAX function or a surrogate, every method but those that learn a surrogate is pure,
    and `pf` and `beta` are differentiable in the inputs' parameters and in whatever `g` closes
    over. A NaN from `g` counts as failure, and is flagged unless its share of Pf is negligible.

    Args:
        g: The limit state: a function of one point, a surrogate or a `BlackBox`.
        inputs: The law of the point.
        method: `FOSM`, `FORM`, `SORM`, `MonteCarlo`, `ImportanceSampling`, `SubsetSimulation`,
            `LineSampling`, `DirectionalSimulation`, `AutoSampling`, `ResponseSurfaceMethod`,
            `ActiveLearning` or `MetaImportanceSampling`. The default is `AutoSampling()`, or for a
            `BlackBox`, `ActiveLearning()`.
        system: For a vector `g`: a "series" system fails if any component does, and a "parallel"
            one if all do.
        key: An int or a JAX key.

    Examples:
        >>> laws = {"R": uq.LogNormal(mean=200, cv=0.1), "S": uq.Gumbel(mean=100, std=15)}
        >>> inputs = uq.Inputs(laws)
        >>> result = uq.failure_probability(inputs.bind(lambda R, S: R - S), inputs)
        >>> print(f"{result.beta:.1f}", result.converged)
        3.4 True
    """
    state = limit_state(g, inputs, system)
    if method is None:
        method = ActiveLearning() if state.is_black_box else AutoSampling()
    if isinstance(method, MonteCarlo):
        method = Counting(method)
    example = "a reliability method such as `uq.FORM()` or `uq.SubsetSimulation()`"
    checks.instance(method, "method", ReliabilityMethod, example)
    return method._estimate(state, as_key(key))._warned()

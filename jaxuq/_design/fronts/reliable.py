"""The verb for Pareto fronts of uncertain objectives, under a constraint on safety."""

from collections.abc import Callable, Mapping
from typing import Any

from jaxuq._core.keys import Key
from jaxuq._design.fronts.front import ParetoFront
from jaxuq._design.fronts.method import FrontMethod
from jaxuq._design.fronts.pareto import read_method
from jaxuq._design.parametric import InputsLike


def reliable_pareto(
    objectives: Callable[..., Any],
    g: Callable[..., Any] | None,
    inputs: InputsLike,
    bounds: Any,
    method: FrontMethod | None = None,
    *,
    confidence: float = 0.9,
    safety: float = 0.99,
    n_points: int = 20,
    constraints: Callable[..., Any] | None = None,
    surrogate: Mapping[str, Any] | None = None,
    max_iterations: int = 6,
    progress: bool | None = None,
    key: Key = 0,
) -> ParetoFront:
    """Find a reliability-based Pareto front (Filomeno Coelho, Lebon & Bouillard 2011).

    It minimises bounds that the uncertain objectives keep, all at once, with the probability
    `confidence`. The probability that no component of `g` fails must be at least `safety`. This is
    a host-side driver. For runs that are made elsewhere, see the method's `start`.

    The search samples polynomial chaos expansions in the inputs, with common random numbers for all
    designs. A JAX model is expanded afresh at each design, and each point of the front is then
    checked on 16,384 or more runs of the model itself. A `BlackBox` gets a `HierarchicalPCE`, which
    is enriched with runs at the front. A point that fails its check is searched for again, and is
    dropped if it stays unsafe.

    Args:
        objectives: A model of `(design, x)` that returns two or more values, all to be minimised.
        g: The limit states, a model of `(design, x)` that fails where it is at most 0; or None.
        inputs: An `Inputs`, or a JAX function from the design to one.
        bounds: `(n_design, 2)`, or a dict of name to (low, high).
        method: `GradientFront()`, the default, or `NSGA2()`.
        confidence: The joint probability that the objectives keep their bounds, 0.0001 to 0.9999.
        safety: The probability of no failure, 0.5 to 0.9999. For rarer failures, see `rbdo`.
        n_points: The number of designs to return.
        constraints: A function of the design, whose values must all be at least 0.
        surrogate: Options for `HierarchicalPCE.build`. With them, JAX models get one too.
        max_iterations: The largest number of rounds of checks.
        progress: Whether to show a bar of the runs for hierarchical PCEs. By default, only in a
            terminal or a notebook.
        key: An int or a JAX key.

    Examples:
        >>> inputs = uq.Inputs({"load": uq.Normal(10, 1)})
        >>> objectives = lambda d, x: jnp.array([d[0], x[0] / d[0]])
        >>> front = uq.reliable_pareto(objectives, None, inputs, [(1, 2)], confidence=0.975)
        >>> print(front.objectives[0].round(1))
        [ 1. 12.]
    """
    study = read_method(method).start(
        objectives,
        g,
        inputs,
        bounds,
        confidence=confidence,
        safety=safety,
        n_points=n_points,
        constraints=constraints,
        surrogate=surrogate,
        max_iterations=max_iterations,
        key=key,
    )
    return study.run((objectives, g), progress=progress).result()

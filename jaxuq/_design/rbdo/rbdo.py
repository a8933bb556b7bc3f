"""The verb for reliability-based design optimisation (RBDO)."""

from collections.abc import Callable
from typing import Any

from jaxuq._core import checks
from jaxuq._core.arrays import ArrayLike
from jaxuq._core.keys import Key
from jaxuq._design.parametric import InputsLike
from jaxuq._design.rbdo.augmented import AugmentedKriging
from jaxuq._design.rbdo.form_loops import PMA
from jaxuq._design.rbdo.formulation import read_problem
from jaxuq._design.rbdo.optimum import OptimalDesign
from jaxuq._design.rbdo.problem import DesignMethod
from jaxuq._models.traced import is_traceable
from jaxuq._reliability.method import ReliabilityMethod


def rbdo(
    cost: Callable[..., Any],
    g: Callable[..., Any],
    inputs: InputsLike,
    bounds: Any,
    method: DesignMethod | None = None,
    *,
    beta: ArrayLike = 3.0,
    constraints: Callable[..., Any] | None = None,
    starts: ArrayLike = None,
    n_starts: int | None = None,
    check: ReliabilityMethod | bool = True,
    key: Key = 0,
) -> OptimalDesign:
    """Find the cheapest design at which each limit state reaches its target reliability index.

    This is reliability-based design optimisation, and a host-side driver.

    Args:
        cost: A function of the design.
        g: The limit states: a JAX function, a `HierarchicalPCE` or a `BlackBox` of `(design, x)`.
            Each component is a constraint of its own, which fails where it is at most 0.
        inputs: An `Inputs`, or a JAX function from the design to one.
        bounds: `(n_design, 2)`, or a dict of name to (low, high).
        method: `PMA`, `RIA`, `SORA`, `QuantileSampling`, `StochasticGradient`, `AugmentedKriging`
            or your own `DesignMethod`. The default is `PMA`, or for a `BlackBox`
            `AugmentedKriging`.
        beta: The target: one positive number, or one for each component.
        constraints: A function of the design, whose values must all be at least 0.
        starts: One design or several, to search from.
        n_starts: The number of starts, if `starts` is not given: the centre of the box and a Latin
            hypercube. The default is 3, or 1 for a method that samples. The best result is kept.
        check: Whether to check each β by importance sampling, or a sampling method to do so.
            If it shows over twice the Pf that FORM allowed, there is a warning; at ten times, the
            result has not converged.
        key: An int or a JAX key.

    Examples:
        >>> inputs = lambda d: uq.Inputs({"R": uq.Normal(d[0], 1), "S": uq.Normal(5, 1)})
        >>> best = uq.rbdo(lambda d: d[0], lambda d, x: x[0] - x[1], inputs, [(5, 15)], beta=3.0)
        >>> print(f"{best.cost:.4f} {best.beta:.3f} {best.cost_sensitivity:.4f}")
        9.2426 3.000 1.4142
    """
    if method is None:
        method = PMA() if is_traceable(g) else AugmentedKriging()
    checks.instance(method, "method", DesignMethod, "a design method such as `uq.PMA()`")
    options = constraints, starts, n_starts, check, key
    problem = read_problem(cost, inputs, bounds, method, beta, *options)
    return method._run(problem.with_model(problem.traced(g)))

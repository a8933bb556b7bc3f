"""The verb for deterministic multi-objective optimisation."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxuq._core import checks
from jaxuq._core.arrays import default_names
from jaxuq._core.keys import Key, as_key
from jaxuq._design.box import Box
from jaxuq._design.fronts.front import ParetoFront
from jaxuq._design.fronts.gradient import GradientFront
from jaxuq._design.fronts.method import FrontMethod
from jaxuq._design.fronts.tradeoffs import MultiObjectiveProblem, check_objectives, front_status
from jaxuq._design.functions import DesignFunction


class _Deterministic(MultiObjectiveProblem):
    """Objectives and constraints that depend on the design alone."""

    def __init__(self, objectives: DesignFunction, constraints: DesignFunction) -> None:
        self.functions, size = (objectives, constraints), len(objectives.box)
        super().__init__(size, check_objectives(objectives.values(np.full(size, 0.5)).shape))

    def _values(self, z: np.ndarray) -> np.ndarray:
        return np.concatenate([function.values(z) for function in self.functions])

    def _batch(self, z: np.ndarray) -> np.ndarray:
        return np.hstack([function.batch(z) for function in self.functions])

    def _jacobian(self, z: np.ndarray) -> np.ndarray:
        parts = zip(self.functions, np.split(self.values(z), [self.p]), strict=True)
        return np.vstack([function.jacobian(z, values) for function, values in parts])


def read_method(method: FrontMethod | None) -> FrontMethod:
    """The argument `method`, checked; or its default."""
    method = GradientFront() if method is None else method
    checks.instance(method, "method", FrontMethod, "`uq.GradientFront()` or `uq.NSGA2()`")
    return method


def pareto(
    objectives: Callable[..., Any],
    bounds: Any,
    method: FrontMethod | None = None,
    *,
    n_points: int = 40,
    constraints: Callable[..., Any] | None = None,
    key: Key = 0,
) -> ParetoFront:
    """Find evenly spread designs on the Pareto front of objectives that are all minimised.

    This is a host-side driver.

    Args:
        objectives: A JAX function or a `BlackBox` of the design, which returns two or more values.
        bounds: `(n_design, 2)`, or a dict of name to (low, high).
        method: `GradientFront()`, the default, or `NSGA2()`.
        n_points: The number of designs to return, unless the front consists of fewer.
        constraints: A function of the design, whose values must all be at least 0.
        key: An int or a JAX key.

    Examples:
        >>> front = uq.pareto(lambda d: jnp.array([d[0], 1 - d[0]]), [(0, 1)], n_points=5)
        >>> print(front.objectives[:, 0].round(2))
        [0.   0.25 0.5  0.75 1.  ]
    """
    box, method = Box.read(bounds), read_method(method)
    n_points = checks.count(n_points, "n_points", 2)
    checks.instance(objectives, "objectives", Callable, "one function that returns them all")  # type: ignore[arg-type]
    own = DesignFunction(objectives, box, "objectives")
    problem = _Deterministic(own, DesignFunction(constraints, box, "constraints"))
    z, rows, ended = method._front(problem, n_points, as_key(key))
    status, fault = front_status(
        problem, len(z), ended, default_names(rows.shape[1] - problem.p, "h")
    )
    order = np.argsort(rows[:, 0])
    f, h = np.split(rows[order], [problem.p], axis=1)
    return ParetoFront(
        _code=np.asarray(int(status)),
        n_evaluations=own.n_evaluations,
        n_gradients=own.n_gradients,
        method=method._name,
        names=box.names,
        _fault=fault,
        **jax.device_put({"designs": box.from_unit(z[order]), "objectives": f, "constraints": h}),
    )._warned()

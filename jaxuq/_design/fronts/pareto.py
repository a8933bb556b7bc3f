"""The verb for the trade-off between objectives."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxuq._core import checks
from jaxuq._core.arrays import default_names
from jaxuq._core.errors import InvalidValueError
from jaxuq._core.keys import Key, as_key
from jaxuq._core.result import Status
from jaxuq._design.box import Box
from jaxuq._design.fronts.front import ParetoFront
from jaxuq._design.fronts.gradient import GradientFront
from jaxuq._design.fronts.tradeoffs import FrontMethod, TradeOffs
from jaxuq._design.functions import DesignFunction


class _Deterministic(TradeOffs):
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


def check_objectives(shape: tuple[int, ...]) -> int:
    """Their number."""
    if len(shape) != 1 or shape[0] < 2:
        raise InvalidValueError(
            f"`objectives` must return two or more values in a row; got shape {shape}."
        )
    return shape[0]


def read_method(method: FrontMethod | None) -> FrontMethod:
    """The checked argument, or the default."""
    method = GradientFront() if method is None else method
    checks.instance(method, "method", FrontMethod, "`uq.GradientFront()` or `uq.NSGA2()`")
    return method


def verdict(
    problem: TradeOffs, n_found: int, ended: bool, labels: Sequence[str]
) -> tuple[Status, str]:
    """The status, and a sentence on the constraints, with these labels, that could not be met."""
    if n_found:
        return Status.CONVERGED if ended else Status.NOT_OPTIMAL, ""
    rows = problem.record(feasible=False)[1]
    violations = problem.violations(rows)
    if np.isinf(violations).all():
        return Status.NOT_FINITE, ""
    values = rows[violations.argmin(), problem.p :]
    faults = [f"{label} reaches {v:.4g}" for label, v in zip(labels, values, strict=False) if v < 0]
    return Status.INFEASIBLE, f"At best, {'; '.join(faults[:8])}, where at least 0 is needed."


def pareto(
    objectives: Callable[..., Any],
    bounds: Any,
    method: FrontMethod | None = None,
    *,
    n_points: int = 40,
    constraints: Callable[..., Any] | None = None,
    key: Key = 0,
) -> ParetoFront:
    """Evenly spread designs that trade off objectives, all of which are minimised. A driver.

    Args:
        objectives: A JAX function or a `BlackBox` of the design, which returns two or more values.
        bounds: `(n_design, 2)`, or a dict of name to (low, high).
        method: `GradientFront()`, the default, or `NSGA2()`.
        n_points: The designs to return. There are fewer if the front is only a few points.
        constraints: A function of the design, whose values must all be at least 0.
        key: An int or a JAX key.

    Examples:
        >>> front = uq.pareto(lambda d: jnp.array([d[0], 1 - d[0]]), [(0, 1)], n_points=5)
        >>> print(front.objectives[:, 0].round(2))
        [0.   0.25 0.5  0.75 1.  ]
    """
    box, method, n_points = (
        Box.read(bounds),
        read_method(method),
        checks.count(n_points, "n_points", 2),
    )
    checks.instance(objectives, "objectives", Callable, "one function that returns them all")  # type: ignore[arg-type]
    own = DesignFunction(objectives, box, "objectives")
    problem = _Deterministic(own, DesignFunction(constraints, box, "constraints"))
    z, rows, ended = method._front(problem, n_points, as_key(key))
    status, fault = verdict(problem, len(z), ended, default_names(rows.shape[1] - problem.p, "h"))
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

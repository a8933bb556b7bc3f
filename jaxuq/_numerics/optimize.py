"""The one wrapper of SciPy's local optimisers, with one rule for values that are not finite."""

import warnings
from collections.abc import Callable
from typing import Any, Literal

import numpy as np

PENALTY = 1e3
"""An objective that is not finite is replaced by this multiple of its value at the start, or of 1
if that is more. A line search then backs away; a much larger penalty would make it interpolate to a
step of zero and stop. A constraint that is NaN counts as violated by as much."""

_LARGEST = 1e8
"""The limit on constraints and their derivatives, beyond which SLSQP's subproblem overflows."""


def minimize(
    function: Callable[[np.ndarray], Any],
    start: np.ndarray,
    *,
    method: Literal["L-BFGS-B", "SLSQP", "Nelder-Mead"],
    jacobian: Callable[[np.ndarray], np.ndarray] | None = None,
    bounds: np.ndarray | None = None,
    callback: Callable[..., None] | None = None,
    **options: Any,
) -> Any:
    """SciPy's result for a local minimum. Its `fun` is infinite if no finite value was found.

    Args:
        function: For L-BFGS-B it returns the objective and its gradient, and for Nelder-Mead the
            objective. For SLSQP it returns a vector: the objective, and then the constraints,
            which are met where they are at least 0. SLSQP asks for each point more than once.
        start: The first point, `(n,)`.
        method: SciPy's name of the algorithm.
        jacobian: For SLSQP, the Jacobian of `function`.
        bounds: The lower and upper bound of each variable, `(n, 2)`.
        callback: SciPy's callback, which is called after each iteration.
        options: SciPy's options for the method.
    """
    from scipy import optimize

    finite: list[float] = []

    def penalised(value: float) -> float:
        if np.isfinite(value):
            finite.extend([] if finite else [value])
            return float(value)
        return PENALTY * max([1.0, *finite])

    def with_gradient(z: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = function(z)
        if np.isfinite(value) and np.isfinite(gradient).all():
            return penalised(value), np.asarray(gradient, float)
        return penalised(np.nan), np.zeros_like(z)

    def limited(values: np.ndarray, nan: float) -> np.ndarray:
        return np.nan_to_num(values, nan=nan).clip(-_LARGEST, _LARGEST)

    problem: dict[str, Any] = {"fun": lambda z: penalised(np.ravel(function(z))[0])}
    if method == "L-BFGS-B":
        problem = {"fun": with_gradient, "jac": True}
    elif jacobian is not None:
        problem["jac"] = lambda z: limited(jacobian(z)[0], 0.0)
        if len(function(start)) > 1:
            problem["constraints"] = {
                "type": "ineq",
                "fun": lambda z: limited(function(z)[1:], -penalised(np.nan)),
                "jac": lambda z: limited(jacobian(z)[1:], 0.0),
            }
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.filterwarnings("ignore", "Values in x were outside bounds")  # SciPy clips them.
        result = optimize.minimize(
            x0=start, method=method, bounds=bounds, callback=callback, options=options, **problem
        )
    result.fun = result.fun if finite else np.inf
    return result

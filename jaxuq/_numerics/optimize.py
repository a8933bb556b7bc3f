"""The one wrapper of SciPy's local optimisers, with one rule for values that are not finite."""

import warnings
from collections.abc import Callable
from typing import Any, Literal

import numpy as np

PENALTY = 1e3
"""An objective that is not finite is replaced by this multiple of its first finite value, or of 1
if that is more. A line search then backs away; a much larger penalty would make it interpolate to a
step of zero and stop. Nelder-Mead only compares values, so it gets the largest float. A constraint
that is NaN counts as violated by as much. SLSQP may still step there while that constraint is
inactive, and then reports no success."""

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
    """SciPy's result for a local minimum. Its `fun` is infinite if the objective is not finite at
    `x`.

    Args:
        function: For L-BFGS-B it returns the objective and its gradient, and for Nelder-Mead the
            objective. For SLSQP it returns a vector: the objective, and then the constraints, which
            are met where they are at least 0. SLSQP asks for each point more than once.
        start: The first point, `(n,)`.
        method: SciPy's name of the algorithm.
        jacobian: For SLSQP, the Jacobian of `function`. The default is SciPy's finite differences.
        bounds: The lower and upper bound of each variable, `(n, 2)`.
        callback: SciPy's callback, which is called after each iteration.
        options: SciPy's options for the method.
    """
    from scipy import optimize

    finite: dict[bytes, float] = {}

    def penalty() -> float:
        first = next(iter(finite.values()), 1.0)
        return float(np.finfo(float).max) if method == "Nelder-Mead" else PENALTY * max(1.0, first)

    def penalised(z: np.ndarray, value: float) -> float:
        if np.isfinite(value):
            finite[z.tobytes()] = float(value)
        return float(value) if np.isfinite(value) else penalty()

    def with_gradient(z: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = function(z)
        if np.isfinite(value) and np.isfinite(gradient).all():
            return penalised(z, value), np.asarray(gradient, float)
        return penalty(), np.zeros_like(z)

    def limited(values: np.ndarray, nan: float) -> np.ndarray:
        return np.nan_to_num(values, nan=nan).clip(-_LARGEST, _LARGEST)

    def slopes(rows: int | slice) -> Any:
        return jacobian and (lambda z: limited(jacobian(z)[rows], 0.0))

    problem = {"fun": lambda z: penalised(z, np.ravel(function(z))[0]), "jac": slopes(0)}
    if method == "L-BFGS-B":
        problem = {"fun": with_gradient, "jac": True}
    elif method == "SLSQP" and len(function(start)) > 1:
        constraints = {"type": "ineq", "fun": lambda z: limited(function(z)[1:], -penalty())}
        problem["constraints"] = constraints | {"jac": slopes(slice(1, None))}
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.filterwarnings("ignore", "Values in x were outside bounds")  # SciPy clips them.
        result = optimize.minimize(
            x0=start, method=method, bounds=bounds, callback=callback, options=options, **problem
        )
    # After a failed line search, SciPy reports the last trial's value, which may be the penalty.
    reported = result.fun if result.fun in finite.values() else np.inf
    result.fun = finite.get(result.x.tobytes(), reported)
    return result

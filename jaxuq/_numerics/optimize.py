"""The one wrapper of SciPy's local optimisers, with one rule for values that are not finite."""

import warnings
from collections.abc import Callable
from typing import Any, Literal

import numpy as np

PENALTY = 1e3
"""For L-BFGS-B, an objective that is not finite is replaced by this multiple of its first finite
value, or of 1 if that is more. The line search then backs away; a much larger penalty would make it
interpolate to a step of zero and stop."""

_LARGEST = 1e8
"""SLSQP's problems are scaled to order 1, and its subproblem overflows beyond this size. It limits
the values and their derivatives, and stands for NaN in the objective and in a violation. SLSQP may
still step to where an inactive constraint is NaN, and then reports no success."""


def worst_for_nan(values: np.ndarray) -> np.ndarray:
    """An objective and its constraints as SLSQP sees them: limited, and with NaN as the worst."""
    worst = np.r_[_LARGEST, np.full(len(values) - 1, -_LARGEST)]
    return np.where(np.isnan(values), worst, values).clip(-_LARGEST, _LARGEST)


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

    def penalised(z: np.ndarray, value: float) -> float:
        if np.isfinite(value):
            finite[z.tobytes()] = float(value)
            return float(value)
        if method == "SLSQP":
            return _LARGEST
        first = next(iter(finite.values()), 1.0)  # Nelder-Mead only compares values.
        return PENALTY * max(1.0, first) if method == "L-BFGS-B" else float(np.finfo(float).max)

    def with_gradient(z: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = function(z)
        if np.isfinite(value) and np.isfinite(gradient).all():
            return penalised(z, value), np.asarray(gradient, float)
        return penalised(z, np.nan), np.zeros_like(z)

    def slopes(rows: int | slice) -> Any:
        return jacobian and (lambda z: np.nan_to_num(jacobian(z)[rows]).clip(-_LARGEST, _LARGEST))

    problem = {"fun": lambda z: penalised(z, np.ravel(function(z))[0]), "jac": slopes(0)}
    if method == "L-BFGS-B":
        problem = {"fun": with_gradient, "jac": True}
    elif method == "SLSQP" and len(function(start)) > 1:
        constraints = {"type": "ineq", "fun": lambda z: worst_for_nan(function(z))[1:]}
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

import numpy as np
import pytest

from jaxuq._numerics.optimize import minimize
from tests.helpers import close

METHODS = ("L-BFGS-B", "SLSQP", "Nelder-Mead")


def solve(method, objective, gradient, start, **options):
    """Call `minimize` with the objective in the form that the method takes."""
    start = np.array(start, float)
    if method == "L-BFGS-B":
        return minimize(lambda z: (objective(z), gradient(z)), start, method=method, **options)
    if method == "SLSQP":
        options |= {"jacobian": lambda z: gradient(z)[None], "ftol": 1e-12}
    return minimize(lambda z: np.array([objective(z)]), start, method=method, **options)


@pytest.mark.parametrize("invalid", [np.nan, np.inf, -np.inf])
@pytest.mark.parametrize("method", METHODS)
def test_a_search_backs_out_of_a_region_that_is_not_finite(method, invalid):
    """The minimum of x − 0.01 log x is at 0.01, next to the region x ≤ 0."""
    visited = []

    def objective(z):
        visited.append(z[0])
        return z[0] - 0.01 * np.log(z[0]) if z[0] > 0 else invalid

    result = solve(method, objective, lambda z: 1 - 0.01 / z, [0.5])
    assert min(visited) <= 0
    close(result.x, [0.01], 0, 2e-4)
    close(result.fun, objective(result.x))


@pytest.mark.parametrize("method", METHODS)
def test_nothing_finite_gives_an_infinite_minimum(method):
    result = solve(method, lambda z: np.nan, lambda z: np.full(2, np.nan), [0.3, 0.4])
    assert result.fun == np.inf and np.isfinite(result.x).all()


@pytest.mark.parametrize("method", METHODS)
def test_the_penalty_is_never_reported_as_the_minimum(method):
    """The objective falls right up to the edge of the region, so the line searches fail."""

    def objective(z):
        return z[0] if z[0] >= 0.5 else np.nan

    for start in (0.5, 0.7, 3.0):
        result = solve(method, objective, np.ones_like, [start])
        close(result.fun, np.nan_to_num(objective(result.x), nan=np.inf))


def test_nelder_mead_leaves_a_start_that_is_nan_for_values_of_any_size():
    result = solve(
        "Nelder-Mead", lambda z: 1e6 + (z[0] - 2) ** 2 if z[0] > 1 else np.nan, None, [1]
    )
    close([*result.x, result.fun], [2, 1e6], 0, 1e-3)


def test_a_gradient_that_is_nan_marks_a_point_as_invalid():
    def gradient(z):
        return 2 * (z - 0.2) if z[0] > 0 else np.full(1, np.nan)

    close(solve("L-BFGS-B", lambda z: (z[0] - 0.2) ** 2, gradient, [0.5], gtol=1e-9).x, [0.2], 1e-6)


@pytest.mark.parametrize("method", METHODS)
def test_bounds_and_the_callback(method):
    iterates = []
    options = {
        "bounds": np.array([[1.0, 3], [-1, 1]]),
        "callback": lambda z: iterates.append(1 * z),
    }
    result = solve(method, lambda z: z @ z, lambda z: 2 * z, [2, 0.5], **options)
    close(result.x, [1, 0], 0, 1e-3)
    close(iterates[-1], result.x, 0, 1e-3)


@pytest.mark.parametrize("has_jacobian", [True, False])
def test_a_constraint_that_is_nan_counts_as_violated(has_jacobian):
    """Minimise 10 x subject to log x ≥ −2. The first step goes to where the logarithm is NaN."""
    visited = []

    def function(z):
        visited.append(z[0])
        return np.array([10 * z[0], np.log(z[0]) + 2])

    jacobian = (lambda z: np.array([[10.0], 1 / z])) if has_jacobian else None
    result = minimize(function, np.array([0.9]), method="SLSQP", jacobian=jacobian, ftol=1e-10)
    assert min(visited) < 0 and result.success
    close(result.x, [np.exp(-2)], 1e-6)


def test_a_search_that_ends_where_a_constraint_is_nan_is_no_success():
    result = minimize(
        lambda z: np.array([z[0], 1.0 if z[0] > 0 else np.nan]),
        np.array([0.9]),
        method="SLSQP",
        jacobian=lambda z: np.array([[1.0], [0.0]]),
        bounds=np.array([[-1.0, 1.0]]),
    )
    assert result.x[0] > 0 or not result.success

"""The pure functions behind the surrogates, for building methods of your own.

They take plain arrays, choose nothing by search, and work under `jit`, `vmap` and `grad`. The
classes call the same code.
"""

from jaxuq._design.hierarchical.kernels import hierarchical_coefficients, hierarchical_moments
from jaxuq._polynomials.basis import PolynomialBasis
from jaxuq._polynomials.moments import pce_moments, sobol_indices
from jaxuq._polynomials.recurrences import orthonormal_polynomials, recurrence_coefficients
from jaxuq._polynomials.regression import LeastSquaresFit, least_squares
from jaxuq._surrogates.kriging.conditioning import kriging_condition, kriging_predict
from jaxuq._surrogates.kriging.objectives import (
    loo_objective,
    profile_log_likelihood,
    restricted_log_likelihood,
)
from jaxuq._surrogates.mls.local_fit import moving_least_squares

__all__ = [
    "LeastSquaresFit",
    "PolynomialBasis",
    "hierarchical_coefficients",
    "hierarchical_moments",
    "kriging_condition",
    "kriging_predict",
    "least_squares",
    "loo_objective",
    "moving_least_squares",
    "orthonormal_polynomials",
    "pce_moments",
    "profile_log_likelihood",
    "recurrence_coefficients",
    "restricted_log_likelihood",
    "sobol_indices",
]

"""The kernels behind the surrogates, for building methods of your own."""

from jaxuq._polynomials.basis import PolynomialBasis
from jaxuq._polynomials.recurrences import orthonormal_polynomials, recurrence_coefficients
from jaxuq._surrogates.kriging.objectives import (
    loo_objective,
    profile_log_likelihood,
    restricted_log_likelihood,
)
from jaxuq._surrogates.mls.local_fit import moving_least_squares

__all__ = [
    "PolynomialBasis",
    "loo_objective",
    "moving_least_squares",
    "orthonormal_polynomials",
    "profile_log_likelihood",
    "recurrence_coefficients",
    "restricted_log_likelihood",
]

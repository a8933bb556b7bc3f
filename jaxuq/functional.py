"""The kernels behind the surrogates, for building methods of your own."""

from jaxuq._polynomials.basis import PolynomialBasis
from jaxuq._polynomials.recurrences import orthonormal_polynomials, recurrence_coefficients

__all__ = ["PolynomialBasis", "orthonormal_polynomials", "recurrence_coefficients"]

"""Orthonormal polynomials: recurrences, index sets, bases, regression and moments."""

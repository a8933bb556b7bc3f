"""Polynomial chaos expansions whose coefficients depend on the design."""

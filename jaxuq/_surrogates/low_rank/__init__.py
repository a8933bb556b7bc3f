"""Sums of products of univariate polynomials."""

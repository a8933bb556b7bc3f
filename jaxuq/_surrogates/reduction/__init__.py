"""Dimensionality reduction for surrogate modelling (DRSM)."""

"""Marginal distributions: the built-in families, and distributions built from data."""

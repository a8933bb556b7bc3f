"""Kriging, also known as Gaussian process regression."""

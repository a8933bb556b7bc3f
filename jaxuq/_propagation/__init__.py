"""Uncertainty propagation: the moments and the distribution of a model's output."""

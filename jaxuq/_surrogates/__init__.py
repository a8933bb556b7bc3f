"""Surrogate models (metamodels), which are fitted to the runs of an expensive model."""

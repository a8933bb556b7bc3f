"""Bayesian calibration: the posterior distribution of a model's parameters, given measurements."""

"""Reliability methods that train a surrogate of the limit state: AK-MCS, Meta-IS and others."""

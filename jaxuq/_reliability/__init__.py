"""Reliability analysis: the probability that a limit state is at most 0."""

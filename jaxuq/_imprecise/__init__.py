"""Bounds on a result when the inputs' distributions are given as probability boxes (p-boxes)."""

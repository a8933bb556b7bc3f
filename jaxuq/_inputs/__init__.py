"""Marginals, copulas, joint distributions, random fields and experimental designs."""

"""Marginals, copulas, joint laws and designs of experiments."""

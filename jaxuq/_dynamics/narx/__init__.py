"""Autoregressive models whose coefficients are expansions in the inputs."""

"""Bounds on an answer when the inputs' laws are known only within bounds."""

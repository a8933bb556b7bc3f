"""Errors, base classes, keys, argument checks and blockwise mapping."""

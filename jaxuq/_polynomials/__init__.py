"""Recurrences, index sets and basis evaluation."""

"""Moving least squares."""

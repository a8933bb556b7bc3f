"""Special functions, root finding, quadrature and sample statistics."""

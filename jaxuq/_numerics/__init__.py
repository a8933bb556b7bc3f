"""Special functions, root finding, quadrature, optimisers, kernels and sample statistics."""

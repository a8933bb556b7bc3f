"""PC-NARX: nonlinear autoregressive models with exogenous input, whose coefficients are PCEs."""

"""Figures. Each function draws on `ax`, or on a new figure, and returns the Matplotlib axes.
`corner`, `inputs` and `trace` always make a new grid of axes. All run on the host, and cannot be
traced.

For a vector output, `output` picks one by its name or its flat index.
"""

from jaxuq.plot._design import front, history
from jaxuq.plot._dynamics import fragility, trajectories
from jaxuq.plot._inputs import inputs, p_box
from jaxuq.plot._kriging import band, residuals
from jaxuq.plot._outputs import density, indices
from jaxuq.plot._posterior import corner, predictive, trace
from jaxuq.plot._reliability import convergence, importance_factors, limit_state
from jaxuq.plot._resolution import plateaus
from jaxuq.plot._surrogates import spectrum, univariate_effects, validation

__all__ = [
    "band",
    "convergence",
    "corner",
    "density",
    "fragility",
    "front",
    "history",
    "importance_factors",
    "indices",
    "inputs",
    "limit_state",
    "p_box",
    "plateaus",
    "predictive",
    "residuals",
    "spectrum",
    "trace",
    "trajectories",
    "univariate_effects",
    "validation",
]

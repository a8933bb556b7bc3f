"""The stored state of the surrogates and results for dynamic systems."""

from jaxuq._archive.schema import declare
from jaxuq._dynamics import fragility, ground_motion
from jaxuq._dynamics.narx import free_run, narx, results, terms
from jaxuq._dynamics.warping import model, surrogates

# fmt: off
declare("Fragility", fragility.Fragility,
    "form limit intensities median dispersion probits=_probits probit_errors=_errors")
declare("GroundMotion", ground_motion.GroundMotion, "times inputs corner_frequency")

declare("PCNARX", narx.PCNARX,
    "terms step inputs loo_curve_errors n_evaluations recursion=_recursion "
    "coefficient_scales=_scales at_rest=_at_rest")
declare("NARXRecursion", free_run.Recursion,
    "dictionary coefficients=theta signal_scales=units output_range first_step_factor=first "
    "first_excitation_share=sudden n_inputs=d")
declare("FreeRuns", results.FreeRuns, "times trajectories diverged extrapolated")
declare("NARXDictionary", terms.Dictionary, "filters absolute products")

declare("AxisWarp", model.Warp, "origin unit targets lead")
declare("WarpedChannel", model.Channel, "warp parameters logarithmic aligned grid covered coding")
declare("WarpedCurves", model.WarpedCurves, "axis channels shape")
declare("WarpedPCE", surrogates.WarpedPCE, "inputs")
declare("TimeWarpedPCE", surrogates.TimeWarpedPCE)
declare("FrequencyWarpedPCE", surrogates.FrequencyWarpedPCE)

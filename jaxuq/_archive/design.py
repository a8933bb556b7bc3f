"""The stored state of design optimisation."""

from jaxuq._archive.schema import declare, transient
from jaxuq._design import box, parametric
from jaxuq._design.fronts import front, gradient, nsga2, tradeoffs
from jaxuq._design.rbdo import augmented, form_loops, optimum, sampled, stochastic

# fmt: off
declare("DesignBounds", box.Box, "names low high")

declare("ParetoFront", front.ParetoFront,
    "method names designs objectives constraints confidence safety mean std surrogates "
    "status_detail=_fault")
declare("GradientFront", gradient.GradientFront, "n_samples n_starts")
declare("NSGA2", nsga2.NSGA2, "n_generations population")
declare("FrontMethod", tradeoffs.FrontMethod, derived={"_name": lambda method: type(method)._name})

declare("LogLinearParameters", parametric._Formula, "bounds=box coefficients")
declare("ParameterFunction", parametric._Function, "function")
declare("DesignInputs", parametric.ParametricInputs, "reference parameters")

declare("PMA", form_loops.PMA)
declare("RIA", form_loops.RIA)
declare("SORA", form_loops.SORA, "max_iterations")
declare("OptimalDesign", optimum.OptimalDesign,
    "method names design cost target_beta beta constraints cost_sensitivity sampled_beta "
    "sampled_interval n_check_evaluations surrogate runs start_costs history violated=_violated")
declare("QuantileSampling", sampled.QuantileSampling, "n")
declare("StochasticGradient", stochastic.StochasticGradient, "n_steps batch_size optimizer")

declare("AugmentedKriging", augmented.AugmentedKriging,
    "method tolerance n_initial max_evaluations runs progress")

transient(augmented._Shifted)

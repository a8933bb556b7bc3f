"""The stored state of design optimisation and of imprecise probabilities."""

from jaxuq._archive.schema import declare
from jaxuq._design import box, parametric
from jaxuq._design.fronts import front, gradient, nsga2, tradeoffs
from jaxuq._design.hierarchical import hierarchical_pce, training
from jaxuq._design.rbdo import form_loops, optimum, sampled, stochastic
from jaxuq._imprecise import boxes, result

# fmt: off
declare("DesignBounds", box.Box, "names low high")

declare("ParetoFront", front.ParetoFront,
    "method names designs objectives constraints confidence safety mean std surrogates "
    "status_detail=_fault")
declare("GradientFront", gradient.GradientFront, "n_samples n_starts")
declare("NSGA2", nsga2.NSGA2, "n_generations population")
declare("FrontMethod", tradeoffs.FrontMethod, derived={"_name": lambda method: type(method)._name})

declare("HierarchicalPCE", hierarchical_pce.HierarchicalPCE,
    "bounds=_box inputs=_laws options=_recipe training_data=_runs expansion=_fitted")
declare("HierarchicalOptions", training.Recipe, "degree interpolation options tail_distance=reach")
declare("HierarchicalTrainingData", training.DesignRuns, "designs x u y output_names")
declare("HierarchicalExpansion", training.Fitted,
    "basis model label sample sample_basis=columns squared_error shape_error "
    "truncation_error=within_error mean_error std_error")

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

declare("FreePBox", boxes.FreePBox, "distributions=laws")
declare("PBox", boxes.PBox, "low high names fixed=_fixed family=_family")
declare("ImpreciseInputs", boxes.ImpreciseInputs, "names distributions=laws copula")
declare("Bounds", result.Bounds, "ranges errors parameters parameter_names labels surrogate")

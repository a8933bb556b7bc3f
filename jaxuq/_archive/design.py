"""The stored state of design optimisation."""

from jaxuq._archive.schema import add, declare, transient
from jaxuq._design import box, enrichment, parametric
from jaxuq._design.fronts import confirmation, front, gradient, nsga2, study
from jaxuq._design.hierarchical import hierarchical_pce, training
from jaxuq._design.rbdo import (
    acquisition,
    augmented,
    form_loops,
    formulation,
    optimum,
    sampled,
    stochastic,
)

# fmt: off
declare("DesignBounds", box.Box, "names low high")

declare("DesignEnrichment", enrichment.DesignEnrichment,
    "arguments=_arguments input_names=_input_names")

declare("ParetoFront", front.ParetoFront,
    "method names designs objectives constraints confidence safety mean std surrogates "
    "status_detail=_fault")
declare("GradientFront", gradient.GradientFront, "n_samples n_starts")
declare("NSGA2", nsga2.NSGA2, "n_generations population")
declare("ReliableFrontStudy", study.FrontStudy,
    "u=_u turn=_turn surrogates=_surrogates "
    "candidates=_candidates limit_state_scales=_sizes model_calls=_spent")
declare("ReliableFrontArguments", study.Arguments,
    "models inputs bounds=box method levels n_points constraints surrogate_options=recipe "
    "max_iterations key")
declare("FrontCandidates", confirmation.Candidates,
    "points targets expected checks pending remaining_rounds=rounds scales status=code "
    "status_detail=fault")

declare("LogLinearParameters", parametric._LogLinear, "bounds=box coefficients")
declare("ParameterFunction", parametric._ParameterFunction, "function")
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
    "method tolerance n_initial max_evaluations batch_size runs progress",
    upgrades=[add(batch_size=None)])
declare("AugmentedKrigingStudy", augmented.AugmentedStudy,
    "options=_options generator=_generator "
    "optimum=_optimum surrogate=_kriging probed=_probed surrogate_calls=_spent")
declare("RBDOArguments", formulation.Arguments,
    "cost inputs bounds=box beta constraints starts check key")

transient(acquisition.ConfidenceBound)

declare("HierarchicalPCE", hierarchical_pce.HierarchicalPCE,
    "bounds=_box inputs=_inputs options=_recipe training_data=_runs expansion=_fitted")
declare("HierarchicalOptions", training.Recipe, "degree interpolation options tail_distance=reach")
declare("HierarchicalTrainingData", training.DesignRuns, "designs x u y output_names")
declare("HierarchicalExpansion", training.Fitted,
    "basis model label sample sample_basis=columns squared_error shape_error "
    "truncation_error=within_error mean_error std_error")

"""The stored state of active learning and the other methods that enrich an experimental design."""

from jaxuq._archive.schema import add, class_or_code, declare, transient
from jaxuq._reliability.learning import (
    active_learning,
    estimate,
    learned,
    learner,
    meta,
    response_surface,
    shifted,
    stopping,
)
from jaxuq._surrogates import enrichment, refine

# fmt: off
declare("Enrichment", enrichment.Enrichment,
    "budget=_budget x=_x y=_y next_points=_next output_names=_output_names",
    upgrades=[add(output_names=())])
declare("ActiveLearning", active_learning.ActiveLearning, "options=_settings runs progress")
declare("LearnedLimitState", learned.LearnedLimitState,
    "fitted inputs=_inputs surrogate_inputs=_coordinates")
declare("LearningEstimate", estimate.LearningEstimate, "bounds surrogate x y")
declare("ActiveLearningOptions", learner.Settings,
    "estimator learning_function batch_size n_initial max_evaluations tolerance",
    **class_or_code("surrogate", "surrogate"))
declare("Learner", learner.Learner,
    "options=_settings inputs=_inputs surrogate_inputs=_coordinates parallel=_parallel key=_key "
    "u=_u pending_initial_design=_initial surrogate=_fitted output_scales=_scales "
    "standardised_residuals=_residuals steps=_history")
declare("MetaImportanceSampling", meta.MetaImportanceSampling,
    "n learning target_cv max_evaluations")
declare("ResponseSurfaceMethod", response_surface.ResponseSurfaceMethod,
    "second_order spread tolerance max_iterations")
declare("LearningStep", stopping.Iteration,
    "n_evaluations=runs pf low high margin_probability=uncertain log_pf_change=change")

declare("Refinement", refine.Refinement, "surrogate error history")
declare("RefinementState", refine.Refiner,
    "inputs=_inputs family=_family target_error=_target key=_key surrogate=_fitted "
    "history=_history diagnostics=_diagnostics")

transient(learned._TracedSurrogate, learned._InPhysicalSpace, shifted.ShiftedSurrogate)

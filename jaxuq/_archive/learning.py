"""The stored state of active learning and the other methods that enrich an experimental design."""

from typing import Any

from jaxuq._archive.schema import BY_TAG, State, declare, transient
from jaxuq._design.hierarchical import hierarchical_pce, training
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


def _family(state: State) -> Any:
    """The surrogate of active learning. Format 1 stored the three built-in families as strings."""
    stored = state["surrogate"]
    return BY_TAG[stored].cls if isinstance(stored, str) else stored


# fmt: off
declare("Enrichment", enrichment.Enrichment, "budget=_budget x=_x y=_y next_points=_next")
declare("ActiveLearning", active_learning.ActiveLearning, "options=_settings runs progress")
declare("LearnedLimitState", learned.LearnedLimitState,
    "fitted inputs=_inputs surrogate_inputs=_coordinates")
declare("LearningEstimate", estimate.LearningEstimate, "bounds surrogate x y")
declare("ActiveLearningOptions", learner.Settings,
    "estimator learning_function batch_size n_initial max_evaluations tolerance",
    to_state={"surrogate": lambda options: options.surrogate}, from_state={"surrogate": _family})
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

declare("HierarchicalPCE", hierarchical_pce.HierarchicalPCE,
    "bounds=_box inputs=_inputs options=_recipe training_data=_runs expansion=_fitted")
declare("HierarchicalOptions", training.Recipe, "degree interpolation options tail_distance=reach")
declare("HierarchicalTrainingData", training.DesignRuns, "designs x u y output_names")
declare("HierarchicalExpansion", training.Fitted,
    "basis model label sample sample_basis=columns squared_error shape_error "
    "truncation_error=within_error mean_error std_error")

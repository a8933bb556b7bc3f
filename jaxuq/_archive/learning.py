"""The stored state of active learning and the other methods that enrich an experimental design."""

from jaxuq._archive.schema import declare, transient
from jaxuq._design.hierarchical import hierarchical_pce, training
from jaxuq._reliability.learning import (
    active_learning,
    belief,
    estimate,
    learner,
    meta,
    response_surface,
    stopping,
)
from jaxuq._surrogates import refine

# fmt: off
declare("ActiveLearning", active_learning.ActiveLearning, "options=_settings runs progress")
declare("LearnedLimitState", belief.LearnedLimitState,
    "fitted inputs=_inputs surrogate_inputs=_coordinates")
declare("LearningEstimate", estimate.LearningEstimate, "bounds surrogate x y")
declare("ActiveLearningOptions", learner.Settings,
    "surrogate estimator learning_function batch_size n_initial max_evaluations tolerance")
declare("Learner", learner.Learner,
    "options=_settings inputs=_inputs surrogate_inputs=_coordinates parallel=_parallel key=_key "
    "budget=_budget x=_x y=_y u=_u pending_initial_design=_uncovered next_points=_next "
    "surrogate=_fitted output_scales=_scales standardised_residuals=_surprises steps=_steps")
declare("MetaImportanceSampling", meta.MetaImportanceSampling,
    "n learning target_cv max_evaluations")
declare("ResponseSurfaceMethod", response_surface.ResponseSurfaceMethod,
    "second_order spread tolerance max_iterations")
declare("LearningStep", stopping.Step,
    "n_evaluations=runs pf low high margin_probability=doubtful log_pf_change=change")

declare("Refinement", refine.Refinement, "surrogate error history")

transient(belief._Foreign, belief._InOwnUnits, belief.Belief)

declare("HierarchicalPCE", hierarchical_pce.HierarchicalPCE,
    "bounds=_box inputs=_laws options=_recipe training_data=_runs expansion=_fitted")
declare("HierarchicalOptions", training.Recipe, "degree interpolation options tail_distance=reach")
declare("HierarchicalTrainingData", training.DesignRuns, "designs x u y output_names")
declare("HierarchicalExpansion", training.Fitted,
    "basis model label sample sample_basis=columns squared_error shape_error "
    "truncation_error=within_error mean_error std_error")


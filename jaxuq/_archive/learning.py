"""The stored state of active learning and the other methods that enrich an experimental design."""

from jaxuq._archive.schema import declare, transient
from jaxuq._calibration import adaptive
from jaxuq._design.rbdo import augmented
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
declare("AdaptivePCE", adaptive.AdaptivePCE,
    "method n_per_round max_evaluations tolerance runs progress")

declare("AugmentedKriging", augmented.AugmentedKriging,
    "method tolerance n_initial max_evaluations runs progress")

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

transient(adaptive._Local, augmented._Shifted, belief._Foreign, belief._InOwnUnits, belief.Belief)

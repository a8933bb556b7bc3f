"""The upgrade from format 1, which stored each object under its class's and its fields' names.

This is frozen knowledge of those names, and must not follow the classes. A class became the tag of
the same name, and a field the key without its leading underscore, with the exceptions listed here
as words `old=new`. Every type starts at version 1.
"""

from collections.abc import Iterable
from typing import Any


def _pairs(words: str) -> dict[str, str]:
    return {word.split("=")[0]: word.split("=")[1] for word in words.split()}


_TAGS = _pairs("""
    Box=DesignBounds Cells=EmbeddingCells Channel=WarpedChannel CheapTrend=LowFidelityTrend
    Committee=NetworkEnsemble Corrected=CoKrigingPredictor Counting=MonteCarloSampler
    DesignRuns=HierarchicalTrainingData Diagnostics=KrigingDiagnostics Dictionary=NARXDictionary
    Extras=KrigingObservations Features=ReducedFeatures Fitted=HierarchicalExpansion
    Frame=KrigingScaling Interpolant=FieldInterpolant KnownMean=KnownMeanTrend Laws=DesignInputs
    LocalFit=MLSFit Machines=SupportVectorModel Mixture=KrigingMixture Monomials=MonomialTrend
    Piecewise=PiecewisePolynomial Polynomial=PolynomialModel Predictor=KrigingPredictor
    Process=ConditionedProcess Products=LowRankModel Quadratic=QuadraticModel
    Recipe=HierarchicalOptions Recombined=PrincipalComponentModel Recursion=NARXRecursion
    Reduced=ReducedInputModel Runs=TrainingData Search=PCEOptions Settings=ActiveLearningOptions
    Step=LearningStep Warp=AxisWarp Warped=WarpedMarginal _Fits=MLSModel
    _Formula=LogLinearParameters _Function=ParameterFunction _Scatter=BootstrapPredictor
""")

_KEYS = _pairs("""
    _centre=center _code=status _coordinates=surrogate_inputs _copies=multiplicities
    _correction=loo_correction _dependence=dependence_warning _drawn=n_plotted
    _extras=observations _first=duplicate_of _laws=inputs _residuals=validation_residuals
    _runs=training_data _search=options _settings=options _shown=shown_measures
    _supports=active_terms _terms=trend_terms centre=center law=distribution laws=distributions
    of_x=input_scaling of_y=output_scaling sites=points
""")
"""For every class."""

_KEYS_BY_TAG = {
    "BlockCopula": "_places=columns _width=n_inputs",
    "BootstrapPCE": "_scatter=predictor",
    "BootstrapPredictor": "roots=covariance_factors used=mask misses=squared_residuals",
    "ConditionedProcess": """lengths=length_scales coefficients=trend_coefficients
        inverse=inverse_cholesky back=trend_projection trend_inverse=inverse_trend_factor""",
    "DesignPointEstimate": "_points=design_points _distances=design_point_distances",
    "EmbeddingCells": "reach=training_range",
    "Fragility": "_scores=probits _errors=probit_errors",
    "GradientFront": "_name=",
    "HierarchicalExpansion": "columns=sample_basis within_error=truncation_error",
    "HierarchicalOptions": "reach=tail_distance",
    "HierarchicalPCE": "_box=bounds _recipe=options _fitted=expansion",
    "KrigingDiagnostics": "ratio=noise_ratio misfit=interpolation_error",
    "KrigingPredictor": "frame=scaling",
    "KrigingScaling": """shift=input_center factor=input_factor offset=output_center
        scale=output_scale""",
    "Learner": """_uncovered=pending_initial_design _next=next_points _fitted=surrogate
        _scales=output_scales _surprises=standardised_residuals""",
    "LearningStep": "runs=n_evaluations doubtful=margin_probability change=log_pf_change",
    "LogLinearParameters": "box=bounds",
    "MLSFit": "neighbours=n_neighbors",
    "MLSModel": "order=output_order",
    "MonteCarloSampler": "design=sampling",
    "MovingLeastSquares": "_fits=model",
    "NARXRecursion": """theta=coefficients units=signal_scales reach=output_range
        first=first_step_factor sudden=first_excitation_share d=n_inputs""",
    "NSGA2": "_name=",
    "PCEOptions": "norms=q_norms optimism=selection_correction",
    "PCNARX": "_scales=coefficient_scales",
    "ParetoFront": "_fault=status_detail",
    "PolynomialBasis": "_factors=table_rows",
    "PiecewisePolynomial": "factors=table_rows",
    "RandomField": "_shapes=scaled_modes",
    "Scaling": "spread=std",
    "SobolIndices": "_shares=variance_shares _counts=group_counts",
    "VineCopula": "_wish=preferred_order",
    "WarpedMarginal": "own=normal_scores other=base_normal_scores",
    **dict.fromkeys(
        ("KernelDensity", "MaxEntropy", "Predictive", "Tabulated"), "_ends=finite_bounds"
    ),
}
"""Where nothing follows the `=`, the field is dropped."""


def state(tags: Iterable[str], fields: dict[str, Any]) -> dict[str, Any]:
    """The state of version 1, from the fields that format 1 stored for these types."""
    keys = _KEYS | _pairs(" ".join(_KEYS_BY_TAG.get(tag, "") for tag in tags))
    renamed = ((keys.get(name, name.lstrip("_")), value) for name, value in fields.items())
    return {key: value for key, value in renamed if key}


def upgrade(tree: Any) -> Any:
    """A JSON tree of format 1 in format 2.

    The node of a user's class keeps all its fields and gets no state. Format 1 does not say which
    of them are inherited, so the reader separates them once it has the class.
    """
    match tree:
        case {"class": str(name), "fields": dict(fields)}:
            tag = _TAGS.get(name, name)
            return {"type": tag, "version": 1, "state": upgrade(state([tag], fields))}
        case dict():
            return {key: upgrade(item) for key, item in tree.items()}
        case list():
            return [upgrade(item) for item in tree]
    return tree

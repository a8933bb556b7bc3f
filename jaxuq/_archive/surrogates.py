"""The stored state of Kriging and the other surrogates that are not polynomial expansions."""

from jaxuq._archive.schema import add, declare, drop, rename
from jaxuq._surrogates import (
    compare,
    hooks,
    network,
    plain,
    prediction,
    response_surface,
    runs,
    sobol_indices,
    support_vectors,
    surrogate,
)
from jaxuq._surrogates.kriging import base, bayesian, data, pc_kriging, predictor, process, trends
from jaxuq._surrogates.kriging.conditioning import ConditionedKriging
from jaxuq._surrogates.kriging.kriging import Kriging
from jaxuq._surrogates.mls import local_fit, mls
from jaxuq._surrogates.multi_fidelity.kriging import (
    CoKrigingPredictor,
    LowFidelityTrend,
    MultiFidelityKriging,
)
from jaxuq._surrogates.reduction import drsm, features

# fmt: off
declare("Comparison", compare.Comparison, "names errors margins best failures")

declare("GaussianProcess", base.GaussianProcess,
    "observations=_extras duplicate_of=_first trend_terms=_terms estimates_noise=_estimates_noise "
    "predictor=_predictor diagnostics=_diagnostics")
declare("KrigingMixture", bayesian.PredictorMixture, "draws")
declare("BayesianKriging", bayesian.BayesianKriging,
    "length_scales noise jitter r_hat ess n_divergences new_run_noise=_new_run_noise",
    upgrades=[drop("kernel_label"), rename(mixture="model", loo_residuals="validation_residuals")])
declare("KrigingScaling", data.Scales,
    "input_center=shift input_factor=factor output_center=offset output_scale=scale")
declare("KrigingObservations", data.Extras, "gradients noise")
declare("Kriging", Kriging)
declare("PCKriging", pc_kriging.PCKriging, "loo_correction=_correction")
declare("KrigingPredictor", predictor.Predictor, "kernel trend scaling=scales processes shape")
declare("ConditionedKriging", ConditionedKriging,
    "trend_coefficients process_variance kernel=_kernel center=_center process=_process "
    "constant_trend=_constant_trend")
# The factors are stored and not derived: those of an ill-conditioned or updated fit cannot be
# computed again to the same digits.
declare("ConditionedProcess", process.Process,
    "x length_scales=lengths variance trend_coefficients=coefficients weights "
    "inverse_cholesky=inverse trend_projection inverse_trend_factor=trend_inverse")
declare("KrigingDiagnostics", process.Diagnostics,
    "noise_ratio=ratio jitter log_likelihood loo_residuals loo_variance interpolation_error")
declare("KnownMeanTrend", trends.KnownMean, "mean")
declare("MonomialTrend", trends.Monomials, "degree")
declare("BasisTrend", trends.BasisTrend, "basis")
declare("FunctionTrend", trends.FunctionTrend, "function size")

declare("MLSFit", local_fit.LocalFit,
    "shift matrix points=sites radii trend residuals degree interpolate n_neighbors=neighbours")
declare("MLSModel", mls._Fits, "fits output_order=order shape")
declare("MovingLeastSquares", mls.MovingLeastSquares,
    "degree n_neighbors model=_fits loo_residuals=_loo_residuals")

declare("LowFidelityTrend", LowFidelityTrend, "model shift scale variance",
    upgrades=[add(variance=None)])
declare("CoKrigingPredictor", CoKrigingPredictor, "process")
declare("MultiFidelityKriging", MultiFidelityKriging, "low high=_high")

declare("Perceptron", network.Perceptron, "layers direct")
declare("NetworkEnsemble", network.NetworkEnsemble,
    "input_scaling=x_scaling output_scaling=y_scaling members")
declare("NeuralNetwork", network.NeuralNetwork, "weight_decay")
declare("Scaling", plain.Scaling, "center=centre std=spread")
declare("PlainSurrogate", plain.PlainSurrogate, "model=_model validation_residuals=_residuals")
declare("Prediction", prediction.Prediction, "mean std")

declare("ReducedInputModel", drsm.ReducedModel, "scaling features inner")
declare("DRSM", drsm.DRSM, "reduction surrogate")
declare("ReducedFeatures", features.Features, "weights points gamma")

declare("QuadraticModel", response_surface.Quadratic, "center value gradient hessian")
declare("ResponseSurface", response_surface.ResponseSurface)
declare("TrainingData", runs.Runs, "x y rows n_given names output_names")
declare("SobolIndices", sobol_indices.SobolIndices,
    "loo_error variance_shares=_shares group_counts=_counts")
declare("SupportVectorModel", support_vectors.SupportVectorModel,
    "input_scaling=x_scaling output_scaling=y_scaling points weights gamma bias")
declare("SVR", support_vectors.SVR)
declare("SVC", support_vectors.SVC)
declare("CrossValidatedTrainingData", hooks.CrossValidatedRuns, "residuals")
declare("CustomSurrogateModel", hooks.HookModel, "surrogate")
declare("CustomSurrogateModelWithVariance", hooks.UncertainHookModel)
declare("Surrogate", surrogate.Surrogate, "training_data=_runs")

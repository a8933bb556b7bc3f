"""The stored state of marginals, copulas, inputs, random fields, kernels and p-boxes."""

from jaxuq._archive.schema import class_or_code, declare, transient
from jaxuq._imprecise import boxes, result
from jaxuq._inputs import fat_lhs, inputs, sequences
from jaxuq._inputs.copulas import archimedean, blocks, gaussian, student, vine
from jaxuq._inputs.fields import field
from jaxuq._inputs.marginals import (
    bounded,
    discrete,
    entropy,
    extremes,
    from_data,
    positive,
    symmetric,
    tabulated,
    truncated,
    warped,
)
from jaxuq._numerics import kernels

# fmt: off
declare("Archimedean", archimedean.Archimedean, "theta rotation")
declare("ClaytonCopula", archimedean.ClaytonCopula)
declare("GumbelCopula", archimedean.GumbelCopula)
declare("FrankCopula", archimedean.FrankCopula)
declare("BlockCopula", blocks.BlockCopula, "groups copulas columns=_columns n_inputs=_n_inputs")
declare("EllipticalCopula", gaussian.Elliptical, "matrix names=_names")
declare("GaussianCopula", gaussian.GaussianCopula)
declare("StudentCopula", student.StudentCopula, "dof")
declare("VineCopula", vine.VineCopula,
    "copulas edges=_edges preferred_order=_preferred_order names=_names")

declare("FatDesign", fat_lhs.FatDesign, "x separation")

declare("FieldInterpolant", field.Interpolant, "kernel length_scales points=sites weights")
declare("RandomField", field.RandomField,
    "points weights marginal truncation_error name=_name mean=_mean scale=_scale "
    "scaled_modes=_scaled_modes interpolant=_interpolant")

declare("FittedInputs", inputs.FittedInputs,
    "criterion p_values distances notes family_scores=_family_scores copula_scores=_copula_scores")

declare("Inputs", inputs.Inputs, "names marginals copula")

declare("Bounded", bounded.Bounded, "low high")
declare("Uniform", bounded.Uniform)
declare("Triangular", bounded.Triangular, "mode")
declare("Beta", bounded.Beta, "alpha beta")
declare("Constant", discrete.Constant, "value")
declare("Empirical", discrete.Empirical, "values")
declare("MaxEntropy", entropy.MaxEntropy)
declare("Gumbel", extremes.Gumbel, "minima")
declare("GEV", extremes.GEV, "shape")
declare("KernelDensity", from_data.KernelDensity, "bandwidth")
declare("Predictive", from_data.Predictive)
declare("HalfLine", positive.HalfLine, "low")
declare("LogNormal", positive.LogNormal, "log_mean log_std")
declare("ScaledHalfLine", positive.ScaledHalfLine, "scale")
declare("Exponential", positive.Exponential)
declare("Rayleigh", positive.Rayleigh)
declare("Weibull", positive.Weibull, "shape")
declare("Gamma", positive.Gamma, "shape")
declare("LocationScale", symmetric.LocationScale, "location scale")
declare("Normal", symmetric.Normal)
declare("Logistic", symmetric.Logistic)
declare("Laplace", symmetric.Laplace)
declare("Student", symmetric.Student, "dof")
declare("Tabulated", tabulated.Tabulated, "low high table=_table finite_bounds=_ends")
declare("Truncated", truncated.Truncated, "distribution=law low high")
declare("WarpedMarginal", warped.Warped, "base normal_scores=scores base_normal_scores=base_scores")

declare("Kernel", kernels.Kernel, "product isotropic")
declare("SquaredExponential", kernels.SquaredExponential)
declare("Matern", kernels.Matern, "nu")

transient(sequences.Stream)

declare("FreePBox", boxes.FreePBox, "distributions=laws")
declare("PBox", boxes.PBox, "low high names fixed=_fixed", **class_or_code("family", "_family"))
declare("ImpreciseInputs", boxes.ImpreciseInputs, "names distributions=laws copula")
declare("Bounds", result.Bounds, "ranges errors parameters parameter_names labels surrogate")

"""The stored state of reliability and propagation methods, and of their results."""

from jaxuq._archive.schema import declare, transient
from jaxuq._propagation import quadrature, statistics, taylor
from jaxuq._reliability import method
from jaxuq._reliability.approximations import form, fosm, inverse, options, sorm
from jaxuq._reliability.approximations.estimate import DesignPointEstimate
from jaxuq._reliability.sampling import automatic, importance, lines, sampler, subset
from jaxuq._reliability.sampling.estimate import SamplingEstimate
from jaxuq._reliability.sampling.monte_carlo import MonteCarlo

# fmt: off
declare("Quadrature", quadrature.Quadrature, "degree grid")
declare("OutputStatistics", statistics.OutputStatistics,
    "method mean std skewness kurtosis mean_error std_error interval samples")
declare("Taylor", taylor.Taylor, "order n_checks")

declare("DesignPointEstimate", DesignPointEstimate,
    "names design_point alpha importance_factors component_beta residual curvatures pf_by_formula "
    "design_points=_points design_point_distances=_distances")
declare("FORM", form.FORM)
declare("FOSM", fosm.FOSM)
declare("PerformanceMeasure", inverse.PerformanceMeasure,
    "names beta margin design_point importance_factors residual")
declare("SearchOptions", options.SearchOptions, "n_starts starts tolerance max_iterations step")
declare("SORM", sorm.SORM, "formula")

declare("FailureProbability", method.FailureProbability, "method pf beta cv interval")

declare("AutoSampling", automatic.AutoSampling)
declare("SamplingEstimate", SamplingEstimate,
    "names history=_history failure_points=_failure_points")
declare("ImportanceSampling", importance.ImportanceSampling, "adaptive centers search")
declare("LineSampling", lines.LineSampling, "n_steps direction search")
declare("DirectionalSimulation", lines.DirectionalSimulation, "n_steps")
declare("MonteCarlo", MonteCarlo, "method")
declare("MonteCarloSampler", None, upgrades=[lambda state: state["sampling"]])
declare("Sampler", sampler.Sampler, "n target_cv max_evaluations")
declare("SubsetSimulation", subset.SubsetSimulation, "level_probability")

transient(sampler.BlockSampler)

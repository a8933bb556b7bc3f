"""The stored state of calibration and sensitivity methods, and of their results."""

from jaxuq._archive.schema import declare, transient
from jaxuq._calibration import (
    adaptive,
    ensemble,
    experiment,
    gaussian,
    likelihood,
    local_surrogates,
    nuts,
    posterior,
    spectral,
)
from jaxuq._core import sensitivity
from jaxuq._sensitivity import (
    ancova,
    borgonovo,
    dependent,
    derivatives,
    resolution,
    sample_means,
    screening,
    sobol,
    tables,
)

# fmt: off
declare("Ensemble", ensemble.Ensemble, "n n_warmup n_walkers")
declare("Variational", gaussian.Variational, "n n_steps optimizer")
declare("MAP", gaussian.MAP, "n starts")
declare("NUTS", nuts.NUTS, "n n_warmup n_chains target_acceptance")
declare("Posterior", posterior.Posterior,
    "method prior samples mean covariance mode noise r_hat ess n_chains log_evidence "
    "log_evidence_error data predictions predictive surrogate_error runs divergent=_divergent "
    "noise_statistics=_noise_statistics marginals=_marginals")
declare("SpectralLikelihood", spectral.SpectralLikelihood, "n degree")
declare("SpectralEmbedding", spectral.SpectralEmbedding, "n degree")

declare("Sensitivity", sensitivity.Sensitivity,
    "method names output_names measures intervals details meaning n_dropped "
    "shown_measures=_measure_names n_plotted=_n_plotted")

declare("ANCOVA", ancova.ANCOVA, "n")
declare("Borgonovo", borgonovo.Borgonovo)
declare("Kucherenko", dependent.Kucherenko)
declare("Shapley", dependent.Shapley)
declare("DGSM", derivatives.DGSM, "n_active")
declare("Resolution", resolution.Resolution, "names steps slopes tried differences")
declare("SampleMeanMethod", sample_means.SampleMeanMethod, "n groups=_groups on_invalid")
declare("Morris", screening.Morris, "levels")
declare("Cotter", screening.Cotter, "tail")
declare("Sobol", sobol.Sobol, "second_order")
declare("TableMethod", tables.TableMethod, "n on_invalid")
declare("Correlation", tables.Correlation)
declare("GivenData", tables.GivenData)

declare("Experiment", experiment.Experiment, "forward data noise multiplicative log_likelihood")
declare("AdaptivePCE", adaptive.AdaptivePCE,
    "method n_per_round max_evaluations tolerance runs progress")
declare("AdaptivePCEState", adaptive.Calibrator,
    "normal_points=_u method=_method prior=_prior experiments=_experiments is_list=_several "
    "n_per_round=_n_per_round key=_key generator_state=_rng existing_runs=_given "
    "output_shapes=_shapes trust_regions=_normals n_fitted=_n_fitted "
    "log_likelihood_error=_error should_stop=_should_stop failed_in_posterior=_failed_inside",
    derived={"_target": lambda _: None})

transient(likelihood.Likelihood, local_surrogates._LocalModel)

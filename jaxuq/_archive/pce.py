"""The stored state of polynomial bases, polynomial chaos expansions and their solvers."""

from jaxuq._archive.schema import declare
from jaxuq._polynomials import basis
from jaxuq._surrogates import embedding
from jaxuq._surrogates.low_rank import low_rank
from jaxuq._surrogates.multi_fidelity.pce import MultiFidelityPCE
from jaxuq._surrogates.pce import (
    bayesian,
    bootstrap_pce,
    lars,
    lasso,
    polynomial,
    pursuit,
    reduced,
    resampling,
    search,
    solvers,
)
from jaxuq._surrogates.pce.pce import PCE

# fmt: off
declare("PolynomialBasis", basis.PolynomialBasis,
    "inputs kinds multi_indices shift=_shift scale=_scale recurrence=_recurrence "
    "table_rows=_factors")

declare("EmbeddingCells", embedding.Cells, "low high scaling coefficients training_range=reach")
declare("PiecewisePolynomial", embedding.Piecewise,
    "output_scaling=of_y outputs table_rows=factors recurrence")
declare("EmbeddedPCE", embedding.EmbeddedPCE)

declare("LowRankModel", low_rank.Products, "basis factors")
declare("LowRank", low_rank.LowRank, "rank degree dependence_warning=_dependence")

declare("MultiFidelityPCE", MultiFidelityPCE, "low corrections")

declare("BCS", bayesian.BCS)
declare("CoefficientPosterior", bayesian.CoefficientPosterior, "mean covariance noise")
declare("BootstrapPredictor", bootstrap_pce._Scatter,
    "basis coefficients covariance_factors=roots points=sites mask=used squared_residuals=misses")
declare("BootstrapPCE", bootstrap_pce.BootstrapPCE, "pce predictor=_scatter")
declare("LARS", lars.LARS, "weighted")
declare("LASSO", lasso.LASSO, "penalty")
declare("PCE", PCE,
    "basis coefficients degree q options=_search active_terms=_supports multiplicities=_copies "
    "loo_residuals=_loo_residuals loo_correction=_correction dependence_warning=_dependence "
    "copula=_copula")
declare("PolynomialModel", polynomial.Polynomial, "basis coefficients")
declare("OneByOne", pursuit.OneByOne, "weighted")
declare("OMP", pursuit.OMP)
declare("SubspacePursuit", pursuit.SubspacePursuit)
declare("PrincipalComponentModel", reduced.Recombined, "scores components center=centre")
declare("ReducedPCE", reduced.ReducedPCE, "scores components truncation_error center=_centre")
declare("Bootstrap", resampling.Bootstrap,
    "names mean std first_order total_order cross_validation_error")
declare("PCEOptions", search.Search,
    "degrees q_norms=norms max_interaction solver growth selection_correction=optimism")
declare("OLS", solvers.OLS)

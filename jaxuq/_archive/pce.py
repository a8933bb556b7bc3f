"""The stored state of polynomial bases, polynomial chaos expansions and their solvers."""

import numpy as np

from jaxuq._archive.schema import State, declare
from jaxuq._polynomials import basis
from jaxuq._polynomials.indices import Terms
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
    statistics,
)
from jaxuq._surrogates.pce.pce import PCE


def _table_rows(multi_indices: np.ndarray, padded: bool) -> tuple[np.ndarray, ...]:
    """A basis's `factor_groups`, also if it was saved with leading batch axes."""
    if (indices := np.asarray(multi_indices)).ndim > 2:
        return tuple(map(np.stack, zip(*(_table_rows(i, padded) for i in indices), strict=True)))
    return basis.factor_groups(Terms.from_dense(indices), indices.shape[1], padded)


def _is_padded(multi_indices: np.ndarray, table_rows: tuple[np.ndarray, ...]) -> bool:
    """Whether these `factor_groups` are laid out as those of a padded basis."""
    first = np.asarray(multi_indices).reshape(-1, *multi_indices.shape[-2:])[0]
    return [g.shape for g in _table_rows(first, False)] != [g.shape[-2:] for g in table_rows]


def _derive_table_rows(state: State) -> State:
    """Version 2 no longer stores the table rows, which follow from the multi-indices."""
    table_rows = state.pop("table_rows")
    return state | {"padded": _is_padded(state["multi_indices"], table_rows)}


# fmt: off
declare("PolynomialBasis", basis.PolynomialBasis,
    "inputs kinds multi_indices shift=_shift scale=_scale recurrence=_recurrence",
    to_state={"padded": lambda own: _is_padded(own.multi_indices, own._factors)},
    from_state={"_factors": lambda state: _table_rows(state["multi_indices"], state["padded"])},
    upgrades=[_derive_table_rows])

declare("EmbeddingCells", embedding.Cells, "low high scaling coefficients training_range")
declare("PiecewisePolynomial", embedding.Piecewise,
    "output_scaling outputs table_rows=factors recurrence")
declare("EmbeddedPCE", embedding.EmbeddedPCE)

declare("LowRankModel", low_rank.Products, "basis factors")
declare("LowRank", low_rank.LowRank, "rank degree dependence_warning=_dependence")

declare("MultiFidelityPCE", MultiFidelityPCE, "low corrections")

declare("BCS", bayesian.BCS)
declare("CoefficientPosterior", bayesian.CoefficientPosterior, "mean covariance noise")
declare("BootstrapPredictor", bootstrap_pce._BootstrapPredictor,
    "basis coefficients covariance_factors points mask squared_residuals")
declare("BootstrapPCE", bootstrap_pce.BootstrapPCE, "pce predictor=_predictor")
declare("LARS", lars.LARS, "weighted")
declare("LASSO", lasso.LASSO, "penalty")
declare("ChaosExpansion", statistics.ChaosExpansion,
    "basis coefficients dependence_warning=_dependence copula=_copula")
declare("PCE", PCE,
    "degree q options=_search active_terms=_supports multiplicities=_copies "
    "loo_residuals=_loo_residuals loo_correction=_correction")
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

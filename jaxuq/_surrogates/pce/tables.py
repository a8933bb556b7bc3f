"""The laws of a table's columns, for an expansion that is given none (Torre et al. 2019)."""

from typing import TYPE_CHECKING

import numpy as np
from jax import Array

from jaxuq._core.arrays import is_traced
from jaxuq._core.diagnostics import warn
from jaxuq._core.module import replace
from jaxuq._inputs.inference import copulas
from jaxuq._inputs.inputs import Inputs
from jaxuq._inputs.marginals.base import Marginal
from jaxuq._inputs.marginals.discrete import Constant, Empirical
from jaxuq._inputs.marginals.from_data import KernelDensity, silverman
from jaxuq._models.pure import map_model
from jaxuq._surrogates.pce.polynomial import Polynomial
from jaxuq._surrogates.runs import Runs

if TYPE_CHECKING:
    from jaxuq._surrogates.pce.pce import PCE

_MOST_LEVELS = 12
"""A column with no more values than this keeps them as levels."""

_COPULA_ROWS = 2000


def _column_law(values: np.ndarray) -> Marginal:
    """Smoothed within its own range, where a fit holds, and without gaining variance."""
    if (distinct := len(np.unique(values))) <= _MOST_LEVELS:
        return Empirical(values) if distinct > 1 else Constant(values[0])
    mean, std, margin = values.mean(), values.std(), np.ptp(values) / (2 * distinct)
    low, high, width, centres = (
        values.min() - margin,
        values.max() + margin,
        silverman(values),
        values,
    )
    for turn in range(60):
        law = KernelDensity(centres.clip(low, high), low=low, high=high, bandwidth=width)
        points, weights = law._discrete()
        own = weights @ points
        spread = np.sqrt(weights @ (points - own) ** 2)
        if abs(spread - std) + abs(own - mean) < 1e-5 * std:
            break
        centres = mean + (centres - own) * std / spread
        width *= 0.9 if turn > 8 else 1.0  # Values crowded at the ends need a narrower kernel.
    return law


def sample_inputs(runs: Runs) -> Inputs:
    """Independent inputs, each with the law of its column."""
    return Inputs(dict(zip(runs.names, map(_column_law, np.asarray(runs.x).T), strict=True)))


def with_copula(inputs: Inputs, runs: Runs) -> Inputs:
    """`inputs` with the copula of the table. Student's is left out, as it is slow to sample."""
    random = inputs.random_indices
    rows = np.random.default_rng(0).permutation(len(runs.x))[:_COPULA_ROWS]
    kinds = ["gaussian", "clayton", "gumbel", "frank"] + ["vine"] * (
        copulas.has_vines() and len(random) <= 20
    )
    names = [inputs.names[i] for i in random]
    copula = copulas.fit_copula(np.asarray(runs.x)[rows][:, random], names, "bic", kinds, True)[0]
    return replace(inputs, copula=copula and copula._aligned(inputs.names, random))


def resampled(pce: "PCE", model: Polynomial) -> Array:
    """The expansion at a quasi-random sample of its table's joint law. A warning says if that
    does not scatter as it does at the table's own rows."""
    sample = map_model(model, pce.inputs.sample(2**14, method="sobol", key=0))
    if is_traced(sample) or pce._supports is None:
        return sample
    drawn, own = np.asarray(sample), np.asarray(pce(pce._runs.x))
    gaps = np.abs(drawn.std(axis=0) - own.std(axis=0)) + np.abs(
        drawn.mean(axis=0) - own.mean(axis=0)
    )
    if np.any(
        gaps > max(0.05, 2 / len(own) ** 0.5) * own.std(axis=0) + 1e-9 * np.abs(own).max(axis=0)
    ):
        warn(
            f"{pce._dependence} The fitted copula reaches where the table has no rows, so this "
            "statistic is not to be trusted. Use the table's own outputs, or give `inputs`."
        )
    return sample

"""The input distribution of a data-driven expansion, inferred from its data (Torre et al. 2019)."""

import numpy as np

from jaxuq._core.module import replace
from jaxuq._inputs.inference import copulas
from jaxuq._inputs.inputs import Inputs
from jaxuq._inputs.marginals.base import Marginal
from jaxuq._inputs.marginals.discrete import Constant, Empirical
from jaxuq._inputs.marginals.from_data import KernelDensity, silverman
from jaxuq._surrogates.runs import Runs

_MAX_LEVELS = 12
"""A column with no more values than this is taken to be discrete, and keeps them as its levels."""

_MAX_STEPS, _TOLERANCE = 60, 1e-5
"""The most steps to match a kernel density's mean and standard deviation to its column's, and the
relative tolerance of that match."""

_PLAIN_STEPS, _NARROWING = 8, 0.9
"""If so many steps have not matched them, the values are crowded at the ends of their range, and
each further step narrows the kernel by this factor."""

_COPULA_ROWS, _MAX_VINE_INPUTS = 2000, 20
"""The most rows that a copula is fitted to, and the most inputs of a vine. They bound the time."""


def _column_marginal(values: np.ndarray) -> Marginal:
    """A kernel density with the column's own mean and variance, and within its range, where a fit
    holds; or the empirical distribution of a column with few values."""
    if (distinct := len(np.unique(values))) <= _MAX_LEVELS:
        return Empirical(values) if distinct > 1 else Constant(values[0])
    mean, std, margin = values.mean(), values.std(), np.ptp(values) / (2 * distinct)
    low, high = values.min() - margin, values.max() + margin
    centres, width = values, silverman(values)
    for step in range(_MAX_STEPS):
        marginal = KernelDensity(centres.clip(low, high), low=low, high=high, bandwidth=width)
        points, weights = marginal._discrete()
        own_std = np.sqrt(weights @ (points - (own_mean := weights @ points)) ** 2)
        if abs(own_std - std) + abs(own_mean - mean) < _TOLERANCE * std:
            break
        centres = mean + (centres - own_mean) * std / own_std
        width *= _NARROWING if step > _PLAIN_STEPS else 1.0
    return marginal


def sample_inputs(runs: Runs) -> Inputs:
    """Independent inputs, each with the marginal of its column of the experimental design."""
    return Inputs(dict(zip(runs.names, map(_column_marginal, np.asarray(runs.x).T), strict=True)))


def with_copula(inputs: Inputs, runs: Runs) -> Inputs:
    """`inputs` with the copula that fits the experimental design best by the Bayesian information
    criterion. The Student copula is left out, as it is slow to sample."""
    random, kinds = inputs.random_indices, ["gaussian", "clayton", "gumbel", "frank"]
    kinds += ["vine"] * (copulas.has_vines() and len(random) <= _MAX_VINE_INPUTS)
    rows = np.random.default_rng(0).permutation(len(runs.x))[:_COPULA_ROWS]
    names = [inputs.names[i] for i in random]
    copula = copulas.fit_copula(np.asarray(runs.x)[rows][:, random], names, "bic", kinds, True)[0]
    return replace(inputs, copula=copula and copula._aligned(inputs.names, random))

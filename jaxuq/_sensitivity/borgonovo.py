"""Borgonovo's moment-independent measure."""

from typing import Any

import numpy as np

from jaxuq._inputs.inference.dependence import ranks
from jaxuq._sensitivity.tables import Estimates, TableMethod, bins
from jaxuq._surrogates.prediction import Z95

_CELLS = 256
"""The output's normal scores are rounded to a grid, so that smoothing is one matrix product."""

_BIN_FACTOR = 0.75
"""There are this many times n^(1/3) coarse bins, the rate that suits a histogram."""

_SILVERMAN, _NARROWINGS, _MIN_BANDWIDTH = 1.06, (1.0, 0.35), 0.3
"""The bandwidth is that of Silverman's rule, or a share of it, which suits multimodal densities. It
is at least `_MIN_BANDWIDTH` grid steps, so that it stays positive when the outputs are tied."""

_LOWER_WIDENING = 1.5
"""The lower half of the interval is widened, since the binomial error leaves out the variability of
the chosen set."""


class Borgonovo(TableMethod):
    """Borgonovo's (2007) moment-independent index `delta`, from any table of runs: how far knowing
    an input shifts the output's distribution, from 0 to 1. It suits a skewed output. It is a
    host-side driver.

    The input is cut into bins (Plischke et al. 2013). In each, δ is the total variation distance
    between the conditional and unconditional distributions: the largest gain in probability of any
    set of outputs. The set comes from kernel density estimates of the output's normal scores.
    Evaluated on the runs that chose the set, the gain is biased upwards, and by leave-one-out it is
    biased downwards, so the interval spans both. Binning blurs an input that almost determines the
    output, whose δ is then a few percent too low.

    Examples:
        >>> inputs = uq.Inputs([uq.Normal(0, 1)] * 2)
        >>> print(uq.sensitivity(jnp.sum, inputs, uq.Borgonovo()).delta.round(1))
        [0.3 0.3]
    """

    _title, _columns = "Borgonovo's delta", ("delta",)

    def _estimates(self, x: np.ndarray, y: np.ndarray, names: list[str]) -> Estimates:
        from scipy.special import ndtri

        n = len(x)
        scores = ndtri((ranks(y) - 0.5) / n)
        extent = -ndtri(0.5 / n)
        cells = np.rint((scores + extent) / (2 * extent) * (_CELLS - 1)).astype(int)
        grid, count = np.linspace(-extent, extent, _CELLS), round(_BIN_FACTOR * n ** (1 / 3))
        labels = [(bins(column, 2 * count), bins(column, count)) for column in x.T]
        found = [[_extrapolated(*pair, output, grid) for pair in labels] for output in cells.T]
        return {"delta": np.moveaxis(np.array(found), -1, 0)}


def _extrapolated(fine: np.ndarray, coarse: np.ndarray, cells: np.ndarray, grid: np.ndarray) -> Any:
    """δ and the ends of its interval, with the better of two bandwidths. The gain from the `coarse`
    to the `fine` bins estimates the bias that binning leaves, and corrects for it."""
    found = {share: _delta(fine, cells, grid, share) for share in _NARROWINGS}
    share = max(found, key=lambda share: found[share][1])
    estimate, low, high = found[share]
    gain = max(estimate - _delta(coarse, cells, grid, share)[0], 0.0)
    return min(estimate + gain / 2, 1.0), low, min(high + gain, 1.0)


def _delta(labels: np.ndarray, cells: np.ndarray, grid: np.ndarray, narrowing: float) -> Any:
    """δ and the ends of its interval, from the bin of each run's input and the grid cell of its
    output, with `narrowing` times Silverman's bandwidth."""
    n = len(labels)
    counts = np.bincount(labels * _CELLS + cells, minlength=(labels.max() + 1) * _CELLS)
    counts = counts.reshape(-1, _CELLS)
    total, gaps = counts.sum(axis=0), (grid[:, None] - grid) ** 2
    fitted = held_out = variance = 0.0
    for in_bin in counts[(counts.sum(axis=1) > 1) & (counts.sum(axis=1) < n - 1)]:
        size, rest = in_bin.sum(), total - in_bin
        silverman = narrowing * _SILVERMAN * np.sqrt(np.cov(grid, fweights=in_bin)) * size**-0.2
        width = max(silverman, _MIN_BANDWIDTH * (grid[1] - grid[0]))
        inside, outside = np.stack([in_bin, rest]) @ np.exp(-gaps / (2 * width**2))
        chosen = inside / size > outside / (n - size)
        share, weight = in_bin @ chosen / size, size / n * (1 - size / n)
        fitted += weight * (share - rest @ chosen / (n - size))
        gained = in_bin @ ((inside - 1) / (size - 1) > outside / (n - size)) / size
        lost = rest @ (inside / size > (outside - 1) / (n - size - 1)) / (n - size)
        held_out += weight * (gained - lost)
        variance += weight**2 * share * (1 - share) / size
    # For a clear effect the two biases are equal and opposite. For no effect, the second is 0.
    bias = fitted - held_out
    estimate = held_out + np.clip(held_out, 0, max(bias, 0)) / 2
    half = Z95 * variance**0.5
    return estimate, held_out - _LOWER_WIDENING * half, fitted + half

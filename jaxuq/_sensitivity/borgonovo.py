"""Borgonovo's moment-independent measure."""

from typing import Any

import numpy as np

from jaxuq._inputs.inference.dependence import ranks
from jaxuq._sensitivity.tables import Estimates, TableMethod, slices
from jaxuq._surrogates.prediction import Z95

_CELLS = 256


class Borgonovo(TableMethod):
    """`delta`: how far knowing an input moves the output's whole distribution, from 0 to 1
    (Borgonovo 2007). It suits a skewed output, and any table. A driver.

    The input is cut into slices (Plischke et al. 2013). In each, δ is the most that the probability
    of some set of outputs gains; the set comes from smoothed densities of the normal scores. Judged
    on the runs that chose it the gain is too high, and with each left out it is too low, so the
    interval spans both. Slices blur an input that almost fixes the output, whose δ then falls a few
    percent short.

    Examples:
        >>> inputs = uq.Inputs([uq.Normal(0, 1)] * 2)
        >>> print(uq.sensitivity(jnp.sum, inputs, uq.Borgonovo()).delta.round(1))
        [0.3 0.3]
    """

    _name, _shown = "Borgonovo's delta", ("delta",)

    def _estimates(self, x: np.ndarray, y: np.ndarray, names: list[str]) -> Estimates:
        from scipy.special import ndtri

        n = len(x)
        scores = ndtri((ranks(y) - 0.5) / n)
        reach = -ndtri(0.5 / n)
        cells = np.rint((scores + reach) / (2 * reach) * (_CELLS - 1)).astype(int)
        grid, count = np.linspace(-reach, reach, _CELLS), round(0.75 * n ** (1 / 3))
        labels = [(slices(column, 2 * count), slices(column, count)) for column in x.T]
        found = [[_extrapolated(*own, output, grid) for own in labels] for output in cells.T]
        return {"delta": np.moveaxis(np.array(found), -1, 0)}


def _extrapolated(fine: np.ndarray, coarse: np.ndarray, cells: np.ndarray, grid: np.ndarray) -> Any:
    """With the better of two bandwidths. What halving the slices gains shows what they still
    lose."""
    found = {share: _delta(fine, cells, grid, share) for share in (1.0, 0.35)}
    share = max(found, key=lambda share: found[share][1])
    estimate, low, high = found[share]
    gain = max(estimate - _delta(coarse, cells, grid, share)[0], 0.0)
    return min(estimate + gain / 2, 1.0), low, min(high + gain, 1.0)


def _delta(
    labels: np.ndarray, cells: np.ndarray, grid: np.ndarray, narrowing: float
) -> tuple[float, float, float]:
    n = len(labels)
    counts = np.bincount(labels * _CELLS + cells, minlength=(labels.max() + 1) * _CELLS)
    counts = counts.reshape(-1, _CELLS)
    total, gaps = counts.sum(axis=0), (grid[:, None] - grid) ** 2
    fitted = held_out = variance = 0.0
    for own in counts[(counts.sum(axis=1) > 1) & (counts.sum(axis=1) < n - 1)]:
        size, rest = own.sum(), total - own
        spread = np.sqrt(np.cov(grid, fweights=own))
        width = max(narrowing * 1.06 * spread * size**-0.2, 0.3 * (grid[1] - grid[0]))
        inside, outside = np.stack([own, rest]) @ np.exp(-gaps / (2 * width**2))
        chosen = inside / size > outside / (n - size)
        share, weight = own @ chosen / size, size / n * (1 - size / n)
        fitted += weight * (share - rest @ chosen / (n - size))
        gained = own @ ((inside - 1) / (size - 1) > outside / (n - size)) / size
        lost = rest @ (inside / size > (outside - 1) / (n - size - 1)) / (n - size)
        held_out += weight * (gained - lost)
        variance += weight**2 * share * (1 - share) / size
    # For a clear effect the two biases are equal and opposite. For none, the second is 0.
    bias = fitted - held_out
    estimate = held_out + np.clip(held_out, 0, max(bias, 0)) / 2
    half = Z95 * variance**0.5
    return estimate, held_out - 1.5 * half, fitted + half

"""The maximum entropy distribution for given bounds and moments."""

from typing import Any

import numpy as np

from jaxuq._core import checks
from jaxuq._core.arrays import ArrayLike
from jaxuq._core.errors import InvalidValueError
from jaxuq._inputs.marginals.from_data import read_bounds
from jaxuq._inputs.marginals.tabulated import Tabulated

_REACH = 60.0
"""Where an unbounded side is cut, in standard deviations. An exponential tail is 1e-26 there."""

_DECAYED, _NEGLIGIBLE = 40, 70
"""Drops of the log density below its maximum. Where an unbounded side is cut, it must have fallen
by the first, which is past rounding. Beyond the second, the grid is trimmed."""

_MAX_STEPS, _MAX_HALVINGS, _MOMENT_TOLERANCE, _UNBOUNDED_DUAL = 500, 60, 1e-10, -100
"""Newton's method stops when the standardised moments are met to the tolerance. For moments that
cannot be attained the dual function falls without limit, so a very low value ends the search."""

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(6)


class MaxEntropy(Tabulated):
    """The distribution of maximum entropy with these bounds and moments (Jaynes 1957).

    Its log density is a polynomial with one term for each moment. Give the moments in order, as far
    as they are known. Building it runs on the host and cannot be traced; its methods are pure
    functions.

    Args:
        low: The lower bound, if there is one.
        high: The upper bound, if there is one.
        mean: The mean. Without further moments, it needs a bound.
        std: The standard deviation.
        skewness: The skewness. Without `kurtosis`, it usually needs bounds.
        kurtosis: The kurtosis, which is 3 for a normal distribution.

    Examples:
        >>> print(f"{uq.MaxEntropy(low=0, mean=2).sf(2):.4f}")  # The exponential distribution.
        0.3679
    """

    def __init__(
        self,
        *,
        low: ArrayLike = None,
        high: ArrayLike = None,
        mean: ArrayLike = None,
        std: ArrayLike = None,
        skewness: ArrayLike = None,
        kurtosis: ArrayLike = None,
    ) -> None:
        low, high = read_bounds(low, high)
        named = {"mean": mean, "std": std, "skewness": skewness, "kurtosis": kurtosis}
        checks.require_concrete("The moments of `MaxEntropy`", named)
        given = {k: float(checks.scalar(v, k)) for k, v in named.items() if v is not None}
        if list(given) != list(named)[: len(given)]:
            raise InvalidValueError(f"`{list(given)[-1]}` needs the moments before it too.")
        centre = given.get("mean", (low + high) / 2 if np.isfinite([low, high]).all() else np.nan)
        if std is not None:
            checks.positive(std, "std")
        scale = min(centre - low, high - centre) if std is None else given["std"]
        if not (low < centre < high and np.isfinite(scale)):
            raise InvalidValueError(
                "`MaxEntropy` needs two bounds, or a `mean` within its bounds and one of them or "
                "`std`."
            )
        ends = (np.array([low, high]) - centre) / scale
        ends = np.where(np.isfinite(ends), ends, [-_REACH, _REACH])
        shares = np.linspace(0, 1, 601)
        # The grid is dense near the centre, and has even points too for the far ends.
        dense = np.sinh(np.interp(shares, [0, 1], np.arcsinh(ends)))
        grid = np.union1d(dense, np.interp(shares[::3], [0, 1], ends))
        targets = [0.0, 1.0, given.get("skewness"), given.get("kurtosis")][: len(given)]
        exponent = np.polynomial.Polynomial(np.r_[0, _multipliers(grid, np.array(targets))])
        logs = exponent(grid)
        too_heavy = np.isinf([low, high]) & (logs[[0, -1]] > logs.max() - _DECAYED)
        if np.isnan(logs).any() or too_heavy.any():
            raise InvalidValueError(
                "No distribution of maximum entropy has these moments within these bounds. They "
                "may be out of reach; or a tail would be too heavy, and needs a bound."
            )
        live = np.flatnonzero(logs > logs.max() - _NEGLIGIBLE)
        grid = grid[max(live[0] - 1, 0) : live[-1] + 2]
        self._tabulate(lambda x: exponent((x - centre) / scale), centre + scale * grid, low, high)

    def _parameters(self) -> dict[str, Any]:
        return {"low": self.low, "high": self.high, "mean": self.mean, "std": self.std}


def _multipliers(grid: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """The Lagrange multipliers, which are the coefficients of z, z² and so on in the log density of
    the standardised variable. They come from a damped Newton method on the convex dual, and are NaN
    if it does not converge."""
    from scipy.special import logsumexp

    half = np.diff(grid)[:, None] / 2
    z = (grid[:-1, None] + half * (1 + _NODES)).ravel()
    log_weights = np.log(half * _WEIGHTS + 1e-300).ravel()
    powers = z[:, None] ** np.arange(1, len(targets) + 1) - targets
    starts: Any = [], [0.0], [0, -0.5], [0, -0.5, 0], [0, -0.4, 0, -0.01]
    values = np.array(starts[len(targets)], float)
    for _ in range(_MAX_STEPS):
        dual = logsumexp(logs := log_weights + powers @ values)
        shares = np.exp(logs - dual)
        if np.abs(mismatch := shares @ powers).max(initial=0) < _MOMENT_TOLERANCE:
            return values
        hessian = (powers - mismatch).T * shares @ (powers - mismatch)
        step = np.linalg.lstsq(hessian, -mismatch, rcond=1e-15)[0]
        for _ in range(_MAX_HALVINGS):
            if logsumexp(logs + powers @ step) <= dual + 1e-14:
                break
            step /= 2
        values = values + step
        if dual < _UNBOUNDED_DUAL:
            break
    return np.full(len(targets), np.nan)

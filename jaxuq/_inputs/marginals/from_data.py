"""Distributions built from measurements: kernel density estimates and Bayesian predictive
distributions."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuq._core import checks
from jaxuq._core.arrays import AnyArray, ArrayLike, as_floats
from jaxuq._core.diagnostics import warn
from jaxuq._core.errors import InvalidValueError, listing
from jaxuq._inputs.marginals.base import Marginal
from jaxuq._inputs.marginals.convert import as_marginal
from jaxuq._inputs.marginals.discrete import Constant
from jaxuq._inputs.marginals.tabulated import Tabulated

_KERNEL_REACH, _REFLECTED, _BINS = 13, 10, 16
"""In bandwidths: a kernel is negligible beyond the first, and values within the second of a bound
are reflected in it. Values are binned, 16 bins to a bandwidth, so that the cost stays bounded."""

_GRID_SIDES, _GRID_REACH, _MAX_REFINEMENTS = (513, 97, 41), 12.0, 30
"""The posterior is integrated on a tensor grid with this many nodes a side for one, two and three
parameters. It spans ±12 in the prior's standard normal space, and is recentred on the mode."""

_FARTHEST_MODE, _GRID_TOLERANCE, _NEGLIGIBLE = 8, 0.1, 36
"""A mode beyond this normal score contradicts the prior. The grid is too coarse if every second
node gives an integral that differs by more than the tolerance. Nodes whose log weight is 36 below
the largest are lost in rounding, and are dropped."""


def read_values(values: ArrayLike, name: str) -> np.ndarray:
    """Check measurements, which must be finite and not traced, and return them as `(n,)`."""
    checks.require_concrete(f"`{name}`", values)
    values = np.atleast_1d(np.squeeze(as_floats(values, name)))
    if values.ndim != 1 or not len(values) or not np.isfinite(values).all():
        raise InvalidValueError(f"`{name}` must be a list of finite numbers.")
    return values


def read_bounds(low: ArrayLike, high: ArrayLike) -> tuple[float, float]:
    """Check two bounds, which must not be traced. One that is None becomes infinite."""
    checks.require_concrete("`low` and `high`", low, high)
    low = -np.inf if low is None else float(checks.scalar(low, "low", infinite=True))
    high = np.inf if high is None else float(checks.scalar(high, "high", infinite=True))
    if not low < high:
        raise InvalidValueError(f"`high` must exceed `low`; got {low:g} and {high:g}.")
    return low, high


def silverman(values: np.ndarray) -> float:
    """The bandwidth by Silverman's (1986) rule of thumb, 0.9 n^(−1/5) min(std, IQR/1.34)."""
    middle = np.ptp(np.quantile(values, [0.25, 0.75])) / 1.34
    return 0.9 * len(values) ** -0.2 * min(values.std(), middle or np.inf)


class KernelDensity(Tabulated):
    """A kernel density estimate of measurements, with a Gaussian kernel.

    Building it runs on the host and cannot be traced; its methods are pure functions. Its tails end
    a few bandwidths beyond the data, so do not use it for an input that drives a rare failure.

    Args:
        values: The measurements, `(n,)`.
        low: A lower bound, at which the kernels are reflected.
        high: An upper bound, at which the kernels are reflected.
        bandwidth: The kernel's standard deviation. The default is Silverman's rule of thumb.

    Examples:
        >>> marginal = uq.KernelDensity([1.0, 2.0, 6.0], bandwidth=0.5)
        >>> print(f"{marginal.mean:.3f} {marginal.cdf(4.0):.3f}")
        3.000 0.667
    """

    bandwidth: AnyArray

    def __init__(
        self,
        values: ArrayLike,
        *,
        low: ArrayLike = None,
        high: ArrayLike = None,
        bandwidth: float | None = None,
    ) -> None:
        values, (low, high) = read_values(values, "values"), read_bounds(low, high)
        if values.min() < low or values.max() > high:
            raise InvalidValueError(f"`values` must lie between {low:g} and {high:g}.")
        if bandwidth is None and not np.ptp(values):
            raise InvalidValueError("`values` are all equal. Use that number as a constant.")
        given = None if bandwidth is None else float(checks.positive(bandwidth, "bandwidth"))
        width = given or silverman(values)
        self.bandwidth = np.asarray(width)
        mirrored = [2 * end - values[abs(values - end) < _REFLECTED * width] for end in (low, high)]
        z = (np.concatenate([values, *mirrored]) - values[0]) / width
        # The values in each bin act as their mean.
        _, cell, counts = np.unique(np.round(_BINS * z), return_inverse=True, return_counts=True)
        centres = np.bincount(cell, z) / counts

        def log_density(x: np.ndarray) -> np.ndarray:
            x, total = (x - values[0]) / width, np.full(len(x), 1e-300)
            for rows in np.array_split(np.arange(len(x)), len(x) // 128 + 1):
                reach = x[rows].min() - _KERNEL_REACH, x[rows].max() + _KERNEL_REACH
                near = slice(*np.searchsorted(centres, reach))
                total[rows] += np.exp(-((x[rows, None] - centres[near]) ** 2) / 2) @ counts[near]
            return np.log(total)

        # The grid has a point every half bandwidth, up to 11 bandwidths from any value.
        steps = np.unique(np.unique(np.round(2 * centres))[:, None] + np.arange(-22, 23)) / 2
        within = np.linspace(max(low, values.min() - width), min(high, values.max() + width), 33)
        self._tabulate(log_density, np.r_[values[0] + width * steps, within], low, high)

    def _parameters(self) -> dict[str, Any]:
        bounds = {"low": self.low, "high": self.high}
        return {"bandwidth": self.bandwidth} | {k: v for k, v in bounds.items() if np.isfinite(v)}


class Predictive(Tabulated):
    """The Bayesian predictive distribution of the next measurement, given a few measurements and a
    prior on the parameters of their distribution.

    The uncertainty of the parameters widens its tails, which a fitted distribution would
    understate. Building it runs on the host and cannot be traced; its methods are pure functions.

    Args:
        family: A family such as `uq.LogNormal`, or a JAX function from named parameters to a
            marginal.
        values: The measurements, `(n,)`.
        prior: A distribution or a fixed number for each parameter, by name. At most three may be
            distributions.

    Examples:
        >>> prior = {"mean": uq.Normal(30, 4), "std": 3.0}
        >>> marginal = uq.Predictive(uq.Normal, [35.0], prior)
        >>> print(f"{marginal.mean:.2f} {marginal.std:.2f}")
        33.20 3.84
    """

    def __init__(
        self, family: Callable[..., Marginal], values: ArrayLike, prior: Mapping[str, Any]
    ) -> None:
        values = read_values(values, "values")
        has_names = isinstance(prior, Mapping) or hasattr(prior, "names")
        if getattr(prior, "copula", None) is not None or not has_names:
            raise InvalidValueError("`prior` must be a dict of independent distributions, by name.")
        priors = {name: as_marginal(prior[name], f"The prior of {name!r}") for name in prior}
        checks.require_concrete("`prior`", priors)
        unknown = [name for name, own in priors.items() if not isinstance(own, Constant)]
        if not 1 <= len(unknown) <= len(_GRID_SIDES):
            raise InvalidValueError("`prior` must give one to three parameters a distribution.")

        def member_at(u: Array) -> Marginal:
            scores = dict(zip(unknown, u, strict=True))
            return family(**{k: m.from_normal(scores.get(k, 0.0)) for k, m in priors.items()})

        try:
            jax.eval_shape(member_at, np.zeros(len(unknown)))
        except TypeError as error:
            raise InvalidValueError(
                f"`family` does not take {listing(list(priors))}: {error}"
            ) from None
        members, log_weights = _posterior(member_at, values, len(unknown))
        low, high, grid = map(np.asarray, _spans(members))
        grid = np.sort(grid[np.isfinite(grid)])
        grid = grid[np.unique(np.linspace(0, len(grid) - 1, 1000).astype(int))]

        def log_density(x: np.ndarray) -> np.ndarray:
            return np.asarray(_mixture(members, log_weights, x))

        self._tabulate(log_density, grid, low.min(), high.max())

    def _parameters(self) -> dict[str, Any]:
        return {"mean": self.mean, "std": self.std}


def _posterior(member_at: Any, values: np.ndarray, k: int) -> tuple[Marginal, np.ndarray]:
    """The posterior of `k` parameters, on an adaptive grid in the prior's standard normal space.
    Return the family's members at the nodes, as one batched marginal, and their log weights."""

    @jax.jit
    def weigh(u: Array) -> tuple[Marginal, Array]:
        members = jax.vmap(member_at)(u)
        fit = jax.vmap(lambda marginal: marginal.logpdf(values).sum())(members)
        return members, jnp.nan_to_num(fit, nan=-jnp.inf, neginf=-jnp.inf) - (u**2).sum(axis=1) / 2

    side = _GRID_SIDES[k - 1]
    unit = np.stack(np.meshgrid(*[np.linspace(0, 1, side)] * k), axis=-1).reshape(-1, k)
    centre, widths = np.zeros(k), np.full(k, 4.0)
    for _ in range(_MAX_REFINEMENTS):
        # Nodes crowd around the mode and thin out, since the posterior is often a funnel.
        ends = np.arcsinh((np.array([[-_GRID_REACH], [_GRID_REACH]]) - centre) / widths)
        t = ends[0] + unit * (ends[1] - ends[0])
        u = centre + widths * np.sinh(t)
        members, density = jax.device_get(weigh(u))
        mode = u[density.argmax()]
        if not np.isfinite(density.max()) or np.abs(mode).max() > _FARTHEST_MODE:
            raise InvalidValueError(
                "The measurements are next to impossible under `prior`. Check their units."
            )
        logs = density + np.log(np.cosh(t)).sum(axis=1)
        shares = np.exp(logs - logs.max())
        spread = np.sqrt(np.average((u - mode) ** 2, axis=0, weights=shares))
        # The grid contracts at most fourfold in a round, and is kept once it barely would.
        wanted = np.maximum(spread / 2, widths / 4)
        if (wanted > 0.7 * widths).all() and (np.abs(mode - centre) < widths).all():
            break
        centre, widths = mode, np.minimum(wanted, widths)
    coarse = (np.rint(unit * (side - 1)) % 2 == 0).all(axis=1)
    if abs(2**k * shares[coarse].sum() / shares.sum() - 1) > _GRID_TOLERANCE:
        warn(
            "The posterior of the parameters is too narrow or too curved for its grid, so the "
            "predictive distribution is rough. Use fewer unknown parameters, or `uq.calibrate`."
        )
    held = logs > logs.max() - _NEGLIGIBLE
    return jax.tree.map(lambda leaf: leaf[held], members), logs[held]


@jax.jit
def _spans(members: Marginal) -> tuple[Array, Array, Array]:
    """Each member's two bounds, and its values at the whole normal scores from −10 to 10."""

    def one(marginal: Marginal) -> tuple[Array, Array, Array]:
        low, high = marginal.support
        return jnp.asarray(low), jnp.asarray(high), marginal.from_normal(np.linspace(-10, 10, 21))

    return jax.vmap(one)(members)


@jax.jit
def _mixture(members: Marginal, log_weights: Array, x: Array) -> Array:
    """The unnormalised log density at `x`, `(n,)`, of the weighted mixture of the members."""

    def at(value: Array) -> Array:
        log_densities = jax.vmap(lambda member: member.logpdf(value))(members)
        return jax.nn.logsumexp(log_densities + log_weights)

    return jax.lax.map(at, x)

"""Laws made from measurements: by smoothing them, or by Bayes's rule."""

import functools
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


def read_values(values: ArrayLike, name: str) -> np.ndarray:
    """Known, finite measurements `(n,)`."""
    checks.require_concrete(f"`{name}`", values)
    values = np.atleast_1d(np.squeeze(as_floats(values, name)))
    if values.ndim != 1 or not len(values) or not np.isfinite(values).all():
        raise InvalidValueError(f"`{name}` must be a list of finite numbers.")
    return values


def read_bounds(low: ArrayLike, high: ArrayLike) -> tuple[float, float]:
    """Known bounds, infinite where they are None."""
    checks.require_concrete("`low` and `high`", low, high)
    low = -np.inf if low is None else float(checks.scalar(low, "low", infinite=True))
    high = np.inf if high is None else float(checks.scalar(high, "high", infinite=True))
    if not low < high:
        raise InvalidValueError(f"`high` must exceed `low`; got {low:g} and {high:g}.")
    return low, high


def silverman(values: np.ndarray) -> float:
    """His (1986) bandwidth: 0.9 n^(−1/5) min(sd, IQR/1.34)."""
    middle = np.ptp(np.quantile(values, [0.25, 0.75])) / 1.34
    return 0.9 * len(values) ** -0.2 * min(values.std(), middle or np.inf)


class KernelDensity(Tabulated):
    """Measurements smoothed by a Gaussian kernel. Building it is a driver; the rest is pure.

    Its tails end a few bandwidths beyond the data, so do not use it for an input that drives a
    rare failure.

    Args:
        values: The measurements.
        low: A bound, at which the kernels are reflected.
        high: Another.
        bandwidth: The kernel's standard deviation. The default is Silverman's.

    Examples:
        >>> law = uq.KernelDensity([1.0, 2.0, 6.0], bandwidth=0.5)
        >>> print(f"{law.mean:.3f} {law.cdf(4.0):.3f}")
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
        width = (
            silverman(values)
            if bandwidth is None
            else float(checks.positive(bandwidth, "bandwidth"))
        )
        self.bandwidth = np.asarray(width)
        mirrored = [2 * end - values[np.abs(values - end) < 10 * width] for end in (low, high)]
        z = (np.concatenate([values, *mirrored]) - values[0]) / width
        # Values within a sixteenth of a bandwidth act as their mean.
        _, cell, counts = np.unique(np.round(16 * z), return_inverse=True, return_counts=True)
        centres = np.bincount(cell, z) / counts

        def log_density(x: np.ndarray) -> np.ndarray:
            x, total = (x - values[0]) / width, np.full(len(x), 1e-300)
            for rows in np.array_split(np.arange(len(x)), len(x) // 128 + 1):
                near = slice(*np.searchsorted(centres, [x[rows].min() - 13, x[rows].max() + 13]))
                total[rows] += np.exp(-((x[rows, None] - centres[near]) ** 2) / 2) @ counts[near]
            return np.log(total)

        steps = np.unique(np.unique(np.round(2 * centres))[:, None] + np.arange(-22, 23)) / 2
        within = np.linspace(max(low, values.min() - width), min(high, values.max() + width), 33)
        self._tabulate(log_density, np.r_[values[0] + width * steps, within], low, high)

    def _parameters(self) -> dict[str, Any]:
        bounds = {"low": self.low, "high": self.high}
        return {"bandwidth": self.bandwidth} | {k: v for k, v in bounds.items() if np.isfinite(v)}


class Predictive(Tabulated):
    """The law of the next measurement, given a few and a prior on their law's parameters.

    The doubt about the parameters widens its tails, which a fitted law would understate. Building
    it is a driver; the rest is pure.

    Args:
        family: A family such as `uq.LogNormal`, or a JAX function of named parameters to a law.
        values: The measurements.
        prior: A law, or a fixed number, for each parameter by name; at most three are laws.

    Examples:
        >>> prior = {"mean": uq.Normal(30, 4), "std": 3.0}
        >>> law = uq.Predictive(uq.Normal, [35.0], prior)
        >>> print(f"{law.mean:.2f} {law.std:.2f}")
        33.20 3.84
    """

    def __init__(
        self, family: Callable[..., Marginal], values: ArrayLike, prior: Mapping[str, Any]
    ) -> None:
        values = read_values(values, "values")
        if getattr(prior, "copula", None) is not None or not (
            isinstance(prior, Mapping) or hasattr(prior, "names")
        ):
            raise InvalidValueError("`prior` must be a dict of independent laws, by parameter.")
        laws = {name: as_marginal(prior[name], f"The prior of {name!r}") for name in prior}
        checks.require_concrete("`prior`", laws)
        unknown = [name for name, law in laws.items() if not isinstance(law, Constant)]
        if not 1 <= len(unknown) <= 3:
            raise InvalidValueError("`prior` must give one to three of the parameters a law.")

        def law_at(u: Array) -> Marginal:
            scores = dict(zip(unknown, u, strict=True))
            return family(**{k: law.from_normal(scores.get(k, 0.0)) for k, law in laws.items()})

        try:
            jax.eval_shape(law_at, np.zeros(len(unknown)))
        except TypeError as error:
            raise InvalidValueError(
                f"`family` does not take {listing(list(laws))}: {error}"
            ) from None
        members, log_weights = _posterior(law_at, values, len(unknown))
        low, high, grid = map(np.asarray, _spans(members))
        grid = np.sort(grid[np.isfinite(grid)])
        grid = grid[np.unique(np.linspace(0, len(grid) - 1, 1000).astype(int))]
        density = functools.partial(_mixture, members, log_weights)
        self._tabulate(lambda x: np.asarray(density(x)), grid, low.min(), high.max())

    def _parameters(self) -> dict[str, Any]:
        return {"mean": self.mean, "std": self.std}


def _posterior(law_at: Any, values: np.ndarray, k: int) -> tuple[Marginal, np.ndarray]:
    """Laws at a grid of the prior's normal space, which closes in on the posterior, and their log
    weights."""

    @jax.jit
    def weigh(u: Array) -> tuple[Marginal, Array]:
        members = jax.vmap(law_at)(u)
        fit = jax.vmap(lambda law: law.logpdf(values).sum())(members)
        return members, jnp.nan_to_num(fit, nan=-jnp.inf, neginf=-jnp.inf) - (u**2).sum(axis=1) / 2

    side = (513, 97, 41)[k - 1]
    unit = np.stack(np.meshgrid(*[np.linspace(0, 1, side)] * k), axis=-1).reshape(-1, k)
    centre, widths = np.zeros(k), np.full(k, 4.0)
    for _ in range(30):
        # Nodes crowd around the mode and thin out, since the posterior is often a funnel.
        ends = np.arcsinh((np.array([[-12.0], [12.0]]) - centre) / widths)
        t = ends[0] + unit * (ends[1] - ends[0])
        u = centre + widths * np.sinh(t)
        members, density = jax.device_get(weigh(u))
        if not np.isfinite(density.max()) or np.abs(mode := u[density.argmax()]).max() > 8:
            raise InvalidValueError(
                "The measurements are next to impossible under `prior`. Check their units."
            )
        logs = density + np.log(np.cosh(t)).sum(axis=1)
        shares = np.exp(logs - logs.max())
        spread = np.sqrt(np.average((u - mode) ** 2, axis=0, weights=shares))
        wanted = np.maximum(spread / 2, widths / 4)
        if (wanted > 0.7 * widths).all() and (np.abs(mode - centre) < widths).all():
            break
        centre, widths = mode, np.minimum(wanted, widths)
    coarse = (np.rint(unit * (side - 1)) % 2 == 0).all(axis=1)
    if abs(2**k * shares[coarse].sum() / shares.sum() - 1) > 0.1:
        warn(
            "The posterior of the parameters is too narrow or too bent for its grid, so the "
            "predictive law is rough. Use fewer unknown parameters, or `uq.calibrate`."
        )
    held = logs > logs.max() - 36
    return jax.tree.map(lambda leaf: leaf[held], members), logs[held]


@jax.jit
def _spans(members: Marginal) -> tuple[Array, Array, Array]:
    def one(law: Marginal) -> tuple[Array, Array, Array]:
        low, high = law.support
        return jnp.asarray(low), jnp.asarray(high), law.from_normal(np.linspace(-10, 10, 21))

    return jax.vmap(one)(members)


@jax.jit
def _mixture(members: Marginal, log_weights: Array, x: Array) -> Array:
    def at(value: Array) -> Array:
        return jax.nn.logsumexp(jax.vmap(lambda law: law.logpdf(value))(members) + log_weights)

    return jax.lax.map(at, x)

"""Uncertain objectives and limit states as a deterministic problem with joint chance constraints.

The variables are the design and, for each of the p objectives, a number ηᵢ that shares the risk out
among them. Objective i has the bound ζᵢ = μᵢ + σᵢ(ηᵢ + δ), where the quantile δ makes all the
bounds hold together with the confidence that was asked for.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuq._core.arrays import AnyArray, namespace
from jaxuq._design.fronts.expansions import Expansion
from jaxuq._design.fronts.tradeoffs import MultiObjectiveProblem
from jaxuq._design.functions import DesignFunction
from jaxuq._design.quantiles import smooth_quantile
from jaxuq._design.slsqp import memoized
from jaxuq._numerics.statistics import safe_sqrt, varies

_MAX_ETA = 3.0
"""The most standard deviations by which one objective's bound may be looser than another's. Without
a limit, the front would run to infinity."""

_PADDING = 1e-6
"""This is taken off the scaled safety margin, so that the optimiser's tolerance cannot leave a
deterministic limit state on its failing side."""

_IRRELEVANT = 10
"""A limit state this many standard deviations above another is never the least, and is not sampled
in the search."""


def _std(coefficients: AnyArray) -> AnyArray:
    return safe_sqrt((coefficients[:, 1:] ** 2).sum(axis=1))


def _least(values: AnyArray) -> AnyArray:
    """The minimum of each row. In a tie, its derivative is that of the first entry."""
    return values[np.arange(len(values)), values.argmin(axis=1)]


def _slacks(f: AnyArray, eta: AnyArray, psi: AnyArray) -> tuple[AnyArray, AnyArray]:
    """For objectives with the coefficients `f`: the least ηᵢ − (fᵢ − μᵢ)/σᵢ among the random ones
    at each row of the basis matrix `psi`, and their standard deviations."""
    xp, std = namespace(f, eta), _std(f)
    random = varies(std, f[:, 0])
    standardised = psi[:, 1:] @ (f[:, 1:] / xp.where(random, std, np.inf)[:, None]).T
    slacks = xp.where(random, eta - standardised, xp.where(random.any(), np.inf, 0.0))
    return _least(slacks), xp.where(random, std, 0.0)


def _rows(coefficients: list[AnyArray], eta: AnyArray, tails: list[Any]) -> AnyArray:
    """The bounds ζ; and if there are limit states, the safety margin and each one's μ + σ.

    `coefficients` holds those of the objectives and of the limit states. `tails` holds, for each,
    the basis at the sample points that make up its quantile, and their weights.
    """
    f, (psi, weights) = coefficients[0], tails[0]
    slacks, std = _slacks(f, eta, psi)
    rows = [f[:, 0] + std * (eta - weights @ slacks)]
    for g, (psi, weights) in zip(coefficients[1:], tails[1:], strict=True):
        rows += [(weights @ _least(psi @ g.T))[None], g[:, 0] + _std(g)]
    return namespace(rows).concatenate(rows)


@jax.jit
def _jacobian(coefficients: list[Array], eta: Array, tails: list[Any], slopes: list[Array]) -> Any:
    """The Jacobian of `_rows` in the unit box and in the scaled η, given the coefficients' own
    Jacobians `slopes`. A small step changes no rank, so the `tails` stay as they are."""

    def moved(step: Array, shift: Array) -> Array:
        linearised = [c + s @ step for c, s in zip(coefficients, slopes, strict=True)]
        return _rows(linearised, eta + _MAX_ETA * shift, tails)

    return jnp.hstack(jax.jacfwd(moved, (0, 1))(jnp.zeros(slopes[0].shape[-1]), 0 * eta))


class ChanceProblem(MultiObjectiveProblem):
    """The bounds ζ as objectives, of the n design variables and then of η scaled to [0, 1].

    If there are limit states, the first constraint is the safety margin: the quantile of the least
    of them. The deterministic constraints follow, and then each limit state's μ + σ. That exceeds
    the median, so it demands nothing new, but where σ is small it shows the optimiser the kinks
    between the limit states.

    Attributes:
        parts: The expansions of the objectives and, if there are any, of the limit states.
        levels: The confidence and the safety.
        sizes: The typical size of each limit state, which it is divided by.
        offset: What a check has shown that the expansion's safety margin lacks.
    """

    # Sampled quantiles are rougher than a deterministic problem, so both tolerances are wider.
    anchor_slack = 1e-4
    tolerance = 1e-7

    def __init__(
        self, parts: list[Expansion], fixed: DesignFunction, levels: Any, p: int, sizes: np.ndarray
    ) -> None:
        from scipy.special import ndtri

        self.parts, self.fixed, self.sizes, self.offset = parts, fixed, sizes, 0.0
        self.levels, self._betas = levels, ndtri(levels)
        self.n, self.has_g = len(fixed.box), len(parts) > 1
        self._arguments = memoized(self._select)
        super().__init__(self.n + p, p)

    def correct(self, v: np.ndarray, margin: float | None) -> None:
        """Shift the safety margin so that at `v` it is the `margin` that a check found. With None,
        remove the shift."""
        is_shifted = self.has_g and margin is not None
        self.offset = margin - self.values(v)[self.p] - _PADDING if is_shifted else 0.0
        self.forget()

    def _select(self, v: np.ndarray) -> tuple[list[np.ndarray], np.ndarray, list[Any]]:
        """The arguments of `_rows` at `v`, for which the whole search sample is ranked."""
        z, eta = v[: self.n], _MAX_ETA * v[self.n :]
        coefficients = [self.parts[0].coefficients(z)]
        samples = [_slacks(coefficients[0], eta, self.parts[0].columns)[0]]
        if self.has_g:
            coefficients.append(g := self.parts[1].coefficients(z) / self.sizes[:, None])
            spread = _IRRELEVANT * _std(g)
            relevant = ~(g[:, 0] - spread > (g[:, 0] + spread).min())
            samples.append((g[relevant] @ self.parts[1].columns.T).min(axis=0))
        tails = []
        for part, sample, beta in zip(self.parts, samples, self._betas, strict=False):
            used, weights, _ = smooth_quantile(sample, None, beta)
            tails.append((part.columns[used], weights))
        return coefficients, eta, tails

    def _values(self, v: np.ndarray) -> np.ndarray:
        bounds, margin, each = np.split(_rows(*self._arguments(v)), [self.p, self.p + 1])
        margin, each = margin + self.offset - _PADDING, each + max(self.offset, 0) - _PADDING
        return np.r_[bounds, margin, self.fixed.values(v[: self.n]), each]

    def _jacobian(self, v: np.ndarray) -> np.ndarray:
        z, sizes = v[: self.n], (1.0, self.sizes[:, None, None])
        fixed = np.pad(self.fixed.jacobian(z, self.fixed.values(z)), ((0, 0), (0, self.p)))
        slopes = [part.jacobian(z) / size for part, size in zip(self.parts, sizes, strict=False)]
        own = np.asarray(_jacobian(*self._arguments(v), slopes), float)
        return np.insert(own, self.p + self.has_g, fixed, axis=0)

    def check(self, v: np.ndarray) -> dict[str, Any]:
        """The fields of `ParetoFront` at `v`, and its safety margin, from the whole sample."""
        z, eta, (confidence, safety) = v[: self.n], _MAX_ETA * v[self.n :], self.levels
        y = self.parts[0].sample(z)
        mean, std = y[0] + (y - y[0]).mean(axis=0), (y - y[0]).std(axis=0)
        random, bounds = varies(std, mean), y.max(axis=0)
        if random.any():
            excess = (y - mean)[:, random] / std[random] - eta[random]
            delta = np.quantile(excess.max(axis=1), confidence, method="higher") + 1e-12
            bounds = np.where(random, mean + std * (eta + delta), bounds)
        found = {"objectives": bounds, "mean": mean, "std": std, "safety": 1.0, "margin": 0.0}
        if self.has_g:  # A NaN counts as a clear failure.
            least = np.nan_to_num((self.parts[1].sample(z) / self.sizes).min(axis=1), nan=-1e3)
            found["margin"] = np.quantile(least, 1 - safety, method="lower")
            found["safety"] = np.mean(least > 0)
        return found | {"confidence": (y <= bounds).all(axis=1).mean()}

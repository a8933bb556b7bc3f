"""Posteriors from polynomial expansions of the likelihood, without Markov chains.

Both work in the unit cube of the prior's probabilities, where Legendre's polynomials are
orthonormal under the prior.
"""

import dataclasses
import functools
import math
import warnings
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import numpy as np

from jaxuq._calibration.method import CalibrationMethod, Draws
from jaxuq._calibration.target import Density
from jaxuq._core import checks
from jaxuq._core.arrays import AnyArray
from jaxuq._core.errors import InvalidValueError, JaxUQWarning
from jaxuq._core.keys import host_generator, subkey
from jaxuq._core.result import Status
from jaxuq._inputs.inputs import Inputs
from jaxuq._inputs.marginals.bounded import Uniform
from jaxuq._inputs.sequences import stream
from jaxuq._polynomials.indices import truncation
from jaxuq._surrogates.pce.least_squares import best_leading
from jaxuq._surrogates.pce.pce import PCE
from jaxuq._surrogates.pce.search import read_search

_MOST_ERROR = 0.15
"""Of the expansion's integrated absolute error, over the evidence."""

_POWERS = (1.0, 0.1, 1.0, 0.01, 1.0, 1e-3)
"""Splits look at the likelihood to these powers in turn. The low ones see a peak from afar."""

_INTEGRATION_POINTS, _DRAWS = 2**17, 8000


def _legendre(t: np.ndarray, indices: np.ndarray) -> np.ndarray:
    """The orthonormal terms `(n, terms)` at the rows `t` of the unit cube."""
    degree = int(indices.max())
    table = np.polynomial.legendre.legvander(2 * t - 1, degree) * np.sqrt(
        2 * np.arange(degree + 1) + 1
    )
    return math.prod(table[:, i, column] for i, column in enumerate(indices.T))  # type: ignore[return-value]


def _normal(p: np.ndarray) -> np.ndarray:
    from scipy.special import ndtri

    return ndtri(np.clip(p, 1e-300, 1 - 1e-16))


def _log_likelihood(density: Density, p: np.ndarray) -> np.ndarray:
    return np.nan_to_num(density.log_likelihood(_normal(p)), nan=-np.inf, neginf=-np.inf)


@dataclasses.dataclass
class _Cell:
    """A box, the runs in it, and an expansion of their likelihood over the largest of them."""

    low: np.ndarray
    high: np.ndarray
    p: np.ndarray
    logs: np.ndarray
    indices: Any = None
    coefficients: Any = None
    error: float = 0.0

    @functools.cached_property
    def top(self) -> float:
        return max(self.logs.max(), -1e300)

    @functools.cached_property
    def log_volume(self) -> float:
        return float(np.log(self.high - self.low).sum())

    @property
    def local(self) -> np.ndarray:
        return (self.p - self.low) / (self.high - self.low)

    def values(self, power: float = 1.0) -> np.ndarray:
        return np.exp(power * (self.logs - self.top))


def _posterior(density: Density, cells: Sequence[_Cell], key: AnyArray) -> Draws:
    """The evidence from the constant terms, and moments and draws by integrating the expansion."""
    if max(cell.top for cell in cells) <= -1e300:
        raise InvalidValueError("The likelihood is NaN or 0 at every point that was tried.")
    size, rng = density.target.size, host_generator(key)
    logs = np.array([cell.log_volume + cell.top for cell in cells])
    scales, errors = np.exp(logs - logs.max()), np.array([cell.error for cell in cells])
    masses = scales * [cell.coefficients[0] for cell in cells]
    total, error = (
        masses.sum(),
        np.linalg.norm(scales * errors / np.sqrt([len(c.p) for c in cells])),
    )
    shares = scales * [np.linalg.norm(cell.coefficients) for cell in cells]
    counts = 2 ** np.ceil(np.log2(_INTEGRATION_POINTS * shares / shares.sum() + 1e-9)).clip(
        3
    ).astype(int)
    t = stream("sobol", size, int(counts.max())).points(key, np.arange(counts.max())).T
    used: list[int] = np.flatnonzero(shares > 1e-9 * shares.sum()).tolist()
    p = np.vstack([cells[i].low + t[: counts[i]] * (cells[i].high - cells[i].low) for i in used])
    weights = np.concatenate(
        [
            _legendre(part, cells[i].indices) @ cells[i].coefficients * scales[i] / counts[i]
            for i in used
            for part in np.array_split(t[: counts[i]], -(-counts[i] // 4096))
        ]
    )
    u, weights = _normal(p), weights / weights.sum()
    x = density.physical(u)[0]
    mean = x[0] + weights @ (x - x[0])
    covariance = (x - mean).T * weights @ (x - mean)
    # Polynomials dip below 0 where the likelihood vanishes. Moments gain from the cancellation,
    # but draws must leave it out, and it is a fault if that changes them.
    chances = np.maximum(weights, 0) / np.maximum(weights, 0).sum()
    ratio = (
        np.diag(covariance)[density.target.prior.random_indices]
        / (chances @ (x - chances @ x) ** 2)[density.target.prior.random_indices]
    )
    good = total > 0 and scales @ errors < _MOST_ERROR * total and np.all(np.abs(ratio - 1) < 0.2)
    draws = u[rng.choice(len(u), _DRAWS, p=chances)]

    def marginal(i: int, values: np.ndarray) -> np.ndarray:
        from scipy.special import ndtr

        levels, found = ndtr(values), np.zeros(len(values))
        for cell, scale in ((cells[j], scales[j]) for j in used):
            inside, width = (
                (cell.low[i] <= levels) & (levels < cell.high[i]),
                cell.high[i] - cell.low[i],
            )
            own = cell.indices.sum(axis=1) == cell.indices[:, i]
            terms = _legendre(
                (levels[inside, None] - cell.low[i]) / width, cell.indices[own, i, None]
            )
            found[inside] += terms @ cell.coefficients[own] * scale / (width * total)
        return np.maximum(found, 0)

    evidence = (logs.max() + np.log(total), error / total) if total > 0 else (np.nan, np.nan)
    status = Status.CONVERGED if good else Status.POOR_EXPANSION
    worth = min((total / max(error, 1e-300)) ** 2 if error > 1e-6 * total else np.inf, _DRAWS)
    moments = (mean, covariance) if np.all(np.diag(covariance) >= 0) else None
    return Draws(draws[None], evidence, status, worth, moments=moments, marginal=marginal)


class SpectralLikelihood(CalibrationMethod):
    """One sparse expansion of the likelihood in polynomials that are orthonormal under the prior
    (Nagel & Sudret 2016). Its constant term is the evidence, and the others give the marginals.

    It needs a likelihood that is broad beside the prior, and a few unknowns. It has not converged
    if its leave-one-out error exceeds 15% of the evidence, or if its dips below 0 matter. A
    `BlackBox` is run directly.

    Args:
        n: The runs, at Sobol' points of the prior.
        degree: As for `PCE.fit`.
    """

    n: int = eqx.field(static=True)
    degree: tuple[int, ...] | None = eqx.field(static=True)

    _name = "spectral likelihood expansion"
    _needs_gradients = False

    def __init__(self, n: int = 1024, *, degree: int | Sequence[int] | None = None) -> None:
        self.n, self.degree = (
            checks.count(n, "n", 16),
            read_search(degree, None, None, None).degrees,
        )

    def _explore(self, density: Density, key: AnyArray) -> Draws:
        size = density.target.size
        p = stream("sobol", size, self.n).points(key, np.arange(self.n)).T
        cell = _Cell(np.zeros(size), np.ones(size), p, _log_likelihood(density, p))
        with warnings.catch_warnings():
            warnings.simplefilter(
                "ignore", JaxUQWarning
            )  # The error is judged against the evidence.
            pce = PCE.fit(
                p, cell.values(), Inputs([Uniform(0, 1)] * size), degree=self.degree, q=1.0
            )
        cell.indices, cell.coefficients = (
            np.asarray(pce.multi_indices),
            np.asarray(pce.coefficients),
        )
        cell.error = float(np.sqrt(np.nan_to_num(pce.loo_error)) * cell.values().std())
        return _posterior(density, [cell], subkey(key, 1))


class SpectralEmbedding(CalibrationMethod):
    """Stochastic spectral embedding of the likelihood (Wagner et al. 2021), for peaked or
    many-peaked posteriors of up to about five unknowns. A `BlackBox` is run directly.

    The prior's cube is halved again and again, where the error times the probability is largest,
    and each part gets new runs and a low-degree expansion. A part's terms include its parent's, so
    fitting the likelihood there is the same as fitting the parent's residual. Every other split
    looks at a flattened likelihood instead, to find peaks that no run has hit yet.

    Args:
        n: The most runs.
        degree: The highest in a part. The default is 4, or what keeps to 60 terms.
    """

    n: int = eqx.field(static=True)
    degree: int | None = eqx.field(static=True)

    _name = "stochastic spectral embedding"
    _needs_gradients = False

    def __init__(self, n: int = 20_000, *, degree: int | None = None) -> None:
        self.n = checks.count(n, "n", 64)
        self.degree = None if degree is None else checks.count(degree, "degree")

    def _explore(self, density: Density, key: AnyArray) -> Draws:
        size, rng = density.target.size, host_generator(key)
        degree = self.degree or max(
            p for p in range(1, 5) if p == 1 or math.comb(size + p, p) <= 60
        )
        indices = truncation(degree, 1.0, None).terms(np.full(size, degree)).dense(size)
        indices = indices[np.argsort(indices.sum(axis=1), kind="stable")]
        each = max(3 * len(indices), 20)
        if self.n < 4 * each:
            raise InvalidValueError(
                f"With {len(indices)} terms in a part, `n` must be at least {4 * each}."
            )

        def fitted(cell: _Cell) -> _Cell:
            psi = _legendre(cell.local, indices)
            cell.error, cell.coefficients = best_leading(psi, cell.values(), indices.sum(axis=1))
            cell.indices = indices[: len(cell.coefficients)]
            return cell

        def urgency(cell: _Cell) -> list[float]:
            if (cell.high - cell.low).max() < 1e-12:
                return [-np.inf] * len(_POWERS)
            sizes = [cell.error if power == 1 else cell.values(power).std() for power in _POWERS]
            return list(
                cell.log_volume + np.multiply(_POWERS, cell.top) + np.log(np.add(sizes, 1e-300))
            )

        spent = max(self.n // 10, each)
        p = stream("sobol", size, spent).points(key, np.arange(spent)).T
        cells = [fitted(_Cell(np.zeros(size), np.ones(size), p, _log_likelihood(density, p)))]
        urgencies = [urgency(cells[0])]
        for turn in range(self.n):
            # The last third of the runs goes to the likelihood itself.
            which = turn % len(_POWERS) if 3 * spent < 2 * self.n else 0
            i = int(np.argmax([row[which] for row in urgencies]))
            halves = _halves(cells[i], _POWERS[which])
            missing = [max(each - len(half.p), 0) for half in halves]
            if (spent := spent + sum(missing)) > self.n:
                break
            fresh = [
                h.low + rng.uniform(size=(n, size)) * (h.high - h.low)
                for h, n in zip(halves, missing, strict=True)
            ]
            logs = np.split(
                _log_likelihood(density, np.vstack(fresh)) if any(missing) else np.zeros(0),
                missing[:1],
            )
            parts = [
                fitted(_Cell(h.low, h.high, np.vstack([h.p, points]), np.r_[h.logs, own]))
                for h, points, own in zip(halves, fresh, logs, strict=True)
            ]
            cells[i : i + 1], urgencies[i : i + 1] = parts, map(urgency, parts)
        return _posterior(density, cells, subkey(key, 1))


def _halves(cell: _Cell, power: float) -> list[_Cell]:
    """The cell cut across the axis along which its log likelihood changes most."""
    t, size = cell.local, len(cell.low)
    drops = np.maximum(
        power * (cell.logs - cell.top),
        min(
            -10.0,
            power * (np.median(cell.logs) - cell.top),
            key=lambda v: v if np.isfinite(v) else 0,
        ),
    )
    indices = np.vstack([np.zeros(size, int), np.eye(size, dtype=int), 2 * np.eye(size, dtype=int)])
    effects = np.linalg.lstsq(_legendre(t, indices), drops)[0][1:].reshape(2, size)
    axis = int(((effects**2).sum(axis=0) + 1e-12 * (cell.high - cell.low)).argmax())
    middle = np.where(np.arange(size) == axis, (cell.low + cell.high) / 2, np.nan)
    lower = t[:, axis] < 0.5
    ends = (
        (cell.low, np.fmin(cell.high, middle), lower),
        (np.fmax(cell.low, middle), cell.high, ~lower),
    )
    return [_Cell(low, high, cell.p[own], cell.logs[own]) for low, high, own in ends]

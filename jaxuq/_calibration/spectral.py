"""Spectral methods: posteriors from polynomial expansions of the likelihood, without MCMC.

Both work in the unit cube of the prior's probabilities, where the Legendre polynomials are
orthonormal under the prior.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import numpy as np

from jaxuq._calibration.density import Draws, PosteriorDensity
from jaxuq._calibration.method import CalibrationMethod
from jaxuq._core import checks
from jaxuq._core.arrays import AnyArray
from jaxuq._core.diagnostics import collecting
from jaxuq._core.errors import InvalidValueError
from jaxuq._core.keys import Key, as_key, host_generator, subkey
from jaxuq._core.result import Status
from jaxuq._inputs.inputs import Inputs
from jaxuq._inputs.marginals.bounded import Uniform
from jaxuq._inputs.sequences import stream
from jaxuq._polynomials.indices import truncation
from jaxuq._surrogates.pce.least_squares import best_leading
from jaxuq._surrogates.pce.pce import PCE
from jaxuq._surrogates.pce.search import read_search

_MAX_ERROR, _MAX_VARIANCE_CHANGE = 0.15, 0.2
"""The result is flagged if the expansion's integrated error exceeds this share of the evidence, or
if leaving out its negative parts changes a variance by this share."""

_POWERS = (1.0, 0.1, 1.0, 0.01, 1.0, 1e-3)
"""Splits are guided by the likelihood to these powers in turn. Tempering reveals distant modes."""

_INTEGRATION_POINTS, _CHUNK, _DRAWS = 2**17, 4096, 8000
"""The expansion is cheap, so it is integrated on many Sobol' points, in chunks that bound memory.
The draws are resampled from these points."""

_NEGLIGIBLE = 1e-9
"""Cells with a smaller share of the expansion's norm are not integrated."""

_MAX_DEGREE, _MAX_TERMS, _RUNS_PER_TERM, _MIN_RUNS = 4, 60, 3, 20
"""A cell's expansion is kept small, since splitting refines it more cheaply than a higher degree.
It gets the usual oversampling for least squares."""

_LOG_FLOOR = -10.0
"""For choosing a split, log likelihoods are clipped this far below their maximum, or at their
median if that is lower, so that a few very low values do not decide."""


def _legendre(t: np.ndarray, indices: np.ndarray) -> Any:
    """The orthonormal Legendre basis `(n, terms)` at the points `t` of the unit cube."""
    norms = np.sqrt(2 * np.arange(indices.max() + 1) + 1)
    table = np.polynomial.legendre.legvander(2 * t - 1, len(norms) - 1) * norms
    return math.prod(table[:, i, column] for i, column in enumerate(indices.T))


def _normal(p: np.ndarray) -> np.ndarray:
    """Map points of the unit cube to finite points of standard normal space."""
    from scipy.special import ndtri

    return ndtri(np.clip(p, 1e-300, 1 - 1e-16))


@dataclasses.dataclass
class _Cell:
    """A box `low`, `high` of the unit cube, the points `p` in it with their log likelihoods `logs`,
    and an expansion of the likelihood divided by its largest value there, with its root mean square
    leave-one-out `error`."""

    low: np.ndarray
    high: np.ndarray
    p: np.ndarray
    logs: np.ndarray
    indices: Any = None
    coefficients: Any = None
    error: float = 0.0

    @functools.cached_property
    def max_log(self) -> float:
        return max(self.logs.max(), -1e300)

    @functools.cached_property
    def log_volume(self) -> float:
        return float(np.log(self.high - self.low).sum())

    @property
    def local(self) -> np.ndarray:
        """The points in the cell's own unit cube."""
        return (self.p - self.low) / (self.high - self.low)

    def values(self, power: float = 1.0) -> np.ndarray:
        """The likelihood over its largest value, to this power."""
        return np.exp(power * (self.logs - self.max_log))


def _whole_cube(density: PosteriorDensity, n: int, key: AnyArray) -> _Cell:
    """The unit cube as one cell, with the likelihood at n Sobol' points."""
    p = stream("sobol", size := density.dimension, n).points(key, np.arange(n)).T
    return _Cell(np.zeros(size), np.ones(size), p, density.log_likelihood(_normal(p)))


def _draws(density: PosteriorDensity, cells: Sequence[_Cell], key: AnyArray) -> Draws:
    """The evidence from the constant terms, and moments and draws by integrating the expansion."""
    if max(cell.max_log for cell in cells) <= -1e300:
        raise InvalidValueError("The likelihood is NaN or 0 at every point that was tried.")
    logs = np.array([cell.log_volume + cell.max_log for cell in cells])
    scales, errors = np.exp(logs - logs.max()), np.array([cell.error for cell in cells])
    total = (scales * [cell.coefficients[0] for cell in cells]).sum()
    error = np.linalg.norm(scales * errors / np.sqrt([len(cell.p) for cell in cells]))
    # Each cell gets a power of two of points, at least 8, in proportion to its expansion's norm.
    norms = scales * [np.linalg.norm(cell.coefficients) for cell in cells]
    exponents = np.ceil(np.log2(_INTEGRATION_POINTS * norms / norms.sum() + _NEGLIGIBLE))
    counts = 2 ** exponents.clip(3).astype(int)
    t = stream("sobol", density.dimension, int(counts.max())).points(key, np.arange(counts.max())).T
    used: list[int] = np.flatnonzero(norms > _NEGLIGIBLE * norms.sum()).tolist()
    p = np.vstack([cells[i].low + t[: counts[i]] * (cells[i].high - cells[i].low) for i in used])
    weights = np.concatenate(
        [
            _legendre(part, cells[i].indices) @ cells[i].coefficients * scales[i] / counts[i]
            for i in used
            for part in np.array_split(t[: counts[i]], -(-counts[i] // _CHUNK))
        ]
    )
    u, weights = _normal(p), weights / weights.sum()
    x, random = density.to_physical(u)[0], density._target.prior.random_indices
    mean = x[0] + weights @ (x - x[0])
    covariance = (x - mean).T * weights @ (x - mean)
    # Polynomials dip below 0 where the likelihood vanishes. The moments gain from the cancellation,
    # but the draws must leave the negative parts out, which should change little.
    positive = np.maximum(weights, 0) / np.maximum(weights, 0).sum()
    ratio = np.diag(covariance)[random] / (positive @ (x - positive @ x) ** 2)[random]
    is_accurate = total > 0 and scales @ errors < _MAX_ERROR * total
    is_resolved = is_accurate and np.all(np.abs(ratio - 1) < _MAX_VARIANCE_CHANGE)

    def density_ratio(i: int, values: np.ndarray) -> np.ndarray:
        """The posterior over the prior density of coordinate i, from the terms in it alone."""
        from scipy.special import ndtr

        levels, found = ndtr(values), np.zeros(len(values))
        for cell, scale in ((cells[j], scales[j]) for j in used):
            t = (levels - cell.low[i]) / (width := cell.high[i] - cell.low[i])
            inside = (cell.low[i] <= levels) & (levels < cell.high[i])
            alone = cell.indices.sum(axis=1) == cell.indices[:, i]
            terms = _legendre(t[inside, None], cell.indices[alone, i, None])
            found[inside] += terms @ cell.coefficients[alone] * scale / (width * total)
        return np.maximum(found, 0)

    # `ess` is the number of draws whose mean would be as precise as the evidence is.
    ess = min((total / max(error, 1e-300)) ** 2 if error > 1e-6 * total else np.inf, _DRAWS)
    draws = Draws(u[None, host_generator(key).choice(len(u), _DRAWS, p=positive)], ess=ess)
    draws.status = Status.CONVERGED if is_resolved else Status.POOR_EXPANSION
    if total > 0:
        draws.log_evidence, draws.log_evidence_error = logs.max() + np.log(total), error / total
    draws._moments = (mean, covariance) if np.all(np.diag(covariance) >= 0) else None
    draws._density_ratio = density_ratio
    return draws


class SpectralLikelihood(CalibrationMethod):
    """Spectral likelihood expansion (SLE; Nagel & Sudret 2016): one sparse PCE of the likelihood
    under the prior. Its constant term is the evidence, and the other terms give the marginals.

    It needs few unknowns, and a likelihood that is broad compared with the prior. It has not
    converged if its leave-one-out error exceeds 15% of the evidence, or if its negative parts
    matter. A `BlackBox` is run directly.

    Args:
        n: The number of runs, at Sobol' points of the prior.
        degree: The degrees to try, as for `PCE.fit`.
    """

    n: int = eqx.field(static=True)
    degree: tuple[int, ...] | None = eqx.field(static=True)

    _title = "spectral likelihood expansion"
    needs_gradients = False

    def __init__(self, n: int = 1024, *, degree: int | Sequence[int] | None = None) -> None:
        self.n = checks.count(n, "n", 16)
        self.degree = read_search(degree, None, None, None).degrees

    def sample(self, density: PosteriorDensity, key: Key) -> Draws:
        """Expand the likelihood, and draw from the expansion."""
        cell = _whole_cube(density, self.n, key := as_key(key))
        inputs = Inputs([Uniform(0, 1)] * density.dimension)
        with collecting():  # The fit's error is judged against the evidence instead.
            pce = PCE.fit(cell.p, cell.values(), inputs, degree=self.degree, q=1.0)
        cell.indices, cell.coefficients = map(np.asarray, (pce.multi_indices, pce.coefficients))
        cell.error = float(np.sqrt(np.nan_to_num(pce.loo_error)) * cell.values().std())
        return _draws(density, [cell], subkey(key, 1))


class SpectralEmbedding(CalibrationMethod):
    """Stochastic spectral likelihood embedding (SSLE; Wagner et al. 2021), for concentrated or
    multimodal posteriors of up to about five unknowns. A `BlackBox` is run directly.

    The prior's unit cube is bisected repeatedly, where the error times the probability is largest,
    and each cell gets new runs and a low-degree expansion. A cell's basis spans its parent's, so
    fitting the likelihood there is the same as fitting the parent's residual. Every other split is
    guided by a tempered likelihood instead, to find modes that no run has hit yet.

    Args:
        n: The largest number of runs.
        degree: The highest degree in a cell. The default is 4, or less to stay within 60 terms.
    """

    n: int = eqx.field(static=True)
    degree: int | None = eqx.field(static=True)

    _title = "stochastic spectral embedding"
    needs_gradients = False

    def __init__(self, n: int = 20_000, *, degree: int | None = None) -> None:
        self.n = checks.count(n, "n", 64)
        self.degree = None if degree is None else checks.count(degree, "degree")

    def sample(self, density: PosteriorDensity, key: Key) -> Draws:
        """Refine the partition until the runs are spent, and draw from the expansion."""
        size, rng = density.dimension, host_generator(key := as_key(key))
        small = [p for p in range(1, _MAX_DEGREE + 1) if math.comb(size + p, p) <= _MAX_TERMS]
        degree = self.degree or max(small, default=1)
        indices = truncation(degree, 1.0, None).terms(np.full(size, degree)).dense(size)
        indices, terms = indices[np.argsort(indices.sum(axis=1), kind="stable")], len(indices)
        if self.n < (least := 4 * (per_cell := max(_RUNS_PER_TERM * terms, _MIN_RUNS))):
            raise InvalidValueError(f"With {terms} terms in a part, `n` must be at least {least}.")

        def fitted(cell: _Cell) -> _Cell:
            psi = _legendre(cell.local, indices)
            cell.error, cell.coefficients = best_leading(psi, cell.values(), indices.sum(axis=1))
            cell.indices = indices[: len(cell.coefficients)]
            return cell

        def priority(cell: _Cell) -> Any:
            """For each of `_POWERS`, the log of the cell's probability times its error."""
            if (cell.high - cell.low).max() < 1e-12:  # Rounding prevents further splits.
                return [-np.inf] * len(_POWERS)
            sizes = [cell.error if power == 1 else cell.values(power).std() for power in _POWERS]
            scales = cell.log_volume + np.multiply(_POWERS, cell.max_log)
            return scales + np.log(np.add(sizes, 1e-300))

        # A tenth of the runs explores the whole cube.
        cells = [fitted(_whole_cube(density, n_runs := max(self.n // 10, per_cell), key))]
        priorities = [priority(cells[0])]
        for turn in range(self.n):
            # The last third of the runs is guided by the untempered likelihood.
            which = turn % len(_POWERS) if 3 * n_runs < 2 * self.n else 0
            i = int(np.argmax([row[which] for row in priorities]))
            halves = _split(cells[i], _POWERS[which])
            missing = [max(per_cell - len(half.p), 0) for half in halves]
            if (n_runs := n_runs + sum(missing)) > self.n:
                break
            unit = np.split(rng.uniform(size=(sum(missing), size)), missing[:1])
            new = [h.low + t * (h.high - h.low) for h, t in zip(halves, unit, strict=True)]
            logs = density.log_likelihood(_normal(np.vstack(new))) if any(missing) else np.zeros(0)
            parts = [
                fitted(_Cell(h.low, h.high, np.vstack([h.p, points]), np.r_[h.logs, values]))
                for h, points, values in zip(halves, new, np.split(logs, missing[:1]), strict=True)
            ]
            cells[i : i + 1], priorities[i : i + 1] = parts, map(priority, parts)
        return _draws(density, cells, subkey(key, 1))


def _split(cell: _Cell, power: float) -> list[_Cell]:
    """Bisect the cell across the axis along which an additive quadratic fit of its tempered log
    likelihood varies most. A tie goes to the longest axis."""
    t, size = cell.local, len(cell.low)
    median = power * (np.median(cell.logs) - cell.max_log)
    floor = min(_LOG_FLOOR, median) if np.isfinite(median) else _LOG_FLOOR
    logs = np.maximum(power * (cell.logs - cell.max_log), floor)
    indices = np.vstack([np.zeros(size, int), np.eye(size, dtype=int), 2 * np.eye(size, dtype=int)])
    effects = np.linalg.lstsq(_legendre(t, indices), logs)[0][1:].reshape(2, size)
    axis = int(((effects**2).sum(axis=0) + 1e-12 * (cell.high - cell.low)).argmax())
    middle = np.where(np.arange(size) == axis, (cell.low + cell.high) / 2, np.nan)
    below = t[:, axis] < 0.5
    lower = _Cell(cell.low, np.fmin(cell.high, middle), cell.p[below], cell.logs[below])
    return [lower, _Cell(np.fmax(cell.low, middle), cell.high, cell.p[~below], cell.logs[~below])]

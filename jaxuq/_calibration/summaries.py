"""From draws in normal space to what a `Posterior` holds."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxuq._calibration import diagnostics
from jaxuq._calibration.experiment import Experiment
from jaxuq._calibration.method import Draws
from jaxuq._calibration.target import Density, Target, Term, likelihoods
from jaxuq._core.blocks import map_points
from jaxuq._core.module import replace
from jaxuq._models.blackbox import BlackBox

_GRID = 1024
_PREDICTIONS, _COSTLY_PREDICTIONS = 500, 100


def mixing(target: Target, draws: Draws, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """R-hat and the effective size, for the prior's columns and then the noises."""
    random, total = target.prior.random_indices, draws.u[..., 0].size
    places = np.r_[random, len(target.prior) + np.arange(target.size - target.k)].astype(int)
    r_hat, ess = (
        np.ones(len(target.prior) + target.size - target.k),
        np.full(len(target.prior) + target.size - target.k, float(total)),
    )
    if draws.ess is not None:
        return r_hat * np.nan, np.minimum(ess, draws.ess)
    chains = np.concatenate(
        [x[:, random].reshape(*draws.u.shape[:2], -1), draws.u[..., target.k :]], axis=2
    )
    r_hat[places], ess[places] = diagnostics.chain_statistics(chains)
    return r_hat, ess


def marginals(target: Target, draws: Draws, x: np.ndarray, ess: np.ndarray) -> np.ndarray:
    """For each column, a grid and the density on it."""
    from scipy.ndimage import gaussian_filter1d

    tables, prior = np.zeros((x.shape[1], 2, _GRID)), target.prior
    for j, i in enumerate(prior.random_indices):
        column, law = np.sort(x[:, i]), prior.marginals[i]
        pad = 0.1 * (column[-1] - column[0]) or 1.0
        ends = np.clip([column[0] - pad, column[-1] + pad], law.support[0], law.support[1])
        counts, edges = np.histogram(column, _GRID, tuple(ends), density=True)
        grid = (edges[1:] + edges[:-1]) / 2
        if draws.marginal is not None and prior.copula is None:
            density = draws.marginal(j, np.asarray(law.to_normal(grid))) * np.asarray(law.pdf(grid))
        else:
            # Silverman's rule, on the narrowest quarter of the sample, which suits several peaks.
            quarter = max(len(column) // 4, 1)
            scale = (column[quarter:] - column[:-quarter]).min() / 0.637
            width = 0.9 * scale * np.nan_to_num(ess[i], nan=1.0) ** -0.2 / (edges[1] - edges[0])
            density = gaussian_filter1d(counts, max(width, 0.5))
        tables[i] = grid, density
    return tables


def _predicted(params: tuple[Term, Array], rows: Array) -> tuple[Array, Array]:
    """The outputs, and the standard deviations of a surrogate's error in them. Each row holds the
    parameters and their random coordinates; the array is as long as the first."""
    term, d = params[0], len(params[1])
    axes = 0, None if term.error is None else (0, None)
    y, error = jax.vmap(term.predict, out_axes=axes)(rows[:, :d], rows[:, d:])
    return y, 0 * y if error is None else error[0]


def predictions(
    density: Density, u: np.ndarray, rng: np.random.Generator
) -> tuple[list[Any], list[Any], float]:
    """Each experiment's outputs at some draws, and those with noise; and the largest error of a
    surrogate over the noise."""
    target = density.target
    u = u[
        rng.choice(
            len(u),
            min(len(u), _COSTLY_PREDICTIONS if target.has_black_box else _PREDICTIONS),
            False,
        )
    ]
    (x, noises), plain, noisy, worst = density.physical(u), [], [], 0.0
    density.spent[0] += len(u)
    for (term, own), (_, scores) in zip(
        target.each(noises), target.each(u[:, target.k :]), strict=True
    ):
        if isinstance(term.model, BlackBox):
            y, size = term.model(x).reshape(len(x), -1), None
        else:
            y, size = map(
                np.asarray,
                map_points(
                    _predicted,
                    (term, x[0]),
                    np.c_[x, u[:, : target.k]],
                    term.model.block_size,
                    ours=False,
                ),
            )
        doubtful = y
        if term.error is not None:
            doubtful = y + size * (
                rng.normal(size=(len(y), term.error[1].shape[1])) @ term.error[1].T
            )
            worst = max(worst, _over_noise(target, term, u, scores, y, doubtful))
        measured = term.likelihood.noisy(doubtful, own, rng)
        plain.append(y.reshape(len(y), *term.shape))
        noisy.append(None if measured is None else measured.reshape(plain[-1].shape))
    return plain, noisy, worst


def _over_noise(
    target: Target, term: Any, u: np.ndarray, noises: np.ndarray, y: np.ndarray, other: np.ndarray
) -> float:
    """The root mean square of `other − y` in units of the noise: over the outputs, or over the few
    patterns that the parameters can produce, where it adds up, if that is more."""
    alone, u = (
        Target(target.prior, (replace(term, model=None, error=None),)),
        np.c_[u[:, : target.k], noises],
    )

    def squares(gaps: np.ndarray) -> float:
        """The second difference of a normal log likelihood is minus the sum of squares."""
        up, middle, down = (likelihoods(alone, np.c_[u, y + sign * gaps]) for sign in (1, 0, -1))
        return np.nan_to_num(np.abs(2 * middle - up - down), nan=1e6, posinf=1e6).mean()

    varying = np.nan_to_num(y - y.mean(axis=0)) * (
        seen := getattr(term.likelihood, "counts", 1) > 0
    )
    spread = np.where(varying.std(axis=0) > 0, varying.std(axis=0), 1.0)
    patterns = np.linalg.svd(varying / spread, False)[2][: target.k]
    along = np.nan_to_num(other - y) / spread @ patterns.T @ patterns * spread
    count = np.count_nonzero(np.broadcast_to(seen, y.shape[1]))
    return float(np.sqrt(max(squares(other - y) / count, squares(along) / len(patterns))))


def beyond_runs(
    experiments: Sequence[Experiment], target: Target, u: np.ndarray, x: np.ndarray
) -> bool:
    """Whether much of the posterior lies outside the range of a surrogate's runs."""
    if target.region is not None:
        centre, whitening, radius = target.region
        if (
            np.mean(np.linalg.norm((u[:, : target.k] - centre) @ whitening.T, axis=1) > radius)
            > 0.02
        ):
            return True
    for experiment, term in zip(experiments, target.terms, strict=True):
        if term.error is not None and not term.in_normal_space:
            runs = np.asarray(experiment.forward.x)  # type: ignore[attr-defined]
            slack = np.ptp(runs, axis=0) / len(runs) + 1e-6 * np.abs(runs).max(axis=0)
            outside = (x < runs.min(axis=0) - slack) | (x > runs.max(axis=0) + slack)
            if outside.mean(axis=0).max() > max(0.1, 4 / len(runs)):
                return True
    return False

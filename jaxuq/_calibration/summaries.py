"""Checking and summarising draws in standard normal space, to make a `Posterior`."""

from typing import Any

import jax
import numpy as np
from jax import Array

from jaxuq._calibration import diagnostics
from jaxuq._calibration.density import Draws, PosteriorDensity, log_likelihoods
from jaxuq._calibration.posterior import Posterior
from jaxuq._calibration.target import Problem, Target, Term
from jaxuq._core.blocks import map_points
from jaxuq._core.keys import host_generator
from jaxuq._core.module import replace
from jaxuq._core.result import Status, first_status

_GRID, _MARGIN = 1024, 0.1
"""A marginal density is tabulated at this many points, and for its tails to this share of the
sample's range beyond either end."""

_QUARTER_WIDTH, _SILVERMAN = 0.637, 0.9
"""The width of the central quarter of a standard normal distribution, and the factor in Silverman's
rule for the bandwidth of a kernel density estimate."""

_PREDICTIONS, _COSTLY_PREDICTIONS = 500, 100
"""The draws at which the models' outputs are kept: enough to plot, and fewer for a black box."""

_MAX_SURROGATE_ERROR = 0.5
"""A surrogate's error over the noise, beyond which it widens the posterior by over a tenth."""

_MAX_OUTSIDE_REGION, _MAX_OUTSIDE_RUNS = 0.02, 0.1
"""The share of the draws that may lie outside a trust region, or outside the range of a surrogate's
training data, before the result counts as an extrapolation."""

_UNBOUNDED = 1e6
"""The squared error that stands for one which is not finite, and is sure to be flagged."""


def summarise(problem: Problem, density: PosteriorDensity, draws: Draws, method: str) -> Posterior:
    """The posterior that the draws describe, with its diagnostics and its status."""
    target, u = problem.target, draws.points.reshape(-1, density.dimension)
    (x, noises), d = density.to_physical(u), len(target.prior)
    r_hat, ess = _mixing(target, draws, x)
    predictions, predictive, error = _predictions(density, u, host_generator(problem.key))
    code = first_status(
        (error > _MAX_SURROGATE_ERROR, Status.ROUGH_SURROGATE),
        (_extrapolates(problem, u, x), Status.BEYOND_RUNS),
        (draws.ess is None and not diagnostics.mixed(r_hat, ess), Status.NOT_MIXED),
        (draws.status != Status.CONVERGED, draws.status),
    )
    mean = x[0] + (x - x[0]).mean(axis=0)
    mean, covariance = draws._moments or (mean, (x - mean).T @ (x - mean) / (len(x) - 1))
    data = [experiment.data for experiment in problem.experiments]
    each = {"data": data, "predictions": predictions, "predictive": predictive}
    arrays = {name: tuple(parts) if problem.several else parts[0] for name, parts in each.items()}
    arrays |= {"samples": x, "noise": noises, "r_hat": r_hat[:d], "ess": ess[:d]}
    arrays |= {"mean": mean, "covariance": covariance, "mode": draws._mode, "runs": None}
    arrays |= {"surrogate_error": np.float64(error), "log_evidence": np.float64(draws.log_evidence)}
    return Posterior(
        _code=code,
        n_evaluations=int(density._counts[0]),
        n_gradients=int(density._counts[1]),
        method=method,
        prior=target.prior,
        n_chains=len(draws.points),
        log_evidence_error=jax.device_put(np.float64(draws.log_evidence_error)),
        _divergent=draws.divergent,
        _noise_statistics=np.stack([r_hat[d:], ess[d:]]),
        _marginals=_marginal_densities(target, draws, x, ess),
        **jax.device_put(arrays),
    )


def _mixing(target: Target, draws: Draws, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """R-hat and the effective sample size of the parameters and the noise levels, `(d + q,)`."""
    (n, d), random, q = x.shape, target.prior.random_indices, len(target.noise_priors)
    r_hat, ess = np.ones(d + q), np.full(d + q, float(n))
    if draws.ess is not None:
        return r_hat * np.nan, np.minimum(ess, draws.ess)
    parameters = x[:, random].reshape(*draws.points.shape[:2], -1)
    chains = np.concatenate([parameters, draws.points[..., target.k :]], axis=2)
    varying = [*random, *range(d, d + q)]
    r_hat[varying], ess[varying] = diagnostics.chain_statistics(chains)
    return r_hat, ess


def _marginal_densities(target: Target, draws: Draws, x: np.ndarray, ess: np.ndarray) -> np.ndarray:
    """For each parameter, a grid and the marginal posterior density on it, `(d, 2, points)`."""
    from scipy.ndimage import gaussian_filter1d

    tables = np.zeros((x.shape[1], 2, _GRID))
    for j, i in enumerate(target.prior.random_indices):
        column, prior = np.sort(x[:, i]), target.prior.marginals[i]
        margin = _MARGIN * (column[-1] - column[0]) or 1.0
        ends = np.clip([column[0] - margin, column[-1] + margin], *prior.support)
        counts, edges = np.histogram(column, _GRID, tuple(ends), density=True)
        grid = (edges[1:] + edges[:-1]) / 2
        if draws._density_ratio is not None and target.prior.copula is None:
            ratio = draws._density_ratio(j, np.asarray(prior.to_normal(grid)))
            tables[i] = grid, ratio * np.asarray(prior.pdf(grid))
            continue
        # The scale comes from the narrowest quarter of the sample, which suits several modes.
        quarter = max(len(column) // 4, 1)
        scale = (column[quarter:] - column[:-quarter]).min() / _QUARTER_WIDTH
        width = _SILVERMAN * scale * np.nan_to_num(ess[i], nan=1.0) ** -0.2 / (edges[1] - edges[0])
        tables[i] = grid, gaussian_filter1d(counts, max(width, 0.5))
    return tables


def _predicted(params: tuple[Term, Array], rows: Array) -> tuple[Array, Array]:
    """The outputs `(n, m)`, and the standard deviations of a surrogate's error in them. Each row
    holds d parameters and their standard normal variables; the array in `params` has length d."""
    term, d = params[0], len(params[1])
    axes = 0, None if term.error is None else (0, None)
    y, error = jax.vmap(term.predict, out_axes=axes)(rows[:, :d], rows[:, d:])
    return y, 0 * y if error is None else error[0]


def _predictions(density: PosteriorDensity, u: np.ndarray, rng: np.random.Generator) -> Any:
    """Each experiment's outputs at a subset of the draws; its posterior predictive draws there; and
    the largest ratio of a surrogate's error to the noise."""
    target, n = density._target, _PREDICTIONS if density.traceable else _COSTLY_PREDICTIONS
    u = u[rng.choice(len(u), min(len(u), n), False)]
    (x, noises), predictions, predictive, worst = density.to_physical(u), [], [], 0.0
    density.count(len(u))
    u, noise_scores = u[:, : target.k], target.split_noises(u[:, target.k :])
    for i, (term, noise) in enumerate(zip(target.terms, target.split_noises(noises), strict=True)):
        if term.model.traceable:
            rows, block = np.c_[x, u], term.model.block_size
            y, std = map(np.asarray, map_points(_predicted, (term, x[0]), rows, block, ours=False))
        else:
            y = term.model.values(x).reshape(len(x), -1)
        perturbed = y
        if term.error is not None:
            factor = term.error[1]
            perturbed = y + std * (rng.normal(size=(len(y), factor.shape[1])) @ factor.T)
            alone = Target(target.prior, (replace(term, model=None, error=None),))
            worst = max(worst, _over_noise(alone, np.c_[u, noise_scores[i]], y, perturbed - y))
        measured = term.likelihood.with_noise(perturbed, noise, rng)
        predictions.append(y.reshape(len(y), *term.shape))
        predictive.append(None if measured is None else measured.reshape(len(y), *term.shape))
    return predictions, predictive, worst


def _over_noise(target: Target, u: np.ndarray, y: np.ndarray, errors: np.ndarray) -> float:
    """The root mean square of the `errors` of the outputs `y`, in units of the noise of the
    target's one term. It is taken over the outputs, and over the principal components that the
    parameters can change, along which a correlated error adds up. The larger is returned."""

    def squares(gaps: np.ndarray) -> float:
        """The mean sum of squares, which is minus the second difference of the log likelihood."""
        up, middle, down = (log_likelihoods(target, u, y + sign * gaps) for sign in (1, 0, -1))
        return np.nan_to_num(abs(2 * middle - up - down), nan=_UNBOUNDED, posinf=_UNBOUNDED).mean()

    observed = np.broadcast_to(target.terms[0].likelihood.observed, y.shape[1])
    centred = np.nan_to_num(y - y.mean(axis=0)) * observed
    scale = np.where(centred.std(axis=0) > 0, centred.std(axis=0), 1.0)
    components = np.linalg.svd(centred / scale, False)[2][: target.k]
    along = np.nan_to_num(errors) / scale @ components.T @ components * scale
    return float(np.sqrt(max(squares(errors) / observed.sum(), squares(along) / len(components))))


def _extrapolates(problem: Problem, u: np.ndarray, x: np.ndarray) -> bool:
    """Whether much of the posterior lies outside the range of a surrogate's training data."""
    target = problem.target
    if target.region and target.region.share_outside(u[:, : target.k]) > _MAX_OUTSIDE_REGION:
        return True
    for experiment, term in zip(problem.experiments, target.terms, strict=True):
        if term.error is not None and not term.in_normal_space:
            runs = np.asarray(experiment.forward.x)  # type: ignore[attr-defined]
            # The range is widened by the runs' mean spacing, and for constants by rounding error.
            margin = np.ptp(runs, axis=0) / len(runs) + 1e-6 * np.abs(runs).max(axis=0)
            outside = (x < runs.min(axis=0) - margin) | (x > runs.max(axis=0) + margin)
            # Even under the prior, about 2/n of the draws lie outside n runs. Twice that may.
            if outside.mean(axis=0).max() > max(_MAX_OUTSIDE_RUNS, 4 / len(runs)):
                return True
    return False

"""MCMC convergence diagnostics, and estimates of the evidence from draws."""

from typing import Any

import numpy as np

from jaxuq._calibration.density import Draws, PosteriorDensity

_MAX_R_HAT, _MIN_ESS = 1.03, 100
"""The limits for mixed chains. Well-mixed chains of modest length can exceed the stricter R-hat of
1.01 by chance. A hundred effective draws give a mean to a tenth of the standard deviation."""

_BRIDGE_ITERATIONS = 50
"""The fixed-point iterations of bridge sampling. They take no runs of the model."""

N_BRIDGE_DRAWS = 4096
"""The most draws of the bridge's normal distribution, each of which is a run of the model."""


def chain_statistics(chains: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rank-normalised split R-hat and the bulk effective sample size (Vehtari et al. 2021) of
    draws `(chains, n, size)`, each `(size,)`. Both are NaN for chains that never move.

    NumPyro computes both statistics. It lacks the rank normalisation and the folding, without which
    chains of equal mean but different variance pass, so these are added here.
    """
    from numpyro.diagnostics import effective_sample_size, split_gelman_rubin
    from scipy.special import ndtri
    from scipy.stats import rankdata

    def scores(values: np.ndarray) -> np.ndarray:
        """Blom's normal scores of the ranks in the pooled chains."""
        ranks = rankdata(values.reshape(-1, values.shape[2]), axis=0)
        return ndtri((ranks - 0.375) / (len(ranks) + 0.25)).reshape(values.shape)

    bulk, tails = scores(chains), scores(np.abs(chains - np.median(chains, axis=(0, 1))))
    with np.errstate(all="ignore"):
        r_hat = np.maximum(split_gelman_rubin(bulk), split_gelman_rubin(tails))
        # Antithetic chains can beat independent draws, but not without limit.
        total, ess = bulk[..., 0].size, effective_sample_size(bulk)
        ess = np.where((ess < 0) | (ess > total * np.log10(total)), total * np.log10(total), ess)
    stuck = (np.ptp(chains, axis=1) == 0).all(axis=0)
    return np.where(stuck, np.nan, r_hat), np.where(stuck, np.nan, ess)


def mixed(r_hat: np.ndarray, ess: np.ndarray) -> bool:
    """Whether the chains have mixed. The comparisons are written so that a NaN fails."""
    return bool(np.all(r_hat <= _MAX_R_HAT) and np.all(ess >= _MIN_ESS))


def log_normal(u: np.ndarray, centre: np.ndarray, factor: np.ndarray) -> np.ndarray:
    """The log density of the rows `u` under the normal distribution of covariance FFᵀ, where F is
    the `factor`."""
    z = np.linalg.solve(factor, (u - centre).T)
    return -(z * z).sum(axis=0) / 2 - len(z) * np.log(2 * np.pi) / 2 - np.linalg.slogdet(factor)[1]


def bridge_sampling(density: PosteriorDensity, u: Any, logs: Any, rng: Any, n: int) -> Draws:
    """The chains `u` as `Draws`, with the evidence by bridge sampling (Meng & Wong 1996).

    The bridge joins the later half of the chains, whose log posterior densities are in `logs`, and
    at most `n` draws of a normal distribution that is fitted to the earlier half.
    """
    from scipy.special import expit

    size, half = u.shape[2], u.shape[1] // 2
    early, late = u[:, :half].reshape(-1, size), u[:, half:].reshape(-1, size)
    try:
        centre, factor = early.mean(axis=0), np.linalg.cholesky(np.atleast_2d(np.cov(early.T)))
    except np.linalg.LinAlgError:
        return Draws(u)
    proposed = centre + rng.normal(size=(min(len(late), n), size)) @ factor.T
    chain_ratios = logs[:, half:].ravel() - log_normal(late, centre, factor)
    proposed_ratios = density.log_posterior(proposed) - log_normal(proposed, centre, factor)
    estimate = np.median(chain_ratios)
    with np.errstate(all="ignore"):
        for _ in range(_BRIDGE_ITERATIONS):
            numerator = expit(proposed_ratios - estimate)
            denominator = expit(estimate - chain_ratios)
            estimate += np.log(numerator.mean() / denominator.mean())
        ess = chain_statistics(denominator.reshape(len(u), -1, 1))[1][0]
        variance = numerator.var() / numerator.mean() ** 2 / len(proposed)
        variance += np.nan_to_num(denominator.var() / denominator.mean() ** 2 / ess)
    return Draws(u, log_evidence=estimate, log_evidence_error=np.sqrt(variance))

"""How far draws of a posterior can be trusted, and the evidence that they imply."""

import numpy as np

from jaxuq._calibration.target import Density

MOST_R_HAT, LEAST_ESS = 1.03, 100
MOST_DIVERGENT = 0.005


def chain_statistics(chains: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For draws `(chains, n, size)`: the split R-hat of their ranks and of their folded ranks, and
    the effective size (Vehtari et al. 2021). NaN for chains that never move."""
    from numpyro.diagnostics import effective_sample_size, split_gelman_rubin
    from scipy.special import ndtri
    from scipy.stats import rankdata

    def scores(values: np.ndarray) -> np.ndarray:
        ranks = rankdata(values.reshape(-1, values.shape[2]), axis=0)
        return ndtri((ranks - 0.375) / (len(ranks) + 0.25)).reshape(values.shape)

    bulk, tails = scores(chains), scores(np.abs(chains - np.median(chains, axis=(0, 1))))
    with np.errstate(all="ignore"):
        r_hat = np.maximum(split_gelman_rubin(bulk), split_gelman_rubin(tails))
        # Chains that alternate can beat independent draws, but not without limit.
        total, ess = bulk[..., 0].size, effective_sample_size(bulk)
        ess = np.where((ess < 0) | (ess > total * np.log10(total)), total * np.log10(total), ess)
    stuck = (np.ptp(chains, axis=1) == 0).all(axis=0)
    return np.where(stuck, np.nan, r_hat), np.where(stuck, np.nan, ess)


def mixed(r_hat: np.ndarray, ess: np.ndarray) -> bool:
    """Written so that a NaN fails."""
    return bool(np.all(r_hat <= MOST_R_HAT) and np.all(ess >= LEAST_ESS))


def log_normal(u: np.ndarray, centre: np.ndarray, root: np.ndarray) -> np.ndarray:
    """The density of the rows under the normal law of covariance `root` `root`ᵀ."""
    z = np.linalg.solve(root, (u - centre).T)
    return -(z * z).sum(axis=0) / 2 - len(z) * np.log(2 * np.pi) / 2 - np.linalg.slogdet(root)[1]


def weigh(density: Density, u: np.ndarray, log_q: np.ndarray) -> tuple[tuple[float, float], float]:
    """For independent draws of density q: the evidence by importance sampling, and the effective
    number of the draws."""
    logs = density.log_posterior(u) - log_q
    if not np.isfinite(logs.max()):
        return (np.nan, np.nan), 0.0
    weights = np.exp(logs - logs.max())
    error = weights.std() / weights.mean() / len(u) ** 0.5
    return (logs.max() + np.log(weights.mean()), error), weights.sum() ** 2 / (weights @ weights)


def bridge(
    density: Density, chains: np.ndarray, logs: np.ndarray, rng: np.random.Generator, most: int
) -> tuple[float, float]:
    """The log evidence and its error, by bridge sampling (Meng & Wong 1996) between the later half
    of the chains, whose log posterior is `logs`, and a normal law fitted to the earlier half."""
    from scipy.special import expit

    size, half = chains.shape[2], chains.shape[1] // 2
    early, late = chains[:, :half].reshape(-1, size), chains[:, half:].reshape(-1, size)
    try:
        centre, root = early.mean(axis=0), np.linalg.cholesky(np.atleast_2d(np.cov(early.T)))
    except np.linalg.LinAlgError:
        return np.nan, np.nan
    fresh = centre + rng.normal(size=(min(len(late), most), size)) @ root.T
    own = logs[:, half:].ravel() - log_normal(late, centre, root)
    other = density.log_posterior(fresh) - log_normal(fresh, centre, root)
    estimate = np.median(own)
    with np.errstate(all="ignore"):
        for _ in range(50):
            towards, back = expit(other - estimate), expit(estimate - own)
            estimate += np.log(towards.mean() / back.mean())
        effective = chain_statistics(back.reshape(len(chains), -1, 1))[1][0]
        variance = towards.var() / towards.mean() ** 2 / len(fresh)
        return estimate, np.sqrt(
            variance + np.nan_to_num(back.var() / back.mean() ** 2 / effective)
        )

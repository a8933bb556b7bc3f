"""Bayesian compressive sensing, and the posterior of an expansion's coefficients.

Each coefficient has a normal prior of its own variance. Those variances maximise the evidence, less
a penalty on their sum, which makes the prior a Laplace distribution; most are then 0.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuq._core import checks
from jaxuq._core.display import Summary
from jaxuq._core.keys import Key
from jaxuq._core.module import Printable
from jaxuq._numerics.normals import standard_normals
from jaxuq._surrogates.pce.candidates import Candidates, Choice, Regression
from jaxuq._surrogates.pce.pursuit import OneByOne

_NOISES = 0.3 * 0.25 ** np.arange(22.0)
"""The noise variances to assume in turn, for an output of variance 1. Each halves the standard
deviation, from a rough fit down to a nearly exact one."""

_MISSES, _MAX_SHARE = 2, 0.8
"""The search ends after so many noise levels without a lower error, or once the terms exceed this
share of the distinct runs, where the fit nearly interpolates."""

_FEW_TERMS, _RUNS_PER_TERM = 4, 8
"""A level does not count as a miss while it has fewer terms than this, and than the runs allow at
this rate: the assumed noise is then still hiding the signal."""

_MIN_GAIN, _STEPS_PER_TERM, _EXTRA_STEPS = 0.3, 4, 40
"""A step must raise twice the log evidence by this much, and a noise level gets a limited number of
steps. It need not converge, since the next level starts from it."""

_UPDATES = 30
"""The fixed number of MacKay's updates of the hyperparameters in `posterior`."""


class BCS(OneByOne):
    """Bayesian compressive sensing with a Laplace prior (Babacan et al. 2010), by Tipping and
    Faul's (2003) steps, each of which adds, drops or reweighs one term.

    The assumed noise falls while the corrected leave-one-out error does. It suits few runs or many
    inputs. `pce.posterior()` gives the posterior distribution of the coefficients.

    Attributes:
        weighted: Whether terms of high degree need more evidence to enter; see `LARS`.
    """

    _precision = np.float64

    def _one(self, regression: Regression, i: int, candidates: Candidates) -> Choice:
        y, best, distinct = regression.y[i], regression.score(i), (1 / regression.copies).sum()
        state, lowest, misses = _Evidence(candidates, y), best.error, 0
        few = min(_FEW_TERMS, len(y) // _RUNS_PER_TERM)

        def criterion(choice: Choice) -> float:
            """The log error plus a penalty on each term, since some candidates fit the noise."""
            penalty = np.log(len(candidates.usable)) / distinct * len(choice.terms)
            return np.log(choice.error + 1e-300) + penalty * (1 + 2 * len(choice.terms) / distinct)

        for noise in _NOISES:
            state.maximise(noise)
            choice, size = regression.score(i, state.terms), len(state.terms)
            misses = 0 if choice.error < lowest or size < few else misses + 1
            best, lowest = min(best, choice, key=criterion), min(lowest, choice.error)
            if misses == _MISSES or lowest <= regression.floor[i] or size > _MAX_SHARE * distinct:
                break
        return best


class _Evidence:
    """The prior variances of the candidates, which are 0 for those not in use.

    With C the covariance of the data, `big_s` and `big_q` hold Tipping and Faul's sparsity factor
    S = ψᵀC⁻¹ψ and quality factor Q = ψᵀC⁻¹y of every candidate. Each step is a rank-one update.
    """

    def __init__(self, candidates: Candidates, y: np.ndarray) -> None:
        self.matrix, _, self.usable, self.max_terms = candidates
        self.y, self.variances = y, np.zeros(len(self.matrix))
        self.squares = np.vecdot(self.matrix, self.matrix)
        # A weight shortens a candidate, which its variance would undo; so it also costs evidence.
        self.entry_costs = -2 * np.log(
            np.where(self.usable, self.squares / self.squares.max(), 1.0)
        )

    @property
    def terms(self) -> np.ndarray:
        """The positions of the candidates in use."""
        return np.flatnonzero(self.variances)

    def maximise(self, noise: float) -> None:
        """Raise the evidence under this noise variance, one term at a time."""
        active = self.matrix[self.terms] * np.sqrt(self.variances[self.terms, None])
        _, sizes, axes = np.linalg.svd(active, full_matrices=False)
        # C⁻¹ = (I − BᵀB)/noise. A step changes it by one outer product, which is kept as a row.
        shrinking = axes * (sizes / np.sqrt(sizes**2 + noise))[:, None]
        steps = _STEPS_PER_TERM * len(active) + _EXTRA_STEPS
        rows, signs = np.zeros((len(axes) + steps, len(self.y))), np.zeros(len(axes) + steps)
        rows[: len(axes)], signs[: len(axes)] = shrinking, 1.0
        big_s = (self.squares - ((self.matrix @ shrinking.T) ** 2).sum(axis=1)) / noise
        big_q = self.matrix @ (self.y - shrinking @ self.y @ shrinking) / noise
        for k in range(len(axes), len(rows)):
            j, variance = self._best_step(big_s, big_q)
            if j < 0:
                break
            change, self.variances[j] = variance - self.variances[j], variance
            rows[k] = self.matrix[j] - (signs[:k] * (rows[:k] @ self.matrix[j])) @ rows[:k]
            factor, products = change / (1 + change * big_s[j]), self.matrix @ rows[k] / noise
            signs[k] = factor / noise
            big_s, big_q = big_s - factor * products**2, big_q - factor * products * big_q[j]

    def _best_step(self, big_s: np.ndarray, big_q: np.ndarray) -> tuple[int, float]:
        """The term whose optimal variance raises the evidence most, or −1; and that variance."""
        old, count = self.variances, np.count_nonzero(self.variances)
        rate = 2 * (count - 1) / old.sum() / len(old) if count > 1 else 0.0
        with np.errstate(all="ignore"):
            s, q = big_s / (1 - old * big_s), big_q / (1 - old * big_s)
            new = (2 * q**2 / (s + np.sqrt(s**2 + 4 * rate * q**2)) - 1) / s

            def evidence(variance: np.ndarray) -> np.ndarray:
                spread = 1 + variance * s
                gain = q**2 * variance / spread - np.log(spread) - rate * variance
                return gain - self.entry_costs * (variance > 0)

            new = np.where((new > 0) & (evidence(new) > 0), new, 0.0)
            allowed = self.usable & (s > 0) & ((old > 0) | (count < self.max_terms))
            gains = np.nan_to_num(np.where(allowed, evidence(new) - evidence(old), 0.0))
        j = int(gains.argmax())
        return (j, new[j]) if gains[j] > _MIN_GAIN else (-1, 0.0)


class CoefficientPosterior(Printable):
    """The normal posterior of an expansion's coefficients, given its training data and its terms.

    It treats the residuals as noise, and ignores the uncertainty about which terms belong.

    Attributes:
        mean: The posterior mean, `(*out, n_terms)`.
        covariance: The posterior covariance, `(*out, n_terms, n_terms)`.
        noise: The standard deviation of the residuals, `(*out,)`.
    """

    mean: Array
    covariance: Array
    noise: Array

    @property
    def std(self) -> Array:
        """The posterior standard deviation of each coefficient, `(*out, n_terms)`."""
        return jnp.sqrt(jnp.diagonal(self.covariance, axis1=-2, axis2=-1))

    def sample(self, n: int, *, key: Key) -> Array:
        """Draw `n` samples of the coefficients, `(n, *out, n_terms)`."""
        normals = standard_normals(key, checks.count(n, "n"), self.mean.size)
        scale = jnp.where(self.std > 0, self.std, 1.0)
        values, vectors = jnp.linalg.eigh(self.covariance / scale[..., None] / scale[..., None, :])
        factor = scale[..., None] * vectors * jnp.sqrt(values.clip(0))[..., None, :]
        return self.mean + jnp.einsum(
            "...ij,n...j->n...i", factor, normals.reshape(-1, *self.mean.shape)
        )

    def _summary(self) -> Summary:
        facts = {"mean": self.mean, "std": self.std, "noise": self.noise}
        return Summary("Posterior of the coefficients", facts)


def posterior(psi: np.ndarray, y: np.ndarray, active: list[np.ndarray]) -> CoefficientPosterior:
    """The posterior for outputs `y`, `(n, *out)`, each on its `active` columns of `psi`. The prior
    variances and the noise maximise the evidence, by MacKay's (1992) updates."""
    (n, size), m = psi.shape, len(active)
    means, covariances, noises = np.zeros((m, size)), np.zeros((m, size, size)), np.zeros(m)
    for i, (values, terms) in enumerate(zip(y.reshape(n, m).T, active, strict=True)):
        own, centre, scale = psi[:, terms], values.mean(), values.std() or 1.0
        values, precisions, noise = (values - centre) / scale, np.zeros(len(terms)), 1.0
        for _ in range(_UPDATES):
            covariance = noise * np.linalg.inv(own.T @ own + noise * np.diag(precisions))
            mean = covariance @ own.T @ values / noise
            # The share of each coefficient that the data determine. The bounds keep all finite.
            used = (1 - precisions * np.diag(covariance)).clip(1e-9)
            noises[i] = scale * noise**0.5
            noise = max(np.sum((values - own @ mean) ** 2) / (n - used.sum()), 1e-30)
            precisions = np.minimum(used / (mean**2 + 1e-60), 1e9 * n / noise) * (terms > 0)
        means[i, terms] = scale * mean + centre * (terms == 0)
        covariances[i][np.ix_(terms, terms)] = scale**2 * covariance
    shaped = (a.reshape(y.shape[1:] + a.shape[1:]) for a in (means, covariances, noises))
    return CoefficientPosterior(*map(jax.device_put, shaped))

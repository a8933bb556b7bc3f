"""Bayesian compressive sensing, and the posterior of an expansion's coefficients.

Each coefficient has a normal prior of its own variance. Those variances maximise the evidence, less
a price on their sum, which makes the prior a Laplace law; most are then 0.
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
from jaxuq._surrogates.pce.candidates import Candidates, scored
from jaxuq._surrogates.pce.pursuit import OneByOne
from jaxuq._surrogates.pce.solvers import Choice, Regression


class BCS(OneByOne):
    """Bayesian compressive sensing with a Laplace prior (Babacan et al. 2010), by Tipping and
    Faul's (2003) steps, each of which adds, drops or reweighs one term.

    The assumed noise falls while the corrected leave-one-out error does. It suits few runs or many
    inputs. `pce.posterior()` gives the law of the coefficients. `weighted` is as for `LARS`.
    """

    _precision = np.float64  # type: ignore[assignment]
    __init__ = OneByOne.__init__

    def _one(self, regression: Regression, i: int, candidates: Candidates, most: int) -> Choice:
        y, best, misses = regression.y[i], scored(regression, i, []), 0
        state, distinct, lowest = (
            _Evidence(candidates, y, most),
            (1 / regression.copies).sum(),
            best.error,
        )

        def charged(choice: Choice) -> float:
            """Among so many candidates some fit the noise, so each term pays for the search."""
            toll = np.log(len(candidates.usable)) / distinct * len(choice.terms)
            return np.log(choice.error + 1e-300) + toll * (1 + 2 * len(choice.terms) / distinct)

        for noise in 0.3 * 0.25 ** np.arange(22.0):
            state.maximise(noise)
            choice = scored(regression, i, state.terms)
            gained = choice.error < lowest or len(state.terms) < min(4, len(y) // 8)
            best, lowest = min(best, choice, key=charged), min(lowest, choice.error)
            misses = (misses + 1) * (not gained)
            if misses == 2 or lowest <= regression.floor[i] or len(state.terms) > 0.8 * distinct:
                break
        return best


class _Evidence:
    """The terms in use and their prior variances. With C the covariance of the data, `big_s` and
    `big_q` hold ψᵀC⁻¹ψ and ψᵀC⁻¹y for every candidate, and follow each step by a rank-one
    change."""

    def __init__(self, candidates: Candidates, y: np.ndarray, most: int) -> None:
        self.matrix, self.usable, self.y, self.most = candidates.matrix, candidates.usable, y, most
        self.variances = np.zeros(len(self.matrix))
        self.squares = np.vecdot(self.matrix, self.matrix)
        # A handicap shortens a candidate, and so also makes it pay to enter.
        own = self.squares / self.squares.max()
        self.tolls = -2 * np.log(np.where(self.usable, own, 1.0))

    @property
    def terms(self) -> np.ndarray:
        return np.flatnonzero(self.variances)

    def maximise(self, noise: float) -> None:
        active = self.matrix[self.terms] * np.sqrt(self.variances[self.terms, None])
        _, sizes, axes = np.linalg.svd(active, full_matrices=False)
        # C⁻¹ = (I − BᵀB)/noise. A step changes it by one outer product, which is kept as a row.
        shrinking = axes * (sizes / np.sqrt(sizes**2 + noise))[:, None]
        steps = 4 * len(active) + 40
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
        """The term whose best variance gains most, and that variance; or −1."""
        old, count = self.variances, np.count_nonzero(self.variances)
        price = 2 * (count - 1) / old.sum() / len(old) if count > 1 else 0.0
        with np.errstate(all="ignore"):
            s, q = big_s / (1 - old * big_s), big_q / (1 - old * big_s)
            new = (2 * q**2 / (s + np.sqrt(s**2 + 4 * price * q**2)) - 1) / s

            def evidence(variance: np.ndarray) -> np.ndarray:
                spread = 1 + variance * s
                return (
                    q**2 * variance / spread
                    - np.log(spread)
                    - price * variance
                    - self.tolls * (variance > 0)
                )

            new = np.where((new > 0) & (evidence(new) > 0), new, 0.0)
            allowed = self.usable & (s > 0) & ((old > 0) | (count < self.most))
            gains = np.nan_to_num(np.where(allowed, evidence(new) - evidence(old), 0.0))
        j = int(gains.argmax())
        return (j, new[j]) if gains[j] > 0.3 else (-1, 0.0)


class CoefficientPosterior(Printable):
    """The normal law of an expansion's coefficients, given its runs and its terms.

    It takes what the terms miss for noise, and leaves out the doubt about which terms belong.

    Attributes:
        mean: `(*out, n_terms)`.
        covariance: `(*out, n_terms, n_terms)`.
        noise: The standard deviation of what the terms miss, `(*out,)`.
    """

    mean: Array
    covariance: Array
    noise: Array

    @property
    def std(self) -> Array:
        """`(*out, n_terms)`."""
        return jnp.sqrt(jnp.diagonal(self.covariance, axis1=-2, axis2=-1))

    def sample(self, n: int, *, key: Key) -> Array:
        """`n` draws of the coefficients, `(n, *out, n_terms)`."""
        normals = standard_normals(key, checks.count(n, "n"), self.mean.size).reshape(
            -1, *self.mean.shape
        )
        scale = jnp.where(self.std > 0, self.std, 1.0)
        values, vectors = jnp.linalg.eigh(self.covariance / scale[..., None] / scale[..., None, :])
        root = scale[..., None] * vectors * jnp.sqrt(values.clip(0))[..., None, :]
        return self.mean + jnp.einsum("...ij,n...j->n...i", root, normals)

    def _summary(self) -> Summary:
        return Summary(
            "Posterior of the coefficients",
            {"mean": self.mean, "std": self.std, "noise": self.noise},
        )


def posterior(psi: np.ndarray, y: np.ndarray, supports: np.ndarray) -> CoefficientPosterior:
    """For outputs `(n, *out)`, with the prior variances and the noise from MacKay's (1992)
    updates."""
    (n, size), flat = psi.shape, y.reshape(len(y), -1).T
    means, covariances, noises = (
        np.zeros((len(flat), size)),
        np.zeros((len(flat), size, size)),
        np.zeros(len(flat)),
    )
    for i, values in enumerate(flat):
        terms = supports[i % len(supports)]
        own, centre, scale = psi[:, terms := terms[terms >= 0]], values.mean(), values.std() or 1.0
        values, precisions, noise = (values - centre) / scale, np.zeros(len(terms)), 1.0
        for _ in range(30):
            covariance = noise * np.linalg.inv(own.T @ own + noise * np.diag(precisions))
            mean = covariance @ own.T @ values / noise
            used = (1 - precisions * np.diag(covariance)).clip(1e-9)
            noises[i] = scale * noise**0.5
            noise = max(np.sum((values - own @ mean) ** 2) / (n - used.sum()), 1e-30)
            precisions = np.minimum(used / (mean**2 + 1e-60), 1e9 * n / noise) * (terms > 0)
        means[i, terms] = scale * mean + centre * (terms == 0)
        covariances[i][np.ix_(terms, terms)] = scale**2 * covariance
    shaped = (a.reshape(y.shape[1:] + a.shape[1:]) for a in (means, covariances, noises))
    return CoefficientPosterior(*map(jax.device_put, shaped))

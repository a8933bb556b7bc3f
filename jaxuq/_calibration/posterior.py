"""The result of `calibrate`."""

import warnings
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuq._core import checks
from jaxuq._core.arrays import AnyArray, ArrayLike, as_floats, default_names
from jaxuq._core.diagnostics import warn
from jaxuq._core.display import Summary
from jaxuq._core.errors import import_extra
from jaxuq._core.result import Result
from jaxuq._inputs.copulas.gaussian import GaussianCopula
from jaxuq._inputs.inference.dependence import strongest_dependence
from jaxuq._inputs.inputs import Inputs
from jaxuq._inputs.marginals.warped import Warped

_MAX_MISFIT, _MIN_DATA = 3, 4
"""The median distance of the data from their predictions, in predictive standard deviations, that
shows a wrong model; and the number of data from which a median is not swayed by one outlier."""

_MAX_SCORE, _MIN_ESS = 38, 100
"""For `to_inputs`: the normal score at which tail probabilities underflow, and the least effective
sample size that a marginal's fit assumes, so that short chains are not smoothed to nothing."""

_MAX_DEPENDENCE = 0.2
"""Weaker dependence than this may remain after the Gaussian copula without a warning."""


class Posterior(Result):
    """The posterior distribution of the parameters, in the prior's order, constants included.

    Attributes:
        method: The name of the method.
        prior: The prior distribution.
        samples: The draws of the parameters, `(n, d)`, one chain after another.
        mean: The posterior mean, `(d,)`.
        covariance: The posterior covariance matrix, `(d, d)`.
        mode: The mode that `MAP` found, `(d,)`; None for other methods.
        noise: The draws of the unknown standard deviations of the noise, `(n, q)`.
        r_hat: The rank-normalised split R-hat, `(d,)`. It is 1 for a constant, and NaN for a method
            without chains.
        ess: The effective sample size, `(d,)`.
        n_chains: The number of chains; 1 for a method without chains.
        log_evidence: The log marginal likelihood of the data, for comparing models.
        log_evidence_error: The standard error of `log_evidence`.
        data: The data, as given. With several experiments this and the next two are tuples.
        predictions: The model's output at 500 of the samples, or 100 for a `BlackBox` run directly.
        predictive: Posterior predictive draws, which are `predictions` with noise added; None for
            your own likelihood.
        surrogate_error: A surrogate's error over the noise of the data's mean; 0 without one.
        runs: The experimental design and outputs `(x, y)` of `AdaptivePCE`; None for other methods.
    """

    method: str = eqx.field(static=True)
    prior: Inputs
    samples: Array
    mean: Array
    covariance: Array
    mode: Array | None
    noise: Array
    r_hat: Array
    ess: Array
    n_chains: int = eqx.field(static=True)
    log_evidence: Array
    log_evidence_error: Array
    data: Any
    predictions: Any
    predictive: Any
    surrogate_error: Array
    runs: Any
    _divergent: AnyArray
    _noise_statistics: AnyArray  # R-hat and ESS of the noise levels, (2, q).
    _marginals: AnyArray  # A grid and the density on it, for each column: (d, 2, points).

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the parameters."""
        return self.prior.names

    @property
    def std(self) -> Array:
        """The posterior standard deviations, `(d,)`."""
        return jax.device_put(np.sqrt(np.diag(self.covariance)))

    @property
    def correlation(self) -> Array:
        """The posterior correlation matrix, `(d, d)`. A constant has no correlation."""
        std = np.where(np.asarray(self.std) > 0, self.std, 1.0)
        matrix = np.asarray(self.covariance) / np.outer(std, std)
        return jax.device_put(np.where(np.eye(len(std), dtype=bool), 1.0, matrix))

    @property
    def n_divergences(self) -> int:
        """The number of draws of NUTS whose trajectories diverged."""
        return int(np.sum(self._divergent))

    @property
    def interval(self) -> Array:
        """The central 95% credible interval of each parameter, `(2, d)`."""
        return self.quantile([0.025, 0.975])

    def _warned(self) -> Self:
        """Also warn if the data fail a posterior predictive check."""
        pairs = [(self.data, self.predictive)]
        if isinstance(self.predictive, list | tuple):
            pairs = list(zip(self.data, self.predictive, strict=True))
        for data, draws in (map(np.asarray, pair) for pair in pairs if pair[1] is not None):
            with np.errstate(all="ignore"):
                gaps = np.abs(data - draws.mean(axis=0)) / draws.std(axis=0)
            gaps = gaps[np.isfinite(gaps)]
            if gaps.size >= _MIN_DATA and (gap := np.median(gaps)) > _MAX_MISFIT:
                warn(
                    f"The data typically lie {gap:.0f} standard deviations from the calibrated "
                    "model, so the posterior is far too narrow. Fix the model, or give `noise` as "
                    "a prior so that it is inferred."
                )
        return super()._warned()

    def quantile(self, p: ArrayLike) -> Array:
        """The posterior quantiles of each parameter at the probabilities `p`, `(*p.shape, d)`."""
        p = checks.probabilities(p, "p")
        return jax.device_put(np.quantile(np.asarray(self.samples), p, axis=0))

    def pdf(self, name: str | int, values: ArrayLike) -> Array:
        """One parameter's marginal density: from the expansion for the spectral methods on an
        independent prior, and otherwise a kernel density estimate."""
        grid, density = self._marginals[checks.position(name, self.names)]
        return jnp.interp(as_floats(values, "values"), grid, density, 0.0, 0.0)

    def to_inputs(self) -> Inputs:
        """The posterior as `Inputs`, for example for an updated failure probability.

        Each marginal is the prior's, warped in normal space to fit the samples, and a Gaussian
        copula joins them. It is exact if the posterior is normal in normal space. Otherwise its
        tails beyond the samples are an extrapolation, and a warning says if the copula fits poorly.
        """
        from scipy.special import ndtri
        from scipy.stats import rankdata

        ess = np.nan_to_num(np.asarray(self._warned().ess), nan=1.0).clip(1)
        marginals, random = list(self.prior.marginals), self.prior.random_indices
        x = np.asarray(self.samples)
        for i in random:
            scores = np.clip(np.asarray(marginals[i].to_normal(x[:, i])), -_MAX_SCORE, _MAX_SCORE)
            marginals[i] = Warped.of_scores(marginals[i], scores, np.clip(ess[i], _MIN_ESS, len(x)))
        copula = None
        if len(random) > 1:
            z = ndtri((rankdata(x[:, random], axis=0) - 0.5) / len(x))
            copula = GaussianCopula(np.corrcoef(z.T))
            rest = np.linalg.solve(np.linalg.cholesky(copula.matrix), z.T).T
            rest = rest[:: max(int(len(x) / ess[random].min()), 1)]
            names = tuple(self.names[i] for i in random)
            if found := strongest_dependence(rest, names, _MAX_DEPENDENCE):
                message = "A Gaussian copula misses some of the posterior's dependence."
                warn(f"{message} After it: {found}")
        return Inputs(dict(zip(self.names, marginals, strict=True)), copula=copula)

    def _noise_names(self) -> tuple[str, ...]:
        q = self.noise.shape[1]
        names = ("noise",) if q == 1 else default_names(q, "noise")
        return tuple(name + "_" * (name in self.names) for name in names)

    def _chains(self) -> dict[str, np.ndarray]:
        """The draws of each parameter and noise level by name, `(chains, draws)`."""
        columns = np.c_[self.samples, self.noise].T
        columns = columns.reshape(len(columns), self.n_chains, -1)
        return dict(zip(self.names + self._noise_names(), columns, strict=True))

    def to_arviz(self) -> Any:
        """The chains and their divergences, for ArviZ, which is an optional extra."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FutureWarning)  # It announces its next version.
            arviz = import_extra("arviz", "arviz")
        statistics = {"diverging": np.asarray(self._divergent)}
        groups = {"posterior": self._chains(), "sample_stats": statistics}
        is_old = arviz.__version__.startswith("0.")
        return arviz.from_dict(**groups) if is_old else arviz.from_dict(groups)

    def _summary(self) -> Summary:
        noise = np.asarray(self.noise)
        ends = np.quantile(np.c_[self.samples, noise], [0.025, 0.975], axis=0)
        columns = [np.r_[self.mean, noise.mean(axis=0)], np.r_[self.std, noise.std(axis=0)], *ends]
        centre = "mean" if self.mode is None else "mode"
        header: tuple[str, ...] = ("parameter", centre, "std", "2.5%", "97.5%")
        if self.n_chains > 1:
            r_hat, ess = np.c_[np.stack([self.r_hat, self.ess]), self._noise_statistics]
            header, columns = (*header, "R-hat", "ESS"), [*columns, r_hat.round(3), ess.round()]
        facts = {"log evidence": f"{self.log_evidence:.6g} ± {self.log_evidence_error:.2g}"}
        facts |= {"divergences": str(self.n_divergences)} if self.n_divergences else {}
        if self.surrogate_error:
            facts["surrogate's error over the noise"] = f"{self.surrogate_error:.2g}"
        rows = list(zip(self.names + self._noise_names(), *columns, strict=True))
        return Summary(f"Posterior by {self.method}", facts | self._evidence(), header, rows)

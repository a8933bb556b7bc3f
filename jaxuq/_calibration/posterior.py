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


class Posterior(Result):
    """What the data say of the parameters. Columns are as in the prior, constants included.

    Attributes:
        method: The name of the method.
        prior: The prior.
        samples: `(n, d)`, one chain after another.
        mean: `(d,)`.
        covariance: `(d, d)`.
        mode: From `MAP`, `(d,)`; or else None.
        noise: Draws of the unknown noises' standard deviations, `(n, q)`.
        r_hat: Of the ranks of split chains, `(d,)`. It is 1 for a constant, and NaN for a method
            without chains.
        ess: How many independent draws the samples are worth, `(d,)`.
        n_chains: 1 for a method without chains.
        log_evidence: The log density of the data under the prior, for comparing models.
        log_evidence_error: Its standard error.
        data: The data, as given. With several experiments this and the next two are tuples.
        predictions: The model's output at 500 of the samples, or 100 for a `BlackBox` run directly.
        predictive: Those with noise added, as new measurements; None for your own likelihood.
        surrogate_error: A surrogate's error over the noise of the data's mean; 0 without one.
        runs: From `AdaptivePCE`, its `(x, y)`; or else None.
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
    _noise_statistics: AnyArray  # R-hat and ESS, (2, q).
    _marginals: AnyArray  # A grid and the density on it, for each column: (d, 2, points).

    @property
    def names(self) -> tuple[str, ...]:
        """Those of the parameters."""
        return self.prior.names

    @property
    def std(self) -> Array:
        """`(d,)`."""
        return jax.device_put(np.sqrt(np.diag(self.covariance)))

    @property
    def correlation(self) -> Array:
        """`(d, d)`. A constant has none with the others."""
        std = np.where(np.asarray(self.std) > 0, self.std, 1.0)
        matrix = np.asarray(self.covariance) / np.outer(std, std)
        return jax.device_put(np.where(np.eye(len(std), dtype=bool), 1.0, matrix))

    @property
    def n_divergences(self) -> int:
        """The draws of NUTS whose trajectories diverged."""
        return int(np.sum(self._divergent))

    @property
    def interval(self) -> Array:
        """The central 95% of each parameter, `(2, d)`."""
        return self.quantile([0.025, 0.975])

    def _warned(self) -> Self:
        pairs = [(self.data, self.predictive)]
        if isinstance(self.predictive, list | tuple):
            pairs = list(zip(self.data, self.predictive, strict=True))
        for data, draws in (map(np.asarray, pair) for pair in pairs if pair[1] is not None):
            with np.errstate(all="ignore"):
                gaps = np.abs(data - draws.mean(axis=0)) / draws.std(axis=0)
            if (gaps := gaps[np.isfinite(gaps)]).size >= 4 and (gap := np.median(gaps)) > 3:
                warn(
                    f"The data typically lie {gap:.0f} standard deviations from the calibrated "
                    "model, so the posterior is far too narrow. Mend the model, or give `noise` as "
                    "a law so that it is inferred."
                )
        return super()._warned()

    def quantile(self, p: ArrayLike) -> Array:
        """`(*p.shape, d)`."""
        return jax.device_put(
            np.quantile(np.asarray(self.samples), checks.probabilities(p, "p"), axis=0)
        )

    def pdf(self, name: str | int, values: ArrayLike) -> Array:
        """One parameter's marginal density: from the expansion for the spectral methods on an
        independent prior, and otherwise smoothed from the samples."""
        grid, density = self._marginals[checks.position(name, self.names)]
        return jnp.interp(as_floats(values, "values"), grid, density, 0.0, 0.0)

    def to_inputs(self) -> Inputs:
        """The posterior as `Inputs`, as for an updated failure probability.

        Each marginal is the prior's, bent in normal space to fit the samples, and a Gaussian copula
        joins them. It is exact if the posterior is normal in normal space. Otherwise its tails
        beyond the samples are an extrapolation, and a warning says if the dependence is another.
        """
        from scipy.special import ndtri
        from scipy.stats import rankdata

        ess = np.nan_to_num(np.asarray(self._warned().ess), nan=1.0).clip(1)
        laws, random, x = (
            list(self.prior.marginals),
            self.prior.random_indices,
            np.asarray(self.samples),
        )
        for i in random:
            scores = np.clip(np.asarray(laws[i].to_normal(x[:, i])), -38, 38)
            laws[i] = Warped.of_scores(laws[i], scores, np.clip(ess[i], 100, len(x)))
        copula = None
        if len(random) > 1:
            z = ndtri((rankdata(x[:, random], axis=0) - 0.5) / len(x))
            copula = GaussianCopula(np.corrcoef(z.T))
            rest = np.linalg.solve(np.linalg.cholesky(copula.matrix), z.T).T
            rest = rest[:: max(int(len(x) / ess[random].min()), 1)]
            names = tuple(self.names[i] for i in random)
            if fault := strongest_dependence(rest, names, 0.2):
                warn(
                    "A Gaussian copula misses some of the posterior's dependence. After it: "
                    f"{fault}"
                )
        return Inputs(dict(zip(self.names, laws, strict=True)), copula=copula)

    def _noise_names(self) -> tuple[str, ...]:
        q = self.noise.shape[1]
        names = ("noise",) if q == 1 else default_names(q, "noise")
        return tuple(name + "_" * (name in self.names) for name in names)

    def _chains(self) -> dict[str, np.ndarray]:
        """Each random parameter and noise by name, `(chains, draws)`."""
        columns = np.c_[self.samples, self.noise].T.reshape(
            -1, self.n_chains, len(self.samples) // self.n_chains
        )
        return dict(zip(self.names + self._noise_names(), columns, strict=True))

    def to_arviz(self) -> Any:
        """The chains and their divergences, for ArviZ, which is an optional extra."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FutureWarning)  # It announces its next version.
            arviz = import_extra("arviz", "arviz")
        groups = {
            "posterior": self._chains(),
            "sample_stats": {"diverging": np.asarray(self._divergent)},
        }
        return (
            arviz.from_dict(**groups)
            if arviz.__version__.startswith("0.")
            else arviz.from_dict(groups)
        )

    def _summary(self) -> Summary:
        noise = np.asarray(self.noise)
        ends = np.quantile(np.c_[self.samples, noise], [0.025, 0.975], axis=0)
        columns = [np.r_[self.mean, noise.mean(axis=0)], np.r_[self.std, noise.std(axis=0)], *ends]
        header: tuple[str, ...] = (
            "parameter",
            "mean" if self.mode is None else "mode",
            "std",
            "2.5%",
            "97.5%",
        )
        if self.n_chains > 1:
            r_hat, ess = np.c_[np.stack([self.r_hat, self.ess]), self._noise_statistics]
            header, columns = (*header, "R-hat", "ESS"), [*columns, r_hat.round(3), ess.round()]
        facts = {"log evidence": f"{self.log_evidence:.6g} ± {self.log_evidence_error:.2g}"}
        facts |= {"divergences": str(self.n_divergences)} if self.n_divergences else {}
        facts |= (
            {"surrogate's error over the noise": f"{self.surrogate_error:.2g}"}
            if self.surrogate_error
            else {}
        )
        rows = list(zip(self.names + self._noise_names(), *columns, strict=True))
        return Summary(f"Posterior by {self.method}", facts | self._evidence(), header, rows)

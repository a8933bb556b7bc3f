"""Fully Bayesian Kriging, which averages over the posterior of the hyperparameters by MCMC."""

import functools
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuq._core import checks
from jaxuq._core.arrays import AnyArray, ArrayLike
from jaxuq._core.display import Summary
from jaxuq._core.errors import InvalidValueError
from jaxuq._core.keys import Key, subkey
from jaxuq._core.module import replace
from jaxuq._core.result import Checked, Status, first_status
from jaxuq._inputs.inputs import Inputs
from jaxuq._inputs.marginals.base import Marginal
from jaxuq._inputs.marginals.convert import as_marginal
from jaxuq._inputs.marginals.positive import LogNormal
from jaxuq._numerics.kernels import Kernel
from jaxuq._surrogates.kriging import base, fitting
from jaxuq._surrogates.kriging.data import check_gradient_order, check_size, map_groups
from jaxuq._surrogates.kriging.likelihood import Observations
from jaxuq._surrogates.kriging.predictor import Predictor
from jaxuq._surrogates.kriging.search import SearchSpace, loss
from jaxuq._surrogates.kriging.trends import read_trend
from jaxuq._surrogates.plain import PlainSurrogate
from jaxuq._surrogates.prediction import Prediction, UncertainModel, predict
from jaxuq._surrogates.runs import read_runs

_CHAINS, _WARMUP = 4, 200
"""The number of chains, which R-hat compares, and the warm-up steps of each."""

_JITTER_FACTOR = 1e3
"""Hamiltonian dynamics needs a smoother likelihood than an optimiser does, and so more jitter."""

_MAX_R_HAT, _MIN_ESS, _MAX_DIVERGENT_SHARE = 1.05, 100, 0.01
"""The customary limits within which MCMC chains count as mixed."""


class PredictorMixture(UncertainModel):
    """An equal mixture of Kriging predictors. The first axis of the processes of `draws` runs over
    the posterior draws."""

    draws: Predictor

    @property
    def block_size(self) -> int:
        return self.draws.block_size

    def _over_draws(self, function: Any) -> Any:
        draws = self.draws
        return jax.lax.map(lambda one: function(replace(draws, processes=one)), draws.processes)

    def rows(self, x: Array) -> Array:
        return self._over_draws(lambda draw: draw.rows(x)).mean(axis=0)

    def mean_and_variance(self, x: Array) -> tuple[Array, Array]:
        means, variances = self._over_draws(lambda draw: draw.mean_and_variance(x))
        return means.mean(axis=0), variances.mean(axis=0) + means.var(axis=0)


class BayesianKriging(PlainSurrogate, Checked):
    """Kriging whose predictions include the uncertainty of its hyperparameters.

    With few runs the length scales are poorly known, and plain Kriging is overconfident. Here they
    are sampled by MCMC, with NumPyro's NUTS and its convergence diagnostics. Build it with
    `BayesianKriging.fit`, a host-side driver; all other methods are pure. Its `loo_residuals` are
    averaged over the draws.

    Attributes:
        length_scales: The posterior draws, in the inputs' units, `(n_draws, *out, d)`.
        noise: The draws of an estimated noise's standard deviation, `(n_draws, *out)`, or None.
        jitter: The largest jitter that any draw needed, `(*out,)`. See `Kriging.jitter`.
        r_hat: The largest split R-hat among the hyperparameters.
        ess: Their smallest effective sample size.
        n_divergences: The number of divergent transitions.
    """

    length_scales: Array
    noise: Array | None
    jitter: Array
    r_hat: AnyArray
    ess: AnyArray
    n_divergences: AnyArray
    _new_run_noise: Array
    _model: PredictorMixture

    @classmethod
    def fit(
        cls,
        x: ArrayLike,
        y: ArrayLike,
        inputs: Inputs | None = None,
        *,
        kernel: Kernel | None = None,
        trend: Any = "constant",
        noise: ArrayLike = None,
        gradients: ArrayLike = None,
        prior: Marginal | None = None,
        n_samples: int = 1200,
        n_draws: int = 64,
        on_invalid: str = "raise",
        key: Key = 0,
    ) -> Self:
        """Sample the hyperparameters, and keep a process for each of `n_draws` of the samples.

        The trend's coefficients and the log of the process variance have flat priors, and are
        integrated out exactly; with known noise the variance is sampled, under a wide lognormal
        prior. Each sample costs tens of likelihoods, so this suits small designs.

        Args:
            prior: The prior distribution of each length scale, in standard deviations of its input
                in the design. The default is lognormal, with median 2√d and a log standard
                deviation of 1.5.
            n_samples: The number of samples after warm-up, summed over the four chains.
            n_draws: How many of the samples the predictions average over.

        The other arguments are those of `Kriging.fit`.
        """
        from numpyro.diagnostics import effective_sample_size, split_gelman_rubin

        runs = read_runs(x, y, inputs, on_invalid)
        checks.require_concrete("`BayesianKriging.fit`", runs, noise, gradients, key)
        options = fitting.read_options(kernel, n_starts=1, key=key)
        n_samples = checks.count(n_samples, "n_samples", 40)
        n_draws = checks.count(n_draws, "n_draws")
        check_gradient_order(x, runs, gradients)
        trend = read_trend(trend, runs.names)
        training = fitting.prepare(runs, options.kernel, trend, noise, gradients, False)
        check_size(len(runs.x), training.extras.per_point, n_draws * len(training.terms))
        data, plan = training.observe(), fitting.plan_search(training, options)
        fitting.check_trend(training, data, 3)
        spaces = plan.spaces._replace(jitter=_JITTER_FACTOR * plan.spaces.jitter)

        priors = _priors(prior, len(runs.names), plan, training.extras.noise is not None)
        keys = np.asarray(subkey(options.key, np.arange(len(training.terms)))).T
        length = -(-n_samples // _CHAINS)
        z, diverged = map(np.asarray, _sample(options.kernel, data, spaces, priors, keys, length))
        with np.errstate(all="ignore"):
            by_chain = np.moveaxis(z, 0, 2)
            r_hat, ess = split_gelman_rubin(by_chain).max(), effective_sample_size(by_chain).min()
        kept = np.linspace(0, _CHAINS * length - 1, n_draws).round().astype(int)
        z = z.reshape(len(z), -1, len(priors))[:, kept].swapaxes(0, 1)
        state = _condition_draws(options.kernel, data, spaces, z)

        shape = runs.y.shape[1:]
        draws = jax.vmap(lambda state: base.physical(training.scales, state, 0))(state)
        known = training.extras.noise
        noises = draws["noise"] * training.estimates_noise if known is None else known
        residuals = draws["loo_residuals"].mean(axis=0)[training.first]
        mixed = r_hat < _MAX_R_HAT and ess > _MIN_ESS and diverged.mean() < _MAX_DIVERGENT_SHARE
        code = first_status(
            (~np.isfinite(state[0].weights), Status.NOT_FINITE),
            (not mixed, Status.NOT_MIXED),
            (base.fails_to_interpolate(training, state[1]), Status.NOT_INTERPOLATING),
        )
        predictor = Predictor(options.kernel, trend, training.scales, state[0], shape)
        return cls(
            _code=code,
            _runs=runs,
            length_scales=draws["length_scales"].reshape(n_draws, *shape, -1),
            noise=draws["noise"].reshape(n_draws, *shape) if training.estimates_noise else None,
            jitter=draws["jitter"].max(axis=0).reshape(shape),
            r_hat=r_hat,
            ess=ess,
            n_divergences=diverged.sum(),
            _new_run_noise=base.rms(noises).reshape(shape),
            _residuals=residuals.reshape(runs.y.shape),
            _model=PredictorMixture(predictor),
        )._warned()

    def predict(self, x: ArrayLike, *, include_noise: bool = False) -> Prediction:
        """The mean and standard deviation of the mixture over all draws. See `Kriging.predict`."""
        return predict(self._model, self.names, x, self._new_run_noise if include_noise else 0.0)

    @property
    def _kernel_label(self) -> str:
        return base.describe_kernel(self._model.draws.kernel)

    def _summary(self) -> Summary:
        facts = self._run_facts() | {
            "kernel": self._kernel_label,
            "draws": len(self.length_scales),
            "R-hat": self.r_hat,
            "effective samples": round(float(self.ess)),
            "jitter": self.jitter,
            "LOO error": self.loo_error,
            "status": str(self.status),
        }
        ends = np.quantile(self.length_scales, [0.025, 0.5, 0.975], axis=0, method="nearest")
        rows = [(name, *e) for name, e in zip(self.names, np.moveaxis(ends, -1, 0), strict=True)]
        return Summary("Bayesian Kriging", facts, ("length scale", "2.5%", "median", "97.5%"), rows)


def _priors(prior: Marginal | None, d: int, plan: fitting.SearchPlan, known_noise: bool) -> Inputs:
    """The priors of the length scales, and of the ratio of noise to process variance if it is free.
    The default ones are wide, and centred within the starting grid of `Kriging.fit`."""
    if prior is None:
        prior = LogNormal.from_parameters(log_mean=np.log(2 * d**0.5), log_std=1.5)
    prior = as_marginal(prior, "`prior`")
    if not 0 <= prior.support[0] < prior.support[1]:
        raise InvalidValueError("`prior` must be a distribution of positive numbers.")
    ratio = LogNormal.from_parameters(log_mean=np.log(0.1 if known_noise else 1e-3), log_std=4.0)
    return Inputs([prior] * plan.n_lengths + [ratio] * (len(plan.bounds) - plan.n_lengths))


@functools.partial(jax.jit, static_argnums=5)
def _sample(
    kernel: Kernel,
    data: Observations,
    spaces: SearchSpace,
    priors: Inputs,
    keys: Array,
    length: int,
) -> tuple[Array, Array]:
    """Sample the free variables z, `(G, chains, length, n_free)`, and flag divergent transitions.

    NUTS runs in the standard normal space u of the `priors`.
    """
    from numpyro.infer.hmc import hmc

    def group(data: Observations, space: SearchSpace, key: Array) -> tuple[Array, Array]:
        def potential(u: Array) -> Array:
            mean_loss = loss(jnp.log(priors.from_normal(u)), kernel, data, space, "restricted")
            return data.used.sum() * mean_loss + u @ u / 2

        start, advance = hmc(potential_fn=potential, algo="NUTS")

        def step(state: Any, _: None) -> tuple[Any, tuple[Array, Array]]:
            state = advance(state)
            return state, (state.z, state.diverging)

        def chain(key: Array) -> tuple[Array, Array]:
            first, rest = jax.random.split(key)
            u = jax.random.normal(first, (len(priors),)) / 2
            state = start(
                u, _WARMUP, dense_mass=True, target_accept_prob=0.9, max_tree_depth=7, rng_key=rest
            )
            u, diverged = jax.lax.scan(step, state, length=_WARMUP + length)[1]
            return jnp.log(priors.from_normal(u[_WARMUP:])), diverged[_WARMUP:]

        return jax.lax.map(chain, jax.random.split(jax.random.wrap_key_data(key), _CHAINS))

    return map_groups(group, data, spaces, keys)


@jax.jit
def _condition_draws(kernel: Kernel, data: Observations, spaces: SearchSpace, z: Array) -> Any:
    """The conditioned processes for each of the draws z, `(n_draws, G, n_free)`."""
    return jax.lax.map(lambda draw: fitting.condition(kernel, data, spaces, draw, "posterior"), z)

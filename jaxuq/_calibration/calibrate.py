"""The verb for Bayesian calibration."""

import importlib
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxuq._calibration import diagnostics, summaries
from jaxuq._calibration.adaptive import AdaptivePCE, Rounds
from jaxuq._calibration.experiment import Experiment
from jaxuq._calibration.method import CalibrationMethod
from jaxuq._calibration.nuts import NUTS
from jaxuq._calibration.posterior import Posterior
from jaxuq._calibration.target import Density, Target, read_target
from jaxuq._core import checks
from jaxuq._core.arrays import AnyArray, ArrayLike
from jaxuq._core.errors import InvalidValueError
from jaxuq._core.keys import Key, as_key, host_generator, subkey
from jaxuq._core.result import Status, first_status
from jaxuq._inputs.inputs import Inputs
from jaxuq._models.outcome import keeping

_RIVALS = 0.5
"""A surrogate's error over the noise, beyond which the result is flagged."""


def calibrate(
    forward: Callable[..., Any] | Experiment | Sequence[Experiment],
    prior: Inputs,
    data: ArrayLike = None,
    method: CalibrationMethod | None = None,
    *,
    noise: Any = None,
    multiplicative: bool = False,
    log_likelihood: Callable[..., Any] | None = None,
    key: Key = 0,
) -> Posterior:
    """The posterior of a model's parameters, given measurements of its output. A driver.

    Args:
        forward: A function of one point of parameters, a surrogate or a `BlackBox`. A surrogate's
            own error enters the likelihood. Or a list of `Experiment`s, which hold the data.
        prior: Any `Inputs`.
        data: With the shape of the output, or with a first axis more for repeated observations.
            NaN marks a missing one.
        method: `NUTS`, `Ensemble`, `Variational`, `MAP`, `SpectralLikelihood`, `SpectralEmbedding`
            or `AdaptivePCE`. The default is the first. For a `BlackBox`, a method that needs
            gradients is run inside the last.
        noise: Of the measurements: a standard deviation, or a 1-D array of them; a covariance
            matrix; or the prior of an unknown standard deviation, or a list of those. An array or
            a list covers the last axis of the output, or all of it flattened. Labels, as of
            `frame.std()`, are matched to the outputs' names.
        multiplicative: Whether that is the noise of the data's logarithms.
        log_likelihood: Instead of `noise`: a JAX function of `(output, data, x)`, where `x` is the
            point of parameters, that returns one number.
        key: An int or a JAX key.

    Examples:
        >>> prior = uq.Inputs({"E": uq.Normal(2e11, 2e10)})
        >>> post = uq.calibrate(lambda x: x[0], prior, [2.0e11, 2.1e11, 2.1e11, 2.2e11], noise=1e10)
        >>> print(f"{post.mean[0]:.1e} {post.std[0]:.0e}", post.converged)
        2.1e+11 5e+09 True
    """
    several = isinstance(forward, list | tuple)
    experiments = _read_experiments(
        forward, data, noise=noise, multiplicative=multiplicative, log_likelihood=log_likelihood
    )
    method, words = NUTS() if method is None else method, as_key(key)
    checks.instance(method, "method", CalibrationMethod, "a calibration method such as `uq.NUTS()`")
    checks.require_concrete("`calibrate`", words)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "IProgress not found")  # Of a bar that is never shown.
        importlib.import_module("numpyro")
    target, first = read_target(experiments, prior)
    if first and method._needs_gradients and not isinstance(method, AdaptivePCE):
        method = AdaptivePCE(method=method)
    if not isinstance(method, AdaptivePCE):
        return _posterior(experiments, several, target, method, None, words)._warned()
    rounds = method._learn(target, first, subkey(words, 1))
    with keeping(lambda: rounds.runs):
        return _posterior(
            experiments, several, rounds.target, method.method, rounds, words
        )._warned()


def _posterior(
    experiments: list[Experiment],
    several: bool,
    target: Target,
    method: CalibrationMethod,
    rounds: Rounds | None,
    words: AnyArray,
) -> Posterior:
    density, prior = Density(target), target.prior
    draws = method._explore(density, subkey(words, 2))
    u = draws.u.reshape(-1, target.size)
    x, noises = density.physical(u)
    r_hat, ess = summaries.mixing(target, draws, x)
    plain, noisy, error = summaries.predictions(density, u, host_generator(words))
    code = first_status(
        (rounds is not None and rounds.has_holes, Status.NOT_FINITE),
        (error > _RIVALS or not (rounds is None or rounds.settled), Status.ROUGH_SURROGATE),
        (summaries.beyond_runs(experiments, target, u, x), Status.BEYOND_RUNS),
        (draws.ess is None and not diagnostics.mixed(r_hat, ess), Status.NOT_MIXED),
        (draws.status != Status.CONVERGED, draws.status),
    )
    mean = x[0] + (x - x[0]).mean(axis=0)
    mean, covariance = draws.moments or (mean, (x - mean).T @ (x - mean) / (len(x) - 1))
    by_experiment = {
        "data": [e.data for e in experiments],
        "predictions": plain,
        "predictive": noisy,
    }
    arrays = {key: tuple(values) if several else values[0] for key, values in by_experiment.items()}
    d = len(prior)
    arrays |= {
        "samples": x,
        "mean": mean,
        "covariance": covariance,
        "mode": draws.mode,
        "noise": noises,
    }
    arrays |= {"r_hat": r_hat[:d], "ess": ess[:d], "surrogate_error": np.asarray(error)}
    arrays |= dict(
        zip(("log_evidence", "log_evidence_error"), np.array(draws.evidence), strict=True)
    )
    spent = (
        np.add(density.spent, [target.has_black_box, 0]) if rounds is None else (len(rounds.u), 0)
    )
    return Posterior(
        _code=code,
        n_evaluations=int(spent[0]),
        n_gradients=int(spent[1]),
        method=method._name if rounds is None else f"{method._name}, on {AdaptivePCE._name}",
        prior=prior,
        n_chains=len(draws.u),
        _divergent=np.zeros(draws.u.shape[:2], bool)
        if draws.divergent is None
        else draws.divergent,
        _noise_statistics=np.stack([r_hat[d:], ess[d:]]),
        _marginals=summaries.marginals(target, draws, x, ess),
        **jax.device_put(arrays | {"runs": None if rounds is None else rounds.runs}),
    )


def _read_experiments(forward: Any, data: Any, **options: Any) -> list[Experiment]:
    if not isinstance(forward, list | tuple | Experiment):
        return [Experiment(forward, data, **options)]
    experiments = [forward] if isinstance(forward, Experiment) else list(forward)
    for experiment in experiments or [None]:
        checks.instance(
            experiment, "forward", Experiment, "one model, or a list of `uq.Experiment`"
        )
    if data is not None or any(
        value is not None and value is not False for value in options.values()
    ):
        raise InvalidValueError(
            "Each `Experiment` holds its own data and noise: give none beside them."
        )
    return experiments

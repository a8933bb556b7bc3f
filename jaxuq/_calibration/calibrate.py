"""The entry point of Bayesian calibration."""

from collections.abc import Callable, Sequence
from typing import Any

from jaxuq._calibration.adaptive import AdaptivePCE
from jaxuq._calibration.experiment import Experiment
from jaxuq._calibration.method import CalibrationMethod
from jaxuq._calibration.nuts import NUTS
from jaxuq._calibration.posterior import Posterior
from jaxuq._calibration.target import Problem, Target, check_prior, read_term
from jaxuq._core import checks
from jaxuq._core.arrays import ArrayLike
from jaxuq._core.errors import InvalidValueError
from jaxuq._core.keys import Key, as_key
from jaxuq._inputs.inputs import Inputs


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
    """Bayesian calibration: the posterior distribution of a model's parameters, given measurements
    of its output. It is a host-side driver.

    Args:
        forward: A function of one point of parameters, a surrogate or a `BlackBox`. A surrogate's
            own error enters the likelihood. Or a list of `Experiment`s, which hold the data.
        prior: The prior distribution of the parameters, which may be any `Inputs`.
        data: The measurements, with the shape of the output, or with an extra first axis for
            repeated observations. NaN marks a missing one.
        method: `NUTS` (the default), `Ensemble`, `Variational`, `MAP`, `SpectralLikelihood`,
            `SpectralEmbedding`, `AdaptivePCE` or your own `CalibrationMethod`. For a `BlackBox`, a
            method that needs gradients is run on the surrogate of an `AdaptivePCE`.
        noise: The measurement noise: a standard deviation, or a 1-D array of them; a covariance
            matrix; or the prior of an unknown standard deviation, or a list of those. An array or
            a list covers the last axis of the output, or all of it flattened. Labels, as of
            `frame.std()`, are matched to the outputs' names.
        multiplicative: Whether `noise` applies to the data's logarithms.
        log_likelihood: Instead of `noise`: a JAX function of `(output, data, x)`, where `x` is the
            point of parameters, that returns one number.
        key: An int or a JAX key.

    Examples:
        >>> prior = uq.Inputs({"E": uq.Normal(2e11, 2e10)})
        >>> post = uq.calibrate(lambda x: x[0], prior, [2.0e11, 2.1e11, 2.1e11, 2.2e11], noise=1e10)
        >>> print(f"{post.mean[0]:.1e} {post.std[0]:.0e}", post.converged)
        2.1e+11 5e+09 True
    """
    options = {"noise": noise, "multiplicative": multiplicative, "log_likelihood": log_likelihood}
    experiments = _read_experiments(forward, data, options)
    method, key = NUTS() if method is None else method, as_key(key)
    checks.instance(method, "method", CalibrationMethod, "a calibration method such as `uq.NUTS()`")
    checks.require_concrete("`calibrate`", key)
    check_prior(prior)
    terms, outputs = zip(*(read_term(experiment, prior) for experiment in experiments), strict=True)
    target, several = Target(prior, terms), isinstance(forward, list | tuple)
    if (at_medians := {i: outputs[i] for i in target.black_boxes}) and method.needs_gradients:
        method = AdaptivePCE(method=method)
    return method._calibrate(Problem(experiments, several, target, key, at_medians))


def _read_experiments(forward: Any, data: Any, options: dict[str, Any]) -> list[Experiment]:
    """The arguments of `calibrate` as a list of experiments."""
    if not isinstance(forward, list | tuple | Experiment):
        return [Experiment(forward, data, **options)]
    experiments = [forward] if isinstance(forward, Experiment) else list(forward)
    for each in experiments or [None]:
        checks.instance(each, "forward", Experiment, "one model, or a list of `uq.Experiment`")
    if data is not None or any(v is not None and v is not False for v in options.values()):
        raise InvalidValueError("Each `Experiment` holds its own data and noise: give no others.")
    return experiments

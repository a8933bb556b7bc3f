"""The likelihood of one experiment, as a function of its model's flattened output."""

import abc
import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from jaxuq._calibration.experiment import Experiment
from jaxuq._core.arrays import AnyArray, as_floats
from jaxuq._core.errors import InvalidValueError
from jaxuq._core.module import Module, replace
from jaxuq._inputs.marginals.base import Marginal
from jaxuq._inputs.marginals.convert import as_marginal
from jaxuq._inputs.marginals.discrete import Constant
from jaxuq._models.pure import PureModel
from jaxuq._models.traced import output_shape, trace_model

MAX_ERROR_RANK, _EXPLAINED = 64, 0.999
"""The correlation of a surrogate's error is kept to the principal components that explain this
share of it, and to a rank at which factorising at every evaluation is still cheap."""

_MAX_DENSE = 300
"""With more outputs, a dense whitening matrix costs more than the low-rank update that it saves."""

_INDEPENDENT = 0.05
"""The share of a surrogate's error variance that is taken as independent between outputs, since a
few runs overstate their correlation."""


class Likelihood(Module):
    """The density of an experiment's data, given its model's flattened output `(m,)`.

    Attributes:
        noise_priors: The priors of the q unknown noise levels, whose values are passed as `noises`.
        observed: Whether each output has data, `(m,)`. The others may take any value.
        logarithmic: Whether the noise is on the logarithms, so that the outputs must be positive.
    """

    noise_priors: tuple[Marginal, ...]
    observed: AnyArray
    logarithmic: bool = eqx.field(static=True)

    @abc.abstractmethod
    def log_density(self, y: Array, x: Array, noises: Array, error: Any = None) -> Array:
        """The log density of the data, if the model gives `y` at the parameters `x`. For a
        surrogate, `error` is as `surrogate_error` describes it."""

    def with_noise(self, y: np.ndarray, noises: np.ndarray, rng: np.random.Generator) -> Any:
        """Simulated measurements of the outputs `(n, m)`; None if their distribution is unknown."""
        return None


class Gaussian(Likelihood):
    """Normal noise on the data or on their logarithms. Repeats are reduced to their mean.

    Attributes:
        mean: The mean of each output's repeated observations, `(m,)`.
        counts: The number of these observations, `(m,)`.
        sum_of_squares: The sum of their squared deviations from that mean, `(m,)`.
        std: The known standard deviations, `(m,)`; 0 where they are unknown.
        selection: The matrix `(m, q)` that gives each output its unknown noise level.
        whitening: For correlated noise, a matrix W, `(m, m)`, such that WᵀW is the precision of
            `mean`; otherwise None.
        cholesky: For correlated noise, the Cholesky factor of one observation's covariance.
        constant: The part of the log density that depends on neither output nor noise level.
    """

    mean: AnyArray
    counts: AnyArray
    sum_of_squares: AnyArray
    std: AnyArray
    selection: AnyArray
    whitening: AnyArray
    cholesky: AnyArray
    constant: AnyArray

    def _independent(self, xp: Any, variance: AnyArray, extra: AnyArray) -> tuple[Any, Any]:
        """For independent noise of this `variance`, and an `extra` variance that all the repeats
        share: the log density at zero misfit, and `counts` times the variance of `mean`."""
        of_mean = variance + self.counts * extra
        logs = xp.maximum(self.counts - 1, 0) * xp.log(variance) + self.observed * xp.log(of_mean)
        return self.constant - (logs + self.sum_of_squares / variance).sum() / 2, of_mean

    def log_density(self, y: Array, x: Array, noises: Array, error: Any = None) -> Array:
        y, extra = jnp.where(self.observed, y, 1.0), jnp.zeros(())
        misfit = self.mean - (jnp.log(y) if self.logarithmic else y)
        if error is not None:
            std = jnp.where(self.observed, error[0], 0.0) / (y if self.logarithmic else 1.0)
            shared, extra = std[:, None] * error[1], _INDEPENDENT * std**2
        if self.whitening is None:
            total, of_mean = self._independent(
                jnp, (self.std + self.selection @ noises) ** 2, extra
            )
            weights = jnp.sqrt(self.counts) / jnp.sqrt(of_mean)
            misfit = weights * misfit
        else:
            total, misfit = self.constant, self.whitening @ misfit
        total -= misfit @ misfit / 2
        if error is None:
            return total
        # The surrogate makes the same error at every repeat. Woodbury's identity adds it.
        if self.whitening is None:
            shared = weights[:, None] * shared * (1 - _INDEPENDENT) ** 0.5
        else:
            shared = self.whitening @ shared
        lower = jnp.linalg.cholesky(np.eye(shared.shape[1]) + shared.T @ shared)
        explained = solve_triangular(lower, shared.T @ misfit, lower=True)
        return total + explained @ explained / 2 - jnp.log(jnp.diag(lower)).sum()

    def with_error(self, error: Any) -> "Gaussian | None":
        """The same density with a constant `error` as part of the noise, so that nothing is
        factorised while sampling; None if the noise can change, or the outputs are many."""
        if self.noise_priors or self.logarithmic or len(self.mean) > _MAX_DENSE:
            return None
        std, constant = np.where(self.observed, error[0], 0.0), self.constant
        whitening, shared = self.whitening, std[:, None] * error[1]
        if whitening is None:
            constant, of_mean = self._independent(np, self.std**2, _INDEPENDENT * std**2)
            whitening = np.diag(np.sqrt(self.counts / of_mean))
            shared = shared * (1 - _INDEPENDENT) ** 0.5
        lower = np.linalg.cholesky(np.eye(len(std)) + (whitening @ shared) @ (whitening @ shared).T)
        constant = np.asarray(constant - np.log(np.diag(lower)).sum())
        return replace(self, whitening=np.linalg.solve(lower, whitening), constant=constant)

    def with_noise(self, y: np.ndarray, noises: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        z, is_independent = rng.normal(size=y.shape), self.cholesky is None
        z = z * (self.std + noises @ self.selection.T) if is_independent else z @ self.cholesky.T
        return y * np.exp(z) if self.logarithmic else y + z


class Custom(Likelihood):
    """The user's `log_likelihood`, traced on the output and the parameters side by side."""

    function: PureModel

    def log_density(self, y: Array, x: Array, noises: Array, error: Any = None) -> Array:
        return self.function.point(jnp.concatenate([y, x])).sum()


def surrogate_error(residuals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A surrogate's error, from its leave-one-out residuals: the standard deviations `(m,)`, and a
    factor F, `(m, r)`, such that FFᵀ is their correlation matrix."""
    residuals = np.nan_to_num(residuals.reshape(len(residuals), -1))
    std = np.sqrt((residuals**2).mean(axis=0))
    _, values, vectors = np.linalg.svd(residuals / np.where(std > 0, std, 1.0), False)
    rank = int(np.argmax(np.cumsum(values**2) >= _EXPLAINED * (values**2).sum())) + 1
    factor = (vectors.T * values)[:, : min(rank, MAX_ERROR_RANK)]
    return std, factor / np.maximum(np.linalg.norm(factor, axis=1, keepdims=True), 1e-300)


def _is_distribution(value: Any) -> bool:
    return isinstance(value, Marginal) or hasattr(value, "cdf")


def _per_output(size: int, shape: tuple[int, ...], what: str) -> np.ndarray:
    """For each flattened output, its position among the `size` entries of `noise`."""
    m, axes = math.prod(shape), [n for n in shape if n != 1] or [1]
    if size not in (1, axes[-1], m):
        raise InvalidValueError(
            f"`noise` is {what} {size} outputs, but the model's output has shape {shape}. Give it "
            "for each entry of the last axis, or for all of them in flattened order."
        )
    return np.arange(m) % size


def read_likelihood(experiment: Experiment, shape: tuple[int, ...], d: int) -> Likelihood:
    """The likelihood of an experiment whose model has d parameters and outputs of this shape."""
    m, noise, custom = math.prod(shape), experiment.noise, experiment.log_likelihood
    if custom is not None:
        names, given = tuple(map(str, range(m + d))), experiment.data
        if given.squeeze().shape == tuple(n for n in shape if n != 1):
            given = given.reshape(shape)  # Or a column would broadcast against a row.
        function = trace_model(lambda v: custom(v[:m].reshape(shape), given, v[m:]), names)
        if output_shape(function, m + d):
            raise InvalidValueError("`log_likelihood` must return one number: sum its terms.")
        return Custom((), np.ones(m, bool), False, function)

    data, logarithmic = experiment._repeats(shape).reshape(-1, m), experiment.multiplicative
    present = ~np.isnan(data)
    data = np.nan_to_num(np.log(data) if logarithmic else data)
    counts = present.sum(axis=0).astype(float)
    mean = data.sum(axis=0) / np.maximum(counts, 1)
    squares = (present * (data - mean) ** 2).sum(axis=0)
    constant = -present.sum() * math.log(2 * math.pi) / 2 - data.sum() * logarithmic
    priors, std, selection, whitening, cholesky = (), np.zeros(m), np.zeros((m, 0)), None, None
    if any(map(_is_distribution, listed := noise if isinstance(noise, list | tuple) else [noise])):
        priors, std, selection = _unknown_noise(listed, shape)
    elif (noise := np.array(as_floats(noise, "noise"))).ndim < 2:
        if not np.all((noise > 0) & (noise < np.inf)):
            raise InvalidValueError(f"`noise` must hold positive standard deviations; got {noise}.")
        std = noise.ravel()[_per_output(noise.size, shape, "for")]
    else:
        covariance = _covariance(noise, shape)
        mean, whitening, about_mean = _correlated(data, present, covariance)
        cholesky, constant = np.linalg.cholesky(covariance), constant + about_mean
    fields = mean, counts, squares, std, selection, whitening, cholesky, np.asarray(constant)
    return Gaussian(priors, counts > 0, logarithmic, *fields)


def _unknown_noise(given: Any, shape: tuple[int, ...]) -> tuple[Any, Any, Any]:
    """The `noise_priors`, `std` and `selection` of `Gaussian`, from priors and known values."""
    priors = [as_marginal(prior, "`noise`") for prior in given]
    if any(prior.support[0] < 0 or prior.support[1] <= 0 for prior in priors):
        raise InvalidValueError(
            "The prior of `noise` is that of a standard deviation, so it must be positive. Use "
            "`uq.LogNormal`, or `uq.Truncated(distribution, low=0)`."
        )
    selection = np.eye(len(priors))[_per_output(len(priors), shape, "for")]
    known = np.array([isinstance(prior, Constant) for prior in priors])
    std = selection[:, known] @ [float(priors[i].support[0]) for i in np.flatnonzero(known)]
    return tuple(priors[i] for i in np.flatnonzero(~known)), std, selection[:, ~known]


def _covariance(noise: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Check a covariance matrix, and extend it to all the flattened outputs, `(m, m)`."""
    scale = np.sqrt(np.abs(np.diagonal(noise))) if noise.ndim == 2 else 0
    is_square = noise.ndim == 2 and len(noise) == noise.shape[1] and np.all(scale > 0)
    scaled = noise / np.outer(scale, scale) if is_square else -np.eye(1)
    if not np.allclose(scaled, scaled.T) or np.linalg.eigvalsh(scaled)[0] < 1e-14:
        raise InvalidValueError(
            f"A `noise` of shape {noise.shape} must be a symmetric, positive definite covariance. "
            "For standard deviations, flatten them."
        )
    m = len(_per_output(len(noise), shape, "a covariance of"))
    return np.kron(np.eye(m // len(noise)), noise)


def _correlated(data: np.ndarray, present: np.ndarray, covariance: np.ndarray) -> Any:
    """For repeats with correlated noise and missing values: their generalised least-squares mean,
    its whitening matrix, and the log density of the repeats about that mean."""
    m, scale = len(covariance), np.sqrt(np.diag(covariance))
    precision, weighted, groups, total = np.zeros((m, m)), np.zeros(m), [], 0.0
    for pattern in np.unique(present[present.any(axis=1)], axis=0):
        lower = np.linalg.cholesky(covariance[np.ix_(pattern, pattern)])
        rows = data[(present == pattern).all(axis=1)] / scale
        inverse = np.linalg.solve(lower, np.diag(scale)[pattern])
        precision += len(rows) * inverse.T @ inverse
        weighted += inverse.T @ inverse @ rows.sum(axis=0)
        groups.append((inverse, rows))
        total -= len(rows) * np.log(np.diag(lower)).sum()
    used, mean, whitening = present.any(axis=0), np.zeros(m), np.zeros((m, m))
    mean[used] = np.linalg.solve(precision[np.ix_(used, used)], weighted[used])
    whitening[np.ix_(used, used)] = np.linalg.cholesky(precision[np.ix_(used, used)]).T
    total -= sum((((rows - mean) @ inverse.T) ** 2).sum() for inverse, rows in groups) / 2
    return mean * scale, whitening / scale, total

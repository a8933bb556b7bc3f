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

MOST_PATTERNS = 64
_MOST_DENSE = 300
_UNSHARED = 0.05
"""The share of a surrogate's error variance that is taken as independent between outputs, since a
few runs overstate their correlation."""


class Likelihood(Module):
    """`laws` are the priors of its unknown noises, whose values it is given as `noises`."""

    laws: tuple[Marginal, ...]

    @abc.abstractmethod
    def log_density(self, y: Array, x: Array, noises: Array, error: Any = None) -> Array:
        """Of the data, if the model gives `y`, `(m,)`, at `x`. `error` is a surrogate's: its
        standard deviations `(m,)`, and a root `(m, r)` of their correlation."""

    def residuals(self, y: Array, noises: Array) -> Array:
        """Numbers whose squares add up to about −2 `log_density`, if there are any."""
        return jnp.zeros(0)

    def noisy(self, y: np.ndarray, noises: np.ndarray, rng: np.random.Generator) -> Any:
        """New measurements of the rows `y`; None if their law is unknown."""
        return None


class Gaussian(Likelihood):
    """Normal noise on the data or on their logarithms. Repeats are reduced to their mean.

    Attributes:
        mean: Of the repeats, `(m,)`.
        counts: Their number, for each output.
        scatter: The sum of their squares about that mean.
        std: The known standard deviations, `(m,)`; 0 where they are unknown.
        choice: Which unknown noise each output has, `(m, q)`.
        root: For correlated noise, of the precision of the mean, `(m, m)`; or else None.
        colouring: Then also a root of one measurement's covariance.
        constant: The part of the log density that never changes.
    """

    mean: AnyArray
    counts: AnyArray
    scatter: AnyArray
    std: AnyArray
    choice: AnyArray
    root: AnyArray
    colouring: AnyArray
    constant: AnyArray
    logarithmic: bool = eqx.field(static=True)

    def _gaps(self, y: Array) -> Array:
        y = jnp.where(self.counts > 0, y, 1.0)  # What is never observed may be anything.
        return self.mean - (jnp.log(y) if self.logarithmic else y)

    def residuals(self, y: Array, noises: Array) -> Array:
        if self.root is not None:
            return self.root @ self._gaps(y)
        return self._gaps(y) * jnp.sqrt(self.counts) / (self.std + self.choice @ noises)

    def log_density(self, y: Array, x: Array, noises: Array, error: Any = None) -> Array:
        total, gaps, extra = self.constant, self._gaps(y), jnp.zeros(())
        if error is not None:
            size = jnp.where(self.counts > 0, error[0], 0.0)
            size /= jnp.where(self.counts > 0, y, 1.0) if self.logarithmic else 1.0
            shared, extra = size[:, None] * error[1], _UNSHARED * size**2
        if self.root is None:
            variance = (self.std + self.choice @ noises) ** 2
            of_mean = variance + self.counts * extra
            logs = jnp.maximum(self.counts - 1, 0) * jnp.log(variance) + (
                self.counts > 0
            ) * jnp.log(of_mean)
            total -= (logs + self.scatter / variance).sum() / 2
            weights = jnp.sqrt(self.counts) / jnp.sqrt(of_mean)
            gaps = weights * gaps
        else:
            gaps = self.root @ gaps
        total -= gaps @ gaps / 2
        if error is None:
            return total
        # The surrogate makes the same error at every repeat. Woodbury's identity adds it.
        shared = (
            weights[:, None] * shared * (1 - _UNSHARED) ** 0.5
            if self.root is None
            else self.root @ shared
        )
        lower = jnp.linalg.cholesky(np.eye(shared.shape[1]) + shared.T @ shared)
        explained = solve_triangular(lower, shared.T @ gaps, lower=True)
        return total + explained @ explained / 2 - jnp.log(jnp.diag(lower)).sum()

    def absorbing(self, error: Any) -> "Gaussian | None":
        """The same density with a constant `error` as part of the noise, so that nothing is
        factorised while sampling; None if the noise can change, or the outputs are many."""
        if self.laws or self.logarithmic or len(self.mean) > _MOST_DENSE:
            return None
        size, constant = np.where(self.counts > 0, error[0], 0.0), self.constant
        root, shared = self.root, size[:, None] * error[1]
        if root is None:
            of_mean = self.std**2 + self.counts * _UNSHARED * size**2
            logs = np.maximum(self.counts - 1, 0) * np.log(self.std**2) + (
                self.counts > 0
            ) * np.log(of_mean)
            constant = constant - (logs + self.scatter / self.std**2).sum() / 2
            root, shared = np.diag(np.sqrt(self.counts / of_mean)), shared * (1 - _UNSHARED) ** 0.5
        lower = np.linalg.cholesky(np.eye(len(root)) + (root @ shared) @ (root @ shared).T)
        constant = np.asarray(constant - np.log(np.diag(lower)).sum())
        return replace(self, root=np.linalg.solve(lower, root), constant=constant)

    def noisy(self, y: np.ndarray, noises: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        z = rng.normal(size=y.shape)
        z = z * (self.std + noises @ self.choice.T) if self.root is None else z @ self.colouring.T
        return y * np.exp(z) if self.logarithmic else y + z


class Custom(Likelihood):
    """The user's function, traced on the output and the parameters side by side."""

    function: PureModel

    def log_density(self, y: Array, x: Array, noises: Array, error: Any = None) -> Array:
        return self.function.point(jnp.concatenate([y, x])).sum()


def error_pattern(residuals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The `error` of `Likelihood.log_density`, from a surrogate's leave-one-out residuals."""
    residuals = np.nan_to_num(residuals.reshape(len(residuals), -1))
    size = np.sqrt((residuals**2).mean(axis=0))
    _, values, vectors = np.linalg.svd(residuals / np.where(size > 0, size, 1.0), False)
    rank = min(int(np.argmax(np.cumsum(values**2) >= 0.999 * (values**2).sum())) + 1, MOST_PATTERNS)
    root = vectors[:rank].T * values[:rank]
    return size, root / np.maximum(np.linalg.norm(root, axis=1, keepdims=True), 1e-300)


def _is_law(value: Any) -> bool:
    return isinstance(value, Marginal) or hasattr(value, "cdf")


def _per_output(size: int, shape: tuple[int, ...], what: str) -> np.ndarray:
    """Which of `size` entries each flattened output takes."""
    m, own = math.prod(shape), [n for n in shape if n != 1] or [1]
    if size not in (1, own[-1], m):
        raise InvalidValueError(
            f"`noise` is {what} {size} outputs, but the model's output has shape {shape}. Give it "
            "for each entry of the last axis, or for all of them in flattened order."
        )
    return np.arange(m) % size


def read_likelihood(experiment: Experiment, shape: tuple[int, ...], d: int) -> Likelihood:
    """For a model of d parameters with outputs of this shape."""
    m, noise, own = math.prod(shape), experiment.noise, experiment.log_likelihood
    if own is not None:
        names, given = tuple(map(str, range(m + d))), experiment.data
        if given.squeeze().shape == tuple(n for n in shape if n != 1):
            given = given.reshape(shape)  # Or a column would broadcast against a row.
        function = trace_model(lambda v: own(v[:m].reshape(shape), given, v[m:]), names)
        if output_shape(function, m + d):
            raise InvalidValueError("`log_likelihood` must return one number: sum its terms.")
        return Custom((), function)

    data = experiment._repeats(shape).reshape(-1, m)
    seen = ~np.isnan(data)
    data = np.nan_to_num(np.log(data) if experiment.multiplicative else data)
    counts = seen.sum(axis=0).astype(float)
    mean = data.sum(axis=0) / np.maximum(counts, 1)
    constant = -seen.sum() * math.log(2 * math.pi) / 2 - data.sum() * experiment.multiplicative
    fields: dict[str, Any] = {"laws": (), "std": np.zeros(m), "choice": np.zeros((m, 0))}
    fields |= {"counts": counts, "scatter": (seen * (data - mean) ** 2).sum(axis=0)}
    fields |= {"root": None, "colouring": None, "logarithmic": experiment.multiplicative}
    if _is_law(noise) or (isinstance(noise, list | tuple) and any(map(_is_law, noise))):
        laws = tuple(as_marginal(law, "`noise`") for law in ([noise] if _is_law(noise) else noise))
        if any(law.support[0] < 0 or law.support[1] <= 0 for law in laws):
            raise InvalidValueError(
                "The prior of `noise` is that of a standard deviation, so it must be positive. Use "
                "`uq.LogNormal`, or `uq.Truncated(law, low=0)`."
            )
        choice = np.eye(len(laws))[_per_output(len(laws), shape, "for")]
        known = np.array([isinstance(law, Constant) for law in laws])
        fields["std"] = choice[:, known] @ [
            float(law.support[0]) for law in laws if isinstance(law, Constant)
        ]
        fields |= {
            "laws": tuple(law for law in laws if not isinstance(law, Constant)),
            "choice": choice[:, ~known],
        }
    elif (noise := np.array(as_floats(noise, "noise"))).ndim < 2:
        if not np.all((noise > 0) & (noise < np.inf)):
            raise InvalidValueError(f"`noise` must hold positive standard deviations; got {noise}.")
        fields["std"] = noise.ravel()[_per_output(noise.size, shape, "for")]
    else:
        covariance = _covariance(noise, shape)
        mean, fields["root"], change = _correlated(data, seen, covariance)
        fields["colouring"], constant = np.linalg.cholesky(covariance), constant + change
    return Gaussian(mean=mean, constant=np.asarray(constant), **fields)


def _covariance(noise: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """That of all the flattened outputs."""
    spread = np.sqrt(np.abs(np.diagonal(noise))) if noise.ndim == 2 else 0
    is_square = noise.ndim == 2 and len(noise) == noise.shape[1] and np.all(spread > 0)
    scaled = noise / np.outer(spread, spread) if is_square else -np.eye(1)
    if not np.allclose(scaled, scaled.T) or np.linalg.eigvalsh(scaled)[0] < 1e-14:
        raise InvalidValueError(
            f"A `noise` of shape {noise.shape} must be a symmetric, positive definite covariance. "
            "For standard deviations, flatten them."
        )
    return np.kron(
        np.eye(len(_per_output(len(noise), shape, "a covariance of")) // len(noise)), noise
    )


def _correlated(
    data: np.ndarray, seen: np.ndarray, covariance: np.ndarray
) -> tuple[Any, Any, float]:
    """The generalised mean of repeats with gaps, a root of its precision, and the log density of
    the repeats about it."""
    m, spread = len(covariance), np.sqrt(np.diag(covariance))
    precision, pull, whitened, total = np.zeros((m, m)), np.zeros(m), [], 0.0
    for pattern in np.unique(seen[seen.any(axis=1)], axis=0):
        lower = np.linalg.cholesky(covariance[np.ix_(pattern, pattern)])
        rows, root = (
            data[(seen == pattern).all(axis=1)] / spread,
            np.linalg.solve(lower, np.diag(spread)[pattern]),
        )
        precision, pull = (
            precision + len(rows) * root.T @ root,
            pull + root.T @ root @ rows.sum(axis=0),
        )
        whitened.append((root, rows))
        total -= len(rows) * np.log(np.diag(lower)).sum()
    used, mean, root = seen.any(axis=0), np.zeros(m), np.zeros((m, m))
    mean[used] = np.linalg.solve(precision[np.ix_(used, used)], pull[used])
    root[np.ix_(used, used)] = np.linalg.cholesky(precision[np.ix_(used, used)]).T
    total -= sum((((rows - mean) @ own.T) ** 2).sum() for own, rows in whitened) / 2
    return mean * spread, root / spread, total

"""The fitted Gaussian process, which is the base class of Kriging and PC-Kriging."""

from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuq._core import checks
from jaxuq._core.arrays import AnyArray, ArrayLike, as_points, light, namespace
from jaxuq._core.display import Summary
from jaxuq._core.errors import TooLargeError
from jaxuq._core.keys import Key
from jaxuq._core.module import replace
from jaxuq._core.result import Checked, Status, first_status
from jaxuq._numerics.kernels import Kernel
from jaxuq._numerics.normals import standard_normals
from jaxuq._numerics.statistics import safe_sqrt
from jaxuq._surrogates.kriging import updating
from jaxuq._surrogates.kriging.data import Extras, Scales, Training
from jaxuq._surrogates.kriging.predictor import Predictor
from jaxuq._surrogates.kriging.process import Conditioned, Diagnostics
from jaxuq._surrogates.prediction import Prediction, predict
from jaxuq._surrogates.surrogate import Surrogate

MAX_COVARIANCE_ENTRIES = 10**8
"""The most entries that `covariance` and `sample` may form, which then take 0.8 GB."""

_MAX_INTERPOLATION_ERROR = 1e-2
"""How far the jitter may move the mean from a run, in standard deviations of the output. Beyond
this it acts as noise that the user did not ask for."""


def fails_to_interpolate(training: Training, diagnostics: Diagnostics) -> AnyArray:
    """Whether the jitter acts as noise. If the noise is estimated, it counts as part of that."""
    error = namespace(diagnostics).asarray(diagnostics.interpolation_error)
    return (error > _MAX_INTERPOLATION_ERROR) & (not training.estimates_noise)


def fitted_fields(
    training: Training, kernel: Kernel, state: Conditioned, finished: Any
) -> dict[str, Any]:
    """The constructor arguments of a `GaussianProcess`, including its status."""
    processes, diagnostics = state
    xp = namespace(state, finished)
    code = first_status(
        (~xp.isfinite(xp.asarray(processes.weights)), Status.NOT_FINITE),
        (~xp.asarray(finished), Status.SEARCH_UNFINISHED),
        (fails_to_interpolate(training, diagnostics), Status.NOT_INTERPOLATING),
    )
    shape = training.runs.y.shape[1:]
    return {
        "_code": code,
        "_runs": training.runs,
        "_extras": training.extras,
        "_first": training.first,
        "_terms": training.terms,
        "_estimates_noise": training.estimates_noise,
        "_predictor": Predictor(kernel, training.trend, training.scales, processes, shape),
        "_diagnostics": diagnostics,
    }


@light
def physical(scales: Scales, state: Conditioned, n_observations: AnyArray) -> dict[str, Any]:
    """The hyperparameters and diagnostics in physical units, with the outputs flattened."""
    xp = namespace(scales, state)
    processes, diagnostics = state
    each = xp.ones_like(scales.scale)
    lengths = xp.where(scales.factor > 0, processes.lengths * scales.spread, xp.inf)
    variance = processes.variance * scales.scale**2
    log_likelihood = diagnostics.log_likelihood - n_observations * xp.log(scales.scale)

    def by_run(values: AnyArray) -> AnyArray:
        return (xp.moveaxis(values, 1, 0) * scales.scale).reshape(values.shape[1], -1)

    return {
        "length_scales": (lengths[:, None] * each[..., None]).reshape(each.size, -1),
        "variance": variance.ravel(),
        "noise": safe_sqrt((diagnostics.ratio + diagnostics.jitter)[:, None] * variance).ravel(),
        "jitter": (diagnostics.jitter[:, None] * each).ravel(),
        "log_likelihood": log_likelihood.ravel(),
        "loo_residuals": by_run(diagnostics.loo_residuals),
        "loo_std": by_run(safe_sqrt(diagnostics.loo_variance)),
    }


def joint_points(x: ArrayLike, names: tuple[str, ...], n_outputs: int) -> AnyArray:
    """Read the points `(n, d)`, and refuse them if their covariance matrices are too large."""
    x = as_points(x, names).reshape(-1, len(names))
    if len(x) ** 2 * n_outputs > MAX_COVARIANCE_ENTRIES:
        raise TooLargeError(
            f"The covariance of {len(x):,} points has {len(x) ** 2 * n_outputs:,} entries, and the "
            f"limit is {MAX_COVARIANCE_ENTRIES:,}. `predict` gives the std of any number of points."
        )
    return x


_covariance = jax.jit(Predictor._covariance)


@jax.jit
def draw_paths(predictor: Predictor, x: Array, normals: Array) -> Array:
    """Draw one conditional sample path `(m, *out)` at the m points for each row of `normals`."""
    # The covariance is singular at the runs and on fine grids, which rules out Cholesky.
    values, vectors = jnp.linalg.eigh(predictor._covariance(x))
    factor = (vectors * safe_sqrt(values)[..., None, :]) @ vectors.mT
    normals = normals.reshape(len(normals), *predictor.shape, len(x))
    return predictor.rows(x) + jnp.einsum("...ij,n...j->ni...", factor, normals)


class GaussianProcess(Surrogate, Checked):
    """A Gaussian process conditioned on training data. All methods but `fit` are pure."""

    _extras: Extras
    _first: AnyArray  # For each run, the index of the first run at the same point.
    _terms: AnyArray
    _estimates_noise: bool = eqx.field(static=True)
    _predictor: Predictor
    _diagnostics: Diagnostics

    def predict(self, x: ArrayLike, *, include_noise: bool = False) -> Prediction:
        """The predictive mean and standard deviation at one point `(d,)` or a batch `(n, d)`.

        The standard deviation is that of the noise-free value, and includes the uncertainty of the
        estimated trend. With `include_noise` it is that of a new noisy run.
        """
        return predict(self._predictor, self.names, x, self.noise if include_noise else 0.0)

    def covariance(self, x: ArrayLike) -> Array:
        """The covariance between the noise-free values at the points `(n, d)`, `(*out, n, n)`."""
        return _covariance(self._predictor, joint_points(x, self.names, len(self.output_names)))

    def sample(self, x: ArrayLike, n: int, *, key: Key) -> Array:
        """Draw `n` conditional sample paths at the points `(m, d)`, of shape `(n, m, *out)`."""
        x = joint_points(x, self.names, len(self.output_names))
        normals = standard_normals(key, checks.count(n, "n"), len(x) * len(self.output_names))
        return draw_paths(self._predictor, x, normals)

    def update(
        self, x: ArrayLike, y: ArrayLike, *, gradients: ArrayLike = None, noise: ArrayLike = None
    ) -> Self:
        """Condition on more runs with the same hyperparameters, at a cost of O(n²) for each.

        Args:
            x: One new point `(d,)`, or several `(k, d)`.
            y: Their outputs.
            gradients: Their gradients, if the fit had gradients.
            noise: Their standard deviations, if the fit had known ones that differ between runs.
        """
        training = updating.add_runs(self._training, x, y, gradients, noise)
        old = self._predictor.processes, self._diagnostics
        state = updating.condition(self.kernel, training, old, len(self._runs.x))
        finished = self._code != int(Status.SEARCH_UNFINISHED)
        return replace(self, **fitted_fields(training, self.kernel, state, finished))._warned()

    @property
    def kernel(self) -> Kernel:
        """The correlation kernel."""
        return self._predictor.kernel

    @property
    def length_scales(self) -> Array:
        """The length scales in the inputs' units, `(*out, d)`. That of an input which is constant
        in the training data is infinite."""
        return self._physical("length_scales").reshape(*self._output_shape, -1)

    @property
    def process_variance(self) -> Array:
        """The variance of the process about its trend, `(*out,)`."""
        return self._physical("variance").reshape(self._output_shape)

    @property
    def noise(self) -> Array:
        """The standard deviation of the noise, `(*out,)`. If it was given for each run, this is its
        root mean square."""
        known = self._extras.noise
        noise = self._physical("noise") * self._estimates_noise if known is None else rms(known)
        return noise.reshape(self._output_shape)

    @property
    def jitter(self) -> Array:
        """The numerical nugget that was added to the correlation matrix to factorise it, `(*out,)`.
        It acts as noise of variance `jitter × process_variance`, which an estimated `noise`
        includes."""
        return self._physical("jitter").reshape(self._output_shape)

    @property
    def log_likelihood(self) -> Array:
        """The log density of the data at the fitted trend and hyperparameters, `(*out,)`."""
        total = self._physical("log_likelihood").reshape(self._output_shape)
        if self._extras.gradients is None:
            return total
        factor = self._predictor.scales.factor
        return total - self._n_distinct * jnp.log(jnp.where(factor > 0, factor, 1.0)).sum()

    @property
    def loo_residuals(self) -> Array:
        """Each run's output minus its prediction from the others, `(n, *out)`, with the trend
        fitted again and the hyperparameters kept."""
        return self._by_run("loo_residuals")

    @property
    def loo_std(self) -> Array:
        """The predicted standard deviation of each leave-one-out residual, `(n, *out)`."""
        return self._by_run("loo_std")

    @property
    def _training(self) -> Training:
        parts = self._predictor.scales, self._predictor.trend, self._terms, self._estimates_noise
        return Training(self._runs, self._extras, self._first, *parts)

    @property
    def _n_distinct(self) -> AnyArray:
        return (self._first == np.arange(len(self._first))).sum()

    def _physical(self, name: str) -> Array:
        scales, state = self._predictor.scales, (self._predictor.processes, self._diagnostics)
        per_point = 1 if self._extras.gradients is None else 1 + (scales.factor > 0).sum()
        return physical(scales, state, self._n_distinct * per_point)[name]

    def _by_run(self, name: str) -> Array:
        """A leave-one-out quantity for every run, including the merged duplicates."""
        values = self._physical(name)
        values = namespace(values, self._first).asarray(values)
        return jax.device_put(values[self._first].reshape(self._runs.y.shape))

    def _lean(self) -> Predictor:
        return self._predictor

    def _describe(self, title: str, trend: str) -> Summary:
        facts = self._run_facts() | {"kernel": describe_kernel(self.kernel), "trend": trend}
        if self._estimates_noise or self._extras.noise is not None:
            facts[f"noise ({'estimated' if self._estimates_noise else 'given'})"] = self.noise
        facts |= {"jitter": self.jitter, "LOO error": self.loo_error, "status": str(self.status)}
        notes = ["Fitted to gradients as well as values."] * (self._extras.gradients is not None)
        if merged := len(self._first) - int(self._n_distinct):
            notes.append(f"Duplicate runs merged: {merged}.")
        lengths = np.moveaxis(np.asarray(self.length_scales), -1, 0)
        rows = list(zip(self.names, lengths, strict=True))
        return Summary(title, facts, ("input", "length scale"), rows, notes)


def describe_kernel(kernel: Kernel) -> str:
    """The kernel's name and form, for a summary."""
    name = f"{type(kernel).__name__} {getattr(kernel, 'nu', '')}".strip()
    return name + ", product" * kernel.product + ", isotropic" * kernel.isotropic


@light
def rms(noise: Array) -> Array:
    """The root mean square over the first axis."""
    return safe_sqrt((noise**2).mean(axis=0))

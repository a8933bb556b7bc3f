"""What Kriging and PC-Kriging share once fitted."""

from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuq._core import checks
from jaxuq._core.arrays import AnyArray, ArrayLike, as_points, is_traced, light, namespace
from jaxuq._core.display import Summary
from jaxuq._core.errors import TooLargeError
from jaxuq._core.keys import Key
from jaxuq._core.module import replace
from jaxuq._core.result import Checked, Status, first_status
from jaxuq._numerics.kernels import Kernel
from jaxuq._numerics.normals import standard_normals
from jaxuq._numerics.statistics import safe_sqrt
from jaxuq._surrogates.kriging import updating
from jaxuq._surrogates.kriging.data import Extras, Frame, Training
from jaxuq._surrogates.kriging.predictor import Predictor
from jaxuq._surrogates.kriging.process import Conditioned, Diagnostics
from jaxuq._surrogates.prediction import Prediction, predict
from jaxuq._surrogates.surrogate import Surrogate

MAX_COVARIANCE_ENTRIES = 10**8

_MISFIT = 1e-2
"""How far the jitter may move the mean from a run, in standard deviations of the output."""


def misses_runs(training: Training, diagnostics: Diagnostics) -> AnyArray:
    """Whether the jitter acts as noise. Where noise is estimated, it counts as part of that."""
    misfit = namespace(diagnostics).asarray(diagnostics.misfit)
    return (misfit > _MISFIT) & (not training.estimates_noise)


def fitted_fields(
    training: Training, kernel: Kernel, state: Conditioned, finished: Any
) -> dict[str, Any]:
    """The fields of a `GaussianProcess`."""
    processes, diagnostics = state
    xp = namespace(state, finished)
    code = first_status(
        (~xp.isfinite(xp.asarray(processes.weights)), Status.NOT_FINITE),
        (~xp.asarray(finished), Status.SEARCH_UNFINISHED),
        (misses_runs(training, diagnostics), Status.NOT_INTERPOLATING),
    )
    shape = training.runs.y.shape[1:]
    return {
        "_code": code,
        "_runs": training.runs,
        "_extras": training.extras,
        "_first": training.first,
        "_terms": training.terms,
        "_estimates_noise": training.estimates_noise,
        "_predictor": Predictor(kernel, training.trend, training.frame, processes, shape),
        "_diagnostics": diagnostics,
    }


@light
def physical(frame: Frame, state: Conditioned, n_observations: AnyArray) -> dict[str, Any]:
    """Hyperparameters and diagnostics in the user's units, with the m outputs flattened."""
    xp = namespace(frame, state)
    processes, diagnostics = state
    each = xp.ones_like(frame.scale)
    lengths = xp.where(frame.factor > 0, processes.lengths * frame.spread, xp.inf)
    variance = processes.variance * frame.scale**2

    def by_run(values: AnyArray) -> AnyArray:
        return (xp.moveaxis(values, 1, 0) * frame.scale).reshape(values.shape[1], -1)

    return {
        "length_scales": (lengths[:, None] * each[..., None]).reshape(each.size, -1),
        "variance": variance.ravel(),
        "noise": safe_sqrt((diagnostics.ratio + diagnostics.jitter)[:, None] * variance).ravel(),
        "jitter": (diagnostics.jitter[:, None] * each).ravel(),
        "log_likelihood": (
            diagnostics.log_likelihood - n_observations * xp.log(frame.scale)
        ).ravel(),
        "loo_residuals": by_run(diagnostics.loo_residuals),
        "loo_std": by_run(safe_sqrt(diagnostics.loo_variance)),
    }


def joint_points(x: ArrayLike, names: tuple[str, ...], n_outputs: int) -> AnyArray:
    """Points `(n, d)` whose covariance matrices fit in memory."""
    x = as_points(x, names).reshape(-1, len(names))
    if len(x) ** 2 * n_outputs > MAX_COVARIANCE_ENTRIES:
        raise TooLargeError(
            f"The covariance of {len(x):,} points has {len(x) ** 2 * n_outputs:,} entries, and the "
            f"limit is {MAX_COVARIANCE_ENTRIES:,}. `predict` gives the std of any number of points."
        )
    return x


@jax.jit
def _covariance(predictor: Predictor, x: Array) -> Array:
    return predictor._covariance(x)


@jax.jit
def draw_paths(predictor: Predictor, x: Array, normals: Array) -> Array:
    """One path `(m, *out)` at the m points for each row of `normals`."""
    # The covariance is singular at the runs and on fine grids, which rules out Cholesky.
    values, vectors = jnp.linalg.eigh(predictor._covariance(x))
    root = (vectors * safe_sqrt(values)[..., None, :]) @ vectors.mT
    normals = normals.reshape(len(normals), *predictor.shape, len(x))
    return predictor.rows(x) + jnp.einsum("...ij,n...j->ni...", root, normals)


class GaussianProcess(Surrogate, Checked):
    """A Gaussian process conditioned on runs. Everything but `fit` is pure."""

    _extras: Extras
    _first: AnyArray  # For each run, the one that stands for it if it is a duplicate.
    _terms: AnyArray
    _estimates_noise: bool = eqx.field(static=True)
    _predictor: Predictor
    _diagnostics: Diagnostics

    def predict(self, x: ArrayLike, *, include_noise: bool = False) -> Prediction:
        """The mean and standard deviation at one point `(d,)` or a batch `(n, d)`.

        The std is that of the model's noise-free value, with the doubt about the trend included.
        With `include_noise` it is that of a new noisy run.
        """
        return predict(self._predictor, self.names, x, self.noise if include_noise else 0.0)

    def covariance(self, x: ArrayLike) -> Array:
        """The covariance between the noise-free values at the points `(n, d)`: `(*out, n, n)`."""
        return _covariance(self._predictor, joint_points(x, self.names, len(self.output_names)))

    def sample(self, x: ArrayLike, n: int, *, key: Key) -> Array:
        """`n` conditional paths through the points `(m, d)`, of shape `(n, m, *out)`."""
        x = joint_points(x, self.names, len(self.output_names))
        normals = standard_normals(key, checks.count(n, "n"), len(x) * len(self.output_names))
        return draw_paths(self._predictor, x, normals)

    def update(
        self, x: ArrayLike, y: ArrayLike, *, gradients: ArrayLike = None, noise: ArrayLike = None
    ) -> Self:
        """The process with more runs and the same hyperparameters, at O(n²) for each.

        Args:
            x: One new point `(d,)`, or several `(k, d)`.
            y: Their outputs.
            gradients: Their gradients, if the fit had gradients.
            noise: Their standard deviations, if the fit had known ones that differ between runs.
        """
        training = updating.add_runs(self._training, x, y, gradients, noise)
        state = updating.condition(self.kernel, training, self._state, len(self._runs.x))
        finished = self._code != int(Status.SEARCH_UNFINISHED)
        return replace(self, **fitted_fields(training, self.kernel, state, finished))._warned()

    @property
    def kernel(self) -> Kernel:
        """The correlation kernel."""
        return self._predictor.kernel

    @property
    def length_scales(self) -> Array:
        """In the inputs' units, `(*out, d)`; infinite for an input that is constant in the runs."""
        return self._physical("length_scales").reshape(*self._output_shape, -1)

    @property
    def process_variance(self) -> Array:
        """The variance of the process about its trend, `(*out,)`."""
        return self._physical("variance").reshape(self._output_shape)

    @property
    def noise(self) -> Array:
        """The standard deviation of the noise, `(*out,)`; its root mean square if given per run."""
        known = self._extras.noise
        noise = self._physical("noise") * self._estimates_noise if known is None else rms(known)
        return noise.reshape(self._output_shape)

    @property
    def jitter(self) -> Array:
        """What was added to the correlation matrix's diagonal to factorise it, `(*out,)`. It acts
        as noise of variance `jitter × process_variance`, which an estimated `noise` includes."""
        return self._physical("jitter").reshape(self._output_shape)

    @property
    def log_likelihood(self) -> Array:
        """The log density of the runs at the fitted trend and hyperparameters, `(*out,)`."""
        total = self._physical("log_likelihood").reshape(self._output_shape)
        if self._extras.gradients is None:
            return total
        factor = self._predictor.frame.factor
        return total - self._n_distinct * jnp.log(jnp.where(factor > 0, factor, 1.0)).sum()

    @property
    def loo_residuals(self) -> Array:
        """Each run's output minus its prediction from the others, `(n, *out)`, with the trend
        fitted again and the hyperparameters kept."""
        return self._by_run("loo_residuals")

    @property
    def loo_std(self) -> Array:
        """The standard deviation that the process expects of each of `loo_residuals`."""
        return self._by_run("loo_std")

    @property
    def _state(self) -> Conditioned:
        return self._predictor.processes, self._diagnostics

    @property
    def _training(self) -> Training:
        parts = self._predictor.frame, self._predictor.trend, self._terms, self._estimates_noise
        return Training(self._runs, self._extras, self._first, *parts)

    @property
    def _n_distinct(self) -> AnyArray:
        return (self._first == np.arange(len(self._first))).sum()

    def _physical(self, name: str) -> Array:
        frame = self._predictor.frame
        per_point = 1 if self._extras.gradients is None else 1 + (frame.factor > 0).sum()
        return physical(frame, self._state, self._n_distinct * per_point)[name]

    def _by_run(self, name: str) -> Array:
        values = self._physical(name)
        if is_traced(values, self._first):
            return values[self._first].reshape(self._runs.y.shape)
        return jax.device_put(np.asarray(values)[self._first].reshape(self._runs.y.shape))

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
    """Its name and form, in a few words."""
    name = f"{type(kernel).__name__} {getattr(kernel, 'nu', '')}".strip()
    return name + ", product" * kernel.product + ", isotropic" * kernel.isotropic


@light
def rms(noise: Array) -> Array:
    """The root mean square over the first axis."""
    return safe_sqrt((noise**2).mean(axis=0))

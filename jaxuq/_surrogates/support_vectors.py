"""Support vector machines, trained by scikit-learn and evaluated in JAX."""

import itertools
import warnings
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuq._core import checks
from jaxuq._core.arrays import AnyArray, ArrayLike, namespace
from jaxuq._core.blocks import block_size
from jaxuq._core.display import Summary
from jaxuq._core.errors import InvalidTypeError, InvalidValueError, TooLargeError, import_extra
from jaxuq._core.keys import Key
from jaxuq._inputs.inputs import Inputs
from jaxuq._models.pure import PureModel
from jaxuq._surrogates.plain import PlainSurrogate, Scaling, flat, known_runs, squared_distances
from jaxuq._surrogates.runs import FOLDS, Runs, folds, held_out

MAX_RUNS, _MAX_ITERATIONS = 20_000, 100_000
"""The limits on the runs and on libsvm's iterations. They bound the time of a fit, which is at
least quadratic in the runs and is repeated for each fold and setting."""

_REQUIRED_RATIO = 0.97
"""A step must lower the loss to this share, so that the search does not follow the folds' noise."""


class SupportVectorModel(PureModel):
    """A weighted sum of Gaussian kernels for each of m outputs, in standardised units.

    Attributes:
        points: The s support vectors, `(s, d)`.
        weights: Their dual coefficients, `(m, s)`.
        gamma: The factor on the squared distance in each output's kernel, `(m,)`.
        bias: The intercepts, `(m,)`.
    """

    x_scaling: Scaling
    y_scaling: Scaling
    points: AnyArray
    weights: AnyArray
    gamma: AnyArray
    bias: AnyArray

    @property
    def block_size(self) -> int:
        return block_size(self.weights.size, smallest=32)

    def rows(self, x: Array) -> Array:
        squares = squared_distances(self.x_scaling.forward(x), self.points)
        kernels = jnp.exp(-self.gamma[:, None] * squares[:, None])
        return self.y_scaling.backward((kernels * self.weights).sum(axis=-1) + self.bias)


def _pattern_search(
    loss: Callable[[dict[str, float]], float], ranges: dict[str, Any], given: dict[str, Any]
) -> dict[str, float]:
    """Minimise `loss` over the settings that are not `given`, in steps by factors of 4.

    `ranges` holds each setting's starting value, lower bound and upper bound.
    """
    best = {k: float(checks.positive(v, k)) for k, v in given.items() if v is not None}
    free = [name for name in ranges if name not in best]
    best |= {name: ranges[name][0] for name in free}
    lowest, moved = loss(best), True
    while moved:
        moved = False
        for name, factor in itertools.product(free, (0.25, 4.0)):
            while ranges[name][1] <= best[name] * factor <= ranges[name][2]:
                trial = best | {name: best[name] * factor}
                if (value := loss(trial)) > _REQUIRED_RATIO * lowest - 1e-12:
                    break
                best, lowest, moved = trial, value, True
    return best


def _train(
    runs: Runs, y_scaling: Scaling, targets: np.ndarray, given: dict[str, Any], key: Key
) -> tuple[SupportVectorModel, np.ndarray]:
    """Train one machine for each column of `targets`, `(n, m)`, and return the model with its
    cross-validation predictions. The machines classify unless `given` has an entry "epsilon"."""
    classifies = "epsilon" not in given
    svm = import_extra("sklearn.svm", "svm")
    if len(targets) > MAX_RUNS:
        raise TooLargeError(f"An SVM is limited to {MAX_RUNS:,} runs; got {len(targets):,}.")
    x_scaling, held = Scaling.of(runs.x), folds(runs.x, FOLDS, key)
    z, d = x_scaling.forward(runs.x), max(int(np.count_nonzero(x_scaling.spread)), 1)
    # The search starts from a smooth kernel and a close fit, as suits a deterministic model.
    start = {"penalty": (256.0, 0.2, 1e5), "gamma": (0.25 / d, 1e-3 / d, 300 / d)}
    start |= {} if classifies else {"epsilon": (0.004, 1e-4, 0.5)}

    def train(y: np.ndarray, rows: Any, penalty: float, **settings: float) -> tuple[Any, ...]:
        if not np.ptp(y[rows]):
            return np.zeros(len(y)), y[rows][0], lambda points: np.full(len(points), y[rows][0])
        kind = svm.SVC if classifies else svm.SVR
        machine = kind(C=penalty, tol=1e-4, max_iter=_MAX_ITERATIONS, **settings)
        # A fit that reaches the limit on iterations is judged by cross-validation like any other.
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Solver terminated early")
            fit = machine.fit(z[rows], y[rows])
        weights = np.zeros(len(y))
        weights[np.arange(len(y))[rows][fit.support_]] = fit.dual_coef_[0]
        return weights, fit.intercept_[0], fit.decision_function if classifies else fit.predict

    def fit_output(y: np.ndarray) -> tuple[Any, ...]:
        def predictions(settings: dict[str, float]) -> np.ndarray:
            return y - held_out(lambda rows: train(y, ~rows, **settings)[2](z[rows]), y, held)

        def loss(settings: dict[str, float]) -> float:
            fitted = predictions(settings)
            return np.mean(1 - np.tanh(fitted * y) if classifies else (fitted - y) ** 2)

        settings = _pattern_search(loss, start, given)
        return *train(y, slice(None), **settings)[:2], settings["gamma"], predictions(settings)

    weights, bias, gamma, predicted = map(np.array, zip(*map(fit_output, targets.T), strict=True))
    used = weights.any(axis=0) | (np.arange(len(z)) == 0)
    model = SupportVectorModel(x_scaling, y_scaling, z[used], weights[:, used], gamma, bias)
    return model, predicted.T


class SVR(PlainSurrogate):
    """Support vector regression with a Gaussian kernel, which tolerates outliers.

    It needs the `svm` extra. `fit` is a host-side driver, and all other methods are pure.

    Examples:
        >>> x = np.linspace(0, 1, 30)
        >>> print(f"{uq.SVR.fit(x, np.sin(3 * x))([0.5]):.1f}")
        1.0
    """

    _model: SupportVectorModel

    @classmethod
    def fit(
        cls,
        x: ArrayLike,
        y: ArrayLike,
        inputs: Inputs | None = None,
        *,
        penalty: float | None = None,
        gamma: float | None = None,
        epsilon: float | None = None,
        on_invalid: str = "raise",
        key: Key = 0,
    ) -> Self:
        """Fit to points `(n, d)` and outputs `(n, *out)`. `inputs` only names and checks the
        columns.

        `penalty`, `gamma` and `epsilon` are scikit-learn's C, gamma and epsilon, for standardised
        inputs and outputs. Those that are not given are selected by five-fold cross-validation,
        with folds drawn by `key`.
        """
        runs = known_runs(cls, x, y, inputs, on_invalid)
        y_scaling = Scaling.of(runs.y)
        given = {"penalty": penalty, "gamma": gamma, "epsilon": epsilon}
        model, predicted = _train(runs, y_scaling, flat(y_scaling.forward(runs.y)), given, key)
        return cls(runs, model, runs.y - y_scaling.backward(predicted))

    def _summary(self) -> Summary:
        facts = {"support vectors": len(self._model.points)}
        return self._described("Support vector regression", facts)


class SVC(PlainSurrogate):
    """A support vector classifier of failure, for a limit state of which only the sign is known.

    As a model it is a smooth limit state, at most 0 where it predicts failure, and so serves every
    reliability method. Its magnitude has no meaning. `loo_error` and `validation_error` are
    misclassification rates. It knows only the failure regions that the training data reach, so use
    a wide design. `fit` is a host-side driver, and all other methods are pure.

    Examples:
        >>> x = np.linspace(0, 1, 30)
        >>> print(uq.SVC.fit(x, np.sign(0.7 - x))([[0.5], [0.9]]) > 0)
        [ True False]
    """

    _model: SupportVectorModel

    @classmethod
    def fit(
        cls,
        x: ArrayLike,
        y: ArrayLike,
        inputs: Inputs | None = None,
        *,
        penalty: float | None = None,
        gamma: float | None = None,
        on_invalid: str = "raise",
        key: Key = 0,
    ) -> Self:
        """Fit to the signs of `y`, where at most 0 is failure. See `SVR.fit` for the options."""
        if np.asarray(y).dtype == bool:
            raise InvalidTypeError("`y` must be at most 0 on failure: `np.where(failed, -1, 1)`.")
        runs = known_runs(cls, x, y, inputs, on_invalid)
        signs, shape = np.where(flat(runs.y) > 0, 1.0, -1.0), runs.y.shape[1:]
        if not np.ptp(signs, axis=0).all():
            raise InvalidValueError("Each output needs runs that fail and runs that do not.")
        given = {"penalty": penalty, "gamma": gamma}
        unscaled = Scaling(np.zeros(shape), np.ones(shape))
        model, predicted = _train(runs, unscaled, signs, given, key)
        return cls(runs, model, (signs - np.where(predicted > 0, 1, -1)).reshape(runs.y.shape))

    @property
    def loo_error(self) -> Array:
        """The misclassification rate in five-fold cross-validation, `(*out,)`."""
        return jnp.mean(1.0 * (self._residuals != 0), axis=0)

    def validation_error(self, x: ArrayLike, y: ArrayLike) -> Array:
        """The misclassification rate on the points `x` with the outputs `y`, `(*out,)`."""
        predicted, y = self._compare(x, y)
        wrong = (predicted > 0) != (y > 0)
        return jax.device_put(namespace(wrong).mean(1.0 * wrong, axis=0))

    def _summary(self) -> Summary:
        facts = {"support vectors": len(self._model.points), "misclassified": self.loo_error}
        return Summary("Support vector classifier", self._run_facts() | facts)

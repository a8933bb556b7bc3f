"""Support vector machines, trained by scikit-learn and evaluated in JAX."""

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
from jaxuq._surrogates.plain import FOLDS, PlainSurrogate, Scaling, flat, held_out, known_runs
from jaxuq._surrogates.runs import Runs, folds

MAX_RUNS = 20_000
_MOST_ITERATIONS = 100_000


class Machines(PureModel):
    """Gaussian kernels at the scaled `sites`, with each output's `weights`, `gamma` and `bias`."""

    of_x: Scaling
    of_y: Scaling
    sites: AnyArray
    weights: AnyArray
    gamma: AnyArray
    bias: AnyArray

    @property
    def block_size(self) -> int:
        return block_size(self.weights.size, smallest=32)

    def rows(self, x: Array) -> Array:
        z = self.of_x.forward(x)
        squares = (z * z).sum(axis=1)[:, None] - 2 * z @ self.sites.T + (self.sites**2).sum(axis=1)
        kernels = jnp.exp(-self.gamma[:, None] * squares[:, None])
        return self.of_y.backward((kernels * self.weights).sum(axis=-1) + self.bias)


def _tuned(
    loss: Callable[[dict[str, float]], float], start: dict[str, Any], given: dict[str, Any]
) -> Any:
    """The settings, each a (first, least, most), after steps by factors of 4 that lower the
    loss."""
    best = {
        k: own[0] if given[k] is None else float(checks.positive(given[k], k))
        for k, own in start.items()
    }
    lowest, moved = loss(best), True
    while moved:
        moved = False
        for name, factor in ((k, f) for k in start if given[k] is None for f in (0.25, 4.0)):
            while start[name][1] <= best[name] * factor <= start[name][2]:
                if (
                    own := loss(trial := best | {name: best[name] * factor})
                ) > 0.97 * lowest - 1e-12:
                    break
                best, lowest, moved = trial, own, True
    return best


def _trained(
    runs: Runs,
    of_y: Scaling,
    targets: np.ndarray,
    classifies: bool,
    given: dict[str, Any],
    key: Key,
) -> tuple[Machines, np.ndarray]:
    """The machines, and their held-out predictions of `targets`, `(n, m)`."""
    svm = import_extra("sklearn.svm", "svm")
    if len(targets) > MAX_RUNS:
        raise TooLargeError(
            f"Support vectors are limited to {MAX_RUNS:,} runs; got {len(targets):,}."
        )
    of_x, held = Scaling.of(runs.x), folds(runs.x, FOLDS, key)
    z, d = of_x.forward(runs.x), max(int(np.count_nonzero(of_x.spread)), 1)
    start = {"penalty": (256.0, 0.2, 1e5), "gamma": (0.25 / d, 1e-3 / d, 300 / d)}
    start |= {} if classifies else {"epsilon": (0.004, 1e-4, 0.5)}

    def train(y: np.ndarray, rows: Any, penalty: float, **settings: float) -> tuple[Any, ...]:
        if not np.ptp(y[rows]):
            return np.zeros(len(y)), y[rows][0], lambda points: np.full(len(points), y[rows][0])
        kind = svm.SVC if classifies else svm.SVR
        with warnings.catch_warnings(
            action="ignore"
        ):  # An unfinished fit is judged like any other.
            fit = kind(C=penalty, tol=1e-4, max_iter=_MOST_ITERATIONS, **settings).fit(
                z[rows], y[rows]
            )
        weights = np.zeros(len(y))
        weights[np.arange(len(y))[rows][fit.support_]] = fit.dual_coef_[0]
        return weights, fit.intercept_[0], fit.decision_function if classifies else fit.predict

    def one(y: np.ndarray) -> tuple[Any, ...]:
        def predictions(settings: dict[str, float]) -> np.ndarray:
            return y - held_out(lambda rows: train(y, ~rows, **settings)[2](z[rows]), y, held)

        def loss(settings: dict[str, float]) -> float:
            own = predictions(settings)
            return np.mean(1 - np.tanh(own * y)) if classifies else np.mean((own - y) ** 2)

        settings = _tuned(loss, start, given)
        return *train(y, slice(None), **settings)[:2], settings["gamma"], predictions(settings)

    weights, bias, gamma, predicted = map(np.array, zip(*map(one, targets.T), strict=True))
    used = weights.any(axis=0) | (np.arange(len(z)) == 0)
    return Machines(of_x, of_y, z[used], weights[:, used], gamma, bias), predicted.T


class SVR(PlainSurrogate):
    """Support vector regression with a Gaussian kernel. It tolerates outliers, and needs the `svm`
    extra. `fit` is a driver, and all else is pure.

    Examples:
        >>> x = np.linspace(0, 1, 30)
        >>> print(f"{uq.SVR.fit(x, np.sin(3 * x))([0.5]):.1f}")
        1.0
    """

    _model: Machines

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
        """`penalty`, `gamma` and `epsilon` are scikit-learn's C, gamma and epsilon, for
        standardised inputs and outputs. Those not given are chosen on five folds, which `key`
        draws."""
        runs = known_runs(cls, x, y, inputs, on_invalid)
        of_y, given = Scaling.of(runs.y), {"penalty": penalty, "gamma": gamma, "epsilon": epsilon}
        model, predicted = _trained(runs, of_y, flat(of_y.forward(runs.y)), False, given, key)
        return cls(runs, model, runs.y - of_y.backward(predicted))

    def _summary(self) -> Summary:
        facts = {
            "support vectors": len(self._model.sites),
            "cross-validation error": self.loo_error,
        }
        return Summary("Support vector regression", self._run_facts() | facts)


class SVC(PlainSurrogate):
    """A support vector classifier of failure, for a limit state whose sign alone is known.

    As a model it is a smooth limit state, at most 0 where it expects failure, and so serves every
    reliability method. Its size means nothing. `loo_error` and `validation_error` are the shares of
    runs on the wrong side. It knows only the failures that its runs hold, so spread them widely.

    Examples:
        >>> x = np.linspace(0, 1, 30)
        >>> print(uq.SVC.fit(x, np.sign(0.7 - x))([[0.5], [0.9]]) > 0)
        [ True False]
    """

    _model: Machines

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
        """Fit to the signs of `y`, where at most 0 is failure. The options are those of
        `SVR.fit`."""
        if np.asarray(y).dtype == bool:
            raise InvalidTypeError(
                "`y` must be at most 0 on failure, as `np.where(failed, -1, 1)` is."
            )
        runs = known_runs(cls, x, y, inputs, on_invalid)
        signs, shape = np.where(flat(runs.y) > 0, 1.0, -1.0), runs.y.shape[1:]
        if not np.ptp(signs, axis=0).all():
            raise InvalidValueError("Each output needs runs that fail and runs that do not.")
        given = {"penalty": penalty, "gamma": gamma}
        model, predicted = _trained(
            runs, Scaling(np.zeros(shape), np.ones(shape)), signs, True, given, key
        )
        return cls(runs, model, (signs - np.where(predicted > 0, 1, -1)).reshape(runs.y.shape))

    @property
    def loo_error(self) -> Array:
        """The share of the runs that a fit without their fold puts on the wrong side."""
        return jnp.mean(1.0 * (self._residuals != 0), axis=0)

    def validation_error(self, x: ArrayLike, y: ArrayLike) -> Array:
        """The share of these runs that it puts on the wrong side."""
        predicted, y = self._compare(x, y)
        return jax.device_put(
            namespace(predicted, y).mean(1.0 * ((predicted > 0) != (y > 0)), axis=0)
        )

    def _summary(self) -> Summary:
        facts = {"support vectors": len(self._model.sites), "share misjudged": self.loo_error}
        return Summary("Support vector classifier", self._run_facts() | facts)

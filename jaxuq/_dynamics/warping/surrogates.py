"""The surrogates of oscillating time histories and of frequency responses."""

import math
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuq._core import checks
from jaxuq._core.arrays import AnyArray, ArrayLike, as_points, namespace
from jaxuq._core.blocks import map_points
from jaxuq._core.diagnostics import warn
from jaxuq._core.display import Summary
from jaxuq._core.errors import InvalidTypeError, InvalidValueError
from jaxuq._core.gradients import refuse_gradient
from jaxuq._core.keys import Key
from jaxuq._core.module import replace
from jaxuq._dynamics.curves import Curve, common_axis, curve_errors, read_curves
from jaxuq._dynamics.expander import Expander
from jaxuq._dynamics.warping.aligned import Aligned
from jaxuq._dynamics.warping.landmarks import landmarks
from jaxuq._dynamics.warping.model import Warp, WarpedCurves
from jaxuq._dynamics.warping.times import stretches
from jaxuq._inputs.inputs import Inputs
from jaxuq._models.pure import model_rows
from jaxuq._numerics.statistics import safe_sqrt, sample_quantile
from jaxuq._surrogates.plain import FOLDS, PlainSurrogate, known_runs
from jaxuq._surrogates.runs import check_finite, folds
from jaxuq._surrogates.surrogate import POOR_FIT, relative_error

_SAMPLE, _GOOD_ENOUGH, _POOR_TAIL = 4096, 0.01, 0.5


def _per_point(residuals: AnyArray, y: AnyArray) -> Array:
    """`relative_error`, also of complex numbers."""
    if not jnp.iscomplexobj(y):
        return relative_error(residuals, y)
    xp = namespace(residuals, y)
    variance = xp.var(y - y[0], axis=0)
    return jnp.asarray(
        (abs(residuals) ** 2).mean(axis=0) / xp.where(variance > 0, variance, xp.nan)
    )


class WarpedPCE(PlainSurrogate):
    """Attributes:
    inputs: The law that the statistics refer to.
    """

    _label: ClassVar[tuple[str, str]]

    _model: WarpedCurves
    inputs: Inputs

    @classmethod
    def _fit(
        cls,
        x: ArrayLike,
        curves: list[Curve],
        inputs: Inputs | None,
        align: Callable[[list[Curve], np.ndarray, Expander], Iterator[Aligned]],
        on_invalid: str,
        key: Key,
        options: dict[str, Any],
    ) -> Self:
        sizes = np.array([np.abs(own.values).max() for own in curves])
        runs = known_runs(cls, x, sizes, inputs, on_invalid)
        curves = [curves[i] for i in runs.rows]
        axis, expander = common_axis(curves, cls._label[1]), Expander.of(runs, inputs, options)
        y = np.array([own.at(axis) for own in curves])
        n, shape = len(y), y.shape[2:]
        flat = y.reshape(n, len(axis), -1)
        channels, residuals = [], np.zeros_like(flat)
        for k in range(math.prod(shape)):
            own = [Curve(c.axis, c.values.reshape(len(c.axis), -1)[:, k]) for c in curves]
            found, lowest = None, np.inf
            for aligned in align(own, axis, expander):
                gaps = flat[..., k].copy()
                for held in folds(runs.x, FOLDS, key):
                    gaps[held] -= aligned.fit(expander, ~held)[1]
                error = np.nan_to_num(curve_errors(gaps, flat[..., k])).clip(max=1).mean()
                if error < 0.7 * lowest:
                    found, lowest, residuals[..., k] = aligned, error, gaps
                if lowest < _GOOD_ENOUGH:
                    break
            assert found is not None
            channels.append(found.fit(expander, np.ones(n, bool))[0])
        model = WarpedCurves(axis, tuple(channels), shape)
        whole = cls(replace(runs, y=y), model, residuals.reshape(y.shape), expander.inputs)
        error, high = whole._typical_errors()
        if error > POOR_FIT or high > _POOR_TAIL:
            warn(
                f"The warped expansion fits poorly: on held-out runs a curve's median error is "
                f"{error:.2g}, and one in 20 has {high:.2g}. Add runs or sample them more finely; "
                "curves that differ in more "
                "than pace may be beyond it."
            )
        return whole

    def __call__(self, x: ArrayLike) -> Array:
        """The curve `(T, ...)` at one point, or `(n, T, ...)` at a batch."""
        return map_points(model_rows, self._model, as_points(x, self.names), self._model.block_size)

    def covered(self, x: ArrayLike) -> Array:
        """True where the prediction at `x` lies within the warped span of at least six runs.
        Elsewhere it is the scaled mean of the few that reach so far, and beyond them all it is
        held."""
        return map_points(
            WarpedCurves.covered, self._model, as_points(x, self.names), self._model.block_size
        )

    @property
    def coverage(self) -> Array:
        """The share of the inputs' law that is `covered`, `(T, ...)`."""
        return self.covered(self._design()).mean(axis=0, dtype=float)

    @property
    def mean(self) -> Array:
        """`(T, ...)`, from 4,096 Sobol' points. It is as good as the `coverage` there."""
        return self._sample().mean(axis=0)

    @property
    def variance(self) -> Array:
        """`(T, ...)`, likewise."""
        return self._sample().var(axis=0)

    @property
    def std(self) -> Array:
        """`(T, ...)`, likewise."""
        return safe_sqrt(self.variance)

    def quantile(self, p: ArrayLike) -> Array:
        """`(*p.shape, T, ...)`, likewise; of a complex response's magnitude."""
        sample = self._sample()
        sample = jnp.abs(sample) if jnp.iscomplexobj(sample) else sample
        return sample_quantile(sample, checks.probabilities(p, "p"))

    @property
    def loo_error(self) -> Array:
        """The relative error at each point of the curves, `(T, ...)`, on five folds."""
        return _per_point(self._residuals, self._runs.y)

    @property
    def loo_curve_errors(self) -> Array:
        """The `curve_errors` of the runs, each from the fit without its fold."""
        return jax.device_put(curve_errors(self._residuals, self._runs.y))

    def validation_error(self, x: ArrayLike, y: ArrayLike) -> Array:
        """The relative error at each point of the curves, on runs not used in the fit."""
        prediction, y = self._compare(x, y)
        return _per_point(y - prediction, y)

    def curve_errors(self, x: ArrayLike, y: ArrayLike) -> Array:
        """Each run's mean squared error over its own curve's variance, `(n, ...)`."""
        prediction, y = self._compare(x, y)
        return jax.device_put(curve_errors(y - prediction, y))

    def _compare(self, x: ArrayLike, y: ArrayLike) -> tuple[Array, AnyArray]:
        if not jnp.iscomplexobj(self._runs.y):
            return super()._compare(x, y)
        prediction, y = self(as_points(x, self.names).reshape(-1, len(self.names))), jnp.asarray(y)
        if y.shape != prediction.shape or not jnp.iscomplexobj(y):
            raise InvalidValueError(
                f"`y` must be complex, of shape {prediction.shape}; got {y.shape}."
            )
        check_finite(y, "y")
        return prediction, y

    def _design(self) -> Array:
        return self.inputs.sample(_SAMPLE, method="sobol", key=0)

    def _sample(self) -> Array:
        message = "These statistics have no derivative in the laws of the fit. Use `uq.propagate`."
        return refuse_gradient(self(self._design()), self.inputs, message)

    def _lean(self) -> WarpedCurves:
        if jnp.iscomplexobj(self._runs.y):
            raise InvalidTypeError(
                "An analysis needs real outputs: pass `lambda x: abs(model(x))`."
            )
        return self._model

    def _typical_errors(self) -> np.ndarray:
        """The median and the 95% quantile, of the worst channel."""
        errors = np.nan_to_num(curve_errors(np.asarray(self._residuals), np.asarray(self._runs.y)))
        return np.quantile(errors.reshape(len(errors), -1), [0.5, 0.95], axis=0).max(axis=1)

    @property
    def _headline_error(self) -> Array:
        return jnp.asarray(self._typical_errors()[0])

    def _summary(self) -> Summary:
        axis, (median, high) = np.asarray(self._model.axis), self._typical_errors()
        good = axis[np.asarray(self.coverage).reshape(len(axis), -1).min(axis=1) >= 0.95]
        facts = {
            self._label[1]: f"{axis[0]:g} to {axis[-1]:g}",
            "95% covered": f"{good[0]:g} to {good[-1]:g}" if len(good) else "nowhere",
            "held-out curve error, median": median,
            "held-out curve error, 95%": high,
        }
        return Summary(self._label[0], self._run_facts() | facts)


class TimeWarpedPCE(WarpedPCE):
    """Time histories that drift out of phase, by stochastic time warping (Mai & Sudret 2017).

    Each run's time is stretched and shifted to match a typical run. The stretch, the shift and the
    aligned curves' principal components each get a sparse PCE. `fit` is a driver, and all else is
    pure.

    Examples:
        >>> inputs, t = uq.Inputs({"omega": uq.Uniform(4, 9)}), np.linspace(0, 10, 400)
        >>> x = inputs.sample(30, method="lhs", key=0)
        >>> model = uq.TimeWarpedPCE.fit(x, np.exp(-x * t / 50) * np.sin(x * t), inputs, times=t)
        >>> print(f"{model([5.0])[-1]:.2f} {np.exp(-1) * np.sin(50):.2f}")
        -0.10 -0.10
    """

    _label = "Time-warped PCE", "times"

    @classmethod
    def fit(
        cls,
        x: ArrayLike,
        y: ArrayLike,
        inputs: Inputs | None = None,
        *,
        times: ArrayLike,
        max_shift: float | None = None,
        on_invalid: str = "raise",
        key: Key = 0,
        **options: Any,
    ) -> Self:
        """Fit to runs that are sampled finely enough for a cubic spline.

        Args:
            x: The points, `(n, d)`.
            y: The trajectories `(n, T)`, or `(n, T, ...)` for channels that are each warped on
                their own; or a list of n arrays of any lengths.
            inputs: As for `PCE.fit`.
            times: `(T,)`, evenly spaced or not; or a list with each run's own. Predictions are then
                on even steps over the span that all share.
            max_shift: The largest shift in time. The default is 0.4 of the typical run's period, or
                any if it has none.
            on_invalid: As for `PCE.fit`.
            key: For the folds.
            options: `degree`, `q`, `max_interaction`, `solver` and `polynomials`, as for `PCE.fit`.
        """
        checks.require_concrete("`TimeWarpedPCE.fit`", x, y, times)
        if max_shift is not None and not float(checks.scalar(max_shift, "max_shift")) >= 0:
            raise InvalidValueError(f"`max_shift` cannot be negative; got {max_shift}.")

        def align(curves: list[Curve], axis: np.ndarray, _: Expander) -> Iterator[Aligned]:
            """If the first way fits poorly, amplitudes may change sign, or the shifts be noise."""
            for shift, signed in ((max_shift, True), (0.0, False), (max_shift, False)):
                warp, values = stretches(curves, axis, shift, signed)
                yield Aligned(curves, axis, warp, values, np.ones(values.shape, bool), "real")

        curves = read_curves(y, times, "y", "times", real=True)
        return cls._fit(x, curves, inputs, align, on_invalid, key, options)

    @property
    def times(self) -> Array:
        """Those of the predictions, `(T,)`."""
        return jax.device_put(self._model.axis)


class FrequencyWarpedPCE(WarpedPCE):
    """Frequency responses, real or complex, with their resonances and anti-resonances aligned by a
    broken line (Yaghoubi et al. 2017). Their places and the aligned curves' principal components
    each get a sparse PCE. `fit` is a driver, and all else is pure.

    Examples:
        >>> inputs, omega = uq.Inputs({"k": uq.Uniform(3, 5)}), np.linspace(0, 4, 400)
        >>> x = inputs.sample(30, method="lhs", key=0)
        >>> y = 1 / (x - omega**2 + 0.05j * omega)
        >>> model = uq.FrequencyWarpedPCE.fit(x, y, inputs, frequencies=omega)
        >>> print(f"{abs(model([4.0])).max():.0f}")
        10
    """

    _label = "Frequency-warped PCE", "frequencies"

    @classmethod
    def fit(
        cls,
        x: ArrayLike,
        y: ArrayLike,
        inputs: Inputs | None = None,
        *,
        frequencies: ArrayLike,
        on_invalid: str = "raise",
        key: Key = 0,
        **options: Any,
    ) -> Self:
        """As `TimeWarpedPCE.fit`, for `y` that is complex, a magnitude, or any real curve such as
        decibels. The `frequencies` should put three or more points across each peak."""
        checks.require_concrete("`FrequencyWarpedPCE.fit`", x, y, frequencies)
        curves = read_curves(y, frequencies, "y", "frequencies", real=False)
        if min(own.axis[0] for own in curves) < 0:
            raise InvalidValueError("`frequencies` cannot be negative.")
        return cls._fit(x, curves, inputs, _by_landmarks, on_invalid, key, options)

    @property
    def frequencies(self) -> Array:
        """Those of the predictions, `(T,)`."""
        return jax.device_put(self._model.axis)


def _by_landmarks(curves: list[Curve], axis: np.ndarray, expander: Expander) -> Iterator[Aligned]:
    every = np.concatenate([own.values for own in curves])
    coding = "complex" if np.iscomplexobj(every) else "log" if every.min() > 0 else "real"
    tiny, is_size = 1e-12 * np.abs(every).max() + 1e-300, coding == "complex" or every.min() >= 0
    levels = [Curve(t, np.log(np.abs(y) + tiny)) for t, y in curves] if is_size else curves
    values, measured = landmarks(levels, bool(is_size), expander)
    if not values.size:
        values, measured = np.full((len(curves), 1), axis[-1]), np.ones((len(curves), 1), bool)
    warp = Warp(axis[0], np.ptp(axis), np.median(np.sort(values), axis=0))
    yield Aligned(levels if coding == "log" else curves, axis, warp, values, measured, coding)

"""The surrogates of oscillating time histories and of frequency responses."""

import math
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuq._core import checks
from jaxuq._core.arrays import AnyArray, ArrayLike, as_points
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
from jaxuq._dynamics.warping.times import time_warps
from jaxuq._inputs.inputs import Inputs
from jaxuq._models.pure import model_rows
from jaxuq._numerics.statistics import safe_sqrt, sample_quantile
from jaxuq._surrogates.plain import PlainSurrogate, known_runs
from jaxuq._surrogates.runs import FOLDS, check_finite, folds
from jaxuq._surrogates.surrogate import POOR_FIT, relative_error

_SAMPLE = 4096
"""The number of Sobol' points behind the statistics, a power of two so that they are balanced."""

_GOOD_ENOUGH, _REQUIRED_RATIO = 0.01, 0.7
"""No other alignment is tried below this mean curve error. Another one must lower the error to this
share, so that the folds' noise does not displace the first."""

_POOR_TAIL = 0.5
"""The fit also warns if one curve in 20 has half of its variance unexplained."""


def _per_point(residuals: AnyArray, y: AnyArray) -> Array:
    """The `relative_error` at each point of real or complex curves."""
    if not jnp.iscomplexobj(y):
        return relative_error(residuals, y)
    return jnp.asarray(curve_errors(residuals[None], y[None])[0])


class WarpedPCE(PlainSurrogate):
    """The base class of the surrogates that align curves before they expand them.

    Attributes:
        inputs: The distribution that the statistics refer to.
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
        """Fit each channel with the best of the alignments that `align` yields, by
        cross-validation."""
        peaks = np.array([np.abs(curve.values).max() for curve in curves])
        runs = known_runs(cls, x, peaks, inputs, on_invalid)
        curves = [curves[i] for i in runs.rows]
        axis, expander = common_axis(curves, cls._label[1]), Expander.of(runs, inputs, options)
        y = np.array([curve.at(axis) for curve in curves])
        n, shape = len(y), y.shape[2:]
        flat = y.reshape(n, len(axis), -1)
        channels, residuals = [], np.zeros_like(flat)
        for k in range(math.prod(shape)):
            channel = [Curve(c.axis, c.values.reshape(len(c.axis), -1)[:, k]) for c in curves]
            found, lowest = None, np.inf
            for aligned in align(channel, axis, expander):
                misfit = flat[..., k].copy()
                for held in folds(runs.x, FOLDS, key):
                    misfit[held] -= aligned.fit(expander, ~held)[1]
                error = np.nan_to_num(curve_errors(misfit, flat[..., k])).clip(max=1).mean()
                if error < _REQUIRED_RATIO * lowest:
                    found, lowest, residuals[..., k] = aligned, error, misfit
                if lowest < _GOOD_ENOUGH:
                    break
            assert found is not None
            channels.append(found.fit(expander, np.ones(n, bool))[0])
        model = WarpedCurves(axis, tuple(channels), shape)
        fitted = cls(replace(runs, y=y), model, residuals.reshape(y.shape), expander.inputs)
        error, high = fitted._typical_errors()
        if error > POOR_FIT or high > _POOR_TAIL:
            warn(
                f"The warped expansion fits poorly: on held-out runs a curve's median error is "
                f"{error:.2g}, and one in 20 has {high:.2g}. Add runs or sample them more finely; "
                "warping cannot align curves that differ in more than their speed."
            )
        return fitted

    def __call__(self, x: ArrayLike) -> Array:
        """The curve `(T, ...)` at one point, or `(n, T, ...)` at a batch."""
        return map_points(model_rows, self._model, as_points(x, self.names), self._model.block_size)

    def covered(self, x: ArrayLike) -> Array:
        """Whether the prediction at `x` lies within the warped span of at least six training
        curves.

        Elsewhere the prediction is the scaled mean of the few curves that reach so far, and beyond
        all of them it is constant. The result has the shape of the prediction.
        """
        x = as_points(x, self.names)
        return map_points(WarpedCurves.covered, self._model, x, self._model.block_size)

    @property
    def coverage(self) -> Array:
        """The probability under `inputs` that each point of the curve is `covered`, `(T, ...)`."""
        return self.covered(self._design()).mean(axis=0, dtype=float)

    @property
    def mean(self) -> Array:
        """The mean curve, `(T, ...)`, from 4,096 Sobol' points. Trust it where `coverage` is
        high."""
        return self._sample().mean(axis=0)

    @property
    def variance(self) -> Array:
        """The variance at each point of the curve, `(T, ...)`, from the same sample as `mean`."""
        return self._sample().var(axis=0)

    @property
    def std(self) -> Array:
        """The standard deviation at each point of the curve, `(T, ...)`."""
        return safe_sqrt(self.variance)

    def quantile(self, p: ArrayLike) -> Array:
        """The quantiles at the levels `p`, `(*p.shape, T, ...)`, from the same sample as `mean`.
        For a complex response they are those of its magnitude."""
        sample = self._sample()
        sample = jnp.abs(sample) if jnp.iscomplexobj(sample) else sample
        return sample_quantile(sample, checks.probabilities(p, "p"))

    @property
    def loo_error(self) -> Array:
        """The relative five-fold cross-validation error at each point of the curves, `(T, ...)`."""
        return _per_point(self._residuals, self._runs.y)

    @property
    def loo_curve_errors(self) -> Array:
        """The `curve_errors` of the training runs, each from the fit without its fold,
        `(n, ...)`."""
        return jax.device_put(curve_errors(self._residuals, self._runs.y))

    def validation_error(self, x: ArrayLike, y: ArrayLike) -> Array:
        """The relative error at each point of the curves, `(T, ...)`, on a validation set."""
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
        message = "These statistics have no derivative in the fit's `inputs`. Use `uq.propagate`."
        return refuse_gradient(self(self._design()), self.inputs, message)

    def _lean(self) -> WarpedCurves:
        if jnp.iscomplexobj(self._runs.y):
            raise InvalidTypeError("An analysis needs real outputs: `lambda x: abs(model(x))`.")
        return self._model

    def _typical_errors(self) -> np.ndarray:
        """The median and the 95% quantile of `loo_curve_errors`, each for the worst channel."""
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
    """A surrogate of time histories that drift out of phase, by stochastic time warping (Mai &
    Sudret 2017).

    Each run's time is scaled and shifted to match a reference run. The scale, the shift and the
    principal components of the aligned curves each get a sparse PCE. `fit` is a host-side driver,
    and all other methods are pure.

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
        """Fit to trajectories that are sampled finely enough for a cubic spline.

        Args:
            x: The points, `(n, d)`.
            y: The trajectories `(n, T)`, or `(n, T, ...)` for channels that are each warped on
                their own; or a list of n arrays of any lengths.
            inputs: The inputs' distribution, as for `PCE.fit`.
            times: The times `(T,)`, evenly spaced or not; or a list with each run's own.
                Predictions are then on even steps over the span that all the runs share.
            max_shift: The largest shift in time. The default is 0.4 of the reference run's period,
                or any shift if it has no period.
            on_invalid: "raise" refuses runs with NaN or infinity; "drop" leaves them out.
            key: The random key for the folds.
            options: `degree`, `q`, `max_interaction`, `solver` and `polynomials`, as for `PCE.fit`.
        """
        checks.require_concrete("`TimeWarpedPCE.fit`", x, y, times)
        if max_shift is not None and not float(checks.scalar(max_shift, "max_shift")) >= 0:
            raise InvalidValueError(f"`max_shift` cannot be negative; got {max_shift}.")

        def align(curves: list[Curve], axis: np.ndarray, _: Expander) -> Iterator[Aligned]:
            """Yield the usual alignment, then two for amplitudes that change sign: without shifts,
            in case those are only noise, and with them."""
            for shift, signed in ((max_shift, True), (0.0, False), (max_shift, False)):
                warp, values = time_warps(curves, axis, shift, signed)
                yield Aligned(curves, axis, warp, values, np.ones(values.shape, bool), "real")

        curves = read_curves(y, times, "y", "times", real=True)
        return cls._fit(x, curves, inputs, align, on_invalid, key, options)

    @property
    def times(self) -> Array:
        """The times of the predictions, `(T,)`."""
        return jax.device_put(self._model.axis)


class FrequencyWarpedPCE(WarpedPCE):
    """A surrogate of real or complex frequency responses, by frequency warping (Yaghoubi et al.
    2017).

    A piecewise linear map aligns the resonances and anti-resonances. Their frequencies and the
    principal components of the aligned curves each get a sparse PCE. `fit` is a host-side driver,
    and all other methods are pure.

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
        """Fit to responses `y` that are complex, magnitudes, or any real curves such as decibels.

        The `frequencies` should put three or more points across each peak. The shapes and the other
        arguments are those of `TimeWarpedPCE.fit`.
        """
        checks.require_concrete("`FrequencyWarpedPCE.fit`", x, y, frequencies)
        curves = read_curves(y, frequencies, "y", "frequencies", real=False)
        if min(curve.axis[0] for curve in curves) < 0:
            raise InvalidValueError("`frequencies` cannot be negative.")
        return cls._fit(x, curves, inputs, _by_landmarks, on_invalid, key, options)

    @property
    def frequencies(self) -> Array:
        """The frequencies of the predictions, `(T,)`."""
        return jax.device_put(self._model.axis)


def _by_landmarks(curves: list[Curve], axis: np.ndarray, expander: Expander) -> Iterator[Aligned]:
    """Yield the alignment that maps each resonance and anti-resonance to its median frequency."""
    every = np.concatenate([curve.values for curve in curves])
    coding = "complex" if np.iscomplexobj(every) else "log" if every.min() > 0 else "real"
    is_magnitude = bool(coding == "complex" or every.min() >= 0)
    tiny = 1e-12 * np.abs(every).max() + 1e-300
    levels = [Curve(t, np.log(np.abs(y) + tiny)) for t, y in curves] if is_magnitude else curves
    values, measured = landmarks(levels, is_magnitude, expander)
    if not values.size:
        values, measured = np.full((len(curves), 1), axis[-1]), np.ones((len(curves), 1), bool)
    warp = Warp(axis[0], np.ptp(axis), np.median(np.sort(values), axis=0))
    yield Aligned(levels if coding == "log" else curves, axis, warp, values, measured, coding)

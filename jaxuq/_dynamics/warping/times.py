"""Finding the scale and the shift of time that best align each run with a reference run."""

from typing import Any, NamedTuple

import numpy as np

from jaxuq._dynamics.curves import Curve
from jaxuq._dynamics.warping.model import Warp

_SCALE_RANGE, _TRIALS, _MAX_POINTS = 6.0, 120, 4096
"""What bounds the cost of the grid search: the ratio of its largest time scale to its smallest, the
scales on either side of the first guess, and the points of the reference curve."""

_MAX_SHIFT_SHARE = 0.4
"""The default largest shift, in periods. Beyond a half, a run could slip by a whole period."""


class _Spectrum(NamedTuple):
    """The time scales of a curve.

    Attributes:
        typical: The geometric mean of its angular frequencies, weighted by their power.
        high: The angular frequency below which 90% of the power lies.
        centre: The mean time, weighted by the squared rate of change.
    """

    typical: float
    high: float
    centre: float

    @classmethod
    def of(cls, curve: Curve) -> "_Spectrum":
        t = np.linspace(curve.axis[0], curve.axis[-1], max(len(curve.axis), 256))
        values = curve.at(t)
        # The curve is mirrored, so that its periodic extension has no jump.
        power = np.abs(np.fft.rfft(np.r_[values, values[::-1]] - values.mean()))[1:] ** 2 + 1e-300
        omega, shares = np.pi * np.arange(1, len(power) + 1) / np.ptp(t), power / power.sum()
        high = omega[np.searchsorted(shares.cumsum(), 0.9)]
        centre = np.average(t, weights=np.gradient(values) ** 2 + 1e-300)
        return cls(np.exp(shares @ np.log(omega)), high, centre)


def _cross_correlation(a: np.ndarray, b: np.ndarray, most: int) -> np.ndarray:
    """The sums Σ a[..., t] b[t + k] for the lags k from −`most` to `most`, by FFT."""
    from scipy import fft

    size = fft.next_fast_len(max(a.shape[-1], len(b)) + most, real=True)
    sums = fft.irfft(fft.rfft(a, size).conj() * fft.rfft(b, size), size)
    return sums[..., np.arange(-most, most + 1)]


def _period(values: np.ndarray, height: float = 0.1) -> int:
    """The period in steps, or 0 if there is none. It is the lag of the highest peak of the
    autocorrelation, among those that reach `height`."""
    from scipy.signal import find_peaks

    centred, last = values - values.mean(), len(values) - 1
    covariance = _cross_correlation(centred, centred, last)[last:]
    peaks = find_peaks(covariance, height=height * covariance[0], prominence=0.1 * covariance[0])[0]
    return peaks[covariance[peaks].argmax()] if len(peaks) else 0


def _without_trends(curves: list[Curve]) -> list[Curve]:
    """Subtract each curve's cubic trend, if that reveals an oscillation of at least four periods in
    most of the first nine curves."""
    flat = [Curve(t, y - np.polynomial.Legendre.fit(t, y, 3)(t)) for t, y in curves]

    def period(curve: Curve, height: float) -> int:
        return _period(curve.at(np.linspace(curve.axis[0], curve.axis[-1], 2048)), height)

    pairs = zip(curves[:9], flat, strict=False)
    hidden = [not period(raw, 0.1) and 0 < period(rest, 0.3) < 2048 / 4 for raw, rest in pairs]
    return flat if np.mean(hidden) > 0.5 else curves


class _Reference:
    """The run that the others are aligned with, on even steps that resolve its frequency `high`."""

    def __init__(self, curve: Curve, high: float, origin: float, max_shift: float | None) -> None:
        from scipy.interpolate import CubicSpline

        self.origin, self.high, self.span = origin, high, curve.axis[-1] - origin
        count = int(np.clip(3 * high * self.span, 128, _MAX_POINTS))
        self.spline = CubicSpline(curve.axis - origin, curve.values)
        self.step = self.span / (count - 1)
        self.values = self.spline(self.step * np.arange(count))
        self.period = self.step * _period(self.values)
        usual = _MAX_SHIFT_SHARE * self.period or np.inf
        self.limit = min(usual if max_shift is None else max_shift, 1.5 * self.span)

    def _scan(
        self, spline: Any, end: float, guess: float, signed: bool
    ) -> tuple[np.ndarray, float]:
        """Search a grid for the (log a, b) with the highest correlation, and return it with the
        sign of that correlation. Unless `signed`, the correlation's magnitude counts."""
        # Neighbouring scales differ by at most 0.7 radians at the end of the curve.
        gap, most = min(0.7 / (self.high * self.span), 0.03), int(self.limit / self.step)
        logs = np.log(guess) + gap * np.arange(-_TRIALS, _TRIALS + 1)
        logs = logs[np.abs(logs - np.log(guess)) <= np.log(_SCALE_RANGE) / 2]
        m, target = len(self.values), self.values - self.values.mean()
        t = self.step * np.arange(m + most) / np.exp(logs)[:, None]
        inside, shifts = t <= end, np.arange(-most, most + 1)
        values = spline(t.clip(0, end))
        values = (values - values[:, :1]) * inside
        first = np.maximum(-shifts, 0) + np.zeros((len(logs), 1), int)
        last = np.maximum(np.minimum(inside.sum(axis=1)[:, None], m - shifts), first)

        def sums(v: np.ndarray, offset: np.ndarray | int) -> np.ndarray:
            running = np.pad(np.cumsum(np.atleast_2d(v), axis=1), ((0, 0), (1, 0)))
            ends = (np.minimum(k + offset, v.shape[-1]) for k in (last, first))
            return np.subtract(*(np.take_along_axis(running, k, 1) for k in ends))

        count, a, b = np.maximum(last - first, 1), sums(values, 0), sums(target, shifts)
        variances = (sums(values**2, 0) - a * a / count) * (sums(target**2, shifts) - b * b / count)
        # A flat overlap correlates with anything, so a little of the whole variance is added.
        variances = variances.clip(0) + 1e-3 * np.sum(target**2) * m * values.var(axis=1)[:, None]
        covariances = _cross_correlation(values, target, most) - a * b / count
        scores = covariances / np.sqrt(variances + 1e-300)
        i, k = np.unravel_index((scores if signed else np.abs(scores)).argmax(), scores.shape)
        return np.array([logs[i], self.step * shifts[k]]), -1.0 if scores[i, k] < 0 else 1.0

    def match(self, curve: Curve, guess: float, signed: bool) -> tuple[float, float]:
        """The scale a and the shift b that align `curve`, up to a gain and an offset. The best
        point of a grid around the scale `guess` is refined by least squares."""
        from scipy.interpolate import CubicSpline
        from scipy.optimize import least_squares

        spline = CubicSpline(curve.axis - self.origin, curve.values)
        end = curve.axis[-1] - self.origin
        start, sign = self._scan(spline, end, guess, signed)
        t = np.linspace(0, end, 2 * len(self.values))
        values, units = sign * spline(t), np.array([1 / self.span, 1.0]) / self.high
        values, free = (values - values.mean()) / (values.std() or 1.0), 1 + (self.limit > 0)

        def moved(z: np.ndarray) -> np.ndarray:
            return start + units * np.pad(z, (0, 2 - free))

        def residuals(z: np.ndarray) -> np.ndarray:
            log, shift = moved(z)
            tau = np.exp(log) * t + shift
            # The overlap fades out at its ends, which keeps the optimum smooth in the run.
            ramp = np.clip(np.minimum(tau, self.span - tau) / (4 * self.step), 0, 1)
            weights = np.sin(np.pi / 2 * ramp)
            pair = np.stack([values, self.spline(tau.clip(0, self.span))])
            pair = weights * (pair - (pair @ weights**2)[:, None] / (weights @ weights + 1e-300))
            return np.subtract(*(pair / (np.linalg.norm(pair, axis=1, keepdims=True) + 1e-300)))

        room = np.array([[-0.3, -1.001 * self.limit], [0.3, 1.001 * self.limit]]) - [0, start[1]]
        bounds = (room / units)[:, :free]
        log, shift = moved(least_squares(residuals, np.zeros(free), bounds=bounds, max_nfev=30).x)
        return np.exp(log), shift


def time_warps(
    curves: list[Curve], axis: np.ndarray, max_shift: float | None, signed: bool
) -> tuple[Warp, np.ndarray]:
    """The warp τ − pivot = a (t − b), and each run's parameters a and b, `(n, 2)`.

    For an oscillation the pivot is its start, which stays fixed if all the runs share it. For a
    single event it is the event's middle, so that b is the arrival time. Unless `signed`, a run may
    match the negative of the reference, which is the run nearest the median in frequency and
    timing.
    """
    found, origin, pivot, period = np.tile([1.0, 0.0], (len(curves), 1)), axis[0], 0.0, 0.0
    same_start = np.ptp([c.values[0] for c in curves]) <= 1e-6 * np.ptp(curves[0].values)
    if varying := [i for i, curve in enumerate(curves) if np.ptp(curve.values)]:
        curves = _without_trends(curves)
        typical, high, centres = np.array([_Spectrum.of(curves[i]) for i in varying]).T
        ranks = np.argsort(np.argsort([typical, centres])) - len(varying) / 2
        k = ([2, 1] @ np.abs(ranks)).argmin()
        reference = _Reference(curves[varying[k]], high[k], origin, max_shift)
        guesses, period = typical / typical[k], reference.period
        for i, guess in zip(varying, guesses, strict=True):
            found[i] = reference.match(curves[i], guess, signed)
        pivot = 0.0 if period else centres[k] - origin
    a, b = found[:, 0], (pivot - found[:, 1]) / found[:, 0]
    lead = np.asarray(max(period / 2, 2 * np.abs(b).max())) if period and same_start else None
    return Warp(origin + pivot, np.ptp(axis), None, lead), np.column_stack([a, origin + b])

"""The stretch and the shift of time that best align each run with a typical one."""

from typing import Any, NamedTuple

import numpy as np

from jaxuq._dynamics.curves import Curve
from jaxuq._dynamics.warping.model import Warp

_WIDEST, _TRIALS, _MOST_POINTS = 6.0, 120, 4096


class _Spectrum(NamedTuple):
    """Angular frequencies: the geometric mean by power, and that below which 90% of it lies. And
    the mean time of the curve's changes."""

    typical: float
    high: float
    centre: float

    @classmethod
    def of(cls, curve: Curve) -> "_Spectrum":
        values = curve.at(
            t := np.linspace(curve.axis[0], curve.axis[-1], max(len(curve.axis), 256))
        )
        # Mirrored, so that its ends make no jump.
        power = np.abs(np.fft.rfft(np.r_[values, values[::-1]] - values.mean()))[1:] ** 2 + 1e-300
        omega, shares = (
            np.pi * np.arange(1, len(power) + 1) / np.ptp(curve.axis),
            power / power.sum(),
        )
        centre = np.average(t, weights=np.gradient(values) ** 2 + 1e-300)
        return cls(
            np.exp(shares @ np.log(omega)), omega[np.searchsorted(shares.cumsum(), 0.9)], centre
        )


def _sliding(a: np.ndarray, b: np.ndarray, most: int) -> np.ndarray:
    """Σ a[..., t] b[t + k], for k from −most to most."""
    from scipy import fft

    size = fft.next_fast_len(max(a.shape[-1], len(b)) + most, real=True)
    sums = fft.irfft(fft.rfft(a, size).conj() * fft.rfft(b, size), size)
    return sums[..., np.arange(-most, most + 1)]


def _period(values: np.ndarray, height: float = 0.1) -> int:
    """In steps; 0 if it has none."""
    from scipy.signal import find_peaks

    own = _sliding(values - values.mean(), values - values.mean(), len(values) - 1)[
        len(values) - 1 :
    ]
    peaks = find_peaks(own, height=height * own[0], prominence=0.1 * own[0])[0]
    return peaks[own[peaks].argmax()] if len(peaks) else 0


def _without_trends(curves: list[Curve]) -> list[Curve]:
    """Less their cubic trends, if that shows an oscillation that the trends hide."""
    flat = [Curve(t, y - np.polynomial.Legendre.fit(t, y, 3)(t)) for t, y in curves]

    def period(curve: Curve, height: float) -> int:
        return _period(curve.at(np.linspace(curve.axis[0], curve.axis[-1], 2048)), height)

    pairs = zip(curves[:9], flat, strict=False)
    hidden = [not period(raw, 0.1) and 0 < period(own, 0.3) < 2048 / 4 for raw, own in pairs]
    return flat if np.mean(hidden) > 0.5 else curves


class _Reference:
    """The typical run, on steps that resolve it."""

    def __init__(self, curve: Curve, high: float, origin: float, max_shift: float | None) -> None:
        from scipy.interpolate import CubicSpline

        self.origin, self.high, self.span = origin, high, curve.axis[-1] - origin
        count = int(np.clip(3 * high * self.span, 128, _MOST_POINTS))
        self.spline = CubicSpline(curve.axis - origin, curve.values)
        self.step = self.span / (count - 1)
        self.values = self.spline(self.step * np.arange(count))
        self.period = self.step * _period(self.values)
        # A longer shift could move a run by a whole period.
        usual = 0.4 * self.period or np.inf
        self.limit = min(usual if max_shift is None else max_shift, 1.5 * self.span)

    def _scan(
        self, spline: Any, end: float, guess: float, signed: bool
    ) -> tuple[np.ndarray, float]:
        """(log a, b) of the highest correlation on a grid, or if not `signed` the strongest; and
        its sign."""
        gap, most = min(0.7 / (self.high * self.span), 0.03), int(self.limit / self.step)
        logs = np.log(guess) + gap * np.arange(-_TRIALS, _TRIALS + 1)
        logs = logs[np.abs(logs - np.log(guess)) <= np.log(_WIDEST) / 2]
        m, own = len(self.values), self.values - self.values.mean()
        t = self.step * np.arange(m + most) / np.exp(logs)[:, None]
        inside, shifts = t <= end, np.arange(-most, most + 1)
        values = spline(t.clip(0, end))
        values = (values - values[:, :1]) * inside
        first = np.maximum(-shifts, 0) + np.zeros((len(logs), 1), int)
        last = np.maximum(np.minimum(inside.sum(axis=1)[:, None], m - shifts), first)

        def sums(v: np.ndarray, offset: np.ndarray | int) -> np.ndarray:
            running = np.pad(np.cumsum(np.atleast_2d(v), axis=1), ((0, 0), (1, 0)))
            ends = (
                np.take_along_axis(running, np.minimum(k + offset, v.shape[-1]), 1)
                for k in (last, first)
            )
            return np.subtract(*ends)

        count, a, b = np.maximum(last - first, 1), sums(values, 0), sums(own, shifts)
        spreads = (sums(values**2, 0) - a * a / count) * (sums(own**2, shifts) - b * b / count)
        # A flat overlap correlates with anything, so a little of the whole variance is added.
        spreads = spreads.clip(0) + 1e-3 * np.sum(own**2) * m * values.var(axis=1)[:, None]
        scores = (_sliding(values, own, most) - a * b / count) / np.sqrt(spreads + 1e-300)
        i, k = np.unravel_index((scores if signed else np.abs(scores)).argmax(), scores.shape)
        return np.array([logs[i], self.step * shifts[k]]), -1.0 if scores[i, k] < 0 else 1.0

    def match(self, curve: Curve, guess: float, signed: bool) -> tuple[float, float]:
        """a and b, from the best of a grid and then least squares up to gain and offset."""
        from scipy.interpolate import CubicSpline
        from scipy.optimize import least_squares

        spline, end = (
            CubicSpline(curve.axis - self.origin, curve.values),
            curve.axis[-1] - self.origin,
        )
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
            weights = np.sin(
                np.pi / 2 * np.clip(np.minimum(tau, self.span - tau) / (4 * self.step), 0, 1)
            )
            pair = np.stack([values, self.spline(tau.clip(0, self.span))])
            pair = weights * (pair - (pair @ weights**2)[:, None] / (weights @ weights + 1e-300))
            return np.subtract(*(pair / (np.linalg.norm(pair, axis=1, keepdims=True) + 1e-300)))

        room = np.array([[-0.3, -1.001 * self.limit], [0.3, 1.001 * self.limit]]) - [0, start[1]]
        found = least_squares(
            residuals, np.zeros(free), bounds=(room / units)[:, :free], max_nfev=30
        )
        log, shift = moved(found.x)
        return np.exp(log), shift


def stretches(
    curves: list[Curve], axis: np.ndarray, max_shift: float | None, signed: bool
) -> tuple[Warp, np.ndarray]:
    """The warp τ − pivot = a (t − b), and each run's a and b, `(n, 2)`.

    The pivot is the start of an oscillation, which stays put if all the runs share it. For a single
    event it is its middle, so that b is when it arrives. Unless `signed`, a run may match upside
    down.
    """
    found, origin, pivot, period = np.tile([1.0, 0.0], (len(curves), 1)), axis[0], 0.0, 0.0
    same = np.ptp([own.values[0] for own in curves]) <= 1e-6 * np.ptp(curves[0].values)
    if moving := [i for i, own in enumerate(curves) if np.ptp(own.values)]:
        curves = _without_trends(curves)
        typical, high, centres = np.array([_Spectrum.of(curves[i]) for i in moving]).T
        ranks = np.argsort(np.argsort([typical, centres])) - len(moving) / 2
        k = ([2, 1] @ np.abs(ranks)).argmin()
        reference = _Reference(curves[moving[k]], high[k], origin, max_shift)
        guesses, period = typical / typical[k], reference.period
        found[moving] = [
            reference.match(curves[i], a, signed) for i, a in zip(moving, guesses, strict=True)
        ]
        pivot = 0.0 if period else centres[k] - origin
    a, b = found[:, 0], (pivot - found[:, 1]) / found[:, 0]
    lead = np.asarray(max(period / 2, 2 * np.abs(b).max())) if period and same else None
    return Warp(origin + pivot, np.ptp(axis), None, lead), np.column_stack([a, origin + b])

"""Resampling the training signals to one time step, and scaling them."""

import numpy as np

from jaxuq._core.errors import InvalidValueError
from jaxuq._dynamics.curves import STEP_TOLERANCE, Curve, is_even
from jaxuq._dynamics.narx.free_run import Records


def resample_evenly(pairs: list[tuple[Curve, Curve]]) -> tuple[float, list[list[np.ndarray]]]:
    """The median time step, and each run's output and excitation resampled to it."""
    axes = [y.axis for y, _ in pairs]
    steps = [np.ptp(t) / (len(t) - 1) if is_even(t) else np.median(np.diff(t)) for t in axes]
    step = float(np.median(steps))
    found = []
    for t, pair in zip(axes, pairs, strict=True):
        fits = is_even(t) and abs(np.ptp(t) / step - (len(t) - 1)) < STEP_TOLERANCE
        grid = t if fits else t[0] + step * np.arange(int(np.ptp(t) / step + 1e-6) + 1)
        found.append([signal.at(grid) for signal in pair])
    return step, found


def read_records(signals: list[list[np.ndarray]], lags: int) -> tuple[Records, np.ndarray]:
    """The scaled records, and the scales of the outputs and the excitations, `(2,)`.

    Each run needs ten steps for each of the `lags`, so that its own regression is overdetermined.
    """
    lengths = np.array([len(y) for y, _ in signals])
    if lengths.min() < 10 * lags:
        raise InvalidValueError(
            f"Run {lengths.argmin()} has {lengths.min()} steps, too few for terms that reach back "
            f"{lags}."
        )
    y, u = np.stack([np.pad(s, ((0, 0), (0, lengths.max() - len(s[0])))) for s in signals], 1)
    if not any(np.ptp(signal[0]) for signal in signals):
        raise InvalidValueError("`y` is constant in every run, so there is nothing to fit.")
    units = np.array([np.abs(y).max(), np.abs(u).max() or 1.0])
    # A first guess: nine runs in ten start within a tenth of their standard deviation of zero,
    # which allows for noise or a small first response.
    at_rest = np.quantile(np.abs(y[:, :2]).max(axis=1) / (y.std(axis=1) + 1e-300), 0.9) < 0.1
    return Records(y / units[0], u / units[1], lengths, bool(at_rest)), units

"""The training runs, on one step and scaled."""

import numpy as np

from jaxuq._core.errors import InvalidValueError
from jaxuq._dynamics.curves import Curve, is_even
from jaxuq._dynamics.narx.free_run import Records


def evenly(pairs: list[tuple[Curve, Curve]]) -> tuple[float, list[list[np.ndarray]]]:
    """The usual step, and each run's output and excitation on it."""
    axes = [y.axis for y, _ in pairs]
    step = float(
        np.median([np.ptp(t) / (len(t) - 1) if is_even(t) else np.median(np.diff(t)) for t in axes])
    )
    found = []
    for t, pair in zip(axes, pairs, strict=True):
        fits = is_even(t) and abs(np.ptp(t) / step - (len(t) - 1)) < 0.01
        grid = t if fits else t[0] + step * np.arange(int(np.ptp(t) / step + 1e-6) + 1)
        found.append([own.at(grid) for own in pair])
    return step, found


def read_records(signals: list[list[np.ndarray]], lags: int) -> tuple[Records, np.ndarray]:
    """The runs, scaled; and the units of their outputs and excitations."""
    lengths = np.array([len(y) for y, _ in signals])
    if lengths.min() < 10 * lags:
        raise InvalidValueError(
            f"Run {lengths.argmin()} has {lengths.min()} steps, too few for terms that reach back "
            f"{lags}."
        )
    y, u = np.stack([np.pad(own, ((0, 0), (0, lengths.max() - len(own[0])))) for own in signals], 1)
    if not any(np.ptp(own[0]) for own in signals):
        raise InvalidValueError("`y` is constant in every run, so there is nothing to fit.")
    units = np.array([np.abs(y).max(), np.abs(u).max() or 1.0])
    # A first guess, from two values that may hold noise or a first small response.
    at_rest = np.quantile(np.abs(y[:, :2]).max(axis=1) / (y.std(axis=1) + 1e-300), 0.9) < 0.1
    return Records(y / units[0], u / units[1], lengths, bool(at_rest)), units

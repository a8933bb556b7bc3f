"""The training signals of a NARX model: resampling and scaling them, and its errors on them."""

from typing import NamedTuple

import numpy as np

from jaxuq._core.arrays import AnyArray
from jaxuq._core.errors import InvalidValueError
from jaxuq._dynamics.curves import STEP_TOLERANCE, Curve, is_even
from jaxuq._dynamics.narx.free_run import free_run
from jaxuq._dynamics.narx.terms import Dictionary


class Records(NamedTuple):
    """The training signals, scaled to a largest magnitude of 1.

    Attributes:
        y: The outputs, `(n, T)`, padded with zeros.
        u: The excitations, in the same shape.
        lengths: The number of steps of each run, `(n,)`.
        at_rest: Whether all the runs start from rest.
    """

    y: np.ndarray
    u: np.ndarray
    lengths: np.ndarray
    at_rest: bool

    def take(self, rows: AnyArray) -> "Records":
        """The records of these `rows`."""
        return Records(self.y[rows], self.u[rows], self.lengths[rows], self.at_rest)

    def started(self, first: float | None) -> "Records":
        """The records, simulated from rest with the first excitation multiplied by `first`. For
        None, they are simulated from their own first outputs instead."""
        u = np.c_[self.u[:, 0] * (first or 1.0), self.u[:, 1:]]
        return self._replace(u=u, at_rest=bool(first))

    def weights(self) -> np.ndarray:
        """The weights `(n, T)` that make a run's sum of squared residuals its relative error."""
        inside = np.arange(self.y.shape[1]) < self.lengths[:, None]
        squares = self.y.var(axis=1, where=inside) * self.lengths
        return inside / np.sqrt(squares + 1e-12 * squares.max())[:, None]

    def initial(self, terms: Dictionary) -> np.ndarray:
        """The outputs that a free run starts from, `(n, k)`, with k = 0 from rest."""
        return self.y[:, : 0 if self.at_rest else terms.lags]

    def errors(self, terms: Dictionary, theta: np.ndarray) -> np.ndarray:
        """Each run's relative free-run error, `(n,)`. Above 1e6 it counts as diverged, and is
        infinite."""
        found = np.asarray(free_run(terms, theta, self.u, self.initial(terms)))
        weights = self.weights()
        with np.errstate(all="ignore"):
            errors = (((found - self.y) * weights) ** 2).sum(axis=1, where=weights > 0)
        return np.where(errors < 1e6, errors, np.inf)

    def factors(self, terms: Dictionary) -> np.ndarray:
        """Each run's one-step-ahead regression, compressed to the factor R of the QR factorisation
        of its terms and target, `(n, p + 1, p + 1)`. The target is scaled to unit norm."""
        size = len(terms.products) + 1
        found = np.zeros((len(self.y), size, size))
        for factor, y, u, n in zip(found, self.y, self.u, self.lengths, strict=True):
            r = np.asarray(np.linalg.qr(terms.along(y[:n], u[:n]), mode="r"))
            factor[: len(r)] = r / (np.linalg.norm(r[:, -1]) or 1.0)
        return found


def one_step_fits(factors: np.ndarray, columns: AnyArray) -> np.ndarray:
    """Each run's least-squares coefficients of the terms `columns`, from `Records.factors`."""
    selected = factors[..., columns]
    norms = np.linalg.norm(selected, axis=1) + 1e-300
    return (np.linalg.pinv(selected / norms[:, None], 1e-11) @ factors[..., -1:])[..., 0] / norms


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

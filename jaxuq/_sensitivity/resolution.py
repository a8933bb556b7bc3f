"""The resolution of a noisy solver: the smallest change of each input that it reproduces
(Lebon 2013)."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import Array

from jaxuq._core import checks
from jaxuq._core.arrays import ArrayLike, as_points
from jaxuq._core.display import Summary
from jaxuq._core.errors import InvalidValueError, listing
from jaxuq._core.result import Result, Status, first_status
from jaxuq._inputs.inputs import Inputs, check_inputs
from jaxuq._inputs.joint import central_range
from jaxuq._models.evaluate import evaluate
from jaxuq._models.traced import check_columns
from jaxuq._surrogates.surrogate import output_labels

_RATIO = 1.93
"""The ratio of successive steps. At exactly 2, differences of rounded numbers would agree by
construction."""

_MAX_STEP = 1.98
"""The largest step over the distance to the nearer bound, so that both half steps stay inside."""

_JUMP_GROWTH, _MIN_JUMP = 1.5, 10
"""On a smooth model each change of the quotient is less than the one before. One that grows by the
first factor marks a discontinuity, if it also exceeds the tolerance divided by the second."""

_SETTLED = 1e-4
"""Past a discontinuity, the search ends once the last three quotients agree to this share."""


class Resolution(Result):
    """The result of `resolution`. Pass it to a `BlackBox`, a `Command` or `fat_lhs`.

    Attributes:
        names: The names of the inputs.
        steps: The resolution of each input in its own units, `(*out, d)`. It is 0 if no noise
            showed at the smallest step tried, and infinite for an input whose effect was never
            seen clearly.
        slopes: The derivative on the plateau, `(*out, d)`.
        tried: The steps that were tried, `(levels, d)`.
        differences: The difference quotient at each step, `(levels, *out, d)`; NaN if not run.
    """

    names: tuple[str, ...] = eqx.field(static=True)
    steps: Array
    slopes: Array
    tried: Array
    differences: Array

    def _detail(self) -> str:
        unresolved = np.isinf(self.steps).reshape(-1, len(self.names)).all(axis=0)
        return f"It concerns {listing(np.array(self.names)[unresolved])}."

    def _summary(self) -> Summary:
        outputs = output_labels(self.steps.shape[:-1], None)
        steps, slopes = (np.reshape(a, (len(outputs), -1)) for a in (self.steps, self.slopes))
        rows = [
            (output, name, f"{steps[k, i]:.2g}", f"{slopes[k, i]:.4g}")[len(outputs) == 1 :]
            for k, output in enumerate(outputs)
            for i, name in enumerate(self.names)
        ]
        header = ("output", "input", "resolution", "slope")[len(outputs) == 1 :]
        return Summary("Resolution of the model", self._evidence(), header, rows)


def resolution(
    model: Callable[..., Any],
    inputs: Inputs,
    *,
    at: ArrayLike = None,
    tolerance: float = 0.5,
    n_levels: int = 20,
) -> Resolution:
    """Estimate how finely a model resolves each input, from central differences with shrinking
    steps. It is a host-side driver.

    As the step shrinks, the difference quotient shows nonlinearity, then a plateau, then numerical
    noise. The resolution is the step at which it leaves the plateau, or would leave it at a
    discontinuity of a size that has been observed.

    Args:
        model: Usually a `BlackBox` or a `Command`.
        inputs: The inputs. The first step spans the central 68% of each marginal.
        at: The point at which to difference. The default is the inputs' medians.
        tolerance: The relative departure that ends the plateau. With the default, the result is
            about the spacing to which the model rounds.
        n_levels: The maximum number of steps per input. Each is about half of the previous one, and
            takes two runs.

    Examples:
        >>> inputs = uq.Inputs({"t": uq.Normal(2, 0.2)})
        >>> found = uq.resolution(uq.BlackBox(lambda x: np.round(x[0], 3) ** 2), inputs)
        >>> print(0.0005 < found.steps[0] < 0.002, f"{found.slopes[0]:.0f}")
        True 4
    """
    check_inputs(inputs)
    check_columns(model, inputs.names)
    checks.require_concrete("`resolution`", inputs, at)
    tolerance = checks.fraction(tolerance, "tolerance")
    levels = checks.count(n_levels, "n_levels", 4)
    low, centre, high = central_range(inputs)
    if at is not None:
        centre = np.asarray(as_points(at, inputs.names, "at")).reshape(len(inputs))
    bottom, top = np.array([marginal.support for marginal in inputs.marginals], float).T
    widest = np.minimum(high - low, _MAX_STEP * np.minimum(centre - bottom, top - centre))
    if not (active := high > low).any() or not (widest[active] > 0).all():
        raise InvalidValueError("`at` must lie inside the range of at least one random input.")
    tried = np.where(active, widest, 0) * _RATIO ** -np.arange(levels)[:, None]

    differences, n_runs = np.zeros(0), 0
    for level, steps in enumerate(tried):
        moves = np.diag(steps / 2)[active]
        y = np.asarray(evaluate(model, np.r_[centre + moves, centre - moves]))
        if level == 0:
            differences = np.full((levels, *y.shape[1:], len(inputs)), np.nan)
        change = np.moveaxis(y[: len(moves)] - y[len(moves) :], 0, -1)
        differences[level][..., active] = change / steps[active]
        n_runs += len(y)
        slopes, ends, done = np.apply_along_axis(_plateau, 0, differences[: level + 1], tolerance)
        if not (active := active & ~done.reshape(-1, len(inputs)).all(axis=0)).any():
            break
    constant = ~(high > low)
    steps = np.where(constant, 0.0, np.where(constant, 1.0, widest) * _RATIO**-ends)
    unresolved = np.isinf(steps).reshape(-1, len(inputs)).all(axis=0)
    # An input without any effect is not flagged, unless no input has an effect.
    moved = np.nan_to_num(differences).reshape(-1, len(inputs)).any(axis=0)
    arrays = {"steps": steps, "slopes": slopes, "tried": tried, "differences": differences}
    return Resolution(
        _code=first_status(((unresolved & moved).any() or not moved.any(), Status.NO_PLATEAU)),
        n_evaluations=n_runs,
        n_gradients=0,
        names=inputs.names,
        **jax.device_put(arrays),
    )._warned()


def _plateau(slopes: np.ndarray, tolerance: float) -> tuple[float, float, bool]:
    """For one input's difference quotients at shrinking steps: the value of their plateau, the
    fractional level at which it ends, and whether further levels are unnecessary."""
    if len(slopes) < 3:
        return 0.0, -np.inf, False
    windows = np.lib.stride_tricks.sliding_window_view(slopes, 3)
    with np.errstate(all="ignore"):
        variation = np.nan_to_num(np.ptp(windows, axis=1) / np.abs(windows[:, 1]), nan=np.inf)
    # Between its jumps a solver is often smooth but has a false slope, so take the first plateau.
    clear = np.flatnonzero(variation < tolerance)
    start = int(clear[0] if len(clear) else variation.argmin())
    flat = not np.nan_to_num(slopes[-3:]).any()
    if variation[start] > 2 * tolerance:
        return 0.0, -np.inf, flat
    level = np.median(windows[start])
    off = start + np.flatnonzero(np.abs(slopes[start:] - level) > tolerance * abs(level))
    changes = np.abs(np.diff(slopes[start:]) / level)
    least = np.maximum(_JUMP_GROWTH * changes[:-1], tolerance / _MIN_JUMP)
    jumps = 1 + np.flatnonzero(changes[1:] > least)
    last = min([*off[:1], *(start + jumps[:1] + 1), len(slopes)])
    value = windows[start + variation[start : max(last - 2, start + 1)].argmin(), 1]
    if len(off):
        return value, off[0] - 0.5, flat or bool(variation[start:last].min() < tolerance / 2)
    if len(jumps):  # The step over which a jump of that size would leave the plateau.
        end = start + jumps[0] + np.log(2 * tolerance / changes[jumps[0]]) / np.log(_RATIO)
        return value, end, bool(variation[-1] < _SETTLED)
    return value, np.inf, False

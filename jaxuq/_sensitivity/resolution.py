"""The least change of each input that a noisy solver answers to (Lebon 2013)."""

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
"""Between steps. With exactly 2, differences of rounded numbers would agree by construction."""


class Resolution(Result):
    """What `resolution` found. Pass it to a `BlackBox`, a `Command` or `fat_lhs`.

    Attributes:
        names: The inputs.
        steps: The resolution of each input in its own units, `(*out, d)`. It is 0 if no noise
            showed at the smallest step tried, and infinite for an input whose effect was never
            seen clearly.
        slopes: The derivative on the plateau, `(*out, d)`.
        tried: The steps, `(levels, d)`.
        differences: The central difference at each, `(levels, *out, d)`; NaN where not run.
    """

    names: tuple[str, ...] = eqx.field(static=True)
    steps: Array
    slopes: Array
    tried: Array
    differences: Array

    def _detail(self) -> str:
        unseen = np.isinf(self.steps).reshape(-1, len(self.names)).all(axis=0)
        return f"It concerns {listing(np.array(self.names)[unseen])}."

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
    """How finely a model resolves each input, from central differences over ever smaller steps.

    As the step shrinks, the difference shows nonlinearity, then a plateau, then scatter. The
    resolution is the step at which it leaves the plateau, or would if it met a jump like one that
    it has shown. A driver.

    Args:
        model: Usually a `BlackBox` or a `Command`.
        inputs: Their laws set the first step, which spans the central 68%.
        at: The point. The default is the inputs' medians.
        tolerance: The relative departure that ends the plateau. With the default, the result is
            about the spacing to which the model rounds.
        n_levels: The most steps for an input. Each is about half the last, and takes two runs.

    Examples:
        >>> inputs = uq.Inputs({"t": uq.Normal(2, 0.2)})
        >>> found = uq.resolution(uq.BlackBox(lambda x: np.round(x[0], 3) ** 2), inputs)
        >>> print(0.0005 < found.steps[0] < 0.002, f"{found.slopes[0]:.0f}")
        True 4
    """
    check_inputs(inputs)
    check_columns(model, inputs.names)
    checks.require_concrete("`resolution`", inputs, at)
    tolerance, levels = (
        checks.fraction(tolerance, "tolerance"),
        checks.count(n_levels, "n_levels", 4),
    )
    low, centre, high = central_range(inputs)
    if at is not None:
        centre = np.asarray(as_points(at, inputs.names, "at")).reshape(len(inputs))
    bottom, top = np.array([law.support for law in inputs.marginals], float).T
    widest = np.minimum(high - low, 1.98 * np.minimum(centre - bottom, top - centre))
    if not (going := high > low).any() or not (widest[going] > 0).all():
        raise InvalidValueError("`at` must lie inside the range of at least one random input.")
    tried = np.where(going, widest, 0) * _RATIO ** -np.arange(levels)[:, None]

    differences, spent = np.zeros(0), 0
    for level, steps in enumerate(tried):
        moves = np.diag(steps / 2)[going]
        y = np.asarray(evaluate(model, np.r_[centre + moves, centre - moves]))
        if level == 0:
            differences = np.full((levels, *y.shape[1:], len(inputs)), np.nan)
        change = np.moveaxis(y[: len(moves)] - y[len(moves) :], 0, -1)
        differences[level][..., going] = change / steps[going]
        spent += len(y)
        slopes, ends, done = np.apply_along_axis(_plateau, 0, differences[: level + 1], tolerance)
        if not (going := going & ~done.reshape(-1, len(inputs)).all(axis=0)).any():
            break
    constant = ~(high > low)
    steps = np.where(constant, 0.0, np.where(constant, 1.0, widest) * _RATIO**-ends)
    unseen = np.isinf(steps).reshape(-1, len(inputs)).all(axis=0)
    # An input without any effect is no fault, unless there is no other.
    moved = np.nan_to_num(differences).reshape(-1, len(inputs)).any(axis=0)
    arrays = {"steps": steps, "slopes": slopes, "tried": tried, "differences": differences}
    return Resolution(
        _code=first_status(((unseen & moved).any() or not moved.any(), Status.NO_PLATEAU)),
        n_evaluations=spent,
        n_gradients=0,
        names=inputs.names,
        **jax.device_put(arrays),
    )._warned()


def _plateau(slopes: np.ndarray, tolerance: float) -> tuple[float, float, bool]:
    """The plateau's value, the level at which it ends, and whether more levels would not help."""
    if len(slopes) < 3:
        return 0.0, -np.inf, False
    windows = np.lib.stride_tricks.sliding_window_view(slopes, 3)
    with np.errstate(all="ignore"):
        scatter = np.nan_to_num(np.ptp(windows, axis=1) / np.abs(windows[:, 1]), nan=np.inf)
    # Between its jumps a solver is often smooth, with a false slope. So the first plateau counts.
    clear = np.flatnonzero(scatter < tolerance)
    start = int(clear[0] if len(clear) else scatter.argmin())
    flat = not np.nan_to_num(slopes[-3:]).any()
    if scatter[start] > 2 * tolerance:
        return 0.0, -np.inf, flat
    level = np.median(windows[start])
    off = start + np.flatnonzero(np.abs(slopes[start:] - level) > tolerance * abs(level))
    # On a smooth model each change is less than the one before. One that grows marks a jump.
    changes = np.abs(np.diff(slopes[start:]) / level)
    jumps = 1 + np.flatnonzero(changes[1:] > np.maximum(1.5 * changes[:-1], tolerance / 10))
    last = min([*off[:1], *(start + jumps[:1] + 1), len(slopes)])
    value = windows[start + scatter[start : max(last - 2, start + 1)].argmin(), 1]
    if len(off):
        return value, off[0] - 0.5, flat or bool(scatter[start:last].min() < tolerance / 2)
    if len(jumps):  # The step over which a jump of that size would leave the plateau.
        end = start + jumps[0] + np.log(2 * tolerance / changes[jumps[0]]) / np.log(_RATIO)
        return value, end, bool(scatter[-1] < 1e-4)
    return value, np.inf, False

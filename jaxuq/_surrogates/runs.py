"""The training data of a surrogate: reading and checking them, and splitting them into folds."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import numpy as np

from jaxuq._core import checks
from jaxuq._core.arrays import (
    AnyArray,
    ArrayLike,
    as_floats,
    as_points,
    bad_rows,
    column_labels,
    default_names,
    is_traced,
    select_columns,
)
from jaxuq._core.diagnostics import warn
from jaxuq._core.errors import InvalidValueError, listing
from jaxuq._core.keys import Key, as_key, host_generator
from jaxuq._core.module import Module
from jaxuq._inputs.inputs import Inputs, check_inputs
from jaxuq._inputs.marginals.discrete import SAME_VALUE, Constant

FOLDS = 5
"""The folds of a surrogate's own cross-validation, the usual compromise between cost and bias."""

_MIN_FINITE_SHARE = 0.25
"""A column with a smaller share of numbers is refused, as dropping its rows would lose most
runs."""


class Runs(Module):
    """The training data: the experimental design and the model's outputs on it.

    Attributes:
        x: The points, `(n, d)`.
        y: The outputs, `(n, *out)`.
        rows: Each run's row in the data that the user gave, `(n,)`.
        n_given: The number of runs that the user gave, including any that were dropped.
        names: The names of the inputs.
        output_names: The names of the outputs, or None if `y` had no labels.
    """

    x: AnyArray
    y: AnyArray
    rows: AnyArray
    n_given: int = eqx.field(static=True)
    names: tuple[str, ...] = eqx.field(static=True)
    output_names: tuple[str, ...] | None = eqx.field(static=True)


def output_names(y: ArrayLike) -> tuple[str, ...] | None:
    """The column names of a data frame, the name of a series, or None without labels."""
    if labels := column_labels(y):
        return tuple(map(str, labels))
    name = getattr(y, "name", None)
    return (name,) if isinstance(name, str) else None


def _check_same_order(x: Any, y: Any) -> None:
    """Refuse pandas objects that label the same rows in different orders."""
    if all(hasattr(getattr(table, "index", None), "equals") for table in (x, y)):
        first, second = x.index, y.index
        if len(first) == len(second) and not first.equals(second) and set(first) == set(second):
            raise InvalidValueError(
                "`x` and `y` list their rows in different orders. Pass `y.loc[x.index]`, or "
                "`y.to_numpy()` if they already match by position."
            )


def read_runs(x: ArrayLike, y: ArrayLike, inputs: Inputs | None, on_invalid: str) -> Runs:
    """Check and copy the arguments that every `fit` shares. Traced values pass unchecked."""
    checks.choice(on_invalid, "on_invalid", ("raise", "drop"))
    _check_same_order(x, y)
    if inputs is not None:
        check_inputs(inputs)
        names = inputs.names
    elif labels := column_labels(x):
        names = tuple(map(str, labels))
    else:
        x = as_floats(x, "x")
        names = default_names(x.shape[1] if x.ndim > 1 else 1)
    outputs = output_names(y)
    x = as_points(x, names)
    y = select_columns(y, outputs, "y") if outputs else as_floats(y, "y")
    if x.ndim != 2 or y.shape[:1] != x.shape[:1] or 0 in y.shape or 0 in x.shape:
        flipped = "x" if y.shape[:1] == x.shape[1:] else "y" if y.shape[1:] == x.shape[:1] else ""
        raise InvalidValueError(
            f"`x` must have shape (n, d) and `y` (n, ...), one row per run; got {x.shape} and "
            f"{y.shape}." + (f" `{flipped}` looks transposed." if flipped else "")
        )
    n = len(x)
    if is_traced(x, y):
        return Runs(x, y, np.arange(n), n, names, outputs)

    x, y = np.asarray(x, dtype=float), np.asarray(y, dtype=float)
    for name, known in zip(names, np.isfinite(x).sum(axis=0), strict=True):
        if known < _MIN_FINITE_SHARE * n:
            raise InvalidValueError(
                f"Column {name!r} has only {known} numbers in {n} runs. Leave it out."
            )
    invalid = np.union1d(bad_rows(x), bad_rows(y))
    if len(invalid) and (on_invalid == "raise" or len(invalid) == n):
        raise InvalidValueError(
            f"{len(invalid)} of {n} runs hold NaN or infinity, in rows {listing(invalid)} (counted "
            'from 0). Fix them, or pass `on_invalid="drop"` to fit on the rest.'
        )
    rows = np.setdiff1d(np.arange(n), invalid)
    runs = Runs(x[rows], y[rows], rows, n, names, outputs)
    if inputs is not None and not is_traced(inputs):
        _check_support(runs, inputs)
    return runs


def _check_support(runs: Runs, inputs: Inputs) -> None:
    """Warn of points outside the support of `inputs`, and refuse those that change a constant."""
    for name, marginal, column in zip(inputs.names, inputs.marginals, runs.x.T, strict=True):
        low, high = map(float, marginal.support)
        slack = SAME_VALUE * np.abs(column).max()
        outside = runs.rows[(column < low - slack) | (column > high + slack)]
        if len(outside) and isinstance(marginal, Constant):
            raise InvalidValueError(
                f"Input {name!r} is the constant {low:g}, but `x` has other values for it in rows "
                f"{listing(outside)}. Check the order of the columns."
            )
        if len(outside):
            warn(
                f"Input {name!r} lies outside its distribution's range [{low:g}, {high:g}] in rows "
                f"{listing(outside)}. Check the order and the units of the columns."
            )


def read_outputs(y: ArrayLike, shape: tuple[int, ...], names: tuple[str, ...] | None) -> AnyArray:
    """Read `y` into exactly this shape. Axes of length 1 may differ; nothing is broadcast."""
    y = select_columns(y, names, "y") if names else select_columns(y, output_names(y) or (), "y")
    if [n for n in y.shape if n != 1] != [n for n in shape if n != 1]:
        raise InvalidValueError(f"`y` must have shape {shape}, one row per run; got {y.shape}.")
    check_finite(y := y.reshape(shape), "y")
    return y


def check_finite(values: AnyArray, name: str) -> None:
    """Refuse known values with a NaN or an infinity."""
    if not is_traced(values) and len(rows := bad_rows(np.asarray(values))):
        raise InvalidValueError(
            f"`{name}` holds NaN or infinity in rows {listing(rows)} (counted from 0)."
        )


def equal_rows(table: np.ndarray) -> np.ndarray:
    """Label the rows from 0 upwards, so that equal rows share a label, `(n,)`."""
    return np.unique(table, axis=0, return_inverse=True)[1].ravel()


def count_copies(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """For each run, count the runs with the same inputs and outputs, itself included, `(n,)`."""
    labels = equal_rows(x)
    if labels.max() + 1 < len(x):
        labels = equal_rows(np.column_stack([labels, y.reshape(len(y), -1)]))
    return np.bincount(labels)[labels].astype(float)


def folds(x: np.ndarray, n_folds: int, key: Key) -> list[np.ndarray]:
    """The masks `(n,)` of k-fold cross-validation. Runs at the same point share a fold."""
    labels = equal_rows(x)
    n_folds = min(checks.count(n_folds, "n_folds", 2), labels.max() + 1)
    fold = host_generator(as_key(key)).permutation(labels.max() + 1)[labels] % n_folds
    return [fold == k for k in range(n_folds)]


def held_out(
    predict: Callable[[np.ndarray], Any], y: np.ndarray, folds: list[np.ndarray]
) -> np.ndarray:
    """The cross-validation residuals of `y`. Given a fold's mask, `predict` must return the
    predictions at its points from a fit to the other runs."""
    residuals = np.array(y, float)
    for held in folds:
        residuals[held] -= np.asarray(predict(held))
    return residuals

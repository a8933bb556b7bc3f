"""Measures that any table of runs allows. They are drivers."""

import abc
import math
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import Array

from jaxuq._core import checks
from jaxuq._core.arrays import AnyArray, ArrayLike
from jaxuq._core.diagnostics import warn
from jaxuq._core.errors import InvalidValueError, listing
from jaxuq._core.keys import Key
from jaxuq._core.module import replace
from jaxuq._core.result import Status, first_status
from jaxuq._core.sensitivity import Sensitivity
from jaxuq._inputs.inference.dependence import ranks
from jaxuq._inputs.inputs import Inputs
from jaxuq._models.blackbox import BlackBox
from jaxuq._models.evaluate import evaluate
from jaxuq._numerics.statistics import varies
from jaxuq._sensitivity.method import SensitivityMethod
from jaxuq._surrogates.prediction import Z95
from jaxuq._surrogates.runs import Runs, read_runs

_FEWEST = 12

Estimates = dict[str, np.ndarray]
"""By name, the estimate and its interval, `(3, m, d)`; or a detail, `(m,)`."""


class TableMethod(SensitivityMethod):
    """`n` is used only by `sensitivity` and `sample`, which make the table."""

    n: int = eqx.field(static=True)
    on_invalid: str = eqx.field(static=True)

    def __init__(self, n: int = 4096, *, on_invalid: str = "raise") -> None:
        self.n = checks.count(n, "n", _FEWEST)
        self.on_invalid = checks.choice(on_invalid, "on_invalid", ("raise", "drop"))

    @abc.abstractmethod
    def _estimates(self, x: np.ndarray, y: np.ndarray, names: list[str]) -> Estimates:
        """From standardised columns `(n, d)` and outputs `(n, m)`, all of which vary."""

    def sample(self, inputs: Inputs, *, key: Key) -> Array:
        """A Latin hypercube of `n` points."""
        return inputs.sample(self.n, method="lhs", key=key)

    def analyze(self, x: ArrayLike, y: ArrayLike, inputs: Inputs | None = None) -> Sensitivity:
        """The result for a table whose rows are draws of the inputs, which may depend on each
        other. `inputs` only names and orders the columns."""
        checks.require_concrete(f"`{type(self).__name__}`", x, y)
        runs = read_runs(x, y, inputs, self.on_invalid)
        flat = [
            name for name, column in zip(runs.names, runs.x.T, strict=True) if not np.ptp(column)
        ]
        if flat := [
            name
            for name in flat
            if inputs is None or inputs.names.index(name) in inputs.random_indices
        ]:
            warn(
                f"Column {listing(flat)} is constant, so its effect is unknown, and is given as 0."
            )
        return self._of_runs(runs)._warned()

    def _measure(self, model: Any, inputs: Inputs, key: AnyArray) -> Sensitivity:
        if isinstance(model, BlackBox) and self.on_invalid == "drop":
            model = replace(model, on_failure="nan")
        checks.require_concrete(f"`{type(self).__name__}`", inputs, key)
        y = evaluate(model, x := self.sample(inputs, key=key))
        checks.require_concrete(f"`{type(self).__name__}`", y)
        return self._of_runs(read_runs(x, y, inputs, self.on_invalid))

    def _of_runs(self, runs: Runs) -> Sensitivity:
        (n, d), shape = runs.x.shape, runs.y.shape[1:]
        x, y = runs.x, runs.y.reshape(n, -1)
        columns, outputs = (np.flatnonzero(varies((a - a[0]).std(axis=0), a[0])) for a in (x, y))
        if n < _FEWEST or not len(columns):
            raise InvalidValueError(f"This needs {_FEWEST} runs whose inputs vary; got {n}.")
        # A stand-in keeps the shapes when every output is constant.
        parts = x[:, columns], y[:, outputs] if len(outputs) else np.arange(n)[:, None] * 1.0
        parts = [(a - a.mean(axis=0)) / (a - a[0]).std(axis=0) for a in parts]  # type: ignore[assignment]
        found = self._estimates(*parts, [runs.names[i] for i in columns])
        measures, intervals, details = {}, {}, {}
        for name, value in found.items():
            if value.ndim == 1:
                details[name] = np.full(math.prod(shape), np.nan)
                details[name][outputs] = value[: len(outputs)]
                continue
            whole = np.full((3, math.prod(shape), d), np.nan)
            whole[:, outputs] = value[:, : len(outputs)] @ np.eye(d)[columns]
            measures[name], intervals[name] = (
                whole[0].reshape(*shape, d),
                whole[1:].reshape(2, *shape, d),
            )
        explained = np.fmax.reduce([*details.values()]) if details else np.ones(1)
        code = first_status(
            (len(outputs) < y.shape[1], Status.CONSTANT_OUTPUT),
            (explained < 0.7, Status.NOT_MONOTONE),
        )
        arrays = {
            "intervals": intervals,
            "details": {k: v.reshape(shape) for k, v in details.items()},
        }
        result = self._result(
            runs.names,
            jax.device_put(measures),
            n_evaluations=runs.n_given,
            n_dropped=runs.n_given - n,
            _code=code,
            **jax.device_put(arrays),
        )
        return replace(result, output_names=runs.output_names or result.output_names)


class Correlation(TableMethod):
    """Linear measures, of the values and of their ranks, with bootstrap intervals.

    They are the correlations `pearson` and `spearman`; the partial correlations `pcc` and `prcc`;
    and the standardised regression coefficients `src` and `srrc`. They mean little unless
    `r_squared` or `rank_r_squared` is near 1, and under 0.7 the result is flagged.

    Examples:
        >>> x = uq.Inputs([uq.Normal(0, 1)] * 2).sample(4000, method="sobol", key=0)
        >>> print(uq.Correlation().analyze(x, 3 * x[:, 0] - 4 * x[:, 1]).src.round(2))
        [ 0.6 -0.8]
    """

    _name, _drawn = "Correlation and regression", 2
    _shown = "src", "srrc", "pearson", "spearman", "pcc", "prcc"

    def _estimates(self, x: np.ndarray, y: np.ndarray, names: list[str]) -> Estimates:
        (n, d), rng = x.shape, np.random.default_rng(0)
        values, vectors = np.linalg.eigh(x.T @ x / n)
        if n < 2 * d + 4 or values[0] < 1e-10:
            involved = np.array(names)[np.abs(vectors[:, 0]) > 1e-3]
            raise InvalidValueError(
                f"A regression on {d} inputs needs at least {2 * d + 4} runs; got {n}."
                if n < 2 * d + 4
                else f"Columns {listing(involved)} are linear functions of each other. Drop one."
            )
        table = np.hstack([x, y])
        order = (2 * ranks(table)).astype(int) + 2 * (n + 1) * np.arange(table.shape[1])

        def measures(counts: np.ndarray) -> np.ndarray:
            tally = np.bincount(order.ravel(), np.repeat(counts, table.shape[1]), order.max() + 1)
            ranked = (tally.cumsum() - tally / 2)[order]
            return np.array([_linear(own, counts / n, d) for own in (table, ranked)])

        with np.errstate(all="ignore"):
            best = measures(np.ones(n))
            others = [
                measures(np.bincount(rng.integers(n, size=n), minlength=n)) for _ in range(200)
            ]
        half = Z95 * np.nanstd(others, axis=0, ddof=1) * (n / (n - d - 1)) ** 0.5
        ends = np.stack([best, best - half, best + half], axis=2)
        labels = ("pearson", "src", "pcc"), ("spearman", "srrc", "prcc")
        found = {name: ends[k, i] for k in range(2) for i, name in enumerate(labels[k])}
        explained = (best[:, 0] * best[:, 1]).sum(axis=-1)
        return found | {"r_squared": explained[0], "rank_r_squared": explained[1]}


def _linear(table: np.ndarray, weights: np.ndarray, d: int) -> np.ndarray:
    """The correlations, standardised coefficients and partial correlations, `(3, m, d)`."""
    z = (table - weights @ table) * np.sqrt(weights)[:, None]
    z /= np.linalg.norm(z, axis=0) + 1e-300
    inverse, plain = np.linalg.pinv(z[:, :d].T @ z[:, :d], hermitian=True), z[:, d:].T @ z[:, :d]
    slopes = plain @ inverse
    rest = np.maximum(1 - (slopes * plain).sum(axis=1, keepdims=True), 1e-14)
    return np.array([plain, slopes, slopes / np.sqrt(slopes**2 + rest * np.diag(inverse))])


def slices(column: np.ndarray, count: int) -> np.ndarray:
    """A label from 0 for each value, in about `count` slices of equal size that keep ties
    together."""
    share = (ranks(column[:, None])[:, 0] - 0.5) / len(column)
    return np.unique((share * count).astype(int), return_inverse=True)[1]


class GivenData(TableMethod):
    """`first_order` indices, Var E[Y | Xᵢ]/Var Y, from any table. Under dependence they are
    Kucherenko's.

    The conditional mean is a straight line in each of n^(1/3) slices of the input, or up to 16
    times as many if that clearly explains more, and what those explain by chance is taken off.

    Examples:
        >>> x = uq.Inputs([uq.Uniform(-1, 1)] * 2).sample(4096, method="sobol", key=0)
        >>> print(abs(uq.GivenData().analyze(x, x[:, 0] ** 2).first_order).round(1))
        [1. 0.]
    """

    _name, _shown = "First-order indices from a table", ("first_order",)

    def _estimates(self, x: np.ndarray, y: np.ndarray, names: list[str]) -> Estimates:
        counts = [round(len(x) ** (1 / 3)) * 2**k for k in range(5)]
        counts = counts[:1] + [count for count in counts[1:] if 6 * count <= len(x)]
        found = []
        for column in x.T:
            estimates, errors = np.transpose(
                [_explained(column, y, count) for count in counts], (1, 0, 2)
            )
            # The fewest slices that no finer cut clearly beats.
            best = np.argmax(estimates >= (estimates - 1.5 * errors).max(axis=0), axis=0)
            estimate, error = (np.take_along_axis(a, best[None], 0)[0] for a in (estimates, errors))
            finer = np.take_along_axis(
                estimates + Z95 * errors, np.minimum(best + 1, len(counts) - 1)[None], 0
            )[0]
            found.append(
                [estimate, estimate - Z95 * error, np.maximum(estimate + Z95 * error, finer)]
            )
        return {"first_order": np.stack(found, axis=-1)}


def _explained(column: np.ndarray, y: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The share of each output's variance that lines in these many slices explain, and its
    error."""
    n, labels = len(y), slices(column, count)
    sizes = np.bincount(labels)

    def sums(values: np.ndarray) -> np.ndarray:
        return np.column_stack([np.bincount(labels, own) for own in values.T])

    x, y_within = (a - (sums(a) / sizes[:, None])[labels] for a in (column[:, None], y))
    sloped = (spread := sums(x * x)) > 1e-20
    residuals = y_within - x * (sums(x * y_within) / np.where(sloped, spread, np.inf))[labels]
    used = len(sizes) + sloped.sum()
    squares = residuals**2 * (n - 1) / (n - used)
    left = squares.mean(axis=0)
    # The variance of the influence function, and that of the share explained by chance.
    return 1 - left, np.sqrt((squares - left * y**2).var(axis=0) / n + 2 * used * (left / n) ** 2)

"""Sensitivity measures from given data: any table of inputs and outputs."""

import abc

import equinox as eqx
import numpy as np
from jax import Array

from jaxuq._core import checks
from jaxuq._core.arrays import ArrayLike
from jaxuq._core.diagnostics import warn
from jaxuq._core.errors import InvalidValueError, listing
from jaxuq._core.keys import Key
from jaxuq._core.module import replace
from jaxuq._core.result import Status, first_status
from jaxuq._core.sensitivity import Sensitivity
from jaxuq._inputs.inference.dependence import ranks
from jaxuq._inputs.inputs import Inputs
from jaxuq._models.protocol import Model
from jaxuq._numerics.statistics import varies
from jaxuq._sensitivity.method import SensitivityMethod
from jaxuq._surrogates.prediction import Z95
from jaxuq._surrogates.runs import Runs, read_runs

_MIN_RUNS = 12
"""The smallest table: two bins of `_MIN_BIN` runs."""

_MIN_R_SQUARED = 0.7
"""The customary R² below which regression coefficients are not trusted to rank the inputs."""

_N_RESAMPLES = 200
"""The bootstrap resamples of `Correlation`, which give only standard errors."""

_COLLINEAR, _INVOLVED = 1e-10, 1e-3
"""Columns are collinear if an eigenvalue of their correlation matrix is below the first number. The
error then names those whose entry in its eigenvector exceeds the second."""

_N_BINNINGS, _MIN_BIN, _CLEAR_GAIN = 5, 6, 1.5
"""`GivenData` tries this many binnings, each twice as fine as the last, while a bin has enough runs
for a line. A finer one, being noisier, must win by `_CLEAR_GAIN` standard errors."""

Estimates = dict[str, np.ndarray]
"""By name, a measure's estimate and the ends of its interval, `(3, m, d)`, or a detail, `(m,)`."""


class TableMethod(SensitivityMethod):
    """A method for given data. It is a host-side driver.

    `n` is the size of the Latin hypercube that `sensitivity` and `sample` generate. `analyze` takes
    a table of any size.
    """

    n: int = eqx.field(static=True)
    on_invalid: str = eqx.field(static=True)

    def __init__(self, n: int = 4096, *, on_invalid: str = "raise") -> None:
        self.n = checks.count(n, "n", _MIN_RUNS)
        self.on_invalid = checks.choice(on_invalid, "on_invalid", ("raise", "drop"))

    @abc.abstractmethod
    def _estimates(self, x: np.ndarray, y: np.ndarray, names: list[str]) -> Estimates:
        """The measures, from standardised inputs `(n, d)` and outputs `(n, m)`, none constant."""

    def sample(self, inputs: Inputs, *, key: Key) -> Array:
        """A Latin hypercube of `n` points, to run elsewhere and pass to `analyze`."""
        return inputs.sample(self.n, method="lhs", key=key)

    def analyze(self, x: ArrayLike, y: ArrayLike, inputs: Inputs | None = None) -> Sensitivity:
        """Estimate the measures from a table whose rows are draws of the inputs, which may depend
        on each other. `inputs` only names and orders the columns."""
        checks.require_concrete(f"`{type(self).__name__}`", x, y)
        runs = read_runs(x, y, inputs, self.on_invalid)
        random = range(len(runs.names)) if inputs is None else inputs.random_indices
        if flat := [runs.names[i] for i in random if not np.ptp(runs.x[:, i])]:
            names = listing(flat)
            warn(f"Column {names} is constant, so its effect is unknown, and is given as 0.")
        return self._of_runs(runs)._warned()

    def measure(self, model: Model, inputs: Inputs, key: Key) -> Sensitivity:
        """Run the model on a Latin hypercube, and analyse that table."""
        model = model._allowing_failures() if self.on_invalid == "drop" else model
        checks.require_concrete(f"`{type(self).__name__}`", inputs, key)
        y = model.values(x := self.sample(inputs, key=key))
        checks.require_concrete(f"`{type(self).__name__}`", y)
        return self._of_runs(read_runs(x, y, inputs, self.on_invalid))

    def _of_runs(self, runs: Runs) -> Sensitivity:
        (n, d), shape = runs.x.shape, runs.y.shape[1:]
        x, y = runs.x, runs.y.reshape(n, -1)
        columns, outputs = (np.flatnonzero(varies((a - a[0]).std(axis=0), a[0])) for a in (x, y))
        if n < _MIN_RUNS or not len(columns):
            raise InvalidValueError(f"This needs {_MIN_RUNS} runs whose inputs vary; got {n}.")
        # A placeholder output keeps the shapes when every output is constant.
        parts = x[:, columns], y[:, outputs] if len(outputs) else np.arange(n)[:, None] * 1.0
        points, responses = ((a - a.mean(axis=0)) / (a - a[0]).std(axis=0) for a in parts)
        found = self._estimates(points, responses, [runs.names[i] for i in columns])
        values, intervals, r_squared = {}, {}, []
        for name, value in found.items():
            if value.ndim == 1:
                r_squared.append(np.full(y.shape[1], np.nan))
                r_squared[-1][outputs] = value[: len(outputs)]
                values[name] = r_squared[-1].reshape(shape)
                continue
            full = np.full((3, y.shape[1], d), np.nan)
            full[:, outputs] = value[:, : len(outputs)] @ np.eye(d)[columns]
            full = full.reshape(3, *shape, d)
            values[name], intervals[name] = full[0], full[1:]
        status = first_status(
            (len(outputs) < y.shape[1], Status.CONSTANT_OUTPUT),
            (np.fmax.reduce(r_squared or np.ones(1)) < _MIN_R_SQUARED, Status.NOT_MONOTONE),
        )
        counts = {"n_evaluations": runs.n_given, "n_dropped": runs.n_given - n}
        result = self._result(runs.names, values, intervals=intervals, status=status, **counts)
        return replace(result, output_names=runs.output_names or result.output_names)


class Correlation(TableMethod):
    """Correlation and regression coefficients of the values and of their ranks, with bootstrap
    intervals. It is a host-side driver.

    They are the correlations `pearson` and `spearman`; the partial correlations `pcc` and `prcc`;
    and the standardised regression coefficients `src` and `srrc`. They mean little unless
    `r_squared` or `rank_r_squared` is near 1, and under 0.7 the result is flagged.

    Examples:
        >>> x = uq.Inputs([uq.Normal(0, 1)] * 2).sample(4000, method="sobol", key=0)
        >>> print(uq.Correlation().analyze(x, 3 * x[:, 0] - 4 * x[:, 1]).src.round(2))
        [ 0.6 -0.8]
    """

    _title, _n_plotted = "Correlation and regression", 2
    _columns = "src", "srrc", "pearson", "spearman", "pcc", "prcc"

    def _estimates(self, x: np.ndarray, y: np.ndarray, names: list[str]) -> Estimates:
        (n, d), rng = x.shape, np.random.default_rng(0)
        values, vectors = np.linalg.eigh(x.T @ x / n)
        if n < (least := 2 * d + 4):
            raise InvalidValueError(
                f"A regression on {d} inputs needs at least {least} runs; got {n}."
            )
        if values[0] < _COLLINEAR:
            those = listing(np.array(names)[np.abs(vectors[:, 0]) > _INVOLVED])
            raise InvalidValueError(
                f"Columns {those} are linear functions of each other. Drop one."
            )
        table = np.hstack([x, y])
        order = (2 * ranks(table)).astype(int) + 2 * (n + 1) * np.arange(table.shape[1])

        def measures(counts: np.ndarray) -> np.ndarray:
            """The coefficients of the values and the ranks, taking each row `counts` times."""
            tally = np.bincount(order.ravel(), np.repeat(counts, table.shape[1]), order.max() + 1)
            ranked = (tally.cumsum() - tally / 2)[order]
            return np.array([_linear(data, counts / n, d) for data in (table, ranked)])

        with np.errstate(all="ignore"):
            best = measures(np.ones(n))
            resamples = (rng.integers(n, size=n) for _ in range(_N_RESAMPLES))
            others = [measures(np.bincount(rows, minlength=n)) for rows in resamples]
        half = Z95 * np.nanstd(others, axis=0, ddof=1) * (n / (n - d - 1)) ** 0.5
        ends = np.stack([best, best - half, best + half], axis=2)
        labels = ("pearson", "src", "pcc"), ("spearman", "srrc", "prcc")
        found = {name: ends[k, i] for k in range(2) for i, name in enumerate(labels[k])}
        explained = (best[:, 0] * best[:, 1]).sum(axis=-1)
        return found | {"r_squared": explained[0], "rank_r_squared": explained[1]}


def _linear(table: np.ndarray, weights: np.ndarray, d: int) -> np.ndarray:
    """The weighted correlations, standardised regression coefficients and partial correlations,
    `(3, m, d)`, of a table with d columns of inputs and then the outputs."""
    z = (table - weights @ table) * np.sqrt(weights)[:, None]
    z /= np.linalg.norm(z, axis=0) + 1e-300
    inverse, pearson = np.linalg.pinv(z[:, :d].T @ z[:, :d], hermitian=True), z[:, d:].T @ z[:, :d]
    slopes = pearson @ inverse
    rest = np.maximum(1 - (slopes * pearson).sum(axis=1, keepdims=True), 1e-14)
    return np.array([pearson, slopes, slopes / np.sqrt(slopes**2 + rest * np.diag(inverse))])


def bins(column: np.ndarray, count: int) -> np.ndarray:
    """The number of the bin of each value, from 0, for about `count` bins that hold equally many
    values. Ties share a bin."""
    share = (ranks(column[:, None])[:, 0] - 0.5) / len(column)
    return np.unique((share * count).astype(int), return_inverse=True)[1]


class GivenData(TableMethod):
    """First-order indices `first_order`, Var E[Y | Xᵢ]/Var Y, from any table of runs. Under
    dependence they are Kucherenko's. It is a host-side driver.

    The conditional mean is fitted by a straight line in each of n^(1/3) bins of the input, or in up
    to 16 times as many if that clearly explains more. The share that they explain by chance is
    subtracted, as in an adjusted R².

    Examples:
        >>> x = uq.Inputs([uq.Uniform(-1, 1)] * 2).sample(4096, method="sobol", key=0)
        >>> print(abs(uq.GivenData().analyze(x, x[:, 0] ** 2).first_order).round(1))
        [1. 0.]
    """

    _title, _columns = "First-order indices from a table", ("first_order",)

    def _estimates(self, x: np.ndarray, y: np.ndarray, names: list[str]) -> Estimates:
        counts = [round(len(x) ** (1 / 3)) * 2**k for k in range(_N_BINNINGS)]
        counts = counts[:1] + [count for count in counts[1:] if _MIN_BIN * count <= len(x)]
        found, outputs = [], np.arange(y.shape[1])
        for column in x.T:
            estimates, errors = np.stack([_explained(column, y, count) for count in counts], axis=1)
            # Take the fewest bins that no finer binning clearly beats.
            best = np.argmax(estimates >= (estimates - _CLEAR_GAIN * errors).max(axis=0), axis=0)
            low, high = estimates - Z95 * errors, estimates + Z95 * errors
            # Bins bias the estimate downwards, so the interval also covers the next finer binning.
            high = np.maximum(high, np.vstack([high[1:], high[-1:]]))
            found.append(np.stack([estimates, low, high])[:, best, outputs])
        return {"first_order": np.stack(found, axis=-1)}


def _explained(column: np.ndarray, y: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The adjusted R² of a straight line in each of `count` bins, with its error, `(m,)`."""
    n, labels = len(y), bins(column, count)
    sizes = np.bincount(labels)

    def sums(values: np.ndarray) -> np.ndarray:
        return np.column_stack([np.bincount(labels, v) for v in values.T])

    x, y_within = (a - (sums(a) / sizes[:, None])[labels] for a in (column[:, None], y))
    sloped = (spread := sums(x * x)) > 1e-20
    residuals = y_within - x * (sums(x * y_within) / np.where(sloped, spread, np.inf))[labels]
    used = len(sizes) + sloped.sum()
    squares = residuals**2 * (n - 1) / (n - used)
    unexplained = squares.mean(axis=0)
    # Add the variance of the influence function and that of the share explained by chance.
    variance = (squares - unexplained * y**2).var(axis=0) / n + 2 * used * (unexplained / n) ** 2
    return 1 - unexplained, np.sqrt(variance)

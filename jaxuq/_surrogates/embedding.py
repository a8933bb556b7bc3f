"""Stochastic spectral embedding: polynomials on the cells of a tree."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuq._core import checks
from jaxuq._core.arrays import AnyArray, ArrayLike, namespace
from jaxuq._core.blocks import block_size
from jaxuq._core.diagnostics import warn
from jaxuq._core.display import Summary
from jaxuq._core.keys import Key
from jaxuq._core.module import Module
from jaxuq._inputs.inputs import Inputs
from jaxuq._models.pure import PureModel
from jaxuq._polynomials.indices import Terms, Truncation
from jaxuq._polynomials.recurrences import jacobi, orthonormal_polynomials
from jaxuq._surrogates.pce import least_squares
from jaxuq._surrogates.plain import PlainSurrogate, Scaling, flat, known_runs
from jaxuq._surrogates.runs import FOLDS, equal_rows, folds, held_out
from jaxuq._surrogates.surrogate import POOR_FIT

_MAX_TERMS, _SPLIT_TERMS, _MAX_INTERACTING = 170, 28, 30
"""The most terms in a cell, and in the quick fits that look for a split; and the most inputs for
which there are interaction terms. They bound the time of a fit."""

_RUNS_PER_TERM, _RUNS_PER_SPLIT_TERM, _MIN_RUNS = 1.5, 5, 5
"""The fewest runs for each term of a cell, and of a quick fit, which must hold on both sides of a
split. A cell also keeps at least `_MIN_RUNS`, and two more than a linear fit has terms."""

_GAIN, _MAX_DEPTH, _EXACT = 0.7, 12, 1e-20
"""A split must lower the squared leave-one-out error by this factor, as the best of many gains by
chance. The tree ends at this depth, and where the relative error is only rounding."""

_SCAN, _RIDGE = 24, 1e-9
"""The split positions in each pass of a scan, and the ridge that keeps their fits solvable."""

_STEP, _TAIL_SAMPLE = 1e-3, 4096
"""The relative step for the slope at the edge of the runs, and the size of the sample on which the
extrapolation is checked."""


def _terms(z: AnyArray, factors: AnyArray, recurrence: AnyArray, edge: AnyArray = None) -> AnyArray:
    """The Legendre terms `(n, n_terms)` at the standardised points `z`, `(n, d)`. If `edge` holds
    the nearest points within the range of the runs, each factor continues linearly from there."""
    table = orthonormal_polynomials((z if edge is None else edge).T, recurrence)
    if edge is not None:
        stepped = orthonormal_polynomials((edge + _STEP * (z - edge)).T, recurrence)
        table += 1 / _STEP * (stepped - table)
    return table.reshape(-1, len(z))[factors].prod(axis=1).T


class Cells(Module):
    """The cells of one output, which are boxes, and the local expansion on each.

    Attributes:
        low: The lower corners, `(cells, d)`.
        high: The upper corners, `(cells, d)`, which belong to the neighbours.
        scaling: The standardisation of the inputs in each cell.
        coefficients: The coefficients of each local expansion, `(cells, n_terms)`.
        training_range: The standardised range of each cell's runs, `(cells, 2, d)`.
    """

    low: AnyArray
    high: AnyArray
    scaling: Scaling
    coefficients: AnyArray
    training_range: AnyArray

    def values(self, x: AnyArray, factors: AnyArray, recurrence: AnyArray) -> AnyArray:
        """The standardised output `(n,)` at the points `(n, d)`."""
        xp = namespace(self, x)
        index = ((x[:, None] >= self.low) & (x[:, None] < self.high)).all(axis=2).argmax(axis=1)
        parts = self.scaling, self.training_range, self.coefficients
        scaling, ends, coefficients = jax.tree.map(lambda part: xp.asarray(part)[index], parts)
        edge = xp.clip(z := scaling.forward(x), ends[:, 0], ends[:, 1])
        return (_terms(z, factors, recurrence, edge) * coefficients).sum(axis=1)


class Piecewise(PureModel):
    """The `Cells` of each output. All share their terms, as `factors` in a table of the Legendre
    polynomials of `recurrence`."""

    output_scaling: Scaling
    outputs: tuple[Cells, ...]
    factors: AnyArray
    recurrence: AnyArray

    @property
    def block_size(self) -> int:
        corners = max(cells.low.size for cells in self.outputs)
        return block_size(self.factors.size + corners, smallest=32)

    @property
    def discontinuous(self) -> bool:
        return any(len(cells.low) > 1 for cells in self.outputs)

    def rows(self, x: Array) -> Array:
        values = [cells.values(x, self.factors, self.recurrence) for cells in self.outputs]
        return self.output_scaling.backward(jnp.stack(values, axis=1))


class _Leaf(NamedTuple):
    """One cell, without the leading axis of `Cells`, and its squared leave-one-out residual."""

    cell: Cells
    squares: float


class _Builder(NamedTuple):
    """Grows the tree of cells. All share the terms `factors`, which enter a fit in rising `tiers`
    of degree and interaction order. A cell holds at least `min_runs`."""

    factors: np.ndarray
    tiers: np.ndarray
    recurrence: np.ndarray
    min_runs: int

    def columns(self, x: np.ndarray, count: int) -> tuple[Scaling, np.ndarray, np.ndarray]:
        """The scaling of the points `x`; and the values and positions of those of the first `count`
        terms that are not collinear on them."""
        scaling = Scaling.of(x)
        psi = _terms(scaling.forward(x), self.factors[: max(count, 1)], self.recurrence)
        return scaling, psi[:, own := np.flatnonzero(least_squares.independent(psi.T))], own

    def leaf(self, x: np.ndarray, y: np.ndarray, low: np.ndarray, high: np.ndarray) -> _Leaf:
        """The best local expansion of the runs in one cell."""
        scaling, psi, own = self.columns(x, int(len(x) / _RUNS_PER_TERM))
        error, found = least_squares.best_leading(psi, y, self.tiers[own], corrected=True)
        coefficients = np.zeros(len(self.factors))
        coefficients[own[: len(found)]] = found
        ends = (1 + 1 / len(x)) * scaling.forward(np.array([x.min(axis=0), x.max(axis=0)]))
        return _Leaf(Cells(low, high, scaling, coefficients, ends), error**2 * len(y))

    def split(self, x: np.ndarray, y: np.ndarray) -> tuple[int, float] | None:
        """The axis and the value at which low-degree fits on both sides have the least residual."""
        count = min(max(_SPLIT_TERMS, x.shape[1] + 1), len(x) // _RUNS_PER_SPLIT_TERM)
        table = np.column_stack([np.linalg.qr(self.columns(x, count)[1])[0], y])
        best = (np.inf, 0, 0.0)
        for axis, column in enumerate(x.T):
            rows, values = table[order := np.argsort(column)], column[order]
            places = np.flatnonzero(np.diff(values)) + 1
            places = places[(places >= self.min_runs) & (places <= len(x) - self.min_runs)]
            while len(places):  # A coarse scan, and then finer ones around its best.
                step = -(-len(places) // _SCAN)
                k = int((scores := _split_residuals(rows, tried := places[::step])).argmin())
                best = min(best, (scores[k], axis, values[tried[k] - 1 : tried[k] + 1].mean()))
                around = slice(max((k - 1) * step + 1, 0), (k + 1) * step)
                places = places[around] if step > 1 else places[:0]
        return best[1:] if best[0] < np.inf else None

    def leaves(self, x: Any, y: Any, whole: _Leaf, depth: int, may_miss: bool) -> list[_Leaf]:
        """The cell `whole`, or its parts if they clearly do better. One split in a row may gain
        nothing, since a jump can need two to be isolated."""
        if whole.squares < _EXACT * len(y) or depth == _MAX_DEPTH or not (cut := self.split(x, y)):
            return [whole]
        below, moved = x[:, cut[0]] < cut[1], np.arange(x.shape[1]) == cut[0]
        low, high = whole.cell.low, whole.cell.high
        lower = self.leaf(x[below], y[below], low, np.where(moved, cut[1], high))
        upper = self.leaf(x[~below], y[~below], np.where(moved, cut[1], low), high)
        gains = lower.squares + upper.squares < _GAIN * whole.squares
        if not (gains or may_miss):
            return [whole]
        parts = self.leaves(x[below], y[below], lower, depth + 1, gains)
        parts += self.leaves(x[~below], y[~below], upper, depth + 1, gains)
        return parts if sum(part.squares for part in parts) < _GAIN * whole.squares else [whole]

    def cells(self, x: np.ndarray, y: np.ndarray) -> Cells:
        """The cells of one standardised output. Runs at the same point are averaged."""
        _, once, which = np.unique(equal_rows(x), return_index=True, return_inverse=True)
        x, y, far = x[once], np.bincount(which, y) / np.bincount(which), np.full(x.shape[1], np.inf)
        leaves = self.leaves(x, y, self.leaf(x, y, -far, far), 0, True)
        return jax.tree.map(lambda *parts: np.array(parts), *leaves).cell


def _split_residuals(rows: np.ndarray, places: np.ndarray) -> np.ndarray:
    """For each of the `places`, the residual sum of squares of the last column of `rows`, when the
    rows before and after it are fitted separately on the other columns."""
    sums = np.cumsum([part.T @ part for part in np.split(rows, places)], axis=0)
    grams = np.stack([sums[:-1], sums[-1] - sums[:-1]])
    matrices = grams[..., :-1, :-1] + _RIDGE * np.eye(rows.shape[1] - 1)
    products = grams[..., :-1, -1:]
    return sums[-1, -1, -1] - (products * np.linalg.solve(matrices, products)).sum(axis=(0, 2, 3))


class EmbeddedPCE(PlainSurrogate):
    """Stochastic spectral embedding (SSE): local expansions on cells, for a model with jumps or
    kinks (Marelli et al. 2021).

    A cell is a box. It is split where that helps most, and its parts are kept if their
    leave-one-out error is clearly lower. A part's terms include its parent's, so fitting the output
    there is fitting the parent's residual. Splits follow the axes, so a slanted jump becomes a
    staircase, and gains far less.

    The surrogate jumps between cells. `jax.grad` gives the slope within one, so the derivative of a
    statistic misses what moves across them: `propagate` and `sensitivity` refuse it, unless a
    function of yours hides the surrogate. `fit` is a host-side driver, and everything else is a
    pure function.

    Examples:
        >>> x = np.linspace(0, 1, 60)
        >>> model = uq.EmbeddedPCE.fit(x, x**2 + (x > 0.3))
        >>> print(model.n_cells, model([[0.25], [0.5]]).round(4))
        2 [0.0625 1.25  ]
    """

    _model: Piecewise

    @classmethod
    def fit(
        cls,
        x: ArrayLike,
        y: ArrayLike,
        inputs: Inputs | None = None,
        *,
        degree: int = 8,
        on_invalid: str = "raise",
        key: Key = 0,
    ) -> Self:
        """Fit local expansions to the training data.

        Args:
            x: The experimental design, `(n, d)`.
            y: The outputs at those points, `(n, *out)`.
            inputs: The input distribution. It serves to check the columns, and the extrapolation
                of the fit into its tails.
            degree: The highest total degree in a cell, as far as 170 terms allow.
            on_invalid: "raise" refuses runs with NaN or infinity; "drop" leaves them out.
            key: The random key of the five folds of `loo_error`, each of which builds its own tree.
        """
        runs = known_runs(cls, x, y, inputs, on_invalid)
        highest = checks.count(degree, "degree") * (np.ptp(runs.x, axis=0) > 0)
        k, d, scaling = int(np.count_nonzero(highest)), len(highest), Scaling.of(runs.y)
        top = 1 + sum(Truncation(p).count(k) < _MAX_TERMS for p in range(1, degree))
        indices = Truncation(top, 1.0, 1 if k > _MAX_INTERACTING else None).terms(highest).dense(d)
        tiers = indices.sum(axis=1) * (d + 1) + np.count_nonzero(indices, axis=1)
        order = np.argsort(tiers, kind="stable")[: max(_MAX_TERMS, 2 * k + 1)]
        factors, recurrence = Terms.from_dense(indices[order]).table_rows(d), jacobi(top, 1.0, 1.0)
        builder = _Builder(factors, tiers[order], recurrence, max(k + 3, _MIN_RUNS))
        targets = flat(scaling.forward(runs.y))

        def predict(held: np.ndarray) -> np.ndarray:
            trees = (builder.cells(runs.x[~held], own[~held]) for own in targets.T)
            values = [tree.values(runs.x[held], factors, recurrence) for tree in trees]
            return scaling.backward(np.column_stack(values))

        outputs = tuple(builder.cells(runs.x, own) for own in targets.T)
        model = Piecewise(scaling, outputs, factors, recurrence)
        if inputs is not None:
            sample = np.asarray(inputs.sample(_TAIL_SAMPLE, method="sobol", key=0))
            for cells, own in zip(model.outputs, targets.T, strict=True):
                values = cells.values(sample, factors, recurrence)
                # What lies more than a standard deviation beyond the training outputs is error.
                if np.mean((values - values.clip(own.min() - 1, own.max() + 1)) ** 2) > POOR_FIT:
                    warn(
                        "The embedding swings beyond its runs. `loo_error` does not include this "
                        "extrapolation error. Lower `degree`, or add runs in the tails."
                    )
        return cls(runs, model, held_out(predict, runs.y, folds(runs.x, FOLDS, key)))

    @property
    def n_cells(self) -> AnyArray:
        """The number of cells of each output, `(*out,)`."""
        return np.reshape([len(cells.low) for cells in self._model.outputs], self._output_shape)

    def _summary(self) -> Summary:
        facts = {"cells": self.n_cells, "cross-validation error": self.loo_error}
        return Summary("Stochastic spectral embedding", self._run_facts() | facts)

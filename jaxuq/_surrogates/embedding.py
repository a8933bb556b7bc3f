"""Stochastic spectral embedding: polynomials on the cells of a tree."""

from typing import NamedTuple, Self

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
from jaxuq._surrogates.plain import FOLDS, PlainSurrogate, Scaling, flat, held_out, known_runs
from jaxuq._surrogates.runs import equal_rows, folds
from jaxuq._surrogates.surrogate import POOR_FIT

_MOST_TERMS, _SCOUTING_TERMS, _GAIN, _DEEPEST = 170, 28, 0.7, 12


def _terms(z: AnyArray, factors: AnyArray, recurrence: AnyArray, edge: AnyArray = None) -> AnyArray:
    """Legendre's, `(n, terms)`, at the standardised points `(n, d)`; continued straight from the
    `edge` of the runs."""
    table = orthonormal_polynomials((z if edge is None else edge).T, recurrence)
    if edge is not None:
        table += 1e3 * (orthonormal_polynomials((edge + 1e-3 * (z - edge)).T, recurrence) - table)
    return table.reshape(-1, len(z))[factors].prod(axis=1).T


class Cells(Module):
    """One output's boxes, from `low` up to `high`; and each one's scaling, coefficients, and
    `reach`, the standardised range of its runs."""

    low: AnyArray
    high: AnyArray
    scaling: Scaling
    coefficients: AnyArray
    reach: AnyArray

    def values(self, x: AnyArray, factors: AnyArray, recurrence: AnyArray) -> AnyArray:
        """At the points `(n, d)`."""
        xp = namespace(self, x)
        own = ((x[:, None] >= self.low) & (x[:, None] < self.high)).all(axis=2).argmax(axis=1)
        scaling = Scaling(
            xp.asarray(self.scaling.centre)[own], xp.asarray(self.scaling.spread)[own]
        )
        z, reach = scaling.forward(x), xp.asarray(self.reach)[own]
        terms = _terms(z, factors, recurrence, xp.clip(z, reach[:, 0], reach[:, 1]))
        return (terms * xp.asarray(self.coefficients)[own]).sum(axis=1)


class Piecewise(PureModel):
    """The cells of each output, and the terms that they share."""

    of_y: Scaling
    outputs: tuple[Cells, ...]
    factors: AnyArray
    recurrence: AnyArray

    @property
    def block_size(self) -> int:
        return block_size(
            self.factors.size + max(cells.low.size for cells in self.outputs), smallest=32
        )

    @property
    def discontinuous(self) -> bool:
        return any(len(cells.low) > 1 for cells in self.outputs)

    def rows(self, x: Array) -> Array:
        values = [cells.values(x, self.factors, self.recurrence) for cells in self.outputs]
        return self.of_y.backward(jnp.stack(values, axis=1))


class _Leaf(NamedTuple):
    low: np.ndarray
    high: np.ndarray
    scaling: Scaling
    coefficients: np.ndarray
    reach: np.ndarray
    squares: float


class _Builder(NamedTuple):
    """The shared terms, in rising `tiers`; and the fewest runs in a cell."""

    factors: np.ndarray
    tiers: np.ndarray
    recurrence: np.ndarray
    least: int

    def columns(self, x: np.ndarray, count: int) -> tuple[Scaling, np.ndarray, np.ndarray]:
        """Of the first terms, those that these runs can tell apart."""
        scaling = Scaling.of(x)
        psi = _terms(scaling.forward(x), self.factors[: max(count, 1)], self.recurrence)
        return scaling, psi[:, own := np.flatnonzero(least_squares.independent(psi.T))], own

    def leaf(self, x: np.ndarray, y: np.ndarray, low: np.ndarray, high: np.ndarray) -> _Leaf:
        scaling, psi, own = self.columns(x, int(len(x) / 1.5))
        error, found = least_squares.best_leading(psi, y, self.tiers[own], corrected=True)
        coefficients = np.zeros(len(self.factors))
        coefficients[own[: len(found)]] = found
        reach = scaling.forward(np.array([x.min(axis=0), x.max(axis=0)]))
        return _Leaf(low, high, scaling, coefficients, (1 + 1 / len(x)) * reach, error**2 * len(y))

    def cut(self, x: np.ndarray, y: np.ndarray) -> tuple[int, float] | None:
        """The axis and the value at which low-degree fits on both sides leave the least."""
        psi = self.columns(x, min(max(_SCOUTING_TERMS, x.shape[1] + 1), len(x) // 5))[1]
        table, best = np.column_stack([np.linalg.qr(psi)[0], y]), (np.inf, 0, 0.0)
        for axis, column in enumerate(x.T):
            rows, values = table[order := np.argsort(column)], column[order]
            places = np.flatnonzero(np.diff(values)) + 1
            places = places[(places >= self.least) & (places <= len(x) - self.least)]
            while len(places):  # A coarse scan, and then finer ones around its best.
                step = -(-len(places) // 24)
                scores = _left_over(rows, tried := places[::step])
                k = int(scores.argmin())
                best = min(best, (scores[k], axis, values[tried[k] - 1 : tried[k] + 1].mean()))
                places = places[max((k - 1) * step + 1, 0) : (k + 1) * step][
                    : len(places) * (step > 1)
                ]
        return best[1:] if best[0] < np.inf else None

    def leaves(
        self, x: np.ndarray, y: np.ndarray, whole: _Leaf, depth: int, credit: int = 1
    ) -> list[_Leaf]:
        """`whole`, or its parts if they clearly do better. One cut in a row may gain nothing."""
        if whole.squares < 1e-20 * len(y) or depth == _DEEPEST or not (cut := self.cut(x, y)):
            return [whole]
        below, moved = x[:, cut[0]] < cut[1], np.arange(x.shape[1]) == cut[0]
        sides = (
            (below, whole.low, np.where(moved, cut[1], whole.high)),
            (~below, np.where(moved, cut[1], whole.low), whole.high),
        )
        halves = [self.leaf(x[rows], y[rows], low, high) for rows, low, high in sides]
        credit = 1 if sum(half.squares for half in halves) < _GAIN * whole.squares else credit - 1
        if credit < 0:
            return [whole]
        parts = [
            part
            for (rows, *_), half in zip(sides, halves, strict=True)
            for part in self.leaves(x[rows], y[rows], half, depth + 1, credit)
        ]
        return parts if sum(part.squares for part in parts) < _GAIN * whole.squares else [whole]

    def cells(self, x: np.ndarray, y: np.ndarray) -> Cells:
        _, once, which = np.unique(equal_rows(x), return_index=True, return_inverse=True)
        x, y, far = x[once], np.bincount(which, y) / np.bincount(which), np.full(x.shape[1], np.inf)
        low, high, scalings, coefficients, reach, _ = zip(
            *self.leaves(x, y, self.leaf(x, y, -far, far), 0), strict=True
        )
        scaling = Scaling(
            np.array([s.centre for s in scalings]), np.array([s.spread for s in scalings])
        )
        return Cells(
            np.array(low), np.array(high), scaling, np.array(coefficients), np.array(reach)
        )


def _left_over(rows: np.ndarray, places: np.ndarray) -> np.ndarray:
    """The residual sum of squares of the last column, fitted apart before and after each place."""
    sums = np.cumsum([part.T @ part for part in np.split(rows, places)], axis=0)
    grams = np.stack([sums[:-1], sums[-1] - sums[:-1]])
    matrices, products = (
        grams[..., :-1, :-1] + 1e-9 * np.eye(rows.shape[1] - 1),
        grams[..., :-1, -1:],
    )
    return sums[-1, -1, -1] - (products * np.linalg.solve(matrices, products)).sum(axis=(0, 2, 3))


class EmbeddedPCE(PlainSurrogate):
    """Local expansions on boxes, for a model with jumps or kinks (Marelli et al. 2021).

    A box is cut where that helps most, and its parts are kept if their leave-one-out error is
    clearly lower. A part's terms include its parent's, so fitting the output there is fitting the
    parent's residual. Cuts follow the axes, so a slanted jump becomes a staircase, and gains far
    less.

    It jumps between boxes. `jax.grad` gives the slope within one, so the derivative of a statistic
    misses what moves across them: `propagate` and `sensitivity` refuse it, unless a function of
    yours hides the surrogate. `fit` is a driver, and all else is pure.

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
        """`degree` is the highest in a box, within 170 terms. `key` draws the five folds of the
        error, each of which builds its own tree. `inputs` checks the columns, and the fit in its
        tails."""
        runs = known_runs(cls, x, y, inputs, on_invalid)
        of_y, highest = (
            Scaling.of(runs.y),
            checks.count(degree, "degree") * (np.ptp(runs.x, axis=0) > 0),
        )
        k, d = int(np.count_nonzero(highest)), len(highest)
        top = max(
            p for p in range(1, degree + 1) if p == 1 or Truncation(p - 1).count(k) < _MOST_TERMS
        )
        indices = Truncation(top, 1.0, 1 if k > 30 else None).terms(highest).dense(d)
        tiers = indices.sum(axis=1) * (d + 1) + np.count_nonzero(indices, axis=1)
        order = np.argsort(tiers, kind="stable")[: max(_MOST_TERMS, 2 * k + 1)]
        factors, recurrence = Terms.from_dense(indices[order]).table_rows(d), jacobi(top, 1.0, 1.0)
        builder, targets = (
            _Builder(factors, tiers[order], recurrence, max(k + 3, 5)),
            flat(of_y.forward(runs.y)),
        )

        def predict(held: np.ndarray) -> np.ndarray:
            trees = (builder.cells(runs.x[~held], own[~held]) for own in targets.T)
            return of_y.backward(
                np.column_stack([t.values(runs.x[held], factors, recurrence) for t in trees])
            )

        model = Piecewise(
            of_y, tuple(builder.cells(runs.x, own) for own in targets.T), factors, recurrence
        )
        if inputs is not None:
            sample = np.asarray(inputs.sample(4096, method="sobol", key=0))
            for cells, own in zip(model.outputs, targets.T, strict=True):
                values = cells.values(sample, factors, recurrence)
                if np.mean((values - values.clip(own.min() - 1, own.max() + 1)) ** 2) > POOR_FIT:
                    warn(
                        "The embedding swings beyond its runs, unseen by `loo_error`. Lower "
                        "`degree`, or add runs in the tails."
                    )
        return cls(runs, model, held_out(predict, runs.y, folds(runs.x, FOLDS, key)))

    @property
    def n_cells(self) -> AnyArray:
        """The boxes of each output, `(*out,)`."""
        return np.reshape([len(cells.low) for cells in self._model.outputs], self._output_shape)

    def _summary(self) -> Summary:
        facts = {"cells": self.n_cells, "cross-validation error": self.loo_error}
        return Summary("Stochastic spectral embedding", self._run_facts() | facts)

"""Gradient-enhanced regression, on derivatives as well as values (Peng, Hampton & Doostan 2016)."""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxuq._core.blocks import map_points
from jaxuq._core.module import replace
from jaxuq._inputs.inputs import Inputs
from jaxuq._polynomials.basis import PolynomialBasis, Polynomials, standardised, without_terms
from jaxuq._polynomials.indices import Terms
from jaxuq._surrogates.pce import fitting
from jaxuq._surrogates.pce.pursuit import OMP
from jaxuq._surrogates.pce.search import Search
from jaxuq._surrogates.pce.solvers import SparseSolver
from jaxuq._surrogates.runs import Runs, equal_rows, folds

_WEIGHT = 0.4
"""The weight of a derivative in a standardised input, beside a value. It gives their rows of the
regression matrix similar sizes."""

_MAX_LADDER_SIZE = 10**5
"""Up to this many equations times inputs, the adaptive basis starts from a search over degrees.
Beyond it that search is too costly, and the basis starts from the constant."""

_FOLDS, _EXACT = 5, 1e-16
"""The folds that estimate the selection bias, and the relative error below which it is ignored."""


class _System(NamedTuple):
    """The tables of the univariate polynomials and of their derivatives at the runs, and which of
    the `d` inputs are `free` to vary. Calling it gives the regression matrix of some terms."""

    table: np.ndarray
    slopes: np.ndarray
    free: np.ndarray
    d: int

    def rows(self, factors: np.ndarray) -> np.ndarray:
        """Each term's values and then its derivatives, `(P, 1 + k, n)`."""
        parts, places = self.table[factors], np.arange(factors.shape[1])
        out = np.zeros((len(factors), 1 + self.d, self.table.shape[1]))
        out[:, 0] = parts.prod(axis=1)
        for r, rows in enumerate(factors.T):
            own = _WEIGHT * self.slopes[rows] * parts[:, places != r].prod(axis=1)
            out[np.arange(len(rows)), 1 + rows % self.d] += own
        return out[:, np.r_[0, 1 + self.free]]

    def reflected(self, rows: np.ndarray) -> np.ndarray:
        """Flatten `rows`, `(P, 1 + k, n)`, and apply the Householder reflection that makes the
        constant term all ones again, as every solver expects. It changes no least-squares fit."""
        flat, n = rows.reshape(len(rows), -1), rows.shape[2]
        size = flat.shape[1]
        mirror = (np.arange(size) < n) / n**0.5 - size**-0.5
        return (flat - np.outer(flat @ mirror, 2 * mirror / (mirror @ mirror))) * (size / n) ** 0.5

    def __call__(self, factors: np.ndarray) -> np.ndarray:
        return self.reflected(self.rows(factors))


def _jacobians(basis: PolynomialBasis, x: Array) -> Array:
    """The derivatives of the standardised variables in the inputs, `(n, d, d)`."""
    return jax.vmap(jax.jacfwd(lambda point: basis._standardise(point[:, None])[:, 0]))(x)


def _slopes(basis: PolynomialBasis, z: np.ndarray, table: np.ndarray) -> np.ndarray:
    """The derivatives of the `table` in the standardised variables `z`, by the recurrence."""
    values = table.reshape(-1, *z.shape)
    slopes, previous = np.zeros_like(values), 0.0
    for k, (a, b) in enumerate(basis._recurrence[..., None]):
        slopes[k + 1] = ((z - a) * slopes[k] + values[k] - previous) / b
        previous = b * slopes[k]
    return slopes.reshape(table.shape)


def expansion_with_gradients(
    runs: Runs,
    gradients: np.ndarray,
    inputs: Inputs,
    search: Search,
    solver: SparseSolver | None,
    polynomials: Polynomials,
) -> tuple[fitting.Expansion, Search]:
    """The expansion fitted to values and `gradients`, `(n, m, d)`, and `search` with the optimism
    of its error. A leave-one-out residual omits a run with all its derivatives. A repeated point
    counts once."""
    _, once, which = np.unique(equal_rows(runs.x), return_index=True, return_inverse=True)
    runs = replace(runs, x=runs.x[once], y=runs.y[once], rows=runs.rows[once])
    (n, d), free, gradients = runs.x.shape, np.array(inputs.random_indices), gradients[once]
    prepared = fitting.prepare(runs, inputs, search, polynomials, np.ones(n), 1 + len(free))
    basis, table, used = prepared.basis, prepared.table, search
    system = _System(table, _slopes(basis, standardised(basis, runs.x), table), free, d)
    jacobians = np.asarray(map_points(_jacobians, without_terms(basis), runs.x, 16))
    slopes = np.linalg.solve(jacobians[:, free][:, :, free].mT, gradients[..., free].mT)
    data = np.concatenate([runs.y.reshape(n, 1, -1), _WEIGHT * slopes], axis=1).T
    if search.degrees is None:
        growth = "ladder" if data[0].size * d < _MAX_LADDER_SIZE else "constant"
        used = replace(search, solver=solver or OMP(), growth=growth)

    def expanded(rows: np.ndarray) -> fitting.Expansion:
        part = system._replace(table=system.table[:, rows], slopes=system.slopes[:, rows])
        y = part.reflected(data[..., rows]).T
        return fitting.expand(prepared._replace(build=part), y, np.ones(len(y)), used)

    fit = expanded(np.ones(n, bool))
    factors = Terms.from_dense(fit.basis.multi_indices).table_rows(d)
    residuals = np.empty((n, len(data)))
    for i, (terms, values) in enumerate(zip(fit.rankings, data, strict=True)):
        psi = system.rows(factors[terms])
        rest = values - np.tensordot(fit.solution.coefficients[terms, i], psi, 1)
        q = np.linalg.qr(psi.T.reshape(-1, len(terms)))[0].reshape(n, -1, len(terms))
        # The block form of 1 − leverage, kept invertible where a run alone determines a term.
        kept = (1 + 1e-12) * np.eye(q.shape[1]) - q @ q.mT
        residuals[:, i] = np.linalg.solve(kept, rest.T[..., None])[:, 0, 0]
    optimism, own = 1.0, np.mean(residuals**2, axis=0) * fit.solution.correction
    if search.selects and n >= _FOLDS and (hard := own > _EXACT * data[:, 0].var(axis=1)).any():
        # As in the default fit, go half way on a log scale to the error of folds that choose anew.
        gaps = data[:, 0].T.copy()
        for held in folds(runs.x, _FOLDS, 0):
            gaps[held] -= expanded(~held).values(table[:, held])
        ratios = np.mean(gaps**2, axis=0)[hard] / own[hard]
        optimism = max(float(np.exp(np.log(ratios).mean() / 2)), 1.0)
    solution = fit.solution._replace(loo_residuals=residuals[which])
    return fit._replace(solution=solution), replace(search, optimism=optimism)

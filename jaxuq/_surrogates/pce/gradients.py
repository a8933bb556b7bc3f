"""Regression on gradients as well as values (Peng, Hampton & Doostan 2016)."""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxuq._core.blocks import map_points
from jaxuq._core.module import replace
from jaxuq._inputs.inputs import Inputs
from jaxuq._polynomials.basis import PolynomialBasis, Polynomials, standardised
from jaxuq._polynomials.indices import Terms
from jaxuq._surrogates.pce import fitting
from jaxuq._surrogates.pce.pursuit import OMP
from jaxuq._surrogates.pce.search import Search
from jaxuq._surrogates.pce.solvers import Solver
from jaxuq._surrogates.runs import Runs

_WEIGHT = 0.4
"""Of a derivative in a standardised input, beside a value. It makes their rows of like size."""


class _System(NamedTuple):
    """The univariate polynomials and their derivatives at the runs, and the inputs that vary."""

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

    def levelled(self, rows: np.ndarray) -> np.ndarray:
        """`(P, 1 + k, n)` as `(P, N)`, after the reflection that makes the constant term all ones
        again, as every solver expects. It changes no least-squares fit."""
        flat, n = rows.reshape(len(rows), -1), rows.shape[2]
        size = flat.shape[1]
        mirror = (np.arange(size) < n) / n**0.5 - size**-0.5
        return (flat - np.outer(flat @ mirror, 2 * mirror / (mirror @ mirror))) * (size / n) ** 0.5

    def __call__(self, factors: np.ndarray) -> np.ndarray:
        return self.levelled(self.rows(factors))


def _stretch(basis: PolynomialBasis, x: Array) -> Array:
    return jax.vmap(jax.jacfwd(lambda point: basis._standardise(point[:, None])[:, 0]))(x)


def _slopes(basis: PolynomialBasis, z: np.ndarray, table: np.ndarray) -> np.ndarray:
    """The derivative of the recurrence."""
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
    solver: Solver | None,
    polynomials: Polynomials,
) -> fitting.Expansion:
    """From `gradients`, `(n, m, d)`. The residuals leave out a run with all its derivatives."""
    (n, d), free = runs.x.shape, np.array(inputs._random)
    prepared = fitting.prepare(runs, inputs, search, polynomials, np.ones(n), 1 + len(free))
    basis = prepared.basis
    system = _System(
        prepared.table, _slopes(basis, standardised(basis, runs.x), prepared.table), free, d
    )
    lean = replace(basis, multi_indices=None, _recurrence=None, _factors=())
    stretch = np.asarray(map_points(_stretch, lean, runs.x, 16))[:, free][:, :, free]
    own = np.linalg.solve(stretch.mT, gradients[..., free].mT)
    data = np.concatenate([runs.y.reshape(n, 1, -1), _WEIGHT * own], axis=1).T
    y = system.levelled(data).T
    if search.degrees is None:
        search = replace(
            search, solver=solver or OMP(), growth="ladder" if len(y) * d < 10**5 else "constant"
        )
    fit = fitting.expand(prepared._replace(build=system), y, np.ones(len(y)), search)

    factors = Terms.from_dense(fit.basis.multi_indices).table_rows(d)
    residuals = np.empty((n, len(data)))
    for i, (terms, values) in enumerate(zip(fit.rankings, data, strict=True)):
        psi = system.rows(factors[terms])
        rest = values - np.tensordot(fit.solution.coefficients[terms, i], psi, 1)
        q = np.linalg.qr(psi.T.reshape(-1, len(terms)))[0].reshape(n, -1, len(terms))
        kept = (1 + 1e-12) * np.eye(q.shape[1]) - q @ q.mT
        residuals[:, i] = np.linalg.solve(kept, rest.T[..., None])[:, 0, 0]
    return fit._replace(solution=fit.solution._replace(loo_residuals=residuals))

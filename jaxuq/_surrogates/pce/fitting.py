"""From checked runs to the terms and coefficients of an expansion."""

import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuq._core.arrays import AnyArray, bad_rows
from jaxuq._core.diagnostics import warn
from jaxuq._core.errors import InvalidValueError, JaxUQWarning, listing
from jaxuq._core.module import replace
from jaxuq._inputs.inference.dependence import strongest_dependence
from jaxuq._inputs.inputs import Inputs
from jaxuq._inputs.joint import dependence_mask
from jaxuq._inputs.marginals.from_data import KernelDensity
from jaxuq._inputs.marginals.positive import LogNormal
from jaxuq._polynomials.basis import (
    PolynomialBasis,
    Polynomials,
    host_columns,
    host_table,
    univariate_basis,
)
from jaxuq._polynomials.indices import Terms, term_order
from jaxuq._polynomials.regression import Solution
from jaxuq._surrogates.pce import least_squares
from jaxuq._surrogates.pce.growth import grow
from jaxuq._surrogates.pce.lars import LARS
from jaxuq._surrogates.pce.search import Prepared, Search, Selection, select
from jaxuq._surrogates.pce.tails import departures
from jaxuq._surrogates.runs import Runs

_FAR = 1e3
"""No law puts runs this many standard deviations out, and powers of such values overflow."""

_WIDEST_NATIVE = 0.6
"""The `log_std` beyond which a lognormal's own polynomials belong to its unseen tail."""


class Expansion(NamedTuple):
    """A fit of `m` outputs. Row i of `supports` lists output i's terms, padded with −1; it has a
    single row when all outputs share theirs."""

    basis: PolynomialBasis
    supports: np.ndarray
    solution: Solution
    selections: list[Selection]
    rankings: list[np.ndarray]  # Each output's terms, in the order in which they were chosen.


def check_dependence(runs: Runs, inputs: Inputs | None) -> str | None:
    """What to say about dependent columns whenever statistics are taken under the sample's law.

    Under given `inputs`, only a design too collinear to tell their effects apart is a fault.
    """
    if inputs is None:
        return strongest_dependence(runs.x, runs.names, 0.1)
    if inputs.copula is None and (dependence := strongest_dependence(runs.x, runs.names, 0.9)):
        warn(
            f"{dependence} `inputs` makes them independent, so moments and indices rest on "
            "extrapolation. Give `inputs` a copula, or add runs."
        )
    return None


def distinct_values(x: np.ndarray) -> np.ndarray:
    """The number of different values in each column."""
    return 1 + np.count_nonzero(np.diff(np.sort(x, axis=0), axis=0), axis=0)


def prepare(
    runs: Runs,
    inputs: Inputs,
    search: Search,
    polynomials: Polynomials,
    copies: np.ndarray,
    per_run: int = 1,
) -> Prepared:
    """Check the runs, each of `per_run` numbers, against the laws; and tabulate the polynomials."""
    n, distinct = per_run * len(runs.x), per_run * round((1 / copies).sum())
    if distinct < 3:
        raise InvalidValueError(f"A fit needs at least 3 distinct runs; got {distinct}.")
    values = distinct_values(runs.x)
    free = [i for i in inputs.random_indices if values[i] > 1]
    if not free:
        raise InvalidValueError("No input varies between the runs, so there is nothing to fit on.")
    search.check_size(len(free), n, distinct)
    ladders = (search.ladder(q, len(free), n, distinct) for q in search.norms)
    top = max(rule.degree for ladder in ladders for rule, _ in ladder)
    top = search.tried[-1] if search.degrees is None else top
    # Unbounded laws need longer recurrences, for Gauss rules that reach beyond the runs.
    bounded = all(np.isfinite(law.support).all() for law in inputs.marginals)
    long, highest = univariate_basis(inputs, max(top, 1 if bounded else 30), polynomials)
    basis = replace(long, _recurrence=long._recurrence[: max(top, 1)])
    table = host_table(basis, runs.x)
    for i in inputs.random_indices:
        _check_column(runs, i, table[len(inputs) + i], basis.kinds[i], values[i])
    # Polynomials past the number of distinct values repeat lower ones on the runs.
    usable = np.where(
        dependence_mask(inputs), highest, np.minimum(highest, values * min(per_run, 2) - 1)
    )
    return Prepared(basis, table, usable, None if bounded else departures(long, table, highest))


def _check_column(runs: Runs, i: int, z: np.ndarray, kind: str, n_values: int) -> None:
    name = runs.names[i]
    rows = np.union1d(bad_rows(z), np.flatnonzero(np.abs(z) > _FAR))
    if len(rows):
        raise InvalidValueError(
            f"The law of input {name!r} cannot have produced its values in rows "
            f"{listing(runs.rows[rows])} (counted from 0). Check the order and the units of the "
            "columns."
            + ("" if kind == "native" else " A value on a bound must be moved inside it.")
        )
    if n_values == 1:
        warn(f"Input {name!r} has one value in all runs, so the fit knows nothing of its effect.")
    elif len(z) >= 10 and (z.min() > 1 or z.max() < -1):
        warn(
            f"All the runs lie to one side of the law of input {name!r}, so moments and indices "
            "rest on extrapolation. Check the order and the units of the columns."
        )


def expand(
    prepared: Prepared,
    y: np.ndarray,
    copies: np.ndarray,
    search: Search,
) -> Expansion:
    """Choose terms for the outputs `(n, m)`, and fit them."""
    return assemble(prepared, choose(prepared, y, copies, search), y, copies)


def choose(
    prepared: Prepared, y: np.ndarray, copies: np.ndarray, search: Search
) -> list[Selection]:
    """The terms of each of the outputs `(n, m)`."""
    if search.growth is None:
        return list(select(search, prepared, y.T, copies))
    starts = [Terms.from_dense(np.zeros((1, len(prepared.highest)), np.int32))] * y.shape[1]
    if search.growth == "ladder":
        starts = [
            own.terms for own in select(replace(search, solver=LARS()), prepared, y.T, copies)
        ]
    return [
        grow(search, prepared, own, copies, start) for own, start in zip(y.T, starts, strict=True)
    ]


def assemble(
    prepared: Prepared, selections: list[Selection], y: np.ndarray, copies: np.ndarray
) -> Expansion:
    """Fit the chosen terms."""
    basis, table, highest = prepared[:3]
    position: dict[tuple[tuple[int, int], ...], int] = {}
    own = [
        [
            position.setdefault(
                tuple(pair for pair in zip(*term, strict=True) if pair[1]), len(position)
            )
            for term in zip(terms.columns.tolist(), terms.degrees.tolist(), strict=True)
        ]
        for terms, *_ in selections
    ]
    indices = np.zeros((len(position), len(highest)), np.int32)
    for row, pairs in zip(indices, position, strict=True):
        for column, degree in pairs:
            row[column] = degree
    order = np.lexsort(-indices.T[::-1])
    order = order[term_order(indices[order])]
    basis = basis._with_terms(Terms.from_dense(indices[order]))
    rank = np.argsort(order)
    if prepared.build is None:
        psi = host_columns(table, basis._factors).T
    else:
        psi = prepared.build(Terms.from_dense(indices[order]).table_rows(len(highest))).T

    rankings = [rank[terms] for terms in own]
    if all(len(terms) == len(order) for terms in own):
        supports = np.arange(len(order))[None]
        return Expansion(basis, supports, least_squares.solve(psi, y, copies), selections, rankings)
    supports = np.full((len(own), max(map(len, own))), -1)
    solution = Solution(np.zeros((len(order), len(own))), np.empty_like(y), np.empty(len(own)))
    for i, support in enumerate(rankings):
        supports[i, : len(support)] = support
        part = least_squares.solve(psi[:, support], y[:, i, None], copies)
        solution.coefficients[support, i] = part.coefficients[:, 0]
        solution.loo_residuals[:, i] = part.loo_residuals[:, 0]
        solution.correction[i] = part.correction
    return Expansion(basis, supports, solution, selections, rankings)


def held_out(
    prepared: Prepared, y: np.ndarray, copies: np.ndarray, search: Search, held: np.ndarray
) -> np.ndarray:
    """The residuals of the `held` runs, with terms chosen and fitted on the others."""
    part = prepared._replace(table=prepared.table[:, ~held])
    fit = expand(part, y[~held], copies[~held], search)
    return y[held] - host_columns(prepared.table[:, held], fit.basis._factors).T @ fit.solution[0]


def other_polynomials(inputs: Inputs, basis: PolynomialBasis) -> dict[str, str]:
    """The alternative to the default that `best_expansion` describes; empty if there is none."""
    own = {
        name: "native"
        for name, law, kind in zip(inputs.names, inputs.marginals, basis.kinds, strict=True)
        if kind == "normal" and isinstance(law, LogNormal) and law.log_std < _WIDEST_NATIVE
    }
    own |= {
        name: "uniform"
        for name, law in zip(inputs.names, inputs.marginals, strict=True)
        if isinstance(law, KernelDensity) and inputs.copula is None
    }
    return own


def best_expansion(
    runs: Runs, inputs: Inputs, search: Search, polynomials: Polynomials, copies: np.ndarray
) -> tuple[Prepared, Expansion]:
    """`prepare` and `expand`, in the better of two bases if that is left open.

    Hermite's polynomials in its logarithm are complete for a lognormal input, but need a high
    degree for a response that is linear in it, as to a load, and then fall short in the tail. Its
    own polynomials are the opposite. A table's smoothed columns are also tried through their CDFs,
    which spends the degrees where the data are dense.
    """
    y = runs.y.reshape(len(copies), -1)
    prepared = prepare(runs, inputs, search, polynomials, copies)
    first = expand(prepared, y, copies, search)
    own = other_polynomials(inputs, prepared.basis)
    if polynomials != "auto" or search.degrees is not None or not own:
        return prepared, first
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", JaxUQWarning)  # They have just been given.
        other = prepare(runs, inputs, search, own, copies)
    second = expand(other, y, copies, search)

    def score(fit: Expansion) -> float:
        return np.mean(
            [np.log(s.error + s.extrapolation_error + 1e-24) for s in fit.selections]
        ).item()

    return (other, second) if score(second) < score(first) + np.log(0.9) else (prepared, first)


@jax.jit
def solve_again(
    basis: PolynomialBasis, supports: AnyArray, x: Array, y: Array, copies: Array
) -> Solution:
    """The least-squares fit of `y`, `(n, m)`, on known terms. Pure."""
    psi = basis(x)
    if len(supports) == 1:
        return least_squares.solve(psi, y, copies)

    def one(output: tuple[Array, Array]) -> Solution:
        support, values = output
        part = least_squares.solve(psi[:, support], values[:, None], copies, 1.0 * (support >= 0))
        coefficients = jnp.zeros(basis.n_terms).at[support].add(part.coefficients[:, 0])
        return Solution(coefficients, part.loo_residuals[:, 0], part.correction)

    coefficients, residuals, correction = jax.lax.map(one, (supports, y.T))
    return Solution(coefficients.T, residuals.T, correction)

"""The steps from checked training data to the terms and coefficients of an expansion."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuq._core.arrays import bad_rows
from jaxuq._core.diagnostics import collecting, warn
from jaxuq._core.errors import InvalidValueError, listing
from jaxuq._core.module import replace
from jaxuq._inputs.inference.dependence import strongest_dependence
from jaxuq._inputs.inputs import Inputs
from jaxuq._inputs.joint import dependence_mask
from jaxuq._inputs.marginals.from_data import KernelDensity
from jaxuq._inputs.marginals.positive import LogNormal
from jaxuq._polynomials import basis as bases
from jaxuq._polynomials.basis import PolynomialBasis, Polynomials
from jaxuq._polynomials.indices import Terms, basis_order
from jaxuq._polynomials.regression import Solution, solve
from jaxuq._surrogates.pce.candidates import count_distinct
from jaxuq._surrogates.pce.growth import grow
from jaxuq._surrogates.pce.lars import LARS
from jaxuq._surrogates.pce.search import Prepared, Search, Selection, select
from jaxuq._surrogates.pce.tails import departures
from jaxuq._surrogates.runs import Runs

_DEPENDENT, _CONFOUNDED = 0.1, 0.9
"""Correlations between columns. Beyond the first, the statistics of a data-driven fit need a
copula. Beyond the second, the design cannot separate the effects of two independent inputs."""

_FAR = 1e3
"""No marginal puts runs this many standard deviations out, and powers of such values overflow."""

_ONE_SIDED = 10
"""So many runs, all more than a standard deviation to one side of the mean, are not chance."""

_TAIL_NODES = 30
"""The fewest Gauss nodes for the extrapolation error, so that they reach beyond the runs."""

_WIDEST_NATIVE = 0.6
"""The `log_std` beyond which a lognormal's own polynomials are determined by its unsampled tail."""

_CLEARLY_BETTER, _EXACT = 0.9, 1e-24
"""Other polynomials replace the default only if they lower the error by this factor. Errors below
the second value count as equal, since they are rounding."""


class Expansion(NamedTuple):
    """A fit of `m` outputs.

    Attributes:
        basis: The terms that any output uses.
        supports: Row i lists the active terms of output i, padded with −1. There is a single row
            when all outputs share their terms.
        solution: The coefficients and leave-one-out residuals.
        selections: The result of each output's search.
        rankings: Each output's active terms, in the order in which they were chosen.
    """

    basis: PolynomialBasis
    supports: np.ndarray
    solution: Solution
    selections: list[Selection]
    rankings: list[np.ndarray]

    def values(self, table: np.ndarray) -> np.ndarray:
        """The predictions `(n, m)` at the points of a `host_table`."""
        return bases.table_matrix(self.basis, table) @ self.solution.coefficients


def check_dependence(runs: Runs, inputs: Inputs | None) -> str | None:
    """For a data-driven fit, a sentence about its dependent columns, if it has any.

    With given `inputs` the result is None, and a design too collinear for them causes a warning.
    """
    if inputs is None:
        return strongest_dependence(runs.x, runs.names, _DEPENDENT)
    if inputs.copula is None and (found := strongest_dependence(runs.x, runs.names, _CONFOUNDED)):
        warn(
            f"{found} `inputs` makes them independent, so moments and indices rest on "
            "extrapolation. Give `inputs` a copula, or add runs."
        )
    return None


def distinct_values(x: np.ndarray) -> np.ndarray:
    """The number of different values in each column."""
    return 1 + np.count_nonzero(np.diff(np.sort(x, axis=0), axis=0), axis=0)


def prepare(
    runs: Runs, inputs: Inputs, search: Search, kinds: Polynomials, copies: Any, per_run: int = 1
) -> Prepared:
    """Check the experimental design against `inputs`, and tabulate the polynomials on it. Each run
    gives `per_run` equations, which is more than 1 with gradients."""
    n, distinct = per_run * len(runs.x), per_run * count_distinct(copies)
    if distinct < 3:
        raise InvalidValueError(f"A fit needs at least 3 distinct runs; got {distinct}.")
    values = distinct_values(runs.x)
    if not (k := sum(1 for i in inputs.random_indices if values[i] > 1)):
        raise InvalidValueError("No input varies between the runs, so there is nothing to fit on.")
    search.check_size(k, n, distinct)
    rules = (rule for q in search.norms for rule, _ in search.ladder(q, k, n, distinct))
    top = max(search.tried[-1] if search.degrees is None else max(r.degree for r in rules), 1)
    bounded = all(np.isfinite(marginal.support).all() for marginal in inputs.marginals)
    long, highest = bases.univariate_basis(inputs, top if bounded else max(top, _TAIL_NODES), kinds)
    table = bases.host_table(basis := bases.up_to_degree(long, top), runs.x)
    for i in inputs.random_indices:
        _check_column(runs, i, table[len(inputs) + i], basis.kinds[i], values[i])
    # Polynomials past the number of distinct values repeat lower ones on the runs.
    resolved = np.minimum(highest, values * min(per_run, 2) - 1)
    usable = np.where(dependence_mask(inputs), highest, resolved)
    return Prepared(basis, table, usable, None if bounded else departures(long, table, highest))


def _check_column(runs: Runs, i: int, z: np.ndarray, kind: str, n_values: int) -> None:
    """Check the standardised values `z` of input i against its marginal."""
    name, advice = runs.names[i], "Check the order and the units of the columns."
    if len(rows := np.union1d(bad_rows(z), np.flatnonzero(np.abs(z) > _FAR))):
        raise InvalidValueError(
            f"The distribution of input {name!r} cannot have produced its values in rows "
            f"{listing(runs.rows[rows])} (counted from 0). {advice}"
            + ("" if kind == "native" else " A value on a bound must be moved inside it.")
        )
    if n_values == 1:
        warn(f"Input {name!r} has one value in all runs, so the fit knows nothing of its effect.")
    elif len(z) >= _ONE_SIDED and (z.min() > 1 or z.max() < -1):
        warn(
            f"All the runs lie to one side of the distribution of input {name!r}, so moments and "
            f"indices rest on extrapolation. {advice}"
        )


def expand(prepared: Prepared, y: np.ndarray, copies: np.ndarray, search: Search) -> Expansion:
    """Choose terms for the outputs `y`, `(n, m)`, and fit them."""
    return assemble(prepared, choose(prepared, y, copies, search), y, copies)


def choose(prepared: Prepared, y: Any, copies: np.ndarray, search: Search) -> list[Selection]:
    """Choose the terms of each of the outputs `y`, `(n, m)`."""
    if search.growth is None:
        return select(search, prepared, y.T, copies)
    starts = [Terms.from_dense(np.zeros((1, len(prepared.highest)), np.int32))] * y.shape[1]
    if search.growth == "ladder":
        starts = [s.terms for s in select(replace(search, solver=LARS()), prepared, y.T, copies)]
    return [grow(search, prepared, y[:, i], copies, start) for i, start in enumerate(starts)]


def assemble(prepared: Prepared, selections: list[Selection], y: Any, copies: Any) -> Expansion:
    """Gather the chosen terms in one basis, and fit each of the outputs `(n, m)` on its own."""
    d, position = len(prepared.highest), dict[bytes, int]()
    rows = (selection.terms.dense(d) for selection in selections)
    own = [[position.setdefault(row.tobytes(), len(position)) for row in part] for part in rows]
    indices = np.frombuffer(b"".join(position), np.int32).reshape(-1, d)
    terms = Terms.from_dense(indices[order := basis_order(indices)])
    basis, build, rank = prepared.basis._with_terms(terms), prepared.build, np.argsort(order)
    psi = build(terms.table_rows(d)).T if build else bases.table_matrix(basis, prepared.table)

    rankings = [rank[part] for part in own]
    if all(len(part) == len(order) for part in own):
        supports = np.arange(len(order))[None]
        return Expansion(basis, supports, solve(psi, y, copies), selections, rankings)
    supports = np.full((len(own), max(map(len, own))), -1)
    solution = Solution(np.zeros((len(order), len(own))), np.empty_like(y), np.empty(len(own)))
    for i, support in enumerate(rankings):
        supports[i, : len(support)] = support
        part = solve(psi[:, support], y[:, i, None], copies)
        solution.coefficients[support, i] = part.coefficients[:, 0]
        solution.loo_residuals[:, i] = part.loo_residuals[:, 0]
        solution.correction[i] = part.correction
    return Expansion(basis, supports, solution, selections, rankings)


def held_out(prepared: Prepared, y: Any, copies: Any, search: Search, held: Any) -> np.ndarray:
    """The residuals of the runs in the mask `held`, with terms chosen and fitted on the others."""
    part = prepared._replace(table=prepared.table[:, ~held])
    return y[held] - expand(part, y[~held], copies[~held], search).values(prepared.table[:, held])


def other_polynomials(basis: PolynomialBasis) -> dict[str, str]:
    """The value of `polynomials` to try beside the default `basis`; empty if there is none.

    Hermite polynomials in its logarithm are complete for a lognormal input, but need a high degree
    for a response that is linear in it, as to a load, and then fall short in the tail. Its own
    polynomials are the opposite. A kernel density is also tried through its CDF, which spends the
    degrees where the data are dense.
    """
    inputs, kinds = basis.inputs, {}
    for name, marginal, kind in zip(inputs.names, inputs.marginals, basis.kinds, strict=True):
        if (
            kind == "normal"
            and isinstance(marginal, LogNormal)
            and marginal.log_std < _WIDEST_NATIVE
        ):
            kinds[name] = "native"
        elif isinstance(marginal, KernelDensity) and inputs.copula is None:
            kinds[name] = "uniform"
    return kinds


def best_expansion(
    runs: Runs, inputs: Inputs, search: Search, polynomials: Polynomials, copies: np.ndarray
) -> tuple[Prepared, Expansion]:
    """`prepare` and `expand`. If the user gave neither polynomials nor degrees, `other_polynomials`
    are tried too, and the better fit is returned."""
    prepared = prepare(runs, inputs, search, polynomials, copies)
    first = expand(prepared, y := runs.y.reshape(len(copies), -1), copies, search)
    kinds = other_polynomials(prepared.basis)
    if polynomials != "auto" or search.degrees is not None or not kinds:
        return prepared, first
    with collecting():  # The same warnings have just been given.
        other = prepare(runs, inputs, search, kinds, copies)
    second = expand(other, y, copies, search)
    old, new = (np.log([s.total_error + _EXACT for s in f.selections]) for f in (first, second))
    is_better = new.mean() < old.mean() + np.log(_CLEARLY_BETTER)
    return (other, second) if is_better else (prepared, first)


@jax.jit
def solve_again(basis: PolynomialBasis, supports: Any, x: Array, y: Array, copies: Any) -> Solution:
    """The least-squares fit of `y`, `(n, m)`, on the terms in `supports`. A pure function."""
    psi = basis(x)
    if len(supports) == 1:
        return solve(psi, y, copies)

    def one(output: tuple[Array, Array]) -> Solution:
        support, values = output
        part = solve(psi[:, support], values[:, None], copies, 1.0 * (support >= 0))
        coefficients = jnp.zeros(basis.n_terms).at[support].add(part.coefficients[:, 0])
        return Solution(coefficients, part.loo_residuals[:, 0], part.correction)

    coefficients, residuals, correction = jax.lax.map(one, (supports, y.T))
    return Solution(coefficients.T, residuals.T, correction)

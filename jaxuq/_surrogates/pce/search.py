"""The search over degrees and hyperbolic norms, by corrected leave-one-out error."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from jaxuq._core import checks
from jaxuq._core.errors import InvalidValueError, TooLargeError
from jaxuq._core.module import Module
from jaxuq._polynomials.basis import PolynomialBasis
from jaxuq._polynomials.indices import MAX_TERMS, Terms, Truncation, truncation
from jaxuq._surrogates.pce import least_squares, tails
from jaxuq._surrogates.pce.lars import LARS
from jaxuq._surrogates.pce.solvers import Choice, Regression, SparseSolver

MAX_ENTRIES = 250_000_000
"""The largest matrix of runs by candidates: 2 GB."""

_DEGREES = tuple(range(1, 31))
NORMS = (0.5, 0.75, 1.0)
_AUTOMATIC_TERMS, _AUTOMATIC_ENTRIES = 20_000, 20_000_000

_PATIENCE = 3
"""Degrees in a row without a 5% gain that end a search. Two would stop early on an even or odd
function. While the candidates are few for the runs, the search goes on regardless."""


class Search(Module):
    """The checked options of a fit. `degrees` is None when they are left to the search. With
    `growth`, the basis grows from the "constant", or from what LARS finds on the "ladder"."""

    degrees: tuple[int, ...] | None = eqx.field(static=True)
    norms: tuple[float, ...] = eqx.field(static=True)
    max_interaction: int | None = eqx.field(static=True)
    solver: SparseSolver
    growth: str | None = eqx.field(static=True, default=None)
    optimism: float = 1.0  # A further factor on the leave-one-out error of what it found.

    @property
    def tried(self) -> tuple[int, ...]:
        """The degrees that may be tried, in increasing order."""
        return self.degrees or _DEGREES

    @property
    def selects(self) -> bool:
        """Whether the runs decide which terms are used."""
        return self.solver._is_sparse or len(self.tried) * len(self.norms) > 1

    def check_size(self, d: int, n: int, distinct: int) -> None:
        """Refuse the search if even its smallest candidate set is too large."""
        smallest = Truncation(self.tried[0], self.norms[0], self.max_interaction)
        limit = min(MAX_TERMS, MAX_ENTRIES // n)
        smallest.check_size(d, limit, f" for {n:,} runs")
        if (count := smallest.count(d)) > self.solver._most_candidates(distinct):
            raise InvalidValueError(
                f"Degree {smallest.degree} gives {count:,} terms, so {type(self.solver).__name__} "
                f"needs at least {count + 1:,} distinct runs; got {distinct:,}. Lower `degree`, or "
                "use `solver=uq.LARS()`."
            )

    def ladder(self, q: float, d: int, n: int, distinct: int) -> Iterable[tuple[Truncation, int]]:
        """The distinct, affordable candidate sets for one q, with their sizes."""
        limit = min(MAX_TERMS, MAX_ENTRIES // n, self.solver._most_candidates(distinct))
        if self.degrees is None:
            limit = min(limit, max(min(_AUTOMATIC_TERMS, _AUTOMATIC_ENTRIES // n), d + 1))
        # A sparse solver finds a skipped degree's terms in the next set, so small steps are waste.
        growth = 1.3 if self.degrees is None and self.solver._is_sparse else 1.0
        previous = 0
        for degree in self.tried:
            rule = Truncation(degree, q, self.max_interaction)
            if (count := rule.count(d)) > limit:
                return
            if count > previous * (1.0 if degree == self.tried[-1] else growth):
                yield rule, count
                previous = count


def read_search(
    degree: Any, q: Any, max_interaction: int | None, solver: SparseSolver | None
) -> Search:
    """See `PCE.fit`."""
    solver = LARS() if solver is None else solver
    checks.instance(solver, "solver", SparseSolver, "a solver such as `uq.LARS()` or `uq.OLS()`")
    checks.require_concrete("`degree` and `q`", degree, q)
    if isinstance(degree, range) and len(degree) > 1000:
        raise TooLargeError(f"`degree` lists {len(degree):,} degrees, far more than can be used.")
    degrees = _DEGREES if degree is None else np.ravel(degree).tolist()
    single = degree is not None and np.ndim(degree) == 0
    norms = ((1.0,) if single else NORMS) if q is None else np.ravel(q).tolist()
    rules = [truncation(p, norm, max_interaction) for p in degrees for norm in norms]
    if not rules:
        raise InvalidValueError("`degree` and `q` must each hold at least one value.")
    return Search(
        None if degree is None else tuple(sorted({rule.degree for rule in rules})),
        tuple(sorted({rule.q for rule in rules})),
        rules[0].max_interaction,
        solver,
    )


class Prepared(NamedTuple):
    """The univariate polynomials, their table at the runs, each input's highest degree, and the
    table's `tails.departures`; and `Regression.build`."""

    basis: PolynomialBasis
    table: np.ndarray
    highest: np.ndarray
    bends: np.ndarray | None
    build: Any = None


class Selection(NamedTuple):
    """The terms chosen for one output, the candidate set that they came from, and the relative
    errors to expect within and beyond the range of the runs."""

    terms: Terms
    rule: Truncation
    error: float
    extrapolation_error: float


def standardise(y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Outputs `(m, n)` with mean 0 and variance 1, and the squared error that is only rounding."""
    size = np.abs(y).max(axis=1, keepdims=True)
    y = (y - y[:, :1]) / np.where(size > 0, size, 1.0)
    y -= y.mean(axis=1, keepdims=True)
    std = np.maximum(y.std(axis=1), np.finfo(float).eps / 100)
    return y / std[:, None], (100 * np.finfo(float).eps / std) ** 2


def select(
    search: Search,
    prepared: Prepared,
    y: np.ndarray,
    copies: np.ndarray,
) -> Sequence[Selection]:
    """The best terms for each output `(m, n)`."""
    table, highest = prepared.table, prepared.highest
    y, floor = standardise(y)
    (m, n), d, distinct = y.shape, int(np.count_nonzero(highest)), round((1 / copies).sum())
    best: dict[int, Selection] = {}
    lowest = np.full(m, np.inf)
    known: dict[tuple[int, int], np.ndarray] = {}  # Norms often share their low degrees.

    for q in search.norms:
        record, misses = np.full(m, np.inf), np.zeros(m, int)
        for rule, count in search.ladder(q, d, n, distinct):
            searching = (misses < _PATIENCE) & (lowest > floor)
            if not searching.any():
                break
            errors = known.setdefault((rule.degree, count), np.full(m, np.nan))
            if len(todo := np.flatnonzero(searching & np.isnan(errors))):
                terms = rule.terms(highest)
                factors = terms.table_rows(len(highest))
                regression = Regression(
                    table, factors, terms.degrees, y[todo], copies, floor[todo], 1.0, prepared.build
                )
                choices = search.solver._select(regression)
                for k, (i, choice) in enumerate(zip(todo.tolist(), choices, strict=True)):
                    errors[i] = choice.error
                    if choice.error >= lowest[i] and i in best:
                        continue
                    beyond = risk(regression, k, choice, prepared)
                    if choice.error + beyond < lowest[i] or i not in best:
                        lowest[i] = choice.error + beyond
                        best[i] = Selection(terms.take(choice.terms), rule, choice.error, beyond)
            gained = errors < 0.95 * record
            record = np.fmin(record, errors)
            misses = np.where(
                searching & (gained | (count < min(distinct / 2, 200))), 0, misses + 1
            )
    return [best[i] for i in range(m)]


def risk(regression: Regression, i: int, choice: Choice, prepared: Prepared) -> float:
    """The error to expect beyond the runs, for output i."""
    if prepared.bends is None or choice.error <= regression.floor[i]:
        return 0.0
    psi, y = regression.columns(choice.terms).T, regression.y[i, :, None]
    coefficients = least_squares.solve(psi, y, regression.copies).coefficients[:, 0]
    factors, d = regression.factors[choice.terms], len(prepared.highest)
    return tails.extrapolation_error(
        tails.beyond(prepared.bends, factors, coefficients, d), choice.error
    )

"""Degree- and q-norm adaptivity, by the corrected leave-one-out error (Blatman & Sudret 2011)."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from jaxuq._core import checks
from jaxuq._core.errors import InvalidValueError, TooLargeError
from jaxuq._core.module import Module
from jaxuq._polynomials.basis import PolynomialBasis
from jaxuq._polynomials.indices import MAX_TERMS, Terms, Truncation, truncation
from jaxuq._surrogates.pce import tails
from jaxuq._surrogates.pce.candidates import Choice, Regression, count_distinct, standardise
from jaxuq._surrogates.pce.lars import LARS
from jaxuq._surrogates.pce.solvers import SparseSolver, choose_terms

MAX_ENTRIES = 250_000_000
"""The most entries in a matrix of runs by candidates, which then takes 2 GB."""

_DEGREES, NORMS = tuple(range(1, 31)), (0.5, 0.75, 1.0)
"""The degrees and the q-norms that are tried when the user gives none."""

_AUTOMATIC_TERMS, _AUTOMATIC_ENTRIES = 20_000, 20_000_000
"""The most candidates and matrix entries when the user gives no degree. They bound the time."""

_MIN_GROWTH = 1.3
"""That search skips a candidate set that is not this much larger than the last one. A sparse solver
finds the skipped terms in the next set."""

_PATIENCE, _GAIN, _FEW_CANDIDATES = 3, 0.95, 200
"""A search ends after three degrees in a row that fail to lower the error by this factor. Two would
stop early on an even or odd function. Sets with fewer candidates than this, and than half the runs,
are cheap and do not count."""


class Search(Module):
    """The checked options of a fit.

    Attributes:
        degrees: The degrees to try, in increasing order; None if the user gave none.
        norms: The q-norms of the hyperbolic truncations to try.
        max_interaction: The most inputs in one term.
        solver: What chooses among the candidates.
        growth: None for a search over degrees. Otherwise the search is basis-adaptive, and starts
            from the "constant" term, or from what LARS finds on the `ladder` of degrees.
        optimism: A further factor on the fit's leave-one-out error, for its selection bias.
    """

    degrees: tuple[int, ...] | None = eqx.field(static=True)
    norms: tuple[float, ...] = eqx.field(static=True)
    max_interaction: int | None = eqx.field(static=True)
    solver: SparseSolver
    growth: str | None = eqx.field(static=True, default=None)
    optimism: float = 1.0

    @property
    def tried(self) -> tuple[int, ...]:
        """The degrees that may be tried, in increasing order."""
        return self.degrees or _DEGREES

    @property
    def selects(self) -> bool:
        """Whether the training data decide which terms are used."""
        return self.solver._is_sparse or len(self.tried) * len(self.norms) > 1

    def check_size(self, d: int, n: int, distinct: int) -> None:
        """Refuse the search if even its smallest candidate set is too large for `n` runs."""
        smallest = Truncation(self.tried[0], self.norms[0], self.max_interaction)
        smallest.check_size(d, min(MAX_TERMS, MAX_ENTRIES // n), f" for {n:,} runs")
        if not self.solver._is_sparse and (count := smallest.count(d)) >= distinct:
            raise InvalidValueError(
                f"Degree {smallest.degree} gives {count:,} terms, so {type(self.solver).__name__} "
                f"needs at least {count + 1:,} distinct runs; got {distinct:,}. Lower `degree`, or "
                "use `solver=uq.LARS()`."
            )

    def ladder(self, q: float, d: int, n: int, distinct: int) -> Iterable[tuple[Truncation, int]]:
        """The affordable candidate sets for one q, in increasing size, each with its size."""
        is_sparse, previous = self.solver._is_sparse, 0
        limit = min(MAX_TERMS, MAX_ENTRIES // n, np.inf if is_sparse else distinct - 1)
        if self.degrees is None:
            limit = min(limit, max(min(_AUTOMATIC_TERMS, _AUTOMATIC_ENTRIES // n), d + 1))
        growth = _MIN_GROWTH if self.degrees is None and is_sparse else 1.0
        for degree in self.tried:
            rule = Truncation(degree, q, self.max_interaction)
            if (count := rule.count(d)) > limit:
                return
            if count > previous * (1.0 if degree == self.tried[-1] else growth):
                yield rule, count
                previous = count


def read_search(degree: Any, q: Any, max_interaction: Any, solver: SparseSolver | None) -> Search:
    """Check these arguments of `PCE.fit`, and fill in their defaults."""
    solver = LARS() if solver is None else solver
    checks.instance(solver, "solver", SparseSolver, "a solver such as `uq.LARS()` or `uq.OLS()`")
    checks.require_concrete("`degree` and `q`", degree, q)
    if isinstance(degree, range) and len(degree) > 1000:  # Refused before it is made an array.
        raise TooLargeError(f"`degree` lists {len(degree):,} degrees, far more than can be used.")
    degrees = _DEGREES if degree is None else np.ravel(degree).tolist()
    single = degree is not None and np.ndim(degree) == 0
    norms = ((1.0,) if single else NORMS) if q is None else np.ravel(q).tolist()
    rules = [truncation(p, norm, max_interaction) for p in degrees for norm in norms]
    if not rules:
        raise InvalidValueError("`degree` and `q` must each hold at least one value.")
    given = None if degree is None else tuple(sorted({rule.degree for rule in rules}))
    return Search(given, tuple(sorted({r.q for r in rules})), rules[0].max_interaction, solver)


class Selection(NamedTuple):
    """The terms chosen for one output, the truncation that they came from, and the relative errors
    to expect within and beyond the range of the experimental design."""

    terms: Terms
    rule: Truncation
    error: float
    extrapolation_error: float

    @property
    def total_error(self) -> float:
        """The sum of the two errors, by which selections are compared."""
        return self.error + self.extrapolation_error


class Prepared(NamedTuple):
    """The univariate polynomials on an experimental design, which all fits on it share.

    Attributes:
        basis: The polynomials, with the constant as the only term.
        table: Their values at the runs, `(rows, n)`; see `host_table`.
        highest: The highest degree that each input may take, `(d,)`.
        departures: Their `tails.departures`, or None if there is no risk of extrapolation.
        build: If there are gradients among the data, the function `Regression.build`.
    """

    basis: PolynomialBasis
    table: np.ndarray
    highest: np.ndarray
    departures: np.ndarray | None
    build: Any = None

    def regression(self, terms: Terms, y: Any, copies: np.ndarray, floor: Any) -> Regression:
        """The problem of choosing among `terms` for the standardised outputs `y`, `(m, n)`."""
        factors = terms.table_rows(d := len(self.highest))
        return Regression(self.table, factors, terms.degrees, y, copies, floor, d, self.build)

    def extrapolation_error(self, regression: Regression, i: int, choice: Choice) -> float:
        """The relative error to expect beyond the experimental design, for output i."""
        if self.departures is None or choice.error <= regression.floor[i]:
            return 0.0
        coefficients = regression.fit(i, regression.columns(choice.terms)).coefficients[:, 0]
        factors, d = regression.factors[choice.terms], len(self.highest)
        departure = tails.mean_square_departure(self.departures, factors, coefficients, d)
        return tails.extrapolation_error(departure, choice.error)


def select(search: Search, prepared: Prepared, y: Any, copies: np.ndarray) -> list[Selection]:
    """The best terms over all degrees and q-norms, for each of the outputs `y`, `(m, n)`."""
    y, floor = standardise(y)
    (m, n), d, distinct = y.shape, int(np.count_nonzero(prepared.highest)), count_distinct(copies)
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
                terms = rule.terms(prepared.highest)
                regression = prepared.regression(terms, y[todo], copies, floor[todo])
                choices = choose_terms(search.solver, regression)
                for k, (i, choice) in enumerate(zip(todo.tolist(), choices, strict=True)):
                    errors[i] = choice.error
                    if choice.error >= lowest[i] and i in best:
                        continue
                    beyond = prepared.extrapolation_error(regression, k, choice)
                    if choice.error + beyond < lowest[i] or i not in best:
                        lowest[i] = choice.error + beyond
                        best[i] = Selection(terms.take(choice.terms), rule, choice.error, beyond)
            goes_on = (errors < _GAIN * record) | (count < min(distinct / 2, _FEW_CANDIDATES))
            record, misses = np.fmin(record, errors), np.where(searching & goes_on, 0, misses + 1)
    return [best[i] for i in range(m)]

"""Many small sparse expansions on parts of one design, gathered on one basis."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxuq._core.errors import InvalidTypeError, listing, suggestion
from jaxuq._inputs.inputs import Inputs
from jaxuq._polynomials.basis import host_columns
from jaxuq._polynomials.indices import Terms, term_order
from jaxuq._surrogates.pce import fitting, tables
from jaxuq._surrogates.pce.polynomial import Polynomial
from jaxuq._surrogates.pce.search import Prepared, Search, read_search
from jaxuq._surrogates.runs import Runs

FEWEST = 6
"""Fewer runs than this give only their mean."""

_OPTIONS = ("degree", "q", "max_interaction", "solver", "polynomials")


class Table(NamedTuple):
    """The `coefficients`, `(P, m)`, of the terms `indices`, `(P, d)`; and each output's relative
    leave-one-out error."""

    indices: np.ndarray
    coefficients: np.ndarray
    errors: np.ndarray


def joined(parts: Sequence[Table]) -> Table:
    """Their outputs side by side."""
    indices, where = np.unique(np.vstack([p.indices for p in parts]), axis=0, return_inverse=True)
    blocks = [np.zeros((len(indices), p.coefficients.shape[1])) for p in parts]
    places = np.split(where.ravel(), np.cumsum([len(p.indices) for p in parts]))
    for block, part, own in zip(blocks, parts, places, strict=False):
        block[own] = part.coefficients
    order = term_order(indices)
    return Table(indices[order], np.hstack(blocks)[order], np.hstack([p.errors for p in parts]))


class Expander(NamedTuple):
    """The polynomials at the runs, the way to choose among them, and the law to sample."""

    prepared: Prepared
    search: Search
    inputs: Inputs

    @classmethod
    def of(cls, runs: Runs, inputs: Inputs | None, options: dict[str, Any]) -> "Expander":
        """With these `options` of `PCE.fit`."""
        for name in options.keys() - set(_OPTIONS):
            raise InvalidTypeError(
                f"There is no option {name!r}.{suggestion(name, _OPTIONS)} Those that are passed "
                f"on to the expansions are {listing(_OPTIONS)}."
            )
        search = read_search(*(options.get(name) for name in _OPTIONS[:4]))
        dependence = fitting.check_dependence(runs, inputs)
        laws = tables.sample_inputs(runs) if inputs is None else inputs
        kinds = options.get("polynomials", "auto")
        prepared = fitting.prepare(runs, laws, search, kinds, np.ones(len(runs.x)))
        return cls(prepared, search, tables.with_copula(laws, runs) if dependence else laws)

    def fit(self, y: np.ndarray, rows: np.ndarray) -> Table:
        """Of the outputs `(len(rows), m)` at these rows."""
        if len(y) < FEWEST:
            constant = np.zeros((1, len(self.inputs)), np.int32)
            return Table(constant, y.mean(axis=0)[None], np.ones(y.shape[1]))
        part = self.prepared._replace(table=self.prepared.table[:, rows])
        fit = fitting.expand(part, y, np.ones(len(y)), self.search)
        errors = np.array([own.error for own in fit.selections])
        return Table(np.asarray(fit.basis.multi_indices), fit.solution.coefficients, errors)

    def columns(self, table: Table) -> np.ndarray:
        """Its terms at all the runs, `(n, P)`."""
        return host_columns(self.prepared.table, self.polynomial(table).basis._factors).T

    def values(self, table: Table) -> np.ndarray:
        """Its outputs at all the runs, `(n, m)`."""
        return self.columns(table) @ table.coefficients

    def polynomial(self, table: Table) -> Polynomial:
        """It, as a pure model."""
        basis = self.prepared.basis._with_terms(Terms.from_dense(table.indices))
        return Polynomial(basis, table.coefficients.T)

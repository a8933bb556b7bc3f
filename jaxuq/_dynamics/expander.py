"""Fitting many small sparse PCEs to subsets of one design, and joining them on one basis."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxuq._core.errors import InvalidTypeError, listing, suggestion
from jaxuq._inputs.inputs import Inputs
from jaxuq._polynomials.basis import table_matrix, with_terms
from jaxuq._polynomials.indices import term_order
from jaxuq._surrogates.pce import fitting, tables
from jaxuq._surrogates.pce.polynomial import Polynomial
from jaxuq._surrogates.pce.search import Prepared, Search, read_search
from jaxuq._surrogates.runs import Runs

MIN_RUNS = 6
"""Fewer runs than this cannot select terms by their leave-one-out error, and give only a mean."""

_OPTIONS = ("degree", "q", "max_interaction", "solver", "polynomials")


class Expansion(NamedTuple):
    """Polynomial chaos expansions of m outputs on a common set of P terms.

    Attributes:
        indices: The multi-indices of the terms, `(P, d)`.
        coefficients: Their coefficients, `(P, m)`.
        errors: Each output's relative leave-one-out error, `(m,)`.
    """

    indices: np.ndarray
    coefficients: np.ndarray
    errors: np.ndarray


def joined(parts: Sequence[Expansion]) -> Expansion:
    """Join the outputs of several expansions side by side, on the union of their terms."""
    indices, where = np.unique(np.vstack([p.indices for p in parts]), axis=0, return_inverse=True)
    blocks = [np.zeros((len(indices), p.coefficients.shape[1])) for p in parts]
    places = np.split(where.ravel(), np.cumsum([len(p.indices) for p in parts]))
    for block, part, rows in zip(blocks, parts, places, strict=False):
        block[rows] = part.coefficients
    order = term_order(indices)
    return Expansion(indices[order], np.hstack(blocks)[order], np.hstack([p.errors for p in parts]))


class Expander(NamedTuple):
    """What all the expansions on one design share.

    Attributes:
        prepared: The univariate polynomials, evaluated at the design.
        search: The settings by which terms are selected.
        inputs: The distribution that statistics are sampled from.
    """

    prepared: Prepared
    search: Search
    inputs: Inputs

    @classmethod
    def of(cls, runs: Runs, inputs: Inputs | None, options: dict[str, Any]) -> "Expander":
        """Prepare the design of `runs`, with these `options` of `PCE.fit`."""
        for name in options.keys() - set(_OPTIONS):
            raise InvalidTypeError(
                f"There is no option {name!r}.{suggestion(name, _OPTIONS)} Those that are passed "
                f"on to the expansions are {listing(_OPTIONS)}."
            )
        search = read_search(*(options.get(name) for name in _OPTIONS[:4]))
        dependence = fitting.check_dependence(runs, inputs)
        joint = tables.sample_inputs(runs) if inputs is None else inputs
        kinds = options.get("polynomials", "auto")
        prepared = fitting.prepare(runs, joint, search, kinds, np.ones(len(runs.x)))
        return cls(prepared, search, tables.with_copula(joint, runs) if dependence else joint)

    def fit(self, y: np.ndarray, rows: np.ndarray) -> Expansion:
        """Fit the outputs `y`, `(len(rows), m)`, at these `rows` of the design."""
        if len(y) < MIN_RUNS:
            constant = np.zeros((1, len(self.inputs)), np.int32)
            return Expansion(constant, y.mean(axis=0)[None], np.ones(y.shape[1]))
        part = self.prepared._replace(table=self.prepared.table[:, rows])
        fit = fitting.expand(part, y, np.ones(len(y)), self.search)
        errors = np.array([selection.error for selection in fit.selections])
        return Expansion(np.asarray(fit.basis.multi_indices), fit.solution.coefficients, errors)

    def columns(self, expansion: Expansion) -> np.ndarray:
        """The expansion's terms at all the points of the design, `(n, P)`."""
        return table_matrix(self.polynomial(expansion).basis, self.prepared.table)

    def values(self, expansion: Expansion) -> np.ndarray:
        """The expansion's outputs at all the points of the design, `(n, m)`."""
        return self.columns(expansion) @ expansion.coefficients

    def polynomial(self, expansion: Expansion) -> Polynomial:
        """The expansion as a pure model."""
        basis = with_terms(self.prepared.basis, expansion.indices)
        return Polynomial(basis, expansion.coefficients.T)

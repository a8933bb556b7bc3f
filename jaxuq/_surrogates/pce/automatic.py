"""The default fit: polynomials, solver and basis by cross-validation that repeats every choice.

A leave-one-out error flatters a fit whose terms the same runs chose, and the greedier the solver
the more so. It is used here only to drop a contender that is far behind.
"""

import contextlib
import warnings
from typing import NamedTuple

import numpy as np

from jaxuq._core.errors import InvalidValueError, JaxUQWarning
from jaxuq._core.module import replace
from jaxuq._inputs.inputs import Inputs
from jaxuq._inputs.marginals.positive import LogNormal
from jaxuq._polynomials.basis import Polynomials
from jaxuq._surrogates.pce import fitting
from jaxuq._surrogates.pce.lars import LARS
from jaxuq._surrogates.pce.pursuit import OMP, SubspacePursuit
from jaxuq._surrogates.pce.search import Prepared, Search, Selection, standardise
from jaxuq._surrogates.pce.solvers import SparseSolver
from jaxuq._surrogates.runs import Runs, folds

MOST_OUTPUTS = 16
"""Beyond this the outputs share one search over degrees, which takes them all at once."""

_JUDGES, _FOLDS, _FEWEST_RUNS, _MANY_RUNS = 3, 6, 12, 1000
_EXACT = 1e-18
_FAR_BEHIND = 30.0


class Contender(NamedTuple):
    """A way to fit, and its terms for the outputs that judge it."""

    prepared: Prepared
    search: Search
    selections: list[Selection]

    @property
    def error(self) -> float:
        """The geometric mean of their leave-one-out errors, with those beyond the runs."""
        errors = [own.error + own.extrapolation_error + 1e-30 for own in self.selections]
        return float(np.exp(np.mean(np.log(errors))))


class _Race:
    """Contenders on the same outputs `(n, m)` and folds."""

    def __init__(self, x: np.ndarray, y: np.ndarray, copies: np.ndarray) -> None:
        self.y, self.copies, self.folds = standardise(y.T)[0].T, copies, folds(x, _FOLDS, 0)
        self.raw = y
        self.residuals: dict[tuple[int, int], np.ndarray] = {}

    def enter(self, prepared: Prepared, search: Search) -> Contender:
        return Contender(prepared, search, fitting.choose(prepared, self.raw, self.copies, search))

    def held_out(self, contender: Contender, count: int) -> np.ndarray:
        """Its residuals on the first few folds."""
        for k, held in enumerate(self.folds[:count]):
            if (key := (id(contender), k)) not in self.residuals:
                found = fitting.held_out(
                    contender.prepared, self.y, self.copies, contender.search, held
                )
                self.residuals[key] = np.nan_to_num(found, nan=1e9)
        return np.vstack([self.residuals[id(contender), k] for k in range(count)])

    def trusts(self, contender: Contender) -> bool:
        """Whether its own error is enough: it is exact, or has few terms for very many runs."""
        terms = max(len(own.terms.degrees) for own in contender.selections)
        return contender.error < _EXACT or len(self.y) > max(_MANY_RUNS, 5 * terms)

    def winner(self, field: list[Contender]) -> Contender:
        best = min(field, key=lambda own: own.error)
        if self.trusts(best):
            return best
        reach = 1e6 if len(self.y) < 50 else _FAR_BEHIND if len(self.y) < 150 else 5.0
        field = [own for own in field if own.error < reach * best.error]
        for count, margin in ((2, 1.6), (4, 1.2), (_FOLDS, 1.0))[: 3 if len(self.y) < 150 else 2]:
            if len(field) > 1:
                # The mean absolute error: that of the squares would hang on one or two far runs.
                sizes = [np.abs(self.held_out(own, count)).mean(axis=0) + 1e-15 for own in field]
                scores = np.log(sizes).mean(axis=1)
                scores += [np.log1p(_swing(own)) / 2 for own in field]
                leader = field[int(scores.argmin())]
                field = [
                    own
                    for own, s in zip(field, scores, strict=True)
                    if s <= scores.min() + np.log(margin)
                ]
        return field[0] if len(field) == 1 else leader

    def optimism(self, contender: Contender) -> float:
        """The factor on its leave-one-out error. The folds' error is too high, as they have fewer
        runs, so this takes it half way there on a log scale."""
        if self.trusts(contender) or contender.error < 1e-9:
            return 1.0
        errors = (
            np.mean(self.held_out(contender, _FOLDS if len(self.y) < 150 else 4) ** 2, axis=0)
            + 1e-30
        )
        ratios = errors / [own.error + 1e-30 for own in contender.selections]
        # Where the folds fail outright, the fit is not to pass for a good one.
        floor = np.minimum(errors / 4, 1.0) * (errors > 0.1) * ratios / errors
        return float(np.clip(np.exp(np.log(np.maximum(ratios**0.5, floor)).mean()), 1, 1e8))


def _swing(contender: Contender) -> float:
    """Its error beyond the runs, which no fold sees, over that within them. As a rule of thumb, it
    is given a tenth of its weight."""
    return float(
        np.mean(
            [0.1 * own.extrapolation_error / (own.error + 1e-30) for own in contender.selections]
        )
    )


def _alternatives(inputs: Inputs, first: Prepared) -> list[dict[str, str]]:
    """Other polynomials that may suit. A very skewed law's own are steep in its tail."""
    basis = first.basis
    skewed = {
        name: "normal"
        for i, (name, law) in enumerate(zip(inputs.names, inputs.marginals, strict=True))
        if basis.kinds[i] == "native"
        and first.highest[i] > 1
        and not (isinstance(law, LogNormal) or np.isfinite(law.support).all())
        and abs(basis._recurrence[1, 0, i]) > 1.5  # That is the skewness.
    }
    return [kinds for kinds in (fitting.other_polynomials(inputs, basis), skewed) if kinds]


def automatic_expansion(
    runs: Runs,
    inputs: Inputs,
    search: Search,
    solver: SparseSolver | None,
    polynomials: Polynomials,
    copies: np.ndarray,
) -> tuple[fitting.Expansion, Search, float]:
    """The best expansion, the search that gives it, and the optimism of its leave-one-out error."""
    y = runs.y.reshape(len(copies), -1)
    varying = np.flatnonzero(np.ptp(y, axis=0))
    if y.shape[1] > MOST_OUTPUTS or (1 / copies).sum() < _FEWEST_RUNS or not len(varying):
        return fitting.best_expansion(runs, inputs, search, polynomials, copies)[1], search, 1.0
    bases, judges = [fitting.prepare(runs, inputs, search, polynomials, copies)], varying
    if len(varying) > 1:  # The hardest outputs judge, as any way of fitting suits an easy one.
        errors = np.array(
            [own.error for own in fitting.choose(bases[0], y[:, varying], copies, search)]
        )
        hardest = np.argsort(-errors)[:_JUDGES]
        judges = varying[hardest[errors[hardest] >= errors.max() / _FAR_BEHIND]]
    race = _Race(runs.x, y[:, judges], copies)
    for kinds in _alternatives(inputs, bases[0]) if polynomials == "auto" else ():
        with (
            warnings.catch_warnings(action="ignore", category=JaxUQWarning),
            contextlib.suppress(InvalidValueError),
        ):
            bases.append(fitting.prepare(runs, inputs, search, kinds, copies))

    def growing(solver: SparseSolver, start: str) -> Search:
        return replace(search, solver=solver, growth=start)

    scouts = [race.enter(basis, growing(solver or OMP(), "constant")) for basis in bases]
    field = [race.winner(scouts)]
    others = [growing(solver, "ladder")] if solver else [search, growing(LARS(), "constant")]
    if solver is None and len(y) <= _MANY_RUNS:
        others.insert(0, growing(SubspacePursuit(), "constant"))
    for other in others:
        if min(own.error for own in field) > _EXACT:
            field.append(race.enter(field[0].prepared, other))
    best = race.winner(field)

    selections = dict(zip(judges.tolist(), best.selections, strict=True))
    for i in (i for i in range(y.shape[1]) if i not in selections):
        # An output that took no part gets the search over degrees too, which finds isolated terms.
        ways = (best.search, search) if best.search.growth and solver is None else (best.search,)
        found = [fitting.choose(best.prepared, y[:, [i]], copies, way)[0] for way in ways]
        selections[i] = found[-1] if _FAR_BEHIND * found[-1].error < found[0].error else found[0]
    fit = fitting.assemble(best.prepared, [selections[i] for i in range(y.shape[1])], y, copies)
    return fit, best.search, race.optimism(best)

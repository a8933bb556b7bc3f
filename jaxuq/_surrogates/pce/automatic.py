"""The default fit: it selects polynomials, solver and basis by cross-validation.

A leave-one-out (LOO) error is too low when the same runs chose the terms, and the greedier the
solver the more so. Here it serves only to drop a candidate fit that is far behind. The others are
compared on folds in which every choice is made anew. The constants are rules of thumb.
"""

import contextlib
from typing import NamedTuple

import numpy as np

from jaxuq._core.diagnostics import collecting
from jaxuq._core.errors import InvalidValueError
from jaxuq._core.module import replace
from jaxuq._inputs.inputs import Inputs
from jaxuq._inputs.marginals.positive import LogNormal
from jaxuq._polynomials.basis import Polynomials
from jaxuq._surrogates.pce import fitting
from jaxuq._surrogates.pce.candidates import standardise
from jaxuq._surrogates.pce.lars import LARS
from jaxuq._surrogates.pce.pursuit import OMP, SubspacePursuit
from jaxuq._surrogates.pce.search import Prepared, Search, Selection
from jaxuq._surrogates.pce.solvers import SparseSolver
from jaxuq._surrogates.runs import Runs, folds

_MAX_OUTPUTS, _MIN_RUNS = 16, 12
"""More outputs share one search over degrees, which takes them all at once. Fewer distinct runs get
that search too, as they leave less than two for each fold."""

_VALIDATION_OUTPUTS = 3
"""At most this many outputs, the hardest, select the way of fitting. Any way suits an easy one."""

_MANY_RUNS, _RUNS_PER_TERM = 1000, 5
"""With more runs than both of these allow for, selection biases the LOO error little and folds are
costly, so there is no cross-validation. Subspace pursuit, too, is skipped on many runs."""

_ROUNDS = ((2, 1.6), (4, 1.2), (6, 1.0))
"""Each round of the selection: the folds used so far, and the factor over the best score beyond
which a candidate drops out. Clear losers thus cost two folds only."""

_FEW_RUNS, _ENOUGH_RUNS = 50, 150
"""The LOO error is unreliable below the first number of runs, and fair from the second. From there
each fold is also large, so the last round is skipped."""

_HOPELESS, _FAR_BEHIND, _BEHIND = 1e6, 30.0, 5.0
"""The ratio of LOO errors that rules a candidate out, in those three ranges of runs. The middle
one also marks an output as easy, and one search as clearly better than another."""

_EXACT, _NEGLIGIBLE = 1e-18, 1e-9
"""Relative errors below which a fit needs no rival, and its error needs no further correction."""

_EXTRAPOLATION_WEIGHT = 0.1
"""The weight of the extrapolation error in a score. No fold sees it, but it is a rough estimate."""

_FAILED, _FAILED_SHARE = 0.1, 0.25
"""Where the folds' relative error exceeds the first value, the reported error is at least this
share of it (up to 1), so that an overfitted expansion does not pass for a good one."""

_SKEWED = 1.5
"""The skewness beyond which Hermite polynomials in the normal score are tried for an unbounded
marginal, since its own polynomials are steep in the tail."""

_TINY, _HUGE, _MAX_OPTIMISM = 1e-30, 1e9, 1e8
"""These keep logarithms and ratios finite: a squared error of 0, a residual that is NaN, and the
factor on the LOO error."""


class _CandidateFit(NamedTuple):
    """A way to fit, its terms for the validation outputs, and its residuals on the folds so far."""

    prepared: Prepared
    search: Search
    selections: list[Selection]
    fold_residuals: list[np.ndarray]

    @property
    def error(self) -> float:
        """The geometric mean over the outputs of the LOO error plus the extrapolation error."""
        return float(np.exp(np.mean(np.log([own.total_error + _TINY for own in self.selections]))))


class _ModelSelection:
    """Compares candidate fits on the same validation outputs `y`, `(n, m)`, and the same folds."""

    def __init__(self, x: np.ndarray, y: np.ndarray, copies: np.ndarray) -> None:
        self.y, self.copies, self.standardised = y, copies, standardise(y.T)[0].T
        self.folds = folds(x, _ROUNDS[-1][0], 0)
        self.rounds = _ROUNDS if len(y) < _ENOUGH_RUNS else _ROUNDS[:-1]

    def fit(self, prepared: Prepared, search: Search) -> _CandidateFit:
        """Choose terms on all the runs."""
        selections = fitting.choose(prepared, self.y, self.copies, search)
        return _CandidateFit(prepared, search, selections, [])

    def residuals(self, fit: _CandidateFit, n_folds: int) -> np.ndarray:
        """The standardised residuals on the first `n_folds` folds. Each fold is fitted once."""
        for held in self.folds[len(fit.fold_residuals) : n_folds]:
            found = fitting.held_out(fit.prepared, self.standardised, self.copies, fit.search, held)
            fit.fold_residuals.append(np.nan_to_num(found, nan=_HUGE))
        return np.vstack(fit.fold_residuals[:n_folds])

    def score(self, fit: _CandidateFit, n_folds: int) -> float:
        """The logarithm of the mean absolute residual, raised for the extrapolation error. A mean
        square would depend on one or two extreme runs."""
        sizes = np.abs(self.residuals(fit, n_folds)).mean(axis=0) + _TINY**0.5
        ratios = [own.extrapolation_error / (own.error + _TINY) for own in fit.selections]
        return np.log(sizes).mean() + np.log1p(_EXTRAPOLATION_WEIGHT * np.mean(ratios)) / 2

    def trusts_loo(self, fit: _CandidateFit) -> bool:
        """Whether the LOO error suffices: the fit is exact, or has few terms for very many runs."""
        terms = max(len(own.terms.degrees) for own in fit.selections)
        return fit.error < _EXACT or len(self.y) > max(_MANY_RUNS, _RUNS_PER_TERM * terms)

    def best(self, fits: list[_CandidateFit]) -> _CandidateFit:
        """The best candidate, by successive elimination on more and more folds."""
        best, n = min(fits, key=lambda fit: fit.error), len(self.y)
        if self.trusts_loo(best):
            return best
        ratio = _HOPELESS if n < _FEW_RUNS else _FAR_BEHIND if n < _ENOUGH_RUNS else _BEHIND
        fits = [fit for fit in fits if fit.error < ratio * best.error]
        for n_folds, margin in self.rounds:
            if len(fits) > 1:
                scores = np.array([self.score(fit, n_folds) for fit in fits])
                best = fits[scores.argmin()]
                fits = [fits[i] for i in np.flatnonzero(scores <= scores.min() + np.log(margin))]
        return best

    def optimism(self, fit: _CandidateFit) -> float:
        """The factor on the LOO error for its selection bias. The folds' error is too high, as they
        have fewer runs, so the factor goes half way to it on a log scale."""
        if self.trusts_loo(fit) or fit.error < _NEGLIGIBLE:
            return 1.0
        errors = np.mean(self.residuals(fit, self.rounds[-1][0]) ** 2, axis=0) + _TINY
        ratios = errors / [own.error + _TINY for own in fit.selections]
        floor = np.minimum(_FAILED_SHARE * errors, 1.0) * (errors > _FAILED) * ratios / errors
        factor = np.exp(np.log(np.maximum(ratios**0.5, floor)).mean())
        return float(np.clip(factor, 1, _MAX_OPTIMISM))


def _alternatives(inputs: Inputs, first: Prepared) -> list[dict[str, str]]:
    """The values of `polynomials` to try beside the default, with which `first` was prepared."""
    skewed = {
        name: "normal"
        for i, (name, marginal) in enumerate(zip(inputs.names, inputs.marginals, strict=True))
        if first.basis.kinds[i] == "native"
        and first.highest[i] > 1
        and not (isinstance(marginal, LogNormal) or np.isfinite(marginal.support).all())
        and abs(first.basis._recurrence[1, 0, i]) > _SKEWED  # That entry is the skewness.
    }
    return [kinds for kinds in (fitting.other_polynomials(first.basis), skewed) if kinds]


def automatic_expansion(
    runs: Runs,
    inputs: Inputs,
    search: Search,
    solver: SparseSolver | None,
    polynomials: Polynomials,
    copies: np.ndarray,
) -> tuple[fitting.Expansion, Search]:
    """The best expansion, and the search that gives it, which holds the optimism of its LOO error.

    The polynomials are selected first, with a quick basis-adaptive fit; then the solver and the
    kind of search. A `solver` that the user gave is the only one to be tried.
    """
    y = runs.y.reshape(len(copies), -1)
    validation = np.flatnonzero(np.ptp(y, axis=0))
    if y.shape[1] > _MAX_OUTPUTS or (1 / copies).sum() < _MIN_RUNS or not len(validation):
        return fitting.best_expansion(runs, inputs, search, polynomials, copies)[1], search
    bases = [fitting.prepare(runs, inputs, search, polynomials, copies)]
    if len(validation) > 1:
        found = fitting.choose(bases[0], y[:, validation], copies, search)
        errors = np.array([own.error for own in found])
        hardest = np.argsort(-errors)[:_VALIDATION_OUTPUTS]
        validation = validation[hardest[errors[hardest] >= errors.max() / _FAR_BEHIND]]
    for kinds in _alternatives(inputs, bases[0]) if polynomials == "auto" else ():
        with collecting(), contextlib.suppress(InvalidValueError):  # The first has warned already.
            bases.append(fitting.prepare(runs, inputs, search, kinds, copies))

    def adaptive(solver: SparseSolver, start: str = "constant") -> Search:
        return replace(search, solver=solver, growth=start)

    selection = _ModelSelection(runs.x, y[:, validation], copies)
    fits = [selection.best([selection.fit(basis, adaptive(solver or OMP())) for basis in bases])]
    others = [adaptive(solver, "ladder")] if solver else [search, adaptive(LARS())]
    if solver is None and len(y) <= _MANY_RUNS:
        others.insert(0, adaptive(SubspacePursuit()))
    for other in others:
        if min(fit.error for fit in fits) > _EXACT:
            fits.append(selection.fit(fits[0].prepared, other))
    best = selection.best(fits)

    chosen = dict(zip(validation.tolist(), best.selections, strict=True))
    for i in (i for i in range(y.shape[1]) if i not in chosen):
        # The other outputs also get the search over degrees, which finds isolated terms.
        ways = (best.search, search) if best.search.growth and solver is None else (best.search,)
        found = [fitting.choose(best.prepared, y[:, [i]], copies, way)[0] for way in ways]
        chosen[i] = found[-1] if _FAR_BEHIND * found[-1].error < found[0].error else found[0]
    fit = fitting.assemble(best.prepared, [chosen[i] for i in range(y.shape[1])], y, copies)
    return fit, replace(best.search, optimism=selection.optimism(best))

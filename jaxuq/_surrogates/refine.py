"""Space-filling enrichment of an experimental design until a surrogate meets a target error."""

import functools
import math
from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import numpy as np

from jaxuq._core import checks
from jaxuq._core.arrays import AnyArray, bad_rows
from jaxuq._core.diagnostics import diagnosed, warn
from jaxuq._core.display import Summary
from jaxuq._core.errors import ConvergenceWarning, InvalidValueError, JaxUQWarning
from jaxuq._core.keys import Key, as_key
from jaxuq._core.module import replace
from jaxuq._core.result import Result, Status, first_status
from jaxuq._inputs.inputs import Inputs, check_inputs
from jaxuq._models.evaluate import evaluate
from jaxuq._models.traced import check_columns
from jaxuq._surrogates.enrichment import Enrichment
from jaxuq._surrogates.pce.pce import PCE
from jaxuq._surrogates.runs import equal_rows, read_runs
from jaxuq._surrogates.surrogate import check_family, relative_error

_GROWTH = 0.25
"""Each batch adds this share to the design, so the last one overshoots the need by no more."""

_SMALLEST_BATCH = 10
"""Fewer runs than this give too noisy a validation error to stop on."""


class Refinement(Result):
    """The result of `refine`.

    Attributes:
        surrogate: The surrogate, fitted to all the runs.
        error: The largest relative error among the outputs, as the stopping rule measured it.
        history: The "n_evaluations" and the "error" after each batch.
    """

    surrogate: Any
    error: float
    history: dict[str, AnyArray]

    @staticmethod
    def start(
        inputs: Inputs,
        *,
        target_error: float,
        max_evaluations: int,
        surrogate: Any = PCE,
        runs: Any = None,
        key: Key = 0,
    ) -> Enrichment:
        """`refine` for runs that are made elsewhere: an `Enrichment`, which asks for points and is
        told their outputs. The arguments are those of `refine`."""
        check_inputs(inputs)
        check_family(surrogate, "surrogate")
        target = checks.fraction(target_error, "target_error")
        budget = checks.count(max_evaluations, "max_evaluations", 2 * _SMALLEST_BATCH)
        x, y = checks.earlier_runs(runs)
        none, n = np.zeros((0, len(inputs))), 2 * len(inputs.random_indices) + _SMALLEST_BATCH
        state = Refiner(budget, none, np.zeros(0), none, inputs, surrogate, target, as_key(key))
        if x is None:
            first = inputs.sample(min(n, budget // 2), method="lhs", key=key)
            return replace(state, _next=np.asarray(first))
        given = read_runs(x, y, inputs, "raise")
        return replace(state, _budget=budget + len(given.x)).tell(given.x, given.y)

    @property
    def runs(self) -> tuple[AnyArray, AnyArray]:
        """The experimental design and its outputs, `(x, y)`, to pass as `runs` to a later call."""
        return self.surrogate.x, self.surrogate.y

    def _summary(self) -> Summary:
        rows = list(zip(self.history["n_evaluations"], self.history["error"], strict=True))
        title = f"Refinement of a {type(self.surrogate).__name__}"
        return Summary(title, {"error": self.error} | self._evidence(), ("runs", "error"), rows)


def _largest(errors: AnyArray) -> float:
    """The largest error of the outputs that have varied; infinite while none has."""
    return np.inf if np.isnan(errors).all() else float(np.nanmax(errors))


class Refiner(Enrichment):
    """The state of `refine` between two batches."""

    _title = "Refinement"

    _inputs: Inputs
    _family: Any = eqx.field(static=True)
    _target: float
    _key: AnyArray
    _fitted: Any = None
    _history: tuple[tuple[int, float], ...] = ()  # The number of runs and the error of each fit.
    # The last fit's warnings, and whether each is about convergence.
    _diagnostics: tuple[tuple[str, bool], ...] = eqx.field(static=True, default=())

    @property
    def _distribution(self) -> Inputs:
        return self._inputs

    @property
    def _should_stop(self) -> bool:
        return bool(self._history) and self._history[-1][1] <= self._target

    def _evaluator(self, model: Any) -> Callable[[np.ndarray], Any]:
        check_columns(model, self._names)
        return functools.partial(evaluate, model)

    def _advanced(self) -> Self:
        x, y, n = self._x, self._y, len(self._x)
        good, error = np.setdiff1d(np.arange(n), bad_rows(y)), np.inf
        if not len(good):
            raise InvalidValueError(f"The model is NaN or infinite at all {n} runs.")
        if self._history:
            (fitted_runs, previous), labels = self._history[-1], equal_rows(x)
            unseen = np.flatnonzero(~np.isin(labels, labels[:fitted_runs]))
            if len(unseen) < _SMALLEST_BATCH:  # A few runs told after the end validate nothing.
                error = previous
            elif len(new := np.intersect1d(good, unseen)):
                residuals = y[new] - np.asarray(self._fitted(x[new]))
                error = _largest(relative_error(residuals, y[good[good < fitted_runs]]))
        fit = check_family(self._family, "surrogate")
        fitted, diagnostics = diagnosed(fit, x[good], y[good], self._inputs)
        state = replace(
            self,
            _fitted=fitted,
            _history=(*self._history, (n, max(error, _largest(fitted.loo_error)))),
            _diagnostics=tuple((text, kind is ConvergenceWarning) for text, kind in diagnostics),
        )
        if state.done:
            return state
        count, room = max(math.ceil(_GROWTH * n), _SMALLEST_BATCH), self._budget - n
        count = count if room - count >= _SMALLEST_BATCH else room  # Leave no tiny last batch.
        return replace(state, _next=np.asarray(self._inputs.enrich(x, count, key=self._key)))

    def _facts(self) -> dict[str, Any]:
        return {"error": self._history[-1][1]} if self._history else {}

    def _result(self) -> Refinement:
        self._require_fit(bool(self._history))
        for text, is_about_convergence in self._diagnostics:
            warn(text, ConvergenceWarning if is_about_convergence else JaxUQWarning)
        counts, errors = map(np.array, zip(*self._history, strict=True))
        return Refinement(
            _code=first_status((not self._should_stop, Status.TARGET_MISSED)),
            n_evaluations=len(self._x),
            n_gradients=0,
            surrogate=self._fitted,
            error=float(errors[-1]),
            history={"n_evaluations": counts, "error": errors},
        )


def refine(
    model: Callable[..., Any],
    inputs: Inputs,
    *,
    target_error: float,
    max_evaluations: int,
    surrogate: Any = PCE,
    runs: Any = None,
    progress: bool | None = None,
    key: Key = 0,
) -> Refinement:
    """Run the model in growing batches until a surrogate meets a target error. A host-side driver.

    Each batch enlarges a Latin hypercube design by a quarter, and first serves as a validation set
    for the previous fit. The loop stops when that validation error and the new fit's `loo_error`
    are both within the target, so that neither estimate decides alone. For runs that are made
    elsewhere, see `Refinement.start`.

    Args:
        model: A JAX function or a `BlackBox`.
        inputs: The distribution of its inputs.
        target_error: The mean squared error over the variance, to be met by every output.
        max_evaluations: The largest number of new runs.
        surrogate: A family such as `uq.Kriging`, or a function of `(x, y, inputs)` that fits one.
        runs: Existing runs `(x, y)` to start from, such as `result.runs`.
        progress: Whether to show a bar. By default, only in a terminal or a notebook.
        key: An int or a JAX key.

    Examples:
        >>> problem = uq.problems.borehole()
        >>> found = uq.refine(problem.model, problem.inputs, target_error=0.01, max_evaluations=200)
        >>> print(found.converged, found.n_evaluations < 100)
        True True
    """
    limits: Any = {"target_error": target_error, "max_evaluations": max_evaluations}
    state = Refinement.start(inputs, surrogate=surrogate, runs=runs, key=key, **limits)
    return state.run(model, progress=progress).result()

"""Adding runs until a surrogate is good enough."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxuq._core import checks
from jaxuq._core.arrays import AnyArray, bad_rows
from jaxuq._core.display import Summary
from jaxuq._core.errors import JaxUQWarning
from jaxuq._core.keys import Key
from jaxuq._core.progress import progress_bar
from jaxuq._core.result import Result, Status, first_status
from jaxuq._inputs.inputs import Inputs, check_inputs
from jaxuq._models.evaluate import evaluate
from jaxuq._models.outcome import keeping
from jaxuq._models.traced import check_columns
from jaxuq._surrogates.pce.pce import PCE
from jaxuq._surrogates.runs import read_runs
from jaxuq._surrogates.surrogate import check_family, relative_error

_GROWTH, _FEWEST_NEW = 0.25, 10


class Refinement(Result):
    """The result of `refine`.

    Attributes:
        surrogate: Fitted to all the runs.
        error: The worst output's relative error, as the stopping rule judged it.
        history: "n_evaluations" and "error" of each round.
    """

    surrogate: Any
    error: float
    history: dict[str, AnyArray]

    @property
    def runs(self) -> tuple[AnyArray, AnyArray]:
        """`(x, y)`, to go on from."""
        return self.surrogate.x, self.surrogate.y

    def _summary(self) -> Summary:
        rows = list(zip(self.history["n_evaluations"], self.history["error"], strict=True))
        title = f"Refinement of a {type(self.surrogate).__name__}"
        return Summary(title, {"error": self.error} | self._evidence(), ("runs", "error"), rows)


def _worst(errors: AnyArray) -> float:
    """Over the outputs that have varied. While none has, nothing is known."""
    return np.inf if np.isnan(errors).all() else float(np.nanmax(errors))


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
    """Run the model in growing batches until a surrogate meets a relative error. A driver.

    Each batch adds a quarter to a Latin hypercube, and first serves to validate the last fit. It
    ends when that error and the new fit's `loo_error` are both within the target, so that neither a
    lucky batch nor a flattering fit decides.

    Args:
        model: A JAX function or a `BlackBox`.
        inputs: Their law.
        target_error: The mean squared error over the variance, for every output.
        max_evaluations: The most new runs.
        surrogate: A family, or a function that takes what its `fit` does.
        runs: Existing runs `(x, y)` to start from, such as `result.runs`.
        progress: Whether to show a bar.
        key: An int or a JAX key.

    Examples:
        >>> problem = uq.problems.borehole()
        >>> found = uq.refine(problem.model, problem.inputs, target_error=0.01, max_evaluations=200)
        >>> print(found.converged, found.n_evaluations < 100)
        True True
    """
    check_inputs(inputs)
    check_columns(model, inputs.names)
    fit, target = (
        check_family(surrogate, "surrogate"),
        checks.fraction(target_error, "target_error"),
    )
    budget = checks.count(max_evaluations, "max_evaluations", 2 * _FEWEST_NEW)
    x, y = checks.earlier_runs(runs)
    if x is None:
        x = np.asarray(
            inputs.sample(
                min(2 * len(inputs.random_indices) + 10, budget // 2), method="lhs", key=key
            )
        )
        y = np.asarray(evaluate(model, x))
    else:
        x, y = (runs := read_runs(x, y, inputs, "raise")).x, runs.y
        budget += len(x)
    history, fresh = [], np.inf
    with progress_bar(progress, desc="Refining", unit=" runs") as bar, keeping(lambda: (x, y)):
        while True:
            good = np.setdiff1d(np.arange(len(x)), bad_rows(y))
            with warnings.catch_warnings(
                record=True, action="always", category=JaxUQWarning
            ) as doubts:
                found = fit(x[good], y[good], inputs)
            history.append((len(x), error := max(fresh, _worst(found.loo_error))))
            if error <= target or len(x) >= budget:
                break
            count = min(max(math.ceil(_GROWTH * len(x)), _FEWEST_NEW), budget - len(x))
            if budget - len(x) - count < _FEWEST_NEW:  # Too few would be left to validate on.
                count = budget - len(x)
            made = np.asarray(evaluate(model, new := np.asarray(inputs.enrich(x, count, key=key))))
            x, y = np.vstack([x, new]), np.concatenate([y, made])
            gaps = np.delete(made - np.asarray(found(new)), bad_rows(made), axis=0)
            fresh = _worst(relative_error(gaps, y[good])) if len(gaps) else np.inf
            bar.update(count)
    for doubt in doubts:
        warnings.warn(doubt.message, stacklevel=2)
    return Refinement(
        _code=first_status((error > target, Status.TARGET_MISSED)),
        n_evaluations=len(x),
        n_gradients=0,
        surrogate=found,
        error=float(error),
        history=dict(
            zip(("n_evaluations", "error"), map(np.array, zip(*history, strict=True)), strict=True)
        ),
    )._warned()

"""Ranking surrogates on the same runs."""

import functools
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import numpy as np

from jaxuq._core import checks
from jaxuq._core.arrays import AnyArray, ArrayLike
from jaxuq._core.display import Summary
from jaxuq._core.errors import InvalidValueError, JaxUQError, JaxUQWarning, MissingExtraError
from jaxuq._core.keys import Key
from jaxuq._core.module import replace
from jaxuq._core.progress import progress_bar
from jaxuq._core.result import Result, Status, first_status
from jaxuq._inputs.inputs import Inputs
from jaxuq._surrogates.embedding import EmbeddedPCE
from jaxuq._surrogates.kriging.kriging import Kriging
from jaxuq._surrogates.kriging.pc_kriging import PCKriging
from jaxuq._surrogates.low_rank.low_rank import LowRank
from jaxuq._surrogates.network import NeuralNetwork
from jaxuq._surrogates.pce.pce import PCE
from jaxuq._surrogates.plain import Scaling, flat, held_out
from jaxuq._surrogates.runs import folds, read_runs
from jaxuq._surrogates.support_vectors import SVC
from jaxuq._surrogates.surrogate import POOR_FIT, Surrogate, check_family

_MOST_FOR_KRIGING = 2000


class Comparison(Result):
    """The result of `compare`, best first.

    Attributes:
        names: The surrogates that could be fitted.
        errors: Each one's relative error on held-out runs, averaged over the outputs.
        margins: The standard error of each one's gap to the first. A gap under two of them is not
            clear.
        best: The first, fitted to all the runs.
        failures: Each of the others' name, and why it could not be fitted.
    """

    names: tuple[str, ...] = eqx.field(static=True)
    errors: AnyArray
    margins: AnyArray
    best: Any
    failures: tuple[tuple[str, str], ...] = eqx.field(static=True)

    def _summary(self) -> Summary:
        clear = self.errors - self.errors[0] > 2 * self.margins
        remarks = ["best", *np.where(clear, "", "not clearly worse")[1:]]
        rows = list(
            zip(self.names, (f"{error:.2g}" for error in self.errors), remarks, strict=True)
        )
        notes = [f"{name} was left out: {reason}" for name, reason in self.failures]
        return Summary(
            "Surrogates by cross-validation", self._evidence(), ("", "error", ""), rows, notes
        )


def _usual(n: int) -> dict[str, Any]:
    found: dict[str, Any] = {"PCE": PCE, "LowRank": LowRank, "EmbeddedPCE": EmbeddedPCE}
    if n > _MOST_FOR_KRIGING:
        return found | {"NeuralNetwork": NeuralNetwork}
    return found | {
        kind.__name__: functools.partial(kind.fit, noise="estimate")
        for kind in (Kriging, PCKriging)
    }


def compare(
    x: ArrayLike,
    y: ArrayLike,
    inputs: Inputs | None = None,
    *,
    surrogates: Sequence[Any] | Mapping[str, Any] | None = None,
    n_folds: int = 5,
    on_invalid: str = "raise",
    progress: bool | None = None,
    key: Key = 0,
) -> Comparison:
    """Rank surrogates by cross-validation on the same folds, with each one's whole fit repeated.

    Their own `loo_error`s flatter them by different amounts, and so cannot be compared. A driver.

    Args:
        x: The points, `(n, d)`.
        y: The outputs, `(n, *out)`.
        inputs: Passed to each `fit`.
        surrogates: Families, or a dict by name of families and of functions that take what `fit`
            does. The default is `PCE`, `LowRank`, `EmbeddedPCE`, and `Kriging` and `PCKriging` with
            their noise estimated; beyond 2,000 runs, `NeuralNetwork` replaces the last two.
        n_folds: More cost more fits, and overstate the errors less.
        on_invalid: As for `PCE.fit`.
        progress: Whether to show a bar.
        key: For the folds.

    Examples:
        >>> x = np.linspace(0, 1, 60)
        >>> families = [uq.ResponseSurface, uq.EmbeddedPCE]
        >>> print(uq.compare(x, abs(x - 0.3), surrogates=families).names)
        ('EmbeddedPCE', 'ResponseSurface')
    """
    runs = read_runs(x, y, inputs, on_invalid)
    checks.require_concrete("`compare`", runs, inputs)
    given = _usual(len(runs.x)) if surrogates is None else surrogates
    checks.instance(given, "surrogates", (Mapping, list, tuple), "a list or a dict of families")
    if not isinstance(given, Mapping):
        labels = [getattr(own, "__name__", "") for own in given]
        unique = [
            name if name and labels.count(name) == 1 else f"{name}#{i + 1}"
            for i, name in enumerate(labels)
        ]
        given = dict(zip(unique, given, strict=True))
    if any(family is SVC for family in given.values()):
        raise InvalidValueError(
            "`SVC` predicts only a sign, so it cannot be ranked by squared error."
        )
    fits = {name: check_family(family, "surrogates") for name, family in given.items()}
    held, scaling = folds(runs.x, n_folds, key), Scaling.of(runs.y)
    squares, failures = {}, {}
    with progress_bar(progress, total=len(fits) * len(held), unit="fit", leave=False) as bar:
        for name, fit in fits.items():

            def predict(rows: np.ndarray, fit: Any = fit) -> Any:
                bar.update()
                return fit(
                    dict(zip(runs.names, runs.x[~rows].T, strict=True)), runs.y[~rows], inputs
                )(runs.x[rows])

            try:
                with warnings.catch_warnings(action="ignore", category=JaxUQWarning):
                    residuals = held_out(predict, runs.y, held)
            except (JaxUQError, np.linalg.LinAlgError) as error:
                if isinstance(error, MissingExtraError):
                    raise
                failures[name] = str(error)
                continue
            scaled = flat(residuals / np.where(scaling.spread > 0, scaling.spread, np.inf))
            squares[name] = np.nan_to_num(scaled**2, nan=np.inf).sum(axis=1) / max(
                np.count_nonzero(scaling.spread), 1
            )
    if not squares:
        raise InvalidValueError(
            f"No surrogate could be fitted. {next(iter(failures.values()), '')}"
        )
    # Among fits that are exact to rounding, the first listed wins.
    names = sorted(squares, key=lambda name: max(squares[name].mean(), 1e-20))
    table = np.array([squares[name] for name in names])
    best = fits[names[0]](dict(zip(runs.names, runs.x.T, strict=True)), runs.y, inputs)
    if isinstance(best, Surrogate):  # Restore the outputs' names and the count of dropped runs.
        best = replace(best, _runs=replace(best._runs, **vars(runs)))
    with np.errstate(all="ignore"):
        margins = (table - table[0]).std(axis=1) / len(runs.x) ** 0.5
    return Comparison(
        _code=first_status((not table[0].mean() <= POOR_FIT, Status.POOR_FIT)),
        n_evaluations=runs.n_given,
        n_gradients=0,
        names=tuple(names),
        errors=table.mean(axis=1),
        margins=margins,
        best=best,
        failures=tuple(failures.items()),
    )._warned()

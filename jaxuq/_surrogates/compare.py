"""Ranking families of surrogates by cross-validation on the same training data."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import equinox as eqx
import numpy as np

from jaxuq._core import checks
from jaxuq._core.arrays import AnyArray, ArrayLike
from jaxuq._core.diagnostics import collecting
from jaxuq._core.display import Summary
from jaxuq._core.errors import InvalidValueError, JaxUQError, MissingExtraError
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
from jaxuq._surrogates.plain import Scaling, flat
from jaxuq._surrogates.runs import folds, held_out, read_runs
from jaxuq._surrogates.support_vectors import SVC
from jaxuq._surrogates.surrogate import POOR_FIT, Surrogate, check_family

_MAX_RUNS_FOR_KRIGING = 2000
"""Above this many runs, the default candidates leave out Kriging, whose cost is cubic in them."""

_EXACT = 1e-20
"""Errors below this are rounding errors. They count as equal, so the first listed family wins."""


class Comparison(Result):
    """The result of `compare`, with the best surrogate first.

    Attributes:
        names: The names of the surrogates that could be fitted.
        errors: The relative cross-validation error of each, averaged over the outputs.
        margins: The standard error of the difference between each error and the first. A difference
            of less than two standard errors is not significant.
        best: The first surrogate, fitted to all the runs.
        failures: The name of each surrogate that could not be fitted, with the reason.
    """

    names: tuple[str, ...] = eqx.field(static=True)
    errors: AnyArray
    margins: AnyArray
    best: Any
    failures: tuple[tuple[str, str], ...] = eqx.field(static=True)

    def _summary(self) -> Summary:
        clear = self.errors - self.errors[0] > 2 * self.margins
        remarks = ["best", *np.where(clear, "", "not clearly worse")[1:]]
        rows = list(zip(self.names, map("{:.2g}".format, self.errors), remarks, strict=True))
        notes = [f"{name} was left out: {reason}" for name, reason in self.failures]
        header = "", "error", ""
        return Summary("Surrogates by cross-validation", self._evidence(), header, rows, notes)


def _default_families(n: int) -> dict[str, Any]:
    families: dict[str, Any] = {"PCE": PCE, "LowRank": LowRank, "EmbeddedPCE": EmbeddedPCE}
    if n > _MAX_RUNS_FOR_KRIGING:
        return families | {"NeuralNetwork": NeuralNetwork}
    return families | {k.__name__: partial(k.fit, noise="estimate") for k in (Kriging, PCKriging)}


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
    """Rank surrogates by k-fold cross-validation, repeating each whole fit on the same folds.

    Their own `loo_error`s are optimistic by different amounts, and so cannot be compared. This is a
    host-side driver.

    Args:
        x: The points, `(n, d)`.
        y: The outputs, `(n, *out)`.
        inputs: The inputs' distribution, which is passed to each `fit`.
        surrogates: A list of families, or a dict by name of families and of functions with the
            arguments of `fit`. The default is `PCE`, `LowRank`, `EmbeddedPCE`, and `Kriging` and
            `PCKriging` with their noise estimated. Beyond 2,000 runs, `NeuralNetwork` replaces the
            last two.
        n_folds: The number of folds. More folds cost more fits, and overstate the errors less.
        on_invalid: "raise" refuses runs with NaN or infinity; "drop" leaves them out.
        progress: Whether to show a progress bar.
        key: The random key for the folds.

    Examples:
        >>> x = np.linspace(0, 1, 60)
        >>> families = [uq.ResponseSurface, uq.EmbeddedPCE]
        >>> print(uq.compare(x, abs(x - 0.3), surrogates=families).names)
        ('EmbeddedPCE', 'ResponseSurface')
    """
    runs = read_runs(x, y, inputs, on_invalid)
    checks.require_concrete("`compare`", runs, inputs)
    given = _default_families(len(runs.x)) if surrogates is None else surrogates
    checks.instance(given, "surrogates", (Mapping, list, tuple), "a list or a dict of families")
    if not isinstance(given, Mapping):
        labels = [getattr(family, "__name__", "") for family in given]
        given = {
            name if name and labels.count(name) == 1 else f"{name}#{i + 1}": given[i]
            for i, name in enumerate(labels)
        }
    if any(family is SVC for family in given.values()):
        raise InvalidValueError("`SVC` predicts only a sign, so it has no squared error to rank.")
    fits = {name: check_family(family, "surrogates") for name, family in given.items()}
    held, scaling = folds(runs.x, n_folds, key), Scaling.of(runs.y)
    squares, failures, n_varying = {}, {}, max(np.count_nonzero(scaling.spread), 1)

    def fitted(name: str, rows: Any) -> Any:
        return fits[name](dict(zip(runs.names, runs.x[rows].T, strict=True)), runs.y[rows], inputs)

    def predict(name: str, rows: np.ndarray) -> Any:
        bar.update()
        with collecting():  # Only the warnings of the final fit concern the user.
            return fitted(name, ~rows)(runs.x[rows])

    with progress_bar(progress, total=len(fits) * len(held), unit="fit", leave=False) as bar:
        for name in fits:
            try:
                residuals = held_out(partial(predict, name), runs.y, held)
            except MissingExtraError:
                raise
            except (JaxUQError, np.linalg.LinAlgError) as error:
                failures[name] = str(error)
                continue
            scaled = flat(residuals / np.where(scaling.spread > 0, scaling.spread, np.inf))
            squares[name] = np.nan_to_num(scaled**2, nan=np.inf).sum(axis=1) / n_varying
    if not squares:
        reason = next(iter(failures.values()), "")
        raise InvalidValueError(f"No surrogate could be fitted. {reason}")
    names = sorted(squares, key=lambda name: max(squares[name].mean(), _EXACT))
    table, best = np.array([squares[name] for name in names]), fitted(names[0], slice(None))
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

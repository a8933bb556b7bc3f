"""The loop of every adaptive experimental design: initial design, fit, acquisition, stopping."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import numpy as np
from jax import Array

from jaxuq._core.arrays import (
    AnyArray,
    ArrayLike,
    as_floats,
    as_points,
    as_row,
    bad_rows,
    column_labels,
    select_columns,
)
from jaxuq._core.display import Summary
from jaxuq._core.errors import InvalidValueError, listing
from jaxuq._core.module import Printable, replace
from jaxuq._core.progress import progress_bar
from jaxuq._inputs.inputs import Inputs
from jaxuq._models.outcome import keeping

_NEAR = 0.05
"""A run stands for a planned point that is within this share of every column's range."""

_ROUNDING = 1e-3
"""A relative change of a coordinate that may be due to the rounding in a user's file."""


class Enrichment(Printable):
    """The state of an adaptive experimental design between two batches of runs.

    Every method that adds runs to a surrogate follows one loop. It asks for an initial design, fits
    the surrogate, chooses the next batch by an acquisition rule, and repeats until a stopping rule
    is met or the budget is spent. The method's `start` returns this state, for runs that are made
    elsewhere. It is immutable: `tell` returns the next state, and `uq.save` keeps it in between.

    Examples:
        >>> inputs = uq.Inputs({"a": uq.Uniform(0, 1), "b": uq.Uniform(0, 1)})
        >>> study = uq.Refinement.start(inputs, target_error=1e-6, max_evaluations=100)
        >>> while not study.done:
        ...     x = study.ask()
        ...     study = study.tell(x, x[:, 0] * x[:, 1])
        >>> print(study.result().converged, study.n_evaluations)
        True 24
    """

    # A preset gives the abstract members. It starts with no runs and its initial design as `_next`.

    _title: ClassVar[str]

    _budget: int  # The most runs, including those that existed at the start.
    _x: AnyArray  # `(n, d)`.
    _y: AnyArray  # `(n, *out)`; `(0,)` until the shape of an output is known.
    _next: AnyArray  # The planned points that have no run yet, as `_physical` takes them.
    # The columns of the frames that have been told, one tuple for each model.
    _output_names: tuple[tuple[str, ...], ...] = eqx.field(static=True, default=(), kw_only=True)

    @property
    def done(self) -> bool:
        """Whether the stopping rule is met, or the budget is spent."""
        return len(self._x) >= self._budget or self._should_stop

    @property
    def n_evaluations(self) -> int:
        """The number of runs so far, including those that existed at the start."""
        return len(self._x)

    @property
    def runs(self) -> tuple[AnyArray, ...]:
        """The runs so far, in the form that the method's argument `runs` takes."""
        return self._x, self._y

    def ask(self) -> Array:
        """The points to run next, `(n, d)`: the initial design, and then one batch at a time.

        Points that have been told are left out, so a batch may be told in parts.
        """
        room = self._budget - len(self._x)
        return jax.device_put(self._physical(self._next[: room if room > 0 else None]))

    def tell(self, x: ArrayLike, y: ArrayLike) -> Self:
        """The state with these runs added. Their points may be rounded.

        Once the batch is complete, the surrogate is fitted again and the next batch is chosen. Runs
        at other points join that fit, but do not replace the points that were asked for.

        Args:
            x: One point `(d,)`, or several `(n, d)`.
            y: The model's outputs there, with NaN for a failed run. The columns of frames are
                matched by name to those of the first.
        """
        new = self
        if labels := tuple(map(str, column_labels(y := as_row(y)) or ())):
            known = [names for names in self._output_names if set(names) == set(labels)]
            new = self if known else replace(self, _output_names=(*self._output_names, labels))
            y = select_columns(y, [*known, labels][0], "y")
        x, y = self._read(x, y)
        new = new._extended(x := self._within_support(x), y)._recorded(x, y)
        return new if len(new._next) and len(new._x) < new._budget else new._advanced()

    def run(self, model: Any, *, progress: bool | None = None) -> Self:
        """The final state, after running `model` at whatever is asked for until `done`.

        This resumes a study that was saved. An error or an interrupt carries the runs so far, and
        the last good state as its attribute `enrichment`.

        Args:
            model: The model that the verb would take.
            progress: Whether to show a bar. By default, only in a terminal or a notebook.
        """
        return self._completed(self._evaluator(model), progress)

    def result(self) -> Any:
        """The verb's result from the runs so far. It is not `converged` if they do not suffice."""
        with keeping(lambda: self.runs):
            return self._result()._warned()

    def _completed(self, evaluate: Callable[[np.ndarray], Any], progress: bool | None) -> Self:
        """`run`, with a function from a batch of points to its outputs."""
        state = latest = self
        bar = progress_bar(progress, desc=self._title, unit=" runs")
        with bar, keeping(lambda: latest.runs):
            try:
                while not state.done:
                    x = np.asarray(state.ask())
                    x, y = state._read(x, evaluate(x))
                    latest = state._extended(x, y)  # Kept even if the fit fails.
                    state = latest = state.tell(x, y)
                    bar.set_postfix_str(state._progress(), refresh=False)
                    bar.update(len(x))
            except BaseException as error:
                error.__dict__ = _ErrorAttributes(vars(error), enrichment=state)
                raise
        return state

    def _read(self, x: ArrayLike, y: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """The user's runs as arrays `(n, d)` and `(n, *out)`."""
        x, y = np.array(as_points(x, self._names)), np.array(as_floats(y, "y"))
        x, y = (x[None], y[None]) if x.ndim == 1 and y.shape != (1,) else (np.atleast_2d(x), y)
        shape = (len(x), *(y if np.isnan(self._y).all() else self._y).shape[1:])
        if y.shape == shape[:1] and np.isnan(y).all():  # Failed runs do not reveal the shape.
            y = np.full(shape, np.nan)
        if x.ndim != 2 or not len(x) or y.shape[:1] != shape[:1] or y.size != np.prod(shape):
            raise InvalidValueError(f"`y` must have shape {shape}, one row per run; got {y.shape}.")
        if len(rows := bad_rows(x)):
            raise InvalidValueError(
                f"Rows {listing(rows)} of `x` (counted from 0) are NaN or infinite, and so lie "
                "outside the inputs' range."
            )
        return x, y.reshape(shape)

    def _extended(self, x: np.ndarray, y: np.ndarray) -> Self:
        """The state with these runs appended, and nothing else changed."""
        old = np.full((len(self._x), *y.shape[1:]), np.nan) if np.isnan(self._y).all() else self._y
        return replace(self, _x=np.concatenate([self._x, x]), _y=np.concatenate([old, y]))

    def _answered(self, x: np.ndarray, tolerance: float = _NEAR) -> np.ndarray:
        """For each point, the row of `_next` that it stands for, or −1. That is the nearest one not
        yet taken, if it is within this share of every column's range."""
        rows = np.full(len(x), -1)
        if not len(self._next):
            return rows
        if np.array_equal((planned := np.asarray(self._physical(self._next)))[: len(x)], x):
            return np.arange(len(x))
        # The second term allows for the rounding of a column that is constant.
        scale = np.ptp(np.r_[self._x, planned], axis=0) + 1e-2 * np.abs(x).max(axis=0) + 1e-300
        for i, point in enumerate(x):
            gaps = np.abs((planned - point) / scale).max(axis=1)
            gaps[rows[rows >= 0]] = np.inf
            rows[i] = gaps.argmin() if gaps.min() <= tolerance else -1
        return rows

    def _within_support(self, x: np.ndarray) -> np.ndarray:
        """`x`, with the planned value where rounding has changed a constant input, or has moved a
        point onto or beyond the end of an input's range."""
        if self._distribution is None or ((rows := self._answered(x)) < 0).all():
            return x
        if np.array_equal(planned := np.asarray(self._physical(self._next))[rows], x):
            return x
        low, high = np.transpose([m.support for m in self._distribution.marginals])
        slack = _ROUNDING * (np.abs(x) + np.where(np.isfinite(high - low), high - low, x.std(0)))
        is_rounded = (rows >= 0)[:, None] & (np.abs(x - planned) <= slack)
        return np.where(is_rounded & ((x <= low) | (x >= high)), planned, x)

    def _recorded(self, x: np.ndarray, y: np.ndarray) -> Self:
        """The state without the planned points that the runs just appended stand for."""
        left = ~np.isin(np.arange(len(self._next)), self._answered(x))
        return replace(self, _next=self._next[left])

    @property
    def _distribution(self) -> Inputs | None:
        """The distribution of a point, for a preset whose points must lie in its support."""
        return None

    def _physical(self, planned: np.ndarray) -> AnyArray:
        """The points `(n, d)` of rows of `_next`, for a preset that plans in other coordinates."""
        return planned

    @property
    def _names(self) -> tuple[str, ...]:
        """The names of the columns of a point. A preset without a `_distribution` gives them."""
        assert self._distribution is not None
        return self._distribution.names

    @abc.abstractmethod
    def _advanced(self) -> Self:
        """The state with the surrogate fitted to all the runs, and the next batch as `_next`."""

    @property
    @abc.abstractmethod
    def _should_stop(self) -> bool:
        """The stopping rule, apart from the budget. It must hold if there is nothing to ask for."""

    @abc.abstractmethod
    def _evaluator(self, model: Any) -> Callable[[np.ndarray], Any]:
        """The user's model, checked, as a function from a batch of points to its outputs."""

    @abc.abstractmethod
    def _result(self) -> Any:
        """The verb's result, without its warning."""

    def _facts(self) -> dict[str, Any]:
        """What the latest fit says, for the summary and the progress bar."""
        return {}

    def _progress(self) -> str:
        numbers = {
            name: " to ".join(f"{number:.2g}" for number in np.ravel(value))
            for name, value in self._facts().items()
        }
        return ", ".join(map(" ".join, numbers.items()))

    def _require_fit(self, is_fitted: bool) -> None:
        """Refuse a result before the initial design has been run."""
        if not is_fitted:
            raise InvalidValueError(
                f"There is no estimate yet: {len(self._next)} runs of the first design are missing."
            )

    def _summary(self) -> Summary:
        facts = {"runs": len(self._x), "budget": self._budget, "done": self.done}
        return Summary(self._title, facts | self._facts())


class _ErrorAttributes(dict[str, Any]):
    """An error's `__dict__`, which is pickled without `enrichment`. That may hold the user's
    lambdas, which would keep a worker process from sending back the error with its runs. A reducer
    on the error itself would not do, since Dask replaces those of all exceptions."""

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, ({name: value for name, value in self.items() if name != "enrichment"},)

"""The outcome of one run of a black box, and the errors of a batch in which some runs fail."""

import collections
import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxuq._core.errors import JaxUQError, listing

Call = tuple[np.ndarray, ...]
"""The arguments of a run: `(x,)` or `(design, x)`."""


class Outcome(NamedTuple):
    """A run's output or None, its error or None, its duration, and its working directory."""

    y: np.ndarray | None
    error: Exception | None = None
    seconds: float | None = None
    directory: str | None = None

    def checked(self) -> "Outcome":
        """This outcome, turned into a failure if its output is not finite."""
        if self.error is not None or self.y is None or np.isfinite(self.y).all():
            return self
        return self._replace(error=ValueError("the output is NaN or infinite"))


def reason(error: Exception) -> str:
    """The text of an error, preceded by its type unless it is a `FailedRun`."""
    text = str(error).rstrip(".")
    return text if isinstance(error, FailedRun) else f"{type(error).__name__}: {text}"


class FailedRun(JaxUQError, RuntimeError):
    """One run of a command failed, or a run store holds the record of a failed run."""

    directory: str | None = None


class RunError(JaxUQError, RuntimeError):
    """Some runs of a `BlackBox` failed. The error holds the whole batch, so no run is lost.

    Attributes:
        x: The points of the whole batch, `(n, d)`.
        y: Their outputs, `(n, *out)`, NaN for a failed run.
        failures: The exception of each failed run, by its row.
        designs: The design of each run, `(n, n_design)`, if they differ, and otherwise None.
    """

    x: np.ndarray
    y: np.ndarray
    failures: dict[int, Exception]
    designs: np.ndarray | None = None


@contextlib.contextmanager
def keeping(runs: Callable[[], tuple[np.ndarray, ...]]) -> Iterator[None]:
    """Attach the `runs` so far, as `(x, y)` or `(designs, x, y)`, to any error or interrupt."""
    try:
        yield
    except BaseException as error:
        *designs, x, y = runs()
        if not len(x):
            raise
        fields = dict(zip(("y", "x", "designs"), (y, x, *designs), strict=False))
        note = f"The {len(x)} runs so far are in this error's {', '.join(sorted(fields))}."
        if (
            isinstance(error, RunError)
            and error.y.shape[1:] != y.shape[1:]
            and not np.isnan(error.y).all()
        ):
            fields, note = {"earlier": runs()}, "The earlier runs are in this error's `earlier`."  # type: ignore[dict-item]
        elif isinstance(error, RunError):
            error.failures = {row + len(x): cause for row, cause in error.failures.items()}
            if error.y.shape[1:] != y.shape[1:]:
                error.y = np.full((len(error.x), *y.shape[1:]), np.nan)
            fields = {
                name: np.concatenate([old, getattr(error, name)]) for name, old in fields.items()
            }
            note += " This batch follows them: run the rows in `failures` again, or drop them."
        vars(error).update(fields)
        error.add_note(note)
        raise


def stack(outcomes: Sequence[Outcome]) -> tuple[np.ndarray, dict[int, Exception]]:
    """The outputs, NaN where there is none, and the failures by row. An output of another shape
    than most of them is a failure."""
    given = [own.y for own in outcomes if own.y is not None]
    good = [own.y for own in outcomes if own.y is not None and own.error is None]
    shapes = collections.Counter(y.shape for y in good or given)
    shape = shapes.most_common(1)[0][0] if shapes else ()
    y = np.full((len(outcomes), *shape), np.nan)
    failures: dict[int, Exception] = {}
    for row, (values, error, *_) in enumerate(outcomes):
        if values is not None and values.shape == shape:
            y[row] = values if error is None else np.where(np.isfinite(values), values, np.nan)
        elif values is not None and error is None:
            error = ValueError(f"the output has shape {values.shape}, not {shape}")
        if error is not None:
            failures[row] = error
    return y, failures


def describe_failures(failures: dict[int, Exception], n: int) -> str:
    """A message that says how many of `n` runs failed, and why the first of them did."""
    row, cause = next(iter(failures.items()))
    return (
        f"{len(failures)} of {n} runs failed, in rows {listing(list(failures))} (counted from 0). "
        f"Row {row}: {reason(cause)}."
    )

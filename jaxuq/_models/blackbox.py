"""Models that JAX cannot trace."""

import collections
import contextlib
import functools
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from jaxuq._core import checks
from jaxuq._core.arrays import ArrayLike, as_floats, is_traced
from jaxuq._core.display import Summary
from jaxuq._core.errors import (
    GradientError,
    InvalidTypeError,
    InvalidValueError,
    JaxUQError,
    listing,
    warn,
)
from jaxuq._core.module import Printable

Outcome = np.ndarray | Exception

NOT_A_MARGIN = (
    "The limit state returns true or false, and false would count as failure. Return a margin that "
    "is at most 0 on failure, such as `limit - response`."
)


class RunError(JaxUQError, RuntimeError):
    """Some runs of a `BlackBox` failed. The others are kept here.

    Attributes:
        x: The points of the whole batch, `(n, d)`.
        y: Their outputs, `(n, *out)`, NaN for a failed run.
        failures: The exception of each failed run, by its row.
        designs: The design of each run, `(n, n_design)`, if they differ; or else None.
    """

    x: np.ndarray
    y: np.ndarray
    failures: dict[int, Exception]
    designs: np.ndarray | None = None


@contextlib.contextmanager
def keeping(runs: Callable[[], tuple[np.ndarray, ...]]) -> Iterator[None]:
    """Attach a driver's `runs`, as `(x, y)` or `(designs, x, y)`, to any error or interrupt."""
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


def _run(function: Callable[..., Any], logical: bool, *args: np.ndarray) -> np.ndarray:
    # Copies, as some solvers write into their arguments or reuse their output buffer.
    output = function(*(arg.copy() for arg in args))
    values = np.array(as_floats(output, "The model's output"))
    if not logical and np.asarray(output).dtype == bool:
        raise InvalidTypeError(NOT_A_MARGIN)
    return values


def _attempt(call: Callable[[], np.ndarray]) -> Outcome:
    try:
        return call()
    except Exception as error:
        return error


class BlackBox(Printable):
    """Any Python function as a model. It is given NumPy arrays and is never traced.

    Args:
        function: A function of one point `x`, `(d,)`, or of `(design, x)`.
        executor: A `concurrent.futures` executor for parallel runs. Without one, runs are made
            one after another in this process.
        vectorized: Whether `function` takes a whole batch `(n, d)` and returns `(n, *out)`.
        gradient: A function of the same arguments that returns dy/dx, `(*out, d)`. With it,
            `jax.grad` works on the black box, outside `jit` and `vmap`.
        on_failure: A run fails if it raises or returns NaN or infinity. "raise" finishes the
            batch and then raises `RunError`, which holds the good runs. "nan" gives NaN for the
            failed runs, and a warning.

    Example:
        >>> model = uq.BlackBox(lambda x: np.hypot(x[0], x[1]))
        >>> print(uq.evaluate(model, [[3, 4], [5, 12]]))
        [ 5. 13.]
    """

    _savable: ClassVar[bool] = False

    function: Callable[..., Any]
    executor: Executor | None = eqx.field(static=True)
    vectorized: bool = eqx.field(static=True)
    gradient: Callable[..., Any] | None
    on_failure: str = eqx.field(static=True)
    _logical: bool = eqx.field(static=True)  # Whether outputs may be booleans.

    def __init__(
        self,
        function: Callable[..., Any],
        *,
        executor: Executor | None = None,
        vectorized: bool = False,
        gradient: Callable[..., Any] | None = None,
        on_failure: str = "raise",
    ) -> None:
        if not callable(function) or not (gradient is None or callable(gradient)):
            raise InvalidTypeError("`function`, and `gradient` if given, must be functions.")
        if executor is not None and (isinstance(executor, type) or not hasattr(executor, "submit")):
            raise InvalidTypeError("`executor` must be an executor such as `ThreadPoolExecutor()`.")
        self.function = function
        self.executor = executor
        self.vectorized = bool(vectorized)
        self.gradient, self._logical = gradient, True
        self.on_failure = checks.choice(on_failure, "on_failure", ("raise", "nan"))

    def __call__(self, *args: ArrayLike) -> Any:
        """The output at `x`, or at `(design, x)`, for one point `(d,)` or a batch `(n, d)`."""
        *design, x = (as_floats(arg, "x") for arg in args)
        if not is_traced(design, x):
            return self._batch(self.function, design, x)

        call = jax.custom_jvp(lambda design, x: jnp.asarray(self._batch(self.function, design, x)))

        @functools.partial(call.defjvp, symbolic_zeros=True)
        def _(primals: Any, tangents: Any) -> Any:
            if self.gradient is None or not all(isinstance(t, SymbolicZero) for t in tangents[0]):
                raise GradientError(
                    "A BlackBox is differentiable only in `x`, and only if it is given `gradient`."
                )
            y = self._batch(self.function, *primals)
            slopes = self._jacobian(primals[0], primals[1], y.shape)
            dx = jnp.expand_dims(tangents[1], range(x.ndim - 1, y.ndim))
            return jnp.asarray(y), (slopes * dx).sum(axis=-1)

        return call(design, x)

    def _jacobian(self, design: list[Any], x: Any, output_shape: tuple[int, ...]) -> np.ndarray:
        """dy/dx from `gradient`, for outputs of this shape."""
        assert self.gradient is not None
        slopes = self._batch(self.gradient, design, x)
        if slopes.shape != (*output_shape, x.shape[-1]):
            raise InvalidValueError(
                f"`gradient` must give shape {(*output_shape, x.shape[-1])}, the output's shape "
                f"and then one entry per input; got {slopes.shape}."
            )
        return slopes

    def _batch(self, function: Callable[..., Any], design: list[Any], x: Any) -> np.ndarray:
        if is_traced(design, x):
            raise InvalidTypeError(
                "A BlackBox cannot run inside a JAX function, `jit` or `vmap`. Wrap the whole "
                "function instead, as in `uq.BlackBox(lambda x: limit - solver(x))`, or fit a "
                "surrogate to its runs."
            )
        if x.ndim not in (1, 2) or 0 in x.shape:
            raise InvalidValueError(f"`x` must have shape (d,) or (n, d); got {x.shape}.")
        design, points = [np.asarray(d) for d in design], np.atleast_2d(np.asarray(x))
        if not self.vectorized:
            outcomes = self._outcomes(function, [(*design, point) for point in points])
        else:
            outcomes = _split(self._outcomes(function, [(*design, points)])[0], len(points))
        y = self._gather(points, outcomes)
        return y if x.ndim == 2 else y[0]

    def _pairs(self, designs: np.ndarray, x: np.ndarray) -> np.ndarray:
        """The outputs of one batch in which each point has its own design."""
        if not self.vectorized:
            outcomes = self._outcomes(self.function, list(zip(designs, x, strict=True)))
        else:
            groups = np.split(
                np.arange(len(x)), np.flatnonzero(np.diff(designs, axis=0).any(axis=1)) + 1
            )
            made = self._outcomes(self.function, [(designs[rows[0]], x[rows]) for rows in groups])
            outcomes = [
                y for rows, own in zip(groups, made, strict=True) for y in _split(own, len(rows))
            ]
        try:
            return self._gather(x, outcomes)
        except RunError as error:
            error.designs = designs
            raise

    def _outcomes(self, function: Callable[..., Any], calls: list[Any]) -> list[Outcome]:
        if self.executor is None:
            return [
                _attempt(functools.partial(_run, function, self._logical, *args)) for args in calls
            ]
        futures = [self.executor.submit(_run, function, self._logical, *args) for args in calls]
        try:
            return [_attempt(future.result) for future in futures]
        finally:
            for future in futures:  # After an interrupt, queued runs must not start.
                future.cancel()

    def _gather(self, x: np.ndarray, outcomes: list[Outcome]) -> np.ndarray:
        """Stack the good runs, and raise or warn about the rest."""
        good = [y for y in outcomes if not isinstance(y, Exception) and np.isfinite(y).all()]
        returned = good or [y for y in outcomes if not isinstance(y, Exception)]
        shapes = collections.Counter(y.shape for y in returned)
        shape = shapes.most_common(1)[0][0] if shapes else ()
        y = np.full((len(x), *shape), np.nan)
        failures: dict[int, Exception] = {}
        for row, outcome in enumerate(outcomes):
            if isinstance(outcome, Exception):
                failures[row] = outcome
            elif not np.isfinite(outcome).all():
                failures[row] = ValueError("the output is NaN or infinite")
                if outcome.shape == shape:
                    y[row] = np.where(np.isfinite(outcome), outcome, np.nan)
            elif outcome.shape != shape:
                failures[row] = ValueError(f"the output has shape {outcome.shape}, not {shape}")
            else:
                y[row] = outcome
        if not failures:
            return y
        row, cause = next(iter(failures.items()))
        message = (
            f"{len(failures)} of {len(x)} runs failed, in rows {listing(list(failures))} (counted "
            f"from 0). Row {row}: {type(cause).__name__}: {str(cause).rstrip('.')}."
        )
        if self.on_failure == "nan":
            warn(f"{message} Their outputs are NaN.")
            return y
        error = RunError(
            f'{message} The good runs are in this error\'s `x` and `y`; `on_failure="nan"` '
            "returns them instead."
        )
        error.x, error.y, error.failures = x, y, failures
        raise error from cause

    def _summary(self) -> Summary:
        facts = {
            "function": getattr(self.function, "__name__", type(self.function).__name__),
            "executor": "none" if self.executor is None else type(self.executor).__name__,
            "vectorized": self.vectorized,
            "gradient": self.gradient is not None,
        }
        return Summary("BlackBox", facts)


def _split(outcome: Outcome, n: int) -> list[Outcome]:
    """The outcome of a vectorized call, as one outcome per run."""
    if isinstance(outcome, Exception):
        return [outcome] * n
    if outcome.shape[:1] != (n,):
        raise InvalidValueError(
            f"With `vectorized=True` the function must return one row per point, shape ({n}, ...); "
            f"got {outcome.shape}. Index the inputs as `x[:, 0]`."
        )
    return list(outcome)

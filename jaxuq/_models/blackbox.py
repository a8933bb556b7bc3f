"""Models that JAX cannot trace."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from jaxuq._core import checks
from jaxuq._core.arrays import AnyArray, ArrayLike, as_floats, by_names, is_traced, known_names
from jaxuq._core.diagnostics import warn
from jaxuq._core.display import Summary
from jaxuq._core.errors import GradientError, InvalidTypeError, InvalidValueError
from jaxuq._core.module import Printable, assemble, replace
from jaxuq._io.files import PathLike
from jaxuq._models.batch import Batch
from jaxuq._models.outcome import Call, Outcome, RunError, describe_failures, stack
from jaxuq._models.protocol import Model
from jaxuq._models.store import RunStore

NOT_A_MARGIN = (
    "The limit state returns true or false, and false would count as failure. Return a margin that "
    "is at most 0 on failure, such as `limit - response`."
)


class BlackBox(Printable, Model):
    """Any Python function as a model. It is run on the host with NumPy arrays, and never traced.

    Args:
        function: A function of one point `x`, `(d,)`, or of `(design, x)`.
        executor: A `concurrent.futures` executor or a Dask client, for parallel runs. Without one,
            runs are made one after another in this process.
        store: A `RunStore`, or the path of one, to keep the runs in.
        vectorized: Whether `function` takes a whole batch `(n, d)` and returns `(n, *out)`.
        gradient: A function of the same arguments that returns dy/dx, `(*out, d)`. With it,
            `jax.grad` works on the black box, outside `jit` and `vmap`.
        resolution: For a noisy function, the result of `uq.resolution`, or the least change of
            each input that it resolves, `(d,)`. Finite differences then take steps to suit.
        on_failure: A run fails if it raises or returns NaN or infinity. "raise" finishes the
            batch and then raises `RunError`, which holds the successful runs. "nan" gives NaN for
            the failed runs, and a warning.
        progress: Whether to show a progress bar. By default a batch that takes over two seconds
            has one, in a terminal or a notebook.

    Examples:
        >>> model = uq.BlackBox(lambda x: np.hypot(x[0], x[1]))
        >>> print(uq.evaluate(model, [[3, 4], [5, 12]]))
        [ 5. 13.]
    """

    _savable: ClassVar[bool] = False
    traceable: ClassVar[bool] = False

    function: Callable[..., Any]
    executor: Any = eqx.field(static=True)
    store: RunStore | None = eqx.field(static=True)
    vectorized: bool = eqx.field(static=True)
    gradient: Callable[..., Any] | None
    resolution: np.ndarray | None
    on_failure: str = eqx.field(static=True)
    progress: bool | None = eqx.field(static=True)
    _logical: bool = eqx.field(static=True)  # Whether outputs may be booleans.
    _then: tuple[Callable[..., Any], ...] = eqx.field(static=True)
    _design: tuple[np.ndarray, ...]  # Passed before `x`, once a design model's design is fixed.

    def __init__(
        self,
        function: Callable[..., Any],
        *,
        executor: Any = None,
        store: RunStore | PathLike | None = None,
        vectorized: bool = False,
        gradient: Callable[..., Any] | None = None,
        resolution: Any = None,
        on_failure: str = "raise",
        progress: bool | None = None,
    ) -> None:
        if not callable(function) or not (gradient is None or callable(gradient)):
            raise InvalidTypeError("`function`, and `gradient` if given, must be functions.")
        if hasattr(function, "supports_evaluate"):
            raise InvalidTypeError("For a UM-Bridge model, write `uq.UMBridge(model)`.")
        if executor is not None and (isinstance(executor, type) or not hasattr(executor, "submit")):
            raise InvalidTypeError("`executor` must be an executor such as `ThreadPoolExecutor()`.")
        self.function, self.gradient = function, gradient
        self.executor, self.progress = executor, progress
        self.store = store if store is None or isinstance(store, RunStore) else RunStore(store)
        self.vectorized = bool(vectorized)
        self.resolution = None if resolution is None else _read_resolution(resolution)
        self.on_failure = checks.choice(on_failure, "on_failure", ("raise", "nan"))
        self._logical, self._then, self._design = True, (), ()

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if "has_gradient" in inspect.get_annotations(cls).keys() - vars(cls).keys():
            cls.has_gradient = None  # type: ignore[assignment]  # A property cannot be set.

    def __call__(self, *args: ArrayLike) -> Any:
        """The output at `x`, or at `(design, x)`, for one point `(d,)` or a batch `(n, d)`."""
        *given, last = args
        design = [by_names(a, known_names(self.function, "design"), "design") for a in given]
        x = by_names(last, known_names(self.function, "names"), "x")
        if not is_traced(design, x):
            return self._values(design, x)

        call = jax.custom_jvp(lambda design, x: jnp.asarray(self._values(design, x)))

        @functools.partial(call.defjvp, symbolic_zeros=True)
        def _(primals: Any, tangents: Any) -> Any:
            if self.gradient is None or not all(isinstance(t, SymbolicZero) for t in tangents[0]):
                raise GradientError(
                    "A BlackBox is differentiable only in `x`, and only if it is given `gradient`."
                )
            y = self._values(*primals)
            jacobian = self._jacobian(primals[0], primals[1], y.shape)
            dx = jnp.expand_dims(tangents[1], range(x.ndim - 1, y.ndim))
            return jnp.asarray(y), (jacobian * dx).sum(axis=-1)

        return call(design, x)

    def then(self, function: Callable[..., Any]) -> Self:
        """A model that applies `function(y, x)`, or `function(y, design, x)`, to each output.

        It shares the executor and the store, which keeps `y`, so a new limit needs no new runs.
        With a `gradient`, write `function` in `jax.numpy`. The chain rule then needs `y` again,
        which without a store is one more run.

        Examples:
            >>> g = uq.BlackBox(np.sum).then(lambda y, x: 10 - y)
            >>> print(g([3.0, 4.0]))
            3.0
        """
        if not callable(function):
            raise InvalidTypeError("`function` must be a function of `(y, x)`.")
        return replace(self, _then=(*self._then, function))

    def with_resolution(self, resolution: Any) -> Self:
        """A copy of the model with this `resolution`, which sets its finite-difference steps."""
        return replace(self, resolution=_read_resolution(resolution))

    def values(self, x: AnyArray) -> AnyArray:
        """The outputs `(n, *out)` at the points `(n, d)`, run as one batch."""
        return self(x)

    @property
    def has_gradient(self) -> bool:
        """Whether the black box was given a `gradient`."""
        return self.gradient is not None

    def _own_jacobian(self, x: AnyArray, y: AnyArray) -> np.ndarray:
        return self._jacobian([], x, None if y is None else y.shape)

    @property
    def _wrapped(self) -> Any:
        return self.function

    @property
    def _is_noisy(self) -> bool:
        return self.resolution is not None

    def _bound(self, bind: Callable[..., Any]) -> Self:
        """A copy in which `bind` has been applied to the function and to its gradient."""
        if type(self) is not BlackBox:
            return self  # A command takes a whole point, and knows its own names.
        gradient = None if self.gradient is None else bind(self.gradient)
        return replace(self, function=bind(self.function), gradient=gradient)

    def _allowing_failures(self) -> Self:
        return replace(self, on_failure="nan")

    def _calls(self, design: list[Any], x: Any) -> list[Call]:
        """The arguments of each run, as NumPy arrays."""
        if is_traced(design, x):
            raise InvalidTypeError(
                "A BlackBox cannot run inside a JAX function, `jit` or `vmap`. Wrap the whole "
                "function instead, as in `solver.then(lambda y, x: limit - y)`, or fit a surrogate "
                "to its runs."
            )
        if x.ndim not in (1, 2) or 0 in x.shape:
            raise InvalidValueError(f"`x` must have shape (d,) or (n, d); got {x.shape}.")
        leading = (*self._design, *map(np.asarray, design))
        return [(*leading, point) for point in np.atleast_2d(np.asarray(x))]

    def _values(self, design: list[Any], x: Any) -> np.ndarray:
        y = self._outputs(self._calls(design, x))
        return y if x.ndim == 2 else y[0]

    def _pair_values(self, designs: np.ndarray, x: np.ndarray) -> np.ndarray:
        try:
            return self._outputs(list(zip(designs, x, strict=True)))
        except RunError as error:
            error.designs = designs
            raise

    def _jacobian(self, design: list[Any], x: Any, shape: tuple[int, ...] | None) -> np.ndarray:
        """The Jacobian from `gradient`, checked against the outputs' `shape` if that is known."""
        calls = self._calls(design, x)
        jacobian = self._gather(calls, self._run("gradient", calls))
        if self._then:
            y = self._gather(calls, self._run("value", calls))
            _check_jacobian(jacobian, y.shape, x.shape[-1])
            jacobian = np.array(
                [self._chain_rule(*run) for run in zip(y, jacobian, calls, strict=True)]
            )
        jacobian = jacobian if x.ndim == 2 else jacobian[0]
        _check_jacobian(jacobian, jacobian.shape[:-1] if shape is None else shape, x.shape[-1])
        return jacobian

    def _derived(self, y: Any, call: Call) -> Any:
        """The output `y` of one run, passed through the functions of `then`."""
        for function in self._then:
            y = function(y, *call)
        return y

    def _chain_rule(self, y: np.ndarray, jacobian: np.ndarray, call: Call) -> jax.Array:
        """The Jacobian of one run, passed through the functions of `then`."""

        def linearised(step: jax.Array) -> jax.Array:
            return jnp.asarray(self._derived(y + jacobian @ step, (*call[:-1], call[-1] + step)))

        try:
            return jax.jacfwd(linearised)(np.zeros(len(call[-1])))
        except jax.errors.JAXTypeError as error:
            raise GradientError(
                "The model has a `gradient`, so write the function of `then` with `jax.numpy`."
            ) from error

    def _run(self, kind: str, calls: list[Call]) -> list[Outcome]:
        """Run one batch of the `kind` "value" or "gradient"."""
        function = self.function if kind == "value" else self.gradient
        assert function is not None
        if hasattr(function, "_check"):
            function._check(calls[0])
        batch = Batch(function, kind, calls, self.vectorized)
        return batch.outcomes(self.executor, self.store, self.progress)

    def _outputs(self, calls: list[Call]) -> np.ndarray:
        """The outputs of one batch. An error in a function of `then` fails that run."""

        def finished(outcome: Outcome, call: Call) -> Outcome:
            try:
                if self._then and outcome.error is None and outcome.y is not None:
                    y = np.asarray(self._derived(outcome.y[()], call))
                    outcome = Outcome(y if y.dtype == bool else y.astype(float)).checked()
                elif self._then:
                    outcome = outcome._replace(y=None)
                if not self._logical and outcome.y is not None and outcome.y.dtype == bool:
                    raise InvalidTypeError(NOT_A_MARGIN)
            except Exception as error:
                return Outcome(None, error)
            return outcome

        return self._gather(calls, list(map(finished, self._run("value", calls), calls)))

    def _gather(self, calls: list[Call], outcomes: list[Outcome]) -> np.ndarray:
        """Stack the outputs of the successful runs, and raise or warn about the failed ones."""
        y, failures = stack(outcomes)
        if not failures:
            return y
        message = describe_failures(failures, len(y))
        if self.on_failure == "nan":
            warn(f"{message} Their outputs are NaN.")
            return y
        where = "this error's `x` and `y`" if self.store is None else str(self.store.path)
        error = RunError(
            f'{message} The good runs are in {where}; `on_failure="nan"` goes on without the rest.'
        )
        error.x, error.y, error.failures = np.array([call[-1] for call in calls]), y, failures
        raise error from next(iter(failures.values()))

    def _relative_resolution(self, spread: ArrayLike) -> np.ndarray:
        spread = np.asarray(spread)
        if self.resolution is None:
            return np.zeros(len(spread))
        if len(self.resolution) != len(spread):
            raise InvalidValueError(
                f"`resolution` has {len(self.resolution)} entries, for {len(spread)} inputs."
            )
        return self.resolution / np.where(spread > 0, spread, np.inf)

    def _facts(self) -> dict[str, Any]:
        name = getattr(self.function, "__name__", type(self.function).__name__)
        return {"function": name, "vectorized": self.vectorized}

    def _summary(self) -> Summary:
        facts = self._facts() | {
            "executor": "none" if self.executor is None else type(self.executor).__name__,
            "store": "none" if self.store is None else self.store.path.name,
            "gradient": self.gradient is not None,
        }
        return Summary(type(self).__name__, facts)


class _Adapter(BlackBox):
    """A copy of a user's black box that has jaxuq's members, and runs through its `__call__`."""

    _original: BlackBox

    def __call__(self, *args: ArrayLike) -> Any:
        return replace(self._original, **_settings(self))(*args)


def _settings(model: BlackBox) -> dict[str, Any]:
    return {field.name: getattr(model, field.name) for field in dataclasses.fields(BlackBox)}


def with_protocol(model: Any) -> Any:
    """The model itself, unless it is of a user's subclass of `BlackBox` that uses a name of `Model`
    for a purpose of its own. That is replaced by a copy in which the name has jaxuq's meaning."""
    if isinstance(model, BlackBox) and any(
        inspect.getattr_static(model, name) is not inspect.getattr_static(BlackBox, name)
        for name in ("values", "jacobian", "jacobian_cost", "has_gradient", "traceable")
    ):
        return assemble(_Adapter, **_settings(model), _original=model)
    return model


def _check_jacobian(jacobian: np.ndarray, output_shape: tuple[int, ...], d: int) -> None:
    if jacobian.shape != (*output_shape, d):
        raise InvalidValueError(
            f"`gradient` must give shape {(*output_shape, d)}, the output's shape and then one "
            f"entry per input; got {jacobian.shape}."
        )


def _read_resolution(resolution: Any) -> np.ndarray:
    """The resolution `(d,)` of each input, taking the coarsest over the outputs. An input without
    effect has an infinite resolution and needs no special step, so it gets 0."""
    steps = np.atleast_1d(as_floats(getattr(resolution, "steps", resolution), "resolution"))
    checks.require(steps, steps >= 0, "`resolution` must not be negative or NaN; got {}.")
    return np.where(np.isfinite(steps), steps, 0.0).reshape(-1, steps.shape[-1]).max(axis=0)

"""Tracing a user's function into a `PureModel`, and explaining why that fails."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Jaxpr, Literal, Var

from jaxuq._core.arrays import AnyArray
from jaxuq._core.blocks import block_size, map_points
from jaxuq._core.errors import InvalidTypeError, InvalidValueError, JaxUQError, listing
from jaxuq._core.module import Module, replace
from jaxuq._models.blackbox import NOT_A_MARGIN, BlackBox
from jaxuq._models.external.solver import Solver
from jaxuq._models.fingerprint import Fingerprint
from jaxuq._models.protocol import Model
from jaxuq._models.pure import (
    Compilable,
    PureModel,
)

_UNTRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)

_ARITHMETIC = {"add", "sub", "mul", "div", "max", "min"}
_MOST_LIFTED = 256


def output_shape(model: PureModel, d: int) -> tuple[int, ...]:
    """The shape of the output at one point."""
    if isinstance(model, TracedModel):
        return model.shape
    point = jax.ShapeDtypeStruct((d,), jnp.result_type(float))
    return jax.eval_shape(lambda x: model.point(x), point).shape


@dataclasses.dataclass(frozen=True)
class _Program:
    fingerprint: Fingerprint
    jaxpr: Jaxpr = dataclasses.field(compare=False)


class TracedModel(PureModel):
    """A user's function after tracing: its program, and the arrays and numbers in it."""

    constants: list[Any]
    numbers: AnyArray
    design: AnyArray  # None, unless it is a model of (design, x).
    program: _Program = eqx.field(static=True)

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the output at one point."""
        return self.program.jaxpr.outvars[0].aval.shape  # type: ignore[attr-defined]

    def point(self, x: Array) -> Array:
        arguments = (x,) if self.design is None else (self.design, x)
        return jax.core.eval_jaxpr(self.program.jaxpr, self.constants, *arguments, *self.numbers)[0]

    def rows(self, x: Array) -> Array:
        return jax.vmap(self.point)(x)

    def _pair_values(self, designs: np.ndarray, x: np.ndarray) -> np.ndarray:
        pairs = np.column_stack([designs, x])
        y = np.asarray(
            map_points(_pair_rows, self, pairs, self.block_size, ours=False, spread=True)
        )
        for row in np.flatnonzero(~np.isfinite(y).reshape(len(y), -1).all(axis=1)):
            raise InvalidValueError(
                f"The model is NaN or infinite at the design {designs[row]} with the inputs "
                f"{x[row]}. Narrow `bounds`, or mend the model."
            )
        return y

    @property
    def thread_safe(self) -> bool:
        return not self._uses("callback") and not self._uses("ffi")

    @property
    def derivative_modes(self) -> tuple[bool, bool]:
        backward_rule = self._uses("custom_vjp")
        return not backward_rule, backward_rule or not self._uses("while")

    def _uses(self, word: str) -> bool:
        return any(word in name for name in self.program.fingerprint.primitives)

    @property
    def block_size(self) -> int:
        return block_size(self.program.fingerprint.largest, budget=2**20)


def _pair_rows(model: TracedModel, rows: Array) -> Array:
    n = len(model.design)
    return jax.vmap(lambda row: replace(model, design=row[:n]).point(row[n:]))(rows)


def _as_output(value: Any, logical: bool) -> Array:
    try:
        output = jnp.asarray(value)
    except (TypeError, ValueError):
        output = None
    if output is None or jnp.iscomplexobj(output):
        raise InvalidTypeError(
            "A model must return one real number or one real array; got "
            f"{'a ' + type(value).__name__ if output is None else 'complex numbers'}. Join "
            "several outputs with `jnp.stack` or `jnp.concatenate`."
        )
    if output.dtype == bool and not logical:
        raise InvalidTypeError(NOT_A_MARGIN)
    return output.astype(float)


def input_names(model: Any) -> tuple[str, ...] | None:
    """The names that a bound model or a surrogate knows its inputs by."""
    inner = model.function if isinstance(model, BlackBox) else model
    return getattr(inner, "names", None) if isinstance(inner, Module | Solver) else None


def design_names(model: Any) -> tuple[str, ...] | None:
    """The names that a command or a hierarchical surrogate knows its design variables by."""
    if isinstance(model, BlackBox):
        return model.function.design or None if isinstance(model.function, Solver) else None
    return getattr(model, "design_names", None) if isinstance(model, Module) else None


def check_columns(model: Any, names: tuple[str, ...]) -> None:
    """Refuse inputs of another number, or in another order, than a model is known to expect."""
    _check_order(input_names(model) or names, names, "inputs", "inputs")


def check_design(model: Any, names: tuple[str, ...]) -> None:
    """The same for design variables."""
    _check_order(design_names(model) or names, names, "design variables", "bounds")


def _check_order(
    expected: tuple[str, ...], names: tuple[str, ...], what: str, argument: str
) -> None:
    moved = [name for i, name in enumerate(names) if name in expected and expected.index(name) != i]
    if len(expected) != len(names) or moved:
        raise InvalidValueError(
            f"The model takes the {what} {listing(expected)}, in that order, but `{argument}` has "
            f"{listing(names)}."
        )


def as_model(
    model: Callable[..., Any], names: tuple[str, ...], *design: AnyArray, logical: bool = True
) -> Model:
    """Whatever the user gave, as a `Model` of the inputs `names`. A model of `(design, x)` is
    traced at `design`. Only if `logical` may it return booleans."""
    if isinstance(model, Model):
        check_columns(model, names)
        return model if logical or model.traceable else replace(model, _logical=False)
    return trace_model(model, names, *design, logical=logical)


def is_traceable(model: Any) -> bool:
    """Whether `as_model` will give a traceable model. This traces nothing."""
    return not isinstance(model, Model) or model.traceable


def trace_model(
    model: Callable[..., Any], names: tuple[str, ...], *design: AnyArray, logical: bool = True
) -> PureModel:
    """`model`, as a function of one point with these inputs, ready for compiled kernels. Only if
    `logical` may it return booleans."""
    check_columns(model, names)
    if isinstance(model, Compilable) and not design:
        return model._lean()
    if not callable(model):
        raise InvalidTypeError(f"`model` must be a function of one point; got {model!r}.")
    point = jax.ShapeDtypeStruct((len(names),), jnp.result_type(float))
    try:
        # The lambda is new each time, so JAX cannot answer from its cache of traces.
        closed = jax.make_jaxpr(lambda *given: _as_output(model(*given), logical))(*design, point)
    except JaxUQError:
        raise
    except (TypeError, ValueError, IndexError, AttributeError) as error:
        raise _explain(error, len(names), bool(design)) from error
    for name, variable in zip(("x", "design"), closed.jaxpr.invars[::-1], strict=False):
        _check_indices(closed.jaxpr, variable, name)
    constants = [np.asarray(c) if not isinstance(c, jax.Array) else c for c in closed.consts]
    jaxpr, numbers = _lift_numbers(closed.jaxpr)
    return TracedModel(
        constants, numbers, design[0] if design else None, _Program(Fingerprint(jaxpr), jaxpr)
    )


def _lift_numbers(jaxpr: Jaxpr) -> tuple[Jaxpr, np.ndarray]:
    """The program with the numbers of its own arithmetic as further arguments, and their values.
    Models that differ only in a threshold or the like then share their compiled kernels."""
    lifted: dict[Var, Any] = {}

    def lift(atom: Any) -> Any:
        if (
            not isinstance(atom, Literal)
            or np.ndim(atom.val)
            or getattr(atom.aval, "dtype", None) != kind
        ):
            return atom
        lifted[variable := Var(atom.aval)] = atom.val
        return variable

    kind = jnp.result_type(float)
    equations = [
        e.replace(invars=list(map(lift, e.invars))) if e.primitive.name in _ARITHMETIC else e
        for e in jaxpr.eqns
    ]
    if not 0 < len(lifted) <= _MOST_LIFTED:
        return jaxpr, np.zeros(0, kind)
    info = jaxpr.debug_info.with_unknown_names()
    program = jaxpr.replace(invars=[*jaxpr.invars, *lifted], eqns=equations, debug_info=info)
    return program, np.array(list(lifted.values()), kind)


def _explain(error: Exception, d: int, has_design: bool) -> JaxUQError:
    first_line = str(error).strip().partition("\n")[0]
    untraceable = isinstance(error, _UNTRACEABLE) or isinstance(error.__cause__, _UNTRACEABLE)
    if untraceable or any(word in first_line for word in ("Tracer", "JAX arrays")):
        return InvalidTypeError(
            "JAX cannot trace the model: it uses NumPy, `math`, an `if` on a value, or other code "
            "outside JAX. Wrap it, as in `model = uq.BlackBox(model)`, or write it with "
            f"`jax.numpy` to get speed and gradients. JAX said: {first_line}"
        )
    kind = InvalidTypeError if isinstance(error, TypeError) else InvalidValueError
    if has_design and "positional argument" in first_line:
        return kind(f"The model must take two arguments, `(design, x)`: {first_line}.")
    return kind(
        f"The model failed on one point of shape ({d},): {type(error).__name__}: {first_line} "
        "A model takes a single point, so input i is `x[i]`. For named parameters use "
        "`inputs.bind(function)`; for a function of a whole batch, or one outside JAX, "
        "`uq.BlackBox`."
    )


def _check_indices(jaxpr: Jaxpr, x: Any, label: str) -> None:
    """Refuse `x[i]` past the last input, which JAX would silently read as the last."""
    d = x.aval.size
    # Such an index is traced as dynamic_slice(x, select_n(i < 0, i, i + d)) with a literal i.
    written: dict[Any, int] = {}
    for equation in (e for e in jaxpr.eqns if e.invars):
        name, (first, *rest) = equation.primitive.name, equation.invars
        if name == "jit":
            inner = equation.params["jaxpr"].jaxpr
            for given, own in zip(equation.invars, inner.invars, strict=True):
                if given is x:
                    _check_indices(inner, own, label)
        elif (
            name == "lt" and isinstance(first, Literal) and np.asarray(first.val).dtype.kind == "i"
        ):
            written[equation.outvars[0]] = int(first.val) if isinstance(rest[0], Literal) else 0
        elif name == "select_n" and not isinstance(first, Literal) and first in written:
            written[equation.outvars[0]] = written[first]
        elif name == "dynamic_slice" and first is x and not isinstance(rest[0], Literal):
            index = written.get(rest[0], 0)
            if not -d <= index < d:
                what = "inputs" if label == "x" else "design variables"
                raise InvalidValueError(
                    f"The model reads `{label}[{index}]`, but there are {d} {what}: {label}[0] to "
                    f"{label}[{d - 1}]."
                )

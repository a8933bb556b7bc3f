"""Turning what the user gave into a `Model`, and explaining why a function cannot be traced."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuq._core.arrays import AnyArray, bad_rows
from jaxuq._core.blocks import block_size, map_points
from jaxuq._core.errors import InvalidTypeError, InvalidValueError, JaxUQError, listing
from jaxuq._core.module import Module, replace
from jaxuq._models import jaxprs
from jaxuq._models.blackbox import NOT_A_MARGIN, BlackBox, with_protocol
from jaxuq._models.external.solver import Solver
from jaxuq._models.protocol import Model
from jaxuq._models.pure import Compilable, PureModel

_UNTRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)

BLOCK_FLOATS = 2**20
"""The entries that a model's largest array may have for one block of points: 8 MiB of float64."""


def output_shape(model: PureModel, d: int) -> tuple[int, ...]:
    """The shape of the output at one point."""
    if isinstance(model, TracedModel):
        return model.shape
    point = jax.ShapeDtypeStruct((d,), jnp.result_type(float))
    return jax.eval_shape(lambda x: model.point(x), point).shape


class TracedModel(PureModel):
    """A user's JAX function after tracing.

    Attributes:
        constants: The arrays that the function closes over.
        literals: The scalar numbers in its arithmetic.
        design: The design of a model of `(design, x)`, and otherwise None.
        program: The computation, which takes all of these as arguments.
    """

    constants: list[Any]
    literals: AnyArray
    design: AnyArray
    program: jaxprs.Program = eqx.field(static=True)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the output at one point."""
        return self.program.shape

    def point(self, x: Array) -> Array:
        arguments = (x,) if self.design is None else (self.design, x)
        return self.program(self.constants, *arguments, *self.literals)

    def rows(self, x: Array) -> Array:
        return jax.vmap(self.point)(x)

    def _pair_values(self, designs: np.ndarray, x: np.ndarray) -> np.ndarray:
        pairs = np.column_stack([designs, x])
        y = map_points(_pair_rows, self, pairs, self.block_size, ours=False, spread=True)
        for row in bad_rows(y := np.asarray(y)):
            raise InvalidValueError(
                f"The model is NaN or infinite at the design {designs[row]} with the inputs "
                f"{x[row]}. Narrow `bounds`, or correct the model."
            )
        return y

    @property
    def thread_safe(self) -> bool:
        return self.program.thread_safe

    @property
    def derivative_modes(self) -> tuple[bool, bool]:
        return self.program.derivative_modes

    @property
    def block_size(self) -> int:
        return block_size(self.program.largest_array, budget=BLOCK_FLOATS)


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


def declared_names(model: Any, attribute: str = "names") -> tuple[str, ...] | None:
    """The names by which a bound function, a command or a surrogate knows its inputs, or with
    "design_names" its design variables. None for a model that takes them by position."""
    owner = model._wrapped if isinstance(model, Model) else model
    return getattr(owner, attribute, None) or None if isinstance(owner, Module | Solver) else None


def check_columns(model: Any, names: tuple[str, ...]) -> None:
    """Refuse inputs of another number, or in another order, than a model is known to expect."""
    _check_order(declared_names(model) or names, names, "inputs", "inputs")


def check_design(model: Any, names: tuple[str, ...]) -> None:
    """Refuse design variables of another number, or in another order, than a model expects."""
    _check_order(
        declared_names(model, "design_names") or names, names, "design variables", "bounds"
    )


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
    """Whatever the user gave, as a `Model` of the inputs `names`.

    A JAX function of `(design, x)` is traced at `design`; a black box is given its design when it
    is called. The model may return booleans only if `logical` is true.
    """
    if isinstance(model, Model):
        check_columns(model := with_protocol(model), names)
        return model if logical or model.traceable else replace(model, _logical=False)
    return trace_model(model, names, *design, logical=logical)


def is_traceable(model: Any) -> bool:
    """Whether `as_model` will give a traceable model. This traces nothing."""
    return not isinstance(model, BlackBox)


def trace_model(
    model: Callable[..., Any], names: tuple[str, ...], *design: AnyArray, logical: bool = True
) -> PureModel:
    """A JAX function or a surrogate as a `PureModel` of the inputs `names`, which compiled kernels
    can take as an argument. The arguments are those of `as_model`."""
    check_columns(model, names)
    if isinstance(model, Compilable | PureModel) and not design:
        return model._lean() if isinstance(model, Compilable) else model
    if not callable(model):
        raise InvalidTypeError(f"`model` must be a function of one point; got {model!r}.")
    arguments = (*design, jax.ShapeDtypeStruct((len(names),), jnp.result_type(float)))
    try:
        traced = jaxprs.trace(lambda *given: _as_output(model(*given), logical), *arguments)
    except JaxUQError:
        raise
    except (TypeError, ValueError, IndexError, AttributeError) as error:
        raise _explain(error, len(names), bool(design)) from error
    program, constants, literals = traced
    _check_indices(program, len(design), len(names), "x", "inputs")
    if design:
        _check_indices(program, 0, np.size(design[0]), "design", "design variables")
    return TracedModel(constants, literals, design[0] if design else None, program)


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


def _check_indices(program: jaxprs.Program, argument: int, d: int, label: str, what: str) -> None:
    """Refuse `x[i]` past the last input, which JAX would silently read as the last."""
    if (index := program.index_out_of_range(argument, d)) is not None:
        raise InvalidValueError(
            f"The model reads `{label}[{index}]`, but there are {d} {what}: {label}[0] to "
            f"{label}[{d - 1}]."
        )

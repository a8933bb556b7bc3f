"""Making, rewriting, inspecting, evaluating and comparing jaxprs, JAX's traced programs.

This is the only module that depends on the structure of a jaxpr, which JAX may change in any
release. It therefore fails closed:

- A program with a part that is not recognised counts as changed, and is compiled again.
- A program with an unknown primitive is run on one thread, and its modes of differentiation are
  found by trial.
- A program that cannot be rewritten is used as it is.

Programs are compared because `jax.jit` recognises a function by its identity. That compiles again
for every new lambda, and keeps using the old value of a global that the function reads. Tracing on
every call and comparing the programs has neither fault.
"""

import dataclasses
import enum
import functools
import os
import types
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Primitive, Var, primitives

from jaxuq._core.diagnostics import warn

_JAX = os.path.dirname(jax.__file__) + os.sep
_JAXUQ = os.path.dirname(os.path.dirname(__file__)) + os.sep

_FOLDERS = "_src/lax _src/nn _src/numpy _src/ops _src/scipy _src/third_party/scipy experimental"
_RULE_FOLDERS = {os.path.normpath(_JAX + folder) for folder in _FOLDERS.split()}
"""JAX's folders whose custom derivative rules, like jaxuq's, follow from their own function.
Any other rule may close over a user's setting, including those that JAX builds around a user's
function in `defjvps`, `custom_gradient` and `custom_root`."""

_PUBLISHED = {
    value.name
    for module in (primitives, jax.lax, jax.lax.linalg)
    for value in vars(module).values()
    if isinstance(value, Primitive)
} | {"empty", "random_wrap", "random_unwrap", "bcoo_dot_general", "bcoo_todense"}
"""The primitives that XLA runs by itself. JAX publishes neither its callbacks nor its FFI calls."""

_NESTING = {"jit", "scan", "while", "cond", "remat2", "custom_jvp_call", "custom_vjp_call"}
"""Primitives that hold further programs, which must be found among their parameters."""

_PLAIN = (type(None), int, str, bytes, enum.Enum, np.dtype, type, types.MethodType)
"""The types, besides JAX's own, whose equality can be relied on."""

_ARITHMETIC = {"add", "sub", "mul", "div", "max", "min"}

MAX_LIFTED_LITERALS = 256
"""A program with more scalar literals keeps them all, since each costs an operation at run time."""


class Program:
    """A traced function with one output. Two programs are equal only if they compute the same
    function of their constants and arguments, with the same derivatives.

    Attributes:
        shape: The shape of the output.
        largest_array: The number of entries of the largest array that the program creates.
        thread_safe: Whether the program is known to call no code outside XLA.
    """

    def __init__(self, jaxpr: Jaxpr, shape: tuple[int, ...]) -> None:
        self._jaxpr, self.shape = jaxpr, shape
        survey = _Survey()
        try:
            self._key = survey.of_jaxpr(jaxpr)
            self._hash = hash(self._key)
        except Exception:  # JAX has changed its data structures in some way.
            self._key, self._hash, survey.complete = object(), id(self), False
        self._primitives, self._recognised = survey.primitives, survey.complete
        self.largest_array = survey.largest_array
        self.thread_safe = survey.complete and not self._uses("callback") and not self._uses("ffi")

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and other._key == self._key

    def __call__(self, constants: Sequence[Any], *arguments: Any) -> jax.Array:
        """Evaluate the program. The lifted literals are the last of the `arguments`."""
        return jax.core.eval_jaxpr(self._jaxpr, constants, *arguments)[0]

    @functools.cached_property
    def derivative_modes(self) -> tuple[bool, bool]:
        """Whether forward mode and reverse mode can differentiate the program.

        A `custom_vjp` rules out forward mode, and a `while_loop` rules out reverse mode. An unknown
        primitive may rule out either, which tracing both derivatives reveals.
        """
        if self._uses("custom_vjp"):
            return False, True
        if not self._recognised:
            forward, reverse = map(self._can_trace, (jax.jacfwd, jax.jacrev))
            if forward != reverse:
                return forward, reverse
        return True, not self._uses("while")

    def _can_trace(self, jacobian: Callable[..., Any]) -> bool:
        derivative = jacobian(lambda arguments, constants: self(constants, *arguments))
        try:
            jax.eval_shape(derivative, *map(_shapes, (self._jaxpr.invars, self._jaxpr.constvars)))
        except (TypeError, ValueError, RuntimeError):  # How libraries refuse a derivative.
            return False
        return True

    def _uses(self, word: str) -> bool:
        return any(word in name for name in self._primitives)

    def index_out_of_range(self, argument: int, size: int) -> int | None:
        """A constant index beyond the `size` entries of the vector at position `argument`, if the
        program has one. JAX would silently read the nearest entry instead."""
        try:
            found = _constant_indices(self._jaxpr, self._jaxpr.invars[argument])
        except Exception as error:  # JAX has changed its data structures in some way.
            warn(f"With this version of JAX, the model's indices cannot be checked: {error!r}.")
            return None
        return next((index for index in found if not -size <= index < size), None)


def trace(function: Callable[..., Any], *arguments: Any) -> tuple[Program, list[Any], np.ndarray]:
    """Trace `function`, which returns one array, without using JAX's cache of traces.

    Returns:
        The program, the arrays that the function closes over, and the scalar literals of its
        arithmetic. The literals become further arguments of the program, so that models which
        differ only in a threshold or the like share their compiled kernels.
    """
    # The lambda is new each time, so JAX cannot answer from its cache.
    closed, output = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*arguments)
    constants = [c if isinstance(c, jax.Array) else np.asarray(c) for c in closed.consts]
    try:
        jaxpr, literals = _lift_literals(closed.jaxpr)
    except Exception:  # JAX has changed its data structures in some way.
        jaxpr, literals = closed.jaxpr, []
    return Program(jaxpr, output.shape), constants, np.array(literals, jnp.result_type(float))


def _lift_literals(jaxpr: Jaxpr) -> tuple[Jaxpr, list[Any]]:
    """Turn the scalar floating-point literals of top-level arithmetic into arguments."""
    lifted: dict[Var, Any] = {}
    dtype = jnp.result_type(float)

    def lift(atom: Any) -> Any:
        if isinstance(atom, Literal) and not np.ndim(atom.val) and atom.aval.dtype == dtype:  # type: ignore[attr-defined]
            lifted[variable := Var(atom.aval)] = atom.val
            return variable
        return atom

    equations = [
        e.replace(invars=list(map(lift, e.invars))) if e.primitive.name in _ARITHMETIC else e
        for e in jaxpr.eqns
    ]
    if not 0 < len(lifted) <= MAX_LIFTED_LITERALS:
        return jaxpr, []
    info = jaxpr.debug_info.with_unknown_names()
    rewritten = jaxpr.replace(invars=[*jaxpr.invars, *lifted], eqns=equations, debug_info=info)
    return rewritten, list(lifted.values())


def _constant_indices(jaxpr: Jaxpr, x: Any) -> list[int]:
    """The constant indices `i` of `x[i]` that JAX did not resolve to a static slice.

    Such an index is traced as `dynamic_slice(x, select_n(i < 0, i, i + d))` with a literal `i`.
    """
    found: list[int] = []
    index_of: dict[Any, int] = {}
    for equation in (e for e in jaxpr.eqns if e.invars):
        name, (first, *rest) = equation.primitive.name, equation.invars
        if name == "jit":
            inner = equation.params["jaxpr"].jaxpr
            for outer_variable, variable in zip(equation.invars, inner.invars, strict=True):
                found += _constant_indices(inner, variable) if outer_variable is x else []
        elif isinstance(first, Literal):
            if name == "lt" and np.asarray(first.val).dtype.kind == "i":
                index_of[equation.outvars[0]] = int(first.val) * isinstance(rest[0], Literal)
        elif name == "select_n" and first in index_of:
            index_of[equation.outvars[0]] = index_of[first]
        elif name == "dynamic_slice" and first is x and not isinstance(rest[0], Literal):
            found.append(index_of.get(rest[0], 0))
    return found


def _shapes(variables: Sequence[Any]) -> list[jax.ShapeDtypeStruct]:
    return [
        jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype, weak_type=v.aval.weak_type)
        for v in variables
    ]


def _source(value: Any) -> tuple[str, str]:
    """The name and the file of the function behind a rule or a jaxpr; empty if JAX does not say."""
    info = getattr(getattr(value, "jaxpr", value), "debug_info", None)
    return str(getattr(info, "func_src_info", "")).partition(" at ")[::2]


def _is_numpy(value: Any) -> bool:
    """Whether this is a `jax.numpy` function as an object, as `nonzero` is in newer versions."""
    return type(value).__module__.startswith("jax._src.numpy.") and hasattr(value, "out_aval")


class _ByIdentity:
    """Compares an object by identity, and keeps it alive so that its `id` is not reused."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByIdentity) and other.value is self.value


class _Survey:
    """One pass over a jaxpr, which builds a hashable key of all that it computes.

    Attributes:
        primitives: The names of the primitives that were met.
        largest_array: The number of entries of the largest array that was met.
        complete: Whether every primitive was known, and every nested program was found.
    """

    def __init__(self, *, in_relu_rule: bool = False) -> None:
        self.primitives: set[str] = set()
        self.largest_array, self.complete, self._n_jaxprs = 1, True, 0
        self._relu_calls = 0 if in_relu_rule else None

    def of_jaxpr(self, jaxpr: Jaxpr) -> Hashable:
        """The key of a jaxpr, in which variables are numbered in order of appearance."""
        numbers: dict[Any, int] = {}
        self._n_jaxprs += 1

        def atom(var: Any) -> Hashable:
            if isinstance(var, Literal):
                return self._of_value(np.asarray(var.val)), var.aval
            return numbers.setdefault(var, len(numbers)), var.aval

        parts: list[Hashable] = [tuple(map(atom, jaxpr.constvars)), tuple(map(atom, jaxpr.invars))]
        for equation in jaxpr.eqns:
            variables = tuple(map(atom, (*equation.invars, *equation.outvars)))
            parts.append((self._of_equation(equation), variables))
        return *parts, tuple(map(atom, jaxpr.outvars))

    def _of_equation(self, equation: Any) -> Hashable:
        name, params, n_jaxprs = equation.primitive.name, equation.params, self._n_jaxprs
        sizes = (getattr(variable.aval, "size", 1) for variable in equation.outvars)
        self.largest_array = max(self.largest_array, *sizes, 1)
        self.primitives.add(name)
        # Whatever a custom derivative holds besides its function and its flags is a rule.
        is_custom = "custom_jvp" in name or "custom_vjp" in name
        ordinary = (ClosedJaxpr, Jaxpr, int) if is_custom else object
        rules = {key: value for key, value in params.items() if not isinstance(value, ordinary)}
        others = tuple((k, self._of_value(value)) for k, value in params.items() if k not in rules)
        is_hidden = name in _NESTING and self._n_jaxprs == n_jaxprs
        self.complete &= (name in _PUBLISHED or _is_numpy(params.get("_prim"))) and not is_hidden
        return equation.primitive, others, self._of_rules(equation, rules) if is_custom else None

    def _of_rules(self, equation: Any, rules: dict[str, Any]) -> Hashable:
        """The key of the custom derivative rules, which are new objects on every trace."""
        if "bwd" in rules:
            rules.pop("out_trees", None)  # It only reports the structure of the other rules.
        sources = tuple(map(_source, rules.values()))
        if not rules or any(isinstance(rule, types.FunctionType) for rule in rules.values()):
            return object()  # The same function may read a changed global. This equals nothing.
        if all(os.path.dirname(p) in _RULE_FOLDERS or p.startswith(_JAXUQ) for _, p in sources):
            return sources
        name, path = _source(equation.params.get("call_jaxpr"))
        if name == "relu" and path.startswith(_JAX) and sources[0][1].startswith(_JAX):
            if self._relu_calls is None:
                return self._of_relu_rule(equation)
            self._relu_calls += 1
            if self._relu_calls == 1:  # A rule made by `defjvps` first calls its own function.
                return None
        return tuple(map(_ByIdentity, rules.values()))

    def _of_relu_rule(self, equation: Any) -> Hashable:
        """The key of the derivative of a ReLU. JAX defines it by `defjvps`, so its source does not
        tell it from a user's rule for the same function; its own jaxpr does."""
        call, outputs = equation.params["call_jaxpr"].jaxpr, [Var(equation.outvars[0].aval)]
        alone = equation.replace(invars=call.invars, outvars=outputs)
        relu = functools.partial(
            jax.core.eval_jaxpr, call.replace(eqns=[alone], outvars=outputs), ()
        )
        x = _shapes(call.invars)
        derivative = jax.make_jaxpr(lambda x, dx: jax.jvp(relu, x, dx))(x, x)
        return _Survey(in_relu_rule=True)._of_value(derivative)

    def _of_value(self, value: Any) -> Any:
        """The key of a parameter. What is not recognised is compared by identity."""
        if isinstance(value, ClosedJaxpr):
            return self.of_jaxpr(value.jaxpr), self._of_value(value.consts)
        if isinstance(value, Jaxpr):
            return self.of_jaxpr(value)
        if isinstance(value, np.ndarray | np.generic | float | complex):
            array = np.asarray(value)  # As bytes, which tell 0.0 from −0.0.
            return type(value), array.dtype, array.shape, array.tobytes()
        if isinstance(value, tuple | list):
            return type(value), *map(self._of_value, value)
        is_jax = type(value).__module__.partition(".")[0] in ("jax", "jaxlib")
        is_static = is_jax and isinstance(value, Hashable) and not isinstance(value, jax.Array)
        if isinstance(value, _PLAIN) or _is_numpy(value) or (is_static and not callable(value)):
            return type(value), value
        if dataclasses.is_dataclass(value) and value.__dataclass_params__.frozen:  # type: ignore[union-attr]
            fields = [getattr(value, field.name) for field in dataclasses.fields(value)]
            return type(value), self._of_value(fields)
        return _ByIdentity(value)

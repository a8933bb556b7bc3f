"""A hashable description of what a jaxpr computes.

`jax.jit` recognises a function by identity. That recompiles for every new lambda, and keeps using
the old value of a global that the function reads. Tracing afresh and comparing the programs has
neither fault.
"""

import os
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

# The rules of a custom derivative are new objects on every trace. Those of JAX and jaxuq follow
# from the function that they belong to, which is compared in full. Anyone else's may close over
# a setting, so they never compare equal. Nor do those that JAX makes around anyone's functions, in
# `defjvps`, `custom_gradient` and `custom_root`.
_LIBRARIES = tuple(os.path.dirname(p) + os.sep for p in (jax.__file__, os.path.dirname(__file__)))
_WRAPPERS = "custom_derivatives.py", "solves.py"
_RULES = {"jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees"}


def _is_relu(call: Any) -> bool:
    """Whether this is JAX's own ReLU, which uses `defjvps`, and not a user's rule around it."""
    jaxpr = getattr(call, "jaxpr", call)
    source = getattr(getattr(jaxpr, "debug_info", None), "func_src_info", None) or ""
    return source.startswith(f"relu at {_LIBRARIES[0]}") and not any(
        "custom" in equation.primitive.name for equation in jaxpr.eqns
    )


class _Identity:
    """Compares an unhashable object by identity, and keeps it alive so that this is sound."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and other.value is self.value


class Fingerprint:
    """Equal for two jaxprs that compute the same function of their constants and arguments.

    Anything not understood is compared by identity, which can only cause a recompilation.

    Attributes:
        largest: The size of the largest array that the program makes.
        primitives: The names of its operations.
    """

    def __init__(self, jaxpr: Jaxpr) -> None:
        self.largest = 1
        self.primitives: set[str] = set()
        self._key = self._of_jaxpr(jaxpr)
        self._hash = hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Fingerprint) and other._key == self._key

    def _of_jaxpr(self, jaxpr: Jaxpr) -> Hashable:
        numbers: dict[Any, int] = {}

        def atom(var: Any) -> Hashable:
            if isinstance(var, Literal):
                return self._of_value(np.asarray(var.val)), var.aval
            return numbers.setdefault(var, len(numbers)), var.aval

        parts: list[Hashable] = [tuple(map(atom, jaxpr.constvars)), tuple(map(atom, jaxpr.invars))]
        for equation in jaxpr.eqns:
            self.largest = max(
                self.largest, *(getattr(v.aval, "size", 1) for v in equation.outvars), 1
            )
            self.primitives.add(equation.primitive.name)
            params = tuple(
                (name, self._of_rule(value) if name in _RULES else self._of_value(value))
                for name, value in equation.params.items()
                if not (name in _RULES and _is_relu(equation.params.get("call_jaxpr")))
            )
            variables = tuple(map(atom, (*equation.invars, *equation.outvars)))
            parts.append((equation.primitive, params, variables))
        return *parts, tuple(map(atom, jaxpr.outvars))

    def _of_rule(self, rule: Any) -> Hashable:
        source = getattr(getattr(rule, "debug_info", None), "func_src_info", None)
        if source is None:
            return None
        is_wrapper = any(name in source for name in _WRAPPERS)
        is_known = not is_wrapper and any(library in source for library in _LIBRARIES)
        return source if is_known else _Identity(rule)

    def _of_value(self, value: Any) -> Hashable:
        if isinstance(value, ClosedJaxpr):
            return self._of_jaxpr(value.jaxpr), self._of_value(value.consts)
        if isinstance(value, Jaxpr):
            return self._of_jaxpr(value)
        if isinstance(value, np.ndarray | np.generic):
            return value.dtype, value.shape, value.tobytes()
        if isinstance(value, tuple | list):
            return tuple(map(self._of_value, value))
        if isinstance(value, jax.Array) or not isinstance(value, Hashable):
            return _Identity(value)
        try:
            hash(value)
        except TypeError:
            return _Identity(value)
        return type(value), value

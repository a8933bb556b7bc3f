"""Refusing derivatives that would be wrong, and extending those that JAX gives in one mode only."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from jaxuq._core.arrays import is_traced
from jaxuq._core.errors import GradientError


def _any_tangent(tangents: Any) -> bool:
    """Whether any tangent is not a symbolic zero, which means that it is differentiated."""
    return any(
        not isinstance(t, SymbolicZero) and t.dtype != jax.dtypes.float0
        for t in jax.tree.leaves(tangents)
    )


def _guarded(value: jax.Array, watched: Any, refuse: Callable[[bool], bool], message: str) -> Any:
    """Return `value`, with a rule that raises if `watched` is differentiated and `refuse` holds."""
    if not is_traced(watched):
        return value

    @jax.custom_jvp
    def identity(value: jax.Array, watched: Any) -> jax.Array:
        return value

    @functools.partial(identity.defjvp, symbolic_zeros=True)
    def _(primals: Any, tangents: Any) -> Any:
        if _any_tangent(tangents[1]) and refuse(_any_tangent(tangents[0])):
            raise GradientError(message)
        return identity(*primals), tangents[0]

    return identity(value, watched)


def refuse_gradient(value: Any, frozen: Any, message: str) -> Any:
    """Return the array `value`, and raise `message` if any leaf of `frozen` is differentiated."""
    return _guarded(value, frozen, lambda _: True, message)


def refuse_zero_gradient(value: jax.Array, sources: Any, message: str) -> jax.Array:
    """Return `value`, and raise if `sources` are differentiated but no derivative reaches it."""
    return _guarded(value, sources, lambda reached: not reached, message)


def forward_only(function: Callable[..., jax.Array]) -> Callable[..., jax.Array]:
    """Give an elementwise function with a `while_loop` derivatives of every order and mode.

    Each partial derivative is found in forward mode, which loops allow, and is itself such a
    function. The arguments must have one shape.
    """
    wrapped = jax.custom_jvp(function)

    def partial(i: int, *args: jax.Array) -> jax.Array:
        def along(arg: jax.Array) -> jax.Array:
            return function(*args[:i], arg, *args[i + 1 :])

        return jax.jvp(along, (args[i],), (jnp.ones_like(args[i]),))[1]

    @functools.partial(wrapped.defjvp, symbolic_zeros=True)
    def _(primals: Any, tangents: Any) -> Any:
        value = wrapped(*primals)
        tangent = jnp.zeros_like(value)
        for i, t in enumerate(tangents):
            if not isinstance(t, SymbolicZero):
                tangent += forward_only(functools.partial(partial, i))(*primals) * t
        return value, tangent

    return wrapped


@jax.custom_jvp
def _ones(source: jax.Array, undefined: jax.Array) -> jax.Array:
    """Ones, whose derivative in `source` is NaN where `undefined` and 0 elsewhere."""
    return jnp.ones_like(source)


_ones.defjvp(lambda p, t: (_ones(*p), t[0] * jnp.where(p[1], jnp.nan, 0.0)))


def without_derivative(value: Any, source: jax.Array) -> Any:
    """Return `value`, with a derivative of NaN in the scalar `source`, as it is not known.

    It suits a secondary field of a result, where raising would block the derivatives of the others.
    """
    return value * _ones(source, jnp.asarray(True)) if is_traced(source) else value


@jax.custom_jvp
def first_order_only(value: jax.Array, applies: jax.Array) -> jax.Array:
    """Return `value`, with a second derivative of NaN where the condition `applies`."""
    return value


first_order_only.defjvp(lambda p, t: (first_order_only(*p), t[0] * _ones(*p)))

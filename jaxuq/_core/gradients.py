"""Refusing derivatives that would be wrong, and widening ones that JAX gives only in part."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from jaxuq._core.arrays import is_traced
from jaxuq._core.errors import GradientError


def _moves(tangents: Any) -> bool:
    return any(
        not isinstance(t, SymbolicZero) and t.dtype != jax.dtypes.float0
        for t in jax.tree.leaves(tangents)
    )


def _guarded(value: jax.Array, watched: Any, refuse: Callable[[bool], bool], message: str) -> Any:
    """`value`, with a rule that raises if `watched` is differentiated and `refuse` agrees."""
    if not is_traced(watched):
        return value

    @jax.custom_jvp
    def identity(value: jax.Array, watched: Any) -> jax.Array:
        return value

    @functools.partial(identity.defjvp, symbolic_zeros=True)
    def _(primals: Any, tangents: Any) -> Any:
        if _moves(tangents[1]) and refuse(_moves(tangents[0])):
            raise GradientError(message)
        return identity(*primals), tangents[0]

    return identity(value, watched)


def refuse_gradient(value: Any, frozen: Any, message: str) -> Any:
    """The array `value`, unless a derivative is taken in any leaf of `frozen`."""
    return _guarded(value, frozen, lambda _: True, message)


def refuse_zero_gradient(value: jax.Array, sources: Any, message: str) -> jax.Array:
    """`value`, unless `sources` are differentiated and no derivative can reach it from them."""
    return _guarded(value, sources, lambda moves: not moves, message)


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
def _one(source: jax.Array, spoil: jax.Array) -> jax.Array:
    return jnp.ones_like(source)


_one.defjvp(lambda given, moves: (_one(*given), moves[0] * jnp.where(given[1], jnp.nan, 0.0)))


def without_derivative(value: Any, source: jax.Array) -> Any:
    """`value`, whose dependence on the scalar `source` is unknown: its derivative is NaN.

    It suits a side field of a result, where raising would block the derivatives of the others.
    """
    return value * _one(source, jnp.asarray(True)) if is_traced(source) else value


@jax.custom_jvp
def first_order_only(value: jax.Array, applies: jax.Array) -> jax.Array:
    """`value`, with a second derivative of NaN where this `applies`."""
    return value


first_order_only.defjvp(lambda given, moves: (first_order_only(*given), moves[0] * _one(*given)))

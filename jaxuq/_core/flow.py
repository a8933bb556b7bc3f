"""Control flow that runs in Python on known values, and in XLA on traced ones.

With it, one algorithm serves a JAX model under `jit` and a black box that only Python can call.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax

from jaxuq._core.arrays import is_traced

T = TypeVar("T")


def staging() -> bool:
    """Whether a `jit` or the like is recording, so that even known values give traced results."""
    return is_traced(jax.device_put(0))


def while_loop(condition: Callable[[Any], Any], body: Callable[[Any], Any], state: Any) -> Any:
    """A `jax.lax.while_loop` that runs in Python for as long as its condition is known."""
    recording = staging()
    while not recording and not is_traced(going := condition(state)):
        if not going:
            return state
        state = body(state)
    return jax.lax.while_loop(condition, body, state)


def repeat(count: Any, body: Callable[[Any, T], T], state: T) -> T:
    """Apply `body(i, state)` for `i` from 0 to `count - 1`, in Python if `count` is known."""
    return while_loop(lambda s: s[0] < count, lambda s: (s[0] + 1, body(*s)), (0, state))[1]


def cond(condition: Any, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    """A `jax.lax.cond` that runs, or compiles, only one branch if the condition is known."""
    if is_traced(condition):
        return jax.lax.cond(condition, if_true, if_false)
    return if_true() if condition else if_false()


def frozen(tree: T) -> T:
    """Stop the gradient of every leaf. Under `jax.grad` without `jit`, they are then known."""
    return jax.tree.map(lambda a: jax.lax.stop_gradient(a) if is_traced(a) else a, tree)

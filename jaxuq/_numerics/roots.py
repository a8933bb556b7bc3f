"""Elementwise roots of increasing functions, differentiated implicitly."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

_MAX_STEPS = 300
"""The limit on iterations. It leaves room to double the step out to a distant root, and then to
bisect down to rounding."""


def increasing_root(
    function: Callable[[Array], Array],
    guess: Array,
    scale: Array | float = 1.0,
    *,
    with_slope: Callable[[Array], tuple[Array, Array]] | None = None,
) -> Array:
    """The t with `function(t) = 0`, elementwise, or NaN where no root is found.

    It uses Newton's method, safeguarded by bisection. Until the root is bracketed, steps are
    limited to a multiple of `scale` that doubles each time. `with_slope` gives the value and the
    derivative, where that is cheaper than automatic differentiation.
    """
    evaluate = with_slope or (lambda t: jax.jvp(function, (t,), (jnp.ones_like(t),)))
    eps = float(jnp.finfo(guess.dtype).eps)

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        n, t, low, high, last, done = state
        value, slope = evaluate(t)
        low, high = jnp.where(value < 0, t, low), jnp.where(value > 0, t, high)
        newton = jnp.where(jnp.isfinite(slope), -value / slope, jnp.nan)
        bracketed = jnp.isfinite(high - low)
        reach = scale * 2.0 ** (n + 1)
        usable = (t + newton >= low) & (t + newton <= high)
        usable &= jnp.abs(newton) <= jnp.where(bracketed, last / 2, reach)
        # Convergence is quadratic: after a step this small, what remains is rounding.
        close = (jnp.abs(newton) <= eps**0.6 * scale) & (jnp.abs(value) <= eps**0.5)
        fallback = jnp.where(bracketed, (low + high) / 2 - t, -jnp.sign(value) * reach)
        move = jnp.where(done | (value == 0), 0.0, jnp.where(usable | close, newton, fallback))
        move = jnp.where(jnp.isnan(value) & ~done, jnp.nan, move)
        done |= close | ~(jnp.abs(move) > 2 * eps * jnp.abs(t))
        return n + 1, t + move, low, high, jnp.abs(move), done

    def unfinished(state: tuple[Array, ...]) -> Array:
        return (state[0] < _MAX_STEPS) & ~jnp.all(state[-1])

    def solve(_: object, t: Array) -> Array:
        far = jnp.full_like(t, jnp.inf)
        start: Any = jnp.zeros((), t.dtype), t, -far, far, far, jnp.zeros(t.shape, bool)
        _, t, *_, done = jax.lax.while_loop(unfinished, step, start)
        return jnp.where(done, t, jnp.nan)

    return jax.lax.custom_root(function, guess, solve, lambda jvp, y: y / jvp(jnp.ones_like(y)))

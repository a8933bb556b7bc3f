"""Finding the roots of the limit state along many lines at once."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxuq._core import flow

Along = Callable[[Array, Array], Array]
"""A function that gives G at one position on each line, `(n,)`, for the lines that are active."""

_LEAST_FIRST_SHARE = 0.05
"""The first trial keeps this share of the bracket from both ends, so that a badly scaled value at
one end cannot stall it."""


class Bracket(NamedTuple):
    """Two positions on each line, one failing and one safe, and the values there."""

    a: Array
    b: Array
    value_a: Array
    value_b: Array

    @property
    def root(self) -> Array:
        """The position of the root, by linear interpolation; the midpoint if a value is
        infinite."""
        share = self.value_a / (self.value_a - self.value_b)
        return self.a + jnp.where(jnp.isfinite(share), share, 0.5) * (self.b - self.a)

    def where(self, active: Array, other: "Bracket") -> "Bracket":
        """This bracket on the `active` lines, and `other` on the rest."""
        return jax.tree.map(lambda own, rest: jnp.where(active, own, rest), self, other)


def refine_brackets(
    along: Along, bracket: Bracket, active: Array, tolerance: float, budget: Any = jnp.inf
) -> tuple[Bracket, Array]:
    """Narrow the `active` brackets to `tolerance`, and return them with the evaluations spent.

    This is Chandrupatla's (1997) method. It interpolates only where that is safe and bisects
    otherwise, so it survives kinks, jumps and infinite values.
    """

    def goes_on(carry: tuple[Any, ...]) -> Array:
        _, _, active, spent = carry
        return active.any() & (spent + active.sum() <= budget)

    def step(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        bracket, position, active, spent = carry
        value = along(position, active)
        return *_shrunk(bracket, position, value, active, tolerance), spent + active.sum()

    start = bracket, _first_trial(bracket), active, jnp.zeros((), int)
    bracket, _, _, spent = flow.while_loop(goes_on, step, start)
    return bracket, spent


@jax.jit
def _first_trial(bracket: Bracket) -> Array:
    """The first position to try in each bracket, by the secant rule."""
    share = (bracket.root - bracket.a) / (bracket.b - bracket.a)
    share = jnp.clip(share, _LEAST_FIRST_SHARE, 1 - _LEAST_FIRST_SHARE)
    return bracket.a + jnp.nan_to_num(share) * (bracket.b - bracket.a)


@jax.jit
def _shrunk(
    old: Bracket, a: Array, value_a: Array, active: Array, tolerance: float
) -> tuple[Bracket, Array, Array]:
    """The bracket with the new end `a`, the next position to try, and whether to try it."""
    same = (value_a <= 0) == (old.value_a <= 0)
    b, c = jnp.where(same, old.b, old.a), jnp.where(same, old.a, old.b)
    value_b = jnp.where(same, old.value_b, old.value_a)
    value_c = jnp.where(same, old.value_a, old.value_b)
    xi, phi = (a - b) / (c - b), (value_a - value_b) / (value_c - value_b)
    share = value_a / (value_b - value_a) * value_c / (value_b - value_c)
    share += (c - a) / (b - a) * value_a / (value_c - value_a) * value_b / (value_c - value_b)
    share = jnp.where((phi**2 < xi) & ((1 - phi) ** 2 < 1 - xi), share, 0.5)
    least = jnp.minimum(0.5 * tolerance / jnp.abs(b - a), 0.5)
    new = Bracket(a, b, value_a, value_b).where(active, old)
    position = jnp.where(active, a + jnp.clip(share, least, 1 - least) * (b - a), a)
    return new, position, active & (jnp.abs(b - a) > tolerance)

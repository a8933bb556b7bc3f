"""A model's minimum or maximum over the box of values that free p-boxes allow at each point."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxuq._core.blocks import block_size
from jaxuq._imprecise.boxes import ImpreciseInputs
from jaxuq._imprecise.search import Descent, candidates
from jaxuq._models.pure import Derived
from jaxuq._models.traced import output_shape

_STEPS, _CORNERS = 16, 8
"""The number of Rprop steps at each point, and of the corners that are screened before them. Both
are small and fixed, since the search is compiled and runs at every point of a sample."""


def _flips(k: int) -> int:
    """The number of trials that move one coordinate to a bound. Unless all the corners are
    screened, there are two passes over the k coordinates and their two bounds."""
    return 4 * k * (2**k > _CORNERS)


def cost(inputs: ImpreciseInputs) -> tuple[int, int]:
    """The numbers of model evaluations and gradients that one output costs at one point."""
    k = len(inputs._free)
    return (len(candidates(k, _CORNERS)) + _flips(k) + _STEPS + 1, _STEPS) if k else (1, 0)


class Extreme(Derived):
    """The model that gives each output's minimum, for a `sign` of 1, or its maximum, for −1. Its
    points are those of `ImpreciseInputs._at`, of which some input must be a free p-box."""

    _savable: ClassVar[bool] = False

    inputs: ImpreciseInputs
    sign: Any

    @property
    def block_size(self) -> int:
        return min(self.model.block_size, block_size(64 * len(self.inputs)))

    def _value(self, x: Array, positions: Array) -> Array:
        """The outputs times `sign`, with the free p-boxes at these positions in their ranges."""
        return self.sign * self.model.point(self.inputs._placed(x, positions)).ravel()

    def located(self, x: Array) -> Array:
        """The positions `(m, k)` within the k free p-boxes at which each of the m outputs is
        extreme. By the envelope theorem, the extreme's derivative does not need theirs."""
        frozen, x = jax.lax.stop_gradient((self, x))
        starts = jnp.asarray(candidates(len(self.inputs._free), _CORNERS))
        table = jax.vmap(frozen._value, (None, 0))(x, starts)

        def search(j: Array) -> Array:
            def objective(positions: Array) -> tuple[Array, Array]:
                return (value := frozen._value(x, positions)[j]), value

            def step(carry: tuple[Any, ...], _: None) -> tuple[tuple[Any, ...], None]:
                state, lowest, best = carry
                slope, value = frozen.jacobian_of(objective, has_aux=True)(state.point)
                best = jnp.where(value < lowest, state.point, best)
                return (state.advance(slope), jnp.minimum(value, lowest), best), None

            def flip(n: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
                trial = pair[1].at[n // 2 % starts.shape[1]].set(n % 2 * 1.0)
                value = objective(trial)[0]
                return jnp.minimum(value, pair[0]), jnp.where(value < pair[0], trial, pair[1])

            screened = table[:, j].min(), starts[table[:, j].argmin()]
            lowest, first = jax.lax.fori_loop(0, _flips(starts.shape[1]), flip, screened)
            start = Descent.start(first), lowest, first
            return jax.lax.scan(step, start, length=_STEPS)[0][2]

        return jax.vmap(search)(jnp.arange(table.shape[1]))

    def rows(self, x: Array) -> Array:
        def one(point: Array) -> Array:
            return jnp.diagonal(jax.vmap(self._value, (None, 0))(point, self.located(point)))

        return self.sign * jax.vmap(one)(x).reshape(len(x), *output_shape(self.model, x.shape[1]))

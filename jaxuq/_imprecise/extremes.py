"""A model's least or greatest output over the box that free p-boxes allow at each point."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxuq._core.blocks import block_size
from jaxuq._imprecise.boxes import ImpreciseInputs
from jaxuq._imprecise.search import Descent, candidates
from jaxuq._models.pure import PureModel
from jaxuq._models.traced import output_shape

_STEPS, _CORNERS = 16, 8


def _flips(k: int) -> int:
    """Unless all the corners are tried, each coordinate is put at each bound in turn, twice
    over."""
    return 4 * k * (2**k > _CORNERS)


def cost(inputs: ImpreciseInputs) -> tuple[int, int]:
    """The evaluations and gradients behind one output at one point."""
    k = len(inputs._free)
    return (len(candidates(k, _CORNERS)) + _flips(k) + _STEPS + 1, _STEPS) if k else (1, 0)


class Extreme(PureModel):
    """Each output at its least, for a `sign` of 1, or at its greatest, for −1. Its points are those
    of `ImpreciseInputs._at`."""

    _savable: ClassVar[bool] = False

    model: PureModel
    inputs: ImpreciseInputs
    sign: Any

    @property
    def block_size(self) -> int:
        return min(self.model.block_size, block_size(64 * len(self.inputs)))

    @property
    def derivative_modes(self) -> tuple[bool, bool]:
        return self.model.derivative_modes

    @property
    def thread_safe(self) -> bool:
        return self.model.thread_safe

    def _value(self, x: Array, places: Array) -> Array:
        return self.sign * self.model.point(self.inputs._placed(x, places)).ravel()

    def located(self, x: Array) -> Array:
        """The places `(m, k)` of each output's extreme. By the envelope theorem, the output's
        derivative does not need theirs."""
        still, x = jax.lax.stop_gradient((self, x))
        starts = jnp.asarray(candidates(len(self.inputs._free), _CORNERS))
        table = jax.vmap(still._value, (None, 0))(x, starts)

        def search(j: Array) -> Array:
            def objective(places: Array) -> tuple[Array, Array]:
                return (value := still._value(x, places)[j]), value

            def step(carry: tuple[Any, ...], _: None) -> tuple[tuple[Any, ...], None]:
                state, least, best = carry
                slope, value = still.jacobian_of(objective, has_aux=True)(state.point)
                best = jnp.where(value < least, state.point, best)
                return (state.advance(slope), jnp.minimum(value, least), best), None

            def flip(n: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
                trial = pair[1].at[n // 2 % starts.shape[1]].set(n % 2 * 1.0)
                value = objective(trial)[0]
                return jnp.minimum(value, pair[0]), jnp.where(value < pair[0], trial, pair[1])

            screened = table[:, j].min(), starts[table[:, j].argmin()]
            least, first = jax.lax.fori_loop(0, _flips(starts.shape[1]), flip, screened)
            start = Descent.start(first), least, first
            return jax.lax.scan(step, start, length=_STEPS)[0][2]

        return jax.vmap(search)(jnp.arange(table.shape[1]))

    def rows(self, x: Array) -> Array:
        if not self.inputs._free:
            return self.model.rows(x)

        def one(point: Array) -> Array:
            return jnp.diagonal(jax.vmap(self._value, (None, 0))(point, self.located(point)))

        return self.sign * jax.vmap(one)(x).reshape(len(x), *output_shape(self.model, x.shape[1]))

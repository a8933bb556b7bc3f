"""The fitted model as a pure kernel, which tells divergence from resonance."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxuq._core.arrays import AnyArray
from jaxuq._core.module import Module
from jaxuq._dynamics.narx.free_run import free_run
from jaxuq._dynamics.narx.terms import Dictionary
from jaxuq._surrogates.pce.polynomial import Polynomial

BEYOND, _HUGE, _GROWTH = 1.5, 1e3, 2.5


class Recursion(Module):
    """The model on signals in `units` of their largest in the runs.

    Attributes:
        reach: The middle and the half width of the runs' outputs.
        first: The factor on the first excitation from rest; 0 if the runs did not start so.
        sudden: The largest share of its peak that a run's first excitation had.
    """

    dictionary: Dictionary
    theta: Polynomial
    units: AnyArray
    reach: AnyArray
    first: AnyArray
    sudden: AnyArray
    d: int = eqx.field(static=True)

    def size(self, y: Array) -> Array:
        """Each trajectory's, where the largest of the runs' was 1."""
        return abs(y - self.reach[0]).max(axis=1) / self.reach[1]

    def __call__(self, rows: Array, n_initial: int) -> Array:
        """From rows of the point, the initial outputs and the excitation; NaN where it diverges."""
        x, initial, u = jnp.split(rows, [self.d, self.d + n_initial], axis=1)
        u = u if n_initial else u.at[:, 0].multiply(self.first)
        given = self.dictionary, self.theta.rows(x), u / self.units[1], initial / self.units[0]
        y, moves = jax.jvp(lambda kick: self.units[0] * free_run(*given, kick), (0.0,), (1.0,))
        # Resonance is large too; but only in an unstable run does a disturbance keep growing.
        early, late = (
            abs(half).max(axis=1) for half in jnp.split(moves, [y.shape[1] // 2], axis=1)
        )
        bounded = self.size(y) < jnp.where(late <= _GROWTH * early, _HUGE, BEYOND)
        return y * jnp.where(bounded, 1.0, jnp.nan)[:, None]


def run_rows(given: tuple[Recursion, AnyArray], rows: Array) -> Array:
    return given[0](rows, len(given[1]))

"""Free-run simulation, in which a NARX model is fed its own predictions."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxuq._core.arrays import AnyArray
from jaxuq._core.module import Module
from jaxuq._dynamics.narx.terms import Dictionary
from jaxuq._surrogates.pce.polynomial import Polynomial

EXTRAPOLATION_LIMIT, _DIVERGENCE_LIMIT = 1.5, 1e3
"""The amplitudes, relative to the training outputs, above which a run extrapolates, and above which
it counts as diverged even if it seems stable."""

_GROWTH = 2.5
"""A run is unstable if a perturbation grows by more than this factor from its first half to its
second. Linear growth, as of a neutrally stable system, gives a factor of 2."""


@jax.jit
def free_run(
    terms: Dictionary, theta: Array, u: Array, initial: Array, perturbation: Any = 0.0
) -> Array:
    """Simulate the outputs `(n, T)` for the coefficients `theta`, `(n, p)`, and excitations `u`.

    The first outputs are `initial`, `(n, k)`, and the system is at rest before them. `perturbation`
    is added to the first simulated output.
    """
    n, m, k = len(u), terms.lags, initial.shape[1]
    given = jnp.pad(initial, ((0, 0), (0, u.shape[1] - k))).T if k else None

    def advance(window: Array, now: Any) -> tuple[Array, Array]:
        t, load, known = now
        window = jnp.vstack([window[:m], load[None], window[m:-1]])
        y = window[0] + (theta.T * terms(window)).sum(axis=0) + perturbation * (t == k)
        y = jnp.where(t < k, known, y) if k else y
        return jnp.vstack([y[None], window[: m - 1], window[m:]]), y

    steps = jnp.arange(u.shape[1]), u.T, given
    return jax.lax.scan(advance, jnp.zeros((2 * m + 1, n)), steps)[1].T


class Recursion(Module):
    """The NARX recursion, which works on scaled signals.

    Attributes:
        dictionary: The terms.
        theta: The PCE of their coefficients.
        units: The largest magnitudes of the training outputs and excitations, `(2,)`.
        output_range: The midpoint and the half width of the training outputs.
        first: The factor on the first excitation from rest; 0 if the runs did not start at rest.
        sudden: The largest ratio of a training excitation's first value to its peak.
        d: The number of inputs.
    """

    dictionary: Dictionary
    theta: Polynomial
    units: AnyArray
    output_range: AnyArray
    first: AnyArray
    sudden: AnyArray
    d: int = eqx.field(static=True)

    def amplitude(self, y: Array) -> Array:
        """The amplitude of each trajectory `(n, T)`, relative to the range of the training
        outputs."""
        return abs(y - self.output_range[0]).max(axis=1) / self.output_range[1]

    def __call__(self, rows: Array, n_initial: int) -> Array:
        """The free runs `(n, T)`, from rows that hold the point, the initial outputs and the
        excitation. A run that diverges is NaN throughout."""
        x, initial, u = jnp.split(rows, [self.d, self.d + n_initial], axis=1)
        u = u if n_initial else u.at[:, 0].multiply(self.first)
        given = self.dictionary, self.theta.rows(x), u / self.units[1], initial / self.units[0]
        y, growth = jax.jvp(lambda change: self.units[0] * free_run(*given, change), (0.0,), (1.0,))
        # Resonance is large too, but only in an unstable run does a perturbation keep growing.
        early, late = (abs(v).max(axis=1) for v in jnp.split(growth, [y.shape[1] // 2], axis=1))
        limit = jnp.where(late <= _GROWTH * early, _DIVERGENCE_LIMIT, EXTRAPOLATION_LIMIT)
        return y * jnp.where(self.amplitude(y) < limit, 1.0, jnp.nan)[:, None]


def run_rows(given: tuple[Recursion, AnyArray], rows: Array) -> Array:
    """The recursion as a kernel for `map_points`. The array's length is the number of initial
    outputs."""
    return given[0](rows, len(given[1]))

"""A sheet that is bent and straightened under tension, and then springs back."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuq._core import checks
from jaxuq._inputs.inputs import Inputs
from jaxuq._inputs.marginals.bounded import Uniform
from jaxuq._inputs.marginals.positive import LogNormal
from jaxuq._inputs.marginals.symmetric import Normal
from jaxuq.problems._problem import Problem

_RADIUS, _WALL = 50.0, 100.0
"""The radius of the die, and the length of sheet that is drawn over it, in mm."""

_STEPS = 8
"""The number of load steps in bending, and again in unbending."""


def _springback(n_layers: int, x: Array) -> Array:
    thickness, modulus, strength, hardening, tension = x
    heights = thickness * ((np.arange(n_layers) + 0.5) / n_layers - 0.5)
    halvings = 3 + 2 * math.ceil(math.log2(n_layers))

    def step(state: tuple[Array, Array], bend: Array) -> tuple[tuple[Array, Array], None]:
        def loaded(stretch: Array) -> tuple[Array, Array]:
            """The stresses and yield limits, by radial return with linear hardening."""
            trial = state[0] + modulus * (stretch + bend * heights)
            slip = jnp.maximum(jnp.abs(trial) - state[1], 0) / (modulus + hardening)
            return trial - jnp.sign(trial) * modulus * slip, state[1] + hardening * slip

        def halve(k: Array, stretch: Array) -> Array:
            short = loaded(stretch)[0].mean() < tension
            return stretch + jnp.where(short, 1.0, -1.0) * 0.5**k / (_RADIUS * _STEPS)

        stretch = jax.lax.fori_loop(0, halvings, halve, 0 * tension)
        if n_layers >= 64:  # Newton's step, which also carries the derivative of the balance.
            force, slope = jax.jvp(lambda e: loaded(e)[0].mean(), (stretch,), (1 + 0 * stretch,))
            stretch -= (force - tension) / slope
        return loaded(stretch), None

    bends = np.repeat([1.0, -1.0], _STEPS) / (_RADIUS * _STEPS)
    start = jnp.full(n_layers, tension), jnp.full(n_layers, strength)
    stresses = jax.lax.scan(step, start, bends)[0][0]
    curvature = (stresses * heights).mean() / (modulus * (heights**2).mean())
    return jnp.degrees(-curvature * _WALL)


def springback(n_layers: int = 128) -> Problem:
    """The curl of a steel strip that is drawn over a die under tension, and released.

    Its section is cut into `n_layers` elasto-plastic layers, and bent and unbent in 16 steps. The
    tension is balanced by bisection, to a tolerance that shrinks with the layers. So with few, such
    as 6, the output is noisy and its derivative is not to be trusted; from 64 it is smooth.
    """
    marginals = {
        "thickness": Normal(1.0, 0.03),
        "E": Normal(2.1e5, 6e3),
        "yield": LogNormal(mean=300, cv=0.06),
        "hardening": Uniform(1500, 3000),
        "tension": Uniform(50, 170),
    }
    model = functools.partial(_springback, checks.count(n_layers, "n_layers", 2))
    return Problem(
        f"Springback, {n_layers} layers (mm, MPa)", "curl (degrees)", model, Inputs(marginals)
    )

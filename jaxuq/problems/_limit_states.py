"""Limit states given by a formula. Failure is where they are at most 0."""

import math

import jax.numpy as jnp
from jax import Array

from jaxuq._core import checks
from jaxuq._inputs.inputs import Inputs
from jaxuq._inputs.marginals.symmetric import Normal
from jaxuq.problems._problem import Problem


def _oscillator(x: Array) -> Array:
    mass, first, second, yielding, duration, force = x
    frequency = jnp.sqrt((first + second) / mass)
    return 3 * yielding - jnp.abs(2 * force / (first + second) * jnp.sin(frequency * duration / 2))


def oscillator(*, force_mean: float = 1.0, force_std: float = 0.2) -> Problem:
    """The ductility margin of an undamped oscillator under a pulse (Bucher & Bourgund 1990).

    The inputs are its mass, two stiffnesses and yield displacement, and the pulse's duration and
    force. The usual rarer cases have a force of (0.6, 0.1) and (0.45, 0.075) (Echard et al. 2013).

    Examples:
        >>> problem = uq.problems.oscillator(force_mean=0.6, force_std=0.1)
        >>> print(f"{uq.failure_probability(problem.model, problem.inputs, uq.FORM()).beta:.3f}")
        4.270
    """
    marginals = {
        "m": Normal(1, 0.05),
        "c1": Normal(1, 0.1),
        "c2": Normal(0.1, 0.01),
        "r": Normal(0.5, 0.05),
        "t1": Normal(1, 0.2),
        "F1": Normal(force_mean, force_std),
    }
    return Problem("Nonlinear oscillator", "margin", _oscillator, Inputs(marginals))


def four_branch(*, k: float = 6.0) -> Problem:
    """A series system of two curved and two linear limit states in two standard normal inputs
    (Waarts 2000). The linear ones lie at k/2 from the origin, and the curved ones at 3."""
    gap = checks.positive(k, "k") / math.sqrt(2)

    def margin(x: Array) -> Array:
        across, along = x[0] - x[1], (x[0] + x[1]) / math.sqrt(2)
        return jnp.minimum(3 + 0.1 * across**2 - jnp.abs(along), gap - jnp.abs(across))

    return Problem("Four-branch system", "margin", margin, Inputs([Normal(0, 1)] * 2))

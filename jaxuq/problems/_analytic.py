"""Problems given by a formula."""

import math

import jax.numpy as jnp
from jax import Array

from jaxuq._inputs.inputs import Inputs
from jaxuq._inputs.marginals.bounded import Uniform
from jaxuq._inputs.marginals.positive import LogNormal
from jaxuq._inputs.marginals.symmetric import Normal
from jaxuq.problems._problem import Problem


def _ishigami(x: Array) -> Array:
    return jnp.sin(x[0]) * (1 + 0.1 * x[2] ** 4) + 7 * jnp.sin(x[1]) ** 2


def ishigami() -> Problem:
    """sin x1 + 7 sin² x2 + 0.1 x3⁴ sin x1, uniform on [−π, π]³ (Ishigami & Homma 1990).

    Examples:
        >>> problem = uq.problems.ishigami()
        >>> print(f"{uq.propagate(problem.model, problem.inputs).mean:.2f}")
        3.50
    """
    return Problem("Ishigami function", "y", _ishigami, Inputs([Uniform(-math.pi, math.pi)] * 3))


def _borehole(x: Array) -> Array:
    radius, reach, upper, upper_head, lower, lower_head, length, conductivity = x
    log_ratio = jnp.log(reach / radius)
    resistance = log_ratio * (1 + upper / lower) + 2 * length * upper / (radius**2 * conductivity)
    return 2 * math.pi * upper * (upper_head - lower_head) / resistance


def borehole() -> Problem:
    """The flow of water through a borehole between two aquifers, with eight uniform inputs."""
    ranges = {
        "rw": (0.05, 0.15),
        "r": (100, 50_000),
        "Tu": (63_070, 115_600),
        "Hu": (990, 1110),
        "Tl": (63.1, 116),
        "Hl": (700, 820),
        "L": (1120, 1680),
        "Kw": (9855, 12_045),
    }
    inputs = Inputs({name: Uniform(*ends) for name, ends in ranges.items()})
    return Problem("Borehole", "flow (m³/year)", _borehole, inputs)


def _bearing_capacity(x: Array) -> Array:
    weight, cohesion, degrees, width, depth = x
    sin, tan = jnp.sin(jnp.radians(degrees)), jnp.tan(jnp.radians(degrees))
    n_q = jnp.exp(math.pi * tan) * (1 + sin) / (1 - sin)
    n_c, n_gamma = (n_q - 1) / tan, 2 * (n_q - 1) * tan
    return width * (cohesion * n_c + weight * depth * n_q + weight * width * n_gamma / 2)


def strip_foundation() -> Problem:
    """The bearing capacity of a strip foundation (Sudret 2021).

    The inputs are the soil's unit weight (kN/m³), cohesion (kPa) and friction angle (degrees), and
    the foundation's fixed width and its depth (m).
    """
    marginals = {
        "gamma": Normal(21, cv=0.05),
        "c": LogNormal(mean=5, cv=0.3),
        "phi": LogNormal(mean=30, cv=0.08),
        "B": 3.0,
        "t": Normal(0.5, cv=0.2),
    }
    return Problem("Strip foundation", "capacity (kN/m)", _bearing_capacity, Inputs(marginals))

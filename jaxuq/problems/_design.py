"""Problems of design under uncertainty."""

import math
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuq._core import checks
from jaxuq._core.display import Summary
from jaxuq._core.module import Printable
from jaxuq._inputs.inputs import Inputs
from jaxuq._inputs.marginals.positive import LogNormal
from jaxuq._inputs.marginals.symmetric import Normal
from jaxuq.problems._trusses import Truss


class DesignProblem(Printable):
    """A reference problem of reliability-based design optimisation, as arguments of `rbdo`.

    Attributes:
        name: The name of the problem.
        cost: The objective, as a function of the design.
        g: The limit states, as a function of `(design, x)`.
        inputs: An `Inputs`, or a function from the design to one.
        bounds: The lower and upper bound of each design variable, by name.
        beta: The usual target reliability index.
        constraints: The deterministic constraints, as a function of the design, or None.
        objectives: The objectives for `reliable_pareto`, as a function of `(design, x)`, or None.
    """

    _savable: ClassVar[bool] = False

    name: str = eqx.field(static=True)
    cost: Callable[..., Any]
    g: Callable[..., Any]
    inputs: Any
    bounds: dict[str, tuple[float, float]]
    beta: float
    constraints: Callable[..., Any] | None = None
    objectives: Callable[..., Any] | None = None

    def _summary(self) -> Summary:
        rows = [(name, *ends) for name, ends in self.bounds.items()]
        return Summary(self.name, {"target beta": self.beta}, ("design", "low", "high"), rows)


def _three_margins(design: Array, x: Array) -> Array:
    a, b = x
    second = (a + b - 5) ** 2 / 30 + (a - b - 12) ** 2 / 120
    return jnp.stack([a**2 * b / 20, second, 80 / (a**2 + 8 * b + 5)]) - 1


def three_constraints(*, std: float = 0.3) -> DesignProblem:
    """The sum of the means of two normal inputs, under three limit states (Youn & Choi 2004).

    Examples:
        >>> p = uq.problems.three_constraints()
        >>> print(f"{uq.rbdo(p.cost, p.g, p.inputs, p.bounds, beta=p.beta).cost:.4f}")
        6.7257
    """
    std = float(checks.positive(std, "std"))

    def inputs(design: Array) -> Inputs:
        return Inputs([Normal(design[0], std), Normal(design[1], std)])

    bounds = {"d1": (0.0, 10.0), "d2": (0.0, 10.0)}
    return DesignProblem(
        "Two variables, three constraints", jnp.sum, _three_margins, inputs, bounds, 3.0
    )


def _buckling(design: Array, x: Array) -> Array:
    (width, depth), (factor, modulus, length) = design, x
    return factor * math.pi**2 * modulus * width * depth**3 / (12 * length**2) - 1.4622e6


def column() -> DesignProblem:
    """The section b × h (mm) of a column that buckles with a probability of 5%, with h ≤ b
    (Dubourg 2011). The inputs are a factor on its stiffness, its modulus (MPa) and length (mm)."""
    moments = {"k": (0.6, 0.1), "E": (1e4, 0.05), "L": (3000, 0.01)}
    inputs = Inputs({name: LogNormal(mean=mean, cv=cv) for name, (mean, cv) in moments.items()})
    bounds = {"b": (150.0, 350.0), "h": (150.0, 350.0)}
    return DesignProblem(
        "Column", jnp.prod, _buckling, inputs, bounds, 1.644854, lambda d: d[0] - d[1]
    )


def _beam_margins(design: Array, x: Array) -> Array:
    (w, t), (strength, modulus, sideways, down) = design, x
    stress = 600 * down / (w * t**2) + 600 * sideways / (w**2 * t)
    deflection = 4e6 / (modulus * w * t) * jnp.hypot(down / t**2, sideways / w**2)
    return jnp.stack([strength - stress, 2.2535 - deflection])


def cantilever() -> DesignProblem:
    """The section w × t (in) of a 100 in beam under two tip loads, with limits on its stress and
    deflection (Wu et al. 2001). The inputs are in psi and lb."""
    moments = {"R": (40_000, 2000), "E": (2.9e7, 1.45e6), "X": (500, 100), "Y": (1000, 100)}
    inputs = Inputs({name: Normal(mean, std) for name, (mean, std) in moments.items()})
    bounds = {"w": (1.0, 10.0), "t": (1.0, 10.0)}
    return DesignProblem("Cantilever", jnp.prod, _beam_margins, inputs, bounds, 3.0)


_GROUPS = (
    "1-2",
    "1-4 2-3 1-5 2-6",
    "2-4 2-5 1-3 1-6",
    "3-6 4-5",
    "3-4 5-6",
    "3-10 6-7 4-9 5-8",
    "4-7 3-8 5-10 6-9",
    "6-10 3-7 4-8 5-9",
)
_COMPRESSION = np.array([35.092, 11.590, 17.305, 35.092, 35.092, 6.759, 6.959, 11.082])
_GROUP_OF = np.repeat(np.arange(8), [len(group.split()) for group in _GROUPS])


def _tower() -> Truss:
    square = np.array([[-1, 1, 0], [1, 1, 0], [1, -1, 0], [-1, -1, 0]])
    nodes = np.vstack([[-37.5, 0, 200], [37.5, 0, 200], 37.5 * square + [0, 0, 100], 100 * square])
    bars = np.array([bar.split("-") for bar in " ".join(_GROUPS).split()], int) - 1
    return Truss(nodes, bars, np.repeat(np.arange(10)[:, None] < 6, 3, axis=1))


def _tower_weight(design: Array) -> Array:
    return 0.1 * jnp.asarray(design)[_GROUP_OF] @ _tower().lengths


def _tower_response(design: Array, x: Array) -> tuple[Array, Array]:
    """The free displacements and the stresses, in both load cases."""
    truss, loads = _tower(), np.zeros((4, 2, 10, 3))
    loads[0, 0, :2, 1], loads[1, 1, :2, 1] = (20, -20), (10, 10)
    loads[2, 1, [0, 2, 5], 0], loads[3, :, :2, 2] = (1, 0.5, 0.5), -5
    forces = jnp.tensordot(jnp.asarray(x)[1:], loads, 1)
    moves = truss.displacements(x[0] * jnp.asarray(design)[_GROUP_OF], forces)
    return moves[:, truss.free], x[0] * truss.strains(moves)


def _tower_objectives(design: Array, x: Array) -> Array:
    return jnp.stack([_tower_weight(design), jnp.abs(_tower_response(design, x)[0]).max()])


def truss25(*, scatter: float = 1.0, displacement_limit: float | None = 0.35) -> DesignProblem:
    """The eight areas (in²) of a 25-bar tower under two load cases (Schmit & Farshi 1974).

    The cost is its weight (lb). `objectives` gives that and the largest displacement (in). `g`
    holds, for each load case, 1 − stress / limit for each bar, and likewise for each
    displacement, unless `displacement_limit` is None.

    The distributions are this library's choice. All are lognormal: the modulus E, of mean 10,000
    ksi and cv 5%; and four factors of mean 1 and cv 10%, on the twisting loads of case 1, the
    transverse and the longitudinal loads of case 2, and the vertical loads of both. `scatter`
    multiplies each coefficient of variation.
    """
    scatter = float(checks.positive(scatter, "scatter"))
    factors = ("twist", "transverse", "longitudinal", "vertical")
    marginals = {name: LogNormal(mean=1, cv=0.1 * scatter) for name in factors}
    inputs = Inputs({"E": LogNormal(mean=1e4, cv=0.05 * scatter)} | marginals)

    def margins(design: Array, x: Array) -> Array:
        moves, stresses = _tower_response(design, x)
        shares = [jnp.maximum(stresses / 40, -stresses / _COMPRESSION[_GROUP_OF])]
        shares += [] if displacement_limit is None else [jnp.abs(moves) / displacement_limit]
        return 1 - jnp.concatenate(shares, axis=1)

    bounds = {f"A{i + 1}": (0.01, 3.4) for i in range(8)}
    return DesignProblem(
        "25-bar tower", _tower_weight, margins, inputs, bounds, 3.0, None, _tower_objectives
    )

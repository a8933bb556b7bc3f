"""A plane frame of three spans and five storeys, solved by the direct stiffness method."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from jaxuq._inputs.copulas.gaussian import GaussianCopula
from jaxuq._inputs.inputs import Inputs
from jaxuq._inputs.marginals.positive import LogNormal
from jaxuq._inputs.marginals.symmetric import Normal
from jaxuq._inputs.marginals.truncated import Truncated
from jaxuq.problems._problem import Problem

_LINES, _LEVELS = (0, 25, 55, 80), (0, 16, 28, 40, 52, 64)
_OUTER_SECTIONS, _LOADS = (2, 1, 1, 0, 0), (2, 1, 0, 0, 0)
"""The section of the outer members, and the load, of each storey. The inner members have the next
section, and beam sections are numbered from 4."""

_INERTIAS = (0.94, 1.33, 2.47, 3.00, 1.25, 1.63, 2.69, 3.00)
_INERTIA_STDS = (0.12, 0.15, 0.30, 0.35, 0.30, 0.40, 0.65, 0.75)
_AREAS = (3.36, 4.00, 5.44, 6.00, 2.72, 3.13, 4.01, 4.50)
_AREA_STDS = (0.60, 0.80, 1.00, 1.20, 1.00, 1.10, 1.30, 1.50)
_SHEAR = 12 * 2 * (1 + 0.3) * 6 / 5  # For a Poisson ratio of 0.3 and a shear area of 5A/6.
_CM_PER_FOOT = 30.48


@functools.cache
def _members() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each kind of member: its section, its length, and what its stretching, its sway and its
    bending add to the stiffness matrix, per unit of their own stiffness, `(kinds, 3, 60, 60)`."""
    kinds: dict[tuple[int, int], np.ndarray] = {}

    def add(section: int, start: tuple[int, int], end: tuple[int, int]) -> None:
        span = np.array([_LINES[end[1]] - _LINES[start[1]], _LEVELS[end[0]] - _LEVELS[start[0]]])
        length = int(np.abs(span).sum())
        modes = np.zeros((3, len(_LEVELS), len(_LINES), 3))
        for node, sign in ((start, -1), (end, 1)):
            modes[0][node][:2] = sign * span / length
            modes[1][node] = (*(sign * np.array([span[1], -span[0]]) / length), length / 2)
            modes[2][node][2] = sign
        free = modes[:, 1:].reshape(3, -1)
        kinds[section, length] = kinds.get((section, length), 0) + free[..., None] * free[:, None]

    for level, outer in enumerate(_OUTER_SECTIONS, 1):
        for line in range(4):
            add(outer + (line in (1, 2)), (level - 1, line), (level, line))
        for line in range(3):
            add(4 + outer + (line == 1), (level, line), (level, line + 1))
    sections, lengths = np.array(list(kinds)).T
    return sections, lengths, np.array(list(kinds.values()))


def _top_displacement(x: Array) -> Array:
    x = jnp.asarray(x)
    sections, lengths, patterns = _members()
    modulus, inertia, area = jnp.where(sections < 4, x[4], x[3]), x[5 + sections], x[13 + sections]
    sway = 12 * inertia / (lengths**3 + _SHEAR * inertia * lengths / area)
    own = modulus[:, None] * jnp.stack([area / lengths, sway, inertia / lengths], axis=1)
    # The matrix is block tridiagonal, so the storeys are condensed one by one, upwards.
    blocks, floors = patterns.reshape(-1, 5, 12, 5, 12), np.arange(5)
    diagonal = jnp.tensordot(blocks[:, floors, :, floors], own.ravel(), (1, 0))
    coupling = jnp.tensordot(blocks[:, floors[:-1], :, floors[1:]], own.ravel(), (1, 0))
    loads = x[np.array(_LOADS)][:, None] * np.eye(12)[0]
    stiffness, load = diagonal[0], loads[0]
    for floor in floors[1:]:
        both = jnp.column_stack([coupling[floor - 1], load])
        whitened = solve_triangular(jnp.linalg.cholesky(stiffness), both, lower=True)
        condensed = whitened[:, :12].T @ whitened
        stiffness, load = diagonal[floor] - condensed[:, :12], loads[floor] - condensed[:, 12]
    return _CM_PER_FOOT * jnp.linalg.solve(stiffness, load)[9]


def frame() -> Problem:
    """The sway of the top right corner of a three-span, five-storey frame, in cm, with 21
    correlated inputs (Liu & Der Kiureghian 1991; Blatman & Sudret 2010).

    The inputs, in kip and ft, are three loads, the moduli of the beams and the columns, and the
    second moments and areas of four column and four beam sections. The members are Timoshenko
    beams, which is what reproduces the published reliability indices.

    Examples:
        >>> problem = uq.problems.frame()
        >>> g = lambda x: 5 - problem.model(x)
        >>> print(f"{uq.failure_probability(g, problem.inputs, uq.FORM()).beta:.2f}")
        3.09
    """
    loads = {"P1": (30, 9), "P2": (20, 8), "P3": (16, 6.4)}
    positive: dict[str, tuple[float, float]] = {"E4": (454_000, 40_000), "E5": (497_000, 40_000)}
    positive |= {f"I{6 + i}": (_INERTIAS[i], _INERTIA_STDS[i]) for i in range(8)}
    positive |= {f"A{14 + i}": (_AREAS[i], _AREA_STDS[i]) for i in range(8)}
    marginals = {name: LogNormal(mean=mean, std=std) for name, (mean, std) in loads.items()}
    truncated = {name: Truncated(Normal(*moments), low=0) for name, moments in positive.items()}
    correlation = np.zeros((21, 21))
    correlation[3:5, 3:5] = 0.9
    correlation[5:, 5:] = np.where(np.tile(np.eye(8), (2, 2)), 0.95, 0.13)
    np.fill_diagonal(correlation, 1.0)
    inputs = Inputs(marginals | truncated, copula=GaussianCopula(correlation))
    return Problem("Five-storey frame", "displacement (cm)", _top_displacement, inputs)

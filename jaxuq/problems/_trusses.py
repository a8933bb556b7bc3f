"""Pin-jointed trusses, solved by the direct stiffness method."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import cho_factor, cho_solve

from jaxuq._inputs.inputs import Inputs
from jaxuq._inputs.marginals.extremes import Gumbel
from jaxuq._inputs.marginals.positive import LogNormal
from jaxuq.problems._problem import Problem


class Truss(NamedTuple):
    """Node coordinates `(nodes, dim)`, bars as node pairs, and the free degrees of freedom."""

    nodes: np.ndarray
    bars: np.ndarray
    free: np.ndarray

    @property
    def lengths(self) -> np.ndarray:
        """The length of each bar."""
        return np.linalg.norm(np.diff(self.nodes[self.bars], axis=1)[:, 0], axis=1)

    @property
    def _stretch(self) -> np.ndarray:
        """Each bar's elongation per free displacement."""
        directions = np.diff(self.nodes[self.bars], axis=1)[:, 0] / self.lengths[:, None]
        stretch = np.zeros((len(self.bars), *self.nodes.shape))
        for ends, sign in zip(self.bars.T, (-1, 1), strict=True):
            stretch[np.arange(len(ends)), ends] = sign * directions
        return stretch[:, self.free]

    def displacements(self, rigidity: Array, loads: Array) -> Array:
        """The nodal displacements under `loads`, `([cases,] nodes, dim)`, given each bar's EA."""
        stiffness = self._stretch.T * (rigidity / self.lengths) @ self._stretch
        solution = cho_solve(cho_factor(stiffness), loads[..., self.free].T).T
        return jnp.zeros(loads.shape).at[..., self.free].set(solution)

    def strains(self, displacements: Array) -> Array:
        """The axial strain of each bar, for these nodal displacements."""
        return displacements[..., self.free] @ self._stretch.T / self.lengths


def _warren() -> Truss:
    """Thirteen nodes from left to right, alternately on the bottom and the top chord."""
    k = np.arange(13)
    chords, diagonals = np.c_[k[:-2], k[2:]], np.c_[k[:-1], k[1:]]
    free = np.ones((13, 2), bool)
    free[0] = free[12, 1] = False
    return Truss(np.c_[2.0 * k, 2.0 * (k % 2)], np.r_[chords, diagonals], free)


def _midspan_deflection(x: Array) -> Array:
    x = jnp.asarray(x)
    rigidity = jnp.where(np.arange(23) < 11, x[0] * x[2], x[1] * x[3])
    loads = jnp.zeros((13, 2)).at[1::2, 1].set(-x[4:])
    return -_warren().displacements(rigidity, loads)[6, 1]


def truss23() -> Problem:
    """The midspan deflection of a 24 m Warren truss of 23 bars (Lee & Kwak 2006).

    The chords have modulus E1 and area A1, and the diagonals E2 and A2. The loads P1 to P6 act
    down on the top nodes. Units are SI, and a downward deflection is positive.

    Examples:
        >>> problem = uq.problems.truss23()
        >>> print(f"{problem.model(problem.inputs.mean):.8f}")
        0.07783612
    """
    means = {"E1": 2.1e11, "E2": 2.1e11, "A1": 2e-3, "A2": 1e-3}
    marginals = {name: LogNormal(mean=mean, cv=0.1) for name, mean in means.items()}
    loads = {f"P{i}": Gumbel(mean=5e4, std=7.5e3) for i in range(1, 7)}
    return Problem("23-bar truss", "deflection (m)", _midspan_deflection, Inputs(marginals | loads))

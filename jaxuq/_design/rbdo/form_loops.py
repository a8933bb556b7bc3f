"""The methods of reliability-based design that rest on FORM."""

from typing import Any

import equinox as eqx
import numpy as np

from jaxuq._core import checks
from jaxuq._core.arrays import AnyArray
from jaxuq._core.result import Status
from jaxuq._design.rbdo.formulation import Formulation, Solution
from jaxuq._design.rbdo.margins import FormMargins, index_margins
from jaxuq._design.rbdo.problem import BuiltinMethod
from jaxuq._design.rbdo.search import COARSE, NonlinearProgram, optimise

_SETTLED = 1e-6
"""SORA stops when a cycle moves the design by less than this fraction of the box."""


class PMA(BuiltinMethod):
    """The performance measure approach (Tu, Choi & Park 1999), and the default for a JAX model.

    It is a double loop. For each trial design, inverse FORM finds the lowest value of each limit
    state at its target β, which must not be negative. That works however safe the design is.
    """

    _name = "the performance measure approach"

    def _search(self, problem: Formulation, z: np.ndarray, key: AnyArray, known: Any) -> Solution:
        return optimise(problem, FormMargins(problem, known), z)


class RIA(BuiltinMethod):
    """The reliability index approach (Enevoldsen & Sørensen 1994).

    It is a double loop, in which FORM finds each β for each trial design. A limit state that cannot
    reach 0 gives FORM no guidance, so the search starts from a deterministic optimum.
    """

    _name = "the reliability index approach"

    def _search(self, problem: Formulation, z: np.ndarray, key: AnyArray, known: Any) -> Solution:
        history = []
        if known is None:
            margins = FormMargins(problem)
            margins(z)
            first = optimise(problem, margins.fixed, z, COARSE)
            z, history = first.z, first.history
        found = optimise(problem, FormMargins(problem, known, index_margins), z)
        return found._replace(history=history + found.history)


class SORA(BuiltinMethod):
    """Sequential optimisation and reliability assessment (Du & Chen 2004), a decoupled method.

    Each cycle optimises with the inputs held at fixed points of standard normal space, and then
    moves those by inverse FORM. It saves evaluations when there are many design variables, but may
    oscillate if the limit states are curved.

    Args:
        max_iterations: The largest number of cycles.
    """

    max_iterations: int = eqx.field(static=True)

    _name = "SORA"

    def __init__(self, *, max_iterations: int = 30) -> None:
        self.max_iterations = checks.count(max_iterations, "max_iterations")

    def _search(self, problem: Formulation, z: np.ndarray, key: AnyArray, known: Any) -> Solution:
        margins, history = FormMargins(problem, known), list[np.ndarray]()
        cost_scale = NonlinearProgram(problem, margins).scales(z)[0]
        for _ in range(self.max_iterations):
            held = optimise(problem, margins.fixed, z)
            history += held.history[:-1]
            found = NonlinearProgram(problem, margins).assess(held.z, cost_scale, history)
            settled, history, z = np.abs(held.z - z).max() < _SETTLED, found.history, held.z
            if found.status == Status.NOT_OPTIMAL and settled:
                # On a kink the KKT conditions fail, and the deterministic search decides.
                return found._replace(status=held.status)
            if found.status == Status.CONVERGED or settled:
                return found
        # The cycles have not settled, so the double loop decides whether a feasible design exists.
        found = optimise(problem, margins, z)
        return found._replace(history=history + found.history)

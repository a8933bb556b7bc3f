"""Reliability-based design with constraints on quantiles, which are estimated on a fixed sample."""

from typing import Any

import equinox as eqx
import numpy as np

from jaxuq._core import checks
from jaxuq._core.arrays import AnyArray
from jaxuq._design.rbdo.formulation import Formulation, Solution
from jaxuq._design.rbdo.margins import QuantileMargins
from jaxuq._design.rbdo.problem import BuiltinMethod
from jaxuq._design.rbdo.search import optimise

_SLACK = 30
"""The factor on the optimiser's tolerances. A quantile has a kink wherever two ranks swap."""


class QuantileSampling(BuiltinMethod):
    """Quantile-based design (Moustapha et al. 2016): the Φ(−β) quantile of each limit state must
    not be negative.

    The quantile is estimated with common random numbers for all designs, and has an exact gradient.
    Unlike the methods that rest on FORM, it is right for curved and kinked limit states. The sample
    is an importance sample of Sobol' points with an enlarged variance, which reaches the tails.
    Its advantage over plain sampling shrinks as the inputs grow in number.

    Args:
        n: The sample size. The default is as accurate as plain sampling with about 400 failures,
            but lies between 2¹⁴ and 2²⁰.
    """

    n: int | None = eqx.field(static=True)

    _name = "sampled quantiles"
    uses_sampling = True

    def __init__(self, n: int | None = None) -> None:
        self.n = None if n is None else checks.count(n, "n", 64)

    def _search(self, problem: Formulation, z: np.ndarray, key: AnyArray, known: Any) -> Solution:
        return optimise(problem, QuantileMargins(problem, key, self.n), z, _SLACK)

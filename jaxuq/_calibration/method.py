"""The interface of a calibration method."""

import abc
from typing import Any, ClassVar, NamedTuple

import numpy as np

from jaxuq._calibration.target import Density
from jaxuq._core.arrays import AnyArray
from jaxuq._core.module import Module
from jaxuq._core.result import Status


class Draws(NamedTuple):
    """What a method found, in normal space.

    Attributes:
        u: `(chains, draws, size)`.
        evidence: Its logarithm, and the standard error of that.
        ess: For independent draws of an approximation, how many true ones they are worth. None for
            Markov chains.
        divergent: Which of NUTS's draws were, `(chains, draws)`.
        moments: The mean and covariance of the parameters, if known better than from the draws.
        marginal: A function of a coordinate and its values, for its density over the prior's.
    """

    u: np.ndarray
    evidence: tuple[float, float]
    status: Status = Status.CONVERGED
    ess: float | None = None
    divergent: Any = None
    mode: Any = None
    moments: Any = None
    marginal: Any = None


class CalibrationMethod(Module):
    """A way to explore a posterior."""

    _name: ClassVar[str]
    _needs_gradients: ClassVar[bool] = True

    @abc.abstractmethod
    def _explore(self, density: Density, key: AnyArray) -> Draws: ...

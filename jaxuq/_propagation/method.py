"""The interface of a propagation method."""

import abc

from jaxuq._core.arrays import AnyArray
from jaxuq._core.module import Module
from jaxuq._inputs.inputs import Inputs
from jaxuq._models.blackbox import BlackBox
from jaxuq._models.pure import PureModel
from jaxuq._propagation.statistics import OutputStatistics

STEP_FUNCTION = (
    "No derivative reaches the model's output: it is constant, or a step function such as an "
    "indicator, whose slope of 0 would give a false result. Propagate a continuous output instead."
)


class PropagationMethod(Module):
    """A way to estimate the statistics of an output."""

    @abc.abstractmethod
    def _propagate(
        self, model: PureModel | BlackBox, inputs: Inputs, key: AnyArray
    ) -> OutputStatistics: ...

"""A model together with its inputs."""

from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx

from jaxuq._core.display import Summary
from jaxuq._core.module import Printable
from jaxuq._inputs.inputs import Inputs


class Problem(Printable):
    """A reference problem: a model and the distribution of its inputs.

    Attributes:
        name: The name of the problem.
        output: What the model returns, with its unit.
        model: A JAX function of one point.
        inputs: The joint distribution of the inputs.
    """

    _savable: ClassVar[bool] = False

    name: str = eqx.field(static=True)
    output: str = eqx.field(static=True)
    model: Callable[..., Any] = eqx.field(static=True)
    inputs: Inputs

    def _summary(self) -> Summary:
        table = self.inputs._summary()
        return Summary(self.name, {"output": self.output}, table.header, table.rows)

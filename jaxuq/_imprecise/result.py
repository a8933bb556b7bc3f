"""The result of a search for bounds over p-boxes."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import Array

from jaxuq._core.display import Summary
from jaxuq._core.errors import listing
from jaxuq._core.result import Result, Status, first_status
from jaxuq._imprecise import extremes
from jaxuq._imprecise.boxes import ImpreciseInputs


class Bounds(Result):
    """The lower and upper bounds of some quantities over p-boxes. Each quantity's range is also an
    attribute, as in `result.mean`.

    Attributes:
        ranges: The lower and upper bound of each quantity by name, `(2, ...)`.
        errors: The standard error of each bound that is due to sampling, `(2, ...)`.
        parameters: The values of the p parameters at which each bound is attained, `(2, ..., p)`.
        parameter_names: The names of those parameters.
        labels: The labels of the ranges' last axis: the inputs' names for Sobol' indices, and the
            output's values for a CDF.
        surrogate: The surrogate that replaced a `BlackBox`, or None for any other model.
    """

    ranges: dict[str, Array]
    errors: dict[str, Array]
    parameters: dict[str, Array]
    parameter_names: tuple[str, ...] = eqx.field(static=True)
    labels: tuple[Any, ...] = eqx.field(static=True)
    surrogate: Any

    def __getattr__(self, name: str) -> Array:
        if name not in (known := vars(self).get("ranges", {})):
            raise AttributeError(f"These bounds have no {name!r}; they have {listing([*known])}.")
        return known[name]

    def _summary(self) -> Summary:
        rows = []
        for name in self.ranges:
            ends, errors = np.asarray(self.ranges[name]), np.asarray(self.errors[name]).max(axis=0)
            for index in np.ndindex(ends.shape[1:]):
                tags: list[Any] = list(index)
                if self.labels:
                    label = self.labels[index[-1]]
                    tags[-1] = label if isinstance(label, str) else f"{label:.4g}"
                where = f" [{', '.join(map(str, tags))}]" * bool(tags)
                rows.append((name + where, *ends[:, *index], f"{errors[index]:.2g}"))
        facts = self._evidence()
        if self.surrogate is not None:
            facts = {"surrogate's LOO error": self.surrogate.loo_error} | facts
        return Summary("Bounds", facts, ("", "lower", "upper", "standard error"), rows)


def bounds(
    inputs: ImpreciseInputs,
    arrays: Any,
    spent: Any,
    faults: Any,
    converged: bool,
    surrogate: Any,
    labels: Any = (),
) -> Bounds:
    """Build the result of a search, and warn if it has not converged.

    Args:
        inputs: The p-boxes.
        arrays: The `ranges`, `errors` and `parameters`.
        spent: The numbers of outputs and of their gradients that the search asked for. With free
            p-boxes, each output was a search of its own.
        faults: Pairs of a condition and the status that it means, most important first.
        converged: Whether the search for the extreme parameters converged.
        surrogate: The surrogate that replaced a black box, whose runs are then the cost; or None.
        labels: The labels of the ranges' last axis.
    """
    evaluations, gradients = extremes.cost(inputs)
    spent = int(spent[0] * evaluations), int(spent[0] * gradients + spent[1])
    spent = spent if surrogate is None else (surrogate.n_evaluations, 0)
    code = first_status(*faults, (not converged, Status.NO_EXTREME))
    fields = *spent, *jax.device_put(tuple(arrays)), inputs.parameter_names, labels, surrogate
    return Bounds(code, *fields)._warned()

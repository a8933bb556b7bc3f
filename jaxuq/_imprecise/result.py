"""The range of an answer over a p-box."""

from typing import Any

import equinox as eqx
import numpy as np
from jax import Array

from jaxuq._core.display import Summary
from jaxuq._core.errors import listing
from jaxuq._core.result import Result


class Bounds(Result):
    """The least and the greatest value of some quantities. Each is also an attribute, as in
    `result.mean`.

    Attributes:
        ranges: By name, each `(2, ...)`.
        errors: The standard error of each end, from the sampling.
        parameters: Where each end is reached, `(2, ..., p)`.
        parameter_names: Those of the last axis.
        labels: The inputs, for Sobol' indices; or the output's values, for a CDF.
        surrogate: For a `BlackBox`, what stood in for it; or else None.
    """

    ranges: dict[str, Array]
    errors: dict[str, Array]
    parameters: dict[str, Array]
    parameter_names: tuple[str, ...] = eqx.field(static=True)
    labels: tuple[Any, ...] = eqx.field(static=True)
    surrogate: Any

    def __getattr__(self, name: str) -> Array:
        if name not in (known := vars(self).get("ranges", {})):
            raise AttributeError(
                f"These bounds have no {name!r}; they have {listing(list(known))}."
            )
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
        facts = (
            {} if self.surrogate is None else {"surrogate's LOO error": self.surrogate.loo_error}
        )
        header = ("", "least", "greatest", "standard error")
        return Summary("Bounds", facts | self._evidence(), header, rows)

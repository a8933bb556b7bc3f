"""The result of every sensitivity method."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import Array

from jaxuq._core import checks
from jaxuq._core.arrays import ArrayLike, as_floats, default_names, namespace
from jaxuq._core.display import Summary
from jaxuq._core.errors import InvalidValueError, listing
from jaxuq._core.result import Result, Status, first_status

_WITH_UNITS = {"mu_star", "mu", "sigma", "importance", "odd", "even", "nu", "slope"}
"""The measures that have units, and are printed with significant digits instead of decimals."""


class Sensitivity(Result):
    """Sensitivity measures of a model's outputs, for each input or group of inputs.

    Every measure and detail is also an attribute, as in `result.total_order`. Each method's
    documentation lists its own.

    Attributes:
        method: The name of the method.
        names: The names of the d inputs or groups.
        output_names: The names of the outputs, in flattened order.
        measures: The measures by name, each `(*out, d)`. They are never clipped, so the estimate
            of a small index may be negative.
        intervals: The 95% confidence interval `(2, *out, d)` of each measure that has one.
        details: Results of other shapes, such as second-order indices.
        meaning: A note on how to read the measures, or None.
        n_dropped: The number of runs left out because they, or runs tied to them, were not finite.
    """

    method: str = eqx.field(static=True)
    names: tuple[str, ...] = eqx.field(static=True)
    output_names: tuple[str, ...] = eqx.field(static=True)
    measures: dict[str, Array]
    intervals: dict[str, Array]
    details: dict[str, Array]
    meaning: str | None = eqx.field(static=True)
    n_dropped: Any
    _measure_names: tuple[str, ...] = eqx.field(static=True)  # The first one ranks the inputs.
    _n_plotted: int = eqx.field(static=True)  # How many of the first are plotted on one scale.

    @staticmethod
    def from_measures(
        measures: Mapping[str, ArrayLike],
        names: Sequence[str],
        *,
        n_evaluations: int,
        n_gradients: int = 0,
        n_dropped: Any = 0,
        intervals: Mapping[str, ArrayLike] | None = None,
        details: Mapping[str, ArrayLike] | None = None,
        method: str = "Sensitivity measures",
        meaning: str | None = None,
        status: Any = None,
    ) -> "Sensitivity":
        """Build the result of a `SensitivityMethod`. This is a pure function.

        The arguments are the result's attributes. The `measures` are printed in the order given,
        and plots rank the inputs by the first. `status` is a `Status`, or its code as a traced
        integer. By default it is `NOT_FINITE` if any measure is, and otherwise `CONVERGED`.

        Examples:
            >>> shares = {"share": [0.2, 0.8]}
            >>> result = uq.Sensitivity.from_measures(shares, ["a", "b"], n_evaluations=9)
            >>> print(result.share, result.converged)
            [0.2 0.8] True
        """
        checks.instance(measures, "measures", Mapping, 'a dict such as {"share": values}')
        measures, intervals, details = (
            {name: as_floats(value, name) for name, value in (given or {}).items()}
            for given in (measures, intervals, details)
        )
        shapes = {value.shape for value in measures.values()}
        if len(shapes) != 1 or (shape := min(shapes))[-1:] != (len(names),):
            raise InvalidValueError(
                f"The `measures` must share one shape: that of the output, and then {len(names)} "
                f"for the `names`. Got {sorted(shapes)}."
            )
        known = measures | details
        for name, ends in intervals.items():
            if ends.shape != (wanted := (2, *known[checks.choice(name, "intervals", known)].shape)):
                raise InvalidValueError(f"The interval of {name!r} must have shape {wanted}.")
        if status is None:
            finite = namespace(measures).isfinite
            status = first_status(*((~finite(v), Status.NOT_FINITE) for v in measures.values()))
        checks.instance(status, "status", (Status, np.ndarray, Array), "a `uq.Status`")
        arrays = {"measures": measures, "intervals": intervals, "details": details}
        return Sensitivity(
            _code=namespace(status).asarray(status),
            n_evaluations=checks.count(n_evaluations, "n_evaluations", 0),
            n_gradients=checks.count(n_gradients, "n_gradients", 0),
            n_dropped=n_dropped,
            method=method,
            names=tuple(names),
            output_names=default_names(math.prod(shape[:-1]), "y") if shape[:-1] else ("y",),
            meaning=meaning,
            _measure_names=tuple(measures),
            _n_plotted=1,
            # One array at a time: JAX cannot transpose a joint transfer of which a part is unused.
            **jax.tree.map(jax.device_put, arrays),
        )

    def __getattr__(self, name: str) -> Array:
        known = vars(self).get("measures", {}) | vars(self).get("details", {})
        if name not in known:
            raise AttributeError(f"This result has no {name!r}; it has {listing(list(known))}.")
        return known[name]

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *vars(self).get("measures", ()), *vars(self).get("details", ())]

    def _facts(self) -> dict[str, Any]:
        output_shape = self.measures[self._measure_names[0]].shape[:-1]
        facts = {
            k.replace("_", " "): v for k, v in self.details.items() if np.shape(v) == output_shape
        }
        return facts | ({"dropped runs": self.n_dropped} if self.n_dropped else {})

    def _summary(self) -> Summary:
        def column(name: str) -> list[str]:
            values = np.asarray(self.measures[name]).ravel()
            style = ".4f" if not (np.abs(values) > 10).any() and name not in _WITH_UNITS else ".4g"
            texts = ["undefined" if np.isnan(v) else format(v, style) for v in values]
            if name not in self.intervals:
                return texts
            half_widths = np.ptp(np.asarray(self.intervals[name]), axis=0).ravel() / 2
            style = style.replace("4g", "2g")
            pairs = zip(texts, half_widths, strict=True)
            return [text + f" ± {half:{style}}" * bool(half > 0) for text, half in pairs]

        labels = [(output, name) for output in self.output_names for name in self.names]
        cells = zip(*map(column, self._measure_names), strict=True)
        skip = int(len(self.output_names) == 1)
        rows = [(*label, *row)[skip:] for label, row in zip(labels, cells, strict=True)]
        header = ("output", "input", *(name.replace("_", " ") for name in self._measure_names))[
            skip:
        ]
        notes = [self.meaning] if self.meaning else []
        return Summary(self.method, self._facts() | self._evidence(), header, rows, notes)

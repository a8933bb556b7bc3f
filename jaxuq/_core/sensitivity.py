"""What every sensitivity method returns."""

from typing import Any

import equinox as eqx
import numpy as np
from jax import Array

from jaxuq._core.display import Summary
from jaxuq._core.errors import listing
from jaxuq._core.result import Result


class Sensitivity(Result):
    """How much each input matters. Every measure and detail is also an attribute, as in
    `result.total_order`; each method lists its own.

    Attributes:
        method: The name of the method.
        names: The inputs, or the groups.
        output_names: The outputs, in flattened order.
        measures: By name, each `(*out, d)`. Estimates are never clipped, and so may be negative.
        intervals: For those that have one, the 95% interval `(2, *out, d)`.
        details: Results of other shapes, such as second-order indices.
        meaning: What the measures refer to, where that is not plain.
        n_dropped: The runs that were left out for a NaN among them.
    """

    method: str = eqx.field(static=True)
    names: tuple[str, ...] = eqx.field(static=True)
    output_names: tuple[str, ...] = eqx.field(static=True)
    measures: dict[str, Array]
    intervals: dict[str, Array]
    details: dict[str, Array]
    meaning: str | None = eqx.field(static=True)
    n_dropped: Any
    _shown: tuple[str, ...] = eqx.field(static=True)  # The measures, the one to rank by first.
    _drawn: int = eqx.field(static=True)  # How many of those share one scale.

    def __getattr__(self, name: str) -> Array:
        known = vars(self).get("measures", {}) | vars(self).get("details", {})
        if name not in known:
            raise AttributeError(f"This result has no {name!r}; it has {listing(list(known))}.")
        return known[name]

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *vars(self).get("measures", ()), *vars(self).get("details", ())]

    def _facts(self) -> dict[str, Any]:
        whole = self.measures[self._shown[0]].shape[:-1]
        facts = {k.replace("_", " "): v for k, v in self.details.items() if np.shape(v) == whole}
        return facts | ({"dropped runs": self.n_dropped} if self.n_dropped else {})

    def _summary(self) -> Summary:
        def column(name: str) -> list[str]:
            values = np.asarray(self.measures[name]).ravel()
            style = ".4f" if not (np.abs(values) > 10).any() and name not in _WITH_UNITS else ".4g"
            texts = ["undefined" if np.isnan(v) else format(v, style) for v in values]
            if name not in self.intervals:
                return texts
            spreads = np.ptp(np.asarray(self.intervals[name]), axis=0).ravel() / 2
            style = style.replace("4g", "2g")
            return [
                t + f" ± {s:{style}}" * bool(s > 0) for t, s in zip(texts, spreads, strict=True)
            ]

        labels = [(output, name) for output in self.output_names for name in self.names]
        cells = zip(*map(column, self._shown), strict=True)
        skip = int(len(self.output_names) == 1)
        rows = [(*label, *own)[skip:] for label, own in zip(labels, cells, strict=True)]
        header = ("output", "input", *(name.replace("_", " ") for name in self._shown))[skip:]
        notes = [self.meaning] if self.meaning else []
        return Summary(self.method, self._facts() | self._evidence(), header, rows, notes)


_WITH_UNITS = {"mu_star", "mu", "sigma", "importance", "odd", "even", "nu", "slope"}

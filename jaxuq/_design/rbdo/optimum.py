"""The result of `rbdo`."""

from typing import Any

import equinox as eqx
import numpy as np
from jax import Array

from jaxuq._core.arrays import default_names
from jaxuq._core.display import Summary
from jaxuq._core.result import Result, Status


class OptimalDesign(Result):
    """The cheapest reliable design that was found. `(*out,)` is the shape of the limit state.

    If the problem is infeasible, it is the design that comes nearest to meeting the constraints.
    `n_evaluations` and `n_gradients` count those of the limit state, without the sampling check.

    Attributes:
        method: The name of the method.
        names: The names of the design variables.
        design: The optimal design, `(n_design,)`.
        cost: The cost of that design.
        target_beta: The index that each limit state had to reach, `(*out,)`.
        beta: The index that each has, `(*out,)`: FORM's, from many starts; infinite beyond 40,
            and NaN if FORM fails. For a method that samples, the one that its own sample gives.
        constraints: The deterministic constraints' values.
        cost_sensitivity: The derivative of the optimal cost in each target, `(*out,)`, from the
            Lagrange multipliers. It is 0 for a slack constraint, and NaN on a kink.
        sampled_beta: −Φ⁻¹(Pf) of each limit state by independent sampling, or None.
        sampled_interval: The 95% interval of `sampled_beta`, `(2, *out)`, or None.
        n_check_evaluations: The evaluations that this sampling took.
        surrogate: The `Kriging` that `AugmentedKriging` fitted, whose columns are the design
            variables and then the inputs; or None.
        runs: The surrogate's experimental design, `(designs, x, y)`; or None.
        start_costs: The cost reached from each start; NaN where that design was not feasible.
        history: "n_evaluations" (with gradients), "cost", "violation" and "design" along the
            best search. The violation is a distance, in widths of the box.
    """

    method: str = eqx.field(static=True)
    names: tuple[str, ...] = eqx.field(static=True)
    design: Array
    cost: Array
    target_beta: Array
    beta: Array
    constraints: Array
    cost_sensitivity: Array
    sampled_beta: Array | None
    sampled_interval: Array | None
    n_check_evaluations: int
    surrogate: Any
    runs: tuple[Array, Array, Array] | None
    start_costs: Array
    history: dict[str, Array]
    _violated: Any  # Whether each limit state, and then each deterministic constraint, fails.

    @property
    def on_surrogate(self) -> bool:
        """Whether `beta` and the sampling check are those of a surrogate that `rbdo` fitted. A
        surrogate that you pass as `g` counts as the model."""
        return self.surrogate is not None

    def _labels(self) -> tuple[str, ...]:
        own = default_names(self.beta.size, "g") if self.beta.ndim else ("g",)
        return own + default_names(self.constraints.size, "h")

    def _detail(self) -> str:
        beta, targets = np.ravel(self.beta), np.ravel(self.target_beta)
        labels, values = self._labels(), np.r_[beta, np.ravel(self.constraints)]
        faults = [
            f"{labels[i]} reaches beta = {values[i]:.4g} of the {targets[i]:.4g} asked"
            if i < len(beta)
            else f"{labels[i]} reaches {values[i]:.4g} and must be at least 0"
            for i in np.flatnonzero(self._violated)[:8]
        ]
        if self.status == Status.NOT_CONFIRMED and self.sampled_beta is not None:
            j = np.argmin(np.ravel(self.sampled_beta) - targets)
            found = f"{labels[j]} a beta of {np.ravel(self.sampled_beta)[j]:.3g}"
            return f"Sampling gives {found}, short of its target {targets[j]:.3g}."
        is_relevant = self.status == Status.INFEASIBLE and faults
        return f"At best, {'; '.join(faults)}." if is_relevant else ""

    def _summary(self) -> Summary:
        facts: dict[str, Any] = {"cost": self.cost}
        facts |= dict(zip(self.names[:12], np.asarray(self.design), strict=False))
        m, labels = self.beta.size, self._labels()
        sampled = [""] * m if self.sampled_beta is None else np.ravel(self.sampled_beta)
        beta, target, rate = map(np.ravel, (self.beta, self.target_beta, self.cost_sensitivity))
        rows: list[Any] = [
            (f"beta of {labels[j]}", beta[j], ">=", target[j], sampled[j], rate[j])
            for j in range(m)
        ]
        if m > 20:  # A long table is cut short, so the constraints near their targets come first.
            rows.sort(key=lambda row: row[1] - row[3] > 0.5)
        fixed = zip(labels[m:], np.ravel(self.constraints), strict=True)
        rows += [(label, value, ">=", 0, "", "") for label, value in fixed]
        notes = [self._detail()] * bool(self._detail())
        if len(self.names) > 12:
            notes.append(f"The other {len(self.names) - 12} variables are in `design`.")
        notes += ["Both kinds of beta are those of the surrogate."] * self.on_surrogate
        header = ("constraint", "value", "", "target", "sampled", "d cost/d target")
        return Summary(f"Design by {self.method}", facts | self._evidence(), header, rows, notes)

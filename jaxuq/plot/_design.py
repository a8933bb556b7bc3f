"""Figures of designs."""

from collections.abc import Sequence

import numpy as np

from jaxuq._core import checks
from jaxuq._core.arrays import default_names
from jaxuq._core.errors import InvalidValueError
from jaxuq._design.fronts.front import ParetoFront
from jaxuq._design.rbdo.optimum import OptimalDesign
from jaxuq.plot._axes import Axes, axes, literal


def front(
    result: ParetoFront,
    *,
    objectives: Sequence[int] = (0, 1),
    names: Sequence[str] | None = None,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Two objectives of a front. Of three, the other is shown by colour.

    Args:
        result: From `pareto` or `reliable_pareto`.
        objectives: Which two, by index.
        names: What to call each objective.
        label: For the legend, when several fronts share the axes.
        ax: Where to draw.
    """
    checks.instance(result, "result", ParetoFront, "the result of `pareto`")
    values, p = np.asarray(result.objectives), result.objectives.shape[1]
    names = default_names(p, "f") if names is None else tuple(names)
    if len(names) != p or len(objectives) != 2:
        raise InvalidValueError(f"Give {p} `names`, and two `objectives`.")
    i, j = (checks.position(k, names, "objective") for k in objectives)
    ax, others = axes(ax), sorted(set(range(p)) - {i, j})
    if len(others) == 1:
        marks = ax.scatter(values[:, i], values[:, j], 22, values[:, others[0]])
        ax.figure.colorbar(marks, ax=ax, label=literal(names[others[0]]))
    else:
        marks = ax.scatter(values[:, i], values[:, j], 18)
    if label is not None:
        marks.set_label(" " * label.startswith("_") + literal(label))
        ax.legend(frameon=False, loc="upper center", bbox_to_anchor=(0.5, -0.16), ncols=3)
    doubt = "" if result.converged else " (not converged)"
    ax.set(xlabel=literal(names[i]), ylabel=literal(names[j]), title=f"Pareto front{doubt}")
    return ax


def history(result: OptimalDesign, *, ax: Axes | None = None) -> Axes:
    """The cost at each step of the winning search of `rbdo`. Open marks are infeasible designs."""
    checks.instance(result, "result", OptimalDesign, "the result of `rbdo`")
    cost, feasible = (
        np.asarray(result.history["cost"]),
        np.asarray(result.history["violation"]) < 1e-3,
    )
    steps, ax = np.arange(len(cost)), axes(ax)
    ax.plot(steps, cost, color="0.7", linewidth=1)
    for shown, fill, label in ((feasible, "C0", "feasible"), (~feasible, "w", "infeasible")):
        if shown.any():
            ax.plot(steps[shown], cost[shown], "o", color="C0", ms=5, mfc=fill, label=label)
    ax.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    doubt = "" if result.converged else " (not converged)"
    ax.set(xlabel="Recorded step", ylabel="Cost", title=f"Final cost {result.cost:.6g}{doubt}")
    ax.legend(frameon=False)
    return ax

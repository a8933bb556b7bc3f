"""Figures of Pareto fronts and of design optimisation."""

from collections.abc import Sequence

import numpy as np

from jaxuq._core import checks
from jaxuq._core.arrays import default_names
from jaxuq._core.errors import InvalidValueError
from jaxuq._design.fronts.front import ParetoFront
from jaxuq._design.rbdo.optimum import OptimalDesign
from jaxuq.plot._axes import Axes, axes, convergence_note, literal

FEASIBILITY_TOLERANCE = 1e-3
"""A design is drawn as feasible below this violation, since optimisers end on a constraint."""


def front(
    result: ParetoFront,
    *,
    objectives: Sequence[int] = (0, 1),
    names: Sequence[str] | None = None,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot two objectives of a Pareto front. If there are three, colour shows the third.

    Args:
        result: The result of `pareto` or `reliable_pareto`.
        objectives: The indices of the two objectives to plot.
        names: The name of each objective.
        label: The entry in the legend, for when several fronts share the axes.
        ax: The axes to draw on. By default, a new figure is made.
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
    ax.set(
        xlabel=literal(names[i]),
        ylabel=literal(names[j]),
        title="Pareto front" + convergence_note(result),
    )
    return ax


def history(result: OptimalDesign, *, ax: Axes | None = None) -> Axes:
    """Plot the cost at each step of the best start of `rbdo`. Open marks are infeasible."""
    checks.instance(result, "result", OptimalDesign, "the result of `rbdo`")
    cost = np.asarray(result.history["cost"])
    feasible = np.asarray(result.history["violation"]) < FEASIBILITY_TOLERANCE
    steps, ax = np.arange(len(cost)), axes(ax)
    ax.plot(steps, cost, color="0.7", linewidth=1)
    for shown, fill, label in ((feasible, "C0", "feasible"), (~feasible, "w", "infeasible")):
        if shown.any():
            ax.plot(steps[shown], cost[shown], "o", color="C0", ms=5, mfc=fill, label=label)
    ax.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    ax.set(
        xlabel="Recorded step",
        ylabel="Cost",
        title=f"Final cost {result.cost:.6g}" + convergence_note(result),
    )
    ax.legend(frameon=False)
    return ax

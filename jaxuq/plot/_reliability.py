"""Figures of failure probabilities."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxuq._core import checks
from jaxuq._core.errors import InvalidTypeError, InvalidValueError
from jaxuq._inputs.inputs import Inputs
from jaxuq._reliability.approximations.estimate import DesignPointEstimate
from jaxuq._reliability.learning.estimate import LearningEstimate
from jaxuq._reliability.limit_state import as_limit_state
from jaxuq._reliability.method import FailureProbability
from jaxuq._reliability.sampling.estimate import SamplingEstimate
from jaxuq._surrogates.surrogate import output_labels
from jaxuq.plot._axes import Axes, Output, axes, convergence_note, literal, pick

GRID_POINTS = 201
"""The points along each axis of the grid on which a limit state is evaluated."""


def convergence(result: SamplingEstimate, *, ax: Axes | None = None) -> Axes:
    """Plot Pf against the model evaluations, with its interval or active learning's bounds."""
    checks.instance(result, "result", SamplingEstimate, "the result of a sampling method")
    runs, pf, low, high = (
        np.asarray(result.history[k]) for k in ("n_evaluations", "pf", "low", "high")
    )
    is_active_learning = result.method == "active learning"
    ax, label = axes(ax), "surrogate's bounds" if is_active_learning else "95% interval"
    if len(runs) > 1:
        ax.fill_between(runs, low, high, alpha=0.2, label=label)
    else:
        ax.vlines(runs, low, high, label=label)
    ax.plot(runs, np.where(pf > 0, pf, np.nan), marker=".", label="estimate")
    if pf[-1] > 0:
        spread = float(np.clip(high.max() / pf[-1], 1.5, 30)) * 1.2
        ax.set_ylim(min(pf[-1] / spread, low[-1] or np.inf), min(pf[-1] * spread, 1.0))
    ax.set(xscale="log" if runs[-1] > 100 * runs[0] else "linear", yscale="log")
    ax.tick_params(axis="x", which="minor", labelbottom=False)
    ax.set(xlabel="Evaluations of the limit state", ylabel="Pf")
    ax.set_title(
        f"{result.method[0].upper()}{result.method[1:]}: Pf = {pf[-1]:.3g}"
        + convergence_note(result)
    )
    ax.legend(frameon=False)
    return ax


def importance_factors(
    result: DesignPointEstimate,
    *,
    output: Output = None,
    max_inputs: int = 20,
    ax: Axes | None = None,
) -> Axes:
    """Plot the importance factors as bars, largest first, coloured by the sign of α.

    Args:
        result: The result of FOSM, FORM or SORM.
        output: The component of a system.
        max_inputs: The most inputs to show.
        ax: The axes to draw on. By default, a new figure is made.
    """
    checks.instance(result, "result", DesignPointEstimate, "the result of FOSM, FORM or SORM")
    k, _ = pick(output, output_labels(result.component_beta.shape, None))
    d = len(result.names)
    factors, alpha = (np.reshape(a, (-1, d))[k] for a in (result.importance_factors, result.alpha))
    if np.isnan(factors).any():
        raise InvalidValueError(f"There is no design point to draw. {result.status}")
    order = np.argsort(-factors, kind="stable")[: checks.count(max_inputs, "max_inputs")]
    ax = axes(ax, 1.6 + 0.25 * len(order))
    sides = (alpha > 0, "C3", "fails when high"), (alpha <= 0, "C0", "fails when low")
    for side, colour, label in sides:
        if len(places := np.flatnonzero(side[order])):
            ax.barh(places, factors[order][places], 0.7, color=colour, label=label)
    ax.set_yticks(range(len(order)), [literal(result.names[i]) for i in order])
    ax.set(ylim=(len(order) - 0.4, -0.6), xlabel="Importance factor")
    shown = f", largest {len(order)} of {d}" if len(order) < d else ""
    ax.set_title(f"Design point at β = {np.ravel(result.component_beta)[k]:.3g}{shown}")
    ax.legend(frameon=False, loc="lower right")
    return ax


def limit_state(
    g: Callable[..., Any],
    inputs: Inputs,
    result: FailureProbability | None = None,
    *,
    names: Sequence[str | int] | None = None,
    space: str = "physical",
    system: str = "series",
    ax: Axes | None = None,
) -> Axes:
    """Plot the failure domain in the plane of two inputs, with circles at β = 1, 2 and so on.

    Args:
        g: A JAX function or a surrogate, such as `result.surrogate`.
        inputs: The joint distribution of the inputs.
        result: An estimate whose design points, failures or runs are projected on the plane. The
            plane goes through its most probable failure point, or without a result through the
            origin of standard normal space.
        names: The two inputs. By default, the first two, or those that matter most in `result`.
        space: "physical" for the inputs' units, or "normal" for standard normal space.
        system: As for `failure_probability`.
        ax: The axes to draw on. By default, a new figure is made.
    """
    state = as_limit_state(g, inputs, system)
    if not state.traceable:
        raise InvalidTypeError(
            f"This figure takes {GRID_POINTS**2:,} runs. For a BlackBox, draw `result.surrogate`."
        )
    physical = checks.choice(space, "space", ("physical", "normal")) == "physical"
    marks = _marks(result, inputs)
    centre = _most_probable(marks, len(inputs))
    if names is None:
        ranked = sorted(inputs.random_indices, key=lambda i: -abs(centre[i]))
        plane = sorted(ranked[:2])
    else:
        plane = [checks.position(name, inputs.names) for name in names]
    if len(plane) != 2 or len(set(plane) & set(inputs.random_indices)) != 2:
        raise InvalidValueError("The figure needs two different random inputs.")

    def place(points: np.ndarray) -> np.ndarray:
        """The points `(n, d)` in standard normal space of the points `(n, 2)` of the plane."""
        u = np.tile(centre, (len(points), 1))
        u[:, plane] = points
        return u

    def shown(points: np.ndarray) -> np.ndarray:
        return np.asarray(inputs.from_normal(place(points)))[:, plane].T if physical else points.T

    reach = max(5.0, np.abs(centre[plane]).max() + 2)
    grid = np.stack(np.meshgrid(*[np.linspace(-reach, reach, GRID_POINTS)] * 2), -1).reshape(-1, 2)
    values = np.asarray(state(place(grid)[:, inputs.random_indices])).reshape(
        GRID_POINTS, GRID_POINTS
    )
    largest = np.abs(values[np.isfinite(values)]).max(initial=1e-300)
    values = np.clip(values, -largest, largest)
    mesh = shown(grid).reshape(2, GRID_POINTS, GRID_POINTS)
    ax = axes(ax, 4.8)
    if (values <= 0).any():
        ax.contourf(*mesh, values, [-np.inf, 0], colors="C3", alpha=0.15)
        ax.contour(*mesh, values, [0], colors="C3", linewidths=1.5)
    ax.fill([], [], color="C3", alpha=0.3, label="failure")
    angles = np.linspace(0, 2 * np.pi, 121)
    for radius in range(1, int(reach) + 1):
        circle = radius * np.column_stack([np.cos(angles), np.sin(angles)])
        ax.plot(*shown(circle), color="0.8", linewidth=0.7, zorder=0)
    for label, (u, style) in marks.items():
        ax.plot(*shown(u[:, plane]), linestyle="", label=label, **style)
    suffix = "" if physical else ", in normal space"
    ax.set(xlim=(mesh[0].min(), mesh[0].max()), ylim=(mesh[1].min(), mesh[1].max()))
    ax.set_xlabel(literal(inputs.names[plane[0]]) + suffix)
    ax.set_ylabel(literal(inputs.names[plane[1]]) + suffix)
    ax.set_title("Limit state" + f", a slice of {state.dimension} inputs" * (state.dimension > 2))
    ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.13), ncols=4, frameon=False)
    return ax


def _marks(result: Any, inputs: Inputs) -> dict[str, tuple[np.ndarray, dict[str, Any]]]:
    """By label, the points of normal space to draw and their style. The first are failures."""
    if result is None:
        return {}
    checks.instance(result, "result", FailureProbability, "the result of `failure_probability`")
    if isinstance(result, DesignPointEstimate):
        marks = {"design points": (result.design_points, {"marker": "*", "ms": 13, "color": "k"})}
    else:
        style = {"marker": ".", "ms": 3, "color": "C3", "alpha": 0.5}
        marks = {"sampled failures": (result.failure_points, style)}
    if isinstance(result, LearningEstimate):
        marks["runs"] = result.x, {"marker": "o", "ms": 4, "color": "k", "mfc": "w"}
    return {label: (np.asarray(inputs.to_normal(x)), style) for label, (x, style) in marks.items()}


def _most_probable(marks: dict[str, tuple[np.ndarray, Any]], d: int) -> np.ndarray:
    u = next((u for u, _ in marks.values()), np.zeros((0, d)))
    u = u[np.isfinite(u).all(axis=1)]
    return u[np.linalg.norm(u, axis=1).argmin()] if len(u) else np.zeros(d)

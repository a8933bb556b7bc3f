"""Figures of a surrogate's fit and structure."""

from collections.abc import Sequence

import numpy as np

from jaxuq._core import checks
from jaxuq._core.arrays import ArrayLike
from jaxuq._core.errors import InvalidValueError
from jaxuq._surrogates.pce.pce import PCE
from jaxuq._surrogates.surrogate import Surrogate
from jaxuq.plot._axes import Axes, Output, axes, column, literal, pick


def validation(
    surrogate: Surrogate,
    x: ArrayLike = None,
    y: ArrayLike = None,
    *,
    output: Output = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot predicted against true outputs, on the validation set `x`, `y` or by leave-one-out.

    Examples:
        >>> problem = uq.problems.ishigami()
        >>> x = problem.inputs.sample(60, method="lhs", key=0)
        >>> pce = uq.PCE.fit(x, uq.evaluate(problem.model, x), problem.inputs, degree=8)
        >>> uq.plot.validation(pce).figure.savefig("validation.png")
    """
    checks.instance(surrogate, "surrogate", Surrogate, "a fitted surrogate")
    if (x is None) != (y is None):
        raise InvalidValueError("Give both `x` and `y`, or neither for leave-one-out predictions.")
    k, label = pick(output, surrogate.output_names)
    if x is None:
        true, kind, error = column(surrogate.y, k), "Leave-one-out", surrogate.loo_error
        true = true[: len(surrogate.loo_residuals)]
        predicted = true - column(surrogate.loo_residuals, k)
    else:
        predicted, true = (column(values, k) for values in surrogate._compare(x, y))
        kind, error = "Validation", surrogate.validation_error(x, y)
    ax = axes(ax)
    ax.axline((true[0], true[0]), slope=1, color="black", linewidth=0.8)
    marker = "o" if len(true) < 150 else "."
    ax.plot(true, predicted, marker, alpha=0.6, markeredgewidth=0, rasterized=len(true) > 2000)
    ax.set(xlabel=f"True {label}", ylabel=f"Predicted {label}")
    ax.set_title(f"{kind} error {np.ravel(error)[k]:.2g} on {len(true):,} runs")
    return ax


def spectrum(pce: PCE, *, output: Output = None, ax: Axes | None = None) -> Axes:
    """Plot the magnitudes of a PCE's coefficients by total degree. They decay if it fits well."""
    checks.instance(pce, "pce", PCE, "a fitted `uq.PCE`")
    k, label = pick(output, pce.output_names)
    sizes = np.abs(np.reshape(pce.coefficients, (-1, pce.n_terms))[k])
    degrees = np.asarray(pce.multi_indices)
    total, inputs = degrees.sum(axis=1), np.minimum(np.count_nonzero(degrees, axis=1), 3)
    ax = axes(ax)
    for r, name in enumerate(("mean", "one input", "two inputs", "three or more")):
        if (shown := (inputs == r) & (sizes > 0)).any():
            places = total[shown] + 0.2 * (r - 2) * (r > 0)
            ax.semilogy(places, sizes[shown], "Dos^"[r], markersize=4, alpha=0.7, label=name)
    ax.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    ax.set(xlabel="Total degree", ylabel=f"|Coefficient| of {label}", title="Coefficient spectrum")
    if sizes.any():
        ax.legend(frameon=False)
    return ax


def univariate_effects(
    pce: PCE,
    *,
    names: Sequence[str] | None = None,
    output: Output = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot the main effects E[Y | Xᵢ] − E[Y] against the quantile level of each input.

    Args:
        pce: The expansion.
        names: The inputs to show. By default, the six independent ones with the largest effects.
        output: The name or flat index of the output, if there are several.
        ax: The axes to draw on. By default, a new figure is made.
    """
    checks.instance(pce, "pce", PCE, "a fitted `uq.PCE`")
    k, label = pick(output, pce.output_names)
    kinds = zip(pce.names, pce.basis.kinds, strict=True)
    free = [name for name, kind in kinds if kind not in ("constant", "dependent")]
    p = np.linspace(0.01, 0.99, 99)
    effects = {
        name: column(pce.univariate_effect(name, pce.inputs[name].quantile(p)), k)
        for name in names or free or pce.names
    }
    shown = names or sorted(effects, key=lambda name: -effects[name].std())[:6]
    ax = axes(ax)
    ax.axhline(0, color="black", linewidth=0.8)
    styles = ("-", "--")  # Neighbours in rank often coincide, and both must show.
    lines = [ax.plot(p, effects[name], styles[i % 2])[0] for i, name in enumerate(shown)]
    labels = list(map(literal, shown))
    ax.legend(lines, labels, frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))
    ax.set(xlabel="Quantile level of the input", ylabel=f"Shift in the mean of {label}")
    ax.set_title("Univariate effects")
    return ax

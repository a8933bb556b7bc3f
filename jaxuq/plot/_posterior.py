"""Figures of a posterior."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxuq._calibration.posterior import Posterior
from jaxuq._core import checks
from jaxuq._core.arrays import ArrayLike, as_floats, as_points
from jaxuq._core.errors import InvalidValueError
from jaxuq.plot._axes import Axes, axes, convergence_note, literal, new_grid

MAX_PARAMETERS = 10
"""The most parameters drawn by default, since more panels would be too small to read."""


def _chosen(posterior: Posterior, names: Sequence[str | int] | None) -> dict[str, np.ndarray]:
    """The MCMC chains to draw, by the name of their parameter."""
    checks.instance(posterior, "posterior", Posterior, "the result of `calibrate`")
    chains = posterior._chains()
    every = list(chains)
    if names is None:  # The noise parameters follow the inputs.
        names = [*posterior.prior.random_indices, *range(len(posterior.names), len(every))]
        if len(names) > MAX_PARAMETERS:
            raise InvalidValueError(
                f"Choose which of the {len(names)} parameters to draw, with `names`."
            )
    chosen = (every[checks.position(name, every, "parameter")] for name in names)
    return {name: chains[name] for name in chosen}


def _grid(posterior: Posterior, *layout: Any, **options: Any) -> np.ndarray:
    """A `new_grid` whose title names the method of the posterior."""
    grid = new_grid(*layout, **options)
    grid[0, 0].figure.suptitle(f"Posterior by {posterior.method}" + convergence_note(posterior))
    return grid


def corner(
    posterior: Posterior, *, names: Sequence[str | int] | None = None, truth: ArrayLike = None
) -> np.ndarray:
    """Plot each marginal posterior with its prior, and each pair's draws. Return the new axes.

    Args:
        posterior: The result of `calibrate`.
        names: The model and noise parameters to show. By default, all that are not constants.
        truth: A point of parameters to mark.
    """
    draws = {name: chain.ravel() for name, chain in _chosen(posterior, names).items()}
    point = () if truth is None else np.asarray(as_points(truth, posterior.names, "truth"))
    marks = dict(zip(posterior.names, point, strict=truth is not None))
    n, step = len(draws), max(len(posterior.samples) // 2000, 1)
    grid = _grid(posterior, n, n, (2.6 + 1.7 * n, 1.6 + 1.7 * n), sharex="col")
    for i, (name, values) in enumerate(draws.items()):
        ax = axes(grid[i, i])
        edges = ax.hist(values, 50, density=True, alpha=0.6, label="posterior")[1]
        if name in posterior.names:
            ax.plot(edges, posterior.prior[name].pdf(edges), "--", color="0.4", label="prior")
        if name in marks:
            ax.axvline(marks[name], color="C3", label="truth")
        ax.set_yticks([])
        ax.locator_params(nbins=4)
        for j, (other, across) in enumerate(draws.items()):
            if j > i:
                grid[i, j].set_visible(False)
            elif j < i:
                axes(grid[i, j]).plot(across[::step], values[::step], ".", ms=2, alpha=0.25)
                grid[i, j].tick_params(labelleft=j == 0)
                if name in marks and other in marks:
                    grid[i, j].plot(marks[other], marks[name], "+", color="C3", ms=12, mew=2)
        grid[-1, i].set_xlabel(literal(name))
        grid[i, 0].set_ylabel(literal(name) if i else "")
    entries = grid[0, 0].get_legend_handles_labels()
    grid[0, 0].figure.legend(*entries, loc="outside right center", frameon=False)
    return grid


def trace(posterior: Posterior, *, names: Sequence[str | int] | None = None) -> np.ndarray:
    """Plot up to eight MCMC chains of each parameter, with a tick at each divergent transition,
    and return the new axes."""
    chains = _chosen(posterior, names)
    grid = _grid(posterior, len(chains), 1, (7, 1 + 1.3 * len(chains)), sharex=True)[:, 0]
    divergent = np.flatnonzero(np.any(posterior._divergent, axis=0))
    for ax, (name, values) in zip(grid, chains.items(), strict=True):
        axes(ax).plot(values[:8].T, linewidth=0.4, alpha=0.7)
        ax.plot(divergent, np.full(len(divergent), values.min()), "|", color="k")
        ax.set_ylabel(literal(name))
    grid[-1].set_xlabel("Draw")
    return grid


def predictive(
    posterior: Posterior,
    coordinates: ArrayLike = None,
    *,
    experiment: int = 0,
    output: int | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot the data, with 95% posterior bands of the model's output and of new measurements.

    Args:
        posterior: The result of `calibrate`.
        coordinates: The time or place of each output. By default, its index.
        experiment: The index of the experiment, if there were several.
        output: For an output of shape `(n, columns)`, the column to draw.
        ax: The axes to draw on. By default, a new figure is made.
    """
    checks.instance(posterior, "posterior", Posterior, "the result of `calibrate`")
    parts = posterior.data, posterior.predictions, posterior.predictive
    if isinstance(posterior.data, tuple):
        i = checks.position(experiment, [str(n) for n in range(len(posterior.data))], "experiment")
        parts = tuple(part[i] for part in parts)
    shape = np.shape(parts[1])[1:]
    if np.size(parts[0]) % np.prod(shape, dtype=int):
        raise InvalidValueError("The data do not have the shape of the model's output.")
    selected = slice(None) if output is None or not shape else output
    data, plain = (np.reshape(part, (-1, *shape))[..., selected] for part in parts[:2])
    noisy = None if parts[2] is None else np.reshape(parts[2], (-1, *shape))[..., selected]
    size = plain[0].size
    t = np.asarray(range(size) if coordinates is None else as_floats(coordinates, "coordinates"))
    if t.shape != (size,):
        raise InvalidValueError(
            f"`coordinates` must have shape ({size},), or give an `output`; got {t.shape}."
        )
    ax, order = axes(ax), np.argsort(t)
    for values, alpha, label in ((noisy, 0.2, "new measurements"), (plain, 0.6, "model")):
        if values is not None:
            low, high = np.nanquantile(values.reshape(-1, size)[:, order], [0.025, 0.975], axis=0)
            draw = ax.fill_between if size > 1 else ax.vlines
            width = 0.8 if size > 1 else 30
            draw(t[order], low, high, color="C0", alpha=alpha, lw=width, label=f"{label}, 95%")
    rows = np.reshape(data, (-1, size))
    ax.plot(np.tile(t, len(rows)), rows.ravel(), ".", color="k", ms=4, label="data")
    ax.set(
        xlabel="Output" if coordinates is None else "",
        title="Posterior predictions" + convergence_note(posterior),
    )
    ax.legend(frameon=False)
    return ax

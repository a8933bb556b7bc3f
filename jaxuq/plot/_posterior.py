"""Figures of a posterior."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxuq._calibration.posterior import Posterior
from jaxuq._core import checks
from jaxuq._core.arrays import ArrayLike, as_floats, as_points
from jaxuq._core.errors import InvalidValueError
from jaxuq.plot._axes import Axes, axes, literal

_MOST = 10


def _chosen(posterior: Posterior, names: Sequence[str | int] | None) -> dict[str, np.ndarray]:
    """The chains to draw, by name."""
    checks.instance(posterior, "posterior", Posterior, "the result of `calibrate`")
    chains = posterior._chains()
    every = list(chains)
    if names is None:
        names = [
            name
            for i, name in enumerate(every)
            if i in posterior.prior.random_indices or i >= len(posterior.names)
        ]
        if len(names) > _MOST:
            raise InvalidValueError(
                f"Choose which of the {len(names)} parameters to draw, with `names`."
            )
    return {
        every[i]: chains[every[i]] for i in (checks.position(n, every, "parameter") for n in names)
    }


def _grid(
    posterior: Posterior, rows: int, columns: int, size: tuple[float, float], **options: Any
) -> Any:
    import matplotlib.pyplot as plt

    figure, grid = plt.subplots(
        rows, columns, figsize=size, layout="constrained", squeeze=False, **options
    )
    figure.suptitle(
        f"Posterior by {posterior.method}" + " (not converged)" * (not posterior.converged)
    )
    return grid


def corner(
    posterior: Posterior, *, names: Sequence[str | int] | None = None, truth: ArrayLike = None
) -> np.ndarray:
    """Each marginal beside its prior, and each pair's draws. Returns the grid of new axes.

    Args:
        posterior: From `calibrate`.
        names: The parameters and noises to show. By default, all that are not constants.
        truth: A point of parameters to mark.
    """
    draws = {name: chain.ravel() for name, chain in _chosen(posterior, names).items()}
    marks = (
        {}
        if truth is None
        else dict(
            zip(
                posterior.names, np.asarray(as_points(truth, posterior.names, "truth")), strict=True
            )
        )
    )
    n, step = len(draws), max(len(posterior.samples) // 2000, 1)
    grid = _grid(posterior, n, n, (2.6 + 1.7 * n, 1.6 + 1.7 * n), sharex="col")
    for i, (name, values) in enumerate(draws.items()):
        ax = axes(grid[i, i])
        edges = ax.hist(values, 50, density=True, alpha=0.6, label="posterior")[1]
        if name in posterior.names:
            ax.plot(
                edges, posterior.prior[name].pdf(edges), color="0.4", linestyle="--", label="prior"
            )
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
    grid[0, 0].figure.legend(
        *grid[0, 0].get_legend_handles_labels(), loc="outside right center", frameon=False
    )
    return grid


def trace(posterior: Posterior, *, names: Sequence[str | int] | None = None) -> np.ndarray:
    """Up to eight chains of each parameter, with a tick at each divergence. Returns the new
    axes."""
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
    """The data, with the central 95% of the model's output and of new measurements.

    Args:
        posterior: From `calibrate`.
        coordinates: The time or place of each output. By default, its index.
        experiment: Which, if there were several.
        output: For an output of shape `(n, columns)`, which to draw.
        ax: Where to draw.
    """
    checks.instance(posterior, "posterior", Posterior, "the result of `calibrate`")
    parts = posterior.data, posterior.predictions, posterior.predictive
    if isinstance(posterior.data, tuple):
        i = checks.position(experiment, [str(n) for n in range(len(posterior.data))], "experiment")
        parts = tuple(part[i] for part in parts)
    shape = np.shape(parts[1])[1:]
    if np.size(parts[0]) % np.prod(shape, dtype=int):
        raise InvalidValueError("The data do not have the shape of the model's output.")
    data, plain, noisy = (
        (
            None
            if a is None
            else np.reshape(a, (-1, *shape))[..., slice(None) if output is None else output]
            for a in parts
        )
        if shape
        else (None if a is None else np.reshape(a, (-1, 1)) for a in parts)
    )
    size = plain[0].size  # type: ignore[index]
    t = (
        np.arange(size)
        if coordinates is None
        else np.asarray(as_floats(coordinates, "coordinates"))
    )
    if t.shape != (size,):
        raise InvalidValueError(
            f"`coordinates` must have shape ({size},), or give an `output`; got {t.shape}."
        )
    ax, order = axes(ax), np.argsort(t)
    for values, alpha, label in ((noisy, 0.2, "new measurements"), (plain, 0.6, "model")):
        if values is not None:
            low, high = np.nanquantile(values.reshape(-1, size)[:, order], [0.025, 0.975], axis=0)
            draw = ax.fill_between if size > 1 else ax.vlines
            draw(
                t[order],
                low,
                high,
                color="C0",
                alpha=alpha,
                linewidth=0.8 if size > 1 else 30,
                label=f"{label}, 95%",
            )
    rows = np.reshape(data, (-1, size))  # type: ignore[arg-type]
    ax.plot(np.tile(t, len(rows)), rows.ravel(), ".", color="k", ms=4, label="data")
    doubt = "" if posterior.converged else " (not converged)"
    ax.set(xlabel="Output" if coordinates is None else "", title=f"Posterior predictions{doubt}")
    ax.legend(frameon=False)
    return ax

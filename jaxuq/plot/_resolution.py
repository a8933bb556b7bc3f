"""The figure of a solver's resolution."""

import numpy as np

from jaxuq._core import checks
from jaxuq._sensitivity.resolution import Resolution
from jaxuq._surrogates.surrogate import output_labels
from jaxuq.plot._axes import Axes, Output, axes, literal, pick


def plateaus(result: Resolution, *, output: Output = None, ax: Axes | None = None) -> Axes:
    """Plot each input's central difference against its step. A dot marks its resolution."""
    checks.instance(result, "result", Resolution, "the result of `uq.resolution`")
    k, _ = pick(output, output_labels(result.steps.shape[:-1], None))
    tried, d = np.asarray(result.tried), len(result.names)
    steps, slopes = (np.reshape(a, (-1, d))[k] for a in (result.steps, result.slopes))
    differences = np.reshape(result.differences, (len(tried), -1, d))[:, k]
    ax, lines, shown = axes(ax), [], np.flatnonzero(slopes)
    for i in shown:
        lines += ax.semilogx(tried[:, i] / tried[0, i], differences[:, i] / slopes[i], ".-")
        if steps[i] > 0:
            ax.plot(steps[i] / tried[0, i], 1, "o", color=lines[-1].get_color(), ms=9, mec="black")
    ax.axhline(1, color="black", linewidth=0.8, zorder=0)
    ax.legend(lines, [literal(result.names[i]) for i in shown], frameon=False)
    ax.set(xlabel="Step / largest step", ylabel="Difference / its plateau", ylim=(-1, 3))
    ax.set_title("Resolution of the model")
    return ax

"""What the commands say about a fitted surrogate: as data, as text and as a figure."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxuq import plot
from jaxuq._cli.families import name_of
from jaxuq._cli.study.findings import as_data, by_name
from jaxuq._core.diagnostics import collecting
from jaxuq._core.display import Summary
from jaxuq._core.errors import InvalidValueError, JaxUQWarning, listing
from jaxuq._core.module import replace
from jaxuq._io.files import replacing
from jaxuq._propagation.propagate import propagate
from jaxuq._propagation.statistics import OutputStatistics
from jaxuq._surrogates.kriging.base import GaussianProcess
from jaxuq._surrogates.pce.fitting import check_dependence
from jaxuq._surrogates.pce.pce import PCE
from jaxuq._surrogates.pce.tables import sample_inputs, with_copula
from jaxuq._surrogates.surrogate import POOR_FIT, Surrogate
from jaxuq.plot._axes import literal

Validation = tuple[Any, Any] | None

EXPANSION_POINTS = 2048
"""The number of Sobol' points at which another surrogate is sampled, to fit a PCE to it."""

EXPANSION_OPTIONS: dict[str, Any] = {"degree": range(1, 11), "q": 0.75}
"""The degrees of that PCE, and the hyperbolic truncation that keeps its basis small."""

_LEVELS = (0.05, 0.5, 0.95)
_FORMATS = (".png", ".pdf", ".svg")


class Study(NamedTuple):
    """A surrogate, its output's distribution, and an expansion that gives its indices."""

    surrogate: Surrogate
    statistics: PCE | OutputStatistics
    expansion: PCE
    validation: Validation

    @classmethod
    def of(cls, surrogate: Surrogate, validation: Validation) -> "Study":
        """Analyse a surrogate. Unless it is a PCE itself, one is fitted to its predictions under
        the empirical distributions of the table's columns."""
        if isinstance(surrogate, PCE):
            return cls(surrogate, surrogate, surrogate, validation)
        inputs = sample_inputs(surrogate._runs)
        x = inputs.sample(EXPANSION_POINTS, method="sobol", key=0)
        expansion = PCE.fit(x, surrogate(x), inputs, **EXPANSION_OPTIONS)
        expansion = replace(expansion, _dependence=check_dependence(surrogate._runs, None))
        named = expansion._named(*surrogate.output_names)
        joint = with_copula(inputs, surrogate._runs) if named._dependence else inputs
        return cls(surrogate, propagate(surrogate, joint), named, validation)


def _structure(surrogate: Surrogate) -> dict[str, Any]:
    if isinstance(surrogate, PCE):
        return {"surrogate": "pce", "degree": int(surrogate.degree), "n_terms": surrogate.n_terms}
    if not isinstance(surrogate, GaussianProcess):
        return {"surrogate": name_of(surrogate)}
    return {
        "surrogate": name_of(surrogate),
        "length_scales": as_data(by_name(surrogate.length_scales, surrogate.names)),
        "noise": float(surrogate.noise),
        "jitter": float(surrogate.jitter),
    }


def describe(study: Study, notes: list[str]) -> dict[str, Any]:
    """The report as plain data, which is also the JSON output."""
    surrogate, statistics, pce, validation = study
    indices = pce._indices(None, "physical")
    with collecting() as caught:
        mean, std, quantiles = statistics.mean, statistics.std, statistics.quantile(_LEVELS)
    errors = {"loo_error": surrogate.loo_error}
    if surrogate is pce:
        errors["cross_validation_error"] = pce.cross_validation_error()
    else:
        errors["expansion_error"] = pce.loo_error
    if validation is not None:
        errors["validation_error"] = surrogate.validation_error(*validation)

    problems = list(dict.fromkeys(text for text, category in caught if category is JaxUQWarning))
    worst = np.max([np.asarray(error) for error in errors.values()], axis=0)
    if worst > POOR_FIT:
        problems.append(
            f"The fit is too poor to trust the indices: its relative error is {worst:.2g}, over "
            f"{POOR_FIT}. Add runs, or check for missing inputs and for noise."
        )
    if np.isnan(errors["loo_error"]):
        problems.append("The output is constant, so its indices are undefined.")
    if pce._dependence:
        problems.append(
            f"The columns are too correlated to trust the indices. {pce._dependence} They treat "
            "them as independent; the mean, std and quantiles come from a fitted copula. For "
            "Shapley effects, use a study file."
        )
    return {
        **_structure(surrogate),
        "output": pce.output_names[0],
        "inputs": list(pce.names),
        "n_runs": len(surrogate.x),
        "n_dropped": surrogate.n_dropped,
        **as_data(errors | {"mean": mean, "std": std}),
        "quantiles": as_data(by_name(quantiles, list(map(str, _LEVELS)))),
        "first_order": as_data(by_name(indices.first_order, pce.names)),
        "total_order": as_data(by_name(indices.total_order, pce.names)),
        "trusted": not problems,
        "warnings": problems,
        "notes": notes,
    }


def as_text(report: dict[str, Any]) -> str:
    """The report from `describe` as aligned text."""

    def shown(value: float | None, style: str) -> str:
        return "undefined" if value is None else format(value, style)

    dropped = f" ({report['n_dropped']} dropped)" if report["n_dropped"] else ""
    facts = {"runs": f"{report['n_runs']}{dropped}"}
    if report["surrogate"] == "pce":
        facts["surrogate"] = f"PCE of degree {report['degree']} with {report['n_terms']} terms"
    elif "noise" not in report:
        facts["surrogate"] = report["surrogate"]
    else:
        facts["surrogate"] = "Kriging" if report["surrogate"] == "kriging" else "PC-Kriging"
        facts |= {"noise (std)": f"{report['noise']:.3g}", "jitter": f"{report['jitter']:.2g}"}
    if "compared" in report:
        facts["compared"] = ", ".join(
            f"{name} {error:.2g}" for name, error in report["compared"].items()
        )
    for key, label in (
        ("loo_error", "leave-one-out error"),
        ("cross_validation_error", "cross-validation error"),
        ("validation_error", "validation error"),
        ("expansion_error", "error of its expansion"),
    ):
        if key in report:
            facts[label] = shown(report[key], ".2g")
    facts |= {name: shown(report[name], ".6g") for name in ("mean", "std")}
    facts["5%, 50%, 95%"] = ", ".join(shown(q, ".5g") for q in report["quantiles"].values())
    rows = [
        (name, *(shown(report[kind][name], ".4f") for kind in ("first_order", "total_order")))
        for name in sorted(report["inputs"], key=lambda name: -(report["total_order"][name] or 0))
    ]
    remarks = [f"Note: {note}" for note in report["notes"]]
    remarks += [f"WARNING: {problem}" for problem in report["warnings"]]
    header = ("Sobol' index", "first order", "total")
    notes = [""] * bool(remarks) + remarks
    return Summary(report["output"], facts, header, rows, notes, max_rows=None).text() + "\n"


def check_figure(path: str | None) -> None:
    """Refuse a figure in an unknown format before any work is done."""
    if path and Path(path).suffix.lower() not in _FORMATS:
        raise InvalidValueError(f"`--figure` must end in one of {listing(_FORMATS)}; got {path}.")


def draw(path: str, study: Study) -> None:
    """Save the four main plots as one figure."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 7.5), layout="constrained")
    panels = figure.subplots(2, 2).ravel()
    with collecting():  # The text report already gives these warnings.
        plot.validation(study.surrogate, *(study.validation or ()), ax=panels[0])
        plot.density(study.statistics, ax=panels[1])
        panels[1].set_xlabel(literal(study.surrogate.output_names[0]))
        plot.indices(study.expansion.sobol_indices(), ax=panels[2])
        plot.univariate_effects(study.expansion, ax=panels[3])
    with replacing(path) as file:
        figure.savefig(file, format=Path(path).suffix[1:].lower(), dpi=110)

"""The [calibration] table of a study: Bayesian inversion."""

from typing import Any

import numpy as np

import jaxuq as uq
from jaxuq._cli.study.analysis import Analysis
from jaxuq._cli.study.findings import Findings, by_name, evidence
from jaxuq._cli.study.forward import relabelled
from jaxuq._cli.study.sections import classes
from jaxuq._cli.study.variables import DISTRIBUTION_KEYS, read_marginal
from jaxuq._core import checks
from jaxuq._core.diagnostics import warn
from jaxuq._io.tables import TABLE_OPTIONS

_METHODS = classes(
    "nuts ensemble variational map spectral-likelihood spectral-embedding adaptive-pce"
)

MAX_CORNER_INPUTS = 6
"""The most inputs in the corner plot, whose panels would otherwise be too small to read."""


class Calibration(Analysis):
    """The posterior of the inputs, given measurements of some outputs."""

    def _plan(self) -> None:
        section, outputs = self.section, self.context.model.outputs
        self.method = self._method(
            _METHODS, ("on", "data", "noise", "multiplicative", *TABLE_OPTIONS)
        )
        self._choose_model(False)
        measured = self._measurements()
        self.data = np.full((max(map(len, measured.values()), default=0), len(outputs)), np.nan)
        for name, values in measured.items():
            self.data[: len(values), outputs.index(name)] = values
        self.options = {"multiplicative": section.get("multiplicative", bool, False)}
        self.options["noise"] = self._noise(measured)
        uq.Experiment(np.sum, self.data, **self.options)

    def _measurements(self) -> dict[str, np.ndarray]:
        section, outputs = self.section, self.context.model.outputs
        if isinstance(section.get("data", (dict, str)), dict):
            listed = section.section("data").allow(*outputs)
            return {
                name: np.array(listed.get(name, (float, list)), float, ndmin=1) for name in listed
            }
        table = section.table("data", outputs)
        names = [name for name in outputs if table.has(name)] or list(outputs[:1])
        columns = list(map(table.find, names))
        table.notes += [
            f"Column {name!r} of {table.source} is no output, and was passed over."
            for i, name in enumerate(table.names)
            if name and i not in columns
        ]
        values = table.numbers(columns)
        for note in table.notes:
            warn(note)
        return dict(zip(names, values.T, strict=True))

    def _noise(self, measured: dict[str, Any]) -> Any:
        section, outputs = self.section, self.context.model.outputs
        if not isinstance(noise := section.get("noise", (float, dict)), dict):
            return checks.positive(noise, "noise")
        if any(key in noise and key not in outputs for key in DISTRIBUTION_KEYS):
            return read_marginal(section.section("noise"))({})
        listed = section.section("noise").allow(*measured)

        def one(name: str) -> Any:
            if isinstance(value := listed.get(name, (float, dict)), dict):
                return read_marginal(listed.section(name))({})
            return float(checks.positive(value, "noise"))

        return [one(name) if name in measured else 1.0 for name in outputs]

    def run(self, findings: Findings) -> None:
        import matplotlib.pyplot as plt

        context = self.context
        forward, prior = self._function(findings), context.inputs
        post = uq.calibrate(forward, prior, self.data, self.method, key=context.key, **self.options)
        findings.data |= {"method": post.method, "log_evidence": post.log_evidence} | evidence(post)
        for name in ("mean", "std", "r_hat", "ess"):
            findings.data[name] = by_name(getattr(post, name), post.names)
        findings.data["interval"] = by_name(np.transpose(post.interval), post.names)
        findings.data["noise"] = np.mean(post.noise, axis=0)
        findings.tables.append(relabelled(post, self.on_surrogate))
        random = np.array(prior.random_indices)
        most_informed = random[
            np.argsort(np.asarray(post.std)[random] / np.asarray(prior.std)[random])
        ]
        names = (
            None
            if len(random) <= MAX_CORNER_INPUTS
            else sorted(most_informed[:MAX_CORNER_INPUTS].tolist())
        )
        figure = uq.plot.corner(post, names=names)[0, 0].figure
        findings.add("The posterior beside the prior", figure)
        plt.close(figure)

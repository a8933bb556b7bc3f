"""The [reliability] and [design] tables of a study."""

from typing import Any

import numpy as np

import jaxuq as uq
from jaxuq._cli.study.analysis import MAX_FIGURES, Analysis
from jaxuq._cli.study.findings import Findings, by_name, evidence
from jaxuq._cli.study.formulas import Formula
from jaxuq._cli.study.forward import relabelled
from jaxuq._cli.study.sections import classes
from jaxuq._core.arrays import namespace
from jaxuq._core.display import Summary
from jaxuq._core.errors import InvalidValueError
from jaxuq._reliability.limit_state import SYSTEMS

_RELIABILITY = classes(
    "fosm form sorm monte-carlo importance-sampling subset-simulation line-sampling",
    "directional-simulation auto-sampling active-learning meta-importance-sampling",
) | {"response-surface": uq.ResponseSurfaceMethod}
_DESIGN = classes("pma ria sora quantile-sampling stochastic-gradient augmented-kriging")


def _listed(formulas: list[Formula], letter: str) -> dict[str, str]:
    return {f"{letter}{i}": formula.text for i, formula in enumerate(formulas, 1)}


class Reliability(Analysis):
    """The probability that a limit state is at most 0."""

    def _plan(self) -> None:
        self.method = self._method(_RELIABILITY, ("on", "limit_state", "system"))
        self._choose_model(False)
        self.formulas = self._formulas("limit_state", self.context.model.names)
        self.system = self.section.pick("system", {name: name for name in SYSTEMS}, "series")

    def run(self, findings: Findings) -> None:
        context, labels = self.context, _listed(self.formulas, "g")
        g = context.model.derive(self._function(findings), self.formulas, context.design)
        result = uq.failure_probability(
            g, context.inputs, self.method, system=self.system, key=context.key
        )
        if self.on_surrogate:
            findings.warnings.append(
                "Pf is that of the surrogate, whose error in the tails its interval leaves out."
            )
        findings.data |= {"method": result.method, "limit_states": labels} | evidence(result)
        findings.data |= {name: getattr(result, name) for name in ("pf", "beta", "cv", "interval")}
        findings.tables.append(Summary("Failure where at most 0", labels))
        findings.tables.append(relabelled(result, self.on_surrogate))
        if isinstance(result, uq.SamplingEstimate):
            findings.draw("Convergence of the failure probability", uq.plot.convergence, result)
            return
        for name in ("design_point", "importance_factors"):
            findings.data[name] = by_name(getattr(result, name), list(labels), result.names)
        for k, label in list(enumerate(labels))[:MAX_FIGURES]:
            if np.isfinite(result.importance_factors[k]).all():
                caption = f"Importance factors of {label}"
                findings.draw(caption, uq.plot.importance_factors, result, output=k)


class Design(Analysis):
    """Reliability-based design optimisation. The other analyses are then made at its optimum."""

    def _plan(self) -> None:
        section, model = self.section, self.context.model
        own = ("variables", "cost", "limit_state", "constraints", "beta")
        self.method = self._method(_DESIGN, own)
        if not model.design:
            raise InvalidValueError("[design.variables] must give each variable as [low, high].")
        if self._is_costly and not isinstance(self.method, uq.AugmentedKriging):
            self.method = uq.AugmentedKriging(method=self.method)
        section.get("cost", str)
        self.cost = self._formulas("cost", model.design)
        self.constraints = self._formulas("constraints", model.design, [])
        self.formulas = self._formulas("limit_state", model.names)
        self.beta = np.asarray(section.get("beta", (float, list), 3.0), float)
        if self.beta.shape not in ((), (len(self.formulas),)):
            raise InvalidValueError("`beta` must be one number, or one for each limit state.")

    def _of_design(self, formulas: list[Formula]) -> Any:
        def function(design: Any) -> Any:
            values = dict(zip(self.context.model.design, design, strict=True))
            return namespace(design).stack([formula(values) for formula in formulas])

        return function if formulas else None

    def run(self, findings: Findings) -> None:
        context, labels = self.context, _listed(self.formulas, "g")
        best = uq.rbdo(
            self._of_design(self.cost),
            context.model.derive(context.model.function, self.formulas),
            context.variables.at,
            context.variables.bounds,
            self.method,
            beta=self.beta,
            constraints=self._of_design(self.constraints),
            key=context.key,
        )
        context.design = np.asarray(best.design)
        findings.data |= {"method": best.method, "limit_states": labels} | evidence(best)
        findings.data |= {"design": by_name(best.design, best.names), "cost": best.cost}
        for name in ("beta", "target_beta", "sampled_beta", "cost_sensitivity"):
            findings.data[name] = by_name(getattr(best, name), list(labels))
        problem = {"cost": self.cost[0].text} | labels | _listed(self.constraints, "h")
        findings.tables += [Summary("Problem", problem), relabelled(best, False)]
        findings.draw("The history of the optimisation", uq.plot.history, best)

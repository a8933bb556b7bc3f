"""The [surrogate], [propagation] and [sensitivity] tables of a study, and its resolution."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

import jaxuq as uq
from jaxuq._cli.families import FAMILIES, ranking
from jaxuq._cli.study.analysis import MAX_FIGURES, Analysis
from jaxuq._cli.study.findings import Findings, by_name, evidence
from jaxuq._cli.study.sections import classes
from jaxuq._core import checks
from jaxuq._core.arrays import bad_rows
from jaxuq._core.diagnostics import diagnosed
from jaxuq._core.display import Summary
from jaxuq._core.errors import InvalidValueError
from jaxuq._core.module import replace
from jaxuq._inputs.designs import METHODS
from jaxuq._surrogates.surrogate import POOR_FIT
from jaxuq.plot._axes import literal

_SENSITIVITY = classes(
    "sobol shapley kucherenko ancova dgsm morris cotter correlation given-data borgonovo"
)
_GIVEN = ("x", "y", "inputs", "on_invalid", "key", "gradients")
_OBJECTS = ("solver", "kernel", "optimizer", "surrogate")
"""Parameters of `fit` that a table cannot set, as the study gives them or they are objects."""


class Fit(Analysis):
    """Run the model on an experimental design, and fit a surrogate."""

    def _plan(self) -> None:
        section, has_table = self.section, self.context.model.table is not None
        self.family = section.pick("kind", FAMILIES, "pce")
        own = ("kind",) if has_table else ("kind", "runs", "design", "validation_runs")
        self.options = section.options(self.family.fit, own, _GIVEN + _OBJECTS)
        if not has_table:
            self.n = checks.count(section.get("runs", int), "runs", 3)
            self.design = section.pick("design", {name: name for name in METHODS}, "lhs")
        self.n_validation = checks.count(
            section.get("validation_runs", int, 0), "validation_runs", 0
        )
        if not self.context.variables.marginals and self.family is not uq.PCE:
            raise InvalidValueError('without [inputs], the surrogate must be a "pce".')
        if self.options and self.context.model.is_external:
            self._check_options()

    def _check_options(self) -> None:
        """Fit made-up outputs, so that a wrong option shows before any costly run."""
        x = np.asarray(self.context.inputs.sample(self.n, method="lhs", key=0))
        linear = (x - x.mean(axis=0)) @ (1 / np.maximum(x.std(axis=0), 1e-300))
        y = np.outer(linear, np.ones(len(self.context.model.outputs)))
        diagnosed(self.family.fit, x, y, self.context.inputs, **self.options)

    def _runs(self, n: int, design: str, key: int) -> tuple[np.ndarray, np.ndarray]:
        context = self.context
        x = np.asarray(context.inputs.sample(n, method=design, key=key))
        return x, np.asarray(uq.evaluate(context.model.at(context.design), x))

    def run(self, findings: Findings) -> None:
        context, model = self.context, self.context.model
        x, y = model.table or self._runs(self.n, self.design, context.key)
        inputs = context.inputs if context.variables.marginals else None
        columns = dict(zip(model.inputs, x.T, strict=True))
        dropping = getattr(model.function, "on_failure", "") == "nan"
        options = self.options | {"on_invalid": "drop" if dropping else "raise"}
        surrogate, compared = ranking(self.family.fit(columns, y, inputs, **options))
        surrogate = surrogate._named(*model.outputs)
        if compared:
            findings.data["compared"] = compared
            findings.tables.append(Summary("Errors by cross-validation", compared))
        context.surrogate, errors = surrogate, {"loo_error": surrogate.loo_error}
        validation: tuple[Any, ...] = ()
        if self.n_validation:
            validation = self._runs(self.n_validation, "random", context.key + 1)
            validation = tuple(
                np.delete(part, bad_rows(validation[1]), axis=0) for part in validation
            )
            errors["validation_error"] = surrogate.validation_error(*validation)
        if poor := bool((np.array(list(errors.values())) > POOR_FIT).any()):
            findings.warnings.append(str(uq.Status.POOR_FIT))
        findings.data |= {"kind": type(surrogate).__name__, "n_runs": len(surrogate.x)}
        findings.data |= {"n_dropped": surrogate.n_dropped, "converged": not poor}
        findings.data |= {name: by_name(error, model.outputs) for name, error in errors.items()}
        shown = ([f"{error:.2g}" for error in column] for column in errors.values())
        header = ("output", "leave-one-out error", "validation error")[: 1 + len(errors)]
        rows = list(zip(model.outputs, *shown, strict=True))
        facts = {"runs": surrogate._run_facts()["runs"]}
        findings.tables.append(Summary(type(surrogate).__name__, facts, header, rows))
        for name in model.outputs[:MAX_FIGURES]:
            caption = f"Predictions of {name} against the model"
            findings.draw(caption, uq.plot.validation, surrogate, *validation, output=name)


def _monte_carlo(n: int = 2**16, design: str = "sobol") -> uq.MonteCarlo:
    return uq.MonteCarlo(n, method=design)


class Propagation(Analysis):
    """The moments and quantiles of each output."""

    def _plan(self) -> None:
        methods = {"monte-carlo": _monte_carlo, "taylor": uq.Taylor, "quadrature": uq.Quadrature}
        self.method = self._method(methods, ("on", "quantiles"), "monte-carlo")
        self._choose_model(True)
        self.levels = self.section.get("quantiles", list, [0.05, 0.5, 0.95])
        if checks.probabilities(self.levels, "quantiles").ndim != 1:
            raise InvalidValueError("`quantiles` must be a plain list.")
        if self._is_costly and isinstance(self.method, uq.MonteCarlo) and "n" not in self.section:
            raise InvalidValueError("say how many runs it may take with `n`, or add a [surrogate].")

    def run(self, findings: Findings) -> None:
        context, names = self.context, self.context.model.outputs
        result = uq.propagate(
            self._function(findings), context.inputs, self.method, key=context.key
        )
        fields = ("mean", "mean_error", "std", "std_error", "skewness", "kurtosis")
        findings.data |= {"method": result.method} | evidence(result)
        findings.data |= {field: by_name(getattr(result, field), names) for field in fields}
        columns = {"mean": result.mean, "error of the mean": result.mean_error, "std": result.std}
        if result.samples is not None:
            quantiles = np.asarray(result.quantile(self.levels))
            findings.data["quantiles"] = by_name(quantiles.T, names, list(map(str, self.levels)))
            columns |= {f"{100 * p:g}%": row for p, row in zip(self.levels, quantiles, strict=True)}
            for k, name in enumerate(names[:MAX_FIGURES] if result.converged else ()):
                findings.draw(f"The distribution of {name}", _density, result, k, name)
        rows = list(zip(names, *map(np.asarray, columns.values()), strict=True))
        facts = _attributed(result._evidence(), self.on_surrogate)
        findings.tables.append(Summary(result.method, facts, ("output", *columns), rows))


def _density(result: Any, k: int, name: str, ax: Any) -> None:
    uq.plot.density(result, output=k, ax=ax).set_xlabel(literal(name))


def _attributed(facts: Mapping[str, Any], on_surrogate: bool) -> dict[str, Any]:
    """Printed facts in which a surrogate's evaluations are not labelled as the model's."""
    labels = {"model runs": "surrogate runs"} if on_surrogate else {}
    return {labels.get(label, label): value for label, value in facts.items()}


def relabelled(result: Any, on_surrogate: bool) -> Summary:
    """A result's whole printed table, saying whether the model or its surrogate was evaluated."""
    table = result._summary()
    return dataclasses.replace(table, facts=_attributed(table.facts, on_surrogate), max_rows=None)


class Sensitivity(Analysis):
    """The sensitivity indices of each output."""

    def _plan(self) -> None:
        self.method = self._method(_SENSITIVITY, ("on",))
        self._choose_model(True)
        if self._is_costly and "n" not in self.section and not isinstance(self.method, uq.Cotter):
            raise InvalidValueError("give a `method` and its size `n`, or add a [surrogate].")
        if self.context.variables.marginals and hasattr(self.method, "sample"):
            self.method.sample(self.context.inputs, key=0)  # It refuses inputs that do not suit.

    def run(self, findings: Findings) -> None:
        context, names = self.context, self.context.model.outputs
        result = uq.sensitivity(
            self._function(findings), context.inputs, self.method, key=context.key
        )
        result = replace(result, output_names=names)
        findings.data |= {"method": result.method} | evidence(result)
        for name, values in result.measures.items():
            findings.data[name] = by_name(values, names, result.names)
        findings.data["intervals"] = {
            name: by_name(np.moveaxis(np.asarray(ends), 0, -1), names, result.names)
            for name, ends in result.intervals.items()
        }
        findings.data["details"] = {k: by_name(v, names) for k, v in result.details.items()}
        exact = isinstance(result, uq.SobolIndices)
        findings.tables.append(relabelled(result, self.on_surrogate and not exact))
        for name in names[:MAX_FIGURES]:
            findings.draw(f"Sensitivity indices of {name}", uq.plot.indices, result, output=name)


class Resolution(Analysis):
    """The resolution of the model, which then sets the steps of its finite differences."""

    def _plan(self) -> None:
        """Check nothing: the table is [model], which has been read already."""

    def run(self, findings: Findings) -> None:
        context, model = self.context, self.context.model
        result = uq.resolution(model.at(context.design), context.inputs)
        model.function = model.function.with_resolution(result)
        findings.data |= evidence(result)
        findings.data["steps"] = by_name(result.steps, model.outputs, result.names)
        findings.tables.append(relabelled(result, False))
        for k, name in enumerate(model.outputs[:MAX_FIGURES]):
            findings.draw(f"Finite differences of {name}", uq.plot.plateaus, result, output=k)

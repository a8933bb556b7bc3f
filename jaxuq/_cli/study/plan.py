"""A whole study: checked first, and then carried out."""

import contextlib
import dataclasses
from collections.abc import Iterator
from pathlib import Path

import jaxuq as uq
from jaxuq._cli.study import model as models
from jaxuq._cli.study.analysis import Analysis, Context
from jaxuq._cli.study.calibration import Calibration
from jaxuq._cli.study.findings import Findings
from jaxuq._cli.study.forward import Fit, Propagation, Resolution, Sensitivity
from jaxuq._cli.study.reliability import Design, Reliability
from jaxuq._cli.study.sections import Section
from jaxuq._cli.study.variables import Variables
from jaxuq._core.diagnostics import collecting, warn
from jaxuq._core.errors import InvalidValueError, JaxUQError, listing
from jaxuq._core.module import replace

_ANALYSES: dict[str, type[Analysis]] = {
    "design": Design,
    "surrogate": Fit,
    "propagation": Propagation,
    "sensitivity": Sensitivity,
    "reliability": Reliability,
    "calibration": Calibration,
}
"""The analyses by the name of their table, in the order in which they run."""


@contextlib.contextmanager
def _recording(notes: list[str]) -> Iterator[None]:
    """Add jaxuq's warnings from the block to `notes`, each once, even if the block raises."""
    with collecting() as diagnostics:
        try:
            yield
        finally:
            notes[:] = dict.fromkeys([*notes, *(message for message, _ in diagnostics)])


@dataclasses.dataclass
class Plan:
    """A study that has been checked. `notes` are what was assumed in reading it."""

    title: str
    context: Context
    model_section: Section
    analyses: dict[str, Analysis]
    notes: list[str]

    @classmethod
    def read(cls, path: Path, storage: models.Storage) -> "Plan":
        """Check a study file, without a run of its model."""
        study, notes = Section.read(path), list[str]()
        study.allow("title", "key", "inputs", "model", *_ANALYSES)
        with _recording(notes):
            variables = Variables.read(study)
            model = models.read_model(study.section("model"), variables, storage)
            wanted = [n for n in _ANALYSES if n in study or (n == "surrogate" and model.table)]
            if not wanted:
                raise InvalidValueError(
                    f"The study asks for nothing. Add one of {listing(list(_ANALYSES))}."
                )
            key = study.get("key", int, 0)
            context = Context(model, variables, key, "surrogate" in wanted, variables.centre)
            analyses = {name: _ANALYSES[name](study.section(name), context) for name in wanted}
            if study.section("model").values.get("resolution") == "measure":
                first = {name: analyses.pop(name) for name in ["design"] if name in analyses}
                analyses = (
                    first | {"resolution": Resolution(study.section("model"), context)} | analyses
                )
            if idle := models.unused_variables(model).difference(
                *(a.used for a in analyses.values())
            ):
                warn(f"No template, argument or formula uses {listing(sorted(idle))}.")
        return cls(
            study.get("title", str, path.stem), context, study.section("model"), analyses, notes
        )

    @property
    def store(self) -> uq.RunStore | None:
        """The run store of the model, if it has one."""
        return getattr(self.context.model.function, "store", None)

    def run(self) -> Iterator[tuple[str, Findings]]:
        """Yield the name and findings of each analysis as it ends. One that fails has an "error";
        those that do not depend on it still run."""
        model, blocked = self.context.model, ""
        with contextlib.ExitStack() as stack:
            if model.is_external:
                executor = models.executor(self.model_section, stack)
                model.function = replace(model.function, executor=executor)
            for name, analysis in self.analyses.items():
                findings = Findings()
                try:
                    if blocked:
                        raise InvalidValueError(blocked)
                    with _recording(findings.warnings):
                        analysis.run(findings)
                except JaxUQError as error:
                    findings.data |= {"converged": False, "error": str(error)}
                    blocked = blocked or "It needs the design, which failed." * (name == "design")
                findings.data |= {"converged": False} if findings.unreliable else {}
                yield name, findings

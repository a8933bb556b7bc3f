"""A whole study: checked first, and then carried out."""

import contextlib
import dataclasses
import warnings
from collections.abc import Iterator
from pathlib import Path

import jaxuq as uq
from jaxuq._cli.study import model as models
from jaxuq._cli.study.analysis import Analysis, Context
from jaxuq._cli.study.calibration import Calibration
from jaxuq._cli.study.decisions import Design, Reliability
from jaxuq._cli.study.findings import Findings
from jaxuq._cli.study.scatter import Fit, Noise, Propagation, Sensitivity
from jaxuq._cli.study.sections import Section
from jaxuq._cli.study.variables import Variables
from jaxuq._core.diagnostics import warn
from jaxuq._core.errors import InvalidValueError, JaxUQError, JaxUQWarning, listing
from jaxuq._core.module import replace

_ANALYSES: dict[str, type[Analysis]] = {
    "design": Design,
    "surrogate": Fit,
    "propagation": Propagation,
    "sensitivity": Sensitivity,
    "reliability": Reliability,
    "calibration": Calibration,
}
"""In the order in which they run."""


@contextlib.contextmanager
def _noted(notes: list[str]) -> Iterator[None]:
    """Collect jaxuq's warnings, and pass on any others."""
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", JaxUQWarning)
            yield
    finally:
        for warning in caught:
            if not issubclass(warning.category, JaxUQWarning):
                warnings.warn(warning.message, stacklevel=1)
            elif str(warning.message) not in notes:
                notes.append(str(warning.message))


@dataclasses.dataclass
class Plan:
    """A study that has been checked. `notes` are what was assumed in reading it."""

    title: str
    context: Context
    model_section: Section
    analyses: dict[str, Analysis]
    notes: list[str]

    @classmethod
    def read(cls, path: Path, place: models.Place) -> "Plan":
        """Check a study file, without a run of its model."""
        study, notes = Section.read(path), list[str]()
        study.allow("title", "key", "inputs", "model", *_ANALYSES)
        with _noted(notes):
            variables = Variables.read(study)
            model = models.read_model(study.section("model"), variables, place)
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
                analyses = first | {"resolution": Noise(study.section("model"), context)} | analyses
            if idle := models.unmarked(model).difference(*(a.used for a in analyses.values())):
                warn(f"No template, argument or formula uses {listing(sorted(idle))}.")
        return cls(
            study.get("title", str, path.stem), context, study.section("model"), analyses, notes
        )

    @property
    def store(self) -> uq.RunStore | None:
        """That of the model, if it has one."""
        return getattr(self.context.model.function, "store", None)

    def run(self) -> Iterator[tuple[str, Findings]]:
        """Each analysis as it ends. One that fails has an "error", and spares those that do not
        need it."""
        model, blocked = self.context.model, ""
        with contextlib.ExitStack() as stack:
            if isinstance(model.function, uq.BlackBox):
                executor = models.executor(self.model_section, stack)
                model.function = replace(model.function, executor=executor)
            for name, analysis in self.analyses.items():
                findings = Findings()
                try:
                    if blocked:
                        raise InvalidValueError(blocked)
                    with _noted(findings.warnings):
                        analysis.run(findings)
                except JaxUQError as error:
                    findings.data |= {"converged": False, "error": str(error)}
                    blocked = blocked or "It needs the design, which failed." * (name == "design")
                findings.data |= {"converged": False} if findings.doubtful else {}
                yield name, findings

"""What the analyses of a study share."""

import abc
import dataclasses
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

import jaxuq as uq
from jaxuq._cli.study.findings import Findings
from jaxuq._cli.study.formulas import Formula
from jaxuq._cli.study.model import StudyModel
from jaxuq._cli.study.sections import Section
from jaxuq._cli.study.variables import Variables
from jaxuq._core.errors import InvalidValueError
from jaxuq._surrogates.surrogate import POOR_FIT

MAX_FIGURES = 6
"""The most outputs that get a figure, which keeps the report short."""


@dataclasses.dataclass
class Context:
    """The state of a study. An analysis may set the `design` or `surrogate` for later ones."""

    model: StudyModel
    variables: Variables
    key: int
    has_surrogate: bool
    design: np.ndarray
    surrogate: Any = None

    @property
    def inputs(self) -> uq.Inputs:
        """The inputs at the design. A table without [inputs] has its surrogate's empirical ones."""
        return self.variables.at(self.design) if self.variables.marginals else self.surrogate.inputs


class Analysis(abc.ABC):
    """One table of a study. Building it checks everything that can be checked without a run."""

    def __init__(self, section: Section, context: Context) -> None:
        self.section, self.context = section, context
        self.on_surrogate, self.used = False, set[str]()
        with section.naming_errors():
            self._plan()

    @abc.abstractmethod
    def _plan(self) -> None:
        """Read and check the keys of the table."""

    @abc.abstractmethod
    def run(self, findings: Findings) -> None:
        """Run the analysis, and write its results into `findings`."""

    def _method(self, methods: Mapping[str, Any], own: Collection[str], default: Any = None) -> Any:
        """The table's `method`, built from its other keys; None for the verb's own default."""
        kind = self.section.pick("method", methods, default)
        hidden = ("optimizer", "surrogate", "estimator", "learning", "search", "runs", "x", "y")
        options = self.section.options(kind, ("method", *own), hidden)
        return None if kind is None else kind(**options)

    def _choose_model(self, prefers_surrogate: bool) -> None:
        context = self.context
        default = context.has_surrogate and (prefers_surrogate or context.model.function is None)
        options = {"model": False, "surrogate": True}
        self.on_surrogate = self.section.pick("on", options, "surrogate" if default else "model")
        if self.on_surrogate and not context.has_surrogate:
            raise InvalidValueError("there is no [surrogate] to work on.")
        if not self.on_surrogate and context.model.function is None:
            raise InvalidValueError("a table cannot be run, so it must work on the surrogate.")

    @property
    def _is_costly(self) -> bool:
        """Whether the analysis runs a black box, and so must be given a budget."""
        return not self.on_surrogate and self.context.model.is_external

    def _formulas(self, key: str, names: Collection[str], default: Any = None) -> list[Formula]:
        texts = self.section.texts(key) if default is None else self.section.texts(key, default)
        if not texts and default is None:
            raise InvalidValueError(f"{self.section.where(key)} is empty.")
        formulas = [Formula(text, names, self.section.where(key)) for text in texts]
        self.used = self.used.union(*(formula.names for formula in formulas))
        return formulas

    def _function(self, findings: Findings) -> Any:
        """The model or surrogate to analyse, as a function of `x`. `findings` records which."""
        context = self.context
        findings.data["on"] = "surrogate" if self.on_surrogate else "model"
        if not self.on_surrogate:
            return context.model.at(context.design)
        if context.surrogate is None:
            raise InvalidValueError("It needs the surrogate, which could not be fitted.")
        if (error := np.nanmax(np.r_[context.surrogate.loo_error, 0])) > POOR_FIT:
            findings.unreliable = True
            findings.warnings.append(
                f"This rests on a surrogate with a relative error of {error:.2g}."
            )
        return context.surrogate

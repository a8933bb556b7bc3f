"""The inputs and the design variables of a study."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

import jaxuq as uq
from jaxuq._cli.study.formulas import Formula
from jaxuq._cli.study.sections import Section, parameters
from jaxuq._core import checks
from jaxuq._core.errors import InvalidValueError
from jaxuq._design.box import Box

_FAMILIES: tuple[Any, ...] = (uq.Normal, uq.LogNormal, uq.Uniform, uq.Gumbel, uq.GEV, uq.Weibull)
_FAMILIES += (uq.Gamma, uq.Beta, uq.Exponential, uq.Rayleigh, uq.Logistic, uq.Laplace)
_FAMILIES += (uq.Student, uq.Triangular)
_LAWS = {family.__name__.lower(): family for family in _FAMILIES}

Law = Callable[[Mapping[str, Any]], Any]
"""A marginal, given the design variables by name."""


def read_law(section: Section, design: tuple[str, ...] = ()) -> Law:
    """A table such as `{ law = "normal", mean = 1, cv = 0.1 }`. Numbers may be formulas."""
    family = section.pick("law", _LAWS)
    by_moments, natural = parameters(family), parameters(family.from_parameters)
    section.allow("law", "truncate", *dict.fromkeys(by_moments + natural))
    given = {
        key: section.get(key, (float, str, bool))
        for key in section
        if key not in ("law", "truncate")
    }
    build = family if set(given) <= set(by_moments) else family.from_parameters
    if build is not family and not set(given) <= set(natural):
        raise InvalidValueError(f"{section.where()} mixes moments with natural parameters.")
    formulas = {k: Formula(v, design, section.where(k)) for k, v in given.items() if type(v) is str}
    ends = section.get("truncate", list, None)
    if ends is not None and len(ends) != 2:
        raise InvalidValueError(f"{section.where('truncate')} must be [low, high]; inf is allowed.")

    def law(values: Mapping[str, Any]) -> Any:
        with section.blamed():
            own = build(**given | {key: formula(values) for key, formula in formulas.items()})
            return own if ends is None else uq.Truncated(own, low=ends[0], high=ends[1])

    return law


@dataclasses.dataclass
class Variables:
    """The inputs' laws, which may depend on the design variables in `bounds`."""

    laws: dict[str, Law]
    copula: Any
    bounds: dict[str, Any]

    @classmethod
    def read(cls, study: Section) -> "Variables":
        """From [inputs], `correlations` and [design.variables]."""
        listed = study.section("design").section("variables")
        bounds = {name: listed.get(name, list) for name in listed}
        if bounds:
            with listed.blamed():
                Box.read(bounds)
        section = study.section("inputs")
        laws = {
            name: _read_input(section, name, tuple(bounds))
            for name in section
            if name != "correlations"
        }
        for name in laws.keys() & bounds.keys():
            raise InvalidValueError(f"{name!r} is both an input and a design variable.")
        variables = cls(laws, _read_copula(section, list(laws)), bounds)
        if laws:
            with section.blamed():
                variables.at(variables.centre)
        return variables

    @property
    def centre(self) -> np.ndarray:
        """The design in the middle of its bounds."""
        return np.reshape(list(self.bounds.values()), (-1, 2)).mean(axis=1)

    def at(self, design: Any) -> uq.Inputs:
        """The inputs at a design."""
        values = {name: design[i] for i, name in enumerate(self.bounds)}
        return uq.Inputs({name: law(values) for name, law in self.laws.items()}, copula=self.copula)


def _read_input(section: Section, name: str, design: tuple[str, ...]) -> Law:
    value = section.get(name, (dict, float, str))
    if isinstance(value, dict):
        return read_law(section.section(name), design)
    return Formula(str(value), design, section.where(name))


def _read_copula(section: Section, names: list[str]) -> Any:
    pairs, matrix = section.get("correlations", list, []), np.eye(len(names))
    where = section.where("correlations")
    for pair in pairs:
        if not isinstance(pair, list) or list(map(type, pair)) not in (
            [str, str, float],
            [str, str, int],
        ):
            raise InvalidValueError(f'Each item of {where} must be like ["E", "P", 0.5].')
        with section.blamed():
            i, j = (checks.position(name, names) for name in pair[:2])
        if matrix[i, j]:
            raise InvalidValueError(f"{where} repeats the pair {pair[0]!r} and {pair[1]!r}.")
        matrix[i, j] = matrix[j, i] = pair[2]
    with section.blamed():
        return uq.GaussianCopula(matrix) if pairs else None

"""The inputs and the design variables of a study."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

import jaxuq as uq
from jaxuq._cli.study.formulas import Formula
from jaxuq._cli.study.sections import Section, classes, parameters
from jaxuq._core import checks
from jaxuq._core.errors import InvalidValueError
from jaxuq._design.box import Box

_DISTRIBUTIONS = classes(
    "normal lognormal uniform gumbel gev weibull gamma beta exponential rayleigh logistic laplace",
    "student triangular",
)

DISTRIBUTION_KEYS = ("distribution", "law")
"""The key that names the family of a marginal, and its synonym."""

MarginalBuilder = Callable[[Mapping[str, Any]], Any]
"""A function from the design variables, by name, to a marginal distribution."""


def read_marginal(section: Section, design: tuple[str, ...] = ()) -> MarginalBuilder:
    """Read a table such as `{ distribution = "normal", mean = 1, cv = 0.1 }`, in which numbers may
    be formulas of the `design` variables."""
    kind, *others = [key for key in DISTRIBUTION_KEYS if key in section] or ["distribution"]
    if others:
        raise InvalidValueError(f"{section.where()} has both `distribution` and `law`. Keep one.")
    family, own = section.pick(kind, _DISTRIBUTIONS), (kind, "truncate")
    by_moments, natural = parameters(family), parameters(family.from_parameters)
    section.allow(*own, *dict.fromkeys(by_moments + natural))
    given = {key: section.get(key, (float, str, bool)) for key in section if key not in own}
    build = family if set(given) <= set(by_moments) else family.from_parameters
    if build is not family and not set(given) <= set(natural):
        raise InvalidValueError(f"{section.where()} mixes moments with natural parameters.")
    formulas = {k: Formula(v, design, section.where(k)) for k, v in given.items() if type(v) is str}
    ends = section.get("truncate", list, None)
    if ends is not None and len(ends) != 2:
        raise InvalidValueError(f"{section.where('truncate')} must be [low, high]; inf is allowed.")

    def marginal(values: Mapping[str, Any]) -> Any:
        with section.naming_errors():
            whole = build(**given | {key: formula(values) for key, formula in formulas.items()})
            return whole if ends is None else uq.Truncated(whole, low=ends[0], high=ends[1])

    return marginal


@dataclasses.dataclass
class Variables:
    """The inputs' marginals, which may depend on the design variables in `bounds`."""

    marginals: dict[str, MarginalBuilder]
    copula: Any
    bounds: dict[str, Any]

    @classmethod
    def read(cls, study: Section) -> "Variables":
        """Read [inputs], its `correlations`, and [design.variables]."""
        listed = study.section("design").section("variables")
        bounds = {name: listed.get(name, list) for name in listed}
        if bounds:
            with listed.naming_errors():
                Box.read(bounds)
        section = study.section("inputs")
        names = [name for name in section if name != "correlations"]
        marginals = {name: _read_input(section, name, tuple(bounds)) for name in names}
        for name in marginals.keys() & bounds.keys():
            raise InvalidValueError(f"{name!r} is both an input and a design variable.")
        variables = cls(marginals, _read_copula(section, names), bounds)
        if marginals:
            with section.naming_errors():
                variables.at(variables.centre)
        return variables

    @property
    def centre(self) -> np.ndarray:
        """The design in the middle of its bounds."""
        return np.reshape(list(self.bounds.values()), (-1, 2)).mean(axis=1)

    def at(self, design: Any) -> uq.Inputs:
        """The inputs at a design."""
        values = {name: design[i] for i, name in enumerate(self.bounds)}
        marginals = {name: build(values) for name, build in self.marginals.items()}
        return uq.Inputs(marginals, copula=self.copula)


def _read_input(section: Section, name: str, design: tuple[str, ...]) -> MarginalBuilder:
    value = section.get(name, (dict, float, str))
    if isinstance(value, dict):
        return read_marginal(section.section(name), design)
    return Formula(str(value), design, section.where(name))


def _read_copula(section: Section, names: list[str]) -> Any:
    pairs, matrix = section.get("correlations", list, []), np.eye(len(names))
    where = section.where("correlations")
    for pair in pairs:
        kinds = list(map(type, pair)) if isinstance(pair, list) else None
        if kinds not in ([str, str, float], [str, str, int]):
            raise InvalidValueError(f'Each item of {where} must be like ["E", "P", 0.5].')
        with section.naming_errors():
            i, j = (checks.position(name, names) for name in pair[:2])
        if matrix[i, j]:
            raise InvalidValueError(f"{where} repeats the pair {pair[0]!r} and {pair[1]!r}.")
        matrix[i, j] = matrix[j, i] = pair[2]
    with section.naming_errors():
        return uq.GaussianCopula(matrix) if pairs else None

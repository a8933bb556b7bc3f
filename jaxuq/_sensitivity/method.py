"""The interface of a sensitivity method, and the checks that they share."""

import abc
from collections.abc import Mapping
from typing import Any, ClassVar

import equinox as eqx
import numpy as np

from jaxuq._core import checks
from jaxuq._core.arrays import AnyArray, is_traced
from jaxuq._core.errors import InvalidValueError, listing
from jaxuq._core.module import Module
from jaxuq._core.sensitivity import Sensitivity
from jaxuq._inputs.inputs import Inputs
from jaxuq._inputs.joint import dependence_mask
from jaxuq._surrogates.sobol_indices import Groups, membership
from jaxuq._surrogates.surrogate import output_labels

StoredGroups = tuple[tuple[str, tuple[str | int, ...]], ...] | None


class SensitivityMethod(Module):
    """A way to measure how much each input matters."""

    _name: ClassVar[str]
    _shown: ClassVar[tuple[str, ...]]
    _drawn: ClassVar[int] = 1
    _meaning: ClassVar[str | None] = None

    @abc.abstractmethod
    def _measure(self, model: Any, inputs: Inputs, key: AnyArray) -> Sensitivity:
        """For the model as the user gave it."""

    def _result(
        self, names: tuple[str, ...], measures: dict[str, Any], **fields: Any
    ) -> Sensitivity:
        defaults: dict[str, Any] = {
            "intervals": {},
            "details": {},
            "n_gradients": 0,
            "n_dropped": 0,
        }
        shape = np.shape(next(iter(measures.values())))[:-1]
        return Sensitivity(
            method=self._name,
            names=names,
            output_names=output_labels(shape, None),
            measures=measures,
            meaning=self._meaning,
            _shown=tuple(name for name in self._shown if name in measures),
            _drawn=self._drawn,
            **defaults | fields,
        )


class Players(Module):
    """The inputs or groups that get an index.

    Attributes:
        names: All of them.
        active: The positions of those that hold a random input.
        members: Which inputs each of those holds, `(g, d)`.
    """

    names: tuple[str, ...] = eqx.field(static=True)
    active: tuple[int, ...] = eqx.field(static=True)
    members: AnyArray

    @classmethod
    def of(cls, inputs: Inputs, groups: StoredGroups, *, whole: bool = False) -> "Players":
        """If they must be the `whole`, inputs in no group form one more."""
        names, members = membership(None if groups is None else dict(groups), inputs.names)
        names += ("others",) * bool(whole and members[inputs.random_indices, -1].any())
        members = members[:, : len(names)].T > 0
        if not len(active := np.flatnonzero(members[:, inputs.random_indices].any(axis=1))):
            raise InvalidValueError("No input is random, so none drives the output.")
        return cls(names, tuple(active.tolist()), members[active])


def stored_groups(groups: Groups | None) -> StoredGroups:
    """`groups` in a form that can be hashed and saved."""
    if groups is None:
        return None
    checks.instance(groups, "groups", Mapping, 'a dict such as {"loads": ["P1", "P2"]}')
    return tuple((k, tuple(np.array(v, object, ndmin=1).tolist())) for k, v in groups.items())


def refuse_dependence(inputs: Inputs, name: str, members: AnyArray = None) -> None:
    """Refuse dependent inputs, unless each of the `members` holds all of them or none."""
    if inputs.copula is None:
        return
    known = not is_traced(inputs.copula)
    dependent = (
        dependence_mask(inputs) if known else np.isin(np.arange(len(inputs)), inputs.random_indices)
    )
    held = np.eye(len(inputs), dtype=bool) if members is None else members
    if (held[:, dependent].any(axis=1) & ~held[:, dependent].all(axis=1)).any():
        raise InvalidValueError(
            f"Inputs {listing(np.array(inputs.names)[dependent])} depend on each other, so they "
            f"have no {name}. Use `uq.Shapley()`, `uq.Kucherenko()` or `uq.ANCOVA()`."
        )

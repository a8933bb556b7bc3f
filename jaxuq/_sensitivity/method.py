"""The base class of sensitivity methods, and the grouping of inputs that they share."""

import abc
from collections.abc import Mapping
from typing import Any, ClassVar

import equinox as eqx
import numpy as np

from jaxuq._core import checks
from jaxuq._core.arrays import AnyArray, is_traced
from jaxuq._core.errors import InvalidValueError, listing
from jaxuq._core.keys import Key
from jaxuq._core.module import Module, replace
from jaxuq._core.sensitivity import Sensitivity
from jaxuq._inputs.inputs import Inputs
from jaxuq._inputs.joint import dependence_mask
from jaxuq._models.protocol import Model
from jaxuq._models.traced import as_model
from jaxuq._surrogates.sobol_indices import Groups, membership

StoredGroups = tuple[tuple[str, tuple[str | int, ...]], ...] | None
"""Named groups of inputs, as pairs of a name and its members, which can be hashed and saved."""


class SensitivityMethod(Module):
    """The base class of the methods that `sensitivity` takes.

    A subclass declares its settings as fields, and defines `measure`.

    Examples:
        >>> class OneAtATime(uq.SensitivityMethod):
        ...     def measure(self, model, inputs, key):
        ...         y = model.values(inputs.mean + np.vstack([0 * inputs.std, np.diag(inputs.std)]))
        ...         change = {"change": (y[1:] - y[0]).T}
        ...         return uq.Sensitivity.from_measures(change, inputs.names, n_evaluations=len(y))
        >>> inputs = uq.Inputs([uq.Normal(0, 1), uq.Normal(0, 3)])
        >>> print(uq.sensitivity(jnp.sum, inputs, OneAtATime()).change)
        [1. 3.]
    """

    # A built-in method's title, its measures in the order of printing, how many of the first ones
    # share a scale and are plotted together, and a note on how to read them.
    _title: ClassVar[str]
    _columns: ClassVar[tuple[str, ...]]
    _n_plotted: ClassVar[int] = 1
    _meaning: ClassVar[str | None] = None

    @abc.abstractmethod
    def measure(self, model: Model, inputs: Inputs, key: Key) -> Sensitivity:
        """Estimate the sensitivity measures. `sensitivity` calls this, and warns if the result has
        not converged.

        Args:
            model: The user's function, surrogate or black box, as a `Model`.
            inputs: The joint distribution of the inputs.
            key: A JAX key, for `inputs.sample` or `jax.random`.

        Returns:
            A result built with `Sensitivity.from_measures`.
        """

    def _as_model(self, model: Any, inputs: Inputs) -> Any:
        """The form in which `measure` receives the model that the user gave."""
        return as_model(model, inputs.names)

    def _result(self, names: Any, values: dict[str, Any], **fields: Any) -> Sensitivity:
        """A built-in method's result. The `values` that are not among its measures are details."""
        result = Sensitivity.from_measures(
            {name: values[name] for name in self._columns if name in values},
            names,
            details={name: value for name, value in values.items() if name not in self._columns},
            method=self._title,
            meaning=self._meaning,
            **fields,
        )
        return replace(result, _n_plotted=self._n_plotted)


class InputGroups(Module):
    """The groups of inputs that get an index. By default each input is a group of its own.

    Attributes:
        names: The names of all the groups.
        active: The positions of the g groups that contain a random input.
        members: Whether each of these contains each input, `(g, d)`.
    """

    _savable: ClassVar[bool] = False

    names: tuple[str, ...] = eqx.field(static=True)
    active: tuple[int, ...] = eqx.field(static=True)
    members: AnyArray


def group_inputs(inputs: Inputs, groups: StoredGroups, *, partition: bool = False) -> InputGroups:
    """Resolve the user's `groups`. In a `partition`, the ungrouped inputs form one more group."""
    names, members = membership(None if groups is None else dict(groups), inputs.names)
    names += ("others",) * bool(partition and members[inputs.random_indices, -1].any())
    members = members[:, : len(names)].T > 0
    if not len(active := np.flatnonzero(members[:, inputs.random_indices].any(axis=1))):
        raise InvalidValueError("No input is random, so none drives the output.")
    return InputGroups(names, tuple(active.tolist()), members[active])


def stored_groups(groups: Groups | None) -> StoredGroups:
    """Convert the user's `groups` to a form that can be hashed and saved."""
    if groups is None:
        return None
    checks.instance(groups, "groups", Mapping, 'a dict such as {"loads": ["P1", "P2"]}')
    return tuple((k, tuple(np.array(v, object, ndmin=1).tolist())) for k, v in groups.items())


def independent_groups(inputs: Inputs, measures: str, stored: StoredGroups = None) -> InputGroups:
    """`group_inputs`, for `measures` that are defined only if the groups are independent.

    A group must contain all of the dependent inputs or none. Under a traced copula, every random
    input counts as dependent.
    """
    groups, random = (
        group_inputs(inputs, stored),
        np.isin(range(len(inputs)), inputs.random_indices),
    )
    dependent = random if is_traced(inputs.copula) else dependence_mask(inputs)
    contained = groups.members[:, dependent]
    if (contained.any(axis=1) & ~contained.all(axis=1)).any():
        raise InvalidValueError(
            f"Inputs {listing(np.array(inputs.names)[dependent])} depend on each other, so they "
            f"have no {measures}. Use `uq.Shapley()`, `uq.Kucherenko()` or `uq.ANCOVA()`."
        )
    return groups

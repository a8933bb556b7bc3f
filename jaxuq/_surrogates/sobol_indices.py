"""Sobol' indices of an orthogonal expansion, which are sums of its squared coefficients."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jax import Array

from jaxuq._core import checks
from jaxuq._core.arrays import AnyArray, light
from jaxuq._core.errors import InvalidValueError
from jaxuq._core.sensitivity import Sensitivity
from jaxuq._polynomials.moments import sobol_indices, variance_shares
from jaxuq._surrogates.surrogate import Surrogate

Groups = Mapping[str, Sequence[str | int]]


class SobolIndices(Sensitivity):
    """Shares of the output's variance, from a surrogate's coefficients (Sudret 2008).

    Its measures are `first_order`, the share of each input alone, and `total_order`, the share of
    each input with all its interactions. Each has the shape `(*out, d)`.

    Attributes:
        loo_error: The surrogate's relative error. Indices smaller than this are not resolved.
    """

    loo_error: Array
    _shares: Array  # Each term's share of the variance, (*out, n_terms).
    _counts: Array  # The inputs of each group in each term, and last those of no group.

    @property
    def second_order(self) -> Array:
        """The share of each pair's interaction alone, `(*out, d, d)`, with 0 on the diagonal."""
        return _second_order(self._shares, self._counts)

    def interaction(self, *names: str | int) -> Array:
        """The Sobol' index of exactly this set of inputs, of any order, `(*out,)`."""
        wanted = np.zeros(len(self.names) + 1, bool)
        wanted[[checks.position(name, self.names) for name in names]] = True
        return _interaction(self._shares, self._counts, wanted)

    def _facts(self) -> dict[str, Any]:
        return {"LOO error": self.loo_error}


def sobol_fields(
    surrogate: Surrogate, names: Any, first: Array, total: Array, meaning: str | None, code: Any
) -> dict[str, Any]:
    """The fields of a `Sensitivity`, but for `details`, for a surrogate's closed-form indices."""
    cost = {
        "n_evaluations": surrogate.n_evaluations,
        "n_gradients": 0,
        "n_dropped": surrogate.n_dropped,
    }
    labels = {"method": "Sobol' indices", "names": names, "output_names": surrogate.output_names}
    values = {"measures": {"first_order": first, "total_order": total}, "intervals": {}}
    display = {
        "meaning": meaning,
        "_measure_names": ("total_order", "first_order"),
        "_n_plotted": 2,
    }
    return {**cost, **labels, **values, **display, "_code": code}


def membership(groups: Groups | None, names: Sequence[str]) -> tuple[tuple[str, ...], np.ndarray]:
    """The names of the groups, and a matrix `(d, groups + 1)` that is 1 where an input is in a
    group. Its last column marks the inputs that are in none."""
    if groups is None:
        return tuple(names), np.eye(len(names), len(names) + 1)
    checks.instance(groups, "groups", Mapping, 'a dict such as {"loads": ["P1", "P2"]}')
    members = np.zeros((len(names), len(groups) + 1))
    for g, group in enumerate(groups.values()):
        for name in [group] if isinstance(group, str | int) else group:
            members[checks.position(name, names), g] = 1
    for i in np.flatnonzero(members.sum(axis=1) > 1).tolist():
        raise InvalidValueError(f"Input {names[i]!r} is in two `groups`; ask for them separately.")
    members[:, -1] = 1 - members.sum(axis=1)
    return tuple(map(str, groups)), members


@light
def decompose(
    coefficients: Array, multi_indices: Array, members: AnyArray
) -> tuple[Array, Array, Array, Array]:
    """The first-order and total indices of the groups in `members`, each term's share of the
    variance, and the number of each group's inputs in each term."""
    counts = (multi_indices > 0) @ members
    first, total = sobol_indices(coefficients, counts)
    return first[..., :-1], total[..., :-1], variance_shares(coefficients), counts


@light
def _second_order(shares: Array, counts: Array) -> Array:
    touches = (counts > 0).astype(float)
    pairs = touches[:, :-1] * ((touches.sum(axis=1) == 2) & (touches[:, -1] == 0))[:, None]
    return (pairs.T * shares[..., None, :]) @ pairs * (1 - np.eye(pairs.shape[1]))


@light
def _interaction(shares: Array, counts: Array, wanted: AnyArray) -> Array:
    return shares @ ((counts > 0) == wanted).all(axis=1)

"""Applying one function to many marginals, with one trace for each family rather than each
input."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuq._inputs.marginals.base import Marginal


def map_marginals(function: Callable[..., Any], marginals: Sequence[Marginal], *rows: Array) -> Any:
    """Evaluate `function(marginals[i], *(row[i] for row in rows))` for every i, and stack the
    results on the first axis. Marginals of the same structure are vectorised together."""
    groups: dict[Any, list[int]] = {}
    for i, marginal in enumerate(marginals):
        leaves, structure = jax.tree.flatten(marginal)
        groups.setdefault((structure, *map(np.shape, leaves)), []).append(i)

    parts = []
    for members in groups.values():
        if len(members) == 1:
            part = function(marginals[members[0]], *(row[members[0]] for row in rows))
            parts.append(jax.tree.map(lambda y: jnp.asarray(y)[None], part))
        else:
            group = [marginals[i] for i in members]
            stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *group)
            parts.append(jax.vmap(function)(stacked, *(_take(row, members) for row in rows)))
    order = np.argsort(np.concatenate(list(groups.values()))).tolist()
    return jax.tree.map(lambda *ys: _take(jnp.concatenate(ys), order), *parts)


def _take(rows: Array, wanted: list[int]) -> Array:
    """Select `rows[wanted]`, as a slice where possible, which XLA fuses better than a gather."""
    if wanted == list(range(wanted[0], wanted[-1] + 1)):
        return rows[wanted[0] : wanted[-1] + 1]
    return rows[np.array(wanted)]

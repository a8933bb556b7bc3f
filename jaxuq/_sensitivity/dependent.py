"""Shares of the variance for dependent inputs, by drawing some inputs anew given the others."""

import abc

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuq._core.keys import subkey, uniform
from jaxuq._inputs.inputs import Inputs
from jaxuq._inputs.marginals.groups import map_marginals
from jaxuq._numerics.elementary import ndtri
from jaxuq._sensitivity.method import Players, stored_groups
from jaxuq._sensitivity.rows import RowMethod, Setting
from jaxuq._surrogates.sobol_indices import Groups


class Conditional(RowMethod):
    """A row is one point, and then others that keep a part of it."""

    def __init__(
        self, n: int = 8192, *, groups: Groups | None = None, on_invalid: str = "raise"
    ) -> None:
        self._set(n, stored_groups(groups), on_invalid)

    @abc.abstractmethod
    def _kept(self, setting: Setting, index: Array) -> Array:
        """Which inputs each later run keeps: `(c − 1, d, size)`, or with 1 for all rows alike."""

    def _points(self, setting: Setting, index: Array) -> tuple[Array, Array]:
        inputs, copula = setting.inputs, setting.inputs.copula
        u, fresh = jnp.split(ndtri(setting.source.points(setting.key, index)), 2)
        kept = self._kept(setting, index)
        if copula is None:
            z, moved, stuck = u, jnp.where(kept, u, fresh), index[None] < 0
        else:
            z, key = copula._correlate(u), subkey(subkey(setting.key, 2), index[0])
            moved, stuck = jax.lax.map(lambda keep: copula._redraw(z, keep, fresh, key), kept)
        scores = jnp.moveaxis(jnp.concatenate([z[None], moved]), 1, 0)
        x = map_marginals(lambda law, row: law.from_normal(row), inputs.marginals, scores)
        return jnp.moveaxis(x, 0, -1), stuck.any(axis=0)


class Kucherenko(Conditional):
    """Sobol' indices extended to dependent inputs (Kucherenko, Tarantola & Annoni 2012). Pure.

    `first_order` is Var E[Y | Xᵢ]/Var Y, which includes what the input shares with others.
    `total_order` is E Var[Y | all but Xᵢ]/Var Y, which is only what it does not; so it may be the
    smaller. The arguments are those of `Sobol`, and a base point takes 2d + 2 runs.

    Examples:
        >>> copula = uq.GaussianCopula([[1, 0.5], [0.5, 1]])
        >>> inputs = uq.Inputs([uq.Normal(0, 1)] * 2, copula=copula)
        >>> result = uq.sensitivity(jnp.sum, inputs, uq.Kucherenko())
        >>> print(result.first_order.round(2), result.total_order.round(2))
        [0.75 0.75] [0.25 0.25]
    """

    _name, _shown, _drawn = "Kucherenko's indices", ("first_order", "total_order"), 2
    _meaning = "First order includes what an input shares with others; total order excludes it."

    def _players(self, inputs: Inputs) -> Players:
        return Players.of(inputs, self._groups)

    def _width(self, g: int) -> int:
        return 2 * g + 2

    def _kept(self, setting: Setting, index: Array) -> Array:
        members = jnp.asarray(setting.players.members)
        return jnp.vstack([jnp.zeros_like(members[:1]), members, ~members])[..., None]

    def _terms(self, setting: Setting, index: Array, x: Array, y: Array) -> dict[str, Array]:
        alone, without = jnp.split(jnp.moveaxis(y[2:], 0, 1), 2, axis=1)
        change, own = alone - y[1][:, None], y[0][:, None]
        terms = {"mean": y[:2].mean(axis=0), "square": (y[:2] ** 2).mean(axis=0)}
        return terms | {"change": change, "shared": own * change, "jump": (without - own) ** 2}

    def _measures(
        self, setting: Setting, means: dict[str, Array], scale: Array
    ) -> dict[str, Array]:
        first = means["shared"] - means["mean"] * means["change"]
        variance = means["variance"]
        return {"first_order": first / variance, "total_order": means["jump"] / (2 * variance)}


class Shapley(Conditional):
    """Shapley effects (Owen 2014), as `shapley`: shares of the variance that sum to 1, with what
    comes of dependence and of interactions split evenly. Pure.

    Each base point redraws the inputs in a random order of its own, in d + 1 runs (Goda 2021). The
    arguments are those of `Sobol`; inputs in no group form one called "others".

    Examples:
        >>> copula = uq.GaussianCopula([[1, 0.5], [0.5, 1]])
        >>> inputs = uq.Inputs([uq.Normal(0, 1)] * 2, copula=copula)
        >>> print(uq.sensitivity(jnp.sum, inputs, uq.Shapley()).shapley.round(1))
        [0.5 0.5]
    """

    __init__ = Conditional.__init__

    _name, _shown = "Shapley effects", ("shapley",)

    def _players(self, inputs: Inputs) -> Players:
        return Players.of(inputs, self._groups, whole=True)

    def _width(self, g: int) -> int:
        return g + 1

    def _turns(self, setting: Setting, index: Array) -> Array:
        """When each player is redrawn, from 0: `(g, size)`."""
        draws = uniform(
            subkey(setting.key, 3), index, np.arange(len(setting.players.active))[:, None]
        )
        return (draws[:, None] > draws).sum(axis=1)

    def _kept(self, setting: Setting, index: Array) -> Array:
        turns = self._turns(setting, index)
        own = jnp.where(setting.players.members[..., None], turns[:, None], 0).max(axis=0)
        return own > np.arange(len(turns))[:, None, None]

    def _terms(self, setting: Setting, index: Array, x: Array, y: Array) -> dict[str, Array]:
        gains = jnp.diff((y - y[0]) ** 2 / 2, axis=0)
        own = jnp.take_along_axis(gains, self._turns(setting, index)[..., None], axis=0)
        return {"gain": jnp.moveaxis(own, 0, 1)}

    def _measures(
        self, setting: Setting, means: dict[str, Array], scale: Array
    ) -> dict[str, Array]:
        total = means["gain"].sum(axis=0)
        return {"shapley": means["gain"] / jnp.where(total > 0, total, 1.0)}

"""Sobol' indices by picking and freezing."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuq._inputs.inputs import Inputs
from jaxuq._inputs.joint import columns_from_unit
from jaxuq._sensitivity.method import Players, refuse_dependence, stored_groups
from jaxuq._sensitivity.rows import CheckedDesign, Setting
from jaxuq._surrogates.sobol_indices import Groups


class Sobol(CheckedDesign):
    """Shares of the variance, from two scrambled Sobol' samples and their hybrids. Pure.

    It gives `first_order` (Saltelli et al. 2010), `total_order` (Jansen 1999), and on request
    `second_order`, `(*out, d, d)`. The design is laid out as SALib's is.

    Args:
        n: The base points, best a power of two. Each takes d + 2 runs, or 2d + 2 for the second
            order, where d counts the random inputs or the groups.
        second_order: Whether to estimate the interactions of pairs.
        groups: Names for disjoint sets of inputs. Dependent inputs must all be in one.
        on_invalid: "raise" refuses a NaN. "drop" leaves out all the runs of its base point.

    Examples:
        >>> inputs = uq.Inputs([uq.Uniform(0, 1)] * 2)
        >>> result = uq.sensitivity(lambda x: x[0] + 2 * x[1], inputs, uq.Sobol(1024))
        >>> print(result.total_order.round(2))
        [0.2 0.8]
    """

    second_order: bool = eqx.field(static=True)

    _name, _shown, _drawn = "Sobol' indices", ("total_order", "first_order"), 2

    def __init__(
        self,
        n: int = 4096,
        *,
        second_order: bool = False,
        groups: Groups | None = None,
        on_invalid: str = "raise",
    ) -> None:
        self._set(n, stored_groups(groups), on_invalid)
        self.second_order = bool(second_order)

    def _players(self, inputs: Inputs) -> Players:
        players = Players.of(inputs, self._groups)
        refuse_dependence(inputs, "classical Sobol' indices", players.members)
        return players

    def _width(self, g: int) -> int:
        return 2 + g * (1 + self.second_order)

    def _from_second(self, players: Players) -> Array:
        """Which inputs of each run come from the second sample, `(c, d)`."""
        members = jnp.asarray(players.members)
        none = jnp.zeros_like(members[:1])
        return jnp.vstack([none, members, *[~members] * self.second_order, ~none])

    def _points(self, setting: Setting, index: Array) -> tuple[Array, Array]:
        p = setting.source.points(setting.key, index)
        both = columns_from_unit(setting.inputs, jnp.hstack(jnp.split(p, 2))).T
        first, second = jnp.split(both, 2)
        return jnp.where(self._from_second(setting.players)[:, None], second, first), index < 0

    def _matches(self, players: Players, x: np.ndarray) -> np.ndarray:
        expected = np.where(np.asarray(self._from_second(players)), x[:, -1:], x[:, :1])
        slack = 1e-6 * np.ptp(x, axis=(0, 1)) if len(x) else 0.0
        return np.asarray((np.abs(x - expected) <= slack).all(axis=(1, 2)))

    def _terms(self, setting: Setting, index: Array, x: Array, y: Array) -> dict[str, Array]:
        g, rows = len(setting.players.active), jnp.moveaxis(y, 0, 1)
        first, second = y[0], y[-1]
        change = rows[:, 1 : g + 1] - first[:, None]
        terms = {"mean": (first + second) / 2, "square": (first**2 + second**2) / 2}
        terms |= {"change": change, "shared": second[:, None] * change, "jump": change**2}
        if self.second_order:
            # Its mean is the closed index of the pair, less the first-order index of each.
            product = (rows[:, g + 1 : -1] - second[:, None])[:, :, None] * change[:, None]
            terms["pair"] = (product + jnp.swapaxes(product, 1, 2))[:, *np.triu_indices(g, 1)] / 2
        return terms

    def _measures(
        self, setting: Setting, means: dict[str, Array], scale: Array
    ) -> dict[str, Array]:
        first = means["shared"] - means["mean"] * means["change"]
        parts = {"first_order": first, "total_order": means["jump"] / 2}
        if self.second_order:
            upper = jnp.zeros((len(first), *first.shape)).at[np.triu_indices(len(first), 1)]
            pairs = upper.set(means["pair"])
            parts["second_order"] = pairs + jnp.swapaxes(pairs, 0, 1)
        return {name: part / means["variance"] for name, part in parts.items()}

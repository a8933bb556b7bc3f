"""Sobol' indices by the pick-freeze method."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuq._inputs.inputs import Inputs
from jaxuq._inputs.joint import columns_from_unit
from jaxuq._sensitivity.method import InputGroups, independent_groups, stored_groups
from jaxuq._sensitivity.sample_means import Arrays, CheckedDesignMethod, Design
from jaxuq._surrogates.sobol_indices import Groups

_TOLERANCE = 1e-6
"""Values that the design repeats may differ by this share of their range, as after rounding."""


class Sobol(CheckedDesignMethod):
    """Sobol' indices by the pick-freeze method, from two scrambled Sobol' samples.
    The estimator is a pure function, which works under `jit`, `vmap` and `grad`.

    The result has `first_order` (Saltelli et al. 2010), `total_order` (Jansen 1999), and on request
    `second_order`, `(*out, d, d)`. The experimental design has the same layout as SALib's.

    Args:
        n: The number of base points, ideally a power of two. Each takes d + 2 runs, or 2d + 2 with
            `second_order`, where d counts the random inputs or the groups.
        second_order: Whether to estimate the interactions of pairs.
        groups: Disjoint groups of inputs, by name. Dependent inputs must all be in one group.
        on_invalid: For a NaN output, "raise" raises an error, and "drop" leaves out all the runs of
            its base point.

    Examples:
        >>> inputs = uq.Inputs([uq.Uniform(0, 1)] * 2)
        >>> result = uq.sensitivity(lambda x: x[0] + 2 * x[1], inputs, uq.Sobol(1024))
        >>> print(result.total_order.round(2))
        [0.2 0.8]
    """

    second_order: bool = eqx.field(static=True)

    _title, _columns, _n_plotted = "Sobol' indices", ("total_order", "first_order"), 2

    def __init__(
        self,
        n: int = 4096,
        *,
        second_order: bool = False,
        groups: Groups | None = None,
        on_invalid: str = "raise",
    ) -> None:
        self._set_options(n, stored_groups(groups), on_invalid)
        self.second_order = bool(second_order)

    def _group_inputs(self, inputs: Inputs) -> InputGroups:
        return independent_groups(inputs, "classical Sobol' indices", self._groups)

    def _runs_per_point(self, g: int) -> int:
        return 2 + g * (1 + self.second_order)

    def _from_second(self, groups: InputGroups) -> Array:
        """Whether each input of each run comes from the second base sample, `(c, d)`."""
        members = jnp.asarray(groups.members)
        none = jnp.zeros_like(members[:1])
        return jnp.vstack([none, members, *[~members] * self.second_order, ~none])

    def _points(self, design: Design, index: Array) -> tuple[Array, Array]:
        p = design.stream.points(design.key, index)
        both = columns_from_unit(design.inputs, jnp.hstack(jnp.split(p, 2))).T
        first, second = jnp.split(both, 2)
        return jnp.where(self._from_second(design.groups)[:, None], second, first), index < 0

    def _matches(self, groups: InputGroups, x: np.ndarray) -> np.ndarray:
        expected = np.where(np.asarray(self._from_second(groups)), x[:, -1:], x[:, :1])
        tolerance = _TOLERANCE * np.ptp(x, axis=(0, 1)) if len(x) else 0.0
        return np.asarray((np.abs(x - expected) <= tolerance).all(axis=(1, 2)))

    def _summands(self, design: Design, index: Array, x: Array, y: Array) -> Arrays:
        g, runs = len(design.groups.active), jnp.moveaxis(y, 0, 1)
        first, second = y[0], y[-1]
        change = runs[:, 1 : g + 1] - first[:, None]
        terms = {"mean": (first + second) / 2, "square": (first**2 + second**2) / 2}
        terms |= {"change": change, "product": second[:, None] * change, "total": change**2 / 2}
        if self.second_order:
            # Its mean is the closed index of the pair, less the first-order index of each.
            product = (runs[:, g + 1 : -1] - second[:, None])[:, :, None] * change[:, None]
            terms["pair"] = (product + jnp.swapaxes(product, 1, 2))[:, *np.triu_indices(g, 1)] / 2
        return terms

    def _from_means(self, design: Design, means: Arrays, scale: Array) -> Arrays:
        indices = first_and_total_order(means)
        if self.second_order:
            g, m = means["change"].shape
            pairs = jnp.zeros((g, g, m)).at[np.triu_indices(g, 1)].set(means["pair"])
            indices["second_order"] = (pairs + jnp.swapaxes(pairs, 0, 1)) / means["variance"]
        return indices


def first_and_total_order(means: Arrays) -> Arrays:
    """The indices `(g, m)` from the means of a pick-freeze design.

    The first-order variance is the covariance of an output with its "change" when one group is
    shared with it, whose "product" is given. The "total" variance is Jansen's half squared change.
    """
    first, variance = means["product"] - means["mean"] * means["change"], means["variance"]
    return {"first_order": first / variance, "total_order": means["total"] / variance}

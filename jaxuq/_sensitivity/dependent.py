"""Variance-based indices for dependent inputs, by conditional sampling."""

import abc

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuq._core.keys import subkey, uniform
from jaxuq._inputs.inputs import Inputs
from jaxuq._inputs.marginals.groups import map_marginals
from jaxuq._numerics.elementary import ndtri
from jaxuq._sensitivity.method import InputGroups, group_inputs, stored_groups
from jaxuq._sensitivity.sample_means import Arrays, Design, SampleMeanMethod
from jaxuq._sensitivity.sobol import first_and_total_order
from jaxuq._surrogates.sobol_indices import Groups


class Conditional(SampleMeanMethod):
    """A method that runs each base point, and then copies of it in which some inputs are kept and
    the others are resampled from their conditional distribution."""

    def __init__(
        self, n: int = 8192, *, groups: Groups | None = None, on_invalid: str = "raise"
    ) -> None:
        self._set_options(n, stored_groups(groups), on_invalid)

    @abc.abstractmethod
    def _kept(self, design: Design, index: Array) -> Array:
        """Whether each run after the first keeps each input of the base point: `(c − 1, d, size)`,
        or `(c − 1, d, 1)` if that is the same for all base points."""

    def _points(self, design: Design, index: Array) -> tuple[Array, Array]:
        inputs, copula = design.inputs, design.inputs.copula
        u, fresh = jnp.split(ndtri(design.stream.points(design.key, index)), 2)
        kept = self._kept(design, index)
        if copula is None:
            z, moved, stuck = u, jnp.where(kept, u, fresh), index[None] < 0
        else:
            z, key = copula._correlate(u), subkey(subkey(design.key, 2), index[0])
            moved, stuck = jax.lax.map(lambda keep: copula._redraw(z, keep, fresh, key), kept)
        scores = jnp.moveaxis(jnp.concatenate([z[None], moved]), 1, 0)
        x = map_marginals(lambda marginal, row: marginal.from_normal(row), inputs.marginals, scores)
        return jnp.moveaxis(x, 0, -1), stuck.any(axis=0)


class Kucherenko(Conditional):
    """Sobol' indices extended to dependent inputs (Kucherenko, Tarantola & Annoni 2012).
    The estimator is a pure function, which works under `jit`, `vmap` and `grad`.

    `first_order` is Var E[Y | Xᵢ]/Var Y, which includes what the input shares with others.
    `total_order` is E Var[Y | all but Xᵢ]/Var Y, which excludes that, and so may be the smaller
    of the two. The arguments are those of `Sobol`, and each base point takes 2d + 2 runs.

    Examples:
        >>> copula = uq.GaussianCopula([[1, 0.5], [0.5, 1]])
        >>> inputs = uq.Inputs([uq.Normal(0, 1)] * 2, copula=copula)
        >>> result = uq.sensitivity(jnp.sum, inputs, uq.Kucherenko())
        >>> print(result.first_order.round(2), result.total_order.round(2))
        [0.75 0.75] [0.25 0.25]
    """

    _title, _columns, _n_plotted = "Kucherenko's indices", ("first_order", "total_order"), 2
    _meaning = "First order includes what an input shares with others; total order excludes it."

    def _group_inputs(self, inputs: Inputs) -> InputGroups:
        return group_inputs(inputs, self._groups)

    def _runs_per_point(self, g: int) -> int:
        return 2 * g + 2

    def _kept(self, design: Design, index: Array) -> Array:
        members = jnp.asarray(design.groups.members)
        return jnp.vstack([jnp.zeros_like(members[:1]), members, ~members])[..., None]

    def _summands(self, design: Design, index: Array, x: Array, y: Array) -> Arrays:
        alone, without = jnp.split(jnp.moveaxis(y[2:], 0, 1), 2, axis=1)
        change, base = alone - y[1][:, None], y[0][:, None]
        total = (without - base) ** 2 / 2
        terms = {"mean": y[:2].mean(axis=0), "square": (y[:2] ** 2).mean(axis=0)}
        return terms | {"change": change, "product": base * change, "total": total}

    def _from_means(self, design: Design, means: Arrays, scale: Array) -> Arrays:
        return first_and_total_order(means)


class Shapley(Conditional):
    """Shapley effects (Owen 2014), as `shapley`: shares of the variance that sum to 1, with the
    contributions of dependence and of interactions split evenly.
    The estimator is a pure function, which works under `jit`, `vmap` and `grad`.

    Each base point resamples the inputs in its own random order, in d + 1 runs (Goda 2021). The
    arguments are those of `Sobol`; inputs in no group form one called "others".

    Examples:
        >>> copula = uq.GaussianCopula([[1, 0.5], [0.5, 1]])
        >>> inputs = uq.Inputs([uq.Normal(0, 1)] * 2, copula=copula)
        >>> print(uq.sensitivity(jnp.sum, inputs, uq.Shapley()).shapley.round(1))
        [0.5 0.5]
    """

    __init__ = Conditional.__init__

    _title, _columns = "Shapley effects", ("shapley",)

    def _group_inputs(self, inputs: Inputs) -> InputGroups:
        return group_inputs(inputs, self._groups, partition=True)

    def _runs_per_point(self, g: int) -> int:
        return g + 1

    def _order(self, design: Design, index: Array) -> Array:
        """The step, from 0, at which each group is resampled: a random permutation, `(g, size)`."""
        g = len(design.groups.active)
        draws = uniform(subkey(design.key, 3), index, np.arange(g)[:, None])
        return (draws[:, None] > draws).sum(axis=1)

    def _kept(self, design: Design, index: Array) -> Array:
        order = self._order(design, index)
        step = jnp.where(design.groups.members[..., None], order[:, None], 0).max(axis=0)
        return step > np.arange(len(order))[:, None, None]

    def _summands(self, design: Design, index: Array, x: Array, y: Array) -> Arrays:
        gains = jnp.diff((y - y[0]) ** 2 / 2, axis=0)
        by_group = jnp.take_along_axis(gains, self._order(design, index)[..., None], axis=0)
        return {"gain": jnp.moveaxis(by_group, 0, 1)}

    def _from_means(self, design: Design, means: Arrays, scale: Array) -> Arrays:
        total = means["gain"].sum(axis=0)
        return {"shapley": means["gain"] / jnp.where(total > 0, total, 1.0)}

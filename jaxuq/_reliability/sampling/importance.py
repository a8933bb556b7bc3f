"""Importance sampling."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuq._core.arrays import AnyArray, ArrayLike, stored_points
from jaxuq._core.errors import InvalidValueError
from jaxuq._core.keys import subkey
from jaxuq._reliability.approximations.form import FORM
from jaxuq._reliability.limit_state import LimitState
from jaxuq._reliability.sampling import mixture, planes
from jaxuq._reliability.sampling.mixture import Proposal
from jaxuq._reliability.sampling.sampler import Rule, Run, Sampler, lanes_for, run
from jaxuq._reliability.sampling.subset import Descents
from jaxuq._reliability.sampling.tally import Failures


class ImportanceSampling(Sampler):
    """Weighted samples from a mixture of normal laws placed where failure is likeliest. A tenth
    of them come from a wide law, in case a region was missed.

    By default the mixture sits on the design points (Melchers 1989). The `adaptive` form needs no
    gradient: it clusters the failures of a small subset simulation (Au & Beck 1999), and weighs
    the clusters on a trial sample.

    Args:
        n: The points of the final sample. The search or the adaptation comes on top.
        adaptive: Whether to adapt instead of searching.
        centers: Points to sample around instead, `(P, d)`, in the inputs' units.
        search: A `FORM`, for the options of the search. The default has 9 starts.
        target_cv: Go on after `n` points until the cv is this small.
        max_evaluations: The budget. With a target, the default is 10⁷; a `BlackBox` has none.

    Examples:
        >>> inputs = uq.Inputs([uq.Normal(0, 1)] * 2)
        >>> method = uq.ImportanceSampling(target_cv=0.005)
        >>> print(f"{uq.failure_probability(lambda u: 4 - u[0] * u[1], inputs, method).pf:.1e}")
        3.2e-03
    """

    adaptive: bool = eqx.field(static=True)
    centers: Any
    search: FORM

    _name = "importance sampling"

    def __init__(
        self,
        n: int = 10_000,
        *,
        adaptive: bool = False,
        centers: ArrayLike = None,
        search: FORM | None = None,
        target_cv: float | None = None,
        max_evaluations: int | None = None,
    ) -> None:
        if bool(adaptive) + (centers is not None) + (search is not None) > 1:
            raise InvalidValueError("Give only one of `adaptive`, `centers` and `search`.")
        self._size(n, target_cv, max_evaluations)
        self.adaptive, self.centers = bool(adaptive), stored_points(centers, "centers")
        self.search = planes.read_search(search)

    def _run(self, state: LimitState, key: AnyArray) -> Run:
        rule, lanes = self._rule(state), lanes_for(self.n, state)
        spare, spent = rule.budget - self.n, np.zeros(2, int)
        if self.adaptive:
            proposal, spent = self._adapt(state, lanes, spare, key)
        elif self.centers is not None:
            proposal = around_points(lanes, state._to_normal(self.centers, "centers"))
        else:
            found, spent = planes.find_planes(self.search, state, spare)
            proposal = _around_planes(lanes, found)
        return run(proposal, state, rule, spent, subkey(key, 0))

    def _adapt(self, state: LimitState, lanes: int, spare: int, key: AnyArray) -> tuple[Any, Any]:
        source = Descents.of(int(np.clip(self.n // 2, 500, 4000)), 0.1)
        trial = int(np.clip(self.n // 2, 250, 8000))
        if spare < 2 * source.lanes + trial:
            raise InvalidValueError(
                f"`max_evaluations` must be at least {self.n + 2 * source.lanes + trial} to adapt."
            )
        rule = Rule(source.lanes, np.inf, spare - trial)
        pilot = run(source, state, rule, np.zeros(2, int), subkey(key, 1))
        proposal = _around_failures(lanes, pilot.tally.failures, subkey(key, 2))
        tried = run(proposal, state, Rule(trial, np.inf, spare), pilot.spent, subkey(key, 3))
        return mixture.refitted(proposal, tried.tally.failures, subkey(key, 4)), tried.spent


@functools.partial(jax.jit, static_argnums=0)
def _around_planes(lanes: int, found: planes.Planes) -> Proposal:
    centres = found.alpha * jnp.maximum(found.beta, 0.0)[:, None]
    return mixture.defended(lanes, centres, jnp.ones(len(centres)), found.shares)


@functools.partial(jax.jit, static_argnums=0)
def around_points(lanes: int, u: Array) -> Proposal:
    """A proposal around the rows `u`."""
    shares = planes.from_distances(u, jnp.linalg.norm(u, axis=1), jnp.ones(len(u), bool)).shares
    return mixture.defended(lanes, u, jnp.ones(len(u)), shares)


@functools.partial(jax.jit, static_argnums=0)
def _around_failures(lanes: int, failures: Failures, key: Array) -> Proposal:
    return mixture.defended(lanes, *mixture.clusters(failures, key))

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
from jaxuq._reliability.sampling.sampler import Rule, Run, Sampler, batch_size_for, run
from jaxuq._reliability.sampling.subset import Subsets
from jaxuq._reliability.sampling.tally import Failures

_PILOT_POINTS, _TRIAL_POINTS = (500, 4000), (250, 8000)
"""Each level of the pilot subset simulation, and the trial sample, take n/2 points within these
bounds: enough to find several regions, and little beside a large final sample."""

_PILOT_LEVEL_PROBABILITY = 0.1
"""The usual conditional probability of a level of subset simulation."""


class ImportanceSampling(Sampler):
    """Importance sampling from a mixture of normal distributions where failure is likeliest.

    By default the mixture is centred on the design points (Melchers 1989). The `adaptive` form
    needs no gradient: it clusters the failures of a small subset simulation (Au & Beck 1999), and
    fits the clusters' weights on a trial sample. A tenth of the points come from a wide
    distribution, in case a region was missed. For a JAX model it is a pure function.

    Args:
        n: The size of the final sample. The runs of the search or the adaptation are additional.
        adaptive: Whether to adapt the mixture instead of searching for design points.
        centers: Points to sample around instead, `(P, d)`, in the inputs' units.
        search: A `FORM`, for the options of the search. The default has 9 starts.
        target_cv: Go on after `n` points until the cv is this small.
        max_evaluations: The budget. With a target, the default is 10⁷, but a `BlackBox` needs one.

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
        self._set_size(n, target_cv, max_evaluations)
        self.adaptive, self.centers = bool(adaptive), stored_points(centers, "centers")
        self.search = planes.read_search(search)

    def _run(self, state: LimitState, key: AnyArray) -> Run:
        rule, batch_size = self._rule(state), batch_size_for(self.n, state)
        spare, spent = rule.budget - self.n, np.zeros(2, int)
        if self.adaptive:
            proposal, spent = self._adapt(state, batch_size, spare, key)
        elif self.centers is not None:
            proposal = around_points(batch_size, state._to_normal(self.centers, "centers"))
        else:
            found, spent = planes.find_planes(self.search, state, spare)
            proposal = _around_planes(batch_size, found)
        return run(proposal, state, rule, spent, subkey(key, 0))

    def _adapt(self, state: LimitState, batch_size: int, spare: int, key: AnyArray) -> Any:
        """A proposal fitted within `spare` evaluations, and the evaluations and gradients spent."""
        sampler = Subsets.of(int(np.clip(self.n // 2, *_PILOT_POINTS)), _PILOT_LEVEL_PROBABILITY)
        trial = int(np.clip(self.n // 2, *_TRIAL_POINTS))
        if spare < (least := 2 * sampler.batch_size + trial):
            raise InvalidValueError(
                f"`max_evaluations` must be at least {self.n + least} to adapt."
            )
        rule = Rule(sampler.batch_size, np.inf, spare - trial)
        pilot = run(sampler, state, rule, np.zeros(2, int), subkey(key, 1))
        proposal = _around_failures(batch_size, pilot.tally.failures, subkey(key, 2))
        tried = run(proposal, state, Rule(trial, np.inf, spare), pilot.spent, subkey(key, 3))
        return mixture.refitted(proposal, tried.tally.failures, subkey(key, 4)), tried.spent


@functools.partial(jax.jit, static_argnums=0)
def _around_planes(batch_size: int, found: planes.Planes) -> Proposal:
    """A proposal centred on the point of each plane that is nearest to the origin."""
    centres = found.alpha * jnp.maximum(found.beta, 0.0)[:, None]
    return mixture.defensive_mixture(batch_size, centres, jnp.ones(len(centres)), found.shares)


@functools.partial(jax.jit, static_argnums=0)
def around_points(batch_size: int, u: Array) -> Proposal:
    """A proposal centred on the rows `u`, with more weight on those near the origin."""
    shares = planes.from_distances(u, jnp.linalg.norm(u, axis=1), jnp.ones(len(u), bool)).shares
    return mixture.defensive_mixture(batch_size, u, jnp.ones(len(u)), shares)


@functools.partial(jax.jit, static_argnums=0)
def _around_failures(batch_size: int, failures: Failures, key: Array) -> Proposal:
    """A proposal centred on clusters of these failures."""
    return mixture.defensive_mixture(batch_size, *mixture.clusters(failures, key))

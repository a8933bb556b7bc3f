"""The options that every search for design points shares."""

import functools
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxuq._core import checks
from jaxuq._core.arrays import AnyArray, ArrayLike, stored_points
from jaxuq._core.errors import InvalidValueError
from jaxuq._reliability.approximations.search import Limits
from jaxuq._reliability.limit_state import LimitState
from jaxuq._reliability.method import ReliabilityMethod

N_STARTS = 9
"""The default number of searches: one from near the origin, and four opposite pairs."""

START_RADIUS, _FIRST_RADIUS = 3.0, 0.2
"""The distances of the starts from the origin. The pairs lie at a typical reliability index. The
first start is just off the origin, from which a search would stay on any axis of symmetry, and
could end at a saddle."""

_TOLERANCE, _ROUGH_TOLERANCE, _LOOSEST_TOLERANCE = 1e-6, 2e-3, 0.3
"""The default tolerance; that for a black box or single precision, whose values have fewer digits;
and the largest that a coarse resolution may lead to. The error of β is about its square."""


@functools.lru_cache(maxsize=16)
def spread_starts(n: int, k: int) -> np.ndarray:
    """Starting points `(n, k)`: one near the origin, and then opposite pairs whose directions are
    as far from each other as possible."""
    pool = np.random.default_rng(0).normal(size=(64 + 4 * n, k))
    pool /= np.linalg.norm(pool, axis=1, keepdims=True)
    starts, overlap = [_FIRST_RADIUS * pool[0]], np.zeros(len(pool))
    while len(starts) < n:
        direction = pool[overlap.argmin()]
        overlap = np.maximum(overlap, np.abs(pool @ direction))
        starts += [START_RADIUS * direction, -START_RADIUS * direction]
    return np.array(starts[:n])


class SearchOptions(ReliabilityMethod):
    """The base of the methods that search for design points. `FORM` describes the options."""

    n_starts: int | None = eqx.field(static=True)
    starts: Any
    tolerance: AnyArray
    max_iterations: int
    step: AnyArray

    def __init__(
        self,
        *,
        n_starts: int | None = None,
        starts: ArrayLike = None,
        tolerance: float | None = None,
        max_iterations: int = 100,
        step: float | None = None,
    ) -> None:
        if starts is not None and n_starts is not None:
            raise InvalidValueError("Give `starts` or `n_starts`, not both.")
        self.n_starts = None if n_starts is None else checks.count(n_starts, "n_starts")
        self.starts = stored_points(starts, "starts")
        self.tolerance = None if tolerance is None else checks.positive(tolerance, "tolerance")
        self.max_iterations = checks.count(max_iterations, "max_iterations")
        self.step = None if step is None else checks.positive(step, "step")

    def _limits(self, state: LimitState, max_evaluations: Any = np.inf) -> Limits:
        """The settings of the search, with the defaults that suit this model."""
        rough = not state.traceable or jnp.result_type(float) != jnp.float64
        tolerance = _ROUGH_TOLERANCE if rough else _TOLERANCE
        if state.model._is_noisy:  # The merit function is resolved to about the tolerance's square.
            tolerance = np.clip(np.median(state._resolution) ** 0.5, tolerance, _LOOSEST_TOLERANCE)
        return Limits(
            tolerance if self.tolerance is None else self.tolerance,
            self.max_iterations,
            state._default_step if self.step is None else self.step,
            max_evaluations,
        )

    def _starts(self, state: LimitState) -> AnyArray:
        """The user's starting points or the default ones, `(S, k)`, in standard normal space."""
        if self.starts is not None:
            return state._to_normal(self.starts, "starts")
        n_starts = self.n_starts or (N_STARTS if state.traceable else 1)
        return spread_starts(n_starts, state.dimension)

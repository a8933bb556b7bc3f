"""The options that every search for design points shares."""

import functools
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxuq._core import checks
from jaxuq._core.arrays import AnyArray, ArrayLike, stored_points
from jaxuq._core.errors import InvalidValueError
from jaxuq._core.module import Module
from jaxuq._reliability.approximations.search import Limits
from jaxuq._reliability.limit_state import LimitState

N_STARTS = 9


@functools.lru_cache(maxsize=16)
def spread_starts(n: int, k: int) -> np.ndarray:
    """One point near the origin, and then opposite pairs far from each other, at radius 3.

    The origin itself would stay on any axis of symmetry, and could end at a saddle.
    """
    pool = np.random.default_rng(0).normal(size=(64 + 4 * n, k))
    pool /= np.linalg.norm(pool, axis=1, keepdims=True)
    starts, overlap = [0.2 * pool[0]], np.zeros(len(pool))
    while len(starts) < n:
        direction = pool[overlap.argmin()]
        overlap = np.maximum(overlap, np.abs(pool @ direction))
        starts += [3 * direction, -3 * direction]
    return np.array(starts[:n])


class SearchOptions(Module):
    """See `FORM`."""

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
        rough = not state.traceable or jnp.result_type(float) != jnp.float64
        tolerance = 2e-3 if rough else 1e-6
        if state.model._is_noisy:  # The merit function is resolved to about the tolerance's square.
            tolerance = np.clip(np.median(state._resolution) ** 0.5, tolerance, 0.3)
        return Limits(
            tolerance if self.tolerance is None else self.tolerance,
            self.max_iterations,
            state._default_step if self.step is None else self.step,
            max_evaluations,
        )

    def _starts(self, state: LimitState) -> AnyArray:
        """`(S, k)`."""
        if self.starts is not None:
            return state._to_normal(self.starts, "starts")
        return spread_starts(
            self.n_starts or (1 if not state.traceable else N_STARTS), state.dimension
        )

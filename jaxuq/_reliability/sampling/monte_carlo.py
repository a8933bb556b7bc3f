"""Counting failures among plain samples."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuq._core.arrays import AnyArray
from jaxuq._inputs.sequences import LatinStream, Stream, stream
from jaxuq._numerics.elementary import ndtri
from jaxuq._propagation.monte_carlo import MonteCarlo
from jaxuq._reliability.limit_state import LimitState
from jaxuq._reliability.sampling.sampler import Run, Sampler, Source, lanes_for, run
from jaxuq._reliability.sampling.tally import Block, Failures


class _Plain(Source):
    """Points of the unit cube go straight through the quantiles, which is quicker than through
    normal space. Only the failures that are kept are mapped there."""

    points: Stream

    def _rows(self, state: LimitState) -> int:
        return len(state.inputs)

    def _decode(self, state: LimitState, points: Array) -> Array:
        return state.narrow(ndtri(jnp.where(points > 0, points, 0.5)).T).T

    def _block(
        self, state: LimitState, key: AnyArray, number: Any, active: AnyArray, budget: Any
    ) -> Block:
        index = jnp.uint32(number) * np.uint32(self.lanes) + np.arange(self.lanes, dtype=np.uint32)
        p = self.points.points(key, index)
        values = state.combine(state.outputs(state.inputs._columns_from_unit(p).T, active))
        failed = jnp.where(active & (values <= 0), 1.0, 0.0)
        invalid = jnp.where(values == -jnp.inf, failed, 0.0).sum()
        return Block(failed, active.sum(), invalid, Failures(p, failed), active.sum())


class Counting(Sampler):
    """`MonteCarlo`, as a reliability method."""

    design: MonteCarlo

    _name = "Monte Carlo"
    _binomial = True

    def __init__(self, design: MonteCarlo) -> None:
        self._size(design.n, design.target_cv, design.max_evaluations)
        self.design = design

    def _run(self, state: LimitState, key: AnyArray) -> Run:
        rule, lanes, d = self._rule(state), lanes_for(self.n, state), len(state.inputs)
        most = rule.budget if self.target_cv else self.n
        points = stream(self.design.method, d, most)
        points = LatinStream(d, lanes) if self.design.method == "lhs" else points
        return run(_Plain(lanes, points), state, rule, np.zeros(2, int), key)

"""Crude Monte Carlo and quasi-Monte Carlo sampling."""

import itertools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuq._core import checks, flow
from jaxuq._core.arrays import AnyArray, is_traced
from jaxuq._core.blocks import in_threads, n_threads
from jaxuq._core.errors import InvalidValueError
from jaxuq._core.keys import Key
from jaxuq._inputs.inputs import Inputs
from jaxuq._inputs.joint import columns_from_unit
from jaxuq._inputs.sequences import LatinStream, Stream, stream
from jaxuq._models.protocol import Model
from jaxuq._numerics.elementary import ndtri
from jaxuq._propagation.method import PropagationMethod
from jaxuq._propagation.monte_carlo import REPLICATES, SampleMoments
from jaxuq._propagation.statistics import OutputStatistics
from jaxuq._reliability.limit_state import LimitState
from jaxuq._reliability.sampling.sampler import (
    BlockSampler,
    Rule,
    Run,
    Sampler,
    batch_size_for,
    run,
    status_of,
)
from jaxuq._reliability.sampling.tally import Block, Failures, Tally

_WORTH_THREADS = 2**18
"""Smaller samples run in one thread, since starting threads and merging has a fixed cost."""


class _CrudeSampler(BlockSampler):
    """Blocks of consecutive points of a design, from block `first_block` on.

    Points of the unit cube go straight through the quantile functions, which is quicker than going
    through standard normal space. Only the failures that are kept are mapped there.
    """

    points: Stream
    first_block: int

    @property
    def _by_index(self) -> bool:
        """Whether a point can be generated again from its index, which is then stored instead."""
        return not isinstance(self.points, LatinStream)

    def _rows(self, state: LimitState) -> int:
        return 1 if self._by_index else len(state.inputs)

    def _decode(self, state: LimitState, key: AnyArray, points: Array) -> Array:
        if self._by_index:
            points = self.points.points(key, self._index(points[0]))
        return state._drop_constants(ndtri(jnp.where(points > 0, points, 0.5)).T).T

    def _index(self, number: Any) -> Array:
        """The indices in the design of the points of block `number`."""
        block = jnp.asarray(number, np.uint32) + jnp.uint32(self.first_block)
        return block * np.uint32(self.batch_size) + np.arange(self.batch_size, dtype=np.uint32)

    def _block(
        self, state: LimitState, key: AnyArray, number: Any, active: AnyArray, budget: Any
    ) -> Block:
        p = self.points.points(key, self._index(number))
        values = state._combine(state._run_model(columns_from_unit(state.inputs, p).T, active))
        kept = jnp.full((1, self.batch_size), number, float) if self._by_index else p
        return Block.of_points(kept, values, 1.0, active)


class MonteCarlo(Sampler, PropagationMethod):
    """Monte Carlo and quasi-Monte Carlo sampling, for `propagate` and `failure_probability`.

    For a JAX model it is a pure function, and its memory does not grow with `n`.

    Args:
        n: The number of model runs.
        method: "random", or the stratified "sobol", "halton" or "lhs", which converge faster on
            smooth models. For moments, these split the runs among 16 independent designs, whose
            differences give the errors; so "sobol" does best when `n` is a power of two. A failure
            probability always has the Clopper-Pearson interval, which is conservative for them.
        target_cv: For a failure probability: go on after `n` runs until its cv is this small.
        max_evaluations: The budget for `target_cv`. The default is 10⁷, but a `BlackBox` needs one.

    Examples:
        >>> inputs = uq.Inputs([uq.Uniform(0, 1)] * 2)
        >>> result = uq.propagate(jnp.sum, inputs, uq.MonteCarlo(4096, method="sobol"))
        >>> print(f"{result.mean:.3f} {result.std:.2f}", result.mean_error < 1e-3)
        1.000 0.41 True
    """

    method: str = eqx.field(static=True)

    _name = "Monte Carlo"
    _binomial = _guards_derivatives = True

    def __init__(
        self,
        n: int = 10_000,
        *,
        method: str = "random",
        target_cv: float | None = None,
        max_evaluations: int | None = None,
    ) -> None:
        self.method = checks.choice(method, "method", ("random", "lhs", "sobol", "halton"))
        n = checks.count(n, "n", 2 if method == "random" else 2 * REPLICATES)
        self._set_size(n, target_cv, max_evaluations)

    def propagate(self, model: Model, inputs: Inputs, key: Key) -> OutputStatistics:
        """Estimate the moments of the model's output from `n` runs."""
        if self.target_cv is not None or self.max_evaluations is not None:
            raise InvalidValueError(
                "`target_cv` and `max_evaluations` are for `failure_probability`. Give `propagate` "
                "only the number of runs."
            )
        return SampleMoments(self.n, self.method).propagate(model, inputs, key)

    def _run(self, state: LimitState, key: AnyArray) -> Run:
        rule, batch_size, d = self._rule(state), batch_size_for(self.n, state), len(state.inputs)
        most = rule.budget if self.target_cv else self.n
        points = stream(self.method, d, most)
        points = LatinStream(d, batch_size) if self.method == "lhs" else points

        def part(start: int, stop: int) -> Run:
            sampler = _CrudeSampler(batch_size, points, start // batch_size)
            return run(sampler, state, rule._replace(least=stop - start), np.zeros(2, int), key)

        known = not (is_traced(state, key) or flow.staging())
        safe = state.traceable and state.model.thread_safe
        if self.target_cv or self.n < _WORTH_THREADS or not (known and safe):
            return part(0, self.n)
        # The first block runs alone, so that the threads find the kernel compiled.
        inner = np.linspace(1, self.n // batch_size, n_threads() + 1)[:-1].astype(int) * batch_size
        spans = itertools.pairwise([*inner.tolist(), self.n])
        first = part(0, batch_size)
        rest = in_threads(lambda span: jax.device_get(part(*span)), spans, n_threads())
        return _joined([jax.device_get(first), *rest])


def _joined(parts: list[Run]) -> Run:
    """Merge the runs of several threads, over consecutive points, into one."""
    tallies = [part.tally for part in parts]
    size, total, invalid = np.sum([(t.size, t.total, t.invalid) for t in tallies], axis=0)
    weights = np.array([t.failures.weights for t in tallies])
    # The parts are alike, so each position in a block may take its failure from any of them.
    giver, positions = weights.argmax(axis=0), np.arange(weights.shape[1])
    points = np.array([t.failures.points for t in tallies])[giver, :, positions].T
    failures, norms = Failures(points, weights.sum(axis=0)), total ** np.array([0.5, 0.25])
    tally = Tally(size, total, norms, invalid, failures, tallies[0].ceiling)

    # The history keeps the early checkpoints, and then one at the end of each part.
    history: list[Any] = []
    before = np.zeros(2)
    for part in parts:
        rows = part.history[~np.isnan(part.history[:, 0])]
        counts = before + np.column_stack([rows[:, 1], np.rint(rows[:, 1] * rows[:, 2])])
        history, before = [*history, *(counts if len(history) < 2 else counts[-1:])], counts[-1]
    n, failed = np.transpose(history)
    with np.errstate(divide="ignore"):
        cv = np.sqrt((n / failed - 1) / (n - 1))
    table = np.full_like(parts[0].history, np.nan)
    table[: len(n)] = np.column_stack([n, n, failed / n, cv, n - 1])
    return Run(tally, np.array([size, 0], int), status_of(tally, Rule(0, np.inf, 0)), table)

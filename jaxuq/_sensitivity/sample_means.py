"""Sensitivity measures that are smooth functions of sample means over independent base points.

Each base point gives rise to c related runs, such as the hybrids of a pick-freeze design or one
Morris trajectory. The sums are accumulated block by block, so memory does not grow with the sample.
The intervals come from a Poisson bootstrap (Hanley & MacGibbon 2006), which is one matrix product:
each resample weights a base point by a Poisson count. It treats quasi-random points as random, so
the intervals are conservative.

In the shapes below, a block has `size` base points, and there are d inputs, g groups and m outputs.
"""

import abc
import functools
import math
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuq._core import checks
from jaxuq._core.arrays import AnyArray, ArrayLike, as_floats, as_points, bad_rows, is_traced
from jaxuq._core.errors import InvalidValueError, listing
from jaxuq._core.keys import Key, as_key, subkey, uniform
from jaxuq._core.module import replace
from jaxuq._core.result import Status, first_status
from jaxuq._core.sensitivity import Sensitivity
from jaxuq._inputs.inputs import Inputs, check_inputs
from jaxuq._inputs.sequences import Stream, stream
from jaxuq._models.protocol import Model
from jaxuq._models.pure import PureModel, map_model, sampled
from jaxuq._models.traced import output_shape
from jaxuq._numerics.statistics import safe_sqrt, varies
from jaxuq._propagation.method import STEP_FUNCTION
from jaxuq._sensitivity.method import InputGroups, SensitivityMethod, StoredGroups
from jaxuq._surrogates.runs import output_names

_N_RESAMPLES = 100
"""The bootstrap resamples. They give only a standard error, for which this many suffice."""

_MIN_BASE_POINTS = 4
"""With fewer base points, a bootstrap standard error means nothing."""

_BLOCK_NUMBERS, _MIN_BLOCK = 2**19, 128
"""A block holds about this many numbers, to bound memory, but enough base points to vectorise."""

_MAX_STUCK_SHARE = 0.02
"""If the conditional sampler fails for a larger share of the base points, the bias is flagged."""

_POISSON_CDF = np.cumsum([math.exp(-1) / math.factorial(k) for k in range(8)])
"""The CDF of a Poisson count of mean 1, up to 7. A count above 8 has a probability of 1e-6."""

Arrays = dict[str, Array]


class Design(NamedTuple):
    """An experimental design, as all that is needed to generate any block of its points."""

    inputs: Inputs
    groups: InputGroups
    stream: Stream
    key: AnyArray


class _Totals(NamedTuple):
    """Sums over the base points. The first axis is the whole sample and then each resample.

    Attributes:
        weights: The number of base points, `(1 + resamples,)`.
        sums: The sums of the method's summands.
        extra_sums: The sums that get no interval, for the whole sample only.
        n_invalid: The number of base points with a run that is not finite.
        first_invalid: The position of the first such run in the design.
        n_stuck: The number of base points for which the conditional sampler failed.
    """

    weights: Array
    sums: Arrays
    extra_sums: Any
    n_invalid: Array
    first_invalid: Array
    n_stuck: Array


class SampleMeanMethod(SensitivityMethod):
    """A method that averages summands over `n` base points, and maps the means to its measures."""

    n: int = eqx.field(static=True)
    _groups: StoredGroups = eqx.field(static=True)
    on_invalid: str = eqx.field(static=True)

    _is_relative: ClassVar[bool] = True  # Whether a constant output leaves the measures undefined.

    def _set_options(self, n: int, groups: StoredGroups, on_invalid: str) -> None:
        self.n, self._groups = checks.count(n, "n", _MIN_BASE_POINTS), groups
        self.on_invalid = checks.choice(on_invalid, "on_invalid", ("raise", "drop"))

    @abc.abstractmethod
    def _group_inputs(self, inputs: Inputs) -> InputGroups:
        """Check that the method suits these inputs, and return the groups that get an index."""

    @abc.abstractmethod
    def _runs_per_point(self, g: int) -> int:
        """The number c of runs for each base point."""

    @abc.abstractmethod
    def _points(self, design: Design, index: Array) -> tuple[Array, Any]:
        """The points `(c, size, d)` of the base points numbered `index`, and for each base point
        whether the conditional sampler failed."""

    @abc.abstractmethod
    def _summands(self, design: Design, index: Array, x: Any, y: Array) -> Arrays:
        """The quantities to average, each `(size, ..., m)`, from the standardised outputs `y`,
        `(c, size, m)`. Unless they include "mean" and "square", these are taken from `y[0]`."""

    @abc.abstractmethod
    def _from_means(self, design: Design, means: Arrays, scale: Array) -> Arrays:
        """The measures, each `(g, m)` or for pairs `(g, g, m)`, from the means of the summands and
        the "variance". The outputs were divided by `scale`."""

    def _extra_sums(self, y: Array, weights: Array) -> Any:
        """Further weighted sums over a block, which get no interval."""
        return None

    def _finish(self, result: Sensitivity, design: Design, means: Any, scale: Array) -> Sensitivity:
        """Add to the result what follows from the means of `_extra_sums`."""
        return result

    def _standardised(self, y: Array, centre: Array, scale: Array) -> Array:
        return (y - centre) / scale

    def _outputs(self, model: PureModel, design: Design, x: Array) -> Array:
        """The outputs `(c, size, m)` of a traceable model on one block."""
        y = map_model(model, x.reshape(-1, x.shape[-1]))
        return sampled(y, model, x, STEP_FUNCTION).reshape(*x.shape[:2], -1)

    def _stream(self, d: int) -> Stream:
        """The points of the unit cube from which the base points are made."""
        return stream("sobol", 2 * d, self.n)

    def _design(self, inputs: Inputs, key: Key) -> Design:
        check_inputs(inputs)
        return Design(inputs, self._group_inputs(inputs), self._stream(len(inputs)), as_key(key))

    def _n_runs(self, inputs: Inputs) -> int:
        """Check that the method suits these inputs, and return the number of runs that it takes."""
        return self.n * self._runs_per_point(len(self._group_inputs(inputs).active))

    def measure(self, model: Model, inputs: Inputs, key: Key) -> Sensitivity:
        """Estimate the measures: in one compiled loop over blocks for a traceable model, and from
        one batch of all the runs for a black box."""
        design = self._design(inputs, key)
        if model.traceable:
            return self._checked(*_of_model(self, design, model))
        checks.require_concrete("Sampling a BlackBox", inputs, key, cure="Fit a surrogate to it.")
        model = model._allowing_failures() if self.on_invalid == "drop" else model
        x, n_stuck = _all_points(self, design)
        return self._of_one_batch(model, design, np.asarray(x), n_stuck)

    def _of_one_batch(self, model: Model, design: Design, x: Any, n_stuck: Any) -> Sensitivity:
        """The result from running the model at all the points `x` of the design at once."""
        return self._of_runs(design, x, model.values(x), n_stuck)

    def _of_runs(self, design: Design, x: Any, y: Any, n_stuck: Any = 0) -> Sensitivity:
        return self._checked(*_of_outputs(self, design, x, y, n_stuck))

    def _checked(self, result: Sensitivity, first_invalid: Array) -> Sensitivity:
        if self.on_invalid == "raise" and not is_traced(first_invalid) and result.n_dropped:
            raise InvalidValueError(
                f"The output of run {int(first_invalid)} (counted from 0, in the order of "
                '`method.sample`) is NaN or infinite. Fix it, or pass `on_invalid="drop"` to the '
                "method to leave out each such run with the other runs of its base point."
            )
        return result


class CheckedDesignMethod(SampleMeanMethod):
    """A method whose design has a recognisable pattern, so that other software may generate it."""

    @abc.abstractmethod
    def _matches(self, groups: InputGroups, x: np.ndarray) -> np.ndarray:
        """Whether the runs of each base point in `x`, `(n, c, d)`, have the design's pattern."""

    def _check_points(self, inputs: Inputs, x: np.ndarray) -> None:
        """Raise an error if points `(n, c, d)` of the right pattern are unsuitable all the same."""

    def sample(self, inputs: Inputs, *, key: Key) -> Array:
        """The experimental design, `(runs, d)`, to run elsewhere and pass to `analyze`."""
        return _all_points(self, self._design(inputs, key))[0]

    def analyze(self, x: ArrayLike, y: ArrayLike, inputs: Inputs) -> Sensitivity:
        """Estimate the measures from the outputs `y` at the points `x` of `sample`, in their order.

        The design is checked, so `x` must be known. This is a pure function of `y`.
        """
        check_inputs(inputs)
        names, x = output_names(y), np.asarray(as_points(x, inputs.names))
        y, groups = as_floats(y, "y"), self._group_inputs(inputs)
        c = self._runs_per_point(len(groups.active))
        if x.ndim != 2 or y.shape[:1] != x.shape[:1]:
            shapes = f"{x.shape} and {y.shape}"
            raise InvalidValueError(f"`x` and `y` must have a row for each run; got {shapes}.")
        if len(bad := bad_rows(x)):
            rows = listing(bad)
            raise InvalidValueError(f"`x` is NaN or infinite in rows {rows} (counted from 0).")
        fits = self._matches(groups, x[: len(x) // c * c].reshape(-1, c, len(inputs)))
        if len(x) % c or len(x) < _MIN_BASE_POINTS * c or not fits.all():
            where = f", from row {c * fits.argmin()} on" if len(fits) and not fits.all() else ""
            raise InvalidValueError(
                f"`x` is not this method's design{where}: that has at least 4 sets of {c} related "
                "runs, in the order of `sample`. For any other table use `uq.GivenData().analyze`."
            )
        self._check_points(inputs, x.reshape(-1, c, len(inputs)))
        method = replace(self, n=len(x) // c)
        result = method._of_runs(method._design(inputs, 0), x, y)
        return replace(result, output_names=names or result.output_names)._warned()


@jax.jit
def _all_points(method: SampleMeanMethod, design: Design) -> tuple[Array, Array]:
    """The whole design `(n c, d)`, one base point after another, and the number of base points for
    which the conditional sampler failed."""
    d = len(design.inputs)
    blocks = _blocks(method, design, d)
    x, stuck = jax.lax.map(lambda i: method._points(design, i), blocks.clip(0, method.n - 1))
    x = jnp.moveaxis(x, 1, 2).reshape(blocks.size, -1, d)[: method.n]
    return x.reshape(-1, d), (stuck & (blocks < method.n)).sum()


def _blocks(method: SampleMeanMethod, design: Design, numbers_per_run: int) -> np.ndarray:
    """The indices of the base points in each block, `(blocks, size)`. Those from n on pad it."""
    c = method._runs_per_point(len(design.groups.active))
    count = -(-method.n // max(_BLOCK_NUMBERS // (c * numbers_per_run), _MIN_BLOCK))
    return np.arange(count * -(-method.n // count), dtype=np.uint32).reshape(count, -1)


@jax.jit
def _of_model(method: SampleMeanMethod, design: Design, model: PureModel) -> Any:
    """`_estimate`, running the model on each block in turn."""

    def runs(index: Array) -> tuple[Array, Array, Any]:
        x, stuck = method._points(design, index)
        return x, method._outputs(model, design, x), stuck

    return _estimate(method, design, runs, output_shape(model, len(design.inputs)), 0)


@jax.jit
def _of_outputs(method: SampleMeanMethod, design: Design, x: Any, y: Array, n_stuck: Any) -> Any:
    """`_estimate`, reading each block from the runs `x` and `y` of the whole design."""

    def block(values: Array, index: Array) -> Array:
        return jnp.moveaxis(values.reshape(method.n, len(y) // method.n, -1)[index], 1, 0)

    shape = y.shape[1:]
    return _estimate(method, design, lambda i: (block(x, i), block(y, i), False), shape, n_stuck)


def _estimate(
    method: SampleMeanMethod, design: Design, runs: Any, shape: tuple[int, ...], n_stuck: Any
) -> tuple[Sensitivity, Array]:
    """The result for outputs of this `shape`, and the position of the first invalid run.

    `runs` maps the numbers of a block's base points to their points, their outputs, and whether the
    conditional sampler failed.
    """
    m, n = math.prod(shape), method.n
    blocks = _blocks(method, design, max(m, len(design.inputs)))

    def totals(scaling: Any, index: Array) -> tuple[Any, _Totals]:
        x, y, stuck = runs(clipped := jnp.minimum(index, n - 1))
        finite = jnp.isfinite(y).all(axis=2)
        valid = finite.all(axis=0) & (index < n)
        # The first block fixes a rough centre and scale, so that sums neither cancel nor overflow.
        y = jnp.where(valid[:, None], y, y[:, valid.argmax(), None])
        sample = jax.lax.stop_gradient(y)[0]
        centre = sample[0] + (sample - sample[0]).mean(axis=0)
        scale = jnp.abs(sample - centre).max(axis=0)
        fresh = jnp.stack([centre, jnp.where(scale > 0, scale, jnp.abs(centre) + (centre == 0))])
        scaling = jnp.where(jnp.isfinite(scaling), scaling, fresh)
        y = jnp.where(valid.any(), method._standardised(y, *scaling), 0.0)
        summands = {"mean": y[0], "square": y[0] ** 2} | method._summands(design, clipped, x, y)
        draws = uniform(subkey(design.key, 1), index, np.arange(_N_RESAMPLES)[:, None])
        counts = sum((draws > level).astype(float) for level in _POISSON_CDF)
        weights = jnp.vstack([jnp.ones(len(index)), counts]) * valid
        invalid = ~finite & (index < n)
        positions = clipped.astype(int) * len(y) + np.arange(len(y))[:, None]
        return scaling, _Totals(
            weights.sum(axis=1),
            {name: jnp.tensordot(weights, values, 1) for name, values in summands.items()},
            method._extra_sums(y, weights[0]),
            invalid.any(axis=0).sum(),
            jnp.where(invalid, positions, n * len(y)).min(),
            jnp.sum(stuck & (index < n)),
        )

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def add(carry: tuple[Any, _Totals], index: Array) -> tuple[tuple[Any, _Totals], None]:
        scaling, new = totals(carry[0], index)
        first = jnp.minimum(carry[1].first_invalid, new.first_invalid)
        return (scaling, jax.tree.map(jnp.add, carry[1], new)._replace(first_invalid=first)), None

    unknown = jnp.full((2, m), jnp.nan)
    empty = jax.tree.map(jnp.zeros_like, jax.eval_shape(totals, unknown, blocks[0])[1])
    start = unknown, empty._replace(first_invalid=empty.first_invalid + np.iinfo(np.int32).max)
    scaling, total = jax.lax.scan(add, start, blocks)[0]
    total = total._replace(n_stuck=total.n_stuck + n_stuck)
    return _from_totals(method, design, total, scaling, shape), total.first_invalid


def _from_totals(
    method: SampleMeanMethod, design: Design, total: _Totals, scaling: Array, shape: tuple[int, ...]
) -> Sensitivity:
    """The measures of the whole sample, with Student intervals from the bootstrap standard errors.
    `scaling`, `(2, m)`, is the centre and the scale by which the outputs were standardised."""
    from scipy.special import stdtrit

    def of_resample(weight: Array, sums: Arrays) -> tuple[Arrays, Array]:
        means = {name: value / weight for name, value in sums.items()}
        variance = means["square"] - means["mean"] ** 2
        defined = varies(scaling[1] * safe_sqrt(variance), scaling[0])
        means["variance"] = jnp.where(defined, variance, 1.0)
        return method._from_means(design, means, scaling[1]), defined

    # A resample of a tiny sample may be empty, and must not divide by 0.
    values, defined = jax.vmap(of_resample)(jnp.maximum(total.weights, 1e-9), total.sums)
    defined, groups = defined[0] | (not method._is_relative), design.groups
    invalid = (total.weights[0] < 2) | (total.n_invalid > 0) & (method.on_invalid == "raise")
    factor = jnp.where(defined & ~invalid, 1.0, jnp.nan)

    def for_all_groups(value: Array) -> Array:
        """Move the outputs to the front, and insert 0 for the groups without a random input."""
        full = jnp.zeros((value.shape[-1], *[len(groups.names)] * (value.ndim - 1)))
        active = np.ix_(*[groups.active] * (value.ndim - 1))
        full = full.at[:, *active].set(jnp.moveaxis(value, -1, 0))
        return (full.T * factor).T.reshape(*shape, *full.shape[1:])

    quantile = float(stdtrit(min(method.n, _N_RESAMPLES) - 1, 0.975))
    estimates, intervals = {}, {}
    for name, value in values.items():
        estimates[name] = for_all_groups(value[0])
        half = quantile * for_all_groups(jax.lax.stop_gradient(value[1:].std(axis=0, ddof=1)))
        intervals[name] = jnp.stack([estimates[name] - half, estimates[name] + half])
    status = first_status(
        (invalid, Status.NOT_FINITE),
        (total.n_stuck > _MAX_STUCK_SHARE * method.n, Status.POOR_CONDITIONALS),
        (~defined, Status.CONSTANT_OUTPUT),
    )
    c = method._runs_per_point(len(groups.active))
    counts = {"n_evaluations": method.n * c, "n_dropped": total.n_invalid * c}
    result = method._result(groups.names, estimates, intervals=intervals, status=status, **counts)
    extra_means = jax.tree.map(lambda value: value / total.weights[0], total.extra_sums)
    return method._finish(result, design, extra_means, scaling[1])

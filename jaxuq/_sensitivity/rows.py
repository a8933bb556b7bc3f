"""Methods whose measures are smooth functions of means over independent rows of runs.

The means are summed block by block, so memory does not grow with the rows. The bootstrap is one
matrix product: each resample weighs a row by a Poisson count (Hanley & MacGibbon 2006). It treats
quasi-random rows as random, so the intervals err on the wide side.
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
from jaxuq._models.blackbox import BlackBox
from jaxuq._models.pure import PureModel, map_model, sampled
from jaxuq._models.traced import output_shape, trace_model
from jaxuq._numerics.statistics import safe_sqrt, varies
from jaxuq._propagation.method import STEP_FUNCTION
from jaxuq._sensitivity.method import Players, SensitivityMethod, StoredGroups
from jaxuq._surrogates.runs import output_names

RESAMPLES = 100

_BLOCK_NUMBERS = 2**19
_POISSON = np.cumsum([math.exp(-1) / math.factorial(k) for k in range(8)])


class Setting(NamedTuple):
    """What a design depends on."""

    inputs: Inputs
    players: Players
    source: Stream
    key: AnyArray


class Totals(NamedTuple):
    """For all the rows and then each resample, the `weights` `(1 + R,)` and the `sums` of the
    terms; `plain` sums for all the rows alone; and counts of what went wrong."""

    weights: Array
    sums: dict[str, Array]
    plain: Any
    n_bad: Array
    first_bad: Array
    n_stuck: Array


class RowMethod(SensitivityMethod):
    """Inside, a block of rows has points `(c, size, d)` and outputs `(c, size, m)`."""

    n: int = eqx.field(static=True)
    _groups: StoredGroups = eqx.field(static=True)
    on_invalid: str = eqx.field(static=True)

    _is_relative: ClassVar[bool] = True  # Whether a constant output leaves the measures undefined.

    def _set(self, n: int, groups: StoredGroups, on_invalid: str) -> None:
        self.n, self._groups = checks.count(n, "n", 4), groups
        self.on_invalid = checks.choice(on_invalid, "on_invalid", ("raise", "drop"))

    @abc.abstractmethod
    def _players(self, inputs: Inputs) -> Players:
        """After a check that the method suits these inputs."""

    @abc.abstractmethod
    def _width(self, g: int) -> int:
        """The runs in a row, for g players."""

    @abc.abstractmethod
    def _points(self, setting: Setting, index: Array) -> tuple[Array, Any]:
        """Those of these rows, and for each row whether a conditional draw failed."""

    @abc.abstractmethod
    def _terms(self, setting: Setting, index: Array, x: Any, y: Array) -> dict[str, Array]:
        """What to average, each `(size, ..., m)`, from standardised outputs. `y[0]` is a sample of
        the output, whose moments are added as "mean" and "square" unless given."""

    @abc.abstractmethod
    def _measures(
        self, setting: Setting, means: dict[str, Array], scale: Array
    ) -> dict[str, Array]:
        """Each `(g, m)`, or `(g, g, m)` for pairs. The outputs were divided by `scale`."""

    def _plain(self, setting: Setting, y: Array, weights: Array) -> Any:
        """Further sums, which get no interval."""
        return None

    def _completed(
        self, result: Sensitivity, setting: Setting, means: Any, scale: Array
    ) -> Sensitivity:
        """The result with what the means of those give."""
        return result

    def _standardised(self, y: Array, centre: Array, scale: Array) -> Array:
        return (y - centre) / scale

    def _outputs(self, model: PureModel, setting: Setting, x: Array) -> Array:
        y = map_model(model, x.reshape(-1, x.shape[-1]))
        return sampled(y, model, x, STEP_FUNCTION).reshape(*x.shape[:2], -1)

    def _source(self, d: int) -> Stream:
        return stream("sobol", 2 * d, self.n)

    def _setting(self, inputs: Inputs, key: AnyArray) -> Setting:
        check_inputs(inputs)
        return Setting(inputs, self._players(inputs), self._source(len(inputs)), key)

    def _measure(self, model: Any, inputs: Inputs, key: AnyArray) -> Sensitivity:
        setting = self._setting(inputs, key)
        if not isinstance(model, BlackBox):
            return self._checked(*_of_model(self, setting, trace_model(model, inputs.names)))
        checks.require_concrete("Sampling a BlackBox", inputs, key, cure="Fit a surrogate to it.")
        return self._of_black_box(model, setting)

    def _of_black_box(self, model: BlackBox, setting: Setting) -> Sensitivity:
        x, n_stuck = design(self, setting)
        tolerant = replace(model, on_failure="nan") if self.on_invalid == "drop" else model
        return self._of_runs(setting, np.asarray(x), tolerant(x), n_stuck)

    def _of_runs(self, setting: Setting, x: Any, y: Any, n_stuck: Any = 0) -> Sensitivity:
        return self._checked(*_of_outputs(self, setting, x, y, n_stuck))

    def _checked(self, result: Sensitivity, first_bad: Array) -> Sensitivity:
        if self.on_invalid == "raise" and not is_traced(first_bad) and result.n_dropped:
            raise InvalidValueError(
                f"The output of run {int(first_bad)} (counted from 0, in the order of "
                "`method.sample`) is NaN or infinite. Mend it, or give the method "
                '`on_invalid="drop"` '
                "to leave out each such run with the others of its row."
            )
        return result


class CheckedDesign(RowMethod):
    """A method whose design can be told from its points, so that any source of them will do."""

    @abc.abstractmethod
    def _matches(self, players: Players, x: np.ndarray) -> np.ndarray:
        """Whether each row of these points `(n, c, d)` has the design's pattern."""

    def _check_points(self, inputs: Inputs, x: np.ndarray) -> None:
        """Any further check of such points."""

    def sample(self, inputs: Inputs, *, key: Key) -> Array:
        """The points to run elsewhere, `(runs, d)`, for `analyze`."""
        return design(self, self._setting(inputs, as_key(key)))[0]

    def analyze(self, x: ArrayLike, y: ArrayLike, inputs: Inputs) -> Sensitivity:
        """The result from runs made elsewhere, at the points of `sample`, in their order. The
        design is checked. Pure in `y`."""
        check_inputs(inputs)
        names, x = output_names(y), np.asarray(as_points(x, inputs.names))
        y, players = as_floats(y, "y"), self._players(inputs)
        c = self._width(len(players.active))
        if x.ndim != 2 or y.shape[:1] != x.shape[:1]:
            raise InvalidValueError(
                f"`x` and `y` must have a row for each run; got {x.shape} and {y.shape}."
            )
        if len(rows := bad_rows(x)):
            raise InvalidValueError(
                f"`x` is NaN or infinite in rows {listing(rows)} (counted from 0)."
            )
        fits = self._matches(players, x[: len(x) // c * c].reshape(-1, c, len(inputs)))
        if len(x) % c or len(x) < 4 * c or not fits.all():
            where = f", from row {c * fits.argmin()} on" if len(fits) and not fits.all() else ""
            raise InvalidValueError(
                f"`x` is not this method's design{where}: that has at least 4 sets of {c} related "
                "runs, in the order of `sample`. For any other table use `uq.GivenData().analyze`."
            )
        self._check_points(inputs, x.reshape(-1, c, len(inputs)))
        method = replace(self, n=len(x) // c)
        result = method._of_runs(method._setting(inputs, as_key(0)), x, y)
        return replace(result, output_names=names or result.output_names)._warned()


@jax.jit
def design(method: RowMethod, setting: Setting) -> tuple[Array, Array]:
    """All the points, row after row, and how many rows had a conditional draw that failed."""
    d = len(setting.inputs)
    size, blocks = _blocks(method, setting, d)
    x, stuck = jax.lax.map(
        lambda index: method._points(setting, index), blocks.clip(0, method.n - 1)
    )
    rows = jnp.moveaxis(x, 1, 2).reshape(len(blocks) * size, -1, d)[: method.n]
    return rows.reshape(-1, d), (stuck & (blocks < method.n)).sum()


def _blocks(method: RowMethod, setting: Setting, per_run: int) -> tuple[int, np.ndarray]:
    """The size of a block, and the rows of each, of which the last few may be padding."""
    c = method._width(len(setting.players.active))
    count = -(-method.n // max(_BLOCK_NUMBERS // (c * per_run), 128))
    size = -(-method.n // count)
    return size, np.arange(count * size, dtype=np.uint32).reshape(count, size)


@jax.jit
def _of_model(method: RowMethod, setting: Setting, model: PureModel) -> tuple[Sensitivity, Array]:
    def runs(index: Array) -> tuple[Array, Array, Any]:
        x, stuck = method._points(setting, index)
        return x, method._outputs(model, setting, x), stuck

    return _estimate(method, setting, runs, output_shape(model, len(setting.inputs)), 0)


@jax.jit
def _of_outputs(
    method: RowMethod, setting: Setting, x: Any, y: Array, n_stuck: Any
) -> tuple[Sensitivity, Array]:
    def runs(index: Array) -> tuple[Array, Array, Any]:
        def rows(values: Array) -> Array:
            return jnp.moveaxis(values.reshape(method.n, len(y) // method.n, -1)[index], 1, 0)

        return rows(x), rows(y), False

    return _estimate(method, setting, runs, y.shape[1:], n_stuck)


def _estimate(
    method: RowMethod, setting: Setting, runs: Any, shape: tuple[int, ...], n_stuck: Any
) -> tuple[Sensitivity, Array]:
    m, n = math.prod(shape), method.n
    blocks = _blocks(method, setting, max(m, len(setting.inputs)))[1]

    def totals(frame: Any, index: Array) -> tuple[Any, Totals]:
        x, y, stuck = runs(own := jnp.minimum(index, n - 1))
        finite = jnp.isfinite(y).all(axis=2)
        good = finite.all(axis=0) & (index < n)
        # The first block fixes a rough centre and scale, so that sums neither cancel nor overflow.
        y = jnp.where(good[:, None], y, y[:, good.argmax(), None])
        still = jax.lax.stop_gradient(y)
        centre = still[0, 0] + (still[0] - still[0, 0]).mean(axis=0)
        scale = jnp.abs(still[0] - centre).max(axis=0)
        fresh = jnp.stack([centre, jnp.where(scale > 0, scale, jnp.abs(centre) + (centre == 0))])
        frame = jnp.where(jnp.isfinite(frame), frame, fresh)
        y = jnp.where(good.any(), method._standardised(y, *frame), 0.0)
        terms = {"mean": y[0], "square": y[0] ** 2} | method._terms(setting, own, x, y)
        draws = uniform(subkey(setting.key, 1), index, np.arange(RESAMPLES)[:, None])
        counts = sum((draws > level).astype(float) for level in _POISSON)
        weights = jnp.vstack([jnp.ones(len(index)), counts]) * good
        bad = ~finite & (index < n)
        return frame, Totals(
            weights.sum(axis=1),
            {name: jnp.tensordot(weights, term, 1) for name, term in terms.items()},
            method._plain(setting, y, weights[0]),
            bad.any(axis=0).sum(),
            jnp.where(bad, own.astype(int) * len(y) + np.arange(len(y))[:, None], n * len(y)).min(),
            jnp.sum(stuck & (index < n)),
        )

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def add(carry: tuple[Any, Totals], index: Array) -> tuple[tuple[Any, Totals], None]:
        frame, new = totals(carry[0], index)
        first = jnp.minimum(carry[1].first_bad, new.first_bad)
        return (frame, jax.tree.map(jnp.add, carry[1], new)._replace(first_bad=first)), None

    unknown, c = jnp.full((2, m), jnp.nan), method._width(len(setting.players.active))
    empty = jax.tree.map(jnp.zeros_like, jax.eval_shape(totals, unknown, blocks[0])[1])
    start = unknown, empty._replace(first_bad=empty.first_bad + np.iinfo(np.int32).max)
    frame, total = jax.lax.scan(add, start, blocks)[0]
    result = _report(method, setting, total._replace(n_stuck=total.n_stuck + n_stuck), frame, shape)
    return replace(result, n_evaluations=n * c, n_dropped=total.n_bad * c), total.first_bad


def _report(
    method: RowMethod, setting: Setting, total: Totals, frame: Array, shape: tuple[int, ...]
) -> Sensitivity:
    from scipy.special import stdtrit

    def one(weight: Array, sums: dict[str, Array]) -> tuple[dict[str, Array], Array]:
        means = {name: value / weight for name, value in sums.items()}
        variance = means["square"] - means["mean"] ** 2
        defined = varies(frame[1] * safe_sqrt(variance), frame[0])
        means["variance"] = jnp.where(defined, variance, 1.0)
        return method._measures(setting, means, frame[1]), defined

    values, defined = jax.vmap(one)(jnp.maximum(total.weights, 1e-9), total.sums)
    defined, players = defined[0] | (not method._is_relative), setting.players
    spoilt = (total.weights[0] < 2) | (total.n_bad > 0) & (method.on_invalid == "raise")
    factor = jnp.where(defined & ~spoilt, 1.0, jnp.nan)

    def placed(value: Array) -> Array:
        """From `(g, m)` or `(g, g, m)`, with 0 for the constants."""
        wide = jnp.zeros((value.shape[-1], *[len(players.names)] * (value.ndim - 1)))
        wide = wide.at[:, *np.ix_(*[players.active] * (value.ndim - 1))].set(
            jnp.moveaxis(value, -1, 0)
        )
        return (wide.T * factor).T.reshape(*shape, *wide.shape[1:])

    reach = float(stdtrit(min(method.n, RESAMPLES) - 1, 0.975))
    estimates = {name: placed(value[0]) for name, value in values.items()}
    intervals = {}
    for name, value in values.items():
        half = reach * placed(jax.lax.stop_gradient(value[1:].std(axis=0, ddof=1)))
        intervals[name] = jnp.stack([estimates[name] - half, estimates[name] + half])
    result = method._result(
        players.names,
        {name: value for name, value in estimates.items() if name in method._shown},
        details={name: value for name, value in estimates.items() if name not in method._shown},
        intervals=intervals,
        n_evaluations=0,
        _code=first_status(
            (spoilt, Status.NOT_FINITE),
            (total.n_stuck > 0.02 * method.n, Status.POOR_CONDITIONALS),
            (~defined, Status.CONSTANT_OUTPUT),
        ),
    )
    plain = jax.tree.map(lambda value: value / total.weights[0], total.plain)
    return method._completed(result, setting, plain, frame[1])

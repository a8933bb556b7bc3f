"""From checked training data and options to conditioned processes."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuq._core import checks
from jaxuq._core.arrays import AnyArray, ArrayLike, as_floats, as_points, is_traced, namespace
from jaxuq._core.errors import InvalidValueError
from jaxuq._core.keys import Key, as_key, host_generator
from jaxuq._numerics.kernels import Kernel, read_kernel
from jaxuq._surrogates.kriging import data as units
from jaxuq._surrogates.kriging import likelihood, process
from jaxuq._surrogates.kriging.data import Training, map_groups
from jaxuq._surrogates.kriging.likelihood import OBJECTIVES, Observations
from jaxuq._surrogates.kriging.process import Conditioned
from jaxuq._surrogates.kriging.search import HostSearch, Space, traced_search
from jaxuq._surrogates.kriging.trends import Trend
from jaxuq._surrogates.runs import Runs

_LENGTH_BOUNDS, _RATIO_BOUNDS = (1e-3, 1e4), (1e-14, 1e6)
"""Of length scales, in standard deviations of the runs, and of noise over process variance."""

_LENGTH_STARTS, _RATIO_STARTS = (0.1, 0.3, 1.0, 3.0, 10.0), (1e-6, 1e-3, 0.1)
_SUBSET = 200
"""Observations in the smallest subset of a large design."""

_NOISY_GAIN, _EXACT_GAIN = 2e-5, 0.05
"""The gain per observation that ends the refinement on a large design. For exact runs it is 5% of
the predictive sd: their likelihood goes on rising long after the predictions have settled."""


class Options(NamedTuple):
    """How to find the hyperparameters. See `Kriging.fit`."""

    kernel: Kernel
    objective: str = "restricted"
    length_scales: ArrayLike = None
    variance: ArrayLike = None
    optimizer: Any = None
    n_steps: int = 200
    n_starts: int = 3
    key: Key = 0


def read_options(kernel: Kernel | None, **given: Any) -> Options:
    """Check the options that need no data."""
    options = Options(read_kernel(kernel), **given)
    checks.choice(options.objective, "objective", OBJECTIVES)
    if options.optimizer is not None:
        checks.instance(
            options.optimizer, "optimizer", tuple, "an optax optimizer, `optax.adam(0.1)`"
        )
    counts = {name: checks.count(getattr(options, name), name) for name in ("n_steps", "n_starts")}
    return options._replace(**counts, key=as_key(options.key))  # type: ignore[arg-type]


def prepare(
    runs: Runs, kernel: Kernel, trend: Trend, noise: ArrayLike, gradients: ArrayLike, shared: bool
) -> Training:
    """Check the data, choose units and merge duplicates."""
    estimates = isinstance(noise, str) and bool(checks.choice(noise, "noise", ("estimate",)))
    n_outputs = int(np.prod(runs.y.shape[1:]))
    per_point = 1 if gradients is None else 1 + len(runs.names)
    units.check_size(len(runs.x), per_point, 1 if shared else n_outputs)
    extras = units.read_extras(runs, gradients, None if estimates else noise)
    if shared and n_outputs > 1 and extras.noise is not None:
        raise InvalidValueError('`shared=True` cannot take a known `noise`; use noise="estimate".')
    if gradients is not None:
        slope, curvature = kernel._derivatives_at_zero()
        if not is_traced(slope) and not (abs(slope) < 1e-8 and np.isfinite(curvature)):
            raise InvalidValueError(
                "`gradients` need a differentiable kernel, such as `uq.Matern(nu=2.5)`."
            )
    frame = units.make_frame(runs, trend, shared)
    first = units.find_duplicates(runs, frame, exact_runs(extras, estimates))
    terms = trend.terms(frame.factor > 0) * np.ones((len(frame.scale), 1))
    return Training(runs, extras, first, frame, trend, terms, estimates)


def exact_runs(extras: units.Extras, estimates_noise: bool) -> AnyArray:
    """Which runs are to be interpolated."""
    return not estimates_noise if extras.noise is None else (extras.noise == 0).all(axis=1)


def check_trend(training: Training, data: Observations, spare: int) -> None:
    """Refuse a trend that the runs cannot determine with `spare` observations left over."""
    if is_traced(data):
        return
    used, terms = np.asarray(data.used)[0] > 0, np.asarray(data.terms).any(axis=0)
    columns = np.asarray(data.trend)[0][np.ix_(used, terms)]
    n, p = columns.shape
    if n < p + spare:
        raise InvalidValueError(
            f"Kriging with the {training.trend.label} `trend` of {p} terms needs at least "
            f"{p + spare} distinct runs; got {n}."
        )
    if not np.isfinite(columns).all():
        raise InvalidValueError("The `trend` is NaN or infinite at some of the runs.")
    if p and np.linalg.matrix_rank(columns / (np.linalg.norm(columns, axis=0) + 1e-300)) < p:
        raise InvalidValueError(
            f"The {p} terms of the {training.trend.label} `trend` are collinear on the runs, as "
            "when an input has few distinct values. Use a simpler one."
        )


def least_jitter(n: AnyArray) -> AnyArray:
    """Just above the rounding errors in a correlation matrix of order n."""
    return 2 * float(jnp.finfo(jnp.result_type(float)).eps) * (n + 16)


def _given(value: ArrayLike, name: str, shapes: tuple[tuple[int, ...], ...]) -> AnyArray:
    value = as_floats(value, name)
    if value.shape not in shapes:
        raise InvalidValueError(
            f"`{name}` must have the shape {' or '.join(map(str, dict.fromkeys(shapes)))}; got "
            f"{value.shape}."
        )
    value = namespace(value).asarray(value)
    return checks.require(value, value > 0, f"`{name}` must be positive; got {{}}.")


class Plan(NamedTuple):
    """A `Space` for each group, on its first axis; the starts; and the bounds on z, `(free, 2)`."""

    spaces: Space
    starts: np.ndarray
    bounds: np.ndarray
    n_lengths: int


def plan(training: Training, options: Options) -> Plan:
    """What is fixed, what is free, and where to start."""
    frame, out = training.frame, training.runs.y.shape[1:]
    d, groups = len(frame.shift), frame.scale.shape
    xp = namespace(frame, options.length_scales, options.variance)
    tied = training.extras.noise is not None
    if tied and options.variance is None and options.objective == "loo":
        raise InvalidValueError(
            'objective="loo" cannot estimate the process variance beside a known `noise`. Use the '
            "default objective, or fix `process_variance`."
        )
    lengths, variance = xp.ones((groups[0], d)), xp.full(groups, np.nan)
    if options.length_scales is not None:
        given = options.length_scales
        if hasattr(given, "keys"):  # A dict, or a pandas series or frame.
            given = as_points(given, training.runs.names, "length_scales")
        shapes = ((), (d,), (*out, d))[: 2 if groups[1] > 1 else 3]  # Shared ones are one set.
        given = _given(given, "length_scales", shapes) * xp.ones((*out, d))
        given = xp.where(frame.factor > 0, given.reshape(-1, d)[: groups[0]], 1.0)
        lengths = xp.minimum(given * xp.where(frame.factor > 0, frame.factor, 1.0), 1e30)
    if options.variance is not None:
        given = _given(options.variance, "process_variance", ((), out)) * xp.ones(out)
        variance = given.reshape(groups) / frame.scale**2
    ratio = (
        1 / variance[:, :1] if tied and options.variance is not None else xp.ones((groups[0], 1))
    )

    spread = np.eye(d + 1, d)
    if options.length_scales is not None or options.kernel.isotropic:
        spread = spread.sum(axis=1, keepdims=True)[:, : int(options.length_scales is None)]
    n_lengths = spread.shape[1]
    ladder = np.log(np.sqrt(d) * np.array(_LENGTH_STARTS if n_lengths else [1.0]))
    starts, bounds = ladder[:, None] * np.ones(n_lengths), [_LENGTH_BOUNDS] * n_lengths
    if training.estimates_noise or (tied and options.variance is None):
        spread, bounds = np.c_[spread, np.eye(d + 1)[-1]], [*bounds, _RATIO_BOUNDS]
        ratios = np.log([1e-3, 0.03, 1.0] if tied else _RATIO_STARTS)
        starts = np.array([[*start, ratio] for start in starts for ratio in ratios])

    each = np.ones(groups[0])
    jitter = least_jitter(len(training.runs.x) * training.extras.per_point)
    spaces = Space(
        fixed=xp.log(xp.concatenate([lengths, ratio], axis=1)),
        spread=spread * each[:, None, None],
        variance=variance,
        tied=tied * each,
        jitter=jitter * each,
    )
    return Plan(spaces, starts, np.log(bounds).reshape(-1, 2), n_lengths)


def group(tree: Any, g: int) -> Any:
    """Entry g of each known array, on the host."""
    return jax.tree.map(lambda a: np.asarray(a)[g], tree)


def host_search(
    training: Training, data: Observations, layout: Plan, options: Options
) -> tuple[np.ndarray, bool]:
    """The best z of each group by L-BFGS-B, and whether every search finished.

    A large design is approached through nested random subsets, each about twice the last. The
    starts are explored on the smallest, and each later one only refines the optimum.
    """
    rng = host_generator(options.key)
    n, per_point = len(training.runs.x), training.extras.per_point
    p = int(training.terms.sum(axis=1).max())
    size = units.capacity(max(_SUBSET // per_point, 3 * p, 4 * len(layout.bounds)), per_point)
    order, levels = rng.permutation(n), []
    while size < 0.6 * n:
        levels.append(training.observe(order[:size]))
        size = units.capacity(2 * size, per_point)
    shakes = rng.normal(size=(options.n_starts - 1, len(layout.bounds)))
    gain = _NOISY_GAIN if len(layout.bounds) > layout.n_lengths else _EXACT_GAIN

    found = []
    for g in range(len(training.terms)):
        space = group(layout.spaces, g)
        first, *later = (
            HostSearch(options.kernel, group(level, g), space, options.objective, layout.bounds)
            for level in (*levels, data)
        )
        start = first.best(layout.starts)
        best = first.descend(start, options.n_steps)
        for shake in shakes if np.asarray(data.y)[g].any() else ():
            other = first.descend(np.clip(start + shake, *layout.bounds.T), options.n_steps)
            # The margin keeps rounding from choosing between two ends of one optimum.
            best = other if other.loss < best.loss - 1e-4 else best
        for level in later:
            # A length scale that seemed infinite has no gradient left, yet more runs may show its
            # input's effect. So it is pulled back, unless that does harm.
            lengths, rest = np.split(best.z, [layout.n_lengths])
            pulled = np.r_[
                np.minimum(lengths, np.median(lengths) + 2) if len(lengths) else [], rest
            ]
            if (pulled != best.z).any():
                best = best._replace(z=level.best(np.array([best.z, pulled])))
            patience = 1 if level is later[-1] and gain == _EXACT_GAIN else 2
            best = level.refine(best, options.n_steps, gain, patience)
        found.append(best)
    return np.array([best.z for best in found]), all(best.finished for best in found)


def search(
    training: Training, data: Observations, layout: Plan, options: Options
) -> tuple[AnyArray, Any]:
    """The best z of each group, and whether they are optima."""
    if not len(layout.bounds):
        return np.zeros((len(training.terms), 0)), True
    if options.optimizer is None:
        checks.require_concrete(
            "The default search for hyperparameters",
            data,
            layout,
            options,
            cure="Pass an optax `optimizer`, such as `optax.lbfgs()`, or fix `length_scales`.",
        )
        return host_search(training, data, layout, options)
    one = functools.partial(
        traced_search,
        objective=options.objective,
        optimizer=options.optimizer,
        steps=options.n_steps,
    )
    return map_groups(
        lambda d, space: one(options.kernel, d, space, layout.starts, layout.bounds),
        data,
        layout.spaces,
    )


def is_sound(inverse_diagonal: AnyArray, used: AnyArray) -> AnyArray:
    """Whether no pivot of a factorisation is lost in rounding."""
    return (inverse_diagonal**2 * least_jitter(used.sum()) < 4).all()


@functools.partial(jax.jit, static_argnames="objective")
def condition(
    kernel: Kernel, data: Observations, spaces: Space, z: Array, objective: str
) -> Conditioned:
    """The processes at the free variables `z`, with the least jitter from the given one upwards
    that gives a sound factorisation."""

    def one(data: Observations, space: Space, z: Array) -> Conditioned:
        given = space.at(z)
        frozen_kernel, frozen_data, frozen = jax.lax.stop_gradient((kernel, data, given))

        def fails(jitter: Array) -> Array:
            matrix = likelihood.gram(
                frozen_kernel, frozen.lengths, frozen_data, frozen.ratio, jitter
            )
            pivots = jnp.diag(likelihood.cholesky(matrix)) / jnp.sqrt(jnp.diag(matrix))
            return ~is_sound(1 / pivots, frozen_data.used) & (jitter < 1e-3)

        least = least_jitter(frozen_data.used.sum())
        jitter = jax.lax.while_loop(fails, lambda j: jnp.maximum(10 * j, least), frozen.jitter)
        return process.condition(kernel, data, given._replace(jitter=jitter), objective)

    return map_groups(one, data, spaces, z)


def fit(training: Training, options: Options) -> tuple[Conditioned, Any]:
    """The conditioned processes, and whether their hyperparameters are optima."""
    data, layout = training.observe(), plan(training, options)
    check_trend(training, data, 1 if len(layout.bounds) or options.variance is None else 0)
    z, finished = search(training, data, layout, options)
    # A searched optimum belongs to the jitter that it was found with; given ones may need none.
    spaces = layout.spaces._replace(jitter=layout.spaces.jitter * bool(len(layout.bounds)))
    return condition(options.kernel, data, spaces, z, options.objective), finished

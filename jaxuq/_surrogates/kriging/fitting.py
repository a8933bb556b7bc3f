"""Fitting Kriging: checking the options, searching for the hyperparameters, and conditioning."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuq._core import checks
from jaxuq._core.arrays import AnyArray, ArrayLike, as_points, is_traced, namespace
from jaxuq._core.errors import InvalidValueError
from jaxuq._core.keys import Key, as_key, host_generator
from jaxuq._numerics.kernels import Kernel, read_kernel
from jaxuq._surrogates.kriging import data as design
from jaxuq._surrogates.kriging import likelihood, process
from jaxuq._surrogates.kriging.data import Training, map_groups, read_shaped
from jaxuq._surrogates.kriging.likelihood import OBJECTIVES, Observations
from jaxuq._surrogates.kriging.process import Conditioned, Hyperparameters
from jaxuq._surrogates.kriging.search import HostSearch, SearchSpace, traced_search
from jaxuq._surrogates.kriging.trends import Trend
from jaxuq._surrogates.runs import Runs

_LENGTH_BOUNDS, _RATIO_BOUNDS = (1e-3, 1e4), (1e-14, 1e6)
"""The bounds on the length scales, in standard deviations of the design, and on the ratio of noise
to process variance. They range from uncorrelated runs to an input without effect, and from rounding
error to pure noise."""

_LENGTH_STARTS = 0.1, 0.3, 1.0, 3.0, 10.0
"""The starting length scales. They are multiplied by √d, as distances between points grow so."""

_ESTIMATED_RATIO_STARTS, _KNOWN_RATIO_STARTS = (1e-6, 1e-3, 0.1), (1e-3, 0.03, 1.0)
"""The starting ratios of noise to process variance. Estimated noise may be nearly absent."""

_SUBSET, _MAX_SUBSET_SHARE = 200, 0.6
"""The observations in the smallest subset of a large design, and the share of the design above
which a subset saves too little to be worth a search."""

_NOISY_GAIN, _EXACT_GAIN = 2e-5, 0.05
"""The gain in log likelihood per observation that ends the refinement on a large design. For
noise-free runs it equals 5% of the predictive standard deviation: their likelihood goes on rising
long after the predictions have settled."""

_RESTART_MARGIN = 1e-4
"""A restart must lower the loss by this, so that rounding never chooses between equal optima."""

_LOG_LENGTH_CAP = 2
"""A length scale that seemed infinite has no gradient left, yet more runs may show its input's
effect. So each refinement also tries log length scales at most this far above their median."""

_MAX_JITTER = 1e-3
"""The jitter stops growing here, since a matrix that needs more is not merely spoilt by
rounding."""


class Options(NamedTuple):
    """The options of `Kriging.fit` that say how the hyperparameters are found."""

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
        example = "an optax optimizer, `optax.adam(0.1)`"
        checks.instance(options.optimizer, "optimizer", tuple, example)
    counts = {name: checks.count(getattr(options, name), name) for name in ("n_steps", "n_starts")}
    return options._replace(**counts, key=as_key(options.key))  # type: ignore[arg-type]


def prepare(
    runs: Runs, kernel: Kernel, trend: Trend, noise: ArrayLike, gradients: ArrayLike, shared: bool
) -> Training:
    """Check the gradients and the noise, standardise the data, and merge duplicate runs."""
    estimates = isinstance(noise, str) and bool(checks.choice(noise, "noise", ("estimate",)))
    n_outputs = int(np.prod(runs.y.shape[1:]))
    per_point = 1 if gradients is None else 1 + len(runs.names)
    design.check_size(len(runs.x), per_point, 1 if shared else n_outputs)
    extras = design.read_extras(runs, gradients, None if estimates else noise)
    if shared and n_outputs > 1 and extras.noise is not None:
        raise InvalidValueError('`shared=True` cannot take a known `noise`; use noise="estimate".')
    if gradients is not None:
        slope, curvature = kernel._derivatives_at_zero()
        if not is_traced(slope) and not (abs(slope) < 1e-8 and np.isfinite(curvature)):
            raise InvalidValueError("`gradients` need a differentiable kernel, like the default.")
    scales = design.make_scales(runs, trend, shared)
    first = design.find_duplicates(runs, scales, exact_runs(extras, estimates))
    terms = trend.terms(scales.factor > 0) * np.ones((len(scales.scale), 1))
    return Training(runs, extras, first, scales, trend, terms, estimates)


def exact_runs(extras: design.Extras, estimates_noise: bool) -> AnyArray:
    """Which runs are free of noise, and so are interpolated: one flag for all, or `(n,)`."""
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


def min_jitter(n: AnyArray) -> AnyArray:
    """A jitter just above the rounding errors in a correlation matrix of order n."""
    return 2 * float(jnp.finfo(jnp.result_type(float)).eps) * (n + 16)


def _positive(value: ArrayLike, name: str, *shapes: tuple[int, ...]) -> AnyArray:
    value = namespace(value).asarray(read_shaped(value, name, *shapes))
    return checks.require(value, value > 0, f"`{name}` must be positive; got {{}}.")


class SearchPlan(NamedTuple):
    """The optimisation problem for the hyperparameters.

    Attributes:
        spaces: The `SearchSpace` of each group of outputs, stacked on the first axis.
        starts: The grid of starting points, `(n_starts, n_free)`.
        bounds: The bounds on the free variables z, `(n_free, 2)`.
        n_lengths: How many of the free variables, counted from the first, are length scales.
    """

    spaces: SearchSpace
    starts: np.ndarray
    bounds: np.ndarray
    n_lengths: int


def plan_search(training: Training, options: Options) -> SearchPlan:
    """Decide which hyperparameters are fixed and which are free, and where the search starts."""
    scales, out = training.scales, training.runs.y.shape[1:]
    d, groups = len(scales.shift), scales.scale.shape
    xp = namespace(scales, options.length_scales, options.variance)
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
        given = _positive(given, "length_scales", *shapes) * xp.ones((*out, d))
        given = xp.where(scales.factor > 0, given.reshape(-1, d)[: groups[0]], 1.0)
        lengths = xp.minimum(given * xp.where(scales.factor > 0, scales.factor, 1.0), 1e30)
    if options.variance is not None:
        given = _positive(options.variance, "process_variance", (), out) * xp.ones(out)
        variance = given.reshape(groups) / scales.scale**2
        # An invalid traced variance is NaN, which on its own would mean "estimate it".
        lengths = xp.where(xp.isnan(given).any(), np.nan, lengths)
    known_ratio = tied and options.variance is not None
    ratio = 1 / variance[:, :1] if known_ratio else xp.ones((groups[0], 1))

    selection = np.eye(d + 1, d)
    if options.length_scales is not None or options.kernel.isotropic:
        selection = selection.sum(axis=1, keepdims=True)[:, : int(options.length_scales is None)]
    n_lengths = selection.shape[1]
    log_starts = np.log(np.sqrt(d) * np.array(_LENGTH_STARTS if n_lengths else [1.0]))
    starts, bounds = log_starts[:, None] * np.ones(n_lengths), [_LENGTH_BOUNDS] * n_lengths
    if training.estimates_noise or (tied and options.variance is None):
        selection, bounds = np.c_[selection, np.eye(d + 1)[-1]], [*bounds, _RATIO_BOUNDS]
        ratios = np.log(_KNOWN_RATIO_STARTS if tied else _ESTIMATED_RATIO_STARTS)
        starts = np.array([[*start, ratio] for start in starts for ratio in ratios])

    each = np.ones(groups[0])
    jitter = min_jitter(len(training.runs.x) * training.extras.per_point)
    fixed = xp.log(xp.concatenate([lengths, ratio], axis=1))
    selections = selection * each[:, None, None]
    spaces = SearchSpace(fixed, selections, variance, tied * each, jitter * each)
    return SearchPlan(spaces, starts, np.log(bounds).reshape(-1, 2), n_lengths)


def take_group(tree: Any, g: int) -> Any:
    """The entry of each known array for the group of outputs g, as NumPy arrays."""
    return jax.tree.map(lambda a: np.asarray(a)[g], tree)


def host_search(
    training: Training, data: Observations, plan: SearchPlan, options: Options
) -> tuple[np.ndarray, bool]:
    """The best z of each group by L-BFGS-B, and whether every search finished.

    A large design is approached through nested random subsets, each about twice the last. The
    starts are explored on the smallest, and each later one only refines the optimum.
    """
    rng = host_generator(options.key)
    n, per_point = len(training.runs.x), training.extras.per_point
    p = int(training.terms.sum(axis=1).max())
    size = design.capacity(max(_SUBSET // per_point, 3 * p, 4 * len(plan.bounds)), per_point)
    order, levels = rng.permutation(n), []
    while size < _MAX_SUBSET_SHARE * n:
        levels.append(training.observe(order[:size]))
        size = design.capacity(2 * size, per_point)
    levels.append(data)
    offsets = rng.normal(size=(options.n_starts - 1, len(plan.bounds)))
    gain = _NOISY_GAIN if len(plan.bounds) > plan.n_lengths else _EXACT_GAIN

    found = []
    for g in range(len(training.terms)):
        problem = take_group(plan.spaces, g), options.objective, plan.bounds
        first, *later = (HostSearch(options.kernel, take_group(v, g), *problem) for v in levels)
        start = first.best(plan.starts)
        best = first.optimise(start, options.n_steps)
        for offset in offsets if np.asarray(data.y)[g].any() else ():
            other = first.optimise(np.clip(start + offset, *plan.bounds.T), options.n_steps)
            best = other if other.loss < best.loss - _RESTART_MARGIN else best
        for level in later:
            capped, lengths = best.z.copy(), best.z[: plan.n_lengths]
            if plan.n_lengths:
                capped[: plan.n_lengths] = np.minimum(lengths, np.median(lengths) + _LOG_LENGTH_CAP)
            if (capped != best.z).any():
                best = best._replace(z=level.best(np.array([best.z, capped])))
            patience = 1 if level is later[-1] and gain == _EXACT_GAIN else 2
            best = level.refine(best, options.n_steps, gain, patience)
        found.append(best)
    return np.array([best.z for best in found]), all(best.finished for best in found)


def search(
    training: Training, data: Observations, plan: SearchPlan, options: Options
) -> tuple[AnyArray, Any]:
    """The best free variables z of each group, `(G, n_free)`, and whether they are optima."""
    if not len(plan.bounds):
        return np.zeros((len(training.terms), 0)), True
    if options.optimizer is None:
        cure = "Pass an optax `optimizer`, such as `optax.lbfgs()`, or fix `length_scales`."
        what = "The default search for hyperparameters"
        checks.require_concrete(what, data, plan, options, cure=cure)
        return host_search(training, data, plan, options)

    def one(data: Observations, space: SearchSpace) -> tuple[Array, Array]:
        settings = options.objective, options.optimizer, options.n_steps
        return traced_search(options.kernel, data, space, plan.starts, plan.bounds, *settings)

    return map_groups(one, data, plan.spaces)


def has_safe_pivots(inverse_diagonal: AnyArray, used: AnyArray) -> AnyArray:
    """Whether every pivot of a Cholesky factorisation is above the level of rounding errors."""
    return (inverse_diagonal**2 * min_jitter(used.sum()) < 4).all()


def _sufficient_jitter(kernel: Kernel, data: Observations, given: Hyperparameters) -> Array:
    def fails(jitter: Array) -> Array:
        matrix = likelihood.gram(kernel, given.lengths, data, given.ratio, jitter)
        pivots = jnp.diag(likelihood.cholesky(matrix)) / jnp.sqrt(jnp.diag(matrix))
        return ~has_safe_pivots(1 / pivots, data.used) & (jitter < _MAX_JITTER)

    least = min_jitter(data.used.sum())
    return jax.lax.while_loop(fails, lambda j: jnp.maximum(10 * j, least), given.jitter)


@functools.partial(jax.jit, static_argnames="objective")
def condition(
    kernel: Kernel, data: Observations, spaces: SearchSpace, z: Array, objective: str
) -> Conditioned:
    """Condition each group's process at the free variables `z`.

    The jitter starts from that of `spaces`, and grows tenfold until the pivots are safe.
    """

    def one(data: Observations, space: SearchSpace, z: Array) -> Conditioned:
        given = space.at(z)
        jitter = _sufficient_jitter(*jax.lax.stop_gradient((kernel, data, given)))
        return process.condition(kernel, data, given._replace(jitter=jitter), objective)

    return map_groups(one, data, spaces, z)


def fit(training: Training, options: Options) -> tuple[Conditioned, Any]:
    """Search and condition. Return the processes, and whether their hyperparameters are optima."""
    data, plan = training.observe(), plan_search(training, options)
    check_trend(training, data, 1 if len(plan.bounds) or options.variance is None else 0)
    z, finished = search(training, data, plan, options)
    # A searched optimum belongs to the jitter that it was found with; given ones may need none.
    spaces = plan.spaces._replace(jitter=plan.spaces.jitter * bool(len(plan.bounds)))
    return condition(options.kernel, data, spaces, z, options.objective), finished

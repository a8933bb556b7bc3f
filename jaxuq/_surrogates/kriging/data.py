"""From runs in physical units to padded, standardised observations."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuq._core.arrays import (
    AnyArray,
    ArrayLike,
    as_floats,
    column_labels,
    is_traced,
    namespace,
    select_columns,
)
from jaxuq._core.blocks import pad_rows
from jaxuq._core.errors import InvalidValueError, TooLargeError, listing
from jaxuq._core.module import Module
from jaxuq._numerics.statistics import safe_sqrt, varies
from jaxuq._surrogates.kriging.likelihood import Observations
from jaxuq._surrogates.kriging.trends import KnownMean, Trend, centre
from jaxuq._surrogates.runs import Runs, check_finite

MAX_OBSERVATIONS = 10_000
MAX_ENTRIES = 400_000_000
"""Of all the stored factors together: 3.2 GB."""

_SAME_POINT, _SAME_OUTPUT = 1e-10, 1e-6
"""In standard deviations of the runs."""


def capacity(n: int, per_point: int = 1) -> int:
    """`n` points rounded up to one of a few sizes, so that a growing design rarely compiles."""
    size = 64
    while size < n * per_point:
        size = 8 * -(-size * 3 // 16) if size < 400 else size // 64 * 64 + 64
    return max(size // per_point, n)


def check_size(n: int, per_point: int, n_processes: int) -> None:
    """Refuse a design whose matrices would not fit."""
    size = n * per_point
    if size > MAX_OBSERVATIONS:
        what = f"{n:,} runs" + f" with gradients are {size:,} observations" * (per_point > 1)
        raise TooLargeError(
            f"Exact Kriging is limited to {MAX_OBSERVATIONS:,} observations, as its memory grows "
            f"with their square; got {what}. Use `uq.PCE.fit`, or fit on a subset of the runs."
        )
    if n_processes * (capacity(n, per_point) * per_point) ** 2 > MAX_ENTRIES:
        raise TooLargeError(
            f"{n_processes:,} Kriging processes of {size:,} observations need more than "
            f"{MAX_ENTRIES * 8e-9:.1f} GB. Use `uq.PCE.fit`, or for many outputs `shared=True`."
        )


class Frame(Module):
    """The units in which the processes work. The outputs are split into G groups of k.

    Attributes:
        shift: The centre of each input, `(d,)`.
        factor: The reciprocal of its standard deviation; 0 for a constant, which is so ignored.
        offset: `(G, k)`.
        scale: `(G, k)`.
    """

    shift: AnyArray
    factor: AnyArray
    offset: AnyArray
    scale: AnyArray

    def standardise(self, x: AnyArray) -> AnyArray:
        """Points in these units."""
        return (x - self.shift) * self.factor

    @property
    def spread(self) -> AnyArray:
        """The standard deviation of each input, or 0."""
        xp = namespace(self.factor)
        return (self.factor > 0) / xp.where(self.factor > 0, self.factor, 1.0)


def make_frame(runs: Runs, trend: Trend, shared: bool) -> Frame:
    """The units that suit these runs."""
    xp = namespace(runs, trend)
    x, y = runs.x, runs.y.reshape(len(runs.x), -1)
    shift = centre(x)
    spread = safe_sqrt(((x - shift) ** 2).mean(axis=0))
    varying = varies(spread, shift)
    offset = trend.offset(y)
    middle = offset if isinstance(trend, KnownMean) else centre(y)
    scale = safe_sqrt(((y - middle) ** 2).mean(axis=0))
    groups = (1, -1) if shared else (-1, 1)
    factor = varying / xp.where(varying, spread, 1.0)
    scale = xp.where(scale > 0, scale, xp.where(middle != 0, abs(middle), 1.0))
    return Frame(shift, factor, offset.reshape(groups), scale.reshape(groups))


class Extras(Module):
    """What a run may have beside its point and output.

    Attributes:
        gradients: `(n, m, d)` for m flattened outputs, or None.
        noise: Known standard deviations `(n, m)`, or None.
    """

    gradients: AnyArray
    noise: AnyArray

    @property
    def per_point(self) -> int:
        """The number of observations in each run."""
        return 1 if self.gradients is None else 1 + self.gradients.shape[-1]


def _kept_rows(values: AnyArray, runs: Runs) -> AnyArray:
    return values[runs.rows] if len(runs.rows) < runs.n_given else values


def check_gradient_order(x: ArrayLike, runs: Runs, gradients: ArrayLike) -> None:
    """Refuse unlabelled gradients beside a frame whose columns had to be reordered."""
    order = tuple(str(label) for label in column_labels(x) or () if str(label) in runs.names)
    if gradients is not None and not column_labels(gradients) and order not in ((), runs.names):
        raise InvalidValueError(
            "`gradients` has no labels, and `x` lists its columns in another order than the "
            f"inputs. Put both in the order {listing(runs.names)}, or pass `gradients` as a frame."
        )


def read_extras(runs: Runs, gradients: ArrayLike, noise: ArrayLike) -> Extras:
    """Check the gradients and the known noise of these runs."""
    (n, d), out = runs.x.shape, runs.y.shape[1:]
    full = (runs.n_given, *out)
    if gradients is not None:
        gradients = select_columns(gradients, runs.names, "gradients")
        if gradients.shape != (*full, d):
            raise InvalidValueError(
                f"`gradients` must have shape {(*full, d)}, as from `jax.vmap(jax.jacobian(model))"
                f"(x)`; got {gradients.shape}."
            )
        gradients = _kept_rows(namespace(gradients).array(gradients), runs).reshape(n, -1, d)
        check_finite(gradients, "gradients")
    if noise is not None:
        noise = as_floats(noise, "noise")
        if noise.shape not in ((), full[:1], full, (1, *out)):
            raise InvalidValueError(
                f"`noise` must be one standard deviation, one per run {full[:1]}, or of shape "
                f"{(1, *out)} or {full}; got {noise.shape}."
            )
        xp = namespace(noise)
        noise = xp.reshape(noise, (len(noise) if noise.ndim else 1, -1))
        noise = _kept_rows(noise + xp.zeros((runs.n_given, int(np.prod(out)))), runs)
        if not is_traced(noise) and not np.all((noise >= 0) & (noise < np.inf)):
            raise InvalidValueError("`noise` must hold finite standard deviations of at least 0.")
    return Extras(gradients, noise)


def find_duplicates(runs: Runs, frame: Frame, exact: AnyArray) -> np.ndarray:
    """For each run, the first of the `exact` runs at the same point, or else itself."""
    first = np.arange(len(runs.x))
    if is_traced(runs, frame, exact) or not np.any(exact):
        return first
    from scipy.spatial import KDTree

    candidates = first[np.broadcast_to(exact, first.shape)]
    z = frame.standardise(np.asarray(runs.x))[candidates]
    unique, index, label = np.unique(z, axis=0, return_index=True, return_inverse=True)
    leader = index.copy()
    for i, j in KDTree(unique).query_pairs(_SAME_POINT):
        leader[i], leader[j] = min(leader[i], index[j]), min(leader[j], index[i])
    first[candidates] = candidates[leader[label.ravel()]]
    while (first != first[first]).any():
        first = first[first]

    y = np.asarray(runs.y).reshape(len(first), -1)
    tolerance = _SAME_OUTPUT * y.std(axis=0) + 1e-12 * np.abs(y)
    for i in np.flatnonzero((np.abs(y - y[first]) > tolerance).any(axis=1))[:1]:
        raise InvalidValueError(
            f"Rows {listing(runs.rows[first == first[i]])} (counted from 0) are the same point "
            'with different outputs, which cannot be interpolated. Pass `noise="estimate"`, or '
            "the standard deviation of the noise."
        )
    return first


class Training(NamedTuple):
    """Everything that observations are made from. `terms` is `(G, p)`."""

    runs: Runs
    extras: Extras
    first: AnyArray
    frame: Frame
    trend: Trend
    terms: AnyArray
    estimates_noise: bool

    def observe(self, rows: Any = None) -> Observations:
        """The observations of these rows or of all, with a first axis over the groups."""
        n = len(self.runs.x)
        y = self.runs.y.reshape(n, -1)
        noise = self.extras.noise
        if noise is None:
            noise = self.estimates_noise * self.frame.scale.ravel() * np.ones(y.shape)
        arrays = self.runs.x, y, self.extras.gradients, noise, 1.0 * (self.first == np.arange(n))
        if rows is not None:
            arrays = jax.tree.map(lambda a: a[rows], arrays)
        n = len(arrays[0])
        size = capacity(n, self.extras.per_point)
        *padded, used = jax.tree.map(lambda a: pad_rows(a, size), arrays)
        return _observe(self.frame, self.trend, self.terms, *padded, used * (np.arange(size) < n))


@jax.jit
def _observe(
    frame: Frame,
    trend: Trend,
    terms: Array,
    x: Array,
    y: Array,
    gradients: Any,
    noise: Array,
    used: Array,
) -> Observations:
    n, d = x.shape
    groups = frame.scale.shape

    def trend_at(move: Array) -> Array:
        return trend.columns(x + move * frame.spread, frame.standardise(x) + move)

    # Each array gets an axis over a point's observations.
    y = ((y.reshape(n, *groups) - frame.offset) / frame.scale)[:, None]
    noise = (noise.reshape(n, *groups) / frame.scale)[:, None, :, 0] ** 2
    columns, used = trend.columns(x, frame.standardise(x))[:, None], used[:, None]
    if gradients is not None:
        slopes = gradients.reshape(n, *groups, d) * frame.spread / frame.scale[..., None]
        y = jnp.concatenate([y, jnp.moveaxis(slopes, -1, 1)], axis=1)
        noise = jnp.pad(noise, ((0, 0), (0, d), (0, 0)))
        columns = jnp.concatenate([columns, jax.jacfwd(trend_at)(jnp.zeros(d)).mT], axis=1)
        used = used * jnp.concatenate([jnp.ones(1), frame.factor > 0])

    def for_each_group(array: Array) -> Array:
        return jnp.broadcast_to(array, (groups[0], *array.shape))

    return Observations(
        x=for_each_group(frame.standardise(x)),
        y=jnp.moveaxis(y.reshape(-1, *groups), 1, 0),
        used=for_each_group(used.ravel()),
        noise=noise.reshape(-1, groups[0]).T,
        trend=for_each_group(columns.reshape(used.size, -1)),
        terms=terms,
    )


def map_groups(function: Any, *trees: Any) -> Any:
    """`function` on each entry of the first axis in turn, which bounds the memory."""
    if len(jax.tree.leaves(trees)[0]) > 1:
        return jax.lax.map(lambda entry: function(*entry), trees)
    return jax.tree.map(lambda a: a[None], function(*jax.tree.map(lambda a: a[0], trees)))

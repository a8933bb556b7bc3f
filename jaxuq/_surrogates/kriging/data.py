"""Turning training data in physical units into padded, standardised observations."""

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
"""The most observations of one process. Its correlation matrix then takes 0.8 GB."""
MAX_ENTRIES = 400_000_000
"""The most entries in the Cholesky factors of all outputs together, which then take 3.2 GB."""

_SAME_POINT, _SAME_OUTPUT = 1e-10, 1e-6
"""The distances below which two points, or two outputs, count as equal, in standard deviations of
the training data. Outputs get more slack, since solvers and files round them."""


def capacity(n: int, per_point: int = 1) -> int:
    """Round `n` points up to one of a few sizes, so that a growing design rarely compiles.

    The sizes start at 64 observations and grow by half. Above 400 they grow by 64, since the cubic
    cost of the padding then matters.
    """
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


def read_shaped(value: ArrayLike, name: str, *shapes: tuple[int, ...], hint: str = "") -> AnyArray:
    """Read an array that must have one of these `shapes`. A `hint` explains them in the error."""
    if (value := as_floats(value, name)).shape not in shapes:
        allowed = " or ".join(map(str, dict.fromkeys(shapes)))
        raise InvalidValueError(f"`{name}` must have the shape {allowed}{hint}; got {value.shape}.")
    return value


class Scales(Module):
    """The standardisation of the inputs and outputs. The outputs are split into G groups of k, and
    each group has one Gaussian process.

    Attributes:
        shift: The mean of each input, `(d,)`.
        factor: The reciprocal of its standard deviation. It is 0 for a constant input, which is
            thereby ignored.
        offset: What is subtracted from each output, `(G, k)`.
        scale: What each output is then divided by, `(G, k)`.
    """

    shift: AnyArray
    factor: AnyArray
    offset: AnyArray
    scale: AnyArray

    def standardise(self, x: AnyArray) -> AnyArray:
        """Map points from physical to standardised units."""
        return (x - self.shift) * self.factor

    @property
    def spread(self) -> AnyArray:
        """The standard deviation of each input, `(d,)`, which is 0 for a constant one."""
        return (self.factor > 0) / (self.factor + (self.factor == 0))


def make_scales(runs: Runs, trend: Trend, shared: bool) -> Scales:
    """The standardisation of these runs, with one group of outputs if they are `shared`."""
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
    return Scales(shift, factor, offset.reshape(groups), scale.reshape(groups))


class Extras(Module):
    """The gradients and the known noise of the runs, where the user gave them.

    Attributes:
        gradients: The gradients `(n, m, d)` of the m flattened outputs, or None.
        noise: The standard deviations of the noise, `(n, m)`, or None.
    """

    gradients: AnyArray
    noise: AnyArray

    @property
    def per_point(self) -> int:
        """The number of observations in each run."""
        return 1 if self.gradients is None else 1 + self.gradients.shape[-1]


def check_gradient_order(x: ArrayLike, runs: Runs, gradients: ArrayLike) -> None:
    """Refuse unlabelled gradients beside a data frame whose columns had to be reordered."""
    order = tuple(str(label) for label in column_labels(x) or () if str(label) in runs.names)
    if gradients is not None and not column_labels(gradients) and order not in ((), runs.names):
        raise InvalidValueError(
            "`gradients` has no labels, and `x` lists its columns in another order than the "
            f"inputs. Put both in the order {listing(runs.names)}, or pass `gradients` as a frame."
        )


def read_extras(runs: Runs, gradients: ArrayLike, noise: ArrayLike) -> Extras:
    """Check the gradients and the known noise, and drop the rows that `runs` dropped."""
    (n, d), out = runs.x.shape, runs.y.shape[1:]
    full, kept = (runs.n_given, *out), runs.rows if n < runs.n_given else slice(None)
    if gradients is not None:
        gradients = select_columns(gradients, runs.names, "gradients")
        hint = ", as from `jax.vmap(jax.jacobian(model))(x)`"
        gradients = read_shaped(gradients, "gradients", (*full, d), hint=hint)
        gradients = namespace(gradients).array(gradients)[kept].reshape(n, -1, d)
        check_finite(gradients, "gradients")
    if noise is not None:
        hint = ": one standard deviation for all, one per run, or one for each output too"
        noise = read_shaped(noise, "noise", (), full[:1], (1, *out), full, hint=hint)
        xp = namespace(noise)
        noise = xp.reshape(noise, (len(noise) if noise.ndim else 1, -1))
        noise = (noise + xp.zeros((runs.n_given, int(np.prod(out)))))[kept]
        if not is_traced(noise) and not np.all((noise >= 0) & (noise < np.inf)):
            raise InvalidValueError("`noise` must hold finite standard deviations of at least 0.")
    return Extras(gradients, noise)


def find_duplicates(runs: Runs, scales: Scales, exact: AnyArray) -> np.ndarray:
    """For each run, the index of the first noise-free (`exact`) run at the same point, `(n,)`.

    A run without such a duplicate gets its own index. Duplicates with different outputs are
    refused.
    """
    first = np.arange(len(runs.x))
    if is_traced(runs, scales, exact) or not np.any(exact):
        return first
    from scipy.spatial import KDTree

    candidates = first[np.broadcast_to(exact, first.shape)]
    z = scales.standardise(np.asarray(runs.x))[candidates]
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
    """The checked training data of a fit, with all that is needed to form its observations.

    Attributes:
        runs: The points and outputs.
        extras: Their gradients and known noise.
        first: The result of `find_duplicates`.
        scales: The standardisation.
        trend: The trend's functions.
        terms: 1 for each of these functions that a group of outputs uses, `(G, p)`.
        estimates_noise: Whether the noise is a hyperparameter.
    """

    runs: Runs
    extras: Extras
    first: AnyArray
    scales: Scales
    trend: Trend
    terms: AnyArray
    estimates_noise: bool

    def observe(self, rows: Any = None) -> Observations:
        """The padded observations of these `rows`, or of all, with a first axis over the groups."""
        n = len(self.runs.x)
        y = self.runs.y.reshape(n, -1)
        noise = self.extras.noise
        if noise is None:
            noise = self.estimates_noise * self.scales.scale.ravel() * np.ones(y.shape)
        arrays = self.runs.x, y, self.extras.gradients, noise, 1.0 * (self.first == np.arange(n))
        if rows is not None:
            arrays = jax.tree.map(lambda a: a[rows], arrays)
        n = len(arrays[0])
        size = capacity(n, self.extras.per_point)
        *padded, used = jax.tree.map(lambda a: pad_rows(a, size), arrays)
        return _observe(self.scales, self.trend, self.terms, padded, used * (np.arange(size) < n))


@jax.jit
def _observe(
    scales: Scales, trend: Trend, terms: Array, padded: list[Any], used: Array
) -> Observations:
    x, y, gradients, noise = padded
    (n, d), groups = x.shape, scales.scale.shape

    def trend_at(move: Array) -> Array:
        return trend.columns(x + move * scales.spread, scales.standardise(x) + move)

    # Each array gets an axis over a point's observations.
    y = ((y.reshape(n, *groups) - scales.offset) / scales.scale)[:, None]
    noise = (noise.reshape(n, *groups) / scales.scale)[:, None, :, 0] ** 2
    columns, used = trend.columns(x, scales.standardise(x))[:, None], used[:, None]
    if gradients is not None:
        slopes = gradients.reshape(n, *groups, d) * scales.spread / scales.scale[..., None]
        y = jnp.concatenate([y, jnp.moveaxis(slopes, -1, 1)], axis=1)
        noise = jnp.pad(noise, ((0, 0), (0, d), (0, 0)))
        columns = jnp.concatenate([columns, jax.jacfwd(trend_at)(jnp.zeros(d)).mT], axis=1)
        used = used * jnp.concatenate([jnp.ones(1), scales.factor > 0])

    shared = scales.standardise(x), used.ravel(), columns.reshape(used.size, -1)
    z, used, columns = (jnp.broadcast_to(a, (groups[0], *a.shape)) for a in shared)
    y, noise = jnp.moveaxis(y.reshape(-1, *groups), 1, 0), noise.reshape(-1, groups[0]).T
    return Observations(x=z, y=y, used=used, noise=noise, trend=columns, terms=terms)


def map_groups(function: Any, *trees: Any) -> Any:
    """Apply `function` to each group of outputs in turn, which bounds the memory. The groups are on
    the first axis of all `trees`."""
    if len(jax.tree.leaves(trees)[0]) > 1:
        return jax.lax.map(lambda entry: function(*entry), trees)
    return jax.tree.map(lambda a: a[None], function(*jax.tree.map(lambda a: a[0], trees)))

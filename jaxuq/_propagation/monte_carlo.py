"""Monte Carlo and quasi-Monte Carlo estimates of moments, accumulated block by block."""

import functools
import math
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuq._core.arrays import AnyArray
from jaxuq._core.blocks import block_size
from jaxuq._core.keys import Key, as_key, subkey
from jaxuq._core.result import Status, first_status
from jaxuq._inputs.inputs import Inputs
from jaxuq._inputs.joint import columns_from_unit
from jaxuq._inputs.sequences import LatinStream, Stream, stream
from jaxuq._models.protocol import Model
from jaxuq._models.pure import PureModel, map_model, sampled
from jaxuq._models.traced import output_shape
from jaxuq._numerics.statistics import safe_sqrt, varies
from jaxuq._propagation.method import STEP_FUNCTION, PropagationMethod
from jaxuq._propagation.statistics import OutputStatistics

REPLICATES = 16
"""A stratified sample is split among this many independent designs, whose differences give its
error. Point i belongs to design i mod 16."""

_KEPT_NUMBERS = 2**24
"""The most output values that are kept for quantiles and densities: 128 MiB."""

_LARGE_KURTOSIS, _POINTS_PER_KURTOSIS = 10, 10
"""The errors of n points are unreliable if their kurtosis exceeds 10 + n/10. The first term allows
an ordinary heavy tail. A point with the share s of the variance adds n s² to the kurtosis, so one
point with a third of the variance exceeds the second."""


class SampleMoments(PropagationMethod):
    """The moments of a sample of `n` points: what `MonteCarlo` does in `propagate`.

    Attributes:
        n: The number of model runs.
        method: The kind of design: "random", "lhs", "sobol" or "halton".
    """

    _savable: ClassVar[bool] = False
    _guards_derivatives = True

    n: int = eqx.field(static=True)
    method: str = eqx.field(static=True)

    @property
    def _replicates(self) -> int:
        """The number of independent designs: 1 for random points, whose error needs no
        replicates."""
        return 1 if self.method == "random" else REPLICATES

    def _plan(self, d: int) -> tuple[Stream, int, int]:
        """The point sequence of each replicate, the number of blocks, and the number of points that
        one replicate has in a block."""
        each = -(-self.n // self._replicates)
        most = max(block_size(d, budget=2**18, smallest=1024) // self._replicates, 1)
        n_blocks = -(-each // most)
        size = -(-each // n_blocks)
        source = stream(self.method, d, n_blocks * size)
        return (LatinStream(d, size) if self.method == "lhs" else source), n_blocks, size

    def _block(self, source: Stream, inputs: Inputs, key: Array, block: Any, size: int) -> Array:
        """The points of one block, `(size × replicates, d)`."""
        index = jnp.uint32(block) * np.uint32(size) + np.arange(size, dtype=np.uint32)
        if self.method == "random":
            p = source.points(key, index)
        else:
            keys = subkey(key, np.arange(REPLICATES))
            p = jax.vmap(source.points, (1, None), 2)(keys, index).reshape(len(inputs), -1)
        return columns_from_unit(inputs, p).T

    def propagate(self, model: Model, inputs: Inputs, key: Key) -> OutputStatistics:
        """Sample the model: block by block if it is traceable, and otherwise in one batch."""
        (source, n_blocks, size), key = self._plan(len(inputs)), as_key(key)
        if model.traceable:
            return _sample_model(self, source, model, inputs, key, n_blocks, size)
        x = _all_points(self, source, inputs, key, n_blocks, size)
        return _from_outputs(self, model.values(x))


@functools.partial(jax.jit, static_argnums=(4, 5))
def _all_points(
    method: SampleMoments, source: Stream, inputs: Inputs, key: Array, n_blocks: int, size: int
) -> Array:
    """The whole sample, `(n, d)`: the same points at which `_sample_model` runs a traceable
    model."""
    x = jax.lax.map(lambda k: method._block(source, inputs, key, k, size), jnp.arange(n_blocks))
    return x.reshape(-1, len(inputs))[: method.n]


@jax.jit
def _from_outputs(method: SampleMoments, y: Array) -> OutputStatistics:
    """The statistics of the outputs `(n, *out)` at `_all_points`."""
    padded = jnp.concatenate([y, y[: -method.n % method._replicates]])
    scaling = _centre_and_scale(y)
    sums = _power_sums(padded, np.arange(len(padded)) < method.n, scaling, method._replicates)
    return _statistics(method, sums, scaling, y)


@functools.partial(jax.jit, static_argnums=(5, 6))
def _sample_model(
    method: SampleMoments,
    source: Stream,
    model: PureModel,
    inputs: Inputs,
    key: Array,
    n_blocks: int,
    size: int,
) -> OutputStatistics:
    """The statistics of a traceable model. The first blocks keep their outputs; the rest only add
    to the sums, and are computed again for a gradient, so that memory stays bounded."""
    points = size * method._replicates
    shape = output_shape(model, len(inputs))

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def outputs(block: Array) -> tuple[Array, Array]:
        x = method._block(source, inputs, key, block, size)
        valid = (block < n_blocks - 1) | (np.arange(points) < method.n - (n_blocks - 1) * points)
        x = jnp.where(valid[:, None], x, x[0]) if method.n % points else x
        y = map_model(model, x)
        return sampled(y, model, x, STEP_FUNCTION), valid

    n_kept = min(max(_KEPT_NUMBERS // (points * math.prod(shape)), 1), n_blocks)
    kept, valid = jax.lax.map(outputs, jnp.arange(n_kept))
    scaling = _centre_and_scale(kept[0])

    def add(sums: Array, block: tuple[Array, Array]) -> tuple[Array, None]:
        return sums + _power_sums(*block, scaling, method._replicates), None

    sums, _ = jax.lax.scan(add, jnp.zeros((4, method._replicates, *shape)), (kept, valid))
    if n_kept < n_blocks:
        more = jax.checkpoint(lambda sums, k: add(sums, outputs(k)), prevent_cse=False)
        sums, _ = jax.lax.scan(more, sums, jnp.arange(n_kept, n_blocks))
    return _statistics(method, sums, scaling, kept.reshape(-1, *shape)[: method.n])


def _centre_and_scale(y: Array) -> tuple[Array, Array]:
    """A rough centre and scale of the outputs. Sums of powers of the standardised outputs neither
    cancel nor overflow."""
    y = jax.lax.stop_gradient(y)
    centre = y[0] + (y - y[0]).mean(axis=0)
    scale = jnp.abs(y - centre).max(axis=0)
    return centre, jnp.where(scale > 0, scale, 1.0)


def _power_sums(y: Array, valid: AnyArray, scaling: tuple[Array, Array], replicates: int) -> Array:
    """The sums of the first four powers for each replicate, `(4, replicates, *out)`."""
    z = jnp.where(valid.reshape(-1, *[1] * (y.ndim - 1)), (y - scaling[0]) / scaling[1], 0.0)
    z = z.reshape(-1, replicates, *y.shape[1:])
    return jnp.stack([(z**k).sum(axis=0) for k in range(1, 5)])


def _statistics(
    method: SampleMoments, sums: Array, scaling: tuple[Array, Array], samples: Array
) -> OutputStatistics:
    """The moments, their standard errors and the status, from the sums of `_power_sums`."""
    from scipy.special import stdtrit

    n, r = float(method.n), method._replicates
    centre, scale = scaling
    a1, a2, a3, a4 = sums.sum(axis=1) / n
    m2 = a2 - a1**2
    m3 = a3 - 3 * a1 * a2 + 2 * a1**3
    m4 = a4 - 4 * a1 * a3 + 6 * a1**2 * a2 - 3 * a1**4
    if r == 1:
        mean_variance, m2_variance = m2 / (n - 1), (m4 - m2**2 * (n - 3) / (n - 1)) / n
    else:
        counts = ((method.n - np.arange(r) + r - 1) // r).reshape(r, *[1] * a1.ndim)
        means, squares = sums[:2] / counts
        mean_variance = means.var(axis=0, ddof=1) / r
        m2_variance = (squares - 2 * a1 * means).var(axis=0, ddof=1) / r

    # Adding the variance of the mean is Bessel's correction, in a form that suits every design.
    mean, std = centre + scale * a1, safe_sqrt(m2 + mean_variance)
    defined = varies(scale * std, mean)
    m2 = jnp.where(defined, m2, 1.0)
    mean_error = scale * safe_sqrt(mean_variance)
    half_width = float(stdtrit((n if r == 1 else r) - 1, 0.975)) * mean_error
    dominated = defined & (m4 / m2**2 > _LARGE_KURTOSIS + n / _POINTS_PER_KURTOSIS)
    return OutputStatistics(
        n_evaluations=method.n,
        n_gradients=0,
        _code=first_status(
            (~jnp.isfinite(a2), Status.NOT_FINITE), (~defined.any() | dominated, Status.RARE_EVENTS)
        ),
        method="Monte Carlo" if r == 1 else f"Monte Carlo ({method.method})",
        mean=mean,
        std=scale * std,
        skewness=jnp.where(defined, m3 / m2**1.5, jnp.nan),
        kurtosis=jnp.where(defined, m4 / m2**2, jnp.nan),
        mean_error=mean_error,
        std_error=scale * safe_sqrt(m2_variance) / (2 * jnp.sqrt(m2)),
        interval=jnp.stack([mean - half_width, mean + half_width]),
        samples=samples,
    )

"""Bounds on an output's moments, CDF and Sobol' indices."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuq._core import checks
from jaxuq._core.arrays import ArrayLike, as_floats
from jaxuq._core.errors import InvalidValueError
from jaxuq._core.gradients import refuse_zero_gradient
from jaxuq._core.keys import Key, as_key, subkey
from jaxuq._core.result import Status
from jaxuq._imprecise import extremes, surrogates
from jaxuq._imprecise.boxes import ImpreciseInputs
from jaxuq._imprecise.result import Bounds, bounds
from jaxuq._imprecise.search import minima
from jaxuq._inputs.joint import columns_from_unit
from jaxuq._inputs.sequences import stream
from jaxuq._models.pure import PureModel, map_model
from jaxuq._models.traced import output_shape, trace_model
from jaxuq._numerics.statistics import safe_sqrt
from jaxuq._propagation.method import STEP_FUNCTION
from jaxuq._sensitivity.sobol import Sobol
from jaxuq._surrogates.surrogate import POOR_FIT

_REPLICATES, _TOLERANCE = 4, 2e-3
"""Each bound is estimated on four independently scrambled samples, which give its standard error.
The search stops at steps of this fraction of an interval; at an interior extreme, that changes the
bound only to second order."""

_SMOOTHING, _MAX_LOG_ODDS = 0.03, 30
"""For the search, the CDF's step is a sigmoid whose width is this fraction of the output's standard
deviation. Its argument is clipped where the sigmoid would round to 1."""

_DEFAULT_VALUES, _DEFAULT_TAIL = 25, 0.001
"""By default the CDF is bounded at 25 values, between the output's 0.1% and 99.9% quantiles."""

Statistic = Callable[[Array, Array], dict[str, Array]]
"""A function from the parameters, as fractions of their intervals, and a key, to the lower and
upper value of each quantity by name, `(2, ...)`. These differ only for free p-boxes."""


def _outputs(
    model: PureModel, inputs: ImpreciseInputs, n: int, fractions: Array, key: Array
) -> Array:
    """A Sobol' sample of the output's minimum and maximum over the free p-boxes, `(2, n, *out)`."""
    p = stream("sobol", len(inputs), n).points(key, np.arange(n, dtype=np.uint32))
    x = columns_from_unit(inputs._at(fractions), p).T
    if inputs._free:
        signs = jnp.array([1.0, -1.0])
        y = jax.lax.map(lambda sign: map_model(extremes.Extreme(model, inputs, sign), x), signs)
    else:
        y = jnp.stack([map_model(model, x)] * 2)
    return refuse_zero_gradient(y, x, STEP_FUNCTION)


def _bounds(
    statistic: Statistic,
    objective: Statistic,
    inputs: ImpreciseInputs,
    key: Array,
    cost: int,
    surrogate: Any,
    labels: tuple[Any, ...] = (),
) -> Bounds:
    """Find the parameters at which each quantity is extreme, and estimate it there on new samples.

    The search uses `objective`, a smooth function that increases with `statistic`. `cost` is the
    number of outputs in one sample, where an extreme over the free p-boxes counts as one.
    """
    k, calls = len(inputs.parameter_names), np.zeros(2, int)
    shapes = jax.eval_shape(statistic, np.zeros(k), key)
    sizes = np.cumsum([shape.size for shape in shapes.values()])[:-1]

    def flat(found: dict[str, Array], sign: float = 1.0) -> Array:
        parts = [jnp.stack([found[name][0], sign * found[name][1]]).ravel() for name in shapes]
        return jnp.concatenate(parts)

    @jax.jit
    def gradient_and_values(point: Array, j: Any, key: Array) -> tuple[Array, Array]:
        return jax.grad(lambda s: ((v := flat(objective(s, key), -1.0))[j], v), has_aux=True)(point)

    def evaluated(fractions: np.ndarray, j: int) -> tuple[Any, Any]:
        calls[:] += 1
        return jax.device_get(gradient_and_values(fractions, j, key))[::-1]

    count = sum(shape.size for shape in shapes.values())
    positions, converged = minima(evaluated, count, k, _TOLERANCE)
    distinct, which = np.unique(positions, axis=0, return_inverse=True)
    measure = jax.jit(lambda fractions, own: flat(statistic(fractions, own)))
    keys = [subkey(key, i + 1) for i in range(_REPLICATES)]
    table = np.array([[measure(fractions, own) for own in keys] for fractions in distinct])
    repeats = table[np.ravel(which), :, np.arange(count)]
    calls[0] += len(distinct) * _REPLICATES

    def named(values: np.ndarray) -> dict[str, np.ndarray]:
        parts = zip(shapes.items(), np.split(values, sizes), strict=True)
        return {name: part.reshape(*s.shape, *values.shape[1:]) for (name, s), part in parts}

    errors = repeats.std(axis=1, ddof=1) / _REPLICATES**0.5
    arrays = map(named, (repeats.mean(axis=1), errors, inputs._parameters(positions)))
    poor = surrogate is not None and np.asarray(surrogate.loo_error) > POOR_FIT
    faults = [(~np.isfinite(repeats), Status.NOT_FINITE), (poor, Status.POOR_FIT)]
    return bounds(inputs, arrays, calls * cost, faults, converged, surrogate, labels)


def _sample_cost(model: PureModel, inputs: ImpreciseInputs, n: int) -> int:
    """The `cost` of a sample of `n` points. With free p-boxes, each output has two searches."""
    return n * 2 * int(np.prod(output_shape(model, len(inputs)))) if inputs._free else n


def _std_range(y: Array) -> Array:
    """The lowest and highest standard deviation of a distribution whose quantiles lie between those
    of the two samples `(2, n, *out)`."""
    centre = jax.lax.stop_gradient(y.mean(axis=(0, 1)))
    low, high = jnp.sort(y - centre, axis=1)

    def halve(_: Any, bracket: Array) -> Array:
        middle = bracket.mean(axis=0)
        above = jnp.clip(middle, low, high).mean(axis=0) > middle
        return jnp.where(above, bracket.at[0].set(middle), bracket.at[1].set(middle))

    # The lowest keeps as near to one value as it can, which bisection finds. The highest follows
    # the lower sample up to some probability level, and the upper sample beyond it.
    level = jax.lax.stop_gradient(jax.lax.fori_loop(0, 60, halve, jnp.stack([low[0], high[-1]]))[0])
    means, squares = (
        (high**p).mean(axis=0) + jnp.cumsum(low**p - high**p, axis=0) / len(low) for p in (1, 2)
    )
    greatest = jnp.maximum((squares - means**2).max(axis=0), high.var(axis=0))
    return safe_sqrt(jnp.stack([jnp.clip(level, low, high).var(axis=0), greatest]))


def bound_moments(
    model: Callable[..., Any],
    inputs: ImpreciseInputs,
    *,
    n: int = 2**14,
    max_evaluations: int | None = None,
    key: Key = 0,
) -> Bounds:
    """The ranges of the output's `mean` and `std` over the p-boxes, each `(2, *out)`.

    This is a host-side driver. It screens the corners and some interior points of the parameters'
    intervals, and follows the gradient from the best. For free p-boxes, the model is also minimised
    and maximised at every sampled point. The ranges then enclose the true ones, provided that these
    local searches succeed, and the mean's range is exact for a monotone model.

    Args:
        model: A continuous JAX function, a surrogate or a `BlackBox`.
        inputs: The inputs, with their p-boxes.
        n: The number of Sobol' points in each estimate.
        max_evaluations: For a `BlackBox`, the number of runs of the PCE that replaces it.
        key: An int or a JAX key.

    Examples:
        >>> inputs = uq.ImpreciseInputs([uq.PBox(uq.Normal, mean=(-1, 2), std=1)])
        >>> print(uq.bound_moments(lambda x: x[0] ** 2, inputs).mean.round(2))
        [1. 5.]
    """
    n, key = checks.count(n, "n", 16), as_key(key)
    pure, surrogate = surrogates.model_or_pce(model, inputs, max_evaluations, key)

    def statistic(fractions: Array, key: Array) -> dict[str, Array]:
        y = _outputs(pure, inputs, n, fractions, key)
        std = _std_range(y) if inputs._free else safe_sqrt(y.var(axis=1))
        return {"mean": y.mean(axis=1), "std": std}

    return _bounds(statistic, statistic, inputs, key, _sample_cost(pure, inputs, n), surrogate)


def bound_cdf(
    model: Callable[..., Any],
    inputs: ImpreciseInputs,
    values: ArrayLike = None,
    *,
    n: int = 2**13,
    max_evaluations: int | None = None,
    key: Key = 0,
) -> Bounds:
    """The output's p-box: the range of its `cdf` at each of `values`, `(2, *out, len(values))`.

    This is a host-side driver, which searches as `bound_moments` does and takes the same other
    arguments. By default there are 25 `values` across the output's range; they are the result's
    `labels`. For small probabilities use `bound_failure_probability`.

    Examples:
        >>> inputs = uq.ImpreciseInputs([uq.PBox(uq.Normal, mean=(0, 1), std=1)])
        >>> print(uq.bound_cdf(lambda x: x[0], inputs, [1.0]).cdf.round(2).ravel())
        [0.5  0.84]
    """
    n, key = checks.count(n, "n", 16), as_key(key)
    pure, surrogate = surrogates.model_or_pce(model, inputs, max_evaluations, key)
    if values is None:
        x = inputs.sample(surrogates.N_PILOT, method="sobol", key=key)
        low, high = np.nanquantile(map_model(pure, x), [_DEFAULT_TAIL, 1 - _DEFAULT_TAIL])
        values = np.linspace(low, high, _DEFAULT_VALUES)
    levels = np.atleast_1d(as_floats(values, "values"))
    if levels.ndim != 1 or not np.isfinite(levels).all():
        raise InvalidValueError("`values` must be a list of finite numbers.")

    def statistic(fractions: Array, key: Array) -> dict[str, Array]:
        y = _outputs(pure, inputs, n, fractions, key)[::-1, ..., None]
        return {"cdf": jnp.where(jnp.isnan(y), jnp.nan, 1.0 * (y <= levels)).mean(axis=1)}

    def objective(fractions: Array, key: Array) -> dict[str, Array]:
        """The log odds of a smoothed CDF, which keep their slope in the tails."""
        y = _outputs(pure, inputs, n, fractions, key)[::-1, ..., None]
        width = _SMOOTHING * safe_sqrt(y.var(axis=1, keepdims=True)) + 1e-12 * np.abs(levels).max()
        z = jnp.clip((levels - y) / (width + 1e-300), -_MAX_LOG_ODDS, _MAX_LOG_ODDS)
        share = jax.nn.sigmoid(z)
        return {"cdf": jnp.log(share.mean(axis=1)) - jnp.log((1 - share).mean(axis=1))}

    cost = _sample_cost(pure, inputs, n)
    return _bounds(statistic, objective, inputs, key, cost, surrogate, tuple(levels.tolist()))


def bound_sobol_indices(
    model: Callable[..., Any],
    inputs: ImpreciseInputs,
    *,
    n: int = 2**12,
    max_evaluations: int | None = None,
    key: Key = 0,
) -> Bounds:
    """The ranges of the `first_order` and `total_order` Sobol' indices over parametric p-boxes,
    each `(2, *out, d)` (Schöbi & Sudret 2019).

    This is a host-side driver, which searches as `bound_moments` does and takes the same other
    arguments. `n` is the size of each base sample, as for `Sobol`.

    Examples:
        >>> inputs = uq.ImpreciseInputs([uq.PBox(uq.Normal, mean=0, std=(1, 2)), uq.Normal(0, 1)])
        >>> print(uq.bound_sobol_indices(jnp.sum, inputs).total_order[:, 0].round(2))
        [0.5 0.8]
    """
    method, key = Sobol(n), as_key(key)
    surrogates.check_imprecise(inputs)
    if inputs._free:
        raise InvalidValueError(
            f"Input {inputs.names[inputs._free[0]]!r} is a free p-box, but bounds on Sobol' "
            "indices need parametric ones."
        )
    cost = method._n_runs(inputs._nominal)
    pure, surrogate = surrogates.model_or_pce(model, inputs, max_evaluations, key)

    def statistic(fractions: Array, key: Array) -> dict[str, Array]:
        # As a plain function, a surrogate that jumps is accepted: slopes only guide the search.
        found = method.measure(
            trace_model(pure.point, inputs.names), inputs._at(fractions), key
        ).measures
        return {name: jnp.stack([value] * 2) for name, value in found.items()}

    return _bounds(statistic, statistic, inputs, key, cost, surrogate, inputs.names)

"""Bounds on moments, on the CDF and on Sobol' indices."""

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
from jaxuq._core.result import Status, first_status
from jaxuq._imprecise import extremes, surrogates
from jaxuq._imprecise.boxes import ImpreciseInputs
from jaxuq._imprecise.result import Bounds
from jaxuq._imprecise.search import minima
from jaxuq._inputs.joint import columns_from_unit
from jaxuq._inputs.sequences import stream
from jaxuq._models.pure import PureModel, map_model
from jaxuq._models.traced import output_shape
from jaxuq._numerics.statistics import safe_sqrt
from jaxuq._propagation.method import STEP_FUNCTION
from jaxuq._sensitivity.sobol import Sobol
from jaxuq._surrogates.surrogate import POOR_FIT

_REPLICATES = 4

Statistic = Callable[[Array, Array], dict[str, Array]]
"""From the shares of the parameters' intervals and a key, each quantity's two ends, `(2, ...)`."""


def _outputs(model: PureModel, inputs: ImpreciseInputs, n: int, shares: Array, key: Array) -> Array:
    """A sample of the least and the greatest output, `(2, n, *out)`."""
    p = stream("sobol", len(inputs), n).points(key, np.arange(n, dtype=np.uint32))
    x = columns_from_unit(inputs._at(shares), p).T
    if inputs._free:
        y = jax.lax.map(
            lambda s: map_model(extremes.Extreme(model, inputs, s), x), jnp.array([1.0, -1])
        )
    else:
        y = jnp.stack([map_model(model, x)] * 2)
    return refuse_zero_gradient(y, x, STEP_FUNCTION)


def _bounds(
    statistic: Statistic,
    guide: Statistic,
    inputs: ImpreciseInputs,
    key: Array,
    price: tuple[int, int],
    surrogate: Any,
    labels: tuple[Any, ...] = (),
) -> Bounds:
    """Search by `guide`, a smooth stand-in that rises with `statistic`; and then measure that at
    the points found, on fresh samples."""
    k, calls = len(inputs.parameter_names), np.zeros(2, int)
    shapes = jax.eval_shape(statistic, np.zeros(k), key)
    sizes = np.cumsum([shape.size for shape in shapes.values()])[:-1]

    def flat(found: dict[str, Array], sign: float = 1.0) -> Array:
        return jnp.concatenate(
            [jnp.stack([found[n][0], sign * found[n][1]]).ravel() for n in shapes]
        )

    @jax.jit
    def guided(shares: Array, j: Any, key: Array) -> tuple[Array, Array]:
        return jax.grad(lambda s: ((v := flat(guide(s, key), -1.0))[j], v), has_aux=True)(shares)

    def evaluated(shares: np.ndarray, j: int) -> tuple[Any, Any]:
        calls[:] += 1
        return jax.device_get(guided(shares, j, key))[::-1]

    count, settled = sum(shape.size for shape in shapes.values()), True
    places = np.zeros((count, 0))
    if k:
        places, settled = minima(evaluated, k, 2e-3)
    distinct, which = (
        np.unique(places, axis=0, return_inverse=True) if k else (places[:1], [0] * count)
    )
    measure = jax.jit(lambda shares, own: flat(statistic(shares, own)))
    keys = [subkey(key, i + 1) for i in range(_REPLICATES)]
    table = np.array([[measure(shares, own) for own in keys] for shares in distinct])
    repeats = table[np.ravel(which), :, np.arange(count)]
    calls[0] += len(distinct) * _REPLICATES

    def named(values: np.ndarray) -> dict[str, Array]:
        parts = zip(shapes.items(), np.split(values, sizes), strict=True)
        return jax.device_put(
            {n: part.reshape(*s.shape, *values.shape[1:]) for (n, s), part in parts}
        )

    low, high = inputs._limits
    poor = surrogate is not None and np.asarray(surrogate.loo_error) > POOR_FIT
    spent = (
        calls[0] * price[0],
        calls[0] * price[1] + calls[1] * price[0] // extremes.cost(inputs)[0],
    )
    return Bounds(
        _code=first_status(
            (~np.isfinite(repeats), Status.NOT_FINITE),
            (poor, Status.POOR_FIT),
            (not settled, Status.NO_EXTREME),
        ),
        n_evaluations=int(spent[0]) if surrogate is None else surrogate.n_evaluations,
        n_gradients=int(spent[1]) if surrogate is None else 0,
        ranges=named(repeats.mean(axis=1)),
        errors=named(repeats.std(axis=1, ddof=1) / _REPLICATES**0.5),
        parameters=named(low + places * (high - low)),
        parameter_names=inputs.parameter_names,
        labels=labels,
        surrogate=surrogate,
    )._warned()


def _price(model: PureModel, inputs: ImpreciseInputs, n: int) -> tuple[int, int]:
    """The evaluations and gradients of one sample."""
    searches = 2 * int(np.prod(output_shape(model, len(inputs)))) if inputs._free else 1
    evaluations, gradients = extremes.cost(inputs)
    return n * searches * evaluations, n * searches * gradients


def _std_range(y: Array) -> Array:
    """The least and greatest standard deviation of a law between two samples `(2, n, *out)`."""
    centre = jax.lax.stop_gradient(y.mean(axis=(0, 1)))
    low, high = jnp.sort(y - centre, axis=1)

    def halve(_: Any, bracket: Array) -> Array:
        middle = bracket.mean(axis=0)
        above = jnp.clip(middle, low, high).mean(axis=0) > middle
        return jnp.where(above, bracket.at[0].set(middle), bracket.at[1].set(middle))

    # The least is as near one value as it can be. The greatest is low up to a level, and then high.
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
    """The ranges of the output's `mean` and `std`, each `(2, *out)`. A driver.

    Parameters are searched by gradients, from the best of their box's corners and of points inside.
    For free p-boxes the model is also minimised and maximised at every sampled point; the ranges
    then enclose the true ones, provided that these local searches succeed, and the mean's is exact
    for a monotone model.

    Args:
        model: A continuous JAX function, a surrogate or a `BlackBox`.
        inputs: Their p-boxes.
        n: The Sobol' points of each estimate.
        max_evaluations: For a `BlackBox`: the runs of the one surrogate that stands in for it.
        key: An int or a JAX key.

    Examples:
        >>> inputs = uq.ImpreciseInputs([uq.PBox(uq.Normal, mean=(-1, 2), std=1)])
        >>> print(uq.bound_moments(lambda x: x[0] ** 2, inputs).mean.round(2))
        [1. 5.]
    """
    n, key = checks.count(n, "n", 16), as_key(key)
    pure, surrogate = surrogates.stand_in(model, inputs, max_evaluations, key)

    def statistic(shares: Array, key: Array) -> dict[str, Array]:
        y = _outputs(pure, inputs, n, shares, key)
        return {
            "mean": y.mean(axis=1),
            "std": _std_range(y) if inputs._free else safe_sqrt(y.var(axis=1)),
        }

    return _bounds(statistic, statistic, inputs, key, _price(pure, inputs, n), surrogate)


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

    The default is 25 values across the output's range; they are the result's `labels`. For small
    probabilities use `bound_failure_probability`. The rest is as for `bound_moments`.

    Examples:
        >>> inputs = uq.ImpreciseInputs([uq.PBox(uq.Normal, mean=(0, 1), std=1)])
        >>> print(uq.bound_cdf(lambda x: x[0], inputs, [1.0]).cdf.round(2).ravel())
        [0.5  0.84]
    """
    n, key = checks.count(n, "n", 16), as_key(key)
    pure, surrogate = surrogates.stand_in(model, inputs, max_evaluations, key)
    if values is None:
        spread = np.asarray(map_model(pure, inputs.sample(4096, method="sobol", key=key)))
        values = np.linspace(np.nanquantile(spread, 0.001), np.nanquantile(spread, 0.999), 25)
    levels = np.atleast_1d(as_floats(values, "values"))
    if levels.ndim != 1 or not np.isfinite(levels).all():
        raise InvalidValueError("`values` must be a list of finite numbers.")

    def statistic(shares: Array, key: Array) -> dict[str, Array]:
        y = _outputs(pure, inputs, n, shares, key)[::-1, ..., None]
        return {"cdf": jnp.where(jnp.isnan(y), jnp.nan, 1.0 * (y <= levels)).mean(axis=1)}

    def guide(shares: Array, key: Array) -> dict[str, Array]:
        """The log odds of a smoothed CDF, which keep their slope in the tails."""
        y = _outputs(pure, inputs, n, shares, key)[::-1, ..., None]
        gaps = (levels - y) / (
            0.03 * safe_sqrt(y.var(axis=1, keepdims=True)) + 1e-12 * np.abs(levels).max() + 1e-300
        )
        share = jax.nn.sigmoid(jnp.clip(gaps, -30, 30))
        return {"cdf": jnp.log(share.mean(axis=1)) - jnp.log((1 - share).mean(axis=1))}

    labels = tuple(levels.tolist())
    return _bounds(statistic, guide, inputs, key, _price(pure, inputs, n), surrogate, labels)


def bound_sobol_indices(
    model: Callable[..., Any],
    inputs: ImpreciseInputs,
    *,
    n: int = 2**12,
    max_evaluations: int | None = None,
    key: Key = 0,
) -> Bounds:
    """The ranges of the `first_order` and `total_order` indices, each `(2, *out, d)`, for
    parametric p-boxes (Schöbi & Sudret 2019). `n` is that of `Sobol`; the rest is as for
    `bound_moments`.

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
    players = method._players(inputs._at(np.full(len(inputs.parameter_names), 0.5)))
    pure, surrogate = surrogates.stand_in(model, inputs, max_evaluations, key)

    def statistic(shares: Array, key: Array) -> dict[str, Array]:
        found = method._measure(pure.point, inputs._at(shares), key).measures
        return {name: jnp.stack([value] * 2) for name, value in found.items()}

    price = method.n * method._width(len(players.active)), 0
    return _bounds(statistic, statistic, inputs, key, price, surrogate, inputs.names)

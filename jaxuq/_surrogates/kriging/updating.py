"""Adding runs to conditioned Gaussian processes without changing their hyperparameters."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuq._core.arrays import ArrayLike, as_points, is_traced, namespace
from jaxuq._core.errors import InvalidValueError
from jaxuq._core.module import replace
from jaxuq._numerics.kernels import Kernel
from jaxuq._surrogates.kriging import data as design
from jaxuq._surrogates.kriging import fitting, process
from jaxuq._surrogates.kriging.data import Training, map_groups
from jaxuq._surrogates.kriging.likelihood import Observations
from jaxuq._surrogates.kriging.process import Conditioned
from jaxuq._surrogates.kriging.search import SearchSpace
from jaxuq._surrogates.runs import check_finite, read_outputs


def _join(old: Any, new: Any) -> Any:
    return jax.tree.map(lambda a, b: namespace(a, b).concatenate([a, b]), old, new)


def add_runs(
    old: Training, x: ArrayLike, y: ArrayLike, gradients: ArrayLike, noise: ArrayLike
) -> Training:
    """Check the new runs, and append them to the training data."""
    runs, known = old.runs, old.extras.noise
    points = as_points(x, runs.names)
    if points.ndim == 1 and gradients is not None:
        gradients = as_points(gradients, runs.names, "gradients")[None]
    design.check_gradient_order(x, runs, gradients)
    x = points.reshape(-1, len(runs.names))
    check_finite(x, "x")
    y = read_outputs(y, (len(x), *runs.y.shape[1:]), runs.output_names)
    if noise is None and known is not None and not is_traced(known) and (known == known[0]).all():
        noise = known[:1].reshape(1, *runs.y.shape[1:])
    required = ("gradients", gradients, old.extras.gradients), ("noise", noise, known)
    for name, given, had in required:
        if (given is None) != (had is None):
            verb = "needs" if given is None else "cannot take"
            raise InvalidValueError(f"`update` {verb} `{name}`, to match what `fit` was given.")

    new = replace(runs, x=x, y=y, rows=np.arange(len(x)), n_given=len(x))
    extras = _join(old.extras, design.read_extras(new, gradients, noise))
    x, y, rows = _join((runs.x, runs.y, runs.rows), (x, y, runs.n_given + new.rows))
    runs = replace(runs, x=x, y=y, rows=rows, n_given=runs.n_given + new.n_given)
    design.check_size(len(x), extras.per_point, len(old.terms))
    if not is_traced(runs, old.scales):
        changed = ~np.isclose(x, x[0], 1e-12, 0).all(axis=0)
        for i in np.flatnonzero((old.scales.factor == 0) & changed):
            raise InvalidValueError(
                f"Input {runs.names[i]!r} was constant in the fit, so it has no length scale. Fit "
                "again on all the runs."
            )
    first = design.find_duplicates(
        runs, old.scales, fitting.exact_runs(extras, old.estimates_noise)
    )
    first = _join(old.first, first[len(old.first) :])
    return old._replace(runs=runs, extras=extras, first=first)


@jax.jit
def _extend(kernel: Kernel, state: Conditioned, data: Observations, new: Array) -> Conditioned:
    def one(state: Conditioned, data: Observations) -> Conditioned:
        inverse = jnp.pad(state[0].inverse, (0, len(data.y) - len(state[0].inverse)))
        return process.extend(kernel, (replace(state[0], inverse=inverse), state[1]), data, new)

    return map_groups(one, state, data)


def condition(kernel: Kernel, training: Training, old: Conditioned, n_old: int) -> Conditioned:
    """Condition the processes `old` also on the runs of `training` from index `n_old` on."""
    data = training.observe()
    if is_traced(data, old):  # There is no second try, so the new rows get jitter from the start.
        least = jnp.maximum(old[1].jitter, fitting.min_jitter(data.used.shape[1]))
        old = old[0], replace(old[1], jitter=least)
    state = _extend(kernel, old, data, np.arange(n_old, len(training.runs.x)))
    if is_traced(state):
        return state
    if (np.asarray(data.y).any(axis=1) & (np.asarray(old[0].variance) == 0)).any():
        raise InvalidValueError(
            "An output was constant in the fit, so it has no hyperparameters. Fit again on all "
            "the runs."
        )
    values = slice(None, None, data.per_point)
    pivots = np.diagonal(np.asarray(state[0].inverse), axis1=1, axis2=2)[:, values]
    if fitting.has_safe_pivots(pivots, np.asarray(data.used)[0]):
        return state
    # The new runs are too close to the old for the present jitter, so start again with more.
    ratio, variance, jitter = map(np.asarray, (old[1].ratio, old[0].variance, old[1].jitter))
    fixed = np.log(np.column_stack([old[0].lengths, ratio]))
    spaces = SearchSpace(fixed, np.zeros((*fixed.shape, 0)), variance, 0 * ratio, jitter)
    return fitting.condition(kernel, data, spaces, fixed[:, :0], "likelihood")

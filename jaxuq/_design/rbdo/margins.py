"""The reliability constraints at a design: by FORM, by inverse FORM, or as sampled quantiles."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuq._core.arrays import AnyArray
from jaxuq._core.blocks import pad_rows
from jaxuq._design.quantiles import smooth_quantile
from jaxuq._design.rbdo.formulation import DesignLimitState, Formulation, Margins
from jaxuq._inputs.sequences import stream
from jaxuq._reliability.approximations.options import spread_starts
from jaxuq._reliability.approximations.search import FARTHEST, Goal, Limits, search

FORM_TOLERANCE = 1e-4
"""The tolerance on a design point. A margin is stationary there, so its error is the square."""

_MAX_STEPS = 40
"""The most steps towards a design point at one design. The next design's search continues it."""

_CHUNK = 512
"""A quantile is differentiated this many points at a time, so that one compilation serves all."""

_FAILURES = 400
"""The default sample is as accurate as a Monte Carlo sample with this many failures: 5% in Pf."""


def _in_design(state: DesignLimitState, design: Array, u: Array, components: Array) -> Any:
    """The gradient in the design of each limit state at its own point `u`, and its value there."""
    one = state.model.jacobian_of(
        lambda design, u, j: (state.at(design)._components(u)[j],) * 2, has_aux=True
    )
    return jax.vmap(one, (None, 0, 0))(design, u, components)


@jax.jit
def performance_measures(
    state: DesignLimitState, design: Array, beta: Array, components: Array, starts: Array, n: Array
) -> tuple[Margins, Array]:
    """The performance measures after at most `n` steps of inverse FORM, and the work spent."""
    goal = Goal(components[:, None], jnp.ones_like(beta), beta)
    limits = Limits(FORM_TOLERANCE, n, 0, np.inf)
    found, spent = search(state.at(design), goal, starts[:, None], limits)
    # Even if the search has not ended, the value at a point of the sphere is exact for that point.
    u = found.u[:, 0] * (beta / jnp.linalg.norm(found.u[:, 0], axis=1))[:, None]
    jacobian, values = _in_design(state, design, u, components)
    values = jnp.where(found.nearest_nan[:, 0] <= 1.001 * beta, jnp.nan, values)
    slopes = jnp.where(jnp.isfinite(found.residual), found.lengths[..., 0], 0.0)[:, 0]
    return Margins(values, jacobian, slopes, components, u), spent + len(beta)


@jax.jit
def index_margins(
    state: DesignLimitState, design: Array, beta: Array, components: Array, starts: Array, n: Array
) -> tuple[Margins, Array]:
    """The reliability indices after at most `n` steps of FORM, less their targets `beta`, and the
    work spent."""
    here = state.at(design)
    signs = jnp.where(here._components(jnp.zeros(here.dimension))[components] < 0, -1.0, 1.0)
    limits = Limits(FORM_TOLERANCE, n, 0, np.inf)
    found, spent = search(here, Goal(components[:, None], signs), starts[:, None], limits)
    u, normals, lengths = found.u[:, 0], found.normals[:, 0, 0], found.lengths[:, 0, 0]
    index = signs * (found.values[:, 0, 0] / lengths - (normals * u).sum(axis=1))
    jacobian = _in_design(state, design, u, components)[0] / lengths[:, None]
    # Without a design point, all that is known is the side that the origin is on.
    valid = (found.residual[:, 0] < 1) & (jnp.abs(index) < FARTHEST)
    index = jnp.where(valid, index, signs * FARTHEST)
    index = jnp.where(found.nearest_nan[:, 0] < jnp.minimum(index, beta), jnp.nan, index)
    u, jacobian = jnp.where(valid[:, None], u, starts), jnp.where(valid[:, None], jacobian, 0.0)
    margins = Margins(index - beta, jacobian, jnp.ones_like(beta), components, u)
    return margins, spent + np.array([1, len(beta)])


class FormMargins:
    """Margins from searches for design points, each of which starts where the last one ended.

    Args:
        problem: The problem, whose count of evaluations is kept up to date.
        known: The limit states `(L,)` and their design points `(L, k)` to track. By default there
            is one for each limit state, which starts near the origin.
        kernel: `performance_measures` or `index_margins`.
    """

    def __init__(
        self, problem: Formulation, known: Any = None, kernel: Any = performance_measures
    ) -> None:
        m, self.problem, self.kernel = len(problem.targets), problem, kernel
        self.components = np.arange(m) if known is None else known[0]
        self.points = np.tile(spread_starts(1, problem.k), (m, 1)) if known is None else known[1]

    def __call__(self, z: np.ndarray, steps: int = _MAX_STEPS) -> Margins:
        problem, beta = self.problem, self.problem.targets[self.components]
        arguments = problem.box.from_unit(z), beta, self.components, self.points, steps
        margins, spent = jax.device_get(self.kernel(problem.state, *arguments))
        problem.spent += spent
        self.points = np.where(np.isfinite(margins.values)[:, None], margins.points, self.points)
        return margins

    def fixed(self, z: np.ndarray) -> Margins:
        """The margins with the design points held where they are."""
        return self(z, 0)


@jax.jit
def sample_outputs(state: DesignLimitState, design: Array, u: Array) -> Array:
    """The model's outputs `(N, m)` at one design, for the columns `u` of normal space, `(k, N)`."""
    return state.at(design)._outputs(u).reshape(u.shape[1], -1)


@jax.jit
def _gradient(design: Array, state: DesignLimitState, u: Array, weights: Array, j: Array) -> Array:
    return state.model.jacobian_of(lambda d: weights @ sample_outputs(state, d, u)[:, j])(design)


class QuantileMargins:
    """Margins as smoothed quantiles of each limit state, on one importance sample for all designs.

    The `n` points are Sobol' points of a centred normal distribution, whose variance makes their
    mean squared radius that of the failures.
    """

    def __init__(self, problem: Formulation, key: AnyArray, n: int | None = None) -> None:
        from scipy.special import ndtr, ndtri

        self.problem, beta, k = problem, problem.targets.max(), problem.k
        variance = 1 + beta**2 / k
        precision = 2 - 1 / variance
        # This is E[w²]/Pf² for a linear limit state, and so the points needed per failure.
        cost = (variance / precision) ** (k / 2) * ndtr(-beta * precision**0.5) / ndtr(-beta) ** 2
        n = n or 2 ** int(np.clip(np.ceil(np.log2(_FAILURES * cost)), 14, 20))
        self.u = variance**0.5 * ndtri(stream("sobol", k, n).points(key, np.arange(n)))
        squares = (self.u**2).sum(axis=0)
        self.weights = np.exp(k / 2 * np.log(variance) - (1 - 1 / variance) * squares / 2) / n

    def __call__(self, z: np.ndarray) -> Margins:
        problem, state, design = self.problem, self.problem.state, self.problem.box.from_unit(z)
        y = np.asarray(sample_outputs(state, design, self.u))
        problem.spent[0] += len(y)
        rows = []
        for j, beta in enumerate(problem.targets):
            used, weights, change = smooth_quantile(y[:, j], self.weights, beta)
            size = -(-len(used) // _CHUNK) * _CHUNK
            u, padded = pad_rows(self.u.T[used], size), np.pad(weights, (0, size - len(used)))
            chunks = (slice(i, i + _CHUNK) for i in range(0, size, _CHUNK))
            slope = sum(np.asarray(_gradient(design, state, u[c].T, padded[c], j)) for c in chunks)
            problem.spent[1] += len(used)
            most_probable = u[np.linalg.norm(u, axis=1).argmin()]
            rows.append((weights @ y[used, j], slope, -change, j, most_probable))
        return Margins(*map(np.array, zip(*rows, strict=True)))

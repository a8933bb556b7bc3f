"""What is checked at the final design, apart from the search that led to it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuq._core.arrays import AnyArray
from jaxuq._core.errors import InvalidValueError
from jaxuq._core.keys import subkey
from jaxuq._core.module import replace
from jaxuq._core.result import Status
from jaxuq._design.rbdo.problem import Margins, Problem
from jaxuq._models.pure import Derived
from jaxuq._reliability.approximations import design_points
from jaxuq._reliability.approximations.options import N_STARTS, spread_starts
from jaxuq._reliability.approximations.search import FARTHEST, Limits
from jaxuq._reliability.limit_state import LimitState
from jaxuq._reliability.sampling.importance import ImportanceSampling, around_points
from jaxuq._reliability.sampling.sampler import Rule, Sampler, figures, run

_LANES = 2048
_CHECK = Rule(2 * _LANES, 0.02, 32 * _LANES)
_FAR = 2.0
"""A constraint this far above its target is checked with the fewest points."""


def read_targets(beta: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """One target for each component, flattened."""
    if beta.shape not in ((), shape):
        raise InvalidValueError(
            f"`beta` must be one number, or one for each limit state, {shape}; got {beta.shape}."
        )
    return np.broadcast_to(beta, shape).ravel()


class _Component(Derived):
    index: AnyArray

    def rows(self, x: Array) -> Array:
        return self.model.rows(x).reshape(len(x), -1)[:, self.index]


def _component(state: LimitState, index: int) -> LimitState:
    return replace(state, model=_Component(state.model, np.asarray(index)))


class Indices(NamedTuple):
    """Each component's FORM index `(m,)`, and its design points `(m, P, k)`, nearest first. If a
    probe of the target's sphere `failed`, that is the first point."""

    beta: np.ndarray
    points: np.ndarray
    failed: np.ndarray


@jax.jit
def _index(state: LimitState, last: Array) -> tuple[Array, Array, Array]:
    origin = design_points.at_origin(state)
    starts = jnp.concatenate([last[None], spread_starts(N_STARTS, state.k)[1:]])
    found, spent, code = design_points.find(state, origin, starts, Limits(1e-4, 50, 0, np.inf))
    points = jnp.where(found.valid[0, 0], found.u[0], last)
    return jnp.where(code == int(Status.CONVERGED), found.beta[0, 0, 0], jnp.nan), points, spent


def indices(problem: Problem, z: np.ndarray, margins: Margins) -> Indices:
    """By FORM from many starts; infinite if out of reach, and NaN if the search fails."""
    state, rows = problem.state.at(problem.box.from_unit(z)), []
    is_far = (margins.slopes > 0) & (margins.values > FARTHEST * margins.slopes)
    for j in range(len(problem.targets)):
        own = np.flatnonzero(margins.components == j)
        last = margins.points[own[np.nan_to_num(margins.values[own]).argmin()]]
        *row, spent = jax.device_get(_index(_component(state, j), last))
        problem.spent += spent
        if np.isnan(row[0]) and is_far[own].all():
            row[0] = np.inf
        rows.append(row)
    beta, points = map(np.array, zip(*rows, strict=True))
    failed = np.zeros(len(beta), bool)
    # Where a limit state is flat or jumps, only its values show a failure.
    for target in np.unique(problem.targets):
        probes = 0.99 * target * directions(problem.k)
        y = np.asarray(_probed(state, probes))
        problem.spent[0] += len(y)
        own = (problem.targets == target) & ~(y > 0).all(axis=0) & ~(beta < 0.99 * target)
        failed[own], points[own, 0] = True, probes[y[:, own].argmin(axis=0)]
    return Indices(np.where(failed, np.nan, beta), points, failed)


def directions(k: int) -> np.ndarray:
    """Unit vectors both ways along each axis, and some between."""
    return np.vstack([np.eye(k), -np.eye(k), spread_starts(N_STARTS, k)[1:] / 3])


@jax.jit
def _probed(state: LimitState, u: Array) -> Array:
    return state.outputs(state.physical(u.T)).reshape(len(u), -1)


class Sampled(NamedTuple):
    """Each component's generalised index `(m,)`, its interval `(2, m)`, and the points taken."""

    beta: np.ndarray
    interval: np.ndarray
    n_evaluations: int


def sampled(
    problem: Problem, z: np.ndarray, found: Indices, method: Sampler | None, key: AnyArray
) -> Sampled:
    """By the user's method, or else by importance sampling around the design points."""
    from scipy.special import ndtri

    state, rows = problem.state.at(problem.box.from_unit(z)), []
    for j, target in enumerate(problem.targets):
        own = _component(state, j)
        if method is None:
            centres = found.points[j] * (0.0 if found.beta[j] < 0 else 1.0)
            rule = _CHECK._replace(target=np.inf) if found.beta[j] > target + _FAR else _CHECK
            done = run(around_points(_LANES, centres), own, rule, np.zeros(2, int), subkey(key, j))
        else:
            done = method._run(own, subkey(key, j))
        pf, _, interval, _ = jax.device_get(figures(type(method or ImportanceSampling()), done))
        rows.append((pf, *interval[::-1], int(np.asarray(done.spent)[0])))
    table = np.transpose(rows)
    return Sampled(-ndtri(table[0]), -ndtri(table[1:3]), int(table[3].sum()))

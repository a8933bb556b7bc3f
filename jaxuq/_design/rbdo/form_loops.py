"""The methods that rest on FORM."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuq._core import checks
from jaxuq._core.arrays import AnyArray
from jaxuq._core.result import Status
from jaxuq._design.rbdo.problem import (
    DesignMethod,
    DesignState,
    Margins,
    Problem,
    Solution,
    Stack,
    optimise,
)
from jaxuq._reliability.approximations.options import spread_starts
from jaxuq._reliability.approximations.search import FARTHEST, Goal, Limits, search

_TOLERANCE = 1e-4
"""Of the inner searches. A margin is stationary in its point, so its error is the square."""


def _in_design(
    state: DesignState, design: Array, u: Array, components: Array
) -> tuple[Array, Array]:
    """Each component at its own point, and its gradient in the design."""
    one = state.model.jacobian_of(
        lambda design, u, j: (state.at(design).at(u)[j],) * 2, has_aux=True
    )
    return jax.vmap(one, (None, 0, 0))(design, u, components)[::-1]


@jax.jit
def lowest_values(
    state: DesignState, design: Array, beta: Array, components: Array, starts: Array, steps: Array
) -> tuple[Margins, Array]:
    """The performance measures after at most `steps` of inverse FORM, and what they cost."""
    goal = Goal(components[:, None], jnp.ones_like(beta), beta)
    lanes, spent = search(
        state.at(design), goal, starts[:, None], Limits(_TOLERANCE, steps, 0, np.inf)
    )
    # Even if the search has not ended, the value at a point of the sphere is exact for that point.
    u = lanes.u[:, 0] * (beta / jnp.linalg.norm(lanes.u[:, 0], axis=1))[:, None]
    values, jacobian = _in_design(state, design, u, components)
    values = jnp.where(lanes.nearest_nan[:, 0] <= 1.001 * beta, jnp.nan, values)
    slopes = jnp.where(jnp.isfinite(lanes.residual), lanes.lengths[..., 0], 0.0)[:, 0]
    return Margins(values, jacobian, slopes, components, u), spent + len(beta)  # type: ignore[arg-type]


@jax.jit
def _indices(
    state: DesignState, design: Array, beta: Array, components: Array, starts: Array, steps: Array
) -> tuple[Margins, Array]:
    """The reliability indices less their targets, and what they cost."""
    here = state.at(design)
    signs = jnp.where(here.at(jnp.zeros(here.k))[components] < 0, -1.0, 1.0)
    limits = Limits(_TOLERANCE, steps, 0, np.inf)
    lanes, spent = search(here, Goal(components[:, None], signs), starts[:, None], limits)
    u, normals, lengths = lanes.u[:, 0], lanes.normals[:, 0, 0], lanes.lengths[:, 0, 0]
    index = signs * (lanes.values[:, 0, 0] / lengths - (normals * u).sum(axis=1))
    jacobian = _in_design(state, design, u, components)[1] / lengths[:, None]
    # Without a design point, all that is known is the side that the origin is on.
    found = (lanes.residual[:, 0] < 1) & (jnp.abs(index) < FARTHEST)
    index = jnp.where(found, index, signs * FARTHEST)
    index = jnp.where(lanes.nearest_nan[:, 0] < jnp.minimum(index, beta), jnp.nan, index)
    u, jacobian = jnp.where(found[:, None], u, starts), jnp.where(found[:, None], jacobian, 0.0)
    margins = Margins(index - beta, jacobian, jnp.ones_like(beta), components, u)  # type: ignore[arg-type]
    return margins, spent + np.array([1, len(beta)])


class Follower:
    """Margins by searches that each start where the last one ended."""

    def __init__(self, problem: Problem, known: Any, kernel: Any = lowest_values) -> None:
        m, self.problem, self.kernel = len(problem.targets), problem, kernel
        self.components, self.points = np.arange(m), np.tile(spread_starts(1, problem.k), (m, 1))
        if known is not None:
            self.components, self.points = known

    def __call__(self, z: np.ndarray, steps: int = 40) -> Margins:
        problem, beta = self.problem, self.problem.targets[self.components]
        arguments = problem.box.from_unit(z), beta, self.components, self.points, steps
        margins, spent = jax.device_get(self.kernel(problem.state, *arguments))
        problem.spent += spent
        self.points = np.where(np.isfinite(margins.values)[:, None], margins.points, self.points)
        return margins


class PMA(DesignMethod):
    """The performance measure approach (Tu, Choi & Park 1999), and the default for a JAX model.
    For each trial design, inverse FORM finds the lowest value of each limit state at its target β,
    which must not be negative. That works however safe or unsafe the design is."""

    _name = "the performance measure approach"

    def _solve(self, problem: Problem, start: np.ndarray, key: AnyArray, known: Any) -> Solution:
        return optimise(problem, Follower(problem, known), start)


class RIA(DesignMethod):
    """The reliability index approach (Enevoldsen & Sørensen 1994): for each trial design, FORM
    finds each β. A limit state that cannot reach 0 gives it no guidance, so it starts from the
    deterministic optimum."""

    _name = "the reliability index approach"

    def _solve(self, problem: Problem, start: np.ndarray, key: AnyArray, known: Any) -> Solution:
        follower = Follower(problem, known)
        if known is not None:
            return optimise(problem, Follower(problem, known, _indices), start)
        follower(start)
        first = optimise(problem, functools.partial(follower, steps=0), start, 1e3)
        found = optimise(problem, Follower(problem, None, _indices), first.z)
        return found._replace(history=first.history + found.history)


class SORA(DesignMethod):
    """Sequential optimisation and reliability assessment (Du & Chen 2004). Each cycle optimises
    with the inputs held at fixed points of normal space, and then moves those by inverse FORM. It
    saves runs when there are many design variables, but may cycle if the limit states are curved.

    Args:
        max_iterations: The most cycles.
    """

    max_iterations: int = eqx.field(static=True)

    _name = "SORA"

    def __init__(self, *, max_iterations: int = 30) -> None:
        self.max_iterations = checks.count(max_iterations, "max_iterations")

    def _solve(self, problem: Problem, start: np.ndarray, key: AnyArray, known: Any) -> Solution:
        follower, z = Follower(problem, known), start
        cost_scale = Stack(problem, follower).scales(z)[0]
        history: list[np.ndarray] = []
        for _ in range(self.max_iterations):
            held = optimise(problem, functools.partial(follower, steps=0), z)
            found = Stack(problem, follower).judge(held.z, cost_scale, history + held.history[:-1])
            settled, history, z = np.abs(held.z - z).max() < 1e-6, found.history, held.z
            if found.status == Status.CONVERGED or settled:
                # The held problem vouches for an optimum on a kink.
                return (
                    found._replace(status=held.status)
                    if found.status == Status.NOT_OPTIMAL
                    else found
                )
        # The cycles have not settled. The double loop then has the last word on feasibility.
        found = optimise(problem, follower, z)
        return found._replace(history=history + found.history)

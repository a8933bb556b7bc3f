"""Line sampling and directional simulation: exact integration along random lines."""

import abc
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaincc, xlogy

from jaxuq._core import checks, flow
from jaxuq._core.arrays import AnyArray, ArrayLike, as_points, stored_points
from jaxuq._core.errors import InvalidValueError
from jaxuq._core.keys import subkey
from jaxuq._numerics.special import log_ndtr
from jaxuq._reliability.approximations.form import FORM
from jaxuq._reliability.approximations.half_spaces import lower_ends
from jaxuq._reliability.approximations.search import unit
from jaxuq._reliability.limit_state import LimitState
from jaxuq._reliability.sampling import planes
from jaxuq._reliability.sampling.crossings import Bracket, narrow
from jaxuq._reliability.sampling.sampler import Run, Sampler, Source, lanes_for, run
from jaxuq._reliability.sampling.tally import Block, Failures, choices, normals, pick

_TOLERANCE = 1e-3
_CROSSING_COST = 4
_BEYOND = 1e-18
"""The probability beyond the ends of a ray, where the limit state is taken to keep its sign."""


class Lines(Source):
    """Each line is scanned on a randomly shifted grid, and every change of sign is narrowed."""

    n_steps: int = eqx.field(static=True)

    @property
    def _cost(self) -> int:
        return self.n_steps + _CROSSING_COST

    @abc.abstractmethod
    def _lines(self, key: Array) -> tuple[Array, ...]:
        """The feet and directions `(k, n)`; and `(n,)`: the ends of the scan, the position from
        which failure counts, and the weight."""

    @abc.abstractmethod
    def _mass(self, low: Array, high: Array) -> Array:
        """The probability between two positions."""

    @abc.abstractmethod
    def _log_density(self, t: Array) -> Array:
        """Up to a constant."""

    def _block(
        self, state: LimitState, key: AnyArray, number: Any, active: AnyArray, budget: Any
    ) -> Block:
        key = subkey(key, number)
        feet, directions, grid, start, weights = _scan(self, key)

        def along(t: Array, active: Array) -> Array:
            return state._values(feet + t * directions, active)

        def scan(i: Any, values: Array) -> Array:
            return values.at[i].set(along(grid[i], active))

        values = flow.repeat(self.n_steps, scan, jnp.zeros_like(grid))

        def refine(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            pending, roots, spent = carry
            cell, bracket = _next_crossing(pending, grid, values)
            bracket, cost = narrow(along, bracket, pending.any(axis=0), _TOLERANCE, budget - spent)
            root = jnp.where(jnp.abs(bracket.a - bracket.b) <= _TOLERANCE, bracket.root, jnp.nan)
            return pending & ~cell, jnp.where(cell, root, roots), spent + cost

        crossed = ((values[1:] <= 0) != (values[:-1] <= 0)) & active
        first = crossed, (grid[1:] + grid[:-1]) / 2, active.sum() * self.n_steps
        _, roots, spent = flow.while_loop(lambda carry: carry[0].any(), refine, first)
        active = active & ~jnp.isnan(roots).any()  # A block that the budget cut short is void.
        total, invalid, t = _integrate(self, grid, values, roots, start, key)
        total, invalid = (jnp.where(active, part * weights, 0.0) for part in (total, invalid))
        failures = Failures(feet + t * directions, jnp.maximum(total, 0.0))
        return Block(total, active.sum(), invalid.sum(), failures, spent)


@jax.jit
def _scan(source: Lines, key: Array) -> tuple[Array, ...]:
    feet, directions, low, high, start, weights = source._lines(key)
    steps = np.arange(source.n_steps)[:, None] + choices(key, source.lanes, 2)
    return feet, directions, low + (high - low) * steps / source.n_steps, start, weights


@jax.jit
def _next_crossing(pending: Array, grid: Array, values: Array) -> tuple[Array, Bracket]:
    i, lines = pending.argmax(axis=0), np.arange(grid.shape[1])
    cell = pending & (np.arange(len(pending))[:, None] == i)
    return cell, Bracket(grid[i, lines], grid[i + 1, lines], values[i, lines], values[i + 1, lines])


@jax.jit
def _integrate(
    source: Lines, grid: Array, values: Array, roots: Array, start: Array, key: Array
) -> tuple[Array, Array, Array]:
    """Each line's probability of failure, the part due to NaN, and a failing position."""
    infinite, step = jnp.full_like(grid[:1], jnp.inf), grid[1] - grid[0]
    low, high = jnp.concatenate([-infinite, roots]), jnp.concatenate([roots, infinite])
    failed = values <= 0
    # A stretch shorter than a step is seen only by that share of the grids, and counts for the
    # rest too (Horvitz & Thompson 1952). So thin strips of failure, or of safety, cause no bias.
    alone = jnp.pad((failed[1:-1] != failed[2:]) & (failed[1:-1] != failed[:-2]), ((1, 1), (0, 0)))
    unseen = jnp.where(alone, jnp.maximum(step / jnp.maximum(high - low, 1e-12) - 1, 0.0), 0.0)
    low, high = jnp.maximum(low, start), jnp.maximum(high, start)
    masses = source._mass(low, high) * jnp.where(failed, 1 + unseen, -unseen)

    edges, lines = jnp.cumsum(jnp.maximum(masses, 0.0), axis=0), np.arange(source.lanes)
    node = (edges >= choices(key, source.lanes, 3) * edges[-1]).argmax(axis=0)
    low = jnp.maximum(low[node, lines], grid[node, lines] - step)
    high = jnp.maximum(jnp.minimum(high[node, lines], grid[node, lines] + step), low)
    fall = jnp.clip(source._log_density(high) - source._log_density(low), -30, 30) + 1e-9
    share = jnp.log1p(choices(key, source.lanes, 4) * jnp.expm1(fall)) / fall
    invalid = jnp.where(values == -jnp.inf, masses, 0.0).sum(axis=0)
    return masses.sum(axis=0), invalid, low + jnp.nan_to_num(share) * (high - low)


class _Parallels(Lines):
    """Lines normal to the planes. Each plane's lines count the failures nearest to it."""

    guide: planes.Planes

    def _lines(self, key: Array) -> tuple[Array, ...]:
        alpha, beta, shares = self.guide
        own = pick(shares, choices(key, self.lanes, 0))
        directions, u = alpha[own].T, normals(key, alpha.shape[1], self.lanes)
        feet = u - directions * (directions * u).sum(axis=0)
        start = lower_ends(alpha, beta, shares > 0, own, feet)
        reach = jnp.sqrt(beta[own] ** 2 + 36)
        return feet, directions, jnp.clip(start, -reach, reach - 1), reach, start, 1 / shares[own]

    def _mass(self, low: Array, high: Array) -> Array:
        near, far = jnp.where(high < 0, jnp.stack([-high, -low]), jnp.stack([low, high]))
        return jnp.exp(log_ndtr(-near)) - jnp.exp(log_ndtr(-far))

    def _log_density(self, t: Array) -> Array:
        return -t * t / 2


class _Rays(Lines):
    """Rays from the origin, along which the distance has the χ law of k degrees."""

    k: int = eqx.field(static=True)

    def _lines(self, key: Array) -> tuple[Array, ...]:
        from scipy.special import gammainccinv, gammaincinv

        directions = unit(normals(key, self.k, self.lanes).T)[0].T
        ends = (math.sqrt(2 * f(self.k / 2, _BEYOND)) for f in (gammaincinv, gammainccinv))
        ones = jnp.ones(self.lanes)
        return 0 * directions, directions, *(end * ones for end in ends), 0 * ones, ones

    def _mass(self, low: Array, high: Array) -> Array:
        tails = gammaincc(self.k / 2, jnp.minimum(jnp.concatenate([low[:1], high]), 1e6) ** 2 / 2)
        return tails[:-1] - tails[1:]

    def _log_density(self, t: Array) -> Array:
        return xlogy(self.k - 1, jnp.maximum(t, 1e-9)) - t * t / 2


class LineSampling(Sampler):
    """Exact integration along random lines that run towards a design point (Koutsourelakis et al.
    2004). With several design points, each has lines of its own. It is the cheapest sampler for a
    nearly flat limit state, however many inputs there are.

    Args:
        n: The number of lines.
        n_steps: The points at which each is scanned. Each crossing takes about 4 more.
        direction: One direction to use instead, `(d,)`, in normal space, such as FORM's `alpha`.
        search: A `FORM`, for the options of the search. The default has 9 starts.
        target_cv: Go on after `n` lines until the cv is this small.
        max_evaluations: The budget. With a target, the default is 10⁷; a `BlackBox` has none.

    Examples:
        >>> inputs = uq.Inputs([uq.Normal(0, 1)] * 2)
        >>> g = lambda u: 3 - u[0] + 0.1 * u[1] ** 2
        >>> print(f"{uq.failure_probability(g, inputs, uq.LineSampling(4000)).pf:.1e}")
        1.0e-03
    """

    n_steps: int = eqx.field(static=True)
    direction: Any
    search: FORM

    _name = "line sampling"
    _least_cv = 1e-5  # The crossings are found no more accurately.

    def __init__(
        self,
        n: int = 1000,
        *,
        n_steps: int = 12,
        direction: ArrayLike = None,
        search: FORM | None = None,
        target_cv: float | None = None,
        max_evaluations: int | None = None,
    ) -> None:
        if direction is not None and search is not None:
            raise InvalidValueError("Give `direction` or `search`, not both.")
        self._size(n, target_cv, max_evaluations)
        self.n_steps = checks.count(n_steps, "n_steps", 3)
        self.direction = stored_points(direction, "direction")
        self.search = planes.read_search(search)

    def _run(self, state: LimitState, key: AnyArray) -> Run:
        cost = self.n_steps + _CROSSING_COST
        rule = self._rule(state, cost)
        if self.direction is None:
            guide, spent = planes.find_planes(self.search, state, rule.budget - self.n * cost)
        else:
            given = as_points(flow.frozen(self.direction), state.inputs.names, "direction")
            alpha = unit(state._drop_constants(given).reshape(-1, state.dimension))[0]
            message = "`direction` must be one vector, and not 0 in all the random inputs."
            alpha = checks.require(alpha, jnp.isfinite(alpha) & (len(alpha) == 1), message)
            guide, spent = planes.Planes(alpha, jnp.full(1, 6.0), jnp.ones(1)), np.zeros(2, int)
        source = _Parallels(lanes_for(self.n, state), self.n_steps, guide)
        return run(source, state, rule, spent, key)


class DirectionalSimulation(Sampler):
    """Exact integration along random rays from the origin of normal space (Bjerager 1988).

    Nothing guides it, so nothing misleads it; but beyond about ten inputs few rays meet a rare
    failure. It resolves probabilities down to about 1e-15.

    Args:
        n: The number of rays.
        n_steps: The points at which each is scanned. Each crossing takes about 4 more.
        target_cv: Go on after `n` rays until the cv is this small.
        max_evaluations: The budget. With a target, the default is 10⁷; a `BlackBox` has none.

    Examples:
        >>> inputs = uq.Inputs([uq.Normal(0, 1)] * 2)
        >>> g = lambda u: 25 - u @ u
        >>> result = uq.failure_probability(g, inputs, uq.DirectionalSimulation())
        >>> print(f"{result.pf:.3e} {np.exp(-25 / 2):.3e}")
        3.727e-06 3.727e-06
    """

    n_steps: int = eqx.field(static=True)

    _name = "directional simulation"
    _least_cv = 1e-5

    def __init__(
        self,
        n: int = 10_000,
        *,
        n_steps: int = 12,
        target_cv: float | None = None,
        max_evaluations: int | None = None,
    ) -> None:
        self._size(n, target_cv, max_evaluations)
        self.n_steps = checks.count(n_steps, "n_steps", 3)

    def _run(self, state: LimitState, key: AnyArray) -> Run:
        source = _Rays(lanes_for(self.n, state), self.n_steps, state.dimension)
        return run(source, state, self._rule(state, source._cost), np.zeros(2, int), key)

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
from jaxuq._reliability.sampling.crossings import Bracket, refine_brackets
from jaxuq._reliability.sampling.sampler import BlockSampler, Run, Sampler, batch_size_for, run
from jaxuq._reliability.sampling.tally import Block, Failures, auxiliary_uniforms, normals, pick

_TOLERANCE, _LEAST_CV = 1e-3, 1e-5
"""Each crossing is bracketed to this length and then interpolated. The error that remains is not in
the sample variance, so the cv is given this floor."""

_CROSSING_COST = 4
"""The evaluations that are set aside for locating the crossing of one line."""

_REACH = 6.0
"""A line is scanned to the distance √(β² + 6²), where the density is e⁻¹⁸ of that on its plane. A
given direction has no known β, and is scanned as if that were 6 too."""

_BEYOND = 1e-18
"""The probability beyond the ends of a ray, where the limit state is taken to keep its sign."""


class Lines(BlockSampler):
    """A sampler whose contributions are the probabilities of failure on random lines.

    Each line is scanned on a randomly shifted grid of `n_steps` points, and every change of sign is
    then located.
    """

    n_steps: int = eqx.field(static=True)

    @property
    def _cost(self) -> int:
        return self.n_steps + _CROSSING_COST

    @abc.abstractmethod
    def _lines(self, key: Array) -> tuple[Array, ...]:
        """Draw n lines. This returns their origins and directions, each `(k, n)`; and the two ends
        of the scan, the position from which failure counts, and the weight, each `(n,)`."""

    @abc.abstractmethod
    def _mass(self, low: Array, high: Array) -> Array:
        """The probabilities of the consecutive segments from `low` to `high` on each line."""

    @abc.abstractmethod
    def _log_density(self, t: Array) -> Array:
        """The log density of the position `t` on a line, up to a constant."""

    def _block(
        self, state: LimitState, key: AnyArray, number: Any, active: AnyArray, budget: Any
    ) -> Block:
        key = subkey(key, number)
        origins, directions, grid, start, weights = _scan(self, key)

        def along(t: Array, active: Array) -> Array:
            return state._values(origins + t * directions, active)

        def scan(i: Any, values: Array) -> Array:
            return values.at[i].set(along(grid[i], active))

        values = flow.repeat(self.n_steps, scan, jnp.zeros_like(grid))

        def refine(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            pending, roots, spent = carry
            cell, bracket = _next_crossing(pending, grid, values)
            bracket, cost = refine_brackets(
                along, bracket, pending.any(axis=0), _TOLERANCE, budget - spent
            )
            root = jnp.where(jnp.abs(bracket.a - bracket.b) <= _TOLERANCE, bracket.root, jnp.nan)
            return pending & ~cell, jnp.where(cell, root, roots), spent + cost

        crossed = ((values[1:] <= 0) != (values[:-1] <= 0)) & active
        first = crossed, (grid[1:] + grid[:-1]) / 2, active.sum() * self.n_steps
        _, roots, spent = flow.while_loop(lambda carry: carry[0].any(), refine, first)
        active = active & ~jnp.isnan(roots).any()  # Discard a block that the budget cut short.
        total, invalid, t = _integrate(self, grid, values, roots, start, key)
        total, invalid = (jnp.where(active, part * weights, 0.0) for part in (total, invalid))
        failures = Failures(origins + t * directions, jnp.maximum(total, 0.0))
        return Block(total, active.sum(), invalid.sum(), failures, spent)


@jax.jit
def _scan(sampler: Lines, key: Array) -> tuple[Array, ...]:
    """One block's lines, as `Lines._lines` gives them, but with the grid `(n_steps, n)` in place of
    its ends."""
    origins, directions, low, high, start, weights = sampler._lines(key)
    steps = np.arange(sampler.n_steps)[:, None] + auxiliary_uniforms(key, sampler.batch_size, 2)
    return origins, directions, low + (high - low) * steps / sampler.n_steps, start, weights


@jax.jit
def _next_crossing(pending: Array, grid: Array, values: Array) -> tuple[Array, Bracket]:
    """The first `pending` grid cell of each line, as a mask, and the bracket that it forms."""
    i, lines = pending.argmax(axis=0), np.arange(grid.shape[1])
    cell = pending & (np.arange(len(pending))[:, None] == i)
    return cell, Bracket(grid[i, lines], grid[i + 1, lines], values[i, lines], values[i + 1, lines])


@jax.jit
def _integrate(
    sampler: Lines, grid: Array, values: Array, roots: Array, start: Array, key: Array
) -> tuple[Array, Array, Array]:
    """Each line's probability of failure, the part of it that is due to NaN, and a random failing
    position on it, all `(n,)`."""
    infinite, step = jnp.full_like(grid[:1], jnp.inf), grid[1] - grid[0]
    low, high = jnp.concatenate([-infinite, roots]), jnp.concatenate([roots, infinite])
    failed = values <= 0
    # A segment shorter than a step is seen by only that share of the shifted grids, so it is
    # weighted up (Horvitz & Thompson 1952). Thin strips of failure or safety then cause no bias.
    alone = jnp.pad((failed[1:-1] != failed[2:]) & (failed[1:-1] != failed[:-2]), ((1, 1), (0, 0)))
    unseen = jnp.where(alone, jnp.maximum(step / jnp.maximum(high - low, 1e-12) - 1, 0.0), 0.0)
    low, high = jnp.maximum(low, start), jnp.maximum(high, start)
    masses = sampler._mass(low, high) * jnp.where(failed, 1 + unseen, -unseen)

    # Draw a failing segment by its probability, and a position in it from an exponential density.
    edges, lines = jnp.cumsum(jnp.maximum(masses, 0.0), axis=0), np.arange(sampler.batch_size)
    node = (edges >= auxiliary_uniforms(key, sampler.batch_size, 3) * edges[-1]).argmax(axis=0)
    low = jnp.maximum(low[node, lines], grid[node, lines] - step)
    high = jnp.maximum(jnp.minimum(high[node, lines], grid[node, lines] + step), low)
    fall = jnp.clip(sampler._log_density(high) - sampler._log_density(low), -30, 30) + 1e-9
    share = jnp.log1p(auxiliary_uniforms(key, sampler.batch_size, 4) * jnp.expm1(fall)) / fall
    invalid = jnp.where(values == -jnp.inf, masses, 0.0).sum(axis=0)
    return masses.sum(axis=0), invalid, low + jnp.nan_to_num(share) * (high - low)


class _ParallelLines(Lines):
    """Lines normal to the planes `guide`. The lines of each plane count only the failures in its
    own region, so that overlapping regions count once."""

    guide: planes.Planes

    def _lines(self, key: Array) -> tuple[Array, ...]:
        alpha, beta, shares = self.guide
        own = pick(shares, auxiliary_uniforms(key, self.batch_size, 0))
        directions, u = alpha[own].T, normals(key, alpha.shape[1], self.batch_size)
        origins = u - directions * (directions * u).sum(axis=0)
        start = lower_ends(alpha, beta, shares > 0, own, origins)
        reach = jnp.sqrt(beta[own] ** 2 + _REACH**2)
        return (
            origins,
            directions,
            jnp.clip(start, -reach, reach - 1),
            reach,
            start,
            1 / shares[own],
        )

    def _mass(self, low: Array, high: Array) -> Array:
        near, far = jnp.where(high < 0, jnp.stack([-high, -low]), jnp.stack([low, high]))
        return jnp.exp(log_ndtr(-near)) - jnp.exp(log_ndtr(-far))

    def _log_density(self, t: Array) -> Array:
        return -t * t / 2


class _Rays(Lines):
    """Rays from the origin, along which the distance has the χ distribution with k degrees of
    freedom."""

    k: int = eqx.field(static=True)

    def _lines(self, key: Array) -> tuple[Array, ...]:
        from scipy.special import gammainccinv, gammaincinv

        directions = unit(normals(key, self.k, self.batch_size).T)[0].T
        ends = (math.sqrt(2 * f(self.k / 2, _BEYOND)) for f in (gammaincinv, gammainccinv))
        ones = jnp.ones(self.batch_size)
        return 0 * directions, directions, *(end * ones for end in ends), 0 * ones, ones

    def _mass(self, low: Array, high: Array) -> Array:
        tails = gammaincc(self.k / 2, jnp.minimum(jnp.concatenate([low[:1], high]), 1e6) ** 2 / 2)
        return tails[:-1] - tails[1:]

    def _log_density(self, t: Array) -> Array:
        return xlogy(self.k - 1, jnp.maximum(t, 1e-9)) - t * t / 2


class LineSampling(Sampler):
    """Line sampling (Koutsourelakis et al. 2004), which integrates exactly along random lines.

    The lines are parallel to the direction of a design point, and each design point has lines of
    its own. It is the cheapest sampler for a nearly flat limit state, however many inputs there
    are. For a JAX model it is a pure function.

    Args:
        n: The number of lines.
        n_steps: The evaluations of the scan along each. Each crossing takes about 4 more.
        direction: The important direction to use instead of a search, `(d,)`, in standard normal
            space, such as FORM's `alpha`.
        search: A `FORM`, for the options of the search. The default has 9 starts.
        target_cv: Go on after `n` lines until the cv is this small.
        max_evaluations: The budget. With a target, the default is 10⁷, but a `BlackBox` needs one.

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
    _least_cv = _LEAST_CV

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
        self._set_size(n, target_cv, max_evaluations)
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
            guide, spent = planes.Planes(alpha, jnp.full(1, _REACH), jnp.ones(1)), np.zeros(2, int)
        sampler = _ParallelLines(batch_size_for(self.n, state), self.n_steps, guide)
        return run(sampler, state, rule, spent, key)


class DirectionalSimulation(Sampler):
    """Directional simulation (Bjerager 1988), which integrates exactly along random rays.

    The rays start at the origin of standard normal space. No search guides them, so none can
    mislead them; but beyond about ten inputs, few rays meet a rare failure. It resolves
    probabilities down to about 1e-15. For a JAX model it is a pure function.

    Args:
        n: The number of rays.
        n_steps: The evaluations of the scan along each. Each crossing takes about 4 more.
        target_cv: Go on after `n` rays until the cv is this small.
        max_evaluations: The budget. With a target, the default is 10⁷, but a `BlackBox` needs one.

    Examples:
        >>> inputs = uq.Inputs([uq.Normal(0, 1)] * 2)
        >>> g = lambda u: 25 - u @ u
        >>> result = uq.failure_probability(g, inputs, uq.DirectionalSimulation())
        >>> print(f"{result.pf:.3e} {np.exp(-25 / 2):.3e}")
        3.727e-06 3.727e-06
    """

    n_steps: int = eqx.field(static=True)

    _name = "directional simulation"
    _least_cv = _LEAST_CV

    def __init__(
        self,
        n: int = 10_000,
        *,
        n_steps: int = 12,
        target_cv: float | None = None,
        max_evaluations: int | None = None,
    ) -> None:
        self._set_size(n, target_cv, max_evaluations)
        self.n_steps = checks.count(n_steps, "n_steps", 3)

    def _run(self, state: LimitState, key: AnyArray) -> Run:
        sampler = _Rays(batch_size_for(self.n, state), self.n_steps, state.dimension)
        return run(sampler, state, self._rule(state, sampler._cost), np.zeros(2, int), key)

"""The derivative of a sampled failure probability.

Every parameter θ of the inputs or the model moves the surface G(u) = 0 in standard normal space:

    dPf/dθ = −∫ φ(u) ∂G/∂θ / |∇G| dS    over that surface.

The integral is estimated from the failures that any sampler has found. Through each goes a line in
a direction e, which is followed both ways until it leaves the failure domain. An end at t adds

    −φ(t)/P × ∂G/∂θ × |e·∇G| / (∇Gᵀ Σ ∇G)

to d log Pf/dθ, where P is the probability of the failing segment and Σ = E[eeᵀ]. The last factor
shares each piece of surface among the directions, so the estimate needs no bandwidth, and stays
bounded where a line grazes the surface. The directions are the normals at other failures.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuq._core import flow
from jaxuq._core.gradients import refuse_gradient, refuse_zero_gradient
from jaxuq._core.keys import subkey
from jaxuq._core.module import replace
from jaxuq._numerics.special import log1mexp, log_ndtr, log_normal_pdf
from jaxuq._reliability.approximations.search import unit
from jaxuq._reliability.limit_state import LimitState
from jaxuq._reliability.sampling.crossings import Bracket, refine_brackets
from jaxuq._reliability.sampling.tally import Failures, auxiliary_uniforms, normals, resample

_LINES, _DIRECTIONS = 4096, 256
"""The lines of the surface integral, which set its error to a few percent; and the failures whose
normals serve as their directions."""

_ISOTROPIC = 32
"""One line in so many takes a random direction, so that Σ has full rank."""

_STEP, _STEP_GROWTH = 0.05, 10
"""The first step of the march along a line; it grows by a tenth of the distance covered. A safe gap
that is narrower than a step may be missed."""

_REACH = 30
"""The march ends when t² has grown by this much, where the density has fallen a millionfold."""

_JUMP_FACTOR, _LARGEST_GAP = 1e3, 0.02
"""The limit state jumps at a root if its values at the bracket's ends differ by more than its slope
gives over this multiple of the tolerance, or over the second distance at most."""

_STEP_FUNCTION = (
    "No derivative reaches the limit state's output: it is constant, or a step function such as an "
    "indicator. Return a continuous margin, such as `limit - response`."
)
_ONLY_ONCE = (
    "A sampled failure probability has a first derivative only. Use `uq.FORM()` for a second."
)


@jax.custom_jvp
def log_pf_change(state: LimitState, failures: Failures, key: Array) -> Array:
    """Zero, but with the derivative of log Pf in `state`. That is NaN if the limit state jumps
    across 0."""
    return jnp.zeros(())


@log_pf_change.defjvp
def _(primals: Any, tangents: Any) -> tuple[Array, Array]:
    state, failures, key = primals
    scales, points, weights = _surface(flow.frozen(state), flow.frozen(failures), key)
    weights = refuse_gradient(weights, state, _ONLY_ONCE)
    moved = jax.jvp(lambda s: _weighted(s, scales, points, weights), (state,), (tangents[0],))[1]
    # A parameter that only places a jump has no tangent in the model, yet must get the NaN.
    total = sum(t.sum() for t in jax.tree.leaves(tangents[0]) if t.dtype != jax.dtypes.float0)
    return jnp.zeros(()), moved + jnp.where(jnp.isnan(weights).any(), jnp.nan, 0.0) * total


@jax.jit
def _weighted(state: LimitState, scales: Any, points: Array, weights: Array) -> Array:
    """The weighted sum of G over the fixed `points`, whose derivative is that of log Pf."""
    state = replace(state, _scales=scales)
    return weights @ state._governing(state._outputs(points))[0]


def _unit_gradients(state: LimitState, u: Array) -> tuple[Array, Array]:
    """The unit gradients `(n, k)` at the columns `u`, and their lengths."""

    def value(point: Array) -> Array:
        y = refuse_zero_gradient(state._components(point), point, _STEP_FUNCTION)
        return state._governing(y[None])[0][0]

    batch = min(state.model.block_size, u.shape[1])
    return unit(jax.lax.map(state.model.jacobian_of(value), u.T, batch_size=batch))


@jax.jit
def _surface(state: LimitState, failures: Failures, key: Array) -> tuple[Any, Array, Array]:
    """The quadrature rule for the surface integral: the components' scales, points on the limit
    state, and the weights of ∂G/∂θ there."""
    k, lines = state.dimension, np.arange(_LINES)
    u = failures.points[:, resample(failures.weights, _LINES, key)]
    some = u[:, jnp.argsort(auxiliary_uniforms(key, _LINES, 1))[:_DIRECTIONS]]
    state = state._balanced(state._outputs(some))
    random = unit(normals(subkey(key, 1), k, _LINES).T)[0]
    pool = _unit_gradients(state, some)[0]
    pool = jnp.where(jnp.isfinite(pool), pool, random[-_DIRECTIONS:])
    pool = jnp.concatenate([pool, random[: _DIRECTIONS // _ISOTROPIC]])
    e = pool[(auxiliary_uniforms(key, _LINES, 2) * len(pool)).astype(int)].T
    e = jnp.where(lines % _ISOTROPIC == 0, random.T, e)

    # The second half of the columns goes the other way along the same lines.
    u, e = jnp.tile(u, 2), jnp.concatenate([e, -e], axis=1)
    start = (u * e).sum(axis=0)

    def along(t: Array, active: Array) -> Array:
        return state._values(u + (t - start) * e)

    bracket, ended = _march_to_safety(along, start)
    tolerance = float(jnp.finfo(u.dtype).eps) ** 0.4  # Well above the rounding error of G.
    bracket, _ = refine_brackets(along, bracket, ended, tolerance)
    safe = jnp.where(bracket.value_a > 0, bracket.a, bracket.b)
    points = u + (jnp.where(ended, safe, start) - start) * e
    direction, length = _unit_gradients(state, points)

    high, low = jnp.split(jnp.where(ended, safe, jnp.inf), 2)
    near, far = jnp.where(high < low, jnp.stack([-high, low]), jnp.stack([-low, high]))
    log_mass = log_ndtr(-near) + log1mexp(log_ndtr(-far) - log_ndtr(-near))
    coverage = ((direction @ pool.T) ** 2).mean(axis=1) * (1 - 1 / _ISOTROPIC)
    coverage += 1 / (_ISOTROPIC * k)  # This is ∇Gᵀ Σ ∇G for the unit gradient.
    cosine = jnp.abs((direction * e.T).sum(axis=1))
    weights = -jnp.exp(log_normal_pdf(safe) - jnp.tile(log_mass, 2)) * cosine / (coverage * length)
    largest_gap = min(_JUMP_FACTOR * tolerance, _LARGEST_GAP) * length
    smooth = jnp.abs(bracket.value_a - bracket.value_b) <= largest_gap
    weights = jnp.where(ended, jnp.where(smooth, weights, jnp.nan), 0.0) / _LINES
    # A point that adds nothing is replaced by one on the surface, where the model is well behaved.
    points = jnp.where(ended, points, points[:, ended.argmax(), None])
    return state._scales, points, weights * jnp.where(ended.any(), 1.0, jnp.nan)


def _march_to_safety(along: Any, start: Array) -> tuple[Bracket, Array]:
    """March along each line from `start`. This returns a bracket around the first safe point, and
    whether one was found before the density became negligible."""
    last = jnp.sqrt(start**2 + _REACH)

    def step(carry: tuple[Bracket, Array, Array]) -> tuple[Bracket, Array, Array]:
        bracket, active, t = carry
        bracket = Bracket(bracket.b, t, bracket.value_b, along(t, active)).where(active, bracket)
        ahead = jnp.where(active, t + _STEP + (t - start) / _STEP_GROWTH, t)
        return bracket, active & (bracket.value_b <= 0) & (t < last), ahead

    nothing = jnp.zeros_like(start)
    first = Bracket(start, start, nothing, nothing), jnp.isfinite(start), start
    bracket = jax.lax.while_loop(lambda carry: carry[1].any(), step, first)[0]
    return bracket, (bracket.value_b > 0) & (bracket.b > bracket.a)

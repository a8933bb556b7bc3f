"""The second-order reliability method."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuq._core import checks
from jaxuq._core.arrays import ArrayLike
from jaxuq._core.errors import InvalidValueError
from jaxuq._core.keys import Key
from jaxuq._core.module import replace
from jaxuq._core.result import Status
from jaxuq._models.differences import differentiate
from jaxuq._numerics.special import log_ndtr, log_normal_pdf
from jaxuq._reliability.approximations import form, half_spaces
from jaxuq._reliability.approximations.design_points import SearchResult
from jaxuq._reliability.approximations.estimate import DesignPointEstimate, nan_unless_converged
from jaxuq._reliability.approximations.options import SearchOptions
from jaxuq._reliability.approximations.search import unit
from jaxuq._reliability.limit_state import LimitState, compiled_if_possible

FORMULAS = ("breitung", "hohenbichler", "tvedt")

_AGREEMENT = 1.5
"""The three formulas agree asymptotically, for large β. If they differ by more than this factor,
the asymptotic approximation does not hold."""

_NEGLIGIBLE = 1e-3
"""A design point with less than this share of the largest probability cannot spoil the result, even
if its formulas are singular."""


class SORM(SearchOptions):
    """The second-order reliability method: FORM, corrected for the curvatures at each design point.

    For a JAX model it is a pure function and differentiable, and the curvatures are exact. For a
    `BlackBox` they come from central differences in standard normal space: k(k + 1) runs for k
    random inputs, or 2k gradients. The result has not converged if a formula is singular, or if two
    of them differ by more than a factor of 1.5.

    Args:
        formula: "breitung" (1984), "hohenbichler" (and Rackwitz 1988) or "tvedt" (1983). The
            result holds all three. The other arguments are those of `FORM`.

    Examples:
        >>> g = lambda u: 3 - u[0] + 0.1 * u[1] ** 2
        >>> result = uq.failure_probability(g, uq.Inputs([uq.Normal(0, 1)] * 2), uq.SORM())
        >>> print(f"{result.pf:.4e} {result.curvatures[0]:.3f}")
        1.0672e-03 0.200
    """

    formula: str = eqx.field(static=True)

    def __init__(
        self,
        *,
        formula: str = "breitung",
        n_starts: int | None = None,
        starts: ArrayLike = None,
        tolerance: float | None = None,
        max_iterations: int = 100,
        step: float | None = None,
    ) -> None:
        self.formula = checks.choice(formula, "formula", FORMULAS)
        super().__init__(
            n_starts=n_starts,
            starts=starts,
            tolerance=tolerance,
            max_iterations=max_iterations,
            step=step,
        )

    def estimate(self, limit_state: LimitState, key: Key) -> DesignPointEstimate:
        """Run FORM, and correct it for the curvatures. The key is not used."""
        limit_state._require_known("SORM on", cure="Use FORM or a surrogate.")
        return _sorm(self, limit_state)


def _by_autodiff(state: LimitState, outcome: SearchResult) -> tuple[Any, Any]:
    """The Hessian at each design point divided by the gradient's length, `(G, P, k, k)`, by
    automatic differentiation; and the evaluations and gradients that this took."""

    def one(u: Array, components: Array) -> Array:
        def slope(v: Array) -> Array:
            return state._linearised(v, components)[1][0]

        return state.model.jacobian_of(slope, tall=True)(u) / unit(slope(u))[1]

    found = outcome.found
    cost = found.valid.sum() * np.array([0, state.dimension])
    return jax.vmap(jax.vmap(one))(found.u, found.components), cost


def _by_differences(state: LimitState, outcome: SearchResult) -> tuple[Any, Any]:
    """The Hessian at each design point divided by the gradient's length, `(G, P, k, k)`, by central
    differences; and the evaluations and gradients that this took."""
    found, k = jax.tree.map(np.asarray, outcome.found), state.dimension
    hessians, cost = np.zeros((*found.valid.shape, k, k)), np.zeros(2, int)

    def values(u: np.ndarray, moves: np.ndarray) -> np.ndarray:
        return state._outputs((u + moves).T)

    def gradients(u: np.ndarray, moves: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        return state._gradients(u + moves, np.zeros((len(moves), *shape)), 0.0)

    for at in zip(*np.nonzero(found.valid & (outcome.code == Status.CONVERGED)), strict=True):
        given = functools.partial(gradients, found.u[at]) if state.model.has_gradient else None
        local = differentiate(
            functools.partial(values, found.u[at]), given, k, 2, state._resolution
        )
        hessians[at] = local.hessian.reshape(-1, k, k)[found.components[at][0]] / found.lengths[at]
        cost += local.n_evaluations, local.n_gradients
    return hessians, cost


def _corrections(hessian: Array, alpha: Array, beta: Array) -> tuple[Array, Array]:
    """The principal curvatures `(k − 1,)` at one design point, and each formula's factor on
    Φ(−|β|), `(3,)`, which is NaN where the formula is singular."""
    k = len(alpha)
    householder = alpha + jnp.where(alpha[0] < 0, -1.0, 1.0) * np.eye(k)[0]
    tangents = (np.eye(k) - 2 * jnp.outer(householder, householder) / (householder @ householder))[
        1:
    ]
    projected = tangents @ hessian @ tangents.T
    curvatures = jnp.linalg.eigvalsh(projected)
    # If the origin fails, the formulas give the probability of the safe side.
    side = jnp.where(beta < 0, -1.0, 1.0)
    projected, beta = side * projected, side * beta
    values, vectors = jnp.linalg.eigh(jax.lax.stop_gradient(projected))
    change = vectors.T @ (projected - jax.lax.stop_gradient(projected)) @ vectors

    def inverse_root(z: Array) -> Array:
        """Π (1 + zκ)^(−1/2), with derivatives that stay finite where curvatures are equal."""
        factors = 1 + jax.lax.stop_gradient(z) * values
        factors = jnp.where(factors.real > 0, factors, 1.0) if z.dtype.kind == "f" else factors
        moved = z * change + (z - jax.lax.stop_gradient(z)) * jnp.diag(values)
        rest = jnp.linalg.slogdet(np.eye(k - 1) + moved / factors)
        return jnp.exp(-(jnp.log(factors).sum() + jnp.log(rest.sign) + rest.logabsdet) / 2)

    hazard = jnp.exp(log_normal_pdf(beta) - log_ndtr(-beta))
    breitung = inverse_root(beta)
    terms = (
        breitung - inverse_root(beta + 1) + (beta + 1) * (breitung - inverse_root(beta + 1j).real)
    )
    factors = jnp.stack([breitung, inverse_root(hazard), breitung + (beta - hazard) * terms])
    least = jnp.min(values, initial=0.0)
    regular = (1 + jnp.stack([beta, hazard, beta + 1]) * least > 0) & (factors > 0)
    is_probability = jnp.log(factors) + log_ndtr(-beta) < 0
    return curvatures, jnp.where(regular & is_probability, factors, jnp.nan)


@compiled_if_possible
def _sorm(method: SORM, state: LimitState) -> DesignPointEstimate:
    """Run SORM, as one compiled program if the model is traceable."""
    outcome, shape = form.locate(method, state)
    if outcome.found.beta.shape[2] > 1:
        raise InvalidValueError("SORM does not cover parallel systems. Use FORM, or sampling.")
    hessians, cost = (_by_autodiff if state.traceable else _by_differences)(state, outcome)
    outcome = outcome._replace(spent=outcome.spent + cost)
    return _second_order(method.formula, shape, state._without_model(), outcome, hessians)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _second_order(
    formula: str, shape: tuple[int, ...], state: LimitState, outcome: SearchResult, hessians: Array
) -> DesignPointEstimate:
    """SORM's result, from the design points and the scaled Hessians there."""
    found, chosen = outcome.found, FORMULAS.index(formula)
    beta = found.beta[..., 0]
    curvatures, factors = jax.vmap(jax.vmap(_corrections))(hessians, found.alpha[:, :, 0], beta)
    # A further point that is not locally the nearest is a saddle between true design points.
    valid = found.valid & ~(jnp.isnan(factors[..., 0]) & (np.arange(beta.shape[1]) > 0))
    tails = jnp.where(valid, log_ndtr(-(jnp.abs(beta) if len(beta) == 1 else beta)), -jnp.inf)
    matters = tails > tails.max() + np.log(_NEGLIGIBLE)
    singular = (matters[..., None] & jnp.isnan(factors)).any(axis=(0, 1))
    apart = jnp.nanmax(factors, axis=-1) > _AGREEMENT * jnp.nanmin(factors, axis=-1)
    unreliable = singular[chosen] | singular[:2].any() | (matters & apart).any()

    # Each paraboloid becomes the plane of equal probability.
    side = jnp.where(beta < 0, -1.0, 1.0)[..., None]
    logs = jnp.log(jnp.where(jnp.isnan(factors), 1.0, factors)) + log_ndtr(-side * beta[..., None])
    planes = jnp.concatenate([side * half_spaces.index_of(logs), beta[..., None]], axis=-1)
    by_formula = jax.vmap(half_spaces.log_system, (None, 2, None, None))
    log_pf = by_formula(found.alpha, planes, valid, beta[0, 0] < 0)

    searched = outcome.code == int(Status.CONVERGED)
    code = jnp.where(unreliable, int(Status.SINGULAR_CURVATURE), int(Status.CONVERGED))
    code = jnp.where(jnp.isfinite(hessians).all(), code, int(Status.NOT_FINITE))
    code = jnp.where(searched, code, outcome.code)
    outcome = outcome._replace(found=found._replace(valid=valid))
    answer = log_pf[chosen] * nan_unless_converged(code)
    name = f"SORM ({formula.capitalize()})"
    result = form.report(name, state, outcome, shape, answer, half_spaces.index_of(answer))
    each = jnp.exp(log_pf) * jnp.where(searched & ~jnp.append(singular, False), 1.0, jnp.nan)
    known = jnp.where(searched & valid[:, :1], 1.0, jnp.nan)
    return replace(
        result,
        _code=code,
        curvatures=(curvatures[:, 0] * known).reshape(*shape, state.dimension - 1),
        pf_by_formula=dict(zip((*FORMULAS, "form"), each, strict=True)),
    )

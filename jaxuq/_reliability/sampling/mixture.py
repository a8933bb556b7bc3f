"""Mixtures of isotropic normal laws in normal space, as densities for importance sampling."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuq._core.arrays import AnyArray
from jaxuq._core.keys import subkey
from jaxuq._core.module import replace
from jaxuq._reliability.limit_state import LimitState
from jaxuq._reliability.sampling.sampler import Source
from jaxuq._reliability.sampling.tally import Block, Failures, choices, normals, pick, resample

_RESOLUTIONS = (1, 4, 16, 48)
"""Failures are clustered at each of these, as few clusters suit many inputs, and many clusters a
curved or scattered domain."""

_FITTED_POINTS = 4096
_DEFENSIVE = 0.1


class Proposal(Source):
    """Centres `(K, k)`, standard deviations `(K,)`, and shares `(K,)` that sum to 1."""

    centres: Array
    widths: Array
    shares: Array

    def _log_ratios(self, u: Array) -> Array:
        """Each component's log density over the standard one's, at the columns `u`: `(K, n)`."""
        precision, squares = self.widths[:, None] ** -2, (u * u).sum(axis=0)
        own = (self.centres**2).sum(axis=1)[:, None] * precision / 2
        own += len(u) * jnp.log(self.widths)[:, None]
        return (self.centres * precision) @ u + (1 - precision) / 2 * squares - own

    def weights(self, u: Array) -> Array:
        """The standard density over this one."""
        logs = self._log_ratios(u) + jnp.log(self.shares)[:, None]
        top = logs.max(axis=0)
        return jnp.exp(-top) / (jnp.ones(len(logs)) @ jnp.exp(logs - top))

    def _block(
        self, state: LimitState, key: AnyArray, number: Any, active: AnyArray, budget: Any
    ) -> Block:
        u, weights = _draw(self, subkey(key, number))
        values = state._values(u, active)
        weights = jnp.where(active & (values <= 0), weights, 0.0)
        invalid = jnp.where(values == -jnp.inf, weights, 0.0).sum()
        return Block(weights, active.sum(), invalid, Failures(u, weights), active.sum())


@jax.jit
def _draw(proposal: Proposal, key: Array) -> tuple[Array, Array]:
    n, k = proposal.lanes, proposal.centres.shape[1]
    which = pick(proposal.shares, choices(key, n, 0))
    u = proposal.centres[which].T + proposal.widths[which] * normals(key, k, n)
    return u, proposal.weights(u)


def defended(lanes: int, centres: Array, widths: Array, shares: Array) -> Proposal:
    """These components, and a last, wide one at the origin that reaches as far as they do. It
    bounds the weights, and with few inputs it finds what they miss."""
    shares, k = shares / shares.sum(), centres.shape[1]
    reach = jnp.sqrt(1 + shares @ (centres**2).sum(axis=1) / k)
    return Proposal(
        lanes,
        jnp.concatenate([centres, jnp.zeros((1, k))]),
        jnp.append(widths, reach),
        jnp.append((1 - _DEFENSIVE) * shares, _DEFENSIVE),
    )


def _seeds(u: Array, key: Array) -> Array:
    """Well separated rows of `u`, as in k-means++ (Arthur & Vassilvitskii 2007)."""

    def add(distances: Array, position: Array) -> tuple[Array, Array]:
        seed = u[pick(distances, position)]
        return jnp.minimum(distances, ((u - seed) ** 2).sum(axis=1)), seed

    return jax.lax.scan(add, jnp.full(len(u), 1e9), choices(key, max(_RESOLUTIONS), 1))[1]


def clusters(failures: Failures, key: Array) -> tuple[Array, Array, Array]:
    """Centres, widths and shares of components that may suit these failures.

    Each cluster comes with a width of 1, under which weights have a finite variance behind a
    plane, and with its own, which suits a small domain.
    """
    u = failures.points[:, resample(failures.weights, _FITTED_POINTS, key)].T
    seeds, squares = _seeds(u, key), (u * u).sum(axis=1)

    def update(centres: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        distances = (centres**2).sum(axis=1)[:, None] - 2 * centres @ u.T
        parts = jnp.split(distances, np.cumsum(_RESOLUTIONS[:-1]))
        members = jnp.concatenate([part == part.min(axis=0) for part in parts]).astype(float)
        counts = members.sum(axis=1)
        means = members @ u / jnp.maximum(counts, 1)[:, None]
        variances = members @ squares / jnp.maximum(counts, 1) - (means**2).sum(axis=1)
        return jnp.where(counts[:, None] > 0, means, centres), (counts, variances / u.shape[1])

    start = jnp.concatenate([seeds[:count] for count in _RESOLUTIONS])
    centres, (counts, variances) = jax.lax.scan(update, start, length=6)
    own = jnp.sqrt(jnp.maximum(variances[-1], 1e-8) * (1 + 2 / u.shape[1]))
    shares = counts[-1] / counts[-1].sum() + 0.2 / len(centres)
    widths = jnp.concatenate([jnp.ones_like(own), own])
    return jnp.tile(centres, (2, 1)), widths, jnp.concatenate([0.7 * shares, 0.3 * shares])


@jax.jit
def refitted(proposal: Proposal, failures: Failures, key: Array) -> Proposal:
    """The proposal with the shares that suit fresh `failures`, by expectation-maximisation. It
    keeps a quarter of the old ones, in case those failures missed something."""
    logs = proposal._log_ratios(failures.points[:, resample(failures.weights, _FITTED_POINTS, key)])
    ratios = jnp.exp(logs - logs.max(axis=0))

    def update(_: Any, shares: Array) -> Array:
        return shares * (ratios @ (1 / (shares @ ratios + 1e-300))) / _FITTED_POINTS

    shares = 0.75 * jax.lax.fori_loop(0, 20, update, proposal.shares) + 0.25 * proposal.shares
    usable = failures.weights.sum() > 0
    return replace(proposal, shares=jnp.where(usable, shares / shares.sum(), proposal.shares))

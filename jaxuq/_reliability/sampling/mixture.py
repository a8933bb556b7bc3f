"""Mixtures of isotropic normal distributions, as proposal densities for importance sampling."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuq._core.arrays import AnyArray
from jaxuq._core.keys import subkey
from jaxuq._core.module import replace
from jaxuq._reliability.limit_state import LimitState
from jaxuq._reliability.sampling.sampler import BlockSampler
from jaxuq._reliability.sampling.tally import (
    Block,
    Failures,
    auxiliary_uniforms,
    normals,
    pick,
    resample,
)

_CLUSTER_COUNTS = (1, 4, 16, 48)
"""The failures are clustered into each of these numbers of clusters, since few clusters suit many
inputs, and many clusters suit a curved or disconnected failure domain."""

_FITTED_POINTS, _K_MEANS_STEPS, _EM_STEPS = 4096, 6, 20
"""The effort of fitting a mixture. A rough fit is enough, since importance sampling is unbiased for
any proposal."""

_DEFENSIVE = 0.1
"""The share of the wide component, which bounds the weights (Hesterberg's defensive mixture)."""

_SHARE_FLOOR = 0.2
"""This much is added evenly to the shares of the clusters, so that small ones are sampled too."""

_OWN_WIDTH_SHARE = 0.3
"""The part of a cluster's share that has the cluster's own width. The rest has the safer width
1."""

_OLD_SHARES = 0.25
"""A refit keeps this part of the old shares, in case the new failures missed a region."""


class Proposal(BlockSampler):
    """A Gaussian mixture of K components in standard normal space.

    Attributes:
        centres: The means, `(K, k)`.
        widths: The standard deviations, `(K,)`.
        shares: The mixture weights, which sum to 1, `(K,)`.
    """

    centres: Array
    widths: Array
    shares: Array

    def _log_ratios(self, u: Array) -> Array:
        """The log of each component's density over the standard normal one, `(K, n)`, at the
        columns `u`."""
        precision, squares = self.widths[:, None] ** -2, (u * u).sum(axis=0)
        own = (self.centres**2).sum(axis=1)[:, None] * precision / 2
        own += len(u) * jnp.log(self.widths)[:, None]
        return (self.centres * precision) @ u + (1 - precision) / 2 * squares - own

    def weights(self, u: Array) -> Array:
        """The importance weights `(n,)` at the columns `u`: the standard normal density over this
        one."""
        logs = self._log_ratios(u) + jnp.log(self.shares)[:, None]
        top = logs.max(axis=0)
        return jnp.exp(-top) / (jnp.ones(len(logs)) @ jnp.exp(logs - top))

    def _block(
        self, state: LimitState, key: AnyArray, number: Any, active: AnyArray, budget: Any
    ) -> Block:
        u, weights = _draw(self, subkey(key, number))
        return Block.of_points(u, state._values(u, active), weights, active)


@jax.jit
def _draw(proposal: Proposal, key: Array) -> tuple[Array, Array]:
    """One block of points from the mixture, as columns, and their importance weights."""
    n, k = proposal.batch_size, proposal.centres.shape[1]
    which = pick(proposal.shares, auxiliary_uniforms(key, n, 0))
    u = proposal.centres[which].T + proposal.widths[which] * normals(key, k, n)
    return u, proposal.weights(u)


def defensive_mixture(batch_size: int, centres: Array, widths: Array, shares: Array) -> Proposal:
    """The mixture of these components and a wide one at the origin, which reaches as far as they
    do. That one bounds the weights, and with few inputs it finds regions that they miss."""
    shares, k = shares / shares.sum(), centres.shape[1]
    reach = jnp.sqrt(1 + shares @ (centres**2).sum(axis=1) / k)
    centres, widths = jnp.concatenate([centres, jnp.zeros((1, k))]), jnp.append(widths, reach)
    return Proposal(batch_size, centres, widths, jnp.append((1 - _DEFENSIVE) * shares, _DEFENSIVE))


def _seeds(u: Array, key: Array) -> Array:
    """Well separated rows of `u` from which to start k-means, as in k-means++ (Arthur &
    Vassilvitskii 2007)."""

    def add(distances: Array, position: Array) -> tuple[Array, Array]:
        seed = u[pick(distances, position)]
        return jnp.minimum(distances, ((u - seed) ** 2).sum(axis=1)), seed

    positions = auxiliary_uniforms(key, max(_CLUSTER_COUNTS), 1)
    return jax.lax.scan(add, jnp.full(len(u), 1e9), positions)[1]


def clusters(failures: Failures, key: Array) -> tuple[Array, Array, Array]:
    """The centres, widths and shares of mixture components that cover these failures, by k-means.

    Each cluster gives two components. One has the width 1, under which the weights have a finite
    variance behind a plane. The other has the cluster's own width, which suits a small domain.
    """
    u = failures.points[:, resample(failures.weights, _FITTED_POINTS, key)].T
    seeds, squares = _seeds(u, key), (u * u).sum(axis=1)

    def update(centres: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        distances = (centres**2).sum(axis=1)[:, None] - 2 * centres @ u.T
        parts = jnp.split(distances, np.cumsum(_CLUSTER_COUNTS[:-1]))
        members = jnp.concatenate([part == part.min(axis=0) for part in parts]).astype(float)
        counts = members.sum(axis=1)
        means = members @ u / jnp.maximum(counts, 1)[:, None]
        variances = members @ squares / jnp.maximum(counts, 1) - (means**2).sum(axis=1)
        return jnp.where(counts[:, None] > 0, means, centres), (counts, variances / u.shape[1])

    start = jnp.concatenate([seeds[:count] for count in _CLUSTER_COUNTS])
    centres, (counts, variances) = jax.lax.scan(update, start, length=_K_MEANS_STEPS)
    own = jnp.sqrt(jnp.maximum(variances[-1], 1e-8) * (1 + 2 / u.shape[1]))
    shares = counts[-1] / counts[-1].sum() + _SHARE_FLOOR / len(centres)
    widths = jnp.concatenate([jnp.ones_like(own), own])
    shares = jnp.concatenate([(1 - _OWN_WIDTH_SHARE) * shares, _OWN_WIDTH_SHARE * shares])
    return jnp.tile(centres, (2, 1)), widths, shares


@jax.jit
def refitted(proposal: Proposal, failures: Failures, key: Array) -> Proposal:
    """The proposal with its shares fitted to new `failures`, by expectation-maximisation."""
    logs = proposal._log_ratios(failures.points[:, resample(failures.weights, _FITTED_POINTS, key)])
    ratios = jnp.exp(logs - logs.max(axis=0))

    def update(_: Any, shares: Array) -> Array:
        return shares * (ratios @ (1 / (shares @ ratios + 1e-300))) / _FITTED_POINTS

    fitted = jax.lax.fori_loop(0, _EM_STEPS, update, proposal.shares)
    shares = (1 - _OLD_SHARES) * fitted + _OLD_SHARES * proposal.shares
    usable = failures.weights.sum() > 0
    return replace(proposal, shares=jnp.where(usable, shares / shares.sum(), proposal.shares))

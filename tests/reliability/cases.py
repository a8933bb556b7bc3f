"""Limit states in normal space whose failure probabilities are known independently."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import integrate, stats

import jaxuq as uq

tail = stats.norm.sf


def standard(d):
    return uq.Inputs([uq.Normal(0, 1)] * d)


def truss_deflection(x):
    """The closed form of `uq.problems.truss23()`, for one point or for columns."""
    outer, middle, inner = x[4] + x[9], x[5] + x[8], x[6] + x[7]
    chords = (36 * outer + 100 * middle + 140 * inner) / (x[0] * x[2])
    return chords + 2**0.5 * (2 * outer + 6 * middle + 10 * inner) / (x[1] * x[3])


def one_of(cases, name):
    """The case, as a branch of one program: all then share their compiled kernels."""
    index = np.array([list(cases).index(name)])
    return lambda u: jax.lax.switch(jnp.asarray(index)[0], list(cases.values()), u)


def by_grid(g, step=0.002):
    """Pf in two standard normal inputs by brute force."""
    nodes = np.arange(-8, 8, step)
    weights = stats.norm.pdf(nodes) * step

    def row(i):
        # Each row is shifted, so that a straight boundary does not line up with the grid.
        shifted = nodes + step * ((0.618034 * i) % 1 - 0.5)
        first = jnp.asarray(nodes)[i] + step * ((0.618034 * np.arange(len(nodes))) % 1 - 0.5)
        failed = jax.vmap(g)(jnp.stack([first, shifted], axis=1)) <= 0
        return failed @ weights

    return float(jax.lax.map(row, np.arange(len(nodes))) @ weights)


def _slopes_that_mislead(u):
    """Breitung's (2019) kind: g falls fastest towards the less likely region."""
    first = jnp.where(u[0] > 3.5, 4 - u[0], 0.85 - 0.1 * u[0])
    return jnp.minimum(first, jnp.where(u[1] > 2, 0.5 - 0.1 * u[1], 2.3 - u[1]))


PLANE = {
    "four branches": uq.problems.four_branch().model,
    "four hyperbolas": lambda u: 12.5 - jnp.abs(u[0] * u[1]),
    "misleading slopes": _slopes_that_mislead,
    "hidden cliff": lambda u: jnp.minimum(5.5 - u[0], 1e3 * (4.3 + u[1])),
    "ripples": lambda u: 4 - u[0] + 0.2 * jnp.sin(40 * u[0]) * jnp.cos(31 * u[1]),
    "corner": lambda u: jnp.maximum(u[0] ** 2 - 8 * u[1] + 16, -16 * u[0] + u[1] + 32),
    "small island": lambda u: (u[0] - 3) ** 2 + (u[1] + 2) ** 2 - 0.04,
    "indicator": lambda u: jnp.where(u[0] + u[1] > 6, -1.0, 1.0),
    "staircase": lambda u: jnp.ceil(4.5 - u[1]),
    "ring": lambda u: 30 - u @ u,
    "mostly failing": lambda u: u[0] - 1,
    "waves": lambda u: jnp.sin(2.5 * u[0] + 3.75) + 2 - ((u[0] + 1.5) ** 2 + 4) * (u[1] + 1.5) / 20,
}


def _paraboloid(beta, curvature, k):
    """Pf of beta − u₀ + curvature × (the squares of k other inputs)/2."""
    distribution = stats.chi2(k)
    ends = distribution.ppf(1e-16), distribution.isf(1e-16)
    return integrate.quad(
        lambda s: distribution.pdf(s) * tail(beta + curvature * s / 2), *ends, epsabs=0
    )[0]


HUNDRED = {
    "plane": (lambda u: 5.5 - u.sum() / 10, tail(5.5)),
    "bowl": (lambda u: -4.5 - u[0] + 0.1 * u[1:] @ u[1:], _paraboloid(-4.5, 0.2, 99)),
    "dome": (lambda u: 7 - u[0] - 0.025 * u[1:] @ u[1:], _paraboloid(7, -0.05, 99)),
    "any of all": (lambda u: 4.5 - u.max(), 1 - (1 - tail(4.5)) ** 100),
    "hidden cliff": (
        lambda u: jnp.minimum(5 - u[0], 1e3 * (4 + u[1:].sum() / 99**0.5)),
        tail(5) + tail(4),
    ),
    "two sides": (lambda u: 4.5 - jnp.abs(u.sum() / 10), 2 * tail(4.5)),
    "shell": (lambda u: 180 - u @ u, stats.chi2(100).sf(180)),
    "three at once": (lambda u: (2.5 - u[:3]).max(), tail(2.5) ** 3),
}

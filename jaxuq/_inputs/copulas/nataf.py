"""The Nataf model: Pearson correlations under a Gaussian copula, and the inverse problem (Liu & Der
Kiureghian 1986).

By Mehler's formula, two inputs whose normal scores have correlation r have the Pearson correlation
Σ aₖ bₖ rᵏ, where aₖ and bₖ are the Hermite coefficients of the standardised inputs. So one
quadrature for each input serves every pair and every r.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuq._core.arrays import AnyArray, is_traced
from jaxuq._core.errors import InvalidValueError
from jaxuq._inputs.marginals.base import Marginal
from jaxuq._inputs.marginals.groups import map_marginals
from jaxuq._numerics.roots import increasing_root

_TERMS = 128
"""The length of the series. Its terms decay slowly only for marginals that are far from normal, at
correlations near ±1."""


def _hermite_coefficients(marginal: Marginal) -> Array:
    """The Hermite coefficients of degrees 1 to `_TERMS` of the standardised input. They are 0 for a
    constant."""
    u, x, weights = marginal._rule()
    mean, std = marginal._mean_and_std()
    weighted = weights * (x - mean) / jnp.where(std > 0, std, 1.0)

    def next_degree(pair: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], Array]:
        before, current = pair
        following = (u * current - jnp.sqrt(k) * before) / jnp.sqrt(k + 1)
        return (current, following), following.sum()

    return jax.lax.scan(next_degree, (0 * u, weighted), jnp.arange(float(_TERMS)))[1]


def _series(coefficients: Array, r: Array) -> Array:
    """Mehler's series for every pair of inputs, `(d, d)`, by Horner's rule."""

    def horner(total: Array, column: Array) -> tuple[Array, None]:
        return (total + jnp.outer(column, column)) * r, None

    return jax.lax.scan(horner, jnp.zeros_like(r), coefficients.T, reverse=True)[0]


@jax.jit
def pearson_correlation(matrix: Array, marginals: tuple[Marginal, ...]) -> Array:
    """The Pearson correlation matrix of `marginals` under the Gaussian copula with this matrix."""
    pearson = _series(map_marginals(_hermite_coefficients, marginals), matrix)
    return jnp.where(np.eye(len(marginals), dtype=bool), 1.0, pearson)


@jax.jit
def _solve(pearson: Array, marginals: tuple[Marginal, ...]) -> tuple[Array, Array, Array]:
    """The copula's matrix, with NaN where no solution exists, and the lowest and highest Pearson
    correlation that each pair can attain."""
    coefficients = map_marginals(_hermite_coefficients, marginals)
    coefficients = jnp.where(jnp.isfinite(coefficients), coefficients, 0.0)
    lowest, highest = (_series(coefficients, jnp.full_like(pearson, r)) for r in (-1.0, 1.0))
    diagonal = np.eye(len(marginals), dtype=bool)
    solvable = (lowest < pearson) & (pearson < highest) & ~diagonal

    def mismatch(t: Array) -> Array:
        return jnp.where(solvable, _series(coefficients, jnp.tanh(t)) - pearson, t)

    matrix = jnp.tanh(increasing_root(mismatch, jnp.zeros_like(pearson), 0.25))
    matrix = jnp.where(solvable | (pearson == 0), matrix, jnp.nan)
    return jnp.where(diagonal, 1.0, matrix), lowest, highest


def copula_correlation(
    pearson: AnyArray, marginals: tuple[Marginal, ...], names: Sequence[Any]
) -> AnyArray:
    """The matrix of the Gaussian copula that gives `marginals` these Pearson correlations. One that
    they cannot attain raises an error, or gives NaN if it is traced."""
    solution = _solve(pearson, marginals)
    if is_traced(solution):
        return solution[0]
    matrix, lowest, highest = map(np.asarray, solution)
    for i, j in np.argwhere(np.isnan(matrix))[:1]:
        low, high = lowest[i, j], highest[i, j]
        reason = f"they can only reach correlations between {low:.6g} and {high:.6g}"
        if not high > 0:
            reason = "one of them is a constant or has no finite variance"
        raise InvalidValueError(
            f"Marginals {names[i]!r} and {names[j]!r} cannot have the Pearson correlation "
            f"{pearson[i, j]:.6g}: {reason}."
        )
    return matrix

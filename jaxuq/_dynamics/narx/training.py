"""Expanding the coefficients in the inputs, and refining that on the free-run error."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuq._dynamics.expander import Expander, Table
from jaxuq._dynamics.narx.free_run import Records, free_run, one_step_fits
from jaxuq._dynamics.narx.terms import Dictionary

_STEPS, _MOST_UNKNOWNS, _BLOCK = 10, 1000, 32


@jax.jit
def _linearised(terms: Dictionary, axes: Array, theta: Array, data: tuple[Array, ...]) -> Array:
    """Each run's Gram matrix of its residuals' derivatives along the `axes`, and of themselves."""
    y, u, initial, weights = data

    def residuals(move: Array) -> Array:
        return (
            jnp.where(weights > 0, free_run(terms, theta + axes @ move, u, initial) - y, 0)
            * weights
        )

    slopes, values = jax.jacfwd(lambda move: (residuals(move),) * 2, has_aux=True)(0 * axes[0])
    both = jnp.concatenate([slopes, values[..., None]], axis=-1)
    return both.mT @ both


def _grams(records: Records, terms: Dictionary, axes: np.ndarray, theta: np.ndarray) -> np.ndarray:
    """In blocks of runs; 0 for a run that diverges."""
    data, n = (records.y, records.u, records.initial(terms), records.weights()), len(theta)
    blocks = np.arange(-(-n // _BLOCK) * _BLOCK).clip(max=n - 1).reshape(-1, _BLOCK)
    found = np.vstack(
        [_linearised(terms, axes, theta[k], tuple(v[k] for v in data)) for k in blocks]
    )[:n]
    usable = np.isfinite(found).all(axis=(1, 2)) & (found[:, -1, -1] < 10)
    return np.where(usable[:, None, None], found, 0.0)


class Training(NamedTuple):
    """The expansion of the coefficients, and each run's free-run error when it is left out."""

    table: Table
    errors: np.ndarray


def _first(triangles: np.ndarray, expander: Expander) -> tuple[Table, np.ndarray]:
    """A sparse expansion of the runs' own coefficients, along axes in which the regressors are
    uncorrelated; and those axes. Collinear terms would otherwise lose their balance."""
    p = triangles.shape[-1] - 1
    pooled = triangles[..., :-1].reshape(-1, p)
    norms = np.linalg.norm(pooled, axis=0) + 1e-300
    _, sizes, directions = np.linalg.svd(pooled / norms, full_matrices=False)
    axes = directions.T / sizes.clip(1e-12 * sizes[0]) / norms[:, None] * len(triangles) ** 0.5
    own = np.linalg.solve(axes, one_step_fits(triangles, np.arange(p)).T).T
    # A weak run says little about the nonlinear terms.
    telling = np.linalg.svd(triangles[..., :-1] @ axes, compute_uv=False)[:, -1]
    rows = np.flatnonzero(telling >= 0.2 * np.median(telling))
    fit = expander.fit(own[rows], rows)
    shares = (fit.coefficients**2).sum(axis=1)
    most = max(min(_MOST_UNKNOWNS // p, len(rows) // 2), 1)
    kept = np.sort(np.r_[0, 1 + np.argsort(-shares[1:])[: most - 1]])
    return fit._replace(indices=fit.indices[kept]), axes


def train(records: Records, terms: Dictionary, expander: Expander) -> Training:
    """Levenberg-Marquardt steps on all the runs' free-run errors at once, from the fit of one step
    ahead. Each run counts by the logarithm of its error once that is above the median."""
    table, axes = _first(triangles := records.triangles(terms), expander)
    psi, p = expander.columns(table), len(axes)

    def system(grams: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        pairs = (weights[:, None, None] * psi[:, :, None] * psi[:, None]).reshape(len(psi), -1)
        matrix = (pairs.T @ grams[:, :p, :p].reshape(len(psi), -1)).reshape(psi.shape[1], -1, p, p)
        return matrix.swapaxes(1, 2).reshape(-1, p * psi.shape[1]), (
            (weights * psi.T) @ grams[:, :p, p]
        ).ravel()

    def damped(matrix: np.ndarray, damping: float) -> np.ndarray:
        return matrix + np.diag(damping * np.diag(matrix) + 1e-14 * np.diag(matrix).mean() + 1e-300)

    def theta(values: np.ndarray) -> np.ndarray:
        return psi @ values.reshape(-1, p) @ axes.T

    whitened = np.concatenate([triangles[..., :p] @ axes, triangles[..., p:]], axis=-1)
    matrix, slope = system(whitened.mT @ whitened, np.ones(len(psi)))
    values, damping = np.linalg.solve(damped(matrix, 0.0), slope), 1e-4
    errors, gain = records.errors(terms, theta(values)), np.inf
    for step in range(_STEPS + 1):
        scale = min(np.median(errors), 1.0) + 1e-20
        grams, weights = _grams(records, terms, axes, theta(values)), 1 / (scale + errors)
        matrix, slope = system(grams, weights)
        if step == _STEPS or gain < 0.03 or scale < 1e-18:
            break
        for _ in range(6):
            trial = values - np.linalg.solve(damped(matrix, damping), slope)
            after = records.errors(terms, theta(trial))
            gain = np.log((scale + errors.clip(max=1e3)) / (scale + after.clip(max=1e3))).mean()
            damping = max(damping * (0.03 if gain > 0 else 30), 1e-12)
            if gain > 0:
                values, errors = trial, after
                break

    # Without run i, to first order, by Woodbury's identity in that run's own coefficients.
    inverse = np.linalg.inv(damped(matrix, 1e-12)).reshape(psi.shape[1], p, psi.shape[1], p)
    reach = np.einsum("na,aibj,nb->nij", psi * weights[:, None], inverse, psi, optimize=True)
    moves = np.linalg.pinv(np.eye(p) - reach @ grams[:, :p, :p]) @ reach @ grams[:, :p, p:]
    left_out = records.errors(terms, theta(values) + moves[..., 0] @ axes.T)
    return Training(table._replace(coefficients=values.reshape(-1, p) @ axes.T), left_out)

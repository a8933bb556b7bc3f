"""Expanding the NARX coefficients in the inputs, and refining them on the free-run error."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuq._dynamics.expander import Expander, Expansion
from jaxuq._dynamics.narx.free_run import free_run
from jaxuq._dynamics.narx.records import Records, one_step_fits
from jaxuq._dynamics.narx.terms import Dictionary

_STEPS, _MAX_UNKNOWNS, _BLOCK = 10, 1000, 32
"""What bounds time and memory: the most Levenberg-Marquardt steps, the most unknowns, and the runs
that are differentiated at a time."""

_MIN_GAIN = 0.03
"""The refinement ends when a step lowers the typical free-run error by less than this share."""


@jax.jit
def _linearised(terms: Dictionary, axes: Array, theta: Array, data: tuple[Array, ...]) -> Array:
    """Each run's Gram matrix of [J, r], `(n, p + 1, p + 1)`. Here r holds its weighted free-run
    residuals, and J their derivatives along the `axes` of the coefficients."""
    y, u, initial, weights = data

    def residuals(move: Array) -> Array:
        predicted = free_run(terms, theta + axes @ move, u, initial)
        return jnp.where(weights > 0, predicted - y, 0) * weights

    slopes, values = jax.jacfwd(lambda move: (residuals(move),) * 2, has_aux=True)(0 * axes[0])
    both = jnp.concatenate([slopes, values[..., None]], axis=-1)
    return both.mT @ both


def _grams(records: Records, terms: Dictionary, axes: np.ndarray, theta: np.ndarray) -> np.ndarray:
    """`_linearised` for all the runs, in blocks. A run whose relative error exceeds 10 gets zeros,
    since its linearisation is meaningless."""
    data, n = (records.y, records.u, records.initial(terms), records.weights()), len(theta)
    blocks = np.arange(-(-n // _BLOCK) * _BLOCK).clip(max=n - 1).reshape(-1, _BLOCK)
    parts = [_linearised(terms, axes, theta[k], tuple(v[k] for v in data)) for k in blocks]
    found = np.vstack(parts)[:n]
    usable = np.isfinite(found).all(axis=(1, 2)) & (found[:, -1, -1] < 10)
    return np.where(usable[:, None, None], found, 0.0)


class Training(NamedTuple):
    """The PCE of the coefficients, and each run's free-run error when it is left out, `(n,)`."""

    expansion: Expansion
    errors: np.ndarray


def _initial_expansion(factors: np.ndarray, expander: Expander) -> tuple[Expansion, np.ndarray]:
    """A sparse PCE of the runs' one-step coefficients, and the axes in which it is fitted.

    Along these axes the regressors are uncorrelated. Errors in the coefficients of collinear terms
    would otherwise no longer cancel.
    """
    p = factors.shape[-1] - 1
    pooled = factors[..., :-1].reshape(-1, p)
    norms = np.linalg.norm(pooled, axis=0) + 1e-300
    _, singular, directions = np.linalg.svd(pooled / norms, full_matrices=False)
    axes = directions.T / singular.clip(1e-12 * singular[0]) / norms[:, None] * len(factors) ** 0.5
    local = np.linalg.solve(axes, one_step_fits(factors, np.arange(p)).T).T
    # A weakly excited run says little about the nonlinear terms, and is left out.
    information = np.linalg.svd(factors[..., :-1] @ axes, compute_uv=False)[:, -1]
    rows = np.flatnonzero(information >= 0.2 * np.median(information))
    fit = expander.fit(local[rows], rows)
    shares = (fit.coefficients**2).sum(axis=1)
    most = max(min(_MAX_UNKNOWNS // p, len(rows) // 2), 1)
    kept = np.sort(np.r_[0, 1 + np.argsort(-shares[1:])[: most - 1]])
    return fit._replace(indices=fit.indices[kept]), axes


def train(records: Records, terms: Dictionary, expander: Expander) -> Training:
    """Minimise all the runs' free-run errors by Levenberg-Marquardt, from the one-step-ahead fit.

    Each run counts by the logarithm of its error once that is above the median, which makes this
    iteratively reweighted least squares.

    SciPy's `least_squares` reaches similar errors in as few evaluations, but it needs the Jacobian
    of every time step in every unknown: 140 MB for 30 runs of the Bouc-Wen problem, growing with
    both the runs and the unknowns. Each run depends only on its own p coefficients, so here a Gram
    matrix of order p + 1 for each run gives both the step and the leave-one-out errors. SciPy also
    refuses a start at which a run diverges.
    """
    expansion, axes = _initial_expansion(factors := records.factors(terms), expander)
    psi, p = expander.columns(expansion), len(axes)

    def system(grams: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        pairs = (weights[:, None, None] * psi[:, :, None] * psi[:, None]).reshape(len(psi), -1)
        matrix = (pairs.T @ grams[:, :p, :p].reshape(len(psi), -1)).reshape(psi.shape[1], -1, p, p)
        slope = (weights * psi.T) @ grams[:, :p, p]
        return matrix.swapaxes(1, 2).reshape(-1, p * psi.shape[1]), slope.ravel()

    def damped(matrix: np.ndarray, damping: float) -> np.ndarray:
        return matrix + np.diag(damping * np.diag(matrix) + 1e-14 * np.diag(matrix).mean() + 1e-300)

    def theta(values: np.ndarray) -> np.ndarray:
        return psi @ values.reshape(-1, p) @ axes.T

    whitened = np.concatenate([factors[..., :p] @ axes, factors[..., p:]], axis=-1)
    matrix, slope = system(whitened.mT @ whitened, np.ones(len(psi)))
    values, damping = np.linalg.solve(damped(matrix, 0.0), slope), 1e-4
    errors, gain = records.errors(terms, theta(values)), np.inf
    for step in range(_STEPS + 1):
        scale = min(np.median(errors), 1.0) + 1e-20
        grams, weights = _grams(records, terms, axes, theta(values)), 1 / (scale + errors)
        matrix, slope = system(grams, weights)
        if step == _STEPS or gain < _MIN_GAIN or scale < 1e-18:
            break
        for _ in range(6):
            trial = values - np.linalg.solve(damped(matrix, damping), slope)
            after = records.errors(terms, theta(trial))
            gain = np.log((scale + errors.clip(max=1e3)) / (scale + after.clip(max=1e3))).mean()
            damping = max(damping * (0.03 if gain > 0 else 30), 1e-12)
            if gain > 0:
                values, errors = trial, after
                break

    # Leave each run out to first order, by Woodbury's identity in that run's own coefficients.
    inverse = np.linalg.inv(damped(matrix, 1e-12)).reshape(psi.shape[1], p, psi.shape[1], p)
    leverage = np.einsum("na,aibj,nb->nij", psi * weights[:, None], inverse, psi, optimize=True)
    moves = np.linalg.pinv(np.eye(p) - leverage @ grams[:, :p, :p]) @ leverage @ grams[:, :p, p:]
    left_out = records.errors(terms, theta(values) + moves[..., 0] @ axes.T)
    return Training(expansion._replace(coefficients=values.reshape(-1, p) @ axes.T), left_out)

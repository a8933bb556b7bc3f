"""The reductions of standardised points to a few features, and the cheap polynomial that scores
them."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxuq._core.arrays import AnyArray, namespace
from jaxuq._core.module import Module
from jaxuq._polynomials.indices import Truncation
from jaxuq._surrogates.plain import squared_distances

KINDS = ("tuned", "pca", "kernel-pca")

_WIDTHS, _RIDGES = (0.03, 0.3, 1.5), (1e-3, 1.0)
"""The candidates for kernel PCA's gamma times d, from nearly linear to local; and for the ridge
penalty on the directions, one weak and one strong."""

_STEPS, _STALLED = 25, 0.995
"""Gauss-Newton ends after this many steps, or when one keeps this share of the objective."""

_MAX_AXES, _MAX_KERNELS = 200, 500
"""The most principal axes that directions combine, and the most centres of kernel PCA. The cost is
cubic in both."""

_RANK_TOLERANCE = 1e-6
"""Principal axes with a smaller relative singular value hold only the rounding of the data."""


class Features(Module):
    """A linear map by `weights` of the inputs, or of Gaussian kernels centred at `points`."""

    weights: AnyArray
    points: AnyArray = None
    gamma: AnyArray = 0.0

    def __call__(self, z: AnyArray) -> AnyArray:
        return (z if self.points is None else _kernels(z, self.points, self.gamma)) @ self.weights


def _kernels(z: AnyArray, points: AnyArray, gamma: AnyArray) -> AnyArray:
    return namespace(z, points, gamma).exp(-gamma * squared_distances(z, points))


class Proxy(NamedTuple):
    """The polynomial that stands in for the surrogate while features are selected. `powers` holds
    the exponents of its monomials, `(terms, r)`."""

    powers: np.ndarray

    @classmethod
    def of(cls, r: int, n: int) -> "Proxy":
        """The proxy for r features and n runs. To stay cheap and well determined, it has a degree
        of at most 5, at most 60 terms, and four runs for each term, unless it is linear."""
        degree = max(p for p in range(1, 6) if p == 1 or Truncation(p).count(r) <= min(n / 4, 60))
        return cls(Truncation(degree).terms(np.full(r, degree)).dense(r))

    def columns(self, t: np.ndarray, lowered: AnyArray = 0) -> np.ndarray:
        """The monomials `(n, terms)` of the features `t`, with the exponents `lowered` by this."""
        table = np.cumprod(np.stack([np.ones_like(t), *[t] * self.powers.max()]), axis=0)
        return table[(self.powers - lowered).clip(0), :, np.arange(t.shape[1])].prod(axis=1).T

    def predict(self, t: np.ndarray, y: np.ndarray, at: np.ndarray) -> np.ndarray:
        """Fit `y` on the features `t` by least squares, and predict it `at` other features."""
        centre, spread = t.mean(axis=0), t.std(axis=0) + 1e-300
        fit = np.linalg.lstsq(self.columns((t - centre) / spread), y, rcond=1e-10)[0]
        return self.columns((at - centre) / spread) @ fit


def _ridge_approximation(
    z: np.ndarray, y: np.ndarray, start: np.ndarray, ridge: float
) -> tuple[np.ndarray, np.ndarray]:
    """The directions in which the proxy fits best, and its residuals.

    These are Gauss-Newton steps with variable projection (Hokanson & Constantine 2018) and
    backtracking. The ridge penalty is proportional to the error, and so vanishes for an exact fit.
    """
    r, proxy = start.shape[1], Proxy.of(start.shape[1], len(z))

    def whitened(weights: np.ndarray) -> np.ndarray:
        values, vectors = np.linalg.eigh(np.atleast_2d(np.cov((z @ weights).T)))
        return weights @ (vectors / np.sqrt(values.clip(1e-14 * values.max() + 1e-300)) @ vectors.T)

    def fitted(weights: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        fit = np.linalg.lstsq(psi := proxy.columns(z @ weights), y, rcond=1e-10)[0]
        return psi, fit, y - psi @ fit

    weights = whitened(start)
    for _ in range(_STEPS):
        psi, fit, residuals = fitted(weights)
        slopes = [
            proxy.columns(z @ weights, v) * proxy.powers[:, j] @ fit
            for j, v in enumerate(np.eye(r, dtype=int))
        ]
        jacobian = np.einsum("rnm,nk->nmkr", slopes, z).reshape(len(z), -1)
        q = np.linalg.qr(psi)[0]
        jacobian = (jacobian - q @ (q.T @ jacobian)).reshape(y.size, -1)
        penalty = ridge * np.mean(residuals**2) * z.shape[1] + 1e-12
        gram = jacobian.T @ jacobian + penalty * np.eye(weights.size)
        step = np.linalg.solve(gram, jacobian.T @ residuals.ravel() - penalty * weights.ravel())
        before = np.sum(residuals**2) + penalty * np.sum(weights**2)
        for share in 0.4 ** np.arange(6):
            trial = whitened(weights + share * step.reshape(weights.shape))
            if (after := np.sum(fitted(trial)[2] ** 2) + penalty * np.sum(trial**2)) < before:
                weights = trial
                break
        if after > _STALLED * before:
            break
    return weights, fitted(weights)[2]


def _principal_axes(z: np.ndarray) -> np.ndarray:
    """The principal axes of the points as rows, up to their numerical rank."""
    _, singular, axes = np.linalg.svd(z, full_matrices=False)
    return axes[singular > _RANK_TOLERANCE * singular[0]]


def _directions(z: np.ndarray, y: np.ndarray, ridge: float) -> Iterator[Features]:
    """Yield 1, 2 and more optimised directions. Each new one is started both from the linear fit of
    the residuals and from their principal Hessian direction (Li 1992)."""
    axes = _principal_axes(z)[:_MAX_AXES].T
    z, weights, residuals = z @ axes, np.zeros((axes.shape[1], 0)), y
    while weights.shape[1] < z.shape[1]:
        worst = residuals[:, np.argmax((residuals**2).sum(axis=0))]
        gram = z.T @ z + 0.1 * len(z) * np.eye(z.shape[1])
        values, vectors = np.linalg.eigh(z.T * (worst - worst.mean()) @ z)
        linear = np.linalg.solve(gram, z.T @ worst) + 1e-9 * vectors[:, 0]
        starts = linear, vectors[:, np.abs(values).argmax()]
        trials = [np.column_stack([weights, v / np.std(z @ v)]) for v in starts]
        optima = [_ridge_approximation(z, y, trial, ridge) for trial in trials]
        weights, residuals = min(optima, key=lambda optimum: np.sum(optimum[1] ** 2))
        yield Features(axes @ weights)


def _components(z: np.ndarray, gamma: float | None) -> Iterator[Features]:
    """Yield the first 1, 2 and more principal components; of kernel PCA, if `gamma` is given."""
    if gamma is None:
        axes = _principal_axes(z)
        return (Features(axes[: r + 1].T) for r in range(len(axes)))
    points = z[:: len(z) // _MAX_KERNELS + 1]
    centring = np.eye(len(points)) - 1 / len(points)
    values, vectors = np.linalg.eigh(centring @ _kernels(points, points, gamma) @ centring)
    count = np.count_nonzero(values > 1e-10 * values[-1])
    width = np.asarray(gamma)
    return (Features(centring @ vectors[:, : -r - 2 : -1], points, width) for r in range(count))


def settings(kinds: tuple[str, ...], d: int) -> list[tuple[str, float | None]]:
    """The candidate reductions for d inputs: each of the `kinds` with each value of its
    parameter."""
    values = {"tuned": _RIDGES, "pca": (None,), "kernel-pca": tuple(w / d for w in _WIDTHS)}
    return [(kind, value) for kind in kinds for value in values[kind]]


def reductions(
    setting: tuple[str, float | None], z: np.ndarray, y: np.ndarray, max_features: int
) -> Iterator[Features]:
    """Yield this `setting`'s reductions to 1, 2 and up to `max_features` features."""
    kind, value = setting
    every = _directions(z, y, value or 0) if kind == "tuned" else _components(z, value)
    return itertools.islice(every, max_features)

"""Ways to reduce standardised points to a few features, each judged by a cheap polynomial of
them."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxuq._core.arrays import AnyArray, namespace
from jaxuq._core.module import Module
from jaxuq._polynomials.indices import Truncation

KINDS = ("tuned", "pca", "kernel-pca")

_WIDTHS = (0.03, 0.3, 1.5)
_RIDGES = (1e-3, 1.0)
_STEPS = 25


class Features(Module):
    """`weights` on the points, or on Gaussian kernels at the `sites`."""

    weights: AnyArray
    sites: AnyArray = None
    gamma: AnyArray = 0.0

    def __call__(self, z: AnyArray) -> AnyArray:
        return (z if self.sites is None else _kernels(z, self.sites, self.gamma)) @ self.weights


def _kernels(z: AnyArray, sites: AnyArray, gamma: AnyArray) -> AnyArray:
    squares = (z * z).sum(axis=1)[:, None] - 2 * z @ sites.T + (sites**2).sum(axis=1)
    return namespace(z, sites, gamma).exp(-gamma * squares)


class Proxy(NamedTuple):
    """The monomials of the features, up to a degree that the runs can afford."""

    powers: np.ndarray

    @classmethod
    def of(cls, r: int, n: int) -> "Proxy":
        """For r features and n runs."""
        degree = max(p for p in range(1, 6) if p == 1 or Truncation(p).count(r) <= min(n / 4, 60))
        return cls(Truncation(degree).terms(np.full(r, degree)).dense(r))

    def columns(self, t: np.ndarray, less: AnyArray = 0) -> np.ndarray:
        """`(n, terms)`, with `less` taken off the powers."""
        table = np.cumprod(np.stack([np.ones_like(t), *[t] * self.powers.max()]), axis=0)
        return table[(self.powers - less).clip(0), :, np.arange(t.shape[1])].prod(axis=1).T

    def predict(self, t: np.ndarray, y: np.ndarray, at: np.ndarray) -> np.ndarray:
        """The fit of `y` on the features `t`, `at` others."""
        centre, spread = t.mean(axis=0), t.std(axis=0) + 1e-300
        fit = np.linalg.lstsq(self.columns((t - centre) / spread), y, rcond=1e-10)[0]
        return self.columns((at - centre) / spread) @ fit


def _tuned(
    z: np.ndarray, y: np.ndarray, start: np.ndarray, ridge: float
) -> tuple[np.ndarray, np.ndarray]:
    """The directions on which the proxy fits best, and its residuals: Gauss-Newton steps with the
    coefficients projected out (Hokanson & Constantine 2018), and a ridge that fades with the
    error."""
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
            proxy.columns(z @ weights, own) * proxy.powers[:, j] @ fit
            for j, own in enumerate(np.eye(r, dtype=int))
        ]
        jacobian = np.einsum("rnm,nk->nmkr", slopes, z).reshape(len(z), -1)
        q = np.linalg.qr(psi)[0]
        jacobian = (jacobian - q @ (q.T @ jacobian)).reshape(y.size, -1)
        price = ridge * np.mean(residuals**2) * z.shape[1] + 1e-12
        gram = jacobian.T @ jacobian + price * np.eye(weights.size)
        step = np.linalg.solve(gram, jacobian.T @ residuals.ravel() - price * weights.ravel())
        before = np.sum(residuals**2) + price * np.sum(weights**2)
        for share in 0.4 ** np.arange(6):
            trial = whitened(weights + share * step.reshape(weights.shape))
            if (after := np.sum(fitted(trial)[2] ** 2) + price * np.sum(trial**2)) < before:
                weights = trial
                break
        if after > 0.995 * before:
            break
    return weights, fitted(weights)[2]


def _directions(z: np.ndarray, y: np.ndarray, ridge: float) -> Iterator[Features]:
    """One more each time, started from the residual's slope and from its curvature (Li 1992)."""
    _, sizes, axes = np.linalg.svd(z, full_matrices=False)
    axes = axes[sizes > 1e-6 * sizes[0]][:200].T
    z, weights, residuals = z @ axes, np.zeros((axes.shape[1], 0)), y
    while weights.shape[1] < z.shape[1]:
        worst = residuals[:, np.argmax((residuals**2).sum(axis=0))]
        gram = z.T @ z + 0.1 * len(z) * np.eye(z.shape[1])
        values, vectors = np.linalg.eigh(z.T * (worst - worst.mean()) @ z)
        starts = (
            np.linalg.solve(gram, z.T @ worst) + 1e-9 * vectors[:, 0],
            vectors[:, np.abs(values).argmax()],
        )
        ends = [
            _tuned(z, y, np.column_stack([weights, own / np.std(z @ own)]), ridge) for own in starts
        ]
        weights, residuals = min(ends, key=lambda end: np.sum(end[1] ** 2))
        yield Features(axes @ weights)


def _components(z: np.ndarray, gamma: float | None) -> Iterator[Features]:
    """One more principal component each time, of the points or of their kernels."""
    if gamma is None:
        _, sizes, axes = np.linalg.svd(z, full_matrices=False)
        return (Features(axes[: r + 1].T) for r in np.flatnonzero(sizes > 1e-6 * sizes[0]))
    sites = z[:: len(z) // 500 + 1]
    centring = np.eye(len(sites)) - 1 / len(sites)
    values, vectors = np.linalg.eigh(centring @ _kernels(sites, sites, gamma) @ centring)
    count = np.count_nonzero(values > 1e-10 * values[-1])
    return (
        Features(centring @ vectors[:, : -r - 2 : -1], sites, np.asarray(gamma))
        for r in range(count)
    )


def settings(kinds: tuple[str, ...], d: int) -> list[tuple[str, float | None]]:
    """Each kind with each value of its own parameter."""
    values = {"tuned": _RIDGES, "pca": (None,), "kernel-pca": tuple(w / d for w in _WIDTHS)}
    return [(kind, value) for kind in kinds for value in values[kind]]


def reductions(
    setting: tuple[str, float | None], z: np.ndarray, y: np.ndarray, most: int
) -> Iterator[Features]:
    """Those to 1, 2 and more features."""
    kind, value = setting
    return itertools.islice(
        _directions(z, y, value or 0) if kind == "tuned" else _components(z, value), most
    )

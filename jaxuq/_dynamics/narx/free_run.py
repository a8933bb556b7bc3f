"""Feeding a NARX model its own predictions."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuq._core.arrays import AnyArray
from jaxuq._dynamics.narx.terms import Dictionary


@jax.jit
def free_run(terms: Dictionary, theta: Array, u: Array, initial: Array, kick: Any = 0.0) -> Array:
    """The outputs `(n, T)` for coefficients `(n, p)`. Before the `initial` ones, `(n, k)`, all was
    at rest. The first free step is moved by `kick`."""
    n, m, k = len(u), terms.lags, initial.shape[1]
    given = jnp.pad(initial, ((0, 0), (0, u.shape[1] - k))).T if k else None

    def advance(window: Array, now: Any) -> tuple[Array, Array]:
        t, load, known = now
        window = jnp.vstack([window[:m], load[None], window[m:-1]])
        y = window[0] + (theta.T * terms(window)).sum(axis=0) + kick * (t == k)
        y = jnp.where(t < k, known, y) if k else y
        return jnp.vstack([y[None], window[: m - 1], window[m:]]), y

    steps = jnp.arange(u.shape[1]), u.T, given
    return jax.lax.scan(advance, jnp.zeros((2 * m + 1, n)), steps)[1].T


class Records(NamedTuple):
    """Scaled outputs and excitations `(n, T)`, padded with zeros after their `lengths`; and whether
    all start at rest."""

    y: np.ndarray
    u: np.ndarray
    lengths: np.ndarray
    at_rest: bool

    def take(self, rows: AnyArray) -> "Records":
        """Some of them."""
        return Records(self.y[rows], self.u[rows], self.lengths[rows], self.at_rest)

    def started(self, first: float | None) -> "Records":
        """From rest, with the first excitation times `first`; or for None from their own
        outputs."""
        return self._replace(
            u=np.c_[self.u[:, 0] * (first or 1.0), self.u[:, 1:]], at_rest=bool(first)
        )

    def weights(self) -> np.ndarray:
        """`(n, T)`, such that a run's weighted residuals have its relative error as their sum of
        squares."""
        inside = np.arange(self.y.shape[1]) < self.lengths[:, None]
        squares = self.y.var(axis=1, where=inside) * self.lengths
        return inside / np.sqrt(squares + 1e-12 * squares.max())[:, None]

    def initial(self, terms: Dictionary) -> np.ndarray:
        """What a free run is given."""
        return self.y[:, : 0 if self.at_rest else terms.lags]

    def errors(self, terms: Dictionary, theta: np.ndarray) -> np.ndarray:
        """Each run's free-run error; infinite if it diverges."""
        found, weights = (
            np.asarray(free_run(terms, theta, self.u, self.initial(terms))),
            self.weights(),
        )
        with np.errstate(all="ignore"):
            errors = (((found - self.y) * weights) ** 2).sum(axis=1, where=weights > 0)
        return np.where(errors < 1e6, errors, np.inf)

    def triangles(self, terms: Dictionary) -> np.ndarray:
        """Each run's regression of one step ahead, as R of its QR factors, `(n, p + 1, p + 1)`."""
        size = len(terms.products) + 1
        found = np.zeros((len(self.y), size, size))
        for own, y, u, n in zip(found, self.y, self.u, self.lengths, strict=True):
            r = np.asarray(np.linalg.qr(terms.along(y[:n], u[:n]), mode="r"))
            own[: len(r)] = r / (np.linalg.norm(r[:, -1]) or 1.0)
        return found


def one_step_fits(triangles: np.ndarray, columns: AnyArray) -> np.ndarray:
    """Each run's own coefficients of these terms."""
    own = triangles[..., columns]
    norms = np.linalg.norm(own, axis=1) + 1e-300
    return (np.linalg.pinv(own / norms[:, None], 1e-11) @ triangles[..., -1:])[..., 0] / norms

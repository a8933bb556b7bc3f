"""Free-run simulation, in which a NARX model is fed its own predictions, and its error."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuq._core.arrays import AnyArray
from jaxuq._dynamics.narx.terms import Dictionary


@jax.jit
def free_run(
    terms: Dictionary, theta: Array, u: Array, initial: Array, perturbation: Any = 0.0
) -> Array:
    """Simulate the outputs `(n, T)` for the coefficients `theta`, `(n, p)`, and excitations `u`.

    The first outputs are `initial`, `(n, k)`, and the system is at rest before them. `perturbation`
    is added to the first simulated output.
    """
    n, m, k = len(u), terms.lags, initial.shape[1]
    given = jnp.pad(initial, ((0, 0), (0, u.shape[1] - k))).T if k else None

    def advance(window: Array, now: Any) -> tuple[Array, Array]:
        t, load, known = now
        window = jnp.vstack([window[:m], load[None], window[m:-1]])
        y = window[0] + (theta.T * terms(window)).sum(axis=0) + perturbation * (t == k)
        y = jnp.where(t < k, known, y) if k else y
        return jnp.vstack([y[None], window[: m - 1], window[m:]]), y

    steps = jnp.arange(u.shape[1]), u.T, given
    return jax.lax.scan(advance, jnp.zeros((2 * m + 1, n)), steps)[1].T


class Records(NamedTuple):
    """The training signals, scaled to a largest magnitude of 1.

    Attributes:
        y: The outputs, `(n, T)`, padded with zeros.
        u: The excitations, in the same shape.
        lengths: The number of steps of each run, `(n,)`.
        at_rest: Whether all the runs start from rest.
    """

    y: np.ndarray
    u: np.ndarray
    lengths: np.ndarray
    at_rest: bool

    def take(self, rows: AnyArray) -> "Records":
        """The records of these `rows`."""
        return Records(self.y[rows], self.u[rows], self.lengths[rows], self.at_rest)

    def started(self, first: float | None) -> "Records":
        """The records, simulated from rest with the first excitation multiplied by `first`. For
        None, they are simulated from their own first outputs instead."""
        u = np.c_[self.u[:, 0] * (first or 1.0), self.u[:, 1:]]
        return self._replace(u=u, at_rest=bool(first))

    def weights(self) -> np.ndarray:
        """The weights `(n, T)` that make a run's sum of squared residuals its relative error."""
        inside = np.arange(self.y.shape[1]) < self.lengths[:, None]
        squares = self.y.var(axis=1, where=inside) * self.lengths
        return inside / np.sqrt(squares + 1e-12 * squares.max())[:, None]

    def initial(self, terms: Dictionary) -> np.ndarray:
        """The outputs that a free run starts from, `(n, k)`, with k = 0 from rest."""
        return self.y[:, : 0 if self.at_rest else terms.lags]

    def errors(self, terms: Dictionary, theta: np.ndarray) -> np.ndarray:
        """Each run's relative free-run error, `(n,)`. Above 1e6 it counts as diverged, and is
        infinite."""
        found = np.asarray(free_run(terms, theta, self.u, self.initial(terms)))
        weights = self.weights()
        with np.errstate(all="ignore"):
            errors = (((found - self.y) * weights) ** 2).sum(axis=1, where=weights > 0)
        return np.where(errors < 1e6, errors, np.inf)

    def factors(self, terms: Dictionary) -> np.ndarray:
        """Each run's one-step-ahead regression, compressed to the factor R of the QR factorisation
        of its terms and target, `(n, p + 1, p + 1)`. The target is scaled to unit norm."""
        size = len(terms.products) + 1
        found = np.zeros((len(self.y), size, size))
        for factor, y, u, n in zip(found, self.y, self.u, self.lengths, strict=True):
            r = np.asarray(np.linalg.qr(terms.along(y[:n], u[:n]), mode="r"))
            factor[: len(r)] = r / (np.linalg.norm(r[:, -1]) or 1.0)
        return found


def one_step_fits(factors: np.ndarray, columns: AnyArray) -> np.ndarray:
    """Each run's least-squares coefficients of the terms `columns`, from `Records.factors`."""
    selected = factors[..., columns]
    norms = np.linalg.norm(selected, axis=1) + 1e-300
    return (np.linalg.pinv(selected / norms[:, None], 1e-11) @ factors[..., -1:])[..., 0] / norms

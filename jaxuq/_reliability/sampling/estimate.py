"""The result of a sampling method, and its confidence interval."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuq._core.arrays import AnyArray, is_traced, namespace
from jaxuq._inputs.marginals.bounded import invert_beta
from jaxuq._reliability.method import FailureProbability
from jaxuq._surrogates.prediction import Z95

HISTORY = ("n_evaluations", "pf", "low", "high")


class SamplingEstimate(FailureProbability):
    """The result of a sampling method.

    Attributes:
        names: The names of the inputs.
    """

    names: tuple[str, ...] = eqx.field(static=True)
    _history: Array  # (checkpoints, 4), with rows of NaN where there is none.
    _failure_points: Array

    @property
    def history(self) -> dict[str, Array]:
        """The convergence history, as arrays with one entry for each checkpoint: "n_evaluations",
        "pf", and the ends "low" and "high" of the interval. Under `jit`, NaN pads them."""
        rows: Any = self._history
        if not is_traced(rows) and rows.ndim == 2:
            rows = np.asarray(rows)[~np.isnan(rows[:, 0])]
        return jax.device_put({name: rows[..., i] for i, name in enumerate(HISTORY)})

    @property
    def failure_points(self) -> Array:
        """A sample of the inputs given failure, `(256, d)`, in which points may repeat. It is NaN
        if no failure was found."""
        return self._failure_points


def _student(degrees: AnyArray) -> AnyArray:
    """The 97.5% quantile of Student's t distribution, by Fisher's expansion, which is within 1%
    from 2 degrees of freedom on."""
    z = Z95
    terms = (
        (z**3 + z) / 4,
        (5 * z**5 + 16 * z**3 + 3 * z) / 96,
        (3 * z**7 + 19 * z**5 + 17 * z**3 - 15 * z) / 384,
        (79 * z**9 + 776 * z**7 + 1482 * z**5 - 1920 * z**3 - 945 * z) / 92160,
    )
    return z + sum(term / degrees ** (i + 1) for i, term in enumerate(terms))


def log_interval(pf: AnyArray, cv: AnyArray, degrees: AnyArray) -> AnyArray:
    """Student's 95% confidence interval on the scale of log Pf, where a sum of skewed weights is
    closer to normal. Its ends lie on a new last axis."""
    xp = namespace(pf, cv, degrees)
    factor = xp.exp(xp.minimum(_student(degrees) * cv, 50))
    return xp.stack([pf / factor, xp.minimum(pf * factor, 1.0)], axis=-1)


def binomial_interval(pf: AnyArray, n: AnyArray) -> AnyArray:
    """The exact 95% confidence interval of Clopper and Pearson (1934) for the share `pf` of `n`
    points. Its ends lie on a new last axis."""
    if is_traced(pf, n):
        return _traced_binomial_interval(pf, n)
    from scipy.special import betaincinv

    failed, n = np.rint(np.asarray(pf) * n), np.asarray(n)
    low = np.where(failed == 0, 0.0, betaincinv(failed, n - failed + 1, 0.025))
    high = np.where(failed == n, 1.0, betaincinv(failed + 1, n - failed, 0.975))
    return np.stack([low, high], axis=-1)


def _traced_binomial_interval(pf: Array, n: Array) -> Array:
    """The Clopper-Pearson interval in JAX, which cannot call SciPy's inverse of the beta
    function."""
    failed, n, upper = jnp.rint(pf * n)[..., None], n[..., None], np.array([0.0, 1.0])
    a, b = failed + upper, n - failed + 1 - upper
    usable = (a > 0) & (b > 0)
    p = jnp.broadcast_to(np.array([0.025, 0.975]), a.shape)
    logit = invert_beta(jnp.log(p), jnp.log1p(-p), *(jnp.where(usable, v, 1.0) for v in (a, b)))
    return jnp.where(usable, jax.nn.sigmoid(logit), upper + 0 * a)

"""Orthonormal polynomials of one variable, by their three-term recurrence.

With p₀ = 1, the recurrence is bₖ₊₁ pₖ₊₁(z) = (z − aₖ) pₖ(z) − bₖ pₖ₋₁(z). It is stored as an
array `(degree, 2)` whose row k is (aₖ, bₖ₊₁). The variable is always standardised, z = (x −
mean)/std, so nothing depends on units (Gautschi 2004).
"""

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxuq._core import checks
from jaxuq._core.arrays import AnyArray, namespace
from jaxuq._core.errors import InvalidValueError
from jaxuq._inputs.marginals.base import Marginal, quadrature_rule
from jaxuq._inputs.marginals.bounded import Beta, Uniform
from jaxuq._inputs.marginals.discrete import Constant, Empirical
from jaxuq._inputs.marginals.positive import Exponential, Gamma, LogNormal
from jaxuq._inputs.marginals.symmetric import Normal
from jaxuq._inputs.marginals.tabulated import Tabulated

Native = tuple[float, float, np.ndarray]
"""A law's mean and standard deviation, and its recurrence up to the degree that it allows."""


def orthonormal_polynomials(
    z: Float[AnyArray, "*points"], recurrence: Float[AnyArray, "degree 2 ..."]
) -> Float[Array, "degree+1 *points"]:
    """The polynomials of degree 0 upwards at the standardised values `z`. Pure.

    Args:
        z: Values of (x − mean)/std.
        recurrence: From `recurrence_coefficients`. Trailing axes broadcast against `z`.

    Examples:
        >>> hermite = uq.functional.recurrence_coefficients(uq.Normal(0, 1), 2)
        >>> print(uq.functional.orthonormal_polynomials(jnp.array(3.0), hermite).round(4))
        [1.     3.     5.6569]
    """
    xp = namespace(z, recurrence)
    z = xp.asarray(z, dtype=float)
    values = [xp.ones_like(z)]
    previous: AnyArray = 0.0
    for k in range(len(recurrence)):
        a, b = recurrence[k, 0], recurrence[k, 1]
        values.append(((z - a) * values[-1] - previous) * (1 / b))
        previous = b * values[-2]
    return xp.stack(values)


def gauss_rule(recurrence: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As many nodes and weights as the recurrence has rows (Golub & Welsch 1969).

    The weights come from the polynomials, as eigenvectors lose the digits of the small ones.
    """
    a, b = recurrence.T
    nodes = np.linalg.eigvalsh(np.diag(a) + np.diag(b[:-1], -1))
    values = np.asarray(orthonormal_polynomials(nodes, recurrence[:-1]))
    return nodes, 1 / (values**2).sum(axis=0)


def hermite(degree: int) -> np.ndarray:
    """For the normal law."""
    return np.column_stack([np.zeros(degree), np.sqrt(np.arange(1.0, degree + 1))])


def laguerre(degree: int, shape: float) -> np.ndarray:
    """For the gamma law."""
    k = np.arange(degree)
    return np.column_stack([2 * k, np.sqrt((k + 1) * (k + shape))]) / np.sqrt(shape)


def jacobi(degree: int, alpha: float, beta: float) -> np.ndarray:
    """For the beta law, and with both parameters 1 Legendre's, for the uniform."""
    total = alpha + beta
    k = np.arange(1.0, max(degree, 1))
    s = 2 * k + total
    # On [−1, 1]. The first row is written apart because its general form can be 0/0.
    a = np.r_[(alpha - beta) / total, (alpha - beta) * (total - 2) / ((s - 2) * s)]
    squares = 4 * (k + 1) * (k + alpha) * (k + beta) * (k + total - 1) / (s**2 * (s**2 - 1))
    b = np.sqrt(np.r_[4 * alpha * beta / (total**2 * (total + 1)), squares])
    return (np.column_stack([a - a[0], b]) / b[0])[:degree]


def stieltjes(x: np.ndarray, weights: np.ndarray, degree: int, *, is_rule: bool) -> Native:
    """The recurrence of a discrete measure, by Lanczos's form of the Stieltjes procedure.

    It stops early when the points run out, or, for a quadrature rule, when a polynomial's norm
    comes from the outermost nodes: the moments that it needs do not exist.
    """
    weights = weights / weights.sum()
    rows: list[tuple[float, float]] = []
    with np.errstate(all="ignore"):
        mean = float(weights @ x)
        std = float(np.sqrt(weights @ (x - mean) ** 2))
        z = (x - mean) / std
        vectors = np.sqrt(weights)[None]
        for _ in range(degree if np.ptp(x) > 0 else 0):
            v = z * vectors[-1]
            a = float(v @ vectors[-1])
            for _ in range(2):
                v -= (vectors @ v) @ vectors
            b = float(np.linalg.norm(v))
            rim = (v[:16] @ v[:16] + v[-16:] @ v[-16:]) / b**2 if is_rule else 0.0
            if not (1e-7 < b < np.inf and rim < 1e-10):
                break
            rows.append((a, b))
            vectors = np.vstack([vectors, v / b])
    return mean, std, np.array(rows).reshape(-1, 2)


def native(law: Marginal, degree: int) -> Native:
    """The law's own polynomials: classical ones where they exist, numerical ones otherwise."""
    if isinstance(law, Constant):
        return float(law.value), 1.0, np.zeros((0, 2))
    if isinstance(law, Normal):
        return float(law.location), float(law.scale), hermite(degree)
    if isinstance(law, Exponential | Gamma):
        shape, scale = float(getattr(law, "shape", 1.0)), float(law.scale)
        return float(law.low) + shape * scale, shape**0.5 * scale, laguerre(degree, shape)
    if isinstance(law, Uniform | Beta):
        a, b = float(getattr(law, "alpha", 1.0)), float(getattr(law, "beta", 1.0))
        low, width = float(law.low), float(law.high) - float(law.low)
        std = width * (a * b / (a + b + 1)) ** 0.5 / (a + b)
        return low + width * a / (a + b), std, jacobi(degree, a, b)
    if isinstance(law, Empirical):
        values, counts = np.unique(np.asarray(law.values), return_counts=True)
        return stieltjes(values, counts, min(degree, len(values) - 1), is_rule=False)
    if isinstance(law, Tabulated) and all(law._ends):
        points, masses = jax.device_get(law)._discrete()
        return stieltjes(points, masses, degree, is_rule=False)
    _, x, weights = (np.asarray(part, dtype=float) for part in quadrature_rule(law))
    return stieltjes(x, weights, degree, is_rule=True)


def has_heavy_tail(law: Marginal) -> bool:
    """Whether a tail is heavier than exponential, where a law's own polynomials converge slowly
    or, as for the lognormal, to the wrong function (Ernst et al. 2012)."""
    if isinstance(law, LogNormal):
        return True
    if isinstance(law, Normal | Exponential | Gamma) or np.isfinite(law.support).all():
        return False
    u, x, _ = map(np.asarray, quadrature_rule(law))
    centre = np.interp(0.0, u, x)
    with np.errstate(all="ignore"):
        far, half = (np.abs(np.interp(u[[0, -1]] * share, u, x) - centre) for share in (1, 0.5))
    # An exponential tail grows as u², so fourfold from half way out.
    return not np.all(far <= 4.3 * half)


def recurrence_coefficients(marginal: Marginal, degree: int) -> np.ndarray:
    """The recurrence `(degree, 2)` of a law's own orthonormal polynomials, in (x − mean)/std.

    Hermite, Legendre, Laguerre and Jacobi polynomials come from closed forms, and those of any
    other law from the Stieltjes procedure. A driver.
    """
    checks.instance(marginal, "marginal", Marginal, "a marginal such as `uq.Normal(0, 1)`")
    checks.require_concrete("`recurrence_coefficients`", marginal)
    recurrence = native(marginal, checks.count(degree, "degree", 0))[2]
    if len(recurrence) < degree:
        raise InvalidValueError(
            f"{marginal._label()} has polynomials of its own only up to degree {len(recurrence)}; "
            f"got `degree`={degree}."
        )
    return recurrence

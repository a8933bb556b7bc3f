"""Orthonormal polynomials of one variable, by their three-term recurrence.

With p₀ = 1, the recurrence is bₖ₊₁ pₖ₊₁(z) = (z − aₖ) pₖ(z) − bₖ pₖ₋₁(z). It is stored as an
array `(degree, 2)` whose row k is (aₖ, bₖ₊₁). The variable is always standardised, z = (x −
mean)/std, so nothing depends on units (Gautschi 2004).
"""

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxuq._core import checks
from jaxuq._core.arrays import AnyArray, is_traced, namespace
from jaxuq._core.errors import InvalidValueError
from jaxuq._inputs.marginals.base import Marginal, quadrature_rule
from jaxuq._inputs.marginals.bounded import Beta, Uniform
from jaxuq._inputs.marginals.discrete import Constant, Empirical
from jaxuq._inputs.marginals.positive import Exponential, Gamma, LogNormal
from jaxuq._inputs.marginals.symmetric import Normal
from jaxuq._inputs.marginals.tabulated import Tabulated

Native = tuple[AnyArray, AnyArray, AnyArray]
"""A marginal's mean and standard deviation, and its recurrence up to the degree that it allows."""

CLASSICAL = (Normal, Uniform, Beta, Exponential, Gamma)
"""The marginals whose own polynomials have a recurrence in closed form."""

_BREAKDOWN = 1e-7
"""A Lanczos vector shorter than this is rounding error: the points allow no higher degree."""

_OUTER_NODES, _OUTER_SHARE = 16, 1e-10
"""If so many nodes at each end of a quadrature rule hold more than this share of a polynomial's
squared norm, then the integral has not converged, and the moment is taken not to exist."""

_HEAVY_GROWTH = 4.3
"""An exponential tail grows as the square of the normal score, so fourfold when that doubles. A
tail is heavy if it grows by more than that, with a small margin."""


def orthonormal_polynomials(
    z: Float[AnyArray, "*points"], recurrence: Float[AnyArray, "degree 2 ..."]
) -> Float[Array, "degree+1 *points"]:
    """The polynomials of degree 0 upwards at the standardised values `z`.

    This is a pure function: it works under `jit`, `vmap` and `grad`.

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
    """The Gauss nodes and weights, one for each row of the recurrence (Golub & Welsch 1969).

    The weights come from the polynomials, as eigenvectors lose the digits of the small ones.
    """
    a, b = recurrence.T
    nodes = np.linalg.eigvalsh(np.diag(a) + np.diag(b[:-1], -1))
    values = np.asarray(orthonormal_polynomials(nodes, recurrence[:-1]))
    return nodes, 1 / (values**2).sum(axis=0)


def hermite(degree: int) -> np.ndarray:
    """The recurrence of the Hermite polynomials, for the normal distribution."""
    return np.column_stack([np.zeros(degree), np.sqrt(np.arange(1.0, degree + 1))])


def laguerre(degree: int, shape: AnyArray) -> AnyArray:
    """The recurrence of the generalised Laguerre polynomials, for the gamma distribution."""
    xp, k = namespace(shape), np.arange(degree)
    return xp.column_stack([2 * k, xp.sqrt((k + 1) * (k + shape))]) / xp.sqrt(shape)


def jacobi(degree: int, alpha: AnyArray, beta: AnyArray) -> AnyArray:
    """The recurrence of the Jacobi polynomials, for the beta distribution. With both parameters 1
    they are the Legendre polynomials, for the uniform distribution."""
    xp, total = namespace(alpha, beta), alpha + beta
    k = np.arange(1.0, max(degree, 1))
    s = 2 * k + total
    # On [−1, 1]. The first row is written apart because its general form can be 0/0.
    a = xp.append((alpha - beta) / total, (alpha - beta) * (total - 2) / ((s - 2) * s))
    squares = 4 * (k + 1) * (k + alpha) * (k + beta) * (k + total - 1) / (s**2 * (s**2 - 1))
    b = xp.sqrt(xp.append(4 * alpha * beta / (total**2 * (total + 1)), squares))
    return (xp.column_stack([a - a[0], b]) / b[0])[:degree]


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
            for _ in range(2):  # The second pass of Gram-Schmidt restores orthogonality.
                v -= (vectors @ v) @ vectors
            b = float(np.linalg.norm(v))
            ends = np.r_[v[:_OUTER_NODES], v[-_OUTER_NODES:]]
            if not _BREAKDOWN < b < np.inf or (is_rule and ends @ ends / b**2 >= _OUTER_SHARE):
                break
            rows.append((a, b))
            vectors = np.vstack([vectors, v / b])
    return mean, std, np.array(rows).reshape(-1, 2)


def native(marginal: Marginal, degree: int) -> Native:
    """A marginal's own polynomials: classical ones where they exist, and numerical ones otherwise.
    Only the parameters of the `CLASSICAL` marginals may be traced."""

    def parameter(name: str) -> AnyArray:
        # The uniform and the exponential are a beta and a gamma whose shape parameters are 1.
        value = getattr(marginal, name, 1.0)
        return value if is_traced(value) else float(value)

    if isinstance(marginal, Constant):
        return parameter("value"), 1.0, np.zeros((0, 2))
    if isinstance(marginal, Normal):
        return parameter("location"), parameter("scale"), hermite(degree)
    if isinstance(marginal, Exponential | Gamma):
        low, shape, scale = map(parameter, ("low", "shape", "scale"))
        return low + shape * scale, shape**0.5 * scale, laguerre(degree, shape)
    if isinstance(marginal, Uniform | Beta):
        a, b, low, high = map(parameter, ("alpha", "beta", "low", "high"))
        std = (high - low) * (a * b / (a + b + 1)) ** 0.5 / (a + b)
        return low + (high - low) * a / (a + b), std, jacobi(degree, a, b)
    _require_known(marginal)
    if isinstance(marginal, Empirical):
        values, counts = np.unique(np.asarray(marginal.values), return_counts=True)
        return stieltjes(values, counts, min(degree, len(values) - 1), is_rule=False)
    if isinstance(marginal, Tabulated) and all(marginal._ends):
        points, masses = jax.device_get(marginal)._discrete()
        return stieltjes(points, masses, degree, is_rule=False)
    _, x, weights = (np.asarray(part, dtype=float) for part in quadrature_rule(marginal))
    return stieltjes(x, weights, degree, is_rule=True)


def _require_known(marginal: Marginal) -> None:
    what = (
        f"The own polynomials of a {type(marginal).__name__} have no closed form, so its parameters"
    )
    cure = 'Build the basis with polynomials="normal" or "uniform" for that input.'
    checks.require_concrete(what, marginal, cure=cure)


def has_heavy_tail(marginal: Marginal) -> bool:
    """Whether a tail is heavier than exponential. A marginal's own polynomials then converge slowly
    or, as for the lognormal, to the wrong function (Ernst et al. 2012)."""
    if isinstance(marginal, (*CLASSICAL, LogNormal)):
        return isinstance(marginal, LogNormal)
    _require_known(marginal)
    if np.isfinite(marginal.support).all():
        return False
    u, x, _ = map(np.asarray, quadrature_rule(marginal))
    median = np.interp(0.0, u, x)
    with np.errstate(all="ignore"):
        far, half = (np.abs(np.interp(u[[0, -1]] * share, u, x) - median) for share in (1, 0.5))
    return not np.all(far <= _HEAVY_GROWTH * half)


def recurrence_coefficients(marginal: Marginal, degree: int) -> AnyArray:
    """The recurrence `(degree, 2)` of a marginal's own orthonormal polynomials in (x − mean)/std.

    For a normal, uniform, beta, exponential or gamma marginal it has a closed form, and this is a
    pure function of the parameters: it works under `jit`, `vmap` and `grad`. For any other marginal
    it comes from the Stieltjes procedure, which runs on the host and needs known parameters.
    """
    checks.instance(marginal, "marginal", Marginal, "a marginal such as `uq.Normal(0, 1)`")
    with jax.ensure_compile_time_eval():  # The quadrature of a known marginal must not be traced.
        recurrence = native(marginal, checks.count(degree, "degree", 0))[2]
    if len(recurrence) < degree:
        raise InvalidValueError(
            f"{marginal._label()} has polynomials of its own only up to degree {len(recurrence)}; "
            f"got `degree`={degree}."
        )
    return recurrence

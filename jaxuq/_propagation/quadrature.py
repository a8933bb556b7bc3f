"""Moments by Gauss quadrature."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuq._core import checks
from jaxuq._core.arrays import is_traced
from jaxuq._core.errors import InvalidValueError
from jaxuq._core.keys import Key
from jaxuq._core.result import Status, first_status
from jaxuq._inputs.inputs import Inputs
from jaxuq._inputs.joint import columns_from_normal, dependence_mask
from jaxuq._inputs.marginals import bounded, extremes, positive, symmetric
from jaxuq._inputs.marginals.base import Marginal
from jaxuq._inputs.marginals.groups import map_marginals
from jaxuq._inputs.marginals.truncated import Truncated
from jaxuq._models.protocol import Model
from jaxuq._numerics.statistics import safe_sqrt, varies
from jaxuq._polynomials import grids
from jaxuq._polynomials.recurrences import gauss_rule, hermite, jacobi, orthonormal_polynomials
from jaxuq._propagation.method import STEP_FUNCTION, PropagationMethod
from jaxuq._propagation.statistics import OutputStatistics

_TOLERANCE = 0.05
"""The coarser grid may differ by this share of the standard deviation, and by about this share of
the skewness and the kurtosis. More shows that the quadrature has not settled."""

_ROUNDING_MARGIN = 100
"""An output counts as constant unless it varies by this many times its rounding error, since the
signed weights of a Smolyak grid amplify that error."""

_OWN_RULES: tuple[type, ...] = (bounded.Uniform, bounded.Beta, bounded.Triangular, extremes.Gumbel)
_OWN_RULES += (positive.Exponential, positive.Gamma, positive.Rayleigh, positive.Weibull)
_OWN_RULES += (symmetric.Laplace, symmetric.Logistic)
"""The light-tailed families, whose moments all exist, and which get Gauss rules of their own."""


def _has_own_rule(marginal: Marginal) -> bool:
    """Whether to use this marginal's own Gauss rule, instead of Gauss-Hermite in its standard
    normal coordinate."""
    if isinstance(marginal, Truncated):
        return isinstance(marginal.law, (symmetric.Normal, *_OWN_RULES))
    return isinstance(marginal, _OWN_RULES)


class Quadrature(PropagationMethod):
    """Moments by Gauss quadrature, for a smooth model of a few inputs.

    The mean is exact for polynomials up to `degree`, and so the std up to half of it. These
    are polynomials in the inputs themselves if those are independent and of a light-tailed family,
    and otherwise in their standard normal coordinates.

    The errors are the differences from the next coarser grid, which is run too. The skewness and
    the kurtosis are NaN where the two grids disagree, and there are no quantiles. A Smolyak grid
    varies at most `degree // 2` inputs at once, so it misses interactions of more. For a JAX model
    the method is a pure function.

    Args:
        degree: The polynomial degree to integrate exactly. A rule of j nodes reaches 2j − 1.
        grid: "tensor"; "smolyak", a sparse grid that is far smaller in many inputs; or "auto" for
            the smaller of the two.

    Examples:
        >>> inputs = uq.Inputs([uq.Gamma(mean=2, std=1), uq.Uniform(0, 1)])
        >>> print(f"{uq.propagate(lambda x: x[0] ** 2 * x[1], inputs, uq.Quadrature(7)).mean:.6f}")
        2.500000
    """

    _guards_derivatives = True

    degree: int = eqx.field(static=True)
    grid: str = eqx.field(static=True)

    def __init__(self, degree: int = 7, *, grid: str = "auto") -> None:
        self.degree = checks.count(degree, "degree", 2)
        self.grid = checks.choice(grid, "grid", grids.KINDS)

    def propagate(self, model: Model, inputs: Inputs, key: Key) -> OutputStatistics:
        """Run the model on both grids, in one batch. The key is not used."""
        if not (random := inputs.random_indices):
            raise InvalidValueError("Every input is a constant, so there is nothing to integrate.")
        level, k = self.degree // 2, len(random)
        # Which inputs a traced copula links is unknown, so all of them count as dependent.
        dependent = [True] * len(inputs) if is_traced(inputs.copula) else dependence_mask(inputs)
        is_direct = tuple(_has_own_rule(inputs[i]) and not dependent[i] for i in random)
        # Symmetric rules of odd size share their middle node, which is then run only once.
        even = ~np.array(is_direct) | [isinstance(inputs[i], bounded.Uniform) for i in random]
        fine = grids.Grid.of(self.grid, level, k)
        coarse = grids.Grid.of("tensor" if len(fine.levels) == 1 else "smolyak", level - 1, k)
        indices, factors = zip(fine.nodes(), coarse.nodes(), strict=True)
        points, which = grids.distinct(np.vstack(indices), even)
        split = np.repeat(np.eye(2), list(map(len, factors)), axis=1) * np.concatenate(factors)
        x, weights = _rule(inputs, is_direct, level, points, np.vstack(indices), which, split)
        return _statistics(self, model._statistic_values(x, STEP_FUNCTION), weights)


def _fixed_rules(recurrence: np.ndarray) -> np.ndarray:
    """The Gauss rules of 1, 2, ... nodes for a known recurrence, side by side: the nodes in the
    first row, and the weights in the second."""
    return np.hstack([gauss_rule(recurrence[: size + 1]) for size in range(len(recurrence))])


def _own_rules(marginal: Marginal, level: int) -> Array:
    """The marginal's Gauss rules of 1 to `level + 1` nodes, laid out as in `_fixed_rules`. The
    Stieltjes procedure gives their recurrence, and is differentiable."""
    if isinstance(marginal, bounded.Uniform):
        nodes, weights = _fixed_rules(jacobi(level + 1, 1.0, 1.0))
        return jnp.stack([marginal.mean + marginal.std * nodes, weights])
    (_, x, masses), (mean, std) = marginal._rule(), marginal._mean_and_std()
    z = (x - mean) / std

    def step(state: tuple[Array, Array], _: Any) -> tuple[tuple[Array, Array], Array]:
        current, previous = state
        rest = (z - (a := z * current @ current)) * current - previous
        return (rest / (b := jnp.linalg.norm(rest)), b * current), jnp.stack([a, b])

    root_masses = jnp.where(masses > 0, jnp.sqrt(jnp.where(masses > 0, masses, 1.0)), 0.0)
    recurrence = jax.lax.scan(step, (root_masses, 0 * root_masses), length=level + 1)[1]
    a, b = recurrence.T

    def rule(size: Array) -> Array:
        """The rule of `size` nodes, by the Golub-Welsch algorithm. To keep the shape fixed, the
        further rows of the Jacobi matrix are decoupled and put far above the nodes."""
        kept = np.arange(level + 1) < size
        diagonal = jnp.where(kept, a, 4 * (jnp.abs(a) + b).max() * np.arange(2, level + 3))
        off = jnp.diag((b * jnp.roll(kept, -1) * kept)[:-1], -1)
        nodes = jnp.linalg.eigvalsh(jnp.diag(diagonal) + off + off.T) * kept
        values = orthonormal_polynomials(nodes, recurrence[:-1])
        return jnp.stack([mean + std * nodes, 1 / (kept @ values**2)])

    return jax.vmap(rule, out_axes=1)(jnp.arange(1, level + 2))[:, *np.tril_indices(level + 1)]


@functools.partial(jax.jit, static_argnums=(1, 2))
def _rule(
    inputs: Inputs,
    is_direct: tuple[bool, ...],
    level: int,
    points: Array,
    every: Array,
    which: Array,
    factors: Array,
) -> tuple[Array, Array]:
    """The distinct points `(N, d)`, and their weights in the fine and the coarse grid, `(2, N)`.

    Args:
        inputs: The joint distribution.
        is_direct: Whether each random input has its own rule, instead of Gauss-Hermite's.
        level: The largest one-dimensional rule has `level + 1` nodes.
        points: The distinct points, as indices `(N, k)` into each input's table of nodes.
        every: The points of both grids with their repeats, as such indices, `(M, k)`.
        which: The distinct point that each of those is, `(M,)`.
        factors: Their combination coefficients in each of the two grids, `(2, M)`.
    """
    random, direct = np.array(inputs.random_indices), np.array(is_direct)
    columns = np.arange(len(direct))
    tables = jnp.stack([_fixed_rules(hermite(level + 1))] * len(is_direct))
    if any(is_direct):
        marginals = [inputs.marginals[i] for i in random[direct]]
        own = map_marginals(lambda marginal: _own_rules(marginal, level), marginals)
        tables = tables.at[direct].set(own)
    nodes = tables[columns, 0, points]
    u = jnp.zeros((len(inputs), len(points))).at[random[~direct]].set(nodes.T[~direct])
    x = columns_from_normal(inputs, u).at[random[direct]].set(nodes.T[direct])
    weights = factors * tables[columns, 1, every].prod(axis=1)
    return x.T, jnp.zeros((2, len(points))).at[:, which].add(weights)


@jax.jit
def _statistics(method: Quadrature, y: Array, weights: Array) -> OutputStatistics:
    """The moments on the fine grid, with their differences from the coarse grid as errors."""
    means = y[0] + jnp.tensordot(weights, y - y[0], 1)
    gaps = y - means[0]
    m2, m3, m4 = (jnp.tensordot(weights[0], gaps**power, 1) for power in (2, 3, 4))
    std, coarser = safe_sqrt(m2), safe_sqrt(jnp.tensordot(weights[1], (y - means[1]) ** 2, 1))
    errors, defined = (jnp.abs(means[0] - means[1]), jnp.abs(std - coarser)), varies(std, means[0])
    is_random = varies(jnp.abs(gaps).max(axis=0) / _ROUNDING_MARGIN, means[0])
    variance = jnp.where(defined, m2, 1)

    def standardised(moment: Array, power: int, scale: Array) -> Array:
        """The central moment in units of the std; NaN if the coarser grid disagrees."""
        other = jnp.tensordot(weights[1], (y - means[1]) ** power, 1)
        agrees = abs(moment - other) <= _TOLERANCE * (abs(moment) + scale)
        return jnp.where(defined & agrees, moment / scale, jnp.nan)

    unsettled = is_random & ((jnp.maximum(*errors) > _TOLERANCE * std) | (m2 <= 0))
    return OutputStatistics(
        n_evaluations=len(y),
        n_gradients=0,
        _code=first_status((~jnp.isfinite(m2), Status.NOT_FINITE), (unsettled, Status.COARSE_GRID)),
        method=f"quadrature of degree {method.degree}",
        mean=means[0],
        std=std,
        skewness=standardised(m3, 3, variance**1.5),
        kurtosis=standardised(m4, 4, variance**2),
        mean_error=errors[0],
        std_error=errors[1],
        interval=jnp.stack([means[0] - errors[0], means[0] + errors[0]]),
        samples=None,
    )

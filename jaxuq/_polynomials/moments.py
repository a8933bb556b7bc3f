"""Moments and Sobol' indices of an orthonormal expansion, from its coefficients (Sudret 2008)."""

import numpy as np

from jaxuq._core import checks
from jaxuq._core.arrays import AnyArray, ArrayLike, as_floats, namespace
from jaxuq._core.errors import InvalidValueError
from jaxuq._numerics.statistics import varies


def pce_moments(coefficients: ArrayLike) -> tuple[AnyArray, AnyArray]:
    """The mean c₀ and the variance Σₜ₌₁ cₜ² of a polynomial chaos expansion, each `(*out,)`.

    This is a pure function: it works under `jit`, `vmap` and `grad`.

    Args:
        coefficients: `(*out, n_terms)`, on an orthonormal basis whose first term is the constant,
            such as a `PolynomialBasis`.

    Examples:
        >>> print(*uq.functional.pce_moments([5.0, 3.0, 4.0]))
        5.0 25.0
    """
    c = namespace(coefficients).asarray(as_floats(coefficients, "coefficients"))
    if not c.ndim or not c.shape[-1]:
        raise InvalidValueError(f"`coefficients` must have shape (..., n_terms); got {c.shape}.")
    return c[..., 0], (c[..., 1:] ** 2).sum(axis=-1)


def variance_shares(coefficients: AnyArray) -> AnyArray:
    """Each term's share of the variance, `(*out, n_terms)`; NaN for an output that is constant."""
    xp, (mean, variance) = namespace(coefficients), pce_moments(coefficients)
    squares = coefficients**2 * (np.arange(coefficients.shape[-1]) > 0)
    defined = varies(xp.sqrt(variance), mean)[..., None]
    return xp.where(defined, squares / xp.where(defined, variance[..., None], 1.0), xp.nan)


def sobol_masks(multi_indices: AnyArray) -> tuple[AnyArray, AnyArray]:
    """Which terms count towards each input's first-order and total index, each `(n_terms, d)`."""
    involved = multi_indices > 0
    return involved & (involved.sum(axis=1, keepdims=True) == 1), involved


def sobol_indices(coefficients: ArrayLike, multi_indices: ArrayLike) -> tuple[AnyArray, AnyArray]:
    """The first-order and the total Sobol' indices of an expansion, each `(*out, d)`.

    An input's first-order index is the share of the variance in the terms of that input alone. Its
    total index is the share in all the terms that involve it. Both are NaN for an output that does
    not vary. The inputs must be independent. This is a pure function: it works under `jit`, `vmap`
    and `grad`.

    Args:
        coefficients: `(*out, n_terms)`, on an orthonormal basis.
        multi_indices: The degree of each input in each term, `(n_terms, d)`, as in
            `PolynomialBasis.multi_indices`. The first term must be the constant. For the indices of
            a group of inputs, add up their columns.

    Examples:
        >>> print(*uq.functional.sobol_indices([7.0, 1.0, 3**0.5], [[0, 0], [1, 0], [1, 1]]))
        [0.25 0.  ] [1.   0.75]
    """
    c = namespace(coefficients).asarray(as_floats(coefficients, "coefficients"))
    degrees = namespace(multi_indices).asarray(as_floats(multi_indices, "multi_indices"))
    if degrees.ndim != 2 or c.shape[-1:] != degrees.shape[:1]:
        raise InvalidValueError(
            "`coefficients` must have shape (..., n_terms) and `multi_indices` (n_terms, d); got "
            f"{c.shape} and {degrees.shape}."
        )
    valid = (degrees[:1] == 0).all() & (degrees >= 0).all()
    message = "`multi_indices` must start with the constant term, and hold no negative degree."
    shares, (alone, involved) = (
        checks.require(variance_shares(c), valid, message),
        sobol_masks(degrees),
    )
    return shares @ alone, shares @ involved

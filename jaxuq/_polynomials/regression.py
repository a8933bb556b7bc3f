"""Ordinary least squares with leave-one-out (LOO) errors in closed form.

`solve` is the kernel behind every expansion. It runs in NumPy on known values, as the searches for
terms need, and in JAX on traced ones. `least_squares` is its public form, with argument checks.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxuq._core import checks
from jaxuq._core.arrays import AnyArray, ArrayLike, as_floats, namespace
from jaxuq._core.errors import InvalidValueError
from jaxuq._numerics.linalg import masked_qr
from jaxuq._numerics.statistics import varies

COLLINEAR = 1e-8
"""A column is collinear with others if less than this share of its norm is orthogonal to them. It
is about the square root of the machine precision, below which half the digits are lost."""

_SATURATED = 1e-9
"""A run whose leverage is this close to 1 determines a term alone, so it cannot be left out."""


def loo_correction(n: AnyArray, n_terms: AnyArray, trace: AnyArray) -> AnyArray:
    """The factor n/(n − P) × (1 + tr((ΨᵀΨ)⁻¹)) on a leave-one-out error (Chapelle et al. 2002)."""
    return n / (n - n_terms).clip(_SATURATED) * (1 + trace)


def left_out(residuals: AnyArray, leverages: AnyArray, copies: AnyArray) -> AnyArray:
    """The residual of each run when the fit is made without it and its exact `copies`."""
    return residuals / (1 - copies * leverages).clip(_SATURATED)


def relative_mean_square(residuals: AnyArray, y: AnyArray, factor: Any = 1.0) -> AnyArray:
    """The mean squared residual over the variance of `y`, times `factor`. It is NaN for an output
    that does not vary."""
    xp = namespace(residuals, y)
    scale = xp.abs(y).max(axis=0)
    y, residuals = (values / xp.where(scale > 0, scale, 1.0) for values in (y, residuals))
    variance = (y - y[0]).var(axis=0)
    defined = varies(xp.sqrt(variance), y[0])
    error = xp.mean(residuals**2, axis=0) / xp.where(defined, variance, 1.0)
    return xp.where(defined, error * factor, xp.nan)


def has_full_rank(psi: AnyArray) -> AnyArray:
    """Whether no column of `psi`, `(n, P)` with n ≥ P, is collinear with those before it."""
    xp = namespace(psi)
    return (
        abs(xp.diag(xp.linalg.qr(psi, mode="r"))) > COLLINEAR * xp.linalg.norm(psi, axis=0)
    ).all()


class Solution(NamedTuple):
    """The coefficients `(P, m)`, the leave-one-out residuals `(n, m)` and the `loo_correction`."""

    coefficients: AnyArray
    loo_residuals: AnyArray
    correction: AnyArray

    @property
    def error(self) -> AnyArray:
        """The corrected leave-one-out mean squared error of each output, `(m,)`."""
        return (self.loo_residuals**2).mean(axis=0) * self.correction


def solve(
    psi: AnyArray, y: AnyArray, copies: AnyArray, used: AnyArray = None, fallback: AnyArray = None
) -> Solution:
    """Fit `y`, `(n, m)`, on the columns of `psi`, `(n, P)`. A pure function that checks nothing.

    `copies`, `(n,)`, counts how often each run occurs. Columns that are not `used` are padding, and
    get the coefficient 0. `fallback` is the residual of a run that the others cannot predict.
    """
    xp, k = namespace(psi, y, copies, used), psi.shape[1]
    q, r = xp.linalg.qr(psi) if used is None else masked_qr(psi, used)
    inverse = xp.linalg.inv(r)
    # If the first column is all ones, it takes the mean out of y beforehand. That keeps a large
    # mean out of the rounding errors of the other coefficients.
    offset = (y[0] + (y - y[0]).mean(axis=0)) * (abs(psi[:, 0] - 1) < COLLINEAR).all()
    centred = y - psi[:, :1] * offset
    projection = q.T @ centred
    coefficients = inverse @ projection + (np.arange(k) == 0)[:, None] * offset
    leverages = (q**2).sum(axis=1)[:, None]
    residuals = left_out(centred - q @ projection, leverages, copies[:, None])
    # The other runs cannot predict one that determines a term alone, so the mean stands in.
    fallback = centred if fallback is None else fallback
    residuals = xp.where(1 - copies[:, None] * leverages > _SATURATED, residuals, fallback)
    n_used = k if used is None else used.sum()
    trace = (inverse**2).sum() - (k - n_used)
    return Solution(coefficients, residuals, loo_correction((1 / copies).sum(), n_used, trace))


class LeastSquaresFit(NamedTuple):
    """The result of `least_squares`.

    Attributes:
        coefficients: One for each column of the matrix, `(*out, n_terms)`.
        loo_residuals: Each output minus its prediction by the fit without that row, `(n, *out)`.
            A row that alone determines a term has no such prediction, and the mean stands in.
        loo_error: Their mean square over the variance of the output, `(*out,)`. It is NaN for an
            output that does not vary.
        corrected_loo_error: `loo_error` times n/(n − P) × (1 + tr((ΨᵀΨ)⁻¹)) for P terms (Chapelle
            et al. 2002), by which sets of terms are compared. The factor assumes an orthonormal
            basis, such as a `PolynomialBasis`.
    """

    coefficients: AnyArray
    loo_residuals: AnyArray
    loo_error: AnyArray
    corrected_loo_error: AnyArray


def least_squares(matrix: ArrayLike, y: ArrayLike) -> LeastSquaresFit:
    """Ordinary least squares by QR factorisation, with leave-one-out errors from the leverages.

    This is a pure function: it works under `jit`, `vmap` and `grad`, in both arguments. Collinear
    columns and values that are not finite are refused; if they are traced, the result is NaN. Rows
    are left out one at a time, so a repeated run makes the errors too low.

    Args:
        matrix: The regression matrix Ψ, `(n, n_terms)`, such as `basis(x)`, with n > `n_terms`.
        y: The outputs, `(n, *out)`.

    Examples:
        >>> inputs = uq.Inputs([uq.Normal(0, 1)])
        >>> basis, x = uq.functional.PolynomialBasis(inputs, 2), inputs.sample(20, key=0)
        >>> fit = uq.functional.least_squares(basis(x), x[:, 0] + x[:, 0] ** 2)
        >>> print(fit.coefficients.round(4), fit.loo_error < 1e-20)
        [1.     1.     1.4142] True
    """
    matrix, y = (namespace(v).asarray(v) for v in (as_floats(matrix, "matrix"), as_floats(y, "y")))
    if matrix.ndim != 2 or y.shape[:1] != matrix.shape[:1] or not 0 < matrix.shape[1] < len(y):
        raise InvalidValueError(
            "`matrix` must have shape (n, n_terms), with more rows than terms, and `y` (n, ...); "
            f"got {matrix.shape} and {y.shape}."
        )
    y = checks.require(y, abs(y) < np.inf, "`y` holds NaN or infinity.")
    message = "The columns of `matrix` must be finite and not collinear. Drop terms, or add runs."
    matrix = checks.require(matrix, has_full_rank(matrix), message)
    flat = y.reshape(len(y), -1)
    centred = flat - flat.mean(axis=0) + 0 * matrix[0, 0]  # It is NaN for an invalid traced matrix.
    fit = solve(matrix, flat, np.ones(len(y)), fallback=centred)
    coefficients = fit.coefficients.T.reshape(*y.shape[1:], -1)
    error = relative_mean_square(residuals := fit.loo_residuals.reshape(y.shape), y)
    return LeastSquaresFit(coefficients, residuals, error, error * fit.correction)

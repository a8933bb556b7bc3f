"""The hierarchical PCE as pure functions: from runs to coefficients, and on to μ(d) and σ²(d)."""

from typing import Any

from jaxuq._core.arrays import AnyArray, ArrayLike, as_floats
from jaxuq._core.errors import InvalidValueError
from jaxuq._polynomials.moments import pce_moments
from jaxuq._polynomials.regression import least_squares
from jaxuq._surrogates.mls.local_fit import moving_least_squares


def hierarchical_coefficients(matrix: ArrayLike, y: ArrayLike) -> AnyArray:
    """The PCE coefficients at each training design, `(n_designs, *out, n_terms)`.

    The model has been run at every design on one common sample of the inputs, so that one least
    squares factorisation serves all the designs. This is a pure function: it works under `jit`,
    `vmap` and `grad`.

    Args:
        matrix: The basis at the sample, `(n_samples, n_terms)`, such as `basis(x)`.
        y: The outputs, `(n_designs, n_samples, *out)`.

    Examples:
        >>> inputs = uq.Inputs([uq.Normal(10, 2)])
        >>> basis, x = uq.functional.PolynomialBasis(inputs, 1), inputs.sample(5, key=0)
        >>> print(uq.functional.hierarchical_coefficients(basis(x), [x[:, 0], x[:, 0] / 2]))
        [[10.  2.]
         [ 5.  1.]]
    """
    matrix, y = as_floats(matrix, "matrix"), as_floats(y, "y")
    if y.ndim < 2 or y.shape[1:2] != matrix.shape[:1]:
        raise InvalidValueError(
            "`matrix` must have shape (n_samples, n_terms) and `y` (n_designs, n_samples, ...); "
            f"got {matrix.shape} and {y.shape}."
        )
    return least_squares(matrix, y.swapaxes(0, 1)).coefficients


def hierarchical_moments(
    design: ArrayLike, designs: ArrayLike, coefficients: ArrayLike, **options: Any
) -> tuple[AnyArray, AnyArray]:
    """The mean μ(d) and the variance σ²(d) of the output, from PCE coefficients interpolated over
    the design by moving least squares (Filomeno Coelho, Lebon & Bouillard 2011).

    This is a pure function: it works under `jit`, `vmap` and `grad`, in all three arrays. Unlike
    `HierarchicalPCE`, it chooses no option by cross-validation, and extrapolates without a warning.

    Args:
        design: One design `(n_design,)`, which gives moments `(*out,)`; or a batch of them.
        designs: The training designs, `(n_designs, n_design)`.
        coefficients: Those at the training designs, `(n_designs, *out, n_terms)`, as from
            `hierarchical_coefficients`.
        options: Those of `moving_least_squares`, which gives the coefficients themselves.

    Examples:
        >>> designs = np.linspace(1, 3, 9)[:, None]
        >>> coefficients = designs * np.array([10.0, 2.0])  # Of y = design × N(10, 2).
        >>> variance = lambda d: uq.functional.hierarchical_moments(d, designs, coefficients)[1]
        >>> print(jax.grad(variance)(jnp.array([2.0])).round(6))
        [16.]
    """
    coefficients = as_floats(coefficients, "coefficients")
    if coefficients.ndim < 2:
        raise InvalidValueError(
            f"`coefficients` must have shape (n_designs, ..., n_terms); got {coefficients.shape}."
        )
    return pce_moments(moving_least_squares(design, designs, coefficients, **options))

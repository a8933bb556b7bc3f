"""The main effect of one input on an expansion, and the expansion with some inputs held fixed."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuq._core import checks
from jaxuq._core.arrays import AnyArray, ArrayLike
from jaxuq._core.errors import InvalidValueError
from jaxuq._core.module import replace
from jaxuq._inputs.marginals.discrete import Constant
from jaxuq._polynomials.basis import PolynomialBasis, with_terms
from jaxuq._polynomials.indices import term_order
from jaxuq._surrogates.pce.polynomial import Polynomial


def free_column(basis: PolynomialBasis, name: str | int) -> int:
    """The column of an input that can be set without changing the distribution of the others."""
    i = checks.position(name, basis.inputs.names)
    if basis.kinds[i] in ("dependent", "constant"):
        reason = "is a constant" if basis.kinds[i] == "constant" else "depends on others"
        raise InvalidValueError(
            f"Input {basis.inputs.names[i]!r} {reason}, so the expansion cannot vary it alone."
        )
    return i


@jax.jit
def univariate_effect(model: Polynomial, point: Array, i: int, values: Array) -> Array:
    """The sum of the terms in input i alone, `(*values.shape, *out)`. The other inputs, which do
    not matter, are taken from the valid `point`."""
    x = jnp.where(jnp.arange(len(point)) == i, values[..., None], point)
    degrees = model.basis.multi_indices
    alone = (degrees[:, i] > 0) & (degrees[:, i] == degrees.sum(axis=1))
    return jnp.tensordot(model.basis(x) * alone, model.coefficients, (-1, -1))


def fix(
    basis: PolynomialBasis, coefficients: Array, point: AnyArray, values: Mapping[str, ArrayLike]
) -> tuple[PolynomialBasis, Array]:
    """The basis and coefficients with the named inputs set to `values`."""
    checks.instance(values, "values", Mapping, 'a dict such as {"E": 2e11}')
    checks.require_concrete("The terms in `fix`", basis.multi_indices, cure="Close over the PCE.")
    fixed = {free_column(basis, name): checks.scalar(v, name) for name, v in values.items()}
    for i, value in fixed.items():
        low, high = basis.inputs.marginals[i].support
        message = f"The value {{}} lies outside the range of input {basis.inputs.names[i]!r}."
        fixed[i] = checks.require(value, (low <= value) & (value <= high), message)
    mask = np.isin(np.arange(len(point)), list(fixed))
    degrees = np.asarray(basis.multi_indices)
    order = term_order(degrees * mask)
    held = with_terms(basis, (degrees * mask)[order])
    factors = held([fixed.get(i, point[i]) for i in range(len(mask))])[np.argsort(order)]
    message = "`values` must lie within the ranges of the inputs' distributions."
    factors = checks.require(factors, abs(factors) < np.inf, message)

    merged, target = np.unique(degrees * ~mask, axis=0, return_inverse=True)
    order = term_order(merged)
    coefficients = (coefficients * factors) @ (target.reshape(-1, 1) == order)
    # A value acts through the coefficients alone.
    constants = {i: Constant(jax.lax.stop_gradient(value)) for i, value in fixed.items()}
    marginals = tuple(constants.get(i, own) for i, own in enumerate(basis.inputs.marginals))
    kinds = tuple("constant" if i in fixed else kind for i, kind in enumerate(basis.kinds))
    basis = replace(basis, inputs=replace(basis.inputs, marginals=marginals), kinds=kinds)
    return with_terms(basis, merged[order]), coefficients

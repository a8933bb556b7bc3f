"""An expansion seen along one input, or with some inputs held fixed."""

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
from jaxuq._polynomials.basis import PolynomialBasis
from jaxuq._polynomials.indices import Terms, term_order


def free_column(basis: PolynomialBasis, name: str | int) -> int:
    """The column of an input that can be set without changing the law of the others."""
    i = checks.position(name, basis.inputs.names)
    if basis.kinds[i] in ("dependent", "constant"):
        reason = "is a constant" if basis.kinds[i] == "constant" else "depends on others"
        raise InvalidValueError(
            f"Input {basis.inputs.names[i]!r} {reason}, so the expansion cannot vary it alone."
        )
    return i


@jax.jit
def univariate_effect(
    basis: PolynomialBasis, coefficients: Array, point: Array, i: int, values: Array
) -> Array:
    """The sum of the terms in input i alone, `(*values.shape, *out)`. `point` is any valid one."""
    x = jnp.where(jnp.arange(len(point)) == i, values[..., None], point)
    degrees = basis.multi_indices
    alone = (degrees[:, i] > 0) & (degrees[:, i] == degrees.sum(axis=1))
    return jnp.tensordot(basis(x) * alone, coefficients, (-1, -1))


def fix(
    basis: PolynomialBasis,
    coefficients: Array,
    point: AnyArray,
    values: Mapping[str, ArrayLike],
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
    held = basis._with_terms(Terms.from_dense((degrees * mask)[order]))
    factors = held([fixed.get(i, point[i]) for i in range(len(mask))])[np.argsort(order)]
    factors = checks.require(
        factors, abs(factors) < np.inf, "`values` must lie within the ranges of the inputs' laws."
    )

    merged, target = np.unique(degrees * ~mask, axis=0, return_inverse=True)
    order = term_order(merged)
    coefficients = (coefficients * factors) @ (target.reshape(-1, 1) == order)
    laws = tuple(
        # The value acts through the coefficients alone.
        Constant(jax.lax.stop_gradient(fixed[i])) if i in fixed else law
        for i, law in enumerate(basis.inputs.marginals)
    )
    kinds = tuple("constant" if i in fixed else kind for i, kind in enumerate(basis.kinds))
    basis = replace(basis, inputs=replace(basis.inputs, marginals=laws), kinds=kinds)
    return basis._with_terms(Terms.from_dense(merged[order])), coefficients

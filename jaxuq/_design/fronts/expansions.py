"""A model's m outputs at any design, as a polynomial chaos expansion that is cheap to sample.

Both kinds of expansion take a point `z` of the unit box, and a sample `u` of standard normal space,
`(N, d)`, that all designs share. They have the same members:

- `columns`: the basis at the first points of the sample, which the search uses, `(n_search, T)`.
- `coefficients(z)`: the coefficients, `(m, T)`.
- `jacobian(z)`: their derivatives in the unit box, `(m, T, n)`.
- `sample(z)`: the most accurate outputs at hand on the whole sample, `(N, m)`.
- `spent`: the evaluations and the gradients of the model that these have taken.
"""

import math

import jax
import numpy as np
from jax import Array

from jaxuq._core.arrays import AnyArray
from jaxuq._core.keys import host_generator
from jaxuq._design.box import Box
from jaxuq._design.hierarchical import coefficients, training
from jaxuq._design.hierarchical.hierarchical_pce import HierarchicalPCE
from jaxuq._design.rbdo.formulation import DesignLimitState
from jaxuq._inputs.joint import columns_from_normal
from jaxuq._models.pure import model_point
from jaxuq._polynomials.basis import PolynomialBasis, regression_matrix

_MAX_TERMS = 120
"""The largest local basis. Each trial design costs three evaluations of the model for each term."""


def _tabulate(basis: PolynomialBasis, u: np.ndarray) -> np.ndarray:
    return regression_matrix(basis, np.asarray(basis.inputs.from_normal(u)))


@jax.jit
def _outputs(state: DesignLimitState, design: Array, u: Array) -> Array:
    here = state.at(design)
    return here.model.values(columns_from_normal(here.inputs, u.T).T).reshape(len(u), -1)


@jax.jit
def _coefficients(design: Array, state: DesignLimitState, u: Array, inverse: Array) -> Array:
    y = _outputs(state, design, u)
    # Subtracting one run gives a deterministic output a variance of exactly 0.
    return (y - y[0]).T @ inverse.T + y[0][:, None] * (np.arange(len(inverse)) == 0)


@jax.jit
def _jacobian(design: Array, state: DesignLimitState, u: Array, inverse: Array) -> Array:
    return state.model.jacobian_of(_coefficients, tall=True)(design, state, u, inverse)


class LocalExpansion:
    """A JAX model, expanded afresh at each design by least squares. `sample` runs the model."""

    def __init__(
        self, state: DesignLimitState, box: Box, u: np.ndarray, n_search: int, key: AnyArray
    ) -> None:
        self.state, self.box, self.u, self.spent = state, box, u, np.zeros(2, int)
        inputs, k = state.distributions, len(state.distributions.reference.random_indices)
        designs = box.from_unit(box.latin_hypercube(8, host_generator(key)))
        kinds = coefficients.polynomial_kinds(inputs, designs)
        degree = 3 if k <= 3 else 2 if 2 * k < _MAX_TERMS else 1
        order = None if math.comb(k + degree, degree) <= _MAX_TERMS else 1
        basis = PolynomialBasis(inputs.reference, degree, max_interaction=order, polynomials=kinds)
        # The runs are spread out, so that the expansion also holds in the tails.
        runs = training.normal_sample(3 * basis.n_terms, inputs, key) * (1 + 4 / k) ** 0.25
        self._fit = runs, np.linalg.pinv(_tabulate(basis, runs))
        self.columns = _tabulate(basis, u[:n_search])

    def coefficients(self, z: np.ndarray) -> np.ndarray:
        self.spent[0] += len(self._fit[0])
        return np.asarray(_coefficients(self.box.from_unit(z), self.state, *self._fit))

    def jacobian(self, z: np.ndarray) -> np.ndarray:
        self.spent[1] += len(self._fit[0])
        return np.asarray(_jacobian(self.box.from_unit(z), self.state, *self._fit)) * self.box.width

    def sample(self, z: np.ndarray) -> np.ndarray:
        self.spent[0] += len(self.u)
        return np.asarray(_outputs(self.state, self.box.from_unit(z), self.u))


_interpolated_jacobian = jax.jit(jax.jacfwd(model_point, 1))


class InterpolatedExpansion:
    """A hierarchical PCE, which stands in for the model also in `sample`."""

    def __init__(self, h: HierarchicalPCE, u: np.ndarray, n_search: int) -> None:
        self.model, self.box, self._all = h._fitted.model, h._box, _tabulate(h._fitted.basis, u)
        self.columns, self.spent = self._all[:n_search], np.zeros(2, int)

    def coefficients(self, z: np.ndarray) -> np.ndarray:
        flat = model_point(self.model, self.box.from_unit(z))
        return np.asarray(flat).reshape(-1, self.columns.shape[1])

    def jacobian(self, z: np.ndarray) -> np.ndarray:
        flat = _interpolated_jacobian(self.model, self.box.from_unit(z))
        return np.asarray(flat).reshape(-1, self.columns.shape[1], len(z)) * self.box.width

    def sample(self, z: np.ndarray) -> np.ndarray:
        return self._all @ self.coefficients(z).T


Expansion = LocalExpansion | InterpolatedExpansion

"""A model's outputs at any design, as an expansion in the inputs that is cheap to sample."""

import abc
import math
import warnings
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxuq._core import checks
from jaxuq._core.arrays import AnyArray
from jaxuq._core.errors import JaxUQWarning
from jaxuq._core.keys import host_generator
from jaxuq._core.module import replace
from jaxuq._design.box import Box
from jaxuq._design.hierarchical import coefficients, training
from jaxuq._design.hierarchical.hierarchical_pce import HierarchicalPCE
from jaxuq._design.parametric import ParametricInputs
from jaxuq._design.rbdo.problem import DesignState
from jaxuq._inputs.joint import columns_from_normal
from jaxuq._models.pure import PureModel, model_point
from jaxuq._polynomials.basis import PolynomialBasis

_MOST_TERMS = 120


class Responses(abc.ABC):
    """For a sample `u` of normal space, `(N, d)`, that all the designs share.

    Attributes:
        columns: The basis at the first points of the sample, which the search uses.
        spent: The evaluations and gradients of the model.
    """

    columns: np.ndarray

    def __init__(
        self, box: Box, distributions: ParametricInputs, u: np.ndarray, n_search: int
    ) -> None:
        self.box, self.distributions, self.u, self.n_search = box, distributions, u, n_search
        self.spent = np.zeros(2, int)

    def _tabulate(self, basis: PolynomialBasis, u: np.ndarray) -> np.ndarray:
        return coefficients.columns(basis, np.asarray(self.distributions.reference.from_normal(u)))

    @abc.abstractmethod
    def coefficients(self, z: np.ndarray) -> np.ndarray:
        """`(m, terms)`."""

    @abc.abstractmethod
    def jacobian(self, z: np.ndarray) -> np.ndarray:
        """Theirs in the unit box, `(m, terms, n)`."""

    def refine(self, z: np.ndarray) -> None:  # noqa: B027
        """Make `sample` as true as it can be at these points of the unit box."""

    @abc.abstractmethod
    def sample(self, z: np.ndarray) -> np.ndarray:
        """The outputs on the whole sample, `(N, m)`."""


@jax.jit
def _outputs(state: DesignState, design: Array, u: Array) -> Array:
    here = state.at(design)
    return here.outputs(columns_from_normal(here.inputs, u.T).T).reshape(len(u), -1)


def _projected(design: Array, state: DesignState, u: Array, solver: Array) -> Array:
    y = _outputs(state, design, u)
    return (y - y[0]).T @ solver.T + y[0][:, None] * (np.arange(len(solver)) == 0)


_coefficients = jax.jit(_projected)


@jax.jit
def _jacobian(design: Array, state: DesignState, u: Array, solver: Array) -> Array:
    return state.model.jacobian_of(_projected, tall=True)(design, state, u, solver)


class Projected(Responses):
    """A JAX model, expanded afresh at each design from a few runs. It is sampled itself."""

    def __init__(
        self,
        model: PureModel,
        box: Box,
        distributions: ParametricInputs,
        u: np.ndarray,
        n_search: int,
        key: AnyArray,
    ) -> None:
        super().__init__(box, distributions, u, n_search)
        self.state, k = (
            DesignState(model, distributions),
            len(distributions.reference.random_indices),
        )
        kinds = coefficients.polynomial_kinds(
            distributions, box.from_unit(box.latin_hypercube(8, host_generator(key)))
        )
        degree = 3 if k <= 3 else 2 if 2 * k < _MOST_TERMS else 1
        pairs = None if math.comb(k + degree, degree) <= _MOST_TERMS else 1
        basis = PolynomialBasis(
            distributions.reference, degree, max_interaction=pairs, polynomials=kinds
        )
        # Widened, so that the expansion also holds in the tails, where the quantiles lie.
        runs = training.normal_sample(3 * basis.n_terms, distributions, key) * (1 + 4 / k) ** 0.25
        self._fit = runs, np.linalg.pinv(self._tabulate(basis, runs))
        self.columns = self._tabulate(basis, u[:n_search])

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


class Learnt(Responses):
    """A hierarchical PCE, which is enriched at the designs that are to be sampled."""

    def __init__(self, model: Any, h: HierarchicalPCE, u: np.ndarray, n_search: int) -> None:
        super().__init__(h._box, h._laws, u, n_search)
        self.model = model
        self._adopt(h)

    @classmethod
    def build(
        cls,
        model: Any,
        inputs: Any,
        box: Box,
        given: Mapping[str, Any],
        reach: float,
        u: np.ndarray,
        n_search: int,
        key: AnyArray,
    ) -> "Learnt":
        """With the user's options for `HierarchicalPCE.build`, and runs this far into the tails."""
        known = ("n_designs", "n_samples", "degree", "interpolation", "options")
        for name in given:
            checks.choice(name, "surrogate", known)
        n_designs, n_samples, degree, kind, options = map(given.get, known)
        if (kind := kind or "mls") == "mls":  # New runs must decide the fit at their own designs.
            options = {"interpolate": True} | dict(options or {})
        recipe = replace(training.Recipe.read(degree, kind, options), reach=float(reach))
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The hierarchical PCE has", JaxUQWarning)
            h = HierarchicalPCE._build(model, inputs, box, recipe, n_designs, n_samples, key)
        return cls(model, h, u, n_search)

    def _adopt(self, h: HierarchicalPCE) -> None:
        self.h, self._all = h, self._tabulate(h._fitted.basis, self.u)
        self.columns, self.spent[0] = self._all[: self.n_search], h.n_evaluations

    def coefficients(self, z: np.ndarray) -> np.ndarray:
        flat = model_point(self.h._fitted.model, self.box.from_unit(z))
        return np.asarray(flat).reshape(-1, self.columns.shape[1])

    def jacobian(self, z: np.ndarray) -> np.ndarray:
        flat = _interpolated_jacobian(self.h._fitted.model, self.box.from_unit(z))
        return np.asarray(flat).reshape(-1, self.columns.shape[1], len(z)) * self.box.width

    def refine(self, z: np.ndarray) -> None:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The hierarchical PCE has", JaxUQWarning)
            self._adopt(self.h.enrich(self.model, self.box.from_unit(z)))

    def sample(self, z: np.ndarray) -> np.ndarray:
        return self._all @ self.coefficients(z).T

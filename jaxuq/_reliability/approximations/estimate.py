"""The result of a method that approximates the limit state at a point."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuq._core.arrays import is_traced
from jaxuq._core.display import Summary
from jaxuq._core.result import Status
from jaxuq._inputs.inputs import Inputs
from jaxuq._reliability.method import FailureProbability


class DesignPointEstimate(FailureProbability):
    """The result of FOSM, FORM or SORM. For a system, `(*out,)` is the shape of the limit state.

    For FORM on one limit state, `beta` is the distance to the nearest design point, while `pf`
    covers all that were found. If the search fails, every number is NaN.

    Attributes:
        names: The names of the inputs.
        design_point: The most probable point of failure, `(*out, d)`.
        alpha: The unit normal there in standard normal space, pointing into the failure domain,
            `(*out, d)`. It is positive for a load and negative for a resistance.
        importance_factors: Each input's share in the variance of the linearised limit state,
            `(*out, d)`: α², or for dependent inputs Der Kiureghian's (2005) γ², which does not
            depend on their order.
        component_beta: The first-order index of each component, `(*out,)`; infinite for one whose
            search ran far beyond the others' design points.
        residual: How far the searches ended from optimality, in standard normal space.
        curvatures: For SORM, the principal curvatures at `design_point`, `(*out, k − 1)` for k
            random inputs. They are positive where the limit state bends away from the origin.
        pf_by_formula: For SORM, Pf by each of "form", "breitung", "hohenbichler" and "tvedt".
    """

    names: tuple[str, ...] = eqx.field(static=True)
    design_point: Array
    alpha: Array
    importance_factors: Array
    component_beta: Array
    residual: Array
    curvatures: Array | None
    pf_by_formula: dict[str, Array] | None
    _points: Array
    _distances: Array

    @property
    def design_points(self) -> Array:
        """All distinct design points, nearest first, `(n, d)`. Under `jit`, rows of NaN pad
        them."""
        return self._distinct(self._points)

    @property
    def distances(self) -> Array:
        """The distances of `design_points` from the origin of standard normal space, `(n,)`."""
        return self._distinct(self._distances)

    def _distinct(self, values: Array) -> Array:
        """The rows of `values` without the padding, if that is known."""
        if is_traced(values) or self._distances.ndim > 1:
            return values
        return jax.device_put(np.asarray(values)[~np.isnan(self._distances)])

    def _summary(self) -> Summary:
        facts: dict[str, Any] = {"pf": self.pf, "beta": self.beta}
        facts |= {f"pf, {name}": pf for name, pf in (self.pf_by_formula or {}).items()}
        notes = ["An approximation of unknown error: confirm it by sampling."]
        header: tuple[str, ...] = ("input", "design point", "alpha", "importance")
        columns = [self.design_point, self.alpha, self.importance_factors]
        leading = np.argmin(np.nan_to_num(np.ravel(self.component_beta)))
        if self.component_beta.size > 1:
            facts["component beta"] = self.component_beta.ravel()
            notes.append(f"The table is for component {leading} (counted from 0).")
        elif len(self.distances) > 1:
            facts["design points at"] = self.distances
            notes.append("pf covers every design point; the table is for the nearest.")
        table = [np.reshape(column, (-1, len(self.names)))[leading] for column in columns]
        rows = list(zip(self.names, *table, strict=True)) if self.converged else []
        title = f"Failure probability by {self.method}"
        return Summary(title, facts | self._evidence(), header, rows, notes * bool(rows))


def importance_factors(inputs: Inputs, u: Array, alpha: Array) -> Array:
    """The importance factors `(d,)` of the unit normal `alpha` at the point `u`, both `(d,)`: α²
    for independent inputs, and otherwise Der Kiureghian's (2005) γ²."""
    copula = inputs.copula
    if copula is None:
        return alpha**2
    jacobian = jax.jacfwd(lambda v: copula._correlate(v[:, None])[:, 0])(u)
    squares = jnp.linalg.solve(jacobian.T, alpha) ** 2 * (jacobian**2).sum(axis=1)
    return squares / squares.sum()


def nan_unless_converged(code: Array) -> Array:
    """1 if the status code is `CONVERGED`, and otherwise NaN. As a factor, it turns both the value
    and the derivatives of a failed estimate into NaN."""
    return jnp.where(code == int(Status.CONVERGED), 1.0, jnp.nan)


def first_order_estimate(code: Array, cost: Any, **fields: Any) -> DesignPointEstimate:
    """The result with this status code, cost (evaluations, gradients) and further `fields`. It has
    no error estimate and no curvatures."""
    fields |= {"cv": jnp.asarray(jnp.nan), "interval": jnp.full(2, jnp.nan)}
    fields |= {"curvatures": None, "pf_by_formula": None}
    return DesignPointEstimate(_code=code, n_evaluations=cost[0], n_gradients=cost[1], **fields)

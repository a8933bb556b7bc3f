"""Quadratic response surfaces, moved step by step to the design point."""

from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuq._core import checks
from jaxuq._core.errors import InvalidValueError
from jaxuq._core.keys import Key
from jaxuq._core.module import replace
from jaxuq._core.result import Status
from jaxuq._inputs.inputs import Inputs
from jaxuq._inputs.joint import columns_to_normal
from jaxuq._models.outcome import keeping
from jaxuq._models.pure import PureModel
from jaxuq._reliability.approximations.estimate import DesignPointEstimate
from jaxuq._reliability.approximations.form import FORM
from jaxuq._reliability.approximations.sorm import SORM
from jaxuq._reliability.limit_state import LimitState
from jaxuq._reliability.method import ReliabilityMethod
from jaxuq._surrogates.response_surface import Quadratic

_LONGEST_STEP = 3.0
"""The longest move of the centre in standard normal space, since a quadratic is only local."""

_LEAST_SPREAD = 0.25
"""The spread shrinks to no less than this share, so that differences stay above the noise."""


class _InNormalSpace(PureModel):
    """A quadratic in the random normal scores, as a model of the inputs."""

    _savable: ClassVar[bool] = False

    quadratic: Quadratic
    inputs: Inputs

    @property
    def block_size(self) -> int:
        return self.quadratic.block_size

    def rows(self, x: Array) -> Array:
        return self.quadratic.rows(
            columns_to_normal(self.inputs, x.T)[np.array(self.inputs.random_indices)].T
        )


class ResponseSurfaceMethod(ReliabilityMethod):
    """The response surface method (Bucher & Bourgund 1990): a quadratic without interactions
    through 2d + 1 runs in standard normal space, centred again on its own design point until that
    stops moving. It is a host-side driver, for one limit state.

    Its wide steps make it insensitive to a solver's noise. Like one start of FORM, it finds
    one design point.

    Args:
        second_order: Whether to end with d(d + 3)/2 more runs for all the curvatures, and SORM.
        spread: The distance of the first runs from their centre. It then shrinks with the moves, to
            a quarter of that.
        tolerance: It stops when the centre moves less than this in standard normal space.
        max_iterations: The largest number of surfaces to fit.

    Examples:
        >>> g = uq.BlackBox(lambda x: 3 - x[0] + 0.1 * x[1] ** 2)
        >>> inputs = uq.Inputs([uq.Normal(0, 1)] * 2)
        >>> print(f"{uq.failure_probability(g, inputs, uq.ResponseSurfaceMethod()).beta:.3f}")
        3.000
    """

    second_order: bool = eqx.field(static=True)
    spread: float = eqx.field(static=True)
    tolerance: float = eqx.field(static=True)
    max_iterations: int = eqx.field(static=True)

    def __init__(
        self,
        *,
        second_order: bool = False,
        spread: float = 1.0,
        tolerance: float = 0.05,
        max_iterations: int = 15,
    ) -> None:
        self.second_order = bool(second_order)
        self.spread = float(checks.positive(spread, "spread"))
        self.tolerance = float(checks.positive(tolerance, "tolerance"))
        self.max_iterations = checks.count(max_iterations, "max_iterations")

    def estimate(self, limit_state: LimitState, key: Key) -> DesignPointEstimate:
        """Fit surfaces until the design point stops moving, and apply FORM or SORM to the last."""
        state = limit_state
        checks.require_concrete("`ResponseSurfaceMethod`", state, cure="Use `uq.FORM`.")
        k, centre, h, converged = state.dimension, np.zeros(state.dimension), self.spread, False
        x, y = np.zeros((0, len(state.inputs))), np.zeros(0)

        def run(moves: np.ndarray) -> np.ndarray:
            nonlocal x, y
            points = np.asarray(state._physical((centre + moves).T))
            made = np.asarray(state._run_model(points))
            if made.size != len(points):
                raise InvalidValueError("`ResponseSurfaceMethod` takes one limit state at a time.")
            x, y = np.vstack([x, points]), np.r_[y, made.ravel()]
            return made.ravel()

        def solved(method: type[FORM | SORM], surface: Quadratic) -> DesignPointEstimate:
            start = np.asarray(state._physical((centre + 1e-3)[:, None]))
            return method(starts=start).estimate(
                replace(state, model=_InNormalSpace(surface, state.inputs)), key
            )

        with keeping(lambda: (x, y)):
            for _ in range(self.max_iterations):
                value, up, down = np.split(
                    run(h * np.vstack([np.zeros(k), np.eye(k), -np.eye(k)])), [1, k + 1]
                )
                curvatures = (up + down - 2 * value) / h**2
                surface = Quadratic(centre, value[0], (up - down) / (2 * h), np.diag(curvatures))
                if not (result := solved(FORM, surface)).converged:  # It never reaches 0.
                    result = solved(FORM, replace(surface, hessian=np.zeros((k, k))))
                if not result.converged:
                    break
                move = (
                    np.asarray(state._to_normal(result.design_point, "the design point"))[0]
                    - centre
                )
                if converged := (length := float(np.linalg.norm(move))) < self.tolerance:
                    break
                centre = centre + move * min(1.0, _LONGEST_STEP / length)
                h = float(np.clip(length / 2, _LEAST_SPREAD * self.spread, h))
            if converged and self.second_order and k > 1:
                # Curvatures amplify the noise more than slopes do, so they take the wide step.
                (i, j), steps = np.triu_indices(k, 1), self.spread * np.eye(k)
                moves = np.vstack([steps, -steps, steps[i] + steps[j]])
                up, down, both = np.split((run(moves) - value) / self.spread**2, [k, 2 * k])
                hessian = np.diag(up + down)
                hessian[i, j] = hessian[j, i] = both - up[i] - up[j]
                surface = replace(surface, hessian=hessian)
                result = solved(SORM, surface)
        if not converged:
            code = Status.NO_DESIGN_POINT if np.isfinite(y).all() else Status.NOT_FINITE
            unknown = jnp.asarray(np.nan)
            result = replace(result, _code=np.asarray(int(code)), pf=unknown, beta=unknown)
        return replace(
            result,
            method=f"{result.method} on response surfaces",
            n_evaluations=len(y),
            n_gradients=0,
        )

"""The limit state as a function of independent standard normal variables.

Of the d inputs, k are random, and the model has m components. The public methods take points as
rows, `(n, k)`. Most private ones take columns, `(k, n)`, which keeps each input contiguous.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, ClassVar, Self, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuq._core import checks
from jaxuq._core.arrays import AnyArray, ArrayLike, F, as_floats, as_points, is_traced, namespace
from jaxuq._core.blocks import map_points
from jaxuq._core.errors import InvalidValueError
from jaxuq._core.flow import frozen
from jaxuq._core.module import Module, replace
from jaxuq._inputs.inputs import Inputs, check_inputs
from jaxuq._inputs.joint import central_range, columns_from_normal, dependence_mask
from jaxuq._models.differences import central_steps
from jaxuq._models.pure import map_model
from jaxuq._models.traced import as_model, is_traceable, output_shape

SYSTEMS = ("series", "parallel")

_FORWARD_STEP = 0.02
"""The default step of finite differences in standard normal space. It is long enough for a solver
that prints only six digits."""


class LimitState(Module):
    """The limit state in standard normal space, as a `ReliabilityMethod` receives it.

    It is the function G(u) = g(T⁻¹(u)) of k independent standard normal variables, where T is the
    Rosenblatt transform of the inputs. Constant inputs have no coordinate, and failure is G ≤ 0.
    The components of a system are already combined: G is their minimum for a series system, and
    their maximum for a parallel one. Where the model gives NaN, G is minus infinity.

    `failure_probability` builds it from a JAX function, a surrogate or a `BlackBox`. If it is
    `traceable`, all its methods are pure and work under `jit`, `vmap` and `grad`.

    Attributes:
        model: The user's `g`, as a `Model` of physical points.
        inputs: The joint distribution of the inputs.

    Examples:
        >>> class Tangent(uq.ReliabilityMethod):
        ...     def estimate(self, limit_state, key):
        ...         value, slope = limit_state.value_and_gradient(np.zeros(limit_state.dimension))
        ...         pf = jax.scipy.stats.norm.sf(value / jnp.linalg.norm(slope))
        ...         runs, gradients = limit_state.gradient_cost
        ...         return uq.FailureProbability.from_pf(
        ...             pf, method="a tangent", n_evaluations=1 + runs, n_gradients=gradients
        ...         )
        >>> inputs = uq.Inputs({"R": uq.Normal(25, 3), "S": uq.Normal(10, 4)})
        >>> result = uq.failure_probability(uq.BlackBox(lambda x: x[0] - x[1]), inputs, Tangent())
        >>> print(f"{result.beta:.3f}", result.n_evaluations)
        3.000 3
    """

    _savable: ClassVar[bool] = False

    model: Any  # A `Model`; None where only the transform and the kind of system are needed.
    inputs: Inputs
    _parallel: bool = eqx.field(static=True)
    _scales: Any = None  # What each component is divided by before they are compared, `(m,)`.

    @property
    def dimension(self) -> int:
        """The number k of random inputs, which is the dimension of standard normal space."""
        return len(self.inputs.random_indices)

    @property
    def traceable(self) -> bool:
        """Whether JAX can trace the model. If not, it needs known points and each run is costly."""
        return is_traceable(self.model)

    @property
    def gradient_cost(self) -> tuple[int, int]:
        """The model evaluations and the model gradients that the gradient adds to one value."""
        evaluations, gradients = self.model.jacobian_cost(self.dimension)
        return evaluations * (1 + self.model._is_noisy), gradients

    def __call__(self, u: ArrayLike) -> AnyArray:
        """The values G(u), `(n,)`, at the points `(n, k)`, run as one batch. One point `(k,)`
        gives one number. Each point costs one evaluation."""
        rows, shape = self._as_rows(u)
        return self._values(rows.T).reshape(shape)

    def value_and_gradient(self, u: ArrayLike, *, step: ArrayLike = None) -> tuple[Any, Any]:
        """The values G(u), `(n,)`, and the gradients dG/du, `(n, k)`, at the points `(n, k)`.

        For a system, the gradient is that of the component that decides G. Each point costs one
        evaluation and `gradient_cost`.

        Args:
            u: The points, or one point `(k,)`.
            step: For a model without a gradient, the step of the forward differences in standard
                normal space. The default is 0.02. If the model has a `resolution`, the differences
                are central, and the default step suits that resolution.
        """
        rows, shape = self._as_rows(u)
        step = self._default_step if step is None else checks.positive(step, "step")
        y = self._outputs(rows.T)
        gradients = self._gradients(rows, y, step)[np.arange(len(y)), self._governing(y)[1]]
        return self._combine(y).reshape(shape), gradients.reshape(*shape, self.dimension)

    def to_physical(self, u: ArrayLike) -> Array:
        """The physical points `(n, d)`, with the constant inputs, of the points `(n, k)`."""
        rows, shape = self._as_rows(u)
        x = self._physical(rows.T)
        return x if shape else x[0]

    # The rest is for jaxuq's own algorithms.

    def _as_rows(self, u: ArrayLike) -> tuple[AnyArray, tuple[int, ...]]:
        """A user's points as `(n, k)`, and the shape of their values: `(n,)`, or `()` for one."""
        u, k = as_floats(u, "u"), self.dimension
        if u.ndim > 2 or u.shape[-1:] != (k,):
            raise InvalidValueError(
                f"`u` must have shape ({k},) or (n, {k}), one column for each random input; got "
                f"{u.shape}."
            )
        return u.reshape(-1, k), u.shape[:-1]

    def _require_known(self, method: str, *others: Any, cure: str) -> None:
        """Refuse to trace a `method` on a model that cannot be traced."""
        if not self.traceable:
            checks.require_concrete(f"{method} a BlackBox", self, *others, cure=cure)

    def _without_model(self) -> Self:
        """This limit state as an argument for a compiled function that does not run the model."""
        return replace(self, model=None)

    @property
    def _resolution(self) -> np.ndarray:
        """The model's resolution in standard normal space, `(k,)`; 0 if it has none. Dependent
        inputs share the coarsest among them, since one coordinate moves several."""
        if not self.model._is_noisy:
            return np.zeros(self.dimension)
        inputs = frozen(self.inputs)
        low, _, high = central_range(inputs)
        own, dependent = self.model._relative_resolution((high - low) / 2), dependence_mask(inputs)
        return self._drop_constants(np.where(dependent, own.max(where=dependent, initial=0), own))

    @property
    def _default_step(self) -> np.ndarray:
        """The step of finite differences: one number, or `(k,)` for a model with a resolution."""
        noisy_step = central_steps(self._resolution, 1) if self.model._is_noisy else 0.0
        return np.asarray(np.maximum(noisy_step, _FORWARD_STEP))

    def _insert_constants(self, u: AnyArray) -> AnyArray:
        """The coordinates `(..., k)` as `(..., d)`, with 0 for the constant inputs."""
        d = len(self.inputs)
        return u if self.dimension == d else u @ np.eye(d)[self.inputs.random_indices]

    def _drop_constants(self, u: AnyArray) -> AnyArray:
        """The coordinates `(..., d)` as `(..., k)`, without those of the constant inputs."""
        return u[..., np.array(self.inputs.random_indices)]

    def _physical(self, u: AnyArray) -> Array:
        """The physical points `(n, d)` of the columns `u`."""
        if is_traced(u, self.inputs):
            return columns_from_normal(self.inputs, self._insert_constants(u.T).T).T
        return self.inputs.from_normal(self._insert_constants(np.asarray(u).T))

    def _to_normal(self, x: ArrayLike, name: str) -> AnyArray:
        """The physical points of the argument `name` as rows `(n, k)` of standard normal space."""
        x = as_points(x, self.inputs.names, name).reshape(-1, len(self.inputs))
        u = self._drop_constants(frozen(self.inputs).to_normal(frozen(x)))
        return checks.require(u, jnp.isfinite(u), f"`{name}` must lie inside the inputs' range.")

    def _run_model(self, x: AnyArray, active: Any = True) -> AnyArray:
        """The outputs `(n, *out)` at the physical points `(n, d)`. A model that cannot be traced
        is run only at the `active` points; the others get 1, which is safe."""
        if self.traceable:
            return map_model(self.model, x)
        checks.require_concrete("A BlackBox", x, active, cure="Fit a surrogate to its runs.")
        active = np.broadcast_to(active, len(x))
        made = self.model.values(np.asarray(x)[active])
        y = np.ones((len(x), *made.shape[1:]))
        y[active] = made
        return y

    def _outputs(self, u: AnyArray, active: Any = True) -> AnyArray:
        """The model's outputs `(n, *out)` at the columns `u`."""
        return self._run_model(self._physical(u), active)

    def _values(self, u: AnyArray, active: Any = True) -> AnyArray:
        """The values G, `(n,)`, at the columns `u`."""
        return self._combine(self._outputs(u, active))

    def _combine(self, y: AnyArray) -> AnyArray:
        """The values G, `(n,)`, of the outputs `(n, *out)`. Minus infinity is kept for NaN alone,
        which therefore counts as failure and can still be told apart."""
        xp = namespace(y, self._scales)
        y = xp.reshape(y, (len(y), -1))
        scaled = y if self._scales is None else y / self._scales
        value = scaled.max(axis=1) if self._parallel else scaled.min(axis=1)
        return xp.where(xp.isnan(y).any(axis=1), -xp.inf, xp.maximum(value, xp.finfo(y.dtype).min))

    def _governing(self, y: AnyArray) -> tuple[AnyArray, AnyArray]:
        """The value and the index, both `(n,)`, of the component that decides G at each output.

        Differentiate this instead of `_combine`. The derivative of `max` looks for the entry that
        equals it, and finds none if XLA has rounded a second copy of the outputs differently.
        """
        y = y.reshape(len(y), -1) / (1.0 if self._scales is None else self._scales)
        index = y.argmax(axis=1) if self._parallel else y.argmin(axis=1)
        return namespace(y).take_along_axis(y, index[:, None], axis=1)[:, 0], index

    def _balanced(self, y: AnyArray) -> Self:
        """The limit state with each component divided by its geometric mean size on the outputs
        `y`, so that their units do not decide which one leads a search."""
        if math.prod(y.shape[1:]) == 1:
            return self
        size = jnp.abs(y.reshape(len(y), -1))
        usable = jnp.isfinite(size) & (size > 0)
        logs = jnp.where(usable, jnp.log(size), 0.0).sum(axis=0)
        return replace(self, _scales=jnp.exp(logs / jnp.maximum(usable.sum(axis=0), 1)))

    def _components(self, u: Array) -> Array:
        """The components `(m,)` of a traceable model at one point `(k,)`."""
        return self.model.point(_physical_point(self.inputs, self._insert_constants(u))).ravel()

    def _linearised(self, u: Array, which: Any) -> tuple[Array, Array]:
        """The values `(c,)` and gradients `(c, k)` of the components `which` of a traceable model,
        at one point `(k,)`."""
        pair = self.model.jacobian_of(lambda v: (self._components(v)[which],) * 2, has_aux=True)
        return pair(u)[::-1]

    def _gradients(self, u: AnyArray, y: AnyArray, step: Any) -> AnyArray:
        """The gradients `(n, m, k)` of all components at the rows `u`, whose outputs are `y`."""
        (n, k), central = u.shape, self.model._is_noisy
        if self.model.has_gradient:
            dy_dx = self.model.jacobian(self._physical(u.T), y).reshape(n, -1, len(self.inputs))
            dx_du = map_points(_transform_jacobians, self.inputs, self._insert_constants(u), 1)
            return dy_dx @ self._drop_constants(namespace(dx_du).asarray(dx_du))
        moves = np.vstack([step * np.eye(k), -step * np.eye(k)][: 1 + central])
        moved = self._outputs((u[:, None] + moves).reshape(-1, k).T).reshape(n, len(moves), -1)
        base = moved[:, k:] if central else y.reshape(n, 1, -1)
        return (moved[:, :k] - base).mT / (step * (1 + central))


def _physical_point(inputs: Inputs, u: Array) -> Array:
    """The inverse Rosenblatt transform of one point `(d,)`."""
    return columns_from_normal(inputs, u[:, None])[:, 0]


def _transform_jacobians(inputs: Inputs, u: Array) -> Array:
    """The Jacobians dx/du, `(n, d, d)`, at the rows `u`."""
    return jax.vmap(jax.jacfwd(_physical_point, 1), (None, 0))(inputs, u)


def compiled_if_possible(function: F) -> F:
    """`jax.jit(function)`, unless an argument is a limit state that cannot be traced."""
    compiled = jax.jit(function)

    @functools.wraps(function)
    def wrapper(*args: Any) -> Any:
        on_host = any(isinstance(arg, LimitState) and not arg.traceable for arg in args)
        return (function if on_host else compiled)(*args)

    return cast(F, wrapper)


def check_random(inputs: Any) -> None:
    """Refuse anything but `Inputs` with at least one random input."""
    check_inputs(inputs)
    if not inputs.random_indices:
        raise InvalidValueError("Every input is a constant, so failure is not a matter of chance.")


def as_limit_state(g: Callable[..., Any], inputs: Inputs, system: str) -> LimitState:
    """Check the arguments of `failure_probability`, and build their limit state."""
    check_random(inputs)
    parallel = checks.choice(system, "system", SYSTEMS) == "parallel"
    model: Any = as_model(g, inputs.names, logical=False)
    if model.traceable and 0 in output_shape(model, len(inputs)):
        raise InvalidValueError("The limit state returns an empty array.")
    # A `LearnedLimitState` refuses derivatives in the inputs that its runs never varied.
    if hasattr(g, "_guarded_inputs"):
        inputs = g._guarded_inputs(inputs)
    return LimitState(model, inputs, parallel)

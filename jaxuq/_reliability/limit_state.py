"""The limit state as a function of the random coordinates of normal space.

Of the d inputs, k are random. The model has m components. Batches of points are columns, `(k, n)`.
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
from jaxuq._core.arrays import AnyArray, ArrayLike, F, as_points, is_traced, namespace
from jaxuq._core.blocks import map_points
from jaxuq._core.errors import InvalidValueError
from jaxuq._core.flow import frozen
from jaxuq._core.module import Module, replace
from jaxuq._inputs.inputs import Inputs, check_inputs
from jaxuq._inputs.joint import central_range, columns_from_normal, dependence_mask
from jaxuq._models.blackbox import BlackBox
from jaxuq._models.pure import PureModel, map_model
from jaxuq._models.traced import check_columns, output_shape, trace_model

SYSTEMS = ("series", "parallel")


class LimitState(Module):
    """A model, its inputs, and how its components combine.

    Attributes:
        scales: What each component is divided by before they are compared.
    """

    _savable: ClassVar[bool] = False

    model: Any  # A `PureModel` or a `BlackBox`.
    inputs: Inputs
    parallel: bool = eqx.field(static=True)
    scales: Any = None

    @property
    def k(self) -> int:
        """The number of random inputs."""
        return len(self.inputs.random_indices)

    @property
    def is_black_box(self) -> bool:
        """Whether the model can only be called from Python."""
        return isinstance(self.model, BlackBox)

    @property
    def is_noisy(self) -> bool:
        """Whether it is a black box with a resolution."""
        return self.is_black_box and self.model.resolution is not None

    @property
    def grain(self) -> np.ndarray:
        """That resolution in normal space, `(k,)`."""
        if not self.is_noisy:
            return np.zeros(self.k)
        inputs = frozen(self.inputs)
        low, _, high = central_range(inputs)
        grain, dependent = (
            self.model._relative_resolution((high - low) / 2),
            dependence_mask(inputs),
        )
        return self.narrow(np.where(dependent, grain.max(where=dependent, initial=0), grain))

    def widen(self, u: AnyArray) -> AnyArray:
        """`(..., k)` as `(..., d)`, with 0 for the constants."""
        d = len(self.inputs)
        return u if self.k == d else u @ np.eye(d)[self.inputs.random_indices]

    def narrow(self, u: AnyArray) -> AnyArray:
        """The inverse of `widen`."""
        return u[..., np.array(self.inputs.random_indices)]

    def physical(self, u: AnyArray) -> Array:
        """The points `(n, d)` of the columns `u`."""
        if is_traced(u, self.inputs):
            return columns_from_normal(self.inputs, self.widen(u.T).T).T
        return self.inputs.from_normal(self.widen(np.asarray(u).T))

    def normal(self, x: ArrayLike, name: str) -> AnyArray:
        """The user's points as rows `(n, k)` of normal space."""
        x = as_points(x, self.inputs.names, name).reshape(-1, len(self.inputs))
        u = self.narrow(frozen(self.inputs).to_normal(frozen(x)))
        return checks.require(u, jnp.isfinite(u), f"`{name}` must lie inside the inputs' range.")

    def outputs(self, x: AnyArray, active: Any = True) -> AnyArray:
        """The model at the points `(n, d)`. A black box runs the `active` ones and gives 1 for the
        rest."""
        if not isinstance(self.model, BlackBox):
            return map_model(self.model, x)
        checks.require_concrete("A BlackBox", x, active, cure="Fit a surrogate to its runs.")
        active = np.broadcast_to(active, len(x))
        made = self.model(np.asarray(x)[active])
        y = np.ones((len(x), *made.shape[1:]))
        y[active] = made
        return y

    def combine(self, y: AnyArray) -> AnyArray:
        """The system's value for outputs `(n, *out)`. Minus infinity stands for NaN, which so
        counts as failure."""
        xp = namespace(y, self.scales)
        y = xp.reshape(y, (len(y), -1))
        scaled = y if self.scales is None else y / self.scales
        value = scaled.max(axis=1) if self.parallel else scaled.min(axis=1)
        return xp.where(xp.isnan(y).any(axis=1), -xp.inf, xp.maximum(value, xp.finfo(y.dtype).min))

    def values(self, u: AnyArray, active: Any = True) -> AnyArray:
        """The system's value at each column."""
        return self.combine(self.outputs(self.physical(u), active))

    def balanced(self, y: AnyArray) -> Self:
        """The limit state with components of like size on the outputs `y`, so that their units do
        not decide which one leads a search."""
        if math.prod(y.shape[1:]) == 1:
            return self
        size = jnp.abs(y.reshape(len(y), -1))
        usable = jnp.isfinite(size) & (size > 0)
        logs = jnp.where(usable, jnp.log(size), 0.0).sum(axis=0)
        return replace(self, scales=jnp.exp(logs / jnp.maximum(usable.sum(axis=0), 1)))

    def at(self, u: Array) -> Array:
        """The components `(m,)` of a JAX model at one point `(k,)`."""
        assert isinstance(self.model, PureModel)
        x = columns_from_normal(self.inputs, self.widen(u)[:, None])[:, 0]
        return self.model.point(x).ravel()

    def linearised(self, u: Array, components: Any) -> tuple[Array, Array]:
        """Some of those, `(c,)`, and their gradients `(c, k)`."""
        assert isinstance(self.model, PureModel)
        slopes, values = self.model.jacobian_of(
            lambda v: (self.at(v)[components],) * 2, has_aux=True
        )(u)
        return values, slopes

    def slopes(self, u: np.ndarray, y: np.ndarray, step: Any) -> np.ndarray:
        """The gradients `(n, m, k)` of a black box at the rows `u`, where its outputs are `y`."""
        assert isinstance(self.model, BlackBox)
        n, k = u.shape
        if self.model.gradient is None:
            moves = np.vstack([step * np.eye(k), -step * np.eye(k)][: 1 + self.is_noisy])
            moved = self.outputs(self.physical((u[:, None] + moves).reshape(-1, k).T))
            moved = moved.reshape(n, len(moves), -1)
            base = moved[:, k:] if self.is_noisy else y.reshape(n, 1, -1)
            return (moved[:, :k] - base).mT / (step * (1 + self.is_noisy))
        given = self.model._jacobian([], self.physical(u.T), y.shape)
        stretch = map_points(_stretch, self.inputs, self.widen(u), 1)
        return given.reshape(n, -1, len(self.inputs)) @ self.narrow(np.asarray(stretch))

    @property
    def slope_cost(self) -> tuple[int, int]:
        """The evaluations and the gradients that one gradient costs."""
        by_differences = isinstance(self.model, BlackBox) and self.model.gradient is None
        return (self.k * (1 + self.is_noisy), 0) if by_differences else (0, 1)


def compiled_if_possible(function: F) -> F:
    """`jax.jit(function)`, unless an argument is the limit state of a black box."""
    compiled = jax.jit(function)

    @functools.wraps(function)
    def wrapper(*args: Any) -> Any:
        on_host = any(isinstance(arg, LimitState) and arg.is_black_box for arg in args)
        return (function if on_host else compiled)(*args)

    return cast(F, wrapper)


def _stretch(inputs: Inputs, u: Array) -> Array:
    """dx/du at each row, `(n, d, d)`."""
    return jax.vmap(jax.jacfwd(lambda row: columns_from_normal(inputs, row[:, None])[:, 0]))(u)


def check_random(inputs: Any) -> None:
    """Refuse anything but `Inputs` with a random one among them."""
    check_inputs(inputs)
    if not inputs.random_indices:
        raise InvalidValueError("Every input is a constant, so failure is not a matter of chance.")


def limit_state(g: Callable[..., Any], inputs: Inputs, system: str) -> LimitState:
    """Check what the user gave."""
    check_random(inputs)
    check_columns(g, inputs.names)
    parallel = checks.choice(system, "system", SYSTEMS) == "parallel"
    if isinstance(g, BlackBox):
        return LimitState(replace(g, _logical=False), inputs, parallel)
    if hasattr(g, "_guarded"):
        inputs = g._guarded(inputs)
    model = trace_model(g, inputs.names, logical=False)
    if 0 in output_shape(model, len(inputs)):
        raise InvalidValueError("The limit state returns an empty array.")
    return LimitState(model, inputs, parallel)

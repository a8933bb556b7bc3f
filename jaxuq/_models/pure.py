"""Models as pytrees that compiled kernels take as arguments."""

import abc
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxuq._core.arrays import AnyArray, as_floats
from jaxuq._core.blocks import map_points
from jaxuq._core.gradients import refuse_gradient, refuse_zero_gradient
from jaxuq._core.module import Module
from jaxuq._models.protocol import Model

_DISCONTINUOUS = (
    "This surrogate jumps between its cells, so a statistic's derivative would miss what moves "
    "across them. Take finite differences with one key, or use a smooth surrogate."
)


class PureModel(Model):
    """A traceable model whose every number is a leaf, so that kernels can take it as an argument.

    A subclass gives `rows` and `block_size`. Kernels call `rows` and `point`, which do not split
    the points into blocks; drivers call `values`, which does.
    """

    traceable: ClassVar[bool] = True

    @abc.abstractmethod
    def rows(self, x: Array) -> Array:
        """The outputs `(n, *out)` at the points `(n, d)`."""

    @property
    @abc.abstractmethod
    def block_size(self) -> int:
        """How many points to give `rows` at a time."""

    @property
    def thread_safe(self) -> bool:
        """Whether several threads may run the model at once."""
        return True

    @property
    def discontinuous(self) -> bool:
        """Whether the model is known to be discontinuous."""
        return False

    @property
    def derivative_modes(self) -> tuple[bool, bool]:
        """Whether forward mode and reverse mode can differentiate the model."""
        return True, True

    def jacobian_of(self, function: Any, *, tall: bool = False, **options: Any) -> Any:
        """The Jacobian of a `function` that calls the model, as a function.

        It uses reverse mode, or forward mode if the Jacobian is `tall` (more outputs than inputs),
        unless the model's loops or custom derivative rules allow only the other mode.
        """
        forward, reverse = self.derivative_modes
        jacobian = jax.jacfwd if forward and (tall or not reverse) else jax.jacrev
        return jacobian(function, **options)

    def jvp_of(self, function: Any, primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> Any:
        """The `jax.jvp` of a `function` that calls the model. It is computed from the Jacobian if
        only reverse mode works."""
        if self.derivative_modes[0]:
            return jax.jvp(function, primals, tangents)
        value = function(*primals)
        unravel = ravel_pytree(value)[1]
        blocks = jax.jacrev(lambda p: ravel_pytree(function(*p))[0], allow_int=True)(primals)
        pairs = zip(jax.tree.leaves(blocks), jax.tree.leaves(tangents), strict=True)
        terms = (jnp.tensordot(s, t, jnp.ndim(t)) for s, t in pairs if s.dtype != jax.dtypes.float0)
        return value, unravel(jnp.asarray(sum(terms)))

    def point(self, x: Array) -> Array:
        """The output at one point `(d,)`."""
        return self.rows(x[None])[0]

    def values(self, x: AnyArray) -> AnyArray:
        """The outputs `(n, *out)` at the points `(n, d)`, in blocks on all the devices."""
        return map_model(self, as_floats(x, "x"), ours=False)

    def _own_jacobian(self, x: AnyArray, y: AnyArray) -> Array:
        block = max(self.block_size // x.shape[-1], 1)
        return map_points(_jacobian_rows, self, x, block, ours=False, spread=True)

    def _statistic_values(self, x: AnyArray, refusal: str) -> AnyArray:
        return sampled(self.values(x), self, x, refusal)


def _jacobian_rows(model: PureModel, x: Array) -> Array:
    tall = jax.eval_shape(lambda point: model.point(point), x[0]).size > x.shape[1]
    return jax.vmap(model.jacobian_of(lambda point: model.point(point), tall=tall))(x)


class Derived(PureModel):
    """A function of another `model`'s outputs, with that model's block size and restrictions."""

    model: Any

    @property
    def block_size(self) -> int:
        return self.model.block_size

    @property
    def derivative_modes(self) -> tuple[bool, bool]:
        return self.model.derivative_modes

    @property
    def thread_safe(self) -> bool:
        return self.model.thread_safe


class Compilable(Module):
    """A model, such as a surrogate, that names its inputs and needs no tracing."""

    @property
    @abc.abstractmethod
    def names(self) -> tuple[str, ...]:
        """The names of the inputs."""

    @abc.abstractmethod
    def _lean(self) -> PureModel:
        """The model with only the leaves that evaluating it needs, to be passed to a kernel."""


def model_rows(model: PureModel, x: Array) -> Array:
    """The outputs `(n, *out)` at the points `(n, d)`, as a kernel for `map_points`."""
    return model.rows(x)


def map_model(model: PureModel, x: AnyArray, *, ours: bool = True) -> Array:
    """The outputs at the points `(n, d)`, computed in blocks that all the devices share."""
    return map_points(model_rows, model, x, model.block_size, ours=ours, spread=True)


@jax.jit
def model_point(model: PureModel, x: Array) -> Array:
    """The output at one point `(d,)`, compiled for use in a host-side loop."""
    return model.point(x)


def sampled(y: Array, model: PureModel, x: AnyArray, message: str) -> Array:
    """The outputs `y` at the sample `x`, to be averaged into a statistic. Differentiating them is
    refused if the model is known to be discontinuous, or with `message` if no derivative can
    reach them."""
    if model.discontinuous:
        return refuse_gradient(y, (model, x), _DISCONTINUOUS)
    return refuse_zero_gradient(y, (model, x), message)

"""`Inputs` as a NumPyro distribution. Importing this module imports NumPyro.

`Inputs` imports this module on demand, so its type is not named here.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import Distribution, constraints, transforms

from jaxuq._numerics.special import log_normal_pdf


class _HasInputs:
    """What NumPyro needs to treat a constraint or a transform of the inputs as a pytree."""

    def __init__(self, inputs: Any) -> None:
        self.inputs = inputs

    def tree_flatten(self) -> tuple[Any, Any]:
        return (self.inputs,), (("inputs",), {})

    def eq(self, other: Any, static: bool = False) -> bool:
        return type(other) is type(self) and other.inputs is self.inputs


class _Support(_HasInputs, constraints.Constraint):
    """The constraint that a point has a positive density."""

    event_dim = 1

    def __call__(self, x: Array) -> Array:
        return self.inputs.logpdf(x) > -jnp.inf

    def feasible_like(self, prototype: Array) -> Array:
        return self.inputs.from_normal(jnp.zeros_like(prototype))


class _FromNormal(_HasInputs, transforms.Transform):
    """The transform from the random coordinates of standard normal space to physical space.
    NumPyro's samplers use it to work without constraints."""

    domain = constraints.real_vector

    @property
    def codomain(self) -> _Support:
        return _Support(self.inputs)

    def __call__(self, u: Array) -> Array:
        return self.inputs.from_normal(u @ np.eye(len(self.inputs))[self.inputs.random_indices])

    def _inverse(self, x: Array) -> Array:
        return self.inputs.to_normal(x)[..., np.array(self.inputs.random_indices)]

    def log_abs_det_jacobian(self, u: Array, x: Array, intermediates: Any = None) -> Array:
        return log_normal_pdf(u).sum(axis=-1) - self.inputs.logpdf(x)

    def forward_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return (*shape[:-1], len(self.inputs))

    def inverse_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return (*shape[:-1], len(self.inputs.random_indices))


transforms.biject_to.register(_Support, lambda support: _FromNormal(support.inputs))


class InputsDistribution(Distribution):
    """The NumPyro distribution that `Inputs.to_numpyro` returns."""

    pytree_data_fields = ("inputs",)

    def __init__(self, inputs: Any) -> None:
        self.inputs = inputs
        super().__init__(event_shape=(len(inputs),))

    @constraints.dependent_property(is_discrete=False, event_dim=1)
    def support(self) -> _Support:
        return _Support(self.inputs)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        return self.inputs.from_normal(jax.random.normal(key, (*sample_shape, *self.event_shape)))

    def log_prob(self, value: Array) -> Array:
        return self.inputs.logpdf(value)

    @property
    def mean(self) -> Array:
        return self.inputs.mean

    @property
    def variance(self) -> Array:
        return self.inputs.std**2

"""The surrogate that active learning fits, and the coordinates that it is fitted in."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuq._core.arrays import ArrayLike, as_points
from jaxuq._core.blocks import map_points
from jaxuq._core.display import Summary
from jaxuq._core.errors import InvalidTypeError
from jaxuq._core.gradients import refuse_gradient
from jaxuq._core.module import Printable, replace
from jaxuq._inputs.inputs import Inputs
from jaxuq._inputs.joint import columns_from_normal, columns_to_normal, dependence_mask
from jaxuq._inputs.marginals.discrete import SAME_VALUE, Constant
from jaxuq._inputs.marginals.symmetric import Normal
from jaxuq._models.pure import Compilable, PureModel, model_rows
from jaxuq._models.traced import trace_model
from jaxuq._surrogates.prediction import Prediction, UncertainModel, predict

_LARGEST_SCORE = 38
"""Beyond this normal score, the tail probability underflows in double precision."""


def coordinates(inputs: Inputs) -> Inputs:
    """The distribution of the variables that the surrogate is fitted in.

    They are those of standard normal space, where runs far into a heavy tail are still evenly
    spread. An independent input with two bounds keeps its own units, in which a model is usually
    smoother.
    """
    kept = ~dependence_mask(inputs) & [np.isfinite(m.support).all() for m in inputs.marginals]
    pairs = zip(inputs.names, kept, strict=True)
    return Inputs({name: inputs[name] if is_kept else Normal(0, 1) for name, is_kept in pairs})


class _TracedSurrogate(UncertainModel):
    """Any object with a JAX `predict`, traced to one model of its mean and standard deviation."""

    both: PureModel

    @property
    def block_size(self) -> int:
        return self.both.block_size

    def rows(self, x: Array) -> Array:
        return self.mean_and_variance(x)[0]

    def mean_and_variance(self, x: Array) -> tuple[Array, Array]:
        both = self.both.rows(x)
        return both[:, 0], both[:, 1] ** 2


def uncertain_model(surrogate: Any, names: tuple[str, ...]) -> UncertainModel:
    """The surrogate's mean and variance, for a compiled kernel."""
    if not callable(getattr(surrogate, "predict", None)):
        raise InvalidTypeError(
            f"A {type(surrogate).__name__} has no `predict`, so no standard deviation to learn "
            "from. Use `uq.Kriging`, `uq.PCKriging`, `uq.BootstrapPCE`, or a `uq.Surrogate` with "
            "`predict_variance`."
        )
    if isinstance(surrogate, Compilable) and isinstance(lean := surrogate._lean(), UncertainModel):
        return lean

    def both(x: Array) -> Array:
        prediction = surrogate.predict(x[None])
        return jnp.stack([prediction.mean[0], prediction.std[0]])

    return _TracedSurrogate(trace_model(both, names))


class _InPhysicalSpace(UncertainModel):
    """A surrogate that was fitted in other `coordinates`, as a model of the `inputs`."""

    fitted: UncertainModel
    inputs: Inputs
    coordinates: Inputs

    @property
    def block_size(self) -> int:
        return self.fitted.block_size

    def _mapped(self, x: Array) -> Array:
        u = jnp.clip(columns_to_normal(self.inputs, x.T), -_LARGEST_SCORE, _LARGEST_SCORE)
        mapped = columns_from_normal(self.coordinates, u).T
        fixed = ~np.isin(np.arange(len(self.inputs)), self.inputs.random_indices)
        moved = (fixed & ~jnp.isclose(x, mapped, SAME_VALUE, 0)).any(axis=1, keepdims=True)
        return jnp.where(moved, jnp.nan, mapped)

    def rows(self, x: Array) -> Array:
        return self.fitted.rows(self._mapped(x))

    def mean_and_variance(self, x: Array) -> tuple[Array, Array]:
        return self.fitted.mean_and_variance(self._mapped(x))


class LearnedLimitState(Printable, Compilable):
    """The surrogate that active learning ends with, as a model of the inputs in their own units.

    Calling it is pure. It is accurate only near the likely part of the limit state, and is NaN
    where a constant input has another value.

    Attributes:
        fitted: The surrogate itself. It takes points of standard normal space, except that
            independent inputs with two bounds keep their units.
    """

    fitted: Any
    _inputs: Inputs
    _coordinates: Inputs

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the inputs."""
        return self._inputs.names

    def __call__(self, x: ArrayLike) -> Array:
        """The prediction, `(*out,)` at one point or `(n, *out)` at a batch."""
        model = self._lean()
        return map_points(model_rows, model, as_points(x, self.names), model.block_size)

    def predict(self, x: ArrayLike) -> Prediction:
        """The predicted mean and standard deviation, at one point or at a batch."""
        return predict(self._lean(), self.names, x, 0.0)

    def _guarded_inputs(self, inputs: Inputs) -> Inputs:
        """`inputs`, refusing derivatives in any input that the training data held constant."""
        message = (
            "The surrogate has no derivative in a constant input, which its runs never varied."
        )
        marginals = [
            jax.tree.map(lambda leaf: refuse_gradient(leaf, leaf, message), marginal)
            if isinstance(own, Constant)
            else marginal
            for own, marginal in zip(self._inputs.marginals, inputs.marginals, strict=True)
        ]
        return replace(inputs, marginals=tuple(marginals))

    def _lean(self) -> _InPhysicalSpace:
        fitted = uncertain_model(self.fitted, self.names)
        return _InPhysicalSpace(fitted, self._inputs, self._coordinates)

    def _summary(self) -> Summary:
        facts = {"inputs": len(self.names), "fitted": type(self.fitted).__name__}
        return Summary("Learned limit state", facts)

"""What a surrogate believes of the limit state, as a model that the samplers can run."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuq._core.arrays import AnyArray, ArrayLike, as_points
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
from jaxuq._numerics.statistics import safe_sqrt
from jaxuq._reliability.limit_state import LimitState
from jaxuq._surrogates.prediction import Prediction, UncertainModel, predict


def coordinates(inputs: Inputs) -> Inputs:
    """The law of the variables that the surrogate is fitted in.

    They are those of normal space, where runs far into a heavy tail are still evenly spread. An
    independent input with two bounds keeps its own units, in which a model is usually smoother.
    """
    own = ~dependence_mask(inputs) & [np.isfinite(law.support).all() for law in inputs.marginals]
    laws = (law if kept else Normal(0, 1) for law, kept in zip(inputs.marginals, own, strict=True))
    return Inputs(dict(zip(inputs.names, laws, strict=True)))


class _Foreign(UncertainModel):
    """Someone else's surrogate, traced through its `predict`."""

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
            "from. Use `uq.Kriging`, `uq.PCKriging` or `uq.BootstrapPCE`."
        )
    if isinstance(surrogate, Compilable) and isinstance(lean := surrogate._lean(), UncertainModel):
        return lean

    def both(x: Array) -> Array:
        prediction = surrogate.predict(x[None])
        return jnp.stack([prediction.mean[0], prediction.std[0]])

    return _Foreign(trace_model(both, names))


class _InOwnUnits(UncertainModel):
    fitted: UncertainModel
    inputs: Inputs
    coordinates: Inputs

    @property
    def block_size(self) -> int:
        return self.fitted.block_size

    def _mapped(self, x: Array) -> Array:
        u = jnp.clip(columns_to_normal(self.inputs, x.T), -38, 38)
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
    It is pure, and accurate only near the likely part of the limit state. It is NaN where a
    constant input has another value.

    Attributes:
        fitted: The surrogate itself. It takes points of normal space, except that independent
            inputs with two bounds keep their units.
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
        """The same with its standard deviation."""
        return predict(self._lean(), self.names, x, 0.0)

    def _guarded(self, inputs: Inputs) -> Inputs:
        """`inputs`, with no derivative allowed in those that the runs held constant."""
        message = (
            "The surrogate has no derivative in a constant input, which its runs never varied."
        )
        laws = [
            jax.tree.map(lambda leaf: refuse_gradient(leaf, leaf, message), law)
            if isinstance(own, Constant)
            else law
            for own, law in zip(self._inputs.marginals, inputs.marginals, strict=True)
        ]
        return replace(inputs, marginals=tuple(laws))

    def _lean(self) -> _InOwnUnits:
        fitted = uncertain_model(self.fitted, self.names)
        return _InOwnUnits(fitted, self._inputs, self._coordinates)

    def _summary(self) -> Summary:
        facts = {"inputs": len(self.names), "fitted": type(self.fitted).__name__}
        return Summary("Learned limit state", facts)


class Belief(PureModel):
    """The mean plus `offset + noise × z` standard deviations, over `scales`.

    Its points are those of the limit state's normal space, with one more coordinate z. With
    `noise` = 1, a point fails with the probability that the surrogate gives it. One compiled
    sampler so serves the mean, its bounds and that probability.
    """

    fitted: UncertainModel
    frame: LimitState  # Without a model, and with the surrogate's coordinates as its inputs.
    scales: AnyArray
    widening: AnyArray
    offset: AnyArray
    noise: AnyArray

    @property
    def block_size(self) -> int:
        return self.fitted.block_size

    def _mean_and_std(self, v: Array) -> tuple[Array, Array]:
        """Of each component, `(n, m)`."""
        mean, variance = self.fitted.mean_and_variance(self.frame.physical(v[:, : self.frame.k].T))
        std = self.widening * safe_sqrt(variance)
        return mean.reshape(len(v), -1) / self.scales, std.reshape(len(v), -1) / self.scales

    def rows(self, x: Array) -> Array:
        mean, std = self._mean_and_std(x)
        return mean + std * (self.offset + self.noise * x[:, -1:])

    def limit_state(self, offset: float = 0.0, noise: float = 0.0) -> LimitState:
        """The belief with these settings, for a sampler."""
        model = replace(self, offset=np.asarray(offset), noise=np.asarray(noise))
        return LimitState(model, Inputs([Normal(0, 1)] * (self.frame.k + 1)), self.frame.parallel)

    def _deciding(self, u: np.ndarray) -> tuple[Any, np.ndarray, np.ndarray]:
        """At the rows `u`, the index of the component that decides, and its mean and std."""
        mean, std = map(np.asarray, map_points(Belief._mean_and_std, self, u, self.block_size))
        std = np.maximum(std, 1e-12 * np.abs(mean) + 1e-100)
        ratio = mean / std
        index = np.arange(len(u)), ratio.argmax(axis=1) if self.frame.parallel else ratio.argmin(1)
        return index, mean[index], std[index]

    def doubt(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """By how many standard deviations the system is safe at the rows `u`, and their size."""
        _, mean, std = self._deciding(u)
        return mean / std, std

    def surprises(self, u: np.ndarray, y: np.ndarray) -> np.ndarray:
        """How far the outputs `y` are from the surrogate's, in its own standard deviations."""
        index, mean, std = self._deciding(u)
        gaps = (y.reshape(len(y), -1) / self.scales)[index] - mean
        return np.nan_to_num(gaps / std * self.widening)

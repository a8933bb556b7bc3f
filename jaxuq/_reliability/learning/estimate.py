"""The result of a method that learns a surrogate."""

from typing import Any

from jax import Array

from jaxuq._reliability.learning.belief import LearnedLimitState
from jaxuq._reliability.sampling.estimate import SamplingEstimate


class LearningEstimate(SamplingEstimate):
    """The result of `ActiveLearning` or `MetaImportanceSampling`.

    `n_evaluations` counts the runs of the true limit state, existing ones included. For active
    learning, `cv` and `interval` cover both the sampling and the surrogate's doubt, and `history`
    has the `bounds` of each step. No bound can cover a region that no run has hinted at.

    Attributes:
        bounds: Pf if the limit state were 1.96 standard deviations above and below the surrogate
            everywhere, `(2,)`.
        surrogate: The learned limit state, as a model of the inputs.
        x: The points of all the runs, `(n, d)`.
        y: Their outputs, `(n, *out)`.
    """

    bounds: Array
    surrogate: LearnedLimitState
    x: Array
    y: Array

    @property
    def runs(self) -> tuple[Array, Array]:
        """`(x, y)`, to go on from."""
        return self.x, self.y

    def _facts(self) -> dict[str, Any]:
        return super()._facts() | {"surrogate's bounds": self.bounds}

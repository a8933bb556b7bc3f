"""The result of active-learning reliability and of meta-model importance sampling."""

from typing import Any

from jax import Array

from jaxuq._reliability.learning.learned import LearnedLimitState
from jaxuq._reliability.sampling.estimate import SamplingEstimate


class LearningEstimate(SamplingEstimate):
    """The result of `ActiveLearning` or `MetaImportanceSampling`.

    `n_evaluations` counts the runs of the true limit state, existing ones included. For active
    learning, `cv` and `interval` cover both the sampling error and the surrogate's uncertainty,
    and `history` has the `bounds` of each iteration. No bound can cover a failure region of which
    the training data show no sign.

    Attributes:
        bounds: The Pf of the upper and of the lower 95% confidence bound of the surrogate,
            which are 1.96 standard deviations from its mean, `(2,)`.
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
        """The experimental design and its outputs, `(x, y)`, to pass as `runs` to a later call."""
        return self.x, self.y

    def _facts(self) -> dict[str, Any]:
        return super()._facts() | {"surrogate's bounds": self.bounds}

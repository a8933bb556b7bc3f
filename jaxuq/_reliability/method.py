"""The interface of a reliability method, and what all their results share."""

import abc
from typing import Any

import equinox as eqx
from jax import Array

from jaxuq._core.arrays import AnyArray
from jaxuq._core.display import Summary
from jaxuq._core.module import Module
from jaxuq._core.result import Result
from jaxuq._reliability.limit_state import LimitState


class FailureProbability(Result):
    """The result of `failure_probability`. Each family of methods adds fields of its own.

    Attributes:
        method: The name of the method.
        pf: The probability that g ≤ 0.
        beta: The reliability index, −Φ⁻¹(pf); but see `DesignPointEstimate`.
        cv: The coefficient of variation of `pf`. NaN for FOSM, FORM and SORM, which cannot know
            their own error.
        interval: A 95% interval for `pf`, `(2,)`; NaN likewise.
    """

    method: str = eqx.field(static=True)
    pf: Array
    beta: Array
    cv: Array
    interval: Array

    def _facts(self) -> dict[str, Any]:
        return {"pf": self.pf, "beta": self.beta, "cv": self.cv, "95% interval": self.interval}

    def _summary(self) -> Summary:
        return Summary(f"Failure probability by {self.method}", self._facts() | self._evidence())


class ReliabilityMethod(Module):
    """A way to estimate a failure probability."""

    @abc.abstractmethod
    def _estimate(self, state: LimitState, key: AnyArray) -> FailureProbability: ...

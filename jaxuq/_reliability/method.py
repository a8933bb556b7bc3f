"""The interface of a reliability method, and the result that all of them return."""

import abc
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxuq._core import checks
from jaxuq._core.arrays import ArrayLike
from jaxuq._core.display import Summary
from jaxuq._core.gradients import refuse_zero_gradient
from jaxuq._core.keys import Key
from jaxuq._core.module import Module, replace
from jaxuq._core.result import Result, Status, first_status
from jaxuq._numerics.elementary import ndtri
from jaxuq._propagation.statistics import read_array, read_evidence
from jaxuq._reliability.limit_state import LimitState
from jaxuq._surrogates.prediction import Z95

LARGEST_CV = 0.5
"""Above this coefficient of variation, an estimate rests on fewer than four effective failures."""

_COUNTED = (
    "No derivative reaches this method's `pf`, as when it counts failures, and a slope of 0 would "
    "be false. Make the estimate a smooth function of the limit state, or use a built-in method."
)


class FailureProbability(Result):
    """The result of `failure_probability`. Each family of methods adds fields of its own.

    A method of your own builds one with `from_pf`.

    Attributes:
        method: The name of the method.
        pf: The probability that g ≤ 0.
        beta: The reliability index, −Φ⁻¹(pf). For FORM, see `DesignPointEstimate`.
        cv: The coefficient of variation of `pf`. It is NaN for FOSM, FORM and SORM, which cannot
            know their own error.
        interval: A 95% confidence interval for `pf`, `(2,)`. It is NaN for the same methods.
    """

    method: str = eqx.field(static=True)
    pf: Array
    beta: Array
    cv: Array
    interval: Array

    @staticmethod
    def from_pf(
        pf: ArrayLike,
        *,
        method: str,
        n_evaluations: ArrayLike,
        n_gradients: ArrayLike = 0,
        cv: ArrayLike = float("nan"),
        interval: ArrayLike = None,
        status: ArrayLike = Status.CONVERGED,
    ) -> "FailureProbability":
        """The result for an estimate of Pf, its error and its cost. This is a pure function.

        It has not converged, and its derivatives are NaN, if `status` says so, if `pf` is NaN or
        0, or if `cv` exceeds 0.5.

        Args:
            pf: The estimate, one number between 0 and 1.
            method: The name to print.
            n_evaluations: The model evaluations that it took.
            n_gradients: The model gradients that it took.
            cv: The standard error of `pf` divided by `pf`. Leave it out if it is unknown.
            interval: A 95% confidence interval, `(2,)`. The default is pf × exp(∓1.96 cv), or
                from 0 to 1 if no failure was found.
            status: The outcome of the method's own checks: a `Status`, or its code if traced.

        Examples:
            >>> result = uq.FailureProbability.from_pf(1e-3, cv=0.1, method="mine", n_evaluations=9)
            >>> print(f"{result.beta:.2f} {result.interval[1]:.2e}", result.converged)
            3.09 1.22e-03 True
        """
        pf, cv = read_array(pf, "pf", (), low=0, high=1), read_array(cv, "cv", (), low=0)
        if interval is not None:
            interval = read_array(interval, "interval", (2,), low=0, high=1)
        return _from_pf(read_evidence(method, n_evaluations, n_gradients, status), pf, cv, interval)

    def _summary(self) -> Summary:
        return Summary(f"Failure probability by {self.method}", self._facts() | self._evidence())

    def _facts(self) -> dict[str, Any]:
        return {"pf": self.pf, "beta": self.beta, "cv": self.cv, "95% interval": self.interval}


@eqx.filter_jit
def _from_pf(evidence: dict[str, Any], pf: Array, cv: Array, interval: Any) -> FailureProbability:
    own = first_status(
        (jnp.isnan(pf), Status.NOT_FINITE),
        (pf == 0, Status.NO_FAILURE),
        (cv > LARGEST_CV, Status.FEW_FAILURES),
    )
    code = jnp.where(evidence["_code"] == int(Status.CONVERGED), own, evidence["_code"])
    pf += derivative_only(pf * jnp.where(code == int(Status.CONVERGED), 0.0, jnp.nan))
    if interval is None:
        # An unknown cv must not reach the product, where it would spoil the derivatives of `pf`.
        ends = jnp.minimum(pf * jnp.exp(jnp.array([-Z95, Z95]) * jnp.nan_to_num(cv)), 1.0)
        ends = jnp.where(jnp.isnan(cv), jnp.nan, ends)
        interval = jnp.where(pf == 0, jnp.array([0.0, 1.0]), ends)
    evidence = evidence | {"_code": code}
    return FailureProbability(**evidence, pf=pf, beta=-ndtri(pf), cv=cv, interval=interval)


@jax.custom_jvp
def derivative_only(value: Array) -> Array:
    """Zero, but with the derivative of `value`, even if that is NaN."""
    return jnp.zeros_like(value)


derivative_only.defjvp(lambda given, moves: (derivative_only(*given), moves[0]))


class ReliabilityMethod(Module):
    """The base of every method of `failure_probability`. Subclass it to add your own.

    A subclass declares its options as fields, and defines `estimate`.

    Examples:
        >>> class Crude(uq.ReliabilityMethod):
        ...     n: int
        ...
        ...     def estimate(self, limit_state, key):
        ...         u = jax.random.normal(key, (self.n, limit_state.dimension))
        ...         pf = jnp.mean(limit_state(u) <= 0, dtype=float)
        ...         cv = jnp.sqrt((1 - pf) / (self.n * pf))
        ...         return uq.FailureProbability.from_pf(
        ...             pf, cv=cv, method="crude sampling", n_evaluations=self.n
        ...         )
        >>> inputs = uq.Inputs({"R": uq.Normal(20, 3), "S": uq.Normal(10, 4)})
        >>> result = uq.failure_probability(lambda x: x[0] - x[1], inputs, Crude(100_000))
        >>> print(f"{result.beta:.1f}", result.converged)
        2.0 True
    """

    @abc.abstractmethod
    def estimate(self, limit_state: LimitState, key: Key) -> FailureProbability:
        """Estimate the probability that the limit state is at most 0.

        If this is a pure function, `failure_probability` works under `jit`, `vmap` and `grad`. A
        derivative that cannot reach `pf`, as when failures are counted, is refused. The verb warns
        if the result has not converged.

        Args:
            limit_state: The limit state in standard normal space.
            key: A JAX key, for `jax.random` or for jaxuq's own functions.

        Returns:
            The result of `FailureProbability.from_pf`, or that of another method's `estimate`.
        """


def check_method(method: Any, name: str) -> None:
    """Refuse the argument `name` unless it is a reliability method."""
    example = "a reliability method such as `uq.FORM()` or `uq.SubsetSimulation()`"
    checks.instance(method, name, ReliabilityMethod, example)


def checked_estimate(method: ReliabilityMethod, state: LimitState, key: Key) -> Any:
    """Run a method, which may be the user's, and check what it returns. This does not warn."""
    result, name = method.estimate(state, key), f"{type(method).__name__}.estimate(...)"
    checks.instance(result, name, FailureProbability, "built by `uq.FailureProbability.from_pf`")
    if type(result) is not FailureProbability:  # The built-in methods guard their own derivatives.
        return result
    return replace(result, pf=refuse_zero_gradient(result.pf, state, _COUNTED))

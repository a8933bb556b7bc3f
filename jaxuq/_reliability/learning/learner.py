"""Active-learning reliability as a preset of the enrichment loop."""

from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import numpy as np

from jaxuq._core.arrays import AnyArray, as_points
from jaxuq._core.diagnostics import diagnosed
from jaxuq._core.errors import InvalidValueError, listing
from jaxuq._core.keys import host_generator, subkey
from jaxuq._core.module import Module, is_ours, replace
from jaxuq._core.result import Status
from jaxuq._inputs.inputs import Inputs
from jaxuq._reliability.learning import acquisition, stopping
from jaxuq._reliability.learning.estimate import LearningEstimate
from jaxuq._reliability.learning.learned import LearnedLimitState, coordinates, uncertain_model
from jaxuq._reliability.learning.shifted import ShiftedSurrogate
from jaxuq._reliability.limit_state import SYSTEMS, LimitState, as_limit_state
from jaxuq._reliability.method import ReliabilityMethod, checked_estimate
from jaxuq._reliability.sampling.automatic import PILOT_SUBSETS, AutoSampling
from jaxuq._reliability.sampling.sampler import SHOWN_FAILURES, Rule, Run, Sampler, run, summarise
from jaxuq._reliability.sampling.tally import Failures
from jaxuq._surrogates.enrichment import Enrichment
from jaxuq._surrogates.prediction import Z95
from jaxuq._surrogates.surrogate import check_family

_FINAL_CV = 0.01
"""The sampling error of the last estimate, a tenth of the default tolerance on the bounds."""

_RECENT_RUNS, _LARGEST_RESIDUAL = 6, 10
"""The root mean square of this many latest standardised residuals inflates the standard deviation.
Each is capped, so that one outlier cannot make the whole domain uncertain."""

_CHEAP_SAMPLE = 3e6
"""Up to this many points, repeating the subset simulation beats compiling `AutoSampling`."""

_FARTHEST_SCORE = 8.0
"""The normal score given to a run on the end of a bounded range, where the true one is infinite."""


class Settings(Module):
    """The options of `ActiveLearning`, which describes them."""

    surrogate: Any = eqx.field(static=True)
    estimator: ReliabilityMethod | None
    learning_function: Any = eqx.field(static=True)
    batch_size: int
    n_initial: int | None
    max_evaluations: int | None
    tolerance: float

    def budget(self, k: int) -> int:
        """The largest number of new runs, for k random inputs."""
        return max(200, 20 * k) if self.max_evaluations is None else self.max_evaluations


class Learner(Enrichment):
    """Active-learning reliability for runs that are made elsewhere, from `ActiveLearning.start`.

    It is an `Enrichment`: `ask` for points, and `tell` it their values of the limit state, which
    returns the next learner. `uq.save` keeps it between batches. A NaN is learnt as a failure, and
    keeps the result from converging. It is also `done` if it finds no chance of failure.

    Unlike the other studies, it fits again and plans a new batch after every `tell` that follows
    the initial design, whatever the points were. So tell a batch as a whole.

    Examples:
        >>> inputs = uq.Inputs({"R": uq.Normal(25, 3), "S": uq.Normal(10, 4)})
        >>> learner = uq.ActiveLearning(batch_size=4).start(inputs)
        >>> while not learner.done:
        ...     x = learner.ask()
        ...     learner = learner.tell(x, x[:, 0] - x[:, 1])
        >>> print(f"{learner.result().beta:.1f}")
        3.0
    """

    _title = "Active learning"

    # Here `_next`, `_u` and `_initial` are rows of standard normal space, `(n, k)`.
    _settings: Settings
    _inputs: Inputs
    _coordinates: Inputs  # The distribution of the variables that the surrogate is fitted in.
    _parallel: bool = eqx.field(static=True)
    _key: AnyArray
    _u: AnyArray
    _initial: AnyArray  # The rows of the initial design that have no run yet.
    _residuals: AnyArray  # Of each later run, in standard deviations of the fit before it.
    _fitted: Any = None
    _scales: AnyArray = None
    _history: tuple[stopping.Iteration, ...] = ()

    @classmethod
    def _start(
        cls, settings: Settings, inputs: Inputs, parallel: bool, key: AnyArray, x: Any, y: Any
    ) -> Self:
        """The first state, with the existing runs `(x, y)` unless they are None."""
        k, d = len(inputs.random_indices), len(inputs)
        n, budget = settings.n_initial or max(12, 2 * k), settings.budget(k)
        if x is None and budget < (least := settings.n_initial or k + 2):
            raise InvalidValueError(f"`max_evaluations` must be at least {least}; got {budget}.")
        n = min(n, budget) if x is None else n
        first, none = acquisition.initial_design(n, k, host_generator(key)), np.zeros(0)
        setup = settings, inputs, coordinates(inputs), parallel, key
        learner = cls(budget, np.zeros((0, d)), none, first, *setup, first[:0], first, none)
        if x is None:
            return learner
        x = as_points(x, inputs.names).reshape(-1, d)
        return replace(learner, _budget=budget + len(x)).tell(x, y)

    @property
    def _distribution(self) -> Inputs:
        return self._inputs

    @property
    def _has_converged(self) -> bool:
        y = self._y.reshape(len(self._y), -1) if len(self._y) else np.ones((1, 1))
        has_failed = bool(np.any(self._space(self._inputs)._combine(y) <= 0))
        tolerance, window = self._settings.tolerance, max(10, self._u.shape[1])
        return has_failed and stopping.has_converged(self._history, tolerance, window)

    @property
    def _should_stop(self) -> bool:
        return self._has_converged or stopping.finds_no_failure(self._history)

    def _space(self, inputs: Inputs) -> LimitState:
        """A limit state without a model, for its transforms and its system."""
        return LimitState(None, inputs, self._parallel)

    def _physical(self, planned: np.ndarray) -> AnyArray:
        return self._space(self._inputs)._physical(planned.T)

    def _evaluator(self, model: Any) -> Callable[[np.ndarray], Any]:
        return as_limit_state(model, self._inputs, SYSTEMS[self._parallel])._run_model

    def _recorded(self, x: np.ndarray, y: np.ndarray) -> Self:
        if len(rows := np.flatnonzero(~(np.asarray(self._inputs.logpdf(x)) > -np.inf))):
            raise InvalidValueError(
                f"Rows {listing(rows)} of `x` (counted from 0) lie outside the inputs' range. "
                "Check the order and the units of the columns."
            )
        u = np.asarray(self._inputs.to_normal(x))[:, self._inputs.random_indices]
        u, residuals = np.nan_to_num(u, True, 0, _FARTHEST_SCORE, -_FARTHEST_SCORE), self._residuals
        if self._fitted is not None:
            residuals = np.r_[residuals, self._shifted().standardised_residuals(u, y)]
        left = acquisition.uncovered(self._initial, u)
        if len(left):  # On the end of a range, a run no longer tells its normal coordinates.
            asked = np.asarray(self._physical(left))
            left = left[~np.isclose(asked[:, None], x, 1e-9, 0).all(axis=2).any(axis=1)]
        return replace(self, _u=np.r_[self._u, u], _initial=left, _next=left, _residuals=residuals)

    def _advanced(self) -> Self:
        return self._refitted()._acquired(None if self._fitted is None else self._shifted())

    def _refitted(self) -> Self:
        """The state with the surrogate fitted to all the runs, the latest of any repeated point.
        A NaN or minus infinity is given a failing value, and plus infinity a safe one."""
        y = self._y.reshape(len(self._y), -1)
        finite = np.isfinite(y)
        if not finite.any(axis=0).all():
            raise InvalidValueError(f"The limit state is NaN or infinite at all {len(y)} runs.")
        known = np.ma.masked_array(y, ~finite)
        scales = np.where(known.std(axis=0) > 0, known.std(axis=0), 1.0)
        failing = np.minimum(known.min(axis=0), -0.1 * scales)
        safe = np.maximum(known.max(axis=0), scales)
        y = np.where(finite, y, np.where(y == np.inf, safe, failing)).reshape(self._y.shape)
        points = np.asarray(self._space(self._coordinates)._physical(self._u.T))
        latest = len(y) - 1 - np.unique(points[::-1].round(12), axis=0, return_index=True)[1]
        kept, fit = np.sort(latest), check_family(self._settings.surrogate, "surrogate")
        # These runs are no sample of the inputs, and it is the bounds on Pf that judge the fit.
        fitted, _ = diagnosed(fit, points[kept], y[kept], self._coordinates)
        return replace(self, _fitted=fitted, _scales=scales)

    def _shifted(self) -> ShiftedSurrogate:
        """The present surrogate, with its standard deviation inflated by the recent residuals."""
        recent = np.abs(self._residuals[-max(_RECENT_RUNS, self._settings.batch_size) :])
        squares = np.minimum(recent, _LARGEST_RESIDUAL) ** 2
        inflation = np.asarray(max(np.sqrt(squares.mean()), 1.0) if len(recent) else 1.0)
        fitted, zero = uncertain_model(self._fitted, self._names), np.zeros(())
        space = self._space(self._coordinates)
        return ShiftedSurrogate(fitted, space, self._scales, inflation, zero, zero)

    def _sample(self, state: LimitState, key: AnyArray, *, final: bool = False) -> Run:
        """A weighted sample of the failure domain of a shifted surrogate."""
        if isinstance(self._settings.estimator, Sampler):
            return self._settings.estimator._run(state, key)
        rule = Rule(PILOT_SUBSETS.batch_size, np.inf, 10**8)
        pilot = jax.device_get(run(PILOT_SUBSETS, state, rule, np.zeros(2, int), subkey(key, 0)))
        if not final or pilot.tally.total <= 0:
            return pilot
        if pilot.spent[0] * (float(pilot.tally.cv) / _FINAL_CV) ** 2 > _CHEAP_SAMPLE:
            return AutoSampling(target_cv=_FINAL_CV)._run(state, key)
        return run(PILOT_SUBSETS, state, rule._replace(target=_FINAL_CV), np.zeros(2, int), key)

    def _acquired(self, previous: ShiftedSurrogate | None) -> Self:
        """The state with the bounds of the present fit, and with the next batch."""
        shifted, key = self._shifted(), subkey(self._key, len(self._x))
        tally = self._sample(shifted.limit_state(-stopping.BAND), key).tally
        points, weights = jax.device_get(tally.failures)
        u, weights = points[:-1].T, weights / max(float(tally.size), 1.0)
        mean, std = shifted.predict(u)
        earlier = None if previous is None else np.divide(*previous.predict(u))
        iteration = stopping.iteration(len(self._x), weights, mean / std, earlier)

        rng, uncertain = host_generator(key), weights * (mean / std > -stopping.BAND)
        if not weights.any():  # No chance of failure is seen: take the least safe of wider draws.
            u = rng.normal(size=u.shape) * rng.uniform(1, 3, (len(u), 1))
            mean, std = shifted.predict(u)
            uncertain = 1.0 * (mean / std <= np.quantile(mean / std, 0.01))
        unit = self._scales[0] if len(self._scales) == 1 else 1.0  # A system has no common unit.
        weights, prediction = uncertain if uncertain.any() else weights, (mean * unit, std * unit)
        function, n = self._settings.learning_function, self._settings.batch_size
        chosen = acquisition.next_points(u, weights, prediction, function, n, rng)
        return replace(self, _history=(*self._history, iteration), _next=chosen)

    def _facts(self) -> dict[str, Any]:
        if not self._history:
            return {}
        last = self._history[-1]
        return {"rough pf": last.pf, "bounds": np.array([last.low, last.high])}

    def _result(self) -> LearningEstimate:
        self._require_fit(bool(self._history))
        estimator, last = self._settings.estimator or AutoSampling(), self._history[-1]
        state, key = self._shifted().limit_state(), subkey(self._key, 0)
        is_built_in = is_ours(type(estimator).estimate)
        done = self._sample(state, key, final=is_built_in)
        if is_built_in and isinstance(estimator, Sampler):
            (pf, cv, sampled), code = (
                jax.device_get(summarise(type(estimator), done))[:3],
                done.code,
            )
        else:
            own = jax.device_get(checked_estimate(estimator, state, key))
            pf, cv, sampled, code = own.pf, own.cv, own.interval, own._code
        history = stopping.rescaled(self._history, pf)
        bounds = history[-1, 2:]
        status = code if self._has_converged or pf == 0 else Status.STILL_LEARNING
        surrogate_cv = (last.high - last.low) / (2 * Z95 * last.pf) if last.pf > 0 else np.inf
        interval = sampled * bounds / pf if pf > 0 else np.maximum(sampled, [0, last.high])
        return self._report(
            "active learning",
            Status.NOT_FINITE if np.isnan(self._y).any() else status,
            (pf, np.hypot(cv, surrogate_cv), np.minimum(interval, 1.0)),
            history,
            bounds,
            jax.device_get(done.tally.failures),
        )

    def _report(
        self, name: str, code: Any, numbers: Any, history: Any, bounds: Any, failures: Failures
    ) -> LearningEstimate:
        """The result with this Pf, cv and interval, and these failures of a shifted surrogate."""
        from scipy.special import ndtri

        pf, cv, interval = numbers
        x = np.full((SHOWN_FAILURES, len(self._inputs)), np.nan)
        if failures.weights.sum() > 0:
            shares = failures.weights / failures.weights.sum()
            drawn = host_generator(self._key).choice(len(shares), SHOWN_FAILURES, p=shares)
            x = np.asarray(self._physical(failures.points[:-1, drawn].T))
        arrays = {"pf": pf, "beta": -ndtri(pf), "cv": cv, "interval": interval, "bounds": bounds}
        arrays |= {"x": self._x, "y": self._y, "_history": history, "_failure_points": x}
        return LearningEstimate(
            _code=np.asarray(int(code)),
            n_evaluations=len(self._x),
            n_gradients=0,
            method=name,
            names=self._names,
            surrogate=LearnedLimitState(self._fitted, self._inputs, self._coordinates),
            **jax.device_put({name: np.asarray(a, float) for name, a in arrays.items()}),
        )

"""The state of active learning between runs."""

from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import numpy as np

from jaxuq._core.arrays import AnyArray, as_points
from jaxuq._core.diagnostics import diagnosed
from jaxuq._core.errors import InvalidValueError, listing
from jaxuq._core.keys import host_generator, subkey
from jaxuq._core.module import Module, replace
from jaxuq._core.result import Status
from jaxuq._inputs.inputs import Inputs
from jaxuq._reliability.learning import selection, stopping
from jaxuq._reliability.learning.belief import (
    Belief,
    LearnedLimitState,
    coordinates,
    uncertain_model,
)
from jaxuq._reliability.learning.estimate import LearningEstimate
from jaxuq._reliability.limit_state import SYSTEMS, LimitState, limit_state
from jaxuq._reliability.sampling.automatic import DESCENTS, AutoSampling
from jaxuq._reliability.sampling.sampler import SHOWN_FAILURES, Rule, Run, Sampler, figures, run
from jaxuq._reliability.sampling.tally import Failures
from jaxuq._surrogates.enrichment import Enrichment
from jaxuq._surrogates.kriging.kriging import Kriging
from jaxuq._surrogates.kriging.pc_kriging import PCKriging
from jaxuq._surrogates.pce.bootstrap_pce import BootstrapPCE
from jaxuq._surrogates.prediction import Z95

SURROGATES: dict[str, Any] = {
    "Kriging": Kriging,
    "PCKriging": PCKriging,
    "BootstrapPCE": BootstrapPCE,
}
"""By name, which is how an archive holds the choice."""

FINAL_CV = 0.01

_RECENT = 6
"""The runs whose surprises widen the standard deviation."""

_CHEAP = 3e6
"""Up to this many points, repeating the subset simulation beats compiling `AutoSampling`."""


class Settings(Module):
    """See `ActiveLearning`."""

    surrogate: Any = eqx.field(static=True)
    estimator: Sampler | None
    learning_function: str = eqx.field(static=True)
    batch_size: int
    n_initial: int | None
    max_evaluations: int | None
    tolerance: float

    def budget(self, k: int) -> int:
        """The most new runs, for k random inputs."""
        return max(200, 20 * k) if self.max_evaluations is None else self.max_evaluations


class Learner(Enrichment):
    """Active learning for runs that are made elsewhere. Get one from `ActiveLearning.start`.

    It is immutable: `tell` returns the next one. `uq.save` keeps it between batches.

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

    _settings: Settings
    _inputs: Inputs
    _coordinates: Inputs
    _parallel: bool = eqx.field(static=True)
    _key: AnyArray
    _u: AnyArray
    _uncovered: AnyArray  # The rows of the first design that have no run yet.
    _fitted: Any
    _scales: AnyArray
    _surprises: AnyArray  # Of each run, in standard deviations of the fit before it.
    _steps: tuple[stopping.Step, ...]

    @classmethod
    def _begin(
        cls, settings: Settings, inputs: Inputs, parallel: bool, key: AnyArray, x: Any, y: Any
    ) -> Self:
        k, d = len(inputs.random_indices), len(inputs)
        n = settings.n_initial or max(12, 2 * k)
        budget = settings.budget(k)
        if x is None and budget < (least := settings.n_initial or k + 2):
            raise InvalidValueError(f"`max_evaluations` must be at least {least}; got {budget}.")
        first = selection.first_design(
            n if x is not None else min(n, budget), k, host_generator(key)
        )
        runs, setup = (np.zeros((0, d)), np.zeros(0)), (settings, inputs, coordinates(inputs))
        unfitted = np.zeros((0, k)), first, None, None, np.zeros(0), ()
        learner = cls(budget, *runs, first, *setup, parallel, key, *unfitted)
        if x is None:
            return learner
        x = as_points(x, inputs.names).reshape(-1, d)
        return replace(learner, _budget=budget + len(x)).tell(x, y)

    def result(self) -> LearningEstimate:
        """The estimate from the runs so far, by a last sampling of the surrogate."""
        return super().result()

    @property
    def _names(self) -> tuple[str, ...]:
        return self._inputs.names

    @property
    def _should_stop(self) -> bool:
        return self._settled or stopping.in_vain(self._steps)

    def _physical(self, planned: np.ndarray) -> AnyArray:
        return self._frame(self._inputs).physical(planned.T)

    def _evaluator(self, model: Any) -> Callable[[np.ndarray], Any]:
        return limit_state(model, self._inputs, SYSTEMS[self._parallel]).outputs

    def _recorded(self, x: np.ndarray, y: np.ndarray) -> Self:
        if len(rows := np.flatnonzero(~(np.asarray(self._inputs.logpdf(x)) > -np.inf))):
            raise InvalidValueError(
                f"Rows {listing(rows)} of `x` (counted from 0) lie outside the inputs' range. "
                "Check the order and the units of the columns."
            )
        normal = np.asarray(self._inputs.to_normal(x))
        u = np.nan_to_num(normal, posinf=8.0, neginf=-8.0)[:, self._inputs.random_indices]
        surprises = self._surprises
        if self._fitted is not None:
            surprises = np.r_[surprises, self._belief().surprises(u, y)]
        left = selection.uncovered(self._uncovered, u)
        if len(left):  # On the end of a range, a run no longer tells its normal coordinates.
            asked = np.asarray(self._physical(left))
            left = left[~np.isclose(asked[:, None], x, 1e-9, 0).all(axis=2).any(axis=1)]
        return replace(
            self, _u=np.r_[self._u, u], _uncovered=left, _next=left, _surprises=surprises
        )

    def _advanced(self) -> Self:
        return self._refitted()._stepped(None if self._fitted is None else self._belief())

    def _frame(self, inputs: Inputs) -> LimitState:
        return LimitState(None, inputs, self._parallel)

    def _refitted(self) -> Self:
        y = self._y.reshape(len(self._y), -1)
        finite = np.isfinite(y)
        if not finite.any(axis=0).all():
            raise InvalidValueError(f"The limit state is NaN or infinite at all {len(y)} runs.")
        known = np.ma.masked_array(y, ~finite)
        scales = np.where(known.std(axis=0) > 0, known.std(axis=0), 1.0)
        lowest, highest = (
            np.minimum(known.min(axis=0), -0.1 * scales),
            np.maximum(known.max(axis=0), scales),
        )
        y = np.where(finite, y, np.where(y == np.inf, highest, lowest)).reshape(self._y.shape)
        points = np.asarray(self._frame(self._coordinates).physical(self._u.T))
        latest = len(y) - 1 - np.unique(points[::-1].round(12), axis=0, return_index=True)[1]
        kept, fit = np.sort(latest), self._settings.surrogate
        # These runs are no sample of the inputs, and it is the bounds that judge the fit.
        fit = SURROGATES[fit].fit if isinstance(fit, str) else fit
        fitted, _ = diagnosed(fit, points[kept], y[kept], self._coordinates)
        return replace(self, _fitted=fitted, _scales=scales)

    def _belief(self) -> Belief:
        recent = np.minimum(np.abs(self._surprises[-max(_RECENT, self._settings.batch_size) :]), 10)
        widening = max(np.sqrt(np.mean(recent**2)), 1.0) if len(recent) else 1.0
        fitted, zero = uncertain_model(self._fitted, self._inputs.names), np.zeros(())
        frame = self._frame(self._coordinates)
        return Belief(fitted, frame, self._scales, np.asarray(widening), zero, zero)

    def _sample(self, state: LimitState, key: AnyArray, *, final: bool = False) -> Run:
        """A run of the estimator on a belief."""
        if self._settings.estimator is not None:
            return self._settings.estimator._run(state, key)
        rule = Rule(DESCENTS.lanes, np.inf, 10**8)
        pilot = jax.device_get(run(DESCENTS, state, rule, np.zeros(2, int), subkey(key, 0)))
        if not final or pilot.tally.total <= 0:
            return pilot
        if pilot.spent[0] * (float(pilot.tally.cv) / FINAL_CV) ** 2 > _CHEAP:
            return AutoSampling(target_cv=FINAL_CV)._run(state, key)
        return run(DESCENTS, state, rule._replace(target=FINAL_CV), np.zeros(2, int), key)

    def _stepped(self, before: Belief | None) -> Self:
        """With the bounds of the present fit, and the next points."""
        belief, key = self._belief(), subkey(self._key, len(self._x))
        tally = self._sample(belief.limit_state(-stopping.REACH), key).tally
        points, weights = jax.device_get(tally.failures)
        u, weights = points[:-1].T, weights / max(float(tally.size), 1.0)
        ratio, std = belief.doubt(u)
        earlier = None if before is None else before.doubt(u)[0]
        step = stopping.step(len(self._x), weights, ratio, earlier)

        rng, doubtful = host_generator(key), weights * (ratio > -stopping.REACH)
        if not weights.any():  # The estimator sees no chance of failure: look further afield.
            u = rng.normal(size=u.shape) * rng.uniform(1, 3, (len(u), 1))
            ratio, std = belief.doubt(u)
            doubtful = 1.0 * (ratio <= np.quantile(ratio, 0.01))
        chances = doubtful if doubtful.any() else weights
        function, n = self._settings.learning_function, self._settings.batch_size
        chosen = selection.next_points(u, chances, (ratio, std), function, n, rng)
        return replace(self, _steps=(*self._steps, step), _next=chosen)

    @property
    def _settled(self) -> bool:
        y = self._y.reshape(len(self._y), -1) if len(self._y) else np.ones((1, 1))
        has_failed = bool(np.any(self._frame(self._inputs).combine(y) <= 0))
        window = max(10, self._u.shape[1])
        return has_failed and stopping.settled(self._steps, self._settings.tolerance, window)

    def _facts(self) -> dict[str, Any]:
        if not self._steps:
            return {}
        last = self._steps[-1]
        return {"rough pf": last.pf, "bounds": np.array([last.low, last.high])}

    def _result(self) -> LearningEstimate:
        self._require_fit(bool(self._steps))
        key = subkey(self._key, 0)
        done = self._sample(self._belief().limit_state(), key, final=True)
        sampler = type(self._settings.estimator or AutoSampling())
        pf, cv, sampled = jax.device_get(figures(sampler, done))[:3]
        last = self._steps[-1]
        steps = stopping.rescaled(self._steps, pf)
        bounds = steps[-1, 2:]
        code = done.code if self._settled or pf == 0 else Status.STILL_LEARNING
        doubt = (last.high - last.low) / (2 * Z95 * last.pf) if last.pf > 0 else np.inf
        interval = sampled * bounds / pf if pf > 0 else np.maximum(sampled, [0, last.high])
        return self._estimate(
            "active learning",
            Status.NOT_FINITE if np.isnan(self._y).any() else code,
            (pf, np.hypot(cv, doubt), np.minimum(interval, 1.0)),
            steps,
            bounds,
            jax.device_get(done.tally.failures),
        )

    def _estimate(
        self, name: str, code: Any, numbers: Any, history: Any, bounds: Any, failures: Failures
    ) -> LearningEstimate:
        """The result with this Pf, cv and interval, and these failures of a belief."""
        from scipy.special import ndtri

        pf, cv, interval = numbers
        x = np.full((SHOWN_FAILURES, len(self._inputs)), np.nan)
        if failures.weights.sum() > 0:
            shares = failures.weights / failures.weights.sum()
            drawn = host_generator(self._key).choice(len(shares), SHOWN_FAILURES, p=shares)
            x = np.asarray(self._frame(self._inputs).physical(failures.points[:-1, drawn]))
        arrays = {"pf": pf, "beta": -ndtri(pf), "cv": cv, "interval": interval, "bounds": bounds}
        arrays |= {"x": self._x, "y": self._y, "_history": history, "_failure_points": x}
        return LearningEstimate(
            _code=np.asarray(int(code)),
            n_evaluations=len(self._x),
            n_gradients=0,
            method=name,
            names=self._inputs.names,
            surrogate=LearnedLimitState(self._fitted, self._inputs, self._coordinates),
            **jax.device_put({name: np.asarray(a, float) for name, a in arrays.items()}),
        )

"""Metamodel-based importance sampling (Meta-IS)."""

from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxuq._core import checks
from jaxuq._core.arrays import AnyArray
from jaxuq._core.errors import InvalidValueError
from jaxuq._core.keys import Key, as_key, host_generator, subkey
from jaxuq._core.module import replace
from jaxuq._core.progress import progress_bar
from jaxuq._core.result import Status, first_status
from jaxuq._models.outcome import keeping
from jaxuq._reliability.learning import stopping
from jaxuq._reliability.learning.active_learning import ActiveLearning
from jaxuq._reliability.learning.estimate import LearningEstimate
from jaxuq._reliability.learning.learner import Learner
from jaxuq._reliability.limit_state import LimitState
from jaxuq._reliability.method import LARGEST_CV, ReliabilityMethod
from jaxuq._reliability.sampling.estimate import log_interval
from jaxuq._reliability.sampling.tally import Failures

_INFLATION = 1.5
"""The factor on the surrogate's standard deviation. An importance density that is too narrow has
erratic weights."""

_DEFENSIVE_SHARES = 0.1, 0.3
"""The share of points that the surrogate does not guide, if its bounds on Pf are narrow or wide."""

_NOMINAL_SHARE = 0.2
"""The share of the unguided points that follows the inputs' own distribution. They can fall
anywhere, which bounds the weights and keeps the estimate unbiased."""

_BATCH = 50
"""The runs between two checks of the target cv."""

_POOL = 400
"""The points that are drawn from one sampling of the surrogate, which costs more than drawing."""


class MetaImportanceSampling(ReliabilityMethod):
    """Meta-IS: importance sampling of the true limit state, guided by a surrogate (Dubourg et al.
    2013). The estimate is unbiased, so a poor surrogate mostly raises its cv. It is a host-side
    driver.

    Points are drawn in proportion to the surrogate's probability that they fail. A tenth of them,
    or three tenths if its bounds are wide, come from all directions instead, mostly in the tails.
    Only those few can meet a region that the surrogate is sure is safe. If none does, the estimate
    and its cv both miss that region.

    Args:
        n: The size of the importance sample. The runs that train the surrogate come on top.
        learning: How to train the surrogate. The default is `ActiveLearning` with at most 40 runs,
            or 8 for each random input.
        target_cv: Go on after `n` runs until the cv is this small. It must exceed the estimator's.
        max_evaluations: The budget for reaching `target_cv`, training included.

    Examples:
        >>> problem = uq.problems.four_branch(k=7)
        >>> g = uq.BlackBox(problem.model)
        >>> result = uq.failure_probability(g, problem.inputs, uq.MetaImportanceSampling())
        >>> print(f"{result.pf:.0e}", result.cv < 0.05)
        2e-03 True
    """

    n: int = eqx.field(static=True)
    learning: ActiveLearning | None
    target_cv: float | None = eqx.field(static=True)
    max_evaluations: int | None = eqx.field(static=True)

    def __init__(
        self,
        n: int = 200,
        *,
        learning: ActiveLearning | None = None,
        target_cv: float | None = None,
        max_evaluations: int | None = None,
    ) -> None:
        if learning is not None:
            checks.instance(learning, "learning", ActiveLearning, "`uq.ActiveLearning(...)`")
        self.n, self.learning = checks.count(n, "n", 10), learning
        self.target_cv, self.max_evaluations = checks.stopping_rule(target_cv, max_evaluations)
        if self.target_cv is not None and self.max_evaluations is None:
            raise InvalidValueError("With `target_cv`, give a budget too: `max_evaluations`.")
        if self.max_evaluations is not None and self.max_evaluations < self.n:
            raise InvalidValueError(f"`max_evaluations` must be at least n={self.n}.")

    def _training(self, k: int) -> ActiveLearning:
        learning = self.learning or ActiveLearning(max_evaluations=max(40, 8 * k))
        if self.max_evaluations is None:
            return learning
        most = min(learning._settings.budget(k), self.max_evaluations - self.n)
        return replace(learning, _settings=replace(learning._settings, max_evaluations=most))

    def estimate(self, limit_state: LimitState, key: Key) -> LearningEstimate:
        """Train the surrogate, and then run the limit state on the importance sample."""
        state, key = limit_state, as_key(key)
        training = self._training(state.dimension)
        learner = training._learn(state, key)
        given = 0 if training.runs is None else len(training.runs[1])
        most = self.max_evaluations + given - len(learner._x) if self.target_cv else self.n  # type: ignore[operator]
        x, y, u, weights = learner._x, learner._y, np.zeros((0, state.dimension)), np.zeros(0)
        history: list[Any] = []
        errors, waiting = [], (u, weights)
        with (
            progress_bar(training.progress, desc="Correction", unit=" runs", total=most) as bar,
            keeping(lambda: (x, y)),
        ):
            while len(u) < self.n or (len(u) < most and history[-1][2] > self.target_cv):
                if not len(waiting[0]):
                    *waiting, error = _draw(learner, subkey(subkey(key, 1), len(u)))  # type: ignore[assignment]
                    errors.append(error)
                size = min(_BATCH, (self.n if len(u) < self.n else most) - len(u))
                (new, own), waiting = zip(*((a[:size], a[size:]) for a in waiting), strict=True)
                points = np.asarray(state._physical(new.T))
                made = np.asarray(state._run_model(points))
                x, y, u = np.r_[x, points], np.concatenate([y, made]), np.r_[u, new]
                weights = np.r_[weights, own * (state._combine(made) <= 0)]
                history.append(
                    (len(x), *_statistics(weights, np.mean(errors) / len(errors) ** 0.5))
                )
                bar.update(len(new))

        runs, pf, cv, degrees = np.array(history).T
        ends = np.where(pf[:, None] > 0, log_interval(pf, cv, degrees), [0.0, 1.0])
        code = first_status(
            (np.isnan(y[-len(u) :]), Status.NOT_FINITE),
            (pf[-1] == 0, Status.NO_FAILURE),
            (cv[-1] > (self.target_cv or np.inf), Status.TARGET_MISSED),
            (cv[-1] > LARGEST_CV, Status.FEW_FAILURES),
        )
        return replace(learner, _x=x, _y=y)._report(
            "meta-importance sampling",
            code,
            (pf[-1], cv[-1], ends[-1]),
            np.column_stack([runs, pf, ends]),
            stopping.rescaled(learner._history[-1:], learner._history[-1].pf)[0, 2:],
            Failures(np.r_[u.T, u.T[:1]], weights),
        )


def _statistics(weights: np.ndarray, surrogate_cv: float) -> tuple[float, float, float]:
    """Pf, its cv, and the degrees of freedom of that cv, from the weights of the sample."""
    if not weights.any():
        return 0.0, np.inf, 2.0
    scaled = weights / weights.mean()
    cv = np.hypot(scaled.std(ddof=1) / len(scaled) ** 0.5, surrogate_cv)
    degrees = np.clip(2 * (scaled @ scaled) ** 2 / (scaled**4).sum(), 2, len(scaled) - 1)
    return min(weights.mean(), 1.0), cv, degrees


def _draw(learner: Learner, key: AnyArray) -> tuple[np.ndarray, np.ndarray, float]:
    """Rows of standard normal space, their importance weights, and the cv of the normalising
    constant in those weights."""
    from scipy.special import gammaincc, gammainccinv, ndtr, ndtri

    shifted, last, rng = learner._shifted(), learner._history[-1], host_generator(key)
    tally = learner._sample(shifted.limit_state(noise=_INFLATION), key, final=True).tally
    points, chances = jax.device_get(tally.failures)
    k, mass = len(points) - 1, float(tally.pf)
    share = 1.0 if mass == 0 else _DEFENSIVE_SHARES[not last.high - last.low < 0.5 * last.pf]
    # A region beyond a plane that is no likelier than this mass lies wholly outside this radius.
    radius = max(-ndtri(mass) - 0.25, 0.0) if mass > 0 else 3.0
    outside = gammaincc(k / 2, radius**2 / 2)

    u = rng.normal(size=(_POOL, k))
    tails = np.where(rng.uniform(size=_POOL) < _NOMINAL_SHARE, 1, outside)
    lengths = np.sqrt(2 * gammainccinv(k / 2, tails * (1 - rng.uniform(size=_POOL))))
    u *= (lengths / np.linalg.norm(u, axis=1))[:, None]
    guided = np.diff(np.floor(share * np.arange(_POOL + 1) + rng.uniform())) == 0
    if mass > 0:
        u[guided] = points[:-1, rng.choice(len(chances), guided.sum(), p=chances / chances.sum())].T
    density = share * (
        _NOMINAL_SHARE + (1 - _NOMINAL_SHARE) * (np.linalg.norm(u, axis=1) >= radius) / outside
    )
    if mass > 0:
        density += (1 - share) * ndtr(-np.divide(*shifted.predict(u)) / _INFLATION) / mass
    return u, 1 / density, float(tally.cv) if mass > 0 else 0.0

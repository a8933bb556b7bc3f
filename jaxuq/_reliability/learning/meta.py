"""Meta-model importance sampling."""

from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxuq._core import checks
from jaxuq._core.arrays import AnyArray
from jaxuq._core.errors import InvalidValueError
from jaxuq._core.keys import host_generator, subkey
from jaxuq._core.module import replace
from jaxuq._core.progress import progress_bar
from jaxuq._core.result import Status, first_status
from jaxuq._models.outcome import keeping
from jaxuq._reliability.learning import stopping
from jaxuq._reliability.learning.active_learning import ActiveLearning
from jaxuq._reliability.learning.estimate import LearningEstimate
from jaxuq._reliability.learning.learner import Learner
from jaxuq._reliability.limit_state import LimitState
from jaxuq._reliability.method import ReliabilityMethod
from jaxuq._reliability.sampling.estimate import log_interval
from jaxuq._reliability.sampling.tally import Failures

_CAUTION = 1.5
"""On the surrogate's standard deviation: a density that is too narrow has erratic weights."""

_PLAIN = 0.2
"""Of the unguided points, the share that follows the inputs' own law, and so can be anywhere."""

_BATCH, _POOL = 50, 400
"""The runs between checks of the target, and those drawn from one sample of the surrogate."""


class MetaImportanceSampling(ReliabilityMethod):
    """Importance sampling of the true limit state, guided by a surrogate (Dubourg et al. 2013).
    The estimate is unbiased, so a poor surrogate mostly raises its cv. A driver.

    Points are drawn in proportion to the surrogate's probability that they fail. A tenth of them,
    or three tenths if its bounds are wide, come from all directions instead, mostly in the tails.
    Only those few can meet a region that the surrogate is sure is safe. If none does, the estimate
    and its cv both miss that region.

    Args:
        n: The runs of the sample. Those that train the surrogate come on top.
        learning: How to train it. The default is `ActiveLearning` with at most 40 runs, or 8 for
            each random input.
        target_cv: Go on after `n` runs until the cv is this small. It must exceed the estimator's.
        max_evaluations: The budget for that, training included.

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

    def _estimate(self, state: LimitState, key: AnyArray) -> LearningEstimate:
        training = self._training(state.k)
        learner = training._learn(state, key)
        given = 0 if training.runs is None else len(training.runs[1])
        most = self.max_evaluations + given - len(learner._x) if self.target_cv else self.n  # type: ignore[operator]
        x, y, u, weights = learner._x, learner._y, np.zeros((0, state.k)), np.zeros(0)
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
                points = np.asarray(state.physical(new.T))
                made = np.asarray(state.outputs(points))
                x, y, u = np.r_[x, points], np.concatenate([y, made]), np.r_[u, new]
                weights = np.r_[weights, own * (state.combine(made) <= 0)]
                history.append((len(x), *_figures(weights, np.mean(errors) / len(errors) ** 0.5)))
                bar.update(len(new))

        runs, pf, cv, degrees = np.array(history).T
        ends = np.where(pf[:, None] > 0, log_interval(pf, cv, degrees), [0.0, 1.0])
        code = first_status(
            (np.isnan(y[-len(u) :]), Status.NOT_FINITE),
            (pf[-1] == 0, Status.NO_FAILURE),
            (cv[-1] > (self.target_cv or np.inf), Status.TARGET_MISSED),
            (cv[-1] > 0.5, Status.FEW_FAILURES),
        )
        return replace(learner, _x=x, _y=y)._estimate(
            "meta-importance sampling",
            code,
            (pf[-1], cv[-1], ends[-1]),
            np.column_stack([runs, pf, ends]),
            stopping.rescaled(learner._steps[-1:], learner._steps[-1].pf)[0, 2:],
            Failures(np.r_[u.T, u.T[:1]], weights),
        )


def _figures(weights: np.ndarray, surrogate_cv: float) -> tuple[float, float, float]:
    """Pf, its cv, and the degrees of freedom of that."""
    if not weights.any():
        return 0.0, np.inf, 2.0
    scaled = weights / weights.mean()
    cv = np.hypot(scaled.std(ddof=1) / len(scaled) ** 0.5, surrogate_cv)
    degrees = np.clip(2 * (scaled @ scaled) ** 2 / (scaled**4).sum(), 2, len(scaled) - 1)
    return min(weights.mean(), 1.0), cv, degrees


def _draw(learner: Learner, key: AnyArray) -> tuple[np.ndarray, np.ndarray, float]:
    """Rows of normal space, their importance weights, and the cv of the factor in those."""
    from scipy.special import gammaincc, gammainccinv, ndtr, ndtri

    belief, last, rng = learner._belief(), learner._steps[-1], host_generator(key)
    tally = learner._sample(belief.limit_state(noise=_CAUTION), key, final=True).tally
    points, chances = jax.device_get(tally.failures)
    k, mass = len(points) - 1, float(tally.pf)
    share = 1.0 if mass == 0 else 0.1 if last.high - last.low < 0.5 * last.pf else 0.3
    # A region beyond a plane that is no likelier than this mass lies wholly outside this radius.
    radius = max(-ndtri(mass) - 0.25, 0.0) if mass > 0 else 3.0
    outside = gammaincc(k / 2, radius**2 / 2)

    u = rng.normal(size=(_POOL, k))
    lengths = np.sqrt(
        2
        * gammainccinv(
            k / 2,
            np.where(rng.uniform(size=_POOL) < _PLAIN, 1, outside) * (1 - rng.uniform(size=_POOL)),
        )
    )
    u *= (lengths / np.linalg.norm(u, axis=1))[:, None]
    guided = np.diff(np.floor(share * np.arange(_POOL + 1) + rng.uniform())) == 0
    if mass > 0:
        u[guided] = points[:-1, rng.choice(len(chances), guided.sum(), p=chances / chances.sum())].T
    density = share * (_PLAIN + (1 - _PLAIN) * (np.linalg.norm(u, axis=1) >= radius) / outside)
    if mass > 0:
        density += (1 - share) * ndtr(-belief.doubt(u)[0] / _CAUTION) / mass
    return u, 1 / density, float(tally.cv) if mass > 0 else 0.0

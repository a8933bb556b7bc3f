"""Active learning, as a method for `failure_probability`."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import numpy as np

from jaxuq._core import checks
from jaxuq._core.arrays import AnyArray, as_floats, stored_points
from jaxuq._core.errors import InvalidTypeError, InvalidValueError
from jaxuq._core.keys import Key, as_key
from jaxuq._inputs.inputs import Inputs
from jaxuq._models.outcome import keeping
from jaxuq._propagation.monte_carlo import MonteCarlo
from jaxuq._reliability.learning.estimate import LearningEstimate
from jaxuq._reliability.learning.learner import SURROGATES, Learner, Settings
from jaxuq._reliability.learning.selection import LEARNING_FUNCTIONS
from jaxuq._reliability.limit_state import SYSTEMS, LimitState, check_random
from jaxuq._reliability.method import ReliabilityMethod
from jaxuq._reliability.sampling.monte_carlo import Counting
from jaxuq._reliability.sampling.sampler import Sampler
from jaxuq._surrogates.kriging.kriging import Kriging
from jaxuq._surrogates.pce.pce import PCE

NO_DERIVATIVE = (
    "Run it once outside, and then differentiate `uq.failure_probability(result.surrogate, ...)`."
)


class ActiveLearning(ReliabilityMethod):
    """Sampling of a surrogate, which is trained by runs where its sign is in doubt (Echard et al.
    2011; Moustapha et al. 2022). A driver, and the default for a `BlackBox`.

    The first runs reach up to 4.5 standard deviations into the tails, to find every region of
    failure. The surrogate is fitted in normal space, and its standard deviation is widened
    whenever new runs surprise it. For runs made elsewhere, see `start`.

    Args:
        surrogate: `Kriging`, `PCKriging` or `BootstrapPCE`; or a function of `(x, y, inputs)` that
            fits anything with a JAX `predict`, such as `partial(uq.Kriging.fit, noise="estimate")`.
        estimator: Any sampling method, which is run on the surrogate at every step. By default
            small subset simulations guide the steps, and the last is run to a cv of 1%.
        learning_function: "u", the mean over the standard deviation; or expected "feasibility"
            (Bichon et al. 2008).
        batch_size: The runs of each step, for a `BlackBox` with an executor.
        n_initial: The first runs. The default is 12, or two for each random input.
        max_evaluations: The most new runs. The default is 200, or 20 for each random input.
        tolerance: It stops when the width of `bounds` is this share of Pf, twice running. With
            many inputs they narrow slowly, and overstate the error. So it also stops at five times
            that width, if Pf has kept within a quarter of the tolerance for ten runs (or one for
            each input), and twice as many have not halved the width.
        runs: Existing runs `(x, y)`, such as `result.runs`. First runs are added only where they
            leave gaps.
        progress: Whether to show a bar. By default, only in a terminal or a notebook.

    Examples:
        >>> problem = uq.problems.four_branch()
        >>> g = uq.BlackBox(problem.model)
        >>> result = uq.failure_probability(g, problem.inputs, uq.ActiveLearning())
        >>> print(f"{result.beta:.1f}", result.n_evaluations < 70)
        2.6 True
    """

    _settings: Settings
    runs: Any
    progress: bool | None = eqx.field(static=True)

    def __init__(
        self,
        *,
        surrogate: Callable[..., Any] = Kriging,
        estimator: Sampler | MonteCarlo | None = None,
        learning_function: str = "u",
        batch_size: int = 1,
        n_initial: int | None = None,
        max_evaluations: int | None = None,
        tolerance: float = 0.1,
        runs: Any = None,
        progress: bool | None = None,
    ) -> None:
        x, y = checks.earlier_runs(runs)
        estimator = Counting(estimator) if isinstance(estimator, MonteCarlo) else estimator
        if estimator is not None:
            checks.instance(estimator, "estimator", Sampler, "a sampling method")
        guides = [getattr(estimator, name, None) for name in ("centers", "direction", "search")]
        if any(getattr(guide, "starts", guide) is not None for guide in guides):
            raise InvalidValueError(
                "The `estimator` must find its own way as the surrogate changes: leave out "
                "`centers`, `direction` and `starts`."
            )
        fit = getattr(surrogate, "fit", surrogate) if isinstance(surrogate, type) else surrogate
        if surrogate is PCE or not callable(fit) or hasattr(fit, "predict"):
            raise InvalidTypeError(
                "`surrogate` must be the class `uq.Kriging`, `uq.PCKriging` or `uq.BootstrapPCE`, "
                f"or a function that fits one; got {surrogate!r}."
            )
        names = {kind: name for name, kind in SURROGATES.items()}
        self._settings = Settings(
            surrogate=names.get(surrogate, fit) if isinstance(surrogate, type) else fit,
            estimator=estimator,
            learning_function=checks.choice(
                learning_function, "learning_function", LEARNING_FUNCTIONS
            ),
            batch_size=checks.count(batch_size, "batch_size"),
            n_initial=None if n_initial is None else checks.count(n_initial, "n_initial", 4),
            max_evaluations=None
            if max_evaluations is None
            else checks.count(max_evaluations, "max_evaluations", 0),
            tolerance=checks.fraction(tolerance, "tolerance"),
        )
        self.runs = None if runs is None else (stored_points(x, "x"), np.array(as_floats(y, "y")))
        self.progress = progress

    def start(self, inputs: Inputs, *, system: str = "series", key: Key = 0) -> Learner:
        """A `Learner`, which asks for runs and is told their results. The arguments are those of
        `failure_probability`."""
        check_random(inputs)
        checks.require_concrete("Active learning", inputs, key, cure=NO_DERIVATIVE)
        parallel = checks.choice(system, "system", SYSTEMS) == "parallel"
        return Learner._begin(
            self._settings, inputs, parallel, as_key(key), *checks.earlier_runs(self.runs)
        )

    def _learn(self, state: LimitState, key: AnyArray) -> Learner:
        checks.require_concrete("Active learning", state, key, cure=NO_DERIVATIVE)
        learner = self.start(state.inputs, system=SYSTEMS[state.parallel], key=key)
        return learner._completed(state.outputs, self.progress)

    def _estimate(self, state: LimitState, key: AnyArray) -> LearningEstimate:
        learner = self._learn(state, key)
        with keeping(lambda: (learner._x, learner._y)):
            return learner._result()

"""Active-learning reliability (AK-MCS), as a method for `failure_probability`."""

import inspect
from collections.abc import Callable
from typing import Any

import equinox as eqx
import numpy as np

from jaxuq._core import checks
from jaxuq._core.arrays import AnyArray, as_floats, stored_points
from jaxuq._core.errors import InvalidTypeError, InvalidValueError
from jaxuq._core.keys import Key, as_key
from jaxuq._core.module import is_ours
from jaxuq._inputs.inputs import Inputs
from jaxuq._models.outcome import keeping
from jaxuq._reliability.learning.acquisition import LEARNING_FUNCTIONS, LearningFunction
from jaxuq._reliability.learning.estimate import LearningEstimate
from jaxuq._reliability.learning.learner import Learner, Settings
from jaxuq._reliability.limit_state import SYSTEMS, LimitState, check_random
from jaxuq._reliability.method import ReliabilityMethod
from jaxuq._reliability.sampling.sampler import Sampler
from jaxuq._surrogates.kriging.kriging import Kriging
from jaxuq._surrogates.pce.pce import PCE

NO_DERIVATIVE = (
    "Run it once outside, and then differentiate `uq.failure_probability(result.surrogate, ...)`."
)


class ActiveLearning(ReliabilityMethod):
    """Active-learning reliability, as in AK-MCS (Echard et al. 2011; Moustapha et al. 2022). It
    samples a surrogate, and enriches the experimental design where the surrogate's sign is
    uncertain. It is a host-side driver, and the default for a `BlackBox`.

    The initial design reaches up to 4.5 standard deviations into the tails, to find every failure
    region. The surrogate is fitted in standard normal space, and its standard deviation is inflated
    whenever the standardised residuals of new runs exceed 1. For runs made elsewhere, see `start`.

    Args:
        surrogate: `Kriging`, `PCKriging`, `BootstrapPCE`, or a `Surrogate` of your own that gives a
            variance; or a function of `(x, y, inputs)` that fits anything with a JAX `predict`,
            such as `partial(uq.Kriging.fit, noise="estimate")`.
        estimator: A sampling method, which is run on the surrogate in every iteration. By default,
            small subset simulations guide the iterations, and the last is run to a cv of 1%. A
            `ReliabilityMethod` of your own makes only the last estimate.
        learning_function: "U" (Echard et al. 2011) or "EFF" (Bichon et al. 2008), which may also be
            written "u" and "feasibility". Or a function of the predicted `(mean, std)` of the
            candidates, each `(n,)`, that returns their scores: the highest runs next. For a system
            these are the critical component's, divided by its standard deviation over the runs.
        batch_size: The runs of each iteration, for a `BlackBox` with an executor.
        n_initial: The size of the initial design. The default is 12, or two for each random input.
        max_evaluations: The largest number of new runs. The default is 200, or 20 for each random
            input.
        tolerance: It stops when the width of `bounds` is this share of Pf in two iterations in a
            row. With many inputs the bounds narrow slowly and overstate the error. So it also stops
            at five times that width, if Pf has kept within a quarter of the tolerance for ten runs
            (or one for each input), and twice as many runs have not halved the width.
        runs: Existing runs `(x, y)`, such as `result.runs`. Points of the initial design are run
            only where these leave gaps.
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
        estimator: ReliabilityMethod | None = None,
        learning_function: str | LearningFunction = "u",
        batch_size: int = 1,
        n_initial: int | None = None,
        max_evaluations: int | None = None,
        tolerance: float = 0.1,
        runs: Any = None,
        progress: bool | None = None,
    ) -> None:
        x, y = checks.earlier_runs(runs)
        if estimator is not None:
            # Our other methods have no sampling error to report, or would train a second surrogate.
            kind = Sampler if is_ours(type(estimator)) else ReliabilityMethod
            checks.instance(estimator, "estimator", kind, "a sampling method")
        guides = [getattr(estimator, name, None) for name in ("centers", "direction", "search")]
        if any(getattr(guide, "starts", guide) is not None for guide in guides):
            raise InvalidValueError(
                "The `estimator` must find its own way as the surrogate changes: leave out "
                "`centers`, `direction` and `starts`."
            )
        fit = getattr(surrogate, "fit", surrogate) if isinstance(surrogate, type) else surrogate
        if (
            surrogate is PCE
            or isinstance(fit, type)
            or not callable(fit)
            or hasattr(fit, "predict")
        ):
            raise InvalidTypeError(
                "`surrogate` must be the class `uq.Kriging`, `uq.PCKriging` or `uq.BootstrapPCE`, "
                "a `uq.Surrogate` with `predict_variance`, "
                f"or a function that fits one; got {surrogate!r}."
            )
        if not callable(learning_function):
            checks.choice(learning_function, "learning_function", LEARNING_FUNCTIONS)
        elif inspect.isfunction(learning_function):  # A mistake should cost no runs.
            try:
                inspect.signature(learning_function).bind("mean", "std")
            except TypeError as error:
                message = f"`learning_function` must take `(mean, std)`: {error}."
                raise InvalidTypeError(message) from None
        self._settings = Settings(
            surrogate=surrogate,
            estimator=estimator,
            learning_function=learning_function,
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
        """A `Learner`, which asks for points and is told their values of the limit state. The
        arguments are those of `failure_probability`."""
        check_random(inputs)
        checks.require_concrete("Active learning", inputs, key, cure=NO_DERIVATIVE)
        parallel = checks.choice(system, "system", SYSTEMS) == "parallel"
        return Learner._start(
            self._settings, inputs, parallel, as_key(key), *checks.earlier_runs(self.runs)
        )

    def _learn(self, state: LimitState, key: AnyArray) -> Learner:
        checks.require_concrete("Active learning", state, key, cure=NO_DERIVATIVE)
        learner = self.start(state.inputs, system=SYSTEMS[state._parallel], key=key)
        return learner._completed(state._run_model, self.progress)

    def estimate(self, limit_state: LimitState, key: Key) -> LearningEstimate:
        """Train the surrogate on runs of the limit state, and sample it."""
        learner = self._learn(limit_state, as_key(key))
        with keeping(lambda: learner.runs):
            return learner._result()

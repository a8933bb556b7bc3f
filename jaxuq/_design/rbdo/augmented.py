"""Design on an adaptive Kriging model of the limit states over the designs and the inputs."""

from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import numpy as np

from jaxuq._core import checks
from jaxuq._core.arrays import AnyArray, ArrayLike, as_floats, as_points
from jaxuq._core.diagnostics import diagnosed
from jaxuq._core.errors import InvalidValueError
from jaxuq._core.keys import Key, as_key, host_generator, subkey
from jaxuq._core.module import replace
from jaxuq._design.enrichment import DesignEnrichment, check_finite, pair_evaluator
from jaxuq._design.parametric import InputsLike
from jaxuq._design.rbdo import verification
from jaxuq._design.rbdo.acquisition import Acquisition, initial_design, on_surrogate
from jaxuq._design.rbdo.form_loops import PMA
from jaxuq._design.rbdo.formulation import Formulation, read_problem
from jaxuq._design.rbdo.optimum import OptimalDesign
from jaxuq._design.rbdo.problem import DesignMethod, RBDOProblem
from jaxuq._models.outcome import keeping
from jaxuq._surrogates.enrichment import Enrichment
from jaxuq._surrogates.kriging.kriging import Kriging


class AugmentedKriging(DesignMethod):
    """Design on an adaptive Kriging model of the limit states in the augmented space of designs and
    inputs (Dubourg et al. 2011; Moustapha et al. 2016). It is the default for a `BlackBox`.

    Each step finds the cheapest design that is reliable according to the surrogate's optimistic 95%
    confidence bound, and runs the model at that design's most probable failure points. So runs go
    where a better design might be. It stops when the constraints are resolved both at that design
    and at the optimum of the surrogate's mean, even after runs in all directions around the latter.
    A failure mode that no run hints at is missed.

    Args:
        method: The method that solves the problem on the final surrogate. The default is `PMA()`.
        tolerance: The uncertainty in β that may remain in a constraint that is near its target.
        n_initial: The size of the initial design. The default is two runs for each design variable
            and random input, and at least 10.
        max_evaluations: The largest number of new runs. The default is 20 times `n_initial`.
        batch_size: The number of runs to plan at each step, for parallel solvers; there are fewer
            if fewer are useful. By default there is one for each uncertain limit state, up to 3.
        runs: Existing runs: a table `(designs, x, y)`, such as `result.runs`.
        progress: Whether to show a bar. By default, only in a terminal or a notebook.
    """

    method: DesignMethod
    tolerance: float
    n_initial: int | None
    max_evaluations: int | None
    batch_size: int | None = eqx.field(static=True)
    runs: Any
    progress: bool | None = eqx.field(static=True)

    _name = "Kriging in the augmented space"

    def __init__(
        self,
        *,
        method: DesignMethod | None = None,
        tolerance: float = 0.03,
        n_initial: int | None = None,
        max_evaluations: int | None = None,
        batch_size: int | None = None,
        runs: tuple[ArrayLike, ArrayLike, ArrayLike] | None = None,
        progress: bool | None = None,
    ) -> None:
        self.method = PMA() if method is None else method
        checks.instance(self.method, "method", DesignMethod, "a method such as `uq.PMA()`")
        if isinstance(method, AugmentedKriging) or (runs is not None and len(runs) != 3):
            raise InvalidValueError("`method` must be another method; `runs` is `(designs, x, y)`.")
        self.tolerance = checks.fraction(tolerance, "tolerance")
        self.n_initial = None if n_initial is None else checks.count(n_initial, "n_initial", 4)
        self.max_evaluations = (
            None if max_evaluations is None else checks.count(max_evaluations, "max_evaluations", 0)
        )
        self.batch_size = None if batch_size is None else checks.count(batch_size, "batch_size")
        self.runs, self.progress = runs, progress

    @property
    def uses_sampling(self) -> bool:
        """Whether `method` aims at the generalised index −Φ⁻¹(Pf), instead of at FORM's."""
        return self.method.uses_sampling

    def start(
        self,
        cost: Callable[..., Any],
        inputs: InputsLike,
        bounds: Any,
        *,
        beta: ArrayLike = 3.0,
        constraints: Callable[..., Any] | None = None,
        starts: ArrayLike = None,
        n_starts: int | None = None,
        check: Any = True,
        key: Key = 0,
    ) -> Enrichment:
        """Begin a study that asks for runs of the limit states, and is told their results.

        The arguments are those of `rbdo`, without `g`. Each point that the study asks for holds
        the design variables and then the inputs. Its `result` is that of `rbdo`. An archive holds
        `cost`, `constraints` and a function `inputs` by name: pass them to `uq.load` as `custom`.

        Examples:
            >>> inputs = uq.Inputs({"S": uq.Normal(5, 1)})
            >>> study = uq.AugmentedKriging().start(jnp.sum, inputs, [(6, 12)], check=False)
            >>> while not study.done:
            ...     points = study.ask()
            ...     study = study.tell(points, points[:, 0] - points[:, 1])
            >>> print(f"{study.result().cost:.2f}")
            8.00
        """
        options = constraints, starts, n_starts, check, key
        return self._start(read_problem(cost, inputs, bounds, self, beta, *options))

    def solve(self, problem: RBDOProblem, key: Key) -> ArrayLike:
        """The design that this method finds from `problem.start`. This is a host-side driver."""
        own = problem._problem
        given = replace(own.arguments, starts=problem._start[None], check=False, key=as_key(key))
        result = self._run(Formulation(given).with_model(own.state.model))
        problem.count(result.n_evaluations)
        return result.design

    def _run(self, problem: Formulation) -> OptimalDesign:
        evaluate = pair_evaluator(problem.state.model, len(problem.box))
        return self._start(problem)._completed(evaluate, self.progress).result()

    def _start(self, problem: Formulation) -> "AugmentedStudy":
        box, names = problem.box, problem.state.distributions.reference.names
        n_initial = self.n_initial or max(10, 2 * (len(box) + problem.k))
        budget = 20 * n_initial if self.max_evaluations is None else self.max_evaluations
        points, y = np.zeros((0, len(box) + len(names))), np.zeros(0)
        if self.runs is not None:
            designs = as_points(self.runs[0], box.names, "runs[0]")
            x, y = as_points(self.runs[1], names, "runs[1]"), as_floats(self.runs[2], "runs[2]")
            if designs.ndim != 2 or not designs.shape[:1] == x.shape[:1] == y.shape[:1]:
                raise InvalidValueError("The arrays of `runs` must have one row for each run.")
            check_finite(points := np.c_[designs, x], y := np.array(y))
        elif budget < 4:
            raise InvalidValueError(f"`max_evaluations` must be at least 4; got {budget}.")
        budget, rng = budget + len(y), host_generator(subkey(problem.key, 1))
        planned = initial_design(problem, min(n_initial, budget) - len(y), rng)
        study = AugmentedStudy(
            _budget=budget,
            _x=points,
            _y=y,
            _next=planned,
            _options=replace(self, runs=None),
            _arguments=problem.arguments,
            _input_names=names,
            _generator=rng.bit_generator.state,
            _optimum=np.zeros((0, len(box))),
        )
        with keeping(lambda: study.runs):
            return study if len(planned) else study._advanced()


class AugmentedStudy(DesignEnrichment):
    """The state of `AugmentedKriging` between two batches of runs."""

    _title = "Kriging for design"

    _options: AugmentedKriging
    _generator: Any  # The random state from which each step draws a start, to replace the oldest.
    _optimum: AnyArray  # The latest, in the unit box, `(1, n)`; `(0, n)` before the first fit.
    _kriging: Any = None
    _probed: bool = False  # Whether runs in all directions around an optimum have been planned.
    _spent: Any = None  # The work of the latest step on the surrogate, where `history` begins.

    def _evaluator(self, model: Any) -> Callable[[np.ndarray], Any]:
        problem = Formulation(self._arguments)
        return pair_evaluator(problem.traced(model), len(problem.box))

    def _advanced(self) -> Self:
        # The stopping rule judges the fit where it matters, so its global diagnostics are dropped.
        kriging, _ = diagnosed(Kriging.fit, self._x, self._y)
        problem, rng = Formulation(self._arguments), np.random.default_rng(0)
        rng.bit_generator.state = self._generator
        starts = np.vstack([self._optimum, self._arguments.starts])
        step = Acquisition(problem, kriging, self._options.tolerance)
        optimum, planned = step.next_runs(starts, self._options.batch_size)
        probing = not len(planned) and not self._probed
        starts = np.vstack([self._arguments.starts[1:], rng.uniform(size=len(problem.box))])
        return replace(
            self,
            _next=step.probes(optimum, self._x) if probing else planned,
            _arguments=replace(self._arguments, starts=starts),
            _generator=rng.bit_generator.state,
            _optimum=optimum[None],
            _kriging=kriging,
            _probed=self._probed or probing,
            _spent=problem.spent,
        )

    def _result(self) -> OptimalDesign:
        self._require_fit(self._kriging is not None)
        problem = Formulation(replace(self._arguments, starts=self._optimum))
        problem = on_surrogate(problem, self._kriging, 0.0)
        problem.spent += self._spent
        method, still_learning = self._options.method, not self._should_stop
        result = verification.solve(problem, method, still_learning=still_learning)
        evidence = {"n_evaluations": len(self._x), "n_gradients": 0, "method": self._options._name}
        return replace(result, surrogate=self._kriging, runs=jax.device_put(self.runs), **evidence)

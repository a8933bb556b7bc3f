"""`reliable_pareto` as an adaptive experimental design: runs of costly models refine the front."""

import contextlib
import itertools
from collections.abc import Callable, Iterator
from typing import Any, Self

import numpy as np

from jaxuq._core import checks
from jaxuq._core.arrays import AnyArray
from jaxuq._core.diagnostics import diagnosed, report
from jaxuq._core.display import Summary
from jaxuq._core.errors import InvalidValueError
from jaxuq._core.keys import as_key, subkey
from jaxuq._core.module import Module, replace
from jaxuq._design.box import Box
from jaxuq._design.enrichment import DesignEnrichment, check_finite, pair_evaluator
from jaxuq._design.fronts.chance import ChanceProblem
from jaxuq._design.fronts.confirmation import Candidates
from jaxuq._design.fronts.expansions import Expansion, InterpolatedExpansion, LocalExpansion
from jaxuq._design.fronts.front import ParetoFront
from jaxuq._design.fronts.tradeoffs import check_objectives
from jaxuq._design.functions import DesignFunction
from jaxuq._design.hierarchical import training
from jaxuq._design.hierarchical.hierarchical_pce import HierarchicalPCE
from jaxuq._design.parametric import ParametricInputs, design_model
from jaxuq._design.rbdo.formulation import DesignLimitState
from jaxuq._inputs.sequences import stream

ROLES = "objectives", "g"

_ROUNDING = 1e-4
"""A point that is told may differ from the planned one by this fraction of the points' range."""


class Arguments(Module):
    """The arguments of `reliable_pareto`, in a form that can be saved.

    Attributes:
        models: The objectives and, if there are any, the limit states. A JAX function is held as
            it was given, and a model whose runs are asked for as None.
        levels: The confidence and the safety.
        recipe: The options of the hierarchical PCEs.
    """

    models: tuple[Any, ...]
    inputs: Any
    box: Box
    method: Any
    levels: tuple[float, float]
    n_points: int
    constraints: Any
    recipe: training.Recipe
    max_iterations: int
    key: AnyArray


def rarest_event(levels: tuple[float, float], has_g: bool) -> float:
    """The smallest probability that the sample must resolve."""
    return min(levels[0], 1 - levels[0], 1 - levels[1] if has_g else 1)


class FrontStudy(DesignEnrichment):
    """The state of `reliable_pareto` between two batches of runs.

    A batch is for one model. If both models are costly, they take turns at the same points. The
    runs of the base class are those of the model whose turn it is.
    """

    _title = "Reliable Pareto front"

    _u: AnyArray  # The runs' inputs in standard normal space, which also end each row of `_next`.
    _turn: int  # The index in `ROLES` of the model that `_next` is for.
    _surrogates: tuple[Any, ...]  # For each model, its `HierarchicalPCE` or None.
    _candidates: Candidates | None = None
    _sizes: AnyArray = None  # The typical size of each limit state.
    _spent: tuple[int, int] = (0, 0)  # The evaluations and gradients of the JAX functions.

    @property
    def asks_for(self) -> str:
        """The model that `ask` wants runs of: "objectives" or "g"."""
        return ROLES[self._turn]

    @property
    def n_evaluations(self) -> int:
        """The number of runs that have been told, of both models together."""
        others = (h for i, h in enumerate(self._surrogates) if i != self._turn and h is not None)
        return len(self._x) + sum(h.n_evaluations for h in others)

    def result(self) -> ParetoFront:
        """The front. In mid-study it holds only the confirmed points, and has not `converged`."""
        with _keeping_surrogates(self):
            return super().result()

    @property
    def _costly(self) -> list[int]:
        """The indices of the models whose runs are asked for."""
        return [i for i, model in enumerate(self._arguments.models) if model is None]

    def _physical(self, planned: np.ndarray) -> AnyArray:
        return planned[:, : len(self._names)]

    def _evaluator(self, model: Any) -> Callable[[np.ndarray], Any]:
        checks.instance(model, "model", (tuple, list), "the pair `(objectives, g)`")
        box, order = self._arguments.box, sorted(self._costly, key=lambda i: i != self._turn)
        inputs = ParametricInputs.read(self._arguments.inputs, box)
        models = [design_model(model[i], inputs, box, logical=False) for i in order]
        checks.require_concrete("`reliable_pareto`", models)
        turns = itertools.cycle(models)
        return lambda points: pair_evaluator(next(turns), len(box))(points)

    def _completed(self, evaluate: Callable[[np.ndarray], Any], progress: bool | None) -> Self:
        with _keeping_surrogates(self):
            return self if self.done else super()._completed(evaluate, progress)

    def _recorded(self, x: np.ndarray, y: np.ndarray) -> Self:
        """The state in which each run has its planned point. The expansions need the common sample,
        so any other point is refused."""
        check_finite(self._x, self._y)
        for i in np.flatnonzero((rows := self._answered(x, _ROUNDING)) < 0):
            raise InvalidValueError(
                f"Row {i} of `x` (counted from 0) is not a point that `ask` is waiting for. Each "
                f"column must agree to {_ROUNDING:g} of its range: keep more digits."
            )
        x, u = np.split(np.asarray(self._next)[rows], [len(self._names)], axis=1)
        runs = {"_x": np.r_[self._x[: -len(x)], x], "_u": np.r_[self._u, u]}
        return replace(self, _next=np.delete(np.asarray(self._next), rows, axis=0), **runs)

    def _advanced(self) -> Self:
        given, (designs, x, y) = self._arguments, self.runs
        if (old := self._surrogates[self._turn]) is None:
            inputs = ParametricInputs.read(given.inputs, given.box)
            inputs = inputs.savable(given.inputs, given.box, np.unique(designs, axis=0))
        else:
            inputs = old._inputs
        runs = training.DesignRuns(designs, x, self._u, y)
        h, diagnostics = diagnosed(HierarchicalPCE._from, given.box, inputs, given.recipe, runs)
        # Only the accuracy at the front matters, and the result's status reports on that.
        report(d for d in diagnostics if not d.message.startswith("The hierarchical PCE has"))
        surrogates = tuple(h if i == self._turn else own for i, own in enumerate(self._surrogates))
        with _keeping_surrogates(new := replace(self, _surrogates=surrogates)):
            if self._turn == 0:
                check_objectives((y[0].size,))
            return new._searched() if self._turn == self._costly[-1] else new._asking(1)

    def _asking(self, turn: int) -> Self:
        """The state that asks this model for the runs that the other has had, if it is the second;
        and otherwise for those at the pending designs."""
        if (h := self._surrogates[turn]) is None:
            initial = {"_x": self._x[:0], "_u": self._u[:0], "_y": np.zeros(0)}
            return replace(self, _turn=turn, _next=np.c_[self._x, self._u], **initial)
        assert self._candidates is not None
        old, box = h._runs, self._arguments.box
        z = np.asarray(self._candidates.points)[list(self._candidates.pending), : len(box)]
        designs, u = training.more_runs(old, box.from_unit(z), h._inputs, as_key(0))
        u = u[: len(designs)]
        planned = np.c_[designs, h._inputs.from_normal(designs, u) if len(u) else u, u]
        runs = {"_x": np.c_[old.designs, old.x], "_u": old.u, "_y": old.y}
        return replace(self, _turn=turn, _next=planned, **runs)

    def _searched(self) -> Self:
        """The state after searching and checking, until new runs are needed or the work is done."""
        given, problem, candidates = self._arguments, self._problem(), self._candidates
        if candidates is None:
            options = given.method, given.n_points, given.max_iterations, given.key
            candidates = Candidates.search(problem, *options)
        else:
            candidates = candidates.checked(problem, True)
        while True:
            spent = sum((part.spent for part in problem.parts), np.array(self._spent)).tolist()
            new = replace(self, _candidates=candidates, _sizes=problem.sizes, _spent=tuple(spent))
            if candidates.unfinished and self._costly:
                new = new._asking(self._costly[0])
            if len(new._next) or not candidates.unfinished:
                return new
            candidates = candidates.checked(problem, bool(self._costly))

    def _problem(self) -> ChanceProblem:
        """The chance-constrained problem on the current expansions."""
        from scipy.special import ndtri

        given, box, key = self._arguments, self._arguments.box, self._arguments.key
        inputs, parts = ParametricInputs.read(given.inputs, box), list[Expansion]()
        # The search sees the rarest event at least 20 times, and the checks 8 times as often.
        rarest = rarest_event(given.levels, len(given.models) > 1)
        n_search = 2 ** max(int(np.ceil(np.log2(20 / rarest))), 11)
        sobol = stream("sobol", len(inputs.reference), 8 * n_search)
        u = ndtri(sobol.points(subkey(key, 1), np.arange(8 * n_search))).T
        for model, h in zip(given.models, self._surrogates, strict=True):
            if model is None:
                parts.append(InterpolatedExpansion(h, u, n_search))
            else:
                state = DesignLimitState(design_model(model, inputs, box, logical=False), inputs)
                parts.append(LocalExpansion(state, box, u, n_search, subkey(key, 2)))
        probes, sizes = stream("sobol", len(box), 16).points(key, np.arange(16)).T, self._sizes
        if sizes is None:
            totals = [np.abs(g.coefficients(z)).sum(axis=1) for g in parts[1:] for z in probes]
            sizes = np.nanmedian(totals or [[1.0]], axis=0)
        p = len(parts[0].coefficients(probes[0]))
        fixed = DesignFunction(given.constraints, box, "constraints")
        return ChanceProblem(parts, fixed, given.levels, p, np.where(sizes > 0, sizes, 1.0))

    def _result(self) -> ParetoFront:
        self._require_fit(self._candidates is not None)
        assert self._candidates is not None
        given = self._arguments
        return self._candidates.front(
            DesignFunction(given.constraints, given.box, "constraints"),
            given.levels[1],
            len(given.models) > 1,
            n_evaluations=self._spent[0] + self.n_evaluations,
            n_gradients=self._spent[1],
            method=given.method._name,
            surrogates=tuple(h for h in self._surrogates if h is not None),
        )

    def _summary(self) -> Summary:
        facts = {"runs": self.n_evaluations, "done": self.done}
        return Summary(self._title, facts | ({} if self.done else {"asks for": self.asks_for}))


@contextlib.contextmanager
def _keeping_surrogates(study: FrontStudy) -> Iterator[None]:
    """Attach the latest expansions to any error or interrupt, since they hold costly runs."""
    try:
        yield
    except BaseException as error:
        kept = tuple(h for h in getattr(error, "enrichment", study)._surrogates if h is not None)
        if kept and not hasattr(error, "surrogates"):
            error.surrogates = kept  # type: ignore[attr-defined]
            error.add_note("The finished expansions and their runs are in this error's surrogates.")
        raise

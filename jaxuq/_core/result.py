"""The evidence that every estimate carries."""

import enum
from typing import Any, Self

import numpy as np

from jaxuq._core.arrays import AnyArray, is_traced, namespace
from jaxuq._core.diagnostics import warn
from jaxuq._core.errors import ConvergenceWarning
from jaxuq._core.module import Printable


class Status(enum.IntEnum):
    """Why a result can or cannot be trusted. Prints as advice.

    Examples:
        >>> print(uq.Status.CONVERGED)
        Converged.
    """

    # Archives store these numbers: never reuse one.
    CONVERGED = 0
    NOT_FINITE = 1
    POOR_FIT = 2
    CONSTANT_OUTPUT = 3
    TOO_NONLINEAR = 4
    DEPENDENT_COLUMNS = 5
    SEARCH_UNFINISHED = 6
    NOT_MIXED = 7
    NOT_INTERPOLATING = 8
    RARE_EVENTS = 9
    NO_DESIGN_POINT = 10
    SINGULAR_CURVATURE = 11
    NO_FAILURE = 12
    FEW_FAILURES = 13
    TARGET_MISSED = 14
    ESTIMATES_DISAGREE = 15
    STILL_LEARNING = 16
    INFEASIBLE = 17
    NOT_OPTIMAL = 18
    NOT_CONFIRMED = 19
    DIVERGED = 20
    POOR_APPROXIMATION = 21
    NO_MODE = 22
    POOR_EXPANSION = 23
    ROUGH_SURROGATE = 24
    BEYOND_RUNS = 25
    NO_PLATEAU = 26
    NO_ROOM = 27
    NOT_MONOTONE = 28
    POOR_CONDITIONALS = 29
    NO_EXTREME = 30
    NOT_CONTINUOUS = 31
    COARSE_GRID = 32
    UNSTABLE = 33
    STRONGER_THAN_RUNS = 34
    NOT_LOGNORMAL = 35
    FEW_EXCEEDANCES = 36
    SUDDEN_START = 37

    def __str__(self) -> str:
        return _ADVICE[self]

    def __repr__(self) -> str:
        return f"<Status.{self.name}: {self}>"

    def __format__(self, spec: str) -> str:
        return format(str(self), spec)


_ADVICE = {
    Status.CONVERGED: "Converged.",
    Status.NOT_FINITE: (
        "The model or its derivative was NaN or infinite. Find the points with `uq.evaluate`, "
        "then mend the model or truncate the inputs."
    ),
    Status.POOR_FIT: (
        "The surrogate fits too poorly to trust what is derived from it. Add runs, or fit a "
        "smoother output."
    ),
    Status.CONSTANT_OUTPUT: (
        "An output does not vary, so shares of its variance are undefined and given as NaN."
    ),
    Status.DEPENDENT_COLUMNS: (
        "The table's columns depend on each other, but the indices treat them as independent. "
        "Use `uq.sensitivity(pce, pce.inputs)` for Shapley effects, or drop a redundant column."
    ),
    Status.SEARCH_UNFINISHED: (
        "The search for hyperparameters stopped short of an optimum. Allow more `n_steps`, or use "
        "the default optimizer."
    ),
    Status.NOT_MIXED: (
        "The chains disagree, diverged or hold too few independent draws. Ask for more samples; if "
        "the posterior has several peaks, use a method that can jump between them."
    ),
    Status.NOT_INTERPOLATING: (
        "The fit misses its own runs: some close runs differ too much for a smooth function. If "
        'the model is noisy, pass `noise="estimate"`.'
    ),
    Status.RARE_EVENTS: (
        "The sample's scatter comes from a few points, or from none, so its errors are not "
        "reliable. The output may be a rare event, or have no finite variance. Take more points."
    ),
    Status.TOO_NONLINEAR: (
        "The model departs from its Taylor expansion within the scatter of the inputs. Use "
        "`uq.MonteCarlo` or a surrogate."
    ),
    Status.NO_DESIGN_POINT: (
        "No design point was found. The limit state may never reach 0, or be flat, noisy or kinked "
        "where it does. Use a sampling method; for a noisy BlackBox, give it its "
        "`resolution`."
    ),
    Status.SINGULAR_CURVATURE: (
        "The limit state is curved too strongly for SORM, whose formulas are singular or disagree "
        "here. Use a sampling method."
    ),
    Status.NO_FAILURE: (
        "No failure was found, so only the upper end of `interval` means anything. Take more "
        "points, or a method for rare events; and check that failure is g <= 0."
    ),
    Status.FEW_FAILURES: (
        "The estimate rests on very few failures. Take more points, or a method for rarer events."
    ),
    Status.TARGET_MISSED: (
        "The budget ran out before the target was reached. The result shows what is known. Allow "
        "more runs."
    ),
    Status.ESTIMATES_DISAGREE: (
        "Two independent estimates disagree, so a region of failure may have been missed. Compare "
        "`uq.SubsetSimulation` with many points, and `uq.DirectionalSimulation`."
    ),
    Status.STILL_LEARNING: (
        "The surrogate is still unsure where failure lies. Add runs: raise `max_evaluations`, and "
        "pass the runs so far as `runs`."
    ),
    Status.INFEASIBLE: (
        "No design was found that meets every constraint. Widen `bounds`, or lower the targets."
    ),
    Status.NOT_OPTIMAL: (
        "The design is feasible, but the search stopped short of an optimum. Start again from it, "
        "try another method, or split a `min` or `max` into separate constraints."
    ),
    Status.DIVERGED: (
        "Trajectories diverged, so part of the posterior may be missed. The model may jump, or be "
        "NaN nearby. Try `uq.Ensemble()`, or narrow the prior."
    ),
    Status.POOR_APPROXIMATION: (
        "The posterior is far from normal, or has several peaks. Use `uq.NUTS()` or "
        "`uq.Ensemble()`."
    ),
    Status.NO_MODE: (
        "The search did not end at a mode. The model may be noisy or kinked; try other `starts`."
    ),
    Status.POOR_EXPANSION: (
        "The expansion does not resolve the likelihood. Allow more runs; or for a peaked posterior "
        "use `uq.SpectralEmbedding()`, and for many unknowns `uq.NUTS()`."
    ),
    Status.ROUGH_SURROGATE: (
        "The surrogate's error rivals the noise, so the posterior is wider than the data allow. "
        "Add runs, as `uq.AdaptivePCE` does where they matter."
    ),
    Status.BEYOND_RUNS: (
        "The posterior lies outside the surrogate's runs, where it extrapolates. Add runs there, "
        "as `uq.AdaptivePCE` does."
    ),
    Status.NOT_CONFIRMED: (
        "An independent check does not bear out the reliability that the search worked with. Allow "
        "more runs or samples, or try another method."
    ),
    Status.NO_PLATEAU: (
        "An input's differences never settle, so its effect is no larger than the noise, or is "
        "flat at this point. Try another point with `at`, or use a smoother model."
    ),
    Status.NO_ROOM: (
        "No design of this size was found with its points outside each other's zones. Take the "
        "smaller one, or refine the model so that it resolves more."
    ),
    Status.NOT_MONOTONE: (
        "Even in ranks, a linear model explains under 70% of the output, so these coefficients "
        "miss much of what matters. Use `uq.Sobol`, `uq.GivenData` or `uq.Borgonovo`."
    ),
    Status.POOR_CONDITIONALS: (
        "The chains that sample this copula's conditional laws often fail to move, so the indices "
        "are biased. Use `uq.ANCOVA`, or a Gaussian or Student copula."
    ),
    Status.NO_EXTREME: (
        "A search for a bound did not settle, so the true range may be wider. Narrow the "
        "intervals, or split them and take the envelope."
    ),
    Status.NOT_CONTINUOUS: (
        "The derivatives explain too little of the output's variance: the model jumps, or is steep "
        "where few points fell. The bounds do not hold. Use `uq.Sobol`."
    ),
    Status.COARSE_GRID: (
        "The next coarser grid gives a clearly different answer, so this one may not have settled. "
        "Raise `degree`; for a model with kinks or jumps, sample instead."
    ),
    Status.UNSTABLE: (
        "A free run diverged. It is NaN, and left out of the statistics, which may so miss the "
        "worst cases. Fit to runs as strong as these."
    ),
    Status.STRONGER_THAN_RUNS: (
        "Some responses are far larger than any that the model was fitted to. Add such runs."
    ),
    Status.NOT_LOGNORMAL: ("The runs depart from the lognormal model. Use `form='local'`."),
    Status.FEW_EXCEEDANCES: (
        "Too few runs lie on one side of a limit, or none in the rise of its curve. Add runs at "
        "the intensities where it rises."
    ),
    Status.SUDDEN_START: (
        "An excitation begins with a jump, unlike those of the fit, so the first impulse may be "
        "wrong. Begin it at 0, give `initial`, or fit to such runs."
    ),
}


class Checked(Printable):
    """Something that knows whether it can be trusted."""

    _code: AnyArray

    @property
    def converged(self) -> Any:
        """Whether the estimate can be trusted: a bool, or an array of them if traced or batched."""
        converged = self._code == int(Status.CONVERGED)
        return converged if is_traced(converged) or np.ndim(converged) else bool(converged)

    @property
    def status(self) -> Any:
        """A `Status`, which prints as advice; an array of its codes if traced or batched."""
        code = self._code
        return code if is_traced(code) or np.ndim(code) else Status(int(code))

    def _warned(self) -> Self:
        """This result, after a warning if it is known not to have converged."""
        if not is_traced(self._code) and not self.converged:
            warn(f"{self.status} {self._detail()}".strip(), ConvergenceWarning)
        return self

    def _detail(self) -> str:
        """What this result can add to its status's advice."""
        return ""


class Result(Checked):
    """An estimate with its evidence.

    Attributes:
        n_evaluations: Runs of the user's model behind the estimate.
        n_gradients: Gradients of the user's model behind it. A Hessian counts as one per input.
    """

    n_evaluations: AnyArray
    n_gradients: AnyArray

    def _evidence(self) -> dict[str, Any]:
        facts = {"model runs": self.n_evaluations}
        if np.any(np.asarray(self.n_gradients)):
            facts["gradients"] = self.n_gradients
        return facts | {"status": str(self.status)}


def first_status(*cases: tuple[Any, Status]) -> AnyArray:
    """The code of the first case whose condition holds anywhere, or else of `CONVERGED`."""
    xp = namespace([condition for condition, _ in cases])
    conditions = [xp.any(xp.asarray(condition)) for condition, _ in cases]
    return xp.select(conditions, [int(status) for _, status in cases], int(Status.CONVERGED))

"""The status and the cost that every estimate carries."""

import enum
from typing import Any, Self

import numpy as np

from jaxuq._core.arrays import AnyArray, is_traced, namespace
from jaxuq._core.diagnostics import warn
from jaxuq._core.errors import ConvergenceWarning
from jaxuq._core.module import Printable


class Status(enum.IntEnum):
    """Why a result can or cannot be trusted. It is an integer code that prints as advice.

    Examples:
        >>> print(uq.Status.CONVERGED)
        Converged.
    """

    _advice: str

    def __new__(cls, code: int, advice: str = "") -> Self:
        status = int.__new__(cls, code)
        status._value_, status._advice = code, advice
        return status

    # Archives store these numbers: never reuse one.
    # fmt: off
    CONVERGED = 0, "Converged."
    NOT_FINITE = 1, (
        "The model or its derivative was NaN or infinite. Find the points with `uq.evaluate`, "
        "then correct the model or truncate the inputs."
    )
    POOR_FIT = 2, (
        "The surrogate fits too poorly to trust what is derived from it. Enlarge the experimental "
        "design, or fit a smoother output."
    )
    CONSTANT_OUTPUT = 3, (
        "An output does not vary, so shares of its variance are undefined and given as NaN."
    )
    TOO_NONLINEAR = 4, (
        "The model departs from its Taylor expansion within the variability of the inputs. Use "
        "`uq.MonteCarlo` or a surrogate."
    )
    DEPENDENT_COLUMNS = 5, (
        "The table's columns depend on each other, but the indices treat them as independent. Use "
        "`uq.sensitivity(pce, pce.inputs)` for Shapley effects, or drop a redundant column."
    )
    SEARCH_UNFINISHED = 6, (
        "The search for hyperparameters stopped short of an optimum. Allow more `n_steps`, or use "
        "the default optimizer."
    )
    NOT_MIXED = 7, (
        "The MCMC chains disagree, diverged or hold too few independent draws. Ask for more "
        "samples; if the posterior has several modes, use a method that can jump between them."
    )
    NOT_INTERPOLATING = 8, (
        "The fit does not interpolate its training data: some close points differ too much for a "
        'smooth function. If the model is noisy, pass `noise="estimate"`.'
    )
    RARE_EVENTS = 9, (
        "The sample's variance comes from a few points, or from none, so its standard errors are "
        "not reliable. The output may be a rare event, or have no finite variance. Take more "
        "points."
    )
    NO_DESIGN_POINT = 10, (
        "No design point was found. The limit state may never reach 0, or be flat, noisy or not "
        "differentiable where it does. Use a sampling method; for a noisy BlackBox, give it its "
        "`resolution`."
    )
    SINGULAR_CURVATURE = 11, (
        "The limit state is curved too strongly for SORM, whose formulas are singular or disagree "
        "here. Use a sampling method."
    )
    NO_FAILURE = 12, (
        "No failure was found, so only the upper end of `interval` means anything. Take more "
        "points, or a method for rare events; and check that failure is g <= 0."
    )
    FEW_FAILURES = 13, (
        "The estimate rests on very few failures. Take more points, or a method for rarer events."
    )
    TARGET_MISSED = 14, (
        "The budget ran out before the target was reached. The result shows what is known. Allow "
        "more runs."
    )
    ESTIMATES_DISAGREE = 15, (
        "Two independent estimates disagree, so a region of failure may have been missed. Compare "
        "`uq.SubsetSimulation` with many points, and `uq.DirectionalSimulation`."
    )
    STILL_LEARNING = 16, (
        "The surrogate is still unsure where failure lies: active learning has not met its "
        "stopping criterion. Raise `max_evaluations`, and pass the runs so far as `runs`."
    )
    INFEASIBLE = 17, (
        "No design was found that meets every constraint. Widen `bounds`, or lower the targets."
    )
    NOT_OPTIMAL = 18, (
        "The design is feasible, but the search stopped short of an optimum. Start again from it, "
        "try another method, or split a `min` or `max` into separate constraints."
    )
    NOT_CONFIRMED = 19, (
        "An independent check does not confirm the reliability that the optimisation worked with. "
        "Allow more runs or samples, or try another method."
    )
    DIVERGED = 20, (
        "Trajectories diverged, so part of the posterior may be missed. The model may be "
        "discontinuous, or NaN nearby. Try `uq.Ensemble()`, or narrow the prior."
    )
    POOR_APPROXIMATION = 21, (
        "The posterior is far from normal, or has several modes. Use `uq.NUTS()` or "
        "`uq.Ensemble()`."
    )
    NO_MODE = 22, (
        "The search did not end at a mode. The model may be noisy or not differentiable; try "
        "other `starts`."
    )
    POOR_EXPANSION = 23, (
        "The expansion does not resolve the likelihood. Allow more runs; or for a concentrated "
        "posterior use `uq.SpectralEmbedding()`, and for many unknowns `uq.NUTS()`."
    )
    ROUGH_SURROGATE = 24, (
        "The surrogate's error rivals the noise, so the posterior is wider than the data allow. "
        "Enrich the experimental design near the posterior, as `uq.AdaptivePCE` does."
    )
    BEYOND_RUNS = 25, (
        "The posterior lies outside the surrogate's experimental design, where it extrapolates. "
        "Add runs there, as `uq.AdaptivePCE` does."
    )
    NO_PLATEAU = 26, (
        "An input's finite differences never settle as the step changes, so its effect is no "
        "larger than the noise, or is flat at this point. Try another point with `at`, or use a "
        "smoother model."
    )
    NO_ROOM = 27, (
        "No design of this size was found whose points are all farther apart than the resolution. "
        "Take the smaller one, or refine the model so that it resolves more."
    )
    NOT_MONOTONE = 28, (
        "Even in ranks, a linear model explains under 70% of the output, so these coefficients "
        "miss much of what matters. Use `uq.Sobol`, `uq.GivenData` or `uq.Borgonovo`."
    )
    POOR_CONDITIONALS = 29, (
        "The MCMC chains that sample this copula's conditional distributions often fail to move, "
        "so the indices are biased. Use `uq.ANCOVA`, or a Gaussian or Student copula."
    )
    NO_EXTREME = 30, (
        "The optimisation of a bound did not converge, so the true range may be wider. Narrow the "
        "intervals, or split them and take the envelope."
    )
    NOT_CONTINUOUS = 31, (
        "The derivatives explain too little of the output's variance: the model jumps, or is "
        "steep where few points fell. The bounds do not hold. Use `uq.Sobol`."
    )
    COARSE_GRID = 32, (
        "The next coarser grid gives a clearly different answer, so the quadrature may not have "
        "converged. Raise `degree`; for a model that is not smooth, sample instead."
    )
    UNSTABLE = 33, (
        "A free run diverged. It is NaN and is left out of the statistics, which may therefore "
        "miss the worst cases. Add excitations as strong as these to the training data."
    )
    STRONGER_THAN_RUNS = 34, (
        "Some responses are far larger than any that the model was fitted to. Add such runs to "
        "the training data."
    )
    NOT_LOGNORMAL = 35, "The data depart from the lognormal model. Use `form='local'`."
    FEW_EXCEEDANCES = 36, (
        "Too few runs lie on one side of a limit, or none where its fragility curve rises. Add "
        "runs at the intensities where it rises."
    )
    SUDDEN_START = 37, (
        "An excitation begins with a jump, unlike those of the training data, so the first "
        "impulse may be wrong. Begin it at 0, give `initial`, or train on such excitations."
    )
    # fmt: on

    def __str__(self) -> str:
        return self._advice

    def __repr__(self) -> str:
        return f"<Status.{self.name}: {self}>"

    def __format__(self, spec: str) -> str:
        return format(str(self), spec)


class Checked(Printable):
    """An object with a `status`, which says whether it passed its own checks."""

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
        """Return this result, after a warning if it is known not to have converged."""
        if not is_traced(self._code) and not self.converged:
            warn(f"{self.status} {self._detail()}".strip(), ConvergenceWarning)
        return self

    def _detail(self) -> str:
        """A text about this result, which is appended to the advice of its status."""
        return ""


class Result(Checked):
    """An estimate with its status and its cost.

    Attributes:
        n_evaluations: The number of evaluations of the user's model.
        n_gradients: The number of its gradients. A Hessian counts as one gradient per input.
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

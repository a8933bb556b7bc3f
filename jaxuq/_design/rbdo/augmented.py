"""Design on a Kriging model of the limit state in the joint space of designs and inputs."""

import dataclasses
import warnings
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuq._core import checks
from jaxuq._core.arrays import AnyArray, ArrayLike, as_floats, as_points, bad_rows
from jaxuq._core.blocks import map_points
from jaxuq._core.errors import InvalidValueError, JaxUQWarning, listing
from jaxuq._core.keys import host_generator
from jaxuq._core.progress import progress_bar
from jaxuq._design.rbdo.form_loops import PMA, Follower
from jaxuq._design.rbdo.problem import DesignMethod, DesignState, Problem, Solution, optimise
from jaxuq._design.rbdo.verification import directions, read_targets
from jaxuq._inputs import latin
from jaxuq._models.outcome import keeping
from jaxuq._models.pure import PureModel
from jaxuq._numerics.statistics import safe_sqrt
from jaxuq._reliability.approximations.options import spread_starts
from jaxuq._surrogates.kriging.kriging import Kriging
from jaxuq._surrogates.prediction import Z95, UncertainModel

_ROUGH = 1e3
"""The slack of the searches that only choose runs."""


class _Shifted(PureModel):
    """The surrogate's mean plus `shift` standard deviations, as a model of `(design, x)`."""

    fitted: UncertainModel
    design: AnyArray
    shift: AnyArray

    @property
    def block_size(self) -> int:
        return self.fitted.block_size

    def rows(self, x: Array) -> Array:
        designs = jnp.broadcast_to(self.design, (len(x), len(self.design)))
        mean, variance = self.fitted.mean_and_variance(jnp.concatenate([designs, x], axis=1))
        return mean + self.shift * safe_sqrt(variance)


class AugmentedKriging(DesignMethod):
    """Design on a Kriging model of the limit states over designs and inputs together (Dubourg et
    al. 2011; Moustapha et al. 2016), and the default for a `BlackBox`.

    Each step finds the cheapest design that the surrogate allows when it is 1.96 standard
    deviations too kind, and runs the model at that design's likeliest failures. So runs go where a
    better design might be. It stops when neither that design's constraints nor those of the
    surrogate's own optimum are in doubt, even after runs all round that optimum. A mode of failure
    that no run hints at is missed.

    Args:
        method: How to solve the problem on the final surrogate. The default is `PMA()`.
        tolerance: The doubt that may remain in a constraint that is near its target, in β.
        n_initial: The first runs. The default is two for each design variable and random input,
            and at least 10.
        max_evaluations: The most new runs. The default is 20 times as many.
        runs: Existing runs: a table `(designs, x, y)`, such as `result.runs`.
        progress: Whether to show a bar. By default, only in a terminal or a notebook.
    """

    method: DesignMethod
    tolerance: float
    n_initial: int | None
    max_evaluations: int | None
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
        runs: tuple[ArrayLike, ArrayLike, ArrayLike] | None = None,
        progress: bool | None = None,
    ) -> None:
        self.method = PMA() if method is None else method
        checks.instance(self.method, "method", DesignMethod, "a method such as `uq.PMA()`")
        if isinstance(method, AugmentedKriging) or (runs is not None and len(runs) != 3):
            raise InvalidValueError(
                "`method` must be another method, and `runs` `(designs, x, y)`."
            )
        self.tolerance = checks.fraction(tolerance, "tolerance")
        self.n_initial = None if n_initial is None else checks.count(n_initial, "n_initial", 4)
        self.max_evaluations = (
            None if max_evaluations is None else checks.count(max_evaluations, "max_evaluations", 0)
        )
        self.runs, self.progress = runs, progress

    def _solve(self, problem: Problem, start: np.ndarray, key: AnyArray, known: Any) -> Solution:
        return self.method._solve(problem, start, key, known)

    def _learn(self, problem: Problem, starts: np.ndarray, key: AnyArray) -> "Training":
        """The runs and their surrogate, for a `problem` with the true model."""
        rng, n_first = (
            host_generator(key),
            self.n_initial or max(10, 2 * (len(problem.box) + problem.k)),
        )
        budget = 20 * n_first if self.max_evaluations is None else self.max_evaluations
        if self.runs is None and budget < 4:
            raise InvalidValueError(f"`max_evaluations` must be at least 4; got {budget}.")
        training = Training(problem, self.runs)
        budget += len(training.points)
        with (
            progress_bar(self.progress, desc="Kriging for design", unit=" runs") as bar,
            keeping(lambda: training.runs),
        ):
            wanted = _first_design(problem, min(n_first, budget) - len(training.points), rng)
            while True:
                wanted = wanted[: budget - len(training.points)]
                training.add(wanted)
                bar.update(len(wanted))
                wanted = training.doubts(np.vstack([training.best, starts]), self.tolerance)
                if not len(wanted) or len(training.points) >= budget:
                    training.settled = not len(wanted)
                    return training
                starts = np.vstack([starts[1:], rng.uniform(size=len(problem.box))])


def _first_design(problem: Problem, n: int, rng: np.random.Generator) -> np.ndarray:
    """Rows of designs and inputs, with the inputs on the sphere of the largest target."""
    size, n = len(problem.box), max(n, 0)
    z, u = np.split(latin.maximin(n, size + problem.k, rng), [size], axis=1)
    reach = max(np.max(problem.targets), 2.0) * min(1.0, (3 / problem.k) ** 0.5)
    return _joined(problem, z, reach * (2 * u - 1))


def _joined(problem: Problem, z: np.ndarray, u: np.ndarray) -> np.ndarray:
    distributions, designs = problem.state.distributions, problem.box.from_unit(z)
    widen = np.eye(len(distributions.reference))[distributions.reference.random_indices]
    return np.c_[designs, distributions.from_normal(designs, u @ widen) if len(z) else u @ widen]


def _stds(model: UncertainModel, points: Array) -> Array:
    return safe_sqrt(model.mean_and_variance(points)[1]).reshape(len(points), -1)


class Training:
    """The runs so far, and the problem on their surrogate."""

    def __init__(self, true: Problem, runs: Any) -> None:
        self.true, self.problem, self.settled, self.probed = true, true, False, False
        n, names = len(true.box), true.state.distributions.reference.names
        self.points, self.y, self.best = (
            np.zeros((0, n + len(names))),
            np.zeros(0),
            np.zeros((0, n)),
        )
        if runs is not None:
            designs, x = (
                as_points(runs[0], true.box.names, "runs[0]"),
                as_points(runs[1], names, "runs[1]"),
            )
            self.y = np.array(as_floats(runs[2], "runs[2]"))
            if designs.ndim != 2 or not designs.shape[:1] == x.shape[:1] == self.y.shape[:1]:
                raise InvalidValueError(
                    "The three arrays of `runs` must have one row for each run."
                )
            self.points = np.c_[designs, x]
            self._check()

    @property
    def runs(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The designs, inputs and outputs."""
        designs, x = np.split(self.points, [len(self.true.box)], axis=1)
        return designs, x, self.y

    def _check(self) -> None:
        if len(rows := bad_rows(np.c_[self.points, self.y.reshape(len(self.y), -1)])):
            raise InvalidValueError(
                f"The runs {listing(rows)} (counted from 0) are NaN or infinite. Mend or drop "
                "them, and pass the others as `runs`."
            )

    def add(self, points: np.ndarray) -> None:
        """Run the model there, and fit again."""
        true = self.true
        if len(points):
            y = true.state.model._pair_values(*np.split(points, [len(true.box)], axis=1))
            self.points = np.r_[self.points, points]
            self.y = np.concatenate([self.y.reshape(-1, *y.shape[1:]), y])
            self._check()
        with warnings.catch_warnings():
            warnings.simplefilter(
                "ignore", JaxUQWarning
            )  # Its doubts are judged where they matter.
            self.kriging = Kriging.fit(self.points, self.y)
        shape = self.y.shape[1:]
        self.problem = dataclasses.replace(
            true, targets=read_targets(true.targets, shape), shape=shape, spent=np.zeros(2, int)
        )
        self.problem = self._shifted(0.0)

    def _shifted(self, shift: float) -> Problem:
        model = _Shifted(self.kriging._lean(), self.true.box.low, np.asarray(shift))
        return dataclasses.replace(
            self.problem, state=DesignState(model, self.true.state.distributions)
        )

    def _optimum(self, shift: float, starts: np.ndarray) -> np.ndarray:
        problem = self._shifted(shift)
        found = [optimise(problem, Follower(problem, None), z, _ROUGH) for z in starts]
        return min(found, key=lambda solution: solution.rank).z

    def doubts(self, starts: np.ndarray, tolerance: float) -> np.ndarray:
        """The points to run next; none if the optimum is beyond doubt."""
        hopeful = self._optimum(Z95, starts)
        self.best = hopeful[None]
        if len(wanted := self._doubts_at(hopeful, tolerance)):
            return wanted
        self.best = self._optimum(0.0, self.best)[None]
        if len(wanted := self._doubts_at(self.best[0], tolerance)) or self.probed:
            return wanted
        # The surrogate cannot doubt a mode of failure that no run has shown it.
        self.probed, k = True, self.problem.k
        probes = (
            self.problem.targets.max()
            * directions(k)[slice(2 * k) if k <= 6 else slice(2 * k, None)]
        )
        points = _joined(self.problem, np.tile(self.best, (len(probes), 1)), probes)
        gaps = np.abs(points[:, None] - self.points) <= 0.05 * np.ptp(
            points, axis=0
        ) + 1e-2 * np.ptp(self.points, axis=0)
        return points[~np.any(gaps.all(axis=2), axis=1)]

    def _doubts_at(self, z: np.ndarray, tolerance: float) -> np.ndarray:
        """The worst point of each component that may be near its target, if it is in doubt."""
        problem, fitted = self._shifted(-Z95), self.kriging._lean()
        mean = Follower(self.problem, None)
        margins = mean(z)
        m, follower = len(margins.values), Follower(problem, None)
        worst = margins._replace(values=np.full(m, np.inf))
        for start in (margins.points, *spread_starts(5, problem.k)[1:, None]):
            follower.points = np.broadcast_to(start, (m, problem.k))
            tried = follower(z)
            lower = tried.values < worst.values
            worst = worst._replace(
                values=np.where(lower, tried.values, worst.values),
                points=np.where(lower[:, None], tried.points, worst.points),
            )
        points = _joined(problem, np.tile(z, (m, 1)), worst.points)
        doubt = Z95 * np.diagonal(map_points(_stds, fitted, points, fitted.block_size))
        # Where the scatter is next to nothing, β cannot be resolved, and the design's size must do.
        unit = np.maximum(
            margins.slopes, 1e-2 * np.linalg.norm(margins.jacobian * problem.box.width, axis=1)
        )
        open_ = np.flatnonzero((worst.values < tolerance * unit) & (doubt > tolerance * unit))
        chosen = points[open_[np.argsort(-doubt[open_] / unit[open_])][:3]]
        return np.unique(chosen, axis=0)

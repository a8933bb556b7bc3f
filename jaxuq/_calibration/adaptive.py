"""Calibration of a costly model on polynomial chaos expansions that follow the posterior."""

import math
from collections.abc import Callable
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import numpy as np

from jaxuq._calibration.density import Draws, PosteriorDensity
from jaxuq._calibration.ensemble import N_WALKERS, Walkers
from jaxuq._calibration.experiment import Experiment
from jaxuq._calibration.likelihood import read_likelihood
from jaxuq._calibration.local_surrogates import MIN_RUNS, LocalFit, with_low_rank_error
from jaxuq._calibration.method import CalibrationMethod
from jaxuq._calibration.nuts import NUTS
from jaxuq._calibration.posterior import Posterior
from jaxuq._calibration.target import (
    FAILS_AT_MEDIANS,
    Problem,
    Target,
    Term,
    check_prior,
    read_term,
)
from jaxuq._core import checks
from jaxuq._core.arrays import (
    AnyArray,
    ArrayLike,
    as_floats,
    as_points,
    as_row,
    bad_rows,
    column_labels,
)
from jaxuq._core.errors import InvalidValueError
from jaxuq._core.keys import Key, as_key, host_generator, subkey
from jaxuq._core.module import replace
from jaxuq._core.result import Status, first_status
from jaxuq._inputs.inputs import Inputs
from jaxuq._inputs.sequences import stream
from jaxuq._models.outcome import RunError
from jaxuq._models.traced import as_model
from jaxuq._surrogates.enrichment import Enrichment

_MIN_BATCH, _RUNS_PER_PARAMETER, _N_ROUNDS = 20, 10, 16
"""The default size of a round, by the usual rule of ten runs per input, and the default budget."""

_WIDENING, _MIN_VARIANCE_RATIO = 1.4, 1e-4
"""Runs are drawn this much wider than the posterior, to cover its tails. The second number limits
how far the variance can fall in one round, which keeps the covariance regular."""

_N_SWEEPS = 40
"""The MCMC sweeps of a round, which need only locate the posterior. A quarter is burn-in."""

_MAX_OUTSIDE = 0.005
"""With a larger share of the draws outside the trust region, the posterior is still moving."""


class AdaptivePCE(CalibrationMethod):
    """Calibration on a surrogate that is enriched where the posterior is. It is the default for a
    `BlackBox`, and a host-side driver.

    Each round fits a `ReducedPCE` to the runs in a trust region, and samples the posterior with the
    expansion's error included in the likelihood. That posterior gives the next region and the next
    runs, so the region narrows only as fast as the expansion's accuracy allows. The region is one
    ellipsoid in standard normal space: with distant modes it stays wide, and the result says that
    the expansion is too rough. For runs that are made elsewhere, see `start`.

    Args:
        method: The method for the final posterior. The default is `NUTS()`.
        n_per_round: The runs of a round. The default is 10 per random parameter, and at least 20.
        max_evaluations: The largest number of new runs. The default is that of 16 rounds.
        tolerance: The rounds stop when the expansion's error changes the log likelihood by less
            than this, and the posterior has stayed within the last region.
        runs: Existing runs `(x, y)` of a single model, such as `posterior.runs`. They join
            the fits, but every round still makes new ones.
        progress: Whether to show a bar. By default, only in a terminal or a notebook.
    """

    method: CalibrationMethod
    n_per_round: int | None
    max_evaluations: int | None
    tolerance: float
    runs: Any
    progress: bool | None = eqx.field(static=True)

    needs_gradients: ClassVar[bool] = False

    def __init__(
        self,
        *,
        method: CalibrationMethod | None = None,
        n_per_round: int | None = None,
        max_evaluations: int | None = None,
        tolerance: float = 0.2,
        runs: Any = None,
        progress: bool | None = None,
    ) -> None:
        self.method = NUTS() if method is None else method
        checks.instance(self.method, "method", CalibrationMethod, "a method such as `uq.NUTS()`")
        if isinstance(method, AdaptivePCE) or (runs is not None and len(runs) != 2):
            raise InvalidValueError("`method` must be another method, and `runs` must be `(x, y)`.")
        size, budget = n_per_round, max_evaluations
        self.n_per_round = None if size is None else checks.count(size, "n_per_round", 8)
        self.max_evaluations = (
            None if budget is None else checks.count(budget, "max_evaluations", 9)
        )
        self.tolerance = float(checks.positive(tolerance, "tolerance"))
        self.runs, self.progress = runs, progress

    def sample(self, density: PosteriorDensity, key: Key) -> Draws:
        """Draw with `method`. `calibrate` calls this after the rounds, with the density on the
        final expansions."""
        return self.method.sample(density, key)

    def start(self, prior: Inputs, data: ArrayLike, *, key: Key = 0, **noise: Any) -> Enrichment:
        """`calibrate` for runs that are made elsewhere: an `Enrichment`, which asks for points and
        is told the model's outputs. It first asks for the prior's medians, and then for a round at
        a time.

        The arguments are those of `calibrate` without `forward` and `method`: `noise` and
        `multiplicative`, or else `log_likelihood`. There is no model whose output names could be
        matched, so `data` and `noise` must be unlabelled, and in the order of the outputs.

        Examples:
            >>> prior = uq.Inputs({"E": uq.Normal(0, 1)})
            >>> study = uq.AdaptivePCE(method=uq.MAP()).start(prior, 5.0, noise=1.0)
            >>> while not study.done:
            ...     x = study.ask()
            ...     study = study.tell(x, 2 * x[:, 0])
            >>> print(study.result().mode.round(3))
            [2.]
        """
        check_prior(prior)
        if column_labels(as_row(data)) or column_labels(as_row(noise.get("noise"))):
            raise InvalidValueError(
                "Give `data` and `noise` as arrays, in the order of the outputs."
            )
        experiment = replace(Experiment(lambda x: x, data, **noise), forward=None)
        return self._start(prior, (experiment,), False, as_key(key))

    def _start(self, prior: Inputs, experiments: Any, several: bool, key: AnyArray) -> "Calibrator":
        """The state before any run. The costly ones among the `experiments` have no `forward`."""
        k, method = len(prior.random_indices), replace(self, runs=None)
        size = self.n_per_round or max(_MIN_BATCH, _RUNS_PER_PARAMETER * k)
        given = None
        if self.runs is not None:
            x = np.array(as_points(self.runs[0], prior.names, "runs[0]")).reshape(-1, len(prior))
            given = x, np.array(as_floats(self.runs[1], "runs[1]"))
        budget = self.max_evaluations or _N_ROUNDS * size
        empty = np.zeros((0, len(prior))), np.zeros(0), np.zeros((1, k)), np.zeros((0, k))
        rng = host_generator(subkey(key, 1)).bit_generator.state
        return Calibrator(
            budget, *empty, method, size, prior, experiments, several, key, rng, given
        )

    @property
    def _title(self) -> str:
        return f"{self.method._title}, on an adaptive PCE"

    def _calibrate(self, problem: Problem) -> Posterior:
        # The black boxes are expanded. If there is none, all the models are.
        terms, known = problem.target.terms, problem.at_medians
        costly = list(known or range(len(terms)))
        experiments = [
            replace(e, forward=None) if i in costly else e
            for i, e in enumerate(problem.experiments)
        ]
        state = self._start(problem.target.prior, tuple(experiments), problem.several, problem.key)
        state = replace(state, _shapes=tuple(terms[i].shape for i in costly))
        if known:
            state = state.tell(state.ask(), state._joined(known))
        return state.run(problem.experiments, progress=self.progress).result()


class Calibrator(Enrichment):
    """The state of `AdaptivePCE` between two rounds. `_next` is in standard normal space. With
    several costly models, a row of `_y` holds their flattened outputs side by side."""

    _title = "Adaptive PCE"

    _u: AnyArray  # The runs' points in standard normal space, `(n, k)`.
    _method: AdaptivePCE
    _n_per_round: int
    _prior: Inputs
    _experiments: tuple[Experiment, ...]  # The costly ones have no `forward`.
    _several: bool = eqx.field(static=True)
    _key: AnyArray
    _rng: dict[str, Any]  # The state of the NumPy generator of the rounds' MCMC.
    _given: Any  # The existing runs `(x, y)`, until they are appended to the first run.
    _shapes: tuple[tuple[int, ...], ...] = eqx.field(static=True, default=())  # Of the outputs.
    # The mean and covariance factor that define the last trust region, and then the next one.
    _normals: tuple[tuple[AnyArray, AnyArray], ...] = ()
    _n_fitted: int = 0  # The number of runs at the last fit.
    _error: float = math.inf  # That fit's error in the log likelihood.
    _should_stop: bool = False
    _failed_inside: bool = False  # Whether a run failed within the posterior.
    _target: Any = None  # The density on the last fit. It is not saved, but fitted again.

    @property
    def _distribution(self) -> Inputs:
        return self._prior

    @property
    def _costly(self) -> list[int]:
        """The positions of the experiments whose models are expanded."""
        return [i for i, experiment in enumerate(self._experiments) if experiment.forward is None]

    def _physical(self, planned: np.ndarray) -> np.ndarray:
        embedding = np.eye(len(self._prior))[self._prior.random_indices]
        return np.asarray(self._prior.from_normal(planned @ embedding))

    def _evaluator(self, model: Any) -> Callable[[np.ndarray], Any]:
        given = model if isinstance(model, list | tuple) else [model]
        forwards = [each.forward if isinstance(each, Experiment) else each for each in given]
        models = {i: as_model(forwards[i], self._names) for i in self._costly}

        def evaluate(x: np.ndarray) -> np.ndarray:
            finished: dict[int, Any] = {}
            try:
                finished.update((i, np.asarray(each.values(x))) for i, each in models.items())
            except RunError as error:
                error.finished = finished  # type: ignore[attr-defined]
                raise
            return self._joined(finished)

        return evaluate

    def _joined(self, outputs: dict[int, np.ndarray]) -> np.ndarray:
        """One batch of each costly model, as rows of `_y`. A batch in which every run failed has
        one NaN per run, which is repeated for each output."""
        if len(parts := list(outputs.values())) == 1:
            return parts[0]
        shapes = [(len(parts[0]), math.prod(shape)) for shape in self._shapes]
        return np.hstack([*map(np.broadcast_to, (y.reshape(len(y), -1) for y in parts), shapes)])

    def _to_normal(self, x: np.ndarray, name: str) -> np.ndarray:
        u = np.asarray(self._prior.to_normal(x))[:, self._prior.random_indices]
        if len(bad_rows(u)):
            raise InvalidValueError(f"`{name}` must be points inside the prior's range.")
        return u

    def _recorded(self, x: np.ndarray, y: np.ndarray) -> Self:
        # Points that were run as planned keep their exact coordinates, even where the transform
        # saturates or is not invertible.
        planned = self._physical(self._next)[: len(x)] if len(self._next) else None
        as_planned = planned is not None and planned.shape == x.shape and np.array_equal(planned, x)
        u = self._next[: len(x)] if as_planned else self._to_normal(x, "x")
        return replace(super()._recorded(x, y), _u=np.r_[self._u, u])

    def _advanced(self) -> Self:
        from scipy.special import ndtri

        state = self if self._normals else self._after_first_run()
        state = state._refitted() if self._normals or state.done else state
        if state.done:
            return state
        (centre, factor), n = state._normals[-1], len(state._x)
        count = min(self._n_per_round, state._budget - n)
        p = stream("lhs", len(centre), count).points(
            subkey(subkey(self._key, 1), n), np.arange(count)
        )
        return replace(state, _next=centre + ndtri(p).T @ factor.T)

    def _after_first_run(self) -> Self:
        """Check the data against the shape of the output, and append the existing runs."""
        if not self._shapes and np.isnan(self._y).all():
            raise InvalidValueError(FAILS_AT_MEDIANS)
        k, shape = self._u.shape[1], self._y.shape[1:]
        state = replace(
            self, _shapes=self._shapes or (shape,), _normals=((np.zeros(k), np.eye(k)),)
        )
        state._true_target()
        if self._given is None:
            return state
        x, y = self._given
        u = np.r_[self._u, self._to_normal(x, "runs")]
        if len(self._costly) > 1 or y.shape != (shape := (len(x), *shape)):
            raise InvalidValueError(
                f"`runs` must hold the outputs of a single model, of shape {shape}; got {y.shape}."
            )
        return replace(state._extended(x, y), _u=u, _budget=self._budget + len(x), _given=None)

    def _true_target(self) -> Target:
        """The posterior density, without models in its costly terms."""
        terms: Any = [
            None if e.forward is None else read_term(e, self._prior)[0] for e in self._experiments
        ]
        for i, shape in zip(self._costly, self._shapes, strict=True):
            likelihood = read_likelihood(self._experiments[i], shape, len(self._prior))
            terms[i] = Term(None, likelihood, None, shape)
        return Target(self._prior, tuple(terms))

    def _fit(self, n: int, normal: Any) -> LocalFit:
        """Expansions of the first n runs, in the trust region of this normal distribution."""
        ends = np.cumsum([math.prod(shape) for shape in self._shapes])[:-1]
        y = dict(zip(self._costly, np.split(self._y[:n].reshape(n, -1), ends, axis=1), strict=True))
        return LocalFit(self._true_target(), self._u[:n], y, normal, self._n_per_round)

    def _refitted(self) -> Self:
        """Fit to all the runs, sample the posterior, apply the stopping rule and move on."""
        (centre, factor), rng = self._normals[-1], np.random.default_rng(0)
        fit, rng.bit_generator.state = self._fit(len(self._x), (centre, factor)), self._rng
        density = PosteriorDensity(fit.target)
        walkers = Walkers(density, max(N_WALKERS, 8 * density.dimension), rng)
        draws = [walkers.sweep(tune=True) for _ in range(_N_SWEEPS)]
        u, noise_scores = np.split(np.vstack(draws[_N_SWEEPS // 4 :]), [len(centre)], axis=1)
        mean, covariance = u.mean(axis=0), np.atleast_2d(np.cov(u.T))

        def squared_distances(points: np.ndarray) -> np.ndarray:
            return (np.linalg.solve(covariance, (points - mean).T).T * (points - mean)).sum(axis=1)

        # The error counts where the posterior is: at the third of the runs that are nearest to it.
        nearest = np.argsort(squared_distances(fit.u))[: max(len(fit.u) // 3, MIN_RUNS)]
        error, outside = fit.error(noise_scores.mean(axis=0), nearest), fit.region.share_outside(u)
        is_accurate = error < self._method.tolerance and bool(fit.target.temperature == 1)
        # A posterior that presses on the boundary will move further, so the region is stretched
        # along its last step: in full once a quarter of the draws are outside.
        stretch = min(4 * outside, 1) * np.outer(mean - centre, mean - centre)
        floor = _MIN_VARIANCE_RATIO * factor @ factor.T
        values, vectors = np.linalg.eigh(_WIDENING**2 * covariance + stretch + floor)
        following = mean, vectors * np.sqrt(np.minimum(values, _WIDENING**2))
        return replace(
            self,
            _rng=rng.bit_generator.state,
            _normals=((centre, factor), following),
            _n_fitted=len(self._x),
            _error=error,
            _should_stop=is_accurate and outside < _MAX_OUTSIDE,
            _failed_inside=bool(np.any(squared_distances(fit.failed) < fit.region.radius**2)),
            _target=fit.target,
        )

    def _facts(self) -> dict[str, Any]:
        return {"error in the log likelihood": self._error} if self._n_fitted else {}

    def _result(self) -> Posterior:
        self._require_fit(self._n_fitted > 0)
        target = self._target or self._fit(self._n_fitted, self._normals[0]).target
        if self._should_stop:
            target = replace(target, terms=tuple(map(with_low_rank_error, target.terms)))
        problem = Problem(self._experiments, self._several, target, self._key, {})
        result = self._method._posterior(problem)
        code = first_status(
            (self._failed_inside, Status.NOT_FINITE),
            (not self._should_stop, Status.ROUGH_SURROGATE),
            (not result.converged, result.status),
        )
        runs = jax.device_put(self.runs)
        return replace(result, _code=code, n_evaluations=len(self._x), n_gradients=0, runs=runs)

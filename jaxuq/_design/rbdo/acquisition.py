"""Where `AugmentedKriging` runs the model. A point holds the design variables, then the inputs."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuq._core.arrays import AnyArray
from jaxuq._core.blocks import map_points
from jaxuq._core.diagnostics import diagnosed
from jaxuq._design.rbdo.formulation import Formulation
from jaxuq._design.rbdo.margins import FormMargins
from jaxuq._design.rbdo.search import COARSE, optimise
from jaxuq._design.rbdo.verification import probe_directions
from jaxuq._inputs import latin
from jaxuq._models.pure import PureModel
from jaxuq._numerics.statistics import safe_sqrt
from jaxuq._reliability.approximations.options import spread_starts
from jaxuq._surrogates.kriging.kriging import Kriging
from jaxuq._surrogates.prediction import Z95, UncertainModel

_MAX_POINTS = 3
"""The most limit states that get a run at one design, which the new runs may well rule out."""

_MAX_AXES = 6
"""With more random inputs than this, two probes on every axis would cost too many runs."""

_DESIGN_RESOLUTION = 1e-2
"""Where a limit state hardly depends on the inputs, β cannot be resolved. Its change over this
fraction of the box then stands for one unit of β."""


class ConfidenceBound(PureModel):
    """A surrogate's mean plus `shift` standard deviations, as a model of `(design, x)`."""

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


def on_surrogate(problem: Formulation, kriging: Kriging, shift: float) -> Formulation:
    """The problem whose limit states are the Kriging mean plus `shift` standard deviations."""
    model = ConfidenceBound(kriging._lean(), problem.box.low, np.asarray(shift))
    return problem.with_model(model, kriging.y.shape[1:])


def _points(problem: Formulation, z: np.ndarray, u: np.ndarray) -> np.ndarray:
    """The points with the normal coordinates `u`, `(count, k)`, at one `z` or at one for each."""
    inputs = problem.state.distributions
    designs = np.broadcast_to(problem.box.from_unit(z), (len(u), len(problem.box)))
    u = u @ np.eye(len(inputs.reference))[inputs.reference.random_indices]
    return np.c_[designs, inputs.from_normal(designs, u) if len(u) else u]


def initial_design(problem: Formulation, n: int, rng: np.random.Generator) -> np.ndarray:
    """A maximin Latin hypercube of `n` points. In standard normal space its root-mean-square radius
    is at most the largest target β, taken as at least 2, since that is where accuracy is needed."""
    size = len(problem.box)
    z, u = np.split(latin.maximin(max(n, 0), size + problem.k, rng), [size], axis=1)
    half_width = max(np.max(problem.targets), 2.0) * min(1.0, (3 / problem.k) ** 0.5)
    return _points(problem, z, half_width * (2 * u - 1))


def _stds(model: UncertainModel, points: Array) -> Array:
    return safe_sqrt(model.mean_and_variance(points)[1]).reshape(len(points), -1)


class Acquisition:
    """The choice of the next runs, given the current surrogate and the tolerance on β."""

    def __init__(self, problem: Formulation, kriging: Kriging, tolerance: float) -> None:
        self.problem, self.kriging, self.tolerance = problem, kriging, tolerance

    def next_runs(self, starts: np.ndarray, size: int | None) -> tuple[np.ndarray, np.ndarray]:
        """The current optimum in the unit box, and the points to run next, if any are needed.

        A batch is filled up to `size` by the Kriging believer heuristic (Ginsbourger et al. 2010):
        the surrogate takes its own predictions at the points so far as data, and chooses again.
        """
        optimum, points = self._at_optimum(starts)
        believer, new = self, points
        while len(new) and len(points) < (size or 0):
            kriging = believer.kriging
            kriging, _ = diagnosed(kriging.update, new, kriging(new))
            believer = Acquisition(self.problem, kriging, self.tolerance)
            new = believer._at_optimum(optimum[None])[1]
            points = np.r_[points, new]
        return optimum, points[:size]

    def probes(self, z: np.ndarray, runs: np.ndarray) -> np.ndarray:
        """Points in all directions on the sphere of the largest target, at the design `z`. They can
        reveal a failure mode that no run has shown. Those near one of the `runs` are left out."""
        k = self.problem.k
        axes, oblique = np.split(probe_directions(k), [2 * k])
        u = self.problem.targets.max() * (axes if k <= _MAX_AXES else oblique)
        points = _points(self.problem, z, u)
        near = 0.05 * np.ptp(points, axis=0) + 1e-2 * np.ptp(runs, axis=0)
        return points[~(np.abs(points[:, None] - runs) <= near).all(axis=2).any(axis=1)]

    def _at_optimum(self, starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The optimum under the optimistic 95% confidence bound and its uncertain points; or if
        it has none, the optimum under the mean and its uncertain points."""
        for shift in (Z95, 0.0):
            problem = on_surrogate(self.problem, self.kriging, shift)
            ends = [optimise(problem, FormMargins(problem), z, COARSE) for z in starts]
            starts = min(ends, key=lambda solution: solution.rank).z[None]
            if len(points := self._uncertain_points(starts[0])):
                break
        return starts[0], points

    def _uncertain_points(self, z: np.ndarray) -> np.ndarray:
        """The design points at `z` under the pessimistic 95% confidence bound, of the limit states
        that may be near their targets and whose uncertainty there exceeds the tolerance."""
        problem, fitted = on_surrogate(self.problem, self.kriging, -Z95), self.kriging._lean()
        mean = FormMargins(on_surrogate(self.problem, self.kriging, 0.0))(z)
        lowest, u = np.full(len(mean.values), np.inf), mean.points
        for start in (mean.points, *spread_starts(5, problem.k)[1:]):
            tried = FormMargins(problem, (mean.components, np.broadcast_to(start, u.shape)))(z)
            lower = tried.values < lowest
            lowest[lower], u = tried.values[lower], np.where(lower[:, None], tried.points, u)
        points = _points(problem, z, u)
        error = Z95 * np.diagonal(map_points(_stds, fitted, points, fitted.block_size))
        in_design = np.linalg.norm(mean.jacobian * problem.box.width, axis=1)
        unit = np.maximum(mean.slopes, _DESIGN_RESOLUTION * in_design)
        needed = np.flatnonzero((lowest < self.tolerance * unit) & (error > self.tolerance * unit))
        chosen = needed[np.argsort(-error[needed] / unit[needed])][:_MAX_POINTS]
        return np.unique(points[chosen], axis=0)

"""From a method's designs to the result of `rbdo`, by checks that do not rely on the method."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuq._core.arrays import AnyArray
from jaxuq._core.diagnostics import warn
from jaxuq._core.errors import InvalidTypeError
from jaxuq._core.keys import subkey
from jaxuq._core.module import replace
from jaxuq._core.result import Status
from jaxuq._design.rbdo.formulation import Formulation, Solution
from jaxuq._design.rbdo.margins import FORM_TOLERANCE, FormMargins, QuantileMargins, sample_outputs
from jaxuq._design.rbdo.optimum import OptimalDesign
from jaxuq._design.rbdo.search import NonlinearProgram
from jaxuq._models.pure import Derived
from jaxuq._reliability.approximations import design_points
from jaxuq._reliability.approximations.options import N_STARTS, spread_starts
from jaxuq._reliability.approximations.search import FARTHEST, Limits
from jaxuq._reliability.limit_state import LimitState
from jaxuq._reliability.method import checked_estimate
from jaxuq._reliability.sampling.importance import ImportanceSampling, around_points
from jaxuq._reliability.sampling.sampler import Rule, run, summarise

_FORM_SHORTFALL = 0.01
"""The amount by which FORM's index may fall short of its target."""

_SAMPLED_SHORTFALL = 0.1
"""The amount by which a sampled index may fall short of the target of a method that samples."""

_MAX_RESTARTS = 5
"""The number of times that the problem is solved again with further design points."""

_BATCH = 2048
_CHECK = Rule(2 * _BATCH, 0.02, 32 * _BATCH)
"""Importance sampling takes 2 to 32 batches, and stops at a coefficient of variation of 2%."""

_FAR = 2.0
"""A limit state whose β is this far above its target is checked with the smallest sample."""

_LINEAR_RANGE = 0.3
"""Within this distance of its target, a sampled index is extrapolated from the quantile."""

_PROBE_RADIUS = 0.99
"""Limit states are probed at this fraction of the target β, where no point may fail."""


def assess(
    problem: Formulation, z: np.ndarray, start: np.ndarray, known: Any, uses_sampling: bool
) -> Solution:
    """Test the KKT conditions at the design of a user's method, which has errors of its own. A
    limit state within the allowed shortfall of its target, on either side, counts as meeting it."""
    key = subkey(problem.key, 4)
    margins = (QuantileMargins(problem, key) if uses_sampling else FormMargins(problem, known))(z)
    shortfall, slack = (_SAMPLED_SHORTFALL, 100) if uses_sampling else (_FORM_SHORTFALL, 10)
    values = np.where(np.abs(margins.values) <= shortfall * margins.slopes, 0.0, margins.values)
    program = NonlinearProgram(problem, lambda _: margins._replace(values=values))
    return program.assess(z, program.scales(start)[0], [], slack)._replace(margins=margins)


class _Component(Derived):
    """One output of a model."""

    index: AnyArray

    def rows(self, x: Array) -> Array:
        return self.model.rows(x).reshape(len(x), -1)[:, self.index]


def _components(problem: Formulation, z: np.ndarray) -> list[LimitState]:
    """Each limit state on its own, at one point of the unit box."""
    state, indices = problem.state.at(problem.box.from_unit(z)), range(len(problem.targets))
    return [replace(state, model=_Component(state.model, np.asarray(j))) for j in indices]


class _FormCheck(NamedTuple):
    """The result of FORM from many starts, for each of the m limit states.

    Attributes:
        beta: The index, `(m,)`. It is infinite if out of reach, and NaN if the search fails.
        points: The design points, nearest first, `(m, P, k)`.
        failed: Whether a probe inside the target's sphere failed, `(m,)`. It is then listed first.
    """

    beta: np.ndarray
    points: np.ndarray
    failed: np.ndarray


@jax.jit
def _form(state: LimitState, last: Array) -> tuple[Array, Array, Array]:
    origin, limits = design_points.at_origin(state), Limits(FORM_TOLERANCE, 50, 0, np.inf)
    starts = jnp.concatenate([last[None], spread_starts(N_STARTS, state.dimension)[1:]])
    found, spent, code = design_points.find(state, origin, starts, limits)
    points = jnp.where(found.valid[0, 0], found.u[0], last)
    return jnp.where(code == int(Status.CONVERGED), found.beta[0, 0, 0], jnp.nan), points, spent


def probe_directions(k: int) -> np.ndarray:
    """Unit vectors in k dimensions: both ways along each axis, and then some between the axes."""
    return np.vstack([np.eye(k), -np.eye(k), spread_starts(N_STARTS, k)[1:] / 3])


def _check_by_form(problem: Formulation, best: Solution) -> _FormCheck:
    margins, design, rows = best.margins, problem.box.from_unit(best.z), []
    is_far = (margins.slopes > 0) & (margins.values > FARTHEST * margins.slopes)
    for j, state in enumerate(_components(problem, best.z)):
        own = np.flatnonzero(margins.components == j)
        last = margins.points[own[np.nan_to_num(margins.values[own]).argmin()]]
        index, points, spent = jax.device_get(_form(state, last))
        problem.spent += spent
        rows.append((np.inf if np.isnan(index) and is_far[own].all() else index, points))
    beta, points = map(np.array, zip(*rows, strict=True))
    failed = np.zeros(len(beta), bool)
    # Where a limit state is flat or jumps, only its values show a failure.
    for target in np.unique(problem.targets):
        probes = _PROBE_RADIUS * target * probe_directions(problem.k)
        y = np.asarray(sample_outputs(problem.state, design, probes.T))
        problem.spent[0] += len(y)
        own = (problem.targets == target) & ~(y > 0).all(axis=0) & ~(beta < _PROBE_RADIUS * target)
        failed[own], points[own, 0] = True, probes[y[:, own].argmin(axis=0)]
    return _FormCheck(np.where(failed, np.nan, beta), points, failed)


def _check_by_sampling(problem: Formulation, z: np.ndarray, form: _FormCheck) -> tuple[Any, int]:
    """Each limit state's generalised index and the two ends of its 95% interval, `(3, m)`, and the
    evaluations taken. The default method is importance sampling around the design points."""
    from scipy.special import ndtri

    rows, method = [], problem.arguments.check
    for j, state in enumerate(_components(problem, z)):
        key = subkey(subkey(problem.key, 3), j)
        if method is True:
            sampler = around_points(_BATCH, form.points[j] * (0.0 if form.beta[j] < 0 else 1.0))
            is_far = form.beta[j] > problem.targets[j] + _FAR
            rule = _CHECK._replace(target=np.inf) if is_far else _CHECK
            done = run(sampler, state, rule, np.zeros(2, int), key)
            pf, _, interval, _ = jax.device_get(summarise(ImportanceSampling, done))
            rows.append((pf, *interval[::-1], np.asarray(done.spent)[0]))
            continue
        own = jax.device_get(checked_estimate(method, state, key))
        if own.converged and np.isnan(own.interval).any():
            raise InvalidTypeError(f"`check` must give an interval, which {own.method} does not.")
        rows.append((own.pf, *own.interval[::-1], own.n_evaluations))
    table = np.transpose(rows)
    return -ndtri(table[:3]), int(table[3].sum())


def _sampled_status(
    sampled: np.ndarray, beta: np.ndarray, targets: np.ndarray, uses_sampling: bool, is_given: bool
) -> Status:
    """Whether sampling confirms a design, judged at the optimistic end of its interval. FORM is an
    approximation, so twice the allowed Pf gives only a warning, and ten times a failure."""
    from scipy.special import log_ndtr

    if is_given and np.isnan(sampled[2]).any():  # The user's method has failed to check it.
        return Status.NOT_CONFIRMED
    excess = log_ndtr(-sampled[2]) - log_ndtr(-targets)
    short = sampled[2] < targets - _SAMPLED_SHORTFALL
    if (short & (uses_sampling | np.isnan(beta)) | (excess > np.log(10))).any():
        return Status.NOT_CONFIRMED
    if excess[j := excess.argmax()] > np.log(2):
        warn(
            f"Sampling gives limit state {j} (counted from 0) a beta of {sampled[0, j]:.3g}, short "
            f"of its target {targets[j]:.3g}. Design with `uq.QuantileSampling()`, or raise that "
            "target."
        )
    return Status.CONVERGED


def _with_all_design_points(
    problem: Formulation, method: Any, best: Solution
) -> tuple[Solution, _FormCheck]:
    """A search tracks one design point of each limit state. If FORM from many starts finds a nearer
    one, the problem is solved again with both."""
    for remaining in reversed(range(_MAX_RESTARTS + 1)):
        form = _check_by_form(problem, best)
        short = form.failed | (form.beta < problem.targets - _FORM_SHORTFALL)
        if method.uses_sampling or best.status != Status.CONVERGED or not short.any():
            break
        if not remaining:
            return best._replace(status=Status.NOT_CONFIRMED), form
        components = np.r_[best.margins.components, np.flatnonzero(short)]
        points = np.r_[best.margins.points, form.points[short, 0]]
        again = method._solution(problem, best.z, (components, points))
        best = again._replace(history=best.history + again.history)
    return best, form


def solve(problem: Formulation, method: Any, *, still_learning: bool = False) -> OptimalDesign:
    """Run a `DesignMethod` from each start, and verify the best design. `still_learning` says that
    the limit state is a surrogate that is not yet accurate enough."""
    ends = [method._solution(problem, z) for z in problem.arguments.starts]
    first = min(ends, key=lambda end: end.rank)
    best, form = _with_all_design_points(problem, method, first)
    if best is not first:  # The other ends have not been tested against the added design points.
        ends = [best if end is first else end._replace(cost=np.nan) for end in ends]
    sampled, n_sampled = None, 0
    if problem.arguments.check is not False:
        sampled, n_sampled = _check_by_sampling(problem, best.z, form)

    margins, targets, status, beta = best.margins, problem.targets, best.status, form.beta
    if method.uses_sampling:
        with np.errstate(all="ignore"):
            gaps = margins.values / margins.slopes
        distant = beta if sampled is None else sampled[0]
        beta = np.where(np.abs(gaps) < _LINEAR_RANGE, targets + gaps, distant)
    if still_learning and status != Status.NOT_FINITE:
        status = Status.STILL_LEARNING
    if sampled is not None and status == Status.CONVERGED:
        status = _sampled_status(
            sampled, beta, targets, method.uses_sampling, problem.arguments.check is not True
        )

    unsafe = np.bincount(margins.components, ~(margins.values >= 0)) > 0
    sensitivity = np.bincount(margins.components, best.multipliers * margins.slopes)
    history, shape = np.array(best.history), problem.shape
    columns = dict(zip(("n_evaluations", "cost", "violation"), history.T, strict=False))
    arrays = {
        "design": problem.box.from_unit(best.z),
        "cost": np.asarray(best.cost),
        "target_beta": targets.reshape(shape),
        "beta": beta.reshape(shape),
        "constraints": best.constraints,
        "cost_sensitivity": sensitivity.reshape(shape),
        "sampled_beta": None if sampled is None else sampled[0].reshape(shape),
        "sampled_interval": None if sampled is None else sampled[1:].reshape(2, *shape),
        "start_costs": np.array([np.nan if end.rank[0] else end.cost for end in ends]),
        "history": columns | {"design": history[:, 3:]},
    }
    return OptimalDesign(
        _code=np.asarray(int(status)),
        n_evaluations=int(problem.spent[0]),
        n_gradients=int(problem.spent[1]),
        method=method._name,
        names=problem.box.names,
        n_check_evaluations=n_sampled,
        surrogate=None,
        runs=None,
        _violated=np.r_[unsafe, best.constraints < 0],
        **jax.device_put(arrays),
    )

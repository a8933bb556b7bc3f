"""The verb for reliability-based design."""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxuq._core import checks
from jaxuq._core.arrays import AnyArray, ArrayLike, as_floats
from jaxuq._core.diagnostics import warn
from jaxuq._core.errors import InvalidTypeError, InvalidValueError
from jaxuq._core.keys import Key, as_key, host_generator, subkey
from jaxuq._core.result import Status
from jaxuq._design.box import Box
from jaxuq._design.functions import DesignFunction
from jaxuq._design.parametric import InputsLike, ParametricInputs, design_model
from jaxuq._design.rbdo import verification
from jaxuq._design.rbdo.augmented import AugmentedKriging
from jaxuq._design.rbdo.form_loops import PMA
from jaxuq._design.rbdo.optimum import OptimalDesign
from jaxuq._design.rbdo.problem import DesignMethod, DesignState, Problem, Solution
from jaxuq._design.rbdo.verification import Indices, Sampled
from jaxuq._models.blackbox import BlackBox
from jaxuq._models.outcome import keeping
from jaxuq._propagation.monte_carlo import MonteCarlo
from jaxuq._reliability.sampling.monte_carlo import Counting
from jaxuq._reliability.sampling.sampler import Sampler

_MOST_EXCHANGES = 5
_BETA_SLACK = 0.01
_SAMPLING_SLACK = 0.1
"""In β: how far the check may fall short of what a method that samples has aimed at."""


def rbdo(
    cost: Callable[..., Any],
    g: Callable[..., Any],
    inputs: InputsLike,
    bounds: Any,
    method: DesignMethod | None = None,
    *,
    beta: ArrayLike = 3.0,
    constraints: Callable[..., Any] | None = None,
    starts: ArrayLike = None,
    n_starts: int | None = None,
    check: Sampler | MonteCarlo | bool = True,
    key: Key = 0,
) -> OptimalDesign:
    """The cheapest design at which each limit state reaches its reliability index. A driver.

    Args:
        cost: A function of the design.
        g: The limit states: a JAX function, a `HierarchicalPCE` or a `BlackBox` of `(design, x)`.
            Each component is a constraint of its own, which fails where it is at most 0.
        inputs: An `Inputs`, or a JAX function from the design to one.
        bounds: `(n_design, 2)`, or a dict of name to (low, high).
        method: `PMA`, `RIA`, `SORA`, `QuantileSampling`, `StochasticGradient` or
            `AugmentedKriging`. The default is the first, or for a `BlackBox` the last.
        beta: The target: one positive number, or one for each component.
        constraints: A function of the design, whose values must all be at least 0.
        starts: One design or several, to search from.
        n_starts: Or their number: the centre of the box, and others spread over it. The default is
            3, or 1 for a method that samples. The best result is kept.
        check: Whether to check each β by importance sampling, or another sampling method for that.
            If it shows over twice the Pf that FORM allowed, there is a warning; at ten times, the
            result has not converged.
        key: An int or a JAX key.

    Examples:
        >>> inputs = lambda d: uq.Inputs({"R": uq.Normal(d[0], 1), "S": uq.Normal(5, 1)})
        >>> best = uq.rbdo(lambda d: d[0], lambda d, x: x[0] - x[1], inputs, [(5, 15)], beta=3.0)
        >>> print(f"{best.cost:.4f} {best.beta:.3f} {best.cost_sensitivity:.4f}")
        9.2426 3.000 1.4142
    """
    box, words = Box.read(bounds), as_key(key)
    distributions = ParametricInputs.read(inputs, box)
    model, targets = design_model(g, distributions, box, logical=False), as_floats(beta, "beta")
    checks.require_concrete("`rbdo`", model, targets, words, cure="See `cost_sensitivity`.")
    targets = np.asarray(targets)
    message = (
        "`beta` must be a reliability index above 0.1 and under 37, not a probability; got {}."
    )
    checks.require(targets, (targets > 0.1) & (targets < 37), message)
    method = _read_method(method, isinstance(g, BlackBox))
    solver = method.method if isinstance(method, AugmentedKriging) else method
    sampler = Counting(check) if isinstance(check, MonteCarlo) else check
    checks.instance(sampler, "check", (bool, Sampler), "True, False or a sampling method")
    origins = _read_starts(box, starts, n_starts, solver, words)
    functions = DesignFunction(cost, box, "cost"), DesignFunction(constraints, box, "constraints")
    if cost is None or functions[0].values(origins[0]).size != 1:
        raise InvalidValueError(
            "`cost` must return one number. For several, see `uq.reliable_pareto`."
        )
    problem, training = (
        Problem(box, *functions, DesignState(model, distributions), targets, ()),
        None,
    )
    if isinstance(method, AugmentedKriging):
        training = method._learn(problem, origins, subkey(words, 1))
        problem, origins = training.problem, training.best
    else:
        problem.shape = model.shape
        problem.targets = verification.read_targets(targets, problem.shape)

    with contextlib.nullcontext() if training is None else keeping(lambda: training.runs):
        ends = [solver._solve(problem, z, subkey(words, 2), None) for z in origins]
        first = min(ends, key=lambda end: end.rank)
        best, found = _verified(problem, solver, first, subkey(words, 2))
        if best is not first:  # The other ends have not met the points that were added.
            ends = [best if end is first else end._replace(cost=np.nan) for end in ends]
        own = None if isinstance(sampler, bool) else sampler
        sample = (
            verification.sampled(problem, best.z, found, own, subkey(words, 3))
            if check is not False
            else None
        )
        return _report(method._name, problem, solver, ends, best, found, sample, training)._warned()


def _read_method(method: Any, is_black_box: bool) -> DesignMethod:
    method = (AugmentedKriging() if is_black_box else PMA()) if method is None else method
    checks.instance(method, "method", DesignMethod, "a design method such as `uq.PMA()`")
    if is_black_box and not isinstance(method, AugmentedKriging):
        raise InvalidTypeError(
            "For a BlackBox, solve on a surrogate: "
            f"`uq.AugmentedKriging(method=uq.{type(method).__name__}())`."
        )
    return method


def _read_starts(
    box: Box, starts: Any, count: Any, method: DesignMethod, key: AnyArray
) -> np.ndarray:
    if starts is not None:
        if count is not None:
            raise InvalidValueError("Give `starts` or `n_starts`, not both.")
        return box.to_unit(box.read_designs(starts, "starts"))
    count = (1 if method._samples else 3) if count is None else checks.count(count, "n_starts")
    centre = np.full((1, len(box)), 0.5)
    return (
        np.vstack([centre, box.latin_hypercube(count - 1, host_generator(key))])
        if count > 1
        else centre
    )


def _verified(
    problem: Problem, method: DesignMethod, best: Solution, key: AnyArray
) -> tuple[Solution, Indices]:
    """The searches follow one design point of each component. If FORM from many starts finds a
    nearer one, that is followed too, and the problem is solved again."""
    for remaining in reversed(range(_MOST_EXCHANGES + 1)):
        found = verification.indices(problem, best.z, best.margins)
        short = found.failed | (found.beta < problem.targets - _BETA_SLACK)
        if method._samples or best.status != Status.CONVERGED or not short.any():
            break
        if not remaining:
            return best._replace(status=Status.NOT_CONFIRMED), found
        components = np.r_[best.margins.components, np.flatnonzero(short)]
        points = np.r_[best.margins.points, found.points[short, 0]]
        again = method._solve(problem, best.z, key, (components, points))
        best = again._replace(history=best.history + again.history)
    return best, found


def _report(
    name: str,
    problem: Problem,
    method: DesignMethod,
    ends: list[Solution],
    best: Solution,
    found: Indices,
    sample: Sampled | None,
    training: Any,
) -> OptimalDesign:
    from scipy.special import log_ndtr

    margins, targets, shape, status = best.margins, problem.targets, problem.shape, best.status
    beta = found.beta
    if method._samples:  # Far from its target, a quantile no longer tells the index.
        with np.errstate(all="ignore"):
            gaps = margins.values / margins.slopes
        beta = np.where(np.abs(gaps) < 0.3, targets + gaps, beta if sample is None else sample.beta)
    if training is not None and not training.settled and status != Status.NOT_FINITE:
        status = Status.STILL_LEARNING
    if sample is not None and status == Status.CONVERGED:
        excess = log_ndtr(-sample.interval[1]) - log_ndtr(-targets)
        short = sample.interval[1] < targets - _SAMPLING_SLACK
        if (short & (method._samples | np.isnan(beta)) | (excess > np.log(10))).any():
            status = Status.NOT_CONFIRMED
        elif excess.max() > np.log(2):
            j = excess.argmax()
            warn(
                f"Sampling gives limit state {j} (counted from 0) a beta of {sample.beta[j]:.3g}, "
                f"short of its target {targets[j]:.3g}. Design with `uq.QuantileSampling()`, or "
                "raise that target."
            )

    violated = np.r_[
        np.bincount(margins.components, ~(margins.values >= 0)) > 0, best.constraints < 0
    ]
    history = np.array(best.history)
    arrays = {
        "design": problem.box.from_unit(best.z),
        "cost": np.asarray(best.cost),
        "target_beta": targets.reshape(shape),
        "beta": beta.reshape(shape),
        "constraints": best.constraints,
        "cost_sensitivity": np.bincount(
            margins.components, best.multipliers * margins.slopes
        ).reshape(shape),
        "sampled_beta": None if sample is None else sample.beta.reshape(shape),
        "sampled_interval": None if sample is None else sample.interval.reshape(2, *shape),
        "runs": None if training is None else training.runs,
        "start_costs": np.array([np.nan if end.rank[0] else end.cost for end in ends]),
        "history": dict(zip(("n_evaluations", "cost", "violation"), history.T, strict=False))
        | {"design": history[:, 3:]},
    }
    spent = problem.spent if training is None else (len(training.y), 0)
    return OptimalDesign(
        _code=np.asarray(int(status)),
        n_evaluations=int(spent[0]),
        n_gradients=int(spent[1]),
        method=name,
        names=problem.box.names,
        n_check_evaluations=0 if sample is None else sample.n_evaluations,
        surrogate=None if training is None else training.kriging,
        _violated=violated,
        **jax.device_put(arrays),
    )

"""Fronts of objectives that are themselves uncertain, under a constraint on safety."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxuq._core import checks
from jaxuq._core.arrays import AnyArray, default_names
from jaxuq._core.errors import InvalidValueError
from jaxuq._core.keys import Key, as_key, subkey
from jaxuq._core.result import Status
from jaxuq._design.box import Box
from jaxuq._design.fronts.front import ParetoFront, non_dominated
from jaxuq._design.fronts.pareto import check_objectives, read_method, verdict
from jaxuq._design.fronts.responses import Learnt, Projected, Responses
from jaxuq._design.fronts.tradeoffs import FrontMethod, TradeOffs
from jaxuq._design.functions import DesignFunction
from jaxuq._design.parametric import InputsLike, ParametricInputs, design_model
from jaxuq._design.quantiles import smooth_quantile
from jaxuq._design.slsqp import Remembered
from jaxuq._inputs.sequences import stream
from jaxuq._models.blackbox import BlackBox
from jaxuq._numerics.statistics import varies
from jaxuq._surrogates.surrogate import POOR_FIT

_LEEWAY = 3.0
"""The most standard deviations by which one objective's bound may be looser than another's."""

_PAD = 1e-6
"""On the safety margin, so that the optimiser's tolerance does not decide a sharp one."""

_SHORTFALL = 0.05
"""The share by which the probability of failure may exceed what is allowed."""

_SURPRISE = 5e-3
"""The share of the front's extent by which new runs may move a confirmed point."""


class _Chances(TradeOffs):
    """Over the design and the leeways η: the bounds ζ, and then the constraints.

    ζᵢ = μᵢ + σᵢ(ηᵢ + δ), where δ is the quantile that makes them hold together with the confidence
    asked. The first constraint is the quantile of the least component of g. Each component's mean
    plus its sd follows. That is above its median, so it asks nothing new, but where the scatter is
    small it shows the optimiser the kinks between them.
    """

    anchor_slack = 1e-4
    tolerance = 1e-7

    def __init__(
        self,
        f: Responses,
        g: Responses | None,
        fixed: DesignFunction,
        levels: tuple[float, float],
        key: AnyArray,
    ) -> None:
        from scipy.special import ndtri

        self.f, self.g, self.fixed, self.n = f, g, fixed, len(f.box)
        self.levels, self.indices, self.offset = levels, ndtri(levels), 0.0
        probes = stream("sobol", self.n, 16).points(key, np.arange(16)).T
        p = len(f.coefficients(probes[0]))
        if g is not None:
            sizes = np.nanmedian([np.abs(g.coefficients(z)).sum(axis=1) for z in probes], axis=0)
            self.sizes = np.where(sizes > 0, sizes, 1.0)
        super().__init__(self.n + p, p)

    def forget(self) -> None:
        super().forget()
        self._parts: Any = Remembered(self._linearised)  # type: ignore[arg-type]

    def _linearised(self, v: np.ndarray) -> tuple[np.ndarray, ...]:
        """The rows; their derivatives in the objectives' coefficients and in η; and that of the
        safety margin in the limit states' coefficients."""
        z, eta = v[: self.n], _LEEWAY * v[self.n :]
        gamma, psi = self.f.coefficients(z), self.f.columns[:, 1:]
        std = np.linalg.norm(gamma[:, 1:], axis=1)
        random = varies(std, gamma[:, 0])
        shapes = gamma[:, 1:] / np.where(random, std, np.inf)[:, None]
        delta, in_shapes, in_eta = 0.0, np.zeros_like(shapes), np.zeros(self.p)
        if random.any():
            excess = np.where(random, psi @ shapes.T - eta, -np.inf)
            used, shares, _ = smooth_quantile(-excess.max(axis=1), None, self.indices[0])
            leading = shares[:, None] * np.eye(self.p)[excess[used].argmax(axis=1)]
            delta, in_shapes, in_eta = (
                shares @ excess[used].max(axis=1),
                leading.T @ psi[used],
                -leading.sum(axis=0),
            )
        across = in_shapes - shapes * (in_shapes * shapes).sum(axis=1, keepdims=True)
        by_gamma = (
            std[:, None, None] * np.c_[0 * std, across / np.where(random, std, np.inf)[:, None]]
        )
        by_gamma[np.arange(self.p), np.arange(self.p)] += np.c_[
            np.ones(self.p), (eta + delta)[:, None] * shapes
        ]
        by_eta = _LEEWAY * std[:, None] * (np.eye(self.p) + in_eta)
        rows, by_limits = gamma[:, 0] + std * (eta + delta), np.zeros(0)
        if self.g is not None:
            gamma, psi = self.g.coefficients(z) / self.sizes[:, None], self.g.columns
            reach = 10 * np.linalg.norm(gamma[:, 1:], axis=1)
            near = np.flatnonzero(~(gamma[:, 0] - reach > (gamma[:, 0] + reach).min()))
            y = gamma[near] @ psi.T
            used, shares, _ = smooth_quantile(y.min(axis=0), None, self.indices[1])
            by_limits = (
                shares[:, None] * np.eye(len(gamma))[near[y[:, used].argmin(axis=0)]]
            ).T @ psi[used]
            rows = np.r_[
                rows,
                shares @ y[:, used].min(axis=0) + self.offset - _PAD,
                gamma[:, 0] + reach / 10 + max(self.offset, 0) - _PAD,
            ]
        return rows, by_gamma, by_eta, by_limits

    def _values(self, v: np.ndarray) -> np.ndarray:
        rows = self._parts(v)[0]
        count = self.p + (self.g is not None)
        return np.r_[rows[:count], self.fixed.values(v[: self.n]), rows[count:]]

    def _jacobian(self, v: np.ndarray) -> np.ndarray:
        z, (_, by_gamma, by_eta, by_limits) = v[: self.n], self._parts(v)
        fixed = self.fixed.jacobian(z, self.fixed.values(z))
        if self.g is not None:
            slopes = self.g.jacobian(z) / self.sizes[:, None, None]
            gamma = self.g.coefficients(z)[:, 1:]
            shapes = gamma / (np.linalg.norm(gamma, axis=1, keepdims=True) + 1e-300)
            each = slopes[:, 0] + np.einsum("jt,jtn->jn", shapes, slopes[:, 1:])
            fixed = np.vstack([np.tensordot(by_limits, slopes), fixed, each])
        own = np.c_[np.tensordot(by_gamma, self.f.jacobian(z)), by_eta]
        return np.vstack([own, np.pad(fixed, ((0, 0), (0, self.p)))])

    def check(self, v: np.ndarray) -> "_Checked":
        """The same quantities on the whole sample, of the model itself if it is cheap."""
        z, eta, (confidence, safety) = v[: self.n], _LEEWAY * v[self.n :], self.levels
        y = self.f.sample(z)
        mean, std = y[0] + (y - y[0]).mean(axis=0), (y - y[0]).std(axis=0)
        random, bounds = varies(std, mean), y.max(axis=0)
        if random.any():
            excess = (y - mean)[:, random] / std[random] - eta[random]
            delta = np.quantile(excess.max(axis=1), confidence, method="higher") + 1e-12
            bounds = np.where(random, mean + std * (eta + delta), bounds)
        margin, safe = 0.0, 1.0
        if self.g is not None:
            least = np.nan_to_num((self.g.sample(z) / self.sizes).min(axis=1), nan=-1e3)
            margin, safe = (
                float(np.quantile(least, 1 - safety, method="lower")),
                float(np.mean(least > 0)),
            )
        return _Checked(bounds, mean, std, float((y <= bounds).all(axis=1).mean()), safe, margin)


class _Checked(NamedTuple):
    objectives: np.ndarray
    mean: np.ndarray
    std: np.ndarray
    confidence: float
    safety: float
    margin: float


def _confirm(
    problem: _Chances, points: np.ndarray, rows: np.ndarray, rounds: int
) -> tuple[np.ndarray, list[_Checked], bool]:
    """Check each point, and search again from those that the check does not bear out. Gives the
    points, their checks, and whether all were confirmed."""
    p, allowed = problem.p, 1 - problem.levels[1]
    span = np.maximum(np.ptp(rows[:, :p], axis=0), 1e-3 * problem.scales[:p])
    points, expected, found = points.copy(), rows.copy(), {}
    pending, learns = (
        list(range(len(points))),
        any(isinstance(r, Learnt) for r in (problem.f, problem.g)),
    )
    for remaining in reversed(range(rounds)):
        for responses in filter(None, (problem.f, problem.g)):
            responses.refine(points[pending, : problem.n])
        again = []
        for i in pending:
            problem.offset = 0.0
            problem.forget()
            check, now = problem.check(points[i]), problem.values(points[i])
            found[i], is_bound = (
                check,
                problem.g is not None and expected[i, p] < 1e-4 * problem.scales[p],
            )
            risk = (1 - check.safety) / allowed
            wasteful = is_bound and risk < 0.75 and check.margin > 1e-4 * problem.scales[p]
            moved = learns and np.abs((now - expected[i])[:p] / span).max() > _SURPRISE
            if risk <= 1 + _SHORTFALL and not wasteful and not moved:
                continue
            again.append(i)
            if remaining:
                problem.offset = 0.0 if problem.g is None else check.margin - now[p] - _PAD
                problem.forget()
                ones = np.ones(p)
                points[i] = problem.minimise(
                    points[i], 1e-4 * ones, rows[i, :p] / span, ones, span
                )[0]
                expected[i] = problem.values(points[i])
        if not (pending := again):
            break
    return points, [found[i] for i in range(len(points))], not pending


def reliable_pareto(
    objectives: Callable[..., Any],
    g: Callable[..., Any] | None,
    inputs: InputsLike,
    bounds: Any,
    method: FrontMethod | None = None,
    *,
    confidence: float = 0.9,
    safety: float = 0.99,
    n_points: int = 20,
    constraints: Callable[..., Any] | None = None,
    surrogate: Mapping[str, Any] | None = None,
    max_iterations: int = 6,
    key: Key = 0,
) -> ParetoFront:
    """The front of the bounds that uncertain objectives keep, all at once, with the probability
    `confidence`, among designs where no component of `g` fails with the probability `safety`
    (Filomeno Coelho, Lebon & Bouillard 2011). A driver.

    The search samples polynomial expansions in the inputs, on the same random numbers for all
    designs. A JAX model is expanded afresh at each design, and each point of the front is then
    checked on 16,384 or more runs of the model itself. A `BlackBox` gets a `HierarchicalPCE`, which
    is enriched with runs at the front. A point that is not borne out is searched for again, and is
    dropped if it stays unsafe.

    Args:
        objectives: A model of `(design, x)` that returns two or more values, all to be minimised.
        g: The limit states, likewise; or None.
        inputs: An `Inputs`, or a JAX function from the design to one.
        bounds: `(n_design, 2)`, or a dict of name to (low, high).
        method: `GradientFront()`, the default, or `NSGA2()`.
        confidence: From 0.0001 to 0.9999.
        safety: From 0.5 to 0.9999. For rarer failures, see `rbdo`.
        n_points: The designs to return.
        constraints: A function of the design, whose values must all be at least 0.
        surrogate: Options for `HierarchicalPCE.build`. With them, JAX models get one too.
        max_iterations: The most rounds of checking.
        key: An int or a JAX key.

    Examples:
        >>> inputs = uq.Inputs({"load": uq.Normal(10, 1)})
        >>> objectives = lambda d, x: jnp.array([d[0], x[0] / d[0]])
        >>> front = uq.reliable_pareto(objectives, None, inputs, [(1, 2)], confidence=0.975)
        >>> print(front.objectives[0].round(1))
        [ 1. 12.]
    """
    from scipy.special import ndtri

    box, method, words = Box.read(bounds), read_method(method), as_key(key)
    levels = checks.fraction(confidence, "confidence"), checks.fraction(safety, "safety")
    if not (1e-4 <= levels[0] <= 0.9999 and 0.5 <= levels[1] <= 0.9999):
        raise InvalidValueError(
            "`confidence` must lie between 0.0001 and 0.9999, and `safety` between 0.5 and 0.9999; "
            f"got {confidence} and {safety}. For rarer failures, use `uq.rbdo`."
        )
    n_points, rounds = (
        checks.count(n_points, "n_points", 2),
        checks.count(max_iterations, "max_iterations"),
    )
    distributions, fixed = (
        ParametricInputs.read(inputs, box),
        DesignFunction(constraints, box, "constraints"),
    )
    models = [
        None if m is None else design_model(m, distributions, box, logical=False)
        for m in (objectives, g)
    ]
    checks.require_concrete("`reliable_pareto`", models, words)
    rarest = min(levels[0], 1 - levels[0], 1 if g is None else 1 - levels[1])
    n_search = 2 ** max(int(np.ceil(np.log2(20 / rarest))), 11)
    d, size = len(distributions.reference), max(8 * n_search, 2**14)
    u = ndtri(stream("sobol", d, size).points(subkey(words, 1), np.arange(size))).T

    def responses(model: Any, given: Any) -> Responses:
        if surrogate is None and not isinstance(model, BlackBox):
            return Projected(model, box, distributions, u, n_search, subkey(words, 2))
        return Learnt.build(
            given, inputs, box, surrogate or {}, 0.5 - ndtri(rarest), u, n_search, subkey(words, 2)
        )

    parts: list[Responses] = []
    try:
        parts.append(responses(models[0], objectives))
        check_objectives(parts[0].coefficients(np.full(len(box), 0.5)).shape[:1])
        parts += [] if g is None else [responses(models[1], g)]
        problem = _Chances(parts[0], None if g is None else parts[1], fixed, levels, words)
        return _solve(problem, method, n_points, rounds, words)._warned()
    except BaseException as error:
        if kept := _surrogates(parts):
            error.surrogates = kept  # type: ignore[attr-defined]
            error.add_note(
                "The finished expansions, with their runs, are in this error's surrogates."
            )
        raise


def _surrogates(parts: Any) -> tuple[Any, ...]:
    return tuple(part.h for part in parts if isinstance(part, Learnt))


def _solve(
    problem: _Chances, method: FrontMethod, n_points: int, rounds: int, key: AnyArray
) -> ParetoFront:
    points, rows, ended = method._front(problem, n_points, key)
    has_g, n_fixed, note = (
        problem.g is not None,
        problem.fixed.values(np.full(problem.n, 0.5)).size,
        "",
    )
    if has_g and not len(points):
        check = problem.check(closest := problem.closest())
        note = f" The safety is then {check.safety:.4g}."
        if check.margin > 0:  # It was the expansion that ruled the design out, not the model.
            problem.offset = check.margin - problem.values(closest)[problem.p] - _PAD
            problem.forget()
            points, rows, ended = method._front(problem, n_points, key)
    labels = ("the scaled margin of safety",) * has_g + default_names(n_fixed, "h")
    status, fault = verdict(problem, len(points), ended, labels)
    if not len(points):
        return _report(problem, method, points, [], status, fault and fault + note)
    points, found, confirmed = _confirm(problem, points, rows, rounds)
    return _report(
        problem, method, points, found, status if confirmed else Status.NOT_CONFIRMED, ""
    )


def _report(
    problem: _Chances,
    method: FrontMethod,
    points: np.ndarray,
    found: list[_Checked],
    status: Status,
    fault: str,
) -> ParetoFront:
    p, box, parts = problem.p, problem.f.box, list(filter(None, (problem.f, problem.g)))
    fields = {
        name: np.reshape(
            [getattr(check, name) for check in found], (len(found), p)[: 2 if i < 3 else 1]
        )
        for i, name in enumerate(_Checked._fields[:5])
    }
    safe = 1 - fields["safety"] <= (1 + _SHORTFALL) * (1 - problem.levels[1])
    fields["constraints"] = np.array(
        [problem.fixed.values(v[: problem.n]) for v in points] or np.zeros((0, 0))
    )
    start = p + (problem.g is not None)
    scales = problem.scales[start : start + fields["constraints"].shape[1]]
    safe &= (fields["constraints"] >= -100 * problem.tolerance * scales).all(axis=1)
    status = status if safe.all() else Status.NOT_CONFIRMED
    kept = np.flatnonzero(safe & np.isfinite(fields["objectives"]).all(axis=1))
    kept = kept[non_dominated(fields["objectives"][kept])]
    kept = kept[np.argsort(fields["objectives"][kept, 0])]
    learnt = _surrogates(parts)
    if not np.isfinite(fields["objectives"]).all():
        status = Status.NOT_FINITE
    elif any(np.any(h._fitted.within_error > POOR_FIT) for h in learnt):
        status = Status.POOR_FIT
    z = points[kept, : problem.n]
    fields = {name: values[kept] for name, values in fields.items()}
    fields |= {"designs": box.from_unit(z)}
    spent = np.sum([part.spent for part in parts], axis=0)
    return ParetoFront(
        _code=np.asarray(int(status)),
        n_evaluations=int(spent[0]),
        n_gradients=int(spent[1]),
        method=method._name,
        names=box.names,
        surrogates=learnt,
        _fault=fault,
        **jax.device_put(fields),
    )

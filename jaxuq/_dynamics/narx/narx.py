"""The PC-NARX surrogate, and its batches of free runs."""

from collections.abc import Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuq._core import checks
from jaxuq._core.arrays import AnyArray, ArrayLike, as_floats, as_points, is_traced
from jaxuq._core.blocks import map_points
from jaxuq._core.display import Summary
from jaxuq._core.errors import InvalidValueError, listing, warn
from jaxuq._core.module import Module, Printable
from jaxuq._core.result import Result, Status, first_status
from jaxuq._dynamics.curves import Curve, curve_errors, even_step, is_even, read_curves
from jaxuq._dynamics.expander import Expander
from jaxuq._dynamics.narx.free_run import Records, free_run
from jaxuq._dynamics.narx.structure import start, structures
from jaxuq._dynamics.narx.terms import Dictionary, candidates
from jaxuq._dynamics.narx.training import train
from jaxuq._inputs.inputs import Inputs
from jaxuq._numerics.statistics import safe_sqrt
from jaxuq._surrogates.pce.polynomial import Polynomial
from jaxuq._surrogates.plain import known_runs
from jaxuq._surrogates.runs import check_finite, read_outputs
from jaxuq._surrogates.surrogate import POOR_FIT

_BEYOND, _HUGE, _GROWTH = 1.5, 1e3, 2.5
_SUDDEN = 0.05
_MOST_ORDER, _BLOCK, _ENOUGH = 10, 128, 1e-3


class Recursion(Module):
    """The model on signals in `units` of their largest in the runs.

    Attributes:
        reach: The middle and the half width of the runs' outputs.
        first: The factor on the first excitation from rest; 0 if the runs did not start so.
        sudden: The largest share of its peak that a run's first excitation had.
    """

    dictionary: Dictionary
    theta: Polynomial
    units: AnyArray
    reach: AnyArray
    first: AnyArray
    sudden: AnyArray
    d: int = eqx.field(static=True)

    def size(self, y: Array) -> Array:
        """Each trajectory's, where the largest of the runs' was 1."""
        return abs(y - self.reach[0]).max(axis=1) / self.reach[1]

    def __call__(self, rows: Array, n_initial: int) -> Array:
        """From rows of the point, the initial outputs and the excitation; NaN where it diverges."""
        x, initial, u = jnp.split(rows, [self.d, self.d + n_initial], axis=1)
        u = u if n_initial else u.at[:, 0].multiply(self.first)
        given = self.dictionary, self.theta._rows(x), u / self.units[1], initial / self.units[0]
        y, moves = jax.jvp(lambda kick: self.units[0] * free_run(*given, kick), (0.0,), (1.0,))
        # Resonance is large too; but only in an unstable run does a disturbance keep growing.
        early, late = (
            abs(half).max(axis=1) for half in jnp.split(moves, [y.shape[1] // 2], axis=1)
        )
        bounded = self.size(y) < jnp.where(late <= _GROWTH * early, _HUGE, _BEYOND)
        return y * jnp.where(bounded, 1.0, jnp.nan)[:, None]


def _run(given: tuple[Recursion, AnyArray], rows: Array) -> Array:
    return given[0](rows, len(given[1]))


class FreeRuns(Result):
    """The result of `PCNARX.simulate`. It has not converged if any run diverged, or if over 1% of
    them went beyond the training runs.

    Attributes:
        times: From 0, `(T,)`.
        trajectories: `(n, T)`; NaN throughout for a run that diverged.
        extrapolated: Whether it spans over 1.5 times the range of the training runs, `(n,)`.
        diverged: Whether it is that large and unstable too, or a thousand times as large, `(n,)`.
    """

    times: AnyArray
    trajectories: Array
    diverged: Array
    extrapolated: Array

    @property
    def peaks(self) -> Array:
        """The largest absolute values, `(n,)`."""
        return jnp.where(self.diverged, jnp.nan, jnp.abs(self.trajectories).max(axis=1))

    @property
    def mean(self) -> Array:
        """Over the runs that did not diverge, `(T,)`."""
        return jnp.nanmean(self.trajectories, axis=0)

    @property
    def std(self) -> Array:
        """Likewise."""
        return safe_sqrt(jnp.nanvar(self.trajectories, axis=0))

    def quantile(self, p: ArrayLike) -> Array:
        """Likewise, `(*p.shape, T)`."""
        return jnp.nanquantile(self.trajectories, checks.probabilities(p, "p"), axis=0)

    def _detail(self) -> str:
        rows = np.flatnonzero(self.diverged if np.any(self.diverged) else self.extrapolated)
        return (
            bool(len(rows))
            * f"It concerns {len(rows)} of {len(self.diverged)} runs: {listing(rows)}."
        )

    def _summary(self) -> Summary:
        facts = {"free runs": len(self.diverged), "diverged": self.diverged.sum()}
        facts |= {"extrapolated": self.extrapolated.sum(), "median peak": jnp.nanmedian(self.peaks)}
        return Summary("Free runs", facts | self._evidence())


def _evenly(pairs: list[tuple[Curve, Curve]]) -> tuple[float, list[list[np.ndarray]]]:
    """The usual step, and each run's output and excitation on it."""
    axes = [y.axis for y, _ in pairs]
    step = float(
        np.median([np.ptp(t) / (len(t) - 1) if is_even(t) else np.median(np.diff(t)) for t in axes])
    )
    found = []
    for t, pair in zip(axes, pairs, strict=True):
        fits = is_even(t) and abs(np.ptp(t) / step - (len(t) - 1)) < 0.01
        grid = t if fits else t[0] + step * np.arange(int(np.ptp(t) / step + 1e-6) + 1)
        found.append([own.at(grid) for own in pair])
    return step, found


def _records(signals: list[list[np.ndarray]], lags: int) -> tuple[Records, np.ndarray]:
    """The runs, scaled; and the units of their outputs and excitations."""
    lengths = np.array([len(y) for y, _ in signals])
    if lengths.min() < 10 * lags:
        raise InvalidValueError(
            f"Run {lengths.argmin()} has {lengths.min()} steps, too few for terms that reach back "
            f"{lags}."
        )
    y, u = np.stack([np.pad(own, ((0, 0), (0, lengths.max() - len(own[0])))) for own in signals], 1)
    if not any(np.ptp(own[0]) for own in signals):
        raise InvalidValueError("`y` is constant in every run, so there is nothing to fit.")
    units = np.array([np.abs(y).max(), np.abs(u).max() or 1.0])
    # A first guess, from two values that may hold noise or a first small response.
    at_rest = np.quantile(np.abs(y[:, :2]).max(axis=1) / (y.std(axis=1) + 1e-300), 0.9) < 0.1
    return Records(y / units[0], u / units[1], lengths, bool(at_rest)), units


class PCNARX(Printable):
    """The response to any excitation u, step by step: y[0] = y[-1] + Σ θᵢ(x) gᵢ, where the terms g
    are functions of past y and of u, and θ is a sparse PCE (after Mai et al. 2016).

    It is called as `model(x, excitation)`. `fit` is a driver, and all else is pure.

    Attributes:
        terms: The names of the g. `dy[-1]` is y[-1] − y[-2], and `d2y[-1]` the next difference.
        step: The time step, which excitations must have too.
        inputs: The law of x.
        loo_curve_errors: Each run's free-run mean squared error over its variance in time, with
            coefficients fitted without it, to first order; infinite if it diverged. All the runs
            chose the terms, so with many inputs it can be several times too low.
        n_evaluations: The number of runs given to `fit`.

    Example:
        >>> inputs = uq.Inputs({"a": uq.Uniform(0.5, 0.9)})
        >>> u = np.random.default_rng(0).normal(size=(12, 200))
        >>> x, y = np.asarray(inputs.sample(12, method="lhs", key=0)), np.zeros((12, 200))
        >>> for t in range(1, 200):
        ...     y[:, t] = x[:, 0] * y[:, t - 1] + 2 * u[:, t - 1]
        >>> model = uq.PCNARX.fit(x, y, inputs, excitations=u, times=np.arange(200))
        >>> print(model.terms, model.coefficients([0.7]).round(6))
        ('y[-1]', 'u[-1]') [-0.3  2. ]
    """

    terms: tuple[str, ...] = eqx.field(static=True)
    step: AnyArray
    inputs: Inputs
    loo_curve_errors: AnyArray
    n_evaluations: int = eqx.field(static=True)
    _recursion: Recursion
    _scales: AnyArray
    _at_rest: bool = eqx.field(static=True)

    @classmethod
    def fit(
        cls,
        x: ArrayLike,
        y: ArrayLike,
        inputs: Inputs | None = None,
        *,
        excitations: ArrayLike,
        times: ArrayLike,
        max_lag: int = 4,
        terms: Sequence[str] | None = None,
        on_invalid: str = "raise",
        **options: Any,
    ) -> Self:
        """Choose terms by free-run error, expand their coefficients, and refine all on that error.

        Args:
            x: The structure's parameters, `(n, d)`.
            y: One response, `(n, T)`; or a list of n arrays of any lengths.
            inputs: As for `PCE.fit`.
            excitations: One for each run, shaped like `y`.
            times: `(T,)`, or a list with each run's own. Uneven steps are resampled to the median.
            max_lag: The highest order tried: two for each mode that matters, and one for
                hysteresis.
            terms: Candidates of your own instead, such as `["y[-1]", "|dy[-1]|*u[0]"]`.
            on_invalid: As for `PCE.fit`.
            options: `degree`, `q`, `max_interaction`, `solver` and `polynomials`, as for `PCE.fit`.
        """
        checks.require_concrete("`PCNARX.fit`", x, y, excitations, times)
        both = [
            read_curves(v, times, name, "times", real=True)
            for name, v in (("y", y), ("excitations", excitations))
        ]
        if len(both[0]) != len(both[1]) or any(own[0].values.ndim > 1 for own in both):
            raise InvalidValueError(
                "`y` and `excitations` must each hold one signal for each run, `(n, T)`. For "
                "several responses, fit one model to each."
            )
        pairs = list(zip(*both, strict=True))
        peaks = np.array([[np.abs(own.values).max() for own in pair] for pair in pairs])
        runs = known_runs(cls, x, peaks, inputs, on_invalid)
        if terms is not None:
            checks.instance(terms, "terms", (list, tuple), 'a list such as ["y[-1]", "u[-1]"]')
            pools = [list(terms) or [""]]
        elif (top := checks.count(max_lag, "max_lag")) > _MOST_ORDER:
            raise InvalidValueError(f"`max_lag` is limited to {_MOST_ORDER}; got {top}.")
        else:
            pools = [candidates(k + 1, level=level) for k in range(top) for level in (True, False)]
        step, signals = _evenly([pairs[i] for i in runs.rows])
        records, units = _records(signals, Dictionary.of(pools[-1]).lags)
        expander, tried = Expander.of(runs, inputs, options), []
        finalists = structures(records, pools)
        first = start(records, finalists[0])
        if (first or 0.0) != 1.0 * records.at_rest:
            finalists = structures(records := records.started(first), pools)
        for names in finalists:
            trained = train(records, dictionary := Dictionary.of(names), expander)
            score = np.log(trained.errors.clip(1e-12, 1e3)).mean() + 0.02 * len(names)
            tried.append((score, names, dictionary, trained))
            if np.quantile(trained.errors.clip(max=1), 0.95) < _ENOUGH:
                break
        _, names, dictionary, trained = min(tried, key=lambda own: own[0])
        low, high = min(y.min() for y, _ in signals), max(y.max() for y, _ in signals)
        reach = np.array([high + low, high - low]) / 2
        sudden = max(abs(u[0]) / (np.abs(u).max() or 1.0) for _, u in signals)
        theta = expander.polynomial(trained.table)
        recursion = Recursion(
            dictionary,
            theta,
            units,
            reach,
            np.asarray(first or 0.0),
            np.asarray(sudden),
            len(runs.names),
        )
        scales = units[0] / dictionary.units(*units)
        model = cls(
            tuple(names),
            step,
            expander.inputs,
            trained.errors,
            runs.n_given,
            recursion,
            scales,
            records.at_rest,
        )
        if (lost := np.isinf(trained.errors).sum()) or model.loo_error > POOR_FIT:
            warn(
                f"The NARX model fits poorly: its median free-run error is {model.loo_error:.2g}, "
                f"and {lost} of its runs diverge. Try a higher `max_lag`, `terms` of your own, or "
                "20 to 100 steps in each period."
            )
        return model

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the inputs."""
        return self.inputs.names

    @property
    def loo_error(self) -> Array:
        """The median of `loo_curve_errors`."""
        return jnp.median(self.loo_curve_errors)

    def coefficients(self, x: ArrayLike) -> Array:
        """θ at one point or a batch, `(..., len(terms))`, in the units of the runs."""
        theta = self._recursion.theta
        return (
            map_points(Polynomial._rows, theta, as_points(x, self.names), theta._block)
            * self._scales
        )

    def __call__(self, x: ArrayLike, excitation: ArrayLike, *, initial: ArrayLike = None) -> Array:
        """The free runs `(..., T)` of points `(..., d)` and excitations `(..., T)`, which
        broadcast. One that diverges is NaN, with a warning. `initial` is as for `simulate`."""
        y = self._free(x, excitation, initial)
        sudden = self._starts_suddenly(excitation, initial)
        if not is_traced(y, sudden) and (np.isnan(y).any() or sudden):
            self._judged(y, sudden)._warned()
        return y

    def simulate(
        self,
        x: ArrayLike,
        excitations: ArrayLike,
        *,
        times: ArrayLike = None,
        initial: ArrayLike = None,
    ) -> FreeRuns:
        """Free runs with their statistics, and with those flagged that cannot be trusted.

        Args:
            x: One point, or `(n, d)`.
            excitations: One, or `(n, T)`, on the `step` of the fit.
            times: Theirs, to have that checked.
            initial: The first outputs, `(..., k)`, at least as many as the terms reach back.
                Without them the runs start from rest.
        """
        if times is not None and abs((step := even_step(times)) / self.step - 1) > 1e-3:
            raise InvalidValueError(
                f"The model holds for steps of {self.step:g}, but `times` has {step:g}. Resample "
                "the excitations."
            )
        y = self._free(x, excitations, initial)
        return self._judged(y, self._starts_suddenly(excitations, initial))._warned()

    def curve_errors(self, x: ArrayLike, y: ArrayLike, *, excitations: ArrayLike) -> Array:
        """Each free run's mean squared error over the variance of its `y` in time, `(n,)`; infinite
        if it diverges."""
        y = jnp.atleast_2d(as_floats(y, "y"))
        found = self._free(
            x, excitations, None if self._at_rest else y[:, : self._recursion.dictionary.lags]
        )
        found = found.reshape(-1, found.shape[-1])
        y = read_outputs(y, found.shape, None)
        return jnp.where(jnp.isnan(found[:, 0]), jnp.inf, curve_errors(y - found, y))

    def validation_error(self, x: ArrayLike, y: ArrayLike, *, excitations: ArrayLike) -> Array:
        """The median of `curve_errors`, on runs not used in the fit."""
        return jnp.median(self.curve_errors(x, y, excitations=excitations))

    def _free(self, x: ArrayLike, excitation: ArrayLike, initial: ArrayLike) -> Array:
        x, u, lags = (
            as_points(x, self.names),
            as_floats(excitation, "excitation"),
            self._recursion.dictionary.lags,
        )
        first = np.zeros(0) if initial is None else jnp.atleast_1d(as_floats(initial, "initial"))
        if first.shape[-1] < lags and not (initial is None and self._at_rest):
            raise InvalidValueError(
                f"`initial` must give the first {lags} outputs"
                + (", as the runs of the fit did not start at rest." if initial is None else ".")
            )
        parts = x, first, u
        try:
            batch = np.broadcast_shapes(*(v.shape[:-1] for v in parts))
        except ValueError:
            batch = None
        if batch is None or not u.ndim or u.shape[-1] <= max(first.shape[-1], 1):
            raise InvalidValueError(
                "Give one excitation `(T,)`, or one for each point `(n, T)`; got the shapes "
                f"{x.shape} for `x` and {u.shape} for the excitation."
            )
        for name, values in (("x", x), ("excitation", u)):
            check_finite(values.reshape(-1, values.shape[-1]), name)
        rows = jnp.concatenate([jnp.broadcast_to(v, batch + v.shape[-1:]) for v in parts], axis=-1)
        return map_points(_run, (self._recursion, np.zeros(first.shape[-1])), rows, _BLOCK)

    def _starts_suddenly(self, excitation: ArrayLike, initial: ArrayLike) -> Any:
        """Whether a run from rest begins with a jump, which no training run showed how to take."""
        u, known = abs(as_floats(excitation, "excitation")), self._recursion.sudden > _SUDDEN
        return (initial is None) & ~known & (u[..., 0] > 2 * _SUDDEN * u.max(axis=-1)).any()

    def _judged(self, y: Array, sudden: Any) -> FreeRuns:
        y = y.reshape(-1, y.shape[-1])
        size = self._recursion.size(y)
        diverged, beyond = jnp.isnan(y[:, 0]), size > _BEYOND
        code = first_status(
            (diverged, Status.UNSTABLE),
            (self.loo_error > POOR_FIT, Status.POOR_FIT),
            ((beyond.mean() > 0.01) | (size > 10).any(), Status.STRONGER_THAN_RUNS),
            (sudden, Status.SUDDEN_START),
        )
        times = self.step * np.arange(y.shape[1])
        return FreeRuns(code, self.n_evaluations, 0, times, y, diverged, beyond & ~diverged)

    def _summary(self) -> Summary:
        facts = {"inputs": len(self.names), "runs": len(self.loo_curve_errors), "step": self.step}
        facts |= {"held-out free-run error, median": self.loo_error}
        means = jax.device_get(self._recursion.theta.coefficients)[:, 0] * self._scales
        return Summary(
            "PC-NARX",
            facts,
            ("term of dy[0]", "mean coefficient"),
            list(zip(self.terms, means, strict=True)),
        )

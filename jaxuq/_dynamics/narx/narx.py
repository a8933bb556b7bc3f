"""The PC-NARX surrogate of a dynamic system under any excitation."""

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
from jaxuq._core.diagnostics import warn
from jaxuq._core.display import Summary
from jaxuq._core.errors import InvalidValueError
from jaxuq._core.module import Printable
from jaxuq._core.result import Status, first_status
from jaxuq._dynamics.curves import curve_errors, even_step, read_curves
from jaxuq._dynamics.expander import Expander
from jaxuq._dynamics.narx.free_run import EXTRAPOLATION_LIMIT, Recursion, run_rows
from jaxuq._dynamics.narx.records import read_records, resample_evenly
from jaxuq._dynamics.narx.results import FreeRuns
from jaxuq._dynamics.narx.structure import initial_factor, select_structures
from jaxuq._dynamics.narx.terms import Dictionary, candidates
from jaxuq._dynamics.narx.training import train
from jaxuq._inputs.inputs import Inputs
from jaxuq._surrogates.pce.polynomial import Polynomial
from jaxuq._surrogates.plain import known_runs
from jaxuq._surrogates.runs import check_finite, read_outputs
from jaxuq._surrogates.surrogate import POOR_FIT

_SUDDEN = 0.05
"""The share of its peak above which an excitation's first value counts as a jump. A new excitation
is flagged only at twice this, so that those like the training ones never are."""

_TOLERATED_SHARE, _FAR_OUTSIDE = 0.01, 10
"""This share of free runs may extrapolate, as the tails of a large sample do; but none may reach
this multiple of the training range."""

_MAX_ORDER, _BLOCK = 10, 128
"""The limit on `max_lag`, which bounds the candidates, and the runs simulated at a time."""

_ENOUGH, _TERM_PENALTY = 1e-3, 0.02
"""No other structure is trained once 95% of the leave-one-out errors are below the first. Otherwise
the second is added to the mean log error for each term, to favour small models."""


class PCNARX(Printable):
    """A surrogate of the response to any excitation u, after Mai et al. (2016).

    It is the NARX model y[0] = y[-1] + Σ θᵢ(x) gᵢ. The terms g are functions of past outputs and of
    the excitation, and the coefficients θ are a sparse PCE of the inputs x. It is called as
    `model(x, excitation)`. `fit` is a host-side driver, and all other methods are pure.

    Attributes:
        terms: The names of the terms. `dy[-1]` is y[-1] − y[-2], and `d2y[-1]` the second
            difference.
        step: The time step, which new excitations must have too.
        inputs: The distribution of the inputs x.
        loo_curve_errors: Each run's free-run mean squared error over its variance in time, with the
            run left out of the coefficients to first order. It is infinite if the run diverged. All
            the runs selected the terms, so with many inputs it can be several times too low.
        n_evaluations: The number of runs given to `fit`.

    Examples:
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
        """Select the terms, expand their coefficients, and refine these on the free-run error.

        Args:
            x: The structure's parameters, `(n, d)`.
            y: One response for each run, `(n, T)`; or a list of n arrays of any lengths.
            inputs: The distribution of the parameters, as for `PCE.fit`.
            excitations: One excitation for each run, shaped like `y`.
            times: The times `(T,)`, or a list with each run's own. Uneven steps are resampled to
                the median step.
            max_lag: The highest order that is tried. Allow two for each mode that matters, and one
                for hysteresis.
            terms: Candidate terms of your own instead, such as `["y[-1]", "|dy[-1]|*u[0]"]`.
            on_invalid: "raise" refuses runs with NaN or infinity; "drop" leaves them out.
            options: `degree`, `q`, `max_interaction`, `solver` and `polynomials`, as for `PCE.fit`.
        """
        checks.require_concrete("`PCNARX.fit`", x, y, excitations, times)
        outputs = read_curves(y, times, "y", "times", real=True)
        loads = read_curves(excitations, times, "excitations", "times", real=True)
        if len(outputs) != len(loads) or max(outputs[0].values.ndim, loads[0].values.ndim) > 1:
            raise InvalidValueError(
                "`y` and `excitations` must each hold one signal for each run, `(n, T)`. For "
                "several responses, fit one model to each."
            )
        pairs = list(zip(outputs, loads, strict=True))
        peaks = np.array([[np.abs(curve.values).max() for curve in pair] for pair in pairs])
        runs = known_runs(cls, x, peaks, inputs, on_invalid)
        if terms is not None:
            checks.instance(terms, "terms", (list, tuple), 'a list such as ["y[-1]", "u[-1]"]')
            pools = [list(terms) or [""]]
        elif (top := checks.count(max_lag, "max_lag")) > _MAX_ORDER:
            raise InvalidValueError(f"`max_lag` is limited to {_MAX_ORDER}; got {top}.")
        else:
            pools = [candidates(k + 1, level=level) for k in range(top) for level in (True, False)]
        step, signals = resample_evenly([pairs[i] for i in runs.rows])
        records, units = read_records(signals, Dictionary.of(pools[-1]).lags)
        expander, tried = Expander.of(runs, inputs, options), []
        structures = select_structures(records, pools)
        first = initial_factor(records, structures[0])
        if (first or 0.0) != 1.0 * records.at_rest:
            structures = select_structures(records := records.started(first), pools)
        for names in structures:
            trained = train(records, dictionary := Dictionary.of(names), expander)
            score = np.log(trained.errors.clip(1e-12, 1e3)).mean() + _TERM_PENALTY * len(names)
            tried.append((score, names, dictionary, trained))
            stable = np.isfinite(trained.errors).all()
            if stable and np.quantile(trained.errors, 0.95) < _ENOUGH:
                break
        else:
            _, names, dictionary, trained = min(tried, key=lambda entry: entry[0])
        low, high = min(y.min() for y, _ in signals), max(y.max() for y, _ in signals)
        extent = np.array([high + low, high - low]) / 2
        sudden = np.asarray(max(abs(u[0]) / (np.abs(u).max() or 1.0) for _, u in signals))
        theta, factor = expander.polynomial(trained.expansion), np.asarray(first or 0.0)
        recursion = Recursion(dictionary, theta, units, extent, factor, sudden, runs.x.shape[1])
        public = tuple(names), step, expander.inputs, trained.errors, runs.n_given
        model = cls(*public, recursion, units[0] / dictionary.units(*units), records.at_rest)
        if (n_diverged := np.isinf(trained.errors).sum()) or model.loo_error > POOR_FIT:
            warn(
                f"The NARX model fits poorly: its median free-run error is {model.loo_error:.2g}, "
                f"and {n_diverged} of its runs diverge. Try a higher `max_lag`, `terms` of your "
                "own, or 20 to 100 steps in each period."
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
        """The coefficients θ in physical units, `(..., len(terms))`, at one point or a batch."""
        theta, x = self._recursion.theta, as_points(x, self.names)
        return map_points(Polynomial.rows, theta, x, theta.block_size) * self._scales

    def __call__(self, x: ArrayLike, excitation: ArrayLike, *, initial: ArrayLike = None) -> Array:
        """The free-run simulations `(..., T)` for points `(..., d)` and excitations `(..., T)`,
        which broadcast. A run that diverges is NaN, with a warning. `initial` is as for
        `simulate`."""
        y = self._free_runs(x, excitation, initial)
        sudden = self._starts_suddenly(excitation, initial)
        if not is_traced(y, sudden) and (np.isnan(y).any() or sudden):
            self._result(y, sudden)._warned()
        return y

    def simulate(
        self,
        x: ArrayLike,
        excitations: ArrayLike,
        *,
        times: ArrayLike = None,
        initial: ArrayLike = None,
    ) -> FreeRuns:
        """Simulate free runs, with their statistics, and flag those that cannot be trusted.

        Args:
            x: One point `(d,)`, or several `(n, d)`.
            excitations: One excitation `(T,)`, or several `(n, T)`, with the time `step` of the
                fit.
            times: The times of the excitations. If given, their step is checked.
            initial: The first outputs, `(..., k)`, at least as many as the largest lag. Without
                them the runs start from rest.
        """
        if times is not None and abs((step := even_step(times)) / self.step - 1) > 1e-3:
            raise InvalidValueError(
                f"The model holds for steps of {self.step:g}, but `times` has {step:g}. Resample "
                "the excitations."
            )
        y = self._free_runs(x, excitations, initial)
        return self._result(y, self._starts_suddenly(excitations, initial))._warned()

    def curve_errors(self, x: ArrayLike, y: ArrayLike, *, excitations: ArrayLike) -> Array:
        """Each free run's mean squared error over the variance of its `y` in time, `(n,)`; infinite
        if it diverges."""
        y = jnp.atleast_2d(as_floats(y, "y"))
        initial = None if self._at_rest else y[:, : self._recursion.dictionary.lags]
        found = self._free_runs(x, excitations, initial)
        found = found.reshape(-1, found.shape[-1])
        y = read_outputs(y, found.shape, None)
        return jnp.where(jnp.isnan(found[:, 0]), jnp.inf, curve_errors(y - found, y))

    def validation_error(self, x: ArrayLike, y: ArrayLike, *, excitations: ArrayLike) -> Array:
        """The median of `curve_errors`, on a validation set that the fit did not use."""
        return jnp.median(self.curve_errors(x, y, excitations=excitations))

    def _free_runs(self, x: ArrayLike, excitation: ArrayLike, initial: ArrayLike) -> Array:
        x, u = as_points(x, self.names), as_floats(excitation, "excitation")
        lags = self._recursion.dictionary.lags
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
        return map_points(run_rows, (self._recursion, np.zeros(first.shape[-1])), rows, _BLOCK)

    def _starts_suddenly(self, excitation: ArrayLike, initial: ArrayLike) -> Any:
        """Whether a run from rest begins with a jump, although no training excitation did."""
        u, known = abs(as_floats(excitation, "excitation")), self._recursion.sudden > _SUDDEN
        return (initial is None) & ~known & (u[..., 0] > 2 * _SUDDEN * u.max(axis=-1)).any()

    def _result(self, y: Array, sudden: Any) -> FreeRuns:
        """The trajectories with their flags and their status."""
        y = y.reshape(-1, y.shape[-1])
        size = self._recursion.amplitude(y)
        diverged, extrapolated = jnp.isnan(y[:, 0]), size > EXTRAPOLATION_LIMIT
        too_strong = (extrapolated.mean() > _TOLERATED_SHARE) | (size > _FAR_OUTSIDE).any()
        code = first_status(
            (diverged, Status.UNSTABLE),
            (self.loo_error > POOR_FIT, Status.POOR_FIT),
            (too_strong, Status.STRONGER_THAN_RUNS),
            (sudden, Status.SUDDEN_START),
        )
        times = self.step * np.arange(y.shape[1])
        return FreeRuns(code, self.n_evaluations, 0, times, y, diverged, extrapolated & ~diverged)

    def _summary(self) -> Summary:
        facts = {"inputs": len(self.names), "runs": len(self.loo_curve_errors), "step": self.step}
        facts |= {"held-out free-run error, median": self.loo_error}
        means = jax.device_get(self._recursion.theta.coefficients)[:, 0] * self._scales
        rows = list(zip(self.terms, means, strict=True))
        return Summary("PC-NARX", facts, ("term of dy[0]", "mean coefficient"), rows)

"""Screening methods, which rank many inputs from few runs: those of Morris and of Cotter."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuq._core import checks
from jaxuq._core.arrays import AnyArray, ArrayLike, as_floats, as_points, namespace
from jaxuq._core.errors import InvalidValueError
from jaxuq._core.keys import Key
from jaxuq._core.module import replace
from jaxuq._core.result import Status, first_status
from jaxuq._core.sensitivity import Sensitivity
from jaxuq._inputs.inputs import Inputs, check_inputs
from jaxuq._inputs.marginals.groups import map_marginals
from jaxuq._inputs.sequences import Stream, stream
from jaxuq._models.protocol import Model
from jaxuq._numerics.statistics import safe_sqrt
from jaxuq._sensitivity.method import InputGroups, SensitivityMethod, independent_groups
from jaxuq._sensitivity.sample_means import Arrays, CheckedDesignMethod, Design
from jaxuq._surrogates.runs import check_finite, output_names

_ROUNDING = 1e-14
"""A variance below this share of the mean square is rounding error, and is set to 0."""

_OF_RANGE, _OF_VALUE = 1e-3, 1e-6
"""Points may differ from Cotter's design by these shares, since files hold rounded numbers."""


@jax.jit
def _levels(inputs: Inputs, shares: Array, tail: Any) -> Array:
    """The quantiles `(d, len(shares))` of each input at these `shares` of its range of probability.
    For an unbounded distribution, that range leaves out the probability `tail`."""

    def quantiles(marginal: Any) -> Array:
        low, high = (jnp.where(jnp.isfinite(end), 0.0, tail) for end in marginal.support)
        # The end of a half-line, such as 0, is often not a valid input either.
        low = jnp.where(high > 0, tail, low)
        return marginal.quantile(low + shares * (1 - low - high))

    return map_marginals(quantiles, inputs.marginals)


class Morris(CheckedDesignMethod):
    """Morris's (1991) elementary effects, on random one-at-a-time trajectories.
    The estimator is a pure function, which works under `jit`, `vmap` and `grad`.

    `mu_star`, their mean absolute value (Campolongo et al. 2007), ranks the inputs. `mu` is their
    mean, and `sigma` their standard deviation, which shows nonlinearity or interaction. All are in
    the output's units, per whole range of the input.

    Args:
        n: The number of trajectories. Each takes d + 1 runs.
        levels: The even number of values of each input, evenly spaced in probability. They reach
            the bounds of a bounded distribution, and otherwise the middles of the outer strata.
        on_invalid: As for `Sobol`.

    Examples:
        >>> inputs = uq.Inputs([uq.Uniform(0, 1), uq.Uniform(0, 10)])
        >>> print(uq.sensitivity(lambda x: x[0] - x[1], inputs, uq.Morris(10)).mu.round(6))
        [  1. -10.]
    """

    levels: int = eqx.field(static=True)

    _title, _columns, _n_plotted = "Morris's elementary effects", ("mu_star", "sigma", "mu"), 2
    _is_relative = False

    def __init__(self, n: int = 30, *, levels: int = 4, on_invalid: str = "raise") -> None:
        self._set_options(n, None, on_invalid)
        self.levels = checks.count(levels, "levels", 2)
        if self.levels % 2:
            raise InvalidValueError(f"`levels` must be even; got {levels}.")

    def _group_inputs(self, inputs: Inputs) -> InputGroups:
        return independent_groups(inputs, "elementary effects")

    def _runs_per_point(self, g: int) -> int:
        return g + 1

    def _stream(self, d: int) -> Stream:
        return stream("random", 2 * d, self.n)

    def _points(self, design: Design, index: Array) -> tuple[Array, Array]:
        p, active = self.levels, np.array(design.groups.active)
        start, order = jnp.split(design.stream.points(design.key, index), 2)
        position = (order[:, None] > order[active]).sum(axis=1)
        moved = position < np.arange(len(active) + 1)[:, None, None]
        level = ((start * p).astype(int) + moved * (p // 2)) % p
        values = _levels(design.inputs, np.linspace(0, 1, p), 0.5 / p)
        return jnp.moveaxis(values[np.arange(len(values))[:, None], level], 1, 2), index < 0

    def _matches(self, groups: InputGroups, x: np.ndarray) -> np.ndarray:
        x = x[..., list(groups.active)]
        changes = np.diff(x, axis=1) != 0
        fits = (changes.sum(axis=1) == 1).all(axis=1) & (changes.sum(axis=2) == 1).all(axis=1)
        # Each step spans half the levels, so the lower ends of all lie below their upper ends.
        few = all(len(np.unique(column)) <= self.levels for column in x.T)
        return fits & few & (x.min(axis=1) < x.max(axis=1).min(axis=0, initial=np.inf)).all(axis=1)

    def _check_points(self, inputs: Inputs, x: np.ndarray) -> None:
        """Refuse a step other than half of the levels, for which the effects are scaled."""
        levels = np.asarray(_levels(inputs, np.linspace(0, 1, self.levels), 0.5 / self.levels))
        ends = np.stack([x.min(axis=1), x.max(axis=1)])
        low, high = np.abs(ends[..., None] - levels).argmin(axis=-1)[..., inputs.random_indices]
        if (high - low != self.levels // 2).any():
            raise InvalidValueError(f"`x` is not a design of {self.levels} `levels` for `inputs`.")

    def _summands(self, design: Design, index: Array, x: Array, y: Array) -> Arrays:
        active = jax.lax.stop_gradient(x)[..., np.array(design.groups.active)]
        steps = jnp.sign(jnp.diff(active, axis=0))
        effects = jnp.einsum("kng,knm->ngm", steps, jnp.diff(y, axis=0)) * (2 - 2 / self.levels)
        return {"mu": effects, "mu_star": jnp.abs(effects), "mean_square": effects**2}

    def _from_means(self, design: Design, means: Arrays, scale: Array) -> Arrays:
        variance = (means["mean_square"] - means["mu"] ** 2) * self.n / (self.n - 1)
        sigma = safe_sqrt(jnp.where(variance > _ROUNDING * means["mean_square"], variance, 0.0))
        return {name: scale * means[name] for name in ("mu", "mu_star")} | {"sigma": scale * sigma}


class Cotter(SensitivityMethod):
    """Cotter's (1979) screening, from 2d + 2 runs with each input low or high.
    The estimator is a pure function, which works under `jit`, `vmap` and `grad`.

    `odd` estimates an input's effect with its interactions of odd order, `even` its interactions of
    even order, and `importance` is the sum of their absolute values. They are in the output's
    units. Effects that cancel are not detected, and there is no confidence interval.

    Args:
        tail: The probability left out in each tail of an unbounded distribution.

    Examples:
        >>> inputs = uq.Inputs([uq.Uniform(-1, 1)] * 3)
        >>> print(uq.sensitivity(lambda x: 2 * x[0] + x[1] * x[2], inputs, uq.Cotter()).importance)
        [2. 1. 1.]
    """

    tail: float = eqx.field(static=True)

    _title, _columns, _n_plotted = "Cotter's measures", ("importance", "odd", "even"), 1

    def __init__(self, *, tail: float = 0.025) -> None:
        self.tail = checks.fraction(tail, "tail")
        if self.tail >= 0.5:
            raise InvalidValueError(f"`tail` must be under 0.5; got {tail}.")

    def sample(self, inputs: Inputs, *, key: Any = None) -> Array:
        """The experimental design, to run elsewhere and pass to `analyze`. It is deterministic, so
        `key` is not used."""
        check_inputs(inputs)
        members = independent_groups(inputs, "measures of Cotter").members
        none = np.zeros_like(members[:1])
        low, high = _levels(inputs, np.array([0.0, 1.0]), self.tail).T
        return jnp.where(np.vstack([none, members, ~members, ~none]), high, low)

    def analyze(self, x: ArrayLike, y: ArrayLike, inputs: Inputs) -> Sensitivity:
        """Compute the measures from the outputs `y` at the points `x` of `sample`, in order."""
        design, x = np.asarray(self.sample(inputs)), as_points(x, inputs.names)
        names = output_names(y)
        tolerance = _OF_RANGE * np.ptp(design, axis=0) + _OF_VALUE * abs(design)
        if x.shape != design.shape or not (np.abs(x - design) <= tolerance).all():
            raise InvalidValueError("`x` is not Cotter's design for these inputs, in its order.")
        if (y := as_floats(y, "y")).shape[:1] != x.shape[:1]:
            raise InvalidValueError(f"`y` must have {len(x)} rows; got shape {y.shape}.")
        result = self._of_outputs(inputs, y)
        return replace(result, output_names=names or result.output_names)

    def measure(self, model: Model, inputs: Inputs, key: Key) -> Sensitivity:
        """Run the model on the design, and compute the measures."""
        return self._of_outputs(inputs, model.values(self.sample(inputs)))

    def _of_outputs(self, inputs: Inputs, y: AnyArray) -> Sensitivity:
        check_finite(y, "y")
        xp, embedding = namespace(y), np.eye(len(inputs))[inputs.random_indices]
        runs = xp.moveaxis(xp.asarray(y), 0, -1)
        raised, lowered = xp.split(runs[..., 1:-1], 2, axis=-1)
        below, above = (raised - runs[..., :1]) @ embedding, (runs[..., -1:] - lowered) @ embedding
        odd, even = (above + below) / 4, (above - below) / 4
        measures = {"importance": abs(odd) + abs(even), "odd": odd, "even": even}
        status = first_status((~xp.isfinite(runs), Status.NOT_FINITE))
        return self._result(inputs.names, measures, n_evaluations=len(y), status=status)

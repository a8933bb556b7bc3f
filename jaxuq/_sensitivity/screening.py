"""Ranking many inputs from few runs: the methods of Morris and of Cotter."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuq._core import checks
from jaxuq._core.arrays import AnyArray, ArrayLike, as_floats, as_points, namespace
from jaxuq._core.errors import InvalidValueError
from jaxuq._core.module import replace
from jaxuq._core.result import Status, first_status
from jaxuq._core.sensitivity import Sensitivity
from jaxuq._inputs.inputs import Inputs, check_inputs
from jaxuq._inputs.marginals.groups import map_marginals
from jaxuq._inputs.sequences import Stream, stream
from jaxuq._models.evaluate import evaluate
from jaxuq._numerics.statistics import safe_sqrt
from jaxuq._sensitivity.method import Players, SensitivityMethod, refuse_dependence
from jaxuq._sensitivity.rows import CheckedDesign, Setting
from jaxuq._surrogates.runs import check_finite, output_names


@jax.jit
def _levels(inputs: Inputs, shares: Array, tail: Any) -> Array:
    """Each input at these `shares` of its range of probability, `(d, len(shares))`. That range
    leaves out `tail` on a side without a bound."""

    def one(law: Any) -> Array:
        low, high = (jnp.where(jnp.isfinite(end), 0.0, tail) for end in law.support)
        low = jnp.where(
            high > 0, tail, low
        )  # The end of a half-line, as 0, is often no valid input.
        return law.quantile(low + shares * (1 - low - high))

    return map_marginals(one, inputs.marginals)


class Morris(CheckedDesign):
    """Elementary effects along random paths that move one input at a time (Morris 1991). Pure.

    `mu_star`, their mean size (Campolongo et al. 2007), ranks the inputs. `mu` is their mean, and
    `sigma` their standard deviation, which shows nonlinearity or interaction. All are in the
    output's units, per whole range of the input.

    Args:
        n: The paths. Each takes d + 1 runs.
        levels: The values of each input, an even number, evenly spaced in probability. They reach
            the bounds of a bounded law, and otherwise the middles of the outer strata.
        on_invalid: As for `Sobol`.

    Examples:
        >>> inputs = uq.Inputs([uq.Uniform(0, 1), uq.Uniform(0, 10)])
        >>> print(uq.sensitivity(lambda x: x[0] - x[1], inputs, uq.Morris(10)).mu.round(6))
        [  1. -10.]
    """

    levels: int = eqx.field(static=True)

    _name, _shown, _drawn = "Morris's elementary effects", ("mu_star", "sigma", "mu"), 2
    _is_relative = False

    def __init__(self, n: int = 30, *, levels: int = 4, on_invalid: str = "raise") -> None:
        self._set(n, None, on_invalid)
        self.levels = checks.count(levels, "levels", 2)
        if self.levels % 2:
            raise InvalidValueError(f"`levels` must be even; got {levels}.")

    def _players(self, inputs: Inputs) -> Players:
        refuse_dependence(inputs, "elementary effects")
        return Players.of(inputs, None)

    def _width(self, g: int) -> int:
        return g + 1

    def _source(self, d: int) -> Stream:
        return stream("random", 2 * d, self.n)

    def _points(self, setting: Setting, index: Array) -> tuple[Array, Array]:
        p, active = self.levels, np.array(setting.players.active)
        start, order = jnp.split(setting.source.points(setting.key, index), 2)
        turns = (order[:, None] > order[active]).sum(axis=1)
        moved = turns < np.arange(len(active) + 1)[:, None, None]
        level = ((start * p).astype(int) + moved * (p // 2)) % p
        values = _levels(setting.inputs, np.linspace(0, 1, p), 0.5 / p)
        return jnp.moveaxis(values[np.arange(len(values))[:, None], level], 1, 2), index < 0

    def _matches(self, players: Players, x: np.ndarray) -> np.ndarray:
        x = x[..., list(players.active)]
        changes = np.diff(x, axis=1) != 0
        fits = (changes.sum(axis=1) == 1).all(axis=1) & (changes.sum(axis=2) == 1).all(axis=1)
        # Each step spans half the levels, so the lower ends of all lie below their upper ends.
        few = all(len(np.unique(column)) <= self.levels for column in x.T)
        return fits & few & (x.min(axis=1) < x.max(axis=1).min(axis=0, initial=np.inf)).all(axis=1)

    def _check_points(self, inputs: Inputs, x: np.ndarray) -> None:
        """The effects are scaled for a step of half the levels, so that must be the step."""
        levels = np.asarray(_levels(inputs, np.linspace(0, 1, self.levels), 0.5 / self.levels))
        ends = (x.min(axis=1), x.max(axis=1))
        low, high = (
            np.abs(end[..., None] - levels).argmin(axis=-1)[:, inputs.random_indices]
            for end in ends
        )
        if (high - low != self.levels // 2).any():
            raise InvalidValueError(
                f"`x` is not a design of {self.levels} `levels` for these inputs."
            )

    def _terms(self, setting: Setting, index: Array, x: Array, y: Array) -> dict[str, Array]:
        steps = jnp.sign(
            jnp.diff(jax.lax.stop_gradient(x)[..., np.array(setting.players.active)], axis=0)
        )
        effects = jnp.einsum("kng,knm->ngm", steps, jnp.diff(y, axis=0)) * (2 - 2 / self.levels)
        return {"effect": effects, "size": jnp.abs(effects), "power": effects**2}

    def _measures(
        self, setting: Setting, means: dict[str, Array], scale: Array
    ) -> dict[str, Array]:
        variance = (means["power"] - means["effect"] ** 2) * self.n / (self.n - 1)
        sigma = safe_sqrt(jnp.where(variance > 1e-14 * means["power"], variance, 0.0))
        return {
            "mu": scale * means["effect"],
            "mu_star": scale * means["size"],
            "sigma": scale * sigma,
        }


class Cotter(SensitivityMethod):
    """Cotter's (1979) screening, from 2d + 2 runs with each input low or high. Pure.

    `odd` estimates an input's effect with its interactions of odd order, `even` those of even
    order, and `importance` is the sum of their sizes. They are in the output's units. Effects that
    cancel go unseen, and there is no interval.

    Args:
        tail: The probability left out on a side of a law without bounds.

    Examples:
        >>> inputs = uq.Inputs([uq.Uniform(-1, 1)] * 3)
        >>> print(uq.sensitivity(lambda x: 2 * x[0] + x[1] * x[2], inputs, uq.Cotter()).importance)
        [2. 1. 1.]
    """

    tail: float = eqx.field(static=True)

    _name, _shown, _drawn = "Cotter's measures", ("importance", "odd", "even"), 1

    def __init__(self, *, tail: float = 0.025) -> None:
        self.tail = checks.fraction(tail, "tail")
        if self.tail >= 0.5:
            raise InvalidValueError(f"`tail` must be under 0.5; got {tail}.")

    def sample(self, inputs: Inputs, *, key: Any = None) -> Array:
        """The points to run elsewhere, for `analyze`. They are not random, so `key` is not used."""
        check_inputs(inputs)
        refuse_dependence(inputs, "measures of Cotter")
        members = Players.of(inputs, None).members
        none = np.zeros_like(members[:1])
        low, high = _levels(inputs, np.array([0.0, 1.0]), self.tail).T
        return jnp.where(np.vstack([none, members, ~members, ~none]), high, low)

    def analyze(self, x: ArrayLike, y: ArrayLike, inputs: Inputs) -> Sensitivity:
        """The result from runs at the points of `sample`, in their order."""
        design, x, names = (
            np.asarray(self.sample(inputs)),
            as_points(x, inputs.names),
            output_names(y),
        )
        slack = 1e-3 * np.ptp(design, axis=0) + 1e-6 * np.abs(design)
        if x.shape != design.shape or not (np.abs(x - design) <= slack).all():
            raise InvalidValueError("`x` is not Cotter's design for these inputs, in its order.")
        if (y := as_floats(y, "y")).shape[:1] != x.shape[:1]:
            raise InvalidValueError(f"`y` must have {len(x)} rows; got shape {y.shape}.")
        result = self._of_outputs(inputs, y)
        return replace(result, output_names=names or result.output_names)

    def _measure(self, model: Any, inputs: Inputs, key: AnyArray) -> Sensitivity:
        return self._of_outputs(inputs, evaluate(model, self.sample(inputs)))

    def _of_outputs(self, inputs: Inputs, y: AnyArray) -> Sensitivity:
        check_finite(y, "y")
        xp, spread = namespace(y), np.eye(len(inputs))[inputs.random_indices]
        runs = xp.moveaxis(xp.asarray(y), 0, -1)
        raised, lowered = xp.split(runs[..., 1:-1], 2, axis=-1)
        below, above = (raised - runs[..., :1]) @ spread, (runs[..., -1:] - lowered) @ spread
        odd, even = (above + below) / 4, (above - below) / 4
        measures = jax.device_put({"importance": abs(odd) + abs(even), "odd": odd, "even": even})
        code = first_status((~xp.isfinite(runs), Status.NOT_FINITE))
        return self._result(inputs.names, measures, n_evaluations=len(y), _code=code)

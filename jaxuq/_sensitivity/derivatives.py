"""Measures from the model's gradient at sampled points."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuq._core import checks
from jaxuq._core.arrays import AnyArray
from jaxuq._core.blocks import block_size, map_points
from jaxuq._core.gradients import refuse_zero_gradient
from jaxuq._core.module import replace
from jaxuq._core.result import Status
from jaxuq._core.sensitivity import Sensitivity
from jaxuq._inputs.inputs import Inputs
from jaxuq._inputs.joint import central_range, columns_from_unit
from jaxuq._inputs.marginals.bounded import Uniform
from jaxuq._inputs.marginals.discrete import Empirical
from jaxuq._inputs.marginals.groups import map_marginals
from jaxuq._inputs.sequences import Stream, stream
from jaxuq._models.blackbox import BlackBox
from jaxuq._models.pure import PureModel
from jaxuq._models.traced import output_shape
from jaxuq._numerics.special import log_normal_pdf
from jaxuq._propagation.method import STEP_FUNCTION
from jaxuq._propagation.taylor import check_variances
from jaxuq._sensitivity.method import Players
from jaxuq._sensitivity.rows import RowMethod, Setting, design


class DGSM(RowMethod):
    """Derivative-based measures (Sobol' & Kucherenko 2009), and the active subspace (Constantine
    2015), from n values and gradients however many inputs there are. Pure.

    `nu` is the mean square of each derivative, and `slope` its mean. For independent inputs and a
    continuous model, `bound` is at least the total Sobol' index, so an input with a small one can
    be fixed. It is (b − a)² ν/(π² Var Y) for a uniform law, and otherwise the mean square
    derivative in the normal score over Var Y. A model with jumps breaks that bound.

    With each input in its standard deviations, the mean outer product of the gradients has the
    falling `eigenvalues`, `(*out, d)`, and the `eigenvectors` in the columns of `(*out, d, d)`.
    `activity` is each input's share of the leading ones (Constantine & Diaz 2017).

    Args:
        n: The points. A `BlackBox` without `gradient` takes d + 1 runs at each.
        n_active: The leading directions that `activity` counts.
        on_invalid: As for `Sobol`.

    Examples:
        >>> inputs = uq.Inputs([uq.Normal(0, 1)] * 2)
        >>> result = uq.sensitivity(lambda x: jnp.exp(0.3 * x[0] + 0.4 * x[1]), inputs, uq.DGSM())
        >>> print(result.eigenvectors[:, 0].round(3))
        [0.6 0.8]
    """

    n_active: int = eqx.field(static=True)

    _name, _shown = "Derivative-based measures", ("bound", "activity", "nu", "slope")

    def __init__(self, n: int = 1024, *, n_active: int = 1, on_invalid: str = "raise") -> None:
        self._set(n, None, on_invalid)
        self.n_active = checks.count(n_active, "n_active")

    def _players(self, inputs: Inputs) -> Players:
        check_variances(inputs, "DGSM")
        return Players.of(inputs, None)

    def _width(self, g: int) -> int:
        return 1

    def _source(self, d: int) -> Stream:
        return stream("sobol", d, self.n)

    def _points(self, setting: Setting, index: Array) -> tuple[Array, Array]:
        return columns_from_unit(setting.inputs, setting.source.points(setting.key, index)).T[
            None
        ], index < 0

    def _outputs(self, model: PureModel, setting: Setting, x: Array) -> Array:
        """The value, and then the derivative in each random input, per standard deviation."""
        d, active = len(setting.inputs), np.array(setting.players.active)
        block = min(
            model.block_size, block_size(d * math.prod(output_shape(model, d)), budget=2**18)
        )
        y, slopes = map_points(_with_slopes, model, x[0], block, spread=True)
        return jnp.concatenate([y[None], jnp.moveaxis(slopes * setting.inputs.std, 2, 0)[active]])

    def _of_black_box(self, model: BlackBox, setting: Setting) -> Sensitivity:
        inputs, active = setting.inputs, list(setting.players.active)
        x, std = np.asarray(design(self, setting)[0]), np.asarray(inputs.std)
        model = replace(model, on_failure="nan") if self.on_invalid == "drop" else model
        if model.gradient is not None:
            y = model(x)
            slopes = np.moveaxis(model._jacobian([], x, y.shape) * std, -1, 1)[:, active]
        else:
            size = np.clip(np.sqrt(model._relative_resolution(std)), 1e-3, 0.5)[active]
            # Towards the median, so that no step leaves the input's range.
            steps = np.where(x > central_range(inputs)[1], -1, 1)[:, active] * size
            moves = np.pad(steps[..., None] * np.diag(std)[active], ((0, 0), (1, 0), (0, 0)))
            made = model((x[:, None] + moves).reshape(-1, len(inputs)))
            made = made.reshape(len(x), -1, *made.shape[1:])
            y, slopes = made[:, 0], ((made[:, 1:] - made[:, :1]).T / steps.T).T
        runs = np.concatenate([y[:, None], slopes], axis=1).reshape(-1, *y.shape[1:])
        result = self._of_runs(setting, np.repeat(x, 1 + len(active), axis=0), runs)
        if model.gradient is None:
            return replace(result, n_evaluations=len(runs), n_gradients=0)
        return result

    def _standardised(self, y: Array, centre: Array, scale: Array) -> Array:
        return y.at[0].add(-centre) / scale

    def _terms(self, setting: Setting, index: Array, x: Array, y: Array) -> dict[str, Array]:
        inputs, active = setting.inputs, np.array(setting.players.active)
        slopes = jnp.moveaxis(y[1:], 0, 1)
        terms = {"slope": slopes, "nu": slopes**2}
        if inputs.copula is not None:
            return terms
        laws = [inputs.marginals[i] for i in active]
        factors = map_marginals(_poincare, laws, x[0].T[active]).T / inputs.std[active]
        return terms | {"bound": (slopes * factors[..., None]) ** 2}

    def _plain(self, setting: Setting, y: Array, weights: Array) -> Array:
        return jnp.einsum("inm,n,jnm->mij", y[1:], weights, y[1:])

    def _measures(
        self, setting: Setting, means: dict[str, Array], scale: Array
    ) -> dict[str, Array]:
        unit = scale / setting.inputs.std[np.array(setting.players.active), None]
        found = {"slope": means["slope"] * unit, "nu": means["nu"] * unit**2}
        return found | ({"bound": means["bound"] / means["variance"]} if "bound" in means else {})

    def _completed(
        self, result: Sensitivity, setting: Setting, means: Array, scale: Array
    ) -> Sensitivity:
        shape, spread = result.nu.shape, np.eye(len(setting.inputs))[list(setting.players.active)]
        # Equal eigenvalues, as the zeros of a ridge function are, would make every derivative NaN.
        apart = (
            np.diag(np.linspace(1e-13, 0, shape[-1])) * jnp.einsum("mii->m", means)[:, None, None]
        )
        values, vectors = jnp.linalg.eigh(spread.T @ means @ spread + apart)
        values, vectors = values[:, ::-1].clip(0), vectors[..., ::-1]
        vectors *= jnp.sign(
            jnp.take_along_axis(vectors, jnp.abs(vectors).argmax(1, keepdims=True), 1)
        )
        leading = (values[:, None] * vectors**2)[..., : self.n_active].sum(axis=-1)
        known = jnp.where(jnp.isnan(result.nu), jnp.nan, 1.0)
        activity = (leading / values[:, : self.n_active].sum(axis=1, keepdims=True)).reshape(shape)
        details = {"eigenvalues": (values * scale[:, None] ** 2).reshape(shape) * known}
        details["eigenvectors"] = vectors.reshape(*shape, -1) * known[..., None]
        code = result._code
        if "bound" in result.measures:  # The total indices sum to at least 1.
            most = result.intervals["bound"][1].sum(axis=-1)
            code = jnp.where((code == 0) & (most < 0.9).any(), int(Status.NOT_CONTINUOUS), code)
        measures = result.measures | {"activity": activity * known}
        shown = tuple(name for name in self._shown if name in measures)
        return replace(
            result, measures=measures, details=details, n_gradients=self.n, _shown=shown, _code=code
        )


def _with_slopes(model: PureModel, x: Array) -> tuple[Array, Array]:
    def both(point: Array) -> tuple[Array, Array]:
        y = refuse_zero_gradient(model.point(point).ravel(), point, STEP_FUNCTION)
        return y, y

    tall = math.prod(output_shape(model, x.shape[1])) > x.shape[1]
    return jax.vmap(model.jacobian_of(both, tall=tall, has_aux=True))(x)[::-1]


def _poincare(law: Any, x: AnyArray) -> Array:
    """The factor on a derivative whose mean square then bounds a variance."""
    if isinstance(law, Uniform):
        return jnp.full_like(x, (law.high - law.low) / math.pi)
    if isinstance(law, Empirical):  # It has no density, and so no such bound.
        return jnp.full_like(x, jnp.nan)
    return jnp.exp(log_normal_pdf(law.to_normal(x)) - law.logpdf(x))

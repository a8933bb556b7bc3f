"""Derivative-based global sensitivity measures, and active subspaces."""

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
from jaxuq._models.protocol import Model
from jaxuq._models.pure import PureModel
from jaxuq._models.traced import output_shape
from jaxuq._numerics.special import log_normal_pdf
from jaxuq._propagation.method import STEP_FUNCTION
from jaxuq._propagation.taylor import check_variances
from jaxuq._sensitivity.method import InputGroups, group_inputs
from jaxuq._sensitivity.sample_means import Arrays, Design, SampleMeanMethod

_STEP_RANGE = 1e-3, 0.5
"""The limits of a finite difference's step, in standard deviations: large enough for a solver's
lost digits, and small enough to stay local. Between them it is the resolution's square root."""

_JACOBIAN_NUMBERS = 2**18
"""The entries of the Jacobians that are computed at a time, which bounds memory."""

_JITTER = 1e-13
"""The share of the trace by which eigenvalues are separated. Equal ones, such as the zeros of a
ridge function, would make every derivative of the decomposition NaN."""

_MIN_BOUND_SUM = 0.9
"""Total indices sum to at least 1, so bounds whose sum is below this cannot be valid."""


class DGSM(SampleMeanMethod):
    """Derivative-based global sensitivity measures (Sobol' & Kucherenko 2009), and the active
    subspace (Constantine 2015), from n values and gradients for any number of inputs.
    The estimator is a pure function, which works under `jit`, `vmap` and `grad`.

    `nu` is the mean square of each derivative, and `slope` its mean. For independent inputs and a
    continuous model, `bound` is a Poincaré upper bound on the total Sobol' index, so an input with
    a small bound can be fixed. It is (b − a)² ν/(π² Var Y) for a uniform distribution, and
    otherwise the mean square derivative in the normal score over Var Y. It does not hold for a
    discontinuous model.

    With each input scaled by its standard deviation, the mean outer product of the gradients has
    the `eigenvalues`, `(*out, d)`, in descending order, and the `eigenvectors` in the columns of
    `(*out, d, d)`. `activity` is each input's normalised activity score (Constantine & Diaz 2017).

    Args:
        n: The number of points. A `BlackBox` without `gradient` takes d + 1 runs at each.
        n_active: The dimension of the active subspace, for `activity`.
        on_invalid: As for `Sobol`.

    Examples:
        >>> inputs = uq.Inputs([uq.Normal(0, 1)] * 2)
        >>> result = uq.sensitivity(lambda x: jnp.exp(0.3 * x[0] + 0.4 * x[1]), inputs, uq.DGSM())
        >>> print(result.eigenvectors[:, 0].round(3))
        [0.6 0.8]
    """

    n_active: int = eqx.field(static=True)

    _title, _columns = "Derivative-based measures", ("bound", "activity", "nu", "slope")

    def __init__(self, n: int = 1024, *, n_active: int = 1, on_invalid: str = "raise") -> None:
        self._set_options(n, None, on_invalid)
        self.n_active = checks.count(n_active, "n_active")

    def _group_inputs(self, inputs: Inputs) -> InputGroups:
        check_variances(inputs, "DGSM")
        return group_inputs(inputs, None)

    def _runs_per_point(self, g: int) -> int:
        return 1

    def _stream(self, d: int) -> Stream:
        return stream("sobol", d, self.n)

    def _points(self, design: Design, index: Array) -> tuple[Array, Array]:
        p = design.stream.points(design.key, index)
        return columns_from_unit(design.inputs, p).T[None], index < 0

    def _outputs(self, model: PureModel, design: Design, x: Array) -> Array:
        """The output, and then its derivative in each random input times that input's standard
        deviation, `(1 + g, size, m)`."""
        d, active = len(design.inputs), np.array(design.groups.active)
        size = d * math.prod(output_shape(model, d))
        block = min(model.block_size, block_size(size, budget=_JACOBIAN_NUMBERS))
        y, slopes = map_points(_with_slopes, model, x[0], block, spread=True)
        return jnp.concatenate([y[None], jnp.moveaxis(slopes * design.inputs.std, 2, 0)[active]])

    def _of_one_batch(self, model: Model, design: Design, x: Any, n_stuck: Any) -> Sensitivity:
        inputs, active = design.inputs, list(design.groups.active)
        std = np.asarray(inputs.std)
        if model.has_gradient:
            y = model.values(x)
            slopes = np.moveaxis(model.jacobian(x, y) * std, -1, 1)[:, active]
        else:
            size = np.clip(np.sqrt(model._relative_resolution(std)), *_STEP_RANGE)[active]
            # Each step goes towards the median, so that it stays within the input's support.
            steps = np.where(x > central_range(inputs)[1], -1, 1)[:, active] * size
            moves = np.pad(steps[..., None] * np.diag(std)[active], ((0, 0), (1, 0), (0, 0)))
            outputs = model.values((x[:, None] + moves).reshape(-1, len(inputs)))
            outputs = outputs.reshape(len(x), -1, *outputs.shape[1:])
            y, slopes = outputs[:, 0], ((outputs[:, 1:] - outputs[:, :1]).T / steps.T).T
        runs = np.concatenate([y[:, None], slopes], axis=1).reshape(-1, *y.shape[1:])
        result = self._of_runs(design, np.repeat(x, 1 + len(active), axis=0), runs)
        if model.has_gradient:
            return result
        return replace(result, n_evaluations=len(runs), n_gradients=0)

    def _standardised(self, y: Array, centre: Array, scale: Array) -> Array:
        return y.at[0].add(-centre) / scale

    def _summands(self, design: Design, index: Array, x: Array, y: Array) -> Arrays:
        inputs, active = design.inputs, np.array(design.groups.active)
        slopes = jnp.moveaxis(y[1:], 0, 1)
        terms = {"slope": slopes, "nu": slopes**2}
        if inputs.copula is not None:
            return terms
        marginals = [inputs.marginals[i] for i in active]
        factors = map_marginals(_poincare, marginals, x[0].T[active]).T / inputs.std[active]
        return terms | {"bound": (slopes * factors[..., None]) ** 2}

    def _extra_sums(self, y: Array, weights: Array) -> Array:
        return jnp.einsum("inm,n,jnm->mij", y[1:], weights, y[1:])

    def _from_means(self, design: Design, means: Arrays, scale: Array) -> Arrays:
        unit = scale / design.inputs.std[np.array(design.groups.active), None]
        found = {"slope": means["slope"] * unit, "nu": means["nu"] * unit**2}
        return found | ({"bound": means["bound"] / means["variance"]} if "bound" in means else {})

    def _finish(self, result: Sensitivity, design: Design, means: Any, scale: Array) -> Sensitivity:
        """Add the active subspace, from the mean outer products `(m, g, g)` of the gradients."""
        shape, embedding = result.nu.shape, np.eye(len(design.inputs))[list(design.groups.active)]
        trace = jnp.einsum("mii->m", means)[:, None, None]
        jitter = np.diag(np.linspace(_JITTER, 0, shape[-1])) * trace
        values, vectors = jnp.linalg.eigh(embedding.T @ means @ embedding + jitter)
        values, vectors = values[:, ::-1].clip(0), vectors[..., ::-1]
        largest = jnp.abs(vectors).argmax(1, keepdims=True)
        vectors *= jnp.sign(jnp.take_along_axis(vectors, largest, 1))
        leading = (values[:, None] * vectors**2)[..., : self.n_active].sum(axis=-1)
        known = jnp.where(jnp.isnan(result.nu), jnp.nan, 1.0)
        activity = (leading / values[:, : self.n_active].sum(axis=1, keepdims=True)).reshape(shape)
        details = {"eigenvalues": (values * scale[:, None] ** 2).reshape(shape) * known}
        details["eigenvectors"] = vectors.reshape(*shape, -1) * known[..., None]
        code, measures = result._code, result.measures | {"activity": activity * known}
        if "bound" in measures:
            too_small = (result.intervals["bound"][1].sum(axis=-1) < _MIN_BOUND_SUM).any()
            code = jnp.where((code == 0) & too_small, int(Status.NOT_CONTINUOUS), code)
        shown = tuple(name for name in self._columns if name in measures)
        result = replace(result, measures=measures, details=details, _measure_names=shown)
        return replace(result, n_gradients=self.n, _code=code)


def _with_slopes(model: PureModel, x: Array) -> tuple[Array, Array]:
    """The flattened outputs `(n, m)` and their Jacobians `(n, m, d)` at the points `(n, d)`."""

    def both(point: Array) -> tuple[Array, Array]:
        y = refuse_zero_gradient(model.point(point).ravel(), point, STEP_FUNCTION)
        return y, y

    tall = math.prod(output_shape(model, x.shape[1])) > x.shape[1]
    return jax.vmap(model.jacobian_of(both, tall=tall, has_aux=True))(x)[::-1]


def _poincare(marginal: Any, x: AnyArray) -> Array:
    """The square root of the weight w(x) in the Poincaré inequality Var f ≤ E[w f′²]."""
    if isinstance(marginal, Uniform):
        return jnp.full_like(x, (marginal.high - marginal.low) / math.pi)
    if isinstance(marginal, Empirical):  # It has no density, and so no such bound.
        return jnp.full_like(x, jnp.nan)
    return jnp.exp(log_normal_pdf(marginal.to_normal(x)) - marginal.logpdf(x))

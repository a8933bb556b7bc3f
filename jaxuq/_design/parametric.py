"""Inputs whose laws may depend on the design."""

from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import numpy as np
from jax import Array

from jaxuq._core import checks
from jaxuq._core.arrays import AnyArray, is_traced, namespace
from jaxuq._core.blocks import block_size, map_points
from jaxuq._core.errors import InvalidTypeError, InvalidValueError
from jaxuq._core.module import Module, replace
from jaxuq._design.box import Box
from jaxuq._inputs.inputs import Inputs
from jaxuq._inputs.joint import columns_from_normal, columns_to_normal
from jaxuq._models.pure import PureModel, model_point
from jaxuq._models.traced import as_model, check_columns, check_design, trace_model
from jaxuq._reliability.limit_state import check_random

InputsLike = Inputs | Callable[[Any], Inputs]


def _parameters(inputs: Inputs) -> AnyArray:
    leaves = jax.tree.leaves(inputs)
    xp = namespace(leaves)
    return xp.concatenate([xp.ravel(xp.asarray(leaf, float)) for leaf in leaves])


class _Formula(Module):
    """Parameters as a linear function of the unit design and of the logarithms of its positive
    variables. That covers the usual laws exactly, and unlike a function it can be saved."""

    box: Box
    coefficients: AnyArray

    def features(self, design: AnyArray) -> AnyArray:
        """`(2n + 1,)`."""
        xp, positive = namespace(design, self.box), self.box.low > 0
        logs = xp.log(xp.where(positive, design, 1.0) / xp.where(positive, self.box.high, 1.0))
        return xp.concatenate([xp.ones(1), self.box.to_unit(design), logs])

    def point(self, design: AnyArray) -> AnyArray:
        return self.features(design) @ self.coefficients


class _Function(Module):
    function: Callable[..., Inputs] = eqx.field(static=True)

    def point(self, design: AnyArray) -> AnyArray:
        return _parameters(self.function(design))


class Laws(Module):
    """The inputs at any design.

    Attributes:
        reference: Those at one design inside the box.
        parameters: Gives all their leaves at a design; None if they are fixed.
    """

    reference: Inputs
    parameters: Any

    @classmethod
    def read(cls, inputs: InputsLike, box: Box) -> Self:
        """Check what the user gave."""
        if isinstance(inputs, Inputs) or not callable(inputs):
            check_random(inputs)
            checks.require_concrete("A search over designs", inputs)
            return cls(inputs, None)
        # Off the centre, where a correlation or a mean that depends on the design might vanish.
        try:
            reference = inputs(box.from_unit(0.53 + 0.04 * np.sin(np.arange(len(box)))))
        except IndexError as error:
            raise InvalidValueError(
                f"`inputs` reads more design variables than the {len(box)} of `bounds`: {error}."
            ) from error
        check_random(reference)
        checks.require_concrete("A search over designs", reference)
        try:
            return cls(reference, trace_model(lambda d: _parameters(inputs(d)), box.names))
        except InvalidTypeError as error:
            raise InvalidTypeError(
                "JAX cannot trace the function `inputs`. Build its laws from the design with "
                "`jax.numpy`, as in `uq.Normal(design[0], 0.3)`, without `float` or `if`."
            ) from error

    def savable(self, function: Any, box: Box, designs: np.ndarray) -> Self:
        """The same laws as data, if a formula reproduces `function`; or else by that itself."""
        if self.parameters is None:
            return self
        ends = np.random.default_rng(0).beta(0.5, 0.5, (8 * len(box) + 32, len(box)))
        probes = np.vstack([designs[:200], box.from_unit(ends)])
        values = np.array([_parameters(function(design)) for design in probes])
        fixed = (values == values[0]).all(axis=0)
        features = np.array([_Formula(box, None).features(design) for design in probes])
        coefficients = np.zeros((features.shape[1], len(fixed)))
        coefficients[0] = np.where(fixed, values[0], 0.0)
        if np.isfinite(varying := values[:, ~fixed]).all():
            coefficients[:, ~fixed] = np.linalg.lstsq(features, varying)[0]
            errors = np.abs(features @ coefficients[:, ~fixed] - varying)
            if (errors <= 1e-11 * np.abs(varying).max(axis=0)).all():
                return replace(self, parameters=_Formula(box, coefficients))
        return replace(self, parameters=_Function(function))

    def at(self, design: AnyArray) -> Inputs:
        """Pure."""
        if self.parameters is None:
            return self.reference
        traced = is_traced(design, self) or not isinstance(self.parameters, PureModel)
        values = (
            self.parameters.point(design)
            if traced
            else np.asarray(model_point(self.parameters, design))
        )
        structure: Any
        leaves, structure = jax.tree.flatten(self.reference)
        ends = np.cumsum([np.size(leaf) for leaf in leaves])
        return structure.unflatten(
            values[end - np.size(leaf) : end].reshape(np.shape(leaf))
            for leaf, end in zip(leaves, ends, strict=True)
        )

    def varying_marginals(self, designs: np.ndarray) -> list[bool]:
        """Whether each marginal differs between these designs."""
        samples = [self.reference, *(self.at(design) for design in designs[:16])]
        return [
            not all(
                np.allclose(_parameters(marginal), _parameters(distributions[0]), 1e-10, 0)
                for marginal in distributions
            )
            for distributions in zip(*(inputs.marginals for inputs in samples), strict=True)
        ]

    def from_normal(self, designs: np.ndarray, u: np.ndarray) -> np.ndarray:
        """Map each row of `u` from standard normal space, under the inputs at its own design."""
        if self.parameters is None:
            return np.asarray(self.reference.from_normal(u))
        return self._transform(_from_normal, designs, u)

    def to_normal(self, designs: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Map each row of `x` to standard normal space, under the inputs at its own design."""
        if self.parameters is None:
            return np.asarray(self.reference.to_normal(x))
        return self._transform(_to_normal, designs, x)

    def _transform(self, kernel: Any, designs: np.ndarray, points: np.ndarray) -> np.ndarray:
        rows = np.column_stack([designs, points])
        return np.asarray(map_points(kernel, self, rows, block_size(rows.shape[1])))


ParametricInputs = Laws


def _transform_rows(transform: Any, distributions: ParametricInputs, rows: Array) -> Array:
    d = len(distributions.reference)
    return jax.vmap(lambda row: transform(distributions.at(row[:-d]), row[-d:, None])[:, 0])(rows)


def _from_normal(distributions: ParametricInputs, rows: Array) -> Array:
    return _transform_rows(columns_from_normal, distributions, rows)


def _to_normal(distributions: ParametricInputs, rows: Array) -> Array:
    return _transform_rows(columns_to_normal, distributions, rows)


def design_model(
    model: Any, distributions: ParametricInputs, box: Box, *, logical: bool = True
) -> Any:
    """A model of `(design, x)`: a black box, or a traced model whose `design` can be replaced."""
    check_columns(model, distributions.reference.names)
    check_design(model, box.names)
    return as_model(model, distributions.reference.names, box.low, logical=logical)

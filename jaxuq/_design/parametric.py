"""Random inputs whose distributions may depend on the design."""

import functools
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

_EXACT = 1e-11
"""A formula stands in for the user's function only if it agrees to this relative error."""


def _parameters(inputs: Inputs) -> AnyArray:
    """All the parameters of the marginals and the copula, as one vector."""
    leaves = jax.tree.leaves(inputs)
    xp = namespace(leaves)
    return xp.concatenate([xp.ravel(xp.asarray(leaf, float)) for leaf in leaves])


class _LogLinear(Module):
    """Distribution parameters that are linear in the design and in the logarithms of its positive
    variables. This covers the usual cases exactly, and unlike a function it can be saved."""

    box: Box
    coefficients: AnyArray

    def features(self, design: AnyArray) -> AnyArray:
        """A constant, the point of the unit box and the logarithms, `(2n + 1,)`."""
        xp, positive = namespace(design, self.box), self.box.low > 0
        logs = xp.log(xp.where(positive, design, 1.0) / xp.where(positive, self.box.high, 1.0))
        return xp.concatenate([xp.ones(1), self.box.to_unit(design), logs])

    def point(self, design: AnyArray) -> AnyArray:
        return self.features(design) @ self.coefficients


class _ParameterFunction(Module):
    """Distribution parameters from the user's function, which is saved by name."""

    function: Callable[..., Inputs] = eqx.field(static=True)

    def point(self, design: AnyArray) -> AnyArray:
        return _parameters(self.function(design))


class ParametricInputs(Module):
    """The joint distribution of the inputs as a function of the design.

    Attributes:
        reference: The inputs at one design inside the box.
        parameters: Maps a design to the leaves of the inputs. It is None if these are fixed.
    """

    reference: Inputs
    parameters: Any

    @classmethod
    def read(cls, inputs: InputsLike, box: Box) -> Self:
        """Check the user's `inputs`, and trace them if they are a function of the design."""
        if isinstance(inputs, Inputs) or not callable(inputs):
            check_random(inputs)
            checks.require_concrete("A search over designs", inputs)
            return cls(inputs, None)
        # The reference avoids the centre, where a correlation or a mean might happen to vanish.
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
                "JAX cannot trace the function `inputs`. Build its distributions from the design "
                "with `jax.numpy`, as in `uq.Normal(design[0], 0.3)`, without `float` or `if`."
            ) from error

    def savable(self, function: Any, box: Box, designs: np.ndarray) -> Self:
        """A copy that can be saved. It holds a log-linear formula if one reproduces `function` at
        `designs` and at random designs, which crowd towards the bounds; or else `function`."""
        if self.parameters is None:
            return self
        ends = np.random.default_rng(0).beta(0.5, 0.5, (8 * len(box) + 32, len(box)))
        probes = np.vstack([designs[:200], box.from_unit(ends)])
        values = np.array([_parameters(function(design)) for design in probes])
        fixed = (values == values[0]).all(axis=0)
        features = np.array([_LogLinear(box, None).features(design) for design in probes])
        coefficients = np.zeros((features.shape[1], len(fixed)))
        coefficients[0] = np.where(fixed, values[0], 0.0)
        if np.isfinite(varying := values[:, ~fixed]).all():
            coefficients[:, ~fixed] = np.linalg.lstsq(features, varying)[0]
            errors = np.abs(features @ coefficients[:, ~fixed] - varying)
            if (errors <= _EXACT * np.abs(varying).max(axis=0)).all():
                return replace(self, parameters=_LogLinear(box, coefficients))
        return replace(self, parameters=_ParameterFunction(function))

    def at(self, design: AnyArray) -> Inputs:
        """The inputs at one design. This is a pure function."""
        if self.parameters is None:
            return self.reference
        if is_traced(design, self) or not isinstance(self.parameters, PureModel):
            values = self.parameters.point(design)
        else:
            values = np.asarray(model_point(self.parameters, design))
        structure: Any
        leaves, structure = jax.tree.flatten(self.reference)
        ends = np.cumsum([np.size(leaf) for leaf in leaves])
        return structure.unflatten(
            values[end - np.size(leaf) : end].reshape(np.shape(leaf))
            for leaf, end in zip(leaves, ends, strict=True)
        )

    def varying_marginals(self, designs: np.ndarray) -> list[bool]:
        """For each marginal, whether it differs between the first 16 of these designs."""
        samples = [self.reference, *(self.at(design) for design in designs[:16])]
        marginals = zip(*(inputs.marginals for inputs in samples), strict=True)
        tables = (np.array([_parameters(marginal) for marginal in own]) for own in marginals)
        return [not np.allclose(table, table[0], 1e-10, 0) for table in tables]

    def from_normal(self, designs: np.ndarray, u: np.ndarray) -> np.ndarray:
        """Map each row of `u` from standard normal space, under the inputs at its own design."""
        if self.parameters is None:
            return np.asarray(self.reference.from_normal(u))
        return self._transform(_FROM_NORMAL, designs, u)

    def to_normal(self, designs: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Map each row of `x` to standard normal space, under the inputs at its own design."""
        if self.parameters is None:
            return np.asarray(self.reference.to_normal(x))
        return self._transform(_TO_NORMAL, designs, x)

    def _transform(self, kernel: Any, designs: np.ndarray, points: np.ndarray) -> np.ndarray:
        rows = np.column_stack([designs, points])
        return np.asarray(map_points(kernel, self, rows, block_size(rows.shape[1])))


def _transform_rows(transform: Any, distributions: ParametricInputs, rows: Array) -> Array:
    d = len(distributions.reference)
    return jax.vmap(lambda row: transform(distributions.at(row[:-d]), row[-d:, None])[:, 0])(rows)


_FROM_NORMAL = functools.partial(_transform_rows, columns_from_normal)
_TO_NORMAL = functools.partial(_transform_rows, columns_to_normal)


def design_model(
    model: Any, distributions: ParametricInputs, box: Box, *, logical: bool = True
) -> Any:
    """The user's model of `(design, x)` as a `Model`. If it is traceable, its field `design` can
    be replaced. Only if `logical` may it return booleans."""
    check_columns(model, distributions.reference.names)
    check_design(model, box.names)
    return as_model(model, distributions.reference.names, box.low, logical=logical)

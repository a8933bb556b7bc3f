"""Probability boxes (p-boxes), and the inputs that contain them."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuq._core import checks
from jaxuq._core.arrays import AnyArray, ArrayLike, as_floats
from jaxuq._core.display import Summary, cell
from jaxuq._core.errors import InvalidTypeError, InvalidValueError
from jaxuq._core.keys import Key, as_key
from jaxuq._core.module import Printable, replace
from jaxuq._inputs.copulas.base import Copula
from jaxuq._inputs.inputs import Inputs
from jaxuq._inputs.joint import columns_from_normal
from jaxuq._inputs.marginals.base import Marginal
from jaxuq._inputs.marginals.convert import as_marginal, by_input_name
from jaxuq._inputs.marginals.groups import map_marginals
from jaxuq._inputs.marginals.symmetric import Normal
from jaxuq._inputs.sequences import stream
from jaxuq._numerics.elementary import ndtri

_ENVELOPE_SIZE = 81
"""The approximate size of an envelope's grid: 81 values of one parameter, 9 of each of two, or 3 of
each of four."""


class FreePBox(Printable):
    """A free (distribution-free) p-box. It contains every distribution whose CDF lies within the
    envelope of the given distributions' CDFs. Two numbers give an interval.

    Examples:
        >>> box = uq.FreePBox(uq.Uniform(0, 1), uq.Uniform(0, 2))
        >>> print(box.cdf(0.5))
        [0.25 0.5 ]
    """

    laws: tuple[Marginal, ...]

    def __init__(self, *laws: Any) -> None:
        if len(laws) < 2:
            raise InvalidValueError("A `FreePBox` needs two distributions or more, as its bounds.")
        self.laws = tuple(as_marginal(bound, "A bound of `FreePBox`") for bound in laws)

    def cdf(self, x: ArrayLike) -> Array:
        """The lower and upper bounds of the CDF at `x`, `(2, *x.shape)`. This is a pure
        function."""
        x = as_floats(x, "x")
        return _ends(map_marginals(lambda bound: bound.cdf(x), self.laws))

    def _range(self, z: Array) -> Array:
        """The lowest and highest value that a distribution in the box has at the normal score
        `z`."""
        return _ends(map_marginals(lambda bound: bound.from_normal(z), self.laws))

    def _label(self) -> str:
        if len(self.laws) > 3:
            return f"any distribution within the envelope of {len(self.laws)}"
        return f"any distribution between {' and '.join(bound._label() for bound in self.laws)}"

    def _summary(self) -> Summary:
        return Summary("FreePBox", notes=[self._label()])


def _ends(values: Array) -> Array:
    return jnp.stack([values.min(axis=0), values.max(axis=0)])


class PBox(Printable):
    """A parametric p-box: a distribution of a known family, whose parameters lie in intervals.

    Args:
        family: A family such as `uq.Normal`, or a JAX function from named parameters to a marginal.
        parameters: The family's parameters, each a pair (low, high) or a number.

    Examples:
        >>> box = uq.PBox(uq.Normal, mean=(4, 5), std=1)
        >>> print(box.envelope().cdf(5.0).round(3))
        [0.5   0.841]
    """

    low: AnyArray
    high: AnyArray
    names: tuple[str, ...] = eqx.field(static=True)
    _fixed: tuple[tuple[str, Any], ...] = eqx.field(static=True)
    _family: Any = eqx.field(static=True)

    def __init__(self, family: Any, **parameters: Any) -> None:
        if not callable(family) or isinstance(family, Marginal):
            raise InvalidTypeError("`family` must be a family such as `uq.Normal`, not yet called.")
        checks.require_concrete("`PBox`", parameters)
        ranges = {k: np.asarray(as_floats(v, k)) for k, v in parameters.items() if np.ndim(v)}
        for name, ends in ranges.items():
            if ends.shape != (2,) or not -np.inf < ends[0] <= ends[1] < np.inf:
                raise InvalidValueError(
                    f"`{name}` must be a number, or a pair (low, high); got {ends}."
                )
        if not ranges:
            raise InvalidValueError("A `PBox` needs a parameter that is a pair (low, high).")
        self.names, (self.low, self.high) = tuple(ranges), np.transpose(list(ranges.values()))
        fixed = {k: np.asarray(v).item() for k, v in parameters.items() if k not in ranges}
        self._fixed = tuple(fixed.items())
        self._family = family
        for corner in itertools.product((0.0, 1.0), repeat=len(ranges)):
            try:
                as_marginal(self._at(np.array(corner)), "What `family` returns")
            except InvalidTypeError:
                raise
            except TypeError as error:
                raise InvalidTypeError(f"`family`: {error}.") from None

    def envelope(self) -> FreePBox:
        """The free p-box that encloses this one's distributions on a grid of about 81 parameter
        values. That is exact if the CDF is monotone in each parameter, as it is in a mean, and
        otherwise slightly too narrow."""
        side = max(round(_ENVELOPE_SIZE ** (1 / len(self.names))), 2)
        grid = itertools.product(np.linspace(0, 1, side), repeat=len(self.names))
        return FreePBox(*(self._at(np.array(fractions)) for fractions in grid))

    def _at(self, fractions: AnyArray) -> Marginal:
        """The distribution whose parameters lie at these fractions of their intervals."""
        values = self.low + fractions * (self.high - self.low)
        return self._family(**dict(self._fixed), **dict(zip(self.names, values, strict=True)))

    def _label(self) -> str:
        ranges = zip(self.names, np.transpose([self.low, self.high]), strict=True)
        shown = (f"{name}={cell(value)}" for name, value in (*ranges, *self._fixed))
        return f"{getattr(self._family, '__name__', self._family)}({', '.join(shown)})"

    def _summary(self) -> Summary:
        return Summary("PBox", notes=[self._label()])


class ImpreciseInputs(Printable):
    """The inputs of a model, of which some are p-boxes.

    Args:
        laws: The marginals, as a dict by name or a list, as for `Inputs`. Each may also be a `PBox`
            or a `FreePBox`.
        copula: The dependence between the inputs, which is known exactly.

    Examples:
        >>> inputs = uq.ImpreciseInputs({"R": uq.PBox(uq.Normal, mean=(4, 5), std=1), "S": 2})
        >>> print(inputs.parameter_names, inputs.at([4.5]).mean)
        ('R.mean',) [4.5 2. ]
    """

    names: tuple[str, ...] = eqx.field(static=True)
    laws: tuple[Any, ...]
    copula: Copula | None

    def __init__(
        self, laws: Mapping[str, Any] | Sequence[Any], *, copula: Copula | None = None
    ) -> None:
        named = by_input_name(laws, "laws")
        self.names, self.copula = tuple(named), None
        self.laws = tuple(
            given if isinstance(given, PBox | FreePBox) else as_marginal(given, f"Input {name!r}")
            for name, given in named.items()
        )
        self.copula = Inputs({**self._nominal}, copula=copula).copula

    def __len__(self) -> int:
        return len(self.names)

    @property
    def parameter_names(self) -> tuple[str, ...]:
        """The names of the parameters that lie in intervals, such as "R.mean"."""
        return tuple(f"{self.names[i]}.{name}" for i, box in self._parametric for name in box.names)

    def at(self, parameters: ArrayLike) -> Inputs:
        """The `Inputs` with these values of the parameters, in the order of `parameter_names`.
        There must be no free p-box."""
        if self._free:
            name = self.names[self._free[0]]
            raise InvalidValueError(f"Input {name!r} is a free p-box, not one distribution.")
        low, high = self._limits
        if (shape := (values := as_floats(parameters, "parameters")).shape) != low.shape:
            raise InvalidValueError(f"`parameters` must have shape {low.shape}; got {shape}.")
        return self._at((values - low) / np.where(high > low, high - low, 1.0))

    def bind(self, function: Any) -> Any:
        """Turn a function whose parameters are named after the inputs into a model of `x`, as
        `Inputs.bind` does."""
        return Inputs(dict.fromkeys(self.names, 0.0)).bind(function)

    def sample(self, n: int, *, method: str = "lhs", key: Key) -> Array:
        """An experimental design `(n, d)` for one surrogate that serves every distribution in the
        p-boxes. This is a pure function.

        It is sampled in the augmented space of the parameters, the normal scores and the positions
        within free p-boxes, with more points near the ends of each interval. `method` is "random",
        "lhs", "sobol" or "halton".
        """
        n, width = checks.count(n, "n"), len(self) + len(self.parameter_names) + len(self._free)
        checks.choice(method, "method", ("random", "lhs", "sobol", "halton"))
        source = stream(method, width, n)
        return _augmented(self, source.points(as_key(key), np.arange(n, dtype=np.uint32)).T)

    @property
    def _parametric(self) -> list[tuple[int, PBox]]:
        """The parametric p-boxes, each with the position of its input."""
        return [(i, box) for i, box in enumerate(self.laws) if isinstance(box, PBox)]

    @property
    def _free(self) -> list[int]:
        """The positions of the inputs that are free p-boxes."""
        return [i for i, box in enumerate(self.laws) if isinstance(box, FreePBox)]

    @property
    def _limits(self) -> np.ndarray:
        """The lower and upper ends of the parameters' intervals, `(2, p)`."""
        return np.hstack([np.zeros((2, 0)), *([box.low, box.high] for _, box in self._parametric)])

    def _parameters(self, fractions: np.ndarray) -> np.ndarray:
        """The parameters' values `(..., p)` at these fractions of their intervals."""
        low, high = self._limits
        return low + fractions * (high - low)

    @property
    def _nominal(self) -> Inputs:
        """The inputs with every parameter at the midpoint of its interval."""
        return self._at(np.full(len(self.parameter_names), 0.5))

    def _at(self, fractions: AnyArray) -> Inputs:
        """The inputs whose parameters lie at these fractions of their intervals. A free p-box is
        replaced by its normal score, which `_placed` turns into a value."""
        marginals, used = list(self.laws), 0
        for i, box in self._parametric:
            marginals[i] = box._at(fractions[used : (used := used + len(box.names))])
        for i in self._free:
            marginals[i] = Normal(0.0, 1.0)
        return replace(Inputs(dict(zip(self.names, marginals, strict=True))), copula=self.copula)

    def _placed(self, x: Array, positions: Array) -> Array:
        """The physical point of a point of `_at`. Each free p-box takes the value at the given
        position, from 0 to 1, within its range at that normal score."""
        for k, i in enumerate(self._free):
            low, high = self.laws[i]._range(x[i])
            x = x.at[i].set(low + positions[k] * (high - low))
        return x

    def _summary(self) -> Summary:
        rows = [(name, own._label()) for name, own in zip(self.names, self.laws, strict=True)]
        joined = "" if self.copula is None else f", joined by a {type(self.copula).__name__}"
        return Summary(f"Imprecise inputs{joined}", header=("input", "distribution"), rows=rows)


@jax.jit
def _augmented(inputs: ImpreciseInputs, p: Array) -> Array:
    """The physical points `(n, d)` of points in the unit cube of the augmented space."""

    def one(row: Array) -> Array:
        d, count = len(inputs), len(inputs.parameter_names)
        fractions = jnp.sin(np.pi / 2 * row[d:]) ** 2  # The arcsine distribution favours the ends.
        x = columns_from_normal(inputs._at(fractions[:count]), ndtri(row[:d, None]))[:, 0]
        return inputs._placed(x, fractions[count:])

    return jax.vmap(one)(p)

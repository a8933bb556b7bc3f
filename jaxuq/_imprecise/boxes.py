"""Probability boxes, and inputs that hold some."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuq._core import checks
from jaxuq._core.arrays import AnyArray, ArrayLike, as_floats, default_names
from jaxuq._core.display import Summary, cell
from jaxuq._core.errors import InvalidTypeError, InvalidValueError, JaxUQError
from jaxuq._core.keys import Key, as_key
from jaxuq._core.module import CLASSES, Printable, replace
from jaxuq._inputs.copulas.base import Copula
from jaxuq._inputs.inputs import Inputs
from jaxuq._inputs.joint import columns_from_normal
from jaxuq._inputs.marginals.base import Marginal
from jaxuq._inputs.marginals.convert import as_marginal
from jaxuq._inputs.marginals.groups import map_marginals
from jaxuq._inputs.marginals.symmetric import Normal
from jaxuq._inputs.sequences import stream
from jaxuq._numerics.elementary import ndtri


class FreePBox(Printable):
    """Any law whose CDF lies within the envelope of these laws' CDFs. Two numbers give an interval.

    Examples:
        >>> box = uq.FreePBox(uq.Uniform(0, 1), uq.Uniform(0, 2))
        >>> print(box.cdf(0.5))
        [0.25 0.5 ]
    """

    laws: tuple[Marginal, ...]

    def __init__(self, *laws: Any) -> None:
        if len(laws) < 2:
            raise InvalidValueError("A `FreePBox` needs two laws or more, as its bounds.")
        self.laws = tuple(as_marginal(law, "A bound of `FreePBox`") for law in laws)

    def cdf(self, x: ArrayLike) -> Array:
        """The lowest and the highest CDF, `(2, *x.shape)`."""
        x = as_floats(x, "x")
        return _ends(map_marginals(lambda law: law.cdf(x), self.laws))

    def _range(self, z: Array) -> Array:
        """The least and the greatest value at a normal score."""
        return _ends(map_marginals(lambda law: law.from_normal(z), self.laws))

    def _label(self) -> str:
        if len(self.laws) > 3:
            return f"any law within the envelope of {len(self.laws)}"
        return f"any law between {' and '.join(law._label() for law in self.laws)}"

    def _summary(self) -> Summary:
        return Summary("FreePBox", notes=[self._label()])


def _ends(values: Array) -> Array:
    return jnp.stack([values.min(axis=0), values.max(axis=0)])


class PBox(Printable):
    """A law of a known family, whose parameters lie in intervals.

    Args:
        family: Such as `uq.Normal`, or a JAX function from named parameters to a law.
        parameters: Each a pair (low, high), or a number.

    Examples:
        >>> box = uq.PBox(uq.Normal, mean=(4, 5), std=1)
        >>> print(box.envelope().cdf(5.0).round(3))
        [0.5   0.841]
    """

    low: AnyArray
    high: AnyArray
    names: tuple[str, ...] = eqx.field(static=True)
    _fixed: tuple[tuple[str, Any], ...] = eqx.field(static=True)
    _family: Any = eqx.field(static=True)  # One of jaxuq's by name, so that it can be saved.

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
        self._fixed = tuple(
            (k, np.asarray(v).item()) for k, v in parameters.items() if k not in ranges
        )
        name = getattr(family, "__name__", "")
        self._family = name if CLASSES.get(name) is family else family
        for corner in itertools.product((0.0, 1.0), repeat=len(ranges)):
            try:
                as_marginal(self._at(np.array(corner)), "What `family` returns")
            except TypeError as error:
                raise (
                    error
                    if isinstance(error, JaxUQError)
                    else InvalidTypeError(f"`family`: {error}.")
                ) from None

    def envelope(self) -> FreePBox:
        """The free p-box of its laws at a grid of the parameters, of about 81 in all. That is exact
        if the CDF is monotone in each, as in a mean; and otherwise slightly too narrow."""
        grid = itertools.product(
            np.linspace(0, 1, max(round(81 ** (1 / len(self.names))), 2)), repeat=len(self.names)
        )
        return FreePBox(*(self._at(np.array(shares)) for shares in grid))

    def _at(self, shares: AnyArray) -> Marginal:
        values = self.low + shares * (self.high - self.low)
        family: Any = CLASSES[self._family] if isinstance(self._family, str) else self._family
        return family(**dict(self._fixed), **dict(zip(self.names, values, strict=True)))

    def _label(self) -> str:
        ranges = zip(self.names, np.transpose([self.low, self.high]), strict=True)
        shown = (f"{name}={cell(value)}" for name, value in (*ranges, *self._fixed))
        return f"{getattr(self._family, '__name__', self._family)}({', '.join(shown)})"

    def _summary(self) -> Summary:
        return Summary("PBox", notes=[self._label()])


class ImpreciseInputs(Printable):
    """Like `Inputs`, but any law may be a `PBox` or a `FreePBox`. The copula is known.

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
        checks.instance(laws, "laws", (Mapping, list, tuple), "a dict or a list of laws")
        named = (
            laws
            if isinstance(laws, Mapping)
            else dict(zip(default_names(len(laws)), laws, strict=True))
        )
        self.names, self.copula = tuple(named), copula
        self.laws = tuple(
            law if isinstance(law, PBox | FreePBox) else as_marginal(law, f"Input {name!r}")
            for name, law in named.items()
        )
        self.copula = self._at(np.full(len(self.parameter_names), 0.5), copula).copula

    def __len__(self) -> int:
        return len(self.names)

    @property
    def parameter_names(self) -> tuple[str, ...]:
        """Those of the parameters that lie in intervals, such as "R.mean"."""
        return tuple(f"{self.names[i]}.{name}" for i, box in self._parametric for name in box.names)

    def at(self, parameters: ArrayLike) -> Inputs:
        """The `Inputs` with these values of the parameters. There must be no free p-box."""
        if self._free:
            raise InvalidValueError(
                f"Input {self.names[self._free[0]]!r} is a free p-box, not one law."
            )
        low, high = self._limits
        if (values := as_floats(parameters, "parameters")).shape != low.shape:
            raise InvalidValueError(
                f"`parameters` must have shape {low.shape}; got {values.shape}."
            )
        return self._at((values - low) / np.where(high > low, high - low, 1.0))

    def bind(self, function: Any) -> Any:
        """As `Inputs.bind`."""
        return Inputs(dict.fromkeys(self.names, 0.0)).bind(function)

    def sample(self, n: int, *, method: str = "lhs", key: Key) -> Array:
        """A design `(n, d)` for one surrogate that serves every law in the box.

        It is made in the augmented space of the parameters, the normal scores and the places within
        free p-boxes, with the ends of each interval favoured.
        """
        n, width = checks.count(n, "n"), len(self) + len(self.parameter_names) + len(self._free)
        source = stream(
            checks.choice(method, "method", ("random", "lhs", "sobol", "halton")), width, n
        )
        return _augmented(self, source.points(as_key(key), np.arange(n, dtype=np.uint32)).T)

    @property
    def _parametric(self) -> list[tuple[int, PBox]]:
        return [(i, law) for i, law in enumerate(self.laws) if isinstance(law, PBox)]

    @property
    def _free(self) -> list[int]:
        return [i for i, law in enumerate(self.laws) if isinstance(law, FreePBox)]

    @property
    def _limits(self) -> np.ndarray:
        """Of the parameters, `(2, p)`."""
        return np.hstack([np.zeros((2, 0)), *([box.low, box.high] for _, box in self._parametric)])

    def _at(self, shares: AnyArray, copula: Any = ...) -> Inputs:
        """At these shares of the intervals. A free p-box stands as its normal score."""
        laws, used = list(self.laws), 0
        for i, box in self._parametric:
            laws[i] = box._at(shares[used : (used := used + len(box.names))])
        for i in self._free:
            laws[i] = Normal(0.0, 1.0)
        named = dict(zip(self.names, laws, strict=True))
        return (
            replace(Inputs(named), copula=self.copula)
            if copula is ...
            else Inputs(named, copula=copula)
        )

    def _placed(self, x: Array, places: Array) -> Array:
        """A point of `_at`, with each free p-box at this share of its range."""
        for k, i in enumerate(self._free):
            low, high = self.laws[i]._range(x[i])
            x = x.at[i].set(low + places[k] * (high - low))
        return x

    def _summary(self) -> Summary:
        rows = [(name, law._label()) for name, law in zip(self.names, self.laws, strict=True)]
        joined = "" if self.copula is None else f", joined by a {type(self.copula).__name__}"
        return Summary(f"Imprecise inputs{joined}", header=("input", "law"), rows=rows)


@jax.jit
def _augmented(inputs: ImpreciseInputs, p: Array) -> Array:
    def one(row: Array) -> Array:
        d, count = len(inputs), len(inputs.parameter_names)
        shares = jnp.sin(np.pi / 2 * row[d:]) ** 2
        x = columns_from_normal(inputs._at(shares[:count]), ndtri(row[:d, None]))[:, 0]
        return inputs._placed(x, shares[count:])

    return jax.vmap(one)(p)

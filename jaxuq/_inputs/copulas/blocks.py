"""Copulas of mutually independent groups of inputs."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuq._core import checks
from jaxuq._core.display import Summary
from jaxuq._core.errors import InvalidValueError, listing
from jaxuq._core.keys import subkey
from jaxuq._core.module import replace
from jaxuq._inputs.copulas.base import Copula
from jaxuq._inputs.marginals.base import Marginal


class BlockCopula(Copula):
    """A copula for each of several groups of inputs. The groups are independent of each other, and
    of all the other inputs.

    Args:
        blocks: A dict from a tuple of input names, or positions, to the copula of those inputs.

    Examples:
        >>> copula = uq.BlockCopula({("wind", "wave"): uq.GumbelCopula(2.0)})
        >>> inputs = uq.Inputs(dict.fromkeys(["E", "wave", "wind"], uq.Normal(0, 1)), copula=copula)
        >>> print(f"{inputs.covariance[1, 2]:.1f} {inputs.covariance[0, 1]:.1f}")
        0.7 0.0
    """

    groups: tuple[tuple[str | int, ...], ...] = eqx.field(static=True)
    copulas: tuple[Copula, ...]
    _columns: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    _n_inputs: int = eqx.field(static=True)

    def __init__(self, blocks: Mapping[tuple[str | int, ...], Copula]) -> None:
        checks.instance(blocks, "blocks", Mapping, 'a dict such as {("E", "P"): copula}')
        for group, copula in blocks.items():
            checks.instance(group, "blocks", tuple, "keyed by tuples of names")
            checks.instance(copula, "blocks", Copula, "a dict of copulas")
            if len(group) != copula._size:
                raise InvalidValueError(
                    f"The copula of {listing(group)} has {copula._size} variables."
                )
            labels = getattr(copula, "_names", None) or group
            if labels != group and all(isinstance(name, str) for name in group):
                raise InvalidValueError(f"The copula of {listing(group)} is for {listing(labels)}.")
        self.groups, self.copulas = tuple(blocks), tuple(blocks.values())
        ends = np.cumsum([0, *map(len, self.groups)]).tolist()
        self._columns = tuple(tuple(range(*pair)) for pair in itertools.pairwise(ends))
        self._n_inputs = ends[-1]

    @property
    def _size(self) -> int:
        return self._n_inputs

    def _each(self) -> Iterator[tuple[np.ndarray, Copula]]:
        """The rows of each block among the variables, and the block's copula."""
        return zip(map(np.array, self._columns), self.copulas, strict=True)

    def _aligned(self, names: Sequence[str], random: Sequence[int]) -> Self:
        columns = tuple(tuple(checks.position(n, names) for n in group) for group in self.groups)
        every = [i for group in columns for i in group]
        for i in every:
            if i not in random or every.count(i) > 1:
                problem = "in `copula` twice" if i in random else "a constant, but in `copula`"
                raise InvalidValueError(f"Input {names[i]!r} is {problem}.")
        return replace(self, _columns=columns, _n_inputs=len(names))

    def _correlate(self, u: Array) -> Array:
        for rows, copula in self._each():
            u = jnp.asarray(u).at[rows].set(copula._correlate(u[rows]))
        return u

    def _decorrelate(self, z: Array) -> Array:
        for rows, copula in self._each():
            z = jnp.asarray(z).at[rows].set(copula._decorrelate(z[rows]))
        return z

    def _log_density(self, z: Array) -> Array:
        parts = (copula._log_density(z[rows]) for rows, copula in self._each())
        return sum(parts, jnp.zeros(z.shape[1]))

    def _dependent(self) -> np.ndarray:
        dependent = np.zeros(self._n_inputs, bool)
        for rows, copula in self._each():
            dependent[rows] = copula._dependent()
        return dependent

    def _pearson(self, marginals: tuple[Marginal, ...]) -> Array:
        matrix = jnp.eye(self._n_inputs)
        for rows, copula in self._each():
            own = copula._pearson(tuple(marginals[i] for i in rows))
            matrix = matrix.at[np.ix_(rows, rows)].set(own)
        return matrix

    def _redraw(self, z: Array, keep: Array, fresh: Array, key: Array) -> tuple[Array, Array]:
        moved, stuck = jnp.where(keep, z, fresh), jnp.zeros(z.shape[1], bool)
        for k, (rows, copula) in enumerate(self._each()):
            own, failed = copula._redraw(z[rows], keep[rows], fresh[rows], subkey(key, k))
            moved, stuck = moved.at[rows].set(own), stuck | failed
        return moved, stuck

    def _summary(self) -> Summary:
        pairs = zip(self.groups, self.copulas, strict=True)
        rows: list[Any] = [(", ".join(map(str, g)), own._label()) for g, own in pairs]
        return Summary("BlockCopula", header=("inputs", "copula"), rows=rows)


class SingleBlock(Copula):
    """A copula that becomes one block of a `BlockCopula` if it does not join all the inputs in
    their order. A subclass may name the inputs that it joins in a field `_names`."""

    def _aligned(self, names: Sequence[str], random: Sequence[int]) -> Copula:
        own = getattr(self, "_names", None) or tuple(names[i] for i in random)
        if len(own) != self._size:
            raise InvalidValueError(
                f"`copula` has {self._size} variables, but {len(random)} inputs are random. Say "
                "which it joins, as in `uq.BlockCopula({('E', 'P'): copula})`."
            )
        block = BlockCopula({own: self})._aligned(names, random)
        return self if own == tuple(names) else block

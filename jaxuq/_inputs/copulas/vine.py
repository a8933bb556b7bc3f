"""Regular vine copulas, which build a copula of many inputs from pair copulas."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuq._core import checks
from jaxuq._core.display import Summary
from jaxuq._core.errors import InvalidValueError, listing
from jaxuq._inputs.copulas import pairs
from jaxuq._inputs.copulas.archimedean import ARCHIMEDEAN, SIGNS, Archimedean
from jaxuq._inputs.copulas.base import MAX_SCORE, Copula
from jaxuq._inputs.copulas.blocks import SingleBlock
from jaxuq._inputs.copulas.gaussian import GaussianCopula
from jaxuq._inputs.copulas.student import StudentCopula

Edge = tuple[int, ...]
"""An edge of a vine: its two variables, followed by those that they are conditioned on."""


class _Step(NamedTuple):
    """One evaluation of a pair copula's function, on a table whose rows are normal scores.

    Attributes:
        edge: The position of the pair copula among the edges.
        function: The name of the function in `pairs.Pair`.
        swapped: Whether the first argument is the edge's second variable.
        rows: The rows of the two arguments, and the row of the result.
    """

    edge: int
    function: str
    swapped: bool
    rows: tuple[int, int, int]


class _Program(NamedTuple):
    """The sequences of steps that evaluate a vine. They work on a table that starts with the d
    normal scores, and ends with the log density of each edge.

    Attributes:
        order: The variables in the order of the Rosenblatt transform.
        n_rows: The number of rows of the table.
        residuals: The rows of the independent variables that the Rosenblatt transform gives.
        forward: The steps of the Rosenblatt transform.
        density: The steps of the log density.
        inverse: The steps of the inverse Rosenblatt transform.
    """

    order: list[int]
    n_rows: int
    residuals: list[int]
    forward: list[_Step]
    density: list[_Step]
    inverse: list[_Step]


def _chains(edges: Sequence[Edge], preferred: Edge) -> list[tuple[int, list[int]]] | None:
    """Order the variables for the Rosenblatt transform, as close to `preferred` as the vine allows.
    Each comes with its edges to earlier variables, each of which conditions on one more than the
    last. Return None if there is no such order."""
    left, waiting, found = set(range(len(edges))), list(preferred), []
    while waiting:
        for i in reversed(waiting):
            own = sorted((e for e in left if i in edges[e]), key=lambda e: len(edges[e]))
            given = [{i}, *(set(edges[e]) for e in own)]
            if all(
                i in edges[e][:2] and set(edges[e][2:]) == before - {i}
                for e, before in zip(own, given, strict=False)
            ):
                break
        else:
            return None
        found.append((i, own))
        waiting.remove(i)
        left -= set(own)
    return found[::-1]


@functools.lru_cache(maxsize=64)
def _program(
    edges: tuple[Edge, ...], present: tuple[bool, ...], preferred: Edge
) -> _Program | None:
    """The steps that evaluate a vine, or None if the edges do not form one. An edge that is not
    `present` has the independence copula."""
    if (chains := _chains(edges, preferred)) is None:
        return None
    d = len(preferred)
    row = {(i, frozenset[int]()): i for i in range(d)}
    size, residuals, forward, density, inverse = d, list(range(d)), [], [], []
    for i, chain in chains:
        undo, partners = [], []
        for e in chain:
            j, given, swapped = sum(edges[e][:2]) - i, frozenset(edges[e][2:]), edges[e][0] != i
            if (j, given) not in row:
                return None
            a, b = new = row[i, given], row[j, given]
            if present[e]:
                new, size = (size, size + 1), size + 2
                forward.append(_Step(e, "h_function", swapped, (a, b, new[0])))
                density.append(_Step(e, "log_density", swapped, (a, b, 0)))
                undo.append(_Step(e, "h_inverse", swapped, (new[0], b, a)))
                partners.append(_Step(e, "h_function", not swapped, (b, a, new[1])))
            row[i, given | {j}], row[j, given | {i}] = new
            residuals[i] = new[0]
        forward += partners
        inverse += undo[::-1] + partners

    def needed(steps: list[_Step], wanted: set[int]) -> list[_Step]:
        """Drop the steps that neither the `wanted` rows nor the log density depend on."""
        kept = []
        for step in reversed(steps):
            if step.function == "log_density" or step.rows[2] in wanted:
                kept.append(step)
                wanted |= set(step.rows[:2])
        return kept[::-1]

    density = [step._replace(rows=(*step.rows[:2], size + k)) for k, step in enumerate(density)]
    programs = (forward, set(residuals)), (forward + density, set[int]()), (inverse, set(range(d)))
    order = [i for i, _ in chains]
    return _Program(order, size + len(density), residuals, *(needed(*pair) for pair in programs))


def _family(copula: Any) -> tuple[str, tuple[float, float], Array]:
    """A pair copula's family name, the signs of its rotation, and its parameters `(2,)`."""
    if isinstance(copula, Archimedean):
        return copula._family, SIGNS[copula.rotation], jnp.stack([copula.theta] * 2)
    name = "student" if isinstance(copula, StudentCopula) else "gaussian"
    return name, SIGNS[0], jnp.stack([copula.matrix[0, 1], getattr(copula, "dof", 0.0)])


class VineCopula(SingleBlock):
    """A simplified regular vine copula (Aas et al. 2009), for dependence that differs from pair to
    pair.

    `Inputs.fit` can select one from data. The edges are evaluated in one compiled loop, so their
    number does not add to the compilation time.

    Args:
        edges: A dict of pair copulas. A key lists two inputs, followed by any that they are
            conditioned on, all by name or all by position among the random inputs. A value is a
            copula of two variables, or None for independence. An edge may be left out if no edge of
            a higher tree depends on it.
        order: The order of the inputs in the Rosenblatt transform, which is followed as far as the
            edges allow.

    Examples:
        >>> edges = {("a", "b"): uq.ClaytonCopula(2), ("b", "c"): uq.GumbelCopula(1.5)}
        >>> vine = uq.VineCopula(edges | {("a", "c", "b"): uq.FrankCopula(-1)})
        >>> uq.Inputs(dict.fromkeys("abc", uq.Normal(0, 1)), copula=vine).sample(5, key=0).shape
        (5, 3)
    """

    copulas: tuple[Copula | None, ...]
    _edges: tuple[Edge, ...] = eqx.field(static=True)
    _preferred_order: Edge = eqx.field(static=True)
    _names: tuple[str, ...] | None = eqx.field(static=True)

    def __init__(
        self,
        edges: Mapping[tuple[str | int, ...], Copula | None],
        *,
        order: Sequence[str | int] | None = None,
    ) -> None:
        checks.instance(edges, "edges", Mapping, 'a dict such as {("a", "b"): copula}')
        kinds = Archimedean, GaussianCopula, StudentCopula, type(None)
        for edge, copula in edges.items():
            checks.instance(edge, "edges", tuple, "keyed by tuples of inputs")
            checks.instance(copula, "edges", kinds, "a dict of copulas of two variables")
            if len(set(edge)) != max(len(edge), 2) or getattr(copula, "_size", 2) != 2:
                raise InvalidValueError(f"The edge {edge} must join two different inputs.")
        labels: list[Any] = list(dict.fromkeys(name for edge in edges for name in edge))
        named = all(isinstance(label, str) for label in labels)
        if not labels or not (named or all(isinstance(i, int) and i >= 0 for i in labels)):
            raise InvalidValueError("`edges` must give the inputs all by name, or all by position.")
        self._names = tuple(labels) if named else None
        self._edges = tuple(tuple(labels.index(n) if named else int(n) for n in e) for e in edges)
        self.copulas = tuple(edges.values())
        known: Sequence[Any] = self._names or range(self._size)
        if order is not None and sorted(map(str, order)) != sorted(map(str, known)):
            raise InvalidValueError(f"`order` must list each of {listing(known)} once.")
        self._preferred_order = tuple(map(known.index, known if order is None else order))
        if _program(self._edges, self._present, self._preferred_order) is None:
            raise InvalidValueError(
                "`edges` is not a vine. The plain pairs must form a tree, and an edge (a, b, "
                "*given) needs one that joins a with `given`, and one that joins b with them."
            )

    @classmethod
    def from_pyvinecopulib(cls, vine: Any) -> Self:
        """Convert a `pyvinecopulib.Vinecop` whose pair copulas are Gaussian, Student, Clayton,
        Gumbel, Frank or independent."""
        matrix, d = np.asarray(vine.matrix, int) - 1, vine.dim
        edges: dict[Any, Copula | None] = {}
        for tree in range(d - 1):
            for e in range(d - 1 - tree if tree == 0 or tree < vine.trunc_lvl else 0):
                edge = (matrix[d - 1 - e, e], matrix[tree, e], *matrix[:tree, e])
                pair = vine.get_pair_copula(tree, e) if tree < vine.trunc_lvl else None
                edges[tuple(map(int, edge))] = pair and _converted(pair)
        return cls(edges, order=[int(matrix[d - 1 - e, e]) for e in reversed(range(d))])

    @property
    def edges(self) -> dict[tuple[str | int, ...], Copula | None]:
        """The dict of pair copulas by edge, as it was given."""
        names: Sequence[str | int] = self._names or range(self._size)
        keys = (tuple(names[i] for i in edge) for edge in self._edges)
        return dict(zip(keys, self.copulas, strict=True))

    @property
    def order(self) -> tuple[str | int, ...]:
        """The order of the Rosenblatt transform, in which each input is conditioned on those before
        it."""
        return tuple(self._names[i] if self._names else i for i in self._steps.order)

    @property
    def _size(self) -> int:
        return 1 + max(map(max, self._edges))

    @property
    def _present(self) -> tuple[bool, ...]:
        return tuple(copula is not None for copula in self.copulas)

    @property
    def _steps(self) -> _Program:
        program = _program(self._edges, self._present, self._preferred_order)
        assert program is not None
        return program

    def _table(self, steps: list[_Step], rows: Sequence[int], scores: Array) -> Array:
        """Run the steps on a table that starts with `scores` in these `rows`, and return the
        table."""
        table = jnp.zeros((self._steps.n_rows, scores.shape[1])).at[np.array(rows)].set(scores)
        if not steps:
            return table
        described = (_family(self.copulas[step.edge]) for step in steps)
        families, signs, parameters = zip(*described, strict=True)
        kinds = [(family, step.function) for family, step in zip(families, steps, strict=True)]
        used = sorted(set(kinds))
        branches = [getattr(pairs.FAMILIES[family], function) for family, function in used]
        flips = np.array([own[:: 1 - 2 * s.swapped] for own, s in zip(signs, steps, strict=True)])
        last = np.where([step.function == "log_density" for step in steps], 1.0, flips[:, 0])

        def apply(table: Array, step: tuple[Array, ...]) -> tuple[Array, None]:
            kind, (a, b, out), flip, sign, values = step
            both = jnp.clip(jnp.stack([table[a], table[b]]), -MAX_SCORE, MAX_SCORE) * flip[:, None]
            return table.at[out].set(sign * jax.lax.switch(kind, branches, values, *both)), None

        places = np.array([step.rows for step in steps])
        each = np.array(list(map(used.index, kinds))), places, flips, last, jnp.stack(parameters)
        return jax.lax.scan(apply, table, each)[0]  # type: ignore[arg-type]

    def _correlate(self, u: Array) -> Array:
        return self._table(self._steps.inverse, self._steps.residuals, u)[: len(u)]

    def _decorrelate(self, z: Array) -> Array:
        u = self._table(self._steps.forward, range(len(z)), z)[np.array(self._steps.residuals)]
        return jnp.where(jnp.isinf(z), z, u)

    def _log_density(self, z: Array) -> Array:
        table = self._table(self._steps.density, range(len(z)), z)
        return table[len(table) - sum(self._present) :].sum(axis=0)

    def _dependent(self) -> np.ndarray:
        joined = [i for e, own in zip(self._edges, self._present, strict=True) for i in e * own]
        return np.isin(np.arange(self._size), joined)

    def _summary(self) -> Summary:
        rows = [
            (", ".join(map(str, edge[:2])), ", ".join(map(str, edge[2:])), copula._label())
            for edge, copula in self.edges.items()
            if copula is not None
        ]
        title = f"VineCopula of {self._size} variables"
        return Summary(title, header=("pair", "given", "copula"), rows=rows)


def _converted(pair: Any) -> Copula | None:
    """Convert a `pyvinecopulib.Bicop`. The independence copula becomes None."""
    name, values = pair.family.name, np.ravel(pair.parameters)
    if name in ARCHIMEDEAN:
        return ARCHIMEDEAN[name](values[0], rotation=pair.rotation)
    if name == "indep":
        return None
    if name not in pairs.FAMILIES:
        raise InvalidValueError(
            f"The vine has a {name!r} copula. Fit it with a `family_set` of "
            f"{listing(['indep', *pairs.FAMILIES])}."
        )
    matrix = [[1, values[0]], [values[0], 1]]
    return GaussianCopula(matrix) if name == "gaussian" else StudentCopula(matrix, dof=values[1])

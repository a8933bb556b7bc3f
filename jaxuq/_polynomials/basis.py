"""Multivariate orthonormal bases."""

import functools
from collections.abc import Mapping
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuq._core import checks
from jaxuq._core.arrays import AnyArray, ArrayLike, as_points
from jaxuq._core.blocks import block_size, map_points
from jaxuq._core.display import Summary
from jaxuq._core.errors import InvalidValueError
from jaxuq._core.module import Printable, assemble, replace
from jaxuq._inputs.inputs import Inputs, check_inputs
from jaxuq._inputs.joint import dependence_mask
from jaxuq._inputs.marginals.discrete import Constant
from jaxuq._inputs.marginals.groups import map_marginals
from jaxuq._polynomials import recurrences
from jaxuq._polynomials.indices import Terms, truncation

Polynomials = str | Mapping[str, str]

_KINDS = ("auto", "native", "normal", "uniform")


class PolynomialBasis(Printable):
    """Polynomials that are orthonormal under `inputs`. Calling it is pure; building it is not.

    Args:
        inputs: The law of the points.
        degree: The largest ‖α‖_q of a term's degrees α.
        q: 1 for total degree; less for hyperbolic truncation, which drops high interactions first
            (Blatman & Sudret 2011).
        max_interaction: The most inputs in one term.
        polynomials: For all inputs, or by name. "native" takes a law's own polynomials, classical
            or numerical. "normal" takes Hermite's in the normal score, and "uniform" Legendre's
            in the CDF. "auto" is "native", or "normal" where a tail is heavier than exponential,
            as a lognormal's is. Dependent inputs are expanded in normal space.

    Attributes:
        multi_indices: The degree of each input in each term, `(n_terms, d)`. Term 0 is the
            constant; the rest follow by their number of inputs, then by total degree.
        kinds: "native", "normal", "uniform", "dependent" or "constant", for each input.

    Examples:
        >>> inputs = uq.Inputs([uq.Uniform(0, 1), uq.Gumbel(mean=5, std=1)])
        >>> basis = uq.functional.PolynomialBasis(inputs, 3)
        >>> basis(inputs.sample(50, key=0)).shape
        (50, 10)
    """

    inputs: Inputs
    kinds: tuple[str, ...] = eqx.field(static=True)
    multi_indices: AnyArray
    _shift: AnyArray
    _scale: AnyArray
    _recurrence: AnyArray  # (degree, 2, d)
    _factors: tuple[AnyArray, ...]  # See `_table_rows`.

    def __init__(
        self,
        inputs: Inputs,
        degree: int,
        *,
        q: float = 1.0,
        max_interaction: int | None = None,
        polynomials: Polynomials = "auto",
    ) -> None:
        check_inputs(inputs)
        checks.require_concrete("Building a basis", inputs)
        rule = truncation(degree, q, max_interaction)
        rule.check_size(len(inputs.random_indices), 10**8 // max(len(inputs), 100))
        empty, highest = univariate_basis(inputs, rule.degree, polynomials)
        for name, value in vars(empty._with_terms(rule.terms(highest))).items():
            setattr(self, name, value)

    @property
    def n_terms(self) -> int:
        """The number of terms."""
        return self.multi_indices.shape[-2]

    def __call__(self, x: ArrayLike) -> Array:
        """Every term at one point, `(n_terms,)`, or at a batch, `(n, n_terms)`."""
        return map_points(_basis_rows, self, as_points(x, self.inputs.names), self.block_size)

    @property
    def _polynomials(self) -> dict[str, str]:
        """The argument that gives another basis these univariate polynomials."""
        kinds = zip(self.inputs.names, self.kinds, strict=True)
        return {name: kind for name, kind in kinds if kind not in ("constant", "dependent")}

    @property
    def block_size(self) -> int:
        table = self._recurrence.shape[0] * len(self.kinds)
        return block_size(self.n_terms + table, smallest=32)

    def _with_terms(self, terms: Terms) -> Self:
        """The same polynomials in these terms, which must be in `term_order`."""
        return replace(
            self,
            multi_indices=terms.dense(len(self.kinds)),
            _recurrence=self._recurrence[: terms.degrees.max()],
            _factors=self._table_rows(terms),
        )

    def _padded(self, size: int) -> Self:
        """The basis with constants added up to `size` terms, and its other arrays rounded up too,
        so that similar bases share their compiled kernels."""
        extra, d = size - self.n_terms, len(self.kinds)
        indices = np.pad(np.asarray(self.multi_indices), ((0, extra), (0, 0)))
        rows = Terms.from_dense(indices).table_rows(d).T
        degree = len(self._recurrence)
        filler = np.ones((max(4, 1 << (degree - 1).bit_length()) - degree, 2, d))
        return replace(
            self,
            multi_indices=indices,
            _recurrence=np.concatenate([self._recurrence, filler]),
            _factors=(np.pad(rows, ((0, max(min(d, 3) - len(rows), 0)), (0, 0))),),
        )

    def _table_rows(self, terms: Terms) -> tuple[np.ndarray, ...]:
        """The rows of the table to multiply: arrays `(most inputs in a term, count)`.

        The rare terms of more than three inputs are kept apart, so that the others are not padded
        to their length. More groups would take longer to compile than they save.
        """
        rows = terms.table_rows(len(self.kinds))
        sizes = np.maximum(np.count_nonzero(terms.degrees, axis=1), 1)
        groups = (group for group in (sizes <= 3, sizes > 3) if group.any())
        return tuple(rows[group, : sizes[group].max()].T.copy() for group in groups)

    def _standardise(self, x: AnyArray) -> AnyArray:
        """The variables of the polynomials, `(d, n)`, at points given as columns."""
        mapped = np.flatnonzero(np.isin(self.kinds, ("normal", "uniform", "dependent")))
        if len(mapped):
            laws = [self.inputs.marginals[i] for i in mapped]
            scores = map_marginals(lambda law, row: law.to_normal(row), laws, x[mapped])
            z = jnp.zeros_like(x).at[mapped].set(scores)
            kinds = np.array(self.kinds)[:, None]
            if "dependent" in self.kinds:
                assert self.inputs.copula is not None
                z = self.inputs.copula._decorrelate(z)
            if "uniform" in self.kinds:
                z = jnp.where(kinds == "uniform", jax.scipy.special.ndtr(z), z)
            x = jnp.where(np.isin(kinds, ("native", "constant")), x, z)
        return (x - self._shift[:, None]) * (1 / self._scale[:, None])

    def _physical(self, z: np.ndarray) -> np.ndarray:
        """The inverse of `_standardise`, from and to rows `(n, d)`, in NumPy."""
        from scipy.special import ndtri

        kinds, values = np.array(self.kinds), self._shift + self._scale * z
        mapped = ~np.isin(kinds, ("native", "constant"))
        u = np.where(kinds == "uniform", ndtri(values.clip(1e-12, 1 - 1e-12)), values) * mapped
        x = np.where(mapped, self.inputs.from_normal(u), values) if mapped.any() else values
        return np.where(kinds == "constant", [law.support[0] for law in self.inputs.marginals], x)

    def _table(self, z: AnyArray) -> AnyArray:
        """Every univariate polynomial at `z`, `(d, n)`: row k × d + i is degree k in input i."""
        values = recurrences.orthonormal_polynomials(z, self._recurrence[..., None])
        return values.reshape(len(values) * len(z), z.shape[1])

    def _groups(self, x: Array) -> list[Array]:
        """The terms at the points `(n, d)`: an array `(count, n)` for each group of `_factors`."""
        table = self._table(self._standardise(x.T))
        return [
            functools.reduce(jnp.multiply, (table.at[rows].get(mode="clip") for rows in group))
            for group in self._factors
        ]

    def _combine(self, coefficients: Array, x: Array) -> Array:
        """Σ coefficients × terms, `(n, *out)`, for coefficients `(*out, n_terms)`."""
        groups = self._groups(x)
        parts = jnp.split(coefficients, np.cumsum([len(g) for g in groups[:-1]], dtype=int), -1)
        return jnp.moveaxis(sum(map(jnp.matmul, parts, groups)), -1, 0)

    def _summary(self) -> Summary:
        highest = np.asarray(self.multi_indices).max(axis=0)
        rows = list(zip(self.inputs.names, self.kinds, highest, strict=True))
        header = ("input", "polynomials", "highest degree")
        return Summary("PolynomialBasis", {"terms": self.n_terms}, header, rows)


def _basis_rows(basis: PolynomialBasis, x: Array) -> Array:
    return jnp.concatenate(basis._groups(x)).T


def _standardised_rows(basis: PolynomialBasis, x: Array) -> Array:
    return basis._standardise(x.T).T


def standardised(basis: PolynomialBasis, x: np.ndarray) -> np.ndarray:
    """The variables of the polynomials, `(d, n)`, at the points `(n, d)`, in NumPy."""
    if set(basis.kinds) <= {"native", "constant"}:
        return basis._standardise(x.T)
    lean = replace(basis, multi_indices=None, _recurrence=None, _factors=())
    return np.asarray(map_points(_standardised_rows, lean, x, 256), dtype=float).T


def host_table(basis: PolynomialBasis, x: np.ndarray) -> np.ndarray:
    """The table of univariate values at the points `(n, d)`, in NumPy, for a driver."""
    with np.errstate(all="ignore"):
        return basis._table(np.ascontiguousarray(standardised(basis, x)))


def host_columns(table: np.ndarray, factors: tuple[np.ndarray, ...]) -> np.ndarray:
    """The terms `(n_terms, n)` from a `host_table`."""
    columns = np.empty((sum(group.shape[1] for group in factors), table.shape[1]), table.dtype)
    step, done = max(2**17 // table[0].nbytes, 1), 0  # Pieces that stay in cache.
    for group in map(np.asarray, factors):
        for start in range(0, group.shape[1], step):
            first, *others = group[:, start : start + step]
            piece = columns[done : (done := done + len(first))]
            piece[:] = table[first]
            for rows in others:
                if rows.any():
                    piece *= table[rows]
    return columns


def _choose_kinds(inputs: Inputs, polynomials: Polynomials) -> list[str]:
    if isinstance(polynomials, Mapping):
        asked = ["auto"] * len(inputs)
        for name, kind in polynomials.items():
            asked[checks.position(name, inputs.names)] = kind
    else:
        asked = [polynomials] * len(inputs)
    kinds = []
    dependent = dependence_mask(inputs)
    for i, (law, kind) in enumerate(zip(inputs.marginals, asked, strict=True)):
        checks.choice(kind, "polynomials", _KINDS)
        if dependent[i] and kind not in ("auto", "normal"):
            raise InvalidValueError(
                f"Input {inputs.names[i]!r} depends on others, so its `polynomials` can only be "
                f'"normal"; got {kind!r}.'
            )
        if dependent[i] or isinstance(law, Constant):
            kind = "dependent" if dependent[i] else "constant"
        elif kind == "auto":
            kind = "normal" if recurrences.has_heavy_tail(law) else "native"
        kinds.append(kind)
    return kinds


def univariate_basis(
    inputs: Inputs, degree: int, polynomials: Polynomials
) -> tuple[PolynomialBasis, np.ndarray]:
    """A basis of the constant term alone, with recurrences up to `degree`; and the highest degree
    that each input's law allows."""
    kinds, d = _choose_kinds(inputs, polynomials), len(inputs)
    shift, scale, highest = np.zeros(d), np.ones(d), np.zeros(d, int)
    recurrence = np.repeat(recurrences.hermite(degree)[..., None], d, axis=-1)
    for i, (law, kind) in enumerate(zip(inputs.marginals, kinds, strict=True)):
        if kind in ("normal", "dependent"):
            highest[i] = degree
            continue
        uniform = (0.5, 12**-0.5, recurrences.jacobi(degree, 1.0, 1.0))
        mean, std, rows = uniform if kind == "uniform" else recurrences.native(law, degree)
        if len(rows):
            shift[i], scale[i], highest[i] = mean, std, len(rows)
            recurrence[: len(rows), :, i] = rows
        elif degree and kind == "native" and not np.isfinite(law.support).all():
            raise InvalidValueError(
                f"Input {inputs.names[i]!r} has no finite variance, so it has no polynomials of "
                'its own. Use polynomials="normal".'
            )
    basis = assemble(
        PolynomialBasis,
        inputs=inputs,
        kinds=tuple(kinds),
        multi_indices=np.zeros((1, d), np.int32),
        _shift=shift,
        _scale=scale,
        _recurrence=recurrence,
        _factors=(np.zeros((1, 1), np.int32),),
    )
    return basis, highest

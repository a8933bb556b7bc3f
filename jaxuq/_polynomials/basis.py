"""Multivariate orthonormal bases, and the interface that other packages have to them.

A term is a product of rows of the *table* of univariate polynomials, in which row k × d + i holds
degree k in input i. Beyond the public members of `PolynomialBasis`, other packages may use:

- To build one: `univariate_basis`, `with_terms`, `up_to_degree` and `basis._padded`.
  `basis._polynomials` gives another basis the same univariate polynomials.
- In kernels, where nothing is checked or split into blocks: `basis_rows`, `basis._combine`,
  `basis._standardise` and `basis._table`.
- On the host, in NumPy: `regression_matrix`, `host_table`, `table_matrix`, `standardised` and
  `basis._physical`.
- To read: `basis._recurrence`.
"""

import contextlib
import functools
from collections.abc import Mapping
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuq._core import checks
from jaxuq._core.arrays import AnyArray, ArrayLike, as_points, is_traced, namespace
from jaxuq._core.blocks import block_size, map_points
from jaxuq._core.display import Summary
from jaxuq._core.errors import InvalidValueError
from jaxuq._core.flow import staging
from jaxuq._core.module import Printable, assemble, replace
from jaxuq._inputs.inputs import Inputs, check_inputs
from jaxuq._inputs.joint import dependence_mask
from jaxuq._inputs.marginals.discrete import Constant
from jaxuq._inputs.marginals.groups import map_marginals
from jaxuq._polynomials import recurrences
from jaxuq._polynomials.indices import Terms, truncation

Polynomials = str | Mapping[str, str]

_KINDS = ("auto", "native", "normal", "uniform")

_COMMON_INTERACTION = 3
"""Terms of more inputs than this are rare. They are evaluated as a group of their own, so that the
others are not padded to their length. More groups would take longer to compile than they save."""


class PolynomialBasis(Printable):
    """Multivariate polynomials that are orthonormal under the distribution of `inputs`.

    Calling it is a pure function: it works under `jit`, `vmap` and `grad`. So does building it from
    traced parameters, wherever the recurrence has a closed form: for normal, uniform, beta, gamma,
    exponential and lognormal marginals, and for any marginal with `polynomials` "normal" or
    "uniform". A copula with traced parameters needs `polynomials="normal"`.

    Args:
        inputs: The joint distribution of the points.
        degree: The largest ‖α‖_q of a term's degrees α.
        q: 1 for total degree; less for hyperbolic truncation, which drops high interactions first
            (Blatman & Sudret 2011).
        max_interaction: The most inputs in one term.
        polynomials: For all inputs, or by name. "native" takes the marginal's own polynomials,
            classical or by the Stieltjes procedure. "normal" takes Hermite polynomials in the
            normal score, and "uniform" Legendre polynomials in the CDF. "auto" is "native", or
            "normal" where a tail is heavier than exponential, as a lognormal's is. Dependent inputs
            get Hermite polynomials after the Rosenblatt transform.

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
    _shift: AnyArray  # With `_scale`, it standardises the variable of each input, (d,).
    _scale: AnyArray
    _recurrence: AnyArray  # (degree, 2, d)
    _factors: tuple[AnyArray, ...]  # Derived from `multi_indices`; see `factor_groups`.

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
        rule = truncation(degree, q, max_interaction)
        # The dense multi-indices are limited to 10⁸ entries, and to `MAX_TERMS` rows.
        rule.check_size(len(inputs.random_indices), 10**8 // max(len(inputs), 100))
        # A known marginal may need quadrature, which must not be traced.
        is_tracing = is_traced(inputs) or staging()
        with jax.ensure_compile_time_eval() if is_tracing else contextlib.nullcontext():
            empty, highest = univariate_basis(inputs, rule.degree, polynomials)
        for name, value in vars(empty._with_terms(rule.terms(highest))).items():
            setattr(self, name, value)

    @property
    def n_terms(self) -> int:
        """The number of terms."""
        return self.multi_indices.shape[-2]

    def __call__(self, x: ArrayLike) -> Array:
        """The value of every term at one point, `(n_terms,)`, or at a batch, `(n, n_terms)`."""
        return map_points(basis_rows, self, as_points(x, self.inputs.names), self._block_size)

    @property
    def _polynomials(self) -> dict[str, str]:
        """The value of `polynomials` that gives another basis these univariate polynomials."""
        kinds = zip(self.inputs.names, self.kinds, strict=True)
        return {name: kind for name, kind in kinds if kind not in ("constant", "dependent")}

    @property
    def _block_size(self) -> int:
        """The number of points that are evaluated at a time."""
        table = self._recurrence.shape[0] * len(self.kinds)
        return block_size(self.n_terms + table, smallest=32)

    def _with_terms(self, terms: Terms) -> "PolynomialBasis":
        """The same polynomials in these terms, which must be in `term_order`."""
        d, short = len(self.kinds), up_to_degree(self, terms.degrees.max())
        return replace(short, multi_indices=terms.dense(d), _factors=factor_groups(terms, d))

    def _padded(self, size: int) -> Self:
        """The basis with constants added up to `size` terms, and its other arrays rounded up too,
        so that similar bases share their compiled kernels."""
        extra, d = size - self.n_terms, len(self.kinds)
        indices = np.pad(np.asarray(self.multi_indices), ((0, extra), (0, 0)))
        degree = len(self._recurrence)
        filler = np.ones((max(4, 1 << (degree - 1).bit_length()) - degree, 2, d))
        recurrence = np.concatenate([self._recurrence, filler])
        factors = factor_groups(Terms.from_dense(indices), d, padded=True)
        return replace(self, multi_indices=indices, _recurrence=recurrence, _factors=factors)

    def _standardise(self, x: AnyArray) -> AnyArray:
        """The standardised variables of the polynomials, `(d, n)`, at the points `(d, n)`."""
        mapped = np.flatnonzero(np.isin(self.kinds, ("normal", "uniform", "dependent")))
        if len(mapped):
            marginals = [self.inputs.marginals[i] for i in mapped]
            scores = map_marginals(lambda own, row: own.to_normal(row), marginals, x[mapped])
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
        return np.where(kinds == "constant", [own.support[0] for own in self.inputs.marginals], x)

    def _table(self, z: AnyArray) -> AnyArray:
        """The table of univariate polynomials at the standardised variables `z`, `(d, n)`."""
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
        """The expansion with `coefficients` `(*out, n_terms)` at points `(n, d)`, `(n, *out)`."""
        groups = self._groups(x)
        parts = jnp.split(coefficients, np.cumsum([len(g) for g in groups[:-1]], dtype=int), -1)
        return jnp.moveaxis(sum(map(jnp.matmul, parts, groups)), -1, 0)

    def _summary(self) -> Summary:
        highest = np.asarray(self.multi_indices).max(axis=0)
        rows = list(zip(self.inputs.names, self.kinds, highest, strict=True))
        header = ("input", "polynomials", "highest degree")
        return Summary("PolynomialBasis", {"terms": self.n_terms}, header, rows)


def factor_groups(terms: Terms, d: int, padded: bool = False) -> tuple[np.ndarray, ...]:
    """The rows of the table to multiply for `terms`, which must be in `term_order`: one or two
    arrays `(most inputs in a term, number of terms)`. A `padded` basis has one, of a usual size."""
    rows, sizes = terms.table_rows(d), np.maximum(np.count_nonzero(terms.degrees, axis=1), 1)
    if padded:
        return (np.pad(rows.T, ((0, max(min(d, _COMMON_INTERACTION) - rows.shape[1], 0)), (0, 0))),)
    groups = sizes <= _COMMON_INTERACTION, sizes > _COMMON_INTERACTION
    return tuple(rows[own, : sizes[own].max()].T.copy() for own in groups if own.any())


def with_terms(basis: PolynomialBasis, multi_indices: np.ndarray) -> PolynomialBasis:
    """The same polynomials in the terms `(n_terms, d)`, which must be in `term_order`."""
    return basis._with_terms(Terms.from_dense(multi_indices))


def up_to_degree(basis: PolynomialBasis, degree: int) -> PolynomialBasis:
    """The basis with a table that ends at `degree`, which none of its terms may exceed."""
    return replace(basis, _recurrence=basis._recurrence[:degree])


def without_terms(basis: PolynomialBasis) -> PolynomialBasis:
    """Only what `_standardise` needs, so that bases of any size share its compiled kernel."""
    return replace(basis, multi_indices=None, _recurrence=None, _factors=())


def basis_rows(basis: PolynomialBasis, x: Array) -> Array:
    """The value of every term at the points `(n, d)`, `(n, n_terms)`."""
    return jnp.concatenate(basis._groups(x)).T


def _standardised_rows(basis: PolynomialBasis, x: Array) -> Array:
    return basis._standardise(x.T).T


def standardised(basis: PolynomialBasis, x: np.ndarray) -> np.ndarray:
    """The standardised variables, `(d, n)`, at the points `(n, d)`, in NumPy."""
    if set(basis.kinds) <= {"native", "constant"}:
        return basis._standardise(x.T)
    return np.asarray(map_points(_standardised_rows, without_terms(basis), x, 256), dtype=float).T


def host_table(basis: PolynomialBasis, x: np.ndarray) -> np.ndarray:
    """The table of univariate polynomials at the points `(n, d)`, in NumPy."""
    with np.errstate(all="ignore"):
        return basis._table(np.ascontiguousarray(standardised(basis, x)))


def host_columns(table: np.ndarray, factors: tuple[np.ndarray, ...]) -> np.ndarray:
    """The values `(n_terms, n)` of the terms with these `factor_groups`, from a `host_table`."""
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


def table_matrix(basis: PolynomialBasis, table: np.ndarray) -> np.ndarray:
    """The regression matrix `(n, n_terms)` from a `host_table` of the same polynomials."""
    return host_columns(table, basis._factors).T


def regression_matrix(basis: PolynomialBasis, x: AnyArray) -> np.ndarray:
    """`basis(x)` for known points `(n, d)`, in NumPy, so that no size of basis needs compiling."""
    return table_matrix(basis, host_table(basis, np.asarray(x)))


def _choose_kinds(inputs: Inputs, polynomials: Polynomials) -> list[str]:
    """The `kinds` of a basis, from the user's `polynomials`."""
    asked = ["auto" if isinstance(polynomials, Mapping) else polynomials] * len(inputs)
    for name, kind in polynomials.items() if isinstance(polynomials, Mapping) else ():
        asked[checks.position(name, inputs.names)] = kind
    if polynomials == "normal" and is_traced(inputs.copula):
        # An independent input then gets the same polynomials as a dependent one.
        dependent = np.isin(np.arange(len(inputs)), inputs.random_indices)
    else:
        cure = 'They decide which inputs are dependent, unless you pass polynomials="normal".'
        checks.require_concrete("The parameters of a basis's copula", inputs.copula, cure=cure)
        dependent = dependence_mask(inputs)
    kinds = []
    for i, (marginal, kind) in enumerate(zip(inputs.marginals, asked, strict=True)):
        checks.choice(kind, "polynomials", _KINDS)
        if dependent[i] and kind not in ("auto", "normal"):
            raise InvalidValueError(
                f"Input {inputs.names[i]!r} depends on others, so its `polynomials` can only be "
                f'"normal"; got {kind!r}.'
            )
        if dependent[i] or isinstance(marginal, Constant):
            kind = "dependent" if dependent[i] else "constant"
        elif kind == "auto":
            kind = "normal" if recurrences.has_heavy_tail(marginal) else "native"
        kinds.append(kind)
    return kinds


def univariate_basis(
    inputs: Inputs, degree: int, polynomials: Polynomials
) -> tuple[PolynomialBasis, np.ndarray]:
    """A basis of the constant term alone, with recurrences up to `degree`; and the highest degree
    that each marginal allows, `(d,)`."""
    kinds, hermite = _choose_kinds(inputs, polynomials), recurrences.hermite(degree)
    standard = {"uniform": (0.5, 12**-0.5, recurrences.jacobi(degree, 1.0, 1.0))}
    standard |= dict.fromkeys(("normal", "dependent"), (0.0, 1.0, hermite))
    found, highest, xp = [], np.zeros(len(inputs), int), namespace(inputs)
    for i, (marginal, kind) in enumerate(zip(inputs.marginals, kinds, strict=True)):
        mean, std, rows = standard.get(kind) or recurrences.native(marginal, degree)
        highest[i] = len(rows)
        # The degrees that a marginal lacks are in no term. Hermite's rows keep their values finite.
        filled = namespace(rows).concatenate([rows, hermite[len(rows) :]])
        found.append((mean, std, filled) if len(rows) else (0.0, 1.0, filled))
        if (
            degree
            and not len(rows)
            and kind == "native"
            and not np.isfinite(marginal.support).all()
        ):
            raise InvalidValueError(
                f"Input {inputs.names[i]!r} has no finite variance, so it has no polynomials of "
                'its own. Use polynomials="normal".'
            )
    shift, scale, recurrence = (xp.stack(parts, axis=-1) for parts in zip(*found, strict=True))
    basis = assemble(
        PolynomialBasis,
        inputs=inputs,
        kinds=tuple(kinds),
        multi_indices=np.zeros((1, len(inputs)), np.int32),
        _shift=shift,
        _scale=scale,
        _recurrence=recurrence,
        _factors=(np.zeros((1, 1), np.int32),),
    )
    return basis, highest

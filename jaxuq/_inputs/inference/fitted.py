"""`Inputs.fit`, and the evidence that it returns."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from jaxuq._core import checks
from jaxuq._core.arrays import AnyArray, ArrayLike, as_floats, column_labels, default_names
from jaxuq._core.diagnostics import warn
from jaxuq._core.display import Summary
from jaxuq._core.errors import InvalidTypeError, InvalidValueError, listing
from jaxuq._core.keys import Key, as_key, host_generator
from jaxuq._core.module import assemble, replace
from jaxuq._inputs.inference import copulas, marginals
from jaxuq._inputs.inference.dependence import ranks, strongest_dependence
from jaxuq._inputs.inputs import Inputs
from jaxuq._inputs.marginals.base import Marginal
from jaxuq._inputs.marginals.discrete import Constant
from jaxuq._inputs.marginals.from_data import KernelDensity, read_bounds
from jaxuq._inputs.marginals.symmetric import Normal

FEWEST = 5
_CLOSE = 2.0
"""A difference of criteria that the data cannot resolve."""


class FittedInputs(Inputs):
    """`Inputs` from `Inputs.fit`, which print what was chosen and how well it fits.

    Attributes:
        criterion: "aic" or "bic".
        p_values: Of Anderson and Darling's test of each input's best family, `(d,)`, allowing for
            the fit. They end at 0.005, and are NaN where no family was fitted.
        distances: Kolmogorov and Smirnov's, between each law and its column, `(d,)`.
        notes: What to know before relying on it.
    """

    criterion: str = eqx.field(static=True)
    p_values: AnyArray
    distances: AnyArray
    notes: tuple[str, ...] = eqx.field(static=True)
    _family_scores: AnyArray
    _copula_scores: dict[str, AnyArray]

    @property
    def scores(self) -> dict[str, dict[str, float]]:
        """The criterion of each family that was tried on each input, best first."""
        rows = (dict(zip(marginals.FAMILIES, row, strict=True)) for row in self._family_scores)
        return dict(zip(self.names, map(_ranked, rows), strict=True))

    @property
    def copula_scores(self) -> dict[str, float]:
        """That of each copula that was tried, on a scale where independence has 0."""
        return _ranked(self._copula_scores)

    def _summary(self) -> Summary:
        table = super()._summary()
        rows = [
            (*row[:3], "" if np.isnan(p) else f"{p:.2g}", f"{gap:.2g}", row[3])
            for row, p, gap in zip(table.rows, self.p_values, self.distances, strict=True)
        ]
        header = (*table.header[:3], "p-value", "KS distance", "law")
        joint = [] if self.copula is None else self.copula._summary().text().splitlines()
        title = f"Inputs fitted by {self.criterion.upper()}" + ", independent" * (not joint)
        return Summary(title, {}, header, rows, [*joint, *self.notes])


def _ranked(scores: Mapping[str, Any]) -> dict[str, float]:
    finite = ((name, float(score)) for name, score in scores.items() if np.isfinite(score))
    return dict(sorted(finite, key=lambda item: item[1]))


def read_columns(table: ArrayLike, name: str = "table") -> dict[str, np.ndarray]:
    """The columns by name, with NaN for a missing value."""
    if not (labels := column_labels(table)):
        values = np.asarray(as_floats(table, name))
        values = values[:, None] if values.ndim == 1 else values
        if values.ndim != 2 or not values.size:
            raise InvalidValueError(f"`{name}` must have shape (n, d); got {values.shape}.")
        return dict(zip(default_names(values.shape[1]), values.T, strict=True))
    columns = {}
    for label in labels:
        column = table[label]
        try:
            if getattr(getattr(column, "dtype", None), "kind", "f") in "mM":
                raise TypeError("they are dates or times")
            if hasattr(column, "to_numpy"):
                column = column.to_numpy(float, na_value=np.nan)
            columns[str(label)] = np.asarray(column, float)
        except (TypeError, ValueError) as error:
            raise InvalidTypeError(
                f"Column {label!r} does not hold numbers: {error}. Mend it, or leave it out."
            ) from None
    if len({column.shape for column in columns.values()}) > 1 or columns[str(labels[0])].ndim != 1:
        raise InvalidValueError(f"The columns of `{name}` must have distinct names and one length.")
    return columns


def _by_name(option: Any, names: tuple[str, ...], default: Any) -> list[Any]:
    if not isinstance(option, Mapping):
        return [default if option is None else option] * len(names)
    given = {checks.position(name, names, "column"): value for name, value in option.items()}
    return [given.get(i, default) for i in range(len(names))]


class _Choice(NamedTuple):
    law: Marginal
    scores: dict[str, float]
    p_value: float
    distance: float
    note: str = ""
    doubt: str = ""


def _choose(
    name: str, x: np.ndarray, wanted: Any, bounds: Any, criterion: str, rng: Any
) -> _Choice:
    if np.shape(bounds) != (2,):
        raise InvalidValueError(f"The `bounds` of {name!r} must be a pair (low, high).")
    low, high = read_bounds(*bounds)
    if x.min() < low or x.max() > high:
        raise InvalidValueError(f"Column {name!r} has values outside its `bounds`.")
    if not np.ptp(x):
        return _Choice(Constant(x[0]), {}, np.nan, 0.0, doubt="is constant, and is kept as such")

    def measured(law: Marginal) -> _Choice:
        return _Choice(
            law, {}, np.nan, marginals.kolmogorov_smirnov(np.asarray(law.cdf(np.sort(x))))
        )

    if isinstance(wanted, Marginal) or wanted == "kernel":
        return measured(KernelDensity(x, low=low, high=high) if wanted == "kernel" else wanted)
    families = list(marginals.FAMILIES) if wanted == "auto" else marginals.family_names(wanted)
    fits = (marginals.maximum_likelihood(family, x, (low, high)) for family in families)
    ranked = sorted(((f.score(x, criterion), i, f) for i, f in enumerate(fits) if f is not None))
    if not ranked:
        raise InvalidValueError(
            f"Column {name!r} cannot be fitted by {listing(families)}. A positive law needs values "
            "above 0, or above a lower bound; a Beta law needs both `bounds`."
        )
    best, scores = ranked[0][2], {fit.family: score for score, _, fit in ranked}
    p, gap = marginals.p_value(best, x, rng), marginals.kolmogorov_smirnov(best.levels(x))
    choice = _Choice(best.marginal(), scores, p, gap)
    if (distinct := len(np.unique(x))) < min(FEWEST, len(x)):
        choice = choice._replace(
            doubt=f"has only {distinct} distinct values, but gets a continuous law"
        )
    if p <= marginals.REJECTED and wanted == "auto":
        low = 0.0 if low == -np.inf and x.min() >= 0 else low  # It has shown no negative value.
        smooth = measured(KernelDensity(x, low=low, high=high))
        note = "fits no family, and is smoothed instead. Its tails end near the data's"
        return choice._replace(law=smooth.law, distance=smooth.distance, note=note)
    if p <= 0.01:
        return choice._replace(doubt=f"fails the test of its {best.family} law, with p = {p:.2g}")
    rivals = [family for family, score in scores.items() if score < ranked[0][0] + _CLOSE][1:]
    note = f"is fitted about as well by {', '.join(rivals)}, whose tails differ" * bool(rivals)
    if best.family in ("Uniform", "GEV") and best.n_parameters:
        note = "; it ".join(filter(None, [note, "gets a bound that is only estimated"]))
    return choice._replace(note=note)


def fit(
    table: ArrayLike,
    wanted: Any,
    copula: Any,
    criterion: str,
    bounds: Any,
    on_invalid: str,
    key: Key,
) -> FittedInputs:
    """See `Inputs.fit`."""
    checks.require_concrete("`Inputs.fit`", table, key)
    checks.choice(criterion, "criterion", ("aic", "bic"))
    checks.choice(on_invalid, "on_invalid", ("raise", "drop"))
    kinds = (
        list(copula) if isinstance(copula, list | tuple) and copula else [copula or "independent"]
    )
    for kind in kinds:
        checks.choice(kind, "copula", ("auto", "independent", *copulas.KINDS))
    columns, rng = read_columns(table), host_generator(as_key(key))
    names, x = tuple(columns), np.column_stack(list(columns.values()))
    present = np.isfinite(x)
    for name, known in zip(names, present.T, strict=True):
        if known.sum() < FEWEST:
            raise InvalidValueError(
                f"Column {name!r} has {known.sum()} numbers in {len(known)} rows, and a fit needs "
                f"{FEWEST}. Leave it out, or add a prior with `uq.Predictive`."
            )
        if not known.all() and on_invalid == "raise":
            raise InvalidValueError(
                f"Column {name!r} lacks a finite number in rows {listing(np.flatnonzero(~known))} "
                '(counted from 0). Mend them, or pass `on_invalid="drop"`.'
            )
    options = _by_name(wanted, names, "auto"), _by_name(bounds, names, (None, None))
    chosen = [
        _choose(name, x[present[:, i], i], options[0][i], options[1][i], criterion, rng)
        for i, name in enumerate(names)
    ]
    inputs = Inputs({name: choice.law for name, choice in zip(names, chosen, strict=True)})
    notes, doubts = (
        [
            f"Column {n!r} {getattr(c, field)}."
            for n, c in zip(names, chosen, strict=True)
            if getattr(c, field)
        ]
        for field in ("note", "doubt")
    )
    random = x[present[:, inputs.random_indices].all(axis=1)][:, inputs.random_indices]
    inputs, scores = _joined(inputs, random, kinds, criterion, notes, doubts)
    for doubt in doubts:
        warn(doubt)
    return assemble(
        FittedInputs,
        **vars(inputs),
        criterion=criterion,
        p_values=np.array([choice.p_value for choice in chosen]),
        distances=np.array([choice.distance for choice in chosen]),
        notes=(*doubts, *notes),
        _family_scores=np.array(
            [[c.scores.get(f, np.inf) for f in marginals.FAMILIES] for c in chosen]
        ),
        _copula_scores={name: np.asarray(score) for name, score in scores.items()},
    )


def _joined(
    inputs: Inputs,
    x: np.ndarray,
    kinds: list[str],
    criterion: str,
    notes: list[str],
    doubts: list[str],
) -> tuple[Inputs, dict[str, float]]:
    """`inputs` with the copula of the complete rows `x` of their random columns."""
    from scipy.special import ndtri

    names = [inputs.names[i] for i in inputs.random_indices]
    if set(kinds) == {"independent"} or len(names) < 2:
        return inputs, {}
    if len(x) < FEWEST or not np.ptp(x, axis=0).all():
        raise InvalidValueError(
            f'Only {len(x)} rows are complete, too few for a copula. Pass copula="independent".'
        )
    if automatic := "auto" in kinds:
        kinds = list(copulas.KINDS if copulas.has_vines() else copulas.KINDS[:-1])
    copula, scores = copulas.fit_copula(x, names, criterion, kinds, automatic)
    if copula is not None and automatic and "vine" not in kinds and len(names) > 2:
        notes.append("No vine was tried, as pyvinecopulib is not installed.")
    scored = Inputs(dict.fromkeys(names, Normal(0, 1)), copula=copula)
    if left := strongest_dependence(
        np.asarray(scored.to_normal(ndtri(ranks(x) / (len(x) + 1)))), names, 0.15
    ):
        doubts.append(f"The copula misses some of the dependence. After it: {left}")
    aligned = None if copula is None else copula._aligned(inputs.names, inputs.random_indices)
    return replace(inputs, copula=aligned), scores

"""Inference of a whole table's joint distribution, for `Inputs.fit`."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxuq._core import checks
from jaxuq._core.arrays import ArrayLike, as_floats, column_labels, default_names
from jaxuq._core.blocks import block_size, map_points
from jaxuq._core.diagnostics import warn
from jaxuq._core.errors import InvalidTypeError, InvalidValueError, listing
from jaxuq._core.keys import Key, as_key, host_generator
from jaxuq._inputs.copulas.base import Copula
from jaxuq._inputs.inference import copulas, marginals
from jaxuq._inputs.inference.dependence import ranks, strongest_dependence
from jaxuq._inputs.marginals.base import Marginal
from jaxuq._inputs.marginals.discrete import Constant
from jaxuq._inputs.marginals.from_data import KernelDensity, read_bounds

_MIN_VALUES = 5
"""The fewest values that are fitted: more than the parameters of any family."""

_REJECTED, _SUSPECT = 0.005, 0.01
"""At the first p-value, the smallest that the bootstrap can give, an automatic choice is replaced
by a kernel density estimate. Up to the second, the family is kept with a warning."""

_TIED_SCORES = 2.0
"""By the usual rule, information criteria that differ by less than this do not separate models."""

_RESIDUAL_CORRELATION = 0.15
"""A weaker correlation left after the Rosenblatt transform gives no warning, since in a large table
it would be significant for any parametric copula."""


def read_columns(table: ArrayLike, name: str = "table") -> dict[str, np.ndarray]:
    """The columns of a data frame, dict or array by name, with NaN for a missing value."""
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
                f"Column {label!r} does not hold numbers: {error}. Correct it, or leave it out."
            ) from None
    if len({column.shape for column in columns.values()}) > 1 or columns[str(labels[0])].ndim != 1:
        raise InvalidValueError(f"The columns of `{name}` must have distinct names and one length.")
    return columns


def _by_name(option: Any, names: tuple[str, ...], default: Any) -> list[Any]:
    """An option's value for each column, from one value for all or from a dict by name."""
    if not isinstance(option, Mapping):
        return [default if option is None else option] * len(names)
    given = {checks.position(name, names, "column"): value for name, value in option.items()}
    return [given.get(i, default) for i in range(len(names))]


class _Choice(NamedTuple):
    """The marginal chosen for a column, and the evidence. `note` and `warning` continue a sentence
    that starts with the column's name; only the second is also raised as a warning."""

    marginal: Marginal
    scores: dict[str, float]
    p_value: float
    distance: float
    note: str = ""
    warning: str = ""


def _choose(
    name: str, x: np.ndarray, wanted: Any, bounds: Any, criterion: str, rng: Any
) -> _Choice:
    """Choose the marginal of the column `x` among those `wanted`, and test its fit."""
    if np.shape(bounds) != (2,):
        raise InvalidValueError(f"The `bounds` of {name!r} must be a pair (low, high).")
    low, high = read_bounds(*bounds)
    if x.min() < low or x.max() > high:
        raise InvalidValueError(f"Column {name!r} has values outside its `bounds`.")
    if not np.ptp(x):
        return _Choice(Constant(x[0]), {}, np.nan, 0.0, warning="is constant, and is kept as such")

    def distance(marginal: Marginal) -> float:
        return marginals.kolmogorov_smirnov(np.asarray(marginal.cdf(np.sort(x))))

    if isinstance(wanted, Marginal) or wanted == "kernel":
        given = KernelDensity(x, low=low, high=high) if wanted == "kernel" else wanted
        return _Choice(given, {}, np.nan, distance(given))
    families = list(marginals.FAMILIES) if wanted == "auto" else marginals.family_names(wanted)
    fits = (marginals.maximum_likelihood(family, x, (low, high)) for family in families)
    ranked = sorted(((f.score(x, criterion), i, f) for i, f in enumerate(fits) if f is not None))
    if not ranked:
        raise InvalidValueError(
            f"Column {name!r} cannot be fitted by {listing(families)}. A positive family needs "
            "values above 0, or above a lower bound; the Beta family needs both `bounds`."
        )
    best, scores = ranked[0][2], {fit.family: score for score, _, fit in ranked}
    p, gap = marginals.p_value(best, x, rng), marginals.kolmogorov_smirnov(best.levels(x))
    warning = ""
    if (distinct := len(np.unique(x))) < min(_MIN_VALUES, len(x)):
        warning = f"has only {distinct} distinct values, but gets a continuous distribution"
    if p <= _REJECTED and wanted == "auto":
        low = 0.0 if low == -np.inf and x.min() >= 0 else low  # No negative value was measured.
        smooth = KernelDensity(x, low=low, high=high)
        note = "fits no family, and is smoothed instead. Its tails end near the data's"
        return _Choice(smooth, scores, p, distance(smooth), note, warning)
    if p <= _SUSPECT:
        warning = f"fails the test of its {best.family} distribution, with p = {p:.2g}"
        return _Choice(best.marginal(), scores, p, gap, "", warning)
    tied = [family for family, score in scores.items() if score < ranked[0][0] + _TIED_SCORES][1:]
    note = f"is fitted about as well by {', '.join(tied)}, whose tails differ" * bool(tied)
    if best.family in ("Uniform", "GEV") and best.n_parameters:
        note = "; it ".join(filter(None, [note, "gets a bound that is only estimated"]))
    return _Choice(best.marginal(), scores, p, gap, note, warning)


def fit_table(
    table: ArrayLike, wanted: Any, copula: Any, criterion: str, bounds: Any, invalid: str, key: Key
) -> dict[str, Any]:
    """The fields of `FittedInputs`. The arguments are those of `Inputs.fit`, in order."""
    checks.require_concrete("`Inputs.fit`", table, key)
    checks.choice(criterion, "criterion", ("aic", "bic"))
    checks.choice(invalid, "on_invalid", ("raise", "drop"))
    copula = copula or "independent"
    kinds = list(copula) if isinstance(copula, list | tuple) else [copula]
    for kind in kinds:
        checks.choice(kind, "copula", ("auto", "independent", *copulas.KINDS))
    columns, rng = read_columns(table), host_generator(as_key(key))
    names, x = tuple(columns), np.column_stack(list(columns.values()))
    present = np.isfinite(x)
    for name, known in zip(names, present.T, strict=True):
        if known.sum() < _MIN_VALUES:
            raise InvalidValueError(
                f"Column {name!r} has {known.sum()} numbers in {len(known)} rows, and a fit needs "
                f"{_MIN_VALUES}. Leave it out, or add a prior with `uq.Predictive`."
            )
        if not known.all() and invalid == "raise":
            raise InvalidValueError(
                f"Column {name!r} lacks a finite number in rows {listing(np.flatnonzero(~known))} "
                '(counted from 0). Correct them, or pass `on_invalid="drop"`.'
            )
    wanted, bounds = _by_name(wanted, names, "auto"), _by_name(bounds, names, (None, None))
    chosen = [
        _choose(name, x[present[:, i], i], wanted[i], bounds[i], criterion, rng)
        for i, name in enumerate(names)
    ]
    fitted, scores, p_values, distances, *remarks = zip(*chosen, strict=True)
    notes, warnings = (
        [f"Column {name!r} {text}." for name, text in zip(names, texts, strict=True) if text]
        for texts in remarks
    )
    random = [i for i, marginal in enumerate(fitted) if not isinstance(marginal, Constant)]
    complete, joined = x[present[:, random].all(axis=1)][:, random], [names[i] for i in random]
    copula, copula_scores = _choose_copula(complete, joined, kinds, criterion, notes, warnings)
    for warning in warnings:
        warn(warning)
    family_scores = [[row.get(family, np.inf) for family in marginals.FAMILIES] for row in scores]
    return {
        "names": names,
        "marginals": fitted,
        "copula": None if copula is None else copula._aligned(names, random),
        "criterion": criterion,
        "p_values": np.array(p_values),
        "distances": np.array(distances),
        "notes": (*warnings, *notes),
        "_family_scores": np.array(family_scores),
        "_copula_scores": {name: np.asarray(score) for name, score in copula_scores.items()},
    }


def _choose_copula(
    x: np.ndarray, names: list[str], kinds: list[str], criterion: str, notes: Any, warnings: Any
) -> tuple[Copula | None, dict[str, float]]:
    """The copula of the complete rows `x` of the random columns, and the criterion of each
    candidate. Remarks are appended to the lists `notes` and `warnings`."""
    from scipy.special import ndtri

    if set(kinds) == {"independent"} or len(names) < 2:
        return None, {}
    if len(x) < _MIN_VALUES or not np.ptp(x, axis=0).all():
        raise InvalidValueError(
            f'Only {len(x)} rows are complete, too few for a copula. Pass copula="independent".'
        )
    if automatic := "auto" in kinds:
        kinds = list(copulas.KINDS if copulas.has_vines() else copulas.KINDS[:-1])
    copula, scores = copulas.fit_copula(x, names, criterion, kinds, automatic)
    u = ndtri(ranks(x) / (len(x) + 1))
    if copula is not None:
        aligned = copula._aligned(names, range(len(names)))
        u = np.asarray(map_points(_rosenblatt, aligned, u, block_size(len(names))))
        if automatic and "vine" not in kinds and len(names) > 2:
            notes.append("No vine was tried, as pyvinecopulib is not installed.")
    if left := strongest_dependence(u, names, _RESIDUAL_CORRELATION):
        warnings.append(f"The copula misses some of the dependence. After it: {left}")
    return copula, scores


def _rosenblatt(copula: Copula, z: Any) -> Any:
    return copula._decorrelate(z.T).T

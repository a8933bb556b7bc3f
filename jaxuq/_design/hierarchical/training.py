"""The training data of a hierarchical PCE, and the fit to it."""

import itertools
from collections.abc import Mapping
from typing import Any, Self

import equinox as eqx
import numpy as np

from jaxuq._core import checks
from jaxuq._core.arrays import (
    AnyArray,
    ArrayLike,
    as_floats,
    as_points,
    bad_rows,
    column_labels,
    select_columns,
)
from jaxuq._core.blocks import map_points
from jaxuq._core.errors import InvalidValueError, listing, suggestion
from jaxuq._core.keys import host_generator, subkey
from jaxuq._core.module import Module
from jaxuq._design.box import Box
from jaxuq._design.hierarchical import coefficients, interpolation
from jaxuq._design.parametric import ParametricInputs
from jaxuq._inputs.sequences import stream
from jaxuq._models.pure import PureModel, model_rows
from jaxuq._polynomials.basis import PolynomialBasis, regression_matrix
from jaxuq._surrogates.mls import mls

_OPTIONS = {
    "mls": ("degree", "interpolate", "radius", "n_neighbors"),
    "kriging": ("kernel", "trend", "noise", "shared", "objective", "n_starts"),
    "pce": ("q", "max_interaction", "solver"),
}

_MOST_JOINT_CANDIDATES = 1500
"""The largest basis over design and inputs together. It is fitted to thousands of runs at once."""


class Recipe(Module):
    """The options of `HierarchicalPCE.build`, which describes them. The sample is widened until
    each of its normal scores extends to at least `reach`."""

    degree: int | None = eqx.field(static=True)
    interpolation: str = eqx.field(static=True)
    options: tuple[tuple[str, Any], ...] = eqx.field(static=True)
    reach: float = eqx.field(static=True, default=0.0)

    @classmethod
    def read(cls, degree: Any, kind: str, options: Mapping[str, Any] | None) -> Self:
        """Check what the user gave, before any run is spent."""
        known = _OPTIONS[checks.choice(kind, "interpolation", _OPTIONS)]
        for name in set(options or ()) - set(known):
            raise InvalidValueError(
                f"The `options` of {kind!r} are {listing(known)}; got {name!r}."
                + suggestion(name, known)
            )
        degree = None if degree is None else checks.count(degree, "degree")
        return cls(degree, kind, tuple((options or {}).items()))


class DesignRuns(Module):
    """The training data, with one row for each run: its design, its point, that point in standard
    normal space, and its output."""

    designs: AnyArray
    x: AnyArray
    u: AnyArray
    y: AnyArray
    output_names: tuple[str, ...] | None = eqx.field(static=True, default=None)


class Fitted(Module):
    """A hierarchical expansion. The errors are `(*out,)`, from cross-validation.

    Attributes:
        basis: The polynomials, on the distribution of the inputs at the reference design.
        model: The map from the design to the flattened coefficients.
        sample: A small sample of standard normal space, `(n, d)`.
        columns: The basis at that sample, `(n, terms)`.
        squared_error: The mean squared error of a prediction.
        shape_error: That error without the mean's part, over the variance at a design.
        within_error: The part of `shape_error` that is due to truncating the basis.
    """

    basis: PolynomialBasis
    model: PureModel
    label: str = eqx.field(static=True)
    sample: AnyArray
    columns: AnyArray
    squared_error: AnyArray
    shape_error: AnyArray
    within_error: AnyArray
    mean_error: AnyArray
    std_error: AnyArray


def normal_sample(n: int, parametric: ParametricInputs, key: AnyArray) -> np.ndarray:
    """A Latin hypercube of standard normal space, with 0 for the constants."""
    from scipy.special import ndtri

    d = len(parametric.reference)
    u = ndtri(stream("lhs", d, n).points(key, np.arange(n))).T
    return u * np.isin(np.arange(d), parametric.reference.random_indices)


def first_runs(
    box: Box,
    parametric: ParametricInputs,
    recipe: Recipe,
    n_designs: int | None,
    n_samples: int | None,
    key: AnyArray,
) -> tuple[np.ndarray, np.ndarray]:
    """The design and the normal coordinates of each run. The designs reach the bounds."""
    n, k, rng = len(box), len(parametric.reference.random_indices), host_generator(key)
    n_designs = max(60, (n + 1) * (n + 2)) if n_designs is None else n_designs
    n_designs = checks.count(n_designs, "n_designs", 2)
    n_samples = checks.count(max(40, 4 * k) if n_samples is None else n_samples, "n_samples", 4)
    if recipe.interpolation == "pce":
        z = stream("lhs", n, n_designs * n_samples).points(key, np.arange(n_designs * n_samples)).T
        return box.from_unit(z), normal_sample(len(z), parametric, subkey(key, 1))
    has_corners = 8 * 2**n <= n_designs  # They may take up to an eighth of the designs.
    corners = np.array(list(itertools.product([0.0, 1.0], repeat=n)) if has_corners else [])
    z = box.latin_hypercube(n_designs - len(corners), rng, corners.reshape(-1, n))
    if n > 1 or not len(corners):
        z = (z - z.min(axis=0)) / np.ptp(z, axis=0)
    designs = box.from_unit(np.vstack([z, corners.reshape(-1, n)]))
    if recipe.interpolation == "mls":  # So that too few are refused before they are run.
        options: dict[str, Any] = {"degree": 2, "n_neighbors": 10**6} | dict(recipe.options)
        mls.candidates(designs, designs[:, :1], "designs", **options)
    u = normal_sample(n_samples, parametric, subkey(key, 1))
    u *= max(recipe.reach / np.abs(u).max(axis=0)[parametric.reference.random_indices].min(), 1.0)
    return np.repeat(designs, n_samples, axis=0), np.tile(u, (n_designs, 1))


def more_runs(
    old: DesignRuns, designs: np.ndarray, parametric: ParametricInputs, key: AnyArray
) -> tuple[np.ndarray, np.ndarray]:
    """The design and the normal coordinates of each run at those `designs` that are new."""
    known = {design.tobytes() for design in np.asarray(old.designs)}
    designs = np.unique(designs, axis=0)
    designs = designs[[design.tobytes() not in known for design in designs]]
    u = np.asarray(old.u)[(old.designs == old.designs[0]).all(axis=1)]
    if len(u) == 1:  # Scattered runs have no sample to repeat.
        size = 2 * len(parametric.reference.random_indices) + 2
        return np.repeat(designs, size, axis=0), normal_sample(
            max(size * len(designs), 1), parametric, key
        )
    return np.repeat(designs, len(u), axis=0), np.tile(u, (len(designs), 1))


def range_of(designs: ArrayLike) -> Any:
    """The bounds that just hold these designs."""
    if labels := column_labels(designs):
        return {label: (np.min(designs[label]), np.max(designs[label])) for label in labels}
    rows = np.asarray(as_floats(designs, "designs"))
    rows = rows.reshape(len(rows), -1)
    return np.column_stack([rows.min(axis=0), rows.max(axis=0)])


def read_runs(
    box: Box,
    parametric: ParametricInputs,
    designs: ArrayLike,
    x: ArrayLike,
    y: ArrayLike,
    names: Any = None,
) -> DesignRuns:
    """A table or a grid of training data, as a table. A frame `y` is matched to `names`."""
    checks.require_concrete("A fit to runs", x, y)
    designs = box.read_designs(designs, "designs")
    x = np.array(as_points(x, parametric.reference.names))
    names = names or tuple(map(str, column_labels(y) or ())) or None
    y, n = np.array(select_columns(y, names or (), "y")), len(designs)
    is_table = x.ndim == 2 and len(x) == n and y.shape[:1] == (n,)
    # A square grid looks like a table, but only a table repeats its designs.
    if (
        x.ndim > 1
        and y.shape[:2] == (n, x.shape[-2])
        and x.shape[:-2] in ((), (n,))
        and not (is_table and len(np.unique(designs, axis=0)) < n)
    ):
        x = np.broadcast_to(x, (n, *x.shape[-2:]))
        designs, x, y = np.repeat(designs, x.shape[1], axis=0), np.vstack(x), np.concatenate(y)
    elif not is_table:
        raise InvalidValueError(
            "`designs`, `x` and `y` must have one row per run, or `y` must begin with an axis over "
            f"the designs and one over the sample; got {designs.shape}, {x.shape} and {y.shape}."
        )
    u = parametric.to_normal(designs, x)
    for name, table, fault in (
        ("y", y, "is NaN or infinite"),
        ("x", u, "is outside the inputs' range"),
    ):
        if len(rows := bad_rows(table)):
            raise InvalidValueError(
                f"`{name}` {fault} in the runs {listing(rows)} (counted from 0)."
            )
    return DesignRuns(designs, x, u, y, names)


def fit(box: Box, parametric: ParametricInputs, recipe: Recipe, runs: DesignRuns) -> Fitted:
    """Fit a PCE at each training design, and interpolate the coefficients over the design."""
    inputs, shape, options = parametric.reference, runs.y.shape[1:], dict(recipe.options)
    y = runs.y.reshape(len(runs.y), -1)
    if len(rows := bad_rows(y)):
        raise InvalidValueError(f"The runs {listing(rows)} (counted from 0) are NaN or infinite.")
    designs, labels = np.unique(runs.designs, axis=0, return_inverse=True)
    kinds = coefficients.polynomial_kinds(parametric, designs[:: max(len(designs) // 16, 1)])
    x = runs.x if parametric.parameters is None else np.asarray(inputs.from_normal(runs.u))
    if recipe.interpolation == "pce":
        size = len(box) + len(inputs.random_indices)
        options["degree"] = recipe.degree or range(
            1, max(*coefficients.candidate_degrees(size, None, _MOST_JOINT_CANDIDATES), 3) + 1
        )
        basis, model, within = interpolation.by_one_pce(
            box, kinds, inputs, (runs.designs, x, y), options
        )
        gamma = np.asarray(map_points(model_rows, model, designs[:256], model.block_size))
        gamma = gamma.reshape(len(gamma), y.shape[1], -1)
        residuals, label, size = 0 * gamma, "one expansion with the inputs", 1
    else:
        order = np.lexsort([*runs.u.round(7).T, labels.ravel()])
        groups = np.split(order, np.cumsum(np.bincount(labels.ravel()))[:-1])
        degrees = coefficients.candidate_degrees(len(inputs.random_indices), recipe.degree)
        full, size = PolynomialBasis(inputs, degrees[-1], polynomials=kinds), min(map(len, groups))
        if size >= 4 and all(
            len(g) == size and np.allclose(runs.u[g], runs.u[groups[0]], 0, 1e-6) for g in groups
        ):
            expansions = coefficients.on_common_sample(
                full, degrees, x[groups[0]], y[np.array(groups)]
            )
        else:
            expansions = coefficients.on_own_samples(
                full, degrees, [x[g] for g in groups], [y[g] for g in groups]
            )
        method = interpolation.by_mls if recipe.interpolation == "mls" else interpolation.by_kriging
        basis, gamma, within = expansions
        model, residuals, label = method(designs, expansions, options)

    def std(gamma: np.ndarray) -> np.ndarray:
        return np.linalg.norm(gamma[..., 1:], axis=-1)

    between, variance = (residuals**2).mean(axis=0), (std(gamma) ** 2).mean(axis=0)
    variance = np.where(variance > 0, variance, 1.0)
    # What the terms miss moves the mean by about its root mean square over √n, and the std by at
    # most all of that.
    errors = {
        "squared_error": between.sum(axis=1) + within,
        "shape_error": (between[:, 1:].sum(axis=1) + within) / variance,
        "within_error": within / variance,
        "mean_error": np.sqrt(between[:, 0] + within / size),
        "std_error": np.sqrt(((std(gamma) - std(gamma - residuals)) ** 2).mean(axis=0) + within),
    }
    sample = normal_sample(32, parametric, np.zeros(2, np.uint32))
    table = regression_matrix(basis, np.asarray(inputs.from_normal(sample)))
    return Fitted(
        basis, model, label, sample, table, **{k: v.reshape(shape) for k, v in errors.items()}
    )

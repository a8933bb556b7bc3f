"""The expansion of the runs at each design, on terms that all the designs share."""

import math
from typing import NamedTuple

import numpy as np

from jaxuq._core.errors import InvalidValueError
from jaxuq._design.hierarchical.kernels import hierarchical_coefficients
from jaxuq._design.parametric import ParametricInputs
from jaxuq._inputs.joint import dependence_mask
from jaxuq._inputs.marginals.discrete import Constant
from jaxuq._polynomials.basis import (
    PolynomialBasis,
    regression_matrix,
    with_terms,
)
from jaxuq._polynomials.indices import truncation

_MOST_CANDIDATES = 3000
"""The largest candidate basis that is searched, which bounds the time of the greedy selection."""

_HIGHEST_DEGREE = 8
"""The few dozen runs at one design seldom support a higher degree."""

_CLEAR_GAIN = 0.8
"""A higher degree must lower the error to this share, since a larger pool fits better by chance."""

_DEGREE_WEIGHT = 0.5
"""A candidate's gain counts this much less for each degree, so that simple terms enter first."""

_CROWDING_PENALTY = 10
"""The factor on the error of a fit with more terms than half the runs. With so few runs to spare, a
small error may be the luck of the selection."""

_COLLINEAR = 1e-8
"""A term with less than this share outside the span of the chosen ones adds only rounding."""


def polynomial_kinds(parametric: ParametricInputs, designs: np.ndarray) -> dict[str, str]:
    """For the inputs whose marginals depend on the design, polynomials in a standard variable."""
    inputs = parametric.reference
    kinds = zip(
        inputs.names,
        inputs.marginals,
        parametric.varying_marginals(designs),
        dependence_mask(inputs),
        strict=True,
    )
    return {
        name: "uniform" if np.isfinite(marginal.support).all() and not dependent else "normal"
        for name, marginal, moves, dependent in kinds
        if moves and not isinstance(marginal, Constant)
    }


def subset(basis: PolynomialBasis, kept: np.ndarray) -> PolynomialBasis:
    """The basis of the terms at the positions `kept`, which must be increasing and start at 0."""
    return with_terms(basis, np.asarray(basis.multi_indices)[kept])


def candidate_degrees(k: int, degree: int | None, most: float = _MOST_CANDIDATES) -> list[int]:
    """The degrees to choose from, for k random inputs."""
    if degree is not None:
        return [truncation(degree, 1.0, None).degree]
    return [p for p in range(1, _HIGHEST_DEGREE + 1) if p == 1 or math.comb(k + p, p) <= most]


class Expansions(NamedTuple):
    """One PCE at each training design: their basis, their coefficients `(designs, m, terms)`, and
    their mean squared leave-one-out errors `(m,)`."""

    basis: PolynomialBasis
    coefficients: np.ndarray
    errors: np.ndarray


def _shared_terms(
    psi: np.ndarray, y: np.ndarray, preference: np.ndarray
) -> tuple[float, list[int]]:
    """The lowest corrected leave-one-out error of simultaneous orthogonal matching pursuit on
    all the columns of `y` (Tropp, Gilbert & Strauss 2006), and its terms. Each candidate's gain is
    multiplied by its `preference`."""
    n = len(psi)
    rest, residuals, inverse = psi.copy(), y.copy(), np.zeros((0, psi.shape[1]))
    leverages, trace, lengths = np.zeros(n), 0.0, (psi**2).sum(axis=0)
    chosen: list[int] = []
    best, j = (np.inf, [0]), 0
    for size in range(1, min(n - 2, psi.shape[1]) + 1):
        length = np.linalg.norm(rest[:, j])
        direction = rest[:, j] / length
        # Each column of `inverse` writes a candidate's projection in the chosen terms.
        own, along = np.r_[-inverse[:, j], 1.0] / length, direction @ rest
        inverse = np.vstack([inverse, np.zeros(len(along))]) + np.outer(own, along)
        rest -= np.outer(direction, along)
        residuals -= np.outer(direction, direction @ residuals)
        leverages, trace, chosen = leverages + direction**2, trace + own @ own, [*chosen, j]
        left_out = (residuals / np.maximum(1 - leverages, 1e-8)[:, None]) ** 2
        error = left_out.sum() / n * n / (n - size) * (1 + trace)
        best = min(best, (error * (_CROWDING_PENALTY if 2 * size > n else 1), chosen))
        free = (rest**2).sum(axis=0)
        gains = (
            preference
            * ((residuals.T @ rest) ** 2).sum(axis=0)
            / np.maximum(free, _COLLINEAR * lengths)
        )
        gains[free < _COLLINEAR * lengths] = 0
        if error < 1e-26 * (y**2).sum() / n or not gains.any() or size > 2 * len(best[1]) + 10:
            break
        j = int(gains.argmax())
    return best


def on_common_sample(
    basis: PolynomialBasis, degrees: list[int], x: np.ndarray, y: np.ndarray
) -> Expansions:
    """The expansions of outputs `(designs, n, m)` at the same points `(n, d)`. Each output chooses
    its terms, and one factorisation then serves all the designs."""
    psi, total = regression_matrix(basis, x), np.asarray(basis.multi_indices).sum(axis=1)
    coefficients, errors = np.zeros((len(y), y.shape[2], basis.n_terms)), np.zeros(y.shape[2])
    for j, own in enumerate(np.moveaxis(y, 2, 0)):
        centred = own - own[:, :1]
        spread = centred.std(axis=1)
        varying = spread > 1e-14 * np.abs(own[:, 0])
        coefficients[:, j, 0] = own[:, 0]
        if not varying.any():
            continue
        vectors, sizes, _ = np.linalg.svd((centred[varying] / spread[varying, None]).T, False)
        pattern, best = vectors * sizes / varying.sum() ** 0.5, (np.inf, np.zeros(1, int))
        last_gain = 0
        for tried, degree in enumerate(degrees):
            pool = np.flatnonzero(total <= degree)
            error, terms = _shared_terms(psi[:, pool], pattern, _DEGREE_WEIGHT ** total[pool])
            if error < _CLEAR_GAIN * best[0]:
                best, last_gain = (error, pool[terms]), tried
            elif tried > last_gain + 1:
                break
        found = hierarchical_coefficients(psi[:, best[1]], centred[varying])
        coefficients[np.ix_(varying, np.array([j]), best[1])] += found[:, None]
        errors[j] = best[0] * np.mean(spread**2)
    kept = np.flatnonzero(coefficients.any(axis=(0, 1)) | (total == 0))
    return Expansions(subset(basis, kept), coefficients[..., kept], errors)


def on_own_samples(
    basis: PolynomialBasis, degrees: list[int], x: list[np.ndarray], y: list[np.ndarray]
) -> Expansions:
    """The expansions at designs that each have their own points, by ordinary least squares on all
    the terms of the degree with the lowest leave-one-out error."""
    total, fewest = np.asarray(basis.multi_indices).sum(axis=1), min(map(len, x))
    tables = np.split(
        regression_matrix(basis, np.vstack(x)), np.cumsum([len(own) for own in x])[:-1]
    )
    found = []
    for degree in degrees:
        kept = np.flatnonzero(total <= degree)
        if len(kept) + 2 > fewest:
            break
        solvers = [np.linalg.pinv(table[:, kept]) for table in tables]
        fits = [solver @ own for solver, own in zip(solvers, y, strict=True)]
        left_out = [
            (own - table[:, kept] @ fit)
            / np.maximum(1 - (table[:, kept] * solver.T).sum(axis=1), 1e-8)[:, None]
            for table, solver, fit, own in zip(tables, solvers, fits, y, strict=True)
        ]
        found.append((kept, np.array(fits).mT, (np.vstack(left_out) ** 2).mean(axis=0)))
    if not found:
        raise InvalidValueError(
            f"With its own points, each design needs {np.sum(total <= degrees[0]) + 2} runs or "
            f"more for degree {degrees[0]}; one has {fewest}. For scattered runs, use "
            '`interpolation="pce"`.'
        )
    kept, coefficients, errors = min(found, key=lambda fit: (fit[2] / (found[0][2] + 1e-300)).sum())
    return Expansions(subset(basis, kept), coefficients, errors)

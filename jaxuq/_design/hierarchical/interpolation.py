"""Three ways to make the coefficients of an expansion a function of the design."""

from typing import Any, NamedTuple

import numpy as np

from jaxuq._core.diagnostics import diagnosed, report
from jaxuq._core.module import assemble
from jaxuq._design.box import Box
from jaxuq._design.hierarchical.coefficients import Expansions
from jaxuq._inputs.inputs import Inputs
from jaxuq._inputs.marginals.bounded import Uniform
from jaxuq._inputs.marginals.symmetric import Normal
from jaxuq._models.pure import PureModel
from jaxuq._polynomials.basis import PolynomialBasis, standardised, univariate_basis, with_terms
from jaxuq._polynomials.indices import term_order
from jaxuq._surrogates.kriging.kriging import Kriging
from jaxuq._surrogates.mls import mls
from jaxuq._surrogates.pce.pce import PCE
from jaxuq._surrogates.pce.polynomial import Polynomial
from jaxuq._surrogates.pce.reduced import Recombined

_OWN_PROCESSES = 24
"""More principal components than this share one set of hyperparameters, to bound the fit's time."""

_NEGLIGIBLE = 1e-6
"""A principal component below this share of the first is left out, as no fit resolves it."""


class Interpolant(NamedTuple):
    """A model from the design to the flattened coefficients, and its leave-one-out residuals in
    them, `(designs, m, terms)`."""

    model: PureModel
    residuals: np.ndarray
    label: str


def _scales(coefficients: np.ndarray) -> np.ndarray:
    """The scale of each coefficient: its output's typical standard deviation; or for the mean, its
    variation over the designs if that is larger."""
    means = coefficients[..., :1].std(axis=0)
    std = np.sqrt((coefficients[..., 1:] ** 2).sum(axis=-1, keepdims=True).mean(axis=0))
    floor = 1e-9 * np.abs(coefficients).max(axis=(0, 2))[:, None] + 1e-300
    is_mean = np.arange(coefficients.shape[2]) == 0
    return np.maximum(np.where(is_mean, np.maximum(means, std), std), floor).ravel()


def by_mls(designs: np.ndarray, expansions: Expansions, options: dict[str, Any]) -> Interpolant:
    """Interpolation by moving least squares, with one set of shape functions for all the
    coefficients."""
    gamma = expansions.coefficients
    found = mls.candidates(designs, gamma.reshape(len(gamma), -1), "designs", **options)
    errors = np.array([[((c.residuals / _scales(gamma)) ** 2).sum()] for c in found])
    fit, count, residuals = found[mls.best(found, errors)[0]]
    label = f"moving least squares of degree {fit.degree} on {count} neighbours"
    return Interpolant(fit, residuals.reshape(gamma.shape), label)


def by_kriging(designs: np.ndarray, expansions: Expansions, options: dict[str, Any]) -> Interpolant:
    """Interpolation by a Kriging model of each principal component of the coefficients."""
    gamma = expansions.coefficients
    flat, scales = gamma.reshape(len(gamma), -1), _scales(gamma)
    centre = flat.mean(axis=0)
    vectors, sizes, components = np.linalg.svd((flat - centre) / scales, False)
    rank = int(np.sum(sizes > _NEGLIGIBLE * sizes[0])) or 1
    options = {"shared": rank > _OWN_PROCESSES} | options
    process = Kriging.fit(designs, (vectors * sizes)[:, :rank], **options)
    components = components[:rank] * scales
    residuals = np.asarray(process.loo_residuals) @ components
    model = Recombined(process._lean(), components, centre)
    return Interpolant(model, residuals.reshape(gamma.shape), "Kriging")


def by_one_pce(
    box: Box,
    kinds: dict[str, str],
    inputs: Inputs,
    runs: tuple[np.ndarray, np.ndarray, np.ndarray],
    options: dict[str, Any],
) -> tuple[PolynomialBasis, PureModel, np.ndarray]:
    """One expansion in the design and the inputs together (Eldred 2009), regrouped by its terms in
    the inputs. Returns their basis, the model of their coefficients, and its mean squared
    leave-one-out errors."""
    (designs, x, y), n = runs, len(box)
    probe = univariate_basis(inputs, 1, kinds)[0]
    standard = {
        "normal": Normal(0, 1),
        "dependent": Normal(0, 1),
        "uniform": Uniform(-(3**0.5), 3**0.5),
    }
    ranges = [Uniform(low, high) for low, high in zip(box.low, box.high, strict=True)]
    marginals = [
        standard.get(kind, marginal)
        for kind, marginal in zip(probe.kinds, inputs.marginals, strict=True)
    ]
    points = np.where([kind in standard for kind in probe.kinds], standardised(probe, x).T, x)
    both, table = Inputs(ranges + marginals), np.c_[designs, points]
    joint, diagnostics = diagnosed(PCE.fit, table, y, both, polynomials="native", **options)
    report(d for d in diagnostics if "lies outside" not in d.message)  # Runs may exceed `bounds`.

    def regrouped(
        indices: np.ndarray, over: Inputs, kinds: Any
    ) -> tuple[PolynomialBasis, np.ndarray]:
        distinct, label = np.unique(indices, axis=0, return_inverse=True)
        order = term_order(distinct)
        empty = univariate_basis(over, max(int(distinct.max()), 1), kinds)[0]
        return with_terms(empty, distinct[order]), np.argsort(order)[label.ravel()]

    indices = np.asarray(joint.multi_indices)
    outer, columns = regrouped(indices[:, :n], Inputs(ranges), "native")
    inner, rows = regrouped(indices[:, n:], inputs, kinds)
    table = np.zeros((y.shape[1], inner.n_terms, outer.n_terms))
    table[:, rows, columns] = joint.coefficients
    model = assemble(Polynomial, basis=outer, coefficients=table.reshape(-1, outer.n_terms))
    return inner, model, np.nan_to_num(np.asarray(joint.loo_error)) * y.var(axis=0)

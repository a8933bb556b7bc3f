"""The pure kernels of an expansion: regression, moments, indices, and a basis of traced inputs."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxuq as uq
from jaxuq._polynomials.moments import pce_moments, sobol_indices
from jaxuq._polynomials.regression import least_squares
from jaxuq.functional import PolynomialBasis, recurrence_coefficients
from tests.helpers import check_transforms, close

RNG = np.random.default_rng(0)
MATRIX, Y = RNG.normal(size=(12, 3)), RNG.normal(size=(12, 2, 2)) + 5
WITH_ONES = np.c_[np.ones(12), MATRIX[:, 1:]]


@pytest.mark.parametrize("matrix", [MATRIX, WITH_ONES, MATRIX * [1e6, 1, 1e-3]])
def test_least_squares_against_refitting_without_each_row(matrix):
    fit, y = least_squares(matrix, Y), Y.reshape(12, 4)
    close(fit.coefficients, np.linalg.lstsq(matrix, y)[0].T.reshape(2, 2, 3), 1e-8)
    others = (np.linalg.lstsq(np.delete(matrix, i, 0), np.delete(y, i, 0))[0] for i in range(12))
    residuals = np.reshape([y[i] - matrix[i] @ c for i, c in enumerate(others)], Y.shape)
    close(fit.loo_residuals, residuals, 1e-7)
    error = np.mean(residuals**2, axis=0) / Y.var(axis=0)
    close(fit.loo_error, error, 1e-7)
    factor = 12 / 9 * (1 + np.sum(np.linalg.pinv(matrix) ** 2))
    close(fit.corrected_loo_error, factor * error, 1e-7)


@pytest.mark.optimised
def test_least_squares_under_every_transform():
    def everything(table):
        fit = least_squares(table[:, :3], table[:, 3])
        return jnp.concatenate([jnp.ravel(part) for part in fit])

    # The derivative in the column of ones counts too.
    check_transforms(everything, np.c_[WITH_ONES, Y[:, 0, 0]], atol=1e-7)


def test_invalid_regressions_are_refused_or_nan_if_traced():
    collinear, y = MATRIX[:, [0, 1, 0]], Y[:, 0, 0]
    for matrix, values, message in (
        (MATRIX.T, y, r"got \(3, 12\) and \(12,\)"),
        (MATRIX[:3], y[:3], "more rows than terms"),
        (MATRIX, 1.0, "must have shape"),
        (collinear, y, "not collinear"),
        (MATRIX * np.nan, y, "must be finite"),
        (MATRIX, y + np.inf, "`y` holds NaN or infinity"),
    ):
        with pytest.raises(uq.JaxUQError, match=message):
            least_squares(matrix, values)
    assert all(np.isnan(part).all() for part in jax.jit(least_squares)(collinear, y))
    assert np.isnan(least_squares(WITH_ONES, np.full(12, 0.1)).loo_error)


def test_moments_and_indices_against_the_anova_of_a_tensor_rule():
    basis = PolynomialBasis(uq.Inputs([uq.Uniform(-1, 1)] * 3), 3)
    coefficients = np.random.default_rng(1).normal(size=(2, basis.n_terms))
    nodes, weights = np.polynomial.legendre.leggauss(4)
    y = (coefficients @ np.asarray(basis(list(itertools.product(nodes, repeat=3)))).T).T
    y = y.reshape(4, 4, 4, 2)

    def mean(values, axes=(0, 1, 2)):
        for axis in axes:
            values = np.average(values, axis, np.broadcast_to(weights, 4), keepdims=True) + 0 * y
        return values

    def variance(values):
        return mean((values - mean(values)) ** 2)[0, 0, 0]

    close(pce_moments(coefficients), [mean(y)[0, 0, 0], variance(y)])
    first, total = sobol_indices(coefficients, basis.multi_indices)
    for i in range(3):
        close(first[:, i], variance(mean(y, {0, 1, 2} - {i})) / variance(y))
        close(total[:, i], 1 - variance(mean(y, [i])) / variance(y))

    def everything(c):
        return jnp.hstack([*pce_moments(c), *sobol_indices(c, basis.multi_indices)])

    check_transforms(everything, coefficients[0])


def test_invalid_coefficients_and_multi_indices():
    with pytest.raises(uq.JaxUQError, match=r"shape \(..., n_terms\); got \(\)"):
        pce_moments(1.0)
    with pytest.raises(uq.JaxUQError, match=r"got \(3,\) and \(2, 1\)"):
        sobol_indices([1.0, 2.0, 3.0], [[0], [1]])
    with pytest.raises(uq.JaxUQError, match="start with the constant"):
        sobol_indices([1.0, 2.0], [[1], [0]])
    assert np.isnan(jax.jit(sobol_indices)(np.ones(2), np.array([[1], [0]]))).all()
    assert np.isnan(sobol_indices([1.0, 0.0], [[0], [1]])).all()


def test_the_kernels_give_the_numbers_of_a_pce():
    problem = uq.problems.ishigami()
    x = problem.inputs.sample(60, method="lhs", key=0)
    pce = uq.PCE.fit(x, uq.evaluate(problem.model, x), problem.inputs, degree=8)
    fit, indices = least_squares(pce.basis(x), pce.y), pce.sobol_indices()
    close(fit.coefficients, pce.coefficients, 1e-8)
    close(fit.corrected_loo_error, pce.loo_error, 1e-8)
    close(pce_moments(fit.coefficients), [pce.mean, pce.variance])
    found = sobol_indices(fit.coefficients, pce.multi_indices)
    close(found, [indices.first_order, indices.total_order], atol=1e-12)


@pytest.mark.optimised
def test_a_basis_of_traced_parameters_under_every_transform():
    def terms(p):
        marginals = [
            uq.Normal(p[0], p[1]),
            uq.Uniform(-p[1], p[0]),
            uq.Gamma(mean=p[0], cv=p[2]),
            uq.Exponential(mean=p[1]),
            uq.Beta.from_parameters(alpha=p[0], beta=p[2], low=0, high=1 + p[1]),
            uq.LogNormal(mean=p[0], cv=p[2]),
            uq.Constant(p[0]),
        ]
        basis = PolynomialBasis(uq.Inputs(marginals), 3, max_interaction=1)
        return basis(np.array([1.0, 0.3, 1.2, 0.8, 0.9, 1.1, 1.5]))

    check_transforms(terms, [1.5, 0.7, 0.5])
    close(jax.grad(lambda m: terms([m, 0.7, 0.5])[1])(1.5), -1 / 0.7)


def test_traced_parameters_beside_numerical_polynomials_and_in_a_copula():
    x = np.array([0.4, 1.3, 0.9])

    def mixed(p):
        marginals = [uq.Gumbel(mean=1, std=0.5), uq.Normal(p[0], 1), uq.Gumbel(mean=p[0], std=p[1])]
        return PolynomialBasis(uq.Inputs(marginals), 2, polynomials={"x3": "uniform"})(x)

    def dependent(p):
        matrix = np.eye(3) + p[1] * np.array([[0, 1, 0], [1, 0, 0], [0, 0, 0]])
        inputs = uq.Inputs([uq.Normal(p[0], 1)] * 3, copula=uq.GaussianCopula(matrix))
        return PolynomialBasis(inputs, 2, polynomials="normal")(x)

    check_transforms(mixed, [1.1, 0.4])
    check_transforms(dependent, [1.1, 0.4])


def test_a_recurrence_of_traced_parameters():
    check_transforms(lambda p: recurrence_coefficients(uq.Gamma(mean=1, cv=p[0]), 4), [0.6])


@pytest.mark.parametrize(
    ("build", "polynomials", "message"),
    [
        (lambda p: uq.Inputs([uq.Gumbel(mean=p, std=1)]), "auto", "Gumbel have no closed form"),
        (lambda p: uq.Inputs([uq.LogNormal(mean=p, cv=0.1)]), "native", "no closed form"),
        (
            lambda p: uq.Inputs([uq.Normal(0, 1)] * 2, copula=uq.GaussianCopula([[1, p], [p, 1]])),
            "auto",
            "copula cannot be traced",
        ),
    ],
)
def test_other_traced_parameters_are_refused_with_the_cure(build, polynomials, message):
    with pytest.raises(TypeError, match=message + '.*polynomials="normal"'):
        jax.jit(lambda p: PolynomialBasis(build(p), 2, polynomials=polynomials))(0.5)

import itertools

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxuq as uq
from tests.helpers import check_export, check_gradient, close

PEERS = stats.norm(1, 0.5), stats.uniform(0, 2), stats.gamma(3, 0, 0.5), stats.gumbel_r(1, 0.3)
INPUTS = uq.Inputs([PEERS[0], 7.0, *PEERS[1:]])
RANDOM = np.array([0, 2, 3, 4])


@pytest.mark.filterwarnings("ignore::jaxuq.ConvergenceWarning")
@pytest.mark.parametrize("grid", ["tensor", "smolyak"])
def test_quadrature_is_exact_to_its_degree_and_no_further(grid):
    powers = np.array(
        [p for p in itertools.product(range(7), repeat=4) if sum(p) <= 5] + [(0, 0, 6, 0)]
    )
    moments = np.array([[marginal.moment(k) for k in range(7)] for marginal in PEERS])
    found = uq.propagate(
        lambda x: jnp.prod(x[RANDOM] ** powers, axis=1), INPUTS, uq.Quadrature(5, grid=grid)
    )
    errors = np.abs(found.mean / moments[np.arange(4), powers].prod(axis=1) - 1)
    assert errors[:-1].max() < 1e-7 and errors[-1] > 1e-2


@pytest.mark.slow
def test_quadrature_is_differentiable_and_knows_when_it_is_coarse():
    def std(values):
        inputs = uq.Inputs([uq.Weibull(mean=2, cv=values[0]), uq.LogNormal(mean=values[1], cv=0.2)])
        return uq.propagate(jnp.prod, inputs, uq.Quadrature(9)).std

    close(std([0.3, 5.0]), 10 * (1.09 * 1.04 - 1) ** 0.5, 1e-6)
    check_gradient(std, [0.3, 5.0])
    check_export(std, np.array([0.3, 5.0]))
    squares = uq.propagate(lambda x: x @ x, uq.Inputs([uq.Normal(0, 1)] * 6), uq.Quadrature())
    assert np.isnan(squares.kurtosis) and abs(squares.std**2 - 12) < 1e-9
    with pytest.warns(uq.ConvergenceWarning, match="coarser grid"):
        uq.propagate(
            uq.BlackBox(lambda x: x[0] > 0.2), uq.Inputs([uq.Normal(0, 1)]), uq.Quadrature()
        )


@pytest.mark.parametrize(
    "build",
    [
        lambda f: uq.project(f, INPUTS, degree=4, grid="smolyak"),
        lambda f: uq.project(f, INPUTS, degree=4, grid="tensor"),
        lambda f: uq.collocate(f, INPUTS, 400),
    ],
)
def test_every_coefficient_of_a_polynomial_is_recovered_without_aliasing(build):
    basis = uq.functional.PolynomialBasis(INPUTS, 4)
    true = np.random.default_rng(0).normal(size=basis.n_terms)
    pce = build(uq.BlackBox(lambda x: np.asarray(basis(x)) @ true, vectorized=True))
    found = dict(
        zip(map(tuple, pce.multi_indices.tolist()), np.asarray(pce.coefficients), strict=True)
    )
    close([found.pop(tuple(index)) for index in basis.multi_indices.tolist()], true, 0, 1e-7)
    close([0, *found.values()], 0, 0, 1e-7)
    assert pce.loo_error < 1e-14


def test_collocation_interpolates_and_converges():
    problem = uq.problems.ishigami()
    pce = uq.collocate(problem.model, problem.inputs, 250)
    close(pce(pce.x[12:]), pce.y[12:], 0, 1e-8)
    close(pce.sobol_indices().total_order, [0.55759, 0.44241, 0.24368], 0, 1e-4)
    assert pce.n_evaluations == 250


def test_what_is_too_large_is_refused_with_its_size():
    wide = uq.Inputs([uq.Uniform(0, 1)] * 100)
    with pytest.raises(ValueError, match=r"about 10\^60 points"):
        uq.propagate(jnp.sum, wide, uq.Quadrature(7, grid="tensor"))
    with pytest.raises(ValueError, match="70,058,751 points"):
        uq.project(jnp.sum, wide, degree=4)

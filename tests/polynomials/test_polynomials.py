import itertools

import jax
import numpy as np
import pytest
from scipy import integrate, special, stats

import jaxuq as uq
from jaxuq._polynomials import recurrences
from jaxuq._polynomials.indices import Truncation
from jaxuq.functional import PolynomialBasis, orthonormal_polynomials, recurrence_coefficients
from tests.helpers import check_transforms, close


def gram(marginal, x, weights, degree):
    z = (x - float(marginal.mean)) / float(marginal.std)
    values = orthonormal_polynomials(z, recurrence_coefficients(marginal, degree))
    return values * weights / weights.sum() @ values.T


def test_hermite_to_degree_thirty():
    close(gram(uq.Normal(0, 1), *special.roots_hermitenorm(60), 30), np.eye(31), atol=1e-12)


@pytest.mark.parametrize("seed", range(6))
def test_classical_families_in_any_units(seed):
    rng = np.random.default_rng(seed)
    a, b = (0.5, 0.5) if seed == 0 else rng.uniform(0.2, 8, 2)
    unit = 10 ** rng.uniform(-12, 12)
    for marginal, (t, weights) in (
        (uq.Uniform(-unit, unit), special.roots_legendre(20)),
        (uq.Exponential(mean=unit), special.roots_laguerre(20)),
        (uq.Gamma.from_parameters(shape=a, scale=unit), special.roots_genlaguerre(20, a - 1)),
        (
            uq.Beta.from_parameters(alpha=a, beta=b, low=-unit, high=unit),
            special.roots_jacobi(20, b - 1, a - 1),
        ),
    ):
        close(gram(marginal, unit * t, weights, 12), np.eye(13), atol=1e-10)


@pytest.mark.parametrize(
    ("peer", "ends"),
    [
        (stats.gumbel_r(5e4, 6e3), (2e4, 1e6)),
        (stats.weibull_min(2.5, scale=1e-9), (0, 8e-9)),
        (stats.triang(0.25, 1, 4), (1, 5)),
        (stats.truncnorm(-1, 2), (-1, 2)),
    ],
)
def test_stieltjes_against_adaptive_quadrature(peer, ends):
    recurrence = recurrence_coefficients(uq.Inputs([peer])[0], 8)
    mean, std = peer.mean(), peer.std()

    def products(x):
        values = orthonormal_polynomials((x - mean) / std, recurrence)
        return np.outer(values, values) * peer.pdf(x)

    points = [2.0] if peer.dist.name == "triang" else None
    close(integrate.quad_vec(products, *ends, points=points)[0], np.eye(9), atol=1e-9)


def test_a_marginal_without_the_moments_is_refused():
    with pytest.raises(ValueError, match="only up to degree 2"):
        recurrence_coefficients(uq.Student.from_parameters(dof=5), 4)


def test_heavy_tails_go_through_normal_space():
    light = [stats.gumbel_r(), stats.weibull_min(1), stats.genextreme(0.2), stats.laplace()]
    heavy = [stats.lognorm(0.05), stats.t(30), stats.genextreme(-0.1), stats.weibull_min(0.6)]
    marginals = uq.Inputs(light + heavy).marginals
    assert list(map(recurrences.has_heavy_tail, marginals)) == [False] * 4 + [True] * 4


@pytest.mark.parametrize(
    "rule", [(4, 1.0, None), (6, 0.5, None), (5, 0.75, 2), (3, 1.0, 1), (0, 1.0, None)]
)
def test_index_sets_against_filtering(rule):
    degree, q, most = rule
    expected = {
        alpha
        for alpha in itertools.product(range(degree + 1), repeat=4)
        if sum(a**q for a in alpha) <= degree**q + 1e-9 and np.count_nonzero(alpha) <= (most or 4)
    }
    found = Truncation(*rule).terms(np.full(4, 99)).dense(4)
    assert set(map(tuple, found)) == expected
    assert Truncation(*rule).count(4) == len(found) == len(expected)


@pytest.mark.parametrize("polynomials", ["auto", {"x3": "uniform"}, {"x3": "normal"}])
def test_a_basis_on_dependent_inputs_is_orthonormal(polynomials):
    marginals = [uq.LogNormal(mean=2, cv=0.3), uq.Gumbel(mean=0, std=1), uq.Uniform(1, 2), 3.0]
    matrix = np.eye(3) + 0.7 * np.array([[0, 1, 0], [1, 0, 0], [0, 0, 0]])
    inputs = uq.Inputs(marginals, copula=uq.GaussianCopula(matrix))
    basis = PolynomialBasis(inputs, 3, polynomials=polynomials)
    t, w = special.roots_hermitenorm(5)
    s, v = special.roots_legendre(5)
    s, v = (t, w) if polynomials == {"x3": "normal"} else (special.ndtri((s + 1) / 2), v)
    weights = np.prod(list(itertools.product(w, w, v)), axis=1)
    psi = np.asarray(basis(inputs.from_normal(list(itertools.product(t, t, s, [0.0])))))
    close(psi.T * weights / weights.sum() @ psi, np.eye(20), atol=1e-9)


@pytest.mark.optimised
def test_kernels_under_every_transform():
    basis = PolynomialBasis(uq.Inputs([uq.LogNormal(mean=2, cv=0.3), uq.Uniform(0, 1)] * 2), 4)
    check_transforms(basis, [1.7, 0.4, 2.2, 0.9])
    check_transforms(lambda z: orthonormal_polynomials(z, recurrences.hermite(4)), [0.3, -1.0])


@pytest.mark.parametrize("size", [None, 126, 128])
def test_the_index_tables_are_rebuilt_on_loading(size, tmp_path):
    basis = PolynomialBasis(uq.Inputs([uq.Uniform(0, 1)] * 5), 4)
    basis = basis._padded(size) if size else basis
    both = [basis, jax.vmap(lambda _: basis)(np.zeros(2))]
    uq.save(tmp_path / "basis.uq", both)
    for loaded, own in zip(uq.load(tmp_path / "basis.uq"), both, strict=True):
        for found, rows in zip(loaded._factors, own._factors, strict=True):
            np.testing.assert_array_equal(found, np.asarray(rows), strict=True)

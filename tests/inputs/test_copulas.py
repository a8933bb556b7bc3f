import jax
import jax.numpy as jnp
import numpy as np
import pytest
import pyvinecopulib as pv
from scipy import special, stats

import jaxuq as uq
from jaxuq._core.keys import as_key
from tests.helpers import check_export, check_gradient, close

RNG = np.random.default_rng(0)
MATRIX = np.array([[1, 0.6, -0.3], [0.6, 1, 0.1], [-0.3, 0.1, 1]])


def peer(name, *parameters, rotation=0):
    values = np.array(parameters, float)[:, None] if parameters else np.zeros((0, 0))
    return pv.Bicop(family=getattr(pv.BicopFamily, name), rotation=rotation, parameters=values)


def normal_inputs(copula, d):
    return uq.Inputs([uq.Normal(0, 1)] * d, copula=copula)


def peer_vine():
    pairs = [
        [
            peer("clayton", 2, rotation=90),
            peer("gumbel", 1.8),
            peer("frank", -4),
            peer("student", 0.5, 4),
        ],
        [peer("gumbel", 1.4, rotation=270), peer("indep"), peer("clayton", 0.8, rotation=180)],
        [peer("gaussian", -0.3), peer("clayton", 0.5, rotation=270)],
    ]
    matrix = [[1, 1, 2, 3, 3], [2, 2, 3, 2, 0], [3, 3, 1, 0, 0], [5, 5, 0, 0, 0], [4, 0, 0, 0, 0]]
    structure = pv.RVineStructure.from_matrix(np.array(matrix, np.uint64, order="F"))
    structure.truncate(3)
    return pv.Vinecop.from_structure(structure=structure, pair_copulas=pairs)


@pytest.mark.parametrize(
    ("copula", "theirs"),
    [
        (uq.ClaytonCopula(3.0), ("clayton", 3)),
        (uq.ClaytonCopula(0.4, rotation=90), ("clayton", 0.4)),
        (uq.GumbelCopula(2.5, rotation=180), ("gumbel", 2.5)),
        (uq.GumbelCopula(1.1, rotation=270), ("gumbel", 1.1)),
        (uq.FrankCopula(7.0), ("frank", 7)),
        (uq.FrankCopula(-2.0), ("frank", -2)),
        (uq.StudentCopula([[1, -0.7], [-0.7, 1]], dof=3.5), ("student", -0.7, 3.5)),
    ],
    ids=lambda value: type(value).__name__,
)
def test_pairs_agree_with_pyvinecopulib_and_hold_in_the_tails(copula, theirs):
    theirs = peer(*theirs, rotation=getattr(copula, "rotation", 0))
    inputs, p = normal_inputs(copula, 2), np.asfortranarray(RNG.uniform(0.01, 0.99, (200, 2)))
    close(np.exp(copula.logpdf(p)), theirs.pdf(p), 1e-8)
    close(special.ndtr(inputs.to_normal(special.ndtri(p)))[:, 1], theirs.hfunc1(p), 0, 1e-8)
    close(special.ndtr(inputs.from_normal(special.ndtri(p)))[:, 1], theirs.hinv1(p), 0, 1e-8)
    far = RNG.uniform(-12, 12, (200, 2))
    close(inputs.to_normal(inputs.from_normal(far)), far, 0, 1e-6)
    if not isinstance(copula, uq.StudentCopula):
        close(copula.kendall, theirs.tau, 1e-7)
        close(
            type(copula).from_kendall(copula.kendall, rotation=copula.rotation).theta, copula.theta
        )


def test_a_vine_agrees_with_pyvinecopulib():
    theirs = peer_vine()
    vine = uq.VineCopula.from_pyvinecopulib(theirs)
    inputs, p = normal_inputs(vine, 5), np.asfortranarray(RNG.uniform(0.02, 0.98, (200, 5)))
    x = np.asfortranarray(theirs.inverse_rosenblatt(p))
    close(np.exp(vine.logpdf(x)), theirs.pdf(x), 1e-8)
    close(special.ndtr(inputs.to_normal(special.ndtri(x))), theirs.rosenblatt(x), 0, 1e-8)
    close(special.ndtr(inputs.from_normal(special.ndtri(p))), x, 0, 1e-8)


@pytest.mark.optimised
def test_student_in_three_dimensions():
    inputs = normal_inputs(uq.StudentCopula(MATRIX, dof=5), 3)
    z = np.asarray(inputs.sample(4096, method="sobol", key=0))
    t = stats.t.ppf(special.ndtr(z), 5)
    expected = stats.multivariate_t.logpdf(t, None, MATRIX, 5) - stats.t.logpdf(t, 5).sum(axis=1)
    close(inputs.logpdf(z) - stats.norm.logpdf(z).sum(axis=1), expected, 0, 1e-8)
    radii = (t * np.linalg.solve(MATRIX, t.T).T).sum(axis=1) / 3
    assert stats.kstest(radii, stats.f(3, 5).cdf).statistic < 0.01
    close(inputs.from_normal(inputs.to_normal(z)), z, 0, 1e-8)


def mixed(theta):
    edges = {
        ("a", "b"): uq.ClaytonCopula(theta[0]),
        ("b", "d"): uq.GumbelCopula(theta[1], rotation=90),
    }
    vine = uq.VineCopula(edges | {("a", "d", "b"): uq.FrankCopula(theta[2])})
    return uq.Inputs(
        {"d": uq.Normal(0, 1), "c": 2.0, "b": uq.Normal(0, 1), "a": uq.Normal(0, 1)}, copula=vine
    )


@pytest.mark.slow
def test_derivatives_in_the_parameters():
    def f(theta):
        x = mixed(theta).from_normal(jnp.array([0.3, 0.0, -1.2, 2.0]))
        return jnp.append(x, mixed(theta).logpdf(x + jnp.array([0.1, 0, 0, 0])))

    check_gradient(f, [1.5, 1.7, 0.0])
    check_export(f, np.array([1.5, 1.7, 0.0]))


@pytest.mark.parametrize(
    "copula",
    [
        uq.GaussianCopula(MATRIX),
        uq.StudentCopula(MATRIX, dof=3),
        mixed([2, 1.5, 2]).copula.copulas[0],
    ],
    ids=lambda value: type(value).__name__,
)
@pytest.mark.slow
def test_a_conditional_sample_is_independent_and_has_the_same_distribution(copula):
    """Given the first variable, the Rosenblatt transform of the rest must be independent noise."""
    u, fresh = np.random.default_rng(1).normal(size=(2, 3, 4000))

    @jax.jit
    def redrawn(keep):
        moved, stuck = copula._redraw(copula._correlate(u), keep, fresh, as_key(0))
        return copula._decorrelate(moved), stuck

    for kept in ([0], [1], [0, 2]):
        again, stuck = map(np.asarray, redrawn(np.isin(np.arange(3), kept)[:, None]))
        assert stuck.mean() < 0.005
        assert min(stats.kstest(row, "norm").pvalue for row in again) > 1e-3
        close(np.corrcoef(np.r_[again, again**2]), np.eye(6), 0, 0.09)
        if kept == [0]:
            close(np.corrcoef(again, u)[:3, 3:], np.diag([1, 0, 0]), 0, 0.06)


def test_mistakes():
    pair, marginals = uq.ClaytonCopula(1), {"a": uq.Normal(0, 1), "b": uq.Normal(0, 1), "c": 1.0}
    for call, words in (
        (lambda: uq.GumbelCopula(0.5), "at least 1"),
        (lambda: uq.ClaytonCopula.from_kendall(-0.3), "rotation"),
        (lambda: uq.ClaytonCopula(1, rotation=45), "0, 90"),
        (lambda: normal_inputs(pair, 3), "BlockCopula"),
        (
            lambda: uq.Inputs(marginals, copula=uq.BlockCopula({("a", "c"): pair})),
            "'c' is a constant",
        ),
        (lambda: uq.Inputs(marginals, copula=uq.BlockCopula({("a", "a"): pair})), "twice"),
        (lambda: uq.VineCopula({(0, 1): pair, (1, 2): pair, (0, 2): pair}), "not a vine"),
        (lambda: uq.VineCopula({(0, 1): pair, (0, 2, 1): pair}), "not a vine"),
    ):
        with pytest.raises(ValueError, match=words):
            call()


@pytest.mark.slow
def test_a_copula_serves_every_question():
    """Under Clayton's copula, P(both low) has a closed form."""

    def marginals(shift):
        copula = uq.BlockCopula({("b", "a"): uq.ClaytonCopula(2.0)})
        return uq.Inputs(
            {"a": uq.Normal(shift, 1), "c": 1.0, "b": uq.Normal(shift, 1)}, copula=copula
        )

    def both(shift):
        return (2 * special.ndtr(-shift) ** -2.0 - 1) ** -0.5

    method = uq.SubsetSimulation(target_cv=0.03)
    close(
        uq.failure_probability(lambda x: x[::2], marginals(3.5), method, system="parallel").pf,
        both(3.5),
        0.1,
    )

    x, many = (
        marginals(0.0).sample(1000, method="lhs", key=0),
        np.asarray(marginals(0.0).sample(2**16, method="sobol", key=1)),
    )
    close(
        uq.PCE.fit(x, x[:, 0] + x[:, 2], marginals(0.0)).std, (many[:, 0] + many[:, 2]).std(), 3e-3
    )

    best = uq.rbdo(jnp.sum, lambda d, x: x[0] + x[2], lambda d: marginals(d[0]), [(1, 5)], beta=2.0)
    close(best.design, [-np.quantile(many[:, 0] + many[:, 2], special.ndtr(-2)) / 2], 0.02)

    post = uq.calibrate(lambda x: x[0], marginals(0.0), -1.5, noise=0.3)
    weights = stats.norm.pdf(many[:, 0], -1.5, 0.3)
    close(post.mean, weights @ many / weights.sum(), 0, 0.04)

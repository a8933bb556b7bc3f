import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxuq as uq
from tests.helpers import check_gradient, check_transforms, close

R = np.array([[1, 0.6, -0.3], [0.6, 1, 0], [-0.3, 0, 1]])
PEERS = [stats.lognorm(0.3, scale=2), stats.gumbel_r(1, 2), stats.uniform(0, 3)]


@pytest.fixture(scope="module")
def inputs():
    marginals = {"a": PEERS[0], "k": 4.0, "b": PEERS[1], "c": PEERS[2]}
    return uq.Inputs(marginals, copula=uq.GaussianCopula(R))


@pytest.mark.optimised
def test_density_and_transforms_against_scipy(inputs):
    u = np.random.default_rng(0).normal(size=(20, 4)) * [1, 0, 1, 1]
    z = u[:, [0, 2, 3]] @ np.linalg.cholesky(R).T
    columns = [peer.ppf(stats.norm.cdf(score)) for peer, score in zip(PEERS, z.T, strict=True)]
    x = np.insert(np.column_stack(columns), 1, 4.0, axis=1)
    close(inputs.from_normal(u), x)
    close(inputs.to_normal(x), u, atol=1e-10)
    copula = stats.multivariate_normal(cov=R).logpdf(z) - stats.norm.logpdf(z).sum(axis=1)
    margins = sum(peer.logpdf(c) for peer, c in zip(PEERS, columns, strict=True))
    close(inputs.logpdf(x), copula + margins)
    assert inputs.logpdf([-1, 4, 0, 1]) == -np.inf


@pytest.mark.parametrize("seed", range(5))
def test_round_trip_in_any_units(seed):
    rng = np.random.default_rng(seed)
    unit, cv = 10.0 ** rng.uniform(-12, 12, 5), rng.uniform(0.02, 0.5, 5)
    families = (uq.Normal, uq.LogNormal, uq.Gumbel, uq.Weibull, uq.LogNormal)
    copula = uq.GaussianCopula(np.corrcoef(rng.normal(size=(5, 30))))
    plain, scaled = (
        uq.Inputs([f(mean=m, cv=c) for f, m, c in zip(families, s, cv, strict=True)], copula=copula)
        for s in (np.ones(5), unit)
    )
    u = 3 * rng.normal(size=(50, 5))
    close(scaled.from_normal(u), unit * plain.from_normal(u), 1e-9)
    close(scaled.to_normal(scaled.from_normal(u)), u, atol=1e-8)


def test_from_normal_under_every_transform(inputs):
    check_transforms(inputs.from_normal, [0.3, 0.0, -1.0, 2.0])

    def point(theta):
        marginals = [
            uq.Weibull(mean=theta[0], cv=theta[1]),
            uq.Gumbel(mean=1, std=theta[2]),
            theta[3],
        ]
        copula = uq.GaussianCopula([[1, theta[4]], [theta[4], 1]])
        return uq.Inputs(marginals, copula=copula).from_normal(jnp.array([1.0, -2.0, 0.0]))

    check_transforms(point, [3.0, 0.2, 0.5, 7.0, 0.4])


def test_frames_are_matched_by_name(inputs):
    x = np.asarray(inputs.sample(5, key=0))
    frame = pd.DataFrame(x, columns=inputs.names).assign(note="text")[["c", "note", "a", "b", "k"]]
    close(inputs.to_normal(frame), inputs.to_normal(x))
    close(inputs.to_normal(frame.iloc[2]), inputs.to_normal(x)[2])
    with pytest.raises(ValueError, match=r"no column 'a'.*Did you mean 'A'"):
        inputs.logpdf(frame.rename(columns={"a": "A"}))
    with pytest.raises(ValueError, match="transposed"):
        inputs.logpdf(x.T)


def test_a_labelled_copula_is_matched_by_name():
    matrix = pd.DataFrame([[1, 0.5], [0.5, 1]], index=["c", "a"], columns=["c", "a"])
    inputs = uq.Inputs(dict.fromkeys("abc", uq.Normal(0, 2)), copula=uq.GaussianCopula(matrix))
    close(inputs.covariance, [[4, 0, 2], [0, 4, 0], [2, 0, 4]], atol=1e-12)


def test_rank_correlations():
    for build, measure in (
        (uq.GaussianCopula.from_spearman, stats.spearmanr),
        (uq.GaussianCopula.from_kendall, stats.kendalltau),
    ):
        inputs = uq.Inputs(PEERS[:2], copula=build([[1, 0.5], [0.5, 1]]))
        close(measure(*inputs.sample(4096, method="sobol", key=0).T).statistic, 0.5, 0.01)


def test_nataf_for_lognormals():
    marginals = [uq.LogNormal(mean=1, std=1)] * 2
    copula = uq.GaussianCopula.from_pearson([[1, 0.995], [0.995, 1]], marginals)
    close(copula.matrix[0, 1], np.log(1.995) / np.log(2))
    close(copula.matrix[0, 1], 0.996389, 1e-6)
    with pytest.raises(ValueError, match=r"between -0\.5 and 1"):
        uq.GaussianCopula.from_pearson([[1, -0.6], [-0.6, 1]], marginals)


def test_nataf_keeps_the_names_of_its_marginals():
    marginals = {"a": uq.LogNormal(mean=1, std=1), "b": uq.Normal(0, 1), "c": uq.Normal(0, 1)}
    copula = uq.GaussianCopula.from_pearson([[1, 0.7], [0.7, 1]], {k: marginals[k] for k in "ca"})
    close(uq.Inputs(marginals, copula=copula).covariance[0], [1, 0, 0.7], atol=1e-9)


@pytest.mark.slow
def test_nataf_against_sampling_and_differences():
    inputs = uq.Inputs(PEERS, copula=uq.GaussianCopula.from_pearson(R, PEERS))
    x = np.asarray(inputs.sample(2**16, method="sobol", key=0))
    close(np.corrcoef(x.T), R, atol=2e-3)
    close(inputs.covariance, np.cov(x.T), atol=5e-3)

    def entry(theta):
        marginals = [uq.LogNormal(mean=1, cv=theta[0]), uq.Normal(0, 1)]
        return uq.GaussianCopula.from_pearson([[1, theta[1]], [theta[1], 1]], marginals).matrix[
            0, 1
        ]

    check_gradient(entry, [0.5, 0.4])


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        ([[1, 0.5], [0.4, 1]], "symmetric"),
        ([[4, 1], [1, 4]], "not covariances"),
        ([[1, 1], [1, 1]], "positive definite"),
        ([[1, np.nan], [np.nan, 1]], "between -1 and 1"),
        ([0.5], "square"),
        (np.eye(4), "4 variables, but there are 3"),
        (R, "'x2' is a constant"),
    ],
)
def test_bad_copulas(matrix, message):
    with pytest.raises(ValueError, match=message):
        uq.Inputs([uq.Normal(0, 1), 2.0, uq.Normal(0, 1)], copula=uq.GaussianCopula(matrix))


def test_parameters_are_leaves():
    inputs = uq.Inputs([uq.Normal(1, 2), 5.0])
    slopes = jax.grad(lambda inputs: inputs.from_normal([3.0, 0.0]).sum())(inputs)
    close(jax.tree.leaves(slopes), [1, 3, 1])

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import jaxuq as uq
from jaxuq._inputs.inference import marginals
from tests.helpers import check_export, close, finite_differences


@pytest.mark.optimised
def test_a_kernel_density_is_scipys():
    rng = np.random.default_rng(0)
    values = 2e11 + 1e9 * np.r_[rng.normal(size=300), rng.normal(6, 0.5, 100), 40]
    marginal = uq.KernelDensity(values)
    peer = stats.gaussian_kde(values, marginal.bandwidth / values.std(ddof=1))
    x = np.quantile(values, np.linspace(0, 1, 41))
    close(marginal.pdf(x), peer(x), 5e-3)
    close(marginal.cdf(x), [peer.integrate_box_1d(-np.inf, at) for at in x], 0, 5e-5)
    close(marginal.std, np.hypot(values.std(), marginal.bandwidth), 1e-3)
    u = np.linspace(-12, 12, 97)
    close(marginal.to_normal(marginal.from_normal(u)), u, 0, 1e-6)
    close(marginal.pdf(x[5:8]), np.diag(finite_differences(marginal.cdf, x[5:8], 1e-8)), 1e-5)
    check_export(marginal.from_normal, u)

    with pytest.raises(TypeError, match="tabulated"):
        jax.grad(lambda own: own.std)(marginal)

    bounded = uq.KernelDensity(np.linspace(0, 1, 1001), low=0, high=1)
    close(bounded.pdf([1e-6, 0.5, 0.999, 1.1]), [1, 1, 1, 0], 0.01)


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ({"low": -1, "high": 3}, stats.uniform(-1, 4)),
        ({"low": 1e9, "mean": 3e9}, stats.expon(1e9, 2e9)),
        ({"mean": 5, "std": 1e-3}, stats.norm(5, 1e-3)),
        ({"low": 0, "mean": (2 / np.pi) ** 0.5, "std": (1 - 2 / np.pi) ** 0.5}, stats.halfnorm()),
    ],
)
def test_maximum_entropy_gives_the_known_distributions(given, expected):
    marginal, p = uq.MaxEntropy(**given), np.array([1e-7, 0.01, 0.5, 0.9, 1 - 1e-7])
    close(marginal.to_normal(expected.ppf(p)), stats.norm.ppf(p), 0, 1e-4)


def test_maximum_entropy_meets_four_moments_or_says_why_not():
    marginal = uq.MaxEntropy(low=-4, mean=0, std=1, skewness=0.5, kurtosis=2.6)
    x = np.linspace(-4, 8, 4001)
    density = np.asarray(marginal.pdf(x))
    close([integrate.simpson(density * x**k, x=x) for k in range(5)], [1, 0, 1, 0.5, 2.6], 0, 2e-4)
    for given in ({"low": 0, "mean": 1, "std": 2}, {"low": 0, "high": 1, "mean": 0.5, "std": 0.6}):
        with pytest.raises(ValueError, match="No distribution"):
            uq.MaxEntropy(**given)
    with pytest.raises(ValueError, match="two bounds"):
        uq.MaxEntropy(mean=1)


def test_the_predictive_distribution_of_a_conjugate_prior_is_students():
    values = np.array([31.0, 36.5, 29.0, 34.0])

    def family(score, precision):
        return uq.Normal(30 + score / (2 * precision) ** 0.5, precision**-0.5)

    prior = {"score": uq.Normal(0, 1), "precision": uq.Gamma.from_parameters(shape=3, rate=20)}
    marginal, mean = uq.Predictive(family, values, prior), values.mean()
    rate = 20 + 2 * values.var() + 2 * 4 * (mean - 30) ** 2 / 12
    expected = stats.t(10, (60 + 4 * mean) / 6, (rate * 7 / 30) ** 0.5)
    p = np.array([1e-6, 1e-3, 0.05, 0.5, 0.999])
    close(marginal.cdf(expected.ppf(p)), p, 2e-3)
    # Under wide priors the posterior is a funnel. The mean integrates out exactly.
    wide = uq.Predictive(
        uq.Normal, [31, 32, 33], {"mean": uq.Normal(30, 20), "std": uq.LogNormal(mean=3, cv=1)}
    )
    s = np.geomspace(0.02, 300, 4000)
    weights = stats.lognorm.pdf(s, np.log(2) ** 0.5, 0, 3 / 2**0.5) / s * np.exp(-1 / s**2)
    weights *= stats.norm.pdf(32, 30, np.hypot(20, s / 3**0.5))
    left = 1 / (1 / 400 + 3 / s**2)
    below = stats.norm.cdf(25, left * (30 / 400 + 96 / s**2), np.sqrt(left + s**2))
    close(wide.cdf(25.0), weights @ below / weights.sum(), 3e-3)
    with pytest.raises(ValueError, match="units"):
        uq.Predictive(uq.Normal, [3e7], {"mean": uq.Normal(30, 4), "std": 3})


@pytest.mark.slow
def test_known_families_and_parameters_are_recovered():
    peers = {
        "Normal": stats.norm(-5, 2),
        "LogNormal": stats.lognorm(0.5, 0, 2e11),
        "Gumbel": stats.gumbel_r(1e-6, 1e-6),
        "Weibull": stats.weibull_min(1.6, 0, 3),
        "Gamma": stats.gamma(2.5),
        "Uniform": stats.uniform(2, 3),
        "Student": stats.t(3, 1, 2),
        "Beta": stats.beta(2, 0.8),
        "Truncated": stats.truncnorm(-0.5, np.inf, -4, 2),
    }
    rng = np.random.default_rng(0)
    table = {name: marginal.rvs(3000, rng) for name, marginal in peers.items()}
    table["KernelDensity"] = rng.normal(5 * rng.integers(2, size=3000))
    options = {
        "bounds": {"Beta": (0, 1), "Truncated": (-5, None)},
        "marginals": {"Truncated": uq.Normal},
    }
    inputs = uq.Inputs.fit(table, **options)
    assert [type(marginal).__name__ for marginal in inputs.marginals] == list(
        table
    ) and inputs.copula is None
    close(inputs["LogNormal"].log_std, np.log(table["LogNormal"]).std())
    close([inputs["Weibull"].shape, inputs["Student"].dof], [1.6, 3], 0.12)
    close(inputs["Truncated"].law.location, -4, 0, 0.25)
    assert (inputs.distances < 0.025).all() and "fits no family" in str(inputs)
    expected = (
        2 * np.log(3000)
        - 2 * stats.norm(*stats.norm.fit(table["Normal"])).logpdf(table["Normal"]).sum()
    )
    close(inputs.scores["Normal"]["Normal"], expected)


def test_the_test_of_fit_allows_for_the_fitted_parameters():
    rng, free = np.random.default_rng(0), (-np.inf, np.inf)

    def p_values(draw):
        samples = [draw(size=40) for _ in range(30)]
        return [
            marginals.p_value(marginals.maximum_likelihood("Normal", x, free), x, rng)
            for x in samples
        ]

    assert stats.kstest(p_values(rng.normal), "uniform").pvalue > 0.01
    x = rng.gamma(2, size=80)
    assert marginals.p_value(marginals.maximum_likelihood("Normal", x, free), x, rng) < 0.02
    close(
        marginals.anderson_darling(stats.norm.cdf(np.sort(x), x.mean(), x.std(ddof=1))),
        stats.goodness_of_fit(stats.norm, x, n_mc_samples=1).statistic,
    )


def test_known_copulas_are_recovered_in_blocks():
    vine = uq.VineCopula(
        {("e", "f"): uq.ClaytonCopula(3), ("f", "g"): uq.GumbelCopula(2, rotation=90)}
    )
    blocks = {("a", "c"): uq.GumbelCopula(2, rotation=270), ("e", "f", "g"): vine}
    true = uq.Inputs(dict.fromkeys("abcefg", uq.Normal(0, 1)), copula=uq.BlockCopula(blocks))
    table = pd.DataFrame(np.asarray(true.sample(1000, key=0)), columns=true.names)
    t = stats.multivariate_t(None, [[1, 0.5], [0.5, 1]], 3).rvs(1000, np.random.default_rng(0))
    found = uq.Inputs.fit(table.assign(h=t[:, 0], i=t[:, 1]), marginals="kernel").copula
    assert found.groups == (("a", "c"), ("e", "f", "g"), ("h", "i"))
    pair, vine, student = found.copulas
    assert (type(pair), pair.rotation) == (uq.GumbelCopula, 270)
    close([pair.theta, student.matrix[0, 1]], [2, 0.5], 0.12)
    close(student.dof, 3, 0.4)
    edges = {frozenset(edge): copula for edge, copula in vine.edges.items() if copula is not None}
    close([edges[frozenset("ef")].kendall, edges[frozenset("fg")].kendall], [0.6, -0.5], 0.08)
    assert type(edges[frozenset("ef")]) is uq.ClaytonCopula


def test_odd_columns_are_named():
    good = np.random.default_rng(0).normal(size=50)
    for column, words in (
        (["steel"] * 50, "'b' does not hold numbers"),
        (pd.date_range("2020-01-01", periods=50), "'b' does not hold numbers"),
        ([1.0, 2.0] + [None] * 48, "'b' has 2 numbers in 50 rows"),
        ([*good[:49], np.nan], "'b' lacks a finite number in rows 49"),
    ):
        with pytest.raises(uq.JaxUQError, match=words):
            uq.Inputs.fit(pd.DataFrame({"a": good, "b": column}))
    with pytest.warns(uq.JaxUQWarning, match="'b' is constant"):
        inputs = uq.Inputs.fit(
            {"a": [*good[:49], np.nan], "b": [3] * 50}, marginals=uq.Normal, on_invalid="drop"
        )
    close(inputs.mean, [good[:49].mean(), 3])
    with pytest.raises(ValueError, match="'a' cannot be fitted by 'LogNormal'"):
        uq.Inputs.fit({"a": good}, marginals=uq.LogNormal)
    with pytest.warns(uq.JaxUQWarning, match="misses some of the dependence"):
        uq.Inputs.fit({"a": good, "b": good**2}, marginals="kernel", copula="gaussian")


def test_one_dependent_pair_leaves_the_other_columns_out():
    a, b, c = np.random.default_rng(0).normal(size=(3, 300))
    fitted = uq.Inputs.fit({"a": a, "b": a + b / 2, "c": c}, marginals=uq.Normal)
    assert fitted.copula.groups == (("a", "b"),)

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxuq as uq
from tests.helpers import check_export, close, finite_differences

# Bounds sit at 0, where floats can resolve a tail of 1e-19.
PEERS = {
    "normal": stats.norm(2, 3),
    "lognormal": stats.lognorm(0.4, scale=7),
    "uniform": stats.uniform(-3, 3),
    "gumbel": stats.gumbel_r(10, 2),
    "gumbel of minima": stats.gumbel_l(loc=10, scale=2),
    "weibull": stats.weibull_min(1.7, scale=3),
    "gamma": stats.gamma(2.5, scale=3),
    "beta": stats.beta(2, 3.5, scale=4),
    "exponential": stats.expon(scale=2),
    "logistic": stats.logistic(1, 2),
    "laplace": stats.laplace(1, 2),
    "rayleigh": stats.rayleigh(scale=2),
    "student": stats.t(df=6, loc=1, scale=2),
    "triangular": stats.triang(0.3, scale=5),
    "gev": stats.genextreme(-0.1, 1, 2),
    "truncated": stats.truncnorm(-0.5, np.inf, 1, 2),
}
AWKWARD = [
    *(stats.gamma(a, scale=3) for a in (0.05, 1, 400, 1e5)),
    *(stats.beta(a, b) for a, b in ((0.1, 0.2), (1, 1), (0.5, 300), (2000, 3000))),
    *(stats.t(dof) for dof in (1, 2.5, 1e4)),
    *(stats.genextreme(c) for c in (0, 1e-9, -0.4, 0.6)),
    *(stats.triang(c) for c in (0, 1)),
    *(stats.weibull_min(c, 1, 2) for c in (0.4, 60)),
    stats.truncnorm(-50, -40),
    stats.truncnorm(-1, 2),
    stats.truncexpon(3, 1, 2),
    stats.chi2(3),
    stats.halfnorm(1, 2),
]
P = np.array([1e-4, 0.01, 0.2, 0.5, 0.77, 0.97, 0.9999])
U = np.array([-30, -12, -9, -5, -0.7, 0, 0.4, 5, 9, 12, 30])


def convert(peer):
    return uq.Inputs([peer])[0]


@jax.jit
def profile(marginal, x, p):
    return (
        marginal.logpdf(x),
        marginal.pdf(x),
        marginal.cdf(x),
        marginal.sf(x),
        marginal.quantile(p),
        marginal.mean,
        marginal.std,
    )


def check_against(peer, marginal):
    x = peer.ppf(P)
    x = np.where(x < peer.support()[1], x, peer.median())
    logpdf, pdf, cdf, sf, quantile, mean, std = profile(marginal, x, P)
    close(logpdf, peer.logpdf(x), 1e-8, 1e-9)
    close(pdf, peer.pdf(x), 1e-8)
    close(cdf, peer.cdf(x), 1e-8)
    close(sf, peer.sf(x), 1e-8)
    close(quantile, peer.ppf(P), 1e-8, 1e-10)
    close(marginal.support, peer.support())
    return mean, std


@pytest.mark.parametrize("name", PEERS)
def test_agrees_with_scipy(name):
    peer = PEERS[name]
    close(check_against(peer, convert(peer)), (peer.mean(), peer.std()))


@pytest.mark.filterwarnings("ignore:invalid value:RuntimeWarning:scipy")
@pytest.mark.parametrize("peer", AWKWARD, ids=lambda peer: f"{peer.dist.name}{peer.args}")
def test_agrees_with_scipy_at_awkward_shapes(peer):
    mean, std = check_against(peer, convert(peer))
    if peer.args == (1e-9,):  # SciPy's own formula cancels here.
        peer = stats.gumbel_r()
    if np.isfinite(peer.std()):
        close((mean, std), (peer.mean(), peer.std()), 1e-6)
    else:
        assert not np.isfinite(std)


@pytest.mark.parametrize("name", PEERS)
def test_normal_space_round_trip_in_both_tails(name):
    peer = PEERS[name]
    marginal, (low, high) = convert(peer), peer.support()
    x = np.asarray(marginal.from_normal(U))
    assert np.isfinite(x).all() and (low <= x).all() and (x <= high).all()
    # Next to a bound other than 0, floats themselves run out.
    resolved = (x - low > 1e-7 * abs(x)) & (high - x > 1e-7 * abs(x))
    assert resolved[2] or resolved[-3]
    close(np.asarray(marginal.to_normal(x))[resolved], U[resolved], 1e-8, 1e-12)
    if name != "truncated":
        close(x[-3], peer.isf(special.ndtr(-9)), 1e-7, 1e-15)
        close(x[2], peer.ppf(special.ndtr(-9)), 1e-7)


@pytest.mark.parametrize("name", PEERS)
def test_ends_and_outside(name):
    peer = PEERS[name]
    marginal, (low, high) = convert(peer), peer.support()
    x = np.array([low - 1, low, high, high + 1, np.nan, -np.inf, np.inf])
    _, pdf, cdf, sf, quantile, *_ = profile(marginal, x, np.array([0, 1, -0.1, 1.1, np.nan, 0, 0]))
    close(cdf, [0, 0, 1, 1, np.nan, 0, 1])
    close(sf, [1, 1, 0, 0, np.nan, 1, 0])
    close(np.asarray(pdf)[[0, 3, 4, 5, 6]], [0, 0, np.nan, 0, 0])
    close(quantile[:5], [low, high, np.nan, np.nan, np.nan])


@pytest.mark.parametrize("name", PEERS)
def test_differentiable_in_every_parameter(name):
    peer = PEERS[name]
    leaves, structure = jax.tree.flatten(convert(peer))
    finite = np.flatnonzero(np.isfinite(leaves))
    x = peer.ppf([0.05, 0.8])

    def outputs(values):
        changed = dict(zip(finite, values, strict=True))
        marginal = structure.unflatten([changed.get(i, leaf) for i, leaf in enumerate(leaves)])
        return jnp.concatenate(
            [marginal.from_normal(jnp.array([-2.0, 0.0, 9.0])), marginal.to_normal(x)]
        )

    values = np.array(leaves)[finite]
    expected = finite_differences(jax.jit(outputs), values, 1e-5)
    close(jax.jit(jax.jacrev(outputs))(values), expected, 1e-5, 1e-6)
    check_export(outputs, values)


BY_MOMENTS = [
    (uq.Normal, {}),
    (uq.LogNormal, {"low": 1}),
    (uq.Uniform, {}),
    (uq.Gumbel, {}),
    (uq.Gumbel, {"minima": True}),
    (uq.Weibull, {}),
    (uq.Gamma, {"low": -2}),
    (uq.Beta, {"low": 2, "high": 12}),
    (uq.Exponential, {}),
    (uq.Logistic, {}),
    (uq.Laplace, {}),
    (uq.Rayleigh, {}),
    (uq.Student, {"dof": 5}),
    (uq.Triangular, {}),
    (uq.GEV, {"shape": 0.2}),
]


@pytest.mark.parametrize(("family", "options"), BY_MOMENTS)
def test_built_by_moments(family, options):
    def moments(given):
        marginal = family(mean=given[0], std=given[1], **options)
        return jnp.stack([marginal.mean, marginal.std])

    marginal = family(mean=5, cv=0.2, **options)
    close([marginal.mean, marginal.std], [5, 1])
    close(jax.jit(jax.jacrev(moments))(np.array([5.0, 1.0])), np.eye(2), atol=1e-9)


@pytest.mark.parametrize("cv", [1e-6, 0.01, 1, 30])
def test_weibull_reaches_any_coefficient_of_variation(cv):
    marginal = uq.Weibull(mean=1e-9, cv=cv)
    close([marginal.mean, marginal.std], [1e-9, cv * 1e-9])


@pytest.mark.optimised
def test_second_derivative_through_a_root():
    def tail(cv):
        return uq.Gamma(mean=2.0, cv=cv).from_normal(3.0)

    def peer(cv):
        return stats.gamma(cv**-2, scale=2 * cv**2).isf(special.ndtr(-3))

    expected = (peer(0.501) - 2 * peer(0.5) + peer(0.499)) / 1e-6
    close(jax.jit(jax.grad(jax.grad(tail)))(0.5), expected, 1e-5)


def test_truncation_far_in_a_tail():
    marginal = uq.Truncated(uq.Normal(0, 1), low=12)
    found = [marginal.mean, marginal.std, marginal.quantile(0.5), marginal.pdf(12.05)]
    close(found, [12.082214, 0.081675, 12.057235, 6.622576], 0, 1e-6)
    draws = marginal.sample(1000, key=0)
    assert np.isfinite(draws).all() and draws.min() >= 12


def test_truncation_of_a_truncated_distribution_with_a_kink():
    marginal = uq.Truncated(uq.Truncated(stats.laplace(), low=-1), high=2)
    mean = stats.laplace.expect(lb=-1, ub=2, conditional=True, points=[0])
    close(marginal.mean, mean, 1e-9)


def test_a_truncated_scipy_distribution_can_be_truncated_again():
    marginal = uq.Truncated(stats.halfnorm(1, 2), high=5)
    close(marginal.support, [1, 5])
    close(marginal.cdf(P + 2), stats.truncnorm(0, 2, 1, 2).cdf(P + 2))


def test_a_distant_bound_leaves_the_gradient_alone():
    close(
        jax.grad(lambda m: uq.Truncated(uq.Gumbel(mean=m, std=1e-3), low=0).from_normal(0.0))(2.0),
        1,
    )


def test_exponential_where_the_normal_cdf_rounds_to_one():
    marginal = uq.Exponential(mean=1)
    close(marginal.from_normal(9), 43.628149, 1e-8)
    close(marginal.to_normal(marginal.from_normal(9)), 9)


def test_parameters_are_named():
    marginal = uq.Gumbel.from_parameters(location=10, scale=2)
    close([marginal.mean, marginal.std], [11.154431, 2.565100], 0, 5e-7)
    close(uq.Gamma.from_parameters(shape=3, rate=2).mean, 1.5)
    with pytest.raises(TypeError):
        uq.Gumbel(10, 2)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: uq.Normal(-50, 0.1 * -50), "`std` must be positive"),
        (lambda: uq.Normal(1), "exactly one of `std` and `cv`"),
        (lambda: uq.Normal(0, cv=0.1), "give `std`"),
        (lambda: uq.Normal([0, 1], 1), "`mean` must be one number"),
        (lambda: uq.Normal("a", 1), "`mean` must hold real numbers"),
        (lambda: uq.Normal(np.nan, 1), "`mean` must be a finite"),
        (lambda: uq.LogNormal(mean=-1, cv=0.1), "must exceed `low`"),
        (lambda: uq.Uniform(1, 1), "`high` must exceed `low`"),
        (lambda: uq.Uniform(0, 1, mean=2), "`low` and `high`, or"),
        (lambda: uq.Beta(mean=0.5, std=0.6), "`std` of a Beta"),
        (lambda: uq.Student(dof=2, mean=0, std=1), "from_parameters"),
        (lambda: uq.Triangular(low=0, mode=2, high=1), "`mode`"),
        (lambda: uq.Exponential(mean=2, std=1, low=0), "drop one"),
        (lambda: uq.Truncated(uq.Uniform(0, 1), low=2), "leave nothing"),
        (lambda: uq.Normal(0, 1).quantile(95), "between 0 and 1"),
        (lambda: uq.Inputs([stats.poisson(2)]), "poisson has no counterpart"),
        (lambda: uq.Inputs({"E": stats.norm}), "Input 'E' must be a marginal"),
    ],
)
def test_bad_arguments_are_named(build, message):
    with pytest.raises(uq.JaxUQError, match=message) as caught:
        build()
    assert isinstance(caught.value, ValueError | TypeError)


def test_an_invalid_traced_parameter_gives_nan_and_a_nan_gradient():
    value, slope = jax.jit(jax.value_and_grad(lambda s: uq.Normal(0, s).from_normal(1.0)))(-1.0)
    assert np.isnan(value) and np.isnan(slope)


def test_numpyro_distributions():
    import numpyro.distributions as dist

    peers = [
        dist.Normal(1, 2),
        dist.HalfNormal(2),
        dist.LogNormal(0.1, 0.5),
        dist.Uniform(0, 2),
        dist.Gumbel(1, 2),
        dist.Weibull(2, 3),
        dist.Gamma(2, 3),
        dist.Chi2(3),
        dist.Beta(2, 3),
        dist.Exponential(2),
        dist.Logistic(1, 2),
        dist.Laplace(1, 2),
        dist.StudentT(4, 1, 2),
        dist.TruncatedNormal(1, 2, low=0),
        dist.TruncatedNormal(1, 2, low=0, high=1),
    ]
    marginals = uq.Inputs(peers).marginals
    ours = jax.jit(lambda: [marginal.logpdf(0.4) for marginal in marginals])()
    close(ours, jax.jit(lambda: [peer.log_prob(0.4) for peer in peers])(), 1e-7)


def test_scipy_random_variables():
    close(uq.Inputs([stats.Normal(mu=1, sigma=2), stats.Uniform(a=0, b=3)]).mean, [1, 1.5])


class Frechet(uq.Marginal):
    scale: float
    support = (0.0, jnp.inf)

    def cdf(self, x):
        return jnp.exp(-((x / self.scale) ** -6.0))


class Sigmoid(uq.Marginal):
    centre: float
    width: float

    def cdf(self, x):
        return 1 / (1 + jnp.exp(-(x - self.centre) / self.width))


class LossySigmoid(uq.Marginal):
    """The derivative of `sigmoid` is s(1 − s), which is 0 wherever s rounds to 1."""

    def cdf(self, x):
        return jax.nn.sigmoid(x)


class SigmoidWithTail(LossySigmoid):
    def sf(self, x):
        return jax.nn.sigmoid(-x)


def test_a_tail_that_the_cdf_does_not_resolve_is_nan_until_sf_is_given():
    u = np.array([1.0, 9.0])
    expected = special.log_ndtr(u) - special.log_ndtr(-u)
    close(LossySigmoid().from_normal(u), [expected[0], np.nan])
    close(SigmoidWithTail().from_normal(u), expected)


@pytest.mark.slow
def test_a_distribution_from_its_cdf_alone():
    peer, marginal = stats.invweibull(6, scale=2e11), Frechet(2e11)
    close(check_against(peer, marginal), (peer.mean(), peer.std()), 1e-8)
    u = np.array([-12.0, -9, 9, 12])
    expected = np.r_[peer.ppf(special.ndtr(u[:2])), peer.isf(special.ndtr(-u[2:]))]
    close(marginal.from_normal(u), expected, 1e-8)
    close(marginal.to_normal(expected), u, 1e-8)
    close(
        jax.jit(jax.grad(lambda s: Frechet(s).from_normal(u).sum()))(2e11),
        expected.sum() / 2e11,
        1e-7,
    )


@pytest.mark.parametrize(("centre", "width"), [(0.0, 1e-12), (-2e11, 1e9), (3.0, 1.0)])
def test_a_users_distribution_in_any_units(centre, width):
    u = np.array([-9.0, -1, 0.5, 9])
    expected = special.log_ndtr(u) - special.log_ndtr(-u)
    close((Sigmoid(centre, width).from_normal(u) - centre) / width, expected, 1e-7)

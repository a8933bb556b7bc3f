"""Reliability methods written with public names only."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxuq as uq
from tests.helpers import check_export, close

INPUTS = uq.Inputs({"R": uq.Normal(25, 3), "c": 2.0, "S": uq.Normal(5, 2)})


def margin(x):
    """Normal, with the mean 15 and the standard deviation 5, so β = 3."""
    return x[0] - x[1] * x[2]


class HLRF(uq.ReliabilityMethod):
    """A fixed number of steps of the HL-RF iteration."""

    n_steps: int = 3

    def estimate(self, limit_state, key):
        u = np.zeros(limit_state.dimension)
        for _ in range(self.n_steps):
            value, slope = limit_state.value_and_gradient(u)
            beta = (value - slope @ u) / jnp.linalg.norm(slope)
            u = -beta * slope / jnp.linalg.norm(slope)
        evaluations, gradients = limit_state.gradient_cost
        return uq.FailureProbability.from_pf(
            jax.scipy.special.ndtr(-beta),
            method="HL-RF",
            n_evaluations=self.n_steps * (1 + evaluations),
            n_gradients=self.n_steps * gradients,
        )


class Widened(uq.ReliabilityMethod):
    """Importance sampling from a wider normal distribution."""

    n: int = 40_000
    width: float = 2.0

    def estimate(self, limit_state, key):
        u = self.width * jax.random.normal(key, (self.n, limit_state.dimension))
        logs = jax.scipy.stats.norm.logpdf(u) - jax.scipy.stats.norm.logpdf(u, scale=self.width)
        terms = jnp.where(limit_state(u) <= 0, jnp.exp(logs.sum(axis=1)), 0.0)
        cv = terms.std() / terms.mean() / self.n**0.5
        return uq.FailureProbability.from_pf(
            terms.mean(), cv=cv, method="widened sampling", n_evaluations=self.n
        )


def received(g, inputs, **options):
    """The limit state that `failure_probability` hands to a method."""
    seen = []

    class Spy(uq.ReliabilityMethod):
        def estimate(self, limit_state, key):
            seen.append(limit_state)
            return uq.FailureProbability.from_pf(0.5, method="spy", n_evaluations=0)

    uq.failure_probability(g, inputs, Spy(), **options)
    return seen[0]


@pytest.mark.parametrize("kind", ["function", "surrogate", "differences", "gradient", "noisy"])
def test_a_method_works_on_every_kind_of_model_and_can_count_its_runs(kind):
    calls = [0, 0]

    def counted(i, function):
        def call(x):
            calls[i] += 1
            return function(x)

        return call

    gradient = counted(1, lambda x: [1, -x[2], -x[1]]) if kind == "gradient" else None
    resolution = [1e-3] * 3 if kind == "noisy" else None
    g = uq.BlackBox(counted(0, margin), gradient=gradient, resolution=resolution)
    if kind == "surrogate":
        x = INPUTS.sample(20, key=0)
        g = uq.PCE.fit(x, margin(x.T), INPUTS, degree=1)
    result = uq.failure_probability(margin if kind == "function" else g, INPUTS, HLRF())
    close([result.beta, result.pf], [3, stats.norm.sf(3)], 1e-8)
    assert result.converged and np.isnan([result.cv, *result.interval]).all()
    cost = [3, 3] if kind in ("function", "surrogate") else calls
    assert [result.n_evaluations, result.n_gradients] == cost


@pytest.mark.parametrize("wrap", [lambda g: g, uq.BlackBox], ids=["function", "black box"])
@pytest.mark.parametrize("system", ["series", "parallel"])
def test_the_limit_state_combines_a_system_in_standard_normal_space(wrap, system):
    inputs = uq.Inputs([uq.LogNormal.from_parameters(log_mean=0, log_std=1), 7.0, uq.Normal(1, 2)])
    limit_state = received(wrap(lambda x: jnp.stack([x[0], x[2]])), inputs, system=system)
    assert limit_state.dimension == 2 and limit_state.traceable == (wrap is not uq.BlackBox)
    u = np.array([[1.0, 0.0], [0.0, 1.0]])
    close(limit_state.to_physical(u), [[np.e, 7, 1], [1, 7, 3]])
    close(limit_state.to_physical(u[1]), [1, 7, 3])
    values, gradients = {
        "series": ([1, 1], [[0, 2], [1, 0]]),
        "parallel": ([np.e, 3], [[np.e, 0], [0, 2]]),
    }[system]
    close(limit_state(u), values)
    close(limit_state.value_and_gradient(u, step=1e-7)[0], values)
    close(limit_state.value_and_gradient(u, step=1e-7)[1], gradients, 1e-6, 1e-7)
    assert limit_state(u[0]).shape == ()
    with pytest.raises(uq.JaxUQError, match=r"shape \(2,\) or \(n, 2\)"):
        limit_state(np.zeros((2, 3)))


def test_nan_counts_as_failure():
    limit_state = received(lambda x: jnp.sqrt(x[0]), uq.Inputs([uq.Normal(0, 1)]))
    close(limit_state([[4.0], [-1.0]]), [2, -np.inf])


def test_a_pure_method_works_under_jit_vmap_and_grad():
    def beta(theta):
        inputs = uq.Inputs([uq.Normal(theta[0], 3), uq.Normal(10, 4)])
        return uq.failure_probability(lambda x: x[0] - x[1] - theta[1], inputs, HLRF(1)).beta

    thetas = np.array([[25.0, 0.0], [30.0, 10.0]])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(beta)))(thetas)
    close(values, [3, 2])
    close(slopes, [[0.2, -0.2]] * 2)
    close(jax.grad(beta)(thetas[0]), [0.2, -0.2])
    check_export(beta, thetas[0])


def test_an_unknown_error_does_not_spoil_the_derivatives():
    def numbers(pf):
        result = uq.FailureProbability.from_pf(pf, method="mine", n_evaluations=1)
        return jnp.r_[result.pf, result.beta, result.interval]

    close(jax.jacrev(numbers)(stats.norm.sf(2))[:2], [1, -1 / stats.norm.pdf(2)])


def test_a_sampler_has_an_interval_and_its_zero_derivative_is_refused():
    def estimate(shift, key=0):
        return uq.failure_probability(lambda x: margin(x) + shift, INPUTS, Widened(), key=key)

    result = estimate(0.0)
    assert result.converged and result.cv < 0.05
    assert abs(np.log(result.pf / stats.norm.sf(3))) < 4 * result.cv
    close(np.log(result.interval / result.pf), stats.norm.interval(0.95, scale=result.cv))
    close(jax.jit(estimate)(0.0, 0).pf, result.pf)
    assert estimate(0.0, 1).pf != result.pf
    for function in (lambda t: estimate(t).pf, jax.jit(lambda t: estimate(t).beta)):
        with pytest.raises(uq.JaxUQError, match="counts failures"):
            jax.grad(function)(0.0)
    with pytest.warns(uq.ConvergenceWarning, match="No failure"):
        close(estimate(100.0).interval, [0, 1])


@pytest.mark.parametrize("inner", [uq.FOSM(), uq.MonteCarlo(20_000)], ids=["FOSM", "Monte Carlo"])
def test_a_method_may_hand_over_to_a_built_in_one(inner):
    class Fixed(uq.ReliabilityMethod):
        def estimate(self, limit_state, key):
            return inner.estimate(limit_state, 5)

    expected = uq.failure_probability(margin, INPUTS, inner, key=5)
    assert uq.failure_probability(margin, INPUTS, Fixed()).pf == expected.pf


def test_a_method_bounds_pf_over_a_p_box():
    marginals = {"R": uq.PBox(uq.Normal, mean=(20, 25), std=3), "S": uq.Normal(10, 4)}
    inputs = uq.ImpreciseInputs(marginals)
    close(uq.bound_failure_probability(lambda x: x[0] - x[1], inputs, HLRF(1)).beta, [2, 3], 1e-6)


def test_a_method_checks_an_optimal_design():
    def size(check):
        inputs = uq.Inputs([uq.Normal(0, 1)] * 2)
        return uq.rbdo(jnp.sum, lambda d, x: d[0] - x.sum(), inputs, [(1, 9)], beta=3, check=check)

    best = size(Widened())
    close(best.sampled_beta, 3, 0.01)
    assert best.converged and best.n_check_evaluations == Widened().n
    with pytest.raises(uq.JaxUQError, match="must give an interval"):
        size(HLRF())


def test_a_method_and_its_result_print_save_and_load(tmp_path):
    result = uq.failure_probability(margin, INPUTS, Widened(width=1.5))
    assert "Failure probability by widened sampling" in repr(result)
    assert "width=1.5" in repr(Widened(width=1.5))
    uq.save(tmp_path / "study.uq", [Widened(width=1.5), result])
    method, loaded = uq.load(tmp_path / "study.uq", custom=[Widened])
    assert repr(loaded) == repr(result)
    assert uq.failure_probability(margin, INPUTS, method).pf == result.pf


@pytest.mark.parametrize(
    ("pf", "options", "status"),
    [
        (np.nan, {}, "NOT_FINITE"),
        (0.0, {}, "NO_FAILURE"),
        (0.1, {"cv": 0.6}, "FEW_FAILURES"),
        (0.0, {"status": uq.Status.TARGET_MISSED}, "TARGET_MISSED"),
    ],
)
def test_a_result_that_has_not_converged_says_why_and_has_no_derivative(pf, options, status):
    def build(pf):
        return uq.FailureProbability.from_pf(pf, method="mine", n_evaluations=1, **options)

    assert build(pf).status.name == status
    assert np.isnan(jax.grad(lambda pf: build(pf).pf)(pf))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"pf": 1.2}, "`pf` must lie between 0 and 1"),
        ({"pf": [0.1, 0.2]}, "`pf` must have shape"),
        ({"cv": -1}, "`cv` must lie"),
        ({"interval": 0.1}, "`interval` must have shape"),
        ({"n_evaluations": 0.5}, "whole number"),
        ({"status": True}, "must be a `uq.Status`"),
        ({"method": HLRF()}, "name to print"),
    ],
)
def test_a_wrong_result_is_refused(options, message):
    with pytest.raises(uq.JaxUQError, match=message):
        uq.FailureProbability.from_pf(**{"pf": 0.1, "method": "m", "n_evaluations": 1} | options)


def test_a_bare_number_is_no_result():
    class Bare(uq.ReliabilityMethod):
        def estimate(self, limit_state, key):
            return 0.1

    with pytest.raises(uq.JaxUQError, match=r"Bare\.estimate.*from_pf"):
        uq.failure_probability(margin, INPUTS, Bare())

"""FOSM, FORM, SORM and inverse FORM against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, optimize, stats

import jaxuq as uq
from tests.helpers import check_export, close, compilations, finite_differences
from tests.reliability.cases import one_of, standard, tail, truss_deflection

PLANE = standard(2)
CASES = {
    "mean fails": lambda u: (4 + u[0]) - (5 + u[1]),
    "saddle": lambda u: 4 - u[0] * u[1],
    "never": lambda u: 1 + u[0] ** 2,
    "convex": lambda u: 3 - u[0] + 0.1 * u[1] ** 2,
    "very convex": lambda u: 3 - u[0] + 5 * (u[1] - 0.3) ** 2,
    "singular": lambda u: 3 - u[0] - u[1] ** 2 / 6,
    "concave": lambda u: 3 - u[0] - u[1] ** 2 / 2,
    "slab": lambda u: u[0] ** 2 - 0.25,
    "steep": lambda u: jnp.exp(3 * (5 - u[0])) - 1,
    "corner": lambda u: jnp.maximum(2 - u[0], 2 - u[1]),
    "not finite": lambda u: jnp.sqrt(2 - u[0]) + 0.5 - 0.1 * u[1],
    "convex, mean fails": lambda u: u[0] - 3 - 0.1 * u[1] ** 2,
    "through the origin": lambda u: u[0] + u[1],
    "four branches": uq.problems.four_branch().model,
}


def form(name):
    return uq.failure_probability(one_of(CASES, name), PLANE, uq.FORM())


def sorm(name):
    return uq.failure_probability(one_of(CASES, name), PLANE, uq.SORM())


def test_the_index_is_negative_where_the_mean_fails():
    result = form("mean fails")
    close([result.beta, result.pf], [-0.707107, 0.760250], 1e-6)
    close(result.alpha, [-(0.5**0.5), 0.5**0.5])
    close(form("through the origin").pf, 0.5)


def test_it_escapes_a_zero_gradient_and_finds_both_design_points():
    result = form("saddle")
    close(np.sort(result.design_points, axis=0), [[-2, -2], [2, 2]], 1e-5)
    close([result.beta, result.pf], [8**0.5, 2 * tail(8**0.5)])
    assert "design points at" in repr(result)
    close(sorm("saddle").pf, 3.230e-3, 0.03)
    close(form("four branches").distances, [3] * 4)
    close(form("four branches").pf, 1 - (1 - 2 * tail(3)) ** 2, 2e-3)


def test_the_search_survives_strong_curvature_and_steepness():
    nearest = optimize.minimize_scalar(lambda v: np.hypot(3 + 5 * (v - 0.3) ** 2, v), tol=1e-12)
    close(form("very convex").beta, nearest.fun, 1e-9)
    close(form("steep").beta, 5, 1e-9)
    close(form("concave").distances[:2], [5**0.5] * 2)  # Not the saddle at 3.


@pytest.mark.parametrize(
    ("name", "status", "message"),
    [
        ("never", "NO_DESIGN_POINT", "No design point"),
        ("corner", "NO_DESIGN_POINT", "No design point"),
        ("not finite", "NOT_FINITE", "NaN or infinite"),
    ],
)
def test_a_failed_search_gives_no_number(name, status, message):
    for method in (form, sorm):
        with pytest.warns(uq.ConvergenceWarning, match=message):
            result = method(name)
        assert result.status.name == status
        assert np.isnan([result.pf, result.beta, *result.design_point]).all()
        assert str(result.status) in repr(result)


@pytest.mark.optimised
def test_sorm_formulas():
    result = sorm("convex")
    hazard, root = stats.norm.pdf(3) / tail(3), lambda z: (1 + 0.2 * z) ** -0.5
    gap = 3 * tail(3) - stats.norm.pdf(3)
    tvedt = tail(3) * root(3) + gap * (root(3) - root(4) + 4 * (root(3) - root(3 + 1j).real))
    close(result.curvatures, [0.2], 1e-6)
    close(result.pf, 1.0672e-3, 1e-4)
    expected = {"form": tail(3), "hohenbichler": tail(3) * root(hazard), "tvedt": tvedt}
    close([result.pf_by_formula[name] for name in expected], list(expected.values()), 1e-6)
    close(tvedt, 1.0436e-3, 2e-3)
    close(1 - sorm("convex, mean fails").pf, result.pf, 1e-6)


def test_sorm_says_when_it_is_singular():
    with pytest.warns(uq.ConvergenceWarning, match="singular"):
        result = sorm("singular")
    assert np.isnan(result.pf) and not result.converged
    close(result.pf_by_formula["form"], tail(3), 0.05)


def lognormal_index(mean, factor):
    """Of factor × R − S, for which FORM is exact."""
    variances = jnp.log1p(jnp.array([0.1, 0.2]) ** 2)
    logs = jnp.log(jnp.array([factor * mean, 1e11])) - variances / 2
    return (logs[0] - logs[1]) / jnp.sqrt(variances.sum())


def lognormal_inputs(mean):
    marginals = {
        "R": uq.LogNormal(mean=mean, cv=0.1),
        "S": uq.LogNormal(mean=1e11, cv=0.2),
        "B": 2.0,
    }
    return uq.Inputs(marginals | {f"unused{i}": uq.Normal(5, 1) for i in range(6)})


def test_units_and_unused_inputs_do_not_matter_and_a_new_number_compiles_nothing():
    def run(scale):
        return uq.failure_probability(
            lambda x: scale * (x[0] - x[1]), lognormal_inputs(2e11), uq.FORM()
        )

    first = run(2.0)
    with compilations() as compiled:
        results = [first, run(1e-20), run(1e-200)]
    assert not compiled
    for result in results:
        close(result.beta, 3.191869, 1e-6)
        close(result.design_point[2:], [2] + [5] * 6, 1e-5)
        close(
            result.importance_factors[:3],
            np.array([np.log(1.01), np.log(1.04), 0]) / np.log(1.0504),
            1e-5,
        )


@pytest.mark.slow
def test_two_derivatives_in_a_marginal_and_in_the_limit_state():
    def both(theta):
        g = lambda x: theta[1] * x[0] - x[1]  # noqa: E731
        result = uq.failure_probability(g, lognormal_inputs(theta[0] * 1e11), uq.FORM())
        return jnp.stack([result.beta, result.pf])

    def exact(theta):
        beta = lognormal_index(theta[0] * 1e11, theta[1])
        return jnp.stack([beta, jax.scipy.special.ndtr(-beta)])

    def orders(function):
        return jax.jacfwd(lambda t: (jax.jacrev(function)(t),) * 2, has_aux=True)

    theta = np.array([2.0, 0.9])
    for ours, theirs in zip(jax.jit(orders(both))(theta), orders(exact)(theta), strict=True):
        close(ours, theirs, 1e-5, 1e-12)


@pytest.mark.optimised
def test_jit_vmap_grad_and_export_with_nan_where_it_fails():
    def beta(t):
        return uq.failure_probability(lambda u: t - jnp.tanh(u[0] / 4), standard(1), uq.FORM()).beta

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(beta)))(np.array([0.5, -0.2, 2.0]))
    close(values[:2], 4 * np.arctanh([0.5, -0.2]))
    close(slopes[:2], 4 / (1 - np.array([0.25, 0.04])), 1e-6)
    assert np.isnan([values[2], slopes[2]]).all()
    check_export(beta, 0.5)


@pytest.mark.slow
def test_the_derivative_of_sorm_includes_that_of_equal_curvatures():
    def pf(theta):
        g = lambda u: theta[0] - u[0] + theta[1] * (u[1] ** 2 + u[2] ** 2) / 2  # noqa: E731
        return uq.failure_probability(g, standard(3), uq.SORM(n_starts=1)).pf

    theta = np.array([3.0, 0.2])
    expected = finite_differences(lambda t: tail(t[0]) / (1 + t[0] * t[1]), theta)
    close(jax.jit(jax.grad(pf))(theta), expected, 1e-5)
    check_export(pf, theta)


@pytest.mark.parametrize("with_gradient", [False, True])
def test_a_black_box_is_differenced_in_normal_space_and_every_call_counts(with_gradient):
    calls = {"values": 0, "gradients": 0}

    def g(x):
        calls["values"] += 1
        u = (x - 2e11) / 1e10
        return 3 - u[0] + 0.1 * u[1] ** 2

    def gradient(x):
        calls["gradients"] += 1
        return np.array([-1, 0.2 * (x[1] - 2e11) / 1e10]) / 1e10

    box = uq.BlackBox(g, gradient=gradient if with_gradient else None)
    result = uq.failure_probability(box, uq.Inputs([uq.Normal(2e11, 1e10)] * 2), uq.SORM())
    close([result.pf, *result.curvatures], [1.0672e-3, 0.2], 1e-3)
    assert [result.n_evaluations, result.n_gradients] == list(calls.values())
    assert result.n_evaluations < 25


@pytest.mark.slow
def test_a_black_box_has_a_first_derivative_in_the_marginals_only():
    box = uq.BlackBox(lambda x: 3 * x[1] - x[0])

    def beta(std, constant):
        return uq.failure_probability(box, uq.Inputs([uq.Normal(0, std), constant]), uq.FORM()).beta

    close(jax.grad(beta)(2.0, 1.0), -0.75, 1e-6)
    assert np.isnan(jax.grad(jax.grad(beta))(2.0, 1.0))
    with pytest.raises(uq.JaxUQError, match="constant"):
        jax.grad(beta, 1)(2.0, 1.0)
    with pytest.raises(uq.JaxUQError, match="BlackBox"):
        jax.jit(beta)(2.0, 1.0)


def equicorrelated(beta, rho, system):
    def given(z):
        each = tail((beta - rho**0.5 * z) / (1 - rho) ** 0.5)
        return stats.norm.pdf(z) * (each.prod() if system == "parallel" else 1 - (1 - each).prod())

    return integrate.quad(given, -9, 9, epsabs=0)[0]


@pytest.mark.slow
@pytest.mark.parametrize("system", ["series", "parallel"])
def test_systems_of_correlated_planes_in_any_units(system):
    def pf(beta):
        g = lambda u: (beta - 0.6**0.5 * u[0] - 0.4**0.5 * u[1:]) * np.array([1e9, 1, 1e-6])  # noqa: E731
        return uq.failure_probability(g, standard(4), uq.FORM(), system=system).pf

    beta = np.array([3.0, 3.2, 2.9])
    value, slopes = jax.jit(jax.value_and_grad(pf))(beta)
    close(value, equicorrelated(beta, 0.6, system), 3e-3)
    close(slopes, finite_differences(lambda b: equicorrelated(b, 0.6, system), beta, 1e-4), 0.02)


@pytest.mark.slow
def test_a_series_system_may_repeat_a_component_or_hold_one_that_never_fails():
    g = lambda u: jnp.stack([3 - u[0], 6 - 2 * u[0], 3 - u[1], 2 + jnp.tanh(u[0] / 9)])  # noqa: E731
    result = uq.failure_probability(g, PLANE, uq.FORM())
    close(result.pf, 1 - (1 - tail(3)) ** 2, 1e-3)
    close(result.component_beta, [3, 3, 3, np.inf])
    assert result.design_point.shape == (4, 2) and "component 0" in repr(result)


@pytest.mark.slow
def test_importance_factors_of_dependent_inputs_do_not_depend_on_their_order():
    inputs = uq.Inputs([uq.Normal(0, 1)] * 2, copula=uq.GaussianCopula([[1, 0.7], [0.7, 1]]))
    for method in (uq.FORM(), uq.FOSM()):
        result = uq.failure_probability(lambda x: 9 - x[0] - 2 * x[1], inputs, method)
        close(result.importance_factors, [0.2, 0.8], 1e-6)
        close(result.design_point, 9 * np.array([2.4, 2.7]) / 7.8, 1e-5)
        close(result.beta, 9 / 7.8**0.5)


def test_fosm_is_the_mean_over_the_standard_deviation():
    def beta(mean, g=lambda x: x[0] * x[1] - 10):
        inputs = uq.Inputs([uq.LogNormal(mean=mean, std=0.5), uq.Uniform(3, 5)])
        return uq.failure_probability(g, inputs, uq.FOSM()).beta

    def exact(mean):
        return (4 * mean - 10) / jnp.sqrt(4 + mean**2 / 3)

    close(jax.jit(jax.value_and_grad(beta))(5.0), jax.value_and_grad(exact)(5.0))
    close(beta(5.0, uq.BlackBox(lambda x: x[0] * x[1] - 10)), exact(5.0), 1e-7)


@pytest.mark.parametrize("system", ["series", "parallel"])
def test_fosm_is_exact_for_a_linear_system_and_where_the_mean_fails(system):
    result = uq.failure_probability(
        lambda u: np.array([2, 2.5]) - u, PLANE, uq.FOSM(), system=system
    )
    both = tail(2) * tail(2.5)
    close(result.pf, both if system == "parallel" else tail(2) + tail(2.5) - both, 1e-3)
    result = uq.failure_probability(lambda u: -1 - u[0], PLANE, uq.FOSM(), system=system)
    close([result.beta, result.pf], [-1, tail(-1)])


def test_inverse_form_and_its_derivatives():
    def margin(theta):
        inputs = uq.Inputs([uq.LogNormal.from_parameters(log_mean=0, log_std=theta[0])] * 2)
        g = lambda x: jnp.stack([x[0] * x[1], -x[0]])  # noqa: E731
        return uq.inverse_form(g, inputs, beta=theta[1] * np.array([1, -0.5])).margin

    def exact(theta):
        return jnp.exp(-theta[0] * theta[1] * np.array([2**0.5, 0.5])) * np.array([1, -1])

    def both(function):
        return jax.jit(lambda t: (function(t), jax.jacrev(function)(t)))(np.array([0.3, 3.0]))

    for ours, theirs in zip(both(margin), both(exact), strict=True):
        close(ours, theirs, 1e-5)
    result = uq.inverse_form(uq.BlackBox(lambda u: 9 - 3 * u[0] - 4 * u[1]), PLANE, beta=2)
    close([result.margin, *result.design_point], [-1, 1.2, 1.6], 2e-3)
    assert "margin" in repr(result)


@pytest.mark.slow
def test_reference_indices_of_the_truss():
    inputs = uq.problems.truss23().inputs
    for limit, beta in {0.10: 1.9093, 0.11: 2.5745, 0.12: 3.1721, 0.14: 4.2069}.items():
        result = uq.failure_probability(
            lambda x, t=limit: t - truss_deflection(x), inputs, uq.FORM()
        )
        close(result.beta, beta, 0, 1e-4)


@pytest.mark.validation
def test_reference_indices_of_the_oscillator_and_the_frame():
    for (mean, std), beta in {(1, 0.2): 1.8651, (0.6, 0.1): 4.2703, (0.45, 0.075): 5.5344}.items():
        problem = uq.problems.oscillator(force_mean=mean, force_std=std)
        close(uq.failure_probability(problem.model, problem.inputs, uq.FORM()).beta, beta, 0, 1e-4)
    frame = uq.problems.frame()
    for limit, beta in zip(range(4, 10), (2.390, 3.086, 3.643, 4.103, 4.492, 4.822), strict=True):
        result = uq.failure_probability(
            lambda x, t=limit: t - frame.model(x), frame.inputs, uq.FORM()
        )
        close(result.beta, beta, 0, 1e-3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: uq.FORM(n_starts=2, starts=[[0, 0]]), "not both"),
        (lambda: uq.SORM(formula="tvetd"), "Did you mean 'tvedt'"),
        (lambda: uq.failure_probability(jnp.sum, PLANE, uq.FORM), "call it"),
        (lambda: uq.failure_probability(jnp.sum, PLANE, uq.Taylor()), "reliability method"),
        (lambda: uq.failure_probability(jnp.sum, uq.Inputs([1.0]), uq.FORM()), "constant"),
        (lambda: uq.failure_probability(jnp.sum, PLANE, system="serial"), "series"),
        (lambda: uq.failure_probability(lambda x: x[0] > 3, PLANE), "true or false"),
        (
            lambda: uq.failure_probability(lambda u: 3 - u, PLANE, uq.SORM(), system="parallel"),
            "parallel",
        ),
        (lambda: uq.failure_probability(jnp.sum, PLANE, uq.FORM(starts=[1, 2, 3])), "starts"),
        (lambda: uq.failure_probability(uq.BlackBox(lambda x: x[0] > 3), PLANE), "true or false"),
        (lambda: uq.inverse_form(jnp.sum, PLANE, beta=0), "not be 0"),
        (lambda: uq.inverse_form(jnp.sum, PLANE, beta=[1, 2]), "shape"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(uq.JaxUQError, match=message):
        call()


def test_a_failing_origin_between_two_design_points():
    close(
        uq.failure_probability(one_of(CASES, "slab"), PLANE, uq.FORM()).pf, 1 - 2 * tail(0.5), 1e-6
    )


@pytest.mark.slow
def test_systems_that_mostly_fail_or_fail_in_two_places():
    def beta(t):
        return uq.failure_probability(lambda u: t - u, PLANE, uq.FORM()).beta

    def exact(t):
        return jax.scipy.special.ndtri(jax.scipy.special.ndtr(t) ** 2)

    close(jax.jit(jax.value_and_grad(beta))(-3.0), jax.value_and_grad(exact)(-3.0), 1e-4)
    g = lambda u: jnp.stack([9 - u[0] ** 2, 1 - u[1], 2 - 2 * u[1]])  # noqa: E731
    close(
        uq.failure_probability(g, PLANE, uq.FORM(), system="parallel").pf,
        2 * tail(3) * tail(1),
        1e-3,
    )


@pytest.mark.slow
def test_models_that_allow_only_one_mode_of_differentiation():
    @jax.custom_vjp
    def cube(x):
        return x**3

    cube.defvjp(lambda x: (cube(x), x), lambda x, cotangent: (3 * x**2 * cotangent,))

    def looped(x):
        return jax.lax.while_loop(lambda s: s[0] < 3, lambda s: (s[0] + 1, s[1] * x), (0, 1.0))[1]

    for power, mode in ((cube, jax.grad), (looped, jax.jacfwd)):

        def pf(t, power=power):
            return uq.failure_probability(lambda u: t - power(u[0]), PLANE, uq.FORM()).pf

        close(mode(pf)(27.0), -stats.norm.pdf(3) / 27, 1e-5)

"""Reliability-based design against closed forms and recomputed optima."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import jaxuq as uq
from tests.helpers import close
from tests.reliability.cases import standard, tail

REFERENCES = {
    "three_constraints": (6.72566, [3, 3, 10.04]),
    "column": (56859.59, 1.644854),
    "cantilever": (9.520251, [3, 3]),
}


def solve(problem, method=None, g=None, **options):
    options = {"beta": problem.beta, "constraints": problem.constraints} | options
    return uq.rbdo(problem.cost, g or problem.g, problem.inputs, problem.bounds, method, **options)


def resistance(design):
    return uq.Inputs({"R": uq.Normal(design[0], 1), "S": uq.Normal(5, 1)})


def size(method=None, high=15, **options):
    return uq.rbdo(
        jnp.sum, lambda d, x: x[0] - x[1], resistance, {"d": (5, high)}, method, **options
    )


@pytest.mark.parametrize("method", [uq.PMA(), uq.RIA(), uq.SORA()], ids=repr)
def test_the_closed_form_and_infeasibility(method):
    best = size(method)
    close([*best.design, best.beta, best.cost_sensitivity], [9.242641, 3, 2**0.5], 1e-6)
    assert abs(best.sampled_beta - 3) < 0.03 and best.sampled_interval[0] < best.sampled_beta
    assert "beta of g" in repr(best) and ">=" in repr(best)
    with pytest.warns(uq.ConvergenceWarning, match=r"g reaches beta = 2\.121 of the 3 asked"):
        best = size(method, 8)
    assert best.status == uq.Status.INFEASIBLE and np.isnan(best.start_costs).all()


def test_an_infeasible_deterministic_constraint_is_named():
    with pytest.warns(uq.ConvergenceWarning, match="h2 reaches -1 and"):
        size(constraints=lambda d: jnp.array([d[0], d[0] - 16]))


@pytest.mark.optimised
def test_the_column_takes_few_evaluations_and_gives_its_sensitivity():
    def exact(beta):
        variances = np.log1p(np.array([0.1, 0.05, 0.01]) ** 2)
        logs = np.log([0.6, 1e4, 3000]) - variances / 2
        stiffness = np.exp(logs @ [1, 1, -2] - beta * np.sqrt(variances @ [1, 1, 4]))
        return np.sqrt(12 * 1.4622e6 / (np.pi**2 * stiffness))

    best = solve(uq.problems.column(), check=False)
    assert best.n_evaluations + best.n_gradients <= 500 and best.sampled_beta is None
    close(best.start_costs, exact(1.644854), 1e-6)
    close(best.cost_sensitivity, (exact(1.645854) - exact(1.643854)) / 2e-3, 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", REFERENCES)
def test_reference_optima_from_several_starts(name):
    problem, (cost, beta) = getattr(uq.problems, name)(), REFERENCES[name]
    for method in (uq.PMA(), uq.RIA(), uq.SORA()):
        best = solve(problem, method, n_starts=6, check=False)
        print(method, best.start_costs / cost - 1)
        close(best.start_costs, cost, 1e-3)
        close(best.beta, beta, 1e-3)


@pytest.mark.slow
def test_each_limit_state_has_its_own_target():
    problem = uq.problems.three_constraints(std=0.6)
    best = solve(problem, beta=2, check=False)
    close([*best.design, best.beta[2]], [3.60894, 3.65932, 4.4356], 1e-4)
    moved = solve(problem, beta=[2, 2.01, 1], check=False)
    close(moved.beta[:2], [2, 2.01], 1e-5)
    close((moved.cost - best.cost) / 0.01, best.cost_sensitivity[1], 0.02)


@pytest.mark.slow
def test_dependent_inputs():
    inputs = uq.Inputs(
        [uq.Normal(1, 1), uq.Normal(2, 2)], copula=uq.GaussianCopula([[1, 0.5], [0.5, 1]])
    )
    best = uq.rbdo(jnp.sum, lambda d, x: d[0] - x.sum(), inputs, [(0, 30)], check=False)
    close(best.cost, 3 + 3 * 7**0.5, 1e-6)


@pytest.mark.slow
def test_a_nearer_design_point_that_the_search_missed_is_added():
    def g(d, u):
        return jnp.minimum(0.01 * (d[0] - u[0]), d[0] + 1.5 * u[0])

    best = uq.rbdo(jnp.sum, g, standard(1), [(1, 9)], check=False)
    close([best.cost, best.beta], [4.5, 3], 1e-5)


@pytest.mark.slow
def test_flat_deterministic_and_badly_scaled_limit_states():
    def g(d, u):
        return jnp.stack([d[0] - 1.3 - 5 * jnp.maximum(-u[0] - 0.5, 0), d[1] ** 2 - 17])

    best = uq.rbdo(jnp.sum, g, standard(1), [(0.1, 30)] * 2)
    close(best.design, [13.8, 17**0.5], 1e-6)
    assert best.sampled_beta[1] == np.inf and np.nanmin(best.start_costs) == best.cost
    with pytest.warns(uq.ConvergenceWarning, match="No design"):
        size(high=1e6, constraints=lambda d: 9 - d[0])


def curved(d, u):
    return d[0] - u[0] - 0.15 * (u[1:] ** 2).sum()


@pytest.mark.slow
def test_sampling_is_right_where_form_is_not():
    def pf(d):
        return stats.chi2(3).expect(lambda s: tail(d - 0.15 * s))

    true = optimize.brentq(lambda d: pf(d) - tail(3), 3, 6)
    with pytest.warns(uq.JaxUQWarning, match="short of its target"):
        close(uq.rbdo(jnp.sum, curved, standard(4), [(1, 9)]).cost, 3, 1e-5)
    for method in (uq.QuantileSampling(), uq.StochasticGradient()):
        best = uq.rbdo(jnp.sum, curved, standard(4), [(1, 9)], method)
        close(best.cost, true, 0.015)
        close(
            best.cost_sensitivity,
            stats.norm.pdf(3) * 0.02 / (pf(true - 0.01) - pf(true + 0.01)),
            0.2,
        )


@pytest.mark.slow
def test_stochastic_gradients_with_three_hundred_variables():
    loads = np.random.default_rng(0).uniform(1, 9, 300)
    inputs = uq.Inputs([uq.LogNormal.from_parameters(log_mean=0, log_std=0.1)])
    best = uq.rbdo(
        jnp.sum,
        lambda d, x: 1 - x[0] * jnp.mean(loads / d),
        inputs,
        [(0.5, 20)] * 300,
        uq.StochasticGradient(),
    )
    close(best.cost, 300 * np.exp(0.3) * np.sqrt(loads).mean() ** 2, 5e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "most", "keys"),
    [
        ("column", 40, range(5)),
        ("three_constraints", 60, [0]),
        pytest.param("three_constraints", 60, range(1, 5), marks=pytest.mark.validation),
    ],
)
def test_a_black_box_in_few_calls(name, most, keys):
    problem, calls = getattr(uq.problems, name)(), []
    compiled = jax.jit(problem.g)
    box = uq.BlackBox(lambda d, x: calls.append(d) or compiled(d, x))
    for key in keys:
        calls.clear()
        best = solve(problem, g=box, key=key)
        print(f"{best.cost / REFERENCES[name][0] - 1:.2%} in {len(calls)} calls")
        close(best.cost, REFERENCES[name][0], 5e-3)
        assert best.n_evaluations == len(calls) <= most
    assert best.on_surrogate and "those of the surrogate" in repr(best)
    calls.clear()
    close(solve(problem, uq.AugmentedKriging(runs=best.runs), box).cost, best.cost, 2e-3)
    assert len(calls) < 8
    with pytest.warns(uq.ConvergenceWarning, match="still unsure"):
        solve(problem, uq.AugmentedKriging(max_evaluations=6), box)


@pytest.mark.slow
def test_the_tower_without_scatter_has_the_published_weight():
    best = solve(uq.problems.truss25(scatter=1e-6), check=False, n_starts=1)
    close(best.cost, 545.1627, 1e-5)
    close(best.design, [0.01, 1.987, 2.9935, 0.01, 0.01, 0.684, 1.6769, 2.6621], 0, 2e-3)


def test_a_nan_is_never_feasible():
    def g(d, x):
        return jnp.where(x[1] > 6, jnp.nan, x[0] - x[1])

    with pytest.warns(uq.ConvergenceWarning, match="NaN"):
        uq.rbdo(jnp.sum, g, resistance, [(5, 15)], check=False)


def test_a_search_backs_out_of_designs_at_which_a_function_is_nan():
    def g(d, x):
        return jnp.where(d[0] < 8.5, jnp.nan, jnp.sqrt(x[0]) - jnp.sqrt(x[1]))

    close(uq.rbdo(jnp.sum, g, resistance, [(5, 15)], check=False).cost, 5 + 3 * 2**0.5, 1e-6)
    best = size(constraints=lambda d: jnp.log(d[0] - 9.2) + 1, check=False)
    close(best.cost, 9.2 + np.exp(-1), 1e-6)


def test_a_black_box_cost_uses_its_gradient():
    calls = []
    cost = uq.BlackBox(lambda d: d @ d, gradient=lambda d: calls.append(d) or 2 * d)
    best = uq.rbdo(cost, lambda d, x: x[0] - x[1], resistance, [(5, 15)], check=False)
    close(best.cost_sensitivity, 2 * (5 + 3 * 2**0.5) * 2**0.5, 1e-6)
    assert calls


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: size(beta=[3, 3]), "one for each limit state"),
        (lambda: size(beta=-1), "above 0.1"),
        (lambda: size(starts=[99]), "outside `bounds` in 'd'"),
        (lambda: size(uq.FORM()), "design method"),
        (lambda: size(check=uq.FORM()), "a sampling method"),
        (lambda: uq.AugmentedKriging(batch_size=0), "batch_size"),
        (lambda: size(constraints=[jnp.sum]), "one function"),
        (
            lambda: uq.rbdo(jnp.sum, uq.BlackBox(max), resistance, [(5, 9)], uq.SORA()),
            "AugmentedKriging",
        ),
        (lambda: uq.rbdo(jnp.exp, curved, standard(2), [(5, 9)] * 2), "one number"),
        (lambda: jax.grad(lambda beta: size(beta=beta).cost)(3.0), "cost_sensitivity"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(uq.JaxUQError, match=message):
        call()

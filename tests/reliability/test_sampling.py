"""The sampling methods: estimates, intervals, budgets and derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxuq as uq
from tests.helpers import check_export, close, finite_differences, run_python
from tests.reliability.cases import (
    HUNDRED,
    PLANE,
    by_grid,
    one_of,
    standard,
    tail,
    truss_deflection,
)

INPUTS = standard(2)
CASES = {
    "four branches": PLANE["four branches"],
    "curved": lambda u: 3 - u[0] + 0.1 * u[1] ** 2,
    "rare": lambda u: 5 - u[0],
    "thin strip": lambda u: jnp.abs(u[0] - 2.5) - 0.1,
    "never": lambda u: 1 + u[0] ** 2,
    "always": lambda u: u[0] - 50,
    "not finite": lambda u: jnp.sqrt(2.5 - u[0]) + 1,
}
NEVER = {"never": CASES["never"]}
TRUTH = {
    "four branches": 4.457e-3,
    "curved": 1.0436e-3,
    "rare": tail(5),
    "thin strip": tail(2.4) - tail(2.6),
}
METHODS = {
    "monte carlo": uq.MonteCarlo(20_000),
    "subset": uq.SubsetSimulation(2000),
    "importance": uq.ImportanceSampling(2000),
    "adaptive": uq.ImportanceSampling(2000, adaptive=True),
    "lines": uq.LineSampling(200),
    "directions": uq.DirectionalSimulation(400),
}
QUICK = ("monte carlo", "subset", "importance", "lines")


def methods(mark):
    """Run a test on every method, with this mark on all but the quick ones."""
    cases = [pytest.param(m, id=n, marks=() if n in QUICK else mark) for n, m in METHODS.items()]
    return pytest.mark.parametrize("method", cases)


each_method = methods(pytest.mark.slow)


def estimate(name, method, key=0):
    return uq.failure_probability(one_of(CASES, name), INPUTS, method, key=key)


def within_error(result, truth):
    assert result.converged
    assert abs(np.log(result.pf / truth)) < 4 * result.cv
    close(result.beta, stats.norm.isf(result.pf))


@each_method
def test_estimates_agree_within_their_error(method):
    for name in ("four branches", "curved", "thin strip"):
        result = estimate(name, method)
        within_error(result, TRUTH[name])
        assert result.interval[0] < result.pf < result.interval[1]
        assert result.history["n_evaluations"][-1] == result.n_evaluations
        assert (CASES[name](np.asarray(result.failure_points).T) <= 1e-2).all()
    assert estimate("curved", method, 1).pf != estimate("curved", method).pf
    assert "95% interval" in repr(result)


@each_method
def test_certain_failure_no_failure_and_nan(method):
    result = estimate("always", method)
    assert result.interval[0] < 1 and result.interval[1] == 1
    assert result.interval[0] < result.pf <= 1
    with pytest.warns(uq.ConvergenceWarning, match="No failure"):
        result = estimate("never", method)
    assert result.pf == 0 and 0 < result.interval[1] < 0.02
    with pytest.warns(uq.ConvergenceWarning, match="NaN"):
        result = estimate("not finite", method)
    assert abs(np.log(result.pf / tail(2.5))) < 4 * result.cv + 0.01


@pytest.mark.optimised
def test_subset_simulation_reaches_a_rare_event():
    within_error(estimate("rare", METHODS["subset"]), TRUTH["rare"])


def test_subset_simulation_ends_after_one_level_if_all_fail():
    assert estimate("always", METHODS["subset"]).n_evaluations == 2000


@pytest.mark.slow
def test_monte_carlo_has_the_exact_interval_also_under_jit():
    with pytest.warns(uq.ConvergenceWarning, match="No failure"):
        close(estimate("rare", uq.MonteCarlo(10_000)).interval, [0, 3.688e-4], 1e-3)
    result = jax.jit(lambda key: estimate("curved", uq.MonteCarlo(10_000), key))(3)
    failed = int(np.sum(CASES["curved"](np.asarray(INPUTS.sample(10_000, key=3)).T) <= 0))
    close(result.pf, failed / 10_000)
    close(result.interval, stats.binomtest(failed, 10_000).proportion_ci(), 1e-7)


@pytest.mark.parametrize(
    "design", ["random", *(pytest.param(d, marks=pytest.mark.slow) for d in ("sobol", "lhs"))]
)
def test_many_points_shared_among_threads_are_the_same_points(design):
    result = estimate("curved", uq.MonteCarlo(300_001, method=design))
    within_error(result, TRUTH["curved"])
    assert result.n_evaluations == 300_001 == result.history["n_evaluations"][-1]
    assert (CASES["curved"](np.asarray(result.failure_points).T) <= 0).all()
    if design != "lhs":
        x = np.asarray(INPUTS.sample(300_001, method=design, key=0))
        close(result.pf, np.mean(CASES["curved"](x.T) <= 0))


@pytest.mark.parametrize(
    ("kind", "n"),
    [
        (uq.MonteCarlo, 20_000),
        (uq.SubsetSimulation, 2000),
        (uq.ImportanceSampling, 2000),
        (uq.LineSampling, 200),
    ],
)
def test_running_to_a_target_within_a_budget(kind, n):
    result = estimate("four branches", kind(n, target_cv=0.015))
    within_error(result, TRUTH["four branches"])
    assert 0.012 < result.cv <= 0.015
    with pytest.warns(uq.ConvergenceWarning, match="budget"):
        result = estimate("four branches", kind(n, target_cv=1e-3, max_evaluations=33_333))
    assert 30_000 < result.n_evaluations <= 33_333


@pytest.mark.slow
@each_method
def test_a_black_box_gives_the_same_and_every_call_counts(method):
    calls = []

    def g(x):
        calls.append(len(x))
        return 3 - x[:, 0] + 0.1 * x[:, 1] ** 2

    result = uq.failure_probability(uq.BlackBox(g, vectorized=True), INPUTS, method)
    close(result.pf, estimate("curved", method).pf, 0.02)
    assert result.n_evaluations == sum(calls)


@methods(pytest.mark.validation)
@pytest.mark.slow
def test_intervals_cover_over_200_seeds(method):
    for name, truth in TRUTH.items():
        if name == "rare" and isinstance(method, uq.MonteCarlo):
            continue
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(uq.SamplingEstimate, "_warned", lambda self: self)
            results = [estimate(name, method, key) for key in range(200)]
        low, high = np.transpose([r.interval for r in results])
        ratios = np.array([r.pf for r in results]) / truth
        coverage = np.mean((low <= truth) & (truth <= high))
        print(f"{name}: coverage {coverage:.3f}, mean {ratios.mean():.4f}")
        assert coverage >= 0.9
        assert abs(ratios.mean() - 1) < 4 * ratios.std() / 200**0.5 + 1e-3


def moving_support(theta, method):
    """A series system in very different units. The parameters move a support, a marginal and g."""
    inputs = uq.Inputs(
        [uq.Uniform(0, theta[0]), uq.LogNormal.from_parameters(log_mean=0, log_std=theta[1])]
    )
    g = lambda x: jnp.stack([1e9 * (0.995 - x[0]), 1e-3 * (theta[2] - x[1])])  # noqa: E731
    return uq.failure_probability(g, inputs, method).pf


@pytest.mark.parametrize(
    "method",
    [
        pytest.param(uq.MonteCarlo(1_000_000), marks=pytest.mark.optimised),
        *(
            pytest.param(method, marks=pytest.mark.slow)
            for method in (
                uq.SubsetSimulation(target_cv=0.01),
                uq.ImportanceSampling(50_000),
                uq.LineSampling(10_000),
                uq.DirectionalSimulation(20_000),
            )
        ),
    ],
    ids=lambda method: type(method).__name__,
)
def test_derivatives_agree_with_the_closed_form(method):
    theta = np.array([1.0, 0.5, 3.5])
    exact = finite_differences(lambda t: 1 - 0.995 / t[0] * (1 - tail(np.log(t[2]) / t[1])), theta)
    slopes = jax.grad(moving_support)(theta, method)
    print(slopes / exact)
    close(slopes, exact, 0.1)  # Each branch has about half of 4,096 lines.


@pytest.mark.slow
def test_derivatives_under_jit_and_vmap_with_many_inputs():
    def beta(t):
        return uq.failure_probability(
            lambda u: t - u.sum() / 7, standard(49), uq.SubsetSimulation(4000)
        ).beta

    close(jax.jit(jax.vmap(jax.grad(beta)))(np.array([0.0, 1.5]))[0], 1, 0.05)
    check_export(jax.grad(beta), 3.0)


@pytest.mark.slow
@pytest.mark.parametrize("method", [*METHODS.values(), None], ids=[*METHODS, "default"])
def test_every_sampler_exports(method):
    check_export(lambda t: uq.failure_probability(lambda u: t - u[0], INPUTS, method).interval, 3.0)


@pytest.mark.slow
def test_a_derivative_is_never_a_silent_zero():
    def pf(t, g):
        return uq.failure_probability(lambda u: g(u, t), standard(1), uq.MonteCarlo(1000)).pf

    with pytest.raises(uq.JaxUQError, match="step function"):
        jax.eval_shape(jax.grad(lambda t: pf(t, lambda u, t: jnp.where(u[0] > t, -1.0, 1.0))), 1.0)
    with pytest.raises(uq.JaxUQError, match="first derivative only"):
        jax.eval_shape(jax.hessian(lambda t: pf(t, lambda u, t: t - u[0])), 1.0)
    with pytest.raises(uq.JaxUQError, match="surrogate"):
        box = uq.BlackBox(np.sum)
        jax.grad(
            lambda t: uq.failure_probability(box, uq.Inputs([uq.Normal(t, 1)]), uq.MonteCarlo(9)).pf
        )(1.0)
    jumps = lambda u, t: jnp.where(u[0] > t, -1.0, 1.0) - 0.01 * u[0]  # noqa: E731
    assert np.isnan(jax.grad(pf)(1.0, jumps))


@pytest.mark.slow
@pytest.mark.parametrize(
    "method", [uq.SubsetSimulation(), uq.ImportanceSampling(), uq.LineSampling()]
)
@pytest.mark.parametrize("system", ["series", "parallel"])
def test_systems_in_any_units(method, system):
    g = lambda u: (np.array([2.5, 3.0]) - u) * np.array([1e9, 1e-3])  # noqa: E731
    both = tail(2.5) * tail(3)
    truth = both if system == "parallel" else tail(2.5) + tail(3) - both
    within_error(uq.failure_probability(g, INPUTS, method, system=system), truth)


@pytest.mark.slow
def test_given_centers_and_directions_are_read_by_name_around_a_constant():
    inputs = uq.Inputs({"c": 1.0, "a": uq.Normal(0, 1), "b": uq.Normal(10, 2)})
    g = inputs.bind(lambda b, c: 17 + c - b)
    method = uq.ImportanceSampling(centers={"b": 18, "a": 0, "c": 1})
    within_error(uq.failure_probability(g, inputs, method), tail(4))
    within_error(uq.failure_probability(g, inputs, uq.LineSampling(direction=[0, 0, 2])), tail(4))


@pytest.mark.slow
@pytest.mark.parametrize("name", PLANE)
def test_the_default_is_not_fooled(name):
    result = uq.failure_probability(one_of(PLANE | NEVER, name), INPUTS)
    within_error(result, by_grid(PLANE[name], 0.004))
    assert result.cv <= 0.015


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(n, marks=pytest.mark.slow if n == "hidden cliff" else pytest.mark.validation)
        for n in HUNDRED
    ],
)
def test_the_default_with_a_hundred_inputs(name):
    g = one_of({name: case[0] for name, case in HUNDRED.items()}, name)
    result = uq.failure_probability(g, standard(100))
    within_error(result, HUNDRED[name][1])
    assert result.cv <= 0.015


@pytest.mark.slow
def test_the_default_does_without_a_derivative_that_jax_lacks():
    def g(u):
        return 4 - jax.pure_callback(np.copy, u, u, vmap_method="expand_dims").sum() / np.sqrt(2)

    found = uq.failure_probability(g, INPUTS)
    assert found.converged and found.cv < 0.02
    close(found.pf, stats.norm.sf(4), 4 * found.cv)


@pytest.mark.slow
def test_the_default_gives_up_on_a_limit_state_that_never_fails():
    with pytest.warns(uq.ConvergenceWarning, match="No failure"):
        result = uq.failure_probability(one_of(PLANE | NEVER, "never"), INPUTS)
    assert result.pf == 0 and result.n_evaluations < 400_000  # Three simulations down to 1e-20.


@pytest.mark.validation
def test_the_default_on_the_reference_problems():
    truss, frame = uq.problems.truss23().inputs, uq.problems.frame()
    problems = [
        (lambda x, t=t: t - truss_deflection(x), truss, pf)
        for t, pf in {0.10: 4.306e-2, 0.11: 8.808e-3, 0.12: 1.518e-3, 0.14: 3.334e-5}.items()
    ]
    for (mean, std), pf in {
        (1, 0.2): 2.859e-2,
        (0.6, 0.1): 9.12e-6,
        (0.45, 0.075): 1.512e-8,
    }.items():
        problem = uq.problems.oscillator(force_mean=mean, force_std=std)
        problems.append((problem.model, problem.inputs, pf))
    for t, beta in zip(range(4, 10), (2.273, 2.960, 3.505, 3.959, 4.335, 4.649), strict=True):
        problems.append((lambda x, t=t: t - frame.model(x), frame.inputs, tail(beta)))
    for g, inputs, pf in problems:
        result = uq.failure_probability(g, inputs)
        print(f"{pf:.3g}: {result.pf / pf:.3f}, cv {result.cv:.3f}, {result.n_evaluations} runs")
        close(result.pf, pf, 0.06)
        assert result.cv <= 0.015


@pytest.mark.validation
def test_the_frame_through_a_sparse_pce():
    frame = uq.problems.frame()
    x = frame.inputs.sample(450, method="lhs", key=0)
    pce = uq.PCE.fit(x, uq.evaluate(frame.model, x), frame.inputs)
    for t, beta in zip(range(4, 8), (2.273, 2.960, 3.505, 3.959), strict=True):
        result = uq.failure_probability(
            lambda x, t=t: t - pce(x), frame.inputs, uq.SubsetSimulation(50_000)
        )
        print(f"{t} cm: {result.beta / beta:.3f}")
        close(result.beta, beta, 0.05)


@pytest.mark.slow
def test_memory_does_not_grow_with_the_points(linux):
    code = """
import jaxuq as uq
from tests.helpers import peak_memory
uq.failure_probability(lambda u: 4 - u[0], uq.Inputs([uq.Normal(0, 1)] * 2), uq.MonteCarlo(10**8))
print(peak_memory())
"""
    assert int(run_python(code)) < 2**30


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: uq.SubsetSimulation(level_probability=0.9), "at most 0.5"),
        (lambda: uq.SubsetSimulation(10), "at least 50"),
        (lambda: uq.MonteCarlo(target_cv=5), "between 0 and 1"),
        (lambda: uq.ImportanceSampling(adaptive=True, centers=[0, 0]), "only one"),
        (lambda: uq.AutoSampling(max_evaluations=100), "ActiveLearning"),
        (lambda: estimate("rare", uq.LineSampling(max_evaluations=50)), "needs at least"),
        (lambda: estimate("rare", uq.LineSampling(direction=[0, 0])), "direction"),
        (
            lambda: uq.propagate(jnp.sum, INPUTS, uq.MonteCarlo(target_cv=0.1)),
            "failure_probability",
        ),
        (
            lambda: uq.failure_probability(uq.BlackBox(sum), INPUTS, uq.MonteCarlo(target_cv=0.1)),
            "max_evaluations",
        ),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(uq.JaxUQError, match=message):
        call()

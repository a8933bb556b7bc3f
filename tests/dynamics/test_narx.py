import jax
import numpy as np
import pytest
from scipy import signal
from scipy.integrate import solve_ivp

import jaxuq as uq
from tests.helpers import check_export, check_gradient, close

INPUTS = uq.Inputs({"omega": uq.Uniform(5, 8), "zeta": uq.Uniform(0.03, 0.08)})
T = 0.05 * np.arange(300)
X = np.asarray(INPUTS.sample(30, method="lhs", key=0))
U = np.random.default_rng(0).normal(size=(30, 300))


def discrete(omega, zeta):
    b, a, _ = signal.cont2discrete(([1], [1, 2 * zeta * omega, omega**2]), 0.05)
    return b[0], a


def linear(x, u):
    return np.array([signal.lfilter(*discrete(*own), v) for own, v in zip(x, u, strict=True)])


@pytest.fixture(scope="module")
def model():
    return uq.PCNARX.fit(X, linear(X, U), INPUTS, excitations=U, times=T)


@pytest.mark.optimised
def test_a_linear_oscillators_terms_and_coefficients_are_recovered(model):
    b, a = discrete(6.1, 0.05)
    exact = {"y[-1]": -a.sum(), "dy[-1]": a[2], "u[-1]": b[1], "u[-2]": b[2]}
    assert set(model.terms) == set(exact) and model.loo_error < 1e-6
    close(model.coefficients([6.1, 0.05]), [exact[name] for name in model.terms], 1e-3)
    assert model.validation_error(X, linear(X, U[::-1]), excitations=U[::-1]) < 1e-6


@pytest.mark.optimised
def test_it_batches_differentiates_exports_and_saves(model, tmp_path):
    close(model(X[0], U)[3], model(X, U[3])[0])
    check_gradient(lambda x: model(x, U[0])[-3:], X[0])
    check_export(lambda x, u: model.simulate(x, u).std, X, U)
    uq.save(tmp_path / "a.uq", model)
    assert (uq.load(tmp_path / "a.uq")(X, U) == model(X, U)).all() and "dy[-1]" in str(model)
    with pytest.raises(ValueError, match=r"steps of 0\.05"):
        model.simulate(X, U, times=2 * T)


def test_a_run_that_diverges_is_flagged_and_not_averaged(model):
    x = np.r_[X[1:], [[6.0, -0.3]]]
    with pytest.warns(uq.ConvergenceWarning, match="1 of 30 runs: 29"):
        runs = model.simulate(x, U)
    assert runs.status == uq.Status.UNSTABLE and np.isnan(runs.peaks[-1])
    close(runs.mean, linear(X[1:], U[:-1]).mean(axis=0), 0, 1e-4)
    assert "1 that diverged" in uq.plot.trajectories(runs).get_title()
    with pytest.raises(ValueError, match="rows 29"):
        uq.fragility(np.abs(U).max(axis=1), runs.peaks, 0.05)
    with pytest.warns(uq.ConvergenceWarning, match="far larger"):
        model.simulate(X, 5 * U)


def test_runs_of_unequal_length_that_start_in_motion():
    y, lengths = linear(X, U), 200 + np.arange(30)
    ys, us, ts = ([v[50:n] for v, n in zip(own, lengths, strict=True)] for own in (y, U, [T] * 30))
    terms = ["y[-1]", "y[-2]", "u[-1]", "u[-2]", "y[-1]*|u[0]|"]
    found = uq.PCNARX.fit(X, ys, INPUTS, excitations=us, times=ts, terms=terms)
    assert found.terms == tuple(terms[:4])
    close(found(X, U[:, 50:], initial=y[:, 50:52]), y[:, 50:], 0, 1e-4)
    with pytest.raises(ValueError, match="did not start at rest"):
        found(X, U)
    with pytest.raises(ValueError, match=r"'y\[0\]' is not understood"):
        uq.PCNARX.fit(X, y, INPUTS, excitations=U, times=T, terms=["y[0]"])


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_a_noisy_duffing_oscillator_on_uneven_steps(seed):
    rng = np.random.default_rng(seed)
    t = np.r_[0, np.cumsum(rng.uniform(0.015, 0.025, 600))]
    rates, phases = rng.uniform(1, 15, (30, 20)), rng.uniform(0, 7, (30, 20))

    def load(t):
        return np.sin(rates * t + phases).sum(axis=1) * np.tanh(t * t)

    def slopes(t, state):
        y, v = state.reshape(2, -1)
        return np.r_[v, load(t) - 2 * X.prod(axis=1) * v - X[:, 0] ** 2 * (y + 10 * y**3)]

    exact = solve_ivp(slopes, (0, t[-1]), np.zeros(60), rtol=1e-8, dense_output=True).sol
    y = exact(t)[:30] + 1e-4 * rng.normal(size=(30, 601))
    found = uq.PCNARX.fit(
        X[5:], y[5:], INPUTS, excitations=np.array([load(s) for s in t]).T[5:], times=t
    )
    even = found.step * np.arange(500)
    u = np.array([load(s) for s in even]).T
    assert found.validation_error(X[:5], exact(even)[:5], excitations=u[:5]) < 0.01


@pytest.mark.slow
def test_bouc_wen_and_its_fragility():
    problem = uq.problems.bouc_wen()
    solve, quake = jax.jit(jax.vmap(problem.model)), problem.ground_motion
    x, a = problem.inputs.sample(100, method="lhs", key=0), quake.sample(100, key=0)
    model = uq.PCNARX.fit(x, solve(x, a), problem.inputs, excitations=a, times=problem.times)
    x, a = problem.inputs.sample(10_000, key=1), quake.sample(10_000, key=1)
    y, runs, shaking = solve(x, a), model.simulate(x, a), np.abs(a).max(axis=1)
    error = model.validation_error(x[:1000], y[:1000], excitations=a[:1000])
    ours, true = (
        uq.fragility(shaking, peaks, [0.04, 0.07], form="local")
        for peaks in (runs.peaks, np.abs(y).max(axis=1))
    )
    gap = np.abs(ours.probabilities - true.probabilities).max()
    print("median free-run error, and the gap between the curves:", error, gap)
    assert error <= 0.05 and gap <= 0.05


def test_resonance_is_large_but_does_not_diverge(model):
    u = 30 * np.sin(6 * 0.05 * np.arange(2000))
    with pytest.warns(uq.ConvergenceWarning, match="far larger"):
        close(model.simulate([6.0, 0.04], u).trajectories, linear([[6.0, 0.04]], [u]), 0, 0.01)


@pytest.mark.slow
@pytest.mark.parametrize("seen", [True, False])
def test_a_sudden_load_is_learnt_or_flagged(seen):
    def solve(loads):
        systems = (([1], [1, 2 * w * z, w * w]) for w, z in X)
        return np.array([signal.lsim(s, u, T)[1] for s, u in zip(systems, loads, strict=True)])

    loads, step = U * (seen | (T > 0)), np.ones_like(U)
    found = uq.PCNARX.fit(X, solve(loads), INPUTS, excitations=loads, times=T)
    if seen:
        assert found.validation_error(X, solve(step), excitations=step) < 1e-3
    else:
        with pytest.warns(uq.ConvergenceWarning, match="begins with a jump"):
            found(X, step)

import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxuq as uq
from tests.helpers import check_export, check_gradient, close

INPUTS = uq.Inputs(
    {"omega": uq.Uniform(4, 12), "zeta": uq.Uniform(0.01, 0.05), "a": uq.Normal(1, 0.1)}
)
T = np.linspace(0, 10, 600)
X, FRESH = (
    np.asarray(INPUTS.sample(50, method="lhs", key=0)),
    np.asarray(INPUTS.sample(2000, key=1)),
)


def ringing(x, t=T):
    omega, zeta, size = np.asarray(x).T[..., None]
    return size * np.exp(-zeta * omega * t) * np.cos(omega * t)


def errors(predicted, y):
    return np.mean(np.abs(predicted - y) ** 2, axis=1) / np.var(y, axis=1)


@pytest.fixture(scope="module")
def model():
    return uq.TimeWarpedPCE.fit(X, ringing(X), INPUTS, times=T)


def test_a_decaying_oscillation_whose_frequency_varies_threefold(model):
    y = ringing(FRESH)
    found = model.curve_errors(FRESH, y)
    close(found, errors(model(FRESH), y), 1e-8)
    assert np.median(found) < 1e-3 and np.quantile(found, 0.95) < 0.03
    assert 0.1 < np.median(model.loo_curve_errors) / np.median(found) < 10
    close([model.mean, model.std], [y.mean(axis=0), y.std(axis=0)], 0, 0.05)


def test_it_says_where_a_prediction_leaves_the_runs(model):
    inside = model.covered([[5.0, 0.03, 1.0], [14.0, 0.03, 1.0]])
    close(inside[1].mean(), np.sort(X[:, 0])[-6] / 14, 0.02)
    assert inside[0].all() and inside[1, 0] and not inside[1, -1]
    assert model.coverage[300] == 1 > model.coverage[-1] and "95% covered" in str(model)
    assert "extrapolated" in uq.plot.trajectories(model).get_legend_handles_labels()[1]


@pytest.mark.optimised
def test_it_differentiates_exports_and_saves(model, tmp_path):
    check_gradient(lambda x: model(x)[::100], [7.0, 0.03, 1.0], 1e-4, 1e-6)
    check_export(model, X)
    uq.save(tmp_path / "a.uq", model)
    assert (uq.load(tmp_path / "a.uq")(X) == model(X)).all()


@pytest.mark.slow
def test_uneven_steps_and_unequal_lengths_are_resampled():
    rng = np.random.default_rng(0)
    times = [np.r_[0, np.cumsum(rng.uniform(0.01, 0.03, rng.integers(400, 500)))] for _ in X]
    runs = [1e-9 * ringing(x, t) for x, t in zip(X, times, strict=True)]
    found = uq.TimeWarpedPCE.fit(X, runs, INPUTS, times=[1e3 * t + 5e4 for t in times])
    t = (np.asarray(found.times) - 5e4) / 1e3
    close(t[-1], min(own[-1] for own in times))
    assert np.median(found.curve_errors(FRESH, 1e-9 * ringing(FRESH, t))) < 1e-3


@pytest.mark.slow
def test_channels_with_a_travelling_pulse_and_a_constant():
    def both(x):
        pulse = x[:, 2:] * np.exp(-((T - x[:, :1] / 2 - 1) ** 2) / x[:, 1:2] / 3)
        return np.stack([pulse, 2 + 0 * pulse], axis=-1)

    found = uq.TimeWarpedPCE.fit(X, both(X), INPUTS, times=T)
    assert np.quantile(found.curve_errors(FRESH, both(FRESH))[:, 0], 0.95) < 1e-3
    close(found(FRESH[0])[:, 1], 2)


@pytest.mark.parametrize(
    ("y", "times", "words"),
    [
        (ringing(X).T, T, "transposed"),
        ([*ringing(X[1:]), np.zeros(500)], T, "unequal length"),
        (ringing(X), np.r_[T[:-1], 3.0], "must rise"),
        ([*ringing(X[1:]), np.zeros(20)], [T] * 49 + [T[:20]], "Run 49 is the shortest"),
        (np.r_[ringing(X[1:]), [T * np.nan]], T, "rows 49"),
    ],
)
def test_bad_curves_are_refused_with_the_cause(y, times, words):
    with pytest.raises(ValueError, match=words):
        uq.TimeWarpedPCE.fit(X, y, INPUTS, times=times)


def test_the_chain_is_the_inverse_of_its_dynamic_stiffness():
    problem, k = uq.problems.mass_chain(3), np.array([90.0, 100, 120])
    links = np.eye(3) - np.eye(3, k=-1)
    for i in (0, 400, 999):
        w = problem.frequencies[i]
        matrix = links.T * (k + 0.1j * w) @ links + (0.1j * w - w * w) * np.eye(3)
        close(problem.response(k)[i], np.linalg.inv(matrix)[-1, -1])


def test_a_complex_resonance():
    inputs, w = uq.Inputs([uq.Uniform(3, 6), uq.Uniform(0.04, 0.06)]), np.geomspace(0.5, 5, 600)
    x, fresh = (np.asarray(inputs.sample(n, method="lhs", key=n)) for n in (25, 200))
    y, truth = (1 / (v[:, :1] - w**2 + 1j * v[:, 1:] * w) for v in (x, fresh))
    found = uq.FrequencyWarpedPCE.fit(x, y, inputs, frequencies=w)
    assert found.curve_errors(fresh, truth).max() < 1e-3
    assert np.median(found.validation_error(fresh, truth)) < 1e-3
    with pytest.raises(TypeError, match="abs"):
        uq.propagate(found, inputs)


@pytest.mark.parametrize(
    "kind",
    [
        pytest.param("model", marks=pytest.mark.slow),
        # A long study. `test_a_complex_resonance` tests complex responses in CI.
        pytest.param("response", marks=pytest.mark.validation),
    ],
)
@pytest.mark.filterwarnings("ignore:The expansion swings")
def test_six_masses_against_a_pce_per_frequency(kind):
    problem = uq.problems.mass_chain()
    x, fresh = (problem.inputs.sample(n, method="lhs", key=n) for n in (60, 500))
    y, truth = (np.asarray(jax.vmap(getattr(problem, kind))(v)) for v in (x, fresh))
    warped = uq.FrequencyWarpedPCE.fit(x, y, problem.inputs, frequencies=problem.frequencies)
    parts = [(1, y.real), (1j, y.imag)][: 1 + np.iscomplexobj(y)]
    plain = sum(unit * uq.PCE.fit(x, part, problem.inputs)(fresh) for unit, part in parts)
    ours, theirs = errors(warped(fresh), truth).mean(), errors(plain, truth).mean()
    print("mean curve errors, warped and per frequency:", ours, theirs)
    assert ours < theirs / 10


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The expansion swings")
def test_the_oregonator():
    problem = uq.problems.oregonator()
    x, fresh = problem.inputs.sample(50, method="lhs", key=0), problem.inputs.sample(1000, key=1)
    y, truth = np.split(np.asarray(uq.evaluate(problem.model, np.r_[x, fresh])), [50])
    k1, k2, k3, k4, k5 = np.asarray(x[0])

    def rates(_, state):
        a, b, c = state
        return (
            k1 * b - k2 * a * b + k3 * a - k4 * a * a,
            k5 * c - k1 * b - k2 * a * b,
            k3 * a - k5 * c,
        )

    peer = solve_ivp(rates, (0, 10), [6000.0] * 3, "LSODA", problem.times, rtol=1e-10, atol=1e-8)
    assert errors(y[:1], peer.y[:1]) < 1e-6
    model = uq.TimeWarpedPCE.fit(x, y, problem.inputs, times=problem.times)
    found = np.quantile(model.curve_errors(fresh, truth), [0.5, 0.95])
    plain = np.median(errors(uq.PCE.fit(x, y[:, ::5], problem.inputs)(fresh), truth[:, ::5]))
    print("median and 95% warped, and median per instant:", found, plain)
    assert found[0] <= 0.01 and found[1] < 0.03 and plain > 0.5


@pytest.mark.slow
@pytest.mark.parametrize(
    "curves",
    [lambda x: 3 * x[:, 2:] * T + np.sin(x[:, :1] * T), lambda x: ringing(x) * (x[:, 2:] - 1)],
    ids=["on a trend", "of either sign"],
)
def test_awkward_oscillations(curves):
    found, y = uq.TimeWarpedPCE.fit(X, curves(X), INPUTS, times=T), curves(FRESH)
    assert np.median(found.validation_error(FRESH, y)[1:]) < 0.01

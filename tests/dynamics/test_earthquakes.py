import jax
import numpy as np
import pytest
from scipy import optimize, signal, stats
from scipy.integrate import solve_ivp

import jaxuq as uq
from tests.helpers import check_export, check_gradient, close

T = 0.01 * np.arange(2500)
SETTINGS = {"arias_intensity": 0.4, "duration": 9.0, "mid_time": 7.0, "frequency": 4.0}


def test_motions_have_their_energy_timing_and_frequency_and_come_to_rest():
    a = np.asarray(uq.GroundMotion(T, **SETTINGS, frequency_slope=-0.2).sample(600, key=0))
    energy = np.cumsum((a**2).mean(axis=0)) * 0.01 * np.pi / (2 * 9.80665)
    early, middle, late = np.interp([0.05, 0.45, 0.95], energy / energy[-1], T)
    close([energy[-1], late - early, middle], [0.4, 9, 7], 0.03)
    for t, frequency in ((4, 4.6), (12, 3.0)):
        part = a[:, 100 * t - 50 : 100 * t + 51]
        close(np.diff(part > 0).sum(axis=1).mean() / 2, frequency, 0.06)
    velocity = a.cumsum(axis=1)
    assert velocity[:, -1].std() < 0.05 * velocity[:, 700].std()


@pytest.mark.optimised
def test_motions_and_spectra_differentiate():
    quake, noise = uq.GroundMotion(T[:1500], **SETTINGS), np.random.default_rng(0).normal(size=1500)

    def spectrum(x):
        return uq.spectral_acceleration(quake(x, noise), times=T[:1500], period=[0.3, 1.0])

    x = np.asarray(quake.inputs.mean)
    check_gradient(spectrum, x, 1e-4, 1e-6)
    check_export(spectrum, x)
    w = 2 * np.pi
    fine = np.arange(2999) / 200
    response = signal.lsim(
        ([1], [1, 0.1 * w, w * w]), np.interp(fine, T[:1500], quake(x, noise)), fine
    )[1]
    close(spectrum(x)[1], w * w * np.abs(response).max(), 1e-8)
    with pytest.raises(ValueError, match="evenly spaced"):
        uq.GroundMotion(T**2, **SETTINGS)
    with pytest.raises(ValueError, match="`damping` must lie"):
        uq.GroundMotion(T, **SETTINGS, damping=uq.Normal(0.3, 0.1))


def cloud(seed, n=400):
    s, scatter = np.random.default_rng(seed).normal(size=(2, n))
    return np.exp(s), np.exp(s + 0.5 * scatter)


def test_the_lognormal_fit_maximises_the_likelihood():
    shaking, peaks = cloud(0)
    curve, sign = uq.fragility(shaking, peaks, 1.5), np.where(peaks >= 1.5, 1, -1)
    best = optimize.minimize(
        lambda p: -stats.norm.logcdf(sign * (np.log(shaking) - p[0]) / p[1]).sum(), [0, 1]
    ).x
    close([curve.median, curve.dispersion], [np.exp(best[0]), best[1]], 3e-3)
    close(
        curve([0.0, 0.01, 2.0]),
        stats.lognorm.cdf([0, 0.01, 2], curve.dispersion, 0, curve.median),
        1e-8,
    )


@pytest.mark.filterwarnings("ignore::jaxuq.ConvergenceWarning")
@pytest.mark.parametrize(
    "form", ["lognormal", "cloud", pytest.param("local", marks=pytest.mark.slow)]
)
def test_intervals_cover_the_true_curve(form):
    covered, trusted = [], []
    for seed in range(100):
        curve = uq.fragility(*cloud(seed), 1.5, form=form)
        true, (low, high) = (
            stats.lognorm.cdf(curve.intensities, 0.5, 0, 1.5),
            np.asarray(curve.interval),
        )
        covered.append(((low <= true) & (true <= high))[abs(true - 0.5) < 0.45].mean())
        trusted.append(curve.converged)
    assert 0.9 < np.mean(covered) < 0.99 and np.mean(trusted) > 0.95


def test_a_curve_that_is_not_lognormal_is_flagged_and_fitted_locally():
    shaking, peaks = cloud(0, 10_000)
    peaks = np.where(np.arange(10_000) % 3, peaks, 0.01)
    with pytest.warns(uq.ConvergenceWarning, match="local"):
        uq.fragility(shaking, peaks, 1.0)
    curve, at = uq.fragility(shaking, peaks, [1.0, 2.0], form="local"), np.array([0.5, 1, 2, 4])
    close(curve(at), 2 / 3 * stats.lognorm.cdf(at[:, None], 0.5, 0, [1, 2]), 0, 0.04)
    assert np.isnan(curve(1e6)).all() and len(uq.plot.fragility(curve).lines) == 2
    with pytest.warns(uq.ConvergenceWarning, match="Too few"):
        uq.fragility(shaking, peaks, 1e6, form="cloud")
    with pytest.warns(uq.ConvergenceWarning, match="local"):
        uq.fragility(shaking, cloud(0, 10_000)[1] * np.maximum(shaking / 4, 1), 9.0, form="cloud")


@pytest.mark.slow
def test_the_shear_frame_against_its_equations_in_floor_displacements():
    problem = uq.problems.shear_frame(2)
    a, (m, k, limit, zeta) = (
        np.asarray(problem.ground_motion.sample(300, key=0)),
        np.asarray(problem.inputs.mean),
    )
    drifts = jax.vmap(problem.model, (None, 0))(problem.inputs.mean, a)
    peaks, springs, links = (
        np.abs(drifts).max(axis=(1, 2)),
        k * np.array([1, 0.75]),
        np.eye(2) - np.eye(2, k=-1),
    )
    worst, beta = peaks.argmax(), zeta * (m / k) ** 0.5 / np.sin(np.pi / 10)

    def rates(t, state):
        u, v, z = state.reshape(3, 2)
        dv = links @ v
        forces = links.T @ (springs * (0.1 * links @ u + 0.9 * z + beta * dv))
        slip = (abs(dv) * z + dv * abs(z)) / (6 * limit)
        return np.r_[v, -forces / m - np.interp(t, problem.times, a[worst]), dv - slip]

    peer = solve_ivp(
        rates, (0, 30), np.zeros(6), t_eval=problem.times, rtol=1e-6, atol=1e-9, max_step=0.01
    )
    close(drifts[worst], (links @ peer.y[:2]).T / 3, 0, 0.01 * peaks[worst])
    curve = uq.fragility(
        uq.spectral_acceleration(a, times=problem.times, period=0.33), peaks, [0.002, 0.004]
    )
    assert peaks[worst] > limit and curve.median[0] < curve.median[1]

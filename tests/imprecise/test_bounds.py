import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxuq as uq
from tests.helpers import close

R = uq.PBox(uq.Normal, mean=(9, 10), std=(0.8, 1.2))
S = uq.PBox(uq.Normal, mean=(4, 5), std=1)
PARAMETRIC = uq.ImpreciseInputs({"R": R, "c": 1.0, "S": S})
BETA = np.array([4 / np.hypot(1.2, 1), 6 / np.hypot(0.8, 1)])


def margin(x):
    return x[0] - x[-1]


@pytest.mark.slow
def test_moments_cdf_and_indices_of_a_margin():
    found = uq.bound_moments(margin, PARAMETRIC)
    close([found.mean, found.std], [[4, 6], np.hypot([0.8, 1.2], 1)], 1e-3)
    assert found.parameter_names == ("R.mean", "R.std", "S.mean")
    close(found.parameters["mean"][:, ::2], [[9, 5], [10, 4]])

    values = np.array([2.0, 4.5, 7.0])
    corners = [stats.norm.cdf(values, m, np.hypot(s, 1)) for m in (4, 6) for s in (0.8, 1.2)]
    close(
        uq.bound_cdf(margin, PARAMETRIC, values).cdf,
        [np.min(corners, 0), np.max(corners, 0)],
        0,
        2e-3,
    )

    shares = np.array([0.64 / 1.64, 1.44 / 2.44])
    found = uq.bound_sobol_indices(margin, PARAMETRIC)
    close(found.total_order, np.c_[shares, [0, 0], 1 - shares[::-1]], 0, 3e-3)
    assert "total_order [S]" in str(found)


@pytest.mark.optimised
def test_an_extreme_inside_the_interval():
    """R has its lowest standard deviation at the mean that its process is tuned to."""

    def process(mean):
        return uq.Normal(mean, 0.5 + (mean - 8) ** 2)

    inputs = uq.ImpreciseInputs({"R": uq.PBox(process, mean=(7, 10)), "S": uq.Normal(4, 1)})
    means = np.linspace(7, 10, 30001)
    beta = (means - 4) / np.hypot(0.5 + (means - 8) ** 2, 1)
    found = uq.bound_failure_probability(margin, inputs, uq.FORM())
    close(found.beta, [beta.min(), beta.max()], 1e-5)
    close(found.parameters["beta"][1], means[beta.argmax()], 0, 0.01)
    assert 7.5 < means[beta.argmax()] < 9
    close(uq.bound_moments(margin, inputs).std, np.hypot([0.5, 4.5], 1), 1e-3)


FREE = uq.ImpreciseInputs(
    {
        "R": uq.FreePBox(uq.Normal(9, 1), uq.Normal(10, 1)),
        "S": uq.PBox(uq.Normal, mean=(4, 5), std=1),
    }
)


@pytest.mark.slow
def test_free_p_boxes():
    close(
        uq.bound_failure_probability(margin, FREE, uq.FORM()).beta, np.array([4, 6]) / 2**0.5, 1e-6
    )

    # At each level the input spans [u − 1, u + 1], within which a square may be least.
    box = uq.ImpreciseInputs([uq.FreePBox(uq.Normal(-1, 1), uq.Normal(1, 1))])
    found = uq.bound_moments(lambda x: jnp.array([x[0] ** 2, x[0]]), box)
    least = stats.norm.expect(lambda u: max(abs(u) - 1, 0) ** 2)
    most = 2 + 2 * (2 / np.pi) ** 0.5
    close(found.mean, [[least, -1], [most, 1]], 2e-3)
    close(found.std[:, 1], np.sqrt([least, most]), 2e-3)
    close(
        uq.bound_cdf(lambda x: x[0] ** 2, box, 4.0).cdf[:, 0],
        2 * stats.norm.cdf([1, 3]) - 1,
        0,
        1e-3,
    )


def test_the_best_of_many_corners():
    for box, most in (
        (uq.PBox(uq.Normal, mean=(-0.6, 1), std=0.1), 7.07),
        (uq.FreePBox(-0.6, 1), 7),
    ):
        close(
            uq.bound_moments(lambda x: x @ x, uq.ImpreciseInputs([box] * 7), n=256).mean[1],
            most,
            1e-3,
        )


class MeanValue(uq.ReliabilityMethod):
    """A user's method: the limit state linearised at the origin of standard normal space."""

    def estimate(self, limit_state, key):
        value, gradient = limit_state.value_and_gradient(jnp.zeros(limit_state.dimension))
        pf = jax.scipy.special.ndtr(-value / jnp.linalg.norm(gradient))
        return uq.FailureProbability.from_pf(pf, method="mean value", n_evaluations=1)


class Counting(uq.ReliabilityMethod):
    """A user's method whose estimate has no derivative."""

    def estimate(self, limit_state, key):
        u = jax.random.normal(key, (100, limit_state.dimension))
        pf = jnp.mean(limit_state(u) <= 5, dtype=float)
        return uq.FailureProbability.from_pf(pf, method="counting", n_evaluations=100)


def test_a_users_method_gives_the_bounds_or_is_refused():
    found = uq.bound_failure_probability(margin, PARAMETRIC, MeanValue())
    close(found.beta, BETA, 1e-9)
    assert found.converged
    with pytest.raises(uq.JaxUQError, match="deriv"):
        uq.bound_failure_probability(margin, PARAMETRIC, Counting())


def test_mistakes():
    fails = uq.BlackBox(lambda x: x[0] < x[1])
    for call, words in (
        (lambda: uq.PBox(uq.Normal, mean=(2, 1), std=1), "low, high"),
        (lambda: uq.PBox(uq.Normal, mean=0, std=(-1, 1)), "`std` must be positive"),
        (lambda: uq.PBox(uq.Normal, mean=(0, 1), sd=1), "sd"),
        (lambda: uq.bound_sobol_indices(margin, FREE), "'R' is a free p-box"),
        (lambda: uq.bound_moments(uq.BlackBox(margin), FREE), "max_evaluations"),
        (lambda: uq.bound_moments(margin, uq.Inputs([1.0])), "ImpreciseInputs"),
        (lambda: uq.bound_failure_probability(fails, FREE, max_evaluations=20), "true or false"),
    ):
        with pytest.raises(uq.JaxUQError, match=words):
            call()


def test_one_surrogate_serves_a_costly_model():
    found = uq.bound_moments(uq.BlackBox(lambda x: x[0] * x[2]), PARAMETRIC, max_evaluations=20)
    close(found.mean, [36, 50], 1e-3)
    assert found.n_evaluations == 20


@pytest.mark.slow
def test_sampling_sees_a_parameter_that_form_does_not():
    inputs = uq.ImpreciseInputs([uq.Normal(0, 1), uq.PBox(uq.Normal, mean=(-1, 0.5), std=(0.5, 1))])

    def pf(mean, std):
        return stats.norm(mean, std).expect(lambda b: stats.norm.sf(3.5 - 0.1 * b**2))

    found = uq.bound_failure_probability(lambda x: 3.5 - x[0] - 0.1 * x[1] ** 2, inputs)
    close(found.pf, [pf(0, 0.5), pf(-1, 1)], 0.05)


@pytest.mark.slow
def test_a_costly_limit_state_is_learnt_once():
    g = uq.BlackBox(lambda x: np.exp(x[0] / 5) - np.exp(x[-1] / 5))
    found = uq.bound_failure_probability(
        g, PARAMETRIC, uq.SubsetSimulation(50_000), max_evaluations=60
    )
    close(found.beta, BETA, 0.015)
    assert found.n_evaluations < 60


@pytest.mark.slow
def test_sobol_bounds_of_a_surrogate_that_jumps():
    inputs = uq.Inputs([uq.Uniform(0, 1)] * 2)
    x = np.asarray(inputs.sample(200, method="lhs", key=0))
    surrogate = uq.EmbeddedPCE.fit(x, (x[:, 0] > 0.5) + x[:, 1], inputs, degree=1)
    boxes = uq.ImpreciseInputs([uq.PBox(uq.Uniform, low=(0, 0.2), high=1.0), uq.Uniform(0, 1)])
    step = np.array([3 / 8 * 5 / 8, 1 / 4])  # The variance p(1 − p) of the step, at either end.
    found = uq.bound_sobol_indices(surrogate, boxes, n=1024).first_order[:, 0]
    close(found, step / (step + 1 / 12), 0, 0.02)

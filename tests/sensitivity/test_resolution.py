import numpy as np
import pytest
from scipy import stats
from scipy.spatial.distance import pdist

import jaxuq as uq
from tests.helpers import close

INPUTS = uq.Inputs({"a": uq.Normal(2, 0.3), "c": 5.0, "b": uq.Uniform(1e9, 2e9)})


def test_known_rounding_is_recovered_within_a_factor_of_three():
    rng = np.random.default_rng(0)
    for _ in range(30):
        at = np.array([rng.uniform(1.5, 2.5), 5, rng.uniform(1.4e9, 1.6e9)])
        grid, quantum = 10 ** rng.uniform(-4, -1.7, 3) * [1, 1, 1e9], 10 ** rng.uniform(-3.5, -1.5)

        def model(x, grid=grid, quantum=quantum):
            a, _, b = np.round(x / grid) * grid
            return np.exp(a) * b**2, np.round(x[0] ** 2 * x[2] / 1e9 / quantum) * quantum

        found = uq.resolution(uq.BlackBox(model), INPUTS, at=at)
        slopes = np.array([2 * at[0] * at[2], at[0] ** 2]) / 1e9
        ratios = found.steps[:, ::2] / np.array([grid[::2], quantum / slopes])
        assert (ratios > 1 / 3).all() and (ratios < 3).all() and not found.steps[:, 1].any()
        close(found.slopes[1, ::2], slopes, 0.1)


def test_smooth_flat_and_discontinuous_models():
    smooth = uq.resolution(uq.BlackBox(lambda x: np.sin(5 * x[0])), INPUTS)
    assert smooth.steps.tolist() == [0, 0, np.inf]
    close(smooth.slopes[0], 5 * np.cos(10), 1e-6)
    # Between its jumps this one is smooth, with a slope of the wrong sign.
    saw = uq.resolution(uq.BlackBox(lambda x: 2 * np.round(x[0] + 3e-4, 3) - x[0]), INPUTS)
    assert 1e-3 / 3 < saw.steps[0] < 6e-3 and abs(saw.slopes[0] - 1) < 0.05
    stepped = uq.resolution(uq.BlackBox(lambda x: x[0] + 0.01 * (x[0] > 2.015)), INPUTS)
    assert 0.01 / 3 < stepped.steps[0] < 0.03
    with pytest.warns(uq.ConvergenceWarning, match="never settle"):
        uq.resolution(uq.BlackBox(lambda x: np.round(x[0], -1)), INPUTS)


def test_the_resolution_sets_the_steps_of_finite_differences():
    inputs = uq.Inputs([uq.Normal(2e11, 1e10), uq.Normal(0, 1)])
    g = uq.BlackBox(lambda x: np.round(3 - (x[0] - 2e11) / 1e10 + 0.1 * x[1] ** 2 + 0.3 * x[1], 3))
    exact = uq.BlackBox(lambda x: 3 - (x[0] - 2e11) / 1e10 + 0.1 * x[1] ** 2 + 0.3 * x[1])
    g = g.with_resolution(uq.resolution(g, inputs))
    found, true = (uq.failure_probability(model, inputs, uq.SORM()) for model in (g, exact))
    close(found.pf, true.pf, 0.03)
    close(uq.propagate(g, inputs, uq.Taylor(order=2)).std, 1.11**0.5, 0.01)


@pytest.mark.parametrize(("norm", "metric"), [("max", "chebyshev"), ("euclidean", "euclidean")])
def test_a_fat_lhs_is_latin_and_apart(norm, metric):
    zones = np.array([0.1, 1.0, 1e8])

    def check(design):
        x = np.asarray(design.x)
        assert pdist(x / zones, metric).min() == pytest.approx(design.separation)
        assert design.separation >= 1
        for p in (stats.norm.cdf(x[:, 0], 2, 0.3), x[:, 2] / 1e9 - 1):
            assert sorted((p * len(x)).astype(int)) == list(range(len(x)))

    assert pdist(np.asarray(INPUTS.sample(35, method="lhs", key=0)) / zones, metric).min() < 1
    check(design := uq.fat_lhs(INPUTS, 35, zones, norm=norm))
    assert design.n == 35
    with pytest.warns(uq.ConvergenceWarning, match=r"largest that was found has \d\d points"):
        check(design := uq.fat_lhs(INPUTS, 1000, dict(zip("acb", zones, strict=True)), norm=norm))
    assert design.n > 35


def test_fat_lhs_at_its_limits():
    line = uq.Inputs([uq.Uniform(0, 1)])
    with pytest.warns(uq.ConvergenceWarning, match="largest that was found"):
        assert [uq.fat_lhs(line, 20, [zone]).n for zone in (0.3, 2.0)] in ([3, 1], [4, 1])
    assert uq.fat_lhs(line, 500, [0.0]).n == 500
    with pytest.raises(ValueError, match="negative"):
        uq.fat_lhs(line, 5, [-1.0])

import io

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import jaxuq as uq
from tests.helpers import close

NAME = r"$\bad{$"


@pytest.fixture(autouse=True)
def _every_figure_renders():
    yield
    for number in plt.get_fignums():
        plt.figure(number).savefig(io.BytesIO())
    plt.close("all")


@pytest.fixture(scope="module")
def pce():
    inputs = uq.Inputs({"_a": uq.Uniform(-1, 1), NAME: uq.Uniform(-1, 1)})
    x = np.asarray(inputs.sample(20, method="lhs", key=0))
    return uq.PCE.fit(x, pd.DataFrame({NAME: x[:, 0], "sum": 1 + x @ [1, 2]}), inputs)


def test_indices_are_sorted_bars(pce):
    ax = uq.plot.indices(pce.sobol_indices(), intervals=pce.bootstrap(), output="sum")
    close([bar.get_width() for bar in ax.patches], [0.8, 0.2, 0.8, 0.2])
    assert ax.get_yticklabels()[1].get_text() == "_a"


def test_validation_shows_predictions_against_truth(pce):
    true, predicted = uq.plot.validation(pce, pce.x, pce.y + 1, output=0).lines[1].get_data()
    close(true - predicted, np.ones(20))
    assert "Leave-one-out" in uq.plot.validation(pce, output=1).get_title()


def test_density_integrates_to_one(pce):
    for source in (pce, uq.propagate(pce, pce.inputs, uq.MonteCarlo(2000))):
        grid, pdf = uq.plot.density(source, output=1).lines[0].get_data()
        close(np.trapezoid(pdf, grid), 1, 0.01)


def test_spectrum_shows_each_coefficient(pce):
    sizes = np.concatenate([line.get_ydata() for line in uq.plot.spectrum(pce, output=1).lines])
    close(sizes, [1, 3**-0.5, 2 * 3**-0.5])


def test_univariate_effects_come_largest_first(pce):
    ax = uq.plot.univariate_effects(pce, output="sum")
    p, effect = ax.lines[1].get_data()
    close(effect, 2 * (2 * p - 1), atol=1e-12)
    assert len(ax.get_legend().get_texts()) == 2


def test_a_vector_output_must_be_chosen(pce):
    with pytest.raises(ValueError, match="Choose one of the outputs"):
        uq.plot.spectrum(pce)


def test_kriging_band_and_residuals():
    x = np.linspace(0, 1, 8)
    gp = uq.Kriging.fit(x, np.sin(6 * x))
    ax = uq.plot.band(gp, n_paths=2)
    grid, mean = ax.lines[0].get_data()
    close(mean, gp(grid))
    close(ax.lines[-1].get_xdata(), x)
    close(uq.plot.residuals(gp).lines[0].get_ydata(), gp.loo_residuals / gp.loo_std)


def test_reliability_figures():
    inputs = uq.Inputs({"_a": uq.Normal(0, 1), NAME: uq.Normal(10, 2)})

    def g(x):
        return 10 - 3 * x[0] + 2 * (x[1] - 10)

    result = uq.failure_probability(uq.BlackBox(g), inputs, uq.FOSM())
    close(
        [bar.get_width() for bar in uq.plot.importance_factors(result).patches], [0.36, 0.64], 1e-6
    )
    ax = uq.plot.limit_state(g, inputs, result)
    close(g(ax.collections[1].get_paths()[0].vertices.T), 0, atol=1e-9)
    close(np.ravel(ax.lines[-1].get_data()), result.design_point)
    result = uq.failure_probability(g, inputs, uq.MonteCarlo(4000))
    close(uq.plot.convergence(result).lines[0].get_ydata()[-1], result.pf)
    with pytest.raises(TypeError, match=r"result\.surrogate"):
        uq.plot.limit_state(uq.BlackBox(g), inputs)


def test_a_front_with_its_names_and_label():
    front = uq.pareto(
        uq.BlackBox(lambda d: np.array([d[0], 1 - d[0], d[0] ** 2])), [(0, 1)], n_points=5
    )
    ax = uq.plot.front(front, objectives=(0, 2), names=["a", NAME, NAME], label="_" + NAME)
    close(ax.collections[0].get_offsets(), front.objectives[:, ::2])
    assert len(ax.get_legend().get_texts()) == 1


def test_posterior_figures():
    prior = uq.Inputs({"_a": uq.Normal(0, 1), "c": 1.0, NAME: uq.Normal(0, 1)})
    post = uq.calibrate(lambda x: x, prior, [[1, 1, 0], [0, 1, 1]], uq.Ensemble(400), noise=1.0)
    grid = uq.plot.corner(post, truth=[0.5, 1, 0.25])
    close(np.ravel(grid[1, 0].lines[-1].get_data()), [0.5, 0.25])
    close(uq.plot.trace(post, names=[NAME])[0].lines[0].get_ydata(), post.samples[:400, 2])
    close(uq.plot.predictive(post, [3, 1, 2]).lines[0].get_ydata(), np.ravel(post.data))


def test_predictions_of_a_scalar_and_of_one_column():
    prior = uq.Inputs({"a": uq.Normal(0, 1)})
    post = uq.calibrate(lambda x: x[0], prior, [1.0, 0.5], uq.MAP(), noise=1.0)
    close(uq.plot.predictive(post).lines[0].get_ydata(), [1, 0.5])
    data = np.arange(6.0).reshape(3, 2)
    post = uq.calibrate(lambda x: x[0] * data, prior, data, uq.MAP(), noise=1.0)
    close(uq.plot.predictive(post, output=1).lines[0].get_ydata(), data[:, 1])


def test_inputs_are_drawn_with_their_measurements():
    inputs = uq.Inputs({NAME: uq.Normal(0, 1), "fixed": 2.0, "b": uq.Uniform(0, 1)})
    table = np.asarray(inputs.sample(50, key=0))
    grid = uq.plot.inputs(inputs, table)
    assert grid.shape == (3, 2)
    close(np.transpose(grid[2, 0].lines[1].get_data()), table[:, [0, 2]])
    x, pdf = grid[1, 0].lines[0].get_data()
    close(pdf, np.exp(-(x**2) / 2) / np.sqrt(2 * np.pi))
    with pytest.raises(ValueError, match="Choose one to"):
        uq.plot.inputs(inputs, names=[])


def test_a_p_box_is_drawn_in_order():
    boxes = uq.ImpreciseInputs([uq.PBox(uq.Normal, mean=(0, 1), std=1)])
    ax = uq.plot.p_box(uq.bound_cdf(lambda x: x[0], boxes, [1.0, 0.0]), label=NAME)
    close([line.get_ydata() for line in ax.lines], [[0.1587, 0.5], [0.5, 0.8413]], atol=0.01)
    with pytest.raises(ValueError, match="bound_cdf"):
        uq.plot.p_box(boxes)


def test_plateaus_mark_the_resolution():
    inputs = uq.Inputs({NAME: uq.Normal(2, 0.2)})
    found = uq.resolution(uq.BlackBox(lambda x: np.round(x[0], 3) ** 2), inputs)
    curve, dot, _ = uq.plot.plateaus(found).lines
    close(curve.get_ydata()[0], 1, 0.02)
    close(dot.get_xdata(), found.steps / found.tried[0])

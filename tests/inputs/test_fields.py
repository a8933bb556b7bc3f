import jax
import numpy as np
import pytest
from scipy import optimize, stats

import jaxuq as uq
from tests.helpers import check_export, close

EXPONENTIAL = uq.Matern(nu=0.5, product=True)


def exact(length, count):
    """The eigenvalues of exp(−|s − t|/length) on [0, 1] (Ghanem & Spanos 1991)."""

    def equation(w):
        return (length**2 * w * w - 1) * np.sin(w) - 2 * length * w * np.cos(w)

    roots = np.array(
        [optimize.brentq(equation, k * np.pi + 1e-9, (k + 1) * np.pi) for k in range(count)]
    )
    return 2 * length / (1 + (length * roots) ** 2)


@pytest.mark.parametrize("power", [1, 1.3])
def test_the_exponential_kernels_eigenvalues(power):
    points = np.random.default_rng(0).permutation(np.linspace(0, 1, 601) ** power)
    field = uq.RandomField(points, kernel=EXPONENTIAL, length_scales=0.3, std=2.0, n_terms=10)
    close(field.eigenvalues, 4 * exact(0.3, 10), 1e-3)
    close(field.truncation_error, 1 - exact(0.3, 10).sum(), 1e-3)
    close(field.modes * field.weights @ field.modes.T, np.eye(10), 0, 1e-9)


@pytest.mark.slow
def test_a_large_scattered_mesh():
    edge = np.linspace(0, 1, 50)
    rim = [np.c_[edge, 0 * edge + side][:, ::order] for side in (0, 1) for order in (1, -1)]
    points = np.vstack([np.random.default_rng(0).random((12_000, 2)), *rim])
    field = uq.RandomField(points, kernel=EXPONENTIAL, length_scales=[0.5, 1.0], n_terms=6)
    close(field.eigenvalues, np.sort(np.outer(exact(0.5, 6), exact(1.0, 6)).ravel())[:-7:-1], 5e-3)


def test_a_surface_in_space_has_its_area():
    corners = np.array([[0, 0, 0], [2, 0, 0], [2, 3, 4], [0, 3, 4]])
    close(
        uq.RandomField(corners, length_scales=1e6, cells=[[0, 1, 2], [0, 2, 3]]).eigenvalues,
        [10],
        1e-6,
    )
    beam = np.outer(np.linspace(0, 2, 30), [3, 4]).astype(np.float32)
    close(uq.RandomField(beam, length_scales=1e6).eigenvalues, [10], 1e-6)
    with pytest.raises(ValueError, match="flat"):
        uq.RandomField(corners, length_scales=1, cells=[[0, 1, 2, 3]])


def test_a_translated_field_is_an_ordinary_input(tmp_path):
    t = np.linspace(0, 2, 41)

    def build(mean):
        return uq.RandomField(
            t, length_scales=0.7, marginal=uq.LogNormal(mean=mean, cv=0.3), tolerance=1e-4
        )

    def load(mean):
        field = build(mean)
        inputs = uq.Inputs({**field.inputs, "p": uq.Uniform(1, 3)})
        return uq.propagate(
            lambda x: field(x[:-1]).mean() * x[-1], inputs, uq.MonteCarlo(4096, method="sobol")
        ).mean

    close(jax.jit(jax.value_and_grad(load))(5.0), [10, 2], 3e-3)
    field, xi = build(5.0), np.random.default_rng(0).normal(size=(4000, build(5.0).n_terms))
    values = np.asarray(field(xi))
    assert stats.kstest(values[:, 7], field.marginal.cdf).pvalue > 1e-3
    close(np.corrcoef(np.log(values).T)[0], uq.Matern()(t[:1], t[:, None], 0.7), 0, 0.05)
    close(field(xi, t[3:6, None]), values[:, 3:6], 1e-8)
    close(field.project(values), xi, 0, 1e-7)
    check_export(field, xi)
    uq.save(tmp_path / "a.uq", field)
    close(uq.load(tmp_path / "a.uq")(xi), values)


def test_brownian_motion_from_samples():
    t = np.linspace(0, 1, 201)
    paths = (
        3 * t
        + np.c_[
            np.zeros(8000),
            np.random.default_rng(0).normal(0, 200**-0.5, (8000, 200)).cumsum(axis=1),
        ]
    )
    field = uq.RandomField.fit(paths, t, n_terms=4)
    close(field.eigenvalues, (np.pi * (np.arange(4) + 0.5)) ** -2, 0.05)
    close(np.cov(field.project(paths).T), np.eye(4), 0, 1e-8)
    close(field(np.zeros(4)), 3 * t, 0, 0.04)
    marginal = uq.LogNormal(mean=1, cv=1)
    close(
        uq.RandomField.fit(
            marginal.from_normal(paths), t, marginal=marginal, n_terms=4
        ).eigenvalues,
        field.eigenvalues,
        1e-6,
    )
    with pytest.raises(ValueError, match="column for each of 201"):
        uq.RandomField.fit(paths.T, t)


@pytest.mark.optimised
def test_a_standard_deviation_that_varies_along_the_mesh():
    t = np.linspace(0, 1, 30)
    field = uq.RandomField(t, length_scales=0.5, mean=t, std=t, tolerance=1e-9)
    shapes = field(np.eye(field.n_terms)) - t
    close(shapes.T @ shapes, np.outer(t, t) * uq.Matern()(t[:, None], t[:, None], 0.5), 0, 1e-6)
